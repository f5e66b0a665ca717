"""Find the density of the earliest arrivals, by Daniels' saddle-point approximation.

The Laplace transform at a real s is a sum of positive terms, so it keeps its digits however small
it is. Its first cumulants give the density at their mean. That is exact for diffusion with a drift
across a gap, which every early tail comes to.

A medium that changes in time has no such transform. But its ln f differs from that of the medium at
t = 0 only by a smooth function of t, so a straight line takes up nearly all of the difference.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from fpcloak.arrays import Array
from fpcloak.fem.algebra.system import LinearSystem
from fpcloak.fem.repeated.piecewise_curve import PiecewiseCurve
from fpcloak.model.answers.arrival_density import ArrivalDensity, LogCurve
from fpcloak.model.laplace import SaddlePoint

_MOST_SHIFTS, _RATIO_OF_SHIFTS = 12, 2.5
# κ₁κ₃/κ₂² is 3 for diffusion across a gap. It is 2 without one, or where the mesh is too coarse.
_RESOLVED = 2.6, 3.6
# That straight line is fitted from a rate's first time to this multiple of it.
_OVERLAP = 1.5


def with_early_tails(
    system: LinearSystem,
    density: ArrivalDensity,
    earliest: float,
    unit: float,
    sinks: Sequence[int] | None = None,
) -> ArrivalDensity:
    """Continue each arrival rate back to the time ``earliest``, as far as the mesh resolves it.

    The system's ``unit`` of time is given in that of the rates. If it is only the start of a medium
    that changes, ``sinks`` has the number that the density gives to each of the system's sinks.
    """
    numbers, all_rates = range(len(density.rates)) if sinks is None else sinks, list(density.rates)
    rates = [_first_piece(all_rates[number]) for number in numbers]
    late = [n for n, rate in enumerate(rates) if len(rate.times) and rate.times[0] > earliest]
    late = [n for n in late if rates[n].first_power > 1]
    if not late:
        return density
    first_shift = min(rates[n].first_power / rates[n].times[0] for n in late) / 1.5
    if sinks is not None:
        first_shift /= _OVERLAP**2
    points: dict[int, list[Array]] = {n: [] for n in late}
    for found in islice(_saddle_points(system, first_shift, unit), _MOST_SHIFTS):
        for n in list(late):
            time, *_, shape = found[:, n]
            falls = not points[n] or time < points[n][-1][0]
            if is_resolved := _RESOLVED[0] < shape < _RESOLVED[1] and falls:
                points[n].append(found[:3, n])
            if len(points[n]) > 1 and (time < earliest or not is_resolved):
                late.remove(n)
        if not late:
            break
    for n, own in points.items():
        joined, whole = _joined(rates[n], own, sinks is not None), all_rates[numbers[n]]
        if isinstance(whole, PiecewiseCurve):
            joined = PiecewiseCurve.of(whole.starts, [joined, *whole.pieces[1:]])
        all_rates[numbers[n]] = joined
    return replace(density, rates=all_rates)


def _first_piece(rate: LogCurve) -> LogCurve:
    """Return the part of a rate that goes back to t = 0, which is empty if the sink opens later."""
    if not isinstance(rate, PiecewiseCurve):
        return rate
    return rate.pieces[0] if rate.pieces and not rate.starts[0] else LogCurve(*np.empty((2, 0)))


def _saddle_points(system: LinearSystem, shift: float, unit: float) -> Iterator[Array]:
    """Yield [t, ln f, d ln f/dt, κ₁κ₃/κ₂²][sink] in the case's units, for ever larger shifts."""
    while True:
        load, moments = system.load, []
        with system.solver(shift * unit, factorise=True).closing() as solver:
            for order in range(1, 6):
                weighted = system.mass_times(u := solver.solve(load * system.free))
                outflow = system.steady_outflow(load - shift * unit * weighted, u)
                moments.append(system.totals(outflow))
                load = order * unit * weighted
        yield np.array(SaddlePoint.of(np.array(moments), shift))
        shift *= _RATIO_OF_SHIFTS


def _joined(rate: LogCurve, points: list[Array], matches_slope: bool) -> LogCurve:
    """Return a rate with the saddle points interpolated before its first time, if they reach."""
    if len(points) < 2 or points[-1][0] > rate.times[0] ** 2 / rate.times[1]:
        return rate
    times, logs, slopes = np.transpose(points[::-1])
    # t·ln f is nearly linear.
    spline = CubicHermiteSpline(times, times * logs, logs + times * slopes)
    ratio = rate.times[0] / rate.times[1]
    earlier = rate.times[0] * ratio ** np.arange(
        int(np.log(times[0] / rate.times[0]) / np.log(ratio)) + 1
    )
    tail = spline(earlier) / earlier
    if matches_slope:
        shared = rate.times[: max(np.searchsorted(rate.times, _OVERLAP * earlier[0]), 2)]
        misses = rate.logs[: len(shared)] - spline(shared) / shared
        tail += np.polyfit(shared / shared[0], misses, 1)[0] * earlier / earlier[0]
    tail += rate.logs[0] - tail[0]
    return LogCurve(np.r_[earlier[:0:-1], rate.times], np.r_[tail[:0:-1], rate.logs])
