"""The finite elements' passage times as particles see them: only up to the last output time."""

import numpy as np

from fpcloak.model.passage import Curves, Passage
from fpcloak.model.solutions import FemSolution

# The part of a share that may arrive before the curves begin, and be left out of its moments.
_EARLY = 1e-5
# A difference that is a smaller part than this of its terms has lost too many digits.
_CANCELLED = 1e-3


def passage_until(fem: FemSolution, sink: str, end: float) -> Passage | None:
    """The share, mean and variance of the arrivals by the last output time, if they are known.

    The curves begin at the first resolved time. If much has arrived by then, the moments are
    those of all time less those of the arrivals after ``end``.
    """
    curves, final, share = fem.curves, fem.passage[sink], float(fem.absorbed_by_wall[sink][-1])
    if curves is None:
        return None
    if share <= fem.error_estimate:
        return Passage(max(share, 0.0), None, None)
    if abs(curves.absorbed[sink][0]) < _EARLY * share:
        first, second = _moments(curves, sink, curves.times[0], end)
    elif curves.settled and final.share and final.mean_time and final.variance is not None:
        late = _moments(curves, sink, end, max(end, curves.times[-1]))
        first = final.share * final.mean_time - late[0]
        second = final.share * (final.variance + final.mean_time**2) - late[1]
        if second < _CANCELLED * late[1]:
            return Passage(share, None, None)
    else:
        return Passage(share, None, None)
    mean = first / share
    return Passage(share, mean, max(second / share - mean**2, 0.0))


def _moments(curves: Curves, sink: str, start: float, end: float) -> tuple[float, float]:
    """∫ t dA and ∫ t² dA, by Gauss's rule on the cubics that have the curve's values and slopes."""
    times, rates = curves.times, curves.rate[sink]
    nodes, weights = np.polynomial.legendre.leggauss(3)
    low, high = np.clip(times[:-1], start, end), np.clip(times[1:], start, end)
    t = low + np.outer((nodes + 1) / 2, high - low)
    s, mean_rate = (
        (t - times[:-1]) / np.diff(times),
        np.diff(curves.absorbed[sink]) / np.diff(times),
    )
    rate = rates[:-1] * (1 - s) * (1 - 3 * s) + rates[1:] * s * (3 * s - 2)
    masses = np.outer(weights / 2, high - low) * (rate + 6 * s * (1 - s) * mean_rate)
    return float((masses * t).sum()), float((masses * t**2).sum())
