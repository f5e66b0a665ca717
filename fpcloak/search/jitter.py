"""Add noise to exact positions if a free key moves an outline.

The density jumps at a wall, and at most interfaces. So ln L would jump whenever the outline passed
a position, and have no slope to follow. With noise of a known size it is smooth, and still exact.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array
from fpcloak.search.jumps import JumpSet
from fpcloak.search.unknowns import Unknowns, unless_impossible

# The noise is to be this part of the jumps' spread, in the places where that is least.
_OF_THE_SPREAD, _LEAST, _NEIGHBOURS, _PLACES = 0.2, 0.05, 50, 1000
# A key is moved by this part of its limits, to see whether an outline moves with it.
_NUDGE = 1e-6


def frees_an_outline(unknowns: Unknowns) -> bool:
    from fpcloak.fem.propagator.fixed import moves_outlines  # it loads the solver

    guess = unknowns.guess
    case, moves = unknowns.case_at(guess), np.diag(np.where(guess > 0.5, -_NUDGE, _NUDGE))

    def moves_one(move: Array) -> bool:
        return bool(unless_impossible(lambda: moves_outlines(case, unknowns.case_at(guess + move))))

    return any(moves_one(moves[n]) for n, unknown in enumerate(unknowns.each) if unknown.path)


def jittered(jumps: JumpSet, least_noise: float, seed: int) -> JumpSet:
    """Return the jumps with as much more noise as they need, if they have at least so much."""
    wanted = _OF_THE_SPREAD * _least_spread(jumps)
    if least_noise >= wanted:
        return jumps
    jitter, points = math.sqrt(wanted**2 - least_noise**2), jumps.rows.points
    # Its own stream keeps it apart from any with which a user has simulated the data.
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(len(points),)))
    rows = replace(jumps.rows, points=points + random.normal(0, jitter, points.shape))
    return replace(jumps, rows=rows, jitter=jitter)


def _least_spread(jumps: JumpSet) -> float:
    """Return the root mean square of a jump on one axis, in the slowest places."""
    starts = jumps.starts[jumps.is_plain]
    squares = np.mean((jumps.ends[jumps.is_plain] - starts) ** 2, axis=1)
    places, count = starts[:: len(starts) // _PLACES + 1], min(_NEIGHBOURS, len(starts))
    nearest = KDTree(starts).query(places, range(1, count + 1))[1]
    return math.sqrt(np.quantile(squares[nearest].mean(axis=1), _LEAST))
