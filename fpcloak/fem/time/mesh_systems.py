"""Give a case's systems on one mesh at any time, and read the density of their solutions."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.in_time.schedule import Schedule
from fpcloak.fem.algebra.system import LinearSystem
from fpcloak.fem.discretisation.profiles import Profile, ProfilePart
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.states.blocks import MobileBlock, StateBlock
from fpcloak.fem.states.system import StateSystem
from fpcloak.fem.states.systems import CaseSystems
from fpcloak.fem.time.schedules import schedule_of
from fpcloak.model.changes.timetable import Span


class _MobileReading(NamedTuple):
    """This reads a mobile state's density as its block does, without keeping its coefficients."""

    space: Space
    medium: Any
    scales: Array | float

    def part(self, state: int, u: Array) -> ProfilePart:
        return ProfilePart(state, self.medium, self.space.cell_values(u) * self.scales)


class MeshSystems:
    """This gives the systems of one case on one space. Every method is collective.

    Times and spans are in the case's units.
    """

    def __init__(self, space: Space, medium: Any) -> None:
        self.space, self.medium, self.case = space, medium, medium.scaled.case
        self.systems = CaseSystems(space, medium)
        self.rule = self.systems.sites.rule
        self._patterns: dict[int, tuple[StateSystem, bool]] = {}
        self._readings: dict[
            tuple[float, Span], list[tuple[StateBlock | _MobileReading, slice]]
        ] = {}

    def schedule(self) -> Schedule:
        """Return the schedule of these systems."""
        return schedule_of(self.case, self.at)

    @contextmanager
    def at(self, time: float, span: Span) -> Iterator[LinearSystem]:
        """Give the system at a time of a span, and close it when the context ends without error."""
        like, is_steep = self._pattern(span) if span.is_driven else (None, False)
        system = self._built(time, span, like)
        system.is_steep |= is_steep
        if not self._readings:
            self.first = system
        blocks = [_light(block) for block in system.blocks]
        self._readings[time, span] = list(zip(blocks, system.slices, strict=True))
        yield self._solvable(system)
        system.close()

    def _built(self, time: float, span: Span, like: StateSystem | None) -> StateSystem:
        return self.systems.at(span.phase_of(time), span.stage, like)

    def _solvable(self, system: StateSystem) -> LinearSystem:
        return system

    def profile(self, time: float, span: Span, u: Array) -> Profile:
        """Return the density of a solution u of the system at that time."""
        if (time, span) not in self._readings:
            with self.at(time, span):
                pass
        readings = enumerate(self._readings[time, span])
        return Profile(tuple(block.part(state, u[own]) for state, (block, own) in readings))

    def _pattern(self, span: Span) -> tuple[StateSystem, bool]:
        """Return the system like which a driven stage chooses its weights, and if any is steep.

        One rule must serve all its times, so that w is smooth in time. That of a sample which
        leaves the most to the drift suits the others best.
        """
        if (stage := span.stage) not in self._patterns:
            timetable, media = self.case.timetable, dict[float, list[Any]]()
            for (time, state, its_stage), variant in zip(
                timetable.sample_keys, timetable.samples, strict=True
            ):
                if its_stage == stage and not timetable.immobile[state]:
                    media.setdefault(time, []).append(self.medium.medium_of(variant))
            time = min(media, key=lambda t: max(map(_unsuited, media[t])), default=span.start)
            pattern = self._built(time, span._replace(start=time, end=time, phase=time), None)
            pattern.close()
            self._patterns[stage] = (
                pattern,
                any(m.is_steep for each in media.values() for m in each),
            )
        return self._patterns[stage]


def _unsuited(medium: Any) -> tuple[bool, float]:
    """Return a key that is least without a barrier, and then for the widest range of potential."""
    general = medium.scaled.case.general
    levels = [each.potential(general.probes(zone)[0]) for zone, each in general.materials.items()]
    return medium.has_barrier, -float(np.ptp(np.concatenate(levels)))


def _light(block: StateBlock) -> StateBlock | _MobileReading:
    if isinstance(block, MobileBlock):
        return _MobileReading(block.space, block.operators.medium, block.operators.scales)
    return block
