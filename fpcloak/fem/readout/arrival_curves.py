"""Find what each sink has taken, at enough times to interpolate between them."""

import math
from collections.abc import Callable

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.readout.permeation import amount_scales, mass_scale
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.model.scaled import ScaledCase

_TIMES_PER_DECADE, _MOST_FIRST_TIMES, _MOST_TIMES = 32, 320, 4000
# The curves end when no more than this is still to arrive, with this part of any sink's ∫t²dA.
_LEFT_AT_THE_END, _LEFT_OF_A_MOMENT = 1e-9, 1e-7
# A cumulative fraction cannot show less than this.
_ROUNDED_AWAY = 1e-14
# Curves that miss this part of the arrivals, and this fraction of all, begin so many times earlier.
_MOST_EARLY, _LEAST_EARLY, _EARLIER = 2 / 3, 0.01, 30.0
# Interpolation may use up this share of the tolerance, but need not beat rounding.
_SHARE_OF_TOLERANCE, _FINEST = 0.02, 1e-12

# The rate after a kink is read this much later, as a part of the time.
KINK = 1e-12

# Times → [time][curve].
type OfTime = Callable[[Array], Array]


def curves_of(
    evolution: Evolution, scaled: ScaledCase, may_settle: bool = True
) -> tuple[ArrivalCurves, float]:
    """Return each sink's arrival curve, and the relative error of interpolating between its times.

    The curves run from the earliest resolved time until only a steady flux is left to arrive.
    """
    allowed, mass = allowed_in_curves(scaled), mass_scale(evolution, scaled)
    last, settled = max(scaled.times[-1], scaled.diffusion_time), False
    if may_settle:
        last, settled = end_of_curves(evolution, scaled, min(allowed, _LEFT_AT_THE_END) * mass)
    times, absorbed, rates, error = tabulated(
        evolution.absorbed,
        evolution.absorption_rate,
        evolution.earliest,
        last,
        allowed,
        lambda times: amount_scales(evolution, scaled, times)[:, None],
    )
    if evolution.is_fed and settled:
        rates[-1] = evolution.steady_fluxes  # at which the curves go on
    unit, names = scaled.case.box.time_scale, scaled.case.sinks
    taken, per_time = (dict(zip(names, each.T, strict=True)) for each in (absorbed, rates / unit))
    error += _still_to_come(evolution, last).sum() / mass if may_settle else 0.0
    return ArrivalCurves(times * unit, taken, per_time, settled, fed=evolution.is_fed), float(error)


def allowed_in_curves(scaled: ScaledCase) -> float:
    """Return the relative error that interpolating a curve may add."""
    return max(_SHARE_OF_TOLERANCE * (scaled.case.fem.tolerance or 0), _FINEST)


def tabulated(
    values_at: OfTime, rates_at: OfTime, first: float, last: float, allowed: float, sizes: OfTime
) -> tuple[Array, Array, Array, float]:
    """Return times, values and rates from which Hermite's cubics give curves, and their error.

    That error is the sum over the curves, each measured against its ``sizes``.
    """
    count = min(math.ceil(_TIMES_PER_DECADE * math.log10(last / first)), _MOST_FIRST_TIMES)
    return refined(values_at, rates_at, np.geomspace(first, last, count), allowed, sizes)


def refined(
    values_at: OfTime, rates_at: OfTime, times: Array, allowed: float, sizes: OfTime
) -> tuple[Array, Array, Array, float]:
    """Halve the intervals between ``times``, but for kinks, and return as ``tabulated`` does."""
    values, rates, most = values_at(times), rates_at(times), max(_MOST_TIMES, 3 * len(times))
    unchecked, error = np.flatnonzero(np.diff(times) > 2 * KINK * times[1:]), 0.0
    while len(unchecked):
        start, end, widths = unchecked, unchecked + 1, np.diff(times)[unchecked]
        middles = times[start] + widths / 2
        exact = values_at(middles)
        # Hermite's cubic is furthest off in the middle of an interval.
        bulge = widths[:, None] * (rates[start] - rates[end]) / 8
        misses = np.abs((values[start] + values[end]) / 2 + bulge - exact)
        misfits = (misses / sizes(middles)).sum(axis=1)
        halved = (misfits > allowed) & (len(times) < most)
        error = max(error, misfits[~halved].max(initial=0))
        if not halved.any():
            break
        times = np.insert(times, end[halved], middles[halved])
        values = np.insert(values, end[halved], exact[halved], axis=0)
        rates = np.insert(rates, end[halved], rates_at(middles[halved]), axis=0)
        added = np.searchsorted(times, middles[halved])
        unchecked = np.union1d(added - 1, added)
    return times, values, rates, float(error)


def earlier_onset(evolution: Evolution) -> float:
    """Return when to start resolving the solution, which is earlier if most arrive before."""
    earliest, (share, first, _) = evolution.earliest, evolution.sink_moments.sum(axis=1)
    early = evolution.absorbed(np.array([earliest])).sum()
    if early > max(_MOST_EARLY * share, _LEAST_EARLY) and first > 0 and not evolution.is_fed:
        return float(min(earliest, first / share) / _EARLIER)
    return earliest


def end_of_curves(
    evolution: Evolution, scaled: ScaledCase, negligible: float = _LEFT_AT_THE_END
) -> tuple[float, bool]:
    """Return the last time [L²/D0] of the curves, and whether they have settled by then."""
    last = max(float(scaled.times[-1]), scaled.diffusion_time)
    _, first, second = np.abs(evolution.sink_moments)
    # By Markov's inequality, less than the mean time over t is still to come at t.
    latest, time = max(first.sum(), last) / _ROUNDED_AWAY, last
    # A share that is negligible now may be slow enough to make up most of a variance.
    while (left := _still_to_come(evolution, time)).sum() > _ROUNDED_AWAY and time < latest:
        of_moment = left * time**2
        # The same inequality tells such a share from noise that never decays.
        weighs = (of_moment > _LEFT_OF_A_MOMENT * second) & (left > _ROUNDED_AWAY)
        if left.sum() > negligible or (weighs & (of_moment < second)).any():
            last = 2 * time
        time *= 2
    return last, bool(_still_to_come(evolution, last).sum() <= negligible)


def _still_to_come(evolution: Evolution, time: float) -> Array:
    """Return the fraction that each sink has yet to take after this time, but for a steady flux."""
    return np.abs(evolution.projected.at(np.array([time]))[0] @ evolution.totals.pending[:, :-1])
