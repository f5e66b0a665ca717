"""Stacks in every form that they come in, with crops and thresholds."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import fpcloak as fp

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
    zones = voxels.zone_at(np.column_stack([x.ravel(), y.ravel(), z.ravel()]))
    return voxels.diffusivity[zones].reshape(x.shape)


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
    "not named alike": lambda at: Image.fromarray(STACK[0]).save(at / "preview.png"),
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
