"""In 1D a particle hops from node to node, with the exact chances and three moments of the time.

Each hop is the coarsest of its node that is short beside the next output time, and beside the
earliest time at which the particle may end. So hops lengthen as time goes on.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy import float32 as f32

from fpcloak.arrays import Array, Counts
from fpcloak.particles.box_table import Log, log_end, log_snapshot
from fpcloak.particles.line.excursions import DECAYED, TO_LEFT, TO_RIGHT
from fpcloak.particles.line.hop_table import DECAYING, TIME_SPENT, LineTables
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.numba_internals import is_raised, larger, smaller
from fpcloak.particles.numerics.random_streams import (
    DETAIL,
    START,
    STEP,
    Key,
    gamma,
    random_words,
    stream_key,
    uniform,
)

# Particles need some hops to forget the nodes at which they were when their hops lengthened.
_HOPS_BEFORE_AN_OUTPUT = 8


@inlined
def _first_hop(tables: LineTables, x: float, key: Key) -> tuple[int, int]:
    """Return a hop from an end of the cell that holds x, and the laps that it takes to get there.

    The end is drawn so that its mean is x.
    """
    link = tables.link_of_cell[np.searchsorted(tables.borders, x)]
    low, high = tables.ends[link, 0], tables.ends[link, 1]
    node = link + (uniform(random_words(key, 0, START)[0]) * (high - low) < x - low)
    laps, node = divmod(node, len(tables.ends))
    return tables.finest_hops[node], laps


@inlined
def _longest_scale(tables: LineTables, stage: int, so_far: float) -> float:
    """Return the longest scale of a hop before an output time. It never falls below ``so_far``."""
    end = tables.times[stage]
    interval = end - tables.times[stage - 1] if stage else end
    longest = smaller(tables.of_output_time * end, interval / _HOPS_BEFORE_AN_OUTPUT)
    return larger(smaller(longest, tables.lap_scale) if tables.counts_laps else longest, so_far)


@inlined
def coarsest_hop(tables: LineTables, index: int, time: float, longest: float) -> int:
    """Return the coarsest hop that may be taken at this time, from the node of hop ``index``."""
    hops = tables.hops
    longest = smaller(longest, tables.of_exit_time * (time + hops[index].to_sink))
    while hops[index].scale > longest:
        index -= 1
    while hops[index].next_scale <= longest:
        index += 1
    return index


@inlined
def _laps_to(node: int, side: int, other: int) -> int:
    """Return the laps from a node to another node, or to a link, that lies on this side of it."""
    return -int(other >= node) if side == TO_LEFT else int(other < node)


@inlined
def drawn_hop(hop: Any, key: Key, steps: int, gammas: int) -> tuple[int, float, int]:
    """Draw a hop's outcome and its duration, and move ``gammas`` past the numbers used."""
    chance = uniform(random_words(key, steps, STEP)[0])
    outcome = int(chance >= hop.chances[0]) + int(chance >= hop.chances[1])
    variate, gammas = gamma(f32(hop.times[outcome, 2]), key, gammas)
    return outcome, hop.times[outcome, 0] + hop.times[outcome, 1] * variate, gammas


@inlined
def laps_of_hop(hop: Any, side: int) -> int:
    """Return the laps of a hop, whose last link is that on the near side of its end."""
    return _laps_to(hop.node, side, hop.neighbours[side] - side)


@inlined
def _side_of_node(tables: LineTables, segments: Any, weight: int, word: np.uint32) -> int:
    """Draw one of the two segments beside a node, by a weight of their excursions from it."""
    left, right = tables.weights[segments[0], 1, weight], tables.weights[segments[1], 0, weight]
    return TO_LEFT if uniform(word) * (left + right) < left else TO_RIGHT


@inlined
def link_in_hop(
    tables: LineTables, hop: Any, weight: int, key: Key, draws: int
) -> tuple[Any, int, float, int, int]:
    """Draw the link in which a hop's paths spend their time, or decay, down through its segments.

    It returns that link, its side of the node from which they entered it, a uniform number, the
    laps from the hop's node, and ``draws`` moved past the numbers used.
    """
    choice, along = random_words(key, draws, DETAIL)
    first_side = side = _side_of_node(tables, hop.segments, weight, choice)
    segment = np.int64(hop.segments[side])
    while segment >= len(tables.ends):
        draws += 1
        choice, depth = random_words(key, draws, DETAIL)
        halves, end = tables.halves[segment], 1 - side
        before_the_middle = tables.weights[halves[end], end, weight]
        if uniform(depth) * tables.weights[segment, end, weight] < before_the_middle:
            segment = halves[end]
        else:
            side = _side_of_node(tables, halves, weight, choice)
            segment = halves[side]
    return segment, side, uniform(along), _laps_to(hop.node, first_side, segment), draws + 1


@inlined
def _place_in_hop(
    tables: LineTables, hop: Any, weight: int, key: Key, draws: int
) -> tuple[float, int, int]:
    """Draw an x in the link of ``link_in_hop``, and return it with the laps and ``draws``."""
    link, _, along, laps, draws = link_in_hop(tables, hop, weight, key, draws)
    low, high = tables.ends[link, 0], tables.ends[link, 1]
    return low + along * (high - low), laps, draws


def _run(
    tables: LineTables, starts: Array, zones: Counts, seed: int, first: int, log: Log, stop: Any
) -> None:
    for particle in range(len(log.fate)):
        key = stream_key(seed, first + particle)
        index, laps = _first_hop(tables, starts[particle, 0], key)
        time, stage, steps, draws, gammas = 0.0, 0, 0, 0, 0
        longest = _longest_scale(tables, 0, 0.0)
        while not is_raised(stop):
            hop = tables.hops[coarsest_hop(tables, index, time, longest)]
            outcome, duration, gammas = drawn_hop(hop, key, steps, gammas)
            time, steps = time + duration, steps + 1
            while stage < len(tables.times) and tables.times[stage] < time:
                if particle < log.snapshots.shape[1]:
                    x, further, draws = _place_in_hop(tables, hop, TIME_SPENT, key, draws)
                    x += tables.counts_laps * (laps + further) * tables.period
                    log_snapshot(log, particle, stage, (x,), False)
                stage += 1
                longest = _longest_scale(tables, min(stage, len(tables.times) - 1), longest)
            if stage == len(tables.times):
                break
            if outcome == DECAYED:
                x = _place_in_hop(tables, hop, DECAYING, key, draws)[0]
                log_end(log, particle, tables.decay_fate, stage, time, (x,))
                break
            index = np.int64(hop.targets[outcome])
            if index < 0:
                edge = -1 - index
                log_end(log, particle, tables.fates[edge], stage, time, (tables.ends[edge, 0],))
                break
            laps += laps_of_hop(hop, outcome)
        log.steps[0] += steps


@cache
def hop_kernel() -> Kernel:
    """Return the ``adaptive`` kernel for a 1D case."""
    return Kernel(_run, "hops_1d")
