"""The medium and the nearest edge at each particle of a pack, and how long a step they allow.

Lengths are reduced.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from fpcloak.arrays import Array
from fpcloak.model.box import WALLS
from fpcloak.particles.numerics.ball_exits import Ball
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import applied, inverse
from fpcloak.particles.numerics.numba_internals import (
    anywhere,
    gathered,
    larger,
    narrowed,
    smaller,
    where,
)
from fpcloak.particles.numerics.vectors import Vector, dot, length, moved, normalised
from fpcloak.particles.tables.coefficient_lookup import Medium, medium_at
from fpcloak.particles.tables.coefficient_table import CoefficientTable
from fpcloak.particles.tables.corner_table import CornerTable
from fpcloak.particles.tables.distance_query import (
    Query,
    Reach,
    borders,
    in_box,
    nearest_edges,
    query_at,
)
from fpcloak.particles.tables.edge_table import ABSORBING, NO_DECAY, Edge, EdgeTable
from fpcloak.particles.tables.edge_view import TINY, View, curvature_radius, to_ends
from fpcloak.particles.tables.small_features import SmallFeatures, step_near_features
from fpcloak.particles.tables.step_limits import MOST_OF_A_GAP, UNIFORM_AGE, StepLimits

# No step is shorter, so that rounding cannot hold a particle still.
SHORTEST = 1e-11
# A stay in an ellipse is cut short at this many times its radius squared.
LONGEST_STAY = 1.3
# A step that an output time cuts short is only of first order. So a longer one must have this
# many times its radius squared to spare, which 1% outlast.
_TIME_TO_SPARE = 0.9
_OF_A_DECAY_LENGTH, _AT_A_MEMBRANE = 1.0, 0.7
_BOTTOM, _FINEST_BIN = WALLS.index("bottom"), 0.01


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
    """With the longest steps at an edge and in the bulk, before the edges have their say."""

    medium: Medium
    query: Query
    at_edge: float
    in_bulk: float
    speed: float  # of the drift
    swell: float  # an exit from an ellipse of the radius r stays within r·(1 + swell·r)


@inlined
def surroundings_at(
    tables: WalkTables, zone: int, point: Vector, time: float, deadline: float, dimension: int
) -> Surroundings:
    limits, geometry = tables.limits, tables.geometry
    medium = medium_at(tables.coefficients, zone, point, dimension)
    query = query_at(geometry, zone, point, medium.root, dimension)
    by_age = limits.age * np.sqrt(larger(narrowed(time), limits.earliest))
    # In a uniform medium the exit from an ellipse of any size is exact.
    at_edge = smaller(UNIFORM_AGE * by_age, limits.longest / query.fastest)
    in_bulk, speed = 1 / query.fastest, length(applied(inverse(medium.root), medium.drift))
    swell = LONGEST_STAY * speed
    if anywhere(medium.varies):
        own = gathered(tables.coefficients.steps, medium.patch)
        # Steps are shorter where they decide the bin.
        at_bottom = 0.25 if geometry.zones[_BOTTOM].reactivity > 0 else 1.0
        share = smaller(at_bottom + 1.5 * narrowed(point[1] + geometry.half_sides[1]), 1.0)
        first_order = smaller(share * own.first_order, by_age)
        second_order = smaller(share * own.second_order, limits.gain * by_age)
        in_time = np.sqrt(narrowed(deadline - time) * (1 / _TIME_TO_SPARE))
        in_field = first_order, larger(first_order, smaller(second_order, in_time))
        at_edge, in_bulk = where(medium.varies, in_field, (at_edge, in_bulk))
        swell += where(medium.varies, own.swell, f32(0))
    at_edge = smaller(at_edge, limits.field / (speed + TINY))
    return Surroundings(medium, query, at_edge, in_bulk, speed, swell)


@inlined
def radius_within(local: Surroundings, room: float) -> float:
    """Of the largest ellipse whose exit keeps within that room."""
    room = larger(room, 0.0)
    return smaller(local.in_bulk, room / (0.5 + np.sqrt(0.25 + local.swell * room)))


@inlined
def edges_around(
    tables: WalkTables, local: Surroundings, is_on_edge: bool, dimension: int
) -> tuple[int, float, float, bool]:
    """The nearest edge, the distances to it and to the next, and whether a mirror is exact."""
    gap: Any = local.at_edge / MOST_OF_A_GAP
    furthest, may_mirror = gap, gap < 0
    if not is_on_edge:
        furthest = local.in_bulk * (1.3 + local.swell * local.in_bulk)
        may_mirror = (local.speed == 0) & ~local.medium.varies
    reach = Reach(furthest, local.at_edge, smaller(furthest, gap), may_mirror)
    index, first, second = nearest_edges(tables.geometry, local.query, reach, dimension)
    return index, first, smaller(second, local.query.searched), may_mirror


@inlined
def step_at_edge(
    tables: WalkTables,
    local: Surroundings,
    edge: Edge,
    view: View,
    point: Vector,
    gap: float,
    dimension: int,
) -> float:
    """Shortened for the ``gap`` to the next edge, and for all that bends the solution here."""
    limits, geometry, query, root = tables.limits, tables.geometry, local.query, local.medium.root
    step = smaller(local.at_edge, MOST_OF_A_GAP * gap)
    if len(tables.features.points):
        by_features = step_near_features(tables.features, query.cell, query.point, dimension)
        step = smaller(step, by_features / query.fastest)
    if anywhere(edge.is_round):
        by_curve = smaller(step, limits.curve * curvature_radius(view, root, dimension))
        step = where(edge.is_round, by_curve, step)
    if dimension == 2:
        to_start, to_end = to_ends(edge, point, root)
        step = smaller(step, _share_of_end(limits, edge, edge.ends_on_sink[0]) * to_start)
        step = smaller(step, _share_of_end(limits, edge, edge.ends_on_sink[1]) * to_end)
    # Where a particle ends must be right for bins of any width, and not only on average.
    if geometry.zones[_BOTTOM].reactivity > 0:
        height = narrowed(query.point[1] + geometry.half_sides[1] + _FINEST_BIN)
        by_bins = limits.sink * height / length((root[1], root[2], root[4]))
        step = where(borders(edge, _BOTTOM), step, smaller(step, by_bins))
    if geometry.decay_fate != NO_DECAY:  # the step's time is right only on average
        step = smaller(step, _OF_A_DECAY_LENGTH * limits.field / np.sqrt(local.medium.decay + TINY))
    # The errors of a membrane's two sides do not cancel.
    step = where(edge.is_membrane, _AT_A_MEMBRANE * step, step)
    reactivity = narrowed(smaller(abs(edge.reactivity), 1e20))
    by_reaction = step * larger(0.6 / (1 + 8 * reactivity * step / query.fastest), 0.1)
    return larger(where(edge.reactivity > 0, by_reaction, step), SHORTEST)


@inlined
def _share_of_end(limits: StepLimits, edge: Edge, is_on_sink: int) -> float:
    is_beside_sink = (edge.reactivity < ABSORBING) & (is_on_sink > 0)
    return where(is_beside_sink, f32(2 * limits.sink), f32(limits.corner))


@inlined
def steepness_at(
    tables: WalkTables,
    zone: int,
    point: Vector,
    medium: Medium,
    normal: Vector,
    back: float,
    dimension: int,
) -> float:
    """The rise of ln D_nn per reduced length, from a point to the side that ``normal`` faces."""
    if not anywhere(medium.varies):
        return 0 * back
    here, probe = applied(medium.root, normal), back / 3
    further = moved(point, probe, applied(medium.root, normalised(here)))
    root = medium_at(
        tables.coefficients, zone, in_box(tables.geometry, further, dimension), dimension
    ).root
    change = 1 - dot(here, here) / dot(applied(root, normal), applied(root, normal))
    return smaller(larger(change, -0.3), 0.3) / probe
