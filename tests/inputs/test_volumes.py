"""One sample in every format, from that format's own writer: its values, voxels and damage."""

import gzip
import json
import logging
import sys
import tracemalloc
from itertools import permutations, product
from pathlib import Path

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageFile
from scipy.io import savemat

import fpcloak as fp
from fpcloak.inputs.maps import packed_array
from fpcloak.model.identity import fingerprint
from fpcloak.report.map_wording import reading_lines, reading_warnings

# [z][row][column]. Every voxel differs, so any exchange or reversal of axes shows.
SAMPLE = (300 + np.arange(6 * 20 * 35, dtype=np.uint16)).reshape(6, 20, 35)
SIDES = (0.5, 0.75, 2.0)  # along x, y and z
TRUE_BOX = [35 * 0.5, 20 * 0.75, 6 * 2.0]
CROP = [[1, 4], [15, 19], [10, 34]]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def imagej(file, values=SAMPLE, axes="ZYX", **options):
    metadata = {"axes": axes, "spacing": SIDES[2], "unit": "um"} | options.pop("metadata", {})
    resolution = (1 / SIDES[0], 1 / SIDES[1])
    tifffile.imwrite(file, values, imagej=True, resolution=resolution, metadata=metadata, **options)


def ome(file, values=SAMPLE, axes="ZYX", metadata=None, **options):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.75, "PhysicalSizeZ": 2000}
    metadata = {"axes": axes, "PhysicalSizeZUnit": "nm"} | sizes | (metadata or {})
    tifffile.imwrite(file, values, ome=True, metadata=metadata, photometric="minisblack", **options)


def mrc(file, values=SAMPLE, compression=None, **header):
    with mrcfile.new(file, values, compression=compression, overwrite=True) as written:
        counts = SAMPLE.shape[::-1] if header else values.shape[::-1]
        written.header.mx, written.header.my, written.header.mz = counts
        written.voxel_size = SIDES
        for key, value in header.items():
            written.header[key] = value


def as_nrrd(file, values=SAMPLE, **header):
    header = header if "spacings" in header else {"space directions": np.diag(SIDES)} | header
    nrrd.write(file, values.T, header)


def nifti(file, values=SAMPLE, directions=None):
    affine = np.eye(4)
    affine[:3, :3] = np.diag(SIDES) if directions is None else np.transpose(directions)
    nibabel.save(nibabel.Nifti1Image(values.T, affine), file)


def metaimage(file, values=SAMPLE, compressed=False):
    import pyvista
    from vtkmodules.vtkIOImage import vtkMetaImageWriter

    image = pyvista.ImageData(dimensions=values.shape[::-1], spacing=SIDES)
    image.point_data["values"] = values.ravel()
    writer = vtkMetaImageWriter()
    writer.SetInputData(image)
    writer.SetFileName(file)
    writer.SetCompression(compressed)
    writer.Write()


def hdf5(file, values=SAMPLE, **options):
    with h5py.File(file, "w") as written:
        written["scan/angles"] = np.arange(9.0)
        dataset = written.create_dataset("scan/volume", data=values, **options)
        dataset.attrs["element_size_um"] = SIDES[::-1]


def matlab_7_3(file):
    """MATLAB stores its (row, column, plane) in Fortran's order, after 512 bytes of its own."""
    with h5py.File(file, "w", userblock_size=512) as written:
        written["stack"] = SAMPLE.transpose(1, 2, 0).T
        written["spacing"] = [[0.75], [0.5], [2.0]]
    with Path(file).open("r+b") as written:
        written.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def matlab_5(file, **options):
    savemat(file, {"stack": SAMPLE.transpose(1, 2, 0), "spacing": [0.75, 0.5, 2.0]}, **options)


WRITERS = {
    "imagej.tif": imagej,
    "one-page.tif": lambda file: imagej(file, truncate=True),
    "strips.tif": lambda file: imagej(file, compression="lzw", rowsperstrip=3, byteorder=">"),
    "a.ome.tif": ome,
    "tiles.ome.btf": lambda file: ome(file, tile=(16, 16), compression="zlib", bigtiff=True),
    "a.mrc": mrc,
    "a.mrc.gz": lambda file: mrc(file, compression="gzip"),
    "yzx.rec": lambda file: mrc(file, SAMPLE.transpose(1, 2, 0).copy(), mapc=3, mapr=1, maps=2),
    "a.nrrd": as_nrrd,
    "big-endian.nrrd": lambda file: as_nrrd(file, SAMPLE.astype(">i4"), encoding="raw"),
    "text.nrrd": lambda file: as_nrrd(file, encoding="ascii", spacings=SIDES),
    "a.nhdr": as_nrrd,
    "bzip.nhdr": lambda file: as_nrrd(file, encoding="bzip2"),
    "a.nii": nifti,
    "a.nii.gz": nifti,
    "itk.nii": lambda file: nifti(file, directions=np.diag(SIDES) * [-1, -1, 1]),
    "a.mha": metaimage,
    "packed.mha": lambda file: metaimage(file, compressed=True),
    "a.mhd": metaimage,
    "packed.mhd": lambda file: metaimage(file, compressed=True),
    "a.h5": hdf5,
    "chunks.hdf5": lambda file: hdf5(file, chunks=(2, 8, 8), compression="gzip"),
    "5.mat": matlab_5,
    "7.mat": lambda file: matlab_5(file, do_compression=True),
    "7.3.mat": matlab_7_3,
    "a.npz": lambda file: np.savez_compressed(file, spacing=SIDES[::-1], stack=SAMPLE),
    "a_35x20x6_uint16_0.5x0.75x2um.raw": SAMPLE.tofile,
    "a_35x20x6_16bit_be_0p5x0p75x2um.raw.gz": lambda file: Path(file).write_bytes(
        gzip.compress(SAMPLE.astype(">u2").tobytes())
    ),
}


def map_of(file, **keys):
    stated = {"axes": "yxz"} if file.endswith(".mat") else {}
    return fp.Medium({"file": file} | stated | keys).diffusivity


def values_of(file, **keys):
    return map_of(file, **keys).samples.values


def case_of(file, size=TRUE_BOX, **keys):
    """The sample as a medium of two phases."""
    keys = {"threshold": 2000, "labels": {0: 1.0, 1: 2.0}} | keys
    return fp.Case(box=fp.Box(size, dimension=len(size)), medium=fp.Medium(map_of(file, **keys)))


@pytest.mark.parametrize("file", WRITERS)
def test_every_format_gives_the_same_values_and_voxels(file, monkeypatch):
    WRITERS[file](file)
    np.testing.assert_array_equal(values_of(file), SAMPLE)
    assert map_of(file).samples.voxel.sides == pytest.approx(SIDES[::-1])
    assert not reading_warnings(case_of(file))
    (warning,) = reading_warnings(case_of(file, [35, 20, 6]))
    assert "declares voxels of 0.5 × 0.75 × 2" in warning and "box.size = [35, 30, 24]" in warning
    for block in (2**22, 200, 16):  # whole planes at once, then rows, then parts of a row
        monkeypatch.setattr(packed_array, "_BLOCK", block)
        np.testing.assert_array_equal(values_of(file, crop=CROP), SAMPLE[1:4, 15:19, 10:34])


@pytest.fixture
def _quiet_tifffile():
    logging.disable(logging.CRITICAL)
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.usefixtures("_quiet_tifffile")
@pytest.mark.parametrize("file", WRITERS)
def test_a_file_that_is_cut_is_refused_even_beyond_its_crop(file):
    WRITERS[file](file)
    data = max(Path().iterdir(), key=lambda path: path.stat().st_size)
    whole = data.read_bytes()
    for share in (0, 0.01, 0.3, 0.6, 0.9):
        data.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(fp.InputError, match=file[:5]):
            values_of(file, crop=1)


@pytest.mark.usefixtures("_quiet_tifffile")
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("write", [ome, imagej, tifffile.imwrite])
def test_a_tiff_with_other_planes_than_it_declares(write, compression):
    def described(count, like):
        write("like.tif", SAMPLE[:like])
        text = tifffile.tiffcomment("like.tif")
        text = text.replace(f'PlaneCount="{like}"', f'PlaneCount="{min(count, like)}"').encode()
        options = {"metadata": None, "compression": compression}
        tifffile.imwrite("d.tif", SAMPLE[:count], description=text, **options)
        return map_of("d.tif").samples

    assert not described(6, 6).warnings
    with pytest.raises(fp.InputError, match="of the 6 planes that it declares"):
        described(5, 6)
    longer = described(6, 5)
    assert len(longer.values) == 6 or "beyond those that it declares" in longer.warnings[0]


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "jpeg", "rowsperstrip": 8},
        {"compression": "zlib", "tile": (16, 16, 16), "volumetric": True},
        {"compression": "lzw", "planarconfig": "separate", "predictor": True},
    ],
)
def test_a_crop_of_a_tiff_is_that_part_of_what_tifffile_decodes(options):
    tifffile.imwrite("d.tif", (SAMPLE % 251).astype(np.uint8), photometric="minisblack", **options)
    whole = tifffile.imread("d.tif")
    np.testing.assert_array_equal(values_of("d.tif", crop=CROP), whole[1:4, 15:19, 10:34])


@pytest.mark.parametrize("shape", [(1, 6, 20, 35), (6, 20, 35, 1), (120, 35, 1)])
def test_axes_of_length_one_stay_part_of_the_identity(shape):
    np.save("d.npy", SAMPLE.reshape(shape))
    tifffile.imwrite("d.tif", SAMPLE.reshape(shape), photometric="minisblack")
    assert values_of("d.npy").shape == values_of("d.tif").shape == shape


@pytest.mark.usefixtures("_quiet_tifffile")
def test_an_ome_file_that_lost_only_its_description_is_refused():
    ome("d.ome.tif")
    Path("d.ome.tif").write_bytes(Path("d.ome.tif").read_bytes()[:-100])
    with pytest.raises(fp.InputError, match="cut short within its description"):
        values_of("d.ome.tif")


def test_a_png_that_is_cut_is_refused_however_pillow_is_set(monkeypatch):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    Image.fromarray(np.random.default_rng(0).integers(1, 255, (40, 40), np.uint8)).save("d.png")
    Path("d.png").write_bytes(Path("d.png").read_bytes()[:1000])
    with pytest.raises(fp.InputError, match="truncated"):
        values_of("d.png")
    assert ImageFile.LOAD_TRUNCATED_IMAGES


def test_hdf5_planes_that_were_never_written():
    with h5py.File("d.h5", "w") as file:
        for name, options in {"short": {}, "filled": {"fillvalue": 7}}.items():
            file.create_dataset(name, SAMPLE.shape, "u2", chunks=(1, 20, 35), **options)[:4] = 1
        file.create_dataset("empty", SAMPLE.shape, "u2")
    for name in ("short", "empty"):
        with pytest.raises(fp.InputError, match="lacks whole planes"):
            values_of("d.h5", array=name)
    assert "2 of the 6 chunks" in map_of("d.h5", array="/filled").samples.warnings[0]
    with pytest.raises(fp.InputError, match="holds the arrays empty, filled, short"):
        values_of("d.h5")


def with_directions(file, values, directions):
    if file.endswith(".mha"):
        sides = np.linalg.norm(directions, axis=1)
        entries = {
            "DimSize": values.shape[::-1],
            "ElementSpacing": sides,
            "TransformMatrix": (directions / sides[:, None]).ravel(),
            "ElementType": ["MET_USHORT"],
            "ElementDataFile": ["LOCAL"],
        }
        header = "".join(f"{key} = {' '.join(map(str, x))}\n" for key, x in entries.items())
        Path(file).write_bytes(header.encode() + values.tobytes())
    elif file.endswith(".nii"):
        nifti(file, values, directions)
    else:
        as_nrrd(file, values, **{"space directions": directions, "encoding": "raw"})


@pytest.mark.parametrize("file", ["d.nrrd", "d.nii", "d.mha"])
def test_declared_directions_turn_the_sample_back(file):
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        if file == "d.nii" and signs[:2] == (-1, -1):  # which is how ITK writes no turn at all
            continue
        stored = SAMPLE.T[:: signs[0], :: signs[1], :: signs[2]].transpose(order).T
        with_directions(file, stored, (np.diag(SIDES) * signs)[list(order)])
        read = map_of(file, crop=CROP).samples
        np.testing.assert_array_equal(read.values, SAMPLE[1:4, 15:19, 10:34])
        assert read.voxel.sides == SIDES[::-1] and not read.warnings
    cos, sin = np.cos(np.pi / 18), np.sin(np.pi / 18)
    with_directions(file, SAMPLE, np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]))
    assert "tilt of 10°" in map_of(file).samples.warnings[0]


def test_nifti_values_are_rescaled_and_pixdim_counts_without_an_affine():
    image = nibabel.Nifti1Image(SAMPLE.T, np.eye(4))
    image.header.set_slope_inter(0.5, -3)
    image.header.set_zooms(SIDES)
    nibabel.save(image, "d.nii")
    np.testing.assert_array_equal(values_of("d.nii"), SAMPLE / 2 - 3)
    assert map_of("d.nii").samples.voxel.sides == SIDES[::-1]


def test_matlab_s_axes_are_a_guess_until_they_are_stated():
    matlab_5("d.mat")
    guessed = map_of("d.mat", axes=None).samples
    np.testing.assert_array_equal(guessed.values, SAMPLE)
    assert 'axes = "yxz"' in guessed.warnings[0]
    savemat("d.mat", {"stack": SAMPLE, "title": "scan", "plane": SAMPLE[0]})
    np.testing.assert_array_equal(values_of("d.mat", array="stack", axes="zyx"), SAMPLE)
    np.testing.assert_array_equal(values_of("d.mat", array="plane", axes=None), SAMPLE[0])


@pytest.mark.parametrize(
    ("file", "dtype", "keys"),
    [
        ("rock-35X20X6-8bit.raw", "u1", {}),
        ("rock2_35_20_6_uchar.RAW", "u1", {}),
        ("w35_h20_d6_u8.bin", "u1", {}),
        ("x35y20z6_i16.vol", "<i2", {}),
        ("35x20x6_16bit_signed.raw", "<i2", {}),
        ("35x20x6_16-bit_unsigned_big-endian.raw", ">u2", {}),
        ("2024_1_2_35x20x6_uint16be.raw", ">u2", {}),
        ("35x20x6float32.dat", "<f4", {}),
        ("35 x 20 x 6 32-bit real.raw", "<f4", {}),
        ("35x20x6_double.raw", "<f8", {}),
        ("35x20x6.raw", "i1", {"dtype": "int8"}),
        ("rock_ushort.raw", "<u2", {"shape": [6, 20, 35]}),
        ("rock.img", ">f4", {"shape": [6, 20, 35], "dtype": ">f4"}),
        ("rock", ">i4", {"shape": (6, 20, 35), "dtype": "Int32 big"}),
        ("rock.raw", "<u2", {"shape": [6, 20, 35], "dtype": np.uint16}),
    ],
)
def test_spellings_of_a_raw_file(file, dtype, keys):
    values = (SAMPLE.astype(int) - 2000).astype(dtype)  # so that the sign matters
    values.tofile(file)
    np.testing.assert_array_equal(values_of(file, **keys), values)


@pytest.mark.parametrize(
    ("file", "keys", "message"),
    [
        ("a.raw", {}, "no header, and 8,400 bytes. Give the map shape = .* and dtype"),
        ("35x20x6_32bit.raw", {}, "Give the map dtype"),
        ("35x20x6_uint8.raw", {}, "8,400 bytes, and 6 × 20 × 35 values of uint8 take 4,200"),
        ("35x20x7_uint16.raw", {}, "take 9,800"),
        ("a.raw", {"dtype": "complex64"}, "dtype must be a type"),
        ("a.raw", {"shape": 6}, r"shape must be \[planes"),
        ("a.nii", {"dtype": "uint8"}, "has no dtype"),
        ("35x20x6_uint16.raw", {"axes": "zzx"}, "a letter for each axis"),
        ("35x20x6_uint16.raw", {"axes": "yx"}, "names 2 axes"),
        ("35x20x6_uint16.raw", {"frame": 2}, "declares no frames"),
        ("35x20x6_uint16.raw", {"axes": "tyx", "frame": 7}, "count from 1 to 6"),
        ("35x20x6_uint16.raw", {"channel": 0}, "counted from 1"),
    ],
)
def test_a_raw_file_that_is_not_as_described_is_refused(file, keys, message):
    SAMPLE.tofile(file)
    with pytest.raises(fp.InputError, match=message):
        values_of(file, **keys)


@pytest.mark.parametrize("file", ["berea_6^3_8bit.raw", "berea_6cubed_2d25um_u8.raw"])
def test_a_raw_cube_may_name_its_side_once(file):
    (cube := SAMPLE[:, :6, :6].astype(np.uint8)).tofile(file)
    np.testing.assert_array_equal(values_of(file), cube)


def test_likely_slips_about_a_raw_file_warn():
    greys = np.cumsum(np.random.default_rng(0).normal(0, 150, SAMPLE.size)) + 30_000
    for order, count in ((">", 1), ("<", 0)):
        greys.astype(f"{order}u2").tofile(file := "35x20x6_uint16.raw")
        assert ["big-endian" in text for text in map_of(file).samples.warnings] == [True] * count
    assert "shape = [6, 20, 35]" in map_of(file, shape=[35, 20, 6]).samples.warnings[0]


def test_a_table_may_have_the_suffix_of_a_volume():
    for file in ("d.raw", "d.map", "3x2_float.dat"):
        Path(file).write_text("1.5 2 3\n4 5 7\n")
        assert values_of(file).tolist() == [[1.5, 2, 3], [4, 5, 7]]


def test_a_missing_library_is_named_with_its_extra(monkeypatch):
    for module, file in {"h5py": "a.h5", "nibabel": "a.nii"}.items():
        WRITERS[file](file)
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(fp.InputError, match=rf"needs {module}.*fpcloak\[volumes\]"):
            values_of(file)


# [frame][z][channel][row][column]
FILM = SAMPLE[None, :, None] + np.uint16([[0, 1], [10, 11], [20, 21]])[:, None, :, None, None]


def labelled_hdf5(file, **attributes):
    with h5py.File(file, "w") as written:
        written["film"] = FILM
        written["film"].attrs.update(attributes)
        for axis, letter in zip(written["film"].dims, "tzcyx", strict=True):
            axis.label = "" if attributes else letter


FILMS = {
    "imagej.tif": lambda file: imagej(file, FILM, "TZCYX"),
    "a.ome.tif": lambda file: ome(file, FILM, "TZCYX", compression="zlib"),
    "a.nii": lambda file: nifti(file, FILM.transpose(2, 0, 1, 3, 4)),
    "a.nrrd": lambda file: nrrd.write(
        file, FILM.transpose(2, 4, 3, 1, 0), {"kinds": ["list", *["domain"] * 3, "time"]}
    ),
    "a.h5": labelled_hdf5,
    "ilastik.h5": lambda file: labelled_hdf5(
        file, axistags=json.dumps({"axes": [{"key": letter} for letter in "tzcyx"]})
    ),
    "named.h5": lambda file: labelled_hdf5(file, axes="TZCYX"),
}


@pytest.mark.parametrize("file", FILMS)
def test_a_key_picks_a_frame_and_a_channel(file):
    FILMS[file](file)
    picked = values_of(file, frame=3, channel=2, crop=CROP)
    np.testing.assert_array_equal(picked, SAMPLE[1:4, 15:19, 10:34] + 21)
    for keys, message in (({"frame": 1}, "2 channels"), ({"channel": 1}, "3 frames")):
        with pytest.raises(fp.InputError, match=f"has {message}, and a map is one"):
            values_of(file, **keys)


@pytest.mark.parametrize(("letter", "key"), [("T", "frame"), ("C", "channel")])
def test_frames_or_channels_in_place_of_planes_warn_until_they_are_settled(letter, key):
    imagej("d.tif", axes=f"{letter}YX")
    (warning,) = reading_warnings(case_of("d.tif"))
    assert f"the 6 {key}s that the file declares are taken as planes" in warning
    assert not reading_warnings(case_of("d.tif", axes="zyx"))
    assert not reading_warnings(case_of("d.tif", TRUE_BOX[:2], **{key: 3}))
    np.testing.assert_array_equal(values_of("d.tif", **{key: 3}), SAMPLE[2])
    with pytest.raises(fp.InputError, match=f"map in 3D.* Choose one with {key} = 1"):
        case_of("d.tif", TRUE_BOX[:2])


def test_channels_by_name_in_pictures_folders_and_arrays():
    ome("d.ome.tif", FILM[0], "ZCYX", {"Channel": {"Name": ["DAPI", "GFP"]}})
    np.testing.assert_array_equal(values_of("d.ome.tif", channel="GFP"), SAMPLE + 1)
    with pytest.raises(fp.InputError, match="named DAPI, GFP"):
        values_of("d.ome.tif", channel="RFP")
    colours = np.moveaxis(SAMPLE[:3] % 251, 0, -1).astype(np.uint8)
    Path("scan").mkdir()
    for file in ("d.png", "d.tif", "scan/1.png", "scan/2.png"):
        Image.fromarray(colours).save(file)
        np.testing.assert_array_equal(values_of(file, channel="green"), colours[..., 1])
    np.testing.assert_array_equal(values_of("scan", channel=3), [colours[..., 2]] * 2)
    in_memory = fp.Medium({"values": FILM, "axes": "tzcyx", "frame": 2, "channel": 1})
    np.testing.assert_array_equal(in_memory.diffusivity.samples.values, SAMPLE + 10)


def test_the_resolution_of_a_picture_is_its_pixel_size():
    plane = Image.fromarray((SAMPLE[0] % 251 + 1).astype(np.uint8))
    for file in ("d.tif", "d.png", "d.bmp"):
        plane.save(file, dpi=(254, 127))  # 0.1 mm wide and 0.2 mm high
        assert not reading_warnings(case_of(file, [35, 40]))
        assert "box.size = [35, 40], or [3500, 4000] in µm" in "".join(
            reading_warnings(case_of(file, [35, 20]))
        )
        plane.save(file, dpi=(72, 72))  # which says nothing of the sample
        assert "is stretched: its" in reading_warnings(case_of(file, [1, 1]))[0]
        assert not reading_warnings(case_of(file, [1, 1], extent=[-0.5, 0.5] * 2))


def test_a_depth_that_is_not_declared_is_taken_to_be_like_the_pixels():
    tifffile.imwrite("d.tif", SAMPLE, resolution=(2e4, 1e4), resolutionunit="CENTIMETER")
    assert "declared voxels of 0.5 × 1 × ? µm" in reading_lines(case_of("d.tif"))[0]
    assert not reading_warnings(case_of("d.tif", [35, 40, 6]))
    assert "is stretched: its" in reading_warnings(case_of("d.tif", [35, 40, 30]))[0]


def test_an_extent_against_the_file_is_contradicted():
    imagej("d.tif")
    ends = np.outer(TRUE_BOX, [-0.5, 0.5]).ravel().tolist()
    assert not reading_warnings(case_of("d.tif", extent=ends))
    (warning,) = reading_warnings(case_of("d.tif", [1, 1, 1], extent=[-0.5, 0.5] * 3))
    assert "extent = [-0.5, 0.5, -0.5, 0.357143, -0.5, 0.185714]" in warning


def test_what_a_file_declares_is_stored_and_is_no_part_of_the_identity():
    imagej("d.tif", axes="TYX")
    np.save("d.npy", SAMPLE)
    case, bare = (case_of(file, [1, 1, 1]) for file in ("d.tif", "d.npy"))
    assert not reading_warnings(
        case.updated({"medium.diffusivity.axes": "zyx", "box.size": TRUE_BOX})
    )
    Path("d.tif").unlink()
    stored = fp.Case.from_dict(case.to_dict())
    assert len(reading_warnings(stored)) == 2 and reading_warnings(stored) == reading_warnings(case)
    assert fingerprint(stored) == fingerprint(bare)


def test_the_shape_of_a_region_stays_part_of_the_identity():
    """The name is the one that commit 5f6736a gave this case."""
    assert fingerprint(fp.Case(regions=[fp.Disc([0, 0], 0.1, diffusivity=2.0)])) == "91f44748aeb7"


LARGE = {
    "signed.tif": lambda file, x: imagej(file, x, metadata={"cf": 0, "c0": -32768, "c1": 1}),
    "packed.tif": lambda file, x: imagej(file, x, compression="zlib"),
    "tiles.tif": lambda file, x: tifffile.imwrite(
        file, x.reshape(4096, -1), tile=(256, 256), compression="zlib"
    ),
    "a.nii.gz": nifti,
    "a.mrc": mrc,
    "a.npz": np.savez,
    "a.h5": hdf5,
}


@pytest.mark.parametrize("file", LARGE)
def test_a_crop_loads_only_its_part(file, monkeypatch):
    monkeypatch.setattr(packed_array, "_BLOCK", 2**16)
    large = np.ones((64, 256, 256), np.uint16)
    LARGE[file](file, large)
    values_of(file, crop=1)  # so that no import is counted
    tracemalloc.start()
    try:
        assert values_of(file, crop=8).shape[-2:] == (8, 8)
        assert tracemalloc.get_traced_memory()[1] < large.nbytes / 8
    finally:
        tracemalloc.stop()


def test_pillow_s_limit_on_pixels_is_not_ours(monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    Image.fromarray(plane := (SAMPLE[0] % 251).astype(np.uint8)).save("d.png")
    np.testing.assert_array_equal(values_of("d.png", crop=CROP[1:]), plane[15:19, 10:34])


@pytest.mark.parametrize(
    ("labels", "label"),
    [
        ("labels = {0.5 = 1.0}", "0.5"),
        ('labels = {0 = "reflecting", 0.5 = 1.0}', "0.5"),
        ("labels.-1.25.membrane = 2.0", "-1.25"),
        ("labels = {1.5e-3 = 1.0}", "1.5e-3"),
        ("labels = {#ff0000 = 1.0}", "#ff0000"),
    ],
)
def test_a_label_that_toml_takes_apart_is_to_be_quoted(labels, label):
    Path("case.toml").write_text(f"[medium.diffusivity]\nvalues = [[0.5, 0.5]]\n{labels}\n")
    with pytest.raises(fp.InputError, match=f'quote that label, as in labels = {{"{label}" ='):
        fp.Case.from_file("case.toml")
