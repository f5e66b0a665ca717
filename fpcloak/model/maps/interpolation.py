"""The two ways to fill in between a map's values."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.box import Boundary, Box
from fpcloak.model.fields.scalars import Field
from fpcloak.model.geometry.curves import Curves
from fpcloak.model.maps.gridding import Grid
from fpcloak.model.maps.labels import Label
from fpcloak.model.maps.periodicity import closed, is_periodic
from fpcloak.model.maps.splines import Spline, closed_spline, open_spline, plain_spline

_REMEMBERED = 2**18  # points


class SmoothField(Field):
    """A limited cubic spline through the values, or their logarithm if it must stay ``positive``.

    Between periodic walls it closes up, if the values do. One that is not ``limited`` is linear in
    its data, and always closes up.
    """

    def __init__(self, grid: Grid, box: Box, positive: bool, limited: bool = True) -> None:
        from scipy.interpolate import NdBSpline

        self.grid, self._logarithmic, self.is_limited = grid, positive, limited
        data = np.log(grid.values) if positive else grid.values
        self._latest = np.empty(0), np.empty(0)
        self._periods: dict[int, tuple[float, float]] = {}
        self._ends: dict[int, Array] = {}
        self._data, self._along = data, [self._rule(data, box, axis) for axis in range(data.ndim)]
        knots = [
            through(np.zeros(len(nodes)))[0]
            for through, nodes in zip(self._along, grid.nodes, strict=True)
        ]
        self._spline = NdBSpline(tuple(knots), self._coefficients(tuple(range(data.ndim))), 3)
        if np.ptp(grid.values) == 0:
            self.constant = float(grid.values.flat[0])

    def _rule(self, data: Array, box: Box, axis: int) -> Callable[[Array], Spline]:
        """Return the function that lays a closed or an open spline through values on this axis."""
        nodes, borders = self.grid.nodes[axis], self.grid.borders[axis]
        side, middle = box.sides[axis], box.middle[axis]
        wraps = axis in box.repeating_axes and len(nodes) > 1 and np.ptp(borders) > 0.999 * side
        # Scattered points were blended with their periodic images in the outermost columns.
        blended = wraps and self.grid.resampled is not None and len(nodes) >= 8
        own = slice(2, -2) if blended else slice(None)
        is_plain, along = not self.is_limited and len(nodes) > 1, np.moveaxis(data, axis, 0)
        if wraps and (is_plain or is_periodic(nodes[own] - middle, along[own], side)):
            first = closed(nodes - middle, np.zeros(len(nodes)), side)[0][0] + middle
            self._periods[axis] = (first, side)
            return partial(_closed_through, nodes, middle, side, is_plain)
        self._ends[axis] = borders[[0, -1]] + 0.05 * (borders[[0, -1]] - borders[[1, -2]])
        if is_plain:
            return partial(plain_spline, nodes, closes=False)
        return partial(_open_through, nodes, own, self._ends[axis])

    def _coefficients(self, axes: tuple[int, ...], data: Array | None = None) -> Array:
        """Return the ``data``, or its own, with spline coefficients along these axes.

        Limited splines depend on the order of the axes. The mean over all orders does not, so a
        map that is turned gives the same field, turned.
        """
        if not axes:
            return self._data if data is None else data
        total: Any = 0.0
        for last in axes:
            values = np.moveaxis(self._coefficients(_without(axes, last), data), last, 0)
            total += np.moveaxis(self._along[last](values)[1], 0, last) / len(axes)
        return total

    @property
    def depends_on_the_order_of_axes(self) -> bool:
        """Whether the mean over all orders differs from the spline along x, then y, then z."""
        in_order = self._data
        for axis, through in enumerate(self._along):
            in_order = np.moveaxis(through(np.moveaxis(in_order, axis, 0))[1], 0, axis)
        return bool(np.abs(in_order - self._spline.c).max() > 1e-9 * np.abs(self._data).max())

    def _pulled_back(self, axes: tuple[int, ...], weights: Array) -> Array:
        """Return the gradient in the data of Σ weight·coefficient, for ``_coefficients(axes)``."""
        if not axes:
            return weights
        total = np.zeros(self._data.shape)
        for last in axes:
            values = np.moveaxis(self._coefficients(_without(axes, last)), last, 0)
            change = _derivative(self._along[last], values)
            before = np.einsum("c...,c...v->v...", np.moveaxis(weights, last, 0), change)
            total += self._pulled_back(_without(axes, last), np.moveaxis(before, 0, last))
        return total / len(axes)

    def _on_the_map(self, points: Array) -> Array:
        points = np.ascontiguousarray(points - self.shift)
        for axis, (start, period) in self._periods.items():
            points[:, axis] = start + (points[:, axis] - start) % period
        for axis, ends in self._ends.items():
            points[:, axis] = np.clip(points[:, axis], *ends)
        return points

    def __call__(self, points: Array) -> Array:
        # A medium asks for D several times at the same points, for its root, drift and gradient.
        known, values = self._latest
        if known.shape != (places := self._on_the_map(points)).shape or (known != places).any():
            values = np.exp(self._spline(places)) if self._logarithmic else self._spline(places)
            self._latest = (places, values) if len(places) <= _REMEMBERED else self._latest
        return values.copy()

    def gradient(self, points: Array) -> Array:
        places, orders = self._on_the_map(points), np.eye(points.shape[1], dtype=int)
        slopes = np.column_stack([self._spline(places, nu=order) for order in orders])
        return slopes * self(points)[:, None] if self._logarithmic else slopes

    def by_values(self, points: Array, weights: Array) -> Array:
        """Return the gradient of Σ weight·spline(point) in the values, or in their logarithms."""
        basis = self.basis(points).tocoo()
        found = np.bincount(basis.col, basis.data * weights[basis.row], self._spline.c.size)
        return self._pulled_back(tuple(range(self._data.ndim)), found.reshape(self._spline.c.shape))

    def basis(self, points: Array) -> Any:
        """Return the values of the B-splines at points, as a sparse matrix [point][coefficient]."""
        spline = self._spline
        basis = type(spline).design_matrix(self._on_the_map(points), spline.t, 3)
        basis.resize((len(points), spline.c.size))  # it ended with the last column that is used
        return basis

    def coefficients_of(self, changes: Array) -> Array:
        """Return how the coefficients change with ``changes`` [x][y][change] of the data."""
        assert not self.is_limited, "only then is it linear"
        found = self._coefficients(tuple(range(self._data.ndim)), changes)
        return found.reshape(self._spline.c.size, -1)


def _without(axes: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return tuple(other for other in axes if other != axis)


def _closed_through(
    nodes: Array, middle: float, side: float, is_plain: bool, values: Array
) -> Spline:
    nodes, values = closed(nodes - middle, values, side)
    if is_plain and len(nodes) > 2:
        return plain_spline(nodes + middle, values, closes=True)
    return closed_spline(nodes + middle, values)


def _open_through(nodes: Array, own: slice, ends: Array, values: Array) -> Spline:
    return open_spline(nodes[own], values[own], ends)


def _derivative(through: Callable[[Array], Spline], values: Array) -> Array:
    """Return the derivative of a spline's coefficients in its values, [coefficient][…][value].

    A limited spline is piecewise linear in them, so differences are exact.
    """
    step, count = 1e-7 * max(np.ptp(values), 1.0), len(values)
    steps = step * np.eye(count).reshape(count, *[1] * (values.ndim - 1), count)
    above, below = (through(values[..., None] + sign * steps)[1] for sign in (1, -1))
    return (above - below) / (2 * step)


class PixelField(Field):
    """A field that is constant in each pixel. Those of one *class* are the same level or hole.

    ``regions`` has the pixel and the label of each class that has fields or a membrane of its own,
    and ``names`` the name of each that has one and is no hole.
    """

    def __init__(
        self,
        grid: Grid,
        classes: Counts,
        levels: Array,
        holes: dict[int, tuple[str, Boundary]],
        regions: dict[int, tuple[str, Label]] | None = None,
        names: dict[int, str] | None = None,
    ) -> None:
        self.grid, self.by_pixel, self.levels = grid, classes, levels
        self.holes, self.regions, self.names = holes, regions or {}, names or {}

    def _move(self, shift: Array) -> None:
        nodes, borders = (
            tuple(x + step for x, step in zip(lines, shift, strict=True))
            for lines in (self.grid.nodes, self.grid.borders)
        )
        self.grid = replace(self.grid, nodes=nodes, borders=borders)

    def classes(self, points: Array) -> Counts:
        inner = (borders[1:-1] for borders in self.grid.borders)
        return self.by_pixel[tuple(map(np.searchsorted, inner, points.T))].astype(np.int64)

    def __call__(self, points: Array) -> Array:
        return self.levels[self.classes(points)]

    def gradient(self, points: Array) -> Array:
        return np.zeros_like(points)

    def crossings(self, bounds: Array) -> int:
        """Return how many pixel corners in ``bounds`` have a change of class on all four sides."""
        along_x, along_y = (np.diff(self.by_pixel, axis=axis) != 0 for axis in range(2))
        crossed = along_x[:, 1:] & along_x[:, :-1] & along_y[1:] & along_y[:-1]
        within = (
            (low < borders[1:-1]) & (borders[1:-1] < high)
            for borders, low, high in zip(self.grid.borders, *bounds, strict=True)
        )
        return int(crossed[np.ix_(*within)].sum())

    def edge_count(self) -> int:
        """Return how many straight runs the field's ``outline`` has."""
        changes = (np.diff(np.moveaxis(self.by_pixel, axis, 0), axis=0) != 0 for axis in range(2))
        return sum(int((each[:, 1:] > each[:, :-1]).sum() + each[:, 0].sum()) for each in changes)

    def steps(self, box: Box) -> Array:
        """Return each x at which the class changes in 1D, in the solvers' coordinates."""
        return box.to_scaled(self.grid.borders[0][1:-1][np.diff(self.by_pixel) != 0])

    def outline(self, box: Box) -> Curves:
        """Return the straight runs where the class changes in 2D, in the solvers' coordinates."""
        starts: list[Array] = []
        ends: list[Array] = []
        for axis in range(2):
            across, along = self.grid.borders[axis], self.grid.borders[1 - axis].copy()
            along[[0, -1]] += 0.6 * (
                along[[0, -1]] - along[[1, -2]]
            )  # to be sure to meet the walls
            changes = np.diff(np.moveaxis(self.by_pixel, axis, 0), axis=0) != 0
            steps = np.diff(np.pad(changes, ((0, 0), (1, 1))).astype(np.int8), axis=1)
            for points, step in ((starts, 1), (ends, -1)):
                line, border = np.nonzero(steps == step)
                points.append(np.roll(np.column_stack([across[line + 1], along[border]]), axis, 1))
        return Curves.segments(box.to_scaled(np.vstack(starts)), box.to_scaled(np.vstack(ends)))
