"""One step of ``adaptive`` in any medium.

Away from edges, it is the exact exit from the largest ellipse that the local tensor makes round,
as far as the medium stays nearly the same. In a uniform medium, a flat reflecting edge just folds
it back. Near any other edge or a corner, it is one of their hops.
"""

import math
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.particles.general.corner_hops import corner_hop, rim_within
from fpcloak.particles.general.edge_hops import (
    Layer,
    approach,
    current_at,
    departure,
    inward_and_height,
    no_layer,
    share_ratio,
    tangential_scale,
)
from fpcloak.particles.general.exit_buffer import BallExit, words_of_step
from fpcloak.particles.general.surroundings import (
    LONGEST_STAY,
    Surroundings,
    WalkTables,
    steepness_at,
    surroundings_at,
)
from fpcloak.particles.numerics.ball_exits import surviving_position
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import applied, inverse, squared
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.random_streams import BRIDGE, Key, random_words, uniform
from fpcloak.particles.numerics.vectors import Vector, as_vector, dot, length, minus, moved, times
from fpcloak.particles.tables.coefficient_lookup import scalars_at
from fpcloak.particles.tables.distance_query import NO_EDGE, curvature, in_box, is_over, normal_at
from fpcloak.particles.tables.edge_table import ABSORBING, NO_CORNER, Edge

# Matching the two sides of an edge shortens neither step by more than this factor.
_MOST_SHORTENING = 2.5
_OFF_THE_EDGE = 1e-12


class Walker(NamedTuple):
    """One particle on its way. ``draws`` counts the random numbers that went into snapshots."""

    particle: int
    key: Key
    zone: int
    point: Vector
    time: float
    stage: int  # the index of its next output time
    steps: int
    draws: int


class Step(NamedTuple):
    """Where and when a step ends."""

    point: Vector
    zone: np.int64  # a hole, if that takes the particle
    time: float
    draws: int
    landed_on: int  # the index of the edge that it ends on, or NO_EDGE
    layer: Layer  # that it crossed
    in_free_field: bool  # whether the vector lanes could have taken it


@inlined
def _to_zone(walker: Walker, point: Vector, zone: int, duration: float, layer: Layer) -> Step:
    return Step(point, np.int64(zone), walker.time + duration, walker.draws, NO_EDGE, layer, False)


@inlined
def _side_of(
    tables: WalkTables, zone: int, point: Vector, inward: Vector, time: float, dimension: int
) -> Surroundings:
    # Just off the edge, which on a periodic wall is the far side of the box.
    beside = in_box(tables.geometry, moved(point, _OFF_THE_EDGE, inward), dimension)
    return surroundings_at(tables, zone, beside, time, dimension)


@inlined
def _potential_beside(
    tables: WalkTables, zone: int, point: Vector, inward: Vector, dimension: int
) -> float:
    beside = in_box(tables.geometry, moved(point, _OFF_THE_EDGE, inward), dimension)
    return scalars_at(tables.coefficients, zone, beside, dimension)[1]


@inlined
def _leave_edge(tables: WalkTables, index: int, walker: Walker, dimension: int) -> Step:
    """From a point on an edge into one of its sides, which may be a hole.

    Each side is chosen in proportion to its conductance: share·√D_nn over the mean length of its
    step, or a hole's κ. A membrane is a resistance in series with the side beyond it.
    """
    geometry, point, time = tables.geometry, walker.point, walker.time
    edge, chance = geometry.edges[index], uniform(words_of_step(walker.key, walker.steps)[0])
    zone, other, inward = edge.zones[0], edge.zones[1], normal_at(edge, point, dimension)
    near, far = edge.resistances[0], edge.resistances[1]
    if geometry.zones[zone].reactivity >= 0 or (near + far > 0 and zone != walker.zone):
        near, far = far, near
        zone, other, inward = other, zone, times(-1.0, inward)
    reactivity = geometry.zones[other].reactivity
    if reactivity >= ABSORBING:
        return _to_zone(walker, point, other, 0.0, no_layer(point))
    local = _side_of(tables, zone, point, inward, time, dimension)
    speed = length(applied(local.root, inward))
    slant, longest = 0.0, local.at_edge
    if reactivity >= 0:  # a reactive wall, or a reflecting one
        leaving = speed * math.sqrt(dimension) / longest
        if chance * (leaving + reactivity) >= leaving:
            return _to_zone(walker, point, other, 0.0, no_layer(point))
    else:  # an interface
        beyond = _side_of(tables, other, point, times(-1.0, inward), time, dimension)
        there = length(applied(beyond.root, inward))
        ratio = share_ratio(geometry, (zone, other), (local.root, beyond.root), speed / there)
        if tables.coefficients.has_scalars:
            ratio *= math.exp(
                _potential_beside(tables, other, point, times(-1.0, inward), dimension)
                - _potential_beside(tables, zone, point, inward, dimension)
            )
        here = speed * ratio
        own_scale = tangential_scale(local.root, inward, dimension)
        other_scale = tangential_scale(beyond.root, inward, dimension)
        if dimension == 2:  # the two sides share the push so that they lean by the same angle
            slant = -current_at(geometry, edge, point) / (here * own_scale + there * other_scale)
        # Errors of third order cancel between the sides if both reach equally far along the edge.
        reach = smaller(longest * own_scale, beyond.at_edge * other_scale)
        longest = larger(reach / own_scale, longest / _MOST_SHORTENING)
        across = larger(reach / other_scale, beyond.at_edge / _MOST_SHORTENING)
        membrane = (near / ratio + far) * there * math.sqrt(dimension)
        here, there = here * (across + membrane), there * longest
        if chance * (here + there) >= here:
            zone, local, longest, inward, slant = other, beyond, across, times(-1.0, inward), -slant
    bend = curvature(edge, point, squared(local.root), dimension)
    bend *= 1 if edge.zones[1] == zone else -1
    start, back = moved(point, _OFF_THE_EDGE, inward), longest / math.sqrt(dimension)
    steepness = steepness_at(tables, zone, start, local.root, inward, back, dimension)
    layer = Layer(index, start, back, steepness, slant, True)
    words = random_words(walker.key, walker.steps, BRIDGE)
    step, duration = departure(layer, local, inward, bend, longest, words, dimension)
    return _to_zone(walker, moved(point, 1.0, step), zone, duration, layer)


@inlined
def _corner_beside(tables: WalkTables, edge: Edge, walker: Walker) -> tuple[int, Vector, float]:
    """A corner at an end of the edge that is near enough to hop from, its place and its rim."""
    side = int(edge.zones[0] != walker.zone)
    for end in range(2):
        corner = edge.corners[end, side]
        if corner != NO_CORNER:
            vertex = as_vector(edge.end if end else edge.start, 2)
            offset = minus(walker.point, vertex, 2)
            if dot(offset, offset) < tables.corners.discs[corner].trigger ** 2:
                left = tables.times[walker.stage] - walker.time
                rim, trigger = rim_within(tables.corners, corner, left)
                if dot(offset, offset) < trigger * trigger:
                    return corner, vertex, rim
    return NO_CORNER, walker.point, 0.0


@inlined
def _go_to_edge(
    tables: WalkTables, local: Surroundings, walker: Walker, back: float, dimension: int
) -> Step:
    """Onto the nearest edge, or else a reduced distance ``back`` away from it."""
    edge, zone, point = tables.geometry.edges[local.edge_index], walker.zone, walker.point
    inward, height = inward_and_height(edge, zone, point, local.root, dimension)
    normal = applied(inverse(local.root), inward)
    steepness = steepness_at(tables, zone, point, local.root, normal, back, dimension)
    layer = Layer(local.edge_index, point, back, steepness, 0.0, False)
    words = words_of_step(walker.key, walker.steps)
    end, duration, landed = approach(edge, layer, local, inward, height, words, dimension)
    landed_on = local.edge_index if landed else NO_EDGE
    return Step(end, np.int64(zone), walker.time + duration, walker.draws, landed_on, layer, False)


@inlined
def _exit_ellipse(
    tables: WalkTables,
    local: Surroundings,
    walker: Walker,
    ball_exit: BallExit,
    until: float,
    dimension: int,
) -> Step:
    """To the ellipse's surface, or to where it is at the time ``until`` if that is sooner."""
    radius, left, draws = local.in_bulk, until - walker.time, walker.draws
    area = radius * radius
    duration, (x, y, z) = area * ball_exit.time, ball_exit.direction
    longest = smaller(left, LONGEST_STAY * area)
    if duration >= longest:
        (x, y, z), draws = surviving_position(
            tables.ball, longest / area, walker.key, draws, dimension
        )
        duration = longest
    step = applied(local.root, (radius * x, radius * y, radius * z))
    point = moved(moved(walker.point, 1.0, step), duration, local.drift)
    if local.mirrors:
        edge = tables.geometry.edges[local.edge_index]
        inward, height = inward_and_height(edge, walker.zone, point, local.root, dimension)
        point = moved(point, -2 * smaller(height, 0.0), applied(local.root, inward))
    time = walker.time + duration if duration < left else until
    zone = np.int64(walker.zone)
    return Step(point, zone, time, draws, NO_EDGE, no_layer(point), local.in_free_field)


@inlined
def take_step(
    tables: WalkTables,
    walker: Walker,
    landed_on: int,
    has_entered_core: bool,
    ball_exit: BallExit,
    until: float,
    modes: Array,
    dimension: int,
) -> Step:
    """Off an edge, out of a corner, onto an edge, or else by ``ball_exit`` out of an ellipse.

    That last step ends by ``until``. ``modes`` is room for those of a corner.
    """
    if landed_on != NO_EDGE:
        return _leave_edge(tables, landed_on, walker, dimension)
    edges, corners = tables.geometry.edges, tables.corners
    local = surroundings_at(tables, walker.zone, walker.point, walker.time, dimension)
    if dimension == 2 and local.edge_index != NO_EDGE:
        corner, vertex, rim = _corner_beside(tables, edges[local.edge_index], walker)
        # A hop would hide a first touch of the core, which at its corner is only a few steps away.
        if corner != NO_CORNER and (has_entered_core or not corners.discs[corner].at_core):
            offset = minus(walker.point, vertex, 2)
            chance = uniform(words_of_step(walker.key, walker.steps)[0])
            offset, zone, duration = corner_hop(corners, corner, rim, offset, chance, modes)
            point = moved(vertex, 1.0, offset)
            return _to_zone(walker, point, zone, duration, no_layer(point))
    back = local.at_edge / math.sqrt(dimension)
    is_near = local.distance < back and not local.mirrors
    if is_near and is_over(edges[local.edge_index], walker.point, local.root, dimension):
        return _go_to_edge(tables, local, walker, back, dimension)
    return _exit_ellipse(tables, local, walker, ball_exit, until, dimension)
