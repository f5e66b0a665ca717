"""Find the pockets of a system whose parts are linked one way, as by switches and resets."""

import numpy as np
from scipy import sparse

from fpcloak.arrays import Counts, Flags
from fpcloak.fem.algebra.system import NO_POCKET


def communicating_classes(count: int, links: Counts) -> Counts:
    """Number so many nodes alike if each can reach the other by links [link][from, to]."""
    return sparse.csgraph.connected_components(_graph(count, links), connection="strong")[1]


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


def reaching(goals: Flags, links: Counts) -> Flags:
    """Return which nodes can reach one of the ``goals`` by links, or are one."""
    count = len(goals)
    to_end = np.column_stack([np.flatnonzero(goals), np.full(goals.sum(), count)])
    backwards = _graph(count + 1, np.vstack([links, to_end])[:, ::-1])
    found = sparse.csgraph.breadth_first_order(backwards, count, return_predecessors=False)
    return np.isin(np.arange(count), found)


def with_ways_in(pockets: Counts, leaks: Flags, links: Counts) -> Counts:
    """Return each node's pocket, once a pocket has taken in the nodes that lead nowhere else.

    Such are the bound states of a closed pore, where nothing binds but something would be released.
    """
    count, stays = len(leaks), ~reaching(leaks, links)
    joined = _graph(count, links[stays[links[:, 0]]])
    parts, part = sparse.csgraph.connected_components(joined, directed=False)
    lowest, highest, closed = np.full(parts, count), np.full(parts, NO_POCKET), pockets != NO_POCKET
    np.minimum.at(lowest, part[closed], pockets[closed])
    np.maximum.at(highest, part[closed], pockets[closed])
    return np.where((lowest == highest)[part], highest[part], pockets)


def _graph(count: int, links: Counts) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(links)), tuple(links.T)), (count, count))
