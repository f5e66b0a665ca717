"""Adapt a 3D mesh, with finer cells where the solution is rough and layers along singular edges."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.general.curved_cells import NONE, GeneralMesh
from fpcloak.fem.general.meshing.connectivity import connected
from fpcloak.fem.general.meshing.fronts import front_depths, heights
from fpcloak.fem.general.meshing.singular_edges import edge_exponents
from fpcloak.fem.general.meshing.sub_tetrahedra import EDGES, THINNING, SubTetrahedra
from fpcloak.fem.meshes.simplices import facet_corners
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.model.scaled import ScaledCase

# With a higher exponent, each degree more than halves the error, and layers do not pay.
_SINGULAR_BELOW = 0.85
_MOST_LAYERS = 8
# Fronts get layers if a cell spans so many of their depths. The innermost then span so many.
_SHARP_FRONT, _DEPTHS_PER_CELL = 12.0, 4.0


@dataclass(frozen=True, eq=False)
class AdaptiveSolid:
    """An adaptive solid is a first mesh, bisected into ``cells``, with ``layers`` at each vertex.

    A *rim* is an edge of those cells at which the solution is singular. Faces get further layers
    wherever a front is much thinner than the cells there.
    """

    first: GeneralMesh
    of_first: Array  # the exponent of each [cell][edge] of the first mesh
    fronts: Array  # the depth of the front at each [cell][facet] of the first mesh
    cells: SubTetrahedra
    layers: Counts

    @classmethod
    def of(cls, first: GeneralMesh, sizing: Sizing) -> "AdaptiveSolid":
        """Return a first mesh as it is, with its rims and fronts found."""
        exponents = edge_exponents(first.cells, [each.scaled for each in sizing.variants])
        cells = SubTetrahedra.whole(first.cells.uncut)
        layers = np.zeros(cells.vertices.max() + 1, dtype=np.int64)
        mesh = cls(first, exponents, front_depths(first.cells, sizing), cells, layers)
        is_sharp = (heights(first.cells.corners) > _SHARP_FRONT * mesh.fronts).any()
        return mesh if is_sharp else mesh.without_fronts()

    def without_fronts(self) -> "AdaptiveSolid":
        return replace(self, fronts=self.fronts + np.inf)

    @cached_property
    def _of_edges(self) -> Array:
        return self.cells.on_edges(self.of_first, 1.0)

    @cached_property
    def _is_rim(self) -> Flags:
        return self._of_edges < _SINGULAR_BELOW

    @property
    def rims(self) -> Counts:
        """The two vertices of each rim."""
        return self.cells.edges[0][self._is_rim]

    @property
    def exponents(self) -> Array:
        """The exponent of each rim."""
        return self._of_edges[self._is_rim]

    @cached_property
    def graded(self) -> SubTetrahedra:
        """The cells with their layers, each with its ``origin`` among the ``cells``."""
        cells = self.cells.layered(self.layers)
        if not (for_fronts := self._for_fronts(cells)).any():
            return cells
        finer = cells.layered(for_fronts)
        return replace(finer, origin=cells.origin[finer.origin])

    def _for_fronts(self, cells: SubTetrahedra) -> Counts:
        """Return how many layers each vertex of some cells needs, for the fronts at its facets."""
        depths = cells.on_facets(self.fronts, np.inf)
        spans = heights(cells.corners(self.first.cells)) / (_DEPTHS_PER_CELL * depths)
        wanted = np.ceil(np.log(np.maximum(spans, 1)) / -math.log(THINNING)).astype(np.int64)
        layers = np.zeros(cells.vertices.max() + 1, dtype=np.int64)
        np.maximum.at(layers, cells.vertices[:, facet_corners(4)], wanted[..., None])
        return layers

    @property
    def in_layers(self) -> Flags:
        """Which of the ``graded`` cells are layers."""
        return np.bincount(self.graded.origin)[self.graded.origin] > 1

    @cached_property
    def on_rims(self) -> Flags:
        """Which [cell][corner] of the ``graded`` cells lie on a rim."""
        is_rim = self.graded.on_edges(self.of_first, 1.0) < _SINGULAR_BELOW
        return np.isin(self.graded.vertices, self.graded.edges[0][is_rim])

    def finished(self, scaled: ScaledCase) -> GeneralMesh:
        """Return the curved cells with their layers, cut along membranes."""
        cells = self.graded.curved(self.first.cells)
        corner, tip = (np.where(flags, 0, NONE) for flags in (self.in_layers, self.on_rims))
        cells = replace(cells, parent=self.graded.origin, corner=corner, tip=tip)
        mesh = connected(cells, self.graded.vertices, scaled)
        return replace(mesh, misplaced=self.first.misplaced)

    def by_rim(self, by_cell: Array) -> Array:
        """Share a value of each ``graded`` cell among the rims that it touches."""
        at_tips = by_cell * self.on_rims.any(axis=1)
        by_origin = np.bincount(self.graded.origin, at_tips, len(self.cells))
        cell, corner = np.nonzero(is_on := np.isin(self.cells.vertices, self.rims))
        parts = by_origin[cell] / is_on[cell].sum(axis=1)
        at_vertices = np.bincount(self.cells.vertices[cell, corner], parts, len(self.layers))
        meeting = np.bincount(self.rims.ravel(), minlength=len(self.layers))
        return (at_vertices[self.rims] / meeting[self.rims]).sum(axis=1)

    def deepened(self, errors: Array, allowed: float) -> "AdaptiveSolid":
        """Return the mesh with layers that bring the error of each rim down to what is allowed.

        That error falls as the power 2λ of the innermost layer's thickness. The cells stay as they
        are, and have yet to be ``parted``.
        """
        gain = -2 * self.exponents * math.log(THINNING)
        added = np.ceil(np.log(np.maximum(errors / allowed, 1)) / gain - 1e-3).astype(np.int64)
        wanted = np.minimum(self.layers[self.rims].min(axis=1) + added, _MOST_LAYERS)
        layers = self.layers.copy()
        np.maximum.at(layers, self.rims, wanted[:, None])
        return self if np.array_equal(layers, self.layers) else replace(self, layers=layers)

    def refined(self, halvings: Counts) -> "AdaptiveSolid":
        """Return the mesh with each of its ``cells`` bisected at least so many times."""
        mesh, wanted = self, self.cells.halvings + halvings
        while (is_large := mesh.cells.halvings < wanted).any():
            ranks = mesh.cells.ranks_by_length(self.first.cells)
            marked = np.zeros(len(ranks), dtype=bool)
            marked[mesh.cells.longest_edges(ranks)[is_large]] = True
            mesh = mesh._bisected(mesh.cells.with_longest(marked, ranks), ranks)
            wanted = wanted[mesh.cells.origin]
        return mesh.parted

    def _bisected(self, marked: Flags, ranks: Counts) -> "AdaptiveSolid":
        between = self.layers[self.cells.edges[0]].min(axis=1) * self._is_rim
        layers = np.r_[self.layers, between[marked]]
        return replace(self, cells=self.cells.bisected(marked, ranks), layers=layers)

    @cached_property
    def parted(self) -> "AdaptiveSolid":
        """The mesh in which no edge joins two vertices with layers, except along a rim or a front.

        Such an edge is not cut, and would blunt their layers. So would a face between three rims.
        """
        mesh = self
        while (marked := mesh._blunting()).any():
            mesh = mesh._bisected(marked, mesh.cells.ranks_by_length(self.first.cells))
        return mesh

    def _blunting(self) -> Flags:
        """Return which edges to bisect next, so that layers come out sharp."""
        cells, (ends, numbers) = self.cells, self.cells.edges
        joins = (self.layers[ends] > 0).all(axis=1)
        crosses = (self._for_fronts(cells)[ends] > 0).all(axis=1)
        has_front = np.isfinite(cells.on_facets(self.fronts, np.inf))
        crosses[numbers[has_front[:, EDGES[::-1]].any(axis=2)]] = False
        marked, is_crowded = joins & ~self._is_rim | crosses, joins[numbers].sum(axis=1) > 1
        if is_crowded.any() and not marked.any():
            ranks = np.where(joins, cells.ranks_by_length(self.first.cells), NONE)
            marked[cells.longest_edges(ranks)[is_crowded]] = True
        return marked

    def like(self, other: "AdaptiveSolid") -> "AdaptiveSolid":
        """Return this first mesh, with the bisections and layers that another has nearby."""
        from scipy.spatial import KDTree

        mesh, theirs = self, KDTree(other._corners.mean(axis=1))
        for level in range(other.cells.halvings.max()):
            nearest = theirs.query(mesh._corners.mean(axis=1))[1]
            is_due = np.minimum(other.cells.halvings[nearest], level + 1) > mesh.cells.halvings
            mesh = mesh.refined(is_due.astype(np.int64))
        if not (len(mesh.rims) and len(other.rims)):
            return mesh
        ours, known = np.unique(mesh.rims), np.unique(other.rims)
        layers = mesh.layers.copy()
        layers[ours] = other.layers[
            known[KDTree(other._points[known]).query(mesh._points[ours])[1]]
        ]
        return replace(mesh, layers=layers).parted

    @property
    def _corners(self) -> Array:
        return self.cells.corners(self.first.cells)

    @property
    def _points(self) -> Array:
        points = np.empty((len(self.layers), 3))
        points[self.cells.vertices] = self._corners
        return points
