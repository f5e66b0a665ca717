"""Find the velocity and the diffusivity of a medium with states, or over a period.

The matrix A of a ``Cycle`` is a walk between the unknowns of all states and times. In its periodic
state u, the function f = x + χ with a periodic χ rises on average at the velocity V:  Aᵀf = −V Mᵀ1.
So f − Vt is a martingale, which spreads at

    D* = −½ Σ Aᵢⱼ uⱼ (fᵢ − fⱼ)² − V Σ Mᵢⱼ uⱼ (fᵢ − fⱼ).

This is exact for the discrete system. It tends to the period's mean of ∫ P ∇f·D∇f, with half the
squared jump of f for each switch and each crossing of a membrane.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array
from fpcloak.fem.dispersion.cycle import RESTART, Cycle
from fpcloak.fem.dispersion.inverses import SMALL, Inverses
from fpcloak.fem.dispersion.spreading import Spreading
from fpcloak.fem.dispersion.time_steps import (
    NODES_OF_A_STEP,
    Instant,
    TimeStep,
    spans_of_a_period,
    time_steps,
)
from fpcloak.fem.dispersion.unknowns import Channels, PlacedUnknowns
from fpcloak.model.case import Case
from fpcloak.runtime.mpi import on_root
from fpcloak.runtime.resources import require_memory

# The steps of a span that are tried in turn, and the most of a period after the first two tries.
_STEPS_OF_A_SPAN, _MOST_STEPS = (1, 2, 3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200), 200
# The name of that limit, for a warning.
STEPS_IN_TIME = "the number of steps in a period"
# The part of the tolerance that the steps in time may use.
_SHARE_OF_TIME = 0.3
# A wave counts until it has decayed by this exponent. A step follows it through so many radians.
_DECAYED, _RADIANS_OF_A_STEP = 12.0, 8.0
# For each entry of a matrix, and of its factors by dimension. In 3D they grow with the unknowns.
_BYTES_OF_AN_ENTRY, _FILL = 12, {1: 3, 2: 6, 3: 0.5}


@dataclass(frozen=True, eq=False)
class Dispersion(Spreading):
    """A dispersion is the spreading that a cycle gives, with its solutions and relative errors."""

    state: Array  # u, [node][unknown]
    correctors: Array  # χ, [periodic axis][node][unknown]
    moments: Array  # [node][velocity, diffusivity][periodic axis]: the means over the box
    unknowns: int  # at one time
    solver_error: float = 0.0
    time_error: float = 0.0
    steps_of_a_span: int = 0
    times: Sequence[float] = ()  # of the nodes, in the case's units

    @property
    def error(self) -> float:
        """The relative error that a finer mesh or grid would leave as it is."""
        return self.solver_error + self.time_error


class CellProblem:
    """This is the cell problem of a case on one mesh or grid. Every method is collective.

    ``instant_at`` takes a time in the case's units and a stage. A small problem is gathered, and
    rank 0 solves it alone.
    """

    def __init__(
        self,
        case: Case,
        unknowns: PlacedUnknowns,
        instant_at: Callable[[float, int], Instant],
        factorise: bool = True,
    ) -> None:
        self._case, self._factorise, self._spans = case, factorise, spans_of_a_period(case)
        self._comm, self._own = unknowns.comm, unknowns.own
        self._is_gathered = factorise and unknowns.count <= SMALL[unknowns.dimension]
        self._unknowns = unknowns.on_one_rank() if self._is_gathered else unknowns
        self._instant_at = cache(partial(self._gathered, instant_at))
        self._channels: Channels | None = None

    def _gathered(
        self, instant_at: Callable[[float, int], Instant], time: float, stage: int
    ) -> Instant:
        """Return an instant, which on rank 0 has all rows if that rank is to solve alone."""
        instant = instant_at(time, stage)
        if not self._is_gathered or self._comm.size == 1:
            return instant
        parts = self._comm.gather((instant.stiffness, instant.mass)) or []
        whole = [sparse.vstack(rows, format="csr") for rows in zip(*parts, strict=True)]
        return Instant(*whole) if whole else instant

    def solve(self, like: Dispersion | None = None, recheck: bool = False) -> Dispersion:
        """Solve with enough steps in time for the tolerance.

        It takes the steps and their error from a solution ``like`` this one. With ``recheck`` it
        starts from those steps, and measures their error again.
        """
        if not self._spans:
            return self._solved(self._instant_at(0.0, 0))
        if like and not recheck:
            return replace(self._in_steps(like.steps_of_a_span), time_error=like.time_error)
        first = _STEPS_OF_A_SPAN.index(like.steps_of_a_span) - 1 if like else 0
        found = self._in_steps(_STEPS_OF_A_SPAN[first])
        for steps in _STEPS_OF_A_SPAN[first + 1 :]:
            if steps > _STEPS_OF_A_SPAN[first + 1] and steps * len(self._spans) > _MOST_STEPS:
                break
            finer = self._in_steps(steps)
            change, fewest = finer.change_from(found), self._steps_for_waves(finer)
            found = replace(finer, time_error=change if steps >= fewest else max(change, 1.0))
            if fewest > max(steps, _MOST_STEPS / len(self._spans)):
                break
            if found.time_error <= _SHARE_OF_TIME * (self._case.fem.tolerance or 0.0):
                break
        return found

    def _steps_for_waves(self, found: Dispersion) -> float:
        """Return the fewest steps of a span that follow a pattern of P as it drifts round the box.

        Longer steps would all smooth it away, and so agree with each other on a wrong answer.
        """
        by_span = np.abs(found.moments).reshape(len(self._spans), -1, *found.moments.shape[1:])
        speeds, diffusivities = by_span.mean(axis=1).swapaxes(0, 1)
        lengths = np.array([[span.end - span.start] for span in self._spans])
        lengths /= self._case.box.time_scale
        wavenumbers = np.sqrt(_DECAYED / np.maximum(diffusivities * lengths, 1e-300))
        radians = wavenumbers * speeds * lengths * (wavenumbers * self._unknowns.sides > 2 * np.pi)
        return float(radians.max()) / _RADIANS_OF_A_STEP

    def _in_steps(self, steps_of_a_span: int) -> Dispersion:
        self._require_memory(steps_of_a_span)
        steps = time_steps(self._case, steps_of_a_span, self._instant_at)
        times = [time for step in steps for time in step.times]
        return replace(self._solved(steps), steps_of_a_span=steps_of_a_span, times=times)

    def _require_memory(self, steps_of_a_span: int) -> None:
        unknowns, first = self._unknowns, self._spans[0]
        entries = unknowns.total(self._instant_at(first.start, first.stage).stiffness.nnz)
        fill = _FILL[unknowns.dimension] * unknowns.count ** (max(unknowns.dimension - 2, 0) / 3)
        each = _BYTES_OF_AN_ENTRY * entries * (2 + (fill if self._factorise else 3))
        factors = sum(steps_of_a_span if span.is_driven else 1 for span in self._spans)
        vectors = 8 * (RESTART + 20) * unknowns.count * steps_of_a_span * len(self._spans)
        require_memory(
            NODES_OF_A_STEP * (factors * each + vectors) / self._comm.size,
            f"Transport over a period, with {unknowns.count:,} unknowns at each time,",
            "Raise fem.tolerance, or lower fem.max_unknowns.",
            self._comm,
        )

    def _solved(self, steps: Sequence[TimeStep] | Instant) -> Dispersion:
        if not self._is_gathered:
            return self._solved_here(steps)
        found = on_root(self._comm, partial(self._solved_here, steps))
        state, correctors = found.state[..., self._own], found.correctors[..., self._own]
        return replace(found, state=state, correctors=correctors)

    def _solved_here(self, steps: Sequence[TimeStep] | Instant) -> Dispersion:
        unknowns = self._unknowns
        instants = [steps] if isinstance(steps, Instant) else [i for s in steps for i in s.instants]
        if self._channels is None:
            stiffnesses = (each.stiffness for each in dict.fromkeys(instants))
            self._channels = Channels.of(unknowns, stiffnesses)
        with Inverses(unknowns, self._factorise).closing() as inverses:
            cycle = Cycle(steps, self._channels, inverses)
            found = _dispersion(cycle)
            if self._factorise:
                return replace(found, solver_error=cycle.rounding() + cycle.error)
        # Multigrid leaves the most error in the slowest pattern, and a small D* shows there is one.
        final = np.diag(found.spreading)[unknowns.axes]
        slowing = found.moments[:, 1].mean(axis=0)[final > 0] / final[final > 0]
        return replace(found, solver_error=cycle.error * slowing.max(initial=1))


def _dispersion(cycle: Cycle) -> Dispersion:
    """Solve a cycle's cell problem. Channels that are not connected count by their volumes."""
    unknowns, channels = cycle.unknowns, cycle.channels
    state, volumes = cycle.periodic_state, channels.sums(unknowns.volumes)
    rows = {each: _jump_moments(unknowns, each) for each in dict.fromkeys(cycle.instants)}
    sources = np.stack([rows[each][0] for each in cycle.instants], 1) * cycle.weights[:, None]
    velocities = np.array([channels.sums(state * source) for source in sources]).T * channels.winds
    correctors = np.array([cycle.corrector(source) for source in sources])
    shares = volumes / max(volumes.sum(), 1e-300)
    state = state * channels.spread(shares)
    is_free = channels.winds.any(axis=0)
    spreading = _spreading(cycle, state, correctors, shares @ velocities)
    of_axes = np.eye(unknowns.dimension)[unknowns.axes] * is_free[:, None]
    return Dispersion(
        of_axes.T @ spreading @ of_axes,
        velocities @ of_axes,
        shares @ velocities @ of_axes,
        float(unknowns.total(unknowns.volumes.sum())),
        float(volumes.sum()),
        state,
        correctors,
        unknowns.total(
            np.array([rows[at] @ u for at, u in zip(cycle.instants, state, strict=True)])
        ),
        unknowns.count,
    )


def _jump_moments(unknowns: PlacedUnknowns, instant: Instant) -> Array:
    """Return [moment][periodic axis][unknown], whose products with u are the mean drift and D.

    The first is −Kᵀx.
    """
    rows, columns = unknowns.entries(instant.stiffness)
    offsets = unknowns.offsets(rows, columns)
    terms = -instant.stiffness.data * np.vstack([offsets, offsets**2 / 2])
    sums = np.array([np.bincount(columns, each, unknowns.count) for each in terms], dtype=float)
    return unknowns.total(sums)[:, unknowns.own].reshape(2, len(offsets), -1)


def _spreading(cycle: Cycle, state: Array, correctors: Array, velocity: Array) -> Array:
    """Return D* on the periodic axes, by the sum at the top of this file."""
    unknowns, total = cycle.unknowns, np.zeros((len(velocity),) * 2)
    by_column = sparse.csc_array(cycle.derivative)
    for node, (instant, weight) in enumerate(zip(cycle.instants, cycle.weights, strict=True)):
        u, chi = unknowns.gathered(state[node]), unknowns.gathered(correctors[:, node])
        jumps, rises = _jumps(unknowns, instant.stiffness, u, chi)
        total -= weight * (jumps * rises) @ rises.T / 2
        masses, rises = _jumps(unknowns, instant.mass, u, chi)
        total -= weight * np.outer(velocity, rises @ masses)
        # From one node to another, f rises by as much as at this node, and by the change of χ. The
        # first's square drops out, since the columns of the time derivative sum to 0.
        rows = unknowns.entries(instant.mass)[0] - unknowns.start
        load, *moments = (
            np.bincount(rows, m, unknowns.own_size) for m in (masses, *masses * rises)
        )
        column = slice(*by_column.indptr[node : node + 2])
        for other, entry in zip(by_column.indices[column], by_column.data[column], strict=True):
            change = correctors[:, other] - correctors[:, node]
            total -= entry * change @ (np.array(moments) + load * change / 2).T
    total = unknowns.total(total)
    return (total + total.T) / 2


def _jumps(
    unknowns: PlacedUnknowns, matrix: sparse.csr_array, u: Array, chi: Array
) -> tuple[Array, Array]:
    """Return each entry of a matrix times u at its column, and f at its row less f there."""
    rows, columns = unknowns.entries(matrix)
    rises = unknowns.offsets(rows, columns) + chi[:, rows] - chi[:, columns]
    return matrix.data * u[columns], rises
