"""Cut a stretch of time into spans, in each of which the formulas of t are smooth or constant.

Interval arithmetic bounds a formula between its samples, so no pulse is too short to be found. A
Python function has no such bounds, and is only sampled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.inputs.formula import Formula

# A polynomial of this degree follows each drive over a span, to this part of its variation.
_DEGREE, _TOLERANCE = 15, 1e-3
# A drive that varies by less than this part of its size is constant.
_ROUNDING = 1e-13
_FIRST_SAMPLES, _SAMPLES_OF_A_FUNCTION, _MOST_SAMPLES = 32, 2048, 50_000
_PIECES, _DEEPEST = 4, 22
_NODES = chebyshev.chebpts1(_DEGREE + 1)


@dataclass(frozen=True, eq=False)
class Drive:
    """A drive is a formula or a function of position and time, which is watched at ``points``."""

    key: str
    function: Callable[[Array], Array]  # of places [place][axis], whose last axis is the time
    points: Array
    text: object = None  # which tells it from another drive of the same key

    def at(self, times: Array) -> Array:
        """Return the values as [time][point]. One that is not finite is left to the checks."""
        values = self.function(self._places(times)).reshape(len(times), -1)
        return np.where(np.isfinite(values), values, 0.0)

    def count_defined(self, times: Array) -> Counts:
        """Return at how many of the points the drive is finite, at each time."""
        return np.isfinite(self.function(self._places(times))).reshape(len(times), -1).sum(axis=1)

    def bounds(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Return for each interval the most that the drive strays from a line, and that it varies.

        Those of a function are only what its ends show.
        """
        if not isinstance(self.function, Formula):
            return np.zeros(len(starts)), np.abs(self.at(ends) - self.at(starts)).max(axis=1)
        centres = self._places((starts + ends) / 2)
        half_sides = np.zeros_like(centres)
        half_sides[:, -1] = np.repeat((ends - starts) / 2, len(self.points))
        found = self.function.enclosure(centres, half_sides)
        with np.errstate(invalid="ignore"):
            both = found.remainder, found.range.high - found.range.low
        is_defined = np.broadcast_to(~np.isnan(found.centre), len(centres))
        strays, varies = (
            np.where(is_defined, each, 0.0).reshape(len(starts), -1).max(axis=1) for each in both
        )
        return strays, varies

    def _places(self, times: Array) -> Array:
        return np.column_stack(
            [np.tile(self.points, (len(times), 1)), np.repeat(times, len(self.points))]
        )


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """The course of a drive over a stretch of time, by samples that miss none of its features."""

    drive: Drive
    times: Array
    values: Array  # [time][point]

    @classmethod
    def of(cls, drive: Drive, start: float, end: float) -> "TimeCourse":
        is_formula = isinstance(drive.function, Formula)
        times = np.linspace(
            start, end, (_FIRST_SAMPLES if is_formula else _SAMPLES_OF_A_FUNCTION) + 1
        )
        course, starts, ends = cls(drive, times, drive.at(times)), times[:-1], times[1:]
        for _ in range(_DEEPEST):
            may_hide_more = drive.bounds(starts, ends)[0] > course.allowed
            if not may_hide_more.any():
                break
            cuts = np.linspace(starts[may_hide_more], ends[may_hide_more], _PIECES + 1)
            course = course._with(cuts[1:-1].ravel())
            starts, ends = cuts[:-1].ravel(), cuts[1:].ravel()
        return course

    def _with(self, times: Array) -> "TimeCourse":
        if len(self.times) + len(times) > _MOST_SAMPLES:
            raise InputError(
                f"{self.drive.key} changes too often between t = {self.times[0]:g} and "
                f"{self.times[-1]:g} to be followed. If it repeats, give dynamics.period. "
                "Otherwise shorten output.times."
            )
        values = np.vstack([self.values, self.drive.at(times)])
        times, order = np.unique(np.r_[self.times, times], return_index=True)
        return TimeCourse(self.drive, times, values[order])

    @property
    def rounding(self) -> float:
        return _ROUNDING * float(np.abs(self.values).max())

    @property
    def allowed(self) -> float:
        """The most by which a line or a polynomial may miss the drive."""
        return max(_TOLERANCE * float(np.ptp(self.values, axis=0).max()), self.rounding)

    @property
    def extremes(self) -> list[float]:
        """The times of its least and its largest value, and of its largest change."""
        lowest, highest = self.values.min(axis=1), self.values.max(axis=1)
        change = np.abs(self.values - self.values[0]).max(axis=1)
        return self.times[[lowest.argmin(), highest.argmax(), change.argmax()]].tolist()

    def varies(self, times: Array) -> Flags:
        """Return whether the drive changes between each two of these times."""
        return ~(self.drive.bounds(times[:-1], times[1:])[1] <= self.rounding)

    def is_smooth(self, start: float, end: float) -> bool:
        """Return whether one polynomial follows the drive from ``start`` to ``end``."""
        middle, half = (start + end) / 2, (end - start) / 2
        inside = (self.times > start) & (self.times < end)
        series = chebyshev.chebfit(_NODES, self.drive.at(middle + half * _NODES), _DEGREE)
        fitted = chebyshev.chebvander((self.times[inside] - middle) / half, _DEGREE) @ series
        return bool(np.abs(fitted - self.values[inside]).max(initial=0) <= self.allowed)

    def kinks(self) -> list[float]:
        """Return the times at which an abs, a min or a max of the time alone changes its branch."""
        if not isinstance(formula := self.drive.function, Formula):
            return []
        found = []
        for switch in formula.switches_in_time():
            sign = Drive(self.drive.key, switch, self.drive.points[:1])
            is_above = sign.at(self.times)[:, 0] > 0
            for n in np.flatnonzero(is_above[1:] != is_above[:-1]):
                found.append(first_change(lambda t: sign.at(t)[:, 0] > 0, *self.times[n : n + 2]))  # noqa: B023
        return found


def first_change(holds: Callable[[Array], Flags], start: float, end: float) -> float:
    """Return the first time at which a condition is no longer what it is at ``start``."""
    for _ in range(9):  # 64⁹ is beyond double precision
        times = np.linspace(start, end, 65)
        found = holds(times)
        if not (n := int(np.argmax(found != found[0]))):
            break
        start, end = times[n - 1 : n + 1].tolist()
    return float(end)


def spans_of(
    courses: Sequence[TimeCourse], start: float, end: float
) -> list[tuple[float, float, bool]]:
    """Return the start and the end of each span, and whether anything changes within it."""
    kinks = [time for course in courses for time in course.kinks()]
    times = np.unique(np.concatenate([[start, end], kinks, *(each.times for each in courses)]))
    # A kink that rounding has set beside a sample would give a span of no length.
    times = times[np.r_[True, np.diff(times) > 1e-14 * times[1:]]]
    times[-1] = end
    varies = np.zeros(len(times) - 1, dtype=bool)
    for course in courses:
        varies |= course.varies(times)
    cuts = {0, len(times) - 1, *(int(np.abs(times - kink).argmin()) for kink in kinks)}
    cuts |= set(_ends_of_rests(times, varies))
    spans = []
    for first, last in pairwise(sorted(cuts)):
        is_driven = bool(varies[first:last].any())
        ends = (
            _smooth_pieces(courses, times[first : last + 1]) if is_driven else times[[first, last]]
        )
        spans += [(float(low), float(high), is_driven) for low, high in pairwise(ends)]
    return spans


def _ends_of_rests(times: Array, varies: Flags) -> list[int]:
    """Return the samples that bound each stretch without change that is long enough to count."""
    edges = np.flatnonzero(np.diff(np.r_[True, varies, True])).reshape(-1, 2)
    lengths = times[edges[:, 1]] - times[edges[:, 0]]
    return edges[lengths > 1e-3 * (times[-1] - times[0])].ravel().tolist()


def _smooth_pieces(courses: Sequence[TimeCourse], times: Array) -> Array:
    """Return some of the times, as few as will do, between which every drive is smooth."""
    chosen = [0]
    while (first := chosen[-1]) < len(times) - 1:
        good, bad, tried = first + 1, len(times), len(times) - 1
        while bad - good > 1:
            if all(course.is_smooth(times[first], times[tried]) for course in courses):
                good = tried
            else:
                bad = tried
            tried = (good + bad) // 2
        chosen.append(good)
    return times[chosen]
