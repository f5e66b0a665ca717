"""Find what reservoirs add to a network: the source f, and the constant part of each outflow."""

from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.image.network import Links, Network
from fpcloak.model.terms import DECAY


class ReservoirTerms(NamedTuple):
    """These terms give the steady state as  u = ``held`` + v,  where K v = ``source``.

    ``held`` is what the reservoirs would keep each node at, if all its neighbours were empty. So v
    is free of the huge conductances of held faces, and iterations need not cancel those.
    ``outflow`` is what each outlet takes of ``held``, less what it supplies.
    """

    held: Array
    source: Array
    outflow: Array


def reservoir_terms(network: Network, concentrations: Array) -> ReservoirTerms:
    """Return the terms of holes that have these ``concentrations``, by phase. Collective."""
    to_holes = [links for links in network.links() if links.exits]
    levels = _levels(network, to_holes, concentrations)
    held, outflow = np.zeros(network.size), np.zeros(network.outlets.shape[0])
    for links, level in zip(to_holes, levels, strict=True):
        held += network.summed(links.nodes, links.conductances * level)
    np.divide(held, network.jump_rates(), out=held, where=held != 0)
    source = network.exchange(held) - network.decay * held
    if DECAY in network.sinks:
        outflow[network.sinks.index(DECAY)] = network.decay @ held
    for links, level in zip(to_holes, levels, strict=True):
        assert links.exits
        inflows = links.conductances * (level - held[links.nodes - network.start])
        source += network.summed(links.nodes, inflows)
        outflow -= network.by_outlet(links.exits, inflows)
    return ReservoirTerms(held, source, network.slab.total(outflow))


def _levels(network: Network, to_holes: list[Links], concentrations: Array) -> list[Array]:
    """Return the u behind each link to a hole, which is c over the weight on the medium's side.

    Held faces that share a node take their mean, or the penalty would pass between them.
    """
    medium, levels, are_held = network.medium, [], []
    sums, totals = np.zeros((2, network.size))
    for links in to_holes:
        assert links.exits
        levels.append(concentrations[links.exits.holes] / medium.weight[links.exits.phases])
        are_held.append(np.isinf(medium.reactivities[links.exits.holes]))
        sums += network.summed(links.nodes, links.conductances * are_held[-1] * levels[-1])
        totals += network.summed(links.nodes, links.conductances * are_held[-1])
    if network.has_nodes_on_faces:
        for links, level, is_held in zip(to_holes, levels, are_held, strict=True):
            nodes = links.nodes[is_held] - network.start
            level[is_held] = sums[nodes] / totals[nodes]
    return levels
