"""How far points are from some rims among solids."""

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts
from fpcloak.model.general.rims import on_exact_rims
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.triangle_soup import dot, first_equal_row

_MOST_SEGMENTS = 200_000
# Far from a rim, one in so many of its segments is enough.
_COARSER = 16


def segment_middles(ends: Array, spacing: float) -> tuple[Counts, Array]:
    """Return the edge and the middle of each of the equal segments that edges are cut into."""
    along = ends[:, 1] - ends[:, 0]
    counts = np.ceil(np.linalg.norm(along, axis=1) / spacing).astype(np.int64)
    edge = np.repeat(np.arange(len(ends)), counts)
    shares = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge] + 0.5) / counts[edge]
    return edge, ends[edge, 0] + shares[:, None] * along[edge]


class RimLines:
    """Some edges of a face, as short segments of the exact lines that they stand for.

    Those are up to ``offset`` [L] away from the edges.
    """

    def __init__(self, medium: GeneralMedium, ends: Counts, step: float) -> None:
        self._tree, self.offset = None, 0.0
        if not len(ends):
            return
        places = medium.faces.vertices[ends]
        along = places[:, 1] - places[:, 0]
        lengths = np.linalg.norm(along, axis=1)
        self._step = max(step, lengths.sum() / _MOST_SEGMENTS)
        edge, straight = segment_middles(places, self._step)
        middles = on_exact_rims(medium.faces, ends[edge], straight)
        onward = straight + (0.1 * self._step * along / lengths[:, None])[edge]
        tangents = on_exact_rims(medium.faces, ends[edge], onward) - middles
        self._tangents = tangents / np.maximum(
            np.linalg.norm(tangents, axis=1, keepdims=True), 1e-300
        )
        self._tree = KDTree(middles)
        self.offset = float(np.linalg.norm(middles - straight, axis=1).max())
        cubes = np.floor(middles / (_COARSER * self._step)).astype(np.int64)
        self._coarse = KDTree(middles[np.unique(first_equal_row(cubes))])

    def distances(self, points: Array) -> Array:
        if self._tree is None:
            return np.full(len(points), np.inf)
        found = self._coarse.query(points, eps=0.05)[0]
        near = np.flatnonzero(found < 4 * _COARSER * self._step)
        apart, nearest = self._tree.query(points[near], eps=0.1)
        along = np.abs(dot(points[near] - self._tree.data[nearest], self._tangents[nearest]))
        found[near] = np.sqrt(np.maximum(apart**2 - np.minimum(along, self._step) ** 2, 0))
        return found
