"""This module samples where particles spend their time, which checks the steady state.

Some further particles are looked at on a grid of times. Each batch has its own shift of that grid,
so together they are a fine rule for ∫P dt. The grid is even in ln(t + t₀).
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import Ensemble, Visits
from fpcloak.model.case import Case
from fpcloak.particles.scheme_choice import Scheme

_BATCHES, _LOOKS_PER_E_FOLD, _FEWEST_LOOKS, _MOST_LOOKS = 8, 3, 8, 64
# One is added for every so many particles, within these limits.
_ONE_IN, _FEWEST, _MOST = 32, 256, 32_768

# A batch's particles, their places [L] and the durations [L²/D0].
type Batch = tuple[np.ndarray, Array, Array]


def visit_batches(
    case: Case, scheme: Scheme, ensemble: Ensemble
) -> list[Callable[[NDArray[np.uint8]], Batch]]:
    """Return the jobs that each run a batch of further particles, and record where those are.

    A job takes the flag that stops its kernel. There are none if no tracks are kept, or if the
    particles are underdamped or the medium changes in time, since then there is nothing to check,
    or beside a reservoir.
    """
    if case.mass > 0 or case.is_fed or case.changes_in_time or not case.particles.keep:
        return []
    end = case.times[-1] / case.box.time_scale
    offset = min(_median_exit_time(ensemble) / case.box.time_scale, end) / 2
    span, size = math.log1p(end / offset), _batch_size(case)
    looks = int(np.clip(math.ceil(_LOOKS_PER_E_FOLD * span), _FEWEST_LOOKS, _MOST_LOOKS))

    def batch(number: int) -> Callable[[NDArray[np.uint8]], Batch]:
        times = offset * np.expm1(span * (np.arange(looks) + (number + 0.5) / _BATCHES) / looks)
        durations = (times + offset) * 2 * _BATCHES * math.sinh(span / (2 * _BATCHES * looks))

        def run(stop: NDArray[np.uint8]) -> Batch:
            first = case.particles.count + number * size
            snapshots = scheme.until(times).run(first, size, size, stop).snapshots
            look, particle = np.nonzero(np.isfinite(snapshots[..., 0]))
            places = snapshots[look, particle, : case.box.dimension].astype(float)
            return number * size + particle, places, durations[look]

        return run

    return [batch(number) for number in range(_BATCHES)]


def visits_of(case: Case, batches: list[Batch]) -> Visits | None:
    """Join the batches into ``Visits`` in the case's units, or return None if there are none."""
    if not batches:
        return None
    particle, places, durations = (np.concatenate(part) for part in zip(*batches, strict=True))
    order, count = np.argsort(particle, kind="stable"), np.array(_BATCHES * _batch_size(case))
    places, durations = case.box.to_case(places[order]), durations[order] * case.box.time_scale
    return Visits(count, particle[order], places, durations)


def _batch_size(case: Case) -> int:
    count = case.particles.count
    return -(-min(max(count // _ONE_IN, _FEWEST), _MOST, count) // _BATCHES)


def _median_exit_time(ensemble: Ensemble) -> float:
    """Return the bin edge by which half the particles have ended, or ∞ if there is none."""
    if ensemble.by_time is None:
        return math.inf
    ended = ensemble.by_time.counts.sum(axis=0).cumsum()
    if ended[-1] < ensemble.count / 2:
        return math.inf
    return float(ensemble.by_time.edges[1 + np.searchsorted(ended, ensemble.count / 2)])
