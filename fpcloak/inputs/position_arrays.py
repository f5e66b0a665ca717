"""Read trajectories from an array of positions, or from a list of tracks."""

from typing import Any

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.localisations import Localisations

_WANTED = "a file, a DataFrame, a dictionary of columns, or an array of positions"


def rows_of_array(data: Any, dimension: int | None) -> tuple[Localisations, str, list[str]]:
    """Return an array's rows, the layout that it was taken to have, and any warnings."""
    if tracks := _unequal_tracks(data):
        rows, layout = Localisations.of_tracks(tracks), "tracks that all start in frame 0"
        warnings = of_partial_points(np.isnan(np.concatenate(tracks)))
    else:
        positions, layout = _as_positions(_as_numbers(data), dimension)
        rows = Localisations.of_positions(positions)
        warnings = of_partial_points(np.isnan(positions))
        if layout == "[frame][axis]" and not dimension:
            warnings += _of_a_column_of_times(positions[0, :, 0])
    if dimension not in (None, rows.dimension):
        raise InputError(
            f"dimension = {dimension}, but the array, read as {layout}, has {rows.dimension} "
            "axes. Leave dimension out, or cut the array."
        )
    return rows, layout, warnings


def _unequal_tracks(data: Any) -> list[Array]:
    """Return the tracks [frame][axis] of a list in which their lengths differ, or else none."""
    is_nested = isinstance(data, list | tuple) and all(map(checks.is_list, data))
    if not is_nested or len(set(map(len, data))) < 2:
        return []
    tracks = [each[:, None] if each.ndim == 1 else each for each in map(_as_numbers, data)]
    if {each.shape[1:] for each in tracks} not in ({(1,)}, {(2,)}, {(3,)}):
        raise InputError("Give each track in the list as [frame][axis], with the same 1 to 3 axes.")
    return tracks


def _of_a_column_of_times(column: Array) -> list[str]:
    steps = np.diff(column)
    if not (steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.1, atol=0)):
        return []
    return [
        "The array's first column rises evenly, and was read as x. If it holds times, give "
        'columns, as in {"time": data[:, 0], "x": data[:, 1]}.'
    ]


def _as_positions(array: Array, dimension: int | None) -> tuple[Array, str]:
    """Return an array as [particle][frame][axis], and the layout that it was taken to have."""
    if array.size and array.ndim == 1:
        return array[None, :, None], "[frame]"
    if array.size and array.ndim == 2:
        length, width = array.shape
        if width in (1, dimension) or (dimension is None and width <= 3 < length):
            return array[None], "[frame]" if width == 1 else "[frame][axis]"
        if dimension == 1:
            return array[:, :, None], "[particle][frame]"
    if array.size and array.ndim == 3 and array.shape[2] <= 3:
        return array, "[particle][frame][axis]"
    raise InputError(
        f"The array has the shape {array.shape}. Give it as [particle][frame][axis] with 1 to 3 "
        "axes, as [frame][axis] with their number as dimension, or as [particle][frame] with "
        "dimension=1. For a table, give a dictionary of its columns."
    )


def _as_numbers(data: Any) -> Array:
    try:
        if not checks.is_list(data) or np.iscomplexobj(data):
            raise TypeError
        if np.ma.isMaskedArray(data):
            return np.ma.filled(data.astype(float), np.nan)
        return np.asarray(data, float)
    except (TypeError, ValueError) as error:
        raise checks.refuse("data", data, _WANTED) from error


def of_partial_points(is_missing: Flags) -> list[str]:
    count = np.count_nonzero(is_missing.any(axis=-1) & ~is_missing.all(axis=-1))
    return [f"Positions that lack only some coordinates are gaps: {count:,}."] if count else []
