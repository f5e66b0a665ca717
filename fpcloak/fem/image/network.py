"""Hold what both schemes come to: nodes that hold mass, joined by conductances.

With P = w u the equation is  M du/dt = −K u,  where M is diagonal. About an axis, M and K have the
factor 2πr of the true volumes and areas.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.image.slab import Corner, Slab
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.terms import DECAY
from fpcloak.model.voxels.voxel_medium import VoxelMedium
from fpcloak.model.voxels.voxel_source import Deposit

_BOTTOM = WALLS.index("bottom")


class Exits(NamedTuple):
    """Exits say where some links to sinks lead: from which ``phases`` into which ``holes``.

    Each entry of ``links`` counts for that of ``outlets``. A link to the bottom wall has two.
    """

    phases: Any
    holes: Any
    links: Counts
    outlets: Counts


class Links(NamedTuple):
    """Links lead from some of this rank's nodes to ``others``, or to sinks if that is None.

    The rank that owns the others has the way back. ``span`` is how far they go along the ``axis``.
    """

    nodes: Any
    others: Any
    conductances: Array
    axis: int
    span: float
    exits: Exits | None = None  # of links to sinks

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

    has_nodes_on_faces = False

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
    def pieces(self, of_cells: Array, slopes: Array | None = None) -> Iterator[tuple[Any, Array]]:
        """Yield the nodes of the pieces of the active cells, and a value times their volumes.

        A piece is a node's share of one cell. All networks of a scheme have them in one order.
        The value may have ``slopes`` [axis][x][y][z], by which it grows from a centre to a face.
        """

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

    @abstractmethod
    def integrals(self, means: Array, moments: Array) -> Array:
        """Return the row whose product with u is ∫ weight·P, for a weight in the active cells.

        Its ``moments`` [axis][cell] are its means times the offset [cells] from a cell's centre.
        """

    def _at(self, numbers: Any, u: Array) -> Array:
        """Return u at the nodes that have these numbers, and 0 where the number is −1."""
        return np.append(u, 0.0)[np.maximum(numbers - self.start, -1)]

    def summed(self, numbers: Any, values: Array) -> Array:
        return np.bincount(numbers - self.start, values, self.size)

    def weighed_by(self, medium: VoxelMedium) -> Self:
        """Return these nodes in another medium, to read u there. The links are not renewed."""
        network = copy(self)
        network.slab, network.medium = self.slab.of(medium), medium
        network.capacity = network.integrated(np.ones(self.slab.phases.shape))
        return network

    def integrated(self, of_cells: Array, slopes: Array | None = None) -> Array:
        """Return at each node the integral of w times a value that each cell has."""
        return sum(self.summed(*piece) for piece in self._weighted(of_cells, slopes))  # type: ignore[return-value]

    def _weighted(self, of_cells: Array, slopes: Array | None) -> Iterator[tuple[Any, Array]]:
        weights = self.medium.weight[self.slab.phases]
        return self.pieces(of_cells * weights, None if slopes is None else slopes * weights)

    def transfer_to(self, other: "Network", rates: Array, slopes: Array | None) -> sparse.csr_array:
        """Return the flux into another network's nodes for unit u, as [its node][this one's node].

        Particles go over at the ``rates`` of their cells, and keep their places.
        """
        transfer = sparse.csr_array((other.size, self.size))
        pairs = zip(self._weighted(rates, slopes), other.pieces(rates), strict=True)
        for (ours, fluxes), (theirs, _) in pairs:
            entries = fluxes, (theirs - other.start, ours - self.start)
            transfer += sparse.csr_array(entries, transfer.shape)
        return transfer

    def _add_volumes(self, numbers: Any, phases: Any, volumes: Array | float) -> None:
        """Add the capacity, decay and 1/D of some ``volumes`` of these phases to their nodes."""
        medium = self.medium
        self.capacity += self.summed(numbers, medium.weight[phases] * volumes)
        slowness = medium.weight / np.where(medium.filled, medium.diffusivity, 1)
        self.slowness += self.summed(numbers, slowness[phases] * volumes)
        if medium.decay.any():
            self.decay += self.summed(numbers, (medium.weight * medium.decay)[phases] * volumes)

    def _exits(self, marked: Flags, corner: Corner, phases: Any, holes: Any) -> Exits:
        """Return the exits from the ``marked`` places, given the phases on both sides of each."""
        cells = (self.slab.indices(marked) - corner) % self.slab.counts
        on_bottom = np.flatnonzero(holes == _BOTTOM)
        faces = np.ravel_multi_index(tuple(np.delete(cells[on_bottom], 1, 1).T), self.wall_shape)
        outlets = np.r_[self._sink_of_zone[self.medium.zone_of[holes]], len(self.sinks) + faces]
        return Exits(phases, holes, np.r_[np.arange(len(holes)), on_bottom], outlets)

    def by_outlet(self, exits: Exits, values: Array) -> Array:
        """Return for each outlet the sum of the values of this rank's links. Not collective."""
        return np.bincount(exits.outlets, values[exits.links], self.outlets.shape[0])

    def _connect(self) -> None:
        """Add the links and the decay, once the nodes have their volumes."""
        for links in () if self.medium.is_immobile else self.links():
            nodes, others, conductances, axis, span, exits = links
            self.weakest = conductances.min(initial=self.weakest)
            if exits:
                where = exits.outlets, nodes[exits.links] - self.start
                self.outlets += sparse.csc_array(
                    (conductances[exits.links], where), self.outlets.shape
                )
            elif len(nodes):
                entries = conductances, (nodes - self.start, others)
                self._links += sparse.csr_array(entries, self._links.shape)
            if span:
                summed = self.summed(nodes, conductances)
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

    def exchange(self, u: Array) -> Array:
        """Return what each node gains from the others, through the links between them."""
        return self._links @ np.hstack(self.slab.comm.allgather(u)) - self._links.sum(axis=1) * u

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
            inflow += [self.summed(links.nodes, flux) for flux in fluxes]
            dissipation += links.share * (fluxes * weights[links.nodes - self.start]) @ rises.T
        return inflow, self.slab.total(dissipation)


class GridBlock(NamedTuple):
    """This block is one state's ``u`` at the nodes of its network, with its static case."""

    network: Network
    u: Array
    variant: Case
    state: int = 0
    is_density: bool = True  # whether it stands for P = w u, and not for u itself

    @property
    def factors(self) -> Array:
        """Return what u is multiplied by in each phase."""
        weights = self.network.medium.weight
        return weights if self.is_density else np.ones(len(weights))
