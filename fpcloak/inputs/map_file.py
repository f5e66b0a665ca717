"""Reading a map: a matrix, an image, or columns of coordinates and values."""

import base64
import csv
import io
import math
import struct
import tempfile
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs.table_cells import bare_name, number
from fpcloak.inputs.table_file import Column, TableFile

MAX_VALUES = 2048**2
MAX_BYTES = 200_000_000
_IMAGES = (".png", ".bmp", ".pgm")
_COORDINATES = [
    (axis, f"pos{axis}", f"position{axis}", f"{axis}pos", f"{axis}position") for axis in "xyz"
]
# What the readers raise for a damaged file.
_DAMAGE = (OSError, EOFError, LookupError, ValueError, SyntaxError, struct.error, zlib.error)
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
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read the map {path}: {reason}. Check the path, or save the file again."
        ) from error


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(f"The map {path} is over the limit of {MAX_VALUES:,} values. Coarsen it.")


def _from_npy(path: Path) -> Samples:
    values = np.lib.format.open_memmap(path, mode="r")
    _check_size(path, values.shape)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {values.dtype}. Save real numbers.")
    return matrix_or_columns(str(path), np.array(values, dtype=float))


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
    filled = [name for name, rows in sheets.items() if any(map(_has_numbers, rows))]
    if len(filled) != 1:
        found = f"numbers on the sheets {', '.join(filled)}" if filled else "no numbers"
        raise InputError(f"{path} has {found}. Keep the map alone on one sheet.")
    with tempfile.TemporaryDirectory() as directory:
        text = Path(directory, "sheet.csv")
        with text.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(_without_margins(sheets[filled[0]]))
        try:
            return _from_text(text, column)
        except InputError as error:
            raise InputError(str(error).replace(str(text), str(path))) from error


def _has_numbers(row: tuple[Any, ...]) -> bool:
    return any(cell is not None and number(str(cell)) is not None for cell in row)


def _without_margins(rows: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """The empty cells around the numbers are no gaps. Rows keep their numbers."""
    lines = [line for line, row in enumerate(rows) if _has_numbers(row)]
    used = {place for line in lines for place, cell in enumerate(rows[line]) if cell is not None}
    columns = slice(min(used), max(used) + 1)
    return [
        row[columns] if lines[0] < line < lines[-1] or set(row[columns]) != {None} else ()
        for line, row in enumerate(rows)
    ]


def _rows_of(path: Path, sheet: Any) -> list[tuple[Any, ...]]:
    _check_size(path, (sheet.max_row or 0, sheet.max_column or 0))
    return list(sheet.iter_rows(values_only=True))


def _from_text(path: Path, column: str | None) -> Samples:
    table = TableFile(path, "map", MAX_BYTES)
    if table.has_line("% Grid", "% Coordinates"):
        raise InputError(f'{path} is in sections. Export it with the data format "Spreadsheet".')
    names = [name for name in table.names(*_COORDINATES) if name]
    if column is None and not names:
        return _without_coordinate_names(table)
    wanted = _wanted_columns(path, names, column)
    numbers = table.columns(*wanted, gaps=True).values
    if len(wanted) == 4 and np.ptp(numbers[:, 2]) == 0:  # a cut through a 3D model
        numbers = np.delete(numbers, 2, axis=1)
    return Samples(numbers[:, -1], numbers[:, :-1])


def _wanted_columns(path: Path | str, names: list[str], column: str | None) -> list[Column]:
    """The coordinates, and then the values."""
    x, y, z = _COORDINATES
    bare = {name: bare_name(name) for name in names}
    others = [name for name in names if bare[name] not in (*x, *y, *z, "index")]
    depths = [name for name in names if bare[name] in z]
    if column is None:
        choices = [name for name in others if bare[name] == "d"] or others or depths
        if len(choices) != 1:
            remedy = f"Set column to one of {', '.join(choices)}" if choices else "Add one"
            raise InputError(f"{path} does not say which column holds the values. {remedy}.")
        column = choices[0]
    return [x, y, z, column] if depths and bare_name(column) not in z else [x, y, column]


def _without_coordinate_names(table: TableFile) -> Samples:
    numbers = table.matrix(gaps=True)
    samples = matrix_or_columns(str(table.path), numbers.values)
    if samples.points is not None and (names := table.heading(numbers.lines[0])):
        raise InputError(
            f"{table.path} has the columns {', '.join(names)}. Name its coordinates x and y."
        )
    return samples


def from_named_axes(name: str, table: Any) -> Samples | None:
    """From an xarray ``DataArray`` or a pandas ``DataFrame`` that has coordinates x and y."""
    if {"x", "y"} <= set(getattr(table, "dims", ())):
        axes: list[Column] = [axis for axis in "xyz" if axis in table.dims]
        if len(axes) < table.ndim or not all(axis in table.coords for axis in axes):
            raise InputError(f"{name} needs the dimensions x and y only, with their coordinates.")
        points = np.meshgrid(*(table[axis].values for axis in axes), indexing="ij")
        return Samples(table.transpose(*axes).values, np.stack(points, axis=-1))
    if {"x", "y"} <= set(getattr(table, "columns", ())):
        *axes, column = _wanted_columns(name, list(map(str, table.columns)), None)
        return Samples(table[column].to_numpy(), table[[axis[0] for axis in axes]].to_numpy())
    return None


def matrix_or_columns(name: str, values: Array) -> Samples:
    """A long table of three or four different columns holds coordinates, and then a value."""
    narrow = values.ndim == 2 and values.shape[1] in (3, 4) and len(values) >= 8
    if not narrow or (values == values[:, :1]).all():
        return Samples(values)
    coordinates, places = values[:, :-1], len(np.unique(values[:, :-1], axis=0))
    nodes = math.prod(len(np.unique(axis)) for axis in coordinates.T)
    on_a_grid = places == len(values) >= 0.75 * nodes
    if on_a_grid or len(values) > 50 * values.shape[1]:
        return Samples(values[:, -1], coordinates)
    if places == len(values) >= 4 * values.shape[1]:
        raise InputError(
            f"{name} could be either a matrix or columns of coordinates and values. Give columns "
            "as text under a header such as x,y,D, or as a map's points and values. Give a matrix "
            "as a map's values."
        )
    return Samples(values)


def encoded(array: Array) -> str:
    """An array as text, for a stored case."""
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(array, dtype="<f8"), allow_pickle=False)
    return base64.b64encode(zlib.compress(buffer.getvalue(), 1)).decode()


def decoded(text: str) -> Array:
    return np.load(io.BytesIO(zlib.decompress(base64.b64decode(text))), allow_pickle=False)
