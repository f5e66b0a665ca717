"""Fit the potential whose force is nearest to a given drift."""

from functools import reduce

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.general.zoned_medium import GeneralMedium

_STEPS, _DEGREE = {1: 128, 2: 128, 3: 32}, 5
# A drift is a force if the fit leaves less than this share of it.
_LEFT_OVER = 0.2


class DriftPotential:
    """A drift potential is a smooth V [kT] with −D∇V ≈ v.

    It only guides the weight, so it need not be exact.
    """

    def __init__(self, axes: list[Array], values: Array) -> None:
        from scipy.interpolate import NdBSpline, make_interp_spline  # slow to load, and seldom met

        knots = []
        for axis, nodes in enumerate(axes):
            spline = make_interp_spline(nodes, values, _DEGREE, axis=axis)
            values = np.moveaxis(spline.c, 0, axis)
            knots.append(spline.t)
        self._spline = NdBSpline(tuple(knots), values, _DEGREE)

    def __call__(self, points: Array) -> Array:
        return self._spline(points)

    def gradient(self, points: Array) -> Array:
        orders = np.eye(points.shape[1], dtype=int)
        return np.column_stack([self._spline(points, nu=order) for order in orders])


def drift_potential(medium: GeneralMedium) -> DriftPotential | None:
    """Fit a potential to the medium's drift, by least squares on a grid.

    Return None if the drift is mostly a circulation.
    """
    steps, periodic = _STEPS[medium.box.dimension], medium.box.periodic_axes
    axes = [np.linspace(-half, half, steps + 1) for half in medium.half_sides]
    # The last node of a periodic axis is its first.
    nodes = [x[:-1] if axis in periodic else x for axis, x in enumerate(axes)]
    copies = [np.arange(steps + 1) % len(x) for x in nodes]
    differences = [
        np.diff(np.eye(len(x))[copy], axis=0) / (x[1] - x[0])
        for x, copy in zip(nodes, copies, strict=True)
    ]
    slopes = [
        _wanted_slopes(medium, [*nodes[:axis], (x[1:] + x[:-1]) / 2, *nodes[axis + 1 :]], axis)
        for axis, x in enumerate(axes)
    ]
    values = _integrated(differences, [np.nan_to_num(slope) for slope in slopes])
    missed = [_along(axis, each, values) - slopes[axis] for axis, each in enumerate(differences)]
    for axis in periodic:  # a steady push along it tilts the barriers, but does not unmake them
        missed[axis] -= np.nanmean(missed[axis])
    left, whole = (sum(np.nansum(part**2) for part in parts) for parts in (missed, slopes))
    return DriftPotential(axes, values[np.ix_(*copies)]) if left < _LEFT_OVER**2 * whole else None


def _wanted_slopes(medium: GeneralMedium, grid: list[Array], axis: int) -> Array:
    """Return one component of −D⁻¹v on a grid, with NaN in holes."""
    points = np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1) * (1 - 1e-9)
    flat = points.reshape(-1, len(grid))
    zones, slopes = medium.zone_at(flat), np.full(len(flat), np.nan)
    for zone in medium.materials.keys() & set(np.unique(zones).tolist()):
        material, here = medium.materials[zone], flat[zones == zone]
        with np.errstate(all="ignore"):
            force = np.linalg.solve(material.diffusivity(here), material.velocity(here)[..., None])
        slopes[zones == zone] = -force[:, axis, 0]
    return slopes.reshape(points.shape[:-1])


def _integrated(differences: list[Array], slopes: list[Array]) -> Array:
    """Return the grid values whose differences fit ``slopes`` best, by least squares.

    The normal equations are Poisson's, which the modes of each axis make diagonal.
    """
    values = np.sum([_along(k, each.T, slopes[k]) for k, each in enumerate(differences)], axis=0)
    rates, modes = zip(*(np.linalg.eigh(each.T @ each) for each in differences), strict=True)
    for axis, each in enumerate(modes):
        values = _along(axis, each.T, values)
    total_rates = reduce(np.add.outer, rates)
    total_rates.flat[0] = np.inf  # the constant
    values = values / total_rates
    for axis, each in enumerate(modes):
        values = _along(axis, each, values)
    return values


def _along(axis: int, matrix: Array, values: Array) -> Array:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
