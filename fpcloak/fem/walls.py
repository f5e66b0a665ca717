"""The traces of the elements on a wall, which is small enough for every rank to hold."""

from functools import cached_property, reduce

import basix
import numpy as np
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.fem.space import Space


class Wall:
    """The facets of one wall. Matrices have a column for each of ``dofs``, its global unknowns."""

    def __init__(self, space: Space, name: str, facets: tuple[Counts, Counts]) -> None:
        """``facets`` are this rank's cells on the wall, and the corner opposite it. Collective."""
        domain, scaled = space.domain, space.domain.scaled
        self.space, (cells, opposite) = space, facets
        self.along = np.delete(np.arange(scaled.dimension), scaled.plane(name)[0])
        self.half_sides = scaled.half_sides[self.along]
        corners = domain.cells[cells].corners + scaled.centre
        mine = (corners, opposite, space.global_numbers(space.cell_dofs[cells]))
        corners, opposite, dofs = map(
            np.concatenate, zip(*domain.comm.allgather(mine), strict=True)
        )
        touching = np.arange(scaled.dimension + 1) != opposite[:, None]
        # Which corners of its cell a facet has, and where they are on the wall.
        self._corner_numbers = np.nonzero(touching)[1].reshape(len(dofs), scaled.dimension)
        self._corners = corners[touching][:, self.along].reshape(
            -1, scaled.dimension, len(self.along)
        )
        self._functions = space.facet_dofs(opposite)
        on_facets = np.take_along_axis(dofs, self._functions, axis=1)
        self.dofs, self._columns = np.unique(on_facets, return_inverse=True)

    @property
    def area(self) -> float:
        return float(np.prod(2 * self.half_sides))

    def _basis(self, facets: Counts, reference: Array) -> sparse.csr_array:
        """The basis at points given by a facet and coordinates in it, [point][unknown]."""
        on_facet = np.column_stack([1 - reference.sum(axis=1), reference])
        in_cell = np.zeros((len(facets), on_facet.shape[1] + 1))
        np.put_along_axis(in_cell, self._corner_numbers[facets], on_facet, axis=1)
        values = np.take_along_axis(self.space.basis(in_cell[:, 1:]), self._functions[facets], 1)
        starts = np.arange(len(facets) + 1) * values.shape[1]
        shape = (len(facets), len(self.dofs))
        return sparse.csr_array((values.ravel(), self._columns[facets].ravel(), starts), shape)

    @cached_property
    def _quadrature(self) -> tuple[sparse.csr_array, Array]:
        facet = basix.CellType.interval if len(self.along) == 1 else basix.CellType.triangle
        points, weights = basix.make_quadrature(facet, 2 * self.space.degree)
        sizes = np.abs(np.linalg.det(self._corners[:, 1:] - self._corners[:, :1]))
        facets = np.repeat(np.arange(len(sizes)), len(points))
        return self._basis(facets, np.tile(points, (len(sizes), 1))), np.outer(
            sizes, weights
        ).ravel()

    def integrals(self) -> Array:
        """∫ v ds."""
        basis, weights = self._quadrature
        return weights @ basis

    def mass_matrix(self) -> sparse.csr_array:
        basis, weights = self._quadrature
        return basis.T @ (sparse.diags_array(weights) @ basis)

    def basis_at(self, points: Array) -> sparse.csr_array:
        """The basis at points [point][axis along the wall]. It is 0 where there is a hole."""
        origins = self._corners[:, 0]
        inverses = np.linalg.inv(self._corners[:, 1:] - origins[:, None])
        shifts = np.einsum("fi,fij->fj", origins, inverses)
        facets = []
        for block in np.array_split(points, len(points) * len(origins) // 2_000_000 + 1):
            reference = np.tensordot(inverses, block, (1, 1)) - shifts[..., None]
            inside = np.minimum(reference.min(axis=1), 1 - reference.sum(axis=1))
            facets.append(inside.argmax(axis=0))
        found = np.concatenate(facets)
        reference = np.einsum("pi,pij->pj", points - origins[found], inverses[found])
        covered = np.minimum(reference.min(axis=1), 1 - reference.sum(axis=1)) < -1e-4
        reference[covered] = 0
        return sparse.diags_array(1.0 - covered) @ self._basis(found, reference)

    def bin_means(self, bins: int) -> sparse.csr_array:
        """The mean of the basis over equal bins, [bin][unknown]. It is exact on a line."""
        flat = len(self.along) == 1
        order = self.space.degree // 2 + 1 if flat else 3 if bins <= 100 else 1
        nodes, weights = np.polynomial.legendre.leggauss(order)
        coordinates, means = [], []
        for half in self.half_sides:
            edges = np.linspace(-half, half, bins + 1)
            breaks = self._corners.ravel() if flat else np.linspace(-half, half, 41)
            panels = np.union1d(edges, np.clip(breaks, -half, half))
            widths = np.diff(panels)[:, None]
            x = (panels[:-1, None] + widths * (nodes + 1) / 2).ravel()
            owner = np.clip(np.searchsorted(edges, x) - 1, 0, bins - 1)
            share = (widths * weights * bins / (4 * half)).ravel()
            coordinates.append(x)
            means.append(sparse.csr_array((share, (owner, np.arange(len(x)))), (bins, len(x))))
        points = np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1)
        return reduce(sparse.kron, means).tocsr() @ self.basis_at(points.reshape(-1, len(means)))
