"""One step of ``adaptive`` in any medium.

Away from edges, it is the exact exit from the largest ellipse that the local tensor makes round,
as far as the medium stays nearly the same. In a uniform medium, a flat reflecting edge just folds
it back. Near any other edge or a corner, it is one of their hops.
"""

import math

from fpcloak.arrays import Array
from fpcloak.particles.general.corner_hops import corner_hop, rim_within
from fpcloak.particles.general.edge_hops import (
    approach,
    current_at,
    departure,
    inward_and_height,
    share_ratio,
    tangential_scale,
)
from fpcloak.particles.general.exit_buffer import words_of_step
from fpcloak.particles.general.snapshots import Layer, no_layer
from fpcloak.particles.general.surroundings import (
    LONGEST_STAY,
    Surroundings,
    WalkTables,
    steepness_at,
    surroundings_at,
)
from fpcloak.particles.numerics.ball_exits import surviving_position
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import applied, inverse, length, squared, vector_at
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.random_streams import BRIDGE, Key, random_words, uniform
from fpcloak.particles.numerics.vectors import Vector, dot, minus, moved, times
from fpcloak.particles.tables.distance_query import NO_EDGE, curvature, in_box, is_over, normal_at
from fpcloak.particles.tables.edge_table import ABSORBING, CORNER, END, NO_CORNER, START, ZONE

# Matching the two sides of an edge shortens neither step by more than this factor.
_MOST_SHORTENING = 2.5
_OFF_THE_EDGE = 1e-12


@inlined
def _corner_beside(
    tables: WalkTables, edge: int, zone: int, point: Vector, left: float
) -> tuple[int, Vector, float]:
    """A corner at an end of the edge that is near enough to hop from, its place and its rim."""
    integers = tables.geometry.integers[edge]
    side = int(integers[ZONE] != zone)
    for end in range(2):
        corner = int(integers[CORNER + 2 * end + side])
        if corner != NO_CORNER:
            vertex = vector_at(tables.geometry.reals[edge], END if end else START, 2)
            offset = minus(point, vertex, 2)
            if dot(offset, offset) < tables.corners.triggers[corner] ** 2:
                rim, trigger = rim_within(tables.corners, corner, left)
                if dot(offset, offset) < trigger * trigger:
                    return corner, vertex, rim
    return NO_CORNER, point, 0.0


@inlined
def _side_of(
    tables: WalkTables, zone: int, point: Vector, inward: Vector, time: float, dimension: int
) -> Surroundings:
    # Just off the edge, which on a periodic wall is the far side of the box.
    beside = in_box(tables.geometry, moved(point, _OFF_THE_EDGE, inward), dimension)
    return surroundings_at(tables, zone, beside, time, dimension)


@inlined
def _leave_edge(
    tables: WalkTables,
    edge: int,
    point: Vector,
    time: float,
    words: Key,
    spare: Key,
    dimension: int,
) -> tuple[Vector, int, float, Layer]:
    """From a point on an edge: the new point, its zone, the time taken and the layer crossed.

    The zone is a hole if that takes the particle. Each side is chosen in proportion to its
    conductance: share·√D_nn over the mean length of its step, or a hole's κ.
    """
    geometry = tables.geometry
    zone, other = geometry.integers[edge, ZONE], geometry.integers[edge, ZONE + 1]
    inward = normal_at(geometry, edge, point, dimension)
    if geometry.reactivity[zone] >= 0:
        zone, other, inward = other, zone, times(-1.0, inward)
    if geometry.reactivity[other] >= ABSORBING:
        return point, other, 0.0, no_layer(point)
    local = _side_of(tables, zone, point, inward, time, dimension)
    speed = length(applied(local.root, inward))
    slant, longest = 0.0, local.at_edge
    if geometry.reactivity[other] >= 0:
        leaving = speed * math.sqrt(dimension) / longest
        if uniform(words[0]) * (leaving + geometry.reactivity[other]) >= leaving:
            return point, other, 0.0, no_layer(point)
    else:
        beyond = _side_of(tables, other, point, times(-1.0, inward), time, dimension)
        there = length(applied(beyond.root, inward))
        here = speed * share_ratio(
            geometry, (zone, other), (local.root, beyond.root), speed / there
        )
        own_scale, other_scale = (
            tangential_scale(local.root, inward, dimension),
            tangential_scale(beyond.root, inward, dimension),
        )
        if dimension == 2:  # the two sides share the push so that they lean by the same angle
            slant = -current_at(geometry, edge, point) / (here * own_scale + there * other_scale)
        # Errors of third order cancel between the sides if both reach equally far along the edge.
        reach = smaller(longest * own_scale, beyond.at_edge * other_scale)
        longest = larger(reach / own_scale, longest / _MOST_SHORTENING)
        across = larger(reach / other_scale, beyond.at_edge / _MOST_SHORTENING)
        here, there = here * across, there * longest
        if uniform(words[0]) * (here + there) >= here:
            zone, local, longest, inward, slant = other, beyond, across, times(-1.0, inward), -slant
    bend = curvature(geometry, edge, point, squared(local.root), dimension)
    bend *= 1 if geometry.integers[edge, ZONE + 1] == zone else -1
    start, back = moved(point, _OFF_THE_EDGE, inward), longest / math.sqrt(dimension)
    steepness = steepness_at(tables, zone, start, local.root, inward, back, dimension)
    step, duration = departure(
        local.root, local.drift, inward, slant, bend, steepness, longest, spare, dimension
    )
    return moved(point, 1.0, step), zone, duration, Layer(edge, start, back, steepness, slant, True)


@inlined
def _go_to_edge(
    tables: WalkTables,
    local: Surroundings,
    zone: int,
    point: Vector,
    back: float,
    words: Key,
    dimension: int,
) -> tuple[Vector, float, bool, Layer]:
    """The new point, the time taken, whether it landed, and the layer crossed."""
    geometry, edge, root = tables.geometry, local.edge, local.root
    inward, height = inward_and_height(geometry, edge, zone, point, root, dimension)
    normal = applied(inverse(root), inward)
    steepness = steepness_at(tables, zone, point, root, normal, back, dimension)
    end, duration, landed = approach(
        geometry, edge, point, inward, height, root, local.drift, steepness, back, words, dimension
    )
    return end, duration, landed, Layer(edge, point, back, steepness, 0.0, False)


@inlined
def _ball_step(
    tables: WalkTables,
    local: Surroundings,
    point: Vector,
    left: float,
    free_exit: tuple[float, Vector],
    key: Key,
    draws: int,
    dimension: int,
) -> tuple[Vector, float, int]:
    """To the ellipse's surface, or to where it is after the time ``left`` if that is sooner."""
    area = local.in_bulk * local.in_bulk
    duration, (x, y, z) = area * free_exit[0], free_exit[1]
    left = smaller(left, LONGEST_STAY * area)
    if duration >= left:
        (x, y, z), draws = surviving_position(tables.ball, left / area, key, draws, dimension)
        duration = left
    step = applied(local.root, (local.in_bulk * x, local.in_bulk * y, local.in_bulk * z))
    return moved(moved(point, 1.0, step), duration, local.drift), duration, draws


@inlined
def take_step(
    tables: WalkTables,
    zone: int,
    point: Vector,
    landed_on: int,
    has_entered: bool,
    clocks: tuple[float, int, int, int],
    key: Key,
    free_exit: tuple[float, Vector],
    modes: Array,
    dimension: int,
) -> tuple[Vector, int, int, float, int, Layer, bool]:
    """The new point, its zone, the edge that it is on, the time, and the count of other draws.

    Then come the layer that the step crossed, and whether it was in an open field.
    """
    time, stage, steps, draws = clocks
    if landed_on != NO_EDGE:
        words, spare = words_of_step(key, steps), random_words(key, steps, BRIDGE)
        point, zone, duration, layer = _leave_edge(
            tables, landed_on, point, time, words, spare, dimension
        )
        return point, zone, NO_EDGE, time + duration, draws, layer, False
    local, left = surroundings_at(tables, zone, point, time, dimension), tables.times[stage] - time
    if dimension == 2 and local.edge != NO_EDGE:
        corner, vertex, rim = _corner_beside(tables, local.edge, zone, point, left)
        # A hop would hide a first touch of the core, which at its corner is only a few steps away.
        if corner != NO_CORNER and (has_entered or not tables.corners.at_core[corner]):
            offset, chance = minus(point, vertex, 2), uniform(words_of_step(key, steps)[0])
            offset, zone, duration = corner_hop(tables.corners, corner, rim, offset, chance, modes)
            point = moved(vertex, 1.0, offset)
            return point, zone, NO_EDGE, time + duration, draws, no_layer(point), False
    back = local.at_edge / math.sqrt(dimension)
    is_near = local.distance < back and not local.mirrors
    if is_near and is_over(tables.geometry, local.edge, point, local.root, dimension):
        words = words_of_step(key, steps)
        point, duration, landed, layer = _go_to_edge(
            tables, local, zone, point, back, words, dimension
        )
        return point, zone, local.edge if landed else NO_EDGE, time + duration, draws, layer, False
    point, duration, draws = _ball_step(
        tables, local, point, left, free_exit, key, draws, dimension
    )
    if local.mirrors:
        inward, height = inward_and_height(
            tables.geometry, local.edge, zone, point, local.root, dimension
        )
        point = moved(point, -2 * smaller(height, 0.0), applied(local.root, inward))
    time = time + duration if duration < left else tables.times[stage]
    return point, zone, NO_EDGE, time, draws, no_layer(point), local.in_free_field
