"""What every reader of a map is asked, and what it gives."""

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

# Notes on a reading that may not be the one that was meant, so results warn of them.
NOT_CALIBRATED = "ImageJ's calibration of the values is not applied"
EMPTY_LAST_COLUMN = "the empty cell that ends each row is left out, and not taken for a gap"
DOUBTS = (NOT_CALIBRATED, EMPTY_LAST_COLUMN)

# A column by its name, or by its number from 1.
type ColumnKey = str | int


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
    labelled: frozenset[float] = frozenset()  # the values that have a label
    by_colour: bool = False
    gaps_labelled: bool = False


@dataclass(frozen=True, eq=False)
class Samples:
    """A bare matrix of ``values``, or else one value for each of ``points`` [point][axis].

    ``notes`` tell the user how they were read.
    """

    values: Array
    points: Array | None = None
    notes: tuple[str, ...] = ()

    def noting(self, *notes: str) -> "Samples":
        return replace(self, notes=(*self.notes, *notes))


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"The map {path} is over the limit of {MAX_VALUES:,} values. Coarsen it.")


def encoded(array: Array) -> str:
    """An array as text, for a stored case."""
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(array, dtype="<f8"), allow_pickle=False)
    return base64.b64encode(zlib.compress(buffer.getvalue(), 1)).decode()


def decoded(text: str) -> Array:
    return np.load(io.BytesIO(zlib.decompress(base64.b64decode(text))), allow_pickle=False)
