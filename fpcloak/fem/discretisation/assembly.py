"""Assemble the matrices K and M of a medium on a space.

Every cell is the reference cell, so all cells share one table of the basis at the quadrature
points. BLAS applies it to many cells at once, and nothing needs compiling. Only a radial medium in
2D has DOLFINx assemble compiled forms instead.
"""

from collections.abc import Sequence
from typing import Any

from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fpcloak.arrays import Array, Counts
from fpcloak.fem import weak_form
from fpcloak.fem.discretisation.dolfinx_internals import empty_matrix
from fpcloak.fem.discretisation.elements import Forms, Quadrature, forms, quadrature
from fpcloak.fem.discretisation.integrands import Integrand, Integrands
from fpcloak.fem.discretisation.meshed_medium import EdgeTerms, PulledBack
from fpcloak.fem.discretisation.space import Space
from fpcloak.model.case import Case

_ENTRIES_IN_CACHE = 150_000


def integration(case: Case, degree: int) -> Quadrature:
    """Return the quadrature rule for ``assembled``, with compiled forms for a radial 2D case."""
    dimension = case.box.dimension
    return forms(2, degree) if dimension == 2 and case.is_radial else quadrature(dimension, degree)


def assembled(
    space: Space, rule: Quadrature, values: PulledBack, edges: EdgeTerms
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Assemble and return the stiffness matrix K and the mass matrix M. Collective."""
    if not isinstance(rule, Forms):
        return dense_assembly(space, rule, values, edges)
    return (
        _matrix(space, rule.stiffness, rule.conductivity, values.conductivity),
        _matrix(space, rule.mass, rule.capacity, values.capacity),
    )


def dense_assembly(
    space: Space, rule: Quadrature, values: PulledBack, edges: EdgeTerms
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Assemble and return K and M by products of dense matrices. Collective."""
    stiffness = empty_matrix(space.domain.comm, space.index_map, space.cell_dofs)
    spaces, scales = (space, space), edges.scales
    for term in edges.facets:
        if len(term.cells):
            _add_blocks(stiffness, spaces, term.cells, term.blocks, scales)
    add_integrals(stiffness, spaces, rule, values.terms, scales)
    mass = stiffness.duplicate()
    add_integrals(mass, spaces, rule, [(weak_form.capacity, values.capacity)], scales)
    return stiffness, mass


def add_integrals(
    matrix: PETSc.Mat,
    spaces: tuple[Space, Space],
    rule: Quadrature,
    terms: Sequence[tuple[Integrand, Array]],
    scales: Array | None,
) -> None:
    """Add integrals over all cells to a matrix, for a test and a trial space. Collective."""
    table, dimension = spaces[0].element.tabulate(1, rule.points), rule.points.shape[1]
    count, step = len(spaces[0].cell_dofs), max(_ENTRIES_IN_CACHE // table[1:].size, 1)
    for cells in (slice(start, start + step) for start in range(0, count, step)):
        batch = Integrands(dimension, [(integrand, each[cells]) for integrand, each in terms])
        _add_blocks(matrix, spaces, cells, batch.integrals(table, rule.weights), scales)
    matrix.assemble()


def _add_blocks(
    matrix: PETSc.Mat,
    spaces: tuple[Space, Space],
    cells: Counts | slice,
    blocks: Array,
    scales: Array | None,
) -> None:
    if scales is not None:
        blocks = blocks * scales[cells, None]
    rows, columns = (space.global_cell_dofs[cells] for space in spaces)
    matrix.setValuesRCV(rows, columns, blocks.reshape(len(rows), -1), addv=True)


def _matrix(space: Space, form: Any, symbol: Any, values: Array) -> PETSc.Mat:
    """Assemble a compiled form, with its coefficient ``symbol`` set to these values."""
    mesh = space.domain.mesh
    function = fem.Function(fem.functionspace(mesh, symbol.ufl_element()))
    dofs, width = function.function_space.dofmap.list, function.function_space.dofmap.index_map_bs
    function.x.array.reshape(-1, width)[dofs] = values.reshape(*dofs.shape, width)
    matrix = assemble_matrix(
        fem.create_form(form, [space.functions] * 2, mesh, {}, {symbol: function}, {})
    )
    matrix.assemble()
    return matrix
