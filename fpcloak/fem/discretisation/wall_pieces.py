"""Cut the triangles of a 3D wall into pieces that follow a curved rim, or lie in one bin each."""

from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.meshes.simplices import barycentric, subdivision

# The chords of so many parts miss less than 1% of what the chord of a curved edge does.
_DIVISIONS = 12
_STRAIGHT = 1e-9


def straight_pieces(cells: Any, in_cell: Array) -> tuple[Counts, Array, Array]:
    """Return straight triangles that cover one facet of each cell, several if it has a curved edge.

    ``in_cell`` has the facets' corners as weights of their cells' corners. The result is each
    triangle's facet, its corners as such weights, and their positions.
    """
    middles = (in_cell + np.roll(in_cell, 1, axis=1)) / 2
    bulges = cells.positions(middles[..., 1:]) - middles @ cells.corners
    is_curved = np.abs(bulges).max(axis=(1, 2), initial=0) > _STRAIGHT
    lattice, numbers = subdivision(2, _DIVISIONS)
    weights = barycentric(lattice) @ in_cell[is_curved]
    positions = cells[is_curved].positions(weights[..., 1:])
    plain = in_cell[~is_curved]
    return (
        np.r_[np.flatnonzero(~is_curved), np.repeat(np.flatnonzero(is_curved), len(numbers))],
        np.vstack([plain, weights[:, numbers].reshape(-1, 3, 4)]),
        np.vstack([plain @ cells.corners[~is_curved], positions[:, numbers].reshape(-1, 3, 3)]),
    )


def between_grid_lines(corners: Array) -> tuple[Counts, Array]:
    """Cut triangles [triangle][corner][axis] along the lines at whole coordinates.

    Return each piece's triangle, and its corners as weights of that triangle's corners.
    """
    owner, weights = np.arange(len(corners)), np.tile(np.eye(3), (len(corners), 1, 1))
    for axis in range(2):
        done = [(owner[:0], weights[:0])]
        while len(owner):
            x = (weights @ corners[owner, :, axis, None])[..., 0]
            x -= np.rint((x.min(axis=1) + x.max(axis=1)) / 2)[:, None]
            is_cut = (x.min(axis=1) < -1e-9) & (x.max(axis=1) > 1e-9)
            done.append((owner[~is_cut], weights[~is_cut]))
            owner, weights = np.tile(owner[is_cut], 3), _cut_at_zero(weights[is_cut], x[is_cut])
        owner, weights = map(np.concatenate, zip(*done, strict=True))
    return owner, weights


def _cut_at_zero(corners: Array, x: Array) -> Array:
    """Return three triangles for each, none of which crosses the line on which x is 0."""
    sides, each = x > 0, np.arange(len(x))[:, None]
    alone = np.where(sides.sum(axis=1) == 1, sides.argmax(axis=1), sides.argmin(axis=1))
    order = (alone[:, None] + np.arange(3)) % 3
    corners, x = corners[each, order], x[each, order, None]
    crossings = corners[:, :1] + x[:, :1] / (x[:, :1] - x[:, 1:]) * (
        corners[:, 1:] - corners[:, :1]
    )
    points = np.concatenate([corners, crossings], axis=1)
    return np.vstack([points[:, chosen] for chosen in ([0, 3, 4], [1, 2, 4], [1, 4, 3])])
