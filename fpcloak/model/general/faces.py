"""The faces between zones in 3D, as triangles, and the cells that they enclose."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.model.fields.scalars import place
from fpcloak.model.general.membranes import membrane_resistances
from fpcloak.model.general.solid_zoning import SolidZoning
from fpcloak.model.general.zones import Material
from fpcloak.model.geometry.shapes import Round, Shape
from fpcloak.model.geometry.solid_arrangement import (
    SolidArrangement,
    Unresolved,
    neighbours,
    points_beside,
)
from fpcloak.model.geometry.solids import Polyhedron, Rod, Triangulated
from fpcloak.model.geometry.triangle_soup import (
    area_vectors,
    dot,
    first_equal_row,
    half_edges,
    linked_parts,
    without_unused,
)
from fpcloak.model.geometry.wedges import Wedges

# Flat triangles that meet at more than this angle have a crease between them.
CREASE = math.radians(30)
# Points lie this far [L] off a face, to be clearly on one side of it.
ASIDE = 2e-9


def is_curved(shapes: list[Shape], solid: Counts, piece: Counts) -> Flags:
    is_round = np.array([*(isinstance(shape, Round | Rod) for shape in shapes), False])
    return is_round[solid] & (piece == 0)


def projected(
    shapes: list[Shape], solids: Counts, points: Array, normals: Array
) -> tuple[Array, Array]:
    """Return points moved onto these round solids, and the normals there. At −1 both stay."""
    points, normals = points.copy(), normals.copy()
    for solid in np.unique(solids[solids >= 0]).tolist():
        shape, mine = shapes[solid], solids == solid
        assert isinstance(shape, Round | Rod)
        points[mine], normals[mine] = shape.project(points[mine])
    return points, normals


@dataclass(frozen=True, eq=False)
class Faces:
    """Triangles that share whole edges, with one zone behind each and another in front.

    Each lies on a ``piece`` of a ``solid``, or on the wall ``piece`` if that solid is −1. A normal
    points out of that solid, but out of the box if the triangle lies in a ``wall``. Both of two
    periodic walls have triangles, with the zone across the ``seam`` in front.
    """

    vertices: Array
    triangles: Counts
    sides: Counts  # [triangle][behind, in front]
    resistances: Array  # [triangle][side]: see ``membranes``
    solid: Counts
    piece: Counts
    wall: Counts  # −1 if it lies in none
    seam: Counts  # its periodic axis, or −1
    filled: Flags  # [triangle][side]: whether the medium in the box touches it there
    shapes: list[Shape]  # of the solids
    periods: Array
    arrangement: SolidArrangement  # it has the hidden triangles too
    in_arrangement: Counts  # the number that each triangle has there

    def __len__(self) -> int:
        return len(self.triangles)

    @cached_property
    def corners(self) -> Array:
        return self.vertices[self.triangles]

    @cached_property
    def areas(self) -> Array:
        return np.linalg.norm(area_vectors(self.corners), axis=1)

    @cached_property
    def normals(self) -> Array:
        return area_vectors(self.corners) / np.maximum(self.areas, 1e-300)[:, None]

    @cached_property
    def acts(self) -> Flags:
        return self.sides[:, 0] != self.sides[:, 1]

    @cached_property
    def curved(self) -> Flags:
        """Whether each triangle only stands for a curved surface."""
        return is_curved(self.shapes, self.solid, self.piece)

    @cached_property
    def arrangement_vertices(self) -> Counts:
        """The number that each vertex has in the ``arrangement``."""
        return np.unique(self.arrangement.triangles[self.in_arrangement])

    @cached_property
    def curved_edges(self) -> Counts:
        """The ends of each edge that is on a curved surface, though that may be hidden."""
        whole, own = self.arrangement, self.arrangement_vertices
        ends = half_edges(whole.triangles[is_curved(self.shapes, whole.solid, whole.piece)])
        return np.searchsorted(own, np.sort(ends[np.isin(ends, own).all(axis=1)], axis=1))

    @cached_property
    def sagitta(self) -> Array:
        """A bound on how far [L] each triangle is from the surface that it stands for."""
        curved, found = np.flatnonzero(self.curved), np.zeros(len(self))
        corners = self.corners[curved]
        middles = (corners + np.roll(corners, 1, axis=1)) / 2
        points = np.hstack([corners, middles]).reshape(-1, 3)
        gaps = self.on_surfaces(np.repeat(curved, 6), points)[0] - points
        # A parabola exceeds its values at these six points by at most a third.
        found[curved] = 1.4 * np.linalg.norm(gaps, axis=1).reshape(-1, 6).max(axis=1)
        return found

    def on_surfaces(self, triangles: Counts, points: Array) -> tuple[Array, Array]:
        """Return points of these triangles moved onto the exact surfaces, and the normals there."""
        solids = np.where(self.curved[triangles], self.solid[triangles], -1)
        return projected(self.shapes, solids, points, self.normals[triangles])

    def spread(self, chosen: Counts, fractions: Array) -> tuple[Counts, Array]:
        """Return indices into ``chosen`` and points on those triangles, from even fractions."""
        ends = np.cumsum(self.areas[chosen])
        which = np.searchsorted(ends[:-1], fractions[:, 0] * ends[-1])
        root = np.sqrt(fractions[:, 1])
        weights = np.column_stack([1 - root, root * (1 - fractions[:, 2]), root * fractions[:, 2]])
        return which, np.einsum("pc,pca->pa", weights, self.corners[chosen[which]])

    def beside(self, triangles: Counts, sides: Counts | int, points: Array) -> Array:
        """Return points of these triangles moved just to one side of the exact surfaces."""
        points, normals = self.on_surfaces(triangles, points)
        return points + ASIDE * (2 * np.reshape(sides, (-1, 1)) - 1) * normals

    @cached_property
    def patch(self) -> Counts:
        """The smooth, connected piece of one surface and between two zones that each is part of."""
        kind = first_equal_row(np.column_stack([self.solid, self.piece, self.wall, self.sides]))
        one, other = neighbours(self.triangles).T // 3
        is_smooth = dot(self.normals[one], self.normals[other]) > math.cos(CREASE)
        has_pieces = np.array([*(not isinstance(s, Triangulated) for s in self.shapes), True])[
            self.solid
        ]
        joined = (kind[one] == kind[other]) & (is_smooth | has_pieces[one])
        return linked_parts(len(self), one[joined], other[joined])

    @cached_property
    def wedges(self) -> Wedges:
        """The wedges that a medium fills."""
        wedges = Wedges.of(self.vertices, self.triangles)
        return wedges[self.filled.ravel()[wedges.half_faces].all(axis=1)]

    def _enclosed(self, half_faces: Counts) -> Polyhedron:
        triangles = self.triangles[half_faces // 2]
        outward = np.where(half_faces[:, None] % 2, triangles[:, ::-1], triangles)
        return Polyhedron(*without_unused(self.vertices, outward))

    @cached_property
    def _volumes(self) -> Array:
        """What each half-face adds to the volume of the cell that it bounds."""
        return np.outer(dot(self.corners[:, 0], self.normals) * self.areas / 3, [1, -1]).ravel()

    @cached_property
    def _own_cells(self) -> Counts:
        """The cell of each half-face in the box, or −1. A cell has an outer shell and cavities."""
        filled, cells = np.flatnonzero(self.filled), np.full(2 * len(self), -1)
        shell = linked_parts(len(cells), *self.wedges.half_faces.T)[filled]
        _, first, shell = np.unique(shell, return_index=True, return_inverse=True)
        zones, volumes = (
            self.sides.ravel()[filled[first]],
            np.bincount(shell, self._volumes[filled]),
        )
        outer = np.arange(len(zones))
        for zone in np.unique(zones[volumes < 0]).tolist():
            cavities = np.flatnonzero((zones == zone) & (volumes < 0))
            around = np.flatnonzero(zones == zone)
            around = around[np.argsort(-volumes[around])][: max(len(around) - len(cavities), 1)]
            outer[cavities] = around[0]
            if len(around) > 1:
                widest, beside = points_beside(self.corners[filled // 2], shell, 1e-8)
                points = beside[filled[widest[cavities]] % 2, cavities]
                for each in around[1:]:  # the smallest that holds a cavity has it
                    outer[cavities[self._enclosed(filled[shell == each]).contains(points)]] = each
        cells[filled] = np.unique(outer, return_inverse=True)[1][shell]
        return cells

    @cached_property
    def cell_zones(self) -> Counts:
        zones, own = np.zeros(self._own_cells.max() + 1, np.int64), self._own_cells
        zones[own[own >= 0]] = self.sides.ravel()[own >= 0]
        return zones

    @cached_property
    def cell_volumes(self) -> Array:
        """The volume [L³] of each cell, as the triangles enclose it."""
        own = self._own_cells
        return np.bincount(own[own >= 0], self._volumes[own >= 0])

    @cached_property
    def cells(self) -> Counts:
        """The connected piece of a zone on each side [triangle][side], or −1 in a hole."""
        cells = self._own_cells.reshape(-1, 2).copy()
        seams = np.flatnonzero((self.seam >= 0) & np.isin(self.sides[:, 1], self.cell_zones))
        if len(seams):
            group = np.unique(self.patch[seams], return_inverse=True)[1]
            widest, (_, beyond) = points_beside(self.corners[seams], group, 1e-8)
            across = beyond - np.round(self.normals[seams[widest]]) * self.periods
            cells[seams, 1] = self.cell_at(across, self.sides[seams[widest], 1])[group]
        return cells

    @cached_property
    def cell_shapes(self) -> list[Polyhedron]:
        order = np.argsort(self._own_cells, kind="stable")
        starts = np.searchsorted(self._own_cells[order], np.arange(len(self.cell_zones)))
        return [self._enclosed(half_faces) for half_faces in np.split(order, starts)[1:]]

    def cell_at(self, points: Array, zones: Counts) -> Counts:
        """Return the cell of each point in these zones, or −1 in a hole."""
        found = np.full(len(points), -1)
        for zone in np.intersect1d(zones, self.cell_zones).tolist():
            left, cells = np.flatnonzero(zones == zone), np.flatnonzero(self.cell_zones == zone)
            if len(cells) == 1:
                found[left] = cells[0]
                continue
            for cell in cells:
                holds = self.cell_shapes[cell].contains(points[left])
                found[left[holds]], left = cell, left[~holds]
            if len(left):  # on a face, or between a curved one and its triangles
                found[left] = self._nearest_cells(points[left], cells)
        return found

    def _nearest_cells(self, points: Array, cells: Counts) -> Counts:
        """Return which of these cells has the nearest of many points on its faces."""
        half_faces = np.flatnonzero(np.isin(self._own_cells, cells))
        which, marks = self.spread(half_faces // 2, np.random.default_rng(0).random((50_000, 3)))
        marks = np.vstack([marks, self.corners[half_faces // 2].mean(axis=1)])
        nearest = KDTree(marks).query(points)[1]
        return self._own_cells[np.r_[half_faces[which], half_faces][nearest]]


def all_but_touch(zoning: SolidZoning, point: Array) -> InputError:
    return InputError(
        f"Surfaces all but touch near {place(zoning.box.to_case(point))}, and cannot be told "
        "apart. Move that [[region]] so that they meet exactly, or overlap or part by more."
    )


def faces_of(zoning: SolidZoning) -> Faces:
    box, shapes = zoning.box, [solid.shape for solid in zoning.solids]
    try:
        found = SolidArrangement.of(shapes, box.half_sides)
    except Unresolved as fault:
        raise all_but_touch(zoning, fault.point) from None
    wall, inside = np.zeros(found.inside.shape[1], np.int64), found.inside.copy()
    wall[found.patch] = found.wall
    seam = np.where(np.isin(wall // 2, box.periodic_axes), wall // 2, -1)
    beside = np.array([zoning.wrapped(points) for points in found.beside])
    inside[1, seam >= 0] = found.solids_at(beside[1, seam >= 0])
    is_behind_wall = (wall >= 0) & (seam < 0) & ~inside[1][:, zoning.sheets].any(axis=1)
    sides = np.column_stack([zoning.zone_of(inside[0]), wall])
    sides[~is_behind_wall, 1] = zoning.zone_of(inside[1, ~is_behind_wall])
    filled = np.array([isinstance(zone, Material) for zone in zoning.zones])[sides]
    filled[:, 1] &= wall < 0
    stays = filled.any(axis=1) & ((sides[:, 0] != sides[:, 1]) | (seam >= 0))
    resistances = membrane_resistances(zoning, beside, sides, holders=zoning.holders(inside))
    kept = stays[found.patch]
    patch = found.patch[kept]
    return Faces(
        *without_unused(found.vertices, found.triangles[kept]),
        sides[patch],
        resistances[patch],
        found.solid[kept],
        found.piece[kept],
        wall[patch],
        seam[patch],
        filled[patch],
        shapes,
        2 * box.half_sides * np.isin(np.arange(3), box.periodic_axes),
        found,
        np.flatnonzero(kept),
    )
