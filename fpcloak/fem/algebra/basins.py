"""Solve without cancellation where particles are held for long: in wells, or behind barriers.

The rate of escape from such a *basin* can be far below the rounding of K's entries, so that a
factorisation of K loses it. With one unknown of each basin pinned, all that is left drains
quickly and is factorised safely. The pins then exchange mass at rates that are small fluxes, not
differences of large ones, and conservation gives the rest.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import lu_solve

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError
from fpcloak.fem.algebra.system import LinearSolver, LinearSystem

# K is the generator of a walk between unknowns, and rounding loses a little mass at each of its
# jumps. A basin holds a walker for more jumps than this.
_MOST_JUMPS = 1e9
_LOSS_IN_A_JUMP = float(np.finfo(float).eps)
LOSS_IN_A_BASIN = _MOST_JUMPS * _LOSS_IN_A_JUMP
# In the search for basins a walker dies after this many, which keeps that matrix regular.
_LIFE = 1e3 * _MOST_JUMPS
# Each basin costs a few solves and vectors.
MOST_BASINS = 200


def rounding_loss(system: LinearSystem, steady: LinearSolver, kept: Array) -> float:
    """Estimate the mass that rounding loses in a steady solve, from the worst start. Collective."""
    with suppress(ComputationError):  # K may be singular to rounding
        jumps = steady.solve(system.jump_rates() * kept, transposed=True, allowed_error=1e-2)
        return _LOSS_IN_A_JUMP * _largest(system, jumps)[0]
    return np.inf


def basin_pins(system: LinearSystem) -> Counts:
    """Return the global number of the most visited unknown of each basin, which is its *pin*.

    Return none if there are more than ``MOST_BASINS``. A pin is one more sink, which changes each
    solution by a multiple of its Green's function. Collective.
    """
    rates = system.jump_rates()
    pins: list[int] = []
    from_pins: list[Array] = []
    to_pins: list[Array] = []

    def pinned(solution: Array, greens: list[Array]) -> Array:
        for pin, green in zip(pins, greens, strict=False):
            here, at_source = (system.pick(np.array([pin]), v) for v in (solution, green))
            solution = solution - here / at_source * green
        return solution

    with system.solver(0.0, diagonal=rates / _LIFE, factorise=True).closing() as solver:
        jumps = solver.solve(rates, transposed=True)
        while len(pins) <= MOST_BASINS:
            most, start = _largest(system, pinned(jumps, to_pins))
            if most < _MOST_JUMPS / 10:
                break
            visits = rates * pinned(solver.solve(_unit(system, start)), from_pins)
            pin = _largest(system, visits)[1]
            for greens, transposed in ((from_pins, False), (to_pins, True)):
                greens.append(pinned(solver.solve(_unit(system, pin), transposed), greens))
            pins.append(pin)
    return np.array(pins if len(pins) <= MOST_BASINS else [], dtype=np.int64)


def _unit(system: LinearSystem, number: int) -> Array:
    return system.spread(np.array([number]), np.ones(1))


def _largest(system: LinearSystem, vector: Array) -> tuple[float, int]:
    """Return the largest magnitude in a vector, and that entry's global number. Collective."""
    sizes = np.r_[np.nan_to_num(np.abs(vector), nan=np.inf), -1]
    mine = float(sizes.max()), int(sizes.argmax()) + system.start
    return max(system.comm.allgather(mine))


class BasinSolver(LinearSolver):
    """This solver inverts K + shift·M with the basins pinned, so slow escapes keep their digits.

    The solution is 0 on the sinks and at the unknowns that are ``held``. Every method is
    collective.
    """

    def __init__(
        self, system: LinearSystem, shift: float, pins: Counts, held: Array | None = None
    ) -> None:
        super().__init__(system)
        self._system, self._shift, self._pins = system, shift, pins
        kept = system.free if held is None else system.free - held
        self._inner = kept - system.spread(pins, np.ones(len(pins)))
        self._away = system.solver(shift, held=system.free - self._inner, factorise=True)
        # The u that is 1 at one pin and 0 at the others, and the pin's row of the matrix.
        self._shapes, self._rows = np.zeros((2, len(pins), len(kept)))
        for k, pin in enumerate(pins.tolist()):
            unit = _unit(system, pin)
            self._shapes[k] = unit - self._drained(self._product(unit))
            self._rows[k] = self._product(unit, transposed=True)
        # The sum of each column over the kept rows, as what leaves instead of as a difference.
        losses = system.loss_rates() + shift * system.capacities[0]
        losses -= self._product(1 - kept, transposed=True)
        exchange = self._total(self._rows @ self._shapes.T)
        with np.errstate(all="ignore"):  # a rate may underflow, which ``longest_stay`` shows
            self._factors = _conserving_lu(exchange, self._total(self._shapes @ losses))

    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        """Solve away from the pins by factors, and between them by their rates of exchange."""
        if not len(self._pins):
            return self._away.solve(right, transposed)
        if transposed:
            amounts = self._between_pins(self._total(self._shapes @ right), transposed)
            at_pins = self._system.spread(self._pins, amounts)
            left = right - amounts @ self._rows
            return at_pins + self._drained(left, transposed)
        drained = self._drained(right)
        caught = self._system.pick(self._pins, right) - self._total(self._rows @ drained)
        return drained + self._between_pins(caught) @ self._shapes

    def longest_stay(self) -> float:
        """Estimate the longest mean time that a particle starting at a pin spends in the basins."""
        masses = self._total(self._shapes @ self._system.capacities[0])
        return float(np.abs(self._between_pins(masses, True)).max()) if len(masses) else 0.0

    def _drained(self, right: Array, transposed: bool = False) -> Array:
        """Solve with u = 0 at the pins.

        The right side is scaled to size 1, since the squares of a deep well's times would overflow.
        """
        right = right * self._inner
        size = _largest(self._system, right)[0] or 1.0
        return size * self._away.solve(right / size, transposed)

    def _between_pins(self, right: Array, transposed: bool = False) -> Array:
        factors = self._factors, np.arange(len(right))
        return lu_solve(factors, right, trans=int(transposed), check_finite=False)

    def _product(self, vector: Array, transposed: bool = False) -> Array:
        product = self._system.stiffness_times(vector, transposed)
        return product + self._shift * self._system.mass_times(vector, transposed)

    def forget_options(self) -> None:
        self._away.forget_options()

    def close(self) -> None:
        self._away.close()


def _conserving_lu(exchange: Array, losses: Array) -> Array:
    """Return the LU factors of a matrix that is given by its off-diagonal entries and column sums.

    The entries are those of ``exchange``, and the sums are ``losses``. This is the elimination of
    Grassmann, Taksar and Heyman, which never subtracts.
    """
    factors, losses = exchange.copy(), losses.copy()
    for k in range(len(losses)):
        later = slice(k + 1, None)
        factors[k, k] = losses[k] - factors[later, k].sum()
        factors[later, k] /= factors[k, k]
        factors[later, later] -= np.outer(factors[later, k], factors[k, later])
        losses[later] -= losses[k] / factors[k, k] * factors[k, later]
    return factors
