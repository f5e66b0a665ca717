"""The traces of the elements on walls, and the flux that a residual there stands for.

The residual of the weak form at an absorbing unknown is ∫ flux·v ds. Solving for the flux with
the wall's mass matrix conserves mass exactly, and converges much faster than ∇u does.
Walls have one dimension fewer than the box, so every rank holds them whole.
"""

from functools import cached_property, reduce

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fpcloak.arrays import Array, Counts
from fpcloak.fem.mesh.simplices import on_wall
from fpcloak.fem.space import Space


class Wall:
    """The facets of one wall. Matrices have a column for each of ``dofs``, its global unknowns."""

    def __init__(self, space: Space, name: str) -> None:
        """Collective."""
        domain, scaled = space.domain, space.domain.scaled
        self.space = space
        self.along = np.delete(np.arange(scaled.dimension), scaled.plane(name)[0])
        self.half_sides = scaled.half_sides[self.along]
        corners = domain.cells.corners + scaled.centre
        touching = on_wall(scaled, name, corners)
        cells = np.flatnonzero(touching.sum(axis=1) == scaled.dimension)
        mine = (corners[cells], touching[cells], space.global_numbers(space.cell_dofs[cells]))
        corners, touching, dofs = map(
            np.concatenate, zip(*domain.comm.allgather(mine), strict=True)
        )
        # Which corners of its cell a facet has, and where they are on the wall.
        self._corner_numbers = np.nonzero(touching)[1].reshape(len(dofs), -1)
        self._corners = corners[touching][:, self.along].reshape(len(dofs), scaled.dimension, -1)
        self._functions = space.facet_dofs(touching.argmin(axis=1))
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
        """The basis at points [point][axis along the wall]."""
        origins = self._corners[:, 0]
        inverses = np.linalg.inv(self._corners[:, 1:] - origins[:, None])
        shifts = np.einsum("fi,fij->fj", origins, inverses)
        facets = []
        for block in np.array_split(points, len(points) * len(origins) // 2_000_000 + 1):
            reference = np.tensordot(inverses, block, (1, 1)) - shifts[..., None]
            inside = np.minimum(reference.min(axis=1), 1 - reference.sum(axis=1))
            facets.append(inside.argmax(axis=0))
        found = np.concatenate(facets)
        return self._basis(found, np.einsum("pi,pij->pj", points, inverses[found]) - shifts[found])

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


class AbsorbingWalls:
    """Turns residuals at ``dofs`` into the flux through each absorbing wall.

    In 2D each wall has its own flux, so that a large one cannot spill into a tiny one; a corner's
    residual is all but 0 and is split evenly. In 3D that would be too rough along an edge, so one
    continuous flux covers all walls. It can, because it vanishes on both sides of the edge.
    """

    def __init__(self, space: Space) -> None:
        """Collective."""
        self.case = space.domain.scaled.case
        self.walls = {name: Wall(space, name) for name in self.case.box.absorbing_walls}
        listed = np.concatenate([np.empty(0, np.int64), *(w.dofs for w in self.walls.values())])
        self.dofs, position, sharers = np.unique(listed, return_inverse=True, return_counts=True)
        apart = self.case.box.dimension == 2
        slots = np.arange(len(listed)) if apart else position
        self.size = len(listed) if apart else len(self.dofs)
        self._share = sparse.csr_array(
            (1 / sharers[position], (slots, position)), (self.size, len(self.dofs))
        )
        # Each takes the flux to its values at one wall's unknowns.
        self._restrictions = {}
        for name, wall in self.walls.items():
            mine, slots = np.split(slots, [len(wall.dofs)])
            self._restrictions[name] = sparse.eye_array(self.size, format="csr")[mine]
        pairs = list(zip(self.walls.values(), self._restrictions.values(), strict=True))
        integrals = [wall.integrals() @ restriction for wall, restriction in pairs]
        self._integrals = np.reshape(integrals, (len(pairs), self.size))
        masses = [restriction.T @ wall.mass_matrix() @ restriction for wall, restriction in pairs]
        self._mass = splu(sparse.csc_array(sum(masses))) if masses else None

    def flux(self, residual: Array) -> Array:
        """The ``size`` nodal values of the flux density."""
        return self._mass.solve(self._share @ residual) if self._mass else residual

    def totals(self, flux: Array) -> Array:
        """What each wall takes, […][wall]."""
        return flux @ self._integrals.T

    @cached_property
    def _bin_means(self) -> sparse.csr_array:
        bottom = self.walls["bottom"]
        return bottom.area * bottom.bin_means(self.case.bins) @ self._restrictions["bottom"]

    def arrival(self, flux: Array) -> Array:
        """The bin means of Π, [time][bin]. In 3D the bins run over x and then z."""
        if "bottom" not in self.walls:
            return np.zeros((len(flux), self.case.bins ** (self.case.box.dimension - 1)))
        means = (self._bin_means @ flux.T).T
        # In 3D the bins' quadrature ignores the facets, so give them the wall's exact total.
        total = self.totals(flux)[:, list(self.walls).index("bottom")]
        return means + (total - means.mean(axis=1))[:, None]

    def arrival_at(self, flux: Array, points: Array) -> Array:
        if "bottom" not in self.walls or not len(points):
            return np.zeros(len(points))
        bottom = self.walls["bottom"]
        return bottom.area * (bottom.basis_at(points) @ (self._restrictions["bottom"] @ flux))
