"""Give the systems of a line whose ends move, all in the units of its box at t = 0."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.algebra.in_time.rescaled import RescaledSystem
from fpcloak.fem.algebra.in_time.schedule import Schedule
from fpcloak.fem.algebra.system import TimeScales
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.fem.states.system import StateSystem
from fpcloak.fem.states.systems import CaseSystems
from fpcloak.fem.time.mesh_systems import MeshSystems
from fpcloak.fem.time.schedules import ScaledSpan
from fpcloak.model.changes.timetable import Span

# Within one span the box shrinks or grows by at most this factor.
_MOST_STRETCH, _LOOKS = 4.0, 64
# A box has closed when its part of its first length is the tolerance, within these limits.
_CLOSED = (1e-6, 1e-4)
# A velocity is read this far within its span, since it may jump at the ends.
_WITHIN = 1e-11


class FrameSystem(RescaledSystem):
    """This is the system of one frame, in the unit of time of the first."""

    inner: StateSystem

    def carried(self, before: Self, u: Array) -> Array:
        ours, theirs = self.inner.layout.sites, before.inner.layout.sites
        masses = (ours.joined(theirs.split(each)[0]) for each in before.inner.masses(u))
        return np.concatenate([*map(lambda block, m: block.tested(m), self.inner.blocks, masses)])


class MovingSystems(MeshSystems):
    """This gives the systems of a case with moving bounds, on a mesh that moves with them."""

    def __init__(self, space: Space, medium: Any) -> None:
        super().__init__(space, medium)
        self.frames: dict[tuple[float, Span], StateSystem] = {}
        scaled = medium.scaled
        self._scales = TimeScales(earliest_time(scaled), scaled.times[-1], scaled.slow_rate)
        first = self._built(0.0, next(self.case.timetable.spans()), None)
        first.close()
        self._load = first.load  # a later frame has the source at another part of its length

    def schedule(self) -> Schedule:
        timetable, schedule = self.case.timetable, super().schedule()
        if closes := timetable.closing_time < math.inf:
            schedule = replace(schedule, period=None, settles=False)
        if closes and self.case.is_fed:
            raise InputError(
                f"box.bounds meet at t = {timetable.closing_time:g}, which the finite elements "
                "cannot follow beside a reservoir. Keep them apart, as with max()."
            )
        return schedule if schedule.period else replace(schedule, spans=self._spans)

    def _spans(self) -> Iterator[ScaledSpan]:
        """Yield the spans, cut where the box has shrunk or grown much, until it has closed."""
        unit = self.case.box.time_scale
        closed = np.clip(self.case.fem.tolerance or 0, *_CLOSED) * self.case.box.length_scale
        for span in self.case.timetable.spans():
            start = span.start
            while start < span.end:
                if self._lengths(start)[0] < closed:
                    return
                end = self._stretched_by(start, span.end) if span.is_driven else span.end
                yield ScaledSpan.of(
                    span._replace(start=start, end=end, phase=span.phase_of(start)), unit
                )
                start = end

    def _stretched_by(self, start: float, end: float) -> float:
        """Return about the last time up to which the box has changed little enough."""
        while True:
            times = np.linspace(start, end, _LOOKS + 1)
            ratios = self._lengths(times) / self._lengths(start)
            is_far = ~((ratios > 1 / _MOST_STRETCH) & (ratios < _MOST_STRETCH))
            if not is_far.any():
                return end
            end = float(times[max(int(is_far.argmax()) - 1, 1)])

    def _lengths(self, times: Array | float) -> Array:
        return np.diff(self.case.timetable.bounds_at(times))[:, 0]

    def _built(self, time: float, span: Span, like: StateSystem | None) -> StateSystem:
        margin = _WITHIN * (span.end - span.start) if like else 0.0
        inside = np.clip(time, span.start + margin, span.end - margin)
        velocities = (
            self.case.timetable.bounds_at(inside, derivative=True)[0] if like else np.zeros(2)
        )
        frame, domain = (
            self.medium.frame(span.phase_of(time), span.stage, velocities),
            self.space.domain,
        )
        moved = replace(domain, scaled=frame.scaled, cells=frame.moved(domain.cells))
        self.frames[time, span] = CaseSystems(self.space.on(moved), frame).at(
            span.phase_of(time), span.stage, like
        )
        return self.frames[time, span]

    def _solvable(self, system: StateSystem) -> FrameSystem:
        pace = self.case.box.time_scale / system.domain.scaled.case.box.time_scale
        found = FrameSystem(system, pace, self._scales)
        if (own := system.probes) and (first := self.systems.layout.probes):
            rows = sparse.diags_array(own.units / first.units) @ own.matrix
            found.probes = first._replace(matrix=rows)
        found.load = self._load
        return found
