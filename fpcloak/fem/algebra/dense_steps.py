"""Step a small dense system that changes in time, by Radau IIA collocation on given steps.

With s nodes in a step the method has the order 2s − 1, and it damps the stiffest modes at once.
Steps that are given, and not chosen on the way, keep the result smooth in the coefficients.
"""

import numpy as np
from scipy.linalg.lapack import dgesv

from fpcloak.arrays import Array
from fpcloak.fem.algebra.in_time.radau import collocation


def radau(stages: int) -> tuple[Array, Array]:
    """Return the nodes of Radau IIA in the unit interval, and its Butcher matrix."""
    rule = collocation(stages)
    return rule.nodes[1:], rule.integrals[1:]


class Steps:
    """Steps go from 0 through these ``ends``. Their nodes are at the ``times`` [step][node]."""

    def __init__(self, ends: Array, stages: int) -> None:
        self._ends, self.lengths = ends, np.diff(ends, prepend=0.0)
        self._nodes, self._matrix = radau(stages)
        self.times = ends[:, None] - self.lengths[:, None] * (1 - self._nodes)

    def solution(self, rates: Array, start: Array) -> Array:
        """Return the y [step][node][unknown] of dy/dt = −R y, from R as [step][node][row][column].

        It is NaN from a step on whose equations are singular.
        """
        _, stages, size, _ = rates.shape
        derivative, own = np.linalg.inv(self._matrix), np.arange(stages)
        of_time, of_start = np.kron(derivative.T, np.eye(size)), derivative.sum(axis=1)[:, None]
        found = np.full(rates.shape[:3], np.nan)
        for length, rate, values in zip(self.lengths, rates, found, strict=True):
            transposed = of_time.copy()  # which is the order that LAPACK works in
            transposed.reshape(stages, size, stages, size)[own, :, own] += length * rate.mT
            *_, solved, failed = dgesv(transposed.T, (of_start * start).ravel(), overwrite_a=True)
            if failed:
                break
            values[:] = solved.reshape(stages, size)
            start = values[-1]
        return found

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
