"""The finite elements' passage times as particles see them: only up to the last output time."""

import math

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.passage import ArrivalCurves, Passage
from fpcloak.model.answers.solutions import FemSolution

# The part of a share that may arrive before the curves begin, and be left out of its moments.
_EARLY = 1e-5
# A difference that is a smaller part than this of its terms has lost too many digits.
_CANCELLED = 1e-3
# The same, if the curves can give the moments without a difference.
_MOSTLY_LATE = 1.0


def passage_until(fem: FemSolution, sink: str, end: float) -> Passage | None:
    """Return the share, mean and variance of the arrivals by ``end``, or None if unknown.

    They are the final moments less those of the arrivals after ``end``, so that particles check
    the final ones too. If most of those are late, they come from the curve up to ``end``.
    """
    curves, final, share = fem.curves, fem.passage[sink], float(fem.absorbed_by_wall[sink][-1])
    if curves is None:
        return None
    if share <= (fem.fraction_error or fem.error_estimate):
        return Passage(max(share, 0.0), None, None)
    moments = None
    if abs(curves.absorbed[sink][0]) < _EARLY * share:
        moments = _moments(curves, sink, curves.times[0], end)
    if curves.settled and final.share and final.mean_time and final.variance is not None:
        late = _moments(curves, sink, end, max(end, curves.times[-1]))
        first = final.share * final.mean_time - late[0]
        second = final.share * (final.variance + final.mean_time**2) - late[1]
        # On an image's grid the curves have too few digits for a difference that is small.
        least = _MOSTLY_LATE if moments or fem.cuts else _CANCELLED
        if second >= least * late[1] and first <= share * end:
            moments = first, second
    if moments is None:
        return Passage(share, None, None)
    mean = moments[0] / share
    return Passage(share, mean, max(moments[1] / share - mean**2, 0.0))


def spread_until(fem: FemSolution, sink: str, end: float, passage: Passage, rare: float) -> float:
    """Return the standard deviation of (t − mean)², which sets the noise in a sample's variance.

    It leaves out the last fraction ``rare``, which no sample holds and rounding would dominate.
    """
    assert fem.curves and passage.share and passage.mean_time and passage.variance
    curves = fem.curves
    times, masses = (part.T.ravel() for part in _arrivals(curves, sink, curves.times[0], end))
    likely = masses[::-1].cumsum()[::-1] > rare
    fourth = float(masses[likely] @ (times[likely] - passage.mean_time) ** 4) / passage.share
    early = abs(float(curves.absorbed[sink][0])) / passage.share
    fourth += early * max(passage.mean_time, curves.times[0]) ** 4
    return math.sqrt(max(fourth - passage.variance**2, passage.variance**2))


def _moments(curves: ArrivalCurves, sink: str, start: float, end: float) -> tuple[float, float]:
    """Return ∫ t dA and ∫ t² dA from ``start`` to ``end``, for a sink's absorbed fraction A."""
    times, masses = _arrivals(curves, sink, start, end)
    return float((masses * times).sum()), float((masses * times**2).sum())


def _arrivals(curves: ArrivalCurves, sink: str, start: float, end: float) -> tuple[Array, Array]:
    """Return quadrature times and the mass that arrives at each, as [node][interval].

    They are Gauss's rule on the cubics that have the values and the slopes of the absorbed
    fraction. The start of a stage may be listed twice, with a step between the two.
    """
    times, rates, steps = curves.times, curves.rate[sink], np.diff(curves.absorbed[sink])
    nodes, weights = np.polynomial.legendre.leggauss(3)
    low, high = np.clip(times[:-1], start, end), np.clip(times[1:], start, end)
    t, is_instant = low + np.outer((nodes + 1) / 2, high - low), np.diff(times) == 0
    widths = np.where(is_instant, np.inf, np.diff(times))
    s, mean_rate = (t - times[:-1]) / widths, steps / widths
    rate = rates[:-1] * (1 - s) * (1 - 3 * s) + rates[1:] * s * (3 * s - 2)
    masses = (high - low) * (rate + 6 * s * (1 - s) * mean_rate)
    masses += steps * (is_instant & (times[1:] >= start) & (times[1:] < end))
    return t, weights[:, None] / 2 * masses
