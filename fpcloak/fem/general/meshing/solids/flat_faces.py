"""Sort flat triangles into those that stay as they are, and polygons that are meshed anew."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.geometry.triangle_soup import (
    area_vectors,
    dot,
    edge_numbers,
    half_edges,
    linked_parts,
)

# How far [L] a vertex may be off a plane or a line that it lies in, as in single precision.
_FLAT = 2e-7
# A triangle that is thinner than this [L] may seem to lie in the planes of both its neighbours.
_SLIVER = 1e-4
# So many triangles in one plane are worth meshing anew, however small they are.
_WORTH_MERGING = 8


@dataclass(frozen=True, eq=False)
class FlatPolygon:
    loops: list[list[int]]  # of vertices, the outer one first
    triangles: Counts  # those that it replaces


@dataclass(frozen=True, eq=False)
class FlatFaces:
    """Flat faces are triangles that meet only along whole edges, with one label on each face."""

    vertices: Array
    triangles: Counts
    labels: Counts

    @cached_property
    def corners(self) -> Array:
        return self.vertices[self.triangles]

    @property
    def count_of_planes(self) -> int:
        return int(self._planes.max()) + 1

    def sorted(self, is_cut: Flags, sizes: Array) -> tuple[list[FlatPolygon], Counts]:
        """Return the polygons, and the triangles that stay.

        One stays unless another surface may cut it, or it is longer than its cell size, or it is
        one of many in a plane.
        """
        plane = self._planes
        count, corners = np.bincount(plane), self.corners
        low, high = np.full((2, len(count), 3), np.inf)
        np.minimum.at(low, plane, corners.min(axis=1))
        np.minimum.at(high, plane, -corners.max(axis=1))
        is_long = np.linalg.norm(high + low, axis=1)[plane] > 2 * sizes
        is_polygon = ((np.bincount(plane, is_cut | is_long) > 0) | (count >= _WORTH_MERGING))[plane]
        outline = self._on_outline(plane)
        ends, owner = half_edges(self.triangles)[outline], np.repeat(plane, 3)[outline]
        is_corner = ~self._is_midway(ends)
        is_corner[self.triangles[~is_polygon]] = True
        chosen = np.flatnonzero(is_polygon)
        in_polygons = np.repeat(is_polygon, 3)[outline]
        outlines = _by_label(ends[in_polygons], owner[in_polygons])
        polygons = [
            FlatPolygon(self._loops(edges, is_corner), triangles)
            for edges, triangles in zip(outlines, _by_label(chosen, plane[chosen]), strict=True)
        ]
        return polygons, np.flatnonzero(~is_polygon)

    @cached_property
    def twins(self) -> tuple[Counts, Counts]:
        """The pairs of opposite half-edges that are alone on their edge."""
        numbers, counts = edge_numbers(self.triangles)
        shared = np.flatnonzero(counts == 2)
        one, other = shared[np.argsort(numbers[shared], kind="stable")].reshape(-1, 2).T
        opposite = self.triangles.ravel()[one] != self.triangles.ravel()[other]
        return one[opposite], other[opposite]

    def _on_outline(self, plane: Counts) -> Flags:
        (one, other), outline = self.twins, np.ones(self.triangles.size, dtype=bool)
        inner = plane[one // 3] == plane[other // 3]
        outline[one[inner]] = outline[other[inner]] = False
        return outline

    @cached_property
    def _planes(self) -> Counts:
        """A number for each triangle, which those of one plane polygon share."""
        corners, count = self.corners, len(self.triangles)
        vectors = area_vectors(corners)
        areas = np.linalg.norm(vectors, axis=1)
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        heights, (one, other) = 2 * areas / longest, (half // 3 for half in self.twins)
        thin, wide = np.where(heights[one] < heights[other], [one, other], [other, one])
        lifts = np.abs(dot(corners[thin] - corners[wide, :1], vectors[wide, None])).max(axis=1)
        linked = (lifts <= 2 * _FLAT * areas[wide]) & (self.labels[one] == self.labels[other])
        thin, wide = thin[linked], wide[linked]
        linked = (heights[thin] > _SLIVER) & (dot(vectors[thin], vectors[wide]) > 0)
        slivers = np.flatnonzero(heights[thin] <= _SLIVER)
        slivers = slivers[np.argsort(-heights[wide[slivers]], kind="stable")]
        linked[slivers[np.unique(thin[slivers], return_index=True)[1]]] = True
        plane = linked_parts(count, thin[linked], wide[linked])
        # Where a triangle is set apart, the rest may fall into several polygons.
        for last in (False, False, False, True):
            warped, pinched = self._warped(plane, vectors), self._pinched(plane)
            if not (warped | pinched).any():
                break
            apart = warped | (np.bincount(plane, pinched)[plane] > 0 if last else pinched)
            one, other = (half // 3 for half in self.twins)
            linked = (plane[one] == plane[other]) & ~apart[one] & ~apart[other]
            plane = linked_parts(count, one[linked], other[linked])
        return plane

    def _warped(self, plane: Counts, vectors: Array) -> Flags:
        """Return which triangles are in a group that is not flat as a whole."""
        corners, areas = self.corners, np.linalg.norm(vectors, axis=1)
        normals = np.transpose([np.bincount(plane, each) for each in vectors.T])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        levels = dot(corners, normals[plane, None])
        mean = np.bincount(plane, areas * levels.mean(axis=1)) / np.bincount(plane, areas + 1e-300)
        is_off = np.abs(levels - mean[plane, None]).max(axis=1) > _FLAT
        return ((np.bincount(plane, is_off) > 0) & (np.bincount(plane) > 1))[plane]

    def _pinched(self, plane: Counts) -> Flags:
        """Return which triangles have a vertex where their group touches itself, or is touched."""
        keys = np.repeat(plane, 3) * len(self.vertices) + self.triangles.ravel()
        distinct, number = np.unique(keys, return_inverse=True)
        departures = np.bincount(number, self._on_outline(plane))
        vertex = distinct % len(self.vertices)
        is_odd = (departures > 1) | ((departures == 0) & (np.bincount(vertex)[vertex] > 1))
        return is_odd[number].reshape(-1, 3).any(axis=1)

    def _is_midway(self, outline: Counts) -> Flags:
        """Return which vertices only lie along a straight stretch of the outlines."""
        ends = np.unique(np.vstack([outline, outline[:, ::-1]]), axis=0)
        ends = ends[np.bincount(ends[:, 0])[ends[:, 0]] == 2]
        back, on = (self.vertices[ends[k::2, 1]] - self.vertices[ends[k::2, 0]] for k in (0, 1))
        twice_area = np.linalg.norm(np.cross(back, on), axis=1)
        is_straight = twice_area < _FLAT * np.linalg.norm(on - back, axis=1)
        is_midway = np.zeros(len(self.vertices), dtype=bool)
        is_midway[ends[::2, 0]] = is_straight & (twice_area < -1e-3 * dot(back, on))
        return is_midway

    def _loops(self, outline: Counts, is_corner: Flags) -> list[list[int]]:
        following, loops = dict(outline.tolist()), []
        while following:
            loop = [next(iter(following))]
            while (vertex := following.pop(loop[-1])) != loop[0]:
                loop.append(vertex)
            loops.append([vertex for vertex in loop if is_corner[vertex]])
        return sorted(loops, key=self._area, reverse=True) if len(loops) > 1 else loops

    def _area(self, loop: list[int]) -> float:
        spokes = self.vertices[loop] - self.vertices[loop[:1]]
        return float(np.linalg.norm(np.cross(spokes, np.roll(spokes, -1, axis=0)).sum(axis=0)))


def _by_label(rows: Counts, labels: Counts) -> list[Counts]:
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.unique(labels[order], return_index=True)[1])[1:]
