"""The coefficients and the nearest edge at a particle, and how long a step they allow.

A *reduced* length is one in the metric of D⁻¹, in which the particle diffuses with D = 1.
"""

import math
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.box import WALLS
from fpcloak.particles.numerics.ball_exits import Ball
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import (
    Matrix,
    applied,
    inverse,
    largest_eigenvalue,
    squared,
)
from fpcloak.particles.numerics.numba_internals import larger, one_at, smaller
from fpcloak.particles.numerics.vectors import Vector, dot, moved, normalised
from fpcloak.particles.tables.coefficient_lookup import medium_at, scalars_at
from fpcloak.particles.tables.coefficient_table import UNLIMITED, CoefficientTable
from fpcloak.particles.tables.corner_table import CornerTable
from fpcloak.particles.tables.distance_query import (
    NO_EDGE,
    Query,
    borders,
    cell_of,
    curvature_radius,
    in_box,
    nearest_edges,
    searched_distance,
    to_ends,
)
from fpcloak.particles.tables.edge_table import ABSORBING, NO_DECAY, Edge, EdgeTable
from fpcloak.particles.tables.small_features import SmallFeatures, step_near_features
from fpcloak.particles.tables.step_limits import MOST_OF_A_GAP, UNIFORM_AGE, StepLimits

# No reduced step is shorter, so that rounding cannot hold a particle still.
_SHORTEST = 1e-11
# A stay in an ellipse is cut short at this many times its reduced radius squared.
LONGEST_STAY = 1.3
# A step in a field is cut to no less than this share before the edges get a closer look.
_LEAST_SHARE, _ROUNDING_ASIDE = 0.7, 0.999
_OF_A_DECAY_LENGTH, _AT_A_MEMBRANE = 1.0, 0.7
_BOTTOM, _UP, _FINEST_BIN = WALLS.index("bottom"), (0.0, 1.0, 0.0), 0.01


class WalkTables(NamedTuple):
    """All that ``adaptive`` knows of a general medium."""

    coefficients: CoefficientTable
    geometry: EdgeTable
    corners: CornerTable
    features: SmallFeatures
    ball: Ball
    limits: StepLimits
    times: Array
    counts_laps: bool = False  # then snapshots are not brought back through periodic walls


class Surroundings(NamedTuple):
    """At one particle. Lengths are reduced."""

    root: Matrix
    drift: Vector
    edge_index: int  # of the nearest
    distance: float
    at_edge: float  # the longest step at that edge
    in_bulk: float  # the longest step that keeps clear of all edges, but for a mirror
    mirrors: bool  # whether that step may cross the nearest edge, and is folded back
    in_free_field: bool  # whether the medium varies, and no edge is near enough to matter


@inlined
def surroundings_at(
    tables: WalkTables, zone: int, point: Vector, time: float, dimension: int
) -> Surroundings:
    limits, geometry = tables.limits, tables.geometry
    root, drift, step_limit = medium_at(tables.coefficients, zone, point, dimension)
    fastest = largest_eigenvalue(root, dimension)
    if step_limit >= UNLIMITED:  # then the exit from an ellipse of any size is exact
        at_edge = smaller(UNIFORM_AGE * _limit_by_age(limits, time), limits.longest / fastest)
        in_bulk = 1 / fastest
    else:
        at_edge = in_bulk = step_in_field(tables, step_limit, point[1], time)
    cell, offset = cell_of(geometry, point, dimension)
    if step_limit < UNLIMITED:
        # The same rule as in the lanes: there, a step may be held for what its numbers came to.
        shortened, is_clear = clear_of_edges(geometry, cell, offset, in_bulk, fastest, drift)
        if is_clear:
            return Surroundings(root, drift, NO_EDGE, at_edge, at_edge, shortened, False, True)
    tensor, carried = squared(root), _bound_on(drift) > 0
    query = Query(zone, point, cell, offset, tensor, inverse(tensor), fastest)
    speed = math.sqrt(dot(drift, applied(query.metric, drift))) if carried else 0.0
    furthest = in_bulk * (1.3 + LONGEST_STAY * speed * in_bulk)
    cutoffs = furthest, smaller(furthest, at_edge / MOST_OF_A_GAP)
    index, first, second = nearest_edges(geometry, query, cutoffs, dimension)
    known = searched_distance(geometry, query)
    at_edge, room = smaller(at_edge, MOST_OF_A_GAP * smaller(second, known)), smaller(first, known)
    if carried:  # the ellipse moves with the drift, and must keep clear of the edges meanwhile
        at_edge = smaller(at_edge, limits.field / speed)
        room /= 0.5 + math.sqrt(0.25 + LONGEST_STAY * speed * room)
    mirrors = False
    if step_limit >= UNLIMITED and not carried and _is_mirror(geometry, index):
        beyond = nearest_edges(geometry, query, (furthest, furthest), dimension)[2]
        ends = to_ends(geometry.edges[index], query) if dimension == 2 else (known, known)
        clear = smaller(smaller(beyond, known), smaller(ends[0], ends[1]))
        # The two are equal where the edge's nearest point is its end, and no image is wanted.
        mirrors = _ROUNDING_ASIDE * clear > first
        room = clear if mirrors else room
    if first < at_edge and not mirrors:
        by_features = step_near_features(tables.features, cell, point, dimension) / fastest
        at_edge = smaller(at_edge, by_features)
        at_edge = _limit_at_edge(tables, geometry.edges[index], query, at_edge, dimension)
    at_edge, in_bulk = larger(at_edge, _SHORTEST), larger(smaller(in_bulk, room), _SHORTEST)
    return Surroundings(root, drift, index, first, at_edge, in_bulk, mirrors, False)


@inlined
def _is_mirror(geometry: EdgeTable, index: int) -> bool:
    """A flat reflecting edge, beyond which a uniform medium at rest has its exact image."""
    if index == NO_EDGE:
        return False
    return geometry.edges[index].reactivity == 0 and not geometry.edges[index].is_round


@inlined
def steepness_at(
    tables: WalkTables,
    zone: int,
    point: Vector,
    root: Matrix,
    normal: Vector,
    back: float,
    dimension: int,
) -> float:
    """The rise of ln D_nn per reduced length, from a point to the side that ``normal`` faces."""
    if tables.coefficients.zones[zone].is_uniform:
        return 0.0
    here, probe = applied(root, normal), back / 3
    further = in_box(
        tables.geometry, moved(point, probe, applied(root, normalised(here))), dimension
    )
    there = applied(medium_at(tables.coefficients, zone, further, dimension)[0], normal)
    change = 1 - dot(here, here) / dot(there, there)
    return smaller(larger(change, -0.3), 0.3) / probe


@inlined
def _limit_by_age(limits: StepLimits, time: float) -> float:
    return limits.age * np.sqrt(larger(time, limits.earliest))


@inlined
def step_in_field(tables: WalkTables, step_limit: float, y: float, time: float) -> float:
    """The tabulated step limit, shortened at early times and where steps decide the bin."""
    height = y + tables.geometry.half_sides[1]
    at_bottom = 0.25 if tables.geometry.zones[_BOTTOM].reactivity > 0 else 1.0
    return smaller(
        step_limit * smaller(at_bottom + 1.5 * height, 1.0), _limit_by_age(tables.limits, time)
    )


@inlined
def _bound_on(drift: Vector) -> float:
    return abs(drift[0]) + abs(drift[1]) + abs(drift[2])


@inlined
def clear_of_edges(
    geometry: EdgeTable, cell: int, offset: float, step: float, fastest: float, drift: Vector
) -> tuple[float, bool]:
    """A reduced step, cut so that the grid shows it to meet no edge; and whether enough is left."""
    reach = step * (fastest + step * LONGEST_STAY * _bound_on(drift))
    share = _ROUNDING_ASIDE * (one_at(geometry.clearances, cell) - offset) / reach
    return step * smaller(share, 1.0), share > _LEAST_SHARE


@inlined
def _limit_at_edge(
    tables: WalkTables, edge: Edge, query: Query, step: float, dimension: int
) -> float:
    """A step, shortened for the edge's curvature, its corners, a decay and its reactivity."""
    limits, geometry = tables.limits, tables.geometry
    radius = curvature_radius(edge, query.point, query.tensor, dimension)
    step = smaller(step, limits.curve * radius)
    if dimension == 2:
        ends = to_ends(edge, query)
        for end in range(2):
            beside_sink = edge.reactivity < ABSORBING and edge.ends_on_sink[end] > 0
            step = smaller(step, (2 * limits.sink if beside_sink else limits.corner) * ends[end])
    # Where a particle ends must be right for bins of any width, and not only on average.
    if geometry.zones[_BOTTOM].reactivity > 0 and not borders(edge, _BOTTOM):
        height = query.point[1] + geometry.half_sides[1] + _FINEST_BIN
        step = smaller(step, limits.sink * height / math.sqrt(applied(query.tensor, _UP)[1]))
    if geometry.decay_fate != NO_DECAY:  # the step's time is right only on average
        rate = scalars_at(tables.coefficients, query.zone, query.point, dimension)[0]
        step = smaller(step, _OF_A_DECAY_LENGTH * limits.field / math.sqrt(rate + 1e-30))
    if edge.resistances[0] + edge.resistances[1] > 0:  # the errors of its sides do not cancel
        step *= _AT_A_MEMBRANE
    if edge.reactivity > 0:
        step *= larger(0.6 / (1 + 8 * edge.reactivity * step / query.fastest), 0.1)
    return step
