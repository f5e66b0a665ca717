"""Undo the folds that bending makes in flat cells, and in thin ones beside a curved surface."""

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.general.curved_cells import NONE
from fpcloak.fem.general.meshing.solids.curving import BentMesh
from fpcloak.fem.general.meshing.solids.filling import UnfitPlaces
from fpcloak.fem.general.meshing.solids.quadrics import Quadric
from fpcloak.fem.general.meshing.solids.relaxation import relaxed
from fpcloak.fem.general.meshing.solids.skin import SkinMesh, row_among
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.geometry.triangle_soup import area_vectors

# A cell's evenness is its least determinant over its greatest. Below these it is worth mending, it
# is all but folded, and it counts as folded. A sound cell in a cusp lies between the last two.
_POOR, _BAD, _FOLDED = 0.15, 0.02, 0.002


class Untangler:
    """This holds a bent mesh, and mends it in place or replaces it by one with more cells."""

    def __init__(
        self, mesh: BentMesh, skin: SkinMesh, quadrics: list[Quadric], is_pinned: Flags
    ) -> None:
        """Take a mesh and its skin, of which the triangles that are pinned must keep their form."""
        self._skin, self._quadrics, self._is_pinned = skin, quadrics, is_pinned
        self._take(mesh)

    def _take(self, mesh: BentMesh) -> None:
        self.mesh, corners = mesh, mesh.points[mesh.cells]
        self._sides, self._first_points = mesh.edges_of(self._skin.triangles), mesh.points.copy()
        self._signs = np.sign(determinants(corners[:, 1:] - corners[:, :1]))
        self._evenness = np.abs(self._signs)
        self._measure(np.flatnonzero(mesh.curved))

    def _measure(self, chosen: Counts) -> None:
        for block in np.array_split(chosen, len(chosen) // 5000 + 1):
            sizes = determinants(self.mesh.jacobians(block)) * self._signs[block, None]
            self._evenness[block] = sizes.min(axis=1) / (np.abs(sizes).max(axis=1) + 1e-300)

    @property
    def _folded(self) -> Counts:
        return np.flatnonzero(self._evenness < _FOLDED)

    def untangle(self) -> None:
        """Split the edges that no bending can rescue, and move what is free to move."""
        for _ in range(3):
            if not self._split_chords():
                break
        self._relax(np.flatnonzero(self._evenness < _POOR), 0.45)
        self._relax(self._with_neighbours(np.flatnonzero(self._evenness < _BAD)), 0.2)
        for aim in (0.08, 0.03):
            self._relax(self._with_neighbours(self._folded), aim)

    def requests(self) -> Array:
        """Return requests for smaller cells at those that are still folded."""
        mesh, edges = self.mesh, self.mesh.edge[self._folded]
        rises = np.linalg.norm(mesh.of_edges[edges, 0], axis=2) * np.isin(edges, self._sides)
        ends = mesh.points[mesh.ends[edges[np.arange(len(edges)), rises.argmax(axis=1)]]]
        return np.c_[ends.mean(axis=1), np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / 2.5]

    def give_way(self, surface: Counts) -> float:
        """Let the skin yield to the cells that are still folded, and return by how much.

        That is the largest relative change of a ``surface``, to which each triangle belongs: of
        its area as rims move, and of its place as other edges do.
        """
        if not len(self._folded):
            return 0.0
        mesh, skin = self.mesh, self._skin
        before = mesh.of_edges[self._sides]
        for aim in (0.03, 0.1, 0.05, 0.03):
            self._relax(self._with_neighbours(self._folded), aim, yielding=self._folded)
        self._straighten()
        is_exact = ~self._freedoms()[len(mesh.points) + self._sides].any(axis=(2, 3))
        moves = np.linalg.norm(mesh.of_edges[self._sides] - before, axis=3).sum(axis=2) * is_exact
        corners = skin.points[skin.triangles]
        areas = np.linalg.norm(area_vectors(corners), axis=1)
        totals = np.bincount(surface, areas)[surface]
        lengths = np.linalg.norm(corners - np.roll(corners, -1, axis=1), axis=2)
        is_rim = row_among(skin.arcs, mesh.ends[self._sides.ravel()]).reshape(-1, 3) != NONE
        swept = moves * np.where(is_rim, lengths, (areas / np.sqrt(totals))[:, None])
        return float(np.bincount(surface, swept.sum(axis=1) / totals).max())

    def _straighten(self) -> None:
        """Take folded cells back towards their straight forms, and any that fold by that."""
        mesh = self.mesh
        for step in range(200):
            if not len(folded := self._folded):
                return
            kept, edges = (0.8 if step < 100 else 0.0), np.unique(mesh.edge[folded])
            vertices = np.unique(mesh.cells[folded])
            mesh.points[vertices] += (1 - kept) * (self._first_points - mesh.points)[vertices]
            mesh.of_edges[edges] *= kept
            mesh.of_triangles[:-1][np.isin(self._sides, edges).any(axis=1)] *= kept
            self._measure(np.flatnonzero(np.isin(mesh.cells, vertices).any(axis=1)))
        raise UnfitPlaces("a cell folds when it is curved onto a surface", self.requests())

    def _with_neighbours(self, cells: Counts) -> Counts:
        return np.flatnonzero(np.isin(self.mesh.cells, self.mesh.cells[cells]).sum(axis=1) > 1)

    def _split_chords(self) -> bool:
        """Halve an inner edge of each folded cell that has all its corners on the skin.

        Such a cell may have three edges that bending puts into one tangent plane.
        """
        mesh, folded = self.mesh, np.flatnonzero(self._evenness < _BAD)
        edges = mesh.edge[folded[(mesh.cells[folded] < len(self._skin.points)).all(axis=1)]]
        in_skin = np.isin(edges, self._sides)
        lengths = np.linalg.norm(np.diff(mesh.points[mesh.ends[edges]], axis=2)[:, :, 0], axis=2)
        longest = edges[np.arange(len(edges)), (lengths * ~in_skin).argmax(axis=1)]
        chords = mesh.ends[np.unique(longest[np.isin(in_skin.sum(axis=1), (3, 4, 5))])]
        if not len(chords):
            return False
        is_near = np.isin(mesh.cells, chords).sum(axis=1) > 1
        cells, zone = mesh.cells[is_near], mesh.zone[is_near]
        for new, (start, end) in enumerate(chords.tolist(), len(mesh.points)):
            ring = np.flatnonzero((cells == start).any(axis=1) & (cells == end).any(axis=1))
            halves = np.where(cells[ring] == start, new, cells[ring])
            cells[ring] = np.where(cells[ring] == end, new, cells[ring])
            cells, zone = np.vstack([cells, halves]), np.r_[zone, zone[ring]]
        points = np.vstack([mesh.points, mesh.points[chords].mean(axis=1)])
        cells, zone = np.vstack([mesh.cells[~is_near], cells]), np.r_[mesh.zone[~is_near], zone]
        self._take(BentMesh.onto(self._skin, self._quadrics, points, cells, zone))
        return True

    def _freedoms(self, yielding: Counts | None = None) -> Array:
        """Return the projection on the directions in which each vertex, then each edge, may move.

        That is any direction off the skin, and one within the face on a flat face of the model.
        A quadric does not hold the edges of the cells that are ``yielding``.
        """
        mesh, skin = self.mesh, self._skin
        count, handles = len(mesh.points) + len(mesh.ends), len(mesh.points) + self._sides
        handles, is_flat = np.c_[skin.triangles, handles], skin.quadric == NONE
        face = np.where(is_flat & ~self._is_pinned, skin.face, NONE)
        holds = np.ones(handles.shape, dtype=bool)
        if yielding is not None:
            holds[:, 3:] = is_flat[:, None] | ~np.isin(self._sides, mesh.edge[yielding])
        lowest, highest = np.full(count, np.iinfo(np.int64).max), np.full(count, NONE - 1)
        np.minimum.at(lowest, handles[holds], face[np.nonzero(holds)[0]])
        np.maximum.at(highest, handles[holds], face[np.nonzero(holds)[0]])
        normals = np.zeros((face.max() + 2, 3))
        np.add.at(normals, face, area_vectors(skin.points[skin.triangles]))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        freedoms, slides = np.zeros((count, 3, 3)), (lowest == highest) & (lowest != NONE)
        freedoms[highest < NONE] = np.eye(3)
        normals = normals[lowest[slides]]
        freedoms[slides] = np.eye(3) - normals[:, :, None] * normals[:, None]
        return freedoms

    def _relax(self, cells: Counts, aim: float, yielding: Counts | None = None) -> None:
        """Move the free vertices and edges of some cells, and measure all cells that have those."""
        if not len(cells):
            return
        mesh, freedoms = self.mesh, self._freedoms(yielding)
        handles = np.c_[mesh.cells, len(mesh.points) + mesh.edge]
        free = np.unique(handles[cells])
        if not len(free := free[freedoms[free].any(axis=(1, 2))]):
            return
        number = np.full(len(freedoms), NONE)
        number[free] = np.arange(len(free))
        chosen = np.flatnonzero((number[handles] != NONE).any(axis=1))
        jacobians, signs = mesh.jacobians(chosen), self._signs[chosen]
        moves = relaxed(jacobians, signs, number[handles[chosen]], freedoms[free], aim)
        is_vertex = free < len(mesh.points)
        mesh.points[free[is_vertex]] += moves[is_vertex]
        mesh.of_edges[free[~is_vertex] - len(mesh.points), 0] += moves[~is_vertex]
        self._measure(chosen)
