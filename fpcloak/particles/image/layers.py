"""This module sorts the medium near a wall or a hole into layers, by its distance from that."""

from itertools import product

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.voxels.reservoirs import by_hole
from fpcloak.model.voxels.voxel_medium import VoxelMedium

# Voxels are cut no further than into a grid of so many cells.
_MOST_CELLS = 2**22


class Layers:
    """The ``cells`` [cell][axis] of the medium within ``reach`` [L] of the hole of some name.

    Voxels are cut into cells of about this ``size``. No point of a cell is nearer to the hole than
    its entry of ``depths``, on any way through the medium.
    """

    def __init__(self, medium: VoxelMedium, name: str, size: float, reach: float) -> None:
        while medium.grid.size * (cuts := np.ceil(medium.spacing / size)).prod() > _MOST_CELLS:
            if cuts.max() == 1:
                break
            size *= 1.2
        self.medium, self.cuts = medium, cuts.astype(np.int64)
        self.spacing = medium.spacing / self.cuts
        unseen = self._of_cells(medium.filled)
        layers = [np.flatnonzero(self._bordering(name) & unseen)]
        while len(layers) * self.spacing.min() < reach and len(layers[-1]):
            unseen.flat[layers[-1]] = False
            layers.append(_neighbours(layers[-1], unseen))
        self.cells = np.column_stack(np.unravel_index(np.concatenate(layers), unseen.shape))
        depths = np.arange(len(layers)) * self.spacing.min()
        self.depths = np.repeat(depths, [len(layer) for layer in layers])
        self.phases = medium.grid[tuple((self.cells // self.cuts).T)]

    def _of_cells(self, by_phase: Flags) -> Flags:
        marked = by_phase[self.medium.grid]
        for axis in np.flatnonzero(self.cuts > 1).tolist():
            marked = marked.repeat(self.cuts[axis], axis)
        return marked

    def _bordering(self, name: str) -> Flags:
        """Return whether each cell of the whole grid shares a face with the hole of this name."""
        named = self._of_cells(by_hole(self.medium, lambda each: each == name) > 0)
        found = np.zeros(named.shape, dtype=bool)
        for axis, step in product(range(named.ndim), (-1, 1)):
            found |= np.roll(named, step, axis)
        return found

    def gap_to(self, name: str) -> float:
        """Return a distance [L] within which another hole has no face, or ∞ if none is near."""
        is_beside = self._bordering(name)[tuple(self.cells.T)]
        return float(max(self.depths[is_beside].min(initial=np.inf) - self.spacing.min(), 0))

    def points(self, chosen: Counts | slice, places: Array | float) -> Array:
        """Return the points [L] at these ``places``, from 0 to 1, in the ``chosen`` cells."""
        return self.medium.corner_of((self.cells[chosen] + places) / self.cuts)


def _neighbours(cells: Counts, unseen: Flags) -> Counts:
    """Return the ``unseen`` cells that touch any of these, if only at a corner."""
    indices, found = np.array(np.unravel_index(cells, unseen.shape)), []
    for step in product((-1, 0, 1), repeat=unseen.ndim):
        moved = np.ravel_multi_index(tuple(indices + np.c_[list(step)]), unseen.shape, "wrap")
        found.append(moved[unseen.flat[moved]])
    return np.unique(np.concatenate(found))
