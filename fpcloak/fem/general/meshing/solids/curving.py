"""Bend the edges and the facets of tetrahedra onto the curved surfaces and their rims."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import UnfitMesh
from fpcloak.fem.general.bulges import DEGREE, Bulges, lattice
from fpcloak.fem.general.curved_cells import NONE
from fpcloak.fem.general.meshing.solids.quadrics import Quadric
from fpcloak.fem.general.meshing.solids.skin import ALONG, SkinMesh, row_among
from fpcloak.fem.meshes.simplices import barycentric, facet_corners, subdivision
from fpcloak.model.geometry.triangle_soup import half_edges

EDGES = np.array(list(combinations(range(4), 2)))
FACETS = facet_corners(4)
# The reference points at which a cell must not fold. They keep clear of its facets, since a cell
# between surfaces that touch tapers to nothing there.
PROBES = 0.98 * subdivision(3, 4)[0] + 0.02 / 4
_SIDES = np.array(list(combinations(range(3), 2)))


def _edge_functions(weights: Array) -> Array:
    """Return the polynomials that vanish at both ends of an edge, from […][end] weights."""
    first, second = weights[..., :1], weights[..., 1:]
    return 4 * first * second * (second - first) ** np.arange(DEGREE - 1)


def _facet_functions(weights: Array) -> Array:
    """Return the polynomials that vanish on all sides of a facet, from […][corner] weights."""
    a, b, c = np.moveaxis(weights, -1, 0)
    powers = [(m, n) for m in range(DEGREE - 2) for n in range(DEGREE - 2 - m)]
    return np.stack([a * b * c * (b - a) ** m * (2 * c - a - b) ** n for m, n in powers], axis=-1)


@cache
def _functions_at_nodes() -> Array:
    weights = barycentric(lattice())
    parts = _edge_functions(weights[:, EDGES]), _facet_functions(weights[:, FACETS])
    return np.hstack([part.reshape(len(weights), -1) for part in parts])


@cache
def _slopes_at_probes() -> Array:
    """Return the functions' derivatives, as [probe and axis][function]."""
    shifts = np.repeat(_functions_at_nodes().T[..., None], 3, axis=2)
    slopes = Bulges.of(np.ones(len(shifts), dtype=bool), shifts).at(PROBES, slopes=True)
    return slopes[:, :, 0, 1:].reshape(len(shifts), -1).T


@dataclass(eq=False)
class BentMesh:
    """A bent mesh has tetrahedra, and the coefficients by which its edges and facets are shifted.

    Each cell lists its vertices in ascending order, so neighbours agree on what they share.
    """

    points: Array
    cells: Counts
    zone: Counts
    triangle: Counts  # [cell][facet]: that of the skin, or NONE
    ends: Counts  # [edge][end]
    edge: Counts  # [cell][one of ``EDGES``]
    of_edges: Array  # [edge][function][axis]. The first is the shift of the edge's middle.
    of_triangles: Array  # [triangle][function][axis], and a last row of zeros

    @classmethod
    def onto(
        cls, skin: SkinMesh, quadrics: list[Quadric], points: Array, cells: Counts, zone: Counts
    ) -> "BentMesh":
        """Return straight tetrahedra bent onto all that their skin stands for."""
        cells = np.sort(cells, axis=1)
        keys, edge = np.unique(cells[:, EDGES] @ [len(points), 1], return_inverse=True)
        ends = np.column_stack(np.divmod(keys, len(points)))
        triangle = row_among(skin.triangles, cells[:, FACETS].reshape(-1, 3)).reshape(-1, 4)
        if len(np.unique(triangle[triangle != NONE])) < len(skin.triangles):
            raise UnfitMesh("gmsh's tetrahedra do not keep the triangles of the surfaces")
        of_edges = np.zeros((len(ends), DEGREE - 1, 3))
        along = np.c_[1 - ALONG, ALONG]
        from_nodes = np.linalg.inv(_edge_functions(along))
        corners = np.sort(skin.triangles, axis=1)
        sides = np.searchsorted(keys, corners[:, _SIDES] @ [len(points), 1])
        for number, quadric in enumerate(quadrics):
            chords = along @ points[ends[mine := np.unique(sides[skin.quadric == number])]]
            of_edges[mine] = from_nodes @ (quadric.onto(chords) - chords)
        # An edge that a flat triangle has is straight, unless it is an arc.
        of_edges[sides[skin.quadric == NONE]] = 0
        arcs = np.searchsorted(keys, skin.arcs @ [len(points), 1])
        of_edges[arcs] = from_nodes @ (skin.on_arcs - along @ points[skin.arcs])
        inner = barycentric(lattice("triangle"))
        inner = inner[inner.min(axis=1) > 1e-9]
        from_sides = _edge_functions(inner[:, _SIDES]).reshape(len(inner), -1)
        from_nodes = np.linalg.inv(_facet_functions(inner))
        of_triangles = np.zeros((len(corners) + 1, len(inner), 3))
        for number, quadric in enumerate(quadrics):
            mine = np.flatnonzero(skin.quadric == number)
            shifts = from_sides @ of_edges[sides[mine]].reshape(len(mine), from_sides.shape[1], 3)
            spanned = inner @ points[corners[mine]] + shifts
            of_triangles[mine] = from_nodes @ (quadric.onto(spanned) - spanned)
        return cls(points.copy(), cells, zone, triangle, ends, edge, of_edges, of_triangles)

    @property
    def curved(self) -> Flags:
        return self.of_edges.any(axis=(1, 2))[self.edge].any(axis=1)

    def _coefficients(self, chosen: Counts) -> Array:
        parts = self.of_edges[self.edge[chosen]], self.of_triangles[self.triangle[chosen]]
        flat = [part.reshape(len(chosen), part.shape[1] * part.shape[2], 3) for part in parts]
        return np.concatenate(flat, axis=1)

    def bulges(self) -> Bulges:
        curved = self.curved
        return Bulges.of(curved, _functions_at_nodes() @ self._coefficients(np.flatnonzero(curved)))

    def jacobians(self, chosen: Counts) -> Array:
        """Return cells' Jacobians at the ``PROBES``, as [cell][probe][axis][reference axis]."""
        corners = self.points[self.cells[chosen]]
        slopes = (_slopes_at_probes() @ self._coefficients(chosen)).reshape(-1, len(PROBES), 3, 3)
        return (slopes + (corners[:, 1:] - corners[:, :1])[:, None]).mT

    def edges_of(self, triangles: Counts) -> Counts:
        """Return the numbers of the sides of triangles, as [triangle][side]."""
        keys = np.sort(half_edges(triangles), axis=1) @ [len(self.points), 1]
        return np.searchsorted(self.ends @ [len(self.points), 1], keys).reshape(-1, 3)
