"""The two things for which DOLFINx has no public call. Only this module imports ``dolfinx.cpp``."""

from typing import Any

from dolfinx import cpp, mesh
from petsc4py import PETSc

from fpcloak.arrays import Counts


def mesh_of(comm: Any, topology: Any, geometry: Any, ufl_domain: Any) -> Any:
    """A mesh from a topology and a geometry that were made apart."""
    joined = cpp.mesh.Mesh_float64(comm, topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(joined, ufl_domain)


def empty_matrix(comm: Any, index_map: Any, cell_dofs: Counts) -> PETSc.Mat:
    """With room for every pair of unknowns in a cell. The public call needs a compiled form."""
    pattern = cpp.la.SparsityPattern(comm, [index_map] * 2, [1, 1])
    for dofs in cell_dofs:
        pattern.insert(dofs, dofs)
    pattern.finalize()
    return cpp.la.petsc.create_matrix(comm, pattern, None)
