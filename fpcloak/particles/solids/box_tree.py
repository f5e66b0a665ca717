"""A *tree* sorts triangles into nested boxes, each of which is turned to fit its own closely.

The box round a piece of a smooth surface is then nearly flat, so a few boxes give a good bound on
the distance, however many triangles they hold.
"""

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts, Flags

# A segment is a triangle with two equal corners, and a normal of 0.
TRIANGLE = np.dtype(
    [
        ("corners", float, (3, 3)),
        ("normal", float, 3),
        ("margin", f32),  # the face that it stands for lies within this distance of it
        ("size", f32),  # a length whose meaning is the tree's own
        ("patch", np.int32),
        ("is_exact", bool),  # it is the face itself, with the same zones on its sides throughout
    ],
    align=True,
)
NODE = np.dtype(
    [
        ("centre", f32, 3),
        ("axes", f32, (3, 3)),
        ("halves", f32, 3),  # of its sides, the shortest first
        ("child", np.int32),  # the first of two, or LEAF
        ("first", np.int32),  # of its triangles, which follow each other
        ("count", np.int32),
        ("patch", np.int32),  # that all of them have, or MIXED
        ("least_size", f32),
    ],
    align=True,
)
LEAF = MIXED = NO_TREE = -1
# No tree is deeper. Boxes are split evenly by count in the last 32 levels.
DEPTH = 96
_IN_A_LEAF = 4
# Triangles that span this share of their box are set apart, if they are few among many.
_LARGE, _MANY = 0.4, 16


class Forest:
    """Several trees that share one array of nodes and one of triangles."""

    def __init__(self) -> None:
        self._nodes, self._triangles = [np.zeros(0, NODE)], [np.zeros(0, TRIANGLE)]

    def add(self, triangles: NDArray[Any]) -> int:
        """Build the tree of these rows of ``TRIANGLE``, and return its root or ``NO_TREE``."""
        if not len(triangles):
            return NO_TREE
        root, (nodes, order) = sum(map(len, self._nodes)), _tree_of(triangles)
        nodes["child"][nodes["child"] != LEAF] += root
        nodes["first"] += sum(map(len, self._triangles))
        self._nodes.append(nodes)
        self._triangles.append(triangles[order])
        return root

    def arrays(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return all nodes and all triangles."""
        return np.concatenate(self._nodes, dtype=NODE), np.concatenate(
            self._triangles, dtype=TRIANGLE
        )


def triangle_rows(corners: Array, normals: Array | float = 0.0) -> NDArray[Any]:
    """Return rows of ``TRIANGLE`` for exact triangles [triangle][corner][axis]."""
    rows = np.zeros(len(corners), TRIANGLE)
    rows["corners"], rows["normal"], rows["is_exact"] = corners, normals, True
    return rows


def _tree_of(triangles: NDArray[Any]) -> tuple[NDArray[Any], Counts]:
    """Return the nodes of a tree, level by level, and the order of its triangles."""
    corners = np.ascontiguousarray(triangles["corners"].transpose(1, 2, 0))
    margins, sizes, patches = (triangles[name].copy() for name in ("margin", "size", "patch"))
    spans = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1).max(axis=0)
    order, firsts, counts = np.arange(len(triangles)), np.array([0]), np.array([len(triangles)])
    levels: list[NDArray[Any]] = []
    while len(firsts):
        starts, nodes = counts.cumsum() - counts, np.zeros(len(firsts), NODE)
        places = np.arange(counts.sum()) + np.repeat(firsts - starts, counts)
        own = order[places]
        centroids = _fit_boxes(nodes, corners.take(own, axis=2), margins[own], starts, counts)
        lowest, highest = (each.reduceat(patches[own], starts) for each in (np.minimum, np.maximum))
        nodes["patch"] = np.where(lowest == highest, lowest, MIXED)
        nodes["first"], nodes["count"] = firsts, counts
        nodes["least_size"] = np.minimum.reduceat(sizes[own], starts)
        levels.append(nodes)

        is_split = counts > _IN_A_LEAF
        children = sum(map(len, levels)) + 2 * (is_split.cumsum() - 1)
        nodes["child"] = np.where(is_split, children, LEAF)
        is_large = spans[own] > np.repeat(2 * _LARGE * nodes["halves"][:, 2], counts)
        is_second = _split(centroids, is_large, starts, counts, len(levels) >= DEPTH - 32)
        keys = np.repeat(2 * np.arange(len(counts)), counts) + is_second
        order[places] = own[np.argsort(keys, kind="stable")]
        pairs = np.bincount(keys, minlength=2 * len(counts)).reshape(-1, 2)[is_split]
        firsts = np.column_stack([firsts[is_split], firsts[is_split] + pairs[:, 0]]).ravel()
        counts = pairs.ravel()
    return np.concatenate(levels, dtype=NODE), order


def _fit_boxes(
    nodes: NDArray[Any], corners: Array, margins: Array, starts: Counts, counts: Counts
) -> Array:
    """Fit a box to each run of triangles, along the principal axes of their corners.

    ``corners`` is [corner][axis][triangle]. It returns the centroids [axis][triangle] in the frame
    of their box, about their mean.
    """
    means = np.add.reduceat(corners.sum(axis=0), starts, axis=1) / (3 * counts)
    corners -= np.repeat(means, counts, axis=1)
    moments = np.add.reduceat(np.einsum("cit,cjt->ijt", corners, corners), starts, axis=2)
    axes = np.linalg.eigh(moments.T)[1].transpose(2, 1, 0)
    turned = np.einsum("kit,cit->ckt", np.repeat(axes, counts, axis=2), corners)
    low = np.minimum.reduceat(turned.min(axis=0) - margins, starts, axis=1)
    high = np.maximum.reduceat(turned.max(axis=0) + margins, starts, axis=1)
    centres = means + np.einsum("kin,kn->in", axes, (low + high) / 2)
    # This covers the rounding to single precision, and the tolerance of the tests for a hit.
    rounding = 3e-7 * (np.abs(centres).max(axis=0) + (high - low).max(axis=0)) + 1e-8
    nodes["centre"], nodes["axes"] = centres.T, axes.transpose(2, 0, 1)
    nodes["halves"] = ((high - low) / 2 + rounding).T
    return turned.mean(axis=0)


def _split(
    centroids: Array, is_large: Flags, starts: Counts, counts: Counts, evenly: bool
) -> Flags:
    """Return which triangles of each run go to its second child. Neither child is left empty."""
    widest = np.add.reduceat(centroids**2, starts, axis=1).argmax(axis=0)
    ranks = np.arange(counts.sum())
    is_second = centroids[np.repeat(widest, counts), ranks] > 0
    large = np.add.reduceat(is_large, starts)
    by_size = (counts > _MANY) & (large > 0) & (2 * large < counts)
    is_second = np.where(np.repeat(by_size, counts), is_large, is_second)
    by_rank = evenly | (np.add.reduceat(is_second, starts) % counts == 0)
    is_later = ranks >= np.repeat(starts + counts // 2, counts)
    return np.where(np.repeat(by_rank, counts), is_later, is_second)
