"""Assembly in 3D, as products of dense matrices.

Every cell is the reference cell, so its matrix is linear in its coefficients at the quadrature
points, by a table that all cells share. BLAS applies that several times faster than a compiled
form's loops do, and nothing needs compiling.
"""

import numpy as np
from dolfinx import cpp
from petsc4py import PETSc

from fpcloak.arrays import Array, Counts
from fpcloak.fem.forms import Quadrature
from fpcloak.fem.medium import EdgeTerms, PulledBack
from fpcloak.fem.space import Space

_ENTRIES_PER_BLOCK = 1_000_000


def tabulated(
    space: Space, rule: Quadrature, values: PulledBack, edges: EdgeTerms
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """∫ (wD ∇u − wc u)·∇v and ∫ w u v. Collective."""
    tables, stiffness = _Tables(space, rule), _empty_matrix(space)

    def add(matrix: PETSc.Mat, cells: Counts, blocks: Array) -> None:
        if edges.scales is not None:
            blocks = blocks * edges.scales[cells, None]
        dofs = space.cell_dofs[cells]
        matrix.setValuesLocalRCV(dofs, dofs, blocks.reshape(len(dofs), -1), addv=True)

    count, step = len(space.cell_dofs), _ENTRIES_PER_BLOCK // space.element.dim**2
    batches = [np.arange(start, min(start + step, count)) for start in range(0, count, step)]
    for cells in batches:
        blocks = tables.diffusion(values.conductivity[cells])
        if values.transport is not None:
            blocks -= tables.transport(values.transport[cells])
        add(stiffness, cells, blocks)
    for term in edges.facets:
        if len(term.cells):
            add(stiffness, term.cells, term.blocks)
    stiffness.assemble()
    mass = stiffness.duplicate()
    for cells in batches:
        add(mass, cells, tables.mass(values.capacity[cells]))
    mass.assemble()
    return stiffness, mass


def _empty_matrix(space: Space) -> PETSc.Mat:
    comm = space.domain.comm
    pattern = cpp.la.SparsityPattern(comm, [space.index_map] * 2, [1, 1])
    for dofs in space.cell_dofs:
        pattern.insert(dofs, dofs)
    pattern.finalize()
    return cpp.la.petsc.create_matrix(comm, pattern, None)


class _Tables:
    """From coefficients [cell][point]… to matrices [cell][test function][trial function]."""

    def __init__(self, space: Space, rule: Quadrature) -> None:
        table = space.element.tabulate(1, rule.points)
        self._basis, self._slopes = table[0], table[1:].transpose(1, 0, 2)  # [point][axis][·]
        self._weights = rule.weights
        # The tensor and these two matrices are symmetric, so only upper triangles are worked out.
        test, trial = np.triu_indices(space.element.dim)
        self._unpack = np.empty((space.element.dim,) * 2, dtype=np.intp)
        self._unpack[test, trial] = self._unpack[trial, test] = np.arange(len(test))
        self._axes = i, j = np.triu_indices(rule.points.shape[1])
        of_test, of_trial = self._slopes[..., test], self._slopes[..., trial]
        pairs = of_test[:, i] * of_trial[:, j] + of_test[:, j] * of_trial[:, i]
        pairs *= (rule.weights[:, None] * np.where(i == j, 0.5, 1))[..., None]
        self._diffusion = pairs.reshape(-1, len(test))
        self._mass = rule.weights[:, None] * self._basis[:, test] * self._basis[:, trial]

    def diffusion(self, conductivity: Array) -> Array:
        upper = conductivity[:, :, *self._axes].reshape(len(conductivity), -1)
        return (upper @ self._diffusion).take(self._unpack, axis=1)

    def mass(self, capacity: Array) -> Array:
        return (capacity @ self._mass).take(self._unpack, axis=1)

    def transport(self, velocity: Array) -> Array:
        along = (velocity * self._weights[:, None]).transpose(1, 0, 2) @ self._slopes
        return np.tensordot(along, self._basis, axes=(0, 0))
