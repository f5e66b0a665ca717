"""Reading a map: a matrix, an image, or columns of coordinates and values."""

import base64
import csv
import io
import re
import tempfile
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs.table_file import TableFile

MAX_VALUES = 2048**2
MAX_BYTES = 200_000_000
_IMAGES = (".png", ".bmp", ".pgm")
_GREY = "Save it with one grey channel, whose values are those of the field."


@dataclass(frozen=True, eq=False)
class Samples:
    """A bare matrix of ``values``, or else one value for each of ``points`` [point][axis]."""

    values: Array
    points: Array | None = None


def read_map(path: Path, column: str | None, labelled: bool) -> Samples:
    """The suffix says what kind of file it is. Any unknown one is text.

    The pixels of a ``labelled`` image may be numbers in a palette of colours.
    """
    suffix = path.suffix.lower()
    if suffix in (".jpg", ".jpeg", ".xls", ".npz", ".mat", ".h5"):
        raise InputError(
            f"{path} is of a kind that is not read. Use text, .npy, TIFF, PNG or .xlsx."
        )
    if suffix not in (".npy", ".tif", ".tiff", ".xlsx", *_IMAGES):
        return _from_text(path, column)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"The map {path} is over the limit of 200 MB. Coarsen it.")
        if suffix == ".xlsx":
            return _from_workbook(path, column)
        if column is not None:
            raise InputError(f"{path} has no named columns. Remove the map's column.")
        if suffix == ".npy":
            return _from_npy(path)
        return Samples(
            _from_image(path, labelled) if suffix in _IMAGES else _from_tiff(path, labelled)
        )
    except InputError:
        raise
    except (OSError, EOFError, KeyError, ValueError, SyntaxError, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read the map {path}: {reason}. Check the path, or save the file again."
        ) from error


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(f"The map {path} is over the limit of {MAX_VALUES:,} values. Coarsen it.")


def _from_npy(path: Path) -> Samples:
    values = np.load(path, mmap_mode="r", allow_pickle=False)
    _check_size(path, values.shape)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {values.dtype}. Save real numbers.")
    return _matrix_or_columns(np.array(values, dtype=float))


def _from_image(path: Path, labelled: bool) -> Array:
    from PIL import Image

    try:
        image = Image.open(path)
    except Image.DecompressionBombError as error:
        raise ValueError(error) from error
    with image:
        _check_size(path, image.size)
        if getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{path} has several frames. Save one, or a plain TIFF stack.")
        if image.mode == "P" and labelled:
            colours = np.array(image.convert("RGB"))
            return np.array(
                image if np.ptp(colours, axis=2).any() else colours[..., 0], dtype=float
            )
        if len(image.getbands()) == 1 and image.mode != "P":
            return np.array(image, dtype=float)
        return _grey(path, np.array(image.convert("RGBA")))


def _grey(path: Path, pixels: Any) -> Array:
    """From [row][column][channel], if all is grey. What is transparent is missing."""
    colours = pixels[..., : 3 if pixels.shape[-1] > 2 else 1]
    if (coloured := (colours != colours[..., :1]).any(axis=-1)).any():
        row, column = np.argwhere(coloured)[0][-2:] + 1
        raise InputError(f"{path} is a colour image, from row {row}, column {column} on. {_GREY}")
    hidden = pixels[..., -1] == 0 if pixels.shape[-1] in (2, 4) else False
    return np.where(hidden, np.nan, pixels[..., 0].astype(float))


def _from_tiff(path: Path, labelled: bool) -> Array:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series, page = tiff.series[0], tiff.pages.first
        _check_size(
            path, tuple(n for n, axis in zip(series.shape, series.axes, strict=True) if axis != "S")
        )
        # Pillow knows palettes, and the compressions that tifffile needs another package for.
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE or page.compression not in (
            1,
            8,
            32946,
        ):
            return _from_image(path, labelled)
        values = series.asarray()
    if values.dtype.kind == "c":
        raise InputError(f"{path} holds complex values. Save real numbers.")
    if "S" in series.axes:
        return _grey(path, np.moveaxis(values, series.axes.index("S"), -1))
    return values.astype(float)


def _from_workbook(path: Path, column: str | None) -> Samples:
    """Its one sheet of numbers, read as the text that it would be saved as."""
    import openpyxl

    workbook = openpyxl.load_workbook(path, read_only=True, data_only=True)
    try:
        sheets = {sheet.title: _rows_of(path, sheet) for sheet in workbook.worksheets}
    finally:
        workbook.close()
    filled = [
        name
        for name, rows in sheets.items()
        if any(isinstance(cell, int | float) for row in rows for cell in row)
    ]
    if len(filled) != 1:
        found = f"numbers on the sheets {', '.join(filled)}" if filled else "no numbers"
        raise InputError(f"{path} has {found}. Keep the map alone on one sheet.")
    with tempfile.TemporaryDirectory() as directory:
        text = Path(directory, "sheet.csv")
        with text.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(sheets[filled[0]])
        try:
            return _from_text(text, column)
        except InputError as error:
            raise InputError(str(error).replace(str(text), str(path))) from error


def _rows_of(path: Path, sheet: Any) -> list[tuple[Any, ...]]:
    _check_size(path, (sheet.max_row or 0, sheet.max_column or 0))
    return list(sheet.iter_rows(values_only=True))


def _from_text(path: Path, column: str | None) -> Samples:
    table = TableFile(path, "map", MAX_BYTES)
    names = [name for name in table.names("x", "y", "z") if name]
    bare = [_bare(name) for name in names]
    if column is None and not {"x", "y"} <= set(bare):
        return _matrix_or_columns(table.matrix(gaps=True).values)
    axes = ["x", "y", "z"] if "z" in bare else ["x", "y"]
    others = [
        name for name, plain in zip(names, bare, strict=True) if plain not in (*axes, "index")
    ]
    if column is None and len(others) > 1 and bare.count("d") == 1:
        others = [names[bare.index("d")]]
    if column is None and len(others) != 1:
        choices = f"one of {', '.join(others)}" if others else "a column that it lacks"
        raise InputError(
            f"{path} does not say which column holds the values. Set column to {choices}."
        )
    numbers = table.columns(*axes, column or others[0], gaps=True).values
    if len(axes) == 3 and np.ptp(numbers[:, 2]) == 0:  # a cut through a 3D model
        numbers = np.delete(numbers, 2, axis=1)
    return Samples(numbers[:, -1], numbers[:, :-1])


def _bare(name: str) -> str:
    """A column's name without its unit."""
    return re.split(r"[\s(\[/]", name.strip(" \"'#%").casefold())[0]


def _matrix_or_columns(values: Array) -> Samples:
    """A long table of three or four columns holds coordinates, and then a value."""
    if values.ndim == 2 and values.shape[1] in (3, 4) and len(values) >= 4 * values.shape[1]:
        coordinates = values[:, :-1]
        repeated = all(len(np.unique(axis)) <= len(values) / 2 for axis in coordinates.T)
        on_a_grid = repeated and len(np.unique(coordinates, axis=0)) == len(values)
        if on_a_grid or (coordinates < 0).any() or len(values) > 50 * values.shape[1]:
            return Samples(values[:, -1], coordinates)
    return Samples(values)


def encoded(array: Array) -> str:
    """An array as text, for a stored case."""
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(array, dtype="<f8"), allow_pickle=False)
    return base64.b64encode(zlib.compress(buffer.getvalue(), 1)).decode()


def decoded(text: str) -> Array:
    return np.load(io.BytesIO(zlib.decompress(base64.b64decode(text))), allow_pickle=False)
