"""Running integrals of functions that may be steep or singular at 0."""

import numpy as np
from numpy.polynomial import chebyshev

from fpcloak.arrays import Array, Curve

_NODES = chebyshev.chebpts1(17)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_HALVINGS = 100
_MAX_PANELS = 20_000


class TailIntegral:
    """The integral of a function from x to ``end``, as Chebyshev series on panels that halve.

    The panels shrink towards 0. ``knots`` are the points where the function is not smooth. Below
    2⁻¹⁰⁰·end the value stays constant.
    """

    def __init__(self, f: Curve, end: float, knots: tuple[float, ...] = ()) -> None:
        halvings = end * 0.5 ** np.arange(_HALVINGS + 1)
        self._edges = np.unique(np.concatenate([halvings, np.linspace(0, end, 17)[1:], knots]))
        series = self._fit(f)
        for _ in range(12):
            rough = np.abs(series[-2:]).sum(axis=0) > 1e-10 * np.abs(series[0]) + 1e-10 / end
            if not rough.any() or len(self._edges) > _MAX_PANELS:
                break
            middles = (self._edges[:-1] + self._edges[1:]) / 2
            self._edges = np.union1d(self._edges, middles[rough])
            series = self._fit(f)
        self._series = -chebyshev.chebint(series, lbnd=1) * np.diff(self._edges) / 2
        panels = np.asarray(chebyshev.chebval(-1.0, self._series))
        self._series[0, :-1] += np.cumsum(panels[::-1])[::-1][1:]

    def _fit(self, f: Curve) -> Array:
        points = self._edges[:-1] + np.diff(self._edges) * (_NODES[:, None] + 1) / 2
        return _TO_COEFFICIENTS @ f(points)

    def __call__(self, x: Array | float) -> Array:
        edges = self._edges
        inside = np.clip(x, edges[0], edges[-1])
        panel = np.clip(np.searchsorted(edges, inside) - 1, 0, len(edges) - 2)
        local = 2 * (inside - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
        return chebyshev.chebval(local, self._series[:, panel], tensor=False)
