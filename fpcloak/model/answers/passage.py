"""When particles reach each sink."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks


@dataclass(frozen=True)
class Passage:
    """The final share of one sink, and the mean and the variance of the time to reach it.

    Particles know only the arrivals by the last output time. None marks what cannot be known.

    Attributes
    ----------
    share
        The fraction of all particles that this sink takes.
    mean_time
        The mean time [time] of its arrivals.
    variance
        The variance [time²] of those times.
    share_stderr
        The particles' standard error of ``share``.
    mean_time_stderr
        The particles' standard error of ``mean_time``.
    variance_stderr
        The particles' standard error of ``variance``.
    unfinished
        The fraction of the particles that was still diffusing at the last output time. The final
        share lies up to that much higher.
    share_error
        The finite elements' estimated error of ``share``.
    mean_time_error
        The finite elements' estimated error of ``mean_time``.
    variance_error
        The finite elements' estimated error of ``variance``.

    Examples
    --------
    >>> import fpcloak as fp
    >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
    >>> right = fp.solve(line).fem.passage["right"]
    >>> round(right.share, 3), round(right.mean_time, 3), round(right.variance, 3)
    (1.0, 0.5, 0.167)
    """

    share: float | None
    mean_time: float | None
    variance: float | None
    share_stderr: float | None = None
    mean_time_stderr: float | None = None
    variance_stderr: float | None = None
    unfinished: float = 0.0
    share_error: float | None = None
    mean_time_error: float | None = None
    variance_error: float | None = None


@dataclass(frozen=True, eq=False)
class ArrivalCurves:
    """Each sink's cumulative fraction and its rate [1/time], at enough times to interpolate.

    They are ``settled`` if nothing changes after the last time, or nothing but at the last rate if
    they are ``fed`` by a reservoir. Those of particles have a rate for each interval up to a time,
    and its standard error. The signals of probes are such curves too, which have a ``start``.
    """

    times: Array
    absorbed: dict[str, Array]
    rate: dict[str, Array]
    settled: bool
    rate_stderr: dict[str, Array] | None = None
    fed: bool = False
    start: dict[str, float] | None = None  # the values at t = 0

    def at(self, time: ArrayLike, sink: str | None, derivative: bool) -> Array:
        if sink is not None and sink not in self.absorbed:
            kind = "sink" if self.start is None else "probe"
            raise InputError(f"'{sink}' is not a {kind}. {checks.suggestion(sink, self.absorbed)}")
        wanted = self._checked(np.asarray(time, dtype=float))
        names, none = list(self.absorbed) if sink is None else [sink], np.zeros_like(self.times)
        absorbed, rate = (
            sum((part[n] for n in names), none) for part in (self.absorbed, self.rate)
        )
        start = sum(self.start[name] for name in names) if self.start else 0.0
        within, absorbed = np.minimum(wanted, self.times[-1]), absorbed - start
        if self.rate_stderr is not None:
            found = np.interp(within, np.r_[0, self.times], np.r_[0, absorbed])
            found = rate[np.searchsorted(self.times, within)] if derivative else found
        else:
            found = np.where(
                within < self.times[0],
                _onset(within, self.times[0], absorbed[0], rate[0], derivative),
                _hermite(within, self.times, absorbed, rate, derivative),
            )
        if derivative:
            return found if self.fed else found * (wanted <= self.times[-1])
        return start + found + rate[-1] * (wanted - within) if self.fed else start + found

    @property
    def _has_begun(self) -> bool:
        """Whether a curve has moved by its first time, by 10⁻⁴ of the largest value of any."""
        start = self.start or dict.fromkeys(self.absorbed, 0.0)
        moved = max((abs(a[0] - start[name]) for name, a in self.absorbed.items()), default=0)
        return moved > 1e-4 * max((np.abs(a).max() for a in self.absorbed.values()), default=0)

    def _checked(self, times: Array) -> Array:
        if not (times >= 0).all():
            raise InputError("A time must be a number that is not negative.")
        if not self.settled and (times > self.times[-1] * (1 + 1e-12)).any():
            raise InputError(
                f"This result ends at t = {self.times[-1]:g}, with particles still diffusing. "
                "Add a later time to output.times."
            )
        early = (times > 0) & (times < 0.99 * self.times[0])
        if early.any() and self._has_begun:
            warnings.warn(
                f"t = {times[early].min():g} is before the first resolved time, "
                f"{self.times[0]:g}. Add it to output.times.",
                stacklevel=4,
            )
        return np.where(np.isclose(times, self.times[-1], 1e-12, 0), self.times[-1], times)


def _hermite(wanted: Array, times: Array, values: Array, slopes: Array, derivative: bool) -> Array:
    """Evaluate the cubics with these values and slopes. SciPy's are slow to import."""
    left = np.clip(np.searchsorted(times, wanted) - 1, 0, len(times) - 2)
    width = times[left + 1] - times[left]
    t, secant = (wanted - times[left]) / width, (values[left + 1] - values[left]) / width
    first, last = slopes[left], slopes[left + 1]
    square, cube = 3 * secant - 2 * first - last, first + last - 2 * secant
    if derivative:
        return first + t * (2 * square + 3 * t * cube)
    return values[left] + width * t * (first + t * (square + t * cube))


def _onset(times: Array, first: float, absorbed: float, rate: float, derivative: bool) -> Array:
    """Evaluate the power of t that joins a curve at its first time. A cubic would dip below 0."""
    if absorbed == 0:
        return np.zeros_like(times)
    power, ratio = max(first * rate / absorbed, 0.5), np.minimum(times / first, 1)
    found = absorbed * ratio**power
    return power * found / np.where(times > 0, times, np.inf) if derivative else found
