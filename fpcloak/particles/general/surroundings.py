"""The medium and the nearest edges at each particle of a pack decide how long its step may be.

Lengths are reduced.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from fpcloak.arrays import Array
from fpcloak.particles.numerics.ball_exits import UnitBall
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix, applied, inverse
from fpcloak.particles.numerics.numba_internals import (
    anywhere,
    gathered,
    larger,
    narrowed,
    smaller,
    where,
)
from fpcloak.particles.numerics.vectors import Vector, dot, length, moved, normalised
from fpcloak.particles.tables.coefficient_lookup import LocalCoefficients, medium_at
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
from fpcloak.particles.tables.edge_table import NO_DECAY, Edge, EdgeTable
from fpcloak.particles.tables.edge_view import TINY, View, curvature_radius, to_ends
from fpcloak.particles.tables.small_features import SmallFeatures, step_near_features
from fpcloak.particles.tables.step_limits import (
    AT_THE_END,
    LONGEST_STAY,
    MOST_OF_A_GAP,
    OF_THE_TIME_LEFT,
    UNIFORM_AGE,
    StepLimits,
)

# No step is shorter, so that rounding cannot hold a particle still.
SHORTEST = 1e-11
# A step that an output time cuts short is only of first order. So a longer one must have this
# many times its radius squared to spare, which 1% outlast.
_TIME_TO_SPARE = 0.9
_OF_A_DECAY_LENGTH, _AT_A_MEMBRANE = 1.0, 0.7
_FINEST_BIN, _SHARE_AT_A_WALL = 0.01, 0.25


class WalkTables(NamedTuple):
    """The tables that the ``adaptive`` kernel reads in a general medium."""

    coefficients: CoefficientTable
    geometry: EdgeTable
    corners: CornerTable
    features: SmallFeatures
    ball: UnitBall
    limits: StepLimits
    times: Array
    counts_laps: bool = False  # then snapshots are not brought back through periodic walls


class Surroundings(NamedTuple):
    """The medium at a particle, with the longest steps that it allows at an edge and in the bulk.

    Nearby edges may shorten those steps further.
    """

    medium: LocalCoefficients
    query: Query
    at_edge: float
    in_bulk: float
    speed: float  # of the drift
    swell: float  # an exit from an ellipse of the radius r stays within r·(1 + swell·r)


@inlined
def _has_bins(tables: WalkTables, wall: int) -> bool:
    """Return whether steps must shrink towards this wall, as a sink in a case with bins."""
    return tables.limits.has_bins and tables.geometry.zones[wall].reactivity > 0


@inlined
def _across(vector: Vector, wall: int, dimension: int) -> float:
    """Return the entry along the axis that crosses a wall."""
    if dimension == 3 and wall >= 4:
        return vector[2]
    return vector[0] if wall < 2 else vector[1]


@inlined
def _height_above(geometry: EdgeTable, wall: int, point: Vector, dimension: int) -> float:
    place, half = _across(point, wall, dimension), geometry.half_sides[wall // 2]
    return half - place if wall % 2 else half + place


@inlined
def _speed_across(root: Matrix, wall: int, dimension: int) -> float:
    """Return √D along the axis that crosses a wall."""
    xx, xy, yy, xz, yz, zz = root
    speeds = length((xx, xy, xz)), length((xy, yy, yz)), length((xz, yz, zz))
    return _across(speeds, wall, dimension)


@inlined
def surroundings_at(
    tables: WalkTables, zone: int, point: Vector, time: float, deadline: float, dimension: int
) -> Surroundings:
    """Look up the medium at a point, and return it with the longest steps that it allows."""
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
        share = 0 * speed + 1
        for wall in range(2 * dimension):
            if _has_bins(tables, wall):
                height = narrowed(_height_above(geometry, wall, point, dimension))
                share = smaller(share, _SHARE_AT_A_WALL + 1.5 * height)
        first_order = smaller(share * own.first_order, by_age)
        second_order = smaller(share * own.second_order, limits.gain * by_age)
        in_time = np.sqrt(narrowed(deadline - time) * (1 / _TIME_TO_SPARE))
        in_field = first_order, larger(first_order, smaller(second_order, in_time))
        at_edge, in_bulk = where(medium.varies, in_field, (at_edge, in_bulk))
        swell += where(medium.varies, own.swell, f32(0))
    at_edge = smaller(at_edge, limits.field / (speed + TINY))
    if limits.in_a_leg > 0:
        at_edge = smaller(at_edge, limits.in_a_leg)
        in_time = OF_THE_TIME_LEFT * np.sqrt(narrowed(deadline - time))
        at_edge = smaller(at_edge, larger(in_time, AT_THE_END * at_edge))
    return Surroundings(medium, query, at_edge, in_bulk, speed, swell)


@inlined
def radius_within(local: Surroundings, room: float) -> float:
    """Return the radius of the longest step in the bulk whose exit stays within ``room``."""
    room = larger(room, 0.0)
    return smaller(local.in_bulk, room / (0.5 + np.sqrt(0.25 + local.swell * room)))


@inlined
def edges_around(
    tables: WalkTables, local: Surroundings, is_on_edge: bool, dimension: int
) -> tuple[int, float, float, bool]:
    """Return the nearest edge, the distances to it and the next, and whether mirrors are exact."""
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
    """Return the longest reduced step that a particle may take at an edge.

    It is shortened for the ``gap`` to the next edge, and for all that bends the solution there:
    small features, curvature, corners, sinks, decay, membranes and reactions.
    """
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
        step = smaller(step, smaller(edge.end_shares[0] * to_start, edge.end_shares[1] * to_end))
    # Where a particle ends must be right for bins of any width, and not only on average.
    for wall in range(2 * dimension):
        if _has_bins(tables, wall):
            height = narrowed(_height_above(geometry, wall, query.point, dimension) + _FINEST_BIN)
            by_bins = limits.sink * height / _speed_across(root, wall, dimension)
            step = where(borders(edge, wall), step, smaller(step, by_bins))
    if geometry.decay_fate != NO_DECAY:  # the step's time is right only on average
        step = smaller(step, _OF_A_DECAY_LENGTH * limits.field / np.sqrt(local.medium.decay + TINY))
    # The errors of a membrane's two sides do not cancel.
    step = where(edge.is_membrane, _AT_A_MEMBRANE * step, step)
    reactivity = narrowed(smaller(abs(edge.reactivity), 1e20))
    by_reaction = step * larger(0.6 / (1 + 8 * reactivity * step / query.fastest), 0.1)
    return larger(where(edge.reactivity > 0, by_reaction, step), SHORTEST)


@inlined
def steepness_at(
    tables: WalkTables,
    zone: int,
    point: Vector,
    medium: LocalCoefficients,
    normal: Vector,
    back: float,
    dimension: int,
) -> float:
    """Return the rise of ln D_nn per reduced length, from a point towards ``normal``."""
    if not anywhere(medium.varies):
        return 0 * back
    here, probe = applied(medium.root, normal), back / 3
    further = moved(point, probe, applied(medium.root, normalised(here)))
    root = medium_at(
        tables.coefficients, zone, in_box(tables.geometry, further, dimension), dimension
    ).root
    change = 1 - dot(here, here) / dot(applied(root, normal), applied(root, normal))
    return smaller(larger(change, -0.3), 0.3) / probe
