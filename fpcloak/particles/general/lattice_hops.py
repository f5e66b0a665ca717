"""A particle steps onto the lattice of a map of pixels, walks along it, and steps off it."""

import numpy as np
from numpy.typing import NDArray

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.random_streams import STEP, Key, random_words, uniform
from fpcloak.particles.numerics.vectors import Vector
from fpcloak.particles.tables.coefficient_lookup import medium_at
from fpcloak.particles.tables.coefficient_table import CoefficientTable
from fpcloak.particles.tables.lattice import BUCKET_BITS, END, NO_ZONE, UNSETTLED, Lattice

NO_NODE = -1
WORDS = 64  # that are drawn together, in vector lanes
# After so many steps a walk returns, so that it can be stopped.
_LONGEST_WALK = 2**16
# A walk ends this share of a cell off its node, so that it is in one zone.
_NUDGE = 1e-5


@inlined
def nearby_node(
    lattice: Lattice, coefficients: CoefficientTable, point: Vector, words: Key
) -> tuple[int, float]:
    """Draw a corner of the point's lattice cell, and return that node and the time to reach it.

    Its mean is where the drift takes the point in that time. It is ``NO_NODE`` where no walk on the
    lattice can start.
    """
    width, height = lattice.zones.shape
    x = (point[0] - lattice.origin[0]) / lattice.spacing
    y = (point[1] - lattice.origin[1]) / lattice.spacing
    if not (0 <= x < width - 1 and 0 <= y < height - 1):
        return NO_NODE, 0.0
    i, j = int(x), int(y)
    node, zone, x, y = i * height + j, lattice.zones[i, j], x - i, y - j
    for corner in (node, node + 1, node + height, node + height + 1):
        if zone == NO_ZONE or lattice.kinds[corner] == END:
            return NO_NODE, 0.0
    variance = (x * (1 - x) + y * (1 - y)) * lattice.spacing**2
    delay = variance / (4 * lattice.diffusivities[zone])
    if len(lattice.own_laws):
        local = medium_at(coefficients, np.int32(zone), point, 2)
        delay = variance / (4 * local.root[0] ** 2)
        x += local.drift[0] * delay / lattice.spacing
        y += local.drift[1] * delay / lattice.spacing
    return node + height * (uniform(words[0]) < x) + (uniform(words[1]) < y), delay


@inlined
def _move(lattice: Lattice, kind: np.uint64, word: np.uint32) -> int:
    """Return the change of node that a random word picks, for a node of this kind."""
    # Unsigned indices spare the test for negative ones, on which every step would wait.
    bucket = (kind << np.uint64(BUCKET_BITS)) + np.uint64(word >> (32 - BUCKET_BITS))
    move = int(lattice.buckets[bucket])
    if move == UNSETTLED:
        limits = lattice.thresholds[kind]
        way = int(word >= limits[0]) + int(word >= limits[1]) + int(word >= limits[2])
        move = lattice.moves[kind, way]
    return move


@inlined
def _steps_by_kind(
    lattice: Lattice, node: int, time: float, until: float, words: NDArray[np.uint32]
) -> tuple[int, int, float]:
    """Take a step for each word before ``until``, and return the node, last move and time."""
    move = 0
    for turn in range(WORDS):
        kind = np.uint64(lattice.kinds[np.uint64(node)])
        move = _move(lattice, kind, words[turn])
        node, time = node + move, time + lattice.waits[kind]
        if time >= until:
            break
    return node, move, time


@inlined
def _steps_by_own_laws(
    lattice: Lattice, node: int, time: float, until: float, words: NDArray[np.uint32]
) -> tuple[int, int, float]:
    """Take steps as ``_steps_by_kind`` does, on a lattice where each node has a law of its own."""
    move, moves = 0, lattice.moves[len(lattice.moves) - 1]
    for turn in range(WORDS):
        law, word = lattice.own_laws[np.uint64(node)], words[turn] >> np.uint32(1)
        if law.wait == 0 or time >= until:
            break
        limits = law.thresholds
        way = int(word >= limits[0]) + int(word >= limits[1]) + int(word >= limits[2])
        move = moves[np.uint64(way)]
        node, time = node + move, time + law.wait
    return node, move, time


@inlined
def walk_from(
    lattice: Lattice,
    node: int,
    time: float,
    until: float,
    key: Key,
    steps: int,
    words: NDArray[np.uint32],
) -> tuple[int, int, float, int]:
    """Walk on the lattice from a node, until the lattice ends or the time is ``until``.

    It returns the last node, the last move, the time and the count of steps. A very long walk
    returns sooner. ``words`` is room for random words.
    """
    last, move = steps + _LONGEST_WALK, 0
    while lattice.kinds[node] != END and time < until and steps < last:
        for pair in range(WORDS // 2):
            words[pair], words[WORDS // 2 + pair] = random_words(key, steps + pair, STEP)
        if len(lattice.own_laws):
            node, move, time = _steps_by_own_laws(lattice, node, time, until, words)
        else:
            node, move, time = _steps_by_kind(lattice, node, time, until, words)
        steps += WORDS
    return node, move, time, steps


@inlined
def beside(lattice: Lattice, node: int) -> tuple[Vector, int]:
    """Return a point just off a lattice node, in a cell that has a medium, and the point's zone."""
    i, j = divmod(node, lattice.zones.shape[1])
    right = lattice.zones[i, j] != NO_ZONE or lattice.zones[i, j - 1] != NO_ZONE
    column = i if right else i - 1
    above = lattice.zones[column, j] != NO_ZONE
    x = lattice.origin[0] + lattice.spacing * (i + (_NUDGE if right else -_NUDGE))
    y = lattice.origin[1] + lattice.spacing * (j + (_NUDGE if above else -_NUDGE))
    return (x, y, 0.0), lattice.zones[column, j if above else j - 1]
