"""The matrices K and M of a medium on a space."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fpcloak.arrays import Array
from fpcloak.fem.forms import Forms, Quadrature, forms, lagrange_element, quadrature
from fpcloak.fem.medium import EdgeTerms, FacetTerm, PulledBack
from fpcloak.fem.space import Space
from fpcloak.fem.tabulated import tabulated


def integration(dimension: int, degree: int, self_adjoint: bool) -> Quadrature:
    """What ``assembled`` integrates with: compiled forms in 2D, and the bare rule in 3D."""
    return forms(2, degree, self_adjoint) if dimension == 2 else quadrature(3, degree)


def assembled(
    space: Space, rule: Quadrature, values: PulledBack, edges: EdgeTerms
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The stiffness and the mass. Collective."""
    if isinstance(rule, Forms):
        return _by_forms(space, rule, values, edges)
    return tabulated(space, rule, values, edges)


def _by_forms(
    space: Space, forms: Forms, values: PulledBack, edges: EdgeTerms
) -> tuple[PETSc.Mat, PETSc.Mat]:
    in_stiffness, trial = {forms.conductivity: values.conductivity}, space.functions
    if values.transport is not None:
        in_stiffness[forms.transport] = values.transport
        element = lagrange_element(space.domain.scaled.dimension, space.degree, broken=True)
        trial = fem.functionspace(space.domain.mesh, element)
    stiffness = _matrix(space, trial, forms.stiffness, in_stiffness, edges.facets)
    mass = _matrix(space, trial, forms.mass, {forms.capacity: values.capacity}, [])
    if trial is space.functions:
        return stiffness, mass
    sharing = _sharing(space, trial, edges.scales)
    products = stiffness.matMult(sharing), mass.matMult(sharing)
    for matrix in (stiffness, mass, sharing):
        matrix.destroy()
    return products


def _matrix(
    space: Space, trial: Any, form: Any, coefficients: dict[Any, Array], facets: list[FacetTerm]
) -> PETSc.Mat:
    mesh, functions = space.domain.mesh, {}
    for symbol, values in coefficients.items():
        functions[symbol] = function = fem.Function(fem.functionspace(mesh, symbol.ufl_element()))
        dofs = function.function_space.dofmap.list
        width = function.function_space.dofmap.index_map_bs
        function.x.array.reshape(-1, width)[dofs] = values.reshape(*dofs.shape, width)
    matrix = assemble_matrix(
        fem.create_form(form, [space.functions, trial], mesh, {}, functions, {})
    )
    for term in facets:
        rows, columns = (dofs[term.cells] for dofs in (space.cell_dofs, trial.dofmap.list))
        matrix.setValuesLocalRCV(rows, columns, term.blocks.reshape(len(rows), -1), addv=True)
    matrix.assemble()
    return matrix


def _sharing(space: Space, broken: Any, scales: Array | None) -> PETSc.Mat:
    """Takes the shared unknowns to each cell's own."""
    order = np.argsort(broken.dofmap.list.ravel())
    columns = space.global_numbers(space.cell_dofs).ravel()[order].astype(PETSc.IntType)
    entries = np.ones(len(order)) if scales is None else scales.ravel()[order]
    sizes = (len(order), None), (space.stop - space.start, None)
    rows = np.arange(len(order) + 1, dtype=PETSc.IntType)
    return PETSc.Mat().createAIJ(sizes, csr=(rows, columns, entries), comm=space.domain.comm)
