"""First-passage densities as logarithms, which keep their digits far into both tails."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array

# The logarithm of what cannot happen. It is finite, so that a search can find its way back.
IMPOSSIBLE = -1e4

# Gauss's rule on the unit interval, for one piece of a spline.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# A rate that starts as a lower power of t would have no integral.
_LOWEST_POWER = -0.95


def log_difference(larger: Array, smaller: Array) -> Array:
    """Return ln(a − b) from ln a and ln b, and −∞ where a is not above b."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(larger > smaller, larger + np.log(-np.expm1(smaller - larger)), -np.inf)


def _cubic_spline(x: Array, y: Array) -> Any:
    """Return SciPy's not-a-knot ``CubicSpline``, without the checks that take most of its time."""
    from scipy.interpolate import CubicSpline, PPoly
    from scipy.linalg.lapack import dgtsv

    steps = x[1:] - x[:-1]
    if len(x) < 4 or np.ptp(steps) > 1e-9 * steps[0]:
        return CubicSpline(x, y)
    chords = (y[1:] - y[:-1]) / steps
    middle, right = np.full(len(x), 4.0), np.empty(len(x))
    middle[[0, -1]], right[1:-1] = 0.5, 3 * (chords[1:] + chords[:-1])
    right[[0, -1]] = (5 * chords[[0, -1]] + chords[[1, -2]]) / 4
    slopes = dgtsv(np.ones(len(steps)), middle, np.ones(len(steps)), right)[3]
    bends = (slopes[:-1] + slopes[1:] - 2 * chords) / steps
    cubics = np.array([bends / steps, (chords - slopes[:-1]) / steps - bends, slopes[:-1], y[:-1]])
    return PPoly.construct_fast(cubics, x)


@dataclass(frozen=True, eq=False)
class LogCurve:
    """A positive function, by its ``logs`` at some ``times``. With none, it is 0.

    Later it decays exponentially. Earlier it goes on as a power of t, or if it is steeper than t,
    as diffusion across a gap does: t^(−3/2) exp(−b/t). If its integral ``before`` the first time
    is known, the power is the one that gives that.
    """

    times: Array
    logs: Array
    before: float | None = None

    @cached_property
    def _spline(self) -> Any:
        return _cubic_spline(np.log(self.times), self.logs)

    @cached_property
    def _end_powers(self) -> list[float]:
        return self._spline(np.log(self.times[[0, -1]]), 1).tolist()

    @property
    def first_power(self) -> float:
        """The slope d ln f/d ln t of the function f at the first time."""
        return self._end_powers[0]

    @cached_property
    def _onset(self) -> tuple[float, float]:
        """The p and b of (t/t₀)^p exp(−b (t₀/t − 1)), which the curve follows before t₀."""
        if self.first_power >= 1:
            return -1.5, self.first_power + 1.5
        power = self.times[0] * np.exp(self.logs[0]) / self.before - 1 if self.before else np.inf
        return max(power if power < 1 else self.first_power, _LOWEST_POWER), 0.0

    @property
    def _late_rate(self) -> float:
        """The rate [1/time] at which the function decays after the last time."""
        return max(-self._end_powers[1], 1e-12) / self.times[-1]

    def __call__(self, times: Array) -> Array:
        if not len(self.times):
            return np.full(times.shape, IMPOSSIBLE)
        (first, last), (power, steepness) = self.times[[0, -1]], self._onset
        logs = self._spline(np.log(np.clip(times, first, last)))
        logs -= self._late_rate * np.maximum(times - last, 0)
        early = np.clip(times / first, 1e-30, 1)
        logs += power * np.log(early) - steepness * (1 / early - 1)
        return np.where(times > 0, np.maximum(logs, IMPOSSIBLE), IMPOSSIBLE)

    def log_integral(self, starts: Array, ends: Array) -> Array:
        """Return the logarithm of its integral over each interval, of any width and in any tail."""
        if not len(self.times):
            return np.full(ends.shape, IMPOSSIBLE)
        first, last = self.times[[0, -1]]
        early = log_difference(self._log_early_integral(ends), self._log_early_integral(starts))
        middle = self._log_middle_integral(*np.log(np.clip([starts, ends], first, last)))
        decays = [-self._late_rate * np.maximum(times - last, 0) for times in (starts, ends)]
        late = self.logs[-1] - np.log(self._late_rate) + log_difference(*decays)
        return np.maximum(np.logaddexp.reduce([early, middle, late]), IMPOSSIBLE)

    def _log_early_integral(self, times: Array) -> Array:
        """Return the logarithm of its integral from 0, up to no later than the first time."""
        from scipy.special import log_ndtr

        (power, steepness), early = self._onset, np.clip(times / self.times[0], 1e-300, 1)
        if steepness:
            log_erfc = np.log(2) + log_ndtr(-np.sqrt(2 * steepness / early))
            logs = steepness + np.log(np.pi / steepness) / 2 + log_erfc
        else:
            logs = (power + 1) * np.log(early) - np.log(power + 1)
        return np.where(times > 0, self.logs[0] + np.log(self.times[0]) + logs, -np.inf)

    def _log_middle_integral(self, starts: Array, ends: Array) -> Array:
        """Return the logarithm of the spline's integral between logarithms of time."""
        knots, (up_to, beyond) = self._spline.x, self._log_sums
        next_knot = np.searchsorted(knots, starts).clip(max=len(knots) - 1)
        last_knot = np.maximum(np.searchsorted(knots, ends, "right") - 1, next_knot)
        # Of two ways to sum the whole pieces, the smaller numbers lose fewer digits.
        whole = np.where(
            up_to[last_knot] < beyond[next_knot],
            log_difference(up_to[last_knot], up_to[next_knot]),
            log_difference(beyond[next_knot], beyond[last_knot]),
        )
        head = self._log_piece(starts, np.minimum(knots[next_knot], ends))
        tail = self._log_piece(np.minimum(knots[last_knot], ends), ends)
        return np.logaddexp.reduce([head, whole, tail])

    def _log_piece(self, starts: Array, ends: Array) -> Array:
        widths = np.maximum(ends - starts, 0)
        nodes = starts[..., None] + widths[..., None] * _NODES
        logs = self._spline(nodes) + nodes
        top = logs.max(axis=-1)
        with np.errstate(divide="ignore"):
            return top + np.log(widths * (np.exp(logs - top[..., None]) @ _WEIGHTS))

    @cached_property
    def _log_sums(self) -> tuple[Array, Array]:
        """The logarithms of the spline's integral up to each of its times, and beyond each."""
        pieces = self._log_piece(self._spline.x[:-1], self._spline.x[1:])
        up_to = np.logaddexp.accumulate(np.r_[-np.inf, pieces])
        return up_to, np.logaddexp.accumulate(np.r_[-np.inf, pieces[::-1]])[::-1]


@dataclass(frozen=True, eq=False)
class Places:
    """Where particles reach the bottom wall, given when they do.

    ``logs`` [time][x] are those of the density of x [1/length], on a wall of that ``length``.
    """

    times: Array
    x: Array
    logs: Array
    length: float

    def __call__(self, times: Array, x: Array) -> Array:
        from scipy.interpolate import RegularGridInterpolator

        log_times = np.log(np.clip(times, *self.times[[0, -1]]))
        points = np.broadcast_arrays(log_times, np.clip(x, *self.x[[0, -1]]))
        return RegularGridInterpolator((np.log(self.times), self.x), self.logs)(tuple(points))


@dataclass(frozen=True, eq=False)
class ArrivalDensity:
    """The rate [1/time] of arrival at each sink, and the fraction that has not arrived."""

    rates: list[LogCurve]
    survival: LogCurve
    places: Places | None = None

    def log_rate(self, times: Array, sinks: Sequence[int]) -> Array:
        """Return the logarithm of the rate of arrival at any of these sinks."""
        return np.logaddexp.reduce([self.rates[sink](times) for sink in sinks])

    def log_chance(self, starts: Array, ends: Array, sinks: Sequence[int]) -> Array:
        """Return the logarithm of the chance of reaching any of these sinks in each interval."""
        starts, ends = np.broadcast_arrays(starts, ends)
        return np.logaddexp.reduce([self.rates[n].log_integral(starts, ends) for n in sinks])

    def log_survival(self, times: Array) -> Array:
        if not len(self.survival.times):
            return np.where(times > 0, IMPOSSIBLE, 0.0)
        first = self.survival.times[0]
        logs = self.survival(np.maximum(times, first))
        if (is_early := times < first).any():
            since = self.log_chance(times[is_early], first, range(len(self.rates)))
            logs[is_early] = np.minimum(np.logaddexp(logs[is_early], since), 0)
        return logs
