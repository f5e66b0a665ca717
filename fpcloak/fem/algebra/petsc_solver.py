"""Run one of PETSc's solvers on NumPy arrays, with options of its own."""

from itertools import count

from petsc4py import PETSc

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.algebra.system import CheckedSolver, MatrixUnknowns

type Options = dict[str, object]

MUMPS: Options = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,  # its estimate of the workspace is often too low
    "mat_mumps_icntl_20": 0,  # its distributed right-hand side is much slower
}
_serial_numbers = count()


class PetscSolver(CheckedSolver):
    """A PETSc solver takes over a matrix. A subclass chooses the method and its preconditioner."""

    _remedy: str  # for a failure that no option of the user's has caused

    def __init__(self, matrix: PETSc.Mat, system: MatrixUnknowns, definite: bool = True) -> None:
        super().__init__(system)
        self._matrix, self.iterations = matrix, 0
        self._solution, self._right = matrix.createVecs()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        matrix.setOption(PETSc.Mat.Option.SPD, definite and self._symmetric)

    def _create_method(self, options: Options, given: Options) -> None:
        """Create PETSc's method, and store its options under a new prefix. The ``given`` win."""
        self._ksp, self._options = PETSc.KSP().create(self._matrix.comm), options | given
        self._given, self._prefix = given, f"fpcloak{next(_serial_numbers)}_"
        self._database = PETSc.Options(self._prefix)
        for key, value in self._options.items():
            self._database[key] = value
        self._ksp.setOptionsPrefix(self._prefix)

    def _read_options(self, coarse: PETSc.KSP | None = None) -> None:
        """Have the method read its options, and likewise a ``coarse`` solver of our own."""
        self._ksp.setOperators(self._matrix)
        self._matrix.setOptionsPrefix(self._prefix)
        try:
            self._ksp.setFromOptions()
            if coarse:
                coarse.setOptionsPrefix(self._prefix + "mg_coarse_")
                coarse.setFromOptions()
        except PETSc.Error as error:
            self.close()
            raise InputError(
                f"PETSc refused fem.petsc_options: {_reason(error)}. Correct or remove them."
            ) from error

    def _multiply(self, vector: Array, transposed: bool = False) -> Array:
        self._solution.array[:] = vector
        multiply = self._matrix.multTranspose if transposed else self._matrix.mult
        multiply(self._solution, self._right)
        return self._right.array.copy()

    def _diagonal(self) -> Array:
        self._matrix.getDiagonal(self._right)
        return self._right.array.copy()

    def _run(self, right: Array, transposed: bool) -> Array:
        """Run the method once, and raise a ``ComputationError`` if it fails."""
        self._right.array[:] = right
        try:
            solve = self._ksp.solveTranspose if transposed else self._ksp.solve
            solve(self._right, self._solution)
        except PETSc.Error as error:
            raise self._failure(_reason(error)) from error
        self.iterations += self._ksp.getIterationNumber()
        if (code := self._ksp.getConvergedReason()) <= 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
            raise self._failure(names.get(code, f"reason {code}"))
        return self._solution.array.copy()

    def _failure(self, reason: str) -> ComputationError:
        remedy = self._remedy
        if self._given:
            remedy = f"Correct or remove fem.petsc_options ({', '.join(self._given)})."
        return ComputationError(f"PETSc's linear solver failed ({reason}). {remedy}")

    def unused_options(self) -> frozenset[str]:
        return frozenset(key for key in self._given if not PETSc.Options().used(self._prefix + key))

    def forget_options(self) -> None:
        """Remove this solver's options from PETSc, which would list them as unused at exit."""
        for key in self._options:
            del self._database[key]

    def _close_method(self) -> None:
        self.forget_options()
        self._ksp.destroy()

    def close(self) -> None:
        """Free the solver's PETSc objects, and its matrix."""
        self._close_method()
        for handle in (self._matrix, self._solution, self._right):
            handle.destroy()


def _reason(error: PETSc.Error) -> str:
    return str(error).strip().splitlines()[-1].removeprefix("[0] ")
