"""Find the cells that hold given points."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.space import MeshDomain
from fpcloak.fem.meshes.simplices import facet_corners

_MARGIN = 1e-7
_CELLS_AT_ONCE = 100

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
    find = _candidates_in_solids if domain.scaled.has_solids else _candidates
    cell, point = find(domain.cells, relative)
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


def _candidates_in_solids(cells: Any, points: Array) -> tuple[Counts, Counts]:
    """Return those candidates that are within a bulge of the straight cell.

    The ball round a thin layer holds hundreds of times as many points as the layer does.
    """
    from scipy.spatial import KDTree

    tree, corners, found = KDTree(points), cells.corners, [np.empty((2, 0), dtype=np.int64)]
    sides = corners[:, facet_corners(4)]
    normals = np.cross(sides[:, :, 1] - sides[:, :, 0], sides[:, :, 2] - sides[:, :, 0])
    outward = np.sign((normals * (sides[:, :, 0] - corners)).sum(axis=2, keepdims=True))
    normals *= outward / np.linalg.norm(normals, axis=2, keepdims=True)
    middles = corners.mean(axis=1)
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    leeway = np.r_[cells.bulges.reach, 0][cells.bulges.row] + 10 * _MARGIN * radii
    levels = (normals * sides[:, :, 0]).sum(axis=2) + leeway[:, None]
    for block in np.array_split(np.arange(len(cells)), len(cells) // _CELLS_AT_ONCE + 1):
        near = tree.query_ball_point(middles[block], (radii + leeway)[block], return_sorted=False)
        cell = np.repeat(block, [len(each) for each in near])
        point = np.concatenate([[], *near]).astype(np.int64)
        for facet in range(4):
            kept = np.einsum("pa,pa->p", normals[cell, facet], points[point]) <= levels[cell, facet]
            cell, point = cell[kept], point[kept]
        found.append(np.array([cell, point]))
    cell, point = np.hstack(found)
    return cell, point
