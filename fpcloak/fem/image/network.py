"""Hold what both schemes come to: nodes that hold mass, joined by conductances.

With P = w u the equation is  M du/dt = −K u,  where M is diagonal.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array, Flags
from fpcloak.fem.image.slab import Corner, Slab
from fpcloak.model.box import WALLS
from fpcloak.model.terms import DECAY
from fpcloak.model.voxels.voxel_source import Deposit

_BOTTOM = WALLS.index("bottom")


class Links(NamedTuple):
    """Links lead from some of this rank's nodes to ``others``, or to sinks if that is None.

    The rank that owns the others has the way back. ``span`` is how far they go along the ``axis``.
    """

    nodes: Any
    others: Any
    conductances: Array
    axis: int
    span: float
    outlets: sparse.csc_array | None = None  # what links to sinks add to ``Network.outlets``

    @property
    def share(self) -> float:
        """Return the nodes' share of what the links dissipate."""
        return 1.0 if self.others is None else 0.5


class Network(ABC):
    """A network holds this rank's nodes, numbered from ``start``. Its methods are collective.

    ``outlets`` [outlet][node] are the conductances to each sink, and then those to each cell's face
    on the bottom wall. Under a unit gradient along an axis, ``inflow`` [axis][node] runs into the
    nodes, and the links would dissipate ``dissipation`` [axis][node] if u did not adjust.
    """

    def __init__(self, slab: Slab, sinks: Sequence[str], counts: Any) -> None:
        medium = slab.medium
        self.slab, self.medium, self.sinks = slab, medium, tuple(sinks)
        self._first_numbers, self.start, self.unknowns = slab.numbered(counts)
        self.size = int(counts.sum(dtype=np.int64))
        self.capacity, self.decay, self.slowness = np.zeros((3, self.size))
        self.inflow, self.dissipation = np.zeros((2, slab.dimension, self.size))
        self.wall_shape = tuple(np.delete(slab.counts, 1).tolist())
        outlet_count = len(sinks) + int(np.prod(self.wall_shape))
        self.outlets = sparse.csc_array((outlet_count, self.size))
        self._links = sparse.csr_array((self.size, self.unknowns))
        self.weakest = np.inf  # this rank's least conductance, or rate of decay
        self._sink_of_zone = np.array(
            [sinks.index(zone.name) if zone.name in sinks else -1 for zone in medium.zones]
        )

    @abstractmethod
    def links(self) -> Iterator[Links]:
        """Yield all links from this rank's nodes, a few at a time."""

    @abstractmethod
    def at_nodes(self, of_cells: Any) -> Any:
        """Return at each node the value of one of its cells."""

    @abstractmethod
    def load(self, deposit: Deposit) -> tuple[Array, Array]:
        """Return the mass that a deposit gives each node, and what each outlet takes of it at once.

        The outlets count only this rank's cells.
        """

    @abstractmethod
    def cell_means(self, u: Array) -> Array:
        """Return the mean of u in each cell, and 0 in cells that are not active."""

    def _at(self, numbers: Any, u: Array) -> Array:
        """Return u at the nodes that have these numbers, and 0 where the number is −1."""
        return np.append(u, 0.0)[np.maximum(numbers - self.start, -1)]

    def _summed(self, numbers: Any, values: Array) -> Array:
        return np.bincount(numbers - self.start, values, self.size)

    def _add_volumes(self, numbers: Any, phases: Any, volume: float) -> None:
        """Add the capacity, decay and 1/D of a ``volume`` of each phase to its node."""
        medium = self.medium
        capacity = medium.weight * volume
        self.capacity += self._summed(numbers, capacity[phases])
        slowness = capacity / np.where(medium.filled, medium.diffusivity, 1)
        self.slowness += self._summed(numbers, slowness[phases])
        if medium.decay.any():
            self.decay += self._summed(numbers, (capacity * medium.decay)[phases])

    def _outflows(
        self, marked: Flags, corner: Corner, numbers: Any, holes: Any, values: Array
    ) -> sparse.csc_array:
        """Return a matrix [outlet][node] of the values on the ``marked`` places' faces to holes."""
        cells = (self.slab.indices(marked) - corner) % self.slab.counts
        on_bottom = holes == _BOTTOM
        faces = np.ravel_multi_index(tuple(np.delete(cells[on_bottom], 1, 1).T), self.wall_shape)
        outlets = np.r_[self._sink_of_zone[self.medium.zone_of[holes]], len(self.sinks) + faces]
        nodes = np.r_[numbers, numbers[on_bottom]] - self.start
        entries = np.r_[values, values[on_bottom]], (outlets, nodes)
        return sparse.csc_array(entries, self.outlets.shape)

    def _connect(self) -> None:
        """Add the links and the decay, once the nodes have their volumes."""
        for links in self.links():
            nodes, others, conductances, axis, span, outlets = links
            self.weakest = conductances.min(initial=self.weakest)
            if others is None:
                self.outlets += outlets
            elif len(nodes):
                entries = conductances, (nodes - self.start, others)
                self._links += sparse.csr_array(entries, self._links.shape)
            if span:
                summed = self._summed(nodes, conductances)
                self.inflow[axis] += span * summed
                self.dissipation[axis] += links.share * span**2 * summed
        self.slowness /= self.capacity  # the mean of 1/D
        if self.decay.any():
            self.weakest = self.decay.min(initial=self.weakest, where=self.decay > 0)
            where = np.full(self.size, self.sinks.index(DECAY)), np.arange(self.size)
            self.outlets += sparse.csc_array((self.decay, where), self.outlets.shape)
        del self._first_numbers

    def loss_rates(self) -> Array:
        """Return each node's conductance to all sinks."""
        return self.outlets[: len(self.sinks)].sum(axis=0)

    def jump_rates(self) -> Array:
        """Return the sum of each node's conductances."""
        return self._links.sum(axis=1) + self.loss_rates()

    def stiffness(self, diagonal: Array | float = 0.0) -> sparse.csr_array:
        """Return this rank's rows of K, with ``diagonal`` added to its diagonal."""
        rows = np.arange(self.size + 1, dtype=np.int32 if self.unknowns < 2**31 else np.int64)
        entries = self.jump_rates() + diagonal, rows[:-1] + self.start, rows
        return sparse.csr_array(entries, self._links.shape) - self._links

    def link_by_link(self, u: Array, axes: list[int], weights: Array) -> tuple[Array, Array]:
        """Return the net inflow and the dissipation, for u [axis][node] plus unit gradients.

        They are [axis][node], and [axis][axis] with ``weights`` for the nodes. As sums of each
        link's own flux they keep their digits, however little passes.
        """
        everywhere = np.hstack(self.slab.comm.allgather(u))
        inflow, dissipation = np.zeros(u.shape), np.zeros((len(axes), len(axes)))
        for links in self.links():
            beyond = 0.0 if links.others is None else everywhere[:, links.others]
            rises = beyond - everywhere[:, links.nodes]
            rises += links.span * np.equal(axes, links.axis)[:, None]
            fluxes = links.conductances * rises
            inflow += [self._summed(links.nodes, flux) for flux in fluxes]
            dissipation += links.share * (fluxes * weights[links.nodes - self.start]) @ rises.T
        return inflow, self.slab.total(dissipation)
