"""The exits from a unit ball that a particle's next few steps would take.

They do not depend on where it is. Drawn ahead, in vector lanes, they keep no step waiting.
"""

from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.particles.numerics.ball_exits import Ball, any_direction, exit_time
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import WIDTH, load, store
from fpcloak.particles.numerics.random_streams import STEP, THIRD_AXIS, Key, random_words
from fpcloak.particles.numerics.vectors import Vector, as_vector

# The buffer is [the time, then each axis of the direction][step], for one pack of steps.
ROWS = 4
_IN_ORDER = np.arange(WIDTH, dtype=np.uint32)[None]


class BallExit(NamedTuple):
    time: float
    direction: Vector


@inlined
def purpose_of_step(step: int) -> int:
    """It holds the bits for which the counter has no room."""
    return STEP + (step >> 32 << 8)


@inlined
def words_of_step(key: Key, step: int) -> Key:
    return random_words(key, step, purpose_of_step(step))


@inlined
def drawn_exit(ball: Ball, key: Key, counter: int, purpose: int, dimension: int) -> BallExit:
    words = random_words(key, counter, purpose)
    spare = random_words(key, counter, THIRD_AXIS)[0] if dimension == 3 else words[0]
    return BallExit(exit_time(ball, words[0]), any_direction(words[1], spare, dimension))


@inlined
def fill_exit_buffer(exit_buffer: Array, ball: Ball, key: Key, step: int, dimension: int) -> int:
    """Draw from this step on, and return the first step after those."""
    counters = step + load(_IN_ORDER, 0, 0)
    time, (x, y, z) = drawn_exit(ball, key, counters, purpose_of_step(step), dimension)
    store(exit_buffer, 0, 0, time)
    store(exit_buffer, 1, 0, x)
    store(exit_buffer, 2, 0, y)
    store(exit_buffer, 3, 0, z)
    return step + WIDTH


@inlined
def buffered_exit(exit_buffer: Array, steps_left: int, dimension: int) -> BallExit:
    """The next one, when the buffer holds this many more."""
    column = exit_buffer[:, WIDTH - steps_left]
    return BallExit(1.0 * column[0], as_vector(column[1:], dimension))
