"""The ``adaptive`` kernel for any medium.

Away from edges, a step is the exact exit from the largest ellipse that the local tensor makes
round, as far as the medium stays nearly the same. Near an edge, a corner or a radial cloak, it is
one of the hops that are made for those.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.box import WALLS
from fpcloak.model.solutions import TRAPPED
from fpcloak.particles.arena import Log, log_end, log_entry, log_snapshot
from fpcloak.particles.jit import Kernel, inlined, is_raised, larger, smaller, stack_array
from fpcloak.particles.schemes.general.atlas import UNLIMITED, Atlas, medium_at
from fpcloak.particles.schemes.general.cloak_hops import Cloak, drifting_hop, sphere_radius
from fpcloak.particles.schemes.general.corner_hops import MOST_MODES, Corners, corner_hop
from fpcloak.particles.schemes.general.edge_hops import (
    approach,
    current_at,
    departure,
    pace_along,
    share_ratio,
)
from fpcloak.particles.schemes.general.forecast import ROWS, STEPS, exit_of, fill, words_of_step
from fpcloak.particles.schemes.general.lattice import Lattice
from fpcloak.particles.schemes.general.lattice_hops import NO_NODE, WORDS, nearby_node, walk_from
from fpcloak.particles.schemes.general.metric import (
    Matrix,
    applied,
    inverse,
    largest_eigenvalue,
    length,
    normalised,
    squared,
    vector_at,
)
from fpcloak.particles.schemes.general.ranging import (
    NO_EDGE,
    cell_of,
    curvature,
    curvature_radius,
    in_box,
    is_over,
    normal_at,
    ranged,
    to_ends,
)
from fpcloak.particles.schemes.general.strides import MOST_OF_A_GAP, UNIFORM_AGE, Strides
from fpcloak.particles.schemes.general.terrain import (
    ABSORBING,
    AT_SINK,
    CORNER,
    END,
    NO_CORNER,
    START,
    ZONE,
    Terrain,
)
from fpcloak.particles.schemes.radial.hops import place_meanwhile
from fpcloak.particles.schemes.radial.nested_spheres import AT_TRAP
from fpcloak.particles.spheres import Ball, surviving_position
from fpcloak.particles.streams import (
    BRIDGE,
    Key,
    random_words,
    stream_key,
    uniform,
)
from fpcloak.particles.vectors import Vector, dot, minus, moved, times

# No reduced step is shorter, so that rounding cannot hold a particle still.
_SHORTEST = 1e-11
# A stay in an ellipse is cut short at this many times its reduced radius squared.
_LONGEST_STAY = 1.3
_MOST_EVENING = 2.5
_TERMS = MOST_MODES + 1
_BOTTOM, _UP, _FINEST_BIN = WALLS.index("bottom"), (0.0, 1.0, 0.0), 0.01


class World(NamedTuple):
    atlas: Atlas
    terrain: Terrain
    corners: Corners
    ball: Ball
    strides: Strides
    times: Array


class View(NamedTuple):
    """What a particle sees. Lengths are reduced."""

    root: Matrix
    drift: Vector
    edge: int  # the nearest
    distance: float
    at_edge: float  # the longest step at that edge
    in_bulk: float  # the longest step that keeps clear of all edges


@inlined
def _view(world: World, zone: int, point: Vector, time: float, dimension: int) -> View:
    strides, terrain = world.strides, world.terrain
    root, drift, stride = medium_at(world.atlas, zone, point, dimension)
    fastest = largest_eigenvalue(root, dimension)
    youth = strides.age * math.sqrt(larger(time, strides.earliest))
    if stride >= UNLIMITED:  # then the exit from an ellipse of any size is exact
        at_edge, in_bulk = smaller(UNIFORM_AGE * youth, strides.longest / fastest), 1 / fastest
    else:
        at_edge = in_bulk = smaller(stride * _care_at(terrain, point), youth)
    cell, offset = cell_of(terrain, point, dimension)
    carried = _LONGEST_STAY * (abs(drift[0]) + abs(drift[1]) + abs(drift[2]))
    if terrain.clearances[cell] - offset > in_bulk * (1.3 * fastest + in_bulk * carried):
        return View(root, drift, NO_EDGE, 1.3 * in_bulk, at_edge, in_bulk)
    tensor = squared(root)
    metric = inverse(tensor)
    speed = math.sqrt(dot(drift, applied(metric, drift))) if carried else 0.0
    interest = in_bulk * (1.3 + _LONGEST_STAY * speed * in_bulk)
    edge, first, second = ranged(
        terrain, zone, cell, offset, point, tensor, metric, fastest, interest, dimension
    )
    known = (terrain.horizons[cell] - offset) / fastest
    at_edge, room = smaller(at_edge, MOST_OF_A_GAP * smaller(second, known)), smaller(first, known)
    if carried:  # the ellipse moves with the drift, and must keep clear of the edges meanwhile
        at_edge = smaller(at_edge, strides.field / speed)
        room /= 0.5 + math.sqrt(0.25 + _LONGEST_STAY * speed * room)
    if first < at_edge:
        at_edge = _near_edge(world, edge, point, tensor, metric, at_edge, fastest, dimension)
    return View(
        root,
        drift,
        edge,
        first,
        larger(at_edge, _SHORTEST),
        larger(smaller(in_bulk, room), _SHORTEST),
    )


@inlined
def _care_at(terrain: Terrain, point: Vector) -> float:
    """A factor on the steps in a field. The last ones before the bottom decide the bin."""
    height = point[1] + terrain.half_sides[1]
    return smaller(0.25 + 1.5 * height, 1.0) if terrain.reactivity[_BOTTOM] > 0 else 1.0


@inlined
def _near_edge(
    world: World,
    edge: int,
    point: Vector,
    tensor: Matrix,
    metric: Matrix,
    step: float,
    fastest: float,
    dimension: int,
) -> float:
    """A step, shortened for the edge's curvature, its corners and its reactivity."""
    strides, terrain = world.strides, world.terrain
    step = smaller(step, strides.curve * curvature_radius(terrain, edge, point, tensor, dimension))
    reactivity, integers = terrain.edge_reactivity[edge], terrain.integers[edge]
    if dimension == 2:
        ends = to_ends(terrain, edge, point, metric)
        for end in range(2):
            beside_sink = reactivity < ABSORBING and integers[AT_SINK + end] > 0
            step = smaller(step, (2 * strides.sink if beside_sink else strides.corner) * ends[end])
    # Where a particle ends must be right for bins of any width, and not only on average.
    if terrain.reactivity[_BOTTOM] > 0 and _BOTTOM not in (integers[ZONE], integers[ZONE + 1]):
        height = point[1] + terrain.half_sides[1] + _FINEST_BIN
        step = smaller(step, strides.sink * height / math.sqrt(applied(tensor, _UP)[1]))
    return (
        step * larger(0.6 / (1 + 8 * reactivity * step / fastest), 0.1) if reactivity > 0 else step
    )


@inlined
def _corner_beside(world: World, edge: int, zone: int, point: Vector) -> tuple[int, Vector]:
    """A corner at an end of the edge that is near enough to hop from, and where it is."""
    integers = world.terrain.integers[edge]
    side = int(integers[ZONE] != zone)
    for end in range(2):
        corner = int(integers[CORNER + 2 * end + side])
        if corner != NO_CORNER:
            vertex = vector_at(world.terrain.reals[edge], END if end else START, 2)
            offset = minus(point, vertex, 2)
            if dot(offset, offset) < world.corners.triggers[corner] ** 2:
                return corner, vertex
    return NO_CORNER, point


@inlined
def _side_of(
    world: World, zone: int, point: Vector, inward: Vector, time: float, dimension: int
) -> View:
    # Just off the edge, which on a periodic wall is the far side of the box.
    beside = in_box(world.terrain, moved(point, 1e-12, inward), dimension)
    return _view(world, zone, beside, time, dimension)


@inlined
def _leave_edge(
    world: World, edge: int, point: Vector, time: float, words: Key, spare: Key, dimension: int
) -> tuple[Vector, int, float]:
    """From a point on an edge: the new point, its zone and the time taken.

    The zone is a hole if that takes the particle. Each side is chosen in proportion to its
    conductance: share·√D_nn over the mean length of its step, or a hole's κ.
    """
    terrain = world.terrain
    zone, other = terrain.integers[edge, ZONE], terrain.integers[edge, ZONE + 1]
    inward = normal_at(terrain, edge, point, dimension)
    if terrain.reactivity[zone] >= 0:
        zone, other, inward = other, zone, times(-1.0, inward)
    if terrain.reactivity[other] >= ABSORBING:
        return point, other, 0.0
    view = _side_of(world, zone, point, inward, time, dimension)
    speed = length(applied(view.root, inward))
    slant, longest = 0.0, view.at_edge
    if terrain.reactivity[other] >= 0:
        leaving = speed * math.sqrt(dimension) / longest
        if uniform(words[0]) * (leaving + terrain.reactivity[other]) >= leaving:
            return point, other, 0.0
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
    step, duration = departure(
        view.root, view.drift, inward, slant, bend, longest, spare, dimension
    )
    return moved(point, 1.0, step), zone, duration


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
    left = smaller(left, _LONGEST_STAY * area)
    if duration >= left:
        (x, y, z), draws = surviving_position(world.ball, left / area, key, draws, dimension)
        duration = left
    step = applied(view.root, (view.in_bulk * x, view.in_bulk * y, view.in_bulk * z))
    return moved(moved(point, 1.0, step), duration, view.drift), duration, draws


@inlined
def _cross_cloak(
    world: World,
    cloak: Cloak,
    row: int,
    point: Vector,
    clocks: tuple[float, int, int, int],
    key: Key,
    particle: int,
    log: Log,
) -> tuple[Vector, tuple[float, int, int, int], bool]:
    """Hop from sphere ``row`` until the particle is outside again, or trapped, or time is up.

    ``clocks`` are the time, the stage, and the counts of steps and of other draws.
    """
    spheres, (time, stage, steps, draws) = cloak.spheres, clocks
    offset = minus(point, cloak.centre, 2)
    direction = normalised(offset) if length(offset) > 0 else (1.0, 0.0, 0.0)
    while row >= 0 and stage < len(world.times):
        if row == spheres.core_sphere or spheres.in_core[row, 1]:
            log_entry(log, particle, stage, time)
        words, steps = words_of_step(key, steps), steps + 1
        on_sphere = moved(cloak.centre, sphere_radius(cloak, row), direction)
        drift = medium_at(world.atlas, cloak.zone, on_sphere, 2)[1]
        side, duration, clock, turned = drifting_hop(cloak, row, direction, drift, words)
        while stage < len(world.times) and time + duration > world.times[stage]:
            part = clock * (world.times[stage] - time) / duration
            offset, in_core, draws = place_meanwhile(
                spheres, cloak.outer_radius, row, 0.0, direction, part, key, draws, 2
            )
            log_snapshot(log, particle, stage, moved(cloak.centre, 1.0, offset), in_core)
            stage += 1
        time, direction, row = time + duration, turned, spheres.targets[row, side]
    radius = cloak.core_radius if row == AT_TRAP else cloak.outer_radius + spheres.band
    return moved(cloak.centre, radius, direction), (time, stage, steps, draws), row == AT_TRAP


@inlined
def _step(
    world: World,
    zone: int,
    point: Vector,
    landed_on: int,
    clocks: tuple[float, int, int, int],
    key: Key,
    forecast: Array,
    modes: Array,
    dimension: int,
) -> tuple[Vector, int, int, float, int]:
    """The new point, its zone, the edge that it is on, the time, and the count of other draws."""
    time, stage, steps, draws = clocks
    words = words_of_step(key, steps)
    if landed_on != NO_EDGE:
        spare = random_words(key, steps, BRIDGE)
        point, zone, duration = _leave_edge(world, landed_on, point, time, words, spare, dimension)
        return point, zone, NO_EDGE, time + duration, draws
    view = _view(world, zone, point, time, dimension)
    if dimension == 2 and view.edge != NO_EDGE:
        corner, vertex = _corner_beside(world, view.edge, zone, point)
        if corner != NO_CORNER:
            offset, chance = minus(point, vertex, 2), uniform(words[0])
            offset, zone, duration = corner_hop(world.corners, corner, offset, chance, modes)
            return moved(vertex, 1.0, offset), zone, NO_EDGE, time + duration, draws
    back = view.at_edge / math.sqrt(dimension)
    if view.distance < back and is_over(world.terrain, view.edge, point, view.root, dimension):
        point, duration, landed = approach(
            world.terrain, view.edge, zone, point, view.root, view.drift, back, words, dimension
        )
        return point, zone, view.edge if landed else NO_EDGE, time + duration, draws
    left = world.times[stage] - time
    point, duration, draws = _ball_step(
        world, view, point, left, exit_of(forecast, steps), key, draws, dimension
    )
    return point, zone, NO_EDGE, time + duration if duration < left else world.times[stage], draws


@cache
def walk_kernel(dimension: int, with_cloak: bool, with_lattice: bool) -> Kernel:
    def run(
        world: World,
        cloak: Cloak | None,
        lattice: Lattice | None,
        starts: Array,
        zones: Counts,
        seed: int,
        first: int,
        log: Log,
        stop: Any,
    ) -> None:
        terrain, stages = world.terrain, len(world.times)
        modes = stack_array(1, _TERMS, np.float64)[0]
        words = stack_array(1, WORDS, np.uint32)[0]
        forecast = stack_array(ROWS, STEPS, np.float64)
        for particle in range(len(log.fate)):
            key, zone = stream_key(seed, first + particle), zones[particle]
            point = vector_at(starts[particle], 0, dimension)
            time, stage, steps, draws, landed_on = 0.0, 0, 0, 0, NO_EDGE
            trapped, foreseen = False, 0
            while stage < stages and terrain.reactivity[zone] < 0 and not trapped:
                if is_raised(stop):
                    return
                clocks, before = (time, stage, steps, draws), zone
                if cloak is not None:
                    on_rim = (
                        landed_on != NO_EDGE and terrain.integers[landed_on, ZONE] == cloak.zone
                    )
                    if on_rim or zone == cloak.zone:
                        row = cloak.spheres.outermost if on_rim else cloak.spheres.first
                        point, (time, stage, steps, draws), trapped = _cross_cloak(
                            world, cloak, row, in_box(terrain, point, 2), clocks, key, particle, log
                        )
                        zone, landed_on = cloak.outside, NO_EDGE
                        continue
                if terrain.in_core[zone]:
                    log_entry(log, particle, stage, time)
                node = NO_NODE
                if lattice is not None:
                    node, delay = nearby_node(lattice, point, key, steps)
                    if node != NO_NODE:
                        landed_on = NO_EDGE
                        point, zone, time, steps = walk_from(
                            lattice, node, time + delay, world.times[stage], key, steps + 1, words
                        )
                if node == NO_NODE:
                    if steps >= foreseen:
                        foreseen = fill(forecast, world.ball, key, steps, dimension)
                    point, zone, landed_on, time, draws = _step(
                        world, zone, point, landed_on, clocks, key, forecast, modes, dimension
                    )
                    steps += 1
                if landed_on == NO_EDGE:  # an edge's own copy may lie beyond a periodic wall
                    point = in_box(terrain, point, dimension)
                while stage < stages and time >= world.times[stage]:
                    inside = terrain.in_core[zone if terrain.reactivity[zone] < 0 else before]
                    if inside:
                        log_entry(log, particle, stage, world.times[stage])
                    log_snapshot(log, particle, stage, in_box(terrain, point, dimension), inside)
                    stage += 1
            if stage < stages:
                log_end(
                    log, particle, TRAPPED if trapped else terrain.fate[zone], stage, time, point
                )
            log.steps[0] += steps

    return Kernel(run, f"walk_{dimension}d_{with_cloak:d}{with_lattice:d}")
