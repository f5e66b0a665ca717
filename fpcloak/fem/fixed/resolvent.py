"""The Laplace transform of the solution at one real or complex s."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fpcloak.fem.discretisation.operators import Operators


class Resolvent:
    """The factors of K + sM. PETSc's numbers are real here, so they are SciPy's."""

    def __init__(self, operators: Operators, matrix: sparse.csr_array) -> None:
        self._operators, self._matrix, self._free = operators, matrix, operators.free > 0
        inner = sparse.csc_array(matrix[self._free][:, self._free])
        self._factors = splu(inner, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})

    def solve(self, load: Any) -> tuple[Any, Any]:
        """u, and its flux into the sinks."""
        u = np.zeros(len(load), self._matrix.dtype)
        u[self._free] = self._factors.solve(load[self._free].astype(u.dtype))
        residual = load - self._matrix @ u
        flux = self._operators.outflow(residual.real, u.real)[:-1]
        if np.iscomplexobj(u):
            flux = flux + 1j * self._operators.outflow(residual.imag, u.imag)[:-1]
        return u, flux

    def adjoint(self, goal: Any) -> Any:
        """The ψ with which goal·flux changes by −ψ·δ(K + sM) u, but for the sinks' own change."""
        sinks, adjoint = self._operators.sinks, np.zeros(len(self._free), complex)
        real, imaginary = (sinks.adjoint(part) for part in (goal.real, goal.imag))
        adjoint[sinks.dofs], right = (a + 1j * b for a, b in zip(real, imaginary, strict=True))
        right -= adjoint @ self._matrix
        adjoint[self._free] = self._factors.solve(right[self._free], "T")
        return adjoint
