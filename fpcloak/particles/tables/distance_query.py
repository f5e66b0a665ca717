"""How far the edges are from a particle, in *reduced* lengths: those in the metric of D⁻¹."""

import math
from typing import NamedTuple

import numpy as np

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix, applied, determinant, largest_eigenvalue
from fpcloak.particles.numerics.numba_internals import cast, larger, smaller
from fpcloak.particles.numerics.vectors import Vector, as_vector, dot, length, minus, moved, times
from fpcloak.particles.tables.edge_table import NO_CORNER, Edge, EdgeTable

NO_EDGE = -1
_FLAT = 1e30


class Query(NamedTuple):
    """A particle, its place in the edge table's grid, and the tensor there."""

    zone: int
    point: Vector
    cell: int
    offset: float  # the distance from the cell's centre
    tensor: Matrix
    metric: Matrix  # the tensor's inverse
    fastest: float  # the root of its largest eigenvalue


@inlined
def _in_box(geometry: EdgeTable, x: float, axis: int) -> float:
    half = geometry.half_sides[axis]
    if abs(x) <= half:
        return x
    return (
        x - 2 * half * math.floor(x / (2 * half) + 0.5)
        if geometry.periodic[axis]
        else math.copysign(half, x)
    )


@inlined
def in_box(geometry: EdgeTable, point: Vector, dimension: int) -> Vector:
    """The point brought back through periodic walls. Only rounding takes it through another."""
    z = _in_box(geometry, point[2], 2) if dimension == 3 else 0.0
    return _in_box(geometry, point[0], 0), _in_box(geometry, point[1], 1), z


@inlined
def _wrapped(geometry: EdgeTable, x: float, axis: int) -> float:
    side = 2 * geometry.half_sides[axis]
    return x - side * np.rint(x * (1 / side))


@inlined
def wrapped(geometry: EdgeTable, point: Vector, dimension: int) -> Vector:
    """The same without a branch, for a point that is clear of all other walls."""
    z = _wrapped(geometry, point[2], 2) if dimension == 3 else 0.0
    return _wrapped(geometry, point[0], 0), _wrapped(geometry, point[1], 1), z


@inlined
def _cell_along(geometry: EdgeTable, x: float, axis: int) -> tuple[float, float]:
    half, count = geometry.half_sides[axis], geometry.counts[axis]
    cell = np.floor(larger(smaller((x + half) * (count / (2 * half)), count - 1.0), 0.0))
    return cell, x + half - (cell + 0.5) * (2 * half / count)


@inlined
def cell_of(geometry: EdgeTable, point: Vector, dimension: int) -> tuple[int, float]:
    """The cell of the grid, and the distance from its centre."""
    (i, x), (j, y) = _cell_along(geometry, point[0], 0), _cell_along(geometry, point[1], 1)
    k, z = _cell_along(geometry, point[2], 2) if dimension == 3 else (0.0, 0.0)
    cell = (i * geometry.counts[1] + j) * geometry.counts[2] + k
    return cast(cell, np.int32), length((x, y, z))


@inlined
def in_unit_axes(edge: Edge, v: Vector) -> Vector:
    """A vector in the coordinates in which a round edge is the unit sphere."""
    m = edge.inverse_axes
    return m[0, 0] * v[0] + m[0, 1] * v[1], m[1, 0] * v[0] + m[1, 1] * v[1], m[0, 0] * v[2]


@inlined
def unit_position(edge: Edge, point: Vector, dimension: int) -> Vector:
    """A point u in those coordinates."""
    return in_unit_axes(edge, minus(point, as_vector(edge.centre, dimension), dimension))


@inlined
def _outward(edge: Edge, u: Vector) -> Vector:
    """The gradient of |u|²/2 with respect to x."""
    m = edge.inverse_axes
    return m[0, 0] * u[0] + m[1, 0] * u[1], m[0, 1] * u[0] + m[1, 1] * u[1], m[0, 0] * u[2]


@inlined
def _fastest_on_sphere(edge: Edge, tensor: Matrix, dimension: int) -> float:
    """The largest eigenvalue of the tensor in those coordinates."""
    if dimension == 3:
        return largest_eigenvalue(tensor, 3) * edge.inverse_axes[0, 0] ** 2
    first, second = as_vector(edge.inverse_axes[0], 2), as_vector(edge.inverse_axes[1], 2)
    xx, xy = dot(first, applied(tensor, first)), dot(first, applied(tensor, second))
    return largest_eigenvalue((xx, xy, dot(second, applied(tensor, second)), 0.0, 0.0, 1.0), 2)


@inlined
def within_arc(edge: Edge, u: Vector, dimension: int) -> bool:
    return dimension == 3 or dot(u, as_vector(edge.middle, 2)) >= edge.cos_half_sweep * length(u)


@inlined
def share_along(edge: Edge, point: Vector) -> float:
    """Where a point lies along a flat edge in 2D: 0 at its start, and 1 at its end."""
    start = as_vector(edge.start, 2)
    chord = minus(as_vector(edge.end, 2), start, 2)
    return dot(minus(point, start, 2), chord) / dot(chord, chord)


@inlined
def _to_round(edge: Edge, point: Vector, tensor: Matrix, dimension: int) -> float:
    """A lower bound, which is tight close to the edge."""
    u = unit_position(edge, point, dimension)
    radius, gradient = length(u) + 1e-300, _outward(edge, u)
    speed = math.sqrt(dot(gradient, applied(tensor, gradient)))  # radius × its reduced rate
    if radius >= 1 and within_arc(edge, u, dimension):
        return (radius - 1) * radius / speed
    fastest, room = _fastest_on_sphere(edge, tensor, dimension), 1 - radius * radius
    if radius >= 1:
        distance = (radius - 1) * radius / speed
    else:
        distance = room / (speed + math.sqrt(speed * speed + fastest * room))
    if within_arc(edge, u, dimension):
        return distance
    to_start = in_unit_axes(edge, minus(point, as_vector(edge.start, 2), 2))
    to_end = in_unit_axes(edge, minus(point, as_vector(edge.end, 2), 2))
    return larger(
        distance, math.sqrt(smaller(dot(to_start, to_start), dot(to_end, to_end)) / fastest)
    )


@inlined
def _to_flat(edge: Edge, query: Query, dimension: int) -> float:
    if dimension == 3:
        normal = as_vector(edge.normal, 3)
        height = dot(minus(query.point, as_vector(edge.centre, 3), 3), normal)
        return abs(height) / math.sqrt(dot(normal, applied(query.tensor, normal)))
    start = as_vector(edge.start, 2)
    chord, offset = minus(as_vector(edge.end, 2), start, 2), minus(query.point, start, 2)
    dual = applied(query.metric, chord)
    offset = moved(offset, -smaller(larger(dot(offset, dual) / dot(chord, dual), 0.0), 1.0), chord)
    return math.sqrt(larger(dot(offset, applied(query.metric, offset)), 0.0))


@inlined
def _faces(edge: Edge, query: Query, dimension: int) -> bool:
    """False for the far side of a thin region, which no step can reach before the near side."""
    if dimension == 3 or edge.is_round or edge.zones[0] == edge.zones[1]:
        return True
    height = dot(minus(query.point, as_vector(edge.start, 2), 2), as_vector(edge.normal, 2))
    return (height if edge.zones[0] == query.zone else -height) > -1e-9


@inlined
def borders(edge: Edge, zone: int) -> bool:
    return edge.zones[0] == zone or edge.zones[1] == zone


@inlined
def nearest_edges(
    geometry: EdgeTable, query: Query, cutoffs: tuple[float, float], dimension: int
) -> tuple[int, float, float]:
    """The index of the zone's nearest edge, its reduced distance, and that of the next.

    Each of the two distances is sought only as far as its cutoff, among the cell's edges.
    """
    nearest, (first, second) = NO_EDGE, cutoffs
    for entry in range(geometry.firsts[query.cell], geometry.firsts[query.cell + 1]):
        if geometry.distances[entry] - query.offset > larger(first, second) * query.fastest:
            break
        index = geometry.listed[entry]
        edge = geometry.edges[index]
        if not borders(edge, query.zone):
            continue
        if edge.is_round:
            distance = _to_round(edge, query.point, query.tensor, dimension)
        else:
            distance = _to_flat(edge, query, dimension)
        if distance < first:
            nearest, first, index, distance = index, distance, nearest, first
        if (
            index != NO_EDGE
            and distance < second
            and _faces(geometry.edges[index], query, dimension)
        ):
            second = distance
    return nearest, first, second


@inlined
def searched_distance(geometry: EdgeTable, query: Query) -> float:
    """The reduced distance beyond which there may be edges that the cell does not list."""
    return (geometry.search_radii[query.cell] - query.offset) / query.fastest


@inlined
def to_ends(edge: Edge, query: Query) -> tuple[float, float]:
    """The reduced distances to the corners at this edge's start and end."""
    if edge.corners[0, 0] == NO_CORNER and edge.corners[0, 1] == NO_CORNER:
        return _FLAT, _FLAT
    start = minus(query.point, as_vector(edge.start, 2), 2)
    end, metric = minus(query.point, as_vector(edge.end, 2), 2), query.metric
    return math.sqrt(dot(start, applied(metric, start))), math.sqrt(dot(end, applied(metric, end)))


@inlined
def normal_at(edge: Edge, point: Vector, dimension: int) -> Vector:
    """The unit normal into side 0."""
    if not edge.is_round:
        return as_vector(edge.normal, dimension)
    gradient = _outward(edge, unit_position(edge, point, dimension))
    return times(-1 / (length(gradient) + 1e-300), gradient)


@inlined
def _inverse_support_squared(edge: Edge, point: Vector, tensor: Matrix, dimension: int) -> float:
    """One over the square of the reduced distance from a round edge's centre to its tangent."""
    u = unit_position(edge, point, dimension)
    gradient = _outward(edge, u)
    return dot(gradient, applied(tensor, gradient)) / (dot(u, u) + 1e-300)


@inlined
def _product_of_axes(edge: Edge, tensor: Matrix) -> float:
    """Of an ellipse, in reduced lengths."""
    m = edge.inverse_axes
    return 1 / (abs(m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]) * math.sqrt(determinant(tensor)))


@inlined
def curvature(edge: Edge, point: Vector, tensor: Matrix, dimension: int) -> float:
    """In reduced lengths. In 3D it is the largest."""
    if not edge.is_round:
        return 0.0
    inverse_square = _inverse_support_squared(edge, point, tensor, dimension)
    if dimension == 3:
        return _fastest_on_sphere(edge, tensor, 3) / math.sqrt(inverse_square)
    return 1 / (_product_of_axes(edge, tensor) ** 2 * inverse_square * math.sqrt(inverse_square))


@inlined
def curvature_radius(edge: Edge, point: Vector, tensor: Matrix, dimension: int) -> float:
    """A reduced length within which the edge is all but flat, and keeps its direction."""
    if not edge.is_round:
        return _FLAT
    minor_axis = 1 / math.sqrt(_fastest_on_sphere(edge, tensor, dimension))
    if dimension == 3:
        return smaller(1.5 * minor_axis, 1 / curvature(edge, point, tensor, 3))
    # Beside the tip of a thin ellipse the edge is flat, but not for long. This is the radius of
    # curvature at the tip, and elsewhere about twice the distance to the tip.
    inverse_square = _inverse_support_squared(edge, point, tensor, 2)
    return smaller(1.5 * minor_axis, minor_axis * _product_of_axes(edge, tensor) * inverse_square)


@inlined
def along_ray(edge: Edge, point: Vector, ray: Vector, dimension: int) -> float:
    """The t nearest to 0 at which point + t·ray is on the line or the ellipse of a near edge."""
    if not edge.is_round:
        normal = as_vector(edge.normal, dimension)
        origin = as_vector(edge.centre, 3) if dimension == 3 else as_vector(edge.start, 2)
        return dot(minus(origin, point, dimension), normal) / dot(ray, normal)
    u, v = unit_position(edge, point, dimension), in_unit_axes(edge, ray)
    excess, slope = dot(u, u) - 1, dot(u, v)
    root = math.sqrt(larger(slope * slope - dot(v, v) * excess, 0.0))
    return -excess / (slope + math.copysign(root, slope))


@inlined
def is_over(edge: Edge, point: Vector, root: Matrix, dimension: int) -> bool:
    """Whether the conormal through a point meets an arc, and not the rest of its ellipse."""
    if dimension == 3 or not edge.is_round or edge.cos_half_sweep < -1:
        return True
    conormal = applied(root, applied(root, normal_at(edge, point, 2)))
    foot = moved(point, along_ray(edge, point, conormal, 2), conormal)
    return within_arc(edge, unit_position(edge, foot, 2), 2)
