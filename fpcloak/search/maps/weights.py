"""Weigh the penalty on roughness against a parabola of ln L, and choose it on held-out data.

What is maximised is ln L − Σ weight·roughness, with one weight for each map.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.special import logsumexp, softmax

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.search.maps.model import MapModel
from fpcloak.search.maps.parabola import Parabola
from fpcloak.search.maximum import FLAT, OF_THE_LIMITS

# The weights that are tried let ln D or U vary by about so much, and differ by a factor of √10.
_SPREADS = np.geomspace(3.0, 0.003, 13)
# The smoothest map is taken whose held-out ln L is within this of the best.
_AS_GOOD = 0.5
# The search starts from this spread, and a step changes a weight by a factor between the others.
_FIRST_SPREAD, _LEAST_CHANGE, _MOST_CHANGE = 0.05, 1.5, 100.0
# This much information holds the free constant of a potential, and this part guards the algebra.
_OF_A_FREE_CONSTANT, _ROUNDING = 1e6, 1e-13
# The errors are averaged over so many weights.
_LIKELY_WEIGHTS = 12


class PenalisedParabola:
    """This is a parabola less the penalty. Its arrays have only the coordinates that are ``free``.

    ``parts`` are the slices of those that belong to each map, and ``keys`` are the others.
    """

    def __init__(self, model: MapModel, parabola: Parabola) -> None:
        self.model, self.parabola = model, parabola
        point, gradients = parabola.point, parabola.gradients
        is_key = np.ones(len(point), bool)
        is_key[len(model.keys) : len(model.guess)] = False
        self.free = free = np.setdiff1d(range(len(point)), parabola.held)
        self.keys = np.flatnonzero(is_key[free])
        firsts = [int(np.searchsorted(free, each.part.start)) for each in model.maps]
        self.parts = [slice(n, n + each.size) for n, each in zip(firsts, model.maps, strict=True)]
        self.point, self.spans = point[free], (parabola.upper - parabola.lower)[free]
        self._gradients = gradients[:, free]
        self._informations = parabola.informations[:, free][:, :, free]
        self.gradient, self.information = self._gradients.sum(0), self._informations.sum(0)

    def damping(self, strength: float = 1.0) -> Array:
        """Return the information that limits give. That on the keys has a relative ``strength``."""
        of_keys = OF_THE_LIMITS / self.spans**2 + 100 * FLAT * self.information.diagonal()
        matrix = np.zeros_like(self.information)
        matrix[self.keys, self.keys] = strength * of_keys[self.keys] + 1e-300
        for each, part in zip(self.model.maps, self.parts, strict=True):
            of_mean = (
                _OF_A_FREE_CONSTANT if each.has_free_constant else OF_THE_LIMITS / each.span**2
            )
            matrix[part, part] = of_mean / each.size**2
        return matrix

    @cached_property
    def _damping(self) -> Array:
        return self.damping(0.01)

    def penalty(self, weights: Array) -> Array:
        """Return the second derivatives of the penalty."""
        matrix = np.zeros_like(self.information)
        for each, part, weight in zip(self.model.maps, self.parts, weights, strict=True):
            matrix[part, part] = 2 * weight * each.roughness
        return matrix

    def system(self, weights: Array) -> tuple[Array, Array]:
        """Return the curvature and the gradient of what is maximised."""
        penalty = self.penalty(weights)
        return self.information + penalty + self._damping, self.gradient - penalty @ self.point

    def step(
        self, weights: Array, share: float = 1.0, remainder: Array | None = None
    ) -> tuple[Array, float, float]:
        """Return the step to the top within the limits, its first slope, and what it would gain.

        It may go only a ``share`` of the way, and make up for the parabola's ``remainder``.
        """
        (curvature, gradient), step = self.system(weights), np.zeros(len(self.point))
        gradient = share * gradient - (0 if remainder is None else remainder[self.free])
        below, above = (end[self.free] - self.point for end in self.parabola.limits)
        is_held = is_pressed(step, gradient, below, above)
        while not is_held.all():
            pull = (gradient - curvature @ (step * is_held))[~is_held]
            step[~is_held] = cho_solve(factored(curvature[~is_held][:, ~is_held]), pull)
            if not (is_beyond := (step < below) | (step > above)).any():
                break
            step, is_held = step.clip(below, above), is_held | is_beyond
        whole = np.zeros(len(self.parabola.point))
        whole[self.free] = step * (1 + 1e-12)  # so that clipping lands exactly on a limit
        slope = float(gradient @ step)
        return whole, slope, slope - float(step @ curvature @ step) / 2

    def corrected(self, path: Sequence[tuple[Array, Array]]) -> Self:
        """Return it with a curvature that explains the gradients at some points, by BFGS."""
        found = copy(self)
        for (start, before), (end, after) in pairwise(path):
            step, change = (end - start)[self.free], (before - after)[self.free]
            expected = found.information @ step
            if step @ change > 1e-3 * (step @ expected) > 0:
                found.information = found.information + np.outer(change, change) / (step @ change)
                found.information -= np.outer(expected, expected) / (step @ expected)
        return found

    def effective_counts(self, weights: Array) -> Array:
        """Return how much of a parameter the data determine in each coordinate."""
        return cho_solve(factored(self.system(weights)[0]), self.information).diagonal()

    def absorbed(self, weights: Array) -> Array:
        """Return the changes [point's coordinate][change] that the data determine best.

        There are as many as there are effective parameters.
        """
        curvature = self.system(weights)[0]
        shares, changes = eigh(self.information, _guarded(curvature))
        whole = np.zeros((len(self.parabola.point), round(shares.sum())))
        whole[self.free] = changes[:, ::-1][:, : whole.shape[1]]
        return whole[: len(self.model.guess)]

    def held_out(self, weights: Array) -> float:
        """Return the gain of each fold's ln L by a Newton step on all other folds, summed."""
        (curvature, gradient), total = self.system(weights), 0.0
        for own, information in zip(self._gradients, self._informations, strict=True):
            step = cho_solve(factored(curvature - information), gradient - own)
            total += own @ step - step @ information @ step / 2
        return float(total)

    def chosen_weights(self, weights: Array, chosen: Counts) -> Array:
        """Return the weights, with those of the ``chosen`` maps as held-out data choose them."""
        weights = weights.copy()
        for number in np.tile(chosen, min(len(chosen), 2)):
            tried, scores = self._scanned(self.held_out, weights, number)
            finer = np.linspace(np.log(tried[0]), np.log(tried[-1]), 10 * len(tried))
            between = CubicSpline(np.log(tried), scores)(finer).clip(
                max=scores.max() + _AS_GOOD / 2
            )
            weights[number] = np.exp(finer[between >= between.max() - _AS_GOOD][-1])
        return weights

    def _scanned(
        self, score: Callable[[Array], float], weights: Array, number: int
    ) -> tuple[Array, Array]:
        """Return the weights that are tried for one map, and the score of each."""
        tried = self.model.maps[number].weight_for(_SPREADS)
        is_own = np.arange(len(weights)) == number
        return tried, np.array([score(np.where(is_own, each, weights)) for each in tried])

    def log_evidence(self, weights: Array) -> float:
        """Return ln of the mean of L over the maps that the penalty allows, less ln L here."""
        curvature, gradient = self.system(weights)
        factor = factored(curvature)
        of_prior = np.log(weights) @ [each.size - 1 for each in self.model.maps] / 2
        gain = gradient @ cho_solve(factor, gradient) / 2
        here = self.point @ self.penalty(weights) @ self.point / 2
        return float(of_prior - np.log(factor[0].diagonal()).sum() + gain - here)

    def likely_weights(self, weights: Array) -> tuple[Array, float]:
        """Return draws [draw][map] of the weights that the data allow, and the evidence of all.

        Beforehand, every spread of a map's values up to about 1 is equally likely.
        """
        weights, drawn = weights.copy(), np.empty((_LIKELY_WEIGHTS, len(weights)))
        shares, random = (np.arange(len(drawn)) + 0.5) / len(drawn), np.random.default_rng(0)
        prior, evidence = np.log(softmax(np.log(_SPREADS / (1 + _SPREADS**2)))), 0.0
        for number in np.tile(np.arange(len(weights)), min(len(weights), 2)):
            tried, scores = self._scanned(self.log_evidence, weights, number)
            chances, evidence = softmax(scores + prior), float(logsumexp(scores + prior))
            weights[number] = tried[chances.argmax()]
            drawn[:, number] = tried[np.searchsorted(chances.cumsum(), random.permutation(shares))]
        return drawn, evidence


class WeightChoice:
    """This follows the weights that held-out data choose, from one parabola to the next.

    A parabola holds only nearby. So a weight changes by a limited factor, which shrinks whenever
    the choice turns back, and it stays unless it would change clearly.
    """

    def __init__(self, model: MapModel) -> None:
        self._chosen = np.flatnonzero(np.isnan(model.given_weights))
        first = [each.weight_for(_FIRST_SPREAD) for each in model.maps]
        self._weights = np.where(np.isnan(model.given_weights), first, model.given_weights)
        self._reach, self._latest = np.full(len(first), np.log(_MOST_CHANGE)), np.zeros(len(first))

    def updated(self, penalised: PenalisedParabola) -> Array:
        """Return the weights for the next step."""
        change = np.log(penalised.chosen_weights(self._weights, self._chosen) / self._weights)
        change[np.abs(change) < np.log(_LEAST_CHANGE)] = 0
        turns_back = change * self._latest < 0
        self._reach[turns_back] = np.abs(self._latest[turns_back]) / 2
        change = change.clip(-self._reach, self._reach) * (self._reach > np.log(_LEAST_CHANGE) / 2)
        self._latest = np.where(change, change, self._latest)
        self._weights = self._weights * np.exp(change)
        return self._weights


def factored(matrix: Array) -> tuple[Array, bool]:
    """Return the Cholesky factor of a matrix that may be singular by rounding."""
    return cho_factor(_guarded(matrix), lower=True, overwrite_a=True, check_finite=False)


def _guarded(matrix: Array) -> Array:
    return matrix + np.diag(_ROUNDING * matrix.diagonal())


def is_pressed(point: Array, gradient: Array, lower: Array, upper: Array) -> Flags:
    """Return whether each coordinate is on a limit, with the gradient pointing beyond it."""
    return ((point <= lower) & (gradient <= 0)) | ((point >= upper) & (gradient >= 0))
