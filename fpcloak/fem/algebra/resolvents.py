"""Solve with the matrices that give all times: K, and K + σM for the earlier ones."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.fem.algebra.basins import LOSS_IN_A_BASIN, BasinSolver, basin_pins, rounding_loss
from fpcloak.fem.algebra.system import NO_POCKET, LinearSolver, LinearSystem

# Two poles span this many decades of rates with a few dozen directions. A wider range takes more.
_DECADES_OF_TWO_POLES, _DECADES_BETWEEN_POLES = 4.6, 2.0
# Where there are basins, time is cut into windows of at most this many decades.
_DECADES_OF_A_WINDOW = 4.3
# A variance is the square of a time [L²/D0], and must stay within double precision.
_LONGEST_STAY = 1e140
# A stay of more than so many times the slowest diffusion has windows of time.
_LONG_STAY = 30.0
# Later directions of a Krylov space differ too much from one degree to the next to be of help.
_REUSED_DIRECTIONS = 20


class Resolvents[System: LinearSystem]:
    """The resolvents apply K⁻¹ and (K + σM)⁻¹ to loads. Every method is collective.

    K is singular in a *pocket*, a part of the medium from which nothing leaves. One unknown of each
    pocket is then pinned, its stationary state is set aside, and all else is solved for with no
    mass in the pocket. A sealed system has no outflow to get right, so there a small shift takes
    the place of the pins. Each solver is set up when it is first needed.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.floor = 0.0  # the pole that is nearest to 0
        self.longest_stay = 0.0  # in a basin, or by slow switches and resets
        self.rounding = 0.0  # the mass that may be lost in basins that have no pins
        self.allowed_error = 0.0  # the relative error that a solve may leave
        self._solvers: dict[float, LinearSolver] = {}
        self._basins: Counts = np.empty(0, np.int64)
        self._hold(_pins(system) if system.pocket_count and not system.is_sealed else None)

    def _hold(self, pins: Array | None) -> None:
        """Hold these unknowns at 0 in the steady problem."""
        self._pins = pins
        self._unpinned = self.system.free if pins is None else self.system.free - pins

    def pin_basins(self) -> None:
        """Pin one unknown of each basin, if rounding would lose more than the system allows."""
        system = self.system
        if system.allowed_rounding == math.inf or system.is_sealed:
            return
        loss = rounding_loss(system, self._solver(0.0), self._unpinned)
        self.rounding = min(loss, 1.0) if loss > LOSS_IN_A_BASIN else 0.0
        if loss <= max(system.allowed_rounding, LOSS_IN_A_BASIN):
            return
        if not (self._steady.is_direct or system.may_factorise()):
            return
        if not len(basins := basin_pins(system)):
            return
        self._solvers.pop(0.0).close()
        # A pocket is a basin too. Its first pin is held at 0 in the steady problem.
        pockets = system.pick(basins, system.pockets.astype(float))
        holds = np.isin(np.arange(len(basins)), np.unique(pockets, return_index=True)[1])
        holds &= pockets != NO_POCKET
        held = system.spread(basins, holds.astype(float))
        if self._pins is not None:  # a pocket in which nothing jumps is no basin, and keeps its pin
            held += self._pins * ~np.isin(system.pockets, pockets)
        self._hold(held)
        self._solvers[0.0] = steady = BasinSolver(system, 0.0, basins[~holds], self._pins)
        self._basins, self.longest_stay, self.rounding = basins, steady.longest_stay(), 0.0

    def find_long_stays(self) -> None:
        """Raise ``longest_stay`` to the slowest mode's lifetime, if that is long.

        Three steps of inverse iteration give it closely enough.
        """
        system, size = self.system, 0.0
        load = system.load + system.capacities[0]
        for _ in range(3):
            if not (mass := float(system.total(np.abs(load).sum()))) > 0:
                return
            load = system.mass_times(self.steady(load / mass))
            size = float(system.total(np.abs(load).sum()))
            if not size < _LONGEST_STAY:
                break
        if not size * system.time_scales.slow_rate < _LONG_STAY:
            self.longest_stay = max(size, self.longest_stay)

    @property
    def has_windows(self) -> bool:
        return self.has_basins or self.longest_stay != 0

    @cached_property
    def shifts(self) -> list[float]:
        """Return the poles other than 0: one for the earliest time, and more if that is early."""
        earliest, _, slowest = self.system.time_scales
        decades = math.log10(3 / earliest / slowest)
        is_enough = decades < _DECADES_OF_TWO_POLES or self.has_windows
        count = 1 if is_enough else round(decades / _DECADES_BETWEEN_POLES)
        return np.geomspace(3 / earliest, slowest, count, endpoint=False).tolist()

    @property
    def shift(self) -> float:
        return self.shifts[0]

    def _solver(self, shift: float) -> LinearSolver:
        """Return the solver for one pole, and set it up if this is its first use."""
        if shift not in self._solvers:
            system, like = self.system, next(iter(self._solvers.values()), None)
            if self.has_basins:
                self._solvers[shift] = BasinSolver(system, shift, self._basins)
            elif shift:
                self._solvers[shift] = system.solver(shift, like=like)
            else:
                least = system.time_scales.slow_rate if system.is_sealed else 0.0
                self._solvers[shift] = system.solver(least, held=self._pins, like=like)
        return self._solvers[shift]

    @property
    def _steady(self) -> LinearSolver:
        return self._solver(0.0)

    def start_from(self, other: Any, basis: Array, exit_times: Array) -> None:
        """Let iterations start from what an ``other`` discretisation has found."""
        if self._steady.gains_from_a_start:
            found = np.vstack([basis[:_REUSED_DIRECTIONS], np.nan_to_num(exit_times)])
            vectors = self.system.interpolated(other, found) * self.system.free
            self._solver(self.shift).start_from(vectors)
            self._steady.start_from(vectors * self._unpinned)

    def _by_pocket(self, load: Array) -> Array:
        """Return at each unknown the sum of a load over that unknown's pocket."""
        pockets = self.system.pockets + 1
        return self.system.total(np.bincount(pockets, load, self.system.pocket_count + 1))[pockets]

    @cached_property
    def _unit_stationary(self) -> Array:
        """Return the stationary u that has unit mass in each pocket, and is 0 elsewhere."""
        system, stationary = self.system, self.system.free
        if self._pins is not None and not system.is_symmetric:
            pushed = system.stiffness_times(self._pins)
            stationary = self._pins - self._steady.solve(pushed * self._unpinned)
        masses = self._by_pocket(system.capacities[0] * stationary)
        return stationary / np.where(system.pockets == NO_POCKET, np.inf, masses)

    def stationary_part(self, load: Array) -> Array:
        """Return the part of a load's u that stays for ever in pockets, and 0 elsewhere."""
        if not self.system.pocket_count:
            return np.zeros(len(load))
        if self.system.feeds_pockets:  # then what reaches a pin is what stays
            passing = self._steady.solve(load * self._unpinned)
            load = (load - self.system.stiffness_times(passing)) * (
                self.system.free - self._unpinned
            )
        return self._unit_stationary * self._by_pocket(load)

    def transient_part(self, load: Array) -> Array:
        """Return a load less the part of it that stays for ever in pockets."""
        if not self.system.pocket_count:
            return load
        return load - self.system.mass_times(self.stationary_part(load))

    def mean_in_pockets(self, source: Array) -> Array:
        """Return the part of a backward problem's source that is a constant in each pocket."""
        return self.system.capacities[0] * self._by_pocket(source * self._unit_stationary)

    def without_stationary_part(self, u: Array) -> Array:
        """Return u less its stationary part, so that it has no mass in any pocket."""
        if not self.system.pocket_count:
            return u
        if self.system.feeds_pockets:
            return u - self.stationary_part(self.system.mass_times(u))
        return u - self.stationary_part(self.system.capacities[0] * u)

    def solve(self, shift: float, load: Array) -> Array:
        """Return (K + shift·M)⁻¹ times the transient part of a load."""
        right = self.transient_part(load) * (self.system.free if shift else self._unpinned)
        u = self._solver(shift).solve(right, allowed_error=self.allowed_error)
        return self.without_stationary_part(u)

    def steady(self, load: Array) -> Array:
        """Return K⁻¹ times the transient part of a load, which is the ∫u dt of that part."""
        return self.solve(0.0, load)

    def early(self, load: Array) -> Array:
        """Return (K + σM)⁻¹ times the transient part of a load, where σ is the largest shift."""
        u = self.solve(self.shift, load)
        # K⁻¹M u = (K⁻¹ load − u)/σ, so the steady solve that follows is all but done.
        self._steady.remember(u)
        return u

    def backward(self, source: Array, early: bool = False) -> Array:
        """Solve with Kᵀ, or with (K + σM)ᵀ if ``early``.

        In a pocket, the solution with Kᵀ is known only up to a constant.
        """
        if early:
            return self._solver(self.shift).solve(
                source * self.system.free, True, self.allowed_error
            )
        return self._steady.solve(source * self._unpinned, True, self.allowed_error)

    def eventual_outflow(self, load: Array) -> tuple[Array, Array]:
        """Return the total outflow of a load over all time, and its ∫u dt."""
        time_integral = self.steady(load)
        return self.system.steady_outflow(load, time_integral), time_integral

    @cached_property
    def exit_times(self) -> Array:
        """Return the mean exit time from each unknown, by the backward equation  Kᵀτ = Mᵀ1.

        It is NaN wherever a particle may never leave.
        """
        system = self.system
        leaves = ~system.may_enter_pockets() & system.has_exit_times
        if not system.total(np.count_nonzero(leaves)):
            return np.full(len(leaves), np.nan)
        return np.where(leaves, self.backward(system.capacities[0] * leaves), np.nan)

    def windows(self) -> Iterator[Self]:
        """Yield the resolvents for each window of time, from the earliest.

        One covers all, unless the rate of a basin is too far below the fastest for one projection.
        Each then has the floor of the one before as its shift, and is closed after its turn.
        """
        if not self.has_windows:
            yield self
            return
        if not self.longest_stay < _LONGEST_STAY:
            raise InputError(
                f"Some place holds particles for more than {_LONGEST_STAY:.0e} L²/D0, which is "
                "longer than can be computed. Weaken medium.drift or medium.potential, or give "
                "that place a decay or a sink."
                + (" Or give the rates of its states a floor." if self.system.may_stay_long else "")
            )
        slowest = min(1 / max(self.longest_stay, 1e-300), self.system.time_scales.slow_rate)
        count = math.ceil(math.log10(self.shift / slowest) / _DECADES_OF_A_WINDOW)
        floors = np.geomspace(self.shift, slowest, count, endpoint=False)[1:].tolist()
        window = copy(self)
        for shift, floor in zip([self.shift, *floors], [*floors, 0.0], strict=True):
            window.shifts, window.floor = [shift], floor
            yield window
            if shift != self.shift:
                self._solvers.pop(shift).close()

    @property
    def has_basins(self) -> bool:
        return len(self._basins) > 0

    @property
    def can_relax(self) -> bool:
        return self._steady.can_relax

    @property
    def unused_options(self) -> frozenset[str]:
        """Return the keys of ``fem.petsc_options`` that no solver has read."""
        unused = [solver.unused_options() for solver in self._solvers.values()]
        return frozenset.intersection(*unused) if unused else frozenset()

    @property
    def keeps_small_shares(self) -> bool:
        """Return whether tiny shares that cross a barrier keep their relative accuracy.

        That takes a factorisation, since iterations leave the same error in every entry.
        """
        return self.system.has_barrier and self._steady.is_direct

    @property
    def has_factorised(self) -> bool:
        return any(solver.is_direct for solver in self._solvers.values())


@contextmanager
def resolvents[System: LinearSystem](system: System) -> Iterator[Resolvents[System]]:
    """Give a system's resolvents, with basins pinned if rounding calls for it.

    Their solvers are closed when the context ends without an error. Collective.
    """
    found = Resolvents(system)
    try:
        found.pin_basins()
        if system.may_stay_long:
            found.find_long_stays()
        yield found
    finally:
        for solver in found._solvers.values():
            solver.forget_options()
    for solver in found._solvers.values():
        solver.close()


def _pins(system: LinearSystem) -> Array:
    """Return a vector that is 1 at the preferred unknown of each pocket, and else 0."""
    # The entry after the last pocket takes the unknowns that are in none.
    most, best = np.full(system.pocket_count + 1, -np.inf), np.zeros(system.pocket_count + 1, int)
    preferences = system.pin_preferences()
    np.maximum.at(most, system.pockets, preferences)
    candidates = np.flatnonzero(preferences == most[system.pockets])
    best[system.pockets[candidates]] = candidates
    is_mine = np.argmax(system.comm.allgather(most[:-1]), axis=0) == system.comm.rank
    pins = np.zeros(len(system.free))
    pins[best[:-1][is_mine]] = 1
    return pins
