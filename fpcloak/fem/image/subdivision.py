"""Decide into how many cells each voxel is cut, and whether that fits in memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Counts
from fpcloak.errors import InputError
from fpcloak.fem.convergence import Estimated, LimitReached, refine
from fpcloak.fem.image.index_limit import fits_indices, require_indices
from fpcloak.fem.image.network_solver import factorises
from fpcloak.model.defaults import is_given
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.voxels.voxel_medium import VoxelMedium
from fpcloak.runtime.resources import memory_per_rank

# With fewer cells along the longest side, the gap between the schemes says little.
_FEWEST_CELLS = 32
# The error beside a re-entrant edge falls as this power of the cells' size.
_ORDER = 4 / 3
_AIM, _LEAST_GROWTH = 0.9, 1.5
# From one attempt to the next. A longer leap would often overshoot.
_SHRINKING = 1.25, 2.0
# At the peak, with room to spare: for each cell of the grid, and for each voxel on every rank.
_BYTES_PER_CELL, _BYTES_PER_VOXEL = 130, 12
# For each phase's tables on every rank, and for each cell that rank 0 gathers and writes.
_BYTES_PER_PHASE, _BYTES_ON_RANK_0 = 120, 24
# Where voxels are cut, the vertices have fewer nodes than this.
_NODES_PER_CELL = 3.4
_BYTES_OF_FACTORS = {2: 600, 3: 40}  # in 3D, times the cube root of the unknowns


@dataclass(frozen=True, eq=False)
class Subdivision:
    """A subdivision chooses the cuts of each voxel, within the limits on unknowns and memory.

    The work is on so many ``voxels``, and keeps ``bytes_per_unknown`` beside the grid.
    """

    medium: VoxelMedium
    settings: FemSettings
    voxels: float
    bytes_per_unknown: float
    comm: MPI.Intracomm
    factors: int = 1  # their size, over that of one symmetric matrix

    def refined[T](self, attempt: Callable[[Counts], tuple[T, float]]) -> tuple[T, str | None]:
        """Cut ever finer, and return the first answer that is good enough, with None.

        If a limit comes first, return the last answer with that limit's name. An ``attempt``
        returns its answer, and its error over what is allowed. Collective.
        """
        # The two schemes can only draw closer, however slowly, so no stall ends it.
        return refine(self._trials(attempt), most_stalls=math.inf)

    def _trials[T](self, attempt: Callable[[Counts], tuple[T, float]]) -> Iterator[Estimated[T]]:
        """Yield the attempts on ever finer grids, each as fine as the error before calls for."""
        memory = memory_per_rank(self.comm)
        if size := self.settings.mesh_size:
            wanted = self.medium.spacing * self.medium.box.length_scale / size
            cuts = np.ceil(wanted * (1 - 1e-9)).astype(np.int64)
            self._require_room(cuts, memory, "Raise fem.mesh_size. ")
            yield Estimated(*attempt(cuts))
            raise LimitReached("fem.mesh_size")
        self._require_room(np.ones_like(self.medium.counts), memory)
        longest = 2 * self.medium.half_sides.max()
        cuts, _ = self._affordable(min(*self.medium.spacing, longest / _FEWEST_CELLS), memory)
        while True:
            yield (trial := Estimated(*attempt(cuts)))
            shrinking = np.clip((trial.excess / _AIM) ** (1 / _ORDER), *_SHRINKING)
            finer, limit = self._affordable((self.medium.spacing / cuts).max() / shrinking, memory)
            if limit and finer.prod() < _LEAST_GROWTH * cuts.prod():
                raise LimitReached(limit)
            trial.discard()
            cuts = finer

    def _affordable(self, size: float, memory: float) -> tuple[Counts, str | None]:
        """Return the cuts into cells of this size, and None.

        If a limit forbids them, return the finest that it allows, and its name.
        """
        limit, size = None, max(size, self.medium.spacing.max() / 2**14)
        while True:
            cuts = np.ceil(self.medium.spacing / size - 0.05).clip(min=1).astype(np.int64)
            if cuts.max() == 1:
                return cuts, limit
            if self.voxels * cuts.prod() > (self.settings.max_unknowns or 0):
                most = self.settings.max_unknowns
                limit = "fem.max_unknowns" if is_given(most) else f"fem.max_unknowns = {most:,}"
            elif self._bytes(cuts) > 0.8 * memory:
                limit = "the memory"
            elif not fits_indices(*self._indices(cuts, _NODES_PER_CELL)):
                limit = "PETSc's 32-bit indices"
            else:
                return cuts, limit
            size *= 1.02

    def _indices(self, cuts: Counts, nodes_per_cell: float = 1.0) -> tuple[float, float]:
        """Return about how many unknowns there are in all, and nonzeros on each rank."""
        unknowns = self.voxels * cuts.prod(dtype=float) * nodes_per_cell
        return unknowns, unknowns * (2 * self.medium.dimension + 1) / self.comm.size

    def _bytes(self, cuts: Counts, scale: float = 1.0, ranks: int | None = None) -> float:
        """Estimate the memory of each rank, if the image had ``scale`` times as many voxels."""
        dimension, grid = self.medium.dimension, scale * self.medium.grid.size
        unknowns = scale * self.voxels * cuts.prod(dtype=float)
        each = self.bytes_per_unknown
        if factorises(self.settings, dimension, unknowns):
            each += self.factors * _BYTES_OF_FACTORS[dimension] * unknowns ** ((dimension - 2) / 3)
        shared = unknowns * each + grid * cuts.prod(dtype=float) * _BYTES_PER_CELL
        on_each = grid * _BYTES_PER_VOXEL + scale * self.medium.phase_count * _BYTES_PER_PHASE
        written = grid * cuts.prod(dtype=float) * _BYTES_ON_RANK_0
        return shared / (ranks or self.comm.size) + on_each + written

    def _require_room(self, cuts: Counts, memory: float, remedy: str = "") -> None:
        """Refuse cuts that exceed PETSc's indices or the memory, with the remedies."""
        require_indices(*self._indices(cuts), self.comm.size, remedy)
        if (needed := self._bytes(cuts)) <= memory:
            return
        counts = self.medium.counts
        side = next(
            side
            for side in range(counts.max(), -1, -1)
            if self._bytes(cuts, np.minimum(side / counts, 1).prod()) <= 0.8 * memory
        )
        enough = (n for n in range(1, 100_000) if self._bytes(cuts, ranks=n) <= 0.8 * memory)
        ranks = next(enough, None)
        more_ranks = f", or use {ranks} ranks that each have that much" if ranks else ""
        raise InputError(
            f"The image of {' × '.join(map(str, counts))} voxels would need about "
            f"{needed / 1e9:.3g} GB on each rank, which has {memory / 1e9:.3g} GB. {remedy}"
            f"Give medium.diffusivity crop = {side}{more_ranks}."
        )
