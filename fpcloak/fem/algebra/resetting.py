"""Solve a system with resetting, whose matrix is a sparse one less a term of rank one.

A reset takes particles away as a decay does, which adds a matrix R to K. It returns all of them to
the source, which subtracts  target ⊗ rates. The formula of Sherman and Morrison gives the solution
from two solves without that term. It is the renewal equation of the resetting.
"""

from functools import cached_property

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.system import LinearSolver, LinearSystem

# A smaller chance to end before the next reset would lose digits as a difference from 1.
_SMALL_CHANCE = 1e-3
# No mesh is made to resolve a smaller one, so particles then count as never arriving.
LEAST_CHANCE = 1e-15


def returned(
    system: LinearSystem, rates: Array, target: Array, u: Array, transposed: bool = False
) -> Array:
    """Return the product of  target ⊗ rates, or of its transpose, with u. Collective."""
    if transposed:
        return rates * system.total(target @ u)
    return target * system.total(rates @ u)


class ResetSolver(LinearSolver):
    """This solver inverts A − target ⊗ rates, given a solver of A. Every method is collective.

    A is what ``system.solver(shift, held, diagonal)`` inverts, with the resets as a mere loss. The
    product of ``rates`` with u is the flux of resets, and ``target`` is the source's load for unit
    mass. The system's own products and ``loss_rates`` are those of the whole K.
    """

    def __init__(
        self,
        system: LinearSystem,
        inner: LinearSolver,
        rates: Array,
        target: Array,
        shift: float,
        held: Array | None = None,
        diagonal: Array | None = None,
    ) -> None:
        super().__init__(system)
        self.inner, self._system, self._shift, self._diagonal = inner, system, shift, diagonal
        self._kept = system.free if held is None else system.free * (1 - held)
        self._rates, self._target = rates * self._kept, target * self._kept
        self.is_direct = inner.is_direct

    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        """Solve for the time until the first reset, and add what all later attempts give."""
        first = self.inner.solve(right, transposed, allowed_error * min(abs(self.chance), 1.0))
        if transposed:
            return first + self._total(self._target @ first) / self.chance * self._until_reset
        return first + self._total(self._rates @ first) / self.chance * self._attempt

    @cached_property
    def _attempt(self) -> Array:
        """The ∫u dt of unit mass, from its start at the source until it ends or is reset."""
        return self.inner.solve(self._target)

    @cached_property
    def _until_reset(self) -> Array:
        """The chance, from each unknown, of a reset before anything else."""
        return self.inner.solve(self._rates, transposed=True)

    @cached_property
    def chance(self) -> float:
        """The chance that an attempt from the source ends in any other way than by a reset."""
        system, u = self._system, self._attempt
        chance = 1 - float(self._total(self._rates @ u))
        if chance > _SMALL_CHANCE:
            return chance
        losses = system.loss_rates() + self._shift * system.capacities[0]
        losses = losses if self._diagonal is None else losses + self._diagonal
        residual = system.stiffness_times(u) + self._shift * system.mass_times(u)
        ended = self._total(losses @ u - (1 - self._kept) @ residual)
        return float(ended / self._total(self._target.sum())) or float(np.finfo(float).tiny) ** 0.5

    def unused_options(self) -> frozenset[str]:
        return self.inner.unused_options()

    def forget_options(self) -> None:
        self.inner.forget_options()

    def close(self) -> None:
        self.inner.close()
