"""Integrate a probe's weight over the cells of an image's grid, whose edges it need not follow.

Each cell gets its own random points, so the errors of the cells that an outline cuts cancel each
other, and two such samples say by how much.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Flags
from fpcloak.fem.image.slab import Slab
from fpcloak.model.probes import Probe

# The cells at narrow spots share so many points, and so do the others. None gets fewer than four.
_POINTS = 2**19
# By dimension, the root of x^(d + 1) = x + 1. Multiples of its inverse powers are spread evenly.
_GOLDEN = {2: 1.324717957244746, 3: 1.2207440846057595}
_FEW_CELLS, _PAIRS_ON_A_FACE = 4, 16


class ProbeWeights(NamedTuple):
    """Probe weights hold the ``means`` of a weight in this rank's active cells.

    ``moments`` [axis][cell] are its means times the offset [cells] from a cell's centre.
    """

    means: Array
    moments: Array
    noise: Array  # the standard error of each mean

    @classmethod
    def of(cls, probe: Probe, slab: Slab) -> "ProbeWeights":
        """Sample a probe's weight, at points that do not depend on the ranks. Collective."""
        cells = slab.indices(slab.active)
        centres = (cells + 0.5) * slab.spacing - slab.medium.half_sides
        if math.isinf(probe.spacing):  # it is constant in each voxel
            zeros = np.broadcast_to(0.0, centres.T.shape)
            return cls(probe.weight(centres), zeros, zeros[0])
        found = cls(np.zeros(len(cells)), np.zeros(centres.T.shape), np.zeros(len(cells)))
        is_narrow = _is_at_a_narrow_spot(probe, centres, slab.spacing)
        for group in (np.flatnonzero(is_narrow), np.flatnonzero(~is_narrow)):
            pairs = max(_POINTS // (4 * max(slab.total(len(group)), 1)), 1)
            group = group[np.argsort(cells[group, slab.axis], kind="stable")]
            layers, firsts = np.unique(cells[group, slab.axis], return_index=True)
            for layer, members in zip(layers, np.split(group, firsts[1:]), strict=False):
                offsets = _offsets(layer, len(members), pairs, slab.dimension)
                points = (centres[members, None] + offsets * slab.spacing).reshape(
                    -1, slab.dimension
                )
                weights = probe.weight(points).reshape(offsets.shape[:-1])
                one, other = weights.mean(axis=2)
                found.means[members], found.noise[members] = (one + other) / 2, (one - other) / 2
                found.moments[:, members] = (weights[..., None] * offsets).mean(axis=(0, 2)).T
        return found


def mean_on_faces(probe: Probe, slab: Slab, marked: Flags, place: Array) -> Array:
    """Return a weight's mean in the ``marked`` cells, at a ``place`` [cells] from their centres.

    It is the mean along each axis whose place is NaN.
    """
    offsets = _offsets(0, 1, _PAIRS_ON_A_FACE, slab.dimension)[0]
    offsets = np.where(np.isnan(place), offsets, place * (1 - 1e-9))
    points = (slab.indices(marked)[:, None] + 0.5 + offsets) * slab.spacing - slab.medium.half_sides
    return probe.weight(points.reshape(-1, slab.dimension)).reshape(points.shape[:2]).mean(axis=1)


def _offsets(seed: int, cells: int, pairs: int, dimension: int) -> Array:
    """Return two samples of points in unit cells, as [sample][cell][point][axis] from the centre.

    They come in opposite pairs, which integrate a linear weight exactly.
    """
    steps = np.arange(pairs)[:, None] / _GOLDEN[dimension] ** np.arange(1, dimension + 1)
    offsets = (np.random.default_rng(seed).random((2, cells, 1, dimension)) + steps) % 1 - 0.5
    return np.concatenate([offsets, -offsets], axis=2)


def _is_at_a_narrow_spot(probe: Probe, centres: Array, spacing: Array) -> Flags:
    """Return whether each cell may hold a part of the weight that is hardly wider than a cell."""
    is_narrow = probe.widths < _FEW_CELLS * spacing.max()
    if not is_narrow.any():
        return np.zeros(len(centres), dtype=bool)
    reach = spacing.max() + _FEW_CELLS * probe.widths[is_narrow].max()
    distances, _ = KDTree(probe.landmarks[is_narrow]).query(centres, distance_upper_bound=reach)
    return distances < reach
