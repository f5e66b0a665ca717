"""The evolution takes any linear system: here two coupled blocks, in NumPy alone."""

import numpy as np
import pytest
from scipy.linalg import expm

from fpcloak.fem.algebra.evolution import evolve
from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.algebra.system import NO_POCKET, LinearSolver, LinearSystem, TimeScales

CELLS, TIMES = 30, np.array([0.02, 0.3, 2.0])


class Inverse(LinearSolver):
    def __init__(self, system, matrix):
        super().__init__(system)
        self.inverse = np.linalg.inv(matrix)

    def solve(self, right, transposed=False, allowed_error=0.0):
        return (self.inverse.T if transposed else self.inverse) @ right


class FreeAndBound(LinearSystem):
    """A chain that drains at its first cell, on which particles bind and stay where they are."""

    is_symmetric, outflow_size, time_scales = False, 1, TimeScales(0.01, 2.0, 1.0)

    def __init__(self):
        steps = np.diff(np.eye(CELLS), axis=0, prepend=0)
        binding = np.kron([[3.0, -2.0], [-3.0, 2.0]], np.eye(CELLS) / CELLS)
        self.matrix = np.kron([[1, 0], [0, 0]], steps.T @ steps * CELLS) + binding
        self.free, self.pockets = np.ones(2 * CELLS), np.full(2 * CELLS, NO_POCKET)
        self.capacities = np.array([self.free, np.repeat([0, 1], CELLS)]) / CELLS
        self.load = np.eye(2 * CELLS)[CELLS - 1]

    def stiffness_times(self, u, transposed=False):
        return (self.matrix.T if transposed else self.matrix) @ u

    def mass_times(self, u, transposed=False):
        return u / CELLS

    def jump_rates(self):
        return np.diag(self.matrix)

    def loss_rates(self):
        return self.matrix.sum(axis=0)

    def norm_weights(self):
        return self.capacities[0]

    def steady_outflow(self, load, u):
        return CELLS * u[:1]

    def solver(self, shift, held=None, diagonal=None, factorise=False, like=None):
        return Inverse(self, self.matrix + shift * np.diag(self.capacities[0]))


@pytest.mark.parametrize("supply", [0.0, 5.0])
def test_blocks_a_source_and_many_loads_follow_the_matrix_exponential(supply):
    system = FreeAndBound()
    source = supply * np.eye(2 * CELLS)[CELLS + 7]
    system.source, steady = source if supply else None, np.linalg.solve(system.matrix, source)
    with resolvents(system) as solvers:
        for load in (system.load, np.eye(2 * CELLS)[10]):
            found = evolve(solvers, 1e-10, load=load)
            start = load * CELLS - steady
            u = np.array([expm(-time * CELLS * system.matrix) @ start for time in TIMES]) + steady
            masses = u @ system.capacities.T
            np.testing.assert_allclose(found.masses(TIMES), masses, atol=1e-8)
            taken = 1 + supply * TIMES - masses[:, 0]
            np.testing.assert_allclose(found.absorbed(TIMES)[:, 0], taken, atol=1e-8)
            np.testing.assert_allclose(found.u(TIMES[1:2]), u[1], atol=1e-6)
