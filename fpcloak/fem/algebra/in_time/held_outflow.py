"""Read what leaves through the unknowns that are held, from the residual of the equation.

The residual at those unknowns alone conserves mass, but where along a wall it leaves converges
slowly. So the *sharpened* outflow adds where the rest of the residual would soon arrive, as
solutions of the backward problem tell.
"""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.system import LinearSolver, LinearSystem

# Tables are kept for at most so many held unknowns, and with at most so many numbers.
_MOST_HELD, _MOST_NUMBERS = 600, 3e7


class HeldOutflow:
    """This gives outflows as [load][plain entries, then sharpened ones]. It is collective."""

    def __init__(self, system: LinearSystem, solver: LinearSolver, shift: float) -> None:
        """Tabulate each held unknown's outflow, and its backward solution by a shift's solver."""
        self._system, nothing = system, np.zeros(system.own_size)
        own = system.start + np.flatnonzero(system.free == 0)
        held, sizes = (
            np.concatenate(system.comm.allgather(own)),
            system.comm.allgather(len(nothing)),
        )
        self._outflows: Array | None = None
        if not (0 < len(held) <= min(_MOST_HELD, _MOST_NUMBERS / max(sizes)) and solver.is_direct):
            return
        units = [system.spread(held[n : n + 1], np.ones(1)) for n in range(len(held))]
        self._outflows = np.array([system.steady_outflow(unit, nothing) for unit in units])
        self._is_mine = np.isin(held, own)
        pushes = (
            system.stiffness_times(unit, True) + shift * system.mass_times(unit, True)
            for unit in units
        )
        self._arriving = -np.array([solver.solve(push * system.free, True) for push in pushes])
        self._arriving *= system.free

    def of_loads(self, loads: Array) -> Array:
        """Return what leaves at once of these loads [load][unknown]."""
        system = self._system
        if self._outflows is None:
            plain = np.array([system.steady_outflow(load, 0 * load) for load in loads])
        else:
            plain = system.total(loads[:, system.free == 0] @ self._outflows[self._is_mine])
        return self.sharpened(plain, loads)

    def sharpened(self, plain: Array, residuals: Array) -> Array:
        """Return ``plain`` outflows, and beside them those that count their ``residuals`` too."""
        if self._outflows is None:
            return np.hstack([plain, plain])
        arriving = self._system.total(residuals @ self._arriving.T)
        return np.hstack([plain, plain + arriving @ self._outflows])
