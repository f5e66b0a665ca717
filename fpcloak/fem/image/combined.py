"""Add up the evolutions of several networks, so that they can be read as one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution, Flows
from fpcloak.fem.algebra.in_time.outcome import FinalOutcome
from fpcloak.fem.algebra.in_time.pieces import ConstantPiece, Reading
from fpcloak.fem.algebra.in_time.piecewise import PiecewiseEvolution
from fpcloak.fem.algebra.krylov import ProjectedSolution


@dataclass(frozen=True, eq=False)
class _SideBySide(ProjectedSolution):
    """This projected solution has the coordinates of several others, one after the other."""

    pieces: list[ProjectedSolution]

    def at(self, times: Array, derivative: int = 0) -> Array:
        return np.hstack([piece.at(times, derivative) for piece in self.pieces])

    def transform(self, times: Array) -> Array:
        return np.hstack([piece.transform(times) for piece in self.pieces])


class _SumInTime(PiecewiseEvolution):
    """This is a sum of piecewise evolutions times factors, with the pieces of the last."""

    def __init__(self, evolutions: Sequence[Any], factors: Sequence[float]) -> None:
        self._each, self._factors, last = evolutions, factors, evolutions[-1]
        self.marching, self.schedule, self.pieces = last.marching, last.schedule, last.pieces
        self.earliest, self.latest, self.is_fed = last.earliest, last.latest, last.is_fed
        self.initial_mass = self._sum(each.initial_mass for each in evolutions)
        self.probe_count, self.onsets = last.probe_count, last.onsets

    def _sum(self, values: Iterable[Any]) -> Any:
        return sum(factor * value for factor, value in zip(self._factors, values, strict=True))

    def reach(self, time: float) -> None:
        for each in self._each:
            each.reach(time)

    def read(self, kind: Reading, times: Array, derivative: int = 0) -> Array:
        return self._sum(each.read(kind, times, derivative) for each in self._each)

    @cached_property
    def outcome(self) -> FinalOutcome:
        moments, rates, ends, reasons = zip(
            *((o.moments, o.rates, o.end, o.unknown) for o in (e.outcome for e in self._each)),
            strict=True,
        )
        unknown = next(filter(None, reasons), None)
        return FinalOutcome(self._sum(moments), self._sum(rates), max(ends), unknown)

    @property
    def error(self) -> float:
        return max(each.error for each in self._each)

    @property
    def rounding(self) -> float:
        return max(each.rounding for each in self._each)

    @property
    def last_constant(self) -> ConstantPiece | None:
        pieces = [each.last_constant for each in self._each]
        if not all(pieces):
            return None
        evolution = combined([piece.evolution for piece in pieces], self._factors)
        return ConstantPiece(pieces[0].span, evolution, {})


def combined(evolutions: Sequence[Evolution], factors: Sequence[float]) -> Evolution:
    """Return the sum of evolutions times factors, with the time scales of the first.

    It gives masses, signals and the sinks' totals, but no u, since its parts have no common nodes.
    """
    if isinstance(evolutions[0], PiecewiseEvolution):
        return _SumInTime(evolutions, factors)  # type: ignore[return-value]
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
