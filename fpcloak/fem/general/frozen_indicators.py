"""Find where the error lies in a medium that changes in time, by freezing it at a few times."""

from collections import defaultdict
from dataclasses import replace
from typing import cast

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import evolve
from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.discretisation.operators import MeshSystem
from fpcloak.fem.general.indicators import Indicators, indicators
from fpcloak.fem.readout.solution_fields import MeshFields
from fpcloak.fem.time.timed_fields import TimedFields

_MOST_STAGES, _MOST_TIMES_OF_A_STAGE = 8, 2
_ROUGHLY = 1e-3


def frozen_indicators(fields: TimedFields) -> Indicators:
    """Return the sum over the stages of the largest indicators at their times. Collective."""
    by_stage = defaultdict(set)
    for time, _, stage in fields.medium.scaled.case.timetable.sample_keys:
        by_stage[stage].add(time)
    found = [
        np.max(
            [_at(fields, time, stage) for time in _spread(sorted(times), _MOST_TIMES_OF_A_STAGE)], 0
        )
        for stage, times in _spread(list(by_stage.items()), _MOST_STAGES)
    ]
    return Indicators(*np.sum(found, axis=0))


def _spread[T](items: list[T], most: int) -> list[T]:
    """Return at most so many items, evenly spread from the first on."""
    return [items[n] for n in np.unique(np.arange(most) * len(items) // most)]


def _at(fields: TimedFields, time: float, stage: int) -> Array:
    """Return the indicators of the medium at one time, for the density that has come about."""
    evolution, unit = fields.evolution, fields.medium.scaled.case.box.time_scale
    system: MeshSystem = fields.systems.systems.at(time, stage)
    if time:
        moment, span = evolution.moment_at(time / unit)
        with evolution.schedule.system_at(moment, span) as before:
            system.load = system.carried(
                cast(MeshSystem, before), evolution.u(np.array([time / unit]))
            )
    with resolvents(system) as solvers:
        frozen: MeshFields = replace(fields, probes=system.probes)  # in this stage's unknowns
        if evolution.is_fed:
            frozen = MeshFields.of(system, evolve(solvers, _ROUGHLY))
        found = indicators(solvers, frozen)
    system.close()
    return np.array([found.missed, found.unmatched, found.missed_below, found.rough])
