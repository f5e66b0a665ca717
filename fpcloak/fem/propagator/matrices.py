"""Assemble K and M in SciPy, on as many copies of a periodic box as long jumps need."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem import weak_form
from fpcloak.fem.discretisation.elements import quadrature
from fpcloak.fem.discretisation.integrands import Integrand, Integrands
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.general.general_medium import MeshedGeneralMedium
from fpcloak.fem.propagator.jumps import periods_of, turns_of


class Numbering:
    """A numbering lists the unknowns of all copies of the box, less those that are held at 0."""

    def __init__(self, space: Space, copies: Counts, is_far: Flags) -> None:
        """Number a space's unknowns. Those of the cells that are far above the data are held."""
        domain, self.copies, self._own = space.domain, copies, space.unknowns
        box, cells, dofs = domain.scaled.case.box, domain.cells, space.cell_dofs
        self._box, self.count = box, int(copies.prod())
        places = cells.positions(space.element.basix_element.points)
        self._places = np.empty((self._own, box.dimension))
        self._places[dofs] = places
        self._turns = turns_of(places - self._places[dofs], box)
        self._dofs, self._all_turns = dofs, np.argwhere(np.ones(copies))
        is_free = np.ones(self._own, bool)
        cell, facet = np.nonzero(absorbing_facets(space))
        is_free[np.take_along_axis(dofs[cell], space.facet_dofs(facet), axis=1)] = False
        is_free[dofs[is_far]] = False
        self.free = np.flatnonzero(np.tile(is_free, self.count))
        self._index = np.full(self.count * self._own, len(self.free))
        self._index[self.free] = np.arange(len(self.free))
        self._absorbing = absorbing_facets(space)

    def fits(self, space: Space) -> bool:
        return np.array_equal(absorbing_facets(space), self._absorbing)

    def numbers(self, dofs: Counts, turns: Counts) -> Counts:
        """Return the number of unknowns in the copies so many turns away. Held ones come last."""
        if self.count == 1:
            return self._index[dofs]
        copy = np.ravel_multi_index(tuple(np.moveaxis(turns, -1, 0)), self.copies, mode="wrap")
        return self._index[copy * self._own + dofs]

    def of_cells(self, cell: Counts | slice, turns: Counts) -> Counts:
        """Return the unknowns [cell][function] of cells, each so many turns from the box."""
        if self.count == 1:
            return self._index[self._dofs][cell]
        return self.numbers(self._dofs[cell], self._turns[cell] + turns[..., None, :])

    @cached_property
    def by_copy(self) -> Counts:
        """The unknowns as [copy][cell][function]."""
        return np.array([self.of_cells(slice(None), turns) for turns in self._all_turns])

    @property
    def all_turns(self) -> Counts:
        return self._all_turns

    @property
    def periods(self) -> Array:
        """The period of all copies together along each axis, or 0."""
        return periods_of(self._box) * self.copies

    @property
    def own_dofs(self) -> Counts:
        """Each unknown's number in the space."""
        return self.free % self._own

    def matrix(self, rows: Counts, columns: Counts, values: Array) -> Any:
        """Return the matrix of all copies, from entries in the numbers of the space."""
        rows, columns, values = (
            each.ravel() for each in np.broadcast_arrays(rows, columns, values)
        )
        turns = self._all_turns[:, None]
        apart = turns_of(self._places[rows] - self._places[columns], self._box) * (self.count > 1)
        places = self.numbers(rows, turns + 0 * apart), self.numbers(columns, turns + apart)
        return self._held_removed(np.tile(values, self.count), *places)

    def _held_removed(self, values: Array, rows: Counts, columns: Counts) -> Any:
        size, rows, columns = len(self.free), rows.ravel(), columns.ravel()
        kept = (rows < size) & (columns < size)
        return sparse.csr_array((values[kept], (rows[kept], columns[kept])), (size, size))

    @cached_property
    def _pattern(self) -> tuple[Counts, Counts, Counts]:
        """The slot of each entry of each cell's block, and the columns and row starts of slots."""
        size, numbers = len(self.free), self.by_copy
        is_held = (numbers[..., None] == size) | (numbers[..., None, :] == size)
        names = np.where(is_held, size * size, numbers[..., None] * size + numbers[..., None, :])
        names, slots = np.unique(np.r_[names.ravel(), size * size], return_inverse=True)
        return slots[:-1], names[:-1] % size, np.searchsorted(names, size * np.arange(size + 1))

    def from_blocks(self, blocks: Array) -> Any:
        """Return the matrix of all copies, from every cell's [test][trial function]."""
        slots, columns, starts = self._pattern
        values = np.bincount(slots, np.tile(blocks.ravel(), self.count), len(columns) + 1)
        return sparse.csr_array((values[:-1], columns, starts), (len(self.free),) * 2)


def absorbing_facets(space: Space) -> Flags:
    reactivities = space.domain.scaled.case.general.reactivities
    return np.r_[reactivities, 0][space.domain.cells.beyond] == np.inf


class Matrices:
    """These are the K and M of one case. ``on_edges`` is the part of K that lies on edges."""

    def __init__(self, space: Space, medium: MeshedGeneralMedium, numbering: Numbering) -> None:
        self.space, self.medium, self.numbering = space, medium, numbering
        self.rule = quadrature(space.domain.scaled.dimension, space.degree)
        self.table = space.element.tabulate(1, self.rule.points)
        self.values = medium.pulled_back(space.domain.cells, self.rule.points)
        edges = medium.edge_terms(space)
        self.scales, self.on_edges, dofs = edges.scales, None, space.cell_dofs
        entries = []
        for term in edges.facets:
            blocks = term.blocks * (1.0 if self.scales is None else self.scales[term.cells, None])
            own = np.broadcast_arrays(dofs[term.cells, :, None], dofs[term.cells, None], blocks)
            entries.append([each.ravel() for each in own])
        if membranes := medium.membrane_terms(space, self.scales):
            coupling = membranes.matrix(space)
            own = sparse.csr_array(coupling.getValuesCSR()[::-1], coupling.size).tocoo()
            entries.append([own.row.copy(), own.col.copy(), own.data.copy()])
            coupling.destroy()
        self.stiffness = self.assembled(self.values.terms)
        if entries:
            self.on_edges = numbering.matrix(*map(np.concatenate, zip(*entries, strict=True)))
            self.stiffness = self.stiffness + self.on_edges
        self.mass = self.assembled([(weak_form.capacity, self.values.capacity)])
        self.is_symmetric = medium.self_adjoint and self.scales is None

    def assembled(self, terms: list[tuple[Integrand, Array]]) -> Any:
        blocks = Integrands(len(self.table) - 1, terms).integrals(self.table, self.rule.weights)
        return self.numbering.from_blocks(
            blocks if self.scales is None else blocks * self.scales[:, None]
        )

    def moments(self, density: Array) -> Array:
        """Return the row whose product with u is ∫ density·u, from values [cell][point]."""
        by_cell = (density * self.rule.weights) @ self.table[0]
        by_cell = by_cell if self.scales is None else by_cell * self.scales
        numbers, size = self.numbering.by_copy, len(self.numbering.free)
        return np.bincount(numbers.ravel(), np.tile(by_cell.ravel(), len(numbers)), size + 1)[:-1]

    @cached_property
    def cell_rates(self) -> Array:
        """About D over the squared size of each cell, as a geometric mean over its points."""
        traces = np.einsum("cpii->cp", self.values.conductivity)
        with np.errstate(all="ignore"):
            return np.exp(np.log(traces / self.values.capacity).mean(axis=1))
