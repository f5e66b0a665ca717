"""What a particle sees around it, and how long a step that allows."""

import math
from typing import NamedTuple

from fpcloak.arrays import Array
from fpcloak.model.box import WALLS
from fpcloak.particles.jit import inlined, larger, smaller
from fpcloak.particles.schemes.general.atlas import UNLIMITED, Atlas, medium_at
from fpcloak.particles.schemes.general.corner_hops import Corners
from fpcloak.particles.schemes.general.metric import (
    Matrix,
    applied,
    inverse,
    largest_eigenvalue,
    squared,
)
from fpcloak.particles.schemes.general.ranging import (
    NO_EDGE,
    cell_of,
    curvature_radius,
    ranged,
    to_ends,
)
from fpcloak.particles.schemes.general.strides import MOST_OF_A_GAP, UNIFORM_AGE, Strides
from fpcloak.particles.schemes.general.terrain import (
    ABSORBING,
    AT_SINK,
    ZONE,
    Terrain,
)
from fpcloak.particles.spheres import Ball
from fpcloak.particles.vectors import Vector, dot

# No reduced step is shorter, so that rounding cannot hold a particle still.
_SHORTEST = 1e-11
# A stay in an ellipse is cut short at this many times its reduced radius squared.
LONGEST_STAY = 1.3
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
def view_from(world: World, zone: int, point: Vector, time: float, dimension: int) -> View:
    strides, terrain = world.strides, world.terrain
    root, drift, stride = medium_at(world.atlas, zone, point, dimension)
    fastest = largest_eigenvalue(root, dimension)
    youth = strides.age * math.sqrt(larger(time, strides.earliest))
    if stride >= UNLIMITED:  # then the exit from an ellipse of any size is exact
        at_edge, in_bulk = smaller(UNIFORM_AGE * youth, strides.longest / fastest), 1 / fastest
    else:
        at_edge = in_bulk = smaller(stride * _care_at(terrain, point), youth)
    cell, offset = cell_of(terrain, point, dimension)
    carried = LONGEST_STAY * (abs(drift[0]) + abs(drift[1]) + abs(drift[2]))
    if terrain.clearances[cell] - offset > in_bulk * (1.3 * fastest + in_bulk * carried):
        return View(root, drift, NO_EDGE, 1.3 * in_bulk, at_edge, in_bulk)
    tensor = squared(root)
    metric = inverse(tensor)
    speed = math.sqrt(dot(drift, applied(metric, drift))) if carried else 0.0
    interest = in_bulk * (1.3 + LONGEST_STAY * speed * in_bulk)
    edge, first, second = ranged(
        terrain, zone, cell, offset, point, tensor, metric, fastest, interest, dimension
    )
    known = (terrain.horizons[cell] - offset) / fastest
    at_edge, room = smaller(at_edge, MOST_OF_A_GAP * smaller(second, known)), smaller(first, known)
    if carried:  # the ellipse moves with the drift, and must keep clear of the edges meanwhile
        at_edge = smaller(at_edge, strides.field / speed)
        room /= 0.5 + math.sqrt(0.25 + LONGEST_STAY * speed * room)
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
