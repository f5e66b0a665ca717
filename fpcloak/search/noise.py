"""Measure the noise in a series of residuals, with its correlation and the doubt about both.

The noise is taken to be white, plus a part whose correlation falls exponentially. Each choice of
that part's share and memory is weighed by the restricted likelihood (REML), which looks only at
what the fit could not absorb. The errors of a fit then average over draws from those weights, so a
short record, which says little of its noise, gets wider intervals.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc, chdtri, gammaln, softmax

from fpcloak.arrays import Array, Counts
from fpcloak.search.least_squares import orthonormal

DRAWS = 2000
# A longer series is summed in so many bins. Only its slow noise moves a fit.
_MOST_BINS = 128
# The shares of the variance that are correlated, and their weights before the data are seen.
_ODDS = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100, 1e3, 1e6])
SHARES = _ODDS / (1 + _ODDS)
_PRIOR = np.array([0.6, *[0.1 / 8] * 8, 0.3])
# Memories run from this part of the shortest step to the length of the record, by this factor.
_SHORTEST_MEMORY, _NEXT_MEMORY, _MOST_MEMORIES = 0.4, 1.6, 20
# Beforehand, a memory is less likely by this power of its length. Residuals say little against long
# ones, which a fit absorbs, so with even weights the intervals would be too wide.
_FAVOUR_OF_SHORT_MEMORIES = 0.6
# A given sigma is right with this chance. If not, ln(variance) is even over a range this wide.
_SIGMA_IS_RIGHT, _RANGE_OF_SCALES = 0.9, 10.0
# The level of the noise is measured in stretches, if it differs between them at this p-value.
_LEAST_IN_A_STRETCH, _MOST_STRETCHES, _UNEVEN_LEVEL = 12, 10, 0.002


@dataclass(frozen=True, eq=False)
class ResidualSeries:
    """These are weighted ``residuals`` at some ``times``, of which each run's ascend.

    Different ``runs`` are independent. ``slopes`` [time][key] are the derivatives of the weighted
    model, so the fit has absorbed the part of the noise that they span.
    """

    times: Array
    runs: Counts
    residuals: Array
    slopes: Array


class SeriesNoise:
    """This is what a series says of its noise, whose variance is 1 if it ``has_sigma``.

    It works on *contrasts*: the combinations of bins on which the fit has no effect. For each
    memory, ``modes`` [memory][contrast][mode] diagonalise their covariance, and ``variances``
    [memory][share][mode] are its eigenvalues.
    """

    def __init__(self, series: ResidualSeries, has_sigma: bool) -> None:
        self.series, self._has_sigma = series, has_sigma
        self._levels = np.ones(len(series.times)) if has_sigma else _levels(series)
        self._per_bin = math.ceil(len(series.times) / _MOST_BINS)
        in_its_run = np.arange(len(series.runs)) - np.searchsorted(series.runs, series.runs)
        self._starts = np.flatnonzero(in_its_run % self._per_bin == 0)
        self._counts = np.diff(self._starts, append=len(series.runs))
        absorbed = orthonormal(self._binned(series.slopes / self._levels[:, None]))
        self._contrasts = null_space(absorbed.T) if absorbed.size else np.eye(len(absorbed))
        memories, covariances = map(np.concatenate, zip(*self._covariances(), strict=True))
        self._prior = np.outer(memories**-_FAVOUR_OF_SHORT_MEMORIES, _PRIOR)
        in_a_bin = covariances.diagonal(0, 1, 2).mean(axis=1)
        self._correlations = covariances / in_a_bin[:, None, None]
        # The variance of one value, as [memory][share], if that of a bin is 1.
        self._of_one_value = 1 - SHARES + SHARES / in_a_bin[:, None]
        values, self.modes = np.linalg.eigh(
            self._contrasts.T @ self._correlations @ self._contrasts
        )
        self.variances = 1 - SHARES[:, None] + SHARES[:, None] * np.maximum(values, 0)[:, None]
        self.observed = self.contrasts_of(series.residuals[:, None])

    def _binned(self, columns: Array) -> Array:
        """Return the sums over the bins, scaled so that white noise keeps its variance."""
        return np.add.reduceat(columns, self._starts) / np.sqrt(self._counts)[:, None]

    def contrasts_of(self, columns: Array) -> Array:
        """Return the contrasts of columns [time][column] that are in the unit of the residuals."""
        return self._contrasts.T @ self._binned(columns / self._levels[:, None])

    def _covariances(self) -> Iterator[tuple[Array, Array]]:
        """Yield relative memories, and the covariances [memory][bin][bin] of unit noise.

        With uneven times the noise may fade with the time or with the number of readings.
        """
        runs = self.series.runs[self._starts]
        clocks = [np.arange(len(self.series.times), dtype=float)]
        if not _is_even(self.series):
            clocks.append(self.series.times)
        for clock in clocks:
            firsts, lasts = clock[self._starts], clock[self._starts + self._counts - 1]
            is_later = np.triu(runs[:, None] == runs, 1)
            distances = (firsts - firsts[:, None]) * is_later
            memories = _memories(distances.diagonal(1), distances.max())
            towards_end, within = self._sums_in_bins(clock, memories, 1)
            towards_start = self._sums_in_bins(clock, memories, -1)[0]
            fading = np.exp(-(firsts - lasts[:, None]) * is_later / memories[:, None, None])
            above = towards_end[:, :, None] * fading * is_later * towards_start[:, None]
            sums = above + above.mT + within[:, None] * np.eye(len(runs))
            yield memories / memories[0], sums / np.sqrt(np.outer(self._counts, self._counts))

    def _sums_in_bins(self, clock: Array, memories: Array, direction: int) -> tuple[Array, Array]:
        """Return sums [memory][bin] of correlations: with a bin's one end, and of all its pairs."""
        start = self._starts if direction > 0 else self._starts + self._counts - 1
        with_latest = np.ones((len(memories), len(start)))
        pairs = with_latest.copy()
        for place in range(1, self._per_bin):
            bins = np.flatnonzero(self._counts > place)
            here = start[bins] + direction * place
            fading = np.exp(-np.abs(clock[here] - clock[here - direction]) / memories[:, None])
            with_latest[:, bins] = 1 + fading * with_latest[:, bins]
            pairs[:, bins] += 2 * with_latest[:, bins] - 1
        return with_latest, pairs

    def squares(self) -> Array:
        """Return the generalised sum of squares of the residuals, as [memory][share]."""
        along = self.observed[:, 0] @ self.modes
        return np.maximum((along[:, None] ** 2 / self.variances).sum(axis=2), 1e-300)

    def _draws(self, random: np.random.Generator) -> tuple[Counts, Counts, Array]:
        """Draw the noise's memory and share, by their numbers, and its variance."""
        freedom, squares = len(self.observed), self.squares()
        base = np.log(self._prior) - np.log(self.variances).sum(axis=2) / 2
        estimated = base + gammaln(freedom / 2) - freedom / 2 * np.log(squares / 2)
        given, as_given = 1 / self._of_one_value, np.full(base.shape, -np.inf)
        if self._has_sigma:
            odds = _SIGMA_IS_RIGHT / (1 - _SIGMA_IS_RIGHT) * _RANGE_OF_SCALES
            as_given = base - (freedom * np.log(given) + squares / given) / 2 + math.log(odds)
        chances, even = softmax([estimated, as_given]), (np.arange(DRAWS) + 0.5) / DRAWS
        drawn = np.searchsorted(np.cumsum(chances), random.permutation(even))
        is_as_given, memory, share = np.unravel_index(drawn, chances.shape)
        variance = squares[memory, share] / chdtri(freedom, random.permutation(even))
        return memory, share, np.where(is_as_given, given[memory, share], variance)

    def score_covariances(self, least: float, random: np.random.Generator) -> Array:
        """Return draws [draw][key][key] of the covariance of Σ slopes·noise.

        White noise is added to a draw whose variance is below the ``least``.
        """
        plain = self.series.slopes.T @ self.series.slopes
        if not len(self.observed):
            return np.tile(least * plain, (DRAWS, 1, 1))
        slopes = self.series.slopes * self._levels[:, None]
        binned, white = self._binned(slopes), slopes.T @ slopes
        # Within a bin, only what differs between neighbouring bins acts.
        neighbours = self._correlations.diagonal(1, 1, 2).max(axis=1, initial=0)
        within = (1 - neighbours)[:, None, None] * (white - binned.T @ binned)
        correlated = binned.T @ self._correlations @ binned + within
        memory, share, variance = self._draws(random)
        of_white, of_rest = variance * (1 - SHARES[share]), variance * SHARES[share]
        lacking = np.maximum(least - variance * self._of_one_value[memory, share], 0)
        parts = (of_white, white), (of_rest, correlated[memory]), (lacking, plain)
        return np.sum([factor[:, None, None] * part for factor, part in parts], axis=0)


def _memories(steps: Array, length: float) -> Array:
    """Return the memories to try, for a record of some length with these steps between its bins."""
    step = np.quantile(steps[steps > 0], 0.1) if steps.any() else 1.0
    shortest, longest = _SHORTEST_MEMORY * step, max(length, step)
    count = math.ceil(math.log(longest / shortest, _NEXT_MEMORY)) + 1
    return np.geomspace(shortest, longest, min(count, _MOST_MEMORIES))


def _is_even(series: ResidualSeries) -> bool:
    steps = np.diff(series.times)[np.diff(series.runs) == 0]
    return not len(steps) or bool(np.ptp(steps) <= 0.2 * steps.mean())


def _levels(series: ResidualSeries) -> Array:
    """Return the size of the noise at each time against its mean, from neighbours' differences.

    It is 1 throughout unless Bartlett's test says otherwise, as it does for counted light.
    """
    residuals, is_pair = series.residuals, np.diff(series.runs) == 0
    squares, places = np.diff(residuals)[is_pair] ** 2, np.flatnonzero(is_pair) + 0.5
    count, level = (
        min(len(squares) // _LEAST_IN_A_STRETCH, _MOST_STRETCHES),
        np.ones(len(residuals)),
    )
    # Correlated neighbours differ the more the further they are apart, whatever the level.
    follows_the_steps = not _is_even(series) and squares.sum() < 1.3 * residuals @ residuals
    if count < 2 or follows_the_steps or not squares.any():
        return level
    variances = np.array([part.mean() for part in np.array_split(squares, count)])
    variances = np.maximum(variances / variances.mean(), 1e-3)
    freedom = len(squares) / 1.5  # neighbouring differences share a value
    if chdtrc(count - 1, -freedom * np.log(variances).mean()) > _UNEVEN_LEVEL:
        return level
    middles = [part.mean() for part in np.array_split(places, count)]
    return np.sqrt(np.interp(np.arange(len(residuals)), middles, variances))
