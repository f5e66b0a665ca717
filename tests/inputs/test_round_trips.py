"""A random array reads back equal, however it was saved. Only a true guess may be refused."""

import itertools
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pandas as pd
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

import fpcloak as fp
from fpcloak.model.fields.coefficients import checked_scalar

SIDES = st.integers(2, 9)
SEEDS = st.integers(0, 2**32 - 1)
TYPES = ["?", "u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"]
COMPRESSIONS = [None, "lzw", "zlib", "deflate", "packbits", "zstd", "lzma"]


def examples(count):
    checks = [HealthCheck.function_scoped_fixture, HealthCheck.too_slow]
    return settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=checks,
    )


@pytest.fixture(autouse=True)
def in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def random_array(seed, shape, kind):
    generator, kind = np.random.default_rng(seed), np.dtype(kind)
    if kind.kind == "f":
        return generator.normal(0, 100, shape).astype(kind)
    low, high = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
    return generator.integers(low, high, shape, endpoint=True).astype(kind)


def read(file, **keys):
    return checked_scalar("D", {"file": file, **keys}).samples


def assert_reads_back(file, array, **keys):
    samples = read(file, **keys)
    assert samples.points is None
    np.testing.assert_array_equal(samples.values, array.astype(float), strict=True)


@pytest.mark.parametrize("compression", COMPRESSIONS)
@pytest.mark.parametrize("kind", TYPES)
def test_a_tiff_gives_its_stored_values(kind, compression):
    predictors = [False, True] if kind != "?" and compression in ("lzw", "zlib") else [False]
    layouts = [{}, {"rowsperstrip": 2, "bigtiff": True}, {"tile": (16, 16)}]
    for seed, (order, predictor, layout) in enumerate(itertools.product("<>", predictors, layouts)):
        array = random_array(seed, (5, 19), kind)
        tifffile.imwrite(
            "d.tif",
            array,
            byteorder=order,
            compression=compression,
            predictor=predictor,
            photometric=("minisblack", "miniswhite")[seed % 2],
            extratags=[(274, "H", 1, seed % 8 + 1)],  # the orientation
            **layout,
        )
        assert_reads_back("d.tif", array)


@examples(40)
@given(SEEDS, SIDES, SIDES, st.sampled_from([2, 4, 6, 8, 10, 12, 14, 16]), st.booleans())
def test_a_tiff_of_packed_samples_or_with_a_colour_table(seed, rows, columns, bits, grey):
    array = (random_array(seed, (rows, columns), "u2") >> 16 - bits).astype(f"u{(bits + 7) // 8}")
    tifffile.imwrite("d.tif", array, bitspersample=bits)
    assert_reads_back("d.tif", array)
    table = random_array(seed, (1 if grey else 3, 256**array.itemsize), "u2") * np.ones(
        (3, 1), "u2"
    )
    tifffile.imwrite("d.tif", array, colormap=table, compression="lzw")
    assert_reads_back("d.tif", array)


def page_by_page(stack, **options):
    with tifffile.TiffWriter("d.tif") as tiff:
        for number, plane in enumerate(stack):
            tiff.write(plane, compression=("lzw", None)[number % 2], **options)


def appended(stack):
    for number, plane in enumerate(stack):
        tifffile.imwrite("d.tif", plane, append=number > 0)


def by_pillow(stack):
    first, *others = map(Image.fromarray, stack)
    first.save("d.tif", save_all=True, append_images=others, compression="tiff_lzw")


def with_a_preview(stack):
    appended(stack)
    tifffile.imwrite("d.tif", stack[0, ::2, ::2], append=True, subfiletype=1)


STACKS = {
    "at once": lambda stack: tifffile.imwrite("d.tif", stack, photometric="minisblack"),
    "ImageJ": lambda stack: tifffile.imwrite("d.tif", stack, imagej=True, metadata={"axes": "ZYX"}),
    "OME": lambda stack: tifffile.imwrite("d.tif", stack, ome=True, photometric="minisblack"),
    "page by page": page_by_page,
    "bare pages": lambda stack: page_by_page(stack, metadata=None),
    "appended": appended,
    "Pillow": by_pillow,
    "with a preview": with_a_preview,
    "as planes of colour": lambda stack: tifffile.imwrite(
        "d.tif",
        stack,
        photometric="rgb" if len(stack) in (3, 4) else None,
        planarconfig="separate" if len(stack) > 1 else None,
    ),
}


@pytest.mark.parametrize("writer", STACKS)
def test_a_stack_is_a_stack_however_it_was_written(writer):
    for planes, kind in itertools.product((1, 2, 3, 4, 9), ("u1", "u2", "f4")):
        stack = random_array(planes, (planes, 5, 6), kind)
        STACKS[writer](stack)
        np.testing.assert_array_equal(read("d.tif").values.squeeze(), stack.squeeze())


def grey_png(array, bits):
    """No library writes greys of 2 or 4 bits."""

    def chunk(name, data):
        return (
            struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        )

    digits = (array[..., None] >> np.arange(bits)[::-1] & 1).reshape(len(array), -1)
    lines = b"".join(b"\0" + row.tobytes() for row in np.packbits(digits, axis=1))
    header = struct.pack(">IIBBBBB", *array.shape[::-1], bits, 0, 0, 0, 0)
    chunks = chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(lines)) + chunk(b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + chunks


@examples(60)
@given(SEEDS, SIDES, SIDES, st.sampled_from([1, 2, 4, 8, 16]), st.integers(1, 4))
def test_a_png_or_a_bitmap_gives_its_stored_values(seed, rows, columns, bits, channels):
    array = random_array(seed, (rows, columns), "u2") >> 16 - bits
    Path("d.png").write_bytes(grey_png(array, bits))
    assert_reads_back("d.png", array)
    array = array.astype("u2" if bits == 16 else "u1")
    opacity = [np.full_like(array, np.iinfo(array.dtype).max)] * (channels % 2 == 0)
    pixels = np.dstack([array] * (3 if channels > 2 else 1) + opacity)
    Path("d.png").write_bytes(imagecodecs.png_encode(pixels))
    assert_reads_back("d.png", array)
    if bits < 16:
        ramps = [np.arange(256)] * 3, [np.arange(256)[::-1]] * 3, np.outer([1, 0, 1], range(256))
        for file, ramp in itertools.product(("d.png", "d.bmp"), ramps):
            image = Image.fromarray(array)
            image.putpalette(np.transpose(ramp).ravel().tolist())
            image.save(file)
            assert_reads_back(file, array)


@examples(40)
@given(SEEDS, SIDES, SIDES, st.sampled_from([1, 15, 100, 255, 256, 1023, 4095, 65535]))
def test_a_pgm_gives_its_stored_values(seed, rows, columns, white):
    array = np.random.default_rng(seed).integers(0, white, (rows, columns), endpoint=True)
    header = f"\n# by a camera\n{columns} {rows}\n{white}\n".encode()
    Path("d.pgm").write_bytes(
        b"P5" + header + array.astype("u1" if white < 256 else ">u2").tobytes()
    )
    assert_reads_back("d.pgm", array)
    Path("d.pgm").write_bytes(b"P2" + header + " ".join(map(str, array.flat)).encode())
    assert_reads_back("d.pgm", array)


@examples(40)
@given(
    SEEDS, st.integers(2, 7), SIDES, st.sampled_from(TYPES), st.sampled_from("<>"), st.booleans()
)
def test_a_numpy_file_gives_its_values(seed, rows, columns, kind, order, transposed):
    array = random_array(seed, (rows, columns), kind).astype(np.dtype(kind).newbyteorder(order))
    np.save("d.npy", np.asfortranarray(array) if transposed else array)
    assert_reads_back("d.npy", array, **({"coordinates": False} if kind == "?" else {}))


def lines(array, separator, ending="", title=""):
    rows = (separator.join(map(str, row)) + ending for row in array.tolist())
    Path("d.txt").write_text(title + "\n".join(rows))


def framed(array, rows=None, columns=None):
    height, width = array.shape
    index = None if rows is None else [rows.format(n + 1) for n in range(height)]
    names = None if columns is None else [columns.format(n + 1) for n in range(width)]
    return pd.DataFrame(array, index, names)


NEITHER, HEADER = {"header": False, "index": False}, {"header": True, "index": False}
INDEX, BOTH = {"header": False, "index": True}, {"header": True, "index": True}
# Each writer, and the keys that settle its layout. Those of ORDINARY files are never needed.
ORDINARY = {
    "bare": (lambda a, s: lines(a, s), NEITHER),
    "closed rows": (lambda a, s: lines(a, s, ending=s), NEITHER),
    "title": (lambda a, s: lines(a, s, title="Map of sample 3\n\n"), NEITHER),
    "dated title": (lambda a, s: lines(a, s, title="2024-03-01\n25C\n"), NEITHER),
    "padded title": (
        lambda a, s: lines(a, s, title="Gel" + (s * (a.shape[1] - 1) + "\n") * 2),
        NEITHER,
    ),
    "pandas": (lambda a, s: framed(a).to_csv("d.txt", sep=s), BOTH),
    "pandas, printed": (lambda a, s: framed(a).map(str).to_string("d.txt"), BOTH),
    "named index": (lambda a, s: framed(a).to_csv("d.txt", sep=s, index_label="index"), BOTH),
    "row names": (lambda a, s: framed(a, "r{}").to_csv("d.txt", sep=s), BOTH),
    "row names alone": (lambda a, s: framed(a, "r{}").to_csv("d.txt", sep=s, header=False), INDEX),
    "column names": (
        lambda a, s: framed(a, None, "V{}").to_csv("d.txt", sep=s, index=False),
        HEADER,
    ),
    "both names": (lambda a, s: framed(a, "r{}", "c{}").to_csv("d.txt", sep=s), BOTH),
    "R": (
        lambda a, s: framed(a, "{}", "V{}").to_csv("d.txt", sep=s, index_label=False, quoting=2),
        BOTH,
    ),
}
DOUBTFUL = {
    "numbered columns": (lambda a, s: framed(a).to_csv("d.txt", sep=s, index=False), HEADER),
    "numbered rows": (lambda a, s: framed(a).to_csv("d.txt", sep=s, header=False), INDEX),
    "rows from 1": (lambda a, s: framed(a, "{}").to_csv("d.txt", sep=s, header=False), INDEX),
    "columns from 1": (
        lambda a, s: framed(a, None, "{}").to_csv("d.txt", sep=s, index=False),
        HEADER,
    ),
    "both from 1": (lambda a, s: framed(a, "{}", "{}").to_csv("d.txt", sep=s), BOTH),
}


@pytest.mark.parametrize("layout", ORDINARY | DOUBTFUL)
@examples(30)
@given(
    SEEDS,
    st.integers(4, 9),
    st.integers(4, 9),
    st.sampled_from(",;\t "),
    st.sampled_from(["?", "u1", "i2", "f8"]),
)
def test_a_matrix_reads_back_or_names_the_key_that_settles_it(
    layout, seed, rows, columns, separator, kind
):
    array, (write, keys) = (
        1 * random_array(seed, (rows, columns), kind),
        (ORDINARY | DOUBTFUL)[layout],
    )
    write(array, separator)
    assert_reads_back("d.txt", array, coordinates=False, **keys)
    try:
        assert_reads_back("d.txt", array)
    except fp.InputError as error:
        # Few values, or few columns, can look like a count or like coordinates by chance.
        assert layout in DOUBTFUL or kind == "?", error
        assert any(f"{key} = " in str(error) for key in ("header", "index", "coordinates"))


@examples(12)
@given(
    SEEDS,
    st.integers(4, 7),
    st.integers(4, 7),
    st.sampled_from(["u1", "f2"]),
    st.booleans(),
    st.booleans(),
)
def test_a_workbook_reads_back_or_names_the_key(seed, rows, columns, kind, header, index):
    array = random_array(seed, (rows, columns), kind).astype(float)
    framed(array).to_excel(
        "d.xlsx", header=header, index=index, startrow=seed % 3, startcol=seed % 2
    )
    assert_reads_back("d.xlsx", array, header=header, index=index)
    try:
        assert_reads_back("d.xlsx", array)
    except fp.InputError as error:
        assert header != index and ("header = true" if header else "index = true") in str(error)


NAMES = [("x", "y"), ("X (µm)", "Y (µm)"), ("col", "row"), ("x-Centre", "y-Centre"), ("a", "b")]


@examples(100)
@given(
    SEEDS,
    SIDES,
    SIDES,
    st.sampled_from(NAMES),
    st.sampled_from(",;\t "),
    st.booleans(),
    st.booleans(),
)
def test_columns_read_back_or_name_the_key_that_chooses_them(
    seed, rows, columns, names, separator, index, more
):
    generator, array = np.random.default_rng(seed), random_array(seed, rows * columns, "f8")
    points = generator.permutation(list(itertools.product(range(columns), range(rows))))
    table = pd.DataFrame({**dict(zip(names, points.T, strict=True)), "D": array})
    table = table.assign(area=7, track=points[:, 0] + 2) if more else table
    table[generator.permutation(table.columns)].to_csv("d.txt", sep=separator, index=index)
    found = [read("d.txt", coordinates=names)]
    if names in NAMES[:2]:
        found.append(read("d.txt"))
    else:
        with pytest.raises(fp.InputError, match="with coordinates = "):
            read("d.txt")
    for samples in found:
        np.testing.assert_array_equal(samples.points, points)
        np.testing.assert_array_equal(samples.values, array)
