"""Differentiate ln L of rows, and predicted values, by differences whose steps the data choose."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.search.least_squares import LeastSquares

# A step is to change a typical row's ln L by this much, to within this factor.
_CHANGE, _NEAR_ENOUGH = 1e-5, 30.0
# Across a change of mesh it is this many times as long, and goes to both sides.
_LONG_STEP = 1000.0
# No step is longer than this part of the limits, or grows by more than this factor at once.
_LONGEST, _MOST_GROWTH, _MOST_TRIES = 0.02, 1e3, 10


class RowLikelihood(Protocol):
    """This likelihood is a sum over rows, each for ``counts`` particles, within limits.

    A coordinate ``is_rough`` if each of its values gets a new mesh. ``sizes`` gives the change of
    each coordinate that is as large as its value. Any terms after those of the rows are predicted
    values.
    """

    counts: Array
    lower: Array
    upper: Array
    needs_a_solve: Any
    is_rough: Any

    def sizes(self, point: Array) -> Array: ...

    def terms(self, points: list[Array]) -> list[Array | None]: ...


def total_of(counts: Array, squares: Sequence[LeastSquares], terms: Array) -> float:
    """Return ln L from the terms of rows with these ``counts``, and of measured values."""
    return float(counts @ terms[: len(counts)]) + sum(each.total(terms) for each in squares)


class Scores:
    """Scores give the values and the derivatives of a likelihood. All methods are collective.

    ``squares`` compare its predicted values with the measured ones.
    """

    def __init__(self, likelihood: RowLikelihood, squares: Sequence[LeastSquares] = ()) -> None:
        self.likelihood, self.counts, self.squares = likelihood, likelihood.counts, squares
        self.lower, self.upper = likelihood.lower, likelihood.upper
        self.spans, self._shares = self.upper - self.lower, self.counts / self.counts.sum()
        self.count = self.counts.sum() + sum(each.count for each in squares)
        self._rows = slice(len(self.counts))
        self._steps = np.full(len(self.spans), np.nan)
        # The latest terms and derivatives, which the next call often asks for again.
        self._terms: dict[bytes, Array | None] = {}
        self._latest: tuple[Any, Array] = None, np.empty(0)

    def terms_at(self, point: Array) -> Array:
        """Return the terms at a point that is known to be possible."""
        if point.tobytes() not in self._terms:
            self.totals([point])
        terms = self._terms[point.tobytes()]
        assert terms is not None
        return terms

    def totals(self, points: list[Array]) -> list[float]:
        """Return ln L at each point, and −∞ where the case is not possible."""
        found = self.likelihood.terms(points)
        self._terms = {point.tobytes(): terms for point, terms in zip(points, found, strict=True)}
        return [-math.inf if t is None else total_of(self.counts, self.squares, t) for t in found]

    def at(self, point: Array, coordinates: Sequence[int]) -> tuple[Array, Array]:
        """Return the gradient of ln L, and the information that first derivatives estimate."""
        columns = self.columns(point, coordinates)
        parts = [each.derivatives(self.terms_at(point), columns) for each in self.squares]
        gradients, informations = zip(self.of_rows(columns), *parts, strict=True)
        return np.sum(gradients, axis=0), np.sum(informations, axis=0)

    def of_rows(self, columns: Array) -> tuple[Array, Array]:
        """Return the gradient and the information of the rows alone."""
        scores = columns[self._rows]
        return self.counts @ scores, scores.T * self.counts @ scores

    def columns(self, point: Array, coordinates: Sequence[int]) -> Array:
        """Return the derivatives of the terms, as [term][coordinate]."""
        key = point.tobytes(), *coordinates
        if self._latest[0] != key or not self.squares:
            self._latest = key, self._differences(point, list(coordinates))
        return self._latest[1]

    def _differences(self, point: Array, coordinates: list[int]) -> Array:
        """Return the derivatives of the terms by differences, and adapt the steps."""
        here = self.terms_at(point)
        if not coordinates:
            return np.empty((len(here), 0))
        of_rows = here[self._rows]
        spread = max(math.sqrt(self._shares @ (of_rows - self._shares @ of_rows) ** 2), 1)
        lengths = np.where(self.likelihood.is_rough, _LONG_STEP, 1.0)
        wanted, longest = _CHANGE * spread * lengths, _LONGEST * self.spans
        sizes = self.likelihood.sizes(point)
        first = _CHANGE * lengths * np.where(sizes > 0, sizes, 1e-3 * np.minimum(self.spans, 1e3))
        steps = np.minimum(np.where(np.isnan(self._steps), first, self._steps), longest)
        columns, waiting = {}, list(coordinates)
        for attempt in range(_MOST_TRIES):
            for n, change in zip(
                waiting[:], self._changes(point, here, waiting, steps), strict=True
            ):
                if change is None:  # the case is refused on both sides
                    longest[n] = steps[n] = steps[n] / _MOST_GROWTH
                    continue
                columns[n] = change / steps[n]
                of_values = [spread * each.relative_size(here, change) for each in self.squares]
                size = max([math.sqrt(self._shares @ change[self._rows] ** 2), *of_values])
                growth = wanted[n] / max(size, wanted[n] / _MOST_GROWTH)
                # Half way at last, since a change that goes as the step's square would overshoot.
                better = min(steps[n] * growth ** (1 if attempt < 3 else 0.5), longest[n])
                if abs(math.log(better / steps[n])) < math.log(_NEAR_ENOUGH):
                    waiting.remove(n)
                steps[n] = self._steps[n] = max(better, 1e-13 * abs(point[n]))
            if not waiting:
                break
        if len(columns) < len(coordinates):
            raise ComputationError(
                "The case is refused on both sides of a free key's value. Start from another."
            )
        return np.column_stack([columns[n] for n in coordinates])

    def _changes(
        self, point: Array, here: Array, coordinates: list[int], steps: Array
    ) -> list[Array | None]:
        """Return the change of each term over one step in each coordinate."""
        moves = np.diag(steps)

        def beside(wanted: list[int], side: int) -> dict[int, Array]:
            points = {n: point + side * moves[n] for n in wanted}
            points = {n: p for n, p in points.items() if self.lower[n] <= p[n] <= self.upper[n]}
            pairs = zip(points, self.likelihood.terms([*points.values()]), strict=True)
            return {n: terms - here for n, terms in pairs if terms is not None}

        above = beside(coordinates, 1)
        below = beside(
            [n for n in coordinates if self.likelihood.is_rough[n] or n not in above], -1
        )
        changes = {n: -self._unbiased(change) for n, change in below.items()}
        changes |= {n: self._unbiased(change) for n, change in above.items()}
        changes |= {n: (above[n] - below[n]) / 2 for n in above.keys() & below.keys()}
        return [changes.get(n) for n in coordinates]

    def _unbiased(self, change: Array) -> Array:
        """Return a row's one-sided change of ln L as that of L, whose curvature averages to 0."""
        rows = change[self._rows]
        return np.r_[rows * (1 + np.clip(rows, -0.01, 0.01) / 2), change[len(rows) :]]
