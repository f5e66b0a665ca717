"""Evolve one scheme's blocks, for a case that has states or resets or that changes in time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from fpcloak.arrays import Array
from fpcloak.fem.algebra.in_time.piecewise import evolve_in_time
from fpcloak.fem.algebra.in_time.schedule import Schedule
from fpcloak.fem.image.evolved import (
    EvolvedNetwork,
    evolution_of,
    time_scales_of,
    tolerance_in_time,
)
from fpcloak.fem.image.evolved_in_time import EvolvedInTime
from fpcloak.fem.image.evolved_states import EvolvedStates
from fpcloak.fem.image.grid_probes import GridProbes
from fpcloak.fem.image.grid_states import GridStates
from fpcloak.fem.image.network import Network
from fpcloak.fem.image.state_blocks import GridBlocks
from fpcloak.fem.image.state_system import GridStateSystem
from fpcloak.fem.time.schedules import schedule_of
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase

# The relative residual at which iterations stop, as a share of the evolution's tolerance.
_RESIDUAL = 1e-4
# The memory of a state over that of a static case, as benchmarks/image_states.py measures it.
_OF_A_MOBILE_STATE, _OF_AN_IMMOBILE_STATE = 1.7, 1.5
# For each cell and state: of the graph of switches on every rank, of what is kept of a constant
# span, and of a stage that is stepped.
_BYTES_OF_A_GRAPH, _BYTES_OF_A_STAGE, _BYTES_OF_A_REDUCED_BASIS = 200, 1800, 30_000


@dataclass(frozen=True, eq=False)
class LoadedStates:
    """Loaded states are the problem of one scheme, whose nodes may be ``on_vertices``.

    ``loads_on`` gives the source's mass at a network's nodes, and what each outlet takes at once.
    Every method is collective.
    """

    states: GridStates
    on_vertices: bool
    loads_on: Callable[[Network], tuple[Array, Array]]
    probes: GridProbes | None = None
    _start: list[Array] = field(default_factory=list)  # the loads at t = 0, once they are known

    @contextmanager
    def system(
        self, scaled: ScaledCase, time: float = 0.0, stage: int | None = None
    ) -> Iterator[GridStateSystem]:
        """Give the linear system at a time in the case's units, with the source as its load."""
        case, blocks = scaled.case, self.states.blocks(self.on_vertices, time, stage)
        if not self._start:  # the source is spread over the nodes as the medium is at t = 0
            self._start.extend(
                self._loads(self.states.blocks(self.on_vertices) if time else blocks)
            )
        mass, has_resets = scaled.start_mass or 1.0, self.states.slab.total(blocks.resets.sum())
        load, at_once = self._loads(blocks) if time and has_resets else self._start
        with GridStateSystem(blocks, case, (load / mass, at_once / mass)).closing() as system:
            system.load, system.taken_at_once = self._start
            system.time_scales = time_scales_of(scaled)
            system.least_error = _RESIDUAL * tolerance_in_time(case) * (not case.is_fed)
            if self.probes:
                rows = blocks.joined([self.probes.on(each).matrix for each in blocks.networks])
                system.probes = self.probes.rows._replace(matrix=rows)
            yield system

    def _loads(self, blocks: GridBlocks) -> tuple[Array, Array]:
        first = self.states.case.timetable.start_state
        load, at_once = self.loads_on(blocks.networks[first])
        return blocks.only(first, load), at_once

    def schedule(self, scaled: ScaledCase) -> Schedule:
        """Return the schedule of a case that changes in time."""
        return schedule_of(
            scaled.case, lambda time, span: self.system(scaled, span.phase_of(time), span.stage)
        )

    def evolved(self, scaled: ScaledCase, step: Callable[[], None]) -> EvolvedNetwork:
        """Evolve the problem, to a small share of the case's tolerance."""
        case = scaled.case
        if not case.changes_in_time:
            with self.system(scaled) as system:
                evolution = evolution_of(system, self.states.slab, scaled, step)
            return EvolvedStates(system.network, evolution, case, system.blocks, system.load)
        schedule, size = self.schedule(scaled), case.fem.krylov_size
        pieces = evolve_in_time(schedule, tolerance_in_time(case), step=step, krylov_size=size)
        first: Any = pieces.marching.first
        parts = first.network, pieces, case, first.blocks, first.load
        return EvolvedInTime(*parts, states=self.states)


def bytes_with_states(case: Case, of_static: float, ranks: int) -> tuple[float, int]:
    """Estimate the memory for each cell of the medium, from that of a static case.

    It is followed by how many times larger the factors of a matrix are.
    """
    timetable, stages = case.timetable, 1 + len(case.stages)
    immobile, mobile = sum(timetable.immobile), timetable.immobile.count(False)
    size = of_static * (_OF_A_MOBILE_STATE * mobile + _OF_AN_IMMOBILE_STATE * immobile)
    size += _BYTES_OF_A_GRAPH * immobile * ranks
    if case.is_driven or case.period:
        size += _BYTES_OF_A_REDUCED_BASIS * timetable.state_count * stages
    elif case.stages:
        size += _BYTES_OF_A_STAGE * timetable.state_count * (stages - 1)
    # They are not symmetric if several states move.
    return size, 2 * mobile**2 if mobile > 1 else 1
