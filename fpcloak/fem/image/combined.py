"""Add up the evolutions of several networks, so that they can be read as one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution, Flows
from fpcloak.fem.algebra.krylov import ProjectedSolution


@dataclass(frozen=True, eq=False)
class _SideBySide(ProjectedSolution):
    """This projected solution has the coordinates of several others, one after the other."""

    pieces: list[ProjectedSolution]

    def at(self, times: Array, derivative: int = 0) -> Array:
        return np.hstack([piece.at(times, derivative) for piece in self.pieces])

    def transform(self, times: Array) -> Array:
        return np.hstack([piece.transform(times) for piece in self.pieces])


def combined(evolutions: Sequence[Evolution], factors: Sequence[float]) -> Evolution:
    """Return the sum of evolutions times factors, with the time scales of the first.

    It gives masses, signals and the sinks' totals, but no u, since its parts have no common nodes.
    """
    parts, nothing = list(zip(evolutions, factors, strict=True)), np.empty(0)
    totals = Flows(
        np.sum([factor * each.totals.moments for each, factor in parts], axis=0),
        np.vstack([factor * each.totals.pending for each, factor in parts]),
        np.sum([factor * each.totals.steady for each, factor in parts], axis=0),
    )
    of_directions = [factor * each.capacities[:-1] for each, factor in parts]
    stationary = np.sum([factor * each.capacities[-1] for each, factor in parts], axis=0)
    return replace(
        evolutions[0],
        projected=_SideBySide([each.projected for each in evolutions]),
        earlier=_SideBySide([each.earlier for each in evolutions]),
        capacities=np.vstack([*of_directions, stationary]),
        flows=totals,
        totals=totals,
        initial_mass=sum(factor * each.initial_mass for each, factor in parts),
        error=max(each.error for each in evolutions),
        rounding=max(each.rounding for each in evolutions),
        basis=nothing,
        stationary_part=nothing,
        time_integral=nothing,
        exit_times=nothing,
    )
