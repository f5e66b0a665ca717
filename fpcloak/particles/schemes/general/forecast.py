"""The exits from a unit ball that a particle's next few steps would take.

They do not depend on where it is. Drawn ahead, in vector lanes, they keep no step waiting.
"""

from fpcloak.arrays import Array
from fpcloak.particles.jit import inlined
from fpcloak.particles.spheres import Ball, any_direction, exit_time
from fpcloak.particles.streams import STEP, THIRD_AXIS, Key, random_words
from fpcloak.particles.vectors import Vector

# A forecast is [the time, then each axis of the direction][step].
ROWS, STEPS = 4, 16


@inlined
def words_of_step(key: Key, step: int) -> Key:
    return random_words(key, step, STEP + (step >> 32 << 8))


@inlined
def fill(forecast: Array, ball: Ball, key: Key, step: int, dimension: int) -> int:
    """Draw the block that holds a step, and return the first step after it."""
    first = step - step % STEPS
    for column in range(STEPS):
        words = words_of_step(key, first + column)
        spare = random_words(key, first + column, THIRD_AXIS)[0] if dimension == 3 else words[0]
        x, y, z = any_direction(words[1], spare, dimension)
        forecast[0, column] = exit_time(ball, words[0])
        forecast[1, column], forecast[2, column], forecast[3, column] = x, y, z
    return first + STEPS


@inlined
def exit_of(forecast: Array, step: int) -> tuple[float, Vector]:
    """The time and the direction."""
    column = step % STEPS
    return forecast[0, column], (forecast[1, column], forecast[2, column], forecast[3, column])
