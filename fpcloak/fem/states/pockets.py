"""Find the parts of all states together that nothing leaves.

They are the closed classes of a graph. Its nodes are each pocket of a mobile state's own medium
and the rest of that medium, each site of an immobile state, and the act of resetting.
"""

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.algebra.closed_classes import closed_classes, reaching, with_ways_in
from fpcloak.fem.algebra.switching_system import StatePockets
from fpcloak.fem.algebra.system import NO_POCKET
from fpcloak.fem.states.blocks import StateBlock

_RESETTING = 0


def pockets_of(
    blocks: list[StateBlock],
    order: list[int],
    rates: dict[tuple[int, int], Array],
    decays: dict[int, Array],
    resets: dict[int, Array],
    start_state: int,
    source: Array,
    resets_hold: bool = False,
) -> StatePockets:
    """Return the pockets of blocks with these rates at their sites. Collective.

    The unknowns of the states follow each other in this ``order``. If the ``resets_hold`` their
    particles, all that is reached between two resets is a pocket.
    """
    sites, count = blocks[0].sites, 1
    comm, at_sites, at_unknowns, leaking = sites.space.comm, [], [], []
    first_sites = np.cumsum([0, *comm.allgather(len(sites))])
    for state, block in enumerate(blocks):
        if operators := block.operators:
            leaking.append(np.array([count]))  # all that can reach a sink by itself
            at_sites.append(count + 1 + operators.domain.cells.pocket[sites.cells])
            at_unknowns.append(count + 1 + operators.pockets)
            count += 1 + operators.pocket_count
        else:
            nodes = count + first_sites[comm.rank] + np.arange(len(sites))
            leaking.append(nodes[decays[state] > 0] if state in decays else nodes[:0])
            at_sites.append(nodes)
            at_unknowns.append(nodes)
            count += first_sites[-1]

    def links_from(state: int, rate: Array, ends: Counts | int) -> Counts:
        acts = (rate > 0) & _may_hold_mass(blocks[state])
        return at_sites[state][acts] * count + np.broadcast_to(ends, len(sites))[acts]

    links = [links_from(start, rate, at_sites[end]) for (start, end), rate in rates.items()]
    links += [links_from(state, rate, _RESETTING) for state, rate in resets.items()]
    links.append(_RESETTING * count + at_sites[start_state][source > 0])
    mine = np.unique(np.concatenate(links)), np.concatenate(leaking)
    codes, leaks = map(np.concatenate, zip(*comm.allgather(mine), strict=True))
    pairs = np.column_stack(np.divmod(codes, count))
    if not (pairs[:, 1] == _RESETTING).any():  # then the source's links would feed pockets
        pairs, leaks = pairs[pairs[:, 0] != _RESETTING], np.r_[leaks, _RESETTING]
    is_leaking = np.isin(np.arange(count), leaks)
    classes, is_fed = closed_classes(is_leaking, pairs, _RESETTING if resets_hold else None)
    pockets = with_ways_in(classes, is_leaking, pairs) if is_fed and not resets_hold else classes
    may_enter = reaching(pockets != NO_POCKET, pairs) if is_fed else pockets != NO_POCKET
    nodes = np.concatenate([at_unknowns[state] for state in order])
    return StatePockets(
        of_unknowns=pockets[nodes],
        recurs=classes[nodes] != NO_POCKET,
        may_enter=may_enter[nodes],
        total=int(pockets.max(initial=NO_POCKET)) + 1,
        is_fed=resets_hold or bool((may_enter & (pockets == NO_POCKET)).any()),
        resets_hold=resets_hold,
    )


def _may_hold_mass(block: StateBlock) -> Flags | bool:
    """Return at which sites a state can have mass: a mobile one has none on the source's own."""
    if block.operators is None:
        return True
    return block.sites.joined(block.operators.values.capacity) > 0
