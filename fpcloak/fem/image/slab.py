"""Hold one rank's part of an image's grid, with each voxel cut into cells."""

from collections.abc import Iterator
from copy import copy
from itertools import product
from typing import Any

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.image.index_limit import require_indices
from fpcloak.model.voxels.voxel_medium import VoxelMedium
from fpcloak.model.voxels.voxel_source import Deposit

# Of a cell: 0 or 1 along each axis.
type Corner = tuple[int, ...]


class Slab:
    """A slab is a rank's whole layers of cells across the longest axis. Its methods are collective.

    Only the ``kept`` voxels are ``active``. Each vertex has the index of the cell above it.
    """

    def __init__(self, medium: VoxelMedium, cuts: Counts, kept: Flags, comm: MPI.Intracomm) -> None:
        self.medium, self.cuts, self.dimension = medium, cuts, medium.dimension
        self.spacing, self.counts = medium.spacing / cuts, medium.counts * cuts
        self.volume = float(self.spacing.prod())
        self.shape = self.counts + 2 * medium.padding
        self.axis = int(self.shape.argmax())
        self.comm = comm if self.shape[self.axis] >= comm.size else MPI.COMM_SELF
        self.layers = [np.arange(count) for count in self.shape]
        self.layers[self.axis] = self._own_layers(kept)
        self.phases, self.active = self.of_voxels(medium.grid), self.of_voxels(kept)

    def _voxel_layers(self, axis: int) -> Counts:
        padding = self.medium.padding[axis]
        return (self.layers[axis] - padding) // self.cuts[axis] + padding

    def _own_layers(self, kept: Flags) -> Counts:
        """Return this rank's layers: at least one, with about an even share of active cells."""
        others = tuple(axis for axis in range(self.dimension) if axis != self.axis)
        work = np.cumsum(kept.sum(axis=others)[self._voxel_layers(self.axis)] + 1)
        ranks = np.arange(self.comm.size + 1)
        even = np.searchsorted(work, work[-1] * ranks / self.comm.size, side="right")
        ends = ranks + np.minimum(np.maximum.accumulate(even - ranks), len(work) - self.comm.size)
        return np.arange(ends[self.comm.rank], ends[self.comm.rank + 1])

    def restricted(self, kept: Flags) -> "Slab":
        """Return a slab of the same layers, in which the ``kept`` voxels are active."""
        slab = copy(self)
        slab.active = self.of_voxels(kept)
        return slab

    def of(self, medium: VoxelMedium) -> "Slab":
        """Return a slab of the same cells in another medium that has the same holes."""
        slab = copy(self)
        slab.medium = medium
        if medium.grid is not self.medium.grid:
            slab.phases = self.of_voxels(medium.grid)
        return slab

    def of_voxels(self, values: Any) -> Any:
        """Return each cell's value, given a value for each voxel of the whole grid."""
        for axis in sorted(range(self.dimension), key=lambda axis: axis != self.axis):
            values = values.take(self._voxel_layers(axis), axis)
        return values

    def volume_factors(self, place: float = 0.5) -> Array | float:
        """Return 2πr at a ``place`` from 0 to 1 across each cell, or 1 if there is no symmetry.

        It broadcasts against the cells. Not collective.
        """
        box = self.medium.box
        if not box.symmetry:
            return 1.0
        points = np.zeros((len(self.layers[0]), self.dimension))
        layers = np.clip(self.layers[0] - self.medium.padding[0] + place, 0, self.counts[0])
        points[:, 0] = layers * self.spacing[0] - box.half_sides[0]
        return box.volume_factor(points)[:, None]

    def revolved(self, values: Any, marked: Flags, place: float = 0.5) -> Any:
        """Return the ``marked`` cells' values times their ``volume_factors``. Not collective."""
        if not self.medium.box.symmetry:
            return values
        return values * np.broadcast_to(self.volume_factors(place), marked.shape)[marked]

    def shifted(self, values: Any, axis: int, step: int) -> Any:
        """Return at each cell the value of the cell one ``step`` further, which is 1 or −1."""
        moved = np.roll(values, -step, axis)
        if axis == self.axis and self.comm.size > 1:
            last = np.moveaxis(moved, axis, 0)[-1 if step > 0 else 0]
            before, after = ((self.comm.rank + n) % self.comm.size for n in (-step, step))
            last[...] = self.comm.sendrecv(last.copy(), before, source=after)
        return moved

    @property
    def corners(self) -> Iterator[Corner]:
        return product((0, 1), repeat=self.dimension)

    def at_vertices(self, of_cells: Any, corner: Corner) -> Any:
        """Return at each vertex the value of the cell whose ``corner`` it is."""
        for axis in np.flatnonzero(corner).tolist():
            of_cells = self.shifted(of_cells, axis, -1)
        return of_cells

    def at_cells(self, of_vertices: Any, corner: Corner) -> Any:
        """Return at each cell the value of the vertex at its ``corner``."""
        for axis in np.flatnonzero(corner).tolist():
            of_vertices = self.shifted(of_vertices, axis, 1)
        return of_vertices

    def numbered(self, counts: Any) -> tuple[Any, int, int]:
        """Number the nodes over all ranks, given their ``counts`` at each place.

        Return the first number at each place, this rank's first number, and the total.
        """
        totals = self.comm.allgather(int(counts.sum(dtype=np.int64)))
        start = sum(totals[: self.comm.rank])
        require_indices(sum(totals), max(totals) * (2 * self.dimension + 1), self.comm.size)
        kind = np.int32 if sum(totals) < 2**31 else np.int64
        ends = np.cumsum(counts, dtype=kind).reshape(counts.shape)
        return ends - counts + kind(start), start, sum(totals)

    def total(self, values: Any) -> Any:
        """Return the sum of values over all ranks."""
        return self.comm.allreduce(values) if self.comm.size > 1 else values

    def indices(self, marked: Flags) -> Counts:
        """Return the marked cells' indices [cell][axis] from the box's low corner.

        Not collective.
        """
        found = zip(self.layers, np.nonzero(marked), strict=True)
        return np.column_stack([layers[k] for layers, k in found]) - self.medium.padding

    def deposited(self, deposit: Deposit) -> tuple[Array, Array]:
        """Return a deposit's mass in each cell, and how far [cells] it lies from their centres."""
        of_voxels = np.zeros(self.medium.grid.shape)
        of_voxels[tuple(deposit.voxels.T)] = deposit.masses
        masses, offset = self.of_voxels(of_voxels) * self.active, np.zeros(self.dimension)
        for axis, (place, cuts) in enumerate(zip(deposit.place, self.cuts, strict=True)):
            if np.isnan(place):
                masses *= self._shares_of_voxel() if axis == 0 else 1 / cuts
                continue
            cell = min(int(place * cuts), cuts - 1)
            is_elsewhere = (self.layers[axis] - self.medium.padding[axis]) % cuts != cell
            np.moveaxis(masses, axis, 0)[is_elsewhere] = 0
            offset[axis] = place * cuts - cell - 0.5
        return masses, offset

    def _shares_of_voxel(self) -> Array | float:
        """Return the share of a voxel's volume that is in each of its layers of cells across x."""
        cuts = self.cuts[0]
        if not self.medium.box.symmetry:
            return 1 / cuts
        inner = self.medium.box.radii(-self.medium.half_sides[None])[0] / self.spacing[0]
        layers = np.maximum(self.layers[0] - self.medium.padding[0], 0)
        return ((inner + layers + 0.5) / (inner + layers - layers % cuts + cuts / 2) / cuts)[
            :, None
        ]

    def gathered(self, values: Any) -> Any:
        """Return the values of all cells within the box on rank 0, and None on the others."""
        if (parts := self.comm.gather(values)) is None:
            return None
        padding = self.medium.padding
        return np.concatenate(parts, self.axis)[tuple(map(slice, padding, padding + self.counts))]
