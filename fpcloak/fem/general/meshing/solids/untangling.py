"""Undo the folds that bending makes in flat cells, and in thin ones beside a curved surface."""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.general.curved_cells import NONE
from fpcloak.fem.general.meshing.solids.curving import EDGES, BentMesh
from fpcloak.fem.general.meshing.solids.filling import UnfitPlaces
from fpcloak.fem.general.meshing.solids.quadrics import Quadric
from fpcloak.fem.general.meshing.solids.skin import Skin
from fpcloak.fem.meshes.simplices import barycentric, subdivision
from fpcloak.model.fields.tensors import adjugates, determinants
from fpcloak.model.geometry.triangle_soup import area_vectors

# A cell's evenness is its least determinant over its greatest. Below these it is worth mending,
# and it counts as folded. The third is what mending aims at.
_POOR, _FOLDED, _AIM = 0.2, 0.02, 0.35
_PROBES = 0.99 * subdivision(3, 4)[0] + 0.01 / 4
_SLOPES = np.vstack([-np.ones(3), np.eye(3)])
# The gradients at the probes of what moves a corner, and then the middle of an edge.
_MOVERS = np.concatenate(
    [
        np.broadcast_to(_SLOPES, (len(_PROBES), 4, 3)),
        4 * (barycentric(_PROBES)[:, EDGES, None] * _SLOPES[EDGES[:, ::-1]]).sum(axis=2),
    ],
    axis=1,
)


class Untangler:
    """This holds a bent mesh, and mends it in place or replaces it by one with more cells."""

    def __init__(
        self, mesh: BentMesh, skin: Skin, quadrics: list[Quadric], is_pinned: Flags
    ) -> None:
        """Take a mesh whose skin has some triangles that must keep their form."""
        self._skin, self._quadrics, self._is_pinned = skin, quadrics, is_pinned
        self._take(mesh)

    def _take(self, mesh: BentMesh) -> None:
        self.mesh = mesh
        self._straight_points = mesh.points.copy()
        self._signs = np.sign(self._straight_volumes(slice(None)))

    def _straight_volumes(self, chosen: Counts | slice) -> Array:
        corners = self._straight_points[self.mesh.cells[chosen]]
        return determinants(corners[:, 1:] - corners[:, :1])

    def _below(self, evenness: float) -> Counts:
        """Return the cells that are less even than this."""
        mesh = self.mesh
        is_moved = (mesh.points != self._straight_points).any(axis=1)[mesh.cells].any(axis=1)
        chosen, found = np.flatnonzero(mesh.curved | is_moved), []
        for block in np.array_split(chosen, len(chosen) // 5000 + 1):
            sizes = determinants(mesh.jacobians(block, _PROBES)) * self._signs[block, None]
            found.append(block[~(sizes.min(axis=1) > evenness * np.abs(sizes).max(axis=1))])
        return np.concatenate(found)

    def untangle(self) -> None:
        """Split the edges that no bending can rescue, and move what is free to move."""
        for _ in range(3):
            if not self._split_chords(self._below(_FOLDED)):
                break
        for evenness in (_POOR, _FOLDED, _FOLDED):
            if len(poor := self._below(evenness)):
                self._relax(poor, widely=evenness == _FOLDED)

    def _split_chords(self, folded: Counts) -> bool:
        """Halve an inner edge of each folded cell that has all its corners on the skin.

        Such a cell may have three edges that bending puts into one tangent plane.
        """
        mesh, count = self.mesh, len(self._skin.points)
        in_skin = np.zeros(len(mesh.ends), dtype=bool)
        in_skin[mesh.edges_of(self._skin.triangles)] = True
        edges = mesh.edge[folded[(mesh.cells[folded] < count).all(axis=1)]]
        edges = edges[np.isin(in_skin[edges].sum(axis=1), (3, 4, 5))]
        lengths = np.linalg.norm(np.diff(mesh.points[mesh.ends[edges]], axis=2)[:, :, 0], axis=2)
        longest = (lengths * ~in_skin[edges]).argmax(axis=1)
        chords = mesh.ends[np.unique(edges[np.arange(len(edges)), longest])]
        if not len(chords):
            return False
        cells, zone = mesh.cells.copy(), mesh.zone
        for new, (start, end) in enumerate(chords.tolist(), len(mesh.points)):
            ring = np.flatnonzero((cells == start).any(axis=1))
            ring = ring[(cells[ring] == end).any(axis=1)]
            halves = np.where(cells[ring] == start, new, cells[ring])
            cells[ring] = np.where(cells[ring] == end, new, cells[ring])
            cells, zone = np.vstack([cells, halves]), np.r_[zone, zone[ring]]
        points = np.vstack([mesh.points, mesh.points[chords].mean(axis=1)])
        self._take(BentMesh.onto(self._skin, self._quadrics, points, cells, zone))
        return True

    def _freedoms(self) -> Array:
        """Return the projection on the directions in which each vertex, then each edge, may move.

        That is any direction off the skin, and one within the face on a flat face of the model.
        """
        mesh, skin = self.mesh, self._skin
        count = len(mesh.points) + len(mesh.ends)
        things = np.c_[skin.triangles, len(mesh.points) + mesh.edges_of(skin.triangles)]
        face = np.where((skin.quadric == NONE) & ~self._is_pinned, skin.face, NONE)
        lowest, highest = np.full(count, np.iinfo(np.int64).max), np.full(count, NONE - 1)
        np.minimum.at(lowest, things, face[:, None])
        np.maximum.at(highest, things, face[:, None])
        normals = np.zeros((face.max() + 2, 3))
        np.add.at(normals, face, area_vectors(skin.points[skin.triangles]))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        freedoms, slides = np.zeros((count, 3, 3)), (lowest == highest) & (lowest != NONE)
        freedoms[highest < NONE] = np.eye(3)
        normals = normals[lowest[slides]]
        freedoms[slides] = np.eye(3) - normals[:, :, None] * normals[:, None]
        return freedoms

    def _relax(self, poor: Counts, widely: bool) -> None:
        """Move the free vertices and edges of poor cells, so that no determinant there is small."""
        mesh, freedoms = self.mesh, self._freedoms()
        things = np.c_[mesh.cells, len(mesh.points) + mesh.edge]
        if widely:
            poor = np.flatnonzero(np.isin(mesh.cells, mesh.cells[poor]).sum(axis=1) > 1)
        free = np.unique(things[poor])
        if not len(free := free[freedoms[free].any(axis=(1, 2))]):
            return
        chosen = np.flatnonzero(np.isin(things, free).any(axis=1))
        cell, place = np.nonzero(np.isin(things[chosen], free))
        where = 10 * cell + place, np.searchsorted(free, things[chosen][cell, place])
        spread = sparse.csr_array((np.ones(len(cell)), where), (10 * len(chosen), len(free)))
        start, freedoms = mesh.jacobians(chosen, _PROBES), freedoms[free]
        signs, movers = self._signs[chosen, None], _MOVERS.transpose(1, 0, 2).reshape(10, -1)
        typical = np.abs(determinants(start)).mean(axis=1, keepdims=True) + 1e-300

        def by_mover(by_jacobian: Array) -> Array:
            flat = by_jacobian.transpose(0, 2, 1, 3).reshape(len(chosen), 3, -1)
            return (flat @ movers.T).mT.reshape(-1, 3)

        # Each unknown is in units that change the determinants by about their own size.
        steepness = np.linalg.norm(adjugates(start), axis=(2, 3)).max(axis=1) / typical[:, 0]
        units = 1 / np.sqrt(spread.T @ np.repeat(steepness**2, 10))[:, None]

        def moves_of(unknowns: Array) -> Array:
            return units * (freedoms @ unknowns.reshape(-1, 3, 1))[..., 0]

        def shortfall(unknowns: Array) -> tuple[float, Array]:
            moves = (spread @ moves_of(unknowns)).reshape(-1, 10, 3)
            change = (moves.mT @ movers).reshape(len(chosen), 3, -1, 3).transpose(0, 2, 1, 3)
            jacobians = start + change
            sizes = signs * determinants(jacobians) / typical
            mean = sizes.mean(axis=1, keepdims=True)
            # A cell may shrink to a part of its size, and must be even whatever size it takes.
            lacks = np.maximum(_AIM * np.maximum(1.5 * mean, 0.5) - sizes, 0)
            slopes = 3 * lacks**2
            slopes = 1.5 * _AIM * (mean > 1 / 3) * slopes.mean(axis=1, keepdims=True) - slopes
            by_jacobian = (slopes * signs / typical)[..., None, None] * adjugates(jacobians).mT
            return (lacks**3).sum(), moves_of(spread.T @ by_mover(by_jacobian)).ravel()

        options = {"maxfun": 150, "maxiter": 120, "ftol": 1e-7, "gtol": 3e-3}
        best = minimize(shortfall, np.zeros(3 * len(free)), (), "L-BFGS-B", True, options=options)
        moves, is_vertex = moves_of(best.x), free < len(mesh.points)
        mesh.points[free[is_vertex]] += moves[is_vertex]
        mesh.of_edges[free[~is_vertex] - len(mesh.points), 0] += moves[~is_vertex]

    def requests(self) -> Array:
        """Return requests for smaller cells at those that are still folded."""
        mesh = self.mesh
        edges = mesh.edge[self._below(_FOLDED)]
        edges = edges[np.arange(len(edges)), self._rises()[edges].argmax(axis=1)]
        ends = mesh.points[mesh.ends[edges]]
        return np.c_[ends.mean(axis=1), np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / 2.5]

    def _rises(self) -> Array:
        return np.linalg.norm(self.mesh.of_edges, axis=2).sum(axis=1)

    def flatten(self) -> float:
        """Straighten the cells that are still folded, and return how much that changes a surface.

        That is the area between the true and the straightened edges, over the area of the surface.
        """
        mesh, skin, before = self.mesh, self._skin, self._rises()
        sides = mesh.edges_of(skin.triangles)
        for step in range(40):
            if not len(folded := self._below(_FOLDED)):
                break
            kept, edges = (0.6 if step < 8 else 0.0), np.unique(mesh.edge[folded])
            mesh.of_edges[edges] *= kept
            mesh.of_triangles[:-1][np.isin(sides, edges).any(axis=1)] *= kept
            if step > 3:
                back = np.unique(mesh.cells[folded])
                moves = mesh.points[back] - self._straight_points[back]
                mesh.points[back] = self._straight_points[back] + kept * moves
        else:
            raise UnfitPlaces("a cell folds when it is curved onto a surface", self.requests())
        lengths = np.linalg.norm(np.diff(mesh.points[mesh.ends], axis=1)[:, 0], axis=1)
        lost = ((before - self._rises()) * lengths)[sides].sum(axis=1) / 3
        surface = np.unique(np.sort(skin.sides, axis=1), axis=0, return_inverse=True)[1]
        areas = np.linalg.norm(area_vectors(skin.points[skin.triangles]), axis=1)
        return float((np.bincount(surface, lost) / np.bincount(surface, areas)).max())
