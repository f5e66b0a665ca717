"""Give the errors of a fit to measured values or to jumps, whose noise may be correlated.

ln L takes them to be independent. So the values' covariance is the sandwich H⁻¹ V H⁻¹, of the
information H and the covariance V of the gradient of ln L.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtr

from fpcloak.arrays import Array
from fpcloak.model.answers.fitted import FitTest
from fpcloak.search.block_sums import block_covariance, drawn_covariances
from fpcloak.search.curvature import Curvature, axes_of_errors
from fpcloak.search.fit_model import FitModel
from fpcloak.search.intervals import SIGMAS
from fpcloak.search.least_squares import orthonormal
from fpcloak.search.measured_noise import MeasuredNoise, right_inverse, square_root
from fpcloak.search.noise import DRAWS
from fpcloak.search.scores import Scores

# It stands for the span of limits that are infinite.
_WIDEST = 1e100
_DRAWS_FOR_A_TEST = 200


class _Share(NamedTuple):
    """This is one data set's gradient of ln L, its information, and draws of its covariance."""

    gradient: Array
    information: Array
    covariances: Array
    if_independent: Array


class JointErrors:
    """These are the errors of a point's coordinates, and then of each free amplitude and offset.

    ``plain`` are those that the search's own ln L gives. They are NaN for the keys ``on_a_limit``,
    and infinite for those in an ``undetermined`` group. ``half_widths`` are of 95% intervals.
    ``columns`` are the derivatives of the terms.
    """

    def __init__(
        self,
        model: FitModel,
        scores: Scores,
        point: Array,
        noises: list[MeasuredNoise],
        on_a_limit: Collection[int],
    ) -> None:
        self._model, self.columns = model, scores.columns(point, range(len(point)))
        linear = [(key, n.fit.factors[key.layer]) for n in noises for key in n.squares.free]
        self.linear, self._size = linear, len(point) + len(linear)
        self.on_a_limit = [
            *on_a_limit,
            *(n for n, (key, at) in enumerate(linear, len(point)) if at in (key.low, key.high)),
        ]
        self._inside = [n for n in range(self._size) if n not in self.on_a_limit]
        self._shares = self._each_share(point, noises)
        self._spans = np.r_[scores.spans, [min(key.high - key.low, _WIDEST) for key, _ in linear]]
        sums = (np.sum(each, axis=0) for each in zip(*self._shares, strict=True))
        _, self.information, covariances, independent = sums
        axes, self.undetermined = axes_of_errors(self._spans, self.information, self._inside)
        inverse, lacking = axes @ axes.T, np.zeros(self._size)
        lacking[self.on_a_limit] = np.nan
        lacking[[number for group in self.undetermined for number in group]] = np.inf
        self.plain = np.sqrt(inverse.diagonal()) + lacking
        self.independent = np.sqrt((inverse @ independent @ inverse).diagonal()) + lacking
        drawn = inverse @ covariances @ inverse
        errors = np.sqrt(np.maximum(drawn.diagonal(0, 1, 2), 1e-300)) + lacking
        self.stderr = np.array([_reach(own, 1.0) for own in errors.T])
        self.half_widths = np.array([_reach(own, SIGMAS) for own in errors.T])
        errors[np.isinf(errors)] = np.nan
        self.correlations = (drawn / errors[:, :, None] / errors[:, None]).mean(axis=0)

    @property
    def sigmas(self) -> Array:
        """Return how many plain errors each key's 95% interval reaches."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.half_widths / self.plain, nan=SIGMAS)

    def error_if_freed(self, number: int) -> float:
        """Return the plain error that a key on its limit would have without that limit."""
        axes, flat = axes_of_errors(self._spans, self.information, [*self._inside, number])
        return (
            np.inf
            if any(number in group for group in flat)
            else float(np.linalg.norm(axes[number]))
        )

    def _of_arrivals(self) -> tuple[Array, Array]:
        """Return the gradient and the information of the arrivals."""
        counts = self._model.data.counts
        scores = self.columns[: len(counts)]
        return counts @ scores, scores.T * counts @ scores

    def with_sandwich(self, shape: Curvature) -> Curvature:
        """Return a curvature whose sandwich errors come from the scatter of blocks of jumps."""
        covariance, freedom = self._of_arrivals()[1], 0.0
        for jumps, rows in zip(self._model.jump_sets, self._model.jump_rows, strict=True):
            own, own_freedom = block_covariance(jumps, self.columns[rows])
            covariance, freedom = covariance + own, freedom + own_freedom
        inverse = np.nan_to_num(shape.covariance, posinf=0)
        sandwich = np.sqrt((inverse @ covariance @ inverse).diagonal())
        return replace(
            shape,
            sandwich=np.where(np.isfinite(shape.stderr), sandwich, shape.stderr),
            sandwich_noise=np.hypot(np.nan_to_num(shape.sandwich_noise), (2 * freedom) ** -0.5),
        )

    def _each_share(self, point: Array, noises: list[MeasuredNoise]) -> list[_Share]:
        shares, first, every, model = [], len(point), np.eye(self._size), self._model
        if len(model.data.counts):
            gradient, information = self._of_arrivals()
            own = every[:first]
            information = own.T @ information @ own
            draws = np.tile(information, (DRAWS, 1, 1))
            shares.append(_Share(gradient @ own, information, draws, information))
        for jumps, rows in zip(model.jump_sets, model.jump_rows, strict=True):
            scores = self.columns[rows] @ every[:first]
            information = scores.T @ scores
            draws = np.tile(information, (DRAWS, 1, 1))
            if model.are_linked(jumps):
                draws = drawn_covariances(*block_covariance(jumps, scores))
            shares.append(_Share(scores.sum(axis=0), information, draws, information))
        for noise in noises:
            count, variance = len(noise.squares.free), noise.squares.variance
            assert variance
            own = every[[*range(len(point)), *range(first, first := first + count)]]
            information = own.T @ noise.information @ own / variance
            draws = own.T @ noise.score_covariances @ own / variance / variance
            independent = information * (noise.independent_variance / variance)
            shares.append(_Share(noise.score @ own / variance, information, draws, independent))
        return shares

    def agreement(self) -> FitTest | None:
        """Test whether the data sets ask for the same values, as Hansen's J test does."""
        inside, designs, targets = np.ix_(self._inside, self._inside), [], []
        for gradient, information, covariances, _ in self._shares:
            root = square_root(information[inside])
            back = right_inverse(root)
            own = back.T @ covariances[:_DRAWS_FOR_A_TEST, *inside] @ back
            whitening = np.linalg.inv(np.linalg.cholesky(own))
            designs.append(whitening @ root)
            targets.append(whitening @ (gradient[self._inside] @ back))
        statistics, freedom = [], 0
        for design, target in zip(np.hstack(designs), np.hstack(targets), strict=True):
            basis = orthonormal(design)
            statistics.append(np.sum((target - basis @ (target @ basis)) ** 2))
            freedom = len(target) - basis.shape[1]
        if freedom < 1:
            return None
        test = FitTest(float(np.median(statistics)), freedom, chdtrc(freedom, statistics).mean())
        finding = "agree on the" if test.passed else "ask for different"
        words = f"The data sets {finding} values (p = {test.p_value:.2g})."
        return FitTest(test.deviance, freedom, float(test.p_value or 0), (words,))


def _reach(errors: Array, sigmas: float) -> float:
    """Return the distance that covers as so many ``sigmas`` do, if the error is any of these."""
    if not np.isfinite(errors).all():
        return float(errors[0])
    typical = float(np.median(errors))
    low, high = sigmas * errors.min() / typical / 2, 2 * sigmas * errors.max() / typical
    return typical * brentq(lambda x: ndtr(x * typical / errors).mean() - ndtr(sigmas), low, high)
