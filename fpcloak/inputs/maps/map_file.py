"""Reading a map from a file: a matrix, a picture, a stack, or columns of coordinates and values."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.maps.map_columns import matrix_or_columns
from fpcloak.inputs.maps.map_table import read_text_map
from fpcloak.inputs.maps.picture_file import PICTURES, read_picture
from fpcloak.inputs.maps.pictures import Picture
from fpcloak.inputs.maps.samples import MAX_BYTES, Request, Samples, check_size
from fpcloak.inputs.maps.selection import cropped
from fpcloak.inputs.maps.slice_folder import read_slices
from fpcloak.inputs.maps.workbook_file import read_workbook

_ARRAYS = (".npy", ".npz")
_NOT_READ = (".jpg", ".jpeg", ".gif", ".xls", ".ods", ".mat", ".h5")
# What the libraries raise for a damaged file. The errors of imagecodecs are RuntimeErrors.
_DAMAGE = (OSError, EOFError, LookupError, ValueError, SyntaxError, RuntimeError)


def read_map(path: Path, request: Request) -> Samples:
    """The suffix says what kind of file it is. Any unknown one is text."""
    if path.is_dir():
        _check_keys(path, PICTURES[0], request)
        with _naming_damage(path):
            return read_slices(path, request, lambda each: _picture(each, request))
    suffix = path.suffix.lower()
    if suffix in _NOT_READ:
        raise InputError(
            f"{path} is of a kind that is not read. Use text, .npy, .npz, TIFF, PNG or .xlsx."
        )
    _check_keys(path, suffix, request)
    if suffix not in (".xlsx", *_ARRAYS, *PICTURES):
        return cropped(str(path), read_text_map(path, request), request.crop)
    with _naming_damage(path):
        if path.stat().st_size > MAX_BYTES and (suffix == ".xlsx" or not request.may_be_large):
            raise InputError(f"The map {path} is over the limit of 200 MB. Coarsen it.")
        if suffix in PICTURES:
            return read_picture(path, request).samples(str(path), request)
        if suffix == ".xlsx":
            return cropped(str(path), read_workbook(path, request), request.crop)
        return _read_npy(path, request) if suffix == ".npy" else _read_npz(path, request)


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, struct.error, zlib.error, zipfile.BadZipFile) as error:
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise InputError(
            f"Cannot read the map {path}: {reason}. Check the path, or save the file again."
        ) from error


def _picture(path: Path, request: Request) -> Picture:
    with _naming_damage(path):
        return read_picture(path, request)


def _check_keys(path: Path, suffix: str, request: Request) -> None:
    is_picture, is_table = suffix in PICTURES, suffix not in (*_ARRAYS, *PICTURES)
    meaningless = {
        "column": is_picture and request.column,
        "coordinates": is_picture and request.coordinates,
        "header": not is_table and request.header,
        "index": not is_table and request.index,
        "palette": not is_picture and request.palette,
        "array": suffix != ".npz" and request.array,
    }
    for key in filter(meaningless.get, meaningless):
        kind = "a picture" if is_picture else "a table" if is_table else "a bare array"
        raise InputError(f"{path} is {kind}, and has no {key}. Remove the map's {key}.")


def _read_npy(path: Path, request: Request) -> Samples:
    values = np.lib.format.open_memmap(path, mode="r")
    check_size(path, values.shape, request)
    return _from_array(path, values, request)


def _read_npz(path: Path, request: Request) -> Samples:
    with zipfile.ZipFile(path) as archive:
        shapes = {name.removesuffix(".npy"): _shape(archive, name) for name in archive.namelist()}
        images = [name for name, shape in shapes.items() if len(shape) > 1] or list(shapes)
        name = request.array or (images[0] if len(images) == 1 else None)
        if name not in shapes:
            raise InputError(
                f"{path} holds the arrays {', '.join(shapes) or '(none)'}. Name one with the map's "
                f"array. {checks.suggestion(name, shapes) if name else ''}".strip()
            )
        check_size(path, shapes[name], request)
        with archive.open(f"{name}.npy") as file:
            values = np.lib.format.read_array(file, allow_pickle=False)
    return _from_array(path, values, request).noting(f"its array '{name}'")


def _shape(archive: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    """From the header alone, since the array may be too large to unpack."""
    with archive.open(name) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)[0]
        return np.lib.format.read_array_header_2_0(file)[0]


def _from_array(path: Path, values: Any, request: Request) -> Samples:
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {values.dtype}. Save real numbers.")
    has_columns = request.coordinates or request.column is not None
    if has_columns or (values.ndim < 3 and request.crop is None):
        samples = matrix_or_columns(str(path), np.array(values, dtype=float), request)
    else:
        samples = Samples(values)
    return cropped(str(path), samples, request.crop)
