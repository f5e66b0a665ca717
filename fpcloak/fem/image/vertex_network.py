"""Discretise an image by trilinear elements with vertex quadrature, which links along edges.

Its u is continuous and its energy too high, so by Dirichlet's principle its conductance is an
upper bound. A vertex has one node for each group of the cells around it that are joined by faces.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations, product
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.fem.image.index_limit import fits_indices
from fpcloak.fem.image.network import Links, Network
from fpcloak.fem.image.slab import Corner, Slab
from fpcloak.model.voxels.voxel_source import Deposit

# A face that absorbs keeps the resistance of this part of a cell, so that it has a flux.
_PENALTY = 1e-7
# The same where a membrane is only in another state or stage. Less would slow the iterations.
_OPEN_MEMBRANE = 1e-4
# A linear shape function has its centroid this far into the cell, so it weighs r as r is there.
_THIRD = 1 / 3


class VertexNetwork(Network):
    """This network has its nodes at the cells' vertices.

    It keeps one array of their numbers for each ``Corner`` that a vertex can be of a cell. Cells
    share nodes if they are of one of the ``kinds``, or without those if no membrane parts them.
    """

    has_nodes_on_faces = True

    def __init__(self, slab: Slab, sinks: Sequence[str], kinds: Any = None) -> None:
        counts, positions = _nodes_at_vertices(slab, kinds)
        super().__init__(slab, sinks, counts)
        self._has_kinds = kinds is not None
        self._numbers = {
            corner: np.where(position < 0, np.int32(-1), self._first_numbers + position)
            for corner, position in positions.items()
        }
        for corner, numbers in self._numbers.items():
            active, phases = numbers >= 0, slab.at_vertices(slab.phases, corner)
            volumes = self._revolved(slab.volume / 2**slab.dimension, active, corner)
            self._add_volumes(numbers[active], phases[active], volumes)
        self._connect()

    def links(self) -> Iterator[Links]:
        slab = self.slab
        phases = {corner: slab.at_vertices(slab.phases, corner) for corner in slab.corners}
        for axis, end in product(range(slab.dimension), (0, 1)):
            yield self._along_edges(phases, axis, end)
            yield from self._across_faces(phases, axis, end)
            if self._has_kinds:
                yield from self._across_open_membranes(phases, axis, end)

    def pieces(self, of_cells: Array, slopes: Array | None = None) -> Iterator[tuple[Any, Array]]:
        slab = self.slab
        for corner, numbers in self._numbers.items():
            active = numbers >= 0
            volumes = self._revolved(slab.volume / 2**slab.dimension, active, corner)
            values = of_cells
            if slopes is not None:
                values = np.maximum(values + np.tensordot(2 * np.array(corner) - 1, slopes, 1), 0)
            yield numbers[active], slab.at_vertices(values, corner)[active] * volumes

    def at_nodes(self, of_cells: Any) -> Any:
        values = np.zeros(self.size, of_cells.dtype)
        for corner, numbers in self._numbers.items():
            active = numbers >= 0
            values[numbers[active] - self.start] = self.slab.at_vertices(of_cells, corner)[active]
        return values

    def _revolved(self, values: Any, marked: Flags, corner: Corner, reach: float = _THIRD) -> Any:
        """Return the ``marked`` vertices' values, times 2πr at a ``reach`` [cells] into a cell."""
        return self.slab.revolved(values, marked, -reach if corner[0] else reach)

    def _area(self, axis: int) -> float:
        """Return one corner's share of the area of a face across this axis."""
        return self.slab.volume / self.slab.spacing[axis] / 2 ** (self.slab.dimension - 1)

    def _along_edges(self, phases: dict[Corner, Any], axis: int, end: int) -> Links:
        """Return the links on the cells' edges that run along an axis from its low or high end."""
        step, length, pieces = 1 - 2 * end, self.slab.spacing[axis], []
        by_phase = self.medium.conductivity * self._area(axis) / length
        for corner in (corner for corner in phases if corner[axis] == end):
            others = self.slab.shifted(self._numbers[_across(corner, axis)], axis, step)
            active = others >= 0
            planar = by_phase[phases[corner][active]]
            true = self._revolved(planar, active, corner, _THIRD if axis else 0.5)
            pieces.append((self._numbers[corner][active], others[active], true))
        numbers, others, conductances = map(np.concatenate, zip(*pieces, strict=True))
        return Links(numbers, others, conductances, axis, step * length)

    def _across_faces(self, phases: dict[Corner, Any], axis: int, end: int) -> Iterator[Links]:
        """Yield the links through the faces across an axis that have a membrane or a sink."""
        medium = self.medium

        def conductance(here: Any, beyond: Any) -> Array:
            """Return a face's conductance, or 0 if nothing passes or its sides share nodes."""
            resistance = medium.face_resistance(here, beyond)
            best = np.maximum(medium.conductivity[here], medium.conductivity[beyond])
            least = _PENALTY * self.slab.spacing[axis] / np.where(best > 0, best, 1)
            resists = (resistance > 0) | ~medium.filled[beyond]
            return self._area(axis) / (resistance + least) * resists

        law, reach = medium.tabulated(conductance), _THIRD if axis else 0.0
        for corner in (corner for corner in phases if corner[axis] == end):
            numbers, others = self._numbers[corner], self._numbers[_across(corner, axis)]
            here, beyond = phases[corner], phases[_across(corner, axis)]
            marked = (here != beyond) & (numbers >= 0)
            marked[marked] = law(here[marked], beyond[marked]) > 0
            if (linked := marked & (others >= 0)).any():
                conductances = self._revolved(
                    law(here[linked], beyond[linked]), linked, corner, reach
                )
                yield Links(numbers[linked], others[linked], conductances, axis, 0.0)
            if (drained := marked & (others < 0)).any():
                exits = self._exits(drained, corner, here[drained], beyond[drained])
                conductances = self._revolved(
                    law(exits.phases, exits.holes), drained, corner, reach
                )
                yield Links(numbers[drained], None, conductances, axis, 0.0, exits)

    def _across_open_membranes(
        self, phases: dict[Corner, Any], axis: int, end: int
    ) -> Iterator[Links]:
        """Yield the links between cells that differ in kind, and that no membrane parts here."""
        medium, reach = self.medium, _THIRD if axis else 0.0
        by_phase = medium.conductivity * self._area(axis) / self.slab.spacing[axis] / _OPEN_MEMBRANE
        for corner in (corner for corner in phases if corner[axis] == end):
            numbers, others = self._numbers[corner], self._numbers[_across(corner, axis)]
            here, beyond = phases[corner], phases[_across(corner, axis)]
            marked = (numbers != others) & (numbers >= 0) & (others >= 0)
            marked[marked] = medium.face_resistance(here[marked], beyond[marked]) == 0
            planar = np.minimum(by_phase[here[marked]], by_phase[beyond[marked]])
            conductances = self._revolved(planar, marked, corner, reach)
            yield Links(numbers[marked], others[marked], conductances, axis, 0.0)

    def load(self, deposit: Deposit) -> tuple[Array, Array]:
        slab, load = self.slab, np.zeros(self.size)
        masses, offset = slab.deposited(deposit)
        for corner in slab.corners:
            shares = shape_function(corner, offset)
            if np.isnan(deposit.place[0]):  # about an axis, the outer corners get more
                outwards = slab.volume_factors((1 + corner[0]) * _THIRD)
                shares = shares * outwards / np.maximum(slab.volume_factors(), 1e-300)
            load += self._from_corner(masses * shares, corner)
        return load, np.zeros(self.outlets.shape[0])

    def integrals(self, means: Array, moments: Array) -> Array:
        slab, row, weighted = self.slab, np.zeros(self.size), np.zeros(self.slab.phases.shape)
        masses = self.medium.weight[slab.phases[slab.active]] * slab.volume / 2**slab.dimension
        for corner in slab.corners:
            at_corner = means + 2 * (2 * np.array(corner) - 1) @ moments
            place = (1 + corner[0]) * _THIRD
            weighted[slab.active] = slab.revolved(masses * at_corner, slab.active, place)
            row += self._from_corner(weighted, corner)
        return row

    def _from_corner(self, of_cells: Array, corner: Corner) -> Array:
        """Return at each node the sum of the values of the cells whose ``corner`` it is."""
        numbers = self._numbers[corner]
        active = numbers >= 0
        return self.summed(numbers[active], self.slab.at_vertices(of_cells, corner)[active])

    def at_corner(self, u: Array, corner: Corner) -> Array:
        """Return u at one corner of every cell."""
        return self.slab.at_cells(self._at(self._numbers[corner], u), corner)

    def cell_means(self, u: Array) -> Array:
        return np.sum([self.at_corner(u, c) for c in self._numbers], axis=0) / len(self._numbers)

    def mean_current(self, u: Array, axis: int) -> Array:
        """Return the mean of J along an axis in each cell."""
        slab = self.slab
        drops = sum((1 - 2 * corner[axis]) * self.at_corner(u, corner) for corner in slab.corners)
        by_phase = self.medium.conductivity / slab.spacing[axis] / 2 ** (slab.dimension - 1)
        return by_phase[slab.phases] * drops


def require_vertex_indices(slab: Slab) -> None:
    """Refuse a slab whose vertices PETSc cannot number, before any solve. Collective.

    They have more nodes than the cells have, and are counted only if they might be too many.
    """
    most = slab.total(int(np.count_nonzero(slab.active))) * 2**slab.dimension
    if not fits_indices(most, most * (2 * slab.dimension + 1)):
        slab.numbered(_nodes_at_vertices(slab)[0])


def shape_function(corner: Corner, offsets: Array) -> Any:
    """Return a corner's trilinear function at ``offsets`` […][axis] from a unit cell's centre."""
    return np.prod(0.5 + (2 * np.array(corner) - 1) * offsets, axis=-1)


def _across(corner: Corner, axis: int) -> Corner:
    return tuple(end ^ (along == axis) for along, end in enumerate(corner))


def _nodes_at_vertices(slab: Slab, kinds: Any = None) -> tuple[Any, dict[Corner, Any]]:
    """Return how many nodes each vertex has, and which of them each cell's corner is, or −1."""
    if kinds is None:
        kinds = (slab.medium.enclosure + 1).astype(np.uint16)[slab.phases]
    enclosures = kinds * slab.active
    around = [slab.at_vertices(enclosures, corner) for corner in slab.corners]
    joined = np.zeros(enclosures.shape, np.uint16)
    for bit, (one, other) in enumerate(_faces_at_a_vertex(slab.dimension)):
        joined |= (around[one] == around[other]).astype(np.uint16) << bit
    firsts = [column[joined] for column in _first_of_each_group(slab.dimension)]
    # One bit for each cell that is the first of its group.
    groups = np.zeros(enclosures.shape, np.uint8)
    for cell, first in enumerate(firsts):
        groups |= ((first == cell) & (around[cell] > 0)).astype(np.uint8) << cell
    positions = {}
    for corner, first, enclosure in zip(slab.corners, firsts, around, strict=True):
        before = np.bitwise_count(groups & ((np.uint8(1) << first) - np.uint8(1)))
        positions[corner] = np.where(enclosure > 0, before.astype(np.int8), np.int8(-1))
    return np.bitwise_count(groups), positions


def _faces_at_a_vertex(dimension: int) -> list[tuple[int, int]]:
    """Return the pairs of cells round a vertex that share a face."""
    pairs = combinations(range(2**dimension), 2)
    return [(one, other) for one, other in pairs if (one ^ other).bit_count() == 1]


@cache
def _first_of_each_group(dimension: int) -> Any:
    """Return the first cell that each cell round a vertex is joined to, as [cell][pattern].

    A pattern has one bit for each face, which is set if that face joins its two cells.
    """
    faces = _faces_at_a_vertex(dimension)
    patterns = np.arange(2 ** len(faces))
    first = np.repeat(np.arange(2**dimension, dtype=np.uint8)[:, None], len(patterns), axis=1)
    for _, (bit, (one, other)) in product(range(2**dimension), enumerate(faces)):
        joins = (patterns >> bit) % 2 == 1
        first[one, joins] = first[other, joins] = np.minimum(first[one], first[other])[joins]
    return first
