"""Turn a case's timetable into a schedule, in units of L²/D0."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fpcloak.fem.algebra.in_time.periodic import JUST_BEFORE
from fpcloak.fem.algebra.in_time.schedule import Schedule
from fpcloak.fem.algebra.system import LinearSystem
from fpcloak.fem.time.periods import period_of
from fpcloak.model.case import Case
from fpcloak.model.changes.timetable import Span
from fpcloak.model.scaled import ScaledCase


class ScaledSpan(NamedTuple):
    """A scaled span has its times in L²/D0, and its ``own`` in the case's units."""

    start: float
    end: float
    stage: int
    is_driven: bool
    own: Span

    @classmethod
    def of(cls, span: Span, unit: float) -> "ScaledSpan":
        return cls(span.start / unit, span.end / unit, span.stage, span.is_driven, span)

    def in_case(self, time: float, unit: float) -> float:
        """Return a time of this span in the case's units, never beyond its ends."""
        return min(max(time * unit, self.own.start), self.own.end)


def schedule_of(
    case: Case, system_at: Callable[[float, Span], AbstractContextManager[LinearSystem]]
) -> Schedule:
    """Return the schedule of a case, given its system at a time of a span in the case's units."""
    timetable, unit = case.timetable, case.box.time_scale
    settles = timetable.settles_at is not None
    period = None if settles else period_of(case)

    def spans() -> Iterator[ScaledSpan]:
        return (ScaledSpan.of(span, unit) for span in timetable.spans(period or math.inf))

    def scaled_system_at(time: float, span: Any) -> AbstractContextManager[LinearSystem]:
        return system_at(span.in_case(time, unit), span.own)

    goes_on = not case._ends_with_output
    return Schedule(
        spans, scaled_system_at, period and period / unit, settles, case.is_fed, goes_on
    )


def with_onset(scaled: ScaledCase) -> ScaledCase:
    """Return the case with an onset that resolves each output time after its stage's start."""
    case = scaled.case
    if not case.stages:
        return scaled
    starts, times = np.sort([0.0, *(stage.start for stage in case.stages)]), np.array(case.times)
    phases = times * JUST_BEFORE % (case.period or math.inf)
    elapsed = phases - starts[np.searchsorted(starts, phases, "right") - 1]
    onset = min(scaled.onset, elapsed.min() / case.box.time_scale)
    if scaled.dimension == 1:  # cells are cheap, so resolve the layers that a change brings
        onset = min(onset, 0.01 * math.sqrt(case.fem.tolerance or 1) * scaled.diffusion_time)
    return replace(scaled, onset=onset)
