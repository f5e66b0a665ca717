"""Turn one state's unknowns into *coefficients* of its density in the cells, and back.

A matrix of integrals then takes those to the masses in pixels. A block has *points*, at which its
density may be scaled by a factor: the quadrature points of a mesh, or the cells of a grid.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.image.network import Network
from fpcloak.fem.states.sites import Sites

type Factor = Array | float


class PixelBlock(ABC):
    """A pixel block belongs to one state. At its points, P is u times the ``weights``."""

    weights: Array

    @abstractmethod
    def coefficients(self, u: Array, factor: Factor = 1.0) -> Array: ...

    @abstractmethod
    def tested(self, weights: Array, factor: Factor = 1.0) -> Array:
        """Return the load whose product with u is that of ``weights`` with u's coefficients."""

    def compartments(self) -> Counts:
        """Return the compartment of each coefficient. Only a state that moves has them."""
        raise NotImplementedError


class MeshBlock(PixelBlock):
    """The coefficients are those of P·|det J| on the reference cell, by projection."""

    def __init__(self, operators: Operators) -> None:
        space, rule, cells = operators.space, operators.forms, operators.domain.cells
        if operators.medium.trap.is_temporary:
            raise InputError(
                "A movie cannot show a core that holds particles for so long. Raise cloak.epsilon."
            )
        self._space, self._scales = space, operators.scales
        self._basis = basis = space.basis(rule.points)
        self._projection = np.linalg.solve(basis.T * rule.weights @ basis, basis.T * rule.weights).T
        self.weights = operators.medium.weights(cells, rule.points)[0]
        self._masses = self.weights * cells.volume_factors(rule.points)

    def compartments(self) -> Counts:
        """Return the parts of the mesh that are joined, since it is cut along membranes."""
        dofs = self._space.cell_dofs
        firsts, size = dofs[:, :1].repeat(dofs.shape[1]), dofs.max() + 1
        links = sparse.csr_array((np.ones(len(firsts)), (firsts, dofs.ravel())), (size, size))
        return connected_components(links, directed=False)[1][firsts]

    def coefficients(self, u: Array, factor: Factor = 1.0) -> Array:
        at_points = (self._space.cell_values(u) * self._scales) @ self._basis.T
        return (at_points * self._masses * factor @ self._projection).ravel()

    def tested(self, weights: Array, factor: Factor = 1.0) -> Array:
        at_points = weights.reshape(len(self._masses), -1) @ self._projection.T
        by_cell = at_points * self._masses * factor @ self._basis
        return self._space.accumulate(self._space.cell_dofs, by_cell)


class RestingMeshBlock(PixelBlock):
    """An immobile state has P itself at the sites of a mesh. Those of a source are left out."""

    def __init__(self, sites: Sites) -> None:
        self._sites, self._sizes = sites, sites.space.domain.cells.volume_factors(sites.rule.points)
        self.weights = np.ones(self._sizes.shape)

    def coefficients(self, u: Array, factor: Factor = 1.0) -> Array:
        return (self._sites.split(u)[0] * self._sizes * factor @ self._sites.projection).ravel()

    def tested(self, weights: Array, factor: Factor = 1.0) -> Array:
        at_points = weights.reshape(len(self._sizes), -1) @ self._sites.projection.T
        return self._sites.joined(at_points * self._sizes * factor)


class GridPixelBlock(PixelBlock):
    """The coefficients are the masses in the active cells of a grid."""

    def __init__(self, network: Network) -> None:
        self._network, slab = network, network.slab
        self._phases = slab.phases[slab.active]
        self.weights = slab.medium.weight[self._phases]
        self._volumes = slab.revolved(self.weights * slab.volume, slab.active)

    def compartments(self) -> Counts:
        return self._network.slab.medium.enclosure[self._phases]

    def coefficients(self, u: Array, factor: Factor = 1.0) -> Array:
        return self._network.cell_means(u)[self._network.slab.active] * self._volumes * factor

    def tested(self, weights: Array, factor: Factor = 1.0) -> Array:
        flat = np.zeros((self._network.slab.dimension, 1))
        return self._network.integrals(weights * factor, flat)
