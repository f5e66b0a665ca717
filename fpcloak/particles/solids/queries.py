"""These searches of a tree give the distance to its faces, and the step that its features allow."""

import math
from typing import Any

import numpy as np

from fpcloak.particles.numerics.jit import called, inlined
from fpcloak.particles.numerics.numba_internals import larger, smaller, stack_array
from fpcloak.particles.numerics.vectors import Vector, as_vector, dot, length, minus, moved, times
from fpcloak.particles.solids.box_tree import DEPTH, LEAF, MIXED, NO_TREE

# A reference to a ``FaceTable``, and a row of ``NODE``, ``TRIANGLE`` or ``PATCH``.
type Faces = Any
type Row = Any

NO_TRIANGLE = -1
# A box gives the distance well enough if its half thickness is under this share of it.
_THIN = 0.06
# A rough bound looks into no box whose half length is under this share of the least that matters.
_SMALL = 0.5
# A box gives the step well enough if that changes by under this share across half of it.
_EVEN = 0.12
# Boxes are in single precision, so their distances are rounded down by this factor.
_ROUNDED_DOWN = 1 - 1e-6
_FAR_OFF = (1e30, 0.0, 0.0)


@inlined
def vector(entries: Any) -> Vector:
    return as_vector(entries, 3)


@inlined
def offset_from(origin: Any, point: Vector) -> Vector:
    return minus(point, vector(origin), 3)


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def row_of(matrix: Any, row: int) -> Vector:
    return 1.0 * matrix[row, 0], 1.0 * matrix[row, 1], 1.0 * matrix[row, 2]


@inlined
def product(matrix: Any, v: Vector) -> Vector:
    return dot(row_of(matrix, 0), v), dot(row_of(matrix, 1), v), dot(row_of(matrix, 2), v)


@inlined
def _squared_distance_to_box(node: Row, point: Vector) -> float:
    x, y, z = product(node.axes, offset_from(node.centre, point))
    x, y, z = abs(x) - node.halves[0], abs(y) - node.halves[1], abs(z) - node.halves[2]
    beyond = larger(x, 0.0), larger(y, 0.0), larger(z, 0.0)
    return _ROUNDED_DOWN * dot(beyond, beyond)


@inlined
def _to_segment(start: Vector, end: Vector) -> Vector:
    """Return the point of a segment that is nearest to the origin."""
    along = minus(end, start, 3)
    share = -dot(start, along) / (dot(along, along) + 1e-300)
    return moved(start, smaller(larger(share, 0.0), 1.0), along)


@inlined
def to_triangle(triangle: Row, point: Vector) -> Vector:
    """Return the offset from a point to the nearest point of a triangle."""
    a = minus(row_of(triangle.corners, 0), point, 3)
    b = minus(row_of(triangle.corners, 1), point, 3)
    c = minus(row_of(triangle.corners, 2), point, 3)
    normal = vector(triangle.normal)
    areas = dot(normal, cross(a, b)), dot(normal, cross(b, c)), dot(normal, cross(c, a))
    if smaller(smaller(areas[0], areas[1]), areas[2]) > 0:
        return times(dot(normal, a), normal)
    nearest = _FAR_OFF
    for area, start, end in ((areas[0], a, b), (areas[1], b, c), (areas[2], c, a)):
        if area <= 0:  # only a side that the point lies beyond can be the nearest
            own = _to_segment(start, end)
            nearest = own if dot(own, own) < dot(nearest, nearest) else nearest
    return nearest


@inlined
def height_above(triangle: Row, point: Vector) -> float:
    """Return the signed distance from a triangle's plane, which is 0 for a segment."""
    return dot(offset_from(triangle.corners[0], point), vector(triangle.normal))


@inlined
def _distance_to_quadric(patch: Row, point: Vector) -> float:
    """Return a lower bound on the distance to a curved surface, which is tight close to it.

    It is exact for a sphere and a cylinder.
    """
    offset = offset_from(patch.centre, point)
    gradient = product(patch.form, offset)
    level, slope = dot(offset, gradient), length(gradient)
    if level > 1:  # the surface lies behind a tangent plane
        return (level - math.sqrt(level)) / slope
    return (1 - level) / (slope + math.sqrt(slope * slope + (1 - level) * patch.bend))


@inlined
def _distance_to_face(faces: Faces, triangle: Row, point: Vector, furthest: float) -> float:
    """Return a bound on the distance to a triangle's face, which is tight below ``furthest``."""
    to_surface = abs(height_above(triangle, point))
    if not triangle.is_exact and faces.patches[triangle.patch].is_curved:
        to_surface = _distance_to_quadric(faces.patches[triangle.patch], point)
    if to_surface >= furthest:
        return to_surface
    return larger(length(to_triangle(triangle, point)) - triangle.margin, to_surface)


@called
def distance_to(
    faces: Faces, root: int, point: Vector, furthest: float, nearest: float
) -> tuple[float, int]:
    """Return a lower bound on the distance to the faces of a tree, of at most ``furthest``.

    If the bound comes from one face, it also returns a triangle of that. A positive ``nearest``
    asks for a rough bound: 0 will do below that, and a curved surface may count as whole.
    """
    if root == NO_TREE:
        return furthest, NO_TRIANGLE
    waiting, squares = stack_array(1, DEPTH, np.int64)[0], stack_array(1, DEPTH, np.float64)[0]
    waiting[0], squares[0] = root, _squared_distance_to_box(faces.nodes[root], point)
    best, found, count = furthest, NO_TRIANGLE, 1
    while count:
        count -= 1
        node, squared = faces.nodes[waiting[count]], squares[count]
        while squared < best * best:
            if node.patch != MIXED and faces.patches[node.patch].is_curved:
                patch = faces.patches[node.patch]
                exact = _distance_to_quadric(patch, point)
                if exact >= best:
                    break
                if exact * exact >= squared and (nearest > 0 or patch.is_whole):
                    best, found = exact, 1 * node.first
                    break
            far = larger(node.halves[0] * (1 / _THIN), 1.0 * node.halves[2])
            if squared > far * far or node.halves[2] < _SMALL * nearest:
                best, found = math.sqrt(squared), NO_TRIANGLE
                break
            if node.child == LEAF:
                for index in range(node.first, node.first + node.count):
                    distance = _distance_to_face(faces, faces.triangles[index], point, best)
                    if distance < best:
                        best, found = distance, 1 * index
                break
            near, other = 1 * node.child, node.child + 1
            squared = _squared_distance_to_box(faces.nodes[near], point)
            further = _squared_distance_to_box(faces.nodes[other], point)
            if further < squared:
                near, other, squared, further = other, near, further, squared
            waiting[count], squares[count] = other, further
            node, count = faces.nodes[near], count + 1
        if best < nearest:
            return 0.0, NO_TRIANGLE
    return best, found


@inlined
def _bound_on_step(node: Row, point: Vector, slope: float) -> float:
    return node.least_size + slope * math.sqrt(_squared_distance_to_box(node, point))


@called
def step_near_features(
    faces: Faces, root: int, slope: float, point: Vector, longest: float
) -> float:
    """Return the longest step [L] that may meet a face, of at most ``longest``.

    Each feature of the tree allows its own ``size``, and the share ``slope`` of the distance to it.
    """
    if root == NO_TREE:
        return longest
    waiting, bounds = stack_array(1, DEPTH, np.int64)[0], stack_array(1, DEPTH, np.float64)[0]
    waiting[0], bounds[0] = root, _bound_on_step(faces.nodes[root], point, slope)
    best, count = longest, 1
    while count:
        count -= 1
        node, bound = faces.nodes[waiting[count]], bounds[count]
        while bound < (1 - _EVEN) * best:
            if slope * node.halves[2] < _EVEN * bound:
                best = bound
                break
            if node.child == LEAF:
                for index in range(node.first, node.first + node.count):
                    feature = faces.triangles[index]
                    if (
                        feature.size + slope * abs(height_above(feature, point))
                        < (1 - _EVEN) * best
                    ):
                        distance = length(to_triangle(feature, point))
                        best = smaller(best, feature.size + slope * distance)
                break
            near, other = 1 * node.child, node.child + 1
            bound = _bound_on_step(faces.nodes[near], point, slope)
            further = _bound_on_step(faces.nodes[other], point, slope)
            if further < bound:
                near, other, bound, further = other, near, further, bound
            waiting[count], bounds[count] = other, further
            node, count = faces.nodes[near], count + 1
    return best


@inlined
def meets_box(node: Row, point: Vector, direction: Vector, reach: float) -> bool:
    """Return whether a ray meets a node's box within ``reach``, which no axis then separates."""
    u, v, w = product(node.axes, times(reach / 2, direction))
    x, y, z = moved(product(node.axes, offset_from(node.centre, point)), 1.0, (u, v, w))
    (a, b, c), p, q, r = vector(node.halves), abs(u), abs(v), abs(w)
    if (abs(x) > a + p) | (abs(y) > b + q) | (abs(z) > c + r):
        return False
    across = cross((x, y, z), (u, v, w))
    return (
        (abs(across[0]) <= b * r + c * q)
        & (abs(across[1]) <= a * r + c * p)
        & (abs(across[2]) <= a * q + b * p)
    )


@inlined
def is_on_triangle(triangle: Row, point: Vector, tolerance: float) -> bool:
    offset, within = to_triangle(triangle, point), triangle.margin + tolerance
    return dot(offset, offset) <= within * within


@inlined
def wrapped(faces: Faces, point: Vector) -> Vector:
    """Return a point, brought back into the box through its periodic walls."""
    (x, y, z), (a, b, c), (u, v, w) = point, faces.periods, faces.frequencies
    return x - a * np.rint(x * u), y - b * np.rint(y * v), z - c * np.rint(z * w)
