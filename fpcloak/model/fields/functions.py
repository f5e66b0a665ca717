"""Calling a user's function on many points, with its value at each single point as the truth."""

import inspect
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.inputs.formula import TIME

# How many single points are compared with a call on arrays: at first, and in each later call.
_FIRST_CHECKS, _LATER_CHECKS = 24, 3
# A solve needs about a million values, so it is hopeless at this many seconds for each.
_HOPELESS = 2e-3


def takes_time(function: Callable[..., Any], dimension: int) -> bool:
    """Return whether a function needs an argument t after the coordinates."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a built-in may have no signature
        return False
    needed = [each for each in arguments if each.default is each.empty]
    return len(needed) > dimension and needed[-1].name == TIME


def with_time_by_position(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that takes the time as one more coordinate, even if t is a keyword."""
    if inspect.signature(function).parameters[TIME].kind is inspect.Parameter.KEYWORD_ONLY:
        return lambda *place: function(*place[:-1], t=place[-1])
    return function


class CheckedFunction:
    """A user's function, of whose result some ``entries`` are read at many points.

    An entry is an index, such as (0, 1) of a matrix or () of a number. Arrays are passed to the
    function for as long as that gives what single points do. A norm, a sum or a maximum in it may
    run over all the points instead, and raise no error.
    """

    def __init__(
        self, key: str, function: Callable[..., Any], entries: Sequence[tuple[int, ...]] = ((),)
    ) -> None:
        self.key, self._function, self._entries = key, function, entries
        self._takes_arrays, self._most_checked = True, 0
        self._latest = np.empty((0, 0)), np.empty((0, 0))

    def __call__(self, points: Array, entry: int = 0) -> Array:
        """Return one of the entries at each point, or NaN after an arithmetic error there."""
        with np.errstate(all="ignore"):
            if self._takes_arrays and len(points) > 1:
                values = self._together(points)
                if values is not None and self._holds(points, values):
                    return values[entry]
                self._takes_arrays = False
            # The entries are asked for in turn, at the same points.
            known, values = self._latest
            if not np.array_equal(known, points):
                values = self._singly(points)
                self._latest = points.copy(), values
            return values[entry].copy()

    def _picked(self, *coordinates: Any) -> list[Any]:
        result, picked = self._function(*coordinates), []
        for entry in self._entries:
            value = result
            for index in entry:
                value = value[index]
            picked.append(value)
        return picked

    def _together(self, points: Array) -> Array | None:
        try:
            picked = self._picked(*points.T.copy())
            if any(map(np.iscomplexobj, picked)):
                return None
            return np.array([np.broadcast_to(value, len(points)) for value in picked], dtype=float)
        except Exception:  # whatever matters is raised again at a single point
            return None

    def _singly(self, points: Array) -> Array:
        values = [self._at(point) for point in points.tolist()]
        return np.reshape(values, (len(points), len(self._entries))).T

    def _at(self, point: list[float]) -> list[float]:
        try:
            picked = self._picked(*point)
            return [np.nan if isinstance(value, complex) else float(value) for value in picked]
        except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError) as error:
            # It may be written for arrays only, or rely on their infinities.
            if (values := self._together(np.array([point]))) is not None:
                return values[:, 0].tolist()
            if isinstance(error, ArithmeticError | ValueError):
                return [np.nan] * len(self._entries)
            raise InputError(
                f"{self.key} failed at ({', '.join(f'{x:.5g}' for x in point)}): {error}. "
                f"It must take {len(point)} coordinate{'s' * (len(point) > 1)} and give a number."
            ) from error

    def _holds(self, points: Array, values: Array) -> bool:
        chosen = self._points_to_check(points, values)
        if not _mismatch(values, chosen, self._singly(points[chosen])).any():
            return True
        if (seconds := min(self._seconds_at(point) for point in points[chosen])) > _HOPELESS:
            raise InputError(
                f"{self.key} gives other values for arrays than for single points, and is too slow "
                f"to call for each point ({1000 * seconds:.0f} ms). Make it act on each point "
                "alone: give any norm, sum or maximum in it axis=0."
            )
        return False

    def _points_to_check(self, points: Array, values: Array) -> Counts:
        """Return the indices of the points at which to check a call on arrays against single calls.

        They are some of all, the extremes, and those whose value depends most on the other points.
        """
        thorough = len(points) > 2 * self._most_checked
        count = _FIRST_CHECKS if thorough else _LATER_CHECKS
        chosen = [np.linspace(0, len(points) - 1, count, dtype=np.int64)]
        chosen += [values.argmin(axis=1), values.argmax(axis=1)]
        if thorough:
            self._most_checked = len(points)
            left = points[:, 0] < points[:, 0].mean()
            for part in (np.flatnonzero(left), np.flatnonzero(~left)):
                if len(part) and (apart := self._together(points[part])) is not None:
                    chosen.append(part[_mismatch(values, part, apart).argmax(axis=1)])
        return np.unique(np.concatenate(chosen))

    def _seconds_at(self, point: Array) -> float:
        start = time.perf_counter()
        self._at(point.tolist())
        return time.perf_counter() - start


def _mismatch(values: Array, chosen: Counts, others: Array) -> Array:
    """Return by how much ``others`` differ from the chosen values, beyond rounding."""
    mine = values[:, chosen]
    typical = np.median(np.abs(np.nan_to_num(mine)))
    excess = np.abs(mine - others) - 1e-9 * (np.abs(others) + 1e-3 * typical)
    finite = np.isfinite([mine, others])
    return np.where(finite.all(axis=0), np.maximum(excess, 0), finite.any(axis=0))
