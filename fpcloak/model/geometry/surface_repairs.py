"""Repairs of single triangles. None adds a vertex, or moves the surface beyond a tolerance."""

from collections import Counter

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.geometry.triangle_soup import (
    area_vectors,
    dot,
    edge_numbers,
    first_equal_row,
    half_edges,
    linked_parts,
)

_MAX_ROUNDS = 12


class Repairs:
    """Triangles under repair, with a count of each kind of fault and the place of the first."""

    def __init__(self, vertices: Array, faces: Counts) -> None:
        self.vertices, self.faces = vertices, faces
        self.counts: Counter[str] = Counter()
        self.places: dict[str, Array] = {}

    @property
    def area(self) -> float:
        return float(np.linalg.norm(area_vectors(self.vertices[self.faces]), axis=1).sum())

    def record(self, fault: str, simplices: Counts) -> None:
        """Count the triangles, edges or vertices that have this fault."""
        if len(simplices):
            self.counts[fault] += len(simplices)
            self.places.setdefault(fault, self.vertices[simplices[0]].mean(axis=0))

    def _drop(self, fault: str, which: Flags) -> None:
        self.record(fault, self.faces[which])
        self.faces = self.faces[~which]

    def drop_repeats(self) -> None:
        """Drop the triangles that have a corner twice, and all but the first of equal ones."""
        self._drop("sliver", (self.faces == np.roll(self.faces, 1, axis=1)).any(axis=1))
        first = first_equal_row(np.sort(self.faces, axis=1))
        is_copy = first != np.arange(len(first))
        if not is_copy.any():
            return
        sense = np.sign(self.faces - np.roll(self.faces, 1, axis=1)).sum(axis=1)
        is_two_sided = (np.bincount(first, sense, len(first)) == 0)[~is_copy]
        self._drop("doubled", is_copy)
        self._drop_walls(is_two_sided)

    def _drop_walls(self, is_two_sided: Flags) -> None:
        """Drop the sheets with two sides and no thickness that end on the rest of the surface."""
        edges, sharing = edge_numbers(self.faces)
        count, owner = len(self.faces), np.arange(len(edges)) // 3
        within = is_two_sided[owner] & (sharing == 2)
        sheets = linked_parts(count + len(edges), owner[within], count + edges[within])[:count]
        self._drop("wall", is_two_sided & np.isin(sheets, sheets[owner[sharing == 3]]))

    def remove_slivers_and_cracks(self, tolerance: float) -> bool:
        """Mend what is narrower than the tolerance, and return whether that came to an end.

        A needle goes when the ends of its short side are welded. A cap is dropped, which leaves
        its blunt corner on the side of its neighbour, like any other T-junction.
        """
        for _ in range(_MAX_ROUNDS):
            before = self.counts.total()
            if not self._weld(tolerance):
                return False
            corners = self.vertices[self.faces]
            longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
            heights = 2 * np.linalg.norm(area_vectors(corners), axis=1) / longest
            self._drop("sliver", heights < tolerance)
            for _side in range(3):
                if not self._split_at_junctions(2 * tolerance):
                    break
            if self.counts.total() == before:
                return True
            self.drop_repeats()
        return False

    def _weld(self, tolerance: float) -> bool:
        """Weld the ends of short edges and the sides of cracks, unless a vertex would move far."""
        ends = half_edges(self.faces)
        lengths = np.linalg.norm(self.vertices[ends[:, 0]] - self.vertices[ends[:, 1]], axis=1)
        loose = np.unique(ends[edge_numbers(self.faces)[1] == 1])
        across = loose[KDTree(self.vertices[loose]).query_pairs(tolerance, output_type="ndarray")]
        pairs = np.concatenate([ends[lengths < tolerance], across])
        if not len(pairs):
            return True
        clusters = linked_parts(len(self.vertices), *pairs.T)
        kept = np.unique(clusters, return_index=True)[1][clusters]
        if np.linalg.norm(self.vertices[kept] - self.vertices, axis=1).max() > 5 * tolerance:
            return False
        self.record("welded", np.flatnonzero(kept != np.arange(len(kept)))[:, None])
        self.faces = kept[self.faces]
        self.drop_repeats()
        return True

    def _split_at_junctions(self, tolerance: float) -> bool:
        """Split triangles at the vertices on one of their open sides. Return whether any was."""
        sides = np.flatnonzero(edge_numbers(self.faces)[1] == 1)
        if not len(sides):
            return False
        ends = half_edges(self.faces)[sides]
        loose = np.unique(ends)
        start, along = self.vertices[ends[:, 0]], np.diff(self.vertices[ends], axis=1)[:, 0]
        near = KDTree(self.vertices[loose]).query_ball_point(
            start + along / 2, np.linalg.norm(along, axis=1) / 2
        )
        edge = np.repeat(np.arange(len(sides)), [len(found) for found in near])
        vertex = loose[np.concatenate(near).astype(np.int64)]
        offset, along = self.vertices[vertex] - start[edge], along[edge]
        share = dot(offset, along) / dot(along, along)
        is_on = np.linalg.norm(offset - share[:, None] * along, axis=1) < tolerance
        is_on &= (self.faces[sides[edge] // 3] != vertex[:, None]).all(axis=1)
        if not is_on.any():
            return False
        on_side: dict[int, list[int]] = {}
        for hit in np.flatnonzero(is_on)[np.argsort(share[is_on])]:
            on_side.setdefault(sides[edge[hit]], []).append(vertex[hit])
        split, pieces = np.zeros(len(self.faces), dtype=bool), []
        for face, side in {side // 3: side for side in on_side}.items():
            first, last, apex = np.roll(self.faces[face], -(side % 3))
            chain = [first, *on_side[side], last]
            pieces += [(chain[k], chain[k + 1], apex) for k in range(len(chain) - 1)]
            split[face] = True
        self._drop("split", split)
        self.faces = np.concatenate([self.faces, pieces])
        return True
