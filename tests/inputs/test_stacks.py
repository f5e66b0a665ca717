"""Stacks in every form that they come in, with crops and thresholds."""

import shutil
from datetime import datetime, timedelta

import numpy as np
import pytest
import tifffile
from PIL import Image

import fpcloak as fp
from fpcloak.report.map_wording import reading_warnings

# [z][row][column], and unlike itself along every axis.
STACK = np.random.default_rng(0).integers(0, 3, (12, 4, 5)).astype(np.uint8) * 100
LABELS = {0: 1.0, 100: 2.0, 200: 3.0}


def as_folder(path, stack=STACK, name="slice{}.png", first=1):
    path.mkdir()
    for number, plane in enumerate(stack, first):
        Image.fromarray(plane).save(path / name.format(number))


WRITERS = {
    "a.tif": lambda path: tifffile.imwrite(path, STACK, photometric="minisblack"),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK.astype(np.uint16), imagej=True),
    "a.npy": lambda path: np.save(path, STACK),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(STACK.astype(">i2"))),
    "floats.npy": lambda path: np.save(path, STACK.astype(np.float32)),
    "a.npz": lambda path: np.savez_compressed(path, phases=STACK, spacing=[1, 1, 2]),
    "unpadded": as_folder,
    "padded": lambda path: as_folder(path, name="scan2_{:04}.TIF", first=0),
}


def read(file, labels=LABELS, **keys):
    """D at the voxels' centres, as [z][row][column] with the first row at the top."""
    diffusivity = {"file": str(file), "labels": labels} | keys
    voxels = fp.Case(box=fp.Box(dimension=3), medium=fp.Medium(diffusivity)).voxels
    x, y, z = ((np.arange(count) + 0.5) / count - 0.5 for count in voxels.counts)
    z, y, x = np.meshgrid(z, y[::-1], x, indexing="ij")
    places = voxels.voxel_at(np.column_stack([x.ravel(), y.ravel(), z.ravel()]))
    return voxels.diffusivity[voxels.grid[places]].reshape(x.shape)


@pytest.mark.parametrize("name", WRITERS)
def test_each_kind_of_stack_whole_and_cropped(name, tmp_path):
    WRITERS[name](file := tmp_path / name)
    expected = 1 + STACK / 100
    np.testing.assert_array_equal(read(file), expected)
    np.testing.assert_array_equal(read(file, crop=3), expected[:3, :3, :3])
    spans = [[9, 12], [1, 4], [2, 4]]
    np.testing.assert_array_equal(read(file, crop=spans), expected[9:, 1:, 2:4])


def test_a_grey_at_a_threshold_counts_as_above_it(tmp_path):
    np.save(file := tmp_path / "greys.npy", STACK)
    np.testing.assert_array_equal(read(file, {0: 1.0, 1: 2.0}, threshold=100), 1 + (STACK > 0))
    three = read(file, {0: 1.0, 1: 2.0, 2: 3.0}, threshold=[0.5, 100.5])
    np.testing.assert_array_equal(three, 1 + STACK / 100)


def test_a_cropped_case_is_stored_whole_and_not_cropped_again(tmp_path):
    np.save(file := tmp_path / "greys.npy", STACK)
    keys = {"crop": [[2, 5], [1, 4], [0, 3]], "threshold": 150, "labels": {0: 1.0, 1: 2.0}}
    case = fp.Case(box=fp.Box(dimension=3), medium=fp.Medium({"file": str(file)} | keys))
    moved = case.updated({"medium.diffusivity.threshold": 50})
    file.unlink()
    again = fp.Case.from_dict(case.to_dict())
    np.testing.assert_array_equal(again.voxels.grid, case.voxels.grid)
    assert again == case != moved


def test_an_archive_of_several_images_needs_a_name(tmp_path):
    np.savez(file := tmp_path / "two.npz", raw=STACK[::-1], phases=STACK)
    np.testing.assert_array_equal(read(file, array="phases"), 1 + STACK / 100)
    for keys in ({}, {"array": "phase"}):
        with pytest.raises(fp.InputError, match=r"two\.npz holds the arrays raw, phases"):
            read(file, **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"crop": [[0, 13], [0, 2], [0, 2]]}, "12 planes, and its crop ends at 13"),
        ({"crop": [[0, 2], [0, 2]]}, "its crop has 2 axes"),
        ({"crop": [[2, 2], [0, 2], [0, 2]]}, r"diffusivity\.crop .*first below end"),
        ({"crop": 0}, r"diffusivity\.crop"),
        ({"threshold": [2, 1]}, r"diffusivity\.threshold .*ascending"),
        ({"threshold": 50}, "labels"),
        ({"array": "phases"}, "array"),
    ],
)
def test_bad_keys_are_named(keys, message, tmp_path):
    np.save(file := tmp_path / "a.npy", STACK)
    with pytest.raises(fp.InputError, match=message):
        read(file, **keys)


SPOILERS = {
    "missing between slice4.png and slice6.png": lambda at: (at / "slice5.png").unlink(),
    "not named alike": lambda at: [
        shutil.copy(x, at / f"b{x.name}") for x in sorted(at.glob("s*"))
    ],
    "one order": lambda at: Image.fromarray(STACK[0]).save(at / "slice01.png"),
    "slice3.png has 5 × 4": lambda at: Image.fromarray(STACK[0].T).save(at / "slice3.png"),
    "another depth": lambda at: Image.fromarray(STACK[0].astype("u2")).save(at / "slice3.png"),
    r"slice7\.png": lambda at: (at / "slice7.png").write_bytes(b"\x89PNG" + bytes(40)),
}


@pytest.mark.parametrize("message", SPOILERS)
def test_a_folder_that_is_not_one_stack_is_refused(message, tmp_path):
    as_folder(folder := tmp_path / "scan")
    for clutter in ("._slice1.png", "Thumbs.db", "notes.txt"):
        (folder / clutter).write_text("clutter")
    assert read(folder).shape == STACK.shape
    SPOILERS[message](folder)
    with pytest.raises(fp.InputError, match=message):
        read(folder)


NAMES = {
    "depth": lambda n: f"slice_{n:05}_z={0.0105 * n:.4f}um.tif",
    "depth first, through zero": lambda n: f"z={2 - 0.5 * n:g}_{n + 1}.png",
    "depth alone": lambda n: f"scan_z{(n - 4) / 3:.2f}.png",
    "time stamp first": lambda n: f"2024-05-01_12-{(55 + 7 * n) // 60}-{(55 + 7 * n) % 60}_{n}.png",
    "seconds that count": lambda n: f"t12_{(55 + n) // 60}_{(55 + n) % 60:02}_no{n}.png",
    "dots": lambda n: f"scan.1.{n + 1}.png",
    "hyphens": lambda n: f"scan-7-{n}.png",
    "every fifth": lambda n: f"rec{100 + 5 * n:04}.bmp",
}


def named_folder(path, name, numbers=range(12)):
    path.mkdir()
    for number in numbers:
        Image.fromarray(STACK[number]).save(path / name(number))
    return path


def warnings_of(folder):
    medium = fp.Medium({"file": str(folder), "labels": LABELS})
    return reading_warnings(fp.Case(box=fp.Box([5, 4, 12], dimension=3), medium=medium))


@pytest.mark.parametrize("kind", NAMES)
def test_slices_are_ordered_by_their_index_and_a_missing_one_is_seen(kind, tmp_path):
    folder = named_folder(tmp_path / "scan", NAMES[kind])
    np.testing.assert_array_equal(read(folder), 1 + STACK / 100)
    assert not warnings_of(folder)
    (folder / NAMES[kind](7)).unlink()
    with pytest.raises(fp.InputError, match="a slice is missing between"):
        read(folder)


def test_time_stamps_alone_give_the_order_with_a_warning(tmp_path):
    start = datetime(2024, 12, 31, 23, 59, 20)
    times = [start + timedelta(seconds=7 * n + n % 3) for n in range(12)]
    folder = named_folder(tmp_path / "scan", lambda n: f"img_{times[n]:%Y%m%d_%H%M%S}.png")
    np.testing.assert_array_equal(read(folder), 1 + STACK / 100)
    assert ["would not show a missing one" in text for text in warnings_of(folder)] == [True]


def test_previews_are_left_out_by_name(tmp_path):
    as_folder(folder := tmp_path / "scan")
    previews = ["a_preview.png", "slice_spr.bmp", "top.jpg"]
    for name in previews:
        Image.fromarray(STACK[0, :2]).save(folder / name)
    np.testing.assert_array_equal(read(folder), 1 + STACK / 100)
    (warning,) = warnings_of(folder)
    assert f"left out: {', '.join(previews)}." in warning
    for number in range(12):
        Image.fromarray(STACK[0, :2]).save(folder / f"slice{number}_thumb.png")
    assert "and 10 more" in warnings_of(folder)[0]


def test_depths_in_the_names_are_the_spacing_of_calibrated_slices(tmp_path):
    def saved(name, depths):
        (tmp_path / name).mkdir()
        for number, (plane, depth) in enumerate(zip(STACK, depths, strict=True)):
            file = tmp_path / name / f"s{number}_z={depth:g}nm.tif"
            tifffile.imwrite(file, plane, imagej=True, resolution=(2, 2), metadata={"unit": "um"})
        return warnings_of(tmp_path / name)

    assert not saved("cubes", 500 * np.arange(12))
    assert "voxels of 0.5 × 0.5 × 1.5 µm" in saved("deep", 1500 * np.arange(12))[0]
    assert "depths in the names are uneven" in saved("uneven", np.arange(12) ** 2)[0]
