"""The connected parts of an image. Voxels that share only an edge or a corner are apart."""

from copy import copy
from functools import cached_property, lru_cache

import numpy as np
import scipy  # which loads ndimage on first use
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.percolation import winding_parts
from fpcloak.model.voxels.voxel_medium import VoxelMedium


class Pores:
    """The connected parts of an image, numbered for each voxel in ``part``. All holes are part 0.

    ``winds`` [part][axis] says whether a particle can travel without bound there.
    """

    def __init__(self, medium: VoxelMedium) -> None:
        self.medium = medium
        pieces, count = _pieces(medium)
        part_of_piece, self.winds = winding_parts(count + 1, *_periodic_links(medium, pieces))
        self.count = len(self.winds)
        self.part = part_of_piece.astype(np.min_scalar_type(self.count))[pieces]

    def totals(self, by_phase: Array) -> Array:
        """Return for each part the sum over its voxels of a value that each phase has."""
        planes = zip(self.part, self.medium.grid, strict=True)
        totals = np.zeros(self.count)
        for parts, phases in planes:
            totals += np.bincount(parts.ravel(), by_phase[phases.ravel()], self.count)
        return totals

    @cached_property
    def voxels(self) -> Array:
        return self.totals(self.medium.filled.astype(float))

    def bordering(self, phases: Flags) -> Flags:
        """Return for each part whether it shares a face with one of these phases."""
        marked, found = phases[self.medium.grid], np.zeros(self.count, dtype=bool)
        for axis in range(marked.ndim):
            for step in (-1, 1):
                found[self.part[np.roll(marked, step, axis)]] = True
        found[0] = False
        return found

    def touching(self, wall: int) -> Flags:
        return self.bordering(np.arange(self.medium.phase_count) == wall)

    @cached_property
    def drains(self) -> Flags:
        """Whether a particle in each part ends at a sink."""
        medium = self.medium
        decays = self.totals(medium.decay) > 0 if medium.decay.any() else False
        return self.bordering(medium.reactivities > 0) | decays

    def drain_in(self, other: VoxelMedium) -> Flags:
        """Return whether each of these parts has a sink in another medium with the same holes."""
        pores = copy(self)
        pores.medium = other
        vars(pores).pop("drains", None)
        return pores.drains

    def connected(self, axis: int | None) -> Flags:
        """Return whether each part joins the two walls across an axis, or else winds round any."""
        if axis is None:
            return self.winds.any(axis=1)
        return self.touching(2 * axis) & self.touching(2 * axis + 1)


@lru_cache(maxsize=1)  # both solvers and the report ask for them
def pores_of(medium: VoxelMedium) -> Pores:
    return Pores(medium)


def _compartments(medium: VoxelMedium) -> Counts:
    """Return a number that phases share if a particle can pass between them. Holes have 0."""
    is_impermeable = np.isinf(medium.membrane_resistance)
    return (1 + medium.enclosure.astype(np.int64) * is_impermeable) * medium.filled


def _pieces(medium: VoxelMedium) -> tuple[NDArray[np.int32], int]:
    """Return each voxel's part without periodic walls, counted from 1, and the number of parts."""
    compartments = _compartments(medium)
    pieces, total = np.zeros(medium.grid.shape, np.int32), 0
    for compartment in np.unique(compartments[medium.filled]):
        inside = (compartments == compartment)[medium.grid]
        found, count = scipy.ndimage.label(inside)
        np.add(found, total, out=pieces, where=inside)
        total += count
    return pieces, total


def _periodic_links(medium: VoxelMedium, pieces: NDArray[np.int32]) -> tuple[Counts, Counts]:
    links, laps = [np.empty((0, 2), np.int64)], [np.empty((0, medium.dimension), np.int64)]
    compartments = _compartments(medium)
    for axis in medium.box.periodic_axes:
        high, low = (compartments[medium.grid.take(end, axis)] for end in (-1, 0))
        joined = (high == low) & (low > 0)
        links.append(np.column_stack([pieces.take(end, axis)[joined] for end in (-1, 0)]))
        laps.append(np.tile(np.arange(medium.dimension) == axis, (len(links[-1]), 1)))
    return np.vstack(links), np.vstack(laps)
