"""Find the parts of an image's states that nothing leaves, by switches, resets or sinks."""

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.algebra.closed_classes import closed_classes, reaching, with_ways_in
from fpcloak.fem.algebra.switching_system import StatePockets
from fpcloak.fem.algebra.system import NO_POCKET
from fpcloak.fem.image.state_blocks import GridBlocks
from fpcloak.model.voxels.pores import pores_of

_SOURCE = 0


def pockets_of(blocks: GridBlocks, losses: Array, target: Array) -> StatePockets:
    """Return the pockets of one scheme's blocks.

    ``losses`` are the fluxes to sinks, and ``target`` is the load to which resets lead. Collective.
    """
    comm, (nodes, count) = blocks.networks[0].slab.comm, _graph_nodes(blocks)
    to, start = (nodes[each] for each in blocks.transfers.nonzero())
    resetting, loaded = np.unique(nodes[blocks.resets > 0]), np.unique(nodes[target > 0])
    codes = np.r_[start * count + to, resetting * count + _SOURCE, _SOURCE * count + loaded]
    links = np.column_stack(np.divmod(np.concatenate(comm.allgather(np.unique(codes))), count))
    leaks = np.zeros(count, dtype=bool)
    leaks[np.concatenate(comm.allgather(np.unique(nodes[losses > 0])))] = True
    # A pore that has no unknowns is no pocket.
    is_used = np.zeros(count, dtype=bool)
    is_used[np.concatenate(comm.allgather(np.unique(nodes)))] = True
    is_used[_SOURCE] = _SOURCE in links[:, 1]
    links = links[is_used[links[:, 0]]]
    classes, is_fed = closed_classes(leaks | ~is_used, links)
    pockets = with_ways_in(classes, leaks | ~is_used, links) if is_fed else classes
    starts, ends = (pockets[links] != NO_POCKET).T
    total = int(classes.max(initial=NO_POCKET)) + 1
    recurs, is_fed = classes != NO_POCKET, bool((ends & ~starts).any())
    may_enter = reaching(recurs, links) if is_fed else pockets != NO_POCKET
    return StatePockets(pockets[nodes], recurs[nodes], may_enter[nodes], total, is_fed)


def _graph_nodes(blocks: GridBlocks) -> tuple[Counts, int]:
    """Return each unknown's node in the graph of switches, and how many nodes that has.

    They are the source, each pore of a state that moves, and each unknown of one that does not.
    """
    by_state, count = [], _SOURCE + 1
    for network in blocks.networks:
        if network.medium.is_immobile:
            own, added = network.start + np.arange(network.size), network.unknowns
        else:
            pores = pores_of(network.medium)
            own, added = network.at_nodes(network.slab.of_voxels(pores.part)), pores.count
        by_state.append(own.astype(np.int64) + count)
        count += added
    return blocks.joined(by_state), count
