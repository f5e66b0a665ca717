"""Solve for several states that move, with the unknowns of each node side by side.

The multigrid's smoother inverts the switches at each node exactly, so they may be of any speed.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array
from fpcloak.fem.algebra.system import LinearSystem
from fpcloak.fem.image.index_limit import require_indices
from fpcloak.fem.image.network_solver import NetworkSolver, distributed, hold_at_zero
from fpcloak.fem.image.network_system import NetworkSystem


class CoupledSolver(NetworkSolver):
    """This solver inverts the matrices of some ``moving`` states, and the switches between them.

    For unit u, ``between`` [to][from] has the fluxes of those, and ``lost`` any further loss.
    Its vectors have one block for each state. Every method is collective.
    """

    def __init__(
        self,
        system: LinearSystem,
        moving: Sequence[NetworkSystem],
        lost: Array,
        between: sparse.csr_array,
        held: Array | None,
        factorise: bool,
    ) -> None:
        network, self._states = moving[0].network, len(moving)
        comm, start = network.slab.comm, network.start * self._states
        own = [s.network.stiffness(part) for s, part in zip(moving, self._split(lost), strict=True)]
        switches = (sparse.diags_array(between.sum(axis=0)) - between).tocoo()
        places = np.arange(len(lost)).reshape(-1, self._states).T.ravel()
        entries = switches.data, (places[switches.row], places[switches.col] + start)
        rows = sparse.csr_array(entries, (len(lost), network.unknowns * self._states))
        for unit, of_state in zip(np.eye(self._states), own, strict=True):
            rows += sparse.kron(of_state, sparse.csr_array(np.diag(unit)), "csr")
        require_indices(rows.shape[1], max(comm.allgather(rows.nnz)), comm.size)
        matrix = distributed(rows, len(lost), comm, self._states)
        if held is not None:
            hold_at_zero(matrix, places[held > 0] + start)
        super().__init__(matrix, own, system, network, moving[0].settings, factorise)

    def _split(self, vector: Array) -> Array:
        return vector.reshape(self._states, -1)

    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        by_node = super().solve(self._split(right).T.ravel(), transposed, allowed_error)
        return by_node.reshape(-1, self._states).T.ravel()
