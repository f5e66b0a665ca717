"""Say where the unknowns of a periodic medium lie, and which of them particles travel through."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.fem.algebra.closed_classes import closed_classes
from fpcloak.fem.algebra.distributed import Distributed
from fpcloak.fem.algebra.system import NO_POCKET
from fpcloak.model.box import Box
from fpcloak.model.general.percolation import winding_parts
from fpcloak.runtime.mpi import on_root


class PlacedUnknowns(Distributed):
    """These are the unknowns of all states, with their positions [L]. Every method is collective.

    A matrix is given as this rank's rows, with the columns of all ranks. ``volumes`` shares out
    the medium's volume among the unknowns of the state in which particles start.
    """

    def __init__(self, box: Box, positions: Array, volumes: Array, comm: MPI.Intracomm) -> None:
        self.comm, self.volumes, self.axes = comm, volumes, list(box.periodic_axes)
        self.dimension, self.sides = box.dimension, 2 * box.half_sides[self.axes]
        self.start = sum(comm.allgather(len(volumes))[: comm.rank])
        self.own = slice(self.start, self.start + len(volumes))
        self.positions = self.gathered(positions[:, self.axes].T)  # [periodic axis][unknown]
        self.count = self.positions.shape[1]

    @property
    def own_size(self) -> int:
        return len(self.volumes)

    def on_one_rank(self) -> "PlacedUnknowns":
        """Return the unknowns of all ranks, as if this were the only one."""
        whole = copy(self)
        whole.comm, whole.volumes = MPI.COMM_SELF, self.gathered(self.volumes)
        whole.start, whole.own = 0, slice(0, self.count)
        return whole

    def gathered(self, vectors: Array) -> Array:
        """Return vectors […][unknown] with the entries of all ranks."""
        return vectors if self.comm.size == 1 else np.concatenate(self.comm.allgather(vectors), -1)

    def times(self, matrix: sparse.csr_array, vector: Array) -> Array:
        """Return the product of a matrix with a vector."""
        return matrix @ self.gathered(vector)

    def transposed_times(self, transposed: sparse.csc_array, vector: Array) -> Array:
        """Return the product with a matrix of which this rank has these columns."""
        return self.total(transposed @ vector)[self.own]

    def diagonal(self, matrix: sparse.csr_array) -> Array:
        return matrix.diagonal(self.start)

    def entries(self, matrix: sparse.csr_array) -> tuple[Counts, Counts]:
        """Return the global row and column of each entry of a matrix. Not collective."""
        rows = np.arange(self.own.start, self.own.stop).repeat(np.diff(matrix.indptr))
        return rows, matrix.indices

    def laps(self, rows: Counts, columns: Counts) -> Array:
        """Return which periodic walls lie on the short way from each column to its row."""
        apart = self.positions[:, columns] - self.positions[:, rows]
        return np.rint(apart / self.sides[:, None])

    def offsets(self, rows: Counts, columns: Counts) -> Array:
        """Return the short way [periodic axis][entry] from each column to its row."""
        apart = self.positions[:, rows] - self.positions[:, columns]
        return apart + self.laps(rows, columns) * self.sides[:, None]


@dataclass(frozen=True, eq=False)
class Channels:
    """Channels are the connected parts of a medium in which particles travel without bound.

    A connection in any one state, or at any one time, counts.
    """

    unknowns: PlacedUnknowns
    of_unknown: Counts  # for this rank's unknowns. Those in no channel have the number after all
    winds: Flags  # [channel][periodic axis]

    @classmethod
    def of(cls, unknowns: PlacedUnknowns, stiffnesses: Iterable[sparse.csr_array]) -> "Channels":
        """Find the channels that the entries of these matrices K make. Collective."""
        linked = sparse.csr_array((unknowns.own_size, unknowns.count), dtype=bool)
        for stiffness in stiffnesses:
            linked = linked + (stiffness != 0)
        comm, volumes = unknowns.comm, unknowns.gathered(unknowns.volumes)
        links = comm.gather(np.column_stack(unknowns.entries(linked)[::-1]))
        found, winds = on_root(comm, lambda: _channels(unknowns, np.vstack(links or []), volumes))
        return cls(unknowns, found[unknowns.own], winds)

    @property
    def inside(self) -> Flags:
        return self.of_unknown < len(self.winds)

    def sums(self, values: Array) -> Array:
        """Return each channel's sum of values […][unknown]. Collective."""
        values = values.sum(axis=tuple(range(values.ndim - 1)))
        sums = np.bincount(self.of_unknown, values, len(self.winds) + 1).astype(float)
        return self.unknowns.total(sums[:-1])

    def spread(self, by_channel: Array) -> Array:
        """Return at each unknown the value of its channel, or 0 if it is in none."""
        return np.append(by_channel, 0.0)[self.of_unknown]


def _channels(unknowns: PlacedUnknowns, links: Counts, volumes: Array) -> tuple[Counts, Flags]:
    """Return the channel of each unknown and the axes of each, from links [link][from, to]."""
    links = links[_reached(links, volumes > 0)[links[:, 0]]]
    laps = unknowns.laps(links[:, 1], links[:, 0]).T.astype(np.int64)
    part, winds = winding_parts(unknowns.count, links, laps)
    travels = winds.any(axis=1)
    pockets, _ = closed_classes(np.zeros(unknowns.count, dtype=bool), links)
    stays = pockets[links[:, 0]] != NO_POCKET
    last_part, last_winds = winding_parts(unknowns.count, links[stays], laps[stays])
    ends = np.flatnonzero((pockets != NO_POCKET) & travels[part])
    ends = ends[np.unique(pockets[ends], return_index=True)[1]]
    if len(ends) != travels.sum() or (last_winds[last_part[ends]] != winds[part[ends]]).any():
        raise InputError(
            "Some particles switch to a state that they never leave, or to a place in it where "
            "they are held for good. Then no one velocity and diffusivity hold for all. Give "
            "that state a rate back, in state.rates, wherever particles can enter it."
        )
    return np.where(travels, np.cumsum(travels) - 1, travels.sum())[part], winds[travels]


def _reached(links: Counts, starts: Flags) -> Flags:
    """Return whether the links [link][from, to] lead to each unknown from any of the starts."""
    count, first = len(starts), np.flatnonzero(starts)
    links = np.vstack([links, np.column_stack([np.full(len(first), count), first])])
    graph = sparse.csr_array((np.ones(len(links)), tuple(links.T)), (count + 1, count + 1))
    reached = np.zeros(count + 1, dtype=bool)
    reached[sparse.csgraph.breadth_first_order(graph, count, return_predecessors=False)] = True
    return reached[:-1]
