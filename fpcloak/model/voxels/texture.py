"""Features of an image that a grid resolves poorly: thin ones, edges, and contacts."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.voxels.voxel_medium import VoxelMedium

_VOXELS_AT_ONCE = 2**20


def bent_edges(grid: Any, filled: Flags, plane: tuple[int, int]) -> Iterator[tuple[Counts, Any]]:
    """Yield in batches the edges across a plane at which a face in the medium bends or ends.

    Each is the flat index of the voxel whose lowest corner it is, with the four phases round it as
    [quadrant][edge]. A voxel with holes on both sides is a corner by itself, and does not count.
    """
    back, left = (np.roll(grid, 1, axis) for axis in plane)
    ring = [each.ravel() for each in (grid, back, np.roll(back, 1, plane[1]), left)]
    for start in range(0, grid.size, _VOXELS_AT_ONCE):
        a, b, c, d = batch = [each[start : start + _VOXELS_AT_ONCE] for each in ring]
        bent = np.flatnonzero(((a != b) | (c != d)) & ((a != d) | (b != c)))
        phases = np.array([each[bent] for each in batch])
        is_joined = (filled[phases] & np.roll(filled[phases], 1, axis=0)).any(axis=0)
        yield start + bent[is_joined], phases[:, is_joined]


def thin_shares(medium: VoxelMedium) -> Array:
    """Return by axis the share of the faces between phases that bound a feature one voxel thick."""
    all_holes_alike = np.arange(medium.phase_count, dtype=medium.grid.dtype) * medium.filled
    phases, shares = all_holes_alike[medium.grid], []
    for axis in range(medium.dimension):
        is_face = np.moveaxis(phases != np.roll(phases, 1, axis), axis, 0)
        thin = np.count_nonzero(is_face & np.roll(is_face, 1, axis=0))
        within = is_face[2:-1] if medium.padding[axis] else is_face
        shares.append(min(2 * thin / max(int(np.count_nonzero(within)), 1), 1.0))
    return np.array(shares)


def pinch_contrast(medium: VoxelMedium) -> float:
    """Return the highest ratio by which two voxels conduct better than the medium between them.

    They touch at an edge or a corner, where the flux is so singular that no even grid resolves it.
    """
    levels, rank_of_zone = np.unique(medium.conductivity, return_inverse=True)
    if len(levels) == 2:  # that of holes, and one more
        return 1.0
    ranks, highest = rank_of_zone.astype(medium.grid.dtype)[medium.grid], 1.0
    for size in range(2, medium.dimension + 1):
        for axes in combinations(range(medium.dimension), size):
            around = [np.roll(ranks, steps, axes) for steps in product((0, 1), repeat=size)]
            for first in range(len(around) // 2):
                highest = max(highest, _contrast(levels, around, first))
    return highest


def _contrast(levels: Any, around: list[Any], first: int) -> float:
    """Return the highest ratio of two opposite voxels to the best other at their edge or corner."""
    opposite = len(around) - 1 - first
    pair = np.minimum(around[first], around[opposite])
    between = np.max([each for n, each in enumerate(around) if n not in (first, opposite)], axis=0)
    pinched = (pair > between) & (between > 0)
    return float((levels[pair[pinched]] / levels[between[pinched]]).max(initial=1.0))
