"""This module reads a map from a file: a matrix, a picture, a volume, or coordinates and values."""

import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs.maps import scanner_files
from fpcloak.inputs.maps.array_files import opened_arrays
from fpcloak.inputs.maps.map_columns import matrix_or_columns
from fpcloak.inputs.maps.map_table import read_text_map
from fpcloak.inputs.maps.packed_array import unpacker_of
from fpcloak.inputs.maps.picture_file import PICTURES, TIFFS, read_picture
from fpcloak.inputs.maps.pictures import Picture
from fpcloak.inputs.maps.raw_file import names_a_raw_volume, read_raw
from fpcloak.inputs.maps.samples import MAX_BYTES, Request, Samples
from fpcloak.inputs.maps.selection import cropped
from fpcloak.inputs.maps.slice_folder import read_slices
from fpcloak.inputs.maps.volume import Volume
from fpcloak.inputs.maps.workbook_file import read_workbook

_ARCHIVES = (".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".nxs")
_RAW = (".raw", ".bin", ".vol")
_WITH_A_HEADER: dict[str, Callable[[Path], Volume]] = {
    **dict.fromkeys((".mrc", ".mrcs", ".rec", ".map", ".ccp4"), scanner_files.read_mrc),
    **dict.fromkeys((".nrrd", ".nhdr"), scanner_files.read_nrrd),
    **dict.fromkeys((".mha", ".mhd"), scanner_files.read_metaimage),
    ".nii": scanner_files.read_nifti,
}
_MAY_BE_TEXT = (*_RAW, ".rec", ".map")
_NOT_READ = (".jpg", ".jpeg", ".gif", ".xls", ".ods", ".dcm", ".czi", ".nd2", ".lif")
# The keys that have a meaning for each kind of file.
_OF_COLUMNS, _OF_AXES = ("column", "coordinates"), ("axes", "channel", "frame")
_KEYS = {
    "a table": (*_OF_COLUMNS, "header", "index"),
    "a picture": ("palette", *_OF_AXES),
    "a TIFF file": ("palette", "array", *_OF_AXES),
    "a folder of slices": ("palette", "channel", "frame"),
    "a bare array": (*_OF_COLUMNS, *_OF_AXES),
    "an archive of arrays": ("array", *_OF_COLUMNS, *_OF_AXES),
    "a volume with a header": _OF_AXES,
    "a raw volume": ("shape", "dtype", *_OF_AXES),
}
# What the libraries raise for a damaged file. The errors of imagecodecs are RuntimeErrors.
_DAMAGE = (OSError, EOFError, LookupError, ValueError, SyntaxError, RuntimeError)


def read_map(path: Path, request: Request) -> Samples:
    """Read a file of the kind that its suffix says. An unknown one is text, or else raw."""
    name = str(path)
    suffix = (path.with_suffix("") if unpacker_of(path) else path).suffix.lower()
    kind = _kind_of(path, suffix, request)
    for key in sorted({key for keys in _KEYS.values() for key in keys} - {*_KEYS[kind]}):
        if getattr(request, key) not in (None, False, ()):
            raise InputError(f"{path} is {kind}, and has no {key}. Remove the map's {key}.")
    if kind == "a table" and suffix != ".xlsx":
        return cropped(name, read_text_map(path, request), request.crop)
    with _naming_damage(path):
        is_loaded_whole = kind == "a table" or (kind == "a picture" and not request.may_be_large)
        if path.stat().st_size > MAX_BYTES and is_loaded_whole:
            raise InputError(f"The map {path} is over the limit of 200 MB. Coarsen it.")
        if kind == "a table":
            return cropped(name, read_workbook(path, request), request.crop)
        if kind == "a folder of slices":
            return read_slices(path, request, _picture)
        if suffix in PICTURES:
            return read_picture(path, request).samples(name, replace(request, crop=None))
        if suffix in (".npy", *_ARCHIVES):
            with opened_arrays(path, suffix, request) as volume:
                return _matrix_or_columns(name, volume, request)
        volume = read_raw(path, request) if kind == "a raw volume" else _WITH_A_HEADER[suffix](path)
        return volume.selected(name, request).load(name, request)


def _kind_of(path: Path, suffix: str, request: Request) -> str:
    """Return the kind of a map's file, as a key of ``_KEYS``, or refuse one that is not read."""
    if path.is_dir():
        return "a folder of slices"
    if suffix in _NOT_READ:
        raise InputError(
            f"{path} is of a kind that is not read. Use text, .npy, .npz, TIFF, PNG or .xlsx, or "
            "for a volume also raw, MRC, NRRD, NIfTI, MetaImage, HDF5 or .mat."
        )
    if suffix in PICTURES:
        return "a TIFF file" if suffix in TIFFS else "a picture"
    if suffix in (".npy", *_ARCHIVES):
        return "a bare array" if suffix == ".npy" else "an archive of arrays"
    is_described = bool(request.shape or request.dtype)
    if suffix in _WITH_A_HEADER and suffix not in _MAY_BE_TEXT:
        return "a volume with a header"
    if suffix == ".xlsx" or (_is_text(path) and not (is_described and suffix in _RAW)):
        return "a table"
    if (
        is_described
        or suffix in _RAW
        or (suffix not in _WITH_A_HEADER and names_a_raw_volume(path))
    ):
        return "a raw volume"
    return "a volume with a header" if suffix in _WITH_A_HEADER else "a table"


def _is_text(path: Path) -> bool:
    """Tell whether a file begins with lines of text, in one byte for each letter or in UTF-16."""
    try:
        with path.open("rb") as file:
            start = file.read(2**16)
    except OSError:
        return False
    if start[:2] in (b"\xff\xfe", b"\xfe\xff"):
        start = start.decode("utf-16", errors="replace").encode()
    controls = set(start) & set(range(32))
    return bool(controls & set(b"\r\n")) and controls <= set(b"\t\r\n\f\x1a")


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    """Turn what a library raises for a damaged file into an ``InputError`` that names it."""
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


def _matrix_or_columns(name: str, volume: Volume, request: Request) -> Samples:
    """Load a bare array, which with one or two axes may be columns of coordinates and values."""
    volume = volume.selected(name, request)
    has_columns = request.coordinates or request.column is not None
    is_image = len(volume.array.shape) > 2 or request.crop is not None or request.picks_axes
    if is_image and not has_columns:
        return volume.load(name, request)
    read = volume.load(name, replace(request, crop=None))
    found = matrix_or_columns(name, np.array(read.values, dtype=float), request)
    voxel = read.voxel if found.points is None else None
    found = replace(found, warnings=read.warnings, voxel=voxel).noting(*read.notes)
    return cropped(name, found, request.crop)
