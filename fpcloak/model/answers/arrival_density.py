"""First-passage densities as logarithms, which keep their digits far into both tails."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array

# The logarithm of what cannot happen. It is finite, so that a search can find its way back.
IMPOSSIBLE = -1e4


@dataclass(frozen=True, eq=False)
class LogCurve:
    """A positive function, by its ``logs`` at some ``times``. With none, it is 0.

    Later it decays exponentially. Earlier it goes on as a power of t, or if it is steeper than t,
    as diffusion across a gap does: t^(−3/2) exp(−b/t).
    """

    times: Array
    logs: Array

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(np.log(self.times), self.logs)

    @cached_property
    def _end_powers(self) -> list[float]:
        return self._spline(np.log(self.times[[0, -1]]), 1).tolist()

    @property
    def first_power(self) -> float:
        """d ln f/d ln t at the first time."""
        return self._end_powers[0]

    def __call__(self, times: Array) -> Array:
        if not len(self.times):
            return np.full(times.shape, IMPOSSIBLE)
        first, last = self.times[[0, -1]]
        logs = self._spline(np.log(np.clip(times, first, last)))
        logs += min(self._end_powers[1], 0) * np.maximum(times / last - 1, 0)
        early = np.clip(times / first, 1e-30, 1)
        power = self.first_power if self.first_power < 1 else -1.5
        logs += power * np.log(early) - (self.first_power - power) * (1 / early - 1)
        return np.where(times > 0, np.maximum(logs, IMPOSSIBLE), IMPOSSIBLE)


@dataclass(frozen=True, eq=False)
class ArrivalDensity:
    """The rate [1/time] of arrival at each sink, and the fraction that has not arrived.

    ``places`` [time][bin] is the density of x [1/length] on the bottom wall at ``place_times``.
    """

    rates: list[LogCurve]
    survival: LogCurve
    place_times: Array | None = None
    place_centres: Array | None = None
    places: Array | None = None

    def log_survival(self, times: Array) -> Array:
        if not len(self.survival.times):
            return np.where(times > 0, IMPOSSIBLE, 0.0)
        first = self.survival.times[0]
        return self.survival(np.maximum(times, first)) * np.clip(times / first, 0, 1)

    def log_place(self, times: Array, x: Array) -> Array:
        from scipy.interpolate import RegularGridInterpolator

        assert self.place_times is not None and self.place_centres is not None
        axes = np.log(self.place_times), self.place_centres
        log_times = np.log(np.clip(times, *self.place_times[[0, -1]]))
        points = np.broadcast_arrays(log_times, np.clip(x, *self.place_centres[[0, -1]]))
        return np.log(RegularGridInterpolator(axes, self.places)(tuple(points)))
