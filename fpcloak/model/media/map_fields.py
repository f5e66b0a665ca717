"""The two ways to fill in between a map's values."""

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.box import Boundary, Box
from fpcloak.model.media.curves import Curves
from fpcloak.model.media.fields import Field
from fpcloak.model.media.gridding import Grid


class SmoothField(Field):
    """A cubic spline through the values, or their logarithm if it must stay ``positive``."""

    def __init__(self, grid: Grid, box: Box, positive: bool) -> None:
        from scipy.interpolate import NdBSpline, make_interp_spline

        self.grid, self._logarithmic = grid, positive
        self._periods: dict[int, tuple[float, float]] = {}
        coefficients = np.log(grid.values) if positive else grid.values
        knots, degrees = [], []
        for axis, nodes in enumerate(grid.nodes):
            values, side = np.moveaxis(coefficients, axis, 0), box.sides[axis]
            if len(nodes) == 1:
                nodes, values = grid.borders[axis], np.vstack([values, values])
            elif axis in box.periodic_axes and np.ptp(grid.borders[axis]) > 0.999 * side:
                nodes, values = _closed(nodes, values, side)
                self._periods[axis] = (nodes[0], side)
            degree, periodic = min(3, len(nodes) - 1), axis in self._periods
            spline = make_interp_spline(
                nodes, values, degree, bc_type="periodic" if periodic else None
            )
            coefficients = np.moveaxis(spline.c, 0, axis)
            knots.append(spline.t)
            degrees.append(degree)
        self._spline = NdBSpline(tuple(knots), coefficients, tuple(degrees))
        if np.ptp(grid.values) == 0:
            self.constant = float(grid.values.flat[0])

    def _on_the_map(self, points: Array) -> Array:
        points = points.copy()
        for axis, borders in enumerate(self.grid.borders):
            if axis in self._periods:
                start, period = self._periods[axis]
                points[:, axis] = start + (points[:, axis] - start) % period
            else:
                margin = 0.05 * (borders[1] - borders[0])
                points[:, axis] = np.clip(
                    points[:, axis], borders[0] - margin, borders[-1] + margin
                )
        return points

    def __call__(self, points: Array) -> Array:
        values = self._spline(self._on_the_map(points))
        return np.exp(values) if self._logarithmic else values

    def gradient(self, points: Array) -> Array:
        places, orders = self._on_the_map(points), np.eye(points.shape[1], dtype=int)
        slopes = np.column_stack([self._spline(places, nu=order) for order in orders])
        return slopes * self(points)[:, None] if self._logarithmic else slopes


def _closed(nodes: Array, values: Array, side: float) -> tuple[Array, Array]:
    """The nodes within one period, and the first of them again a period later."""
    step = np.diff(nodes).min()
    within = np.abs(nodes) < side / 2 + 0.02 * step
    if not within.any():
        within = np.abs(nodes) == np.abs(nodes).min()
    nodes, values = nodes[within], values[within]
    if len(nodes) > 1 and nodes[0] + side - nodes[-1] < 0.3 * step:  # one place, on both walls
        values[0] = (values[0] + values[-1]) / 2
        nodes, values = nodes[:-1], values[:-1]
    return np.r_[nodes, nodes[0] + side], np.concatenate([values, values[:1]])


class PixelField(Field):
    """Constant in each pixel. Pixels of one *class* have the same level, or are the same hole."""

    def __init__(
        self, grid: Grid, classes: Counts, levels: Array, holes: dict[int, tuple[str, Boundary]]
    ) -> None:
        self.grid, self._classes, self.levels, self.holes = grid, classes, levels, holes

    def classes(self, points: Array) -> Counts:
        inner = (borders[1:-1] for borders in self.grid.borders)
        return self._classes[tuple(map(np.searchsorted, inner, points.T))]

    def __call__(self, points: Array) -> Array:
        return self.levels[self.classes(points)]

    def gradient(self, points: Array) -> Array:
        return np.zeros_like(points)

    def crossings(self, bounds: Array) -> int:
        """How many corners of pixels within ``bounds`` have a change of class on all four sides."""
        along_x, along_y = (np.diff(self._classes, axis=axis) != 0 for axis in range(2))
        crossed = along_x[:, 1:] & along_x[:, :-1] & along_y[1:] & along_y[:-1]
        within = (
            (low < borders[1:-1]) & (borders[1:-1] < high)
            for borders, low, high in zip(self.grid.borders, *bounds, strict=True)
        )
        return int(crossed[np.ix_(*within)].sum())

    def outline(self, length: float) -> Curves:
        """Where the class changes, in straight runs and in units of ``length``."""
        starts: list[Array] = []
        ends: list[Array] = []
        for axis in range(2):
            across, along = self.grid.borders[axis], self.grid.borders[1 - axis].copy()
            along[[0, -1]] += 0.6 * (
                along[[0, -1]] - along[[1, -2]]
            )  # to be sure to meet the walls
            changes = np.diff(np.moveaxis(self._classes, axis, 0), axis=0) != 0
            steps = np.diff(np.pad(changes, ((0, 0), (1, 1))).astype(np.int8), axis=1)
            for points, step in ((starts, 1), (ends, -1)):
                line, border = np.nonzero(steps == step)
                points.append(np.roll(np.column_stack([across[line + 1], along[border]]), axis, 1))
        return Curves.segments(np.vstack(starts) / length, np.vstack(ends) / length)
