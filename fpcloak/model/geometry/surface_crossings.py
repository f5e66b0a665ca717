"""Find where a closed surface crosses itself, and which of its shells lie in others.

Coordinates are of order 1. Triangles that only touch count as crossing.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.geometry.triangle_soup import area_vectors, dot

_TOUCHING = 1e-13
# Two neighbours whose unit normals sum to less than this are folded onto each other.
_FOLDED = 1e-7
_PAIRS_AT_ONCE = 50_000
# A frame in which no edge of a drawn or a voxelised body lies along an axis.
_OBLIQUE = np.linalg.qr(np.sqrt([[2, 31, 5], [7, 11, 43], [53, 19, 3]]))[0]


def crossing_point(vertices: Array, faces: Counts) -> Array | None:
    """Return a point at which an oriented, closed surface meets itself, if there is one."""
    corners = vertices[faces]
    normals = area_vectors(corners)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    is_simple = _has_simple_fan(vertices, faces, normals)
    columns = np.ascontiguousarray(faces.T)
    for first, second in _pairs_with_overlapping_bounds(corners):
        ours, theirs = columns[:, first], columns[:, second]
        same = ours[:, None] == theirs[None]
        in_second, in_first = same.any(axis=1), same.any(axis=0)
        shared = in_second.sum(axis=0)
        in_doubt = ~(in_second & is_simple[ours]).any(axis=0)

        one, other = (which[in_doubt & (shared == 2)] for which in (first, second))
        folded = np.linalg.norm(normals[one] + normals[other], axis=1) < _FOLDED
        for pair in zip(one[folded], other[folded], strict=True):
            start, end = vertices[np.intersect1d(*faces[list(pair)])]
            aside = np.cross(end - start, corners[list(pair)].mean(axis=1) - start)
            if aside[0] @ aside[1] > 0:  # and not two bodies of a mesh that share the edge
                return (start + end) / 2

        # Two that share a vertex meet elsewhere only if the far side of one meets the other.
        apart, joined = shared == 0, in_doubt & (shared == 1)
        one, other = corners[first[joined]], corners[second[joined]]
        for tested in (
            (corners[first[apart]], corners[second[apart]]),
            (one, _far_sides(other, in_first[:, joined])),
            (other, _far_sides(one, in_second[:, joined])),
        ):
            if (point := _common_point(*tested)) is not None:
                return point
    return None


def _has_simple_fan(vertices: Array, faces: Counts, normals: Array) -> Flags:
    """Return for each vertex whether its triangles, seen from outside, go round it just once.

    Such triangles cannot cross each other, which spares most of the tests.
    """
    at = faces.ravel()
    around = np.repeat(normals, 3, axis=0)
    view = np.column_stack([np.bincount(at, values) for values in around.T])
    view = (view / np.linalg.norm(view, axis=1, keepdims=True).clip(min=1e-300))[at]
    ahead, behind = (vertices[np.roll(faces, k, axis=1).ravel()] - vertices[at] for k in (-1, 1))
    cosines = dot(ahead, behind) - dot(ahead, view) * dot(behind, view)
    angles = np.arctan2(dot(np.cross(ahead, behind), view), cosines)
    turned_away = np.bincount(at, dot(around, view) < 1e-3)
    return (turned_away == 0) & (np.bincount(at, angles) < 3 * np.pi)


def _far_sides(corners: Array, is_shared: Flags) -> Array:
    """Return the side opposite each triangle's shared corner, as a triangle with no area."""
    chosen = (is_shared.argmax(axis=0)[:, None] + np.array([1, 2, 2])) % 3
    return np.take_along_axis(corners, chosen[..., None], axis=1)


def _pairs_with_overlapping_bounds(corners: Array) -> Iterator[tuple[Counts, Counts]]:
    """Yield batches of the pairs of triangles whose boxes overlap, from a binary tree of boxes."""
    depth = max(int(np.ceil(np.log2(len(corners)))), 1)
    # The leaves are in the order of a k-d tree, spread evenly so that its halves are ours.
    slots = np.arange(len(corners)) * 2**depth // len(corners)
    triangle_in = np.zeros(2**depth, dtype=np.int64)
    triangle_in[slots] = KDTree(corners.mean(axis=1), leafsize=1).indices
    low, high = np.full((3, 2**depth), np.inf), np.full((3, 2**depth), -np.inf)
    low[:, slots] = corners.min(axis=1)[triangle_in[slots]].T - _TOUCHING
    high[:, slots] = corners.max(axis=1)[triangle_in[slots]].T + _TOUCHING
    levels, waiting = [], []
    for level in range(depth):
        levels.append((low, high))
        siblings = np.arange(0, low.shape[1], 2)
        waiting.append((level, siblings, siblings + 1))
        low, high = np.minimum(low[:, ::2], low[:, 1::2]), np.maximum(high[:, ::2], high[:, 1::2])
    while waiting:
        level, first, second = waiting.pop()
        for low, high in zip(*levels[level], strict=True):
            overlap = np.flatnonzero((low[first] <= high[second]) & (low[second] <= high[first]))
            first, second = first[overlap], second[overlap]
        for start in range(0, len(first), _PAIRS_AT_ONCE):
            one, other = (nodes[start : start + _PAIRS_AT_ONCE] for nodes in (first, second))
            if level == 0:
                yield triangle_in[one], triangle_in[other]
            else:
                children = 2 * one + [[0], [0], [1], [1]], 2 * other + [[0], [1], [0], [1]]
                waiting.append((level - 1, children[0].ravel(), children[1].ravel()))


def _common_point(first: Array, second: Array) -> Array | None:
    """Return a point that some pair of triangles has in common, or None if a plane parts each.

    Such a plane is parallel to two of these: the six sides and the first triangle's normal.
    """
    pairs = np.ascontiguousarray(np.stack([first, second]).transpose(0, 2, 3, 1))
    normal = 6
    choices = [(0, 1), *((normal, side) for side in range(6)), (3, 4)]
    choices += [(ours, theirs) for ours in range(3) for theirs in range(3, 6)]

    def direction(number: int) -> Array:
        if number == normal:
            return np.cross(direction(0), direction(1), axis=0)
        triangle, corner = divmod(number, 3)
        return pairs[triangle, (corner + 1) % 3] - pairs[triangle, corner]

    for one, other in choices:
        if not pairs.size:
            return None
        axis = np.cross(direction(one), direction(other), axis=0)
        ours, theirs = np.einsum("tcap,ap->tcp", pairs, axis)
        gap = np.maximum(
            ours.min(axis=0) - theirs.max(axis=0), theirs.min(axis=0) - ours.max(axis=0)
        )
        pairs = pairs.compress(gap <= _TOUCHING * np.linalg.norm(axis, axis=0), axis=-1)
    if not pairs.size:
        return None
    from scipy.optimize import nnls  # it is slow to load

    ours, theirs = pairs[..., 0]
    # The point is a mean of the corners of either triangle, with weights that sum to 1.
    equations = np.vstack([np.hstack([ours.T, -theirs.T]), np.repeat(np.eye(2), 3, axis=1)])
    return nnls(equations, [0, 0, 0, 1, 1])[0][:3] @ ours


def lies_in_odd_number(vertices: Array, faces: Counts, shells: Counts) -> Flags:
    """Return for each shell whether a ray from it passes the others an odd number of times."""
    corners = (vertices @ _OBLIQUE)[faces]
    low, high = corners.min(axis=1).T.copy(), corners.max(axis=1).T.copy()
    is_odd = []
    for shell, face in enumerate(np.unique(shells, return_index=True)[1]):
        start = corners[face].mean(axis=0)
        near = np.flatnonzero((low[0] <= start[0]) & (start[0] <= high[0]))
        near = near[(low[1, near] <= start[1]) & (start[1] <= high[1, near])]
        around = corners[near[shells[near] != shell]] - start
        weights = np.cross(np.roll(around, 1, axis=1), np.roll(around, 2, axis=1))[..., 2]
        is_hit = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
        is_ahead = dot(np.abs(weights), around[..., 2]) > 0
        is_odd.append((is_hit & is_ahead).sum() % 2 == 1)
    return np.array(is_odd)
