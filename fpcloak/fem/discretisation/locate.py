"""Find the cells that hold given points."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.space import MeshDomain

_MARGIN = 1e-7

type Located = tuple[Counts, Counts, Array]

# The last points of each domain, since an animation asks for the same ones at every time.
_LAST: WeakKeyDictionary[MeshDomain, tuple[Array, Located]] = WeakKeyDictionary()


def locate(domain: MeshDomain, points: Array) -> Located:
    """Return which points this rank's cells hold, those cells, and the reference coordinates.

    A point belongs to one rank only, or to none if it is in a hole. Collective.
    """
    if domain not in _LAST or not np.array_equal(_LAST[domain][0], points):
        _LAST[domain] = points.copy(), _searched(domain, points)
    point, cell, reference = _LAST[domain][1]
    return point.copy(), cell.copy(), reference.copy()


def _searched(domain: MeshDomain, points: Array) -> Located:
    relative = points - domain.scaled.centre
    cell, point = _candidates(domain.cells, relative)
    reference = np.empty((len(cell), points.shape[1]))
    for start in range(0, len(cell), 50_000):
        block = slice(start, start + 50_000)
        reference[block] = domain.cells[cell[block]].reference_of(relative[point[block]])
    inside = np.minimum(reference.min(axis=1), 1 - reference.sum(axis=1))
    order = np.lexsort([-inside, point])
    best = order[np.unique(point[order], return_index=True)[1]]
    scores = np.full(len(points), -np.inf)
    scores[point[best]] = inside[best]
    owner = np.argmax(domain.comm.allgather(scores), axis=0)
    best = best[(owner[point[best]] == domain.comm.rank) & (inside[best] > -_MARGIN)]
    return point[best], cell[best], reference[best]


def _candidates(cells: Any, points: Array) -> tuple[Counts, Counts]:
    """Return cells and points, paired wherever the point is within the cell's bounding ball."""
    middles = cells.corners.mean(axis=1)
    reach = 1.5 * np.linalg.norm(cells.corners - middles[:, None], axis=2).max(axis=1)
    if len(points) == 1:  # a point source, which is not worth a tree
        cell = np.flatnonzero(np.linalg.norm(middles - points, axis=1) <= reach)
        return cell, np.zeros_like(cell)
    from scipy.spatial import KDTree

    near = KDTree(points).query_ball_point(middles, reach)
    cell = np.repeat(np.arange(len(cells)), [len(found) for found in near])
    return cell, np.concatenate([[], *near]).astype(np.int64)
