"""Define what the operators ask of a medium. Radial and general media each implement it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts, Flags, Rows
from fpcloak.fem import weak_form
from fpcloak.fem.algebra.system import NO_POCKET
from fpcloak.fem.discretisation.integrands import Integrand, Integrands
from fpcloak.fem.discretisation.membrane_terms import MembraneTerms
from fpcloak.fem.discretisation.space import Space
from fpcloak.model.scaled import ScaledCase


@dataclass(frozen=True, eq=False)
class PulledBack:
    """These are the equation's coefficients on the reference cell, at [cell][point].

    J is the Jacobian of the cell's map.
    """

    conductivity: Array  # J⁻¹ wD J⁻ᵀ |det J|
    capacity: Array  # w |det J|
    advection: Array | None = None  # J⁻¹ wc |det J|
    losses: dict[str, Array] = field(default_factory=dict)  # by key, k w |det J|

    @property
    def terms(self) -> list[tuple[Integrand, Array]]:
        """Each integrand of K within cells, with its coefficient. Diffusion comes first."""
        terms = [(weak_form.diffusion, self.conductivity), (weak_form.advection, self.advection)]
        return [(f, each) for f, each in terms if each is not None] + self._loss_terms

    @property
    def _loss_terms(self) -> list[tuple[Integrand, Array]]:
        return [(weak_form.OF_LOSSES[name], each) for name, each in self.losses.items()]

    @cached_property
    def decay(self) -> Array | None:
        """The sum of the losses' integrands for u = v = 1, or None if there are no losses."""
        dimension, terms = self.conductivity.shape[-1], self._loss_terms
        return Integrands(dimension, terms).matrix[..., 0, 0] if terms else None


@dataclass(frozen=True, eq=False)
class FacetTerm:
    """A facet term is an integral over one facet of some cells, as [cell][test][trial function]."""

    cells: Counts
    blocks: Array
    # Of a reaction: the sink that takes it, its reference points, and κw ds at them [cell][point].
    sink: str | None = None
    points: Array | None = None
    density: Array | None = None
    supply: Array | None = None  # of a reservoir: ∫ κc v ds, [cell][function]


@dataclass(frozen=True, eq=False)
class EdgeTerms:
    """Edge terms hold what the medium's edges add to the equation: facet integrals, and scales.

    The ``scales`` [cell][function] turn the shared unknowns into each cell's own u.
    """

    facets: list[FacetTerm] = field(default_factory=list)
    scales: Array | None = None


@dataclass(frozen=True)
class Trap:
    """A trap is a place that takes mass without being a sink, such as a singular ring for α > ½."""

    exists: bool = False
    delay: float = 0.0  # the mean time from where the mesh ends to where the mass is caught
    is_temporary: bool = False  # it returns its catch in the end, but later than can be computed
    core_share: float = 0.0  # of a temporary trap's catch


@dataclass(frozen=True, eq=False)
class SourcePoints(Rows):
    """These points carry the mass of a point or a line source, up to a factor."""

    cell: Counts
    reference: Array  # [point][axis]
    mass: Array

    @classmethod
    def none(cls, dimension: int) -> "SourcePoints":
        return cls(np.empty(0, np.int64), np.empty((0, dimension)), np.empty(0))


class LocalScales(NamedTuple):
    """Local scales tell how hard a field is to resolve in each cell, with one entry for each."""

    emptying: Array  # the time in which the cell's coefficients would empty the box
    layers: Array  # on an edge, its size over the thickness of the layer of a drift or a decay
    at_corner: Flags


class MeshedMedium(ABC):
    """A meshed medium gives the operators its coefficients, sinks and edges on any cells.

    ``coefficient_error`` estimates what capping extreme coefficients does to Π.
    """

    self_adjoint = True
    trap = Trap()
    coefficient_error = 0.0
    frozen_radius = 0.0  # [L] from a cloak's centre, within which capping spoils a field
    rounding = 0.0  # the relative error in the width of its thinnest part
    is_steep = False  # whether a potential makes w span many decades
    has_barrier = False  # whether a potential or a force parts it into basins

    def __init__(self, scaled: ScaledCase) -> None:
        self.scaled = scaled

    @abstractmethod
    def pulled_back(self, cells: Any, points: Array) -> PulledBack: ...

    def local_scales(self, cells: Any) -> LocalScales:
        """Return what each cell's own place and coefficients mean for a field at its points."""
        count = len(cells)
        return LocalScales(np.full(count, np.inf), np.zeros(count), np.zeros(count, dtype=bool))

    def switching_layers(self, cells: Any) -> Array:
        """Return each cell's size over the depth of a layer of switches on its edge, or 0."""
        return np.zeros(len(cells))

    @abstractmethod
    def weights(self, cells: Any, reference: Array) -> Array:
        """Return the weight w, and the equilibrium density of unit mass in a temporary trap.

        The result is [2][cell][point].
        """

    @abstractmethod
    def current(self, cells: Any, reference: Array, u: Array, slopes: Array) -> Array:
        """Return J [cell][point][axis], from u and its gradient in the reference coordinates."""

    @abstractmethod
    def start_density(self, cells: Any, points: Array, capacity: Array) -> Array:
        """Return the density of a source that fills an area, times |det J| and up to a factor."""

    @abstractmethod
    def facets_on(self, cells: Any, name: str) -> tuple[Counts, Counts]:
        """Return the cells that border a wall or a sink, and the corner of each opposite it."""

    def absorbing_facets_on(self, cells: Any, name: str) -> tuple[Counts, Counts]:
        """Return the facets of a sink on which P is 0, in the form of ``facets_on``.

        Holes that share a name need not all absorb.
        """
        return self.facets_on(cells, name)

    def trap_dofs(self, space: Space) -> Counts:
        """Return the global numbers of the unknowns that the trap holds at 0. Collective."""
        return np.empty(0, dtype=np.int64)

    @abstractmethod
    def in_core(self, cells: Any) -> Flags: ...

    def pockets(self, cells: Any) -> Counts:
        """Return each cell's pocket, or ``NO_POCKET``. A pocket is a part that nothing leaves."""
        return np.full(len(cells), NO_POCKET)

    def edge_terms(self, space: Space) -> EdgeTerms:
        """Return the facet integrals and the scales that the medium's edges add."""
        return EdgeTerms()

    def membrane_terms(self, space: Space, scales: Array | None) -> MembraneTerms | None:
        """Return the terms that couple the two sides of membranes, or None if none do.

        Collective.
        """
        return None

    def curve_load(self, space: Space, name: str) -> Array:
        """Return the load ∫ v ds over the true area of a hole or a wall. Collective."""
        raise NotImplementedError("a radial medium has neither")
