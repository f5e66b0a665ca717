"""Give the quadrature rules that turn Laplace transforms into values in time.

They lie on the hyperbolas of Weideman and Trefethen, Math. Comp. 76, 1341 (2007).
"""

import math
from typing import Any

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
