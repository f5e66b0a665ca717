"""Triangulate every surface of a 3D medium at which the zone changes, and its periodic walls."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import UnfitMesh
from fpcloak.fem.general.bulges import lattice
from fpcloak.fem.general.curved_cells import NONE
from fpcloak.fem.general.meshing.solids.cad_model import CadModel, FaceOrigin
from fpcloak.fem.general.meshing.solids.flat_faces import FlatFaces
from fpcloak.fem.general.meshing.solids.quadrics import Quadric
from fpcloak.fem.general.meshing.solids.size_octree import (
    SolidSizes,
    follow_view,
    requests_of_arcs,
    requests_of_edges,
    requests_of_quadric,
)
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.arrangement import groups
from fpcloak.model.geometry.triangle_soup import (
    area_vectors,
    first_equal_row,
    half_edges,
    linked_parts,
)
from fpcloak.runtime.gmsh_session import node_table

# The zones beside a face are looked up at this distance [L], which OpenCASCADE's errors are below.
BESIDE = 1.5e-6
# About so many cells come of each curved triangle, which spans no more than this angle.
_CELLS_PER_TRIANGLE, _WIDEST = 6, 0.85
# A cylinder's cap points this way, more or less. No cap is likely to be parallel to it.
_ANY_WAY = np.sqrt([2.0, 3.0, 7.0])
# How far along an arc its inner nodes are. The third is its middle.
ALONG = np.sort(lattice("interval")[:, 0])[1:-1]


@dataclass(frozen=True, eq=False)
class SkinMesh:
    """A skin is a set of straight triangles that meet along whole edges, and bound every zone."""

    points: Array
    triangles: Counts  # [triangle][corner]
    sides: Counts  # [triangle][the zone behind it, the zone that its normal points to]
    quadric: Counts  # [triangle]: the one that it stands for, or NONE if it is flat
    face: Counts  # [triangle]: its face of the model, or NONE if it is one of a polyhedron's own
    arcs: Counts  # [arc][end]: the edges that stand for curved lines, the lower vertex first
    on_arcs: Array  # [arc][node][axis]: the points of the line at ``ALONG``

    def behind_walls(self, half_sides: Array) -> Flags:
        """Return which sides [triangle][behind, in front] lie outside the box."""
        corners = self.points[self.triangles]
        in_wall = (np.abs(corners[:, 0]) == half_sides) & (np.ptp(corners, axis=1) == 0)
        outward = (in_wall * area_vectors(corners) * corners[:, 0]).sum(axis=1)
        return np.c_[outward < 0, outward > 0]


class SkinMesher:
    """This cuts the surfaces once, and then triangulates them to any sizes."""

    def __init__(
        self, gmsh: Any, medium: GeneralMedium, flat: FlatFaces, quadrics: list[Quadric]
    ) -> None:
        self._gmsh, self._medium, self._flat, self._quadrics = gmsh, medium, flat, quadrics
        self._model, self._vectors = CadModel(gmsh), area_vectors(flat.corners)

    def meshed(self, sizes: SolidSizes, angle: float, turn: float) -> tuple[SkinMesh, int]:
        """Return the skin, and the tag of gmsh's view of the sizes that it has followed.

        A triangle spans about ``angle`` of a curved surface. ``turn`` moves the seams of those.
        """
        gmsh, model = self._gmsh, self._model
        self._build(sizes, turn)
        # A first, coarse mesh shows what lies beside each face, and what sizes it needs.
        thinnest = min((quadric.thinnest for quadric in self._quadrics), default=0.0)
        self._set_options(MeshSizeFromCurvature=10, MeshSizeMin=0.55 * thinnest)
        coarse = self._generated()
        self._sides, count = self._sides_of_faces(coarse), len(self._kept)
        self._row_of_face = np.zeros(max(model.faces, default=0) + 1, dtype=np.int64)
        self._row_of_face[list(model.faces)] = count + np.arange(len(model.faces))
        coarse = self._with_sides(coarse)
        model.remove(model.faces.keys() - set(coarse.face.tolist()))
        # Thin rods and crowds of balls get wider cells, to leave unknowns for a higher degree.
        crowding = _CELLS_PER_TRIANGLE * (coarse.quadric != NONE).sum() / (sizes.most_cells / 8)
        angle *= np.clip(crowding**0.5, 1, _WIDEST / angle)
        requests = np.vstack([sizes.requests, *self._requests(coarse, angle)])
        view = replace(sizes, requests=requests).hand_to(gmsh)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.clear()
        follow_view(gmsh, view)
        self._set_options(MeshSizeFromCurvature=0, MeshSizeMin=0)
        for _, tag in gmsh.model.getEntities(1):
            if tag in self._fixed_lines:
                gmsh.model.mesh.setTransfiniteCurve(tag, 2)
        is_passable = np.isnan(self._medium.reactivities)[coarse.sides].all(axis=1)
        for axis in sizes.periodic:
            model.tie_walls(sizes.half_sides, axis, set(coarse.face[is_passable].tolist()))
        skin = self._with_sides(self._generated())
        for axis in sizes.periodic:
            _align_with_low_wall(skin.points, axis, sizes.half_sides[axis])
        return skin, view

    def _set_options(self, **options: float) -> None:
        for name, value in options.items():
            self._gmsh.option.setNumber(f"Mesh.{name}", value)

    def _build(self, sizes: SolidSizes, turn: float) -> None:
        """Put into the model all but the small triangles that nothing cuts, and cut it."""
        flat, corners = self._flat, self._flat.corners
        middles = corners.mean(axis=1)
        reach = 1.5 * np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1) + 1e-5
        is_cut = np.zeros(len(middles), dtype=bool)
        for quadric in self._quadrics:
            is_cut |= quadric.least_distance(middles) < reach
        for axis in sizes.periodic:
            is_cut |= (np.abs(corners[..., axis]) > sizes.half_sides[axis] - BESIDE).any(axis=1)
        polygons, self._kept = flat.sorted(is_cut, sizes.of_medium(middles))
        areas = np.linalg.norm(self._vectors, axis=1)
        for polygon in polygons:
            own = polygon.triangles
            in_walls = corners[own, ..., None] == np.outer(sizes.half_sides, [-1, 1])
            walls = np.flatnonzero(in_walls.all(axis=(0, 1)))
            origin = FaceOrigin(NONE, own[areas[own].argmax()], walls[0] if len(walls) else NONE)
            self._model.add_polygon(flat.vertices, polygon, origin, bool(is_cut[own].any()))
        # The images of a round solid cut both periodic walls alike.
        self._model.imprint_walls(sizes.half_sides, sizes.periodic)
        if self._quadrics:
            self._model.add_quadrics(self._quadrics, turn)
            self._model.cut()
            self._model.remove_outside(sizes.half_sides)
            for axis in sizes.periodic:
                self._model.imprint_points(sizes.half_sides, axis)
        self._gmsh.model.occ.synchronize()

    def _generated(self) -> SkinMesh:
        """Return gmsh's triangles and those that were kept, as yet without their sides."""
        gmsh, model, flat = self._gmsh, self._model, self._flat
        gmsh.model.mesh.generate(2)
        tags, nodes = node_table(gmsh, 3)
        own, kept = np.unique(flat.triangles[self._kept], return_inverse=True)
        points = np.vstack([flat.vertices[own], nodes])
        same = groups(len(points), KDTree(points).query_pairs(1e-10, output_type="ndarray"))
        points = points[np.unique(same, return_index=True)[1]]

        def vertices_of(dimension: int, tag: int) -> Counts:
            return same[len(own) + np.searchsorted(tags, model.simplices(dimension, tag))]

        blocks = [same[kept].reshape(-1, 3)]
        for tag, origin in model.faces.items():
            block, (axis, is_high) = vertices_of(2, tag), divmod(origin.wall, 2)
            if origin.wall != NONE:  # OpenCASCADE's points may miss it a little
                points[block, axis] = (2 * is_high - 1) * self._medium.half_sides[axis]
            blocks.append(block if self._is_upright(points[block], origin) else block[:, ::-1])
        counts = list(map(len, blocks))
        quadric = np.repeat([NONE, *(each.quadric for each in model.faces.values())], counts)
        kept_edges = set(map(tuple, np.sort(half_edges(blocks[0]), axis=1).tolist()))
        self._fixed_lines, lines, arcs, on_arcs = set(), [], [], []
        for _, tag in gmsh.model.getEntities(1):
            ends = np.sort(vertices_of(1, tag), axis=1)
            if not len(ends := ends[ends[:, 0] != ends[:, 1]]):
                continue
            if len(ends) == 1 and tuple(ends[0].tolist()) in kept_edges:
                self._fixed_lines.add(tag)
            if not self._quadrics or gmsh.model.getType(1, tag) == "Line":
                lines.append(ends)
                continue
            chords = np.c_[1 - ALONG, ALONG] @ points[ends]
            arcs.append(ends)
            on_arcs.append(gmsh.model.getClosestPoint(1, tag, chords.ravel())[0])
        self._lines = np.vstack([half_edges(blocks[0]), *lines])
        return SkinMesh(
            points,
            triangles := np.vstack(blocks),
            np.full((len(triangles), 2), NONE),
            quadric,
            np.repeat([NONE, *model.faces], counts),
            np.vstack([np.empty((0, 2), dtype=np.int64), *arcs]),
            np.concatenate([np.empty(0), *on_arcs]).reshape(-1, len(ALONG), 3),
        )

    def _is_upright(self, corners: Array, origin: FaceOrigin) -> bool:
        """Return whether a face's triangles point the way of the surface that it is a piece of."""
        normals = _ANY_WAY if origin.triangle == NONE else self._vectors[origin.triangle]
        if origin.quadric != NONE:
            normals = self._quadrics[origin.quadric].normals(corners[:, 0])
        return bool((area_vectors(corners) * normals).sum() > 0)

    def _sides_of_faces(self, skin: SkinMesh) -> Counts:
        """Return the zones [row][behind, in front] of each kept triangle, and then of each face."""
        count, corners = len(self._kept), skin.points[skin.triangles]
        if not self._quadrics:
            origins = [origin.triangle for origin in self._model.faces.values()]
            return self._medium.faces.sides[np.r_[self._kept, origins].astype(np.int64)]
        perimeters = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).sum(axis=1)
        widths = np.linalg.norm(area_vectors(corners), axis=1) / (perimeters + 1e-300)
        # Kept triangles that are joined have the same zones, so the widest speaks for all.
        patch = np.r_[self._patches()[self._kept], len(self._vectors) + skin.face[count:]]
        order = np.lexsort([-widths, patch])
        patches, first = np.unique(patch[order], return_index=True)
        rows = np.r_[patch[:count], len(self._vectors) + np.array(list(self._model.faces))]
        return self._probed(skin, order[first])[np.searchsorted(patches, rows)]

    def _patches(self) -> Counts:
        """Return a number for each flat triangle, which kept ones share along simple edges."""
        pairs = np.array(self._flat.twins) // 3
        return linked_parts(len(self._vectors), *pairs[:, np.isin(pairs, self._kept).all(axis=0)])

    def _probed(self, skin: SkinMesh, chosen: Counts) -> Counts:
        """Return the zones just behind and in front of the middles of some curved triangles."""
        triangles = skin.triangles[chosen]
        middles, normals = skin.points[triangles].mean(axis=1), area_vectors(skin.points[triangles])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        arc = row_among(skin.arcs, half_edges(triangles)).reshape(-1, 3)
        rises = skin.on_arcs[:, len(ALONG) // 2] - skin.points[skin.arcs].mean(axis=1)
        middles += 4 / 9 * np.vstack([rises, np.zeros(3)])[arc].sum(axis=1)
        for number, quadric in enumerate(self._quadrics):
            mine = skin.quadric[chosen] == number
            middles[mine] = quadric.onto(middles[mine])
            normals[mine] = quadric.normals(middles[mine])
        beside = middles[:, None] + BESIDE * np.stack([-normals, normals], axis=1)
        sides = self._medium.zone_at(beside.reshape(-1, 3)).reshape(-1, 2)
        sides[(np.abs(middles) > self._medium.half_sides + BESIDE).any(axis=1)] = 0
        if ((sides == 0) & (np.abs(beside) < self._medium.half_sides).all(axis=2)).any():
            raise UnfitMesh("a region shows only as a sliver between others")
        return sides

    def _with_sides(self, skin: SkinMesh) -> SkinMesh:
        """Return the triangles that bound a medium, with their zones."""
        count, medium = len(self._kept), self._medium
        sides = self._sides[np.r_[:count, self._row_of_face[skin.face[count:]]]]
        is_behind_wall = skin.behind_walls(medium.half_sides)
        filled = np.isnan(medium.reactivities)[sides] & ~is_behind_wall
        shows = filled.any(axis=1) & ((sides[:, 0] != sides[:, 1]) | is_behind_wall.any(axis=1))
        shows &= (skin.triangles != np.roll(skin.triangles, 1, axis=1)).all(axis=1)
        triangles = skin.triangles[shows]
        # An arc with one quadric and the same zones on both its sides is only a seam.
        arc = row_among(skin.arcs, half_edges(triangles))
        kinds = np.repeat(np.c_[skin.quadric, sides][shows], 3, axis=0)
        arc, quadric = np.unique(np.c_[arc, kinds][arc != NONE], axis=0).T[:2]
        used = np.bincount(arc, 1 + (quadric == NONE), len(skin.arcs)) > 1
        parts = triangles, sides[shows], skin.quadric[shows], skin.face[shows]
        return SkinMesh(skin.points, *parts, skin.arcs[used], skin.on_arcs[used])

    def _requests(self, skin: SkinMesh, angle: float) -> list[Array]:
        lines = self._lines[row_among(half_edges(skin.triangles), self._lines) != NONE]
        ends, middles = skin.points[skin.arcs], skin.on_arcs[:, len(ALONG) // 2]
        on_arcs = requests_of_arcs(ends, middles, angle)
        # A line that ends on an arc was cut there by chance, so its length says nothing.
        lines = lines[~np.isin(lines, skin.arcs).any(axis=1)]
        requests = [requests_of_edges(skin.points, lines), on_arcs]
        for number, quadric in enumerate(self._quadrics):
            if (mine := skin.quadric == number).any():
                corners, sides = skin.points[skin.triangles[mine]], skin.sides[mine]
                requests.append(requests_of_quadric(quadric, corners, sides, self._medium, angle))
        return requests


def _align_with_low_wall(points: Array, axis: int, half: float) -> None:
    """Put the points of a high periodic wall exactly opposite those that they all but face."""
    low, high = (np.flatnonzero(points[:, axis] == level) for level in (-half, half))
    opposite = points[low] + 2 * half * np.eye(3)[axis]
    distances, nearest = KDTree(opposite).query(points[high], k=2)
    faces = distances[:, 0] < np.minimum(1e-5, distances[:, 1] / 10)
    points[high[faces]] = opposite[nearest[faces, 0]]


def row_among(table: Counts, wanted: Counts) -> Counts:
    """Return the row of a table that has the numbers of each wanted row in any order, or NONE."""
    rows = np.sort(np.vstack([table, wanted]), axis=1)
    first = first_equal_row(rows)[len(table) :]
    return np.where(first < len(table), first, NONE)
