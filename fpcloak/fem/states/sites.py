"""Define the *sites*: the points at which states exchange mass, and immobile states hold it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.elements import Quadrature
from fpcloak.fem.discretisation.meshed_medium import SourcePoints
from fpcloak.fem.discretisation.space import Space

# Points of a source move this far towards the middle of their cell, to be on its side of an edge.
_INWARDS = 1e-9


@dataclass(frozen=True, eq=False)
class Sites:
    """This rank's sites are the quadrature points [cell][point], and then those of the ``source``.

    A point or a line source has no density, so an immobile state holds it at points of its own.
    """

    space: Space
    rule: Quadrature
    source: SourcePoints

    def __len__(self) -> int:
        return len(self.cells)

    def joined(self, in_cells: Array, on_source: Array | float = 0.0) -> Array:
        """Return values at all sites, from those at [cell][point] and at the source's points."""
        return np.concatenate([in_cells.ravel(), np.broadcast_to(on_source, len(self.source.cell))])

    def split(self, values: Array) -> tuple[Array, Array]:
        """Return values at all sites as those at [cell][point], and at the source's points."""
        shape = len(self.space.domain.cells), len(self.rule.points)
        return values[: shape[0] * shape[1]].reshape(shape), values[shape[0] * shape[1] :]

    @cached_property
    def cells(self) -> Counts:
        """The cell of each site."""
        numbers = np.arange(len(self.space.domain.cells))
        return np.r_[np.repeat(numbers, len(self.rule.points)), self.source.cell]

    @cached_property
    def positions(self) -> Array:
        """The position [L] of each site, as [site][axis]."""
        domain, scaled, source = self.space.domain, self.space.domain.scaled, self.source
        found = [domain.cells.positions(self.rule.points).reshape(-1, scaled.dimension)]
        if len(source.cell):
            inside = source.reference + _INWARDS * (1 / (scaled.dimension + 1) - source.reference)
            found.append(domain.cells[source.cell].positions(inside[:, None])[:, 0])
        return np.clip(np.vstack(found) + scaled.centre, -scaled.half_sides, scaled.half_sides)

    @property
    def source_positions(self) -> Array:
        return self.positions[len(self) - len(self.source.cell) :]

    @cached_property
    def volumes(self) -> Array:
        """The volume that each site stands for. One of the source counts as its whole cell."""
        domain = self.space.domain
        in_cells = domain.cells.volume_factors(self.rule.points) * self.rule.weights
        in_cells *= self.split(domain.scaled.case.box.volume_factor(self.positions))[0]
        return self.joined(in_cells, in_cells.sum(axis=1)[self.source.cell])

    @cached_property
    def basis(self) -> Array:
        """The basis functions at the quadrature points, as [point][function]."""
        return self.space.basis(self.rule.points)

    @cached_property
    def basis_on_source(self) -> Array:
        return self.space.basis(self.source.reference)

    @cached_property
    def projection(self) -> Array:
        """The matrix [point][function] that fits a cell's polynomial to values at its points."""
        weighted = self.basis.T * self.rule.weights
        return np.linalg.solve(weighted @ self.basis, weighted).T
