"""The two factorisations that give all times: of K, and of K + σM for the earliest."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from fpcloak.arrays import Array
from fpcloak.fem.linear import Solver, solver_of
from fpcloak.fem.medium import NO_POCKET
from fpcloak.fem.operators import Operators
from fpcloak.fem.radial.sizing import earliest_time
from fpcloak.fem.space import Space
from fpcloak.model.scaled import ScaledCase

# Two poles span this many decades of rates with a few dozen directions. A wider range takes more.
_DECADES_OF_TWO_POLES, _DECADES_BETWEEN_POLES = 4.6, 2.0
# Later directions of a Krylov space differ too much from one degree to the next to be of help.
_REUSED_DIRECTIONS = 20


def slow_rate(operators: Operators) -> float:
    return operators.domain.scaled.slow_rate


def shifts_of(scaled: ScaledCase) -> Array:
    """The poles other than 0: one for the earliest time, and more if that is very early."""
    fastest, slowest = 3 / earliest_time(scaled), scaled.slow_rate
    decades = math.log10(fastest / slowest)
    count = 1 if decades < _DECADES_OF_TWO_POLES else round(decades / _DECADES_BETWEEN_POLES)
    return np.geomspace(fastest, slowest, count, endpoint=False)


class Resolvents:
    """K is singular in a *pocket*, from which nothing leaves.

    One unknown of each is then pinned, the state of rest is set aside, and all else is solved for
    with no mass in the pocket. Every method is collective.
    """

    def __init__(
        self, operators: Operators, steady: Solver, early: Solver, shift: float, pins: Array
    ) -> None:
        self.operators, self.shift, self._steady, self._early = operators, shift, steady, early
        self.between: list[Solver] = []  # of the poles between σ and 0
        self.slack = 0.0  # the relative error in energy that a solve may leave
        self._leaving = _absorbing_rows(operators)
        self._unpinned, self._rest = operators.free * (1 - pins), np.zeros_like(pins)
        if operators.pocket_count:
            pushed = operators.apply(operators.stiffness, pins)
            rest = pins - steady.solve(pushed * self._unpinned)
            masses = self._by_pocket(operators.capacities[0] * rest)
            self._rest = rest / np.where(operators.pockets == NO_POCKET, np.inf, masses)

    def start_from(self, space: Space, basis: Array, exit_times: Array) -> None:
        """Let iterations start from what another degree found on this mesh."""
        if self._steady.gains_from_a_start:
            found = np.vstack([basis[:_REUSED_DIRECTIONS], np.nan_to_num(exit_times)])
            vectors = self.operators.space.interpolated(space, found) * self.operators.free
            self._early.start_from(vectors)
            self._steady.start_from(vectors * self._unpinned)

    def _by_pocket(self, load: Array) -> Array:
        """At each unknown, the sum over its pocket."""
        pockets = self.operators.pockets + 1
        sums = np.bincount(pockets, load, self.operators.pocket_count + 1)
        return self.operators.domain.total(sums)[pockets]

    def resting(self, load: Array) -> Array:
        """The u at which a load comes to rest."""
        return self._rest * self._by_pocket(load) if self.operators.pocket_count else self._rest

    def moving(self, load: Array) -> Array:
        """The load less the part that comes to rest."""
        if not self.operators.pocket_count:
            return load
        return load - self.operators.apply(self.operators.mass, self.resting(load))

    def mean_in_pockets(self, source: Array) -> Array:
        """The part of a backward problem's source that is a constant in each pocket."""
        return self.operators.capacities[0] * self._by_pocket(source * self._rest)

    def without_rest(self, u: Array) -> Array:
        return u - self.resting(self.operators.capacities[0] * u)

    def steady(self, load: Array) -> Array:
        """K⁻¹ load: ∫u dt."""
        right = self.moving(load) * self._unpinned
        return self.without_rest(self._steady.solve(right, slack=self.slack))

    def early(self, load: Array) -> Array:
        """(K + σM)⁻¹ load."""
        u = self._early.solve(self.moving(load) * self.operators.free, slack=self.slack)
        # K⁻¹M u = (K⁻¹ load − u)/σ, so the steady solve that follows is all but done.
        self._steady.remember(u)
        return u

    def shifted(self, load: Array, turn: int) -> Array:
        """The same, with each pole other than 0 in its turn."""
        if not (pole := turn % (len(self.between) + 1)):
            return self.early(load)
        right = self.moving(load) * self.operators.free
        return self.between[pole - 1].solve(right, slack=self.slack)

    def backward(self, source: Array, early: bool = False) -> Array:
        """The same for the transposed matrices. In a pocket it is known up to a constant."""
        if early:
            return self._early.solve(source * self.operators.free, transposed=True)
        return self._steady.solve(source * self._unpinned, transposed=True, slack=self.slack)

    def eventual_outflow(self, load: Array) -> tuple[Array, Array]:
        """Where a load leaves in the end, and its ∫u dt."""
        operators, lingering = self.operators, self.steady(load)
        residual = load - operators.apply(self._leaving, lingering)
        return operators.outflow(residual, lingering), lingering

    @property
    def can_relax(self) -> bool:
        return self._steady.can_relax

    @property
    def unused_options(self) -> frozenset[str]:
        return self._steady.unused_options() & self._early.unused_options()

    def close(self) -> None:
        self._leaving.destroy()


def _absorbing_rows(operators: Operators) -> PETSc.Mat:
    """K without the rows of the free unknowns, which no outflow reads."""
    stiffness, absorbs = operators.stiffness, operators.free == 0
    chosen = PETSc.IS().createGeneral(operators.own_fixed, comm=stiffness.comm)
    rows = stiffness.createSubMatrix(chosen)
    starts, columns, values = rows.getValuesCSR()
    starts = starts[np.r_[0, np.cumsum(absorbs)]]
    for handle in (chosen, rows):
        handle.destroy()
    return PETSc.Mat().createAIJ(
        stiffness.sizes, csr=(starts, columns, values), comm=stiffness.comm
    )


def is_sealed_radial_box(operators: Operators) -> bool:
    """Then K is singular, and a small shift stands in for it: there is no outflow to get right."""
    return not (operators.sinks.drain or len(operators.ring) or operators.pocket_count)


@contextmanager
def resolvents(operators: Operators) -> Iterator[Resolvents]:
    pins, (shift, *between) = _pins(operators), shifts_of(operators.domain.scaled).tolist()
    with (
        solver_of(operators.shifted(shift), operators) as early,
        solver_of(_steady_matrix(operators, pins), operators, like=early) as steady,
        ExitStack() as stack,
    ):
        both = Resolvents(operators, steady, early, shift, pins)
        for pole in between:
            solver = solver_of(operators.shifted(pole), operators, like=early)
            both.between.append(stack.enter_context(solver))
        yield both
    both.close()


def _steady_matrix(operators: Operators, pins: Array) -> PETSc.Mat:
    matrix = operators.shifted(slow_rate(operators) if is_sealed_radial_box(operators) else 0.0)
    if operators.pocket_count:
        matrix.zeroRowsColumns((np.flatnonzero(pins) + operators.space.start).astype(PETSc.IntType))
    return matrix


def _pins(operators: Operators) -> Array:
    """1 at the unknown of each pocket that has the most capacity."""
    pins, count = np.zeros(len(operators.free)), operators.pocket_count
    if not count:
        return pins
    order = np.argsort(operators.capacities[0])
    order = order[operators.pockets[order] != NO_POCKET]
    best, capacity = np.zeros(count, dtype=np.int64), np.full(count, -np.inf)
    best[operators.pockets[order]] = order
    capacity[operators.pockets[order]] = operators.capacities[0, order]
    comm = operators.domain.comm
    pins[best[np.argmax(comm.allgather(capacity), axis=0) == comm.rank]] = 1
    return pins
