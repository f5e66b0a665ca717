"""Times of absorption are counted in integers, so that the order of the particles cannot matter."""

import math

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.solutions import TimeCounts
from fpcloak.model.case import Case

_BINS_PER_DECADE, _MOST_BINS = 40, 400
# These go on below the usual first edge, for a medium in which particles arrive far sooner.
_EARLY_BINS = 640
# The curves begin at the usual first edge, or this many times before the median arrival.
_BEFORE_THE_MEDIAN = 300
# A time's place in its bin is counted in this many parts.
_PARTS = 2**16


def time_edges(case: Case) -> Array:
    """Return the edges [L²/D0] of the bins of arrival time: 0, then geometric to the last time."""
    first, last = (time / case.box.time_scale for time in (case.times[0], case.times[-1]))
    earliest = min(first, 0.01) / 100
    bins = min(math.ceil(_BINS_PER_DECADE * math.log10(last / earliest)), _MOST_BINS)
    usual = np.geomspace(earliest, last, bins + 1)
    return np.r_[0, earliest * (usual[1] / earliest) ** np.arange(-_EARLY_BINS, 0), usual]


def timed(edges: Array, sink: Counts, times: np.ndarray) -> tuple[Counts, Counts]:
    """Sort arrival times into bins, and return the flat indices [sink][bin] that have any.

    Their sums [power][index] follow: the count, and the first two powers of the place in the bin.
    """
    index = np.clip(np.searchsorted(edges, times) - 1, 0, len(edges) - 2)
    places = (times - edges[index]) / np.diff(edges)[index]
    flat, entry = np.unique(sink * (len(edges) - 1) + index, return_inverse=True)
    weights = (None, np.rint(_PARTS * places), np.rint(_PARTS * places**2))
    return flat, np.array([np.bincount(entry, w, len(flat)) for w in weights], dtype=np.int64)


def cumulative_moments(edges: Array, sums: Counts) -> Array:
    """Return the count, Σ τ and Σ τ² up to each bin's end, from ``timed``'s sums [power]…[bin]."""
    lows, widths = edges[:-1], np.diff(edges)
    counts, places, squares = sums[0], widths * sums[1] / _PARTS, widths**2 * sums[2] / _PARTS
    second = counts * lows**2 + 2 * lows * places + squares
    return np.cumsum([counts, counts * lows + places, second], axis=-1)


def time_counts(edges: Array, sums: Counts) -> TimeCounts:
    """Return each bin's count, mean time and variance, from ``timed``'s sums [power][sink][bin]."""
    counts, widths = sums[0], np.diff(edges)
    place, square = sums[1:] / np.maximum(_PARTS * counts, 1)
    arrived = counts.sum(axis=0).cumsum()
    median = edges[1 + np.searchsorted(arrived, arrived[-1] / 2)] if arrived[-1] else math.inf
    first = np.clip(np.searchsorted(edges, median / _BEFORE_THE_MEDIAN), 1, _EARLY_BINS + 1)
    variances = widths**2 * np.maximum(square - place**2, 0)
    return TimeCounts(edges, counts, edges[:-1] + widths * place, variances, int(first))


def with_early_bins(edges: Array, old: Counts) -> Counts:
    """Return the sums by time of an older checkpoint, which lacks the early bins and the squares.

    All are 0 if its first bin, which began at 0, holds too many arrivals for their moments to be
    known.
    """
    sums = np.zeros((3, old.shape[1], len(edges) - 1), dtype=np.int64)
    counts, places = old[..., 0]
    if counts.sum() > 0.1 * old[0].sum():
        return sums
    sums[:2, :, _EARLY_BINS + 1 :] = old[..., 1:]
    mean = sums[1] / np.maximum(_PARTS * sums[0], 1)
    sums[2] = np.rint(_PARTS * sums[0] * (mean**2 + (sums[0] > 1) / 12))
    times = edges[_EARLY_BINS + 1] * places / np.maximum(_PARTS * counts, 1)
    flat, each = timed(edges, np.arange(len(counts)), times)
    sums.reshape(3, -1)[:, flat] += each * counts
    return sums
