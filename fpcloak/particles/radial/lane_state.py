"""What ``adaptive`` holds for each of the particles that it advances side by side."""

from typing import Any, NamedTuple

import numpy as np

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import load, store
from fpcloak.particles.numerics.random_streams import Key
from fpcloak.particles.numerics.vectors import Vector

# Few enough for all rows to stay in the first cache.
LANES = 128
# A lane's ROW is a sphere's number, IN_BAND, FREE or this.
AT_SINK = -4

# Rows of lengths. A free lane has a point as its PLACE, and steps by REACH·HEADING. A hopping lane
# has a direction there, and HEADING is the direction after the hop; in the band, REACH is its
# height, and on a sphere it is 1. The laws of a step hold times and clocks over REACH².
PLACE, HEADING, REACH, LENGTHS = 0, 3, 6, 7
# Rows of instants. DEADLINE is the next output time.
NOW, DEADLINE, INSTANTS = range(3)
# Rows of singles: a step's variates, and what its law makes of them.
WAIT, COSINE, SINE, DURATION, CLOCK, ALIGNMENT, ANGLE, SINGLES = range(8)
# Rows of integers. UNENTERED is the core's sphere until the particle gets there. STEPS and
# STEPS_HIGH count steps in 64 bits, and DRAWS counts the random numbers that went into snapshots.
KEY0, KEY1, WORD0, WORD1, STEPS, STEPS_HIGH, DRAWS = range(7)
ROW, LINE, TARGET, UNENTERED, ATTENTION, PARTICLE, STAGE, INTEGERS = range(7, 15)


class Lanes(NamedTuple):
    """Arrays of [row][lane]. Instants are doubles, and lengths are too if a case needs that."""

    lengths: Any
    instants: Any
    singles: Any
    integers: Any


@inlined
def vector_in(lanes: Lanes, row: int, lane: int) -> Vector:
    return lanes.lengths[row, lane], lanes.lengths[row + 1, lane], lanes.lengths[row + 2, lane]


@inlined
def put_vector(lanes: Lanes, row: int, lane: int, vector: Vector) -> None:
    for axis in range(3):
        lanes.lengths[row + axis, lane] = vector[axis]


@inlined
def load_vectors(lanes: Lanes, row: int, lane: int, dimension: int) -> Vector:
    """The vectors of a pack of lanes."""
    x, y = load(lanes.lengths, row, lane), load(lanes.lengths, row + 1, lane)
    return x, y, load(lanes.lengths, row + 2, lane) if dimension == 3 else 0.0


@inlined
def store_vectors(lanes: Lanes, row: int, lane: int, vectors: Vector, dimension: int) -> None:
    store(lanes.lengths, row, lane, vectors[0])
    store(lanes.lengths, row + 1, lane, vectors[1])
    if dimension == 3:
        store(lanes.lengths, row + 2, lane, vectors[2])


@inlined
def key_in(lanes: Lanes, lane: int) -> Key:
    return np.uint32(lanes.integers[KEY0, lane]), np.uint32(lanes.integers[KEY1, lane])


@inlined
def steps_in(lanes: Lanes, lane: int) -> int:
    return (np.int64(lanes.integers[STEPS_HIGH, lane]) << 32) + np.uint32(
        lanes.integers[STEPS, lane]
    )


@inlined
def copy_lane(lanes: Lanes, source: int, target: int) -> None:
    for row in range(LENGTHS):
        lanes.lengths[row, target] = lanes.lengths[row, source]
    for row in range(INSTANTS):
        lanes.instants[row, target] = lanes.instants[row, source]
    for row in range(SINGLES):
        lanes.singles[row, target] = lanes.singles[row, source]
    for row in range(INTEGERS):
        lanes.integers[row, target] = lanes.integers[row, source]
