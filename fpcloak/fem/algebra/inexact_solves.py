"""Decide how loosely each direction of the Krylov space may be solved for.

The outflow is Σ c_j(t)·outflow(K⁻¹M v_j), and the c_j fall fast with j. So the error that a solve
leaves counts for less and less, and the last ones need only a digit or two.
"""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.krylov import KrylovSpace

_LOOSEST = 1e-2


class InexactSolves:
    """This loosens a Krylov space's solves, so that each adds about ``share`` of error."""

    def __init__(self, space: KrylovSpace, times: Array, share: float) -> None:
        self._space, self._times, self._share = space, times, share
        # Of each direction's K⁻¹M·v, in energy.
        self._sizes, self._errors = np.zeros((2, len(space.basis)))

    def loosen(self) -> None:
        """Record the newest direction's error, and set that allowed in the next solves.

        Collective.
        """
        space, n = self._space, self._space.size
        if not (self._share and space.latest):
            return
        weighted, time_integral = space.latest
        self._sizes[n - 1] = np.sqrt(abs(space.system.total(weighted @ time_integral)))
        self._errors[n - 1] = space.resolvents.allowed_error * self._sizes[n - 1]
        if n == 1:  # an early direction alone tells nothing of how much the slow one will count
            return
        influence = np.abs(space.projected().at(self._times)).max(axis=0) * self._sizes[:n]
        # Two directions, since the poles take turns.
        space.resolvents.allowed_error = self._share / max(
            influence[-2:].max(), self._share / _LOOSEST
        )

    def error(self) -> float:
        """Return the error of the inexact solves: the peak in time of Σ |c_j|·error(K⁻¹M v_j)."""
        if not (self._share and self._space.size):
            return 0.0
        coordinates = np.abs(self._space.projected().at(self._times))
        return float((coordinates @ self._errors[: self._space.size]).max()) + self._share
