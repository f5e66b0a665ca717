"""Decay has no memory, so each step draws a lifetime of its own."""

import math

from fpcloak.particles.general.walker import Walker, words_for
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.random_streams import LIFE, uniform

NEVER = 1e300


@inlined
def time_of_decay(walker: Walker, rate: float) -> float:
    """Draw the time at which a walker would decay at a constant ``rate``."""
    if rate == 0:
        return NEVER
    return walker.time - math.log1p(-uniform(words_for(walker, LIFE)[0])) / rate


@inlined
def may_decay(walker: Walker, rate: float, duration: float) -> bool:
    """Return whether each particle of a pack may decay within ``duration``.

    Where this is false, the particle is sure not to.
    """
    return uniform(words_for(walker, LIFE)[0]) < 1.0001 * rate * duration
