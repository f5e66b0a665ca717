"""Find the first-passage densities of many similar lines whose formulas have t, on fixed steps."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.dense_steps import Steps
from fpcloak.fem.repeated.densities import SampleTimes, density_from, geometric_times
from fpcloak.fem.repeated.discretisation import Discretisation, discretised
from fpcloak.fem.repeated.early_tail import with_early_tails
from fpcloak.fem.repeated.fixed_line import (
    SHARE_OF_THE_TOLERANCE,
    FixedLine,
    line_or_mesh,
    states_only_a_tolerance,
)
from fpcloak.fem.repeated.line_formulas import is_driven_line, line_equations
from fpcloak.inputs.formula import TIME
from fpcloak.model.answers.arrival_density import ArrivalDensity
from fpcloak.model.case import Case
from fpcloak.model.keys import with_changes
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.terms import DECAY

_STAGES = 5
_DEGREES = 18, 24, 30, 36, 42, 50, 60, 72, 86
# The numbers of steps that are tried for each doubling of the time, and for each span.
_PER_DOUBLING, _PER_SPAN = (0.6, 1.0, 1.5, 2.2, 3.3, 5.0, 7.5), (3, 6, 10, 16, 26, 42, 70)
# A step leaves about a hundredth of a stiff mode, so a point source needs so many more at first.
_FOR_THE_SOURCE, _MOST_STEPS = 3.5, 400
# The densities are read at least so often in each decade, and in each span.
_FEWEST_TIMES, _TIMES_IN_A_SPAN, _MOST_TIMES = 128, 48, 5000
# What each step of ``finer`` adds to the degree, and to the number of steps as a part of it.
_MORE_DEGREES, _MORE_STEPS = 2, 0.15
# The least t·f that is believed, and the relative error that it may have: without tails, and with.
_AT_THE_TAILS = {False: (1e-4, 2e-2), True: (1e-5, 5e-3)}
# The keys that ``line_equations`` reads anew for each solve, or that cannot act on its result.
_FOLLOWED = ("parameters.", "medium.", "box.", "source.position", "output.", "fem.small_fractions")


class ChangedCase(NamedTuple):
    """A changed case is a ``case`` with ``changes``, which has not been built or checked."""

    case: Case
    changes: dict[str, Any]


class _Resolution(NamedTuple):
    """A resolution has the degree and the steps of a solve, and what reads its densities."""

    degree: int
    steps: Steps
    readers: tuple[Array, Array]


class DrivenLine:
    """A driven line has the degree and the steps that meet the tolerance of one ``case``.

    Both are then raised by ``finer``. Its ``resolution`` is None if none will do. A case that it
    cannot serve goes on a ``FixedMesh``.
    """

    def __init__(self, case: Case, finer: int, has_tails: bool) -> None:
        self._case, self._finer = case, finer
        self._least, self._relative_error = _AT_THE_TAILS[has_tails]
        self._tables, end = case.to_dict(), case.times[-1]
        self._span_ends = np.array([0, *(span.end for span in case.timetable.spans(end))])
        # A spline in ln t must follow the shortest span too.
        shortest = float((np.diff(self._span_ends) / self._span_ends[1:]).min())
        per_decade = max(_FEWEST_TIMES, math.ceil(_TIMES_IN_A_SPAN * math.log(10) / shortest))
        first = min(case.times[0], end / 10)
        self._times = geometric_times(first, end, min(per_decade, _MOST_TIMES))
        self.resolution = self._least_resolution()

    def _least_resolution(self) -> _Resolution | None:
        """Return the lowest degree and the fewest steps that do, which are found in turn."""
        if len(self._times) > _MOST_TIMES:
            return None
        first, many = self._times[0], _PER_DOUBLING[3]
        steps = self._steps(first, many, _PER_SPAN[1])
        if not (degree := self._lowest(_DEGREES, lambda degree: (degree, steps))):
            return None
        start = line_equations(self._tables, self._case, degree, self._times[:1])
        first = max(first, start.walls_resolved_from if start else 0.0)
        per_span = self._lowest(
            _PER_SPAN, lambda n: (degree, self._steps(first, many, n)), since=4 * first
        )
        if not per_span:
            return None
        few = self._lowest(_PER_DOUBLING, lambda n: (degree, self._steps(first, n, per_span)))
        if not few:
            return None
        more = 1 + _MORE_STEPS * self._finer
        steps = self._steps(first, few * more, per_span * more)
        return _Resolution(degree + _MORE_DEGREES * self._finer, steps, steps.readers(self._times))

    def _lowest[T](
        self, levels: Iterable[T], tried: Callable[[T], tuple[int, Steps]], since: float = 0.0
    ) -> T | None:
        """Return the first level whose arrivals ``since`` a time hardly differ from the next's."""
        allowed, below = SHARE_OF_THE_TOLERANCE * (self._case.fem.tolerance or 0.0), None
        for level in levels:
            degree, steps = tried(level)
            if len(steps.lengths) > _MOST_STEPS:
                break
            resolution = _Resolution(degree, steps, steps.readers(self._times))
            if (found := self._arrivals(self._tables, resolution)) is None:
                break
            shares, taken = found[0] * self._times[:, None], found[1]
            if below and shares.max() > self._least:
                # The errors of a rate have both signs within each step, so they cancel in ln L.
                of_shares = np.minimum(self._relative_error * abs(shares), 50 * allowed)
                is_lost = np.maximum(abs(shares), abs(below[1])) < self._least / 2
                is_lost[self._times < since] = True
                is_close = (is_lost | (abs(shares - below[1]) < of_shares)).all()
                if is_close and abs(taken - below[2])[~is_lost].max(initial=0) < allowed:
                    return below[0]
            below = level, shares, taken
        return None

    def _steps(self, first: float, per_doubling: float, per_span: float) -> Steps:
        """Return steps that grow with the time after ``first``, and are short beside each span."""
        ends = self._span_ends
        times = np.union1d(ends, np.geomspace(first / 100, ends[-1], 200))
        later = times / first
        # Just after ``first`` the rates rise by many decades.
        counts = per_doubling * (np.log2(1 + later) + 3 * later**3 / (2 + later**3))
        counts += _FOR_THE_SOURCE * np.tanh(1.5 * later)
        counts += per_span * np.interp(times, ends, range(len(ends)))
        even = np.linspace(0, counts[-1], math.ceil(counts[-1]) + 1)
        return Steps(np.interp(even[1:], counts, times), _STAGES)

    def _arrivals(self, tables: Any, resolution: _Resolution) -> tuple[Array, Array] | None:
        """Return each sink's rate and what it has taken, or None if the formulas are unfit."""
        steps, sinks = resolution.steps, self._case.sinks
        with np.errstate(all="ignore"):
            line = line_equations(tables, self._case, resolution.degree, steps.times.ravel())
            if line is None:
                return None
            by_step = line.rates.reshape(steps.times.shape + line.rates.shape[1:])
            masses = steps.solution(by_step, line.start).reshape(len(line.rates), -1, 1)
            at_nodes = (line.outflows @ masses)[..., 0]
        if not np.isfinite(at_nodes).all():
            return None
        rates, taken = (reader @ at_nodes for reader in resolution.readers)
        is_known = (self._times[:, None] > line.walls_resolved_from) | np.equal(sinks, DECAY)
        return rates * is_known, (taken + line.at_once) * is_known

    @cached_property
    def _mesh(self) -> Discretisation:
        return discretised(self._case, self._finer)

    @cached_property
    def _first_case(self) -> Case:
        """The static case of t = 0, which gives the early tails."""
        return self._case._nearby({f"parameters.{TIME}": 0.0})

    @cached_property
    def _first_line(self) -> FixedLine:
        return FixedLine(self._first_case, self._finer, has_tails=True)

    def follows(self, changed: ChangedCase) -> bool:
        return True

    def density(self, changed: ChangedCase, earliest: float, places: Any) -> ArrivalDensity:
        """Return a case's first-passage densities, as ``FixedMesh.density`` does."""
        case, changes = changed
        found = None
        if self.resolution and all(key.startswith(_FOLLOWED) for key in changes):
            found = self._arrivals(with_changes(self._tables, changes), self.resolution)
        if found is None:
            return self._mesh.density(case.updated(changes), earliest, places)
        density = density_from(SampleTimes(self._times), *found, self._least)
        if earliest == math.inf or not (start := self._first_case._nearby(changes)).sinks:
            return density
        if system := self._first_line.tail_system(ScaledCase.of(start)):
            sinks = [self._case.sinks.index(name) for name in start.sinks]
            return with_early_tails(system, density, earliest, start.box.time_scale, sinks)
        return density


type ForDensities = Discretisation | FixedLine | DrivenLine


def for_densities(case: Case, finer: int, has_tails: bool) -> ForDensities:
    """Return what finds densities fastest near a case. With ``has_tails``, far tails count too."""
    if states_only_a_tolerance(case) and is_driven_line(case):
        line = DrivenLine(case, finer, has_tails)
        if line.resolution:
            return line
    return line_or_mesh(case, finer, has_tails)
