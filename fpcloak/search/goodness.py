"""Test whether the fitted case explains the data, by counts in bins of time and place.

A particle is expected in a bin as far as it was there to arrive in it: its hazard, summed over its
life. That holds however the particles were censored. A row that does not say just when or where
its particle ended is shared out as predicted, which makes the test a little lenient.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, softmax

from fpcloak.arrays import Array
from fpcloak.model.answers.fitted import FitTest, Histogram
from fpcloak.model.case import Case
from fpcloak.search.observations import AlikeRows
from fpcloak.search.prediction import ConditionPrediction, Prediction

_MOST_BINS, _LEAST_IN_A_BIN, _FINE_STEPS = 30, 12, 1500
# Rows with more delays than this are tested in so many groups, each as if it had its mean delay.
_MOST_DELAYS = 8
# A row that stands for a stretch of time is cut into so many parts, and all into about so many.
_FEWEST_PARTS, _MOST_PARTS, _PARTS_IN_ALL = 4, 300, 100_000

# The observed and the expected count in each bin, and the predicted density as [place, value].
type _Counted = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class _Lives:
    """These are the times at which particles ended, with their counts.

    They arrived at ``sinks``, or were censored if there are none.
    """

    sinks: tuple[int, ...]
    times: Array
    counts: Array


def histograms_of(predicted: ConditionPrediction, case: Case) -> Iterator[Histogram]:
    """Yield a histogram of times for each sink that the rows tell apart, and then one of places.

    Counts are sums over the rows, so each node of an interpolation adds its part of them.
    """
    for label, rows, delay in _with_one_delay(predicted):
        nodes = list(predicted.weighted(rows, delay))
        shares = np.array([sum(each.counts.sum() for each in own) for own, _ in nodes])
        shares /= shares.sum()
        for sinks in _told_apart(rows, len(case.sinks)):
            timed = [each for each in rows if not each.end.is_open and each.end.sinks[0] in sinks]
            if not timed and set(sinks) <= set(predicted.condition.unseen):
                continue
            last = max(each.latest.max() for each in rows) * (1 + 1e-12)
            edges = np.unique(np.r_[predicted.in_the_middle.window[0], _inner_edges(timed), last])
            is_all = len(sinks) == len(case.sinks) > 1
            name = "any sink" if is_all else " or ".join(case.sinks[sink] for sink in sinks)
            parts = [_of_times(*node, sinks, edges) for node in nodes]
            yield Histogram(label, name, "t", edges, *_summed(parts, shares))
        if with_places := [each for each in rows if each.x is not None]:
            yield _of_places(label, with_places, predicted, delay, case)


def _summed(parts: list[_Counted], shares: Array) -> _Counted:
    """Return the sums of the nodes' counts, with the mean of their curves by these ``shares``."""
    observed, expected, curves = map(np.array, zip(*parts, strict=True))
    return observed.sum(axis=0), expected.sum(axis=0), np.tensordot(shares, curves, 1)


def _with_one_delay(predicted: ConditionPrediction) -> Iterator[tuple[str, list[AlikeRows], float]]:
    """Yield a label, rows and their mean delay for each group of rows with about one delay."""
    condition = predicted.condition
    delays = [own + 0 * r.times for own, r in zip(predicted.delays, condition.rows, strict=True)]
    every, first, last = np.concatenate(delays), *predicted.in_the_middle.window
    levels = np.unique(every)
    if len(levels) > _MOST_DELAYS:
        groups = np.clip(len(every) // (10 * _LEAST_IN_A_BIN), 1, _MOST_DELAYS)
        levels = np.unique(np.quantile(every, np.arange(groups) / groups, method="lower"))
    for low, high in zip(levels, [*levels[1:], np.inf], strict=True):
        mean, group = every[(low <= every) & (every < high)].mean() if np.ptp(every) else low, []
        for rows, own in zip(condition.rows, delays, strict=True):
            times = np.clip(rows.times + (mean - own), max(first, 1e-300), last)
            if (is_mine := (low <= own) & (own < high)).any():
                group.append(replace(rows, times=times).chosen(is_mine))
        names = [condition.label, f"a delay of {mean:.3g}" if np.ptp(every) else ""]
        yield ", ".join(filter(None, names)), group, mean


def _told_apart(rows: list[AlikeRows], count: int) -> list[tuple[int, ...]]:
    """Return the groups of sinks between which every row with a time can tell."""
    groups = [{sink} for sink in range(count)]
    for sinks in (set(each.end.sinks) for each in rows if not each.end.is_open):
        joined = sinks.union(*(group for group in groups if group & sinks))
        groups = [group for group in groups if not group & sinks] + [joined]
    return sorted(tuple(sorted(group)) for group in groups)


def _of_times(
    rows: list[AlikeRows], predicted: Prediction, sinks: tuple[int, ...], edges: Array
) -> _Counted:
    """Count the arrivals at these sinks between some times, as observed and as expected."""
    lives = [part for each in rows for part in _lives(each, predicted, edges)]
    times, counts = np.hstack([(each.times, each.counts) for each in lives])
    steps = _fine_steps(times, predicted, edges)
    log_chances = predicted.log_chance(steps[:-1], steps[1:], sinks)
    middles, end = (steps[1:] + steps[:-1]) / 2, predicted.window[1]
    if end < math.inf:
        log_left = predicted.log_chance(middles, end * (1 + 2e-12), predicted.sinks)
    else:
        log_left = predicted.log_unseen(middles)
    hazard = np.r_[0, np.cumsum(np.exp(np.minimum(log_chances - log_left, 200)))]
    exposure = np.interp(times, steps, hazard)
    expected = [counts @ np.minimum(exposure, h) for h in np.interp(edges, steps, hazard)]
    observed = np.zeros(len(edges) - 1)
    for each in (each for each in lives if each.sinks and each.sinks[0] in sinks):
        observed += np.histogram(each.times, edges, weights=each.counts)[0]
    rates = np.exp(log_chances - predicted.log_kept()) / np.diff(steps)
    return observed, np.diff(expected), np.array([middles, rates])[:, :: max(len(rates) // 200, 1)]


def _fine_steps(lives: Array, predicted: Prediction, edges: Array) -> Array:
    """Return times between which the hazard changes little, even just after the delay."""
    first, last, delay = edges[0], edges[-1], max(predicted.delay, 0)
    shortest = (lives[lives > delay] - delay).min(initial=last)
    steps = delay + np.geomspace(shortest / 30, last, _FINE_STEPS)
    steps = np.r_[edges, delay, steps, np.quantile(lives, np.linspace(0, 1, _FINE_STEPS))]
    steps = np.unique(steps.clip(first, last))
    return steps[np.r_[True, np.diff(steps) > 1e-13 * steps[1:]]]


def _lives(rows: AlikeRows, predicted: Prediction, edges: Array) -> Iterator[_Lives]:
    """Yield when the particles of some rows ended, in parts that no edge of a histogram cuts."""
    if not rows.are_bins and not (rows.end.is_open and rows.end.sinks):
        yield _Lives(rows.end.sinks, rows.times, rows.counts)
        return
    starts = 0 * rows.times if rows.end.is_open else rows.earliest
    count = int(np.clip(_PARTS_IN_ALL / len(starts), _FEWEST_PARTS, _MOST_PARTS))
    cuts = predicted.parts_of(starts, rows.latest, count)
    cuts = np.sort(np.vstack([cuts, np.clip(edges[:, None], starts, rows.latest)]), axis=0)
    is_part, logs = np.diff(cuts, axis=0) > 0, []
    ends = [(sink,) for sink in rows.end.sinks] if rows.end.is_open else [rows.end.sinks]
    for sinks in ends:
        logs.append(np.full(is_part.shape, -np.inf))
        logs[-1][is_part] = predicted.log_chance(cuts[:-1][is_part], cuts[1:][is_part], sinks)
    if rows.end.is_open:
        logs.append(predicted.log_unseen(rows.times)[None])
    counts = rows.counts * softmax(np.vstack(logs), axis=0)
    middles = ((cuts[1:] + cuts[:-1]) / 2)[is_part]
    for number, sinks in enumerate(ends):
        yield _Lives(sinks, middles, counts[number * len(is_part) :][: len(is_part)][is_part])
    if rows.end.is_open:
        yield _Lives((), rows.times, counts[-1])


def _bin_count(arrivals: float) -> int:
    return int(np.clip(min(2 * arrivals**0.4, arrivals / _LEAST_IN_A_BIN), 1, _MOST_BINS))


def _inner_edges(rows: list[AlikeRows]) -> Array:
    """Return edges in time that leave about as many arrivals between each two."""
    columns = [(each.latest, each.widths, each.counts) for each in rows]
    ends, widths, counts = np.hstack([np.empty((3, 0)), *columns])
    return _even_edges(ends, counts, widths > 0)


def _even_edges(values: Array, counts: Array, is_an_edge: Array) -> Array:
    """Return edges that share out the counts evenly, each at the end of a bin or between values."""
    distinct, first, place = np.unique(values, return_index=True, return_inverse=True)
    if len(distinct) < 2:
        return np.empty(0)
    between = np.where(is_an_edge[first][:-1], distinct[:-1], (distinct[1:] + distinct[:-1]) / 2)
    so_far = np.cumsum(np.bincount(place, counts))
    wanted = np.linspace(0, so_far[-1], _bin_count(so_far[-1]) + 1)[1:-1]
    edges = np.unique(between[np.searchsorted(so_far[:-1], wanted).clip(max=len(between) - 1)])
    return edges[np.diff(edges, prepend=-np.inf) > 1e-9 * np.abs(edges)]


def _of_places(
    label: str, rows: list[AlikeRows], predicted: ConditionPrediction, delay: float, case: Case
) -> Histogram:
    """Return the histogram of each arrival's place, given its time."""
    x, times, counts = np.hstack([np.array([each.x, each.times, each.counts]) for each in rows])
    (low, high), sinks = case.box.bounds[:, 0], rows[0].end.sinks
    x = x.clip(low, high)
    edges = np.unique(np.r_[low, _even_edges(x, counts, np.zeros(len(x), bool)), high])
    places = predicted.in_the_middle.density.places
    assert places
    steps = np.union1d(edges, places.x.clip(low, high))
    steps = np.interp(np.arange(4 * len(steps) - 3) / 4, np.arange(len(steps)), steps)
    middles, widths = (steps[1:] + steps[:-1]) / 2, np.diff(steps)
    # Each arrival counts as the nearest of some typical times.
    shares = (np.arange(200) + 0.5) / 200
    typical = np.unique(np.quantile(times, shares, weights=counts, method="inverted_cdf"))
    nearest = np.searchsorted((typical[1:] + typical[:-1]) / 2, times)
    along = np.zeros(len(middles))
    for own, at_node in predicted.weighted(rows, delay):
        logs = at_node.log_rate(np.maximum(typical[:, None], 1.000001 * delay), sinks, middles)
        alike = np.bincount(nearest, np.concatenate([each.counts for each in own]))
        along += alike @ softmax(logs + np.log(widths), axis=1)
    observed = np.histogram(x, edges, weights=counts)[0].astype(float)
    expected = np.histogram(middles, edges, weights=along)[0]
    curve = np.array([middles, along / widths / counts.sum()])[:, ::4]
    return Histogram(label, "bottom", "x", edges, observed, expected, curve)


def fit_test(histograms: list[Histogram], fitted: int) -> FitTest:
    """Return the test of the deviance of all bins, after so many keys were ``fitted``."""
    bins = sum(int(((each.observed > 0) | (each.expected > 1)).sum()) for each in histograms)
    of_places = sum(each.axis == "x" for each in histograms)
    freedom = bins - of_places - fitted
    statistic = float(sum(each.residuals @ each.residuals for each in histograms))
    return FitTest(statistic, freedom, float(chdtrc(freedom, statistic)) if freedom > 0 else None)
