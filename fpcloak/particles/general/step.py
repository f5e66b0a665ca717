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
    pace_along,
    share_ratio,
)
from fpcloak.particles.general.exit_buffer import words_of_step
from fpcloak.particles.general.snapshots import Layer, no_layer
from fpcloak.particles.general.surroundings import (
    LONGEST_STAY,
    View,
    World,
    steepness_at,
    view_from,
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
_MOST_EVENING = 2.5
_OFF_THE_EDGE = 1e-12


@inlined
def _corner_beside(
    world: World, edge: int, zone: int, point: Vector, left: float
) -> tuple[int, Vector, float]:
    """A corner at an end of the edge that is near enough to hop from, its place and its rim."""
    integers = world.terrain.integers[edge]
    side = int(integers[ZONE] != zone)
    for end in range(2):
        corner = int(integers[CORNER + 2 * end + side])
        if corner != NO_CORNER:
            vertex = vector_at(world.terrain.reals[edge], END if end else START, 2)
            offset = minus(point, vertex, 2)
            if dot(offset, offset) < world.corners.triggers[corner] ** 2:
                rim, trigger = rim_within(world.corners, corner, left)
                if dot(offset, offset) < trigger * trigger:
                    return corner, vertex, rim
    return NO_CORNER, point, 0.0


@inlined
def _side_of(
    world: World, zone: int, point: Vector, inward: Vector, time: float, dimension: int
) -> View:
    # Just off the edge, which on a periodic wall is the far side of the box.
    beside = in_box(world.terrain, moved(point, _OFF_THE_EDGE, inward), dimension)
    return view_from(world, zone, beside, time, dimension)


@inlined
def _leave_edge(
    world: World, edge: int, point: Vector, time: float, words: Key, spare: Key, dimension: int
) -> tuple[Vector, int, float, Layer]:
    """From a point on an edge: the new point, its zone, the time taken and the layer crossed.

    The zone is a hole if that takes the particle. Each side is chosen in proportion to its
    conductance: share·√D_nn over the mean length of its step, or a hole's κ.
    """
    terrain = world.terrain
    zone, other = terrain.integers[edge, ZONE], terrain.integers[edge, ZONE + 1]
    inward = normal_at(terrain, edge, point, dimension)
    if terrain.reactivity[zone] >= 0:
        zone, other, inward = other, zone, times(-1.0, inward)
    if terrain.reactivity[other] >= ABSORBING:
        return point, other, 0.0, no_layer(point)
    view = _side_of(world, zone, point, inward, time, dimension)
    speed = length(applied(view.root, inward))
    slant, longest = 0.0, view.at_edge
    if terrain.reactivity[other] >= 0:
        leaving = speed * math.sqrt(dimension) / longest
        if uniform(words[0]) * (leaving + terrain.reactivity[other]) >= leaving:
            return point, other, 0.0, no_layer(point)
    else:
        beyond = _side_of(world, other, point, times(-1.0, inward), time, dimension)
        there = length(applied(beyond.root, inward))
        here = speed * share_ratio(terrain, (zone, other), (view.root, beyond.root), speed / there)
        own_pace, other_pace = (
            pace_along(view.root, inward, dimension),
            pace_along(beyond.root, inward, dimension),
        )
        if dimension == 2:  # the two sides share the push so that they lean by the same angle
            slant = -current_at(terrain, edge, point) / (here * own_pace + there * other_pace)
        # Errors of third order cancel between the sides if both reach equally far along the edge.
        reach = smaller(longest * own_pace, beyond.at_edge * other_pace)
        longest = larger(reach / own_pace, longest / _MOST_EVENING)
        across = larger(reach / other_pace, beyond.at_edge / _MOST_EVENING)
        here, there = here * across, there * longest
        if uniform(words[0]) * (here + there) >= here:
            zone, view, longest, inward, slant = other, beyond, across, times(-1.0, inward), -slant
    bend = curvature(terrain, edge, point, squared(view.root), dimension)
    bend *= 1 if terrain.integers[edge, ZONE + 1] == zone else -1
    start, back = moved(point, _OFF_THE_EDGE, inward), longest / math.sqrt(dimension)
    steepness = steepness_at(world, zone, start, view.root, inward, back, dimension)
    step, duration = departure(
        view.root, view.drift, inward, slant, bend, steepness, longest, spare, dimension
    )
    return moved(point, 1.0, step), zone, duration, Layer(edge, start, back, steepness, slant, True)


@inlined
def _go_to_edge(
    world: World, view: View, zone: int, point: Vector, back: float, words: Key, dimension: int
) -> tuple[Vector, float, bool, Layer]:
    """The new point, the time taken, whether it landed, and the layer crossed."""
    terrain, edge, root = world.terrain, view.edge, view.root
    inward, height = inward_and_height(terrain, edge, zone, point, root, dimension)
    normal = applied(inverse(root), inward)
    steepness = steepness_at(world, zone, point, root, normal, back, dimension)
    end, duration, landed = approach(
        terrain, edge, point, inward, height, root, view.drift, steepness, back, words, dimension
    )
    return end, duration, landed, Layer(edge, point, back, steepness, 0.0, False)


@inlined
def _ball_step(
    world: World,
    view: View,
    point: Vector,
    left: float,
    free_exit: tuple[float, Vector],
    key: Key,
    draws: int,
    dimension: int,
) -> tuple[Vector, float, int]:
    """To the ellipse's surface, or to where it is after the time ``left`` if that is sooner."""
    area = view.in_bulk * view.in_bulk
    duration, (x, y, z) = area * free_exit[0], free_exit[1]
    left = smaller(left, LONGEST_STAY * area)
    if duration >= left:
        (x, y, z), draws = surviving_position(world.ball, left / area, key, draws, dimension)
        duration = left
    step = applied(view.root, (view.in_bulk * x, view.in_bulk * y, view.in_bulk * z))
    return moved(moved(point, 1.0, step), duration, view.drift), duration, draws


@inlined
def any_step(
    world: World,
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
            world, landed_on, point, time, words, spare, dimension
        )
        return point, zone, NO_EDGE, time + duration, draws, layer, False
    view, left = view_from(world, zone, point, time, dimension), world.times[stage] - time
    if dimension == 2 and view.edge != NO_EDGE:
        corner, vertex, rim = _corner_beside(world, view.edge, zone, point, left)
        # A hop would hide a first touch of the core, which at its corner is only a few steps away.
        if corner != NO_CORNER and (has_entered or not world.corners.at_core[corner]):
            offset, chance = minus(point, vertex, 2), uniform(words_of_step(key, steps)[0])
            offset, zone, duration = corner_hop(world.corners, corner, rim, offset, chance, modes)
            point = moved(vertex, 1.0, offset)
            return point, zone, NO_EDGE, time + duration, draws, no_layer(point), False
    back = view.at_edge / math.sqrt(dimension)
    is_near = view.distance < back and not view.mirrors
    if is_near and is_over(world.terrain, view.edge, point, view.root, dimension):
        words = words_of_step(key, steps)
        point, duration, landed, layer = _go_to_edge(
            world, view, zone, point, back, words, dimension
        )
        return point, zone, view.edge if landed else NO_EDGE, time + duration, draws, layer, False
    point, duration, draws = _ball_step(world, view, point, left, free_exit, key, draws, dimension)
    if view.mirrors:
        inward, height = inward_and_height(
            world.terrain, view.edge, zone, point, view.root, dimension
        )
        point = moved(point, -2 * smaller(height, 0.0), applied(view.root, inward))
    time = time + duration if duration < left else world.times[stage]
    return point, zone, NO_EDGE, time, draws, no_layer(point), view.in_open_field
