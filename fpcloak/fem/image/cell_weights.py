"""Integrate a probe's weight over the cells of an image's grid, whose edges it need not follow.

Each cell gets its own random points, so the errors of the cells that an outline cuts cancel each
other, and two such samples say by how much. Narrow spots of the weight have finer cells to do that.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.image.slab import Slab
from fpcloak.model.probes import Probe

# The cells share so many points, and so do the finer ones. None gets fewer than four.
_POINTS = 2**19
# By dimension, the root of x^(d + 1) = x + 1. Multiples of its inverse powers are spread evenly.
_GOLDEN = {2: 1.324717957244746, 3: 1.2207440846057595}
# A spot is narrow if it is not so many cells wide, and it reaches so many widths.
_FEW = 4
_PAIRS_ON_A_FACE = 16

# From places […][axis], in cells from the box's low corner, to the weight at each.
type Weight = Callable[[Array], Array]


class CellWeights(NamedTuple):
    """Cell weights hold the ``means`` of a probe's weight in this rank's active cells.

    ``moments`` [axis][cell] are its means times the offset [cells] from a cell's centre.
    """

    means: Array
    moments: Array
    variances: Array  # of the means

    @classmethod
    def of(cls, probe: Probe, slab: Slab, count: int) -> "CellWeights":
        """Sample a weight in this rank's part of ``count`` cells, the same on any ranks."""
        cells = slab.indices(slab.active)
        if math.isinf(probe.spacing):  # it is constant in each voxel
            zeros = np.broadcast_to(0.0, cells.T.shape)
            return cls(_weight_at(probe, slab, np.add(cells, 0.5)), zeros, zeros[0])
        found = cls(np.zeros(len(cells)), np.zeros(cells.T.shape), np.zeros(len(cells)))
        weight: Weight = partial(_weight_at, probe, slab)
        levels = np.floor(np.log2(probe.widths) / 2)
        # From the narrowest spots to the cells, each takes what those before have left.
        for level in np.unique(levels[probe.widths < _FEW * slab.spacing.max()]):
            own = levels == level
            spots = _NarrowSpots(weight, slab, probe.landmarks[own], probe.widths[own].max())
            spots.add_to(found)
            weight = spots.weight_elsewhere
        order = np.argsort(cells[:, slab.axis], kind="stable")
        layers, firsts = np.unique(cells[order, slab.axis], return_index=True)
        for layer, members in zip(layers, np.split(order, firsts[1:]), strict=False):
            sampled = _sampled(weight, cells[members], count, layer)
            for whole, part in zip(found, sampled, strict=True):
                whole[..., members] += part
        return found


class _NarrowSpots:
    """These are the finer cells round a weight's narrow spots, of which a cell has ``cuts``."""

    def __init__(self, weight: Weight, slab: Slab, landmarks: Array, width: float) -> None:
        self._weight, self._slab, most = weight, slab, 2 ** (60 // slab.dimension) // slab.counts
        self.cuts = np.clip(slab.spacing // width, 1, most).astype(np.int64)
        self._shape = tuple(slab.counts * self.cuts)
        middles = ((landmarks + slab.medium.half_sides) / slab.spacing * self.cuts).astype(np.int64)
        steps = np.array(list(product(range(-_FEW, _FEW + 1), repeat=slab.dimension)))
        self._numbers = np.unique(self._numbered(np.unique(middles, axis=0)[:, None] + steps))

    def _numbered(self, fine_cells: Counts) -> Counts:
        return np.ravel_multi_index(tuple(np.moveaxis(fine_cells, -1, 0)), self._shape, "clip")

    def weight_elsewhere(self, places: Array) -> Array:
        """Return the weight at ``places`` [cells], or 0 at those in the finer cells."""
        numbers = self._numbered((places * self.cuts).astype(np.int64))
        nearest = self._numbers[np.searchsorted(self._numbers[:-1], numbers)]
        return self._weight(places) * (nearest != numbers)

    def add_to(self, found: CellWeights) -> None:
        """Add what the finer cells hold to the weights of this rank's active cells."""
        slab, share = self._slab, 1 / self.cuts.prod(dtype=float)
        fine = np.column_stack(np.unravel_index(self._numbers, self._shape))
        means, moments, variances = _sampled(
            lambda places: self._weight(places / self.cuts), fine, len(fine), 0
        )
        offsets = ((fine % self.cuts + 0.5) / self.cuts - 0.5).T
        moments = moments / self.cuts[:, None] + means * offsets
        active = np.ravel_multi_index(tuple(slab.indices(slab.active).T), slab.counts)
        holders = np.ravel_multi_index(tuple((fine // self.cuts).T), slab.counts)
        mine = np.isin(holders, active)
        cells = np.searchsorted(active, holders[mine])
        for whole, part in zip(found, (means, moments, variances * share), strict=True):
            np.add.at(whole.T, cells, part.T[mine] * share)


def mean_on_faces(probe: Probe, slab: Slab, marked: Flags, place: Array) -> Array:
    """Return a weight's mean in the ``marked`` cells, at a ``place`` [cells] from their centres.

    It is the mean along each axis whose place is NaN.
    """
    offsets = _offsets(0, 1, _PAIRS_ON_A_FACE, slab.dimension)[0]
    offsets = np.where(np.isnan(place), offsets, place * (1 - 1e-9))
    return _weight_at(probe, slab, slab.indices(marked)[:, None] + 0.5 + offsets).mean(axis=1)


def _weight_at(probe: Probe, slab: Slab, places: Array) -> Array:
    points = places.reshape(-1, slab.dimension) * slab.spacing - slab.medium.half_sides
    return probe.weight(points).reshape(places.shape[:-1]) if len(points) else places[..., 0]


def _sampled(weight: Weight, cells: Counts, among: int, seed: int) -> CellWeights:
    """Sample a weight in some unit cells, which share the points ``among`` so many."""
    offsets = _offsets(seed, len(cells), max(_POINTS // (4 * among), 1), cells.shape[1])
    weights = weight(cells[:, None] + 0.5 + offsets)
    one, other = weights.mean(axis=2)
    moments = (weights[..., None] * offsets).mean(axis=(0, 2)).T
    return CellWeights((one + other) / 2, moments, np.square(one - other) / 4)


def _offsets(seed: int, cells: int, pairs: int, dimension: int) -> Array:
    """Return two samples of points in unit cells, as [sample][cell][point][axis] from the centre.

    They come in opposite pairs, which integrate a linear weight exactly.
    """
    steps = np.arange(pairs)[:, None] / _GOLDEN[dimension] ** np.arange(1, dimension + 1)
    offsets = (np.random.default_rng(seed).random((2, cells, 1, dimension)) + steps) % 1 - 0.5
    return np.concatenate([offsets, -offsets], axis=2)
