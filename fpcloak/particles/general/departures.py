"""This module decides to which side, and how far, a pack of particles steps off their edges.

Each side is chosen in proportion to its conductance: share·√D_nn over the mean length of its step,
or a hole's κ. A membrane is a resistance in series with the side beyond it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from fpcloak.particles.general.edge_hops import Layer, departure
from fpcloak.particles.general.surroundings import (
    WalkTables,
    edges_around,
    steepness_at,
    step_at_edge,
    surroundings_at,
)
from fpcloak.particles.general.walker import (
    DEPARTURE,
    IN_FIELD,
    IN_UNIFORM,
    OTHER,
    Step,
    Walker,
    words_for,
)
from fpcloak.particles.numerics.elementary import angle_of, exp, minus_log
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix, applied, determinant
from fpcloak.particles.numerics.numba_internals import (
    anywhere,
    cast,
    gathered,
    larger,
    narrowed,
    one_at,
    smaller,
    where,
)
from fpcloak.particles.numerics.random_streams import BRIDGE, STEP, uniform
from fpcloak.particles.numerics.vectors import (
    Vector,
    as_vector,
    dot,
    length,
    moved,
    normalised,
    times,
)
from fpcloak.particles.tables.coefficient_lookup import LocalCoefficients
from fpcloak.particles.tables.distance_query import NO_EDGE, in_box
from fpcloak.particles.tables.edge_table import Edge, EdgeTable
from fpcloak.particles.tables.edge_view import (
    View,
    curvature,
    normal_of,
    onto,
    share_along,
    unit_position,
    view_of,
)
from fpcloak.particles.tables.step_limits import MOST_SHORTENING

_OFF_THE_EDGE = 1e-12
# In kT. No random number is fine enough to tell a larger jump from this one.
_LARGEST_JUMP = 60.0


class Side(NamedTuple):
    """One side of an edge, as a particle on that edge would enter it."""

    zone: int
    normal: Vector  # into it
    medium: LocalCoefficients
    longest: float  # its reduced step


@inlined
def _side_of(
    tables: WalkTables,
    walker: Walker,
    seen: tuple[Edge, View, Vector],
    zone: int,
    normal: Vector,
    dimension: int,
) -> Side:
    """Return the medium and the longest step on the side of an edge that ``normal`` faces."""
    edge, view, point = seen
    # Just off the edge, which on a periodic wall is the far side of the box.
    beside = in_box(tables.geometry, moved(point, _OFF_THE_EDGE, normal), dimension)
    local = surroundings_at(tables, zone, beside, walker.time, walker.deadline, dimension)
    gap = edges_around(tables, local, True, dimension)[2]
    return Side(
        zone, normal, local.medium, step_at_edge(tables, local, edge, view, point, gap, dimension)
    )


@inlined
def _share_ratio(
    geometry: EdgeTable, own: LocalCoefficients, other: LocalCoefficients, speeds: float
) -> float:
    """Return the ratio of P on the ``own`` side of a jump to P on the ``other``.

    ``speeds`` is the same ratio of √D_nn.
    """
    normal_power, determinant_power = geometry.powers
    log_ratio = narrowed(other.potential - own.potential) - 2 * normal_power * minus_log(speeds, 0)
    if determinant_power:
        volumes = determinant(own.root) / determinant(other.root)
        log_ratio -= 2 * determinant_power * minus_log(volumes, 0)
    return exp(smaller(larger(log_ratio, -_LARGEST_JUMP), _LARGEST_JUMP))


@inlined
def _current_at(geometry: EdgeTable, edge: Edge, point: Vector) -> float:
    """Return the current along an edge's own direction at a point, over the share on side 1."""
    along = share_along(edge, point)
    along = where(edge.is_loop, 3 * along - np.floor(3 * along), along)
    if anywhere(edge.is_round):
        u, middle = unit_position(edge, point, 2), as_vector(edge.middle, 2)
        angle = angle_of(narrowed(dot(middle, u)), narrowed(middle[0] * u[1] - middle[1] * u[0]))
        along = where(edge.is_round, 0.5 + angle / edge.sweep, along)
    place = smaller(larger(along, 0.0), 1 - 1e-12) * cast(edge.current_count - 1, np.float64)
    has_current = edge.current_count > 0
    sample = where(has_current, edge.first_current + cast(place, i32), 0)
    below, above = one_at(geometry.currents, sample), one_at(geometry.currents, sample + 1)
    return where(has_current, below + narrowed(place - np.floor(place)) * (above - below), f32(0))


@inlined
def _tangential_scale(root: Matrix, speed: float, dimension: int) -> float:
    """Return the length along an edge of a reduced unit step, where ``speed`` is √D_nn."""
    area = determinant(root) / speed
    return area if dimension == 2 else np.sqrt(area)


@inlined
def _across_interface(
    geometry: EdgeTable,
    edge: Edge,
    point: Vector,
    sides: tuple[Side, Side],
    chance: float,
    dimension: int,
) -> tuple[Side, float]:
    """Choose the side to which a particle leaves an interface, and return it with the slant.

    The slant is the tangent of the angle by which the step leans from the conormal.
    """
    own, other = sides
    speed = length(applied(own.medium.root, own.normal))
    there = length(applied(other.medium.root, own.normal))
    ratio = _share_ratio(geometry, own.medium, other.medium, speed / there)
    own_scale = _tangential_scale(own.medium.root, speed, dimension)
    other_scale, slant = _tangential_scale(other.medium.root, there, dimension), 0 * speed
    # The two sides share the push so that they lean by the same angle.
    if dimension == 2 and anywhere(edge.current_count > 0):
        shared = speed * ratio * own_scale + there * other_scale
        slant = -_current_at(geometry, edge, point) / shared
    # Errors of third order cancel between the sides if both reach equally far along the edge.
    reach = smaller(own.longest * own_scale, other.longest * other_scale)
    longest = larger(reach / own_scale, own.longest * (1 / MOST_SHORTENING))
    across = larger(reach / other_scale, other.longest * (1 / MOST_SHORTENING))
    left, right = edge.resistances
    near, far = where(own.zone == edge.zones[0], (left, right), (right, left))
    membrane = (near + far * ratio) * there * math.sqrt(dimension)
    staying, crossing = speed * (membrane + ratio * across), there * longest
    return where(
        chance * (staying + crossing) < staying,
        (Side(own.zone, own.normal, own.medium, longest), slant),
        (Side(other.zone, other.normal, other.medium, across), -slant),
    )


@inlined
def step_off_edge(tables: WalkTables, walker: Walker, dimension: int) -> tuple[Step, int, bool]:
    """Propose a step for a pack that stands on edges, all on walls or all on interfaces.

    It returns the step, the next queue, and whether a hole takes the particle, in which case the
    step is held for ``scalar_walk``.
    """
    edge = gathered(tables.geometry.edges, walker.edge)
    point, chance = (
        onto(edge, as_vector(walker.point, dimension), dimension),
        uniform(words_for(walker, STEP)[0]),
    )
    view, (left, right) = view_of(edge, point, dimension), edge.zones
    is_right = ((edge.reactivity >= 0) | edge.is_membrane) & (left != walker.zone)
    zone, other = where(is_right, (right, left), (left, right))
    normal = times(where(is_right, f32(-1), f32(1)), normal_of(view))
    side = _side_of(tables, walker, (edge, view, point), zone, normal, dimension)
    slant, is_taken = 0 * side.longest, zone < 0
    if anywhere(edge.reactivity < 0):
        beyond = _side_of(
            tables, walker, (edge, view, point), other, times(-1.0, normal), dimension
        )
        side, slant = _across_interface(
            tables.geometry, edge, point, (side, beyond), chance, dimension
        )
    else:
        leaving = length(applied(side.medium.root, normal)) * math.sqrt(dimension) / side.longest
        is_taken = chance * (edge.reactivity + leaving) >= leaving

    medium, start = side.medium, moved(point, _OFF_THE_EDGE, side.normal)
    back = side.longest * (1 / math.sqrt(dimension))
    bend = curvature(view, medium.root, dimension)
    steepness = steepness_at(tables, side.zone, start, medium, side.normal, back, dimension)
    layer = Layer(normalised(applied(medium.root, side.normal)), 0 * back, back, steepness)
    bend, words = where(right == side.zone, bend, -bend), words_for(walker, BRIDGE)
    offset, duration = departure(layer, medium, slant, bend, words, dimension)
    end, duration = where(is_taken, (point, 0 * duration), (moved(point, 1.0, offset), duration))
    zone, kind = where(is_taken, (other, OTHER), (side.zone, DEPARTURE))
    step = Step(
        end,
        start,
        duration,
        zone,
        0 * zone + NO_EDGE,
        kind,
        walker.edge,
        back,
        steepness,
        slant,
        medium.decay,
        medium.root,
        medium.drift,
    )
    return step, where(medium.varies, i32(IN_FIELD), i32(IN_UNIFORM)), is_taken
