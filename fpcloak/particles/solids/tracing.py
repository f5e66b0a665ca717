"""A *flight* is a straight path that is mirrored at each face that it meets.

Such flights keep an even density exactly, whatever the creases. None slips between triangles: each
is a little larger than it is drawn, stops only what moves into it, and keeps the particle short of
itself. Curved surfaces are met exactly, and the solids themselves say what lies behind them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fpcloak.particles.numerics.jit import called, inlined
from fpcloak.particles.numerics.numba_internals import larger, stack_array
from fpcloak.particles.numerics.vectors import Vector, dot, length, moved, normalised, times
from fpcloak.particles.solids.box_tree import DEPTH, LEAF, MIXED, NO_TREE
from fpcloak.particles.solids.membership import zone_at
from fpcloak.particles.solids.queries import (
    NO_TRIANGLE,
    Faces,
    Row,
    height_above,
    is_on_triangle,
    meets_box,
    offset_from,
    product,
    to_triangle,
    vector,
)

NO_PATCH = -1
# [L]: triangles overlap by the first, a flight stops short by the second, and the zone behind a
# face is looked up at the third.
_OVERLAP, _SHORT_OF_A_FACE, _BEHIND_A_FACE = 2e-9, 1e-10, 3e-7
_MISSED = 1e30
# Only in a cusp does a flight meet more faces. It then stays there.
_MOST_REFLECTIONS = 100_000


class Hit(NamedTuple):
    """Where a ray first meets a face. If it meets none, the patch is ``NO_PATCH``."""

    distance: float
    normal: Vector  # towards the ray
    patch: Any
    triangle: Any


@inlined
def outward_normal(patch: Row, point: Vector) -> Vector:
    """Return the direction in which a point leaves a curved patch's solid fastest."""
    return normalised(product(patch.form, offset_from(patch.centre, point)))


@inlined
def _to_quadric(patch: Row, point: Vector, direction: Vector) -> float:
    """Return the distance along a ray at which it leaves a curved patch's side of its surface."""
    offset, turned = offset_from(patch.centre, point), product(patch.form, direction)
    a, b = dot(direction, turned), dot(offset, turned)
    c = dot(offset, product(patch.form, offset)) - 1
    if b * b <= a * c or a <= 0 or (b >= 0 and not patch.is_inside):
        return _MISSED
    root = math.sqrt(b * b - a * c)
    if not patch.is_inside:
        return c / (root - b)
    return -c / (root + b) if b > 0 else (root - b) / a


@inlined
def _patch_beyond(faces: Faces, zone: int, patch: int, point: Vector) -> int:
    """Return the patch that parts a zone from the one at a point, if those differ.

    That is mostly the given one. A contact too small for the triangles to show gets a mirror.
    """
    beyond = zone_at(faces, point)
    if beyond == zone:
        return NO_PATCH
    if faces.patches[patch].beyond == beyond or faces.patches[patch].is_sheet:
        return patch
    own = faces.zones[zone]
    for index in range(own.first_patch, own.first_patch + own.patch_count):
        if faces.patches[index].beyond == beyond and not faces.patches[index].is_sheet:
            return 1 * index
    return len(faces.patches) - 1


@called
def _first_hit_in(
    faces: Faces, root: int, zone: int, point: Vector, direction: Vector, hit: Hit
) -> Hit:
    """Return a ray's first hit on the faces of a tree, unless the given ``hit`` is nearer."""
    waiting = stack_array(1, DEPTH, np.int64)[0]
    waiting[0], count, tried = root, 1, NO_PATCH
    while count:
        count -= 1
        node = faces.nodes[waiting[count]]
        if not meets_box(node, point, direction, hit.distance):
            continue
        is_one_quadric = node.patch != MIXED and faces.patches[node.patch].is_curved
        if node.child != LEAF and not is_one_quadric:
            waiting[count], waiting[count + 1], count = node.child, node.child + 1, count + 2
            continue
        for index in range(node.first, node.first + (1 if is_one_quadric else node.count)):
            triangle = faces.triangles[index]
            number, normal = 1 * triangle.patch, vector(triangle.normal)
            patch = faces.patches[number]
            if patch.is_curved:
                if number == tried:
                    continue
                distance, tried = _to_quadric(patch, point, direction), number
                if not -_OVERLAP < distance <= hit.distance:
                    continue
                normal = outward_normal(patch, moved(point, distance, direction))
                normal = times(-1.0 if patch.is_inside else 1.0, normal)
            else:
                height = height_above(triangle, point)
                rate = -dot(direction, normal)
                if rate <= 0 or not -_OVERLAP < height <= rate * hit.distance:
                    continue
                distance = larger(height, 0.0) / rate
                if not is_on_triangle(triangle, moved(point, distance, direction), _OVERLAP):
                    continue
            if not triangle.is_exact:
                behind = moved(moved(point, distance, direction), -_BEHIND_A_FACE, normal)
                number = _patch_beyond(faces, zone, number, behind)
            if number != NO_PATCH:
                hit = Hit(larger(distance, 0.0), normal, number, 1 * index)
    return hit


@inlined
def first_hit(
    faces: Faces, zone: int, point: Vector, direction: Vector, reach: float, meets_stops: bool
) -> Hit:
    """Return a ray's first hit within ``reach`` on a zone's mirrors, and on its stops if asked."""
    own, hit = faces.zones[zone], Hit(reach, direction, np.int64(NO_PATCH), np.int64(NO_TRIANGLE))
    if own.mirrors != NO_TREE:
        hit = _first_hit_in(faces, 1 * own.mirrors, zone, point, direction, hit)
    if meets_stops and own.stops != NO_TREE:
        hit = _first_hit_in(faces, 1 * own.stops, zone, point, direction, hit)
    return hit


@inlined
def short_of(hit: Hit, point: Vector, direction: Vector) -> Vector:
    """Return the point of a ray just before its hit, which is still within its zone."""
    return moved(point, larger(hit.distance - _SHORT_OF_A_FACE, 0.0), direction)


@inlined
def just_behind(faces: Faces, hit: Hit, point: Vector, direction: Vector) -> Vector:
    """Return a point just behind a ray's hit, which is within the zone beyond."""
    on_face, triangle = moved(point, hit.distance, direction), faces.triangles[hit.triangle]
    if not triangle.is_exact:
        return moved(on_face, -_BEHIND_A_FACE, hit.normal)
    on_face = moved(on_face, 1.0, to_triangle(triangle, on_face))  # and not where it overlaps
    return moved(on_face, -_SHORT_OF_A_FACE, hit.normal)


@called
def fly(
    faces: Faces,
    zone: int,
    start: Vector,
    offset: Vector,
    meets_stops: bool,
    diffusivity: float,
    chance: float,
) -> tuple[Vector, int, bool]:
    """Return the end of a flight, its zone or the hole that takes it, and if all it met was exact.

    A flight that would end at the depth w behind a reactive face survives with the chance
    (D − κw)/(D + κw). That is exact for every solution that is linear beside the face. ``chance``
    is a uniform number, or −1 if no face may take the flight.
    """
    left, point, survival, is_exact = length(offset), start, 1.0, True
    direction = times(1 / larger(left, 1e-300), offset)
    for _ in range(_MOST_REFLECTIONS):
        hit = first_hit(faces, zone, point, direction, left, meets_stops)
        if hit.patch == NO_PATCH:
            point = moved(point, left, direction)
            break
        point, left = short_of(hit, point, direction), larger(left - hit.distance, 0.0)
        cosine, patch = -dot(direction, hit.normal), faces.patches[hit.patch]
        if patch.reactivity > 0:
            loss = patch.reactivity * (left * cosine + 1e-100)
            survival *= larger((diffusivity - loss) / (diffusivity + loss), 0.0)
            if chance > survival:
                return point, 1 * patch.beyond, is_exact
        direction = moved(direction, 2 * cosine, hit.normal)
        is_exact = is_exact and faces.triangles[hit.triangle].is_exact
    return point, zone, is_exact
