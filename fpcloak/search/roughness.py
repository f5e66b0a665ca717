"""Penalise the roughness of free maps."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.search.unknowns import Unknowns


class Roughness:
    """The penalty is ``weight`` times ∫|∇ ln D|² and ∫|∇U|², with each map's longest side as 1."""

    def __init__(self, unknowns: Unknowns, weight: float) -> None:
        self._weight = weight
        parts = zip(unknowns.each, unknowns.slices, strict=True)
        self.maps = [(each, part, unknowns.grid_order(each)) for each, part in parts if each.map]

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Return the penalty at a point of the unit cube, and its gradient there."""
        total, gradient = 0.0, np.zeros(len(point))
        for unknown, part, order in self.maps:
            own, on_grid = _squared_slopes(point[part][order] * unknown.span)
            total += own
            gradient[part] = np.bincount(order.ravel(), on_grid.ravel(), unknown.guess.size)
            gradient[part] *= unknown.span
        return self._weight * total, self._weight * gradient


def _squared_slopes(values: Array) -> tuple[float, Array]:
    """Return ∫|∇φ|² of the values on a grid, and its gradient in them."""
    total, gradient = 0.0, np.zeros(values.shape)
    for axis in range(values.ndim):
        steps = np.diff(values, axis=axis)
        total += float((steps**2).sum())
        gradient -= 2 * np.diff(steps, axis=axis, prepend=0, append=0)
    factor = float(max(values.shape)) ** (2 - values.ndim)
    return factor * total, factor * gradient
