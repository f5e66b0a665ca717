"""Solve with a matrix on a mesh: by its factors, or by iterations with two levels."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.fem.algebra.initial_guesses import Guesses
from fpcloak.fem.algebra.petsc_solver import PetscSolver
from fpcloak.fem.algebra.preconditioner import Smoother, TwoLevels
from fpcloak.fem.algebra.solver_choice import MeshUnknowns, SolverChoice

# The relative errors at which iterations stop: in a solution's energy, and in its values where it
# has no energy.
_EXACT, _EXACT_WITHOUT_SYMMETRY = 1e-11, 3e-13


class Solver(PetscSolver):
    """This solver inverts a matrix on a mesh.

    ``fem.solver`` and ``fem.petsc_options`` override its settings, unless it must ``factorise``:
    iterations leave the same error in every entry, which would drown the tiny ones.
    It borrows the smoother of a solver that is enough ``like`` it.
    """

    _remedy = 'Try fem.solver = "direct", a milder medium, or a lower fem.max_unknowns.'

    def __init__(
        self,
        matrix: PETSc.Mat,
        system: MeshUnknowns,
        definite: bool = True,
        factorise: bool = False,
        like: "Solver | None" = None,
    ) -> None:
        super().__init__(matrix, system, definite)
        self._system = system
        self._set_up(SolverChoice.of(system, factorise or not definite), like)

    def _set_up(self, choice: SolverChoice, like: "Solver | None" = None) -> None:
        self._choice, self.is_direct = choice, choice.direct
        self.can_relax = choice.has_two_levels and self._symmetric and not choice.given
        # Another degree's solutions are close in energy, but leave a large residual.
        self.gains_from_a_start = self._symmetric and not choice.direct
        self._create_method(choice.options(), choice.given)
        self._guesses: Guesses | None = None
        if not choice.direct:
            self._guesses = Guesses(self._multiply, self._total, self._scale, self._symmetric)
        self._levels = self._two_levels(like) if choice.has_two_levels else None
        self._read_options(self._levels.coarse if self._levels else None)

    def _two_levels(self, like: "Solver | None") -> TwoLevels:
        """Install the two-level preconditioner, with the smoother of a solver ``like`` this."""
        system, pc = self._system, self._ksp.getPC()
        if like and like._levels and self._resembles(like):
            smoother = like._levels.smoother
        else:
            smoother = Smoother(self._matrix, system.spaces, self._symmetric)
        levels = TwoLevels(self._matrix, system.spaces, system.free, smoother)
        pc.setType("python")
        pc.setPythonContext(levels)
        if self._symmetric:  # products are limited by the memory that they read
            self._matrix = _converted(self._matrix, "sbaij")
        return levels

    def _resembles(self, other: "Solver") -> bool:
        """Return whether the two matrices' diagonals are within a fifth of each other."""
        unlike = np.abs((other._scale / self._scale) ** 2 - 1) > 0.2
        return not self._total(np.count_nonzero(unlike))

    def start_from(self, vectors: Array) -> None:
        if self._guesses:
            self._guesses.start_from(vectors)

    def remember(self, vector: Array) -> None:
        if self._guesses:
            self._guesses.remember(vector)

    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        """Solve for one right side, and factorise after all if iterations fail and that is allowed.

        The ``allowed_error`` is relative and in energy, and loses no mass.
        """
        transposed, allowed = transposed and not self._symmetric, allowed_error * self.can_relax
        try:
            solution, residual = self._checked(right, transposed, allowed)
            return self._balanced(solution, residual) if allowed else solution
        except ComputationError:
            if not self._choice.has_fallback:
                raise
        self._system.may_factorise()
        self._close_method()
        if self._symmetric:  # PETSc cannot reorder half a matrix
            self._matrix = _converted(self._matrix, "aij")
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._set_up(self._choice.factorising())
        return super().solve(right, transposed)

    def _first_solution(
        self, right: Array, transposed: bool, allowed: float
    ) -> tuple[Array, Array]:
        """Solve once, from a guess if there is one, and return the solution and its residual."""
        relative = max(allowed, _EXACT if self._symmetric else _EXACT_WITHOUT_SYMMETRY)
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
        free = self._system.free
        return solution + self._total(free @ residual) / self._energy_of_constant * free

    @cached_property
    def _energy_of_constant(self) -> Array:
        return self._total(self._system.free @ self._multiply(self._system.free))

    def _apply_inverse(
        self, right: Array, transposed: bool, relative: float, absolute: float = 0.0
    ) -> Array:
        if self._levels and not self._given:
            self._ksp.setTolerances(rtol=relative, atol=absolute)
        return self._run(right, transposed)

    def _close_method(self) -> None:
        super()._close_method()
        if self._levels:
            self._levels.close()
        self._guesses = None


def _converted(matrix: PETSc.Mat, layout: str) -> PETSc.Mat:
    """Return a matrix stored whole ("aij") or as its upper half ("sbaij").

    The matrix that is given is destroyed. Collective.
    """
    converted = matrix.convert(layout, PETSc.Mat())
    matrix.destroy()
    return converted
