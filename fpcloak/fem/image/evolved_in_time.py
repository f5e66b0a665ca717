"""Read one scheme's evolution of a case that changes in time.

It has no Laplace transform. So the errors that both schemes share are estimated from how fast
diffusion changes the density at some times.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.in_time.outcome import KEEPS_CHANGING
from fpcloak.fem.algebra.in_time.pieces import EmptyPiece
from fpcloak.fem.algebra.in_time.piecewise import PiecewiseEvolution
from fpcloak.fem.image.evolved_states import EvolvedStates, once_over, shared_error
from fpcloak.fem.image.grid_states import GridStates
from fpcloak.fem.image.network import GridBlock
from fpcloak.fem.image.state_blocks import GridBlocks

# The shared errors are found at so many times, and at up to so many output times.
_LOOKS = 10
# The weights of so many times are kept.
_KEPT = 4


@dataclass(frozen=True, eq=False)
class EvolvedInTime(EvolvedStates):
    """This holds an evolution in time. Its ``blocks`` give the nodes, which serve at all times."""

    evolution: PiecewiseEvolution  # type: ignore[assignment]
    states: GridStates = field(kw_only=True)

    def _in_timetable(self, time: float, span: Any) -> tuple[float, int]:
        """Return the time within the period and the stage, for a time [L²/D0] of a scaled span."""
        return span.own.phase_of(span.in_case(time, self.case.box.time_scale)), span.stage

    @cached_property
    def _weighed(self) -> Any:
        states, blocks = self.states, self.blocks
        return lru_cache(_KEPT)(lambda time, stage: states.weighed(blocks, time, stage))

    def _blocks_of(self, time: float, span: Any, u: Array) -> list[GridBlock]:
        """Return each state's block of a u of the system at this time of a span."""
        each = zip(self._weighed(*self._in_timetable(time, span)), self.blocks.slices, strict=True)
        return [GridBlock(nodes, u[own], case, n) for n, ((nodes, case), own) in enumerate(each)]

    def split(self, u: Array, time: float = 0.0) -> list[GridBlock]:
        return self._blocks_of(*self.evolution.moment_at(time), u)

    def blocks_at(self, time: float) -> GridBlocks:
        moment = self._in_timetable(*self.evolution.moment_at(time))
        return self.states.blocks(self.network.has_nodes_on_faces, *moment)

    @property
    def directions(self) -> int:
        return self.evolution.directions

    @cached_property
    def why_not_steady(self) -> str | None:  # type: ignore[override]
        evolution, outcome = self.evolution, self.evolution.outcome
        if outcome.unknown or not evolution.schedule.period:
            return outcome.unknown
        left = evolution.masses(np.array([outcome.end]))[0, 0]
        return KEEPS_CHANGING if evolution.is_fed or left > evolution.marching.tolerance else None

    def steady(self) -> list[GridBlock]:
        """Return blocks that add up to ∫P dt where all leaves, and elsewhere to the final P."""
        evolution, unit, last = self.evolution, self.case.box.time_scale, self.evolution.pieces[-1]
        final, leaves, found = evolution.last_constant, np.ones(1, dtype=bool), []
        if final:
            found = self._blocks_of(final.start, final.span, final.evolution.steady(unit))
            leaves = np.isfinite(final.evolution.exit_times)
        end = last.start if final or isinstance(last, EmptyPiece) else evolution.outcome.end
        for time, span, u in () if evolution.is_fed or not end else evolution.integrals(end):
            found += self._blocks_of(time, span, u[0] * unit * leaves)
        return found

    def dispersion(self, time: float) -> tuple[float, float]:
        times, found = self._dispersions
        if time == math.inf:
            return tuple(found[found[:, 0].argmax()].tolist())
        misplaced, whole = (float(np.interp(time, times, each)) for each in found.T)
        return misplaced, whole

    @cached_property
    def _dispersions(self) -> tuple[Array, Array]:
        """Some times, and at each the misplaced mass and all that diffusion moves."""
        evolution, outputs = self.evolution, np.array(self.case.times) / self.case.box.time_scale
        knots = evolution.knots(evolution.latest)
        kinds = outputs, np.r_[evolution.earliest, knots[knots > evolution.earliest]]
        chosen = (each[np.linspace(0, len(each) - 1, _LOOKS).astype(int)] for each in kinds)
        times, found, latest = np.union1d(*chosen), [], ((-1.0, 0), self.blocks)
        for time in times.tolist():
            if (moment := self._in_timetable(*evolution.moment_at(time))) != latest[0]:
                latest = moment, self.states.blocks(self.network.has_nodes_on_faces, *moment)
            found.append(self._dispersion_at(time, latest[1]))
        return times, np.array(found)

    def _dispersion_at(self, time: float, blocks: GridBlocks) -> tuple[float, float]:
        """Estimate them as if the density had been changing as now since the last sudden change."""
        evolution, period = self.evolution, self.evolution.schedule.period or math.inf
        since = np.array([time - start for start, _ in evolution.marching.sudden] + [time])
        since = np.r_[since[since > 0] % period, time]
        elapsed, u = float(since[since > 1e-9 * time].min()), self.u(time)
        brought = [
            # Beside a hole that is not the whole of it.
            network.exchange(own) * (network.loss_rates() <= network.decay)
            for network, own, *_ in blocks.split(u)
        ]
        found = shared_error(blocks, elapsed * u, 1 / elapsed, elapsed * blocks.joined(brought))
        now = np.array([time])
        mass = max(evolution.masses(now)[0, 0], evolution.initial_mass)
        misplaced, whole = once_over(*found, mass + np.abs(evolution.absorbed(now)).sum() / 2)
        return misplaced, max(whole, mass)

    def arrived(self, time: float) -> Array:
        return self.evolution.absorbed(np.array([min(2 * time, self.evolution.latest)]))[0]

    def steady_dispersion(self, throughput: float) -> float:
        if not (final := self.evolution.last_constant):
            misplaced, whole = self.dispersion(math.inf)
            return misplaced / (whole or 1.0)
        blocks = self.states.blocks(
            self.network.has_nodes_on_faces, *self._in_timetable(final.start, final.span)
        )
        at_rest = EvolvedStates(self.network, final.evolution, self.case, blocks, self.load)
        return at_rest.steady_dispersion(throughput)
