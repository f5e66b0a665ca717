"""Counting when particles are absorbed, in integers, so that the order cannot matter."""

import math

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.case import Case

_BINS_PER_DECADE, _MOST_BINS = 40, 400
# A time's place in its bin is counted in this many parts.
PARTS = 2**16


def time_edges(case: Case) -> Array:
    """From 0, and then geometrically to the last output time, in units of L²/D0."""
    first, last = (time / case.box.time_scale for time in (case.times[0], case.times[-1]))
    earliest = min(first, 0.01) / 100
    bins = min(math.ceil(_BINS_PER_DECADE * math.log10(last / earliest)), _MOST_BINS)
    return np.r_[0, np.geomspace(earliest, last, bins + 1)]


def timed(edges: Array, sinks: int, sink: Counts, times: np.ndarray) -> Counts:
    """[counts, their summed places in the bin][sink][bin]."""
    bins, step = len(edges) - 1, math.log(edges[2] / edges[1])
    logs = np.log(np.maximum(times, edges[1] / 2) / edges[1])
    index = np.clip(np.ceil(logs / step), 0, bins - 1).astype(np.int64)
    places = np.rint(PARTS * (times - edges[index]) / np.diff(edges)[index])
    sums = [np.bincount(sink * bins + index, weights, sinks * bins) for weights in (None, places)]
    return np.array(sums, dtype=np.int64).reshape(2, sinks, bins)
