"""Does the fitted case explain the data? Counts in bins of time and place, against its own.

A particle is expected in a bin as far as it was there to arrive in it: its hazard, summed over its
life. That holds however the particles were censored.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, logsumexp

from fpcloak.arrays import Array
from fpcloak.model.answers.fitted import FitTest, Histogram
from fpcloak.model.case import Case
from fpcloak.search.likelihood import Prediction, groups_of
from fpcloak.search.observations import ANY, NONE, Condition

_MOST_BINS, _LEAST_IN_A_BIN, _FINE_STEPS = 30, 12, 1500


def histograms_of(rows: Condition, predicted: Prediction, case: Case) -> Iterator[Histogram]:
    """One for each sink, or for all together if some rows do not say theirs. Then the places."""
    lives, weights = _lives(rows, predicted)
    steps = np.geomspace(lives.min() / 30, lives.max(), _FINE_STEPS)
    steps = np.unique(np.r_[0, steps, np.quantile(lives, np.linspace(0, 1, _FINE_STEPS))])
    middles = (steps[1:] + steps[:-1]) / 2
    survival = predicted.log_survival(middles)
    for sink in [ANY] if (rows.sinks == ANY).any() else range(len(case.sinks)):
        mine = rows.sinks != NONE if sink == ANY else rows.sinks == sink
        log_rates = predicted.log_rate(middles, sink)
        hazard = np.r_[0, np.cumsum(np.exp(np.minimum(log_rates - survival, 200)) * np.diff(steps))]
        edges = _time_edges(rows, mine)
        exposure = np.interp(lives, steps, hazard)
        expected = [weights @ np.minimum(exposure, h) for h in np.interp(edges, steps, hazard)]
        observed = np.histogram(rows.times[mine], edges, weights=rows.counts[mine])[0]
        curve = np.array([middles, np.exp(log_rates)])[:, :: len(middles) // 200]
        name = "any sink" if sink == ANY else case.sinks[sink]
        yield Histogram(rows.label, name, "t", edges, observed, np.diff(expected), curve)
    if rows.has_places:
        yield _of_places(rows, predicted, case)


def _lives(rows: Condition, predicted: Prediction) -> tuple[Array, Array]:
    """When particles ended, and how many. Those of a bin are spread over it as predicted."""
    lives, weights = [], []
    for sink, x, chosen in groups_of(rows):
        times, shares = rows.times[chosen, None], np.zeros((len(chosen), 1))
        if rows.widths[chosen].any():
            times, shares = predicted.within_bins(times[:, 0], rows.widths[chosen], sink, x)
        shares = np.exp(shares - logsumexp(shares, axis=1, keepdims=True))
        lives.append(times.ravel())
        weights.append((rows.counts[chosen, None] * shares).ravel())
    return np.concatenate(lives), np.concatenate(weights)


def _bin_count(arrivals: float) -> int:
    return int(np.clip(min(2 * arrivals**0.4, arrivals / _LEAST_IN_A_BIN), 1, _MOST_BINS))


def _time_edges(rows: Condition, mine: np.ndarray) -> Array:
    """With about as many arrivals between each two. None cuts a bin of the data, or a tie."""
    last = rows.ends.max() * (1 + 1e-12)
    times, first, place = np.unique(rows.times[mine], return_index=True, return_inverse=True)
    if len(times) < 2:
        return np.array([0, last])
    counts, widths = np.bincount(place, rows.counts[mine]), rows.widths[mine][first]
    between = np.where(widths[:-1] > 0, times[:-1] + widths[:-1] / 2, (times[1:] + times[:-1]) / 2)
    wanted = np.linspace(0, counts.sum(), _bin_count(counts.sum()) + 1)[1:-1]
    chosen = np.searchsorted(np.cumsum(counts)[:-1], wanted).clip(max=len(between) - 1)
    return np.unique(np.r_[0, between[chosen], last])


def _of_places(rows: Condition, predicted: Prediction, case: Case) -> Histogram:
    """Each arrival's place, given its time."""
    known, bottom = ~np.isnan(rows.x), case.sinks.index("bottom")
    counts, (low, high) = rows.counts[known], case.box.bounds[:, 0]
    bins = min(_bin_count(counts.sum()), len(np.unique(rows.x[known])))
    fine = low + (high - low) * (np.arange(16 * bins) + 0.5) / (16 * bins)
    shares = (np.arange(200) + 0.5) / 200
    times = np.quantile(rows.times[known], shares, weights=counts, method="inverted_cdf")[:, None]
    logs = predicted.log_rate(times + 0 * fine, bottom, fine)
    density = np.exp(logs - logsumexp(logs, axis=1, keepdims=True)).mean(axis=0)
    edges, expected = np.linspace(low, high, bins + 1), density.reshape(bins, -1).sum(axis=1)
    observed = np.histogram(np.clip(rows.x[known], low, high), edges, weights=counts)[0]
    curve = np.array([fine, density / (fine[1] - fine[0])])
    return Histogram(rows.label, "bottom", "x", edges, observed, expected * counts.sum(), curve)


def fit_test(histograms: list[Histogram], fitted: int) -> FitTest:
    """The deviance of all bins, after so many keys were ``fitted``."""
    bins = sum(int(((each.observed > 0) | (each.expected > 1)).sum()) for each in histograms)
    of_places = sum(each.axis == "x" for each in histograms)
    freedom = bins - of_places - fitted
    statistic = float(sum(each.residuals @ each.residuals for each in histograms))
    return FitTest(statistic, freedom, float(chdtrc(freedom, statistic)) if freedom > 0 else None)
