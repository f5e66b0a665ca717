"""Every reader of a map is given a ``Request``, and returns ``Samples``."""

import base64
import io
import math
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError

MAX_VALUES = 2048**2
MAX_BYTES = 200_000_000
# Of a segmented image, and of any file that is cropped.
MAX_VOXELS, MAX_BEFORE_A_CROP = 1024**3, 4096**3

# Notes on a reading that may not be the one that was meant, so results warn of them.
NOT_CALIBRATED = "ImageJ's calibration of the values is not applied"
EMPTY_LAST_COLUMN = "the empty cell that ends each row is left out, and not taken for a gap"
NOTES_THAT_WARN = (NOT_CALIBRATED, EMPTY_LAST_COLUMN)

# A column by its name, or by its number from 1.
type ColumnKey = str | int
# The first so many values along each axis, or [first, end] for each axis of the array.
type Crop = int | list[list[int]]


@dataclass(frozen=True)
class Request:
    """The keys of a map that say how to read it. None leaves it to the file.

    No ``coordinates`` at all, ``()``, says that it is a matrix.
    """

    column: ColumnKey | None = None
    coordinates: tuple[ColumnKey, ...] | None = None
    header: bool | None = None
    index: bool | None = None
    palette: str | None = None
    array: str | None = None
    crop: Crop | None = None
    shape: list[int] | None = None
    dtype: str | None = None
    axes: str | None = None
    channel: int | str | None = None
    frame: int | None = None
    labelled: frozenset[float] = frozenset()  # the values that have a label
    by_colour: bool = False
    gaps_labelled: bool = False
    segmented: bool = False

    @property
    def may_be_large(self) -> bool:
        return self.segmented or self.crop is not None

    @property
    def picks_axes(self) -> bool:
        """Return whether the map names an array's axes, or takes one channel or frame of it."""
        return any(key is not None for key in (self.axes, self.channel, self.frame))


@dataclass(frozen=True)
class VoxelSize:
    """The sides of a voxel that a file declares, in the order of the values' axes.

    A side that is not declared is 0. The ``unit`` is empty if the file names none.
    """

    sides: tuple[float, ...]
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Samples:
    """A bare matrix of ``values``, or else one value for each of ``points`` [point][axis].

    ``notes`` tell the user how they were read, and each of the ``warnings`` completes "In the
    map, …". A large image keeps its whole numbers as such.
    """

    values: Array
    points: Array | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    voxel: VoxelSize | None = None

    def noting(self, *notes: str) -> "Samples":
        return replace(self, notes=(*self.notes, *notes))

    def warning(self, *warnings: str) -> "Samples":
        return replace(self, warnings=(*self.warnings, *warnings))


def check_size(path: Path | str, shape: tuple[int, ...], request: Request | None = None) -> None:
    """Refuse a map of this shape if it has more values than the limit for its ``request``."""
    most, remedy = MAX_VALUES, "Coarsen it."
    if request and request.may_be_large:
        most, remedy = MAX_VOXELS if request.crop is None else MAX_BEFORE_A_CROP, "Crop it."
    if math.prod(shape) > most:
        raise InputError(f"The map {path} is over the limit of {most:,} values. {remedy}")


def check_real(path: Path | str, dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {dtype}. Save real numbers.")


def encoded(array: Array) -> str:
    """Return an array as compressed text, for a stored case."""
    buffer, kind = io.BytesIO(), "<f8" if array.dtype.kind == "f" else array.dtype.newbyteorder("<")
    np.save(buffer, np.ascontiguousarray(array, dtype=kind), allow_pickle=False)
    return base64.b64encode(zlib.compress(buffer.getvalue(), 1)).decode()


def decoded(text: str) -> Array:
    """Return the array that ``encoded`` has turned into text."""
    return np.load(io.BytesIO(zlib.decompress(base64.b64decode(text))), allow_pickle=False)
