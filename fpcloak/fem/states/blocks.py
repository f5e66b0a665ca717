"""Give each state its block of unknowns, and turn those into masses at the sites and back.

A mobile state has continuous elements, and an immobile one has its density at each site. Mass that
leaves one block at a site enters another at the same site. So P is continuous through a switch
whatever the weights w are, and mass is conserved on any mesh.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.profiles import ProfilePart
from fpcloak.fem.states.sites import Sites


class StateBlock(ABC):
    """A block maps one state's unknowns to the sites. Every method is collective."""

    operators: Operators | None = None
    sites: Sites
    free: Array

    @abstractmethod
    def masses(self, u: Array) -> Array:
        """Return the mass of u at each site."""

    @abstractmethod
    def row(self, weights: Array) -> Array:
        """Return the vector whose product with u sums its masses, with these weights by site."""

    @abstractmethod
    def tested(self, masses: Array) -> Array:
        """Return the load of these masses at the sites."""

    @abstractmethod
    def at_sites(self, z: Array) -> Array:
        """Return a test function's values at the sites. This is the transpose of ``tested``."""

    @abstractmethod
    def in_cells(self, z: Array) -> Array:
        """Return a test function, such as the exit time, as [cell][function]."""

    @abstractmethod
    def part(self, state: int, u: Array) -> ProfilePart:
        """Return the density of u in the cells."""


class MobileBlock(StateBlock):
    """The block of a state that moves, as the ``operators`` of its variant say."""

    operators: Operators

    def __init__(self, operators: Operators, sites: Sites) -> None:
        self.operators, self.sites, self.free = operators, sites, operators.free
        self.space = operators.space
        self._capacity = operators.values.capacity * sites.rule.weights

    def masses(self, u: Array) -> Array:
        values = self.space.cell_values(u) * self.operators.scales @ self.sites.basis.T
        return self.sites.joined(self._capacity * values)

    def row(self, weights: Array) -> Array:
        by_cell = (self._capacity * self.sites.split(weights)[0]) @ self.sites.basis
        return self.space.accumulate(self.space.cell_dofs, by_cell * self.operators.scales)

    def tested(self, masses: Array) -> Array:
        sites, (in_cells, on_source) = self.sites, self.sites.split(masses)
        by_cell = in_cells @ sites.basis
        np.add.at(by_cell, sites.source.cell, on_source[:, None] * sites.basis_on_source)
        return self.space.accumulate(self.space.cell_dofs, by_cell)

    def at_sites(self, z: Array) -> Array:
        sites, by_cell = self.sites, self.in_cells(z)
        on_source = (by_cell[sites.source.cell] * sites.basis_on_source).sum(axis=1)
        return sites.joined(by_cell @ sites.basis.T, on_source)

    def in_cells(self, z: Array) -> Array:
        return self.space.cell_values(z)

    def part(self, state: int, u: Array) -> ProfilePart:
        return ProfilePart(state, self.operators.medium, self.in_cells(u) * self.operators.scales)


class Resting:
    """This stands for the medium of an immobile state, whose P is a weight times a polynomial.

    The weight is 1, except in the shells of a cloak that stays the same. There P follows the w of
    the ``mobile`` medium, which no polynomial could.
    """

    def __init__(self, mobile: MeshedMedium | None) -> None:
        self._mobile = mobile

    def weights(self, cells: Any, reference: Array) -> Array:
        weights = np.zeros((2, len(cells), reference.shape[-2]))
        weights[0] = 1
        if self._mobile and (chosen := cells.in_shells).any():
            mine = reference[chosen] if reference.ndim == 3 else reference
            weights[0, chosen] = self._mobile.weights(cells[chosen], mine)[0]
        return weights

    def current(self, cells: Any, reference: Array, u: Array, slopes: Array) -> Array:
        return np.zeros(slopes.shape)


class ImmobileBlock(StateBlock):
    """The block of a state that stands still. No wall holds its P, and that may jump anywhere."""

    def __init__(self, sites: Sites, medium: Resting) -> None:
        self.sites, self.medium, self.free = sites, medium, np.ones(len(sites))
        self.weights = medium.weights(sites.space.domain.cells, sites.rule.points)[0]

    def masses(self, u: Array) -> Array:
        return self.sites.volumes * u

    def row(self, weights: Array) -> Array:
        return self.sites.volumes * weights

    def tested(self, masses: Array) -> Array:
        return masses

    def at_sites(self, z: Array) -> Array:
        return z

    def in_cells(self, z: Array) -> Array:
        return self.sites.split(z)[0] @ self.sites.projection

    def part(self, state: int, u: Array) -> ProfilePart:
        density, on_source = self.sites.split(u)[0], self.sites.split(self.masses(u))[1]
        values = density / np.where(self.weights > 0, self.weights, np.inf)
        return ProfilePart(state, self.medium, values @ self.sites.projection, on_source)
