"""Hold one free map of a fit: its nodes, its smoothness, and the fields that its values move."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.model.general.given_maps import given_maps
from fpcloak.model.maps.interpolation import SmoothField
from fpcloak.search.maps.smoothness import feature_covariance, roughness_matrix, unresolved_variance
from fpcloak.search.unknowns import Unknown, Unknowns

# In ln D or kT: the size of the features that a map may have where the data cannot see them.
_UNSEEN_SIZE = 1.0


class FreeMap:
    """A free map's coordinates are ln D or U at those of its nodes that have a value.

    They are the ``part`` of a fit's point from ``first`` on, in the order of the grid [x][y]. Its
    ``modes`` [coordinate][mode] are orthonormal and ever rougher, by their ``stiffnesses``. The
    first is constant. The map ``has_free_constant`` if it is a potential of the whole medium.
    """

    def __init__(self, unknowns: Unknowns, unknown: Unknown, first: int) -> None:
        assert unknown.map
        # The kinks of a limited spline would keep Newton's method from coming to rest.
        unknown = replace(unknown, map=replace(unknown.map, limited=False))
        case, self._unknowns, self._unknown = unknowns.case, unknowns, unknown
        self.key, self.path, self.is_logarithmic = unknown.key, unknown.path, unknown.is_logarithmic
        grid, order = unknowns.grid(unknown, unknown.guess), unknowns.grid_order(unknown)
        self._is_present = ~np.isnan(grid.values).ravel()
        self._entries = order.ravel()[self._is_present]
        self.size = len(self._entries)
        self.part = slice(first, first + self.size)
        self.low, self.high = self._coordinates(np.array([unknown.low, unknown.high]))
        within = np.clip(unknown.guess.ravel()[self._entries], unknown.low, unknown.high)
        self.guess = self._coordinates(within)
        uses = [
            self.path in each.origins for each in (case.voxels or case.general).materials.values()
        ]
        self._check(any(uses), grid.values.size)
        self.has_free_constant, self.is_everywhere = (
            all(uses) and not self.is_logarithmic,
            all(uses),
        )
        sides = np.array([np.ptp(borders) for borders in grid.borders])
        wraps = [
            axis in case.box.repeating_axes and side > 0.999 * case.box.sides[axis]
            for axis, side in enumerate(sides)
        ]
        self.spacing = float(grid.pixel.min())
        self._layout = grid.values.shape, grid.pixel / sides.max(), wraps
        self.roughness = self._without_gaps(roughness_matrix(*self._layout))
        self.stiffnesses, self.modes = np.linalg.eigh(self.roughness)
        self.stiffnesses[0], self.modes[:, 0] = 0, self.size**-0.5

    def _check(self, acts: bool, nodes: int) -> None:
        if not acts:
            raise InputError(f"{self.path} acts nowhere in this case, so it cannot be fitted.")
        if self.size < 2 or nodes != self._unknown.guess.size:
            raise InputError(
                f"To be free, {self.path} must be a plain matrix of at least two values. For one "
                "value, give a number."
            )

    def _without_gaps(self, matrix: Array) -> Array:
        """Return the roughness of the values that are present, if the gaps are filled smoothly."""
        own, gaps = self._is_present, ~self._is_present
        across = matrix[gaps][:, own]
        return matrix[own][:, own] - across.T @ np.linalg.solve(matrix[gaps][:, gaps], across)

    def _coordinates(self, values: Array) -> Array:
        return np.log(values) if self.is_logarithmic else values

    @property
    def span(self) -> float:
        return float(self.high - self.low)

    @property
    def unseen_size(self) -> float:
        """Return the size of features that the data cannot see. Narrow limits lessen it."""
        return min(_UNSEEN_SIZE, self.span / 12**0.5)

    @cached_property
    def features(self) -> Array:
        """Return broad features [coordinate][feature], whose amplitudes have a variance of 1."""
        covariance = feature_covariance(*self._layout)[self._is_present][:, self._is_present]
        variances, shapes = np.linalg.eigh(covariance)
        is_kept = variances > 1e-10 * variances[-1]
        features = self.unseen_size * shapes[:, is_kept] * np.sqrt(variances[is_kept])
        return features - features.mean(axis=0)  # the map's mean is free anyway

    def unresolved(self, coordinates: Array) -> Array:
        """Return the variance of each coordinate from detail that is too fine for the grid."""
        (shape, _, wraps), values = self._layout, np.full(len(self._is_present), np.nan)
        values[self._is_present] = coordinates
        return unresolved_variance(values.reshape(shape), wraps).ravel()[self._is_present]

    def weight_for(self, spread: Any) -> Any:
        """Return the weight of the penalty under which the values have this spread beforehand."""
        return (1 / self.stiffnesses[1:]).sum() / (2 * self.size * spread**2)

    def laid_out(self, numbers: Array | Flags) -> Array:
        """Return a number for each coordinate as the case's matrix has them, with NaN in gaps."""
        matrix = np.full(self._unknown.guess.size, np.nan)
        matrix[self._entries] = numbers
        return matrix.reshape(self._unknown.guess.shape)

    def values(self, coordinates: Array) -> Array:
        """Return the matrix of D or U at these coordinates."""
        return self.laid_out(np.exp(coordinates) if self.is_logarithmic else coordinates)

    def table(self, coordinates: Array) -> dict[str, Any]:
        """Return what ``Case.updated`` takes to give the map these coordinates."""
        return self._unknown.table(self.values(coordinates))

    def points(self, case: Case) -> Array:
        """Return the place of each value of the matrix in a case, as [row][column][axis]."""
        nodes = np.meshgrid(*self._given(case).grid.nodes, indexing="ij")
        in_order = np.argsort(self._unknowns.grid_order(self._unknown).ravel())
        places = np.stack(nodes, axis=-1).reshape(len(in_order), -1)[in_order]
        return places.reshape(*self._unknown.guess.shape, -1)

    def _given(self, case: Case) -> Any:
        maps = given_maps(case.box, case.medium, case.regions, case.source)
        return next(each for each in maps if each.key == self.path)

    def basis(self, case: Case) -> tuple[Callable[[Array], Any], Array]:
        """Return the map's B-splines in a case that holds it, and how its coordinates move them.

        The first gives [point][spline] at points, and the second is [spline][coordinate].
        """
        given = self._given(case)
        grid = given.grid
        changes = np.eye(grid.values.size)[:, self._is_present].reshape(*grid.values.shape, -1)
        filled = grid.bridged(given.name, smoothly=True)
        if grid.has_gaps:  # which are filled in D, and not in its logarithm
            scale = filled.values[..., None] if self.is_logarithmic else 1.0
            moves = np.where(np.isnan(grid.values)[..., None], np.nan, changes * scale)
            each = (replace(grid, values=own) for own in np.moveaxis(moves, -1, 0))
            changes = np.stack([own.bridged(given.name, True).values for own in each], -1) / scale
        field = SmoothField(filled, given.frame.box, self.is_logarithmic, limited=False)

        def splines(points: Array) -> Any:
            return field.basis(given.frame.nearest_images(points))

        return splines, field.coefficients_of(changes)
