"""Build the first coarse level of the multigrid, which an image's grid gives almost for nothing."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fpcloak.arrays import Counts
from fpcloak.fem.image.network import Network

# A link is strong from this share of the diagonal at its ends. A whole cell's link in 3D has 1/6.
_STRONG = 0.02
# If a node's links are less than this share of its diagonal, smoothing alone settles it.
_SETTLED = 0.2


def shared_aggregates(network: Network, rows: Sequence[sparse.csr_array]) -> tuple[int, Counts]:
    """Return the ``aggregates`` whose nodes belong together by the ``rows`` of every state."""
    count, of_nodes = aggregates(network, rows[0])
    for of_state in rows[1:]:
        codes = aggregates(network, of_state)[1].astype(np.int64) * count + of_nodes
        distinct, of_nodes = np.unique(codes, return_inverse=True)
        count = len(distinct)
    return count, of_nodes


def aggregates(network: Network, rows: sparse.csr_array) -> tuple[int, Counts]:
    """Return the number of this rank's aggregates, and the aggregate of each node.

    An aggregate is what strong links join within a block that is two cells wide. ``rows`` are this
    rank's rows of the matrix.
    """
    slab, links = network.slab, rows[:, network.start : network.start + network.size]
    pairs_of_layers = np.ix_(*[(layers + 1) // 2 for layers in slab.layers])
    block_of_cell = np.ravel_multi_index(pairs_of_layers, tuple(slab.shape // 2 + 1))
    block = network.at_nodes(block_of_cell.astype(np.int32))
    diagonal, per_row = links.diagonal(), np.diff(links.indptr)
    is_settled = rows.sum(axis=1) > (1 - _SETTLED) * diagonal
    root = np.sqrt(diagonal * _STRONG)
    joins = -links.data >= np.repeat(root, per_row) * root[links.indices]
    joins |= np.repeat(is_settled, per_row) & is_settled[links.indices]
    joins &= np.repeat(block, per_row) == block[links.indices]
    links.data *= joins
    links.eliminate_zeros()
    # Links run both ways, so SciPy need not make the transpose.
    return connected_components(links, connection="strong")
