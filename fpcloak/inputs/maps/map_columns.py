"""This module decides which columns of a table hold a map's coordinates, and which its values."""

import math
from collections.abc import Sequence

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs.maps.samples import ColumnKey, Request, Samples
from fpcloak.inputs.table_cells import bare_name
from fpcloak.inputs.table_file import Column, places_of

COORDINATES = [
    (axis, f"pos{axis}", f"position{axis}", f"{axis}pos", f"{axis}position") for axis in "xyz"
]


def is_reversed(key: ColumnKey) -> bool:
    """Return whether a column's key has a minus sign, which turns its axis round.

    The rows of a picture need that.
    """
    return key.startswith("-") if isinstance(key, str) else key < 0


def unsigned(key: ColumnKey) -> ColumnKey:
    return key.removeprefix("-") if isinstance(key, str) else abs(key)


def _named(name: str, names: Sequence[str], key: ColumnKey) -> str:
    if isinstance(key, int) and key > len(names):
        raise InputError(f"{name} has {len(names)} columns, and so no column {key}.")
    return key if isinstance(key, str) else names[key - 1]


def is_along_x(names: Sequence[str]) -> bool:
    """Return whether the columns are x and the values, as those of a map in 1D are."""
    x, y, _ = COORDINATES
    return sum(map(bool, names)) == 2 and bool(places_of(names, x)) and not places_of(names, y)


def wanted_columns(name: str, names: Sequence[str], request: Request) -> list[Column]:
    """Return the columns to read for a map: the coordinates, and then the values."""
    x, y, z = COORDINATES
    axes: list[Column] = [x, y, z] if places_of(names, z) else [x, y]
    if is_along_x(names):
        axes = [x]
    if request.coordinates:
        axes = [_named(name, names, unsigned(key)) for key in request.coordinates]
    spellings = {bare_name(each) for axis in axes if not isinstance(axis, str) for each in axis}
    taken = {names[place] for axis in axes for place in places_of(names, axis)}
    if request.column is None:
        others = [each for each in names if each and each not in taken]
        others = [each for each in others if bare_name(each) not in {*spellings, "index"}]
        depths = [names[place] for place in places_of(names, z) if z in axes]
        choices = [each for each in others if bare_name(each) == "d"] or others or depths
        if len(choices) != 1:
            remedy = f"Set column to one of {', '.join(choices)}" if choices else "Add one"
            raise InputError(f"{name} does not say which column holds the values. {remedy}.")
    column = choices[0] if request.column is None else _named(name, names, request.column)
    if bare_name(column) in z and z in axes:
        axes.remove(z)
    if any(set(places_of(names, axis)) & set(places_of(names, column)) for axis in axes):
        raise InputError(f"{name} has {column} as a coordinate. Set column to that of the values.")
    return [*axes, column]


def from_columns(numbers: Array, names: Sequence[str], request: Request) -> Samples:
    """Return a map's samples from ``numbers`` [row][column]: the coordinates, and then the values.

    ``names`` are the columns' names, for the note on how the map was read.
    """
    points, sources = numbers[:, :-1], list(names[:-1])
    for axis, key in enumerate(request.coordinates or ()):
        if is_reversed(key):
            points = points * np.where(np.arange(len(sources)) == axis, -1, 1)
            sources[axis] += ", reversed"
    if len(sources) == 3 and len(points) and np.ptp(points[:, 2]) == 0:  # a cut through 3D
        points, sources = points[:, :2], sources[:2]
    roles = [f"{axis} from {source}" for axis, source in zip("xyz", sources, strict=False)]
    return Samples(numbers[:, -1], points, (", ".join([*roles, f"values from {names[-1]}"]),))


def quoted(names: Sequence[str]) -> list[str]:
    return [f"'{name}'" for name in names]


def unknown_columns(name: str, names: Sequence[str], advice: str = "") -> InputError:
    shown = [each for each in names if each]
    listed = ", ".join(shown if len(shown) <= 40 else [*shown[:40], "…"])
    return InputError(
        f"{name} has the columns {listed}. Say which are x and y with coordinates = "
        f'["NAME", "NAME"], or for a matrix of pixels set coordinates = false.{advice}'
    )


def matrix_or_columns(name: str, values: Array, request: Request) -> Samples:
    """Return an array without names as a matrix, or as columns of coordinates and values.

    A long table of three or four different columns holds coordinates, and then a value. An array
    that could be either is refused.
    """
    if request.coordinates or request.column is not None:
        return _by_number(name, values, request)
    is_table = values.ndim == 2 and values.shape[1] >= 3 and len(values) >= 4
    if request.coordinates == () or not is_table or (values == values[:, :1]).all():
        return Samples(values)
    rows, width = values.shape
    is_ambiguous = _grid_filling(values[:, :2]) == 1 and (rows >= 8 or not request.labelled)
    if width <= 4 and rows >= 8:
        filling = _grid_filling(values[:, :-1])
        if filling >= 0.75 or rows > 50 * width:
            return Samples(values[:, -1], values[:, :-1], (_UNNAMED[width],))
        is_ambiguous |= filling > 0 and rows >= 4 * width
    if is_ambiguous and np.ptp(values[:, :2], axis=0).all():
        raise InputError(
            f"{name} could be either a matrix or columns of coordinates and values. For columns, "
            "set the map's coordinates = [1, 2] and column = 3, or whichever they are. For a "
            'matrix, set coordinates = false. An array takes keys as {"values": array, …}.'
        )
    return Samples(values)


_UNNAMED = {
    3: "x, y and the values from its three columns",
    4: "x, y, z and the values from its four columns",
}


def _grid_filling(points: Array) -> float:
    """Return the share of their grid's nodes that the points take, or 0 if two points coincide."""
    if len(np.unique(points, axis=0)) < len(points):
        return 0.0
    return len(points) / math.prod(len(np.unique(axis)) for axis in points.T)


def _by_number(name: str, values: Array, request: Request) -> Samples:
    """Return the samples of a table without names, from the columns that the map numbers."""
    keys = [*(request.coordinates or ()), request.column]
    if values.ndim != 2 or any(isinstance(key, str) for key in keys) or not request.coordinates:
        raise InputError(
            f"{name} has no header that names its columns. Remove the map's column and "
            "coordinates, or give both by number, as in coordinates = [1, 2] and column = 3."
        )
    names = [f"column {place + 1}" for place in range(values.shape[1])]
    if request.column is None and len(names) != len(request.coordinates) + 1:
        raise InputError(f"{name} has {len(names)} columns. Set column to that of the values.")
    wanted = list(map(str, wanted_columns(name, names, request)))
    return from_columns(values[:, list(map(names.index, wanted))], wanted, request)
