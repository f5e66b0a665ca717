"""Find the Laplace transforms of the solution and its adjoint at many complex s, for gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.fem.discretisation.operators import Operators

_LARGEST_SPACE, _CHECK_EVERY, _TOLERANCE = 200, 4, 1e-9


class Resolvent:
    """A resolvent holds the LU factors of K + sM, where s is the real ``shift``."""

    def __init__(self, operators: Operators, shift: float) -> None:
        self._operators, self._shift, self._free = operators, shift, operators.free > 0
        stiffness, self.mass = operators.in_scipy()
        self._matrix = stiffness + shift * self.mass
        inner = sparse.csc_array(self._matrix[self._free][:, self._free])
        try:
            self._factors = splu(inner, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise ComputationError(
                "The matrix of this medium is singular to rounding. Take a milder potential."
            ) from error

    def _inverse(self, load: Array, transpose: str = "N") -> Array:
        u = np.zeros(len(load))
        u[self._free] = self._factors.solve(load[self._free], transpose)
        return u

    def at(self, nodes: Any) -> tuple[Any, Any]:
        """Return the transforms of the source's u and flux at complex s, as [node][entry]."""
        load, outflow, offsets = self._operators.load, self._operators.outflow, nodes - self._shift
        u = _shifted(self._inverse(load), lambda v: self._inverse(self.mass @ v), offsets)
        residuals = load - (self._matrix @ u.T + offsets * (self.mass @ u.T)).T
        fluxes = [
            outflow(residual.real, own.real) + 1j * outflow(residual.imag, own.imag)
            for residual, own in zip(residuals, u, strict=True)
        ]
        return u, np.array(fluxes)[:, :-1]

    def adjoint(self, goal: Array, nodes: Any) -> Any:
        """Return the adjoint ψ at each node, with which goal·flux changes by −ψ·δ(K + sM) u.

        That leaves out the change of the sinks themselves.
        """
        sinks, first, mass = self._operators.sinks, np.zeros(len(self._free)), self.mass.T
        first[sinks.dofs], right = sinks.adjoint(goal)
        first += self._inverse(right - first @ self._matrix, "T")
        return _shifted(first, lambda v: self._inverse(mass @ v, "T"), nodes - self._shift)


def _shifted(first: Array, apply: Callable[[Array], Array], offsets: Any) -> Any:
    """Return (1 + offset·A)⁻¹ first for each offset, from one Arnoldi space of A = ``apply``."""
    norm, basis = np.linalg.norm(first), np.empty((_LARGEST_SPACE + 1, len(first)))
    basis[0], projected = first / (norm or 1), np.zeros((_LARGEST_SPACE + 1, _LARGEST_SPACE))
    for size in range(1, _LARGEST_SPACE + 1):
        new = apply(basis[size - 1])
        for _ in range(2):  # once leaves rounding that grows
            overlaps = basis[:size] @ new
            new -= overlaps @ basis[:size]
            projected[:size, size - 1] += overlaps
        projected[size, size - 1] = rest = np.linalg.norm(new)
        basis[size] = new / (rest or 1)
        if size % _CHECK_EVERY == 0:
            matrices = np.eye(size) + offsets[:, None, None] * projected[:size, :size]
            amplitudes = np.linalg.solve(matrices, np.eye(size)[0])
            if rest * np.abs(offsets * amplitudes[:, -1]).max() < _TOLERANCE:
                real, imaginary = (
                    part @ basis[:size] for part in (amplitudes.real, amplitudes.imag)
                )
                return norm * (real + 1j * imaginary)
    raise ComputationError(
        "The gradient did not converge. Bring output.times closer together, or weaken the drift."
    )
