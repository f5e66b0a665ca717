"""How far the edges are from a particle, in its own metric."""

import math
from typing import Any

import numpy as np

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import (
    Matrix,
    applied,
    determinant,
    largest_eigenvalue,
    length,
    vector_at,
)
from fpcloak.particles.numerics.numba_internals import cast, larger, smaller
from fpcloak.particles.numerics.vectors import Vector, dot, minus, moved, times
from fpcloak.particles.tables.edge_table import (
    CENTRE,
    CORNER,
    END,
    MIDDLE,
    NO_CORNER,
    NORMAL,
    ROUND,
    SHRINK,
    SPREAD,
    START,
    ZONE,
    EdgeTable,
)

NO_EDGE = -1
_FLAT = 1e30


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
def to_unit_sphere(row: Any, v: Vector) -> Vector:
    """A vector in the coordinates in which a round edge is the unit sphere."""
    a, b, c, d = row[SHRINK], row[SHRINK + 1], row[SHRINK + 2], row[SHRINK + 3]
    return a * v[0] + b * v[1], c * v[0] + d * v[1], a * v[2]


@inlined
def _outward(row: Any, u: Vector) -> Vector:
    """The gradient of |u|²/2 with respect to x."""
    a, b, c, d = row[SHRINK], row[SHRINK + 1], row[SHRINK + 2], row[SHRINK + 3]
    return a * u[0] + c * u[1], b * u[0] + d * u[1], a * u[2]


@inlined
def _fastest_on_sphere(row: Any, tensor: Matrix, dimension: int) -> float:
    """The largest eigenvalue of the tensor in those coordinates."""
    if dimension == 3:
        return largest_eigenvalue(tensor, 3) * row[SHRINK] ** 2
    first, second = vector_at(row, SHRINK, 2), vector_at(row, SHRINK + 2, 2)
    xx, xy = dot(first, applied(tensor, first)), dot(first, applied(tensor, second))
    return largest_eigenvalue((xx, xy, dot(second, applied(tensor, second)), 0.0, 0.0, 1.0), 2)


@inlined
def within_arc(row: Any, u: Vector, dimension: int) -> bool:
    return dimension == 3 or dot(u, vector_at(row, MIDDLE, 2)) >= row[SPREAD] * length(u)


@inlined
def _to_round(row: Any, point: Vector, tensor: Matrix, dimension: int) -> float:
    """A lower bound, which is tight close to the edge."""
    u = to_unit_sphere(row, minus(point, vector_at(row, CENTRE, dimension), dimension))
    radius, gradient = length(u) + 1e-300, _outward(row, u)
    speed = math.sqrt(dot(gradient, applied(tensor, gradient)))  # radius × its reduced rate
    if radius >= 1 and within_arc(row, u, dimension):
        return (radius - 1) * radius / speed
    fastest, room = _fastest_on_sphere(row, tensor, dimension), 1 - radius * radius
    if radius >= 1:
        distance = (radius - 1) * radius / speed
    else:
        distance = room / (speed + math.sqrt(speed * speed + fastest * room))
    if within_arc(row, u, dimension):
        return distance
    to_start = to_unit_sphere(row, minus(point, vector_at(row, START, 2), 2))
    to_end = to_unit_sphere(row, minus(point, vector_at(row, END, 2), 2))
    return larger(
        distance, math.sqrt(smaller(dot(to_start, to_start), dot(to_end, to_end)) / fastest)
    )


@inlined
def _to_flat(row: Any, point: Vector, tensor: Matrix, metric: Matrix, dimension: int) -> float:
    if dimension == 3:
        normal = vector_at(row, NORMAL, 3)
        height = dot(minus(point, vector_at(row, CENTRE, 3), 3), normal)
        return abs(height) / math.sqrt(dot(normal, applied(tensor, normal)))
    start = vector_at(row, START, 2)
    chord, offset = minus(vector_at(row, END, 2), start, 2), minus(point, start, 2)
    dual = applied(metric, chord)
    offset = moved(offset, -smaller(larger(dot(offset, dual) / dot(chord, dual), 0.0), 1.0), chord)
    return math.sqrt(larger(dot(offset, applied(metric, offset)), 0.0))


@inlined
def _faces(geometry: EdgeTable, edge: int, zone: int, point: Vector, dimension: int) -> bool:
    """False for the far side of a thin region, which no step can reach before the near side."""
    left, right = geometry.integers[edge, ZONE], geometry.integers[edge, ZONE + 1]
    if dimension == 3 or geometry.integers[edge, ROUND] or left == right:
        return True
    row = geometry.reals[edge]
    height = dot(minus(point, vector_at(row, START, 2), 2), vector_at(row, NORMAL, 2))
    return (height if left == zone else -height) > -1e-9


@inlined
def nearest_edges(
    geometry: EdgeTable,
    zone: int,
    cell: int,
    offset: float,
    point: Vector,
    tensor: Matrix,
    metric: Matrix,
    fastest: float,
    cutoffs: tuple[float, float],
    dimension: int,
) -> tuple[int, float, float]:
    """The nearest edge of a zone that a cell lists, its reduced distance, and that of the next.

    ``metric`` is the tensor's inverse and ``fastest`` the root of its largest eigenvalue. Each
    of the two distances is sought only as far as its ``cutoffs``.
    """
    nearest, (first, second) = NO_EDGE, cutoffs
    for entry in range(geometry.firsts[cell], geometry.firsts[cell + 1]):
        if geometry.distances[entry] - offset > larger(first, second) * fastest:
            break
        edge = geometry.listed[entry]
        if geometry.integers[edge, ZONE] != zone and geometry.integers[edge, ZONE + 1] != zone:
            continue
        if geometry.integers[edge, ROUND]:
            distance = _to_round(geometry.reals[edge], point, tensor, dimension)
        else:
            distance = _to_flat(geometry.reals[edge], point, tensor, metric, dimension)
        if distance < first:
            nearest, first, edge, distance = edge, distance, nearest, first
        if edge != NO_EDGE and distance < second and _faces(geometry, edge, zone, point, dimension):
            second = distance
    return nearest, first, second


@inlined
def to_ends(geometry: EdgeTable, edge: int, point: Vector, metric: Matrix) -> tuple[float, float]:
    """The reduced distances to the corners at this edge's start and end."""
    integers = geometry.integers[edge]
    if integers[CORNER] == NO_CORNER and integers[CORNER + 1] == NO_CORNER:
        return _FLAT, _FLAT
    start = minus(point, vector_at(geometry.reals[edge], START, 2), 2)
    end = minus(point, vector_at(geometry.reals[edge], END, 2), 2)
    return math.sqrt(dot(start, applied(metric, start))), math.sqrt(dot(end, applied(metric, end)))


@inlined
def normal_at(geometry: EdgeTable, edge: int, point: Vector, dimension: int) -> Vector:
    """The unit normal into side 0."""
    row = geometry.reals[edge]
    if not geometry.integers[edge, ROUND]:
        return vector_at(row, NORMAL, dimension)
    u = to_unit_sphere(row, minus(point, vector_at(row, CENTRE, dimension), dimension))
    gradient = _outward(row, u)
    return times(-1 / (length(gradient) + 1e-300), gradient)


@inlined
def _inverse_support_squared(row: Any, point: Vector, tensor: Matrix, dimension: int) -> float:
    """One over the square of the reduced distance from a round edge's centre to its tangent."""
    u = to_unit_sphere(row, minus(point, vector_at(row, CENTRE, dimension), dimension))
    gradient = _outward(row, u)
    return dot(gradient, applied(tensor, gradient)) / (dot(u, u) + 1e-300)


@inlined
def _product_of_axes(row: Any, tensor: Matrix) -> float:
    """Of an ellipse, in reduced lengths."""
    shrinkage = row[SHRINK] * row[SHRINK + 3] - row[SHRINK + 1] * row[SHRINK + 2]
    return 1 / (abs(shrinkage) * math.sqrt(determinant(tensor)))


@inlined
def curvature(
    geometry: EdgeTable, edge: int, point: Vector, tensor: Matrix, dimension: int
) -> float:
    """In reduced lengths. In 3D it is the largest."""
    if not geometry.integers[edge, ROUND]:
        return 0.0
    row = geometry.reals[edge]
    inverse_square = _inverse_support_squared(row, point, tensor, dimension)
    if dimension == 3:
        return _fastest_on_sphere(row, tensor, 3) / math.sqrt(inverse_square)
    return 1 / (_product_of_axes(row, tensor) ** 2 * inverse_square * math.sqrt(inverse_square))


@inlined
def curvature_radius(
    geometry: EdgeTable, edge: int, point: Vector, tensor: Matrix, dimension: int
) -> float:
    """A reduced length within which the edge is all but flat, and keeps its direction."""
    if not geometry.integers[edge, ROUND]:
        return _FLAT
    row = geometry.reals[edge]
    minor_axis = 1 / math.sqrt(_fastest_on_sphere(row, tensor, dimension))
    if dimension == 3:
        return smaller(1.5 * minor_axis, 1 / curvature(geometry, edge, point, tensor, 3))
    # Beside the tip of a thin ellipse the edge is flat, but not for long. This is the radius of
    # curvature at the tip, and elsewhere about twice the distance to the tip.
    near_tip = (
        minor_axis * _product_of_axes(row, tensor) * _inverse_support_squared(row, point, tensor, 2)
    )
    return smaller(1.5 * minor_axis, near_tip)


@inlined
def along_ray(geometry: EdgeTable, edge: int, point: Vector, ray: Vector, dimension: int) -> float:
    """The t nearest to 0 at which point + t·ray is on the line or the ellipse of a near edge."""
    row = geometry.reals[edge]
    if not geometry.integers[edge, ROUND]:
        normal = vector_at(row, NORMAL, dimension)
        origin = vector_at(row, CENTRE, 3) if dimension == 3 else vector_at(row, START, 2)
        return dot(minus(origin, point, dimension), normal) / dot(ray, normal)
    u, v = (
        to_unit_sphere(row, minus(point, vector_at(row, CENTRE, dimension), dimension)),
        to_unit_sphere(row, ray),
    )
    excess, slope = dot(u, u) - 1, dot(u, v)
    root = math.sqrt(larger(slope * slope - dot(v, v) * excess, 0.0))
    return -excess / (slope + math.copysign(root, slope))


@inlined
def is_over(geometry: EdgeTable, edge: int, point: Vector, root: Matrix, dimension: int) -> bool:
    """Whether the conormal through a point meets an arc, and not the rest of its ellipse."""
    row = geometry.reals[edge]
    if dimension == 3 or not geometry.integers[edge, ROUND] or row[SPREAD] < -1:
        return True
    conormal = applied(root, applied(root, normal_at(geometry, edge, point, 2)))
    foot = moved(point, along_ray(geometry, edge, point, conormal, 2), conormal)
    return within_arc(row, to_unit_sphere(row, minus(foot, vector_at(row, CENTRE, 2), 2)), 2)
