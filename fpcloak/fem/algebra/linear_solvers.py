"""Solve (K + σM) u = f with u = 0 on the sinks."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from itertools import count
from typing import Self

import numpy as np
from petsc4py import PETSc

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.algebra.initial_guesses import Guesses
from fpcloak.fem.algebra.preconditioner import Smoother, TwoLevels
from fpcloak.fem.algebra.solver_choice import SolverChoice
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.runtime.resources import require_memory

# Backward errors: a solution is corrected until it has the first, and refused above the second.
_WANTED, _TOLERATED = 1e-12, 1e-10
# The relative errors at which iterations stop: in a solution's energy, in its values where it has
# no energy, and in a correction to it.
_EXACT, _EXACT_WITHOUT_SYMMETRY, _CORRECTED = 1e-11, 3e-13, 1e-3
_serial_numbers = count()


class Solver:
    """A solver runs PETSc on NumPy arrays, and checks each solution. Every method is collective.

    ``fem.solver`` and ``fem.petsc_options`` override its settings, unless it must ``factorise``:
    iterations leave the same error in every entry, which would drown the tiny ones.
    It takes over the matrix, and borrows the smoother of a solver that is enough ``like`` it.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        operators: Operators,
        definite: bool = True,
        factorise: bool = False,
        like: "Solver | None" = None,
    ) -> None:
        self._matrix, self._operators, self._total = matrix, operators, operators.domain.total
        self._solution, self._right = matrix.createVecs()
        matrix.getDiagonal(self._right)
        self._scale = np.sqrt(np.maximum(np.abs(self._right.array), np.finfo(float).tiny))
        self._symmetric, self.iterations = operators.medium.self_adjoint, 0
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        matrix.setOption(PETSc.Mat.Option.SPD, definite and self._symmetric)
        self._set_up(SolverChoice.of(operators, factorise or not definite), like)

    def _set_up(self, choice: SolverChoice, like: "Solver | None" = None) -> None:
        """Create PETSc's solver for this choice, with its options under a prefix of their own."""
        self._choice, self._ksp = choice, PETSc.KSP().create(self._matrix.comm)
        self._levels: TwoLevels | None = None
        self._guesses: Guesses | None = None
        prefix = f"fpcloak{next(_serial_numbers)}_"
        self._database, self._options = PETSc.Options(prefix), choice.options()
        for key, value in self._options.items():
            self._database[key] = value
        if not choice.direct:
            self._guesses = Guesses(self._multiply, self._total, self._scale, self._symmetric)
        if choice.has_two_levels:
            self._levels = self._two_levels(like)
        self._ksp.setOperators(self._matrix)
        self._ksp.setOptionsPrefix(prefix)
        self._matrix.setOptionsPrefix(prefix)
        try:
            self._ksp.setFromOptions()
            if self._levels:
                self._levels.coarse.setOptionsPrefix(prefix + "mg_coarse_")
                self._levels.coarse.setFromOptions()
        except PETSc.Error as error:
            self.close()
            raise InputError(
                f"PETSc refused fem.petsc_options: {_reason(error)}. Correct or remove them."
            ) from error

    def _two_levels(self, like: "Solver | None") -> TwoLevels:
        """Install the two-level preconditioner, with the smoother of a solver ``like`` this."""
        operators, pc = self._operators, self._ksp.getPC()
        if like and like._levels and self._resembles(like):
            smoother = like._levels.smoother
        else:
            smoother = Smoother(self._matrix, operators.space, self._symmetric)
        levels = TwoLevels(self._matrix, operators.space, operators.free, smoother)
        pc.setType("python")
        pc.setPythonContext(levels)
        if self._symmetric:  # products are limited by the memory that they read
            self._matrix = _converted(self._matrix, "sbaij")
        return levels

    def _resembles(self, other: "Solver") -> bool:
        """Return whether the two matrices' diagonals are within a fifth of each other."""
        unlike = np.abs((self._scale / other._scale) ** 2 - 1) > 0.2
        return not self._total(np.array([np.count_nonzero(unlike)]))[0]

    @property
    def is_direct(self) -> bool:
        return self._choice.direct

    @property
    def can_relax(self) -> bool:
        """Return whether a solve is cheaper when it has some ``allowed_error``."""
        return self._choice.has_two_levels and self._symmetric and not self._choice.given

    @property
    def gains_from_a_start(self) -> bool:
        """Return whether another degree's solutions would speed up the iterations.

        They are close in energy but leave a large residual, so only a symmetric solver gains.
        """
        return not self._choice.direct and self._symmetric

    def start_from(self, vectors: Array) -> None:
        """Let iterations start from combinations of these vectors, given as [vector][unknown]."""
        if self._guesses:
            self._guesses.start_from(vectors)

    def remember(self, vector: Array) -> None:
        """Add a vector to those from which the first guesses of later solves are combined."""
        if self._guesses:
            self._guesses.remember(vector)

    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        """Solve for one right side, and factorise after all if iterations fail and that is allowed.

        The ``allowed_error`` is relative and in energy, and loses no mass.
        """
        try:
            return self._checked(
                right, transposed and not self._symmetric, allowed_error * self.can_relax
            )
        except ComputationError:
            if not self._choice.has_fallback:
                raise
        require_room_to_factorise(self._operators)
        self._close_method()
        if self._symmetric:  # PETSc cannot reorder half a matrix
            self._matrix = _converted(self._matrix, "aij")
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._set_up(self._choice.factorising())
        return self._checked(right, transposed and not self._symmetric, 0.0)

    def _checked(self, right: Array, transposed: bool, allowed_error: float) -> Array:
        """Solve, correct by the residual for as long as that helps, and refuse a poor solution."""
        solution, residual = self._first_solution(right, transposed, allowed_error)
        error, previous = self._backward_error(residual, solution, right), np.inf
        while error > max(_WANTED, allowed_error) and error < previous / 2:
            solution = solution + self._apply_inverse(residual, transposed, _CORRECTED)
            residual = right - self._multiply(solution, transposed)
            error, previous = self._backward_error(residual, solution, right), error
        if not error <= max(_TOLERATED, allowed_error):
            raise self._failure(f"it left a relative residual of {error:.0e}")
        return self._balanced(solution, residual) if allowed_error else solution

    def _first_solution(
        self, right: Array, transposed: bool, allowed_error: float
    ) -> tuple[Array, Array]:
        """Solve once, from a guess if there is one, and return the solution and its residual."""
        relative = max(allowed_error, _EXACT if self._symmetric else _EXACT_WITHOUT_SYMMETRY)
        if transposed or not self._guesses:
            solution = self._apply_inverse(right, transposed, relative)
            return solution, right - self._multiply(solution, transposed)
        guess = self._guesses.of(right)
        # In the norm by which the iterations measure their error.
        size = float(abs(self._total(guess @ (right if self._symmetric else guess)))) ** 0.5
        missed = right - self._multiply(guess)
        correction = self._apply_inverse(missed, False, relative, relative * size)
        if not self._ksp.getIterationNumber():
            return guess, missed
        image = self._multiply(correction)
        self._guesses.remember_correction(correction, image)
        return guess + correction, missed - image

    def _balanced(self, solution: Array, residual: Array) -> Array:
        """Add to a solution Galerkin's correction along the constant, so its residual sums to 0."""
        free = self._operators.free
        return solution + self._total(free @ residual) / self._energy_of_constant * free

    @cached_property
    def _energy_of_constant(self) -> Array:
        return self._total(self._operators.free @ self._multiply(self._operators.free))

    def _multiply(self, vector: Array, transposed: bool = False) -> Array:
        self._solution.array[:] = vector
        multiply = self._matrix.multTranspose if transposed else self._matrix.mult
        multiply(self._solution, self._right)
        return self._right.array.copy()

    def _backward_error(self, residual: Array, solution: Array, right: Array) -> float:
        """Return ‖f − Au‖/(‖u‖ + ‖f‖) for the system scaled to a unit diagonal."""
        scaled = (residual / self._scale, solution * self._scale, right / self._scale)
        left, *sizes = np.sqrt(self._total(np.array([part @ part for part in scaled])))
        return float(left / sum(sizes)) if left else 0.0

    def _apply_inverse(
        self, right: Array, transposed: bool, relative: float, absolute: float = 0.0
    ) -> Array:
        """Run PETSc's solver once, and raise a ``ComputationError`` if it fails."""
        self._right.array[:] = right
        if self._levels and not self._choice.given:
            self._ksp.setTolerances(rtol=relative, atol=absolute)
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
        remedy = 'Try fem.solver = "direct", a milder medium, or a lower fem.max_unknowns.'
        if self._choice.given:
            remedy = f"Correct or remove fem.petsc_options ({', '.join(self._choice.given)})."
        return ComputationError(f"PETSc's linear solver failed ({reason}). {remedy}")

    def unused_options(self) -> frozenset[str]:
        """Return the keys of ``fem.petsc_options`` that PETSc has not read. Ask after a solve."""
        prefix = self._ksp.getOptionsPrefix()
        return frozenset(
            key for key in self._choice.given if not PETSc.Options().used(prefix + key)
        )

    def forget_options(self) -> None:
        """Remove this solver's options from PETSc, which would list them as unused at exit."""
        for key in self._options:
            del self._database[key]

    def _close_method(self) -> None:
        self.forget_options()
        self._ksp.destroy()
        if self._levels:
            self._levels.close()
        self._guesses = None

    def close(self) -> None:
        """Free the solver's PETSc objects, and its matrix."""
        self._close_method()
        for handle in (self._matrix, self._solution, self._right):
            handle.destroy()

    @contextmanager
    def closing(self) -> Iterator[Self]:
        """Give this solver, and close it when the context ends without an error."""
        try:
            yield self
        finally:
            self.forget_options()
        # Not on errors: closing is collective, so a rank that failed alone would wait for ever.
        self.close()


def require_room_to_factorise(operators: Operators) -> None:
    """Raise an error unless there is the memory to factorise the operators. Collective."""
    needed = SolverChoice.of(operators, factorise=True).bytes_for_each_rank
    subject = "The factorisation of a medium on which iterations converge slowly"
    require_memory(needed, subject, "Lower fem.max_unknowns.", operators.domain.comm)


def _converted(matrix: PETSc.Mat, layout: str) -> PETSc.Mat:
    """Return a matrix stored whole ("aij") or as its upper half ("sbaij").

    The matrix that is given is destroyed. Collective.
    """
    converted = matrix.convert(layout, PETSc.Mat())
    matrix.destroy()
    return converted


def _reason(error: PETSc.Error) -> str:
    return str(error).strip().splitlines()[-1].removeprefix("[0] ")


def solver_of(
    matrix: PETSc.Mat, operators: Operators, factorise: bool = False, like: Solver | None = None
) -> AbstractContextManager[Solver]:
    """Return a context manager that gives a ``Solver`` of the matrix, and then closes it."""
    return Solver(matrix, operators, factorise=factorise, like=like).closing()
