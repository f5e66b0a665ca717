"""Do the things for which DOLFINx has no public call. Only this module imports ``dolfinx.cpp``."""

from pathlib import Path
from typing import Any

from dolfinx import cpp, fem, mesh
from ffcx.codegeneration import jit
from mpi4py import MPI
from petsc4py import PETSc

from fpcloak.arrays import Counts


def mesh_of(comm: Any, topology: Any, geometry: Any, ufl_domain: Any) -> Any:
    """Return the DOLFINx mesh of a topology and a geometry that were made apart."""
    joined = cpp.mesh.Mesh_float64(comm, topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(joined, ufl_domain)


def empty_matrix(
    comm: Any, index_map: Any, cell_dofs: Counts, columns: tuple[Any, Counts] | None = None
) -> PETSc.Mat:
    """Return an empty matrix with room for every pair of unknowns that share a cell.

    The ``columns`` may have an index map and unknowns of their own. DOLFINx's public call for this
    needs a compiled form.
    """
    column_map, column_dofs = columns or (index_map, cell_dofs)
    pattern = cpp.la.SparsityPattern(comm, [index_map, column_map], [1, 1])
    for pair in zip(cell_dofs, column_dofs, strict=True):
        pattern.insert(*pair)
    pattern.finalize()
    return cpp.la.petsc.create_matrix(comm, pattern, None)


def form_if_cached(form: Any, options: dict[str, Any]) -> Any:
    """Return the compiled form if FFCx's cache holds it whole, and otherwise None.

    Only FFCx knows the name under which it would keep the form, so its own look-up is watched.
    """
    look_up = jit.get_cached_module

    def look_up_if_ready(name: str, objects: Any, directory: Any, *others: Any) -> Any:
        is_ours = Path(directory) == options["cache_dir"]
        if is_ours and not Path(directory, f"{name}.c.cached").exists():
            raise FileNotFoundError(name)
        return look_up(name, objects, directory, *others)

    jit.get_cached_module = look_up_if_ready
    try:
        return fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
    except (OSError, ImportError):
        return None
    finally:
        jit.get_cached_module = look_up
