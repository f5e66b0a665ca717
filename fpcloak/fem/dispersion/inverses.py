"""Invert the matrices of a preconditioner: by their factors, or by one cycle of multigrid."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from fpcloak.arrays import Array
from fpcloak.fem.algebra.petsc_solver import MUMPS, Options, PetscSolver
from fpcloak.fem.dispersion.unknowns import PlacedUnknowns

# Up to so many unknowns, by dimension, one rank with SciPy's factors is faster than all with MUMPS.
SMALL = {1: 10**9, 2: 30_000, 3: 3_000}
_FACTORS = MUMPS | {"pc_type": "lu"}
_MULTIGRID: Options = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_agg_nsmooths": 0,  # smoothed aggregates need symmetry
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 2000,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_richardson_scale": 0.8,
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
}


class Inverse(Protocol):
    def __call__(self, right: Array, transposed: bool) -> Array:
        """Apply the inverse of a matrix, or of its transpose. Collective."""


class Inverses:
    """This makes inverses, which are exact if it is to ``factorise``. All it does is collective."""

    is_symmetric = False

    def __init__(self, unknowns: PlacedUnknowns, factorise: bool) -> None:
        self.factorise, self.total = factorise, unknowns.total
        self._unknowns, self._solvers = unknowns, list[_Unchecked]()

    def of(self, matrix: sparse.csr_array) -> Inverse:
        """Return the inverse of a matrix, of which this rank has these rows."""
        unknowns = self._unknowns
        is_small = unknowns.comm.size == 1 and unknowns.count <= SMALL[unknowns.dimension]
        if self.factorise and is_small:
            return _by_scipy(matrix)
        indices = (each.astype(PETSc.IntType) for each in (matrix.indptr, matrix.indices))
        sizes = ((unknowns.own_size, None),) * 2
        shared = PETSc.Mat().createAIJ(sizes, csr=(*indices, matrix.data), comm=unknowns.comm)
        self._solvers.append(_Unchecked(shared, self, _FACTORS if self.factorise else _MULTIGRID))
        return self._solvers[-1].solve

    @contextmanager
    def closing(self) -> Iterator["Inverses"]:
        """Give these inverses, and free them when the context ends without an error."""
        try:
            yield self
        finally:
            for solver in self._solvers:
                solver.forget_options()
        for solver in self._solvers:
            solver.close()


def _by_scipy(matrix: sparse.csr_array) -> Inverse:
    # K's columns sum to 0, so its diagonal is mostly a safe pivot.
    options = {"SymmetricMode": True}
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options=options)
    return lambda right, transposed: factors.solve(right, "T" if transposed else "N")


class _Unchecked(PetscSolver):
    """This solver applies PETSc's method once. The iterations around it check the result."""

    _remedy = 'Try fem.solver = "direct", a milder medium, or a lower fem.max_unknowns.'

    def __init__(self, matrix: PETSc.Mat, inverses: Inverses, options: Options) -> None:
        super().__init__(matrix, inverses, definite=False)  # type: ignore[arg-type]
        self._create_method(options, {})
        self._read_options()

    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        return self._apply_inverse(np.asarray(right), transposed, 0.0)

    def _apply_inverse(self, right: Array, transposed: bool, relative: float) -> Array:
        return self._run(right, transposed)
