"""A smooth map whose missing values are a hole."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.box import Boundary
from fpcloak.model.fields.scalars import Field
from fpcloak.model.maps.gridding import Grid
from fpcloak.model.maps.interpolation import PixelField


class MaskedField(PixelField):
    """A ``smooth`` field whose pixels without a value are class 1, which is a hole."""

    def __init__(self, grid: Grid, smooth: Field, hole: tuple[str, Boundary]) -> None:
        classes = np.isnan(grid.values).astype(np.int64)
        super().__init__(grid, classes, np.full(2, np.nan), {1: hole})
        self.smooth = smooth

    def _move(self, shift: Array) -> None:
        super()._move(shift)
        self.smooth = self.smooth.moved(shift)

    def __call__(self, points: Array) -> Array:
        return np.where(self.classes(points), np.nan, self.smooth(points))

    def gradient(self, points: Array) -> Array:
        return self.smooth.gradient(points)
