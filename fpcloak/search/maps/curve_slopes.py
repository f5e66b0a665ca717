"""Give a curve its part in a fit with free maps: its noise, and its folds of blocks of time."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.search.least_squares import LeastSquares, orthonormal
from fpcloak.search.maps.model import MapModel
from fpcloak.search.maps.parabola import FOLDS, ParabolaPart, part_of
from fpcloak.search.measured_likelihood import MeasuredLikelihood
from fpcloak.search.measured_noise import MeasuredNoise
from fpcloak.search.measurement import OF_AMPLITUDE, OF_OFFSET

# A curve is held out in blocks of so many memories of its noise, and in at most so many.
_MEMORIES_IN_A_BLOCK, _MOST_BLOCKS = 4, 4 * FOLDS


class CurveSlopes:
    """This is one curve at a point, with the derivatives ``columns`` [term][coordinate] there."""

    def __init__(
        self,
        part: MeasuredLikelihood,
        squares: LeastSquares,
        point: Array,
        terms: Array,
        columns: Array,
    ) -> None:
        self._part, self._squares, self._point = part, squares, point
        self._terms, self._columns = terms, columns
        self._slopes, self.fit = squares.slopes(terms, columns), squares.solved(terms)

    def noise(self, model: MapModel, weights: Array) -> MeasuredNoise:
        """Measure the noise beside the keys, and what the maps absorb under these weights."""
        count = len(model.keys)
        directions = np.hstack([np.eye(len(self._point), count), self._absorbed(model, weights)])
        columns = self._columns @ directions
        return MeasuredNoise(self._part, self._squares, self._point, self._terms, columns)

    def _absorbed(self, model: MapModel, weights: Array) -> Array:
        """Return the changes [coordinate][change] of the maps that the curve fixes for the most."""
        spreads = np.hstack(list(_prior_spreads(model, weights)))
        others = np.delete(self._slopes, np.s_[len(model.keys) : len(self._point)], axis=1)
        taken, seen = orthonormal(others), self._slopes[:, : len(self._point)] @ spreads
        shapes, sizes, changes = np.linalg.svd(seen - taken @ (taken.T @ seen), full_matrices=False)
        most = min(len(sizes), (self._squares.count - taken.shape[1]) // 2)
        left = self.fit.residuals - taken @ (taken.T @ self.fit.residuals)
        left -= shapes[:, :most] @ (left @ shapes[:, :most])
        variance = left @ left / max(self._squares.count - taken.shape[1] - most, 1)
        least = max(float(variance), self._squares.floor, float(self._part.measurement.has_sigma))
        return spreads @ changes[:most][sizes[:most] ** 2 > least].T

    def part(self, noise: MeasuredNoise, variance: float, coordinates: Array) -> ParabolaPart:
        """Return the curve's part, for a ``variance`` that acts as its noise does.

        ``coordinates`` [own][all] places the point and this curve's linear keys among all.
        """
        slopes = self._slopes @ coordinates
        folds = self._folds(variance / noise.independent_variance) / variance
        found = part_of(slopes, folds * self.fit.residuals, folds)
        # The noise is known in the directions in which it was measured.
        own_slopes = noise.slopes
        sizes = np.linalg.norm(own_slopes, axis=0)
        sizes[sizes == 0] = 1
        within = np.linalg.lstsq(own_slopes / sizes, slopes, rcond=1e-6)[0] / sizes[:, None]
        rest = slopes - own_slopes @ within
        measured = within.T @ noise.score_covariances.mean(axis=0) @ within

        def remainder(terms: Array, move: Array) -> Array:
            change = self._change(terms, (coordinates @ move)[len(self._point) :])
            return (change - slopes @ move) @ slopes / variance

        of_gradient = (measured / variance + rest.T @ rest) / variance
        return replace(found, variance=of_gradient, remainder=remainder)

    def _change(self, terms: Array, moves: Array) -> Array:
        """Return the change of the weighted values with other terms, as the linear keys move."""
        factors, squares = dict(self.fit.factors), self._squares
        for key, move in zip(squares.free, moves, strict=True):
            factors[key.layer] += move
        fitted = factors[OF_AMPLITUDE] * terms[squares.rows] + factors[OF_OFFSET]
        return squares.weights * (fitted - self.fit.fitted)

    def _folds(self, memory: float) -> Array:
        """Return the folds [fold][value] of blocks of time, given how many values are alike."""
        lengths = [len(run.times) for run in self._part.runs]
        size = max(_MEMORIES_IN_A_BLOCK * memory, sum(lengths) / _MOST_BLOCKS)
        size = math.ceil(min(size, sum(lengths) / FOLDS))
        firsts = np.cumsum([0, *(math.ceil(length / size) for length in lengths)])
        blocks = [first + np.arange(n) // size for first, n in zip(firsts, lengths, strict=False)]
        return 1.0 * (np.concatenate(blocks) % FOLDS == np.arange(FOLDS)[:, None])


def _prior_spreads(model: MapModel, weights: Array) -> Iterator[Array]:
    """Yield for each map the changes [coordinate][mode] that its penalty allows, one each."""
    for each, weight in zip(model.maps, weights, strict=True):
        spreads = np.zeros((len(model.guess), each.size))
        of_modes = np.r_[each.span * each.size**0.5, (2 * weight * each.stiffnesses[1:]) ** -0.5]
        spreads[each.part] = each.modes * of_modes
        yield spreads
