"""This module proposes the step of a pack of particles that stand on no edge.

It is the exact exit from the largest ellipse that the local tensor makes round, as far as the
medium stays nearly the same. In a uniform medium, a flat reflecting edge just folds it back.
Beside any other edge it is an approach.
"""

import math

from numpy import float32 as f32
from numpy import int32 as i32

from fpcloak.particles.general.edge_hops import Layer, approach, inward_and_height
from fpcloak.particles.general.surroundings import (
    SHORTEST,
    Surroundings,
    WalkTables,
    edges_around,
    radius_within,
    steepness_at,
    step_at_edge,
    surroundings_at,
)
from fpcloak.particles.general.walker import (
    APPROACH,
    ELLIPSE,
    IN_FIELD,
    IN_FREE_FIELD,
    IN_UNIFORM,
    MIRRORED,
    ON_INTERFACE,
    ON_WALL,
    OTHER,
    Step,
    Walker,
    words_for,
)
from fpcloak.particles.numerics.ball_exits import any_direction, exit_time
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import applied, inverse
from fpcloak.particles.numerics.numba_internals import anywhere, gathered, larger, smaller, where
from fpcloak.particles.numerics.random_streams import STEP, THIRD_AXIS, Key
from fpcloak.particles.numerics.vectors import Vector, as_vector, dot, moved, times
from fpcloak.particles.tables.coefficient_lookup import LocalCoefficients
from fpcloak.particles.tables.distance_query import NO_EDGE
from fpcloak.particles.tables.edge_table import Edge
from fpcloak.particles.tables.edge_view import from_ends, is_over, to_ends, view_of
from fpcloak.particles.tables.step_limits import LONGEST_STAY

# A step in a field is cut to no less than this share before the edges get a closer look.
_LEAST_SHARE, _ROUNDING_ASIDE = 0.7, 0.999


@inlined
def _to_second_order(
    tables: WalkTables, medium: LocalCoefficients, direction: Vector, radius: float
) -> Vector:
    """Return a unit direction with the corrections that make a 2D step of second order.

    They make the step's moments right to the fourth power of its radius. ``field_steps`` derives
    them.
    """
    own, (x, y, _) = gathered(tables.coefficients.steps, medium.patch), direction
    (xx, xy, yy), cosine, sine = own.spread, x * x - y * y, 2 * x * y
    bend = moved(times(cosine, as_vector(own.with_cosine, 2)), sine, as_vector(own.with_sine, 2))
    spread = moved((xx * x + xy * y, xy * x + yy * y, 0.0), radius, as_vector(own.shift, 2))
    return moved(direction, where(medium.varies, radius, f32(0)), moved(bend, radius, spread))


@inlined
def _ellipse_exit(
    tables: WalkTables,
    walker: Walker,
    medium: LocalCoefficients,
    radius: float,
    words: Key,
    dimension: int,
) -> tuple[Vector, float]:
    """Draw an exit from an ellipse, and return its reduced offset and the time taken.

    The offset leaves out the drift.
    """
    spare = words_for(walker, THIRD_AXIS)[0] if dimension == 3 else words[0]
    direction = any_direction(words[1], spare, dimension)
    if dimension == 2 and anywhere(medium.varies):
        direction = _to_second_order(tables, medium, direction, radius)
    return times(radius, direction), exit_time(tables.ball, words[0]) * radius * radius


@inlined
def _free_radius(local: Surroundings) -> tuple[float, bool]:
    """Return the radius that the grid of edges alone shows to be clear, and whether it will do.

    It will do in a varying medium, if it is most of the step that the medium allows.
    """
    radius = radius_within(local, _ROUNDING_ASIDE * local.query.clearance)
    return radius, local.medium.varies & (radius > _LEAST_SHARE * local.in_bulk)


@inlined
def step_in_free_field(
    tables: WalkTables, walker: Walker, dimension: int
) -> tuple[Step, int, bool]:
    """Propose a step for a pack in a varying medium, without looking at any single edge.

    It returns the step, the next queue, and whether to hold the step for ``scalar_walk``. A
    particle that nears an edge stays where it is, and changes its queue.
    """
    point = as_vector(walker.point, dimension)
    local = surroundings_at(tables, walker.zone, point, walker.time, walker.deadline, dimension)
    (radius, is_free), medium = _free_radius(local), local.medium
    radius, words = where(is_free, radius, f32(0)), words_for(walker, STEP)
    reduced, duration = _ellipse_exit(tables, walker, medium, radius, words, dimension)
    end = moved(point, 1.0, moved(applied(medium.root, reduced), duration, medium.drift))
    kind, none, zero = where(is_free, ELLIPSE, OTHER), walker.edge, 0 * radius
    step = Step(
        end,
        point,
        duration,
        walker.zone,
        none,
        kind,
        none,
        radius,
        zero,
        zero,
        medium.decay,
        medium.root,
        medium.drift,
    )
    queue = where(is_free, i32(IN_FREE_FIELD), i32(IN_FIELD))
    return step, queue, duration > LONGEST_STAY * radius * radius


@inlined
def _is_by_corner(edge: Edge, point: Vector) -> bool:
    """Return whether a point is within the trigger radius of a corner at an edge's end."""
    start, end = from_ends(edge, point)
    return (dot(start, start) < edge.triggers[0]) | (dot(end, end) < edge.triggers[1])


@inlined
def step_among_edges(tables: WalkTables, walker: Walker, dimension: int) -> tuple[Step, int, bool]:
    """Propose a step for a pack that stands on no edge, but may be near one.

    The step is an exit from an ellipse, a mirrored one, or an approach to the nearest edge. It
    returns the step, the next queue, and whether to hold the step for ``scalar_walk``.
    """
    point, zone, words = as_vector(walker.point, dimension), walker.zone, words_for(walker, STEP)
    local = surroundings_at(tables, zone, point, walker.time, walker.deadline, dimension)
    index, distance, gap, may_mirror = edges_around(tables, local, False, dimension)
    medium, root, has_edge = local.medium, local.medium.root, index != NO_EDGE
    edge = gathered(tables.geometry.edges, where(has_edge, index, 0))
    view = view_of(edge, point, dimension)
    inward, height = inward_and_height(edge, view, zone, root)

    beside = gap
    if dimension == 2:
        to_start, to_end = to_ends(edge, point, root)
        beside = smaller(gap, smaller(to_start, to_end))
    # The two are equal where the edge's nearest point is its end, and no image is wanted.
    mirrors = has_edge & may_mirror & edge.is_mirror & (_ROUNDING_ASIDE * beside > distance)
    room = where(mirrors, beside, smaller(distance, local.query.searched))
    length = larger(radius_within(local, room), SHORTEST)
    reduced, duration = _ellipse_exit(tables, walker, medium, length, words, dimension)
    folded = moved(reduced, -2 * smaller(height + dot(reduced, inward), 0.0), inward)
    offset = moved(applied(root, where(mirrors, folded, reduced)), duration, medium.drift)
    kind, is_held = where(mirrors, MIRRORED, ELLIPSE), duration > LONGEST_STAY * length * length

    back = step_at_edge(tables, local, edge, view, point, gap, dimension) * (
        1 / math.sqrt(dimension)
    )
    is_near = has_edge & ~mirrors & (distance < back) & is_over(edge, view, point, root, dimension)
    lands, steepness = is_near, 0 * back
    if anywhere(is_near):
        normal = applied(inverse(root), where(is_near, inward, (f32(1), f32(0), f32(0))))
        steepness = steepness_at(tables, zone, point, medium, normal, back, dimension)
        layer = Layer(inward, height, back, steepness)
        own_offset, own_duration, lands = approach(view, layer, medium, words, dimension)
        offset, duration = where(is_near, (own_offset, own_duration), (offset, duration))
        kind, length = where(is_near, APPROACH, kind), where(is_near, back, length)
        lands, is_held = lands & is_near, is_held & ~is_near

    end, landed_on = moved(point, 1.0, offset), where(lands, index, NO_EDGE)
    step = Step(
        end,
        point,
        duration,
        zone,
        landed_on,
        kind,
        index,
        length,
        steepness,
        0 * back,
        medium.decay,
        root,
        medium.drift,
    )
    queue = where(medium.varies, i32(IN_FIELD), i32(IN_UNIFORM))
    queue = where(_free_radius(local)[1], i32(IN_FREE_FIELD), queue)
    queue = where(lands, where(edge.reactivity < 0, i32(ON_INTERFACE), i32(ON_WALL)), queue)
    is_held = is_held | (lands & ((edge.marks & walker.watches) != 0))
    if dimension == 2:
        is_held = is_held | (has_edge & _is_by_corner(edge, point))
    return step, queue, is_held
