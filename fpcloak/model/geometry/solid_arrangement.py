"""The surfaces of solids and the walls, cut so that the same solids lie beside all of a patch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from scipy.spatial.distance import cdist

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.geometry.shapes import Round, Shape
from fpcloak.model.geometry.solids import Brick, Polyhedron, Rod, Sheet, Triangulated
from fpcloak.model.geometry.triangle_cutting import cut_together
from fpcloak.model.geometry.triangle_soup import (
    area_vectors,
    edge_numbers,
    first_equal_row,
    linked_parts,
    without_unused,
)
from fpcloak.model.geometry.triangulation import FINENESS, Triangulation, triangulated_together
from fpcloak.model.geometry.wedges import Wedges

# Surfaces that come nearer than the first of these [L] touch. It allows for files in single
# precision. The others are tried if a gap is just about that wide, and none is a round number.
_SNAPS = (2.3e-7, 1.7e-6, 1.3e-8, 1.1e-10)
# How many snaps aside of a triangle to look for the solids beside it.
_ASIDE = 5
WALL = -1


class Unresolved(Exception):
    """Surfaces come so near to each other at a ``point`` that they cannot be cut consistently."""

    def __init__(self, point: Array) -> None:
        self.point = point


@dataclass(frozen=True, eq=False)
class SolidArrangement:
    """These triangles in the box share whole edges. Where surfaces coincide, one stands for all.

    Each lies on a ``piece`` of a ``solid``, or of the box if that is ``WALL``. Its normal points
    out of that solid, but out of the box if it lies in a ``wall``. No other surface meets the
    inside of a ``patch``. ``beside`` has a point just behind each patch and one just in front.
    """

    vertices: Array
    triangles: Counts
    solid: Counts
    piece: Counts
    wall: Counts  # −1 if it lies in none
    patch: Counts
    beside: Array  # [side][patch][axis]
    inside: Flags  # [side][patch][solid]
    stand_ins: list[Shape]

    @staticmethod
    def of(shapes: Sequence[Shape], half_sides: Array) -> "SolidArrangement":
        """Return the arrangement of these shapes, which the variants of a case share."""
        return _arranged(tuple(map(_ByValue, shapes)), tuple(half_sides.tolist()))

    def solids_at(self, points: Array) -> Flags:
        """Return which solids hold each point [point][solid], as their triangles have it."""
        return _holding(self.stand_ins, points)


class _ByValue:
    """A shape that equals any other with the same numbers, or with the very same triangles."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.key: Any = shape
        if not isinstance(shape, Triangulated):
            self.key = type(shape), np.hstack([*map(np.ravel, vars(shape).values())]).tobytes()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self.key == other.key


@lru_cache(maxsize=4)
def _arranged(given: tuple[_ByValue, ...], half_sides: tuple[float, ...]) -> SolidArrangement:
    shapes = [*(each.shape for each in given), Brick(np.zeros(3), np.diag(half_sides))]
    rounds = sum(isinstance(shape, Round | Rod) for shape in shapes)
    surfaces = triangulated_together(shapes, FINENESS if rounds <= 64 else FINENESS // 2)
    faults = []
    # Ellipsoids share no faces that rounding could part, and the finest cuts fail least often.
    for snap in sorted(_SNAPS) if all(isinstance(s, Round) for s in shapes[:-1]) else _SNAPS:
        try:
            return _with_snap(shapes, surfaces, np.array(half_sides), snap)
        except Unresolved as fault:
            faults.append(fault)
    raise faults[0]


def _precedence(shapes: list[Shape]) -> Counts:
    """Return the shapes in the order in which they stand for each other. The box is the last."""
    ranks = [0 if isinstance(s, Sheet) else 1 if isinstance(s, Polyhedron) else 2 for s in shapes]
    return np.lexsort([-np.arange(len(shapes)), np.r_[ranks[:-1], 3]])


def _with_snap(
    shapes: list[Shape], surfaces: list[Triangulation], half: Array, snap: float
) -> SolidArrangement:
    order = _precedence(shapes)
    starts = np.cumsum([0, *(len(each.vertices) for each in surfaces)])
    vertices = _onto_walls(np.vstack([each.vertices for each in surfaces]), half, 2 * snap)
    faces = np.vstack([surfaces[index].faces + starts[index] for index in order])
    solid = np.repeat(order, [len(surfaces[index].faces) for index in order])
    is_round = np.array([isinstance(shape, Round) for shape in shapes])
    try:
        vertices, triangles, origin = cut_together(vertices, faces, solid, is_round[solid], snap)
    except shapely.errors.GEOSException:
        raise Unresolved(np.mean([shape.bounds for shape in shapes[:-1]], axis=(0, 1))) from None
    solid, piece = solid[origin], np.concatenate([surfaces[n].pieces for n in order])[origin]
    vertices = _onto_walls(vertices, half, 2 * snap)
    on_walls = (
        np.stack([vertices == -half, vertices == half], axis=2)
        .reshape(-1, 6)[triangles]
        .all(axis=1)
    )
    wall = np.where(on_walls.any(axis=1), on_walls.argmax(axis=1), -1)
    patch = joined_patches(triangles, 7 * solid + wall)
    largest, beside = points_beside(vertices[triangles], patch, _ASIDE * snap)
    stand_ins = [
        Polyhedron(own.vertices, own.faces) if isinstance(shape, Round | Rod) else shape
        for shape, own in zip(shapes, surfaces, strict=True)
    ]
    every, owner, rank = np.arange(len(largest)), solid[largest], np.argsort(order)
    inside = _holding(stand_ins, np.vstack([*beside, beside.mean(axis=0)])).reshape(
        3, len(every), -1
    )
    inside = np.where(_may_coincide(shapes, snap)[owner], inside[:2], inside[2])
    is_sheet = np.array([isinstance(shape, Sheet) for shape in shapes])[owner]
    inside[0, every, owner], inside[1, every, owner] = ~is_sheet, False
    stands = ~((inside[0] != inside[1]) & (rank < rank[owner, None])).any(axis=1)
    _check_closed(vertices, triangles[stands[patch]], inside, patch[stands[patch]])
    inside[1, every, owner] = is_sheet

    in_box, is_inward = inside[:, :, -1].any(axis=0), inside[1, :, -1] & ~inside[0, :, -1]
    triangles = np.where(is_inward[patch, None], triangles[:, ::-1], triangles)
    beside, inside = (np.where(is_inward[:, None], each[::-1], each) for each in (beside, inside))
    stays = stands & in_box
    kept = stays[patch]
    return SolidArrangement(
        *without_unused(vertices, triangles[kept]),
        np.where(solid == len(shapes) - 1, WALL, solid)[kept],
        piece[kept],
        wall[kept],
        (np.cumsum(stays) - 1)[patch[kept]],
        beside[:, stays],
        inside[:, stays, :-1],
        stand_ins[:-1],
    )


def _may_coincide(shapes: list[Shape], snap: float) -> Flags:
    """Return which pairs of shapes may share a patch. An ellipsoid does so only with its equal."""
    is_round = np.array([isinstance(shape, Round) for shape in shapes])
    found = ~is_round[:, None] & ~is_round
    numbers = [
        np.r_[s.centre, (s.axes @ s.axes.T).ravel() / s.radii.max()]
        for s in shapes
        if isinstance(s, Round)
    ]
    if numbers:
        found[np.ix_(is_round, is_round)] = cdist(numbers, numbers, "chebyshev") < _ASIDE * snap
    return found


def _onto_walls(vertices: Array, half: Array, reach: float) -> Array:
    return np.where(np.abs(np.abs(vertices) - half) < reach, np.copysign(half, vertices), vertices)


def _holding(shapes: Sequence[Shape], points: Array) -> Flags:
    return (
        np.array([shape.contains(points) for shape in shapes], bool)
        .reshape(len(shapes), len(points))
        .T
    )


def neighbours(triangles: Counts) -> Counts:
    """Return the pairs of half-edges along which exactly two triangles meet, as [pair][2]."""
    edge, count = edge_numbers(triangles)
    paired = np.flatnonzero(count == 2)
    return paired[np.argsort(edge[paired], kind="stable")].reshape(-1, 2)


def joined_patches(triangles: Counts, kind: Counts) -> Counts:
    """Return the connected part of each triangle among those of its kind. Junctions part them."""
    pairs = neighbours(triangles) // 3
    return linked_parts(len(triangles), *pairs[kind[pairs[:, 0]] == kind[pairs[:, 1]]].T)


def points_beside(corners: Array, group: Counts, distance: float) -> tuple[Counts, Array]:
    """Return the widest triangle of each group, and points beside it, as [side][group][axis]."""
    areas = area_vectors(corners)
    opposite = np.linalg.norm(np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1), axis=2)
    sizes = np.linalg.norm(areas, axis=1)
    order = np.lexsort([-sizes / opposite.sum(axis=1), group])
    widest = order[np.unique(group[order], return_index=True)[1]]
    # Near the centre of the inscribed circle, but on no line of symmetry.
    weights = opposite[widest] * [0.91, 1.0, 1.13]
    middles = np.einsum("tc,tca->ta", weights / weights.sum(axis=1)[:, None], corners[widest])
    aside = distance * areas[widest] / np.maximum(sizes[widest, None], 1e-300)
    return widest, np.array([middles - aside, middles + aside])


def _check_closed(vertices: Array, triangles: Counts, inside: Flags, patch: Counts) -> None:
    """Refuse two triangles at an edge that differ on which solids lie between them."""
    kinds = first_equal_row(
        np.packbits(inside, axis=2).swapaxes(0, 1).reshape(2 * inside.shape[1], -1)
    )
    kinds = kinds.reshape(-1, 2)[patch].ravel()
    wedges = Wedges.of(vertices, triangles)
    ends, is_open = wedges.ends, np.not_equal(*kinds[wedges.half_faces.T])
    if is_open.any():
        raise Unresolved(vertices[ends[is_open.argmax()]].mean(axis=0))
