"""Join a case's linear systems to the pixels of a movie, on a mesh or on an image's grid.

A *compartment* is a part of the medium that membranes enclose, so u is continuous within each.
Pixels are numbered as in ``pixel_integrals``.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.fem.algebra.system import LinearSystem
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.image.network_system import NetworkSystem
from fpcloak.fem.repeated.discretisation import Discretisation, FixedGrid
from fpcloak.fem.repeated.pixel_integrals import Borders, basis_integrals, overlaps
from fpcloak.model.case import Case


class PixelSystem(ABC):
    """A pixel system reads the masses in pixels from the u of a ``system``, and loads it by pixel.

    Each cell has some *coefficients* that are linear in u, and ``integrals`` [pixel][coefficient]
    turns them into masses. The answer is the sum over all of a case's systems, times their
    ``share``.
    """

    system: LinearSystem
    integrals: sparse.csr_array
    compartments: Counts  # of each coefficient
    share = 1.0
    is_first_scheme = True

    @abstractmethod
    def _coefficients(self, u: Array) -> Array: ...

    @abstractmethod
    def _tested(self, weights: Array) -> Array:
        """Return the load whose product with u is that of ``weights`` with u's coefficients."""

    def masses(self, u: Array) -> Array:
        return self.integrals @ self._coefficients(u)

    @cached_property
    def capacities(self) -> dict[int, Array]:
        """The mass in each pixel at u = 1, by compartment."""
        unit = self._coefficients(np.ones(len(self.system.free)))
        numbers = np.unique(self.compartments).tolist()
        return {
            number: self.integrals @ (unit * (self.compartments == number)) for number in numbers
        }

    def load(self, levels: Array | dict[int, Array]) -> Array:
        """Return the load of a u that has one level in each pixel, or there by compartment."""
        if not isinstance(levels, dict):
            return self._tested(levels @ self.integrals)
        weights = np.zeros(len(self.compartments))
        for number in self.capacities:
            weights += levels[number] @ self.integrals * (self.compartments == number)
        return self._tested(weights)


class _OnAMesh(PixelSystem):
    """The coefficients are those of P·|det J| on the reference cell, by projection."""

    def __init__(self, operators: Operators, integrals: sparse.csr_array) -> None:
        space, rule, cells = operators.space, operators.forms, operators.domain.cells
        if operators.medium.trap.is_temporary:
            raise InputError(
                "A movie cannot show a core that holds particles for so long. Raise cloak.epsilon."
            )
        self.system, self.integrals = operators, integrals
        self._dofs, self._scales = space.cell_dofs, operators.scales
        self._basis = basis = space.basis(rule.points)
        self._projection = np.linalg.solve(basis.T * rule.weights @ basis, basis.T * rule.weights).T
        weights = operators.medium.weights(cells, rule.points)[0]
        self._weights = weights * cells.volume_factors(rule.points)
        self.compartments = self._joined_cells().repeat(basis.shape[1])

    def _joined_cells(self) -> Counts:
        """Return each cell's compartment. The mesh is cut along membranes."""
        firsts, size = self._dofs[:, :1].repeat(self._dofs.shape[1]), len(self.system.free)
        links = sparse.csr_array((np.ones(len(firsts)), (firsts, self._dofs.ravel())), (size, size))
        return connected_components(links, directed=False)[1][self._dofs[:, 0]]

    def _coefficients(self, u: Array) -> Array:
        at_points = (u[self._dofs] * self._scales) @ self._basis.T
        return (at_points * self._weights @ self._projection).ravel()

    def _tested(self, weights: Array) -> Array:
        at_points = weights.reshape(self._dofs.shape) @ self._projection.T
        by_cell = at_points * self._weights @ self._basis
        return np.bincount(self._dofs.ravel(), by_cell.ravel(), len(self.system.free))


class _OnAGrid(PixelSystem):
    """The coefficients are the masses in the active cells. The two schemes count equally."""

    share = 0.5

    def __init__(self, system: NetworkSystem, shares: sparse.csr_array) -> None:
        self.system, self._network, slab = system, system.network, system.network.slab
        medium, phases = slab.medium, slab.phases[slab.active]
        cells = np.ravel_multi_index(tuple(slab.indices(slab.active).T), tuple(slab.counts))
        self.integrals, self.compartments = shares[:, cells], medium.enclosure[phases]
        self._volumes = slab.revolved(medium.weight[phases] * slab.volume, slab.active)
        self.is_first_scheme = not self._network.has_nodes_on_faces

    def _coefficients(self, u: Array) -> Array:
        return self._network.cell_means(u)[self._network.slab.active] * self._volumes

    def _tested(self, weights: Array) -> Array:
        return self._network.integrals(weights, np.zeros((self._network.slab.dimension, 1)))


class Pixelation:
    """A pixelation gives the pixel systems of cases on a ``fixed`` mesh or grid.

    The ``borders`` of the pixels are in the case's units. It keeps their integrals for as long as
    the cells stay where they are.
    """

    def __init__(self, fixed: Discretisation, borders: Borders) -> None:
        self.fixed, self.borders = fixed, borders
        self._kept: tuple[Array, Any] = np.empty(0), None

    @contextmanager
    def systems(self, case: Case) -> Iterator[list[PixelSystem]]:
        """Give a case's pixel systems: one on a mesh, and on a grid one or two for each scheme."""
        pairs = zip(self.borders, case.box.middle, strict=True)
        borders = [(along - middle) / case.box.length_scale for along, middle in pairs]
        with ExitStack() as stack:
            if isinstance(self.fixed, FixedGrid):
                systems = stack.enter_context(self.fixed.systems(case))
                shares = _shares_of_cells(case, self.borders, systems[0].network.slab.counts)
                yield [_OnAGrid(system, shares) for system in systems]
                return
            operators = stack.enter_context(self.fixed.operators(case))
            places = np.concatenate([operators.domain.cells.corners.ravel(), *borders])
            if not np.array_equal(places, self._kept[0]):
                self._kept = places, basis_integrals(operators.space, borders)
            yield [_OnAMesh(operators, self._kept[1])]


def _shares_of_cells(case: Case, borders: Borders, counts: Counts) -> sparse.csr_array:
    each = zip(*case.box.bounds, counts, strict=True)
    of_cells = [np.linspace(low, high, count + 1) for low, high, count in each]
    return overlaps(borders, of_cells, case.box.radial_power)
