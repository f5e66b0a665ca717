"""Evaluate the elements on a wall, which is small enough for every rank to hold."""

from functools import cache, cached_property

import basix
import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.discretisation.wall_pieces import between_grid_lines, straight_pieces
from fpcloak.fem.meshes.simplices import barycentric

# Of a sparse matrix: values, rows and columns. Those in the same place add up.
type Entries = tuple[Array, Counts, Counts]

_gauss_legendre = cache(np.polynomial.legendre.leggauss)
# Narrower bins each take the value at their middle.
_MOST_EXACT_BINS = 100


class Wall:
    """A wall holds all its facets.

    Its matrices have a column for each global unknown in ``dofs``.
    """

    def __init__(self, space: Space, name: str, facets: tuple[Counts, Counts]) -> None:
        """Gather a wall's facets from all ranks. Collective.

        ``facets`` are this rank's cells on the wall, and the corner of each that is opposite it.
        """
        domain, scaled = space.domain, space.domain.scaled
        self.space, (cells, opposite) = space, facets
        self.along = np.delete(np.arange(scaled.dimension), scaled.plane(name)[0])
        self.half_sides = scaled.half_sides[self.along]
        touching = np.arange(scaled.dimension + 1) != opposite[:, None]
        in_cell = np.eye(scaled.dimension + 1)[
            np.nonzero(touching)[1].reshape(-1, scaled.dimension)
        ]
        self._is_cut_by_solids = scaled.has_solids
        if scaled.has_solids:
            owner, in_cell, corners = straight_pieces(domain.cells[cells], in_cell)
            cells, opposite = cells[owner], opposite[owner]
        else:
            corners = in_cell @ domain.cells[cells].corners
        mine = in_cell, corners, opposite, space.global_numbers(space.cell_dofs[cells])
        # A facet's corners are held as weights of its cell's corners, and as places on the wall.
        self._in_cell, corners, opposite, dofs = map(
            np.concatenate, zip(*domain.comm.allgather(mine), strict=True)
        )
        self._corners = (corners + scaled.centre)[..., self.along]
        self._functions = space.facet_dofs(opposite)
        on_facets = np.take_along_axis(dofs, self._functions, axis=1)
        self.dofs, self.columns = np.unique(on_facets, return_inverse=True)

    @property
    def area(self) -> float:
        return float(np.prod(2 * self.half_sides))

    def _traces(self, facets: Counts, reference: Array) -> Array:
        """Return each facet's basis functions at a reference point, as [point][function]."""
        in_cell = np.einsum("pk,pkc->pc", barycentric(reference), self._in_cell[facets])
        return np.take_along_axis(self.space.basis(in_cell[:, 1:]), self._functions[facets], 1)

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """Return the basis at quadrature points [facet][point][function], plain and weighted."""
        facet = basix.CellType.interval if len(self.along) == 1 else basix.CellType.triangle
        points, weights = basix.make_quadrature(facet, 2 * self.space.degree)
        sizes = np.abs(np.linalg.det(self._corners[:, 1:] - self._corners[:, :1]))
        facets = np.repeat(np.arange(len(sizes)), len(points))
        traces = self._traces(facets, np.tile(points, (len(sizes), 1)))
        traces = traces.reshape(len(sizes), len(points), self._functions.shape[1])
        return traces, traces * np.outer(sizes, weights)[..., None]

    def integrals(self) -> Array:
        """Return ∫ v ds over the wall, for each basis function v."""
        by_facet = self._quadrature[1].sum(axis=1)
        return np.bincount(self.columns.ravel(), by_facet.ravel(), len(self.dofs))

    def mass_entries(self) -> Entries:
        """Return the entries of the wall's mass matrix, ∫ u v ds."""
        traces, weighted = self._quadrature
        blocks = weighted.transpose(0, 2, 1) @ traces
        return _flat(blocks, self.columns[:, :, None], self.columns[:, None])

    def basis_at(self, points: Array) -> tuple[Array, Counts]:
        """Return the values and columns of the basis functions that reach each point of the wall.

        The ``points`` are [point][axis along the wall]. The values are 0 where there is a hole.
        """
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
        return self._traces(found, reference) * ~covered[:, None], self.columns[found]

    def entries_along_x(self, x: Array) -> Entries:
        """Return the basis at each x, which are the rows. In 3D it is the exact mean over z."""
        if len(self.along) == 1:
            values, columns = self.basis_at(x[:, None])
            return _flat(values, np.arange(len(x))[:, None], columns)
        x = np.clip(x, -self.half_sides[0] * (1 - 1e-9), self.half_sides[0] * (1 - 1e-9))
        is_before = self._corners[None, :, :, 0] <= x[:, None, None]
        rows, facets = np.nonzero(is_before.any(axis=2) & ~is_before.all(axis=2))
        # The line at x crosses the two edges of the corner that is alone on its side.
        sides = is_before[rows, facets]
        alone = np.where(sides.sum(axis=1) == 1, sides.argmax(axis=1), sides.argmin(axis=1))
        order = (alone[:, None] + np.arange(3)) % 3
        corners, reference = self._corners[facets[:, None], order], np.eye(3)[order][..., 1:]
        edges = corners[:, 1:] - corners[:, :1]
        parts = (x[rows, None] - corners[:, :1, 0]) / edges[..., 0]
        lengths = np.abs(np.diff(parts * edges[..., 1]))
        ends = reference[:, :1] + parts[..., None] * (reference[:, 1:] - reference[:, :1])
        middles, halves = ends.mean(axis=1), np.diff(ends, axis=1)[:, 0] / 2
        nodes, weights = _gauss_legendre(self.space.degree // 2 + 1)
        traces = [self._traces(facets, middles + node * halves) for node in nodes]
        means = np.tensordot(weights / 2, traces, 1) * lengths / (2 * self.half_sides[1])
        return _flat(means, rows[:, None], self.columns[facets])

    def bin_entries(self, bins: int) -> Entries:
        """Return the matrix entries of the basis functions' means over equal bins, a row for each.

        They are exact where the wall is a line, and where solids may cover a part of a bin.
        """
        if self._is_cut_by_solids and bins <= _MOST_EXACT_BINS:
            return self._exact_bin_entries(bins)
        rules = [self._rule_for_bins(half, bins) for half in self.half_sides]
        points, shares, owners = (
            np.stack(np.meshgrid(*part, indexing="ij"), axis=-1).reshape(-1, len(rules))
            for part in zip(*rules, strict=True)
        )
        rows = owners @ bins ** np.arange(len(rules))[::-1]
        values, columns = self.basis_at(points)
        return _flat(values * shares.prod(axis=1, keepdims=True), rows[:, None], columns)

    def _exact_bin_entries(self, bins: int) -> Entries:
        corners = (self._corners / self.half_sides + 1) * bins / 2
        facets, weights = between_grid_lines(corners)
        corners = weights @ corners[facets]
        x, z = np.clip(corners.mean(axis=1).astype(np.int64), 0, bins - 1).T
        sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        points, shares = basix.make_quadrature(basix.CellType.triangle, self.space.degree)
        means = sum(
            share * self._traces(facets, (point @ weights)[:, 1:])
            for point, share in zip(barycentric(points), shares, strict=True)
        )
        return _flat(means * sizes[:, None], (bins * x + z)[:, None], self.columns[facets])

    def _rule_for_bins(self, half: float, bins: int) -> tuple[Array, Array, Counts]:
        """Return Gauss points along one axis, each one's share of its bin, and that bin."""
        flat = len(self.along) == 1
        order = self.space.degree // 2 + 1 if flat else 3 if bins <= 100 else 1
        nodes, weights = _gauss_legendre(order)
        edges = np.linspace(-half, half, bins + 1)
        breaks = self._corners.ravel() if flat else np.linspace(-half, half, 41)
        panels = np.union1d(edges, np.clip(breaks, -half, half))
        widths = np.diff(panels)[:, None]
        x = (panels[:-1, None] + widths * (nodes + 1) / 2).ravel()
        owners = np.clip(np.searchsorted(edges, x) - 1, 0, bins - 1)
        return x, (widths * weights * bins / (4 * half)).ravel(), owners


def _flat(values: Array, rows: Counts, columns: Counts) -> Entries:
    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    return values.ravel(), rows.ravel(), columns.ravel()
