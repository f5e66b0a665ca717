"""What a particle sees around it, and how long a step that allows."""

import math
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.box import WALLS
from fpcloak.particles.general.corner_hops import Corners
from fpcloak.particles.numerics.ball_exits import Ball
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import (
    Matrix,
    applied,
    inverse,
    largest_eigenvalue,
    normalised,
    squared,
)
from fpcloak.particles.numerics.numba_internals import larger, one_at, smaller
from fpcloak.particles.numerics.vectors import Vector, dot, moved
from fpcloak.particles.tables.coefficient_lookup import medium_at
from fpcloak.particles.tables.coefficient_table import UNLIMITED, Atlas
from fpcloak.particles.tables.distance_query import (
    NO_EDGE,
    cell_of,
    curvature_radius,
    in_box,
    ranged,
    to_ends,
)
from fpcloak.particles.tables.edge_table import ABSORBING, AT_SINK, ROUND, ZONE, Terrain
from fpcloak.particles.tables.small_features import Spots, step_among
from fpcloak.particles.tables.step_limits import MOST_OF_A_GAP, UNIFORM_AGE, Strides

# No reduced step is shorter, so that rounding cannot hold a particle still.
_SHORTEST = 1e-11
# A stay in an ellipse is cut short at this many times its reduced radius squared.
LONGEST_STAY = 1.3
# A step in a field is cut to no less than this share before the edges get a closer look.
_LEAST_SHARE, _ROUNDING_ASIDE = 0.7, 0.999
_BOTTOM, _UP, _FINEST_BIN = WALLS.index("bottom"), (0.0, 1.0, 0.0), 0.01


class World(NamedTuple):
    atlas: Atlas
    terrain: Terrain
    corners: Corners
    spots: Spots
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
    in_bulk: float  # the longest step that keeps clear of all edges, but for a mirror
    mirrors: bool  # whether that step may cross the nearest edge, and is folded back
    in_open_field: bool  # whether the medium varies, and no edge is near enough to matter


@inlined
def view_from(world: World, zone: int, point: Vector, time: float, dimension: int) -> View:
    strides, terrain = world.strides, world.terrain
    root, drift, stride = medium_at(world.atlas, zone, point, dimension)
    fastest = largest_eigenvalue(root, dimension)
    if stride >= UNLIMITED:  # then the exit from an ellipse of any size is exact
        at_edge = smaller(UNIFORM_AGE * _youth(strides, time), strides.longest / fastest)
        in_bulk = 1 / fastest
    else:
        at_edge = in_bulk = step_in_field(world, stride, point[1], time)
    cell, offset = cell_of(terrain, point, dimension)
    if stride < UNLIMITED:
        # The same rule as in the lanes: there, a step may be held for what its numbers came to.
        shortened, is_clear = cleared(terrain, cell, offset, in_bulk, fastest, drift)
        if is_clear:
            return View(root, drift, NO_EDGE, at_edge, at_edge, shortened, False, True)
    tensor, carried = squared(root), _bound_on(drift) > 0
    metric = inverse(tensor)
    speed = math.sqrt(dot(drift, applied(metric, drift))) if carried else 0.0
    furthest = in_bulk * (1.3 + LONGEST_STAY * speed * in_bulk)
    interest = furthest, smaller(furthest, at_edge / MOST_OF_A_GAP)
    edge, first, second = ranged(
        terrain, zone, cell, offset, point, tensor, metric, fastest, interest, dimension
    )
    known = (terrain.horizons[cell] - offset) / fastest
    at_edge, room = smaller(at_edge, MOST_OF_A_GAP * smaller(second, known)), smaller(first, known)
    if carried:  # the ellipse moves with the drift, and must keep clear of the edges meanwhile
        at_edge = smaller(at_edge, strides.field / speed)
        room /= 0.5 + math.sqrt(0.25 + LONGEST_STAY * speed * room)
    mirrors = False
    if stride >= UNLIMITED and not carried and _is_mirror(terrain, edge):
        interest = furthest, furthest
        beyond = ranged(
            terrain, zone, cell, offset, point, tensor, metric, fastest, interest, dimension
        )[2]
        ends = to_ends(terrain, edge, point, metric) if dimension == 2 else (known, known)
        clear = smaller(smaller(beyond, known), smaller(ends[0], ends[1]))
        # The two are equal where the edge's nearest point is its end, and no image is wanted.
        mirrors = _ROUNDING_ASIDE * clear > first
        room = clear if mirrors else room
    if first < at_edge and not mirrors:
        at_edge = smaller(at_edge, step_among(world.spots, cell, point, dimension) / fastest)
        at_edge = _near_edge(world, edge, point, tensor, metric, at_edge, fastest, dimension)
    return View(
        root,
        drift,
        edge,
        first,
        larger(at_edge, _SHORTEST),
        larger(smaller(in_bulk, room), _SHORTEST),
        mirrors,
        False,
    )


@inlined
def _is_mirror(terrain: Terrain, edge: int) -> bool:
    """A flat reflecting edge, beyond which a uniform medium at rest has its exact image."""
    if edge == NO_EDGE:
        return False
    return terrain.edge_reactivity[edge] == 0 and not terrain.integers[edge, ROUND]


@inlined
def steepness_at(
    world: World,
    zone: int,
    point: Vector,
    root: Matrix,
    normal: Vector,
    back: float,
    dimension: int,
) -> float:
    """The rise of ln D_nn per reduced length, from a point to the side that ``normal`` faces."""
    if world.atlas.roots[zone, 0] < 0:
        return 0.0
    here, probe = applied(root, normal), back / 3
    further = in_box(world.terrain, moved(point, probe, applied(root, normalised(here))), dimension)
    there = applied(medium_at(world.atlas, zone, further, dimension)[0], normal)
    change = 1 - dot(here, here) / dot(there, there)
    return smaller(larger(change, -0.3), 0.3) / probe


@inlined
def _youth(strides: Strides, time: float) -> float:
    return strides.age * np.sqrt(larger(time, strides.earliest))


@inlined
def step_in_field(world: World, stride: float, y: float, time: float) -> float:
    """The atlas's stride, shortened while the front is young and where steps decide the bin."""
    height = y + world.terrain.half_sides[1]
    least_care = 0.25 if world.terrain.reactivity[_BOTTOM] > 0 else 1.0
    return smaller(stride * smaller(least_care + 1.5 * height, 1.0), _youth(world.strides, time))


@inlined
def _bound_on(drift: Vector) -> float:
    return abs(drift[0]) + abs(drift[1]) + abs(drift[2])


@inlined
def cleared(
    terrain: Terrain, cell: int, offset: float, step: float, fastest: float, drift: Vector
) -> tuple[float, bool]:
    """A reduced step, cut so that the grid shows it to meet no edge; and whether enough is left."""
    reach = step * (fastest + step * LONGEST_STAY * _bound_on(drift))
    share = _ROUNDING_ASIDE * (one_at(terrain.clearances, cell) - offset) / reach
    return step * smaller(share, 1.0), share > _LEAST_SHARE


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
