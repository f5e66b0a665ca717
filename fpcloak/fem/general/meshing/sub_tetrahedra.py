"""Cut curved tetrahedra by bisection, and into thin layers along edges and faces.

All cuts are made in the reference coordinates of the first mesh's cells. So the geometry stays as
it is, and no cell can fold, however thin it is.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations, permutations
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags, Rows
from fpcloak.fem.general.curved_cells import NONE, GeneralCells

# The corners at the ends of each edge. Edge 5 − k is opposite edge k.
EDGES = np.array(list(combinations(range(4), 2)))
# Each layer is this part as thick as the one outside it.
THINNING = 0.25


def numbered_edges(vertices: Counts) -> tuple[Counts, Counts]:
    """Return the two vertices of each distinct edge, and the numbers [cell][edge] of the edges."""
    ends, count = np.sort(vertices[:, EDGES], axis=2), vertices.max() + 1
    keys, numbers = np.unique(ends[..., 0] * count + ends[..., 1], return_inverse=True)
    return np.column_stack(np.divmod(keys, count)), numbers


@dataclass(frozen=True, eq=False)
class SubTetrahedra(Rows):
    """These tetrahedra form a conforming mesh, and each lies in one cell of a first mesh."""

    vertices: Counts  # [cell][corner], the same across periodic walls and membranes
    parent: Counts  # the cell of the first mesh
    weights: Array  # [cell][corner][corner of the parent]
    origin: Counts  # the cell that it was cut from in the latest call
    halvings: Counts  # how often it has been bisected

    @classmethod
    def whole(cls, vertices: Counts) -> "SubTetrahedra":
        """Return the cells of a first mesh, uncut."""
        each = np.arange(len(vertices))
        return cls(vertices, each, np.tile(np.eye(4), (len(each), 1, 1)), each, 0 * each)

    @cached_property
    def edges(self) -> tuple[Counts, Counts]:
        """The ends of each distinct edge, and the numbers [cell][edge] of the edges."""
        return numbered_edges(self.vertices)

    def on_edges(self, of_parents: Array, elsewhere: float) -> Array:
        """Return for each distinct edge the value [parent][edge] of the edge that it lies in."""
        ends, numbers = self.edges
        spanned = (self.weights > 0)[:, EDGES].any(axis=2)
        cell, edge = np.nonzero(spanned.sum(axis=2) == 2)
        in_parent = spanned[cell, edge][:, EDGES].all(axis=2).argmax(axis=1)
        values = np.full(len(ends), elsewhere)
        values[numbers[cell, edge]] = of_parents[self.parent[cell], in_parent]
        return values

    def on_facets(self, of_parents: Any, elsewhere: float) -> Any:
        """Return for each [cell][facet] the value [parent][facet] of the facet that it lies in."""
        is_outer, facets = self._in_facets
        return np.where(is_outer, of_parents[self.parent[:, None], facets], elsewhere)

    @cached_property
    def _in_facets(self) -> tuple[Flags, Counts]:
        # A facet lies in the parent's facet opposite a corner if that corner has no weight in it.
        has_weight = self.weights > 0
        lies_in = has_weight.sum(axis=1, keepdims=True) == has_weight
        return lies_in.any(axis=2), lies_in.argmax(axis=2)

    def corners(self, first: GeneralCells) -> Array:
        """Return where the corners would be if the ``first`` cells were straight."""
        return self.weights @ first.corners[self.parent]

    def ranks_by_length(self, first: GeneralCells) -> Counts:
        """Return each distinct edge's place in the order of their lengths, from the shortest."""
        corners, (ends, numbers) = self.corners(first), self.edges
        lengths = np.empty(len(ends))
        lengths[numbers] = np.linalg.norm(np.diff(corners[:, EDGES], axis=2)[:, :, 0], axis=2)
        return np.argsort(np.argsort(lengths.astype(np.float32), kind="stable"))

    def longest_edges(self, ranks: Counts) -> Counts:
        """Return the number of each cell's edge of the highest rank."""
        numbers = self.edges[1]
        return numbers[np.arange(len(self)), ranks[numbers].argmax(axis=1)]

    def with_longest(self, marked: Flags, ranks: Counts) -> Flags:
        """Return the marked edges, and the longest of each cell that has one, to keep shapes."""
        longest, marked = self.longest_edges(ranks), marked.copy()
        while not marked[wanted := longest[marked[self.edges[1]].any(axis=1)]].all():
            marked[wanted] = True
        return marked

    def bisected(self, marked: Flags, ranks: Counts) -> "SubTetrahedra":
        """Return the mesh with a vertex in the middle of each marked edge, numbered in order.

        Every cell cuts its edges from the highest rank down, so neighbours cut their face alike.
        """
        middles = np.r_[self.vertices.max() + np.cumsum(marked), NONE]
        priorities = np.r_[np.where(marked, ranks, NONE), NONE]
        cells, edges, done = replace(self, origin=np.arange(len(self))), self.edges[1], []
        while len(cells):
            is_cut = (priorities[edges] != NONE).any(axis=1)
            done.append(cells[~is_cut])
            cells, edges = cells[is_cut], edges[is_cut]
            each, edge = np.arange(len(cells)), priorities[edges].argmax(axis=1)
            ends, halves, of_halves = EDGES[edge], [], []
            for corner in ends.T:  # each half has the middle in the place of one end
                half = replace(cells[each], halvings=cells.halvings + 1)
                half.vertices[each, corner] = middles[edges[each, edge]]
                half.weights[each, corner] = cells.weights[each[:, None], ends].mean(axis=1)
                halves.append(half)
                is_new = (corner[:, None, None] == EDGES).any(axis=2)
                of_halves.append(np.where(is_new, NONE, edges))
            cells, edges = SubTetrahedra.joined(halves), np.vstack(of_halves)
        return SubTetrahedra.joined(done)

    def layered(self, layers: Counts) -> "SubTetrahedra":
        """Return the mesh with so many ``layers`` round each vertex.

        Only the edges that lead from a vertex with layers to one without are cut. So along a line
        or a face of such vertices, the new cells are thin only across it.
        """
        cells = replace(self, origin=np.arange(len(self)))
        depths = layers[self.vertices]
        counts = np.count_nonzero(depths, axis=1) % 4
        parts = [cells[counts == 0]]
        for count in (1, 2, 3):
            for layer in range(depths[counts == count].max(initial=-1) + 1):
                chosen = (counts == count) & (depths.max(axis=1) >= layer)
                parts.append(cells[chosen]._in_layer(count, layer, layers))
        joined = SubTetrahedra.joined(parts)
        return replace(joined, vertices=np.unique(joined.vertices, return_inverse=True)[1])

    def _in_layer(self, count: int, layer: int, layers: Counts) -> "SubTetrahedra":
        """Return the tetrahedra in one layer of cells that have ``count`` corners with layers.

        The layer is the product of those corners, the other corners and its own two surfaces. Its
        tetrahedra are the rising paths through that product. With the corners in the order of their
        vertices, neighbours agree on their faces.
        """
        size = len(layers)
        order = np.argsort(self.vertices + size * (layers[self.vertices] == 0), axis=1)
        inner, outer, level = _paths(count)
        cell = np.arange(len(self))[:, None, None]
        inner, outer, level = order[cell, inner], order[cell, outer], level + layer
        start, end = self.vertices[cell, inner], self.vertices[cell, outer]
        is_beyond = level > layers[start]
        between = np.where(level == 0, end, (level * size + start) * size + end)
        vertices = np.where(is_beyond, start, between)
        is_solid = np.diff(np.sort(vertices, axis=2), axis=2).all(axis=2)
        along = np.where(is_beyond, 0.0, THINNING**level)[..., None]
        weights = (1 - along) * self.weights[cell, inner] + along * self.weights[cell, outer]
        owners = self[np.nonzero(is_solid)[0]]
        return replace(owners, vertices=vertices[is_solid], weights=weights[is_solid])

    def curved(self, first: GeneralCells) -> GeneralCells:
        """Return these cells in the ``first`` mesh's geometry, with what lies on their facets."""
        return replace(
            first.pieces(self.parent, self.weights),
            beyond=self.on_facets(first.beyond, NONE),
            edge=self.on_facets(first.edge, NONE),
            side=self.on_facets(first.side, NONE),
            resistance=self.on_facets(first.resistance, np.nan),
        )


@cache
def _paths(count: int) -> Counts:
    """Return the rising paths through a layer, as [inner corner, outer corner, level][path][step].

    The first ``count`` corners of the cell are the inner ones.
    """
    moves = [0] * (count - 1) + [1] * (3 - count) + [2]
    steps = np.eye(3, dtype=np.int64)[sorted(set(permutations(moves)))]
    start = np.broadcast_to([0, count, 0], (len(steps), 1, 3))
    return np.moveaxis(np.cumsum(np.concatenate([start, steps], axis=1), axis=1), 2, 0)
