"""The triangles of shapes in 3D. Those of a round shape only stand for it.

Round shapes that coincide or share an axis get matching triangles, and one is refined where it has
a small neighbour or all but touches another. So the triangles meet where the shapes do.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.geometry.shapes import Round, Shape
from fpcloak.model.geometry.solids import Brick, Rod, Triangulated
from fpcloak.model.geometry.triangle_soup import area_vectors, dot, half_edges, linked_parts

FINENESS = 48
# Shapes that differ by less than this [L] are the same.
_SAME = 1e-7
_MOST_HALVINGS, _HALVINGS_WHERE_GRAZING = 9, 2
_MOST_RINGS = 16


class Triangulation(NamedTuple):
    """Outward ``faces`` of ``vertices``, and the piece of its shape that each belongs to."""

    vertices: Array
    faces: Counts
    pieces: Counts


def triangulated(shape: Shape, fineness: int = FINENESS) -> Triangulation:
    """Return the triangles of one shape, with ``fineness`` segments round a circle."""
    return triangulated_together([shape], fineness)[0]


def triangulated_together(shapes: Sequence[Shape], fineness: int = FINENESS) -> list[Triangulation]:
    """Return the triangles of each shape, fitted to those near it."""
    bounds = np.array([shape.bounds for shape in shapes])
    bounds += 0.02 * np.ptp(bounds, axis=1).min(axis=1)[:, None, None] * [[-1], [1]]
    is_near = (bounds[:, None, 0] <= bounds[None, :, 1]).all(axis=2)
    is_near &= is_near.T & ~np.eye(len(shapes), dtype=bool)
    pairs = np.argwhere(np.triu(is_near))
    alike = pairs[np.array([_are_alike(shapes[one], shapes[other]) for one, other in pairs], bool)]
    family = linked_parts(len(shapes), *alike.T)
    found: dict[int, Triangulation] = {}
    for members in (np.flatnonzero(family == each).tolist() for each in range(family.max() + 1)):
        near = [
            (shapes[member], shapes[other])
            for member in members
            for other in np.flatnonzero(is_near[member] & (family != family[member])).tolist()
        ]
        own = [shapes[member] for member in members]
        found |= dict(zip(members, _of_a_family(own, near, fineness), strict=True))
    return [found[index] for index in range(len(shapes))]


def _are_alike(one: Shape, other: Shape) -> bool:
    """Return whether two shapes are cylinders about one axis, or are similar about one centre."""
    if isinstance(one, Rod) and isinstance(other, Rod):
        return np.abs(one.along_and_across(np.array([other.start, other.end]))[1]).max() < _SAME
    if isinstance(one, Round) and isinstance(other, Round):
        forms = [each.axes @ each.axes.T / each.radii.max() ** 2 for each in (one, other)]
        return bool(np.abs([one.centre - other.centre, *(forms[0] - forms[1])]).max() < _SAME)
    return False


def _of_a_family(shapes: list, near: list, fineness: int) -> list[Triangulation]:
    first = shapes[0]
    if isinstance(first, Round):
        frame = _frame_of(first)
        points, faces = _on_the_sphere(frame, near, fineness)
        placed = (each.centre + each.radii.max() * points @ frame.T for each in shapes)
        return [
            Triangulation(vertices, faces, np.zeros(len(faces), np.int64)) for vertices in placed
        ]
    if isinstance(first, Rod):
        spokes = _spokes(first, near, fineness)
        return [_of_rod(each, spokes) for each in shapes]
    if isinstance(first, Brick):
        return [_of_brick(first)]
    assert isinstance(first, Triangulated)
    return [Triangulation(first.vertices, first.faces, np.zeros(len(first.faces), np.int64))]


def _of_brick(brick: Brick) -> Triangulation:
    corners = np.array(list(product((-1, 1), repeat=3)))
    squares = np.array([np.flatnonzero(corners[:, k] == end) for k in range(3) for end in (-1, 1)])
    faces = _outward(corners, squares[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3))
    return Triangulation(brick.centre + corners @ brick.axes.T, faces, np.repeat(np.arange(6), 2))


def _outward(points: Array, faces: Counts) -> Counts:
    """Return the faces of a convex body about the origin, each turned away from that."""
    is_inward = dot(area_vectors(points[faces]), points[faces[:, 0]]) < 0
    return np.where(is_inward[:, None], faces[:, ::-1], faces)


def _distances(shape: Shape, points: Array) -> Array:
    """Return roughly how far points are from a shape's surface, or from the box round triangles."""
    if isinstance(shape, Round):
        unit = (points - shape.centre) @ np.linalg.inv(shape.axes).T
        return np.abs(np.linalg.norm(unit, axis=1) - 1) * shape.radii.min()
    if isinstance(shape, Rod):
        along, across = shape.along_and_across(points)
        beyond_ends = np.abs(along - shape.length / 2) - shape.length / 2
        return np.abs(np.maximum(np.linalg.norm(across, axis=1) - shape.radius, beyond_ends))
    if isinstance(shape, Brick):
        halves = np.linalg.norm(shape.axes, axis=0)
        return np.abs((np.abs((points - shape.centre) @ shape.axes) / halves - halves).max(axis=1))
    return np.maximum(shape.bounds[0] - points, points - shape.bounds[1]).max(axis=1).clip(0)


def _frame_of(shape: Round) -> Array:
    """Return the map from the unit ball to the shape over its largest radius, with no rotation."""
    return (shape.axes / shape.radii) @ shape.axes.T / shape.radii.max()


@cache
def _even_sphere(fineness: int) -> tuple[Array, Counts]:
    """Return a Fibonacci lattice and its triangles. No vertex is where a wall would touch."""
    count = round(0.37 * fineness**2)
    heights, turns = 1 - (2 * np.arange(count) + 1) / count, 2.399963229728653 * np.arange(count)
    points = np.sqrt(1 - heights**2)[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    return _hull(np.column_stack([points, heights]))


def _hull(points: Array) -> tuple[Array, Counts]:
    return points, _outward(points, ConvexHull(points).simplices.astype(np.int64))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _on_the_sphere(
    frame: Array, near: list[tuple[Round, Shape]], fineness: int
) -> tuple[Array, Counts]:
    """Return triangles on the unit sphere for each round shape that is paired with a neighbour."""
    (points, faces), step = _even_sphere(fineness), 2 * math.pi / fineness
    rods = [rod for own, rod in near if isinstance(rod, Rod) and _is_continued_by(own, rod)]
    near = [(own, other) for own, other in near if other not in rods]
    for _ in range(_MOST_HALVINGS if near else 0):
        coarse = np.zeros(len(faces), dtype=bool)
        sizes = (
            np.linalg.norm(points[faces] - points[faces[:, [1, 2, 0]]], axis=2).max(axis=1) / 1.5
        )
        for own, other in near:
            placed = own.centre + own.radii.max() * points @ frame.T
            coarse |= _too_coarse(sizes, _distances(other, placed)[faces.T], own, other, step)
        if not coarse.any():
            break
        edges = np.unique(np.sort(half_edges(faces[coarse]), axis=1), axis=0)
        lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
        edges = edges[lengths > 0.3 * np.median(lengths)]
        points, faces = _hull(np.vstack([points, _unit(points[edges].sum(axis=1))]))
    added = [pole for own, other in near for pole in _poles(own, other, frame, step)]
    for pole in added:
        points = np.delete(points, (points @ pole).argmax(), axis=0)
    for rod in rods:
        points = points[np.abs(points @ rod.direction) > 0.6 * step]
        added += list(_spokes(rod, [], fineness))
    if not added:
        return points, faces
    extra = np.array(added)
    return _hull(np.vstack([points, extra[~np.triu(extra @ extra.T > 1 - 1e-12, 1).any(axis=0)]]))


def _is_continued_by(ball: Round, other: Rod) -> bool:
    """Return whether a cylinder touches a ball all round its equator, as in a capsule."""
    if np.abs(ball.radii - other.radius).max() > _SAME:
        return False
    along, across = other.along_and_across(ball.centre[None])
    return bool(np.abs(across).max() < _SAME and -_SAME < along[0] < other.length + _SAME)


def _too_coarse(sizes: Array, distances: Array, own: Round, other: Shape, step: float) -> Flags:
    """Return which triangles of the unit sphere stray too far from it for this neighbour.

    ``distances`` [corner][triangle] are those from the neighbour.
    """
    radius = own.radii.max()
    is_beside = distances.min(axis=0) < sizes * radius
    coarse = is_beside & (sizes > 1.5 * step * math.sqrt(_reach(other) / radius))
    if isinstance(other, Triangulated):
        return coarse
    grazes = distances.max(axis=0) < radius * sizes**2 * 2
    return coarse | (grazes & (sizes > 1.3 * step / 2**_HALVINGS_WHERE_GRAZING))


def _reach(shape: Shape) -> float:
    """Return the size of the least mark that a shape may leave on another."""
    if isinstance(shape, Triangulated):
        return float(np.ptp(shape.bounds, axis=0).max() / 2)
    if isinstance(shape, Rod):
        return shape.radius
    assert isinstance(shape, Round | Brick)
    return float(np.median(np.linalg.norm(shape.axes, axis=0)))


def _planes(shape: Shape) -> list[tuple[Array, float]]:
    """Return both unit normals of each flat face, each with the face's distance along it."""
    if isinstance(shape, Brick):
        ends = [(axis, shape.centre + end * axis) for axis in shape.axes.T for end in (-1, 1)]
    elif isinstance(shape, Rod):
        ends = [(shape.direction, shape.start), (shape.direction, shape.end)]
    else:
        return []
    normals = [(sign * _unit(normal), point) for normal, point in ends for sign in (-1, 1)]
    return [(normal, float(normal @ point)) for normal, point in normals]


def _poles(own: Round, other: Shape, frame: Array, step: float) -> list[Array]:
    """Return the points of the unit sphere at which a shape barely reaches into a neighbour."""
    radius, found = own.radii.max(), []
    for normal, distance in _planes(other):
        depth = normal @ own.centre + radius * np.linalg.norm(frame @ normal) - distance
        if 10 * _SAME < depth < radius * step**2:
            found.append(_unit(frame @ normal))
    if isinstance(other, Round) and max(np.ptp(own.radii), np.ptp(other.radii)) < _SAME:
        apart, reach = np.linalg.norm(other.centre - own.centre), other.radii[0]
        towards, barely = (other.centre - own.centre) / apart, max(radius, reach) * step**2
        if 10 * _SAME < radius + reach - apart < barely or abs(radius - reach - apart) < barely:
            found.append(towards)
        elif 10 * _SAME < apart + radius - reach < barely:
            found.append(-towards)
    return found


def _spokes(rod: Rod, near: list[tuple[Rod, Shape]], fineness: int) -> Array:
    """Return the directions from a cylinder's axis to the edges along it, in order round it."""
    axis = rod.direction
    # The same for either sense of the axis, and at no special angle to a wall.
    first = _unit(np.cross(axis, [0.5377, 0.8339, -0.1245]))
    second = np.cross(axis, first)
    finer = max((math.sqrt(own.radius / _reach(other)) / 1.5 for own, other in near), default=1)
    count = 2 * math.ceil(fineness * min(max(finer, 1), 16) / 2)
    step = 2 * math.pi / count
    touching = [way for own, other in near for way in _touching_ways(own, other, step)]
    special = np.reshape(touching, (-1, 3)) @ (first + 1j * second)
    special = special[~np.triu(np.abs(special[:, None] - special) < 1e-6, 1).any(axis=0)]
    even = np.exp(1j * step * np.arange(count))
    even = even[(np.abs(even[:, None] - special) > 0.4 * step).all(axis=1)]
    angles = np.sort(np.angle(np.r_[even, special]))
    return np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second)


def _touching_ways(rod: Rod, other: Shape, step: float) -> list[Array]:
    """Return the directions in which a mantle touches, or nearly, a parallel face or mantle."""
    found, barely = [], rod.radius * step**2
    for normal, distance in _planes(other):
        is_parallel = abs(normal @ rod.direction) * rod.length < _SAME
        if is_parallel and abs(normal @ rod.start + rod.radius - distance) < barely:
            found.append(normal)
    if isinstance(other, Rod):
        across = rod.along_and_across(np.array([other.start, other.end]))[1]
        apart, barely = np.linalg.norm(across[0]), max(barely, other.radius * step**2)
        if np.ptp(across, axis=0).max() < _SAME < apart:
            for way, side in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
                if abs(way * rod.radius - apart - side * other.radius) < barely:
                    found.append(way * across[0] / apart)
    return found


def _of_rod(rod: Rod, spokes: Array) -> Triangulation:
    if np.cross(spokes[0], spokes[1]) @ rod.direction < 0:
        spokes = spokes[::-1]
    count, bands = len(spokes), min(math.ceil(rod.length / rod.radius), _MOST_RINGS)
    centres = np.linspace(rod.start, rod.end, bands + 1)
    vertices = np.vstack([*(centres[:, None] + rod.radius * spokes), rod.start, rod.end])
    here = np.arange((bands + 1) * count).reshape(-1, count)
    onward, middle = np.roll(here, -1, axis=1), np.full(count, here.size)
    mantle = [here[:-1], onward[:-1], onward[1:], here[:-1], onward[1:], here[1:]]
    caps = [middle, onward[0], here[0]], [middle + 1, here[-1], onward[-1]]
    faces = np.vstack([np.stack(each, axis=-1).reshape(-1, 3) for each in (mantle, *caps)])
    return Triangulation(vertices, faces, np.repeat([0, 1, 2], [2 * bands * count, count, count]))
