"""Solving (K + σM) u = f with u = 0 on the sinks."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.operators import Operators
from fpcloak.fem.space import Space

# Beyond these many unknowns a factorisation costs more time or memory than it saves.
DIRECT_LIMIT = {2: 5_000_000, 3: 300_000}
# Below these, PETSc's own factorisation has less overhead than MUMPS.
_SMALL = {2: 30_000, 3: 3_000}
_ITERATIVE: dict[str, object] = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-11,
    "ksp_max_it": 2000,
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "cholesky",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
    "pc_mg_galerkin": "both",
}
_UNSYMMETRIC: dict[str, object] = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "mg_coarse_pc_type": "lu",
    "mg_levels_ksp_type": "gmres",
    "mg_levels_ksp_max_it": 3,
    "mg_levels_pc_type": "bjacobi",
}
# The preconditioners that solve a system by themselves. Any other needs iterations around it.
_FACTORISATIONS = ("cholesky", "lu")
# Backward errors: a solution is corrected until it has the first, and refused above the second.
_WANTED, _TOLERATED = 1e-12, 1e-10
_serial_numbers = count()


def is_direct(solver: str, dimension: int, unknowns: int) -> bool:
    return solver == "direct" or (solver == "auto" and unknowns <= DIRECT_LIMIT[dimension])


class Solver:
    """A PETSc solver on arrays, which checks each solution. Every method is collective.

    ``fem.solver`` and ``fem.petsc_options`` override its settings, unless it must ``factorise``:
    iterations leave the same error in every entry, which would drown the tiny ones.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        operators: Operators,
        definite: bool = True,
        factorise: bool = False,
    ) -> None:
        space, settings = operators.space, operators.domain.scaled.case.fem
        dimension, comm = operators.domain.scaled.dimension, operators.domain.comm
        self._matrix, self._ksp = matrix, PETSc.KSP().create(comm)
        self._solution, self._right = matrix.createVecs()
        self._total = operators.domain.total
        matrix.getDiagonal(self._right)
        self._scale = np.sqrt(np.maximum(np.abs(self._right.array), np.finfo(float).tiny))
        self._symmetric = operators.medium.self_adjoint
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        matrix.setOption(PETSc.Mat.Option.SPD, definite and self._symmetric)
        self._ksp.setOperators(matrix)
        # Before the multigrid levels are made, which copy the prefix.
        prefix = f"fpcloak{next(_serial_numbers)}_"
        self._ksp.setOptionsPrefix(prefix)
        matrix.setOptionsPrefix(prefix)
        self._database = PETSc.Options(prefix)
        small = comm.size == 1 and matrix.size[0] < _SMALL[dimension]
        options: dict[str, object] = {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if self._symmetric else "lu",
            "pc_factor_mat_solver_type": "petsc" if small else "mumps",
            "mat_mumps_icntl_14": 100,  # its estimate of the workspace is often too low
            "mat_mumps_icntl_20": 0,  # its distributed right-hand side is much slower
        }
        if small:
            options |= {"pc_factor_mat_ordering_type": "qmd", "pc_factor_zeropivot": 0}
        factorise = factorise or not definite
        given = {} if factorise else settings.petsc_options
        self._given = {key.lstrip("-").lower(): value for key, value in given.items()}
        direct = factorise or is_direct(settings.solver, dimension, space.unknowns)
        if not direct or self._given.get("pc_type", "lu") not in _FACTORISATIONS:
            options = _ITERATIVE | ({} if self._symmetric else _UNSYMMETRIC)
            if "pc_type" not in self._given:
                self._coarsen_to_linear_elements(operators)
        if self._given.get("pc_type") == "cholesky" and not self._symmetric:
            raise InputError(
                "This medium's matrices are not symmetric. In fem.petsc_options, "
                'use pc_type = "lu".'
            )
        self._set_up(options | self._given)

    def _coarsen_to_linear_elements(self, operators: Operators) -> None:
        space, pc = operators.space, self._ksp.getPC()
        prolongation = interpolation_matrix(Space(space.domain, 1).functions, space.functions)
        prolongation.assemble()
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, prolongation)
        prolongation.destroy()

    def _set_up(self, options: dict[str, object]) -> None:
        self._options = dict.fromkeys(options)
        for key, value in options.items():
            self._database[key] = value
        try:
            self._ksp.setFromOptions()
        except PETSc.Error as error:
            self.close()
            raise InputError(
                f"PETSc refused fem.petsc_options: {_reason(error)}. Correct or remove them."
            ) from error

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """The solution, corrected by its residual for as long as that is needed and helps."""
        transposed = transposed and not self._symmetric
        solution, previous = self._apply_inverse(right, transposed), np.inf
        while True:
            residual, error = self._residual(solution, right, transposed)
            if error <= _WANTED or not error < previous / 2:
                break
            solution, previous = solution + self._apply_inverse(residual, transposed), error
        if not error <= _TOLERATED:
            raise self._failure(f"it left a relative residual of {error:.0e}")
        return solution

    def _residual(self, solution: Array, right: Array, transposed: bool) -> tuple[Array, float]:
        """f − Au, and ‖f − Au‖/(‖u‖ + ‖f‖) of the system that is scaled to a unit diagonal."""
        self._solution.array[:] = solution
        multiply = self._matrix.multTranspose if transposed else self._matrix.mult
        multiply(self._solution, self._right)
        residual = right - self._right.array
        scaled = (residual / self._scale, solution * self._scale, right / self._scale)
        left, *sizes = np.sqrt(self._total(np.array([part @ part for part in scaled])))
        return residual, float(left / sum(sizes)) if left else 0.0

    def _apply_inverse(self, right: Array, transposed: bool) -> Array:
        self._right.array[:] = right
        try:
            solve = self._ksp.solveTranspose if transposed else self._ksp.solve
            solve(self._right, self._solution)
        except PETSc.Error as error:
            raise self._failure(_reason(error)) from error
        if (code := self._ksp.getConvergedReason()) <= 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
            raise self._failure(names.get(code, f"reason {code}"))
        return self._solution.array.copy()

    def _failure(self, reason: str) -> ComputationError:
        remedy = 'Try fem.solver = "direct", a milder medium, or a lower fem.max_unknowns.'
        if self._given:
            remedy = f"Correct or remove fem.petsc_options ({', '.join(self._given)})."
        return ComputationError(f"PETSc's linear solver failed ({reason}). {remedy}")

    def unused_options(self) -> frozenset[str]:
        """Those of ``fem.petsc_options`` that PETSc has not read. Ask after a solve."""
        prefix = self._ksp.getOptionsPrefix()
        return frozenset(key for key in self._given if not PETSc.Options().used(prefix + key))

    def forget_options(self) -> None:
        """Otherwise PETSc lists them as unused when the process ends."""
        for key in self._options:
            del self._database[key]

    def close(self) -> None:
        self.forget_options()
        for handle in (self._ksp, self._matrix, self._solution, self._right):
            handle.destroy()


def _reason(error: PETSc.Error) -> str:
    return str(error).strip().splitlines()[-1].removeprefix("[0] ")


@contextmanager
def solver_of(matrix: PETSc.Mat, operators: Operators, factorise: bool = False) -> Iterator[Solver]:
    solver = Solver(matrix, operators, factorise=factorise)
    try:
        yield solver
    finally:
        solver.forget_options()
    # Not on errors: closing is collective, so a rank that failed alone would wait here for ever.
    solver.close()
