"""Find the pockets of a system whose parts are linked one way, as by switches and resets."""

import numpy as np
from scipy import sparse

from fpcloak.arrays import Counts, Flags
from fpcloak.fem.algebra.system import NO_POCKET


def communicating_classes(count: int, links: Counts) -> Counts:
    """Number so many nodes alike if each can reach the other by links [link][from, to]."""
    graph = sparse.csr_array((np.ones(len(links)), tuple(links.T)), (count, count))
    return sparse.csgraph.connected_components(graph, connection="strong")[1]


def closed_classes(leaks: Flags, links: Counts, held: int | None = None) -> tuple[Counts, bool]:
    """Return each node's pocket or ``NO_POCKET``, and whether a link leads into one from outside.

    A pocket is a class of nodes that reach each other by ``links`` [link][from, to], of which none
    ``leaks`` to a sink or has a link to another class. The class of a node that is ``held``
    counts as one in any case.
    """
    classes = communicating_classes(len(leaks), links)
    start, end = classes[links].T
    is_open = np.bincount(classes, leaks) > 0
    is_open[start[start != end]] = True
    if held is not None:
        is_open[classes[held]] = False
    pockets = np.where(is_open, NO_POCKET, np.cumsum(~is_open) - 1)[classes]
    return pockets, bool((is_open[start] & ~is_open[end]).any())
