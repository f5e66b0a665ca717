"""This module draws where in an image each particle starts, and finds the sealed pores."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.voxels.pores import pores_of
from fpcloak.model.voxels.voxel_medium import VoxelMedium
from fpcloak.model.voxels.voxel_source import Deposit, deposits_of

# A start on a face lies this far [voxels] within its own voxel.
INSIDE = 1e-9


class VoxelStarts:
    """A sampler of the particles' start points in an image, by each voxel's mass at the start.

    The ``deposits`` are those of the source, unless others are given.
    """

    def __init__(self, medium: VoxelMedium, seed: int, deposits: Sequence[Deposit] = ()) -> None:
        self._medium, self._seed, deposits = medium, seed, deposits or deposits_of(medium)
        self._voxels = np.vstack([deposit.voxels for deposit in deposits])
        self._cumulative = np.concatenate([deposit.masses for deposit in deposits]).cumsum()
        self._ends = np.cumsum([len(deposit.masses) for deposit in deposits])
        self._places = np.array([deposit.place for deposit in deposits])

    def __call__(self, first: int, count: int) -> tuple[Array, Counts]:
        """Return the start points and zones of ``count`` particles, from number ``first`` on.

        Points have three coordinates in any dimension.
        """
        return self.proposals(np.random.default_rng([self._seed, first]), count)[:2]

    def proposals(self, random: Any, count: int) -> tuple[Array, Counts, Flags]:
        """Draw points from the generator ``random``, with their zones. All of them are kept."""
        medium = self._medium
        chosen = np.searchsorted(self._cumulative[:-1], random.random(count) * self._cumulative[-1])
        places = self._places[np.searchsorted(self._ends, chosen, side="right")]
        voxels, chances = self._voxels[chosen], random.random(places.shape)
        if medium.box.symmetry:  # evenly in r²
            inner = medium.box.radii(medium.corner_of(voxels)) / medium.spacing[0]
            chances[:, 0] = np.sqrt(inner**2 + chances[:, 0] * (2 * inner + 1)) - inner
        places = np.where(np.isnan(places), chances, places)
        points = medium.corner_of(voxels + places.clip(INSIDE, 1 - INSIDE))
        padded = np.pad(points, ((0, 0), (0, 3 - medium.dimension)))
        return padded, medium.zone_at(points), np.ones(count, dtype=bool)


class VoxelPockets:
    """The connected pores of an image: which are sealed from all sinks, and how fast those relax.

    It has the interface of ``Pockets``, with a pore for each of its faces.
    """

    def __init__(self, medium: VoxelMedium) -> None:
        self._medium, self._pores = medium, pores_of(medium)
        self.sealed: Flags = ~self._pores.drains
        self.relaxation_times = np.where(self.sealed, self._as_a_channel(), np.inf)

    def _as_a_channel(self) -> Array:
        """Return an upper bound on the relaxation time of each pore.

        No pore relaxes more slowly than its voxels would in one row, of the image's worst material.
        """
        medium = self._medium
        if medium.enclosure.any():  # a membrane may slow it without limit
            return np.full(self._pores.count, np.inf)
        lengths = np.maximum(self._pores.voxels, 1) * medium.spacing.max()
        # About an axis, no two rings of voxels differ in volume by more than this.
        spread = 2 * medium.counts[0] if medium.box.symmetry else 1
        return spread * (lengths / 2) ** 2 / medium.conductivity[medium.filled].min()

    def face_at(self, points: Array, zones: Counts) -> Counts:
        """Return the number of the connected pore that holds each point."""
        voxels = self._medium.voxel_at(points[:, : self._medium.dimension])
        return self._pores.part[voxels].astype(np.int64)

    def parts(self) -> tuple[Counts, Flags, Flags]:
        """Return each pore's number, the axes that it winds round, and the walls it touches."""
        pores, walls = self._pores, range(len(self._medium.box.walls))
        touches = np.column_stack([pores.touching(wall) for wall in walls])
        return np.arange(pores.count), pores.winds.copy(), touches
