"""Assemble the matrices K and M of a medium on a space."""

from typing import Any

from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fpcloak.arrays import Array
from fpcloak.fem.discretisation.dense_assembly import dense_assembly
from fpcloak.fem.discretisation.elements import Forms, Quadrature, forms, quadrature
from fpcloak.fem.discretisation.meshed_medium import EdgeTerms, PulledBack
from fpcloak.fem.discretisation.space import Space
from fpcloak.model.case import Case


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
