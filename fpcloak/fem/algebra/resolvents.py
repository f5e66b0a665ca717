"""Solve with the two matrices that give all times: K, and K + σM for the earliest."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import copy

import numpy as np
from petsc4py import PETSc

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.fem.algebra.basins import LOSS_IN_A_BASIN, BasinSolver, basin_pins, rounding_loss
from fpcloak.fem.algebra.linear_solvers import Solver, require_room_to_factorise, solver_of
from fpcloak.fem.discretisation.meshed_medium import NO_POCKET
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.model.scaled import ScaledCase

# Two poles span this many decades of rates with a few dozen directions. A wider range takes more.
_DECADES_OF_TWO_POLES, _DECADES_BETWEEN_POLES = 4.6, 2.0
# Basins are pinned if rounding may otherwise use up this share of the tolerance.
_SHARE_OF_ROUNDING = 0.01
# Where there are basins, time is cut into windows of at most this many decades.
_DECADES_OF_A_WINDOW = 4.3
# A variance is the square of a time [L²/D0], and must stay within double precision.
_LONGEST_STAY = 1e140
# Later directions of a Krylov space differ too much from one degree to the next to be of help.
_REUSED_DIRECTIONS = 20


def slow_rate(operators: Operators) -> float:
    return operators.domain.scaled.slow_rate


def shifts_of(scaled: ScaledCase) -> Array:
    """Return the poles other than 0: one for the earliest time, and more if that is very early."""
    fastest, slowest = 3 / earliest_time(scaled), scaled.slow_rate
    decades = math.log10(fastest / slowest)
    count = 1 if decades < _DECADES_OF_TWO_POLES else round(decades / _DECADES_BETWEEN_POLES)
    return np.geomspace(fastest, slowest, count, endpoint=False)


class Resolvents:
    """The resolvents apply K⁻¹ and (K + σM)⁻¹ to loads. Every method is collective.

    K is singular in a *pocket*, a part of the medium from which nothing leaves. One unknown of each
    pocket is then pinned, its stationary state is set aside, and all else is solved for with no
    mass in the pocket.
    """

    def __init__(
        self, operators: Operators, steady: Solver, early: Solver, shift: float, pins: Array
    ) -> None:
        self.operators, self.shift, self._steady, self._early = operators, shift, steady, early
        self.between: list[Solver] = []  # of the poles between σ and 0
        self.floor, self._slowest = 0.0, steady  # the pole that is nearest to 0
        self.longest_stay = 0.0  # in a basin
        self.rounding = 0.0  # the mass that may be lost in basins that have no pins
        self.allowed_error = 0.0  # the relative error in energy that a solve may leave
        self._leaving = _absorbing_rows(operators)
        self._unpinned, self._unit_stationary = operators.free * (1 - pins), np.zeros_like(pins)
        if operators.pocket_count:
            pushed = operators.apply(operators.stiffness, pins)
            stationary = pins - steady.solve(pushed * self._unpinned)
            masses = self._by_pocket(operators.capacities[0] * stationary)
            masses = np.where(operators.pockets == NO_POCKET, np.inf, masses)
            self._unit_stationary = stationary / masses  # of unit mass in each pocket

    def start_from(self, space: Space, basis: Array, exit_times: Array) -> None:
        """Let iterations start from what another degree found on this mesh."""
        if self._steady.gains_from_a_start:
            found = np.vstack([basis[:_REUSED_DIRECTIONS], np.nan_to_num(exit_times)])
            vectors = self.operators.space.interpolated(space, found) * self.operators.free
            self._early.start_from(vectors)
            self._steady.start_from(vectors * self._unpinned)

    def _by_pocket(self, load: Array) -> Array:
        """Return at each unknown the sum of a load over that unknown's pocket."""
        pockets = self.operators.pockets + 1
        sums = np.bincount(pockets, load, self.operators.pocket_count + 1)
        return self.operators.domain.total(sums)[pockets]

    def stationary_part(self, load: Array) -> Array:
        """Return the part of a load's u that stays for ever in pockets, and 0 elsewhere."""
        if not self.operators.pocket_count:
            return self._unit_stationary
        return self._unit_stationary * self._by_pocket(load)

    def transient_part(self, load: Array) -> Array:
        """Return a load less the part of it that stays for ever in pockets."""
        if not self.operators.pocket_count:
            return load
        return load - self.operators.apply(self.operators.mass, self.stationary_part(load))

    def mean_in_pockets(self, source: Array) -> Array:
        """Return the part of a backward problem's source that is a constant in each pocket."""
        return self.operators.capacities[0] * self._by_pocket(source * self._unit_stationary)

    def without_stationary_part(self, u: Array) -> Array:
        """Return u less its stationary part, so that it has no mass in any pocket."""
        return u - self.stationary_part(self.operators.capacities[0] * u)

    def steady(self, load: Array) -> Array:
        """Return K⁻¹ times the transient part of a load, which is the ∫u dt of that part."""
        right = self.transient_part(load) * self._unpinned
        u = self._steady.solve(right, allowed_error=self.allowed_error)
        return self.without_stationary_part(u)

    def early(self, load: Array) -> Array:
        """Return (K + σM)⁻¹ times the transient part of a load, where σ is the largest shift."""
        u = self._early.solve(
            self.transient_part(load) * self.operators.free, allowed_error=self.allowed_error
        )
        # K⁻¹M u = (K⁻¹ load − u)/σ, so the steady solve that follows is all but done.
        self._steady.remember(u)
        return u

    def shifted(self, load: Array, turn: int) -> Array:
        """Return (K + σM)⁻¹ times the transient part of a load, where ``turn`` picks the σ > 0."""
        if not (pole := turn % (len(self.between) + 1)):
            return self.early(load)
        right = self.transient_part(load) * self.operators.free
        return self.between[pole - 1].solve(right, allowed_error=self.allowed_error)

    def slowest(self, load: Array) -> Array:
        """Return (K + floor·M)⁻¹ times the transient part of a load. The floor must not be 0."""
        u = self._slowest.solve(self.transient_part(load) * self.operators.free)
        return self.without_stationary_part(u)

    def windows(self) -> Iterator["Resolvents"]:
        """Yield the resolvents for each window of time, from the earliest. Here one covers all."""
        yield self

    def backward(self, source: Array, early: bool = False) -> Array:
        """Solve with Kᵀ, or with (K + σM)ᵀ if ``early``.

        In a pocket, the solution with Kᵀ is known only up to a constant.
        """
        if early:
            return self._early.solve(source * self.operators.free, transposed=True)
        return self._steady.solve(
            source * self._unpinned, transposed=True, allowed_error=self.allowed_error
        )

    def eventual_outflow(self, load: Array) -> tuple[Array, Array]:
        """Return the total outflow of a load over all time, and its ∫u dt."""
        operators, time_integral = self.operators, self.steady(load)
        residual = load - operators.apply(self._leaving, time_integral)
        return operators.outflow(residual, time_integral), time_integral

    @property
    def can_relax(self) -> bool:
        return self._steady.can_relax

    @property
    def unused_options(self) -> frozenset[str]:
        """Return the keys of ``fem.petsc_options`` that neither solver has read."""
        return self._steady.unused_options() & self._early.unused_options()

    @property
    def keeps_small_shares(self) -> bool:
        """Return whether tiny shares that cross a barrier keep their relative accuracy.

        That takes a factorisation, since iterations leave the same error in every entry.
        """
        return self.operators.medium.has_barrier and self._steady.is_direct

    @property
    def has_factorised(self) -> bool:
        return any(solver.is_direct for solver in (self._steady, self._early, *self.between))

    def close(self) -> None:
        self._leaving.destroy()


class BasinResolvents(Resolvents):
    """These resolvents serve a medium with basins, by cutting time into windows.

    Its slowest rate is too far below the fastest for one projection to hold both.
    """

    def __init__(
        self,
        operators: Operators,
        steady: BasinSolver,
        early: BasinSolver,
        shift: float,
        pins: Array,
        basins: Counts,
    ) -> None:
        super().__init__(operators, steady, early, shift, pins)
        self._basins, self.longest_stay = basins, steady.longest_stay()

    def early(self, load: Array) -> Array:
        return self.without_stationary_part(super().early(load))

    def windows(self) -> Iterator[Resolvents]:
        """Yield the resolvents for each window of time, from the earliest.

        Each has the floor of the one before as its shift. Only two are factorised at a time.
        """
        if not self.longest_stay < _LONGEST_STAY:
            raise InputError(
                f"Some place holds particles for more than {_LONGEST_STAY:.0e} L²/D0, which is "
                "longer than can be computed. Weaken medium.drift or medium.potential, or give "
                "that place a decay or a sink."
            )
        operators, window = self.operators, copy(self)
        slowest = min(1 / max(self.longest_stay, 1e-300), slow_rate(operators))
        count = math.ceil(math.log10(self.shift / slowest) / _DECADES_OF_A_WINDOW)
        for floor in np.geomspace(self.shift, slowest, count, endpoint=False)[1:].tolist():
            window.floor = floor
            window._slowest = BasinSolver(operators, floor, self._basins)
            yield window
            self._close_unless_mine(window._early)
            window.shift, window._early = floor, window._slowest
        window.floor = 0.0
        yield window
        self._close_unless_mine(window._early)

    def _close_unless_mine(self, solver: Solver) -> None:
        if solver is not self._early:
            solver.close()


def _absorbing_rows(operators: Operators) -> PETSc.Mat:
    """Return K with only the rows of the absorbing unknowns, which are all an outflow reads."""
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
    """Return whether nothing leaves the box, and yet no pocket is marked, as in a radial case.

    K is then singular, and a small shift stands in for it: there is no outflow to get right.
    """
    return not (operators.sinks.drain or len(operators.trap_dofs) or operators.pocket_count)


@contextmanager
def resolvents(operators: Operators) -> Iterator[Resolvents]:
    """Set up the solvers for all poles, with basins pinned if rounding calls for it.

    They are closed when the context ends. Collective.
    """
    pins, (shift, *between) = _pins(operators), shifts_of(operators.domain.scaled).tolist()
    with ExitStack() as stack:
        early = stack.enter_context(solver_of(operators.shifted(shift), operators))
        matrix = _steady_matrix(operators, pins)
        steady = stack.enter_context(solver_of(matrix, operators, like=early))
        case, basins = operators.domain.scaled.case, None
        loss = 0.0 if case.is_radial else rounding_loss(operators, steady, pins)
        if loss > max(_SHARE_OF_ROUNDING * (case.fem.tolerance or 0), LOSS_IN_A_BASIN):
            if not steady.is_direct:
                require_room_to_factorise(operators)
            basins = basin_pins(operators)
        if basins is not None and len(basins):
            stack.close()
            both: Resolvents = _with_basins(operators, shift, basins, stack)
        else:
            both = Resolvents(operators, steady, early, shift, pins)
            both.rounding = min(loss, 1.0) if loss > LOSS_IN_A_BASIN else 0.0
            for pole in between:
                solver = solver_of(operators.shifted(pole), operators, like=early)
                both.between.append(stack.enter_context(solver))
        yield both
    both.close()


def _with_basins(
    operators: Operators, shift: float, basins: Counts, stack: ExitStack
) -> BasinResolvents:
    """Return the resolvents in which the unknowns ``basins`` are pinned.

    A pocket is a basin too. Its first pin is held at 0 in the steady problem.
    """
    pockets = operators.space.pick(basins, operators.pockets.astype(float))
    holds = np.isin(np.arange(len(basins)), np.unique(pockets, return_index=True)[1])
    holds &= pockets != NO_POCKET
    pins = operators.space.spread(basins, holds.astype(float))
    early = stack.enter_context(BasinSolver(operators, shift, basins).closing())
    steady = stack.enter_context(BasinSolver(operators, 0.0, basins[~holds], pins).closing())
    return BasinResolvents(operators, steady, early, shift, pins, basins)


def _steady_matrix(operators: Operators, pins: Array) -> PETSc.Mat:
    matrix = operators.shifted(slow_rate(operators) if is_sealed_radial_box(operators) else 0.0)
    if operators.pocket_count:
        matrix.zeroRowsColumns((np.flatnonzero(pins) + operators.space.start).astype(PETSc.IntType))
    return matrix


def _pins(operators: Operators) -> Array:
    """Return a vector that is 1 at the unknown with the most capacity in each pocket, else 0."""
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
