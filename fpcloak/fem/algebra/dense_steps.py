"""Step a small dense system that changes in time, by Radau IIA collocation on given steps.

With s nodes in a step the method has the order 2s − 1, and it damps the stiffest modes at once.
Steps that are given, and not chosen on the way, keep the result smooth in the coefficients.
"""

from typing import ClassVar
from weakref import WeakSet

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from fpcloak.arrays import Array
from fpcloak.fem.algebra.in_time.radau import collocation

# Corrections with the factors of a nearby system must shrink so fast, until they reach rounding.
_CONTRACTION, _ROUNDING = 0.01, 1e-14
_MOST_KEPT_BYTES = 2**28  # of the factors of all steps together


def radau(stages: int) -> tuple[Array, Array]:
    """Return the nodes of Radau IIA in the unit interval, and its Butcher matrix."""
    rule = collocation(stages)
    return rule.nodes[1:], rule.integrals[1:]


class _Factors:
    """The factors solve the equations of every step, for one set of rates.

    Two nodes of a step are coupled only by a multiple of the identity. So the first is eliminated
    by one small inverse, which halves the work of factorising the rest.
    """

    def __init__(self, derivative: Array, blocks: Array) -> None:
        """Factorise ``derivative`` ⊗ I, plus ``blocks`` [step][node][row][column] along it."""
        self._derivative, identity = derivative, np.eye(blocks.shape[-1])
        self._first = np.linalg.inv(blocks[:, 0] + derivative[0, 0] * identity)
        others = np.kron(derivative[1:, 1:].T, identity)
        through_first = np.outer(derivative[0, 1:], derivative[1:, 0])[:, None, :, None]
        self._lu = []
        # Each matrix is written transposed, which is the order that LAPACK works in.
        for first, own in zip(self._first, blocks[:, 1:], strict=True):
            matrix = -through_first * first.T[:, None].copy()
            np.einsum("iaib->iba", matrix)[:] += own
            matrix = matrix.reshape(others.shape)
            matrix += others
            self._lu.append(dgetrf(matrix.T, overwrite_a=True)[:2])
        self.nbytes = sum(lu.nbytes for lu, _ in self._lu)

    def sweep(self, sources: Array, start: Array) -> Array:
        """Solve the steps in turn, with ``sources`` added to their right sides."""
        found, derivative = np.empty(sources.shape), self._derivative
        of_start, into_first, of_first = (
            derivative.sum(axis=1)[:, None],
            derivative[0, 1:],
            derivative[1:, :1],
        )
        for first, lu, source, values in zip(self._first, self._lu, sources, found, strict=True):
            right = source + of_start * start
            values[1:].flat = dgetrs(*lu, (right[1:] - of_first * (first @ right[0])).ravel())[0]
            values[0], start = first @ (right[0] - into_first @ values[1:]), values[-1]
        return found


class Steps:
    """Steps go from 0 through these ``ends``. Their nodes are at the ``times`` [step][node].

    They keep the factors of their last solve, since a fit's differences are almost the same.
    """

    _keeping: ClassVar[WeakSet["Steps"]] = WeakSet()

    def __init__(self, ends: Array, stages: int) -> None:
        self._ends, self.lengths = ends, np.diff(ends, prepend=0.0)
        self._nodes, self._matrix = radau(stages)
        self.times = ends[:, None] - self.lengths[:, None] * (1 - self._nodes)
        self._derivative = np.linalg.inv(self._matrix)
        self._factors: _Factors | None = None
        self._solved = self._diagonal = np.empty(0)

    def solution(self, rates: Array, start: Array) -> Array:
        """Return the y [step][node][unknown] of dy/dt = −R y, from R as [step][node][row][column].

        It is not finite if the equations of a step are singular.
        """
        diagonal = rates.diagonal(axis1=2, axis2=3).copy()
        is_near = self._diagonal.shape == diagonal.shape and np.allclose(
            diagonal, self._diagonal, _CONTRACTION, 0
        )
        if is_near and (found := self._corrected(rates, start)) is not None:
            return found
        try:
            factors = _Factors(self._derivative, self.lengths[:, None, None, None] * rates)
        except np.linalg.LinAlgError:
            return np.full(diagonal.shape, np.nan)
        found = factors.sweep(np.zeros(diagonal.shape), start)
        kept = sum(each._factors.nbytes for each in self._keeping - {self} if each._factors)
        if kept + factors.nbytes < _MOST_KEPT_BYTES:
            self._factors, self._solved, self._diagonal = factors, found, diagonal
            self._keeping.add(self)
        return found

    def _corrected(self, rates: Array, start: Array) -> Array | None:
        """Return the solution by corrections to the kept one, or None if that is too far off."""
        found, before, of_start = self._solved, 1.0, self._derivative.sum(axis=1)[:, None]
        while self._factors:
            starts = np.vstack([start, found[:-1, -1]])[:, None]
            losses = self.lengths[:, None, None] * (rates @ found[..., None])[..., 0]
            residual = of_start * starts - self._derivative @ found - losses
            change = self._factors.sweep(residual, 0 * start)
            found = found + change
            # Each step counts against its own size, since late ones hold very little.
            size = np.max(np.abs(change).max(axis=(1, 2)) / np.abs(found).max(axis=(1, 2)))
            if size < _ROUNDING or (before < 1 and size * size / before < _ROUNDING):
                return found
            if not size < _CONTRACTION * before:
                break
            before = size
        return None

    def readers(self, times: Array) -> tuple[Array, Array]:
        """Return the matrices that take a rate at all nodes to its values and its integrals."""
        steps = np.minimum(np.searchsorted(self._ends, times), len(self._ends) - 1)
        lengths, rows = self.lengths[steps], np.arange(len(times))
        rule, places = collocation(len(self._nodes)), 1 - (self._ends[steps] - times) / lengths
        so_far, within = (rule.values(places, derivative) @ rule.integrals for derivative in (0, 1))
        is_over = np.arange(len(self._ends)) < steps[:, None]
        integrals = (is_over * self.lengths)[..., None] * self._matrix[-1]
        values = np.zeros(integrals.shape)
        values[rows, steps], integrals[rows, steps] = within, so_far * lengths[:, None]
        return values.reshape(len(times), -1), integrals.reshape(len(times), -1)
