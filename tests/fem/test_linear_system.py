"""The evolution takes any linear system: here two coupled blocks, in NumPy alone."""

import numpy as np
import pytest
from scipy.linalg import expm

from fpcloak.fem.algebra.closed_classes import closed_classes
from fpcloak.fem.algebra.evolution import evolve
from fpcloak.fem.algebra.resetting import ResetSolver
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


class Switching(FreeAndBound):
    """The chain with any rates of release, and with resets to its last cell."""

    may_stay_long = True

    def __init__(self, release, reset):
        super().__init__()
        steps, cell = np.diff(np.eye(CELLS), axis=0, prepend=0), np.eye(CELLS) / CELLS
        self.rates = np.repeat([reset / CELLS, 0], CELLS)
        self.sparse_part = np.diag(self.rates) + np.block(
            [[steps.T @ steps * CELLS + 3 * cell, -release * cell], [-3 * cell, release * cell]]
        )
        self.matrix = self.sparse_part - np.outer(self.load, self.rates)
        links = np.argwhere(self.matrix.T < 0)
        self.pockets, self.feeds_pockets = closed_classes(np.arange(2 * CELLS) == 0, links)
        self.pocket_count = self.pockets.max() + 1

    def solver(self, shift, held=None, diagonal=None, factorise=False, like=None):
        kept = self.free if held is None else self.free - held
        matrix = (self.sparse_part + shift * np.diag(self.capacities[0])) * np.outer(kept, kept)
        inner = Inverse(self, matrix + np.diag(1 - kept))
        return ResetSolver(self, inner, self.rates, self.load, shift, held)


@pytest.mark.parametrize(
    ("release", "reset"), [(2.0, 5.0), (1e-5, 0.0), (2.0, 150.0), (np.arange(CELLS) % 2, 5.0)]
)
def test_resets_slow_release_and_binding_for_ever_follow_the_matrix_exponential(release, reset):
    system, times = Switching(release, reset), np.r_[TIMES, 300.0]
    assert system.feeds_pockets == (np.min(release) == 0)
    with resolvents(system) as solvers:
        found = evolve(solvers, 1e-10)
    u = np.array([expm(-time * CELLS * system.matrix) @ system.load * CELLS for time in times])
    masses = u @ system.capacities.T
    np.testing.assert_allclose(found.masses(times), masses, atol=1e-8)
    np.testing.assert_allclose(found.absorbed(times)[:, 0], 1 - masses[:, 0], atol=1e-8)
    share = 1 - masses[-1, 0] if system.feeds_pockets else 1
    assert found.sink_moments[0, 0] == pytest.approx(share, abs=1e-8)
