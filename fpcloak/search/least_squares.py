"""Give the part of ln L that measured values have, with their amplitude and offset solved for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from fpcloak.arrays import Array
from fpcloak.search.linear_keys import LinearKey
from fpcloak.search.measurement import ECHO, FIXED, OF_OFFSET

# A column has nothing of its own if the others leave less than this part of it.
INDEPENDENT = 1e-4


@dataclass(frozen=True, eq=False)
class LinearFit:
    """These are the best ``factors`` of a model's layers, and the weighted ``residuals``.

    ``squares`` is their sum, less that of any echo.
    """

    factors: dict[str, float]
    fitted: Array
    residuals: Array
    squares: float


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """This compares a data set with the model's ``layers``, which are some ``rows`` of the terms.

    ``weights`` are 1/σ up to a factor, and 0 for values that are left out. The weighted noise has
    at least the variance ``floor``. It acts on the keys as independent noise of some ``variance``
    would. Until that is measured, each point gets the variance that suits it best.
    """

    rows: slice
    layers: tuple[str, ...]
    observed: Array
    weights: Array
    keys: list[LinearKey]
    floor: float
    variance: float | None = None

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def free(self) -> list[LinearKey]:
        return [key for key in self.keys if key.is_free]

    def _layers(self, terms: Array) -> dict[str, Array]:
        """Return this data set's part of the terms, or of their derivatives, by layer."""
        return dict(zip(self.layers, np.split(terms[self.rows], len(self.layers)), strict=True))

    def _design(self, terms: Array, keys: list[LinearKey]) -> Array:
        """Return the weighted derivatives of the fitted values in some linear keys."""
        layers = {OF_OFFSET: 1.0} | self._layers(terms)
        columns = [self.weights * layers[key.layer] for key in keys]
        return np.reshape(columns, (len(keys), len(self.weights))).T

    def solved(self, terms: Array) -> LinearFit:
        """Return the fit with the best amplitude and offset within their limits."""
        layers: dict[str, Any] = {FIXED: 0.0, OF_OFFSET: 1.0, ECHO: 0.0} | self._layers(terms)
        factors = {FIXED: 1.0} | {key.layer: key.low for key in self.keys if not key.is_free}

        def fitted() -> Array:
            return sum((factors[name] * layers[name] for name in factors), 0 * self.observed)

        if free := self.free:
            target = self.weights * (self.observed - fitted())
            best = _within_limits(self._design(terms, free), target, free)
            factors |= {key.layer: value for key, value in zip(free, best, strict=True)}
        residuals, echo = self.weights * (self.observed - fitted()), self.weights * layers[ECHO]
        return LinearFit(factors, fitted(), residuals, float(residuals @ residuals - echo @ echo))

    def total(self, terms: Array) -> float:
        """Return this data set's ln L, up to a constant."""
        fit = self.solved(terms)
        if self.variance:
            return -fit.squares / (2 * self.variance)
        return -self.count / 2 * math.log(self._best_variance(fit))

    def _best_variance(self, fit: LinearFit) -> float:
        return max(fit.squares, 0) / self.count + self.floor

    def slopes(self, terms: Array, columns: Array) -> Array:
        """Return the weighted derivatives of the fitted values, as [value][key].

        ``columns`` are those of the terms. The free amplitude and offset follow their keys.
        """
        factors, layers = self.solved(terms).factors, self._layers(columns)
        of_keys = sum(factors[name] * layers[name] for name in layers if name != ECHO)
        return np.hstack([self.weights[:, None] * of_keys, self._design(terms, self.free)])

    def derivatives(self, terms: Array, columns: Array) -> tuple[Array, Array]:
        """Return the gradient of ln L and its information, as the amplitude and offset follow."""
        fit, count = self.solved(terms), columns.shape[1]
        slopes, linear = np.hsplit(self.slopes(terms, columns), [count])
        is_inside = [key.low < fit.factors[key.layer] < key.high for key in self.free]
        basis = orthonormal(linear[:, is_inside])
        own = slopes - basis @ (basis.T @ slopes)
        own *= np.linalg.norm(own, axis=0) > INDEPENDENT * np.linalg.norm(slopes, axis=0)
        gradient = fit.residuals @ own
        if ECHO in self.layers:
            gradient += (self.weights**2 * self._layers(terms)[ECHO]) @ self._layers(columns)[ECHO]
        variance = self.variance or self._best_variance(fit)
        return gradient / variance, own.T @ own / variance

    def relative_size(self, terms: Array, change: Array) -> float:
        """Return the size of a change of the terms, against how much the model's values vary."""
        own = terms[self.rows]
        scale = max(own.std(), 0.01 * abs(own.mean()))
        return float(np.sqrt(np.mean(change[self.rows] ** 2)) / scale) if scale else 0.0

    def unexplained(self, terms: Array) -> float:
        """Return the share of the data's variance that is left in the residuals."""
        mean = np.average(self.observed, weights=self.weights**2)
        whole = np.sum((self.weights * (self.observed - mean)) ** 2)
        return self.solved(terms).squares / whole if whole else 0.0

    def log_likelihood(self, terms: Array, has_sigma: bool) -> float:
        """Return ln L for independent Gaussian noise, whose size is given or is the best one."""
        fit = self.solved(terms)
        variance = 1.0 if has_sigma else max(fit.squares / self.count, self.floor)
        of_weights = np.log(self.weights[self.weights > 0]).sum()
        spread = self.count * math.log(2 * math.pi * variance)
        return float(of_weights - (fit.squares / variance + spread) / 2)


def orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis of what the columns span, whatever their units."""
    sizes = np.linalg.norm(columns, axis=0)
    basis, shares, _ = np.linalg.svd(columns[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    return basis[:, shares > INDEPENDENT]


def _within_limits(design: Array, target: Array, keys: list[LinearKey]) -> list[float]:
    """Return the least-squares factors of the columns. On a limit a factor is exactly that."""
    sizes = np.linalg.norm(design, axis=0)
    sizes[sizes == 0] = 1
    lows, highs = np.array([(key.low, key.high) for key in keys]).T
    best = np.linalg.lstsq(design / sizes, target, rcond=1e-9)[0] / sizes
    if ((lows <= best) & (best <= highs)).all():
        return best.tolist()
    unit = np.linalg.norm(target) or 1.0
    sizes /= unit
    found = lsq_linear(
        design / (sizes * unit), target / unit, (lows * sizes, highs * sizes), "bvls"
    )
    return np.choose(found.active_mask.astype(int) + 1, [lows, found.x / sizes, highs]).tolist()
