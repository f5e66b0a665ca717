"""How much a change of each kind of field matters. Points are in units of the box.

A *height* is a change in the units of a formula's scale. Its *strength*, times the share of
the box that it fills, is about the relative change of a result.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.inputs.intervals import Enclosure
from fpcloak.model.box import Box
from fpcloak.model.fields.scalars import Field, FormulaField


class FormulaScale(ABC):
    """The scale on which changes of one formula are measured as heights.

    By default a height acts as an exponent, so one of 1 is ``large`` beside any greater one.
    """

    large = 1.0

    def __init__(self, formula: FormulaField, box: Box) -> None:
        self._formula, self._box = formula, box

    def levels(self, points: Array) -> Array:
        """Return the values whose differences are heights, once divided by ``units``."""
        return self._formula(self._box.to_case(points))

    def units(self, points: Array, levels: Array) -> Array:
        return np.ones(len(points))

    def strength(self, points: Array, heights: Array) -> Array:
        return np.expm1(heights)

    def narrow_directions(self, points: Array, widths: Array) -> Counts:
        """Return in how many directions each feature is narrow, from the gradients round it."""
        axes = np.eye(points.shape[1])
        around = points[:, None] + widths[:, None, None] * np.vstack([axes, -axes]) / 2
        slopes = self._formula.gradient(self._box.to_case(around.reshape(-1, len(axes))))
        normals = np.nan_to_num(slopes / np.abs(slopes).max(axis=1, keepdims=True))
        sizes = np.linalg.svd(normals.reshape(around.shape), compute_uv=False)
        return np.maximum((sizes > 0.1 * sizes[:, :1]).sum(axis=1), 1)

    def hidden_heights(self, centres: Array, sides: Array, inside: Flags) -> Array:
        """Return the most by which the formula may depart from a plane in each box."""
        bounds = self._formula.enclosure(
            self._box.to_case(centres), sides * self._box.length_scale / 2
        )
        return self._heights(bounds, centres, sides.prod(axis=1) * inside)

    @abstractmethod
    def _heights(self, bounds: Enclosure, centres: Array, volumes: Array) -> Array: ...


class Energy(FormulaScale):
    def _heights(self, bounds: Enclosure, centres: Array, volumes: Array) -> Array:
        return bounds.remainder


class Logarithm(FormulaScale):
    """The logarithmic scale of a diffusivity, or of an entry on a tensor's diagonal."""

    def levels(self, points: Array) -> Array:
        return np.log(super().levels(points))

    def _heights(self, bounds: Enclosure, centres: Array, volumes: Array) -> Array:
        heights = np.log1p(bounds.remainder / np.maximum(bounds.range.low, 0))
        return np.where(bounds.range.high > 0, heights, 0)


class Correlation(FormulaScale):
    """The scale of an entry off a tensor's diagonal, from the two on the ``diagonal`` by it."""

    def __init__(self, formula: FormulaField, box: Box, diagonal: Sequence[Field]) -> None:
        super().__init__(formula, box)
        self._diagonal = diagonal

    def units(self, points: Array, levels: Array) -> Array:
        first, second = (field(self._box.to_case(points)) for field in self._diagonal)
        return np.sqrt(first * second) / 2

    def _heights(self, bounds: Enclosure, centres: Array, volumes: Array) -> Array:
        return bounds.remainder / self.units(centres, bounds.centre)


class Amount(FormulaScale):
    """The scale of a drift, a decay or a source, which acts by its size over the ``typical`` one.

    The typical size rises when a search finds more than the samples had.
    """

    large = np.inf

    def __init__(self, formula: FormulaField, box: Box, typical: float, volume: float) -> None:
        super().__init__(formula, box)
        self._typical, self._volume = max(typical, 1e-290), volume

    def units(self, points: Array, levels: Array) -> Array:
        return self._typical + np.nan_to_num(np.abs(levels), posinf=0)

    def strength(self, points: Array, heights: Array) -> Array:
        return heights * self.units(points, self.levels(points)) / self._typical

    def _heights(self, bounds: Enclosure, centres: Array, volumes: Array) -> Array:
        least = np.nan_to_num(abs(bounds.range).low, posinf=0) @ volumes
        self._typical = max(self._typical, least / self._volume)
        return bounds.remainder / self.units(centres, bounds.centre)
