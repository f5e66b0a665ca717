"""Invert the Laplace transform ĝ(s) = ∫ e^(−st) g(t) dt, by the Bromwich integral.

The path of the integral decides which error is small.

- On a *hyperbola* it is the absolute error, and one set of nodes serves many times. These are the
  contours of Weideman and Trefethen, Math. Comp. 76, 1341 (2007).
- On a *parabola* through the integrand's saddle point nothing cancels, so it is the relative error,
  at one time and however small g is there.
- Expanding about that *saddle point* needs only a real s, but has no estimate of its error. It is
  Daniels' approximation, which is exact for diffusion with a drift across a gap.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array

# One hyperbola serves times that differ by at most this factor.
_WIDEST_SPAN = 300.0


def inversion_rule(times: Array, error: float, sector: float) -> tuple[Any, Any]:
    """Return nodes s, and weights [time][node] with which g(t) = Re Σ weight·ĝ(s).

    The singularities of ĝ are within the angle ``sector`` of the negative real axis.
    """
    nodes, weights, left = [], [], np.ones(len(times), dtype=bool)
    while left.any():
        chosen = left & (times <= _WIDEST_SPAN * times[left].min())
        own, factors = _hyperbola(times[chosen].min(), times[chosen].max(), error, sector)
        nodes.append(own)
        weights.append(np.exp(np.outer(times * chosen, own)) * factors * chosen[:, None])
        left &= ~chosen
    return np.concatenate(nodes), np.hstack(weights)


def _hyperbola(first: float, last: float, error: float, sector: float) -> tuple[Any, Any]:
    """Return nodes and weights on the upper half of the hyperbola s = μ (1 + sin(iu − α)).

    They serve the times from ``first`` to ``last``, and α is chosen for the fewest nodes.
    """
    angles = np.linspace(np.pi / 4 - sector / 2, np.pi / 2 - sector, 200)[1:-1]
    above, below = np.pi - 2 * angles - 2 * sector, 4 * angles - np.pi + 2 * sector
    lengths = np.arccosh((above * last / first + below) / (below * np.sin(angles)))
    best = np.argmax(above / lengths)
    count = math.ceil(-math.log(error) * lengths[best] / (np.pi * above[best]))
    step = lengths[best] / count
    size = np.pi * below[best] / (step * last)
    along = 1j * step * (np.arange(count) + 0.5) - angles[best]
    return size * (1 + np.sin(along)), size * np.cos(along) * step / np.pi


def on_parabola(
    transform: Callable[[complex], Any], time: float, saddle: float, entry: int, target: float
) -> tuple[Array, float]:
    """Return the vector g(time), and the relative error of one ``entry``, which aims at ``target``.

    The ``saddle`` is the real s at which e^(st) ĝ(s) is about least for that entry. The rule is the
    trapezoidal one in y, where √s = √saddle + iy/√t and the integrand is near e^(−y²).
    """

    @cache
    def term(y: float) -> Array:
        root = math.sqrt(saddle) + 1j * y / math.sqrt(time)
        return (np.exp(root**2 * time) * root * transform(root**2)).real

    def trapezoidal(step: float) -> Array:
        total, y, quiet = term(0.0) / 2, 0.0, 0
        while quiet < (1 if y > 3 else 3) and y < 12:
            y = round(y + step, 9)
            total = total + term(y)
            quiet = quiet + 1 if abs(term(y)[entry] / term(0.0)[entry]) < target else 0
        return total * 2 * step / (math.pi * math.sqrt(time))

    found = trapezoidal(1.15)
    for halvings in range(1, 5):
        coarser, found = found, trapezoidal(1.15 / 2**halvings)
        # Halving the step at least squares the rule's error.
        if (error := float(abs(coarser[entry] / found[entry] - 1)) ** 2) < 0.1 * target:
            break
    return found, error


class SaddlePoint(NamedTuple):
    """A saddle point gives ln g and its slope, at the time for which a real s is the saddle."""

    time: Array
    log: Array
    slope: Array
    shape: Array  # κ₁κ₃/κ₂² of the cumulants of e^(−st) g, or NaN if the others are of no use

    @classmethod
    def of(cls, moments: Array, s: float) -> "SaddlePoint":
        """Expand about a real s, from the moments ∫ tᵏ e^(−st) g dt for k from 0 to 4."""
        with np.errstate(all="ignore"):
            mean, second, third, fourth = moments[1:] / moments[0]
            variance = second - mean**2
            skew = third - 3 * mean * variance - mean**3
            excess = fourth - 4 * mean * skew - 3 * variance**2 - 6 * mean**2 * variance - mean**4
            correction = excess / (8 * variance**2) - 5 * skew**2 / (24 * variance**3)
            log = np.log(moments[0] / np.sqrt(2 * np.pi * variance)) + s * mean + correction
            shape = np.where(np.isfinite(log) & (mean > 0), mean * skew / variance**2, np.nan)
            return cls(mean, log, s - skew / (2 * variance**2), shape)
