"""Solve for all states of an image at once, with the immobile ones eliminated exactly.

An immobile unknown is linked only to those at its own place. Without it, what would have been bound
and released goes straight on, and what would have been lost there is lost at once. One state that
moves is then left with a symmetric matrix, which costs no more than without binding.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array
from fpcloak.fem.algebra.system import LinearSolver, LinearSystem
from fpcloak.fem.image.coupled_solver import CoupledSolver
from fpcloak.fem.image.network_system import NetworkSystem
from fpcloak.fem.image.state_blocks import GridBlocks


class GridStateSolver(LinearSolver):
    """This solver inverts K with ``added`` on its diagonal, and with resets as a mere loss.

    ``moving`` are the systems of the states that move. Iterations may leave the ``least_error``.
    Every method is collective.
    """

    def __init__(
        self,
        system: LinearSystem,
        blocks: GridBlocks,
        moving: Sequence[NetworkSystem],
        added: Array,
        held: Array | None,
        factorise: bool,
        least_error: float,
    ) -> None:
        super().__init__(system)
        self._size, transfers = blocks.mobile_size, blocks.transfers
        mobile, immobile = slice(self._size), slice(self._size, None)
        lost = added + blocks.resets
        lost[immobile] += blocks.decay[immobile]
        if held is not None:  # what goes to a held unknown is lost
            kept = sparse.diags_array(1 - held)
            lost += held @ transfers + held * blocks.capacity
            transfers = (kept @ transfers @ kept).tocsr()
        self._binding, self._release = transfers[immobile, mobile], transfers[mobile, immobile]
        leaving = (lost + transfers.sum(axis=0))[immobile]
        self._stays = _inverse(leaving, transfers[immobile, immobile], len(blocks.immobile))
        # These are sums of fluxes and no differences, so fast switches cost no digits.
        bound = self._stays @ self._binding
        lost, between = lost[mobile] + lost[immobile] @ bound, transfers[mobile, mobile]
        held = None if held is None else held[mobile]
        self._inner: LinearSolver
        if len(moving) == 1:
            self._inner = moving[0].solver(0.0, held, lost, factorise)
        else:
            between = (between + self._release @ bound).tocsr()
            between -= sparse.diags_array(between.diagonal())
            self._inner = CoupledSolver(system, moving, lost, between, held, factorise)
        self.is_direct = self._inner.is_direct
        self._least_error = 0.0 if self.is_direct else least_error

    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        binding, release, stays = self._binding, self._release, self._stays
        if transposed:
            binding, release, stays = release.T, binding.T, stays.T
        of_mobile, of_immobile = np.split(right, [self._size])
        allowed_error = max(allowed_error, self._least_error)
        u = self._inner.solve(
            of_mobile + release @ (stays @ of_immobile), transposed, allowed_error
        )
        return np.r_[u, stays @ (of_immobile + binding @ u)]

    def unused_options(self) -> frozenset[str]:
        return self._inner.unused_options()

    def forget_options(self) -> None:
        self._inner.forget_options()

    def close(self) -> None:
        self._inner.close()


def _inverse(leaving: Array, between: sparse.csr_array, states: int) -> sparse.csr_array:
    """Return the inverse of diag(leaving) − between, for immobile states with the same nodes."""
    if not between.nnz:
        return sparse.diags_array(1 / leaving, shape=between.shape, format="csr")
    nodes, entries = len(leaving) // states, (sparse.diags_array(leaving) - between).tocoo()
    matrices = np.zeros((nodes, states, states))
    matrices[entries.row % nodes, entries.row // nodes, entries.col // nodes] = entries.data
    node, row, column = np.indices(matrices.shape).reshape(3, -1)
    where = row * nodes + node, column * nodes + node
    return sparse.csr_array((np.linalg.inv(matrices).ravel(), where), between.shape)
