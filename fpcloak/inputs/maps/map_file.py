"""Reading a map from a file: a matrix, a picture, or columns of coordinates and values."""

import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs.maps.map_columns import matrix_or_columns
from fpcloak.inputs.maps.map_table import read_text_map
from fpcloak.inputs.maps.picture_file import read_picture
from fpcloak.inputs.maps.samples import MAX_BYTES, Request, Samples, check_size
from fpcloak.inputs.maps.workbook_file import read_workbook

_PICTURES = (".tif", ".tiff", ".png", ".bmp", ".pgm")
_NOT_READ = (".jpg", ".jpeg", ".gif", ".xls", ".ods", ".npz", ".mat", ".h5")
# What the libraries raise for a damaged file. The errors of imagecodecs are RuntimeErrors.
_DAMAGE = (OSError, EOFError, LookupError, ValueError, SyntaxError, RuntimeError)


def read_map(path: Path, request: Request) -> Samples:
    """The suffix says what kind of file it is. Any unknown one is text."""
    suffix = path.suffix.lower()
    if suffix in _NOT_READ:
        raise InputError(
            f"{path} is of a kind that is not read. Use text, .npy, TIFF, PNG or .xlsx."
        )
    _check_keys(path, suffix, request)
    if suffix not in (".npy", ".xlsx", *_PICTURES):
        return read_text_map(path, request)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"The map {path} is over the limit of 200 MB. Coarsen it.")
        if suffix in _PICTURES:
            return read_picture(path, request.by_colour).samples(str(path), request)
        return _read_npy(path, request) if suffix == ".npy" else read_workbook(path, request)
    except InputError:
        raise
    except (*_DAMAGE, struct.error, zlib.error, zipfile.BadZipFile) as error:
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise InputError(
            f"Cannot read the map {path}: {reason}. Check the path, or save the file again."
        ) from error


def _check_keys(path: Path, suffix: str, request: Request) -> None:
    is_picture, is_table = suffix in _PICTURES, suffix not in (".npy", *_PICTURES)
    meaningless = {
        "column": is_picture and request.column,
        "coordinates": is_picture and request.coordinates,
        "header": not is_table and request.header,
        "index": not is_table and request.index,
        "palette": not is_picture and request.palette,
    }
    for key in filter(meaningless.get, meaningless):
        kind = "a picture" if is_picture else "a table" if is_table else "a bare array"
        raise InputError(f"{path} is {kind}, and has no {key}. Remove the map's {key}.")


def _read_npy(path: Path, request: Request) -> Samples:
    values = np.lib.format.open_memmap(path, mode="r")
    check_size(path, values.shape)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {values.dtype}. Save real numbers.")
    return matrix_or_columns(str(path), np.array(values, dtype=float), request)
