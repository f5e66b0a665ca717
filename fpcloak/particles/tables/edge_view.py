"""The geometry of one edge is worked out about a particle, or about each of a pack.

What could cancel is taken in double precision first. The rest is small beside the step, and a pack
has it in single precision. A *reduced* length is one in the metric of D⁻¹, in which D is 1.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import (
    Matrix,
    applied,
    determinant,
    inverse,
    largest_eigenvalue,
    squared,
)
from fpcloak.particles.numerics.numba_internals import anywhere, larger, narrowed, smaller, where
from fpcloak.particles.numerics.vectors import Vector, as_vector, dot, length, minus, moved, times
from fpcloak.particles.tables.edge_table import Edge

# The rows of a 2 × 2 matrix. In 3D it is a multiple of 1, and serves the third axis too.
type Axes = tuple[Any, Any, Any, Any]

TINY, FAR = f32(1e-30), f32(1e18)
NOWHERE = (0.0, 0.0, 0.0)


class View(NamedTuple):
    """An edge in coordinates about a particle.

    The edge is at the offsets δ where level + gradient·δ − |axes·δ|²/2 is 0. That is positive on
    side 0. A flat edge has no axes, and its level is the height.
    """

    level: float
    gradient: Vector
    axes: Axes
    radius: float  # the particle's distance from the centre, where the edge is the unit sphere


@inlined
def _axes_of(edge: Edge) -> Axes:
    m = edge.inverse_axes
    return m[0], m[1], m[2], m[3]


@inlined
def _mapped(m: Axes, v: Vector) -> Vector:
    """Return the product of the matrix of an edge's axes and a vector."""
    return m[0] * v[0] + m[1] * v[1], m[2] * v[0] + m[3] * v[1], m[0] * v[2]


@inlined
def in_unit_axes(edge: Edge, v: Vector) -> Vector:
    """Return a vector in the coordinates in which a round edge is the unit sphere."""
    return _mapped(_axes_of(edge), v)


@inlined
def unit_position(edge: Edge, point: Vector, dimension: int) -> Vector:
    """Return a point in the coordinates in which a round edge is the unit sphere about 0."""
    return in_unit_axes(edge, minus(point, as_vector(edge.centre, dimension), dimension))


@inlined
def view_of(edge: Edge, point: Vector, dimension: int) -> View:
    """Return an edge in coordinates about a point."""
    normal = as_vector(edge.normal, dimension)
    origin = as_vector(edge.start, 2) if dimension == 2 else as_vector(edge.centre, 3)
    level = dot(minus(point, origin, dimension), normal)
    gradient, radius = narrowed(normal), 0 * narrowed(level)
    axes = radius, radius, radius, radius
    if anywhere(edge.is_round):
        u, axes = unit_position(edge, point, dimension), narrowed(_axes_of(edge))
        level = where(edge.is_round, 0.5 - 0.5 * dot(u, u), level)
        outward = _mapped((axes[0], axes[2], axes[1], axes[3]), narrowed(u))
        gradient, radius = moved(gradient, -1.0, outward), length(narrowed(u))
    return View(narrowed(level), gradient, axes, radius)


@inlined
def normal_of(view: View) -> Vector:
    """Return the edge's unit normal into side 0."""
    return times(1 / (length(view.gradient) + TINY), view.gradient)


@inlined
def along_ray(view: View, offset: Vector, ray: Vector) -> float:
    """Return the t nearest to 0 at which offset + t·ray is on the edge's line or ellipse."""
    u, v = _mapped(view.axes, offset), _mapped(view.axes, ray)
    level = view.level + dot(view.gradient, offset) - 0.5 * dot(u, u)
    slope = dot(view.gradient, ray) - dot(u, v)
    root = np.sqrt(larger(slope * slope + 2 * dot(v, v) * level, 0.0))
    return -2 * level / (slope + where(slope < 0, -root, root))


@inlined
def onto(edge: Edge, point: Vector, dimension: int) -> Vector:
    """Return a point that is on an edge but for rounding, put on it in double precision."""
    normal = as_vector(edge.normal, dimension)
    offset = minus(point, as_vector(edge.centre, dimension), dimension)
    point = moved(point, -dot(offset, normal), normal)
    if anywhere(edge.is_round):
        u = in_unit_axes(edge, offset)
        point = moved(point, where(edge.is_round, 0.5 - 0.5 * dot(u, u), 0.0), offset)
    return point


@inlined
def within_arc(edge: Edge, u: Vector, dimension: int) -> bool:
    """Return whether u, in a round edge's unit-sphere coordinates, points towards its arc."""
    inside = dot(u, as_vector(edge.middle, 2)) >= edge.cos_half_sweep * length(u)
    return inside if dimension == 2 else edge.is_round


@inlined
def share_along(edge: Edge, point: Vector) -> float:
    """Return where a point lies along a flat edge in 2D: 0 at its start, and 1 at its end."""
    start = as_vector(edge.start, 2)
    chord = minus(as_vector(edge.end, 2), start, 2)
    return dot(minus(point, start, 2), chord) / dot(chord, chord)


@inlined
def from_ends(edge: Edge, point: Vector) -> tuple[Vector, Vector]:
    """Return the offsets of a point from the start and from the end of a 2D edge."""
    start, end = as_vector(edge.start, 2), as_vector(edge.end, 2)
    return narrowed((minus(point, start, 2), minus(point, end, 2)))


@inlined
def to_ends(edge: Edge, point: Vector, root: Matrix) -> tuple[float, float]:
    """Return the reduced distances from a point to the corners at an edge's start and end."""
    (start, end), reduce = from_ends(edge, point), inverse(root)
    distances = length(applied(reduce, start)), length(applied(reduce, end))
    return where(edge.has_corners, distances, (FAR, FAR))


@inlined
def _stretch(view: View, root: Matrix, dimension: int) -> float:
    """Return the longest that a reduced unit step is in a round edge's unit-sphere coordinates."""
    if dimension == 3:
        return np.sqrt(largest_eigenvalue(squared(root), 3)) * view.axes[0]
    a, c, _ = _mapped(view.axes, (root[0], root[1], root[3]))
    b, d, _ = _mapped(view.axes, (root[1], root[2], root[4]))
    return 0.5 * (length((a + d, c - b, 0.0)) + length((a - d, c + b, 0.0)))


@inlined
def _to_round(edge: Edge, view: View, point: Vector, root: Matrix, dimension: int) -> float:
    """Return a lower bound on the reduced distance to a round edge, which is tight close to it."""
    speed, room = length(applied(root, view.gradient)) + TINY, 2 * view.level
    stretch = _stretch(view, root, dimension) + TINY
    outside = -room / (view.radius + 1) * view.radius / speed
    inside = room / (speed + np.sqrt(speed * speed + stretch * stretch * larger(room, 0.0)))
    distance = where(room > 0, inside, outside)
    is_beside = edge.is_round & ~within_arc(edge, unit_position(edge, point, dimension), dimension)
    if anywhere(is_beside):
        start, end = from_ends(edge, point)
        to_end = smaller(length(_mapped(view.axes, start)), length(_mapped(view.axes, end)))
        distance = where(is_beside, larger(distance, to_end / stretch), distance)
    return distance


@inlined
def _to_flat(edge: Edge, view: View, point: Vector, root: Matrix, dimension: int) -> float:
    """Return the reduced distance from a point to a flat edge, which in 2D has two ends."""
    across = applied(root, view.gradient)
    slowness = 1 / (dot(across, across) + TINY)
    squared_distance = view.level * view.level * slowness
    if dimension == 2:  # how far its foot along the conormal lies beyond an end
        tangent = (edge.normal[1], -edge.normal[0], 0.0)
        lean = view.level * dot(across, applied(root, narrowed(tangent))) * slowness
        before = narrowed(dot(minus(as_vector(edge.start, 2), point, 2), tangent)) + lean
        after = narrowed(dot(minus(point, as_vector(edge.end, 2), 2), tangent)) - lean
        beyond = larger(larger(before, after), 0.0) / determinant(root)
        squared_distance += beyond * beyond * dot(across, across)
    return np.sqrt(squared_distance)


@inlined
def distance_to(edge: Edge, view: View, point: Vector, root: Matrix, dimension: int) -> float:
    """Return the reduced distance from a point to an edge, or a lower bound if that is round."""
    distance = _to_flat(edge, view, point, root, dimension)
    if anywhere(edge.is_round):
        distance = where(edge.is_round, _to_round(edge, view, point, root, dimension), distance)
    return distance


@inlined
def _support(view: View, root: Matrix) -> float:
    """Return the reduced distance from a round edge's centre to its tangent, or 0 if flat."""
    return view.radius / (length(applied(root, view.gradient)) + TINY)


@inlined
def _over_area(view: View, root: Matrix) -> float:
    """Return one over the product of an ellipse's reduced half-axes."""
    a, b, c, d = view.axes
    return abs(a * d - b * c) * determinant(root)


@inlined
def curvature(view: View, root: Matrix, dimension: int) -> float:
    """Return an edge's curvature in reduced lengths. In 3D it is the largest curvature."""
    support = _support(view, root)
    factor = _stretch(view, root, 3) if dimension == 3 else _over_area(view, root) * support
    return factor * factor * support


@inlined
def curvature_radius(view: View, root: Matrix, dimension: int) -> float:
    """Return a reduced length within which a round edge is nearly flat and hardly turns."""
    minor_axis = 1 / (_stretch(view, root, dimension) + TINY)
    if dimension == 3:
        return smaller(1.5 * minor_axis, 1 / (curvature(view, root, 3) + TINY))
    # Beside the tip of a thin ellipse the edge is flat, but not for long. This is the radius of
    # curvature at the tip, and elsewhere about twice the distance to the tip.
    support = _support(view, root)
    return minor_axis * smaller(1 / (_over_area(view, root) * support * support + TINY), 1.5)


@inlined
def is_over(edge: Edge, view: View, point: Vector, root: Matrix, dimension: int) -> bool:
    """Return whether the conormal through a point meets the edge, as far as an arc's ends go.

    It is false only for an arc in 2D, where the conormal meets the rest of that arc's ellipse.
    """
    is_arc = edge.is_round & (edge.cos_half_sweep >= -1)
    if dimension == 3 or not anywhere(is_arc):
        return is_arc | ~is_arc
    conormal = applied(root, applied(root, normal_of(view)))
    foot = moved(point, along_ray(view, NOWHERE, conormal), conormal)
    return ~is_arc | within_arc(edge, unit_position(edge, foot, 2), 2)
