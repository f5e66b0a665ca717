"""Measure the noise of a whole curve or movie at a fitted point, and test its residuals.

A curve is one series in time. A kind with several places, such as a movie, knows its own noise.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.fitted import FittedValues, FitTest
from fpcloak.search.least_squares import INDEPENDENT, LeastSquares, orthonormal
from fpcloak.search.measured_likelihood import MeasuredLikelihood
from fpcloak.search.noise import DRAWS, ResidualSeries, SeriesNoise
from fpcloak.search.residual_tests import autocorrelation, chi_squared_test, trend_test

_MOST_LAGS = 2000


class MeasuredNoise:
    """This is the noise of one data set at a ``point``, with these ``terms`` and their derivatives.

    Its keys are those of the point, and then the data set's own free amplitude and offset.
    """

    def __init__(
        self,
        part: MeasuredLikelihood,
        squares: LeastSquares,
        point: Array,
        terms: Array,
        columns: Array,
    ) -> None:
        self.part, self.squares, self._point = part, squares, point
        self.fit, self.slopes = squares.solved(terms), squares.slopes(terms, columns)
        self.information = self.slopes.T @ self.slopes
        self.score = self.fit.residuals @ self.slopes
        self.has_sigma = part.measurement.has_sigma
        self._freedom = squares.count - orthonormal(self.slopes).shape[1]
        self._mean_square = float(self.fit.residuals @ self.fit.residuals) / max(self._freedom, 1)
        self._least = max(squares.floor, float(self.has_sigma))

    @property
    def independent_variance(self) -> float:
        """Return the variance of the weighted noise, were it independent."""
        return self._least if self.has_sigma else max(self._mean_square, self._least)

    @property
    def is_below_the_solver(self) -> bool:
        """Return whether the noise is so small that the solver's tolerance sets the errors."""
        return self.independent_variance <= self.squares.floor

    def _stacked(self, flat: Array) -> Array:
        return np.concatenate(self.part.by_run(flat))

    @cached_property
    def _runs(self) -> Counts:
        return np.concatenate([np.full(len(run.times), n) for n, run in enumerate(self.part.runs)])

    @cached_property
    def _times(self) -> Array:
        return np.concatenate([run.times for run in self.part.runs])

    @cached_property
    def _series(self) -> SeriesNoise:
        series = ResidualSeries(self._times, self._runs, self.fit.residuals, self.slopes)
        return SeriesNoise(series, self.has_sigma)

    @cached_property
    def score_covariances(self) -> Array:
        """Return draws [draw][key][key] of the covariance of the ``score``."""
        weighted = self.part.by_run(self.squares.weights[:, None] * self.slopes)[0]
        solve, fitted = self.part.solve_of(self._point, 0), self.part.by_run(self.fit.fitted)[0]
        known = self.part.measurement.score_covariance(*solve, weighted, fitted)
        if known is not None:
            return np.tile(known + self.squares.floor * self.information, (DRAWS, 1, 1))
        return self._series.score_covariances(self._least, np.random.default_rng(0))

    @property
    def effective_variance(self) -> float:
        """Return the variance of independent noise that would move the keys as much."""
        back = right_inverse(square_root(self.information))
        if not back.size:
            return self.independent_variance
        return float(np.median((back.T @ self.score_covariances @ back).diagonal(0, 1, 2).mean(1)))

    def tests(self) -> Iterator[FitTest]:
        """Yield the tests of the residuals: of their size if sigma is given, and of a trend."""
        own = self.part.measurement.test(self.part.runs[0], self.part.by_run(self.fit.fitted)[0])
        if own:
            yield own
            return
        if self.has_sigma:
            yield chi_squared_test(self.part.by_run(self.fit.residuals), self._freedom)
        # Beside a given sigma, a trend does not count if it adds less than 1 to χ².
        least = max(self.squares.floor, self.has_sigma / len(self._times)) ** 0.5
        trend = trend_test(self._series, self.fit.fitted, least)
        if trend.p_value is not None:
            is_noise = "could be" if trend.passed else "is more than"
            words = (
                f"The trend in the residuals {is_noise} correlated noise (p = {trend.p_value:.2g})."
            )
            yield replace(trend, details=(words,))

    def fitted_values(self) -> FittedValues:
        """Return the data set beside the model, as a fit stores and draws it."""
        measurement, is_seen = self.part.measurement, self._stacked(self.squares.weights) > 0
        counts = is_seen.sum(axis=1)

        def means(flat: Array) -> Array:
            with np.errstate(invalid="ignore"):
                return (self._stacked(flat) * is_seen).sum(axis=1) / counts

        differences = (self.squares.observed - self.fit.fitted)[is_seen.ravel()]
        lags = autocorrelation(self.part.by_run(self.fit.residuals))[: _MOST_LAGS + 1]
        return FittedValues(
            kind=measurement.kind,
            name=measurement.name,
            label=measurement.label,
            conditions=[run.label for run in self.part.runs],
            condition=self._runs,
            times=self._times,
            observed=means(self.squares.observed),
            fitted=means(self.fit.fitted),
            residuals=means(self.fit.residuals) * np.sqrt(counts / self.independent_variance),
            amplitude=self.fit.factors["amplitude"],
            offset=self.fit.factors["offset"],
            count=self.squares.count,
            noise=float(np.sqrt(np.mean(differences**2))),
            autocorrelation=lags,
            pictures=measurement.pictures(self.part.runs[0], self.part.by_run(self.fit.fitted)[0]),
        )


def joined_tests(tests: list[FitTest], counted: list[FitTest] | None = None) -> FitTest:
    """Return tests as one, by Bonferroni's rule, with the deviance of those ``counted``."""
    p_values = [test.p_value for test in tests if test.p_value is not None]
    return FitTest(
        sum(test.deviance for test in counted or tests),
        sum(test.degrees_of_freedom for test in counted or tests),
        min(len(p_values) * min(p_values), 1.0) if p_values else None,
        tuple(words for test in tests for words in test.details),
    )


def square_root(information: Array) -> Array:
    """Return a matrix R of full row rank with RᵀR = ``information``, in any units of the keys."""
    scales = np.sqrt(information.diagonal())
    safe = np.where(scales > 0, scales, 1)
    shares, directions = np.linalg.eigh(information / np.outer(safe, safe))
    return (directions * np.sqrt(np.abs(shares))).T[shares > INDEPENDENT**2] * scales


def right_inverse(root: Array) -> Array:
    """Return the matrix X with ``root`` X = 1, in any units of the keys."""
    scales = np.linalg.norm(root, axis=0)
    scales[scales == 0] = 1
    return np.linalg.pinv(root / scales) / scales[:, None]
