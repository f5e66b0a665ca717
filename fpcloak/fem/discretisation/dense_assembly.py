"""Assemble in 3D and in general media, by products of dense matrices.

Every cell is the reference cell, so all cells share one table of the basis at the quadrature
points. BLAS applies it to many cells at once, several times faster than a compiled form's loops
do, and nothing needs compiling.
"""

import numpy as np
from petsc4py import PETSc

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.dolfinx_internals import empty_matrix
from fpcloak.fem.discretisation.elements import Quadrature
from fpcloak.fem.discretisation.meshed_medium import EdgeTerms, PulledBack
from fpcloak.fem.discretisation.space import Space

_ENTRIES_IN_CACHE = 150_000


def dense_assembly(
    space: Space, rule: Quadrature, values: PulledBack, edges: EdgeTerms
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Assemble and return the matrices K and M of ``weak_form``, with NumPy. Collective."""
    tables = _Tables(space, rule)
    stiffness = empty_matrix(space.domain.comm, space.index_map, space.cell_dofs)

    def add(matrix: PETSc.Mat, cells: Counts, blocks: Array) -> None:
        if edges.scales is not None:
            blocks = blocks * edges.scales[cells, None]
        dofs = space.cell_dofs[cells]
        matrix.setValuesLocalRCV(dofs, dofs, blocks.reshape(len(dofs), -1), addv=True)

    count, step = len(space.cell_dofs), tables.cells_at_once
    batches = [np.arange(start, min(start + step, count)) for start in range(0, count, step)]
    for cells in batches:
        advection = None if values.advection is None else values.advection[cells]
        blocks = tables.stiffness(values.conductivity[cells], advection)
        if values.decay is not None:
            blocks += tables.mass(values.decay[cells])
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


class _Tables:
    """These tables turn coefficients [cell][point]… into matrices [cell][test][trial function]."""

    def __init__(self, space: Space, rule: Quadrature) -> None:
        table = space.element.tabulate(1, rule.points)
        self._basis = table[0]
        self._slopes = np.ascontiguousarray(table[1:].transpose(1, 0, 2))  # [point][axis][function]
        self._weighted_basis = self._basis.T * rule.weights
        weighted = self._slopes * rule.weights[:, None, None]
        self._weighted_slopes = weighted.reshape(-1, space.element.dim).T.copy()
        self.cells_at_once = max(_ENTRIES_IN_CACHE // self._slopes.size, 1)

    def stiffness(self, conductivity: Array, advection: Array | None) -> Array:
        """Return each cell's matrix of ∫ (wD ∇u − wc u)·∇v."""
        (points, axes, functions), cells = self._slopes.shape, len(conductivity)
        flux = conductivity.transpose(1, 2, 0, 3).reshape(points, -1, axes) @ self._slopes
        if advection is not None:
            flux -= advection.transpose(1, 2, 0).reshape(points, -1, 1) * self._basis[:, None]
        tested = self._weighted_slopes @ flux.reshape(points * axes, -1)
        return tested.reshape(functions, cells, functions).transpose(1, 0, 2)

    def mass(self, capacity: Array) -> Array:
        """Return each cell's matrix of ∫ capacity·u v."""
        return (capacity[:, None] * self._weighted_basis) @ self._basis
