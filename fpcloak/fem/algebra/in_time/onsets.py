"""Follow the curves through the first moments after a wall begins to absorb or to supply.

A mesh takes what lies in its cells along the wall at once, whereas the true amount grows as a
series in the square root of the time. So that series is fitted to the times that are resolved,
and stands for the solution in the gap before them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from fpcloak.arrays import Array

# The square roots of the fitted times, in units of the gap.
_ROOTS = np.array([0.0, 1.0, 1.4, 1.8, 2.3, 3.0])
# The gaps that are tried, in units of the longest.
_GAPS = 4.0 ** -np.arange(4)

# Times and the order of a derivative → [time][entry].
type Curves = Callable[[Array, int], Array]


@dataclass(frozen=True)
class Onset:
    """An onset is the ``gap`` after a ``start``, which recurs if there is a ``period``."""

    start: float
    gap: float
    period: float | None
    error: float

    @classmethod
    def after(
        cls, starts: Array, totals: Curves, longest: float, tolerance: float, period: float | None
    ) -> "Onset | None":
        """Return the onset after the ``starts`` of one span, or None if nothing is taken at once.

        Its gap is the longest for which the series is within the tolerance, or else the best.
        """
        longest /= _ROOTS[-1] ** 2
        just_after = starts + np.maximum(1e-9 * longest, 1e-12 * starts)
        if np.abs(totals(just_after, 0) - totals(starts, 0)).max() < tolerance:
            return None
        places, errors = np.linspace(0, 1, 6)[1:-1], []
        misses = _lagrange(places, _ROOTS) - np.pad(
            _lagrange(places, _ROOTS[:-1]), ((0, 0), (0, 1))
        )
        for gap in longest * _GAPS:
            errors.append(float(np.abs(misses @ _fitted(totals, starts, gap)).max()))
            if errors[-1] < tolerance:
                break
        return cls(float(starts[0]), longest * _GAPS[np.argmin(errors)], period, min(errors))

    def filled(self, curves: Curves, times: Array, derivative: int, values: Array) -> Array:
        """Return the ``values`` of curves at these times, with the series within each gap."""
        elapsed = (times - self.start) % self.period if self.period else times - self.start
        inside = (elapsed > 1e-14 * times) & (elapsed < self.gap) & (times > self.start)
        if inside.any():
            roots = np.sqrt(elapsed[inside] / self.gap)
            weights = (
                _lagrange(roots, _ROOTS, derivative) / (2 * self.gap * roots[:, None]) ** derivative
            )
            fitted = _fitted(curves, (times - elapsed)[inside], self.gap)
            values[inside] = np.einsum("tn,tne->te", weights, fitted)
        return values


def _fitted(curves: Curves, starts: Array, gap: float) -> Array:
    """Return the values to which the series is fitted, as [start][node][entry]."""
    starts, back = np.unique(starts, return_inverse=True)
    values = curves(np.add.outer(starts, gap * _ROOTS**2).ravel(), 0)
    return values.reshape(len(starts), len(_ROOTS), -1)[back]


def _lagrange(places: Array, nodes: Array, derivative: int = 0) -> Array:
    """Return Lagrange's polynomials of the nodes, or their derivative, as [place][node]."""
    series = np.linalg.inv(polynomial.polyvander(nodes, len(nodes) - 1))
    values = polynomial.polyval(places, polynomial.polyder(series, derivative))
    return np.asarray(values, dtype=float).T
