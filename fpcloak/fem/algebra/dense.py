"""Solve a small symmetric system for all times by its modes, which is cheaper than projecting."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution, Flows
from fpcloak.fem.algebra.krylov import ModalSolution
from fpcloak.fem.algebra.system import NO_POCKET, LinearSolver, LinearSystem, TimeScales

# A mode that has fallen by so many factors of e at the earliest time counts only in the moments.
_GONE = 60.0


@dataclass(eq=False)
class DenseSystem(LinearSystem):
    """A dense system holds K and M as symmetric arrays, on one rank. All of it drains.

    The outflow of the u for which K u = b is ``of_load``·b + ``of_u``·u, with one entry a sink.
    """

    stiffness: Array
    mass: Array
    load: Array
    free: Array
    of_load: Array
    of_u: Array
    time_scales: TimeScales

    def __post_init__(self) -> None:
        self.capacities, self.outflow_size = self.mass.sum(axis=0)[None], len(self.of_u)
        self.pockets = np.full(len(self.free), NO_POCKET)

    def stiffness_times(self, u: Array, transposed: bool = False) -> Array:
        return u @ self.stiffness

    def mass_times(self, u: Array, transposed: bool = False) -> Array:
        return u @ self.mass

    def jump_rates(self) -> Array:
        return self.stiffness.diagonal() * self.free

    def loss_rates(self) -> Array:
        return self.of_u[~self.of_load.any(axis=1)].sum(axis=0)

    def norm_weights(self) -> Array:
        return self.mass.diagonal()

    def steady_outflow(self, load: Array, u: Array) -> Array:
        return load @ self.of_load.T + u @ self.of_u.T

    def solver(
        self,
        shift: float,
        held: Array | None = None,
        diagonal: Array | None = None,
        factorise: bool = False,
        like: Any = None,
    ) -> LinearSolver:
        matrix = self.stiffness + shift * self.mass
        kept = self.free if held is None else self.free - held
        added = 1 - kept + (0.0 if diagonal is None else diagonal)
        return _DenseSolver(self, matrix * np.outer(kept, kept) + np.diag(added))

    @cached_property
    def in_modes(self) -> Evolution:
        """The evolution as a sum of modes. Its ``imbalance`` shows what rounding has done."""
        inner, floor = np.flatnonzero(self.free), self.time_scales.slow_rate
        stiffness, mass = (each[inner][:, inner] for each in (self.stiffness, self.mass))
        # Lifetimes, and not rates, are the eigenvalues, so that the slowest have the most digits.
        lifetimes, shapes = linalg.eigh(mass, stiffness + floor * mass, check_finite=False)
        rates, modes = 1 / lifetimes - floor, np.zeros((len(inner), len(self.free)))
        steady_outflow, steady = self._steady_state()
        load = self.load - self.mass @ steady
        modes[:, inner] = (shapes * (load[inner] @ shapes) / lifetimes).T
        integrals = modes / rates[:, None]
        pending, time_integral = self.steady_outflow(modes @ self.mass, integrals), integrals.sum(0)
        shares = self.steady_outflow(load, time_integral)
        moments = np.array([shares, 1 / rates @ pending, 2 / rates**2 @ pending])
        lasting = rates * self.time_scales.earliest < _GONE
        rates, modes = rates[lasting], modes[lasting]
        flows = Flows(moments, pending[lasting], steady_outflow)
        projected = ModalSolution(rates, np.eye(len(rates)))
        return Evolution(
            projected=projected,
            earlier=projected,
            basis=modes,
            stationary_part=steady,
            time_integral=time_integral,
            capacities=np.vstack([modes @ self.capacities.T, self.capacities @ steady]),
            flows=flows,
            totals=flows.by_sink(self),
            initial_mass=float(self.load.sum()),
            exit_times=np.full(len(self.free), np.nan),
            earliest=self.time_scales.earliest,
            is_fed=self.source is not None,
        )

    def _steady_state(self) -> tuple[Array, Array]:
        """Return the rate of outflow and the u that the source keeps up in the end."""
        if self.source is None:
            return np.zeros(self.outflow_size), np.zeros(len(self.free))
        u = self.solver(0.0).solve(self.source * self.free)
        return self.steady_outflow(self.source, u) + self.supplied_outflow, u + self.held


class _DenseSolver(LinearSolver):
    def __init__(self, system: LinearSystem, matrix: Array) -> None:
        super().__init__(system)
        self._factors = linalg.cho_factor(matrix, check_finite=False)

    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        return linalg.cho_solve(self._factors, right, check_finite=False)
