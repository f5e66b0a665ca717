"""When a particle decays. It has no memory, so each step draws a lifetime of its own."""

import math

from fpcloak.particles.general.exit_buffer import purpose_of_step
from fpcloak.particles.general.step import Walker
from fpcloak.particles.general.surroundings import WalkTables
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.random_streams import LIFE, random_words, uniform
from fpcloak.particles.numerics.vectors import Vector
from fpcloak.particles.tables.coefficient_lookup import scalars_at
from fpcloak.particles.tables.distance_query import in_box
from fpcloak.particles.tables.edge_table import NO_DECAY

NEVER = 1e300


@inlined
def time_of_decay(
    tables: WalkTables, walker: Walker, zone: int, point: Vector, dimension: int
) -> float:
    """If the rate were to stay what it is at this point."""
    if tables.geometry.decay_fate == NO_DECAY:
        return NEVER
    inside = in_box(tables.geometry, point, dimension)
    rate = scalars_at(tables.coefficients, zone, inside, dimension)[0]
    if rate == 0:
        return NEVER
    word = random_words(walker.key, walker.steps, purpose_of_step(walker.steps) + LIFE)[0]
    return walker.time - math.log1p(-uniform(word)) / rate
