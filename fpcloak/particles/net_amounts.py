"""The sums by time of the reservoirs' particles give all amounts, and the steady state."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.permeation import Permeation, permeation_at
from fpcloak.model.answers.solutions import Ensemble, fates_of
from fpcloak.model.answers.supplied import ALL_SINKS, NetAmounts
from fpcloak.model.terms import DECAY
from fpcloak.particles.feeding import (
    DEPARTURES,
    ENTERED_ROW,
    RETURNS,
    TRAPPED_ROW,
    supplied_edges,
)
from fpcloak.particles.scheme_choice import Scheme
from fpcloak.particles.supply import Supply, numbers_of
from fpcloak.particles.time_bins import cumulative_moments
from fpcloak.particles.timed_amounts import timed_amounts

# A steady flux needs so many standard errors for its time lag to mean anything.
_SIGMAS_OF_A_FLUX = 5
# Unfinished particles may move the steady state by at most this share of its standard error.
_UNFINISHED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class _Ends:
    """The ends of one supply's particles: their number, Σ τ and Σ τ², as [power][row][time]."""

    supply: Supply
    count: int
    moments: Array

    @property
    def weight(self) -> float:
        """The amount in unit time that one particle stands for, which may be negative."""
        return self.supply.sign * self.supply.rate / self.count

    def since(self, rows: list[int] | int, times: Array, last: bool = False) -> tuple[Array, Array]:
        """Return the amount that has ended in some rows by these times, and its variance.

        With ``last``, it is the line that this amount follows after the last time.
        """
        moments = self.moments[:, np.atleast_1d(rows)].sum(axis=1)
        ended, first, second = moments[:, -1:] if last else moments
        # The time before an end, which is t for a particle that has none. It cannot cancel.
        before = first + (self.count - ended) * times
        spread = second + (self.count - ended) * times**2 - before**2 / self.count
        spread = np.maximum(spread, (ended == 0) * times**2)
        return self.weight * (ended * times - first), self.weight**2 * spread

    def direct(self, sink: str, times: Array) -> Array:
        """Return what a sink has taken without any particle: the supply, and the skin's loss."""
        supply, lost = self.supply, self.supply.skin_loss * times
        given = (
            supply.sign * supply.rate * (times - supply.delay) + supply.skin_amounts.sum() + lost
        )
        return (sink == DECAY) * lost - (sink == supply.reservoir) * given

    def share_variance(self, ended: Array) -> Array:
        """Return the variance of the rate at which so many particles end."""
        return self.weight**2 * np.maximum(ended * (1 - ended / self.count), ended == 0)


def net_amounts(scheme: Scheme, ensemble: Ensemble, sums: dict[str, Counts]) -> NetAmounts:
    """Return the amounts in ``case.amount_unit``, from the sums of ``supplied_sums``."""
    case, outputs = scheme.scaled.case, scheme.scaled.times
    if case.changes_in_time:
        return timed_amounts(scheme, ensemble.count, sums)
    edges, rows, unit = supplied_edges(case), fates_of(case.sinks), case.box.time_scale
    times = resolved_times(scheme, edges[1:])
    moments = cumulative_moments(edges, sums["supplied_by_time"])[..., np.isin(edges[1:], times)]
    all_ends = [
        _Ends(supply, len(numbers_of(multiple, range(ensemble.count))), moments[:, index])
        for index, (supply, multiple) in enumerate(
            zip(scheme.supplies, scheme.multiples, strict=True)
        )
    ]

    def summed(row: list[int] | int) -> Array:
        return sum(
            (np.array(ends.since(row, times)) for ends in all_ends), np.zeros((2, len(times)))
        )

    absorbed, variances, rate_variances = {}, {}, {}
    for sink in case.sinks:
        taken, variances[sink] = summed(rows[sink])
        absorbed[sink] = taken + sum(ends.direct(sink, times) for ends in all_ends)
        of_rates = [ends.share_variance(ends.moments[0, rows[sink]]) for ends in all_ends]
        rate_variances[sink] = np.sum(of_rates, axis=0) / unit**2
    variances[ALL_SINKS] = summed([rows[sink] for sink in case.sinks])[1]
    arrival, arrival_variance = _arrival(scheme, all_ends, sums["supplied_bottom"])
    steady = {sink: _permeation(scheme, ensemble, all_ends, sink) for sink in case.sinks}
    is_output = np.isin(times, outputs)
    in_case = times * unit
    in_case[is_output] = case.times
    return NetAmounts(
        in_case,
        absorbed,
        variances,
        rate_variances,
        arrival,
        arrival_variance,
        summed(TRAPPED_ROW)[0][is_output],
        summed(ENTERED_ROW)[0][is_output],
        steady,
        not any(map(_unfinished, all_ends)),
        max((abs(ends.weight) for ends in all_ends), default=0.0) / unit * np.array(case.times),
        case.start_amount / case.amount_unit,
    )


def resolved_times(scheme: Scheme, times: Array) -> Array:
    """Return the output times, and those of ``times`` that are apart from them and resolved."""
    outputs = scheme.scaled.times
    earliest = max([min(outputs[0], 0.01) / 100, *(each.time_to_fill for each in scheme.supplies)])
    later = np.clip(np.searchsorted(outputs, times), 0, len(outputs) - 1)
    nearest = np.abs(np.log(outputs[[np.maximum(later - 1, 0), later]] / times)).min(axis=0)
    return np.union1d(times[(times > 0.99 * earliest) & (nearest > 0.02)], outputs)


def _unfinished(ends: _Ends) -> float:
    """Return the rate of supply of the particles that were still in the box at the last time."""
    return abs(ends.weight) * (ends.count - float(ends.moments[0, :ENTERED_ROW, -1].sum()))


def _arrival(scheme: Scheme, all_ends: list[_Ends], sums: Counts) -> tuple[Array, Array]:
    """Return the net Π of the supplies and its variance, as [time][x] or [time][x][z]."""
    case, times = scheme.scaled.case, scheme.scaled.times
    values, variances = np.zeros((2, *sums.shape[-2:]))
    moments = cumulative_moments(np.r_[0, times], sums)
    for ends, (counts, first, second) in zip(all_ends, moments.swapaxes(0, 1), strict=True):
        left, stayed = counts[DEPARTURES], counts[RETURNS]
        amounts = (counts * times - first)[:DEPARTURES].sum(axis=0)
        direct = left * ends.direct("bottom", times) / ends.count
        if not ends.weight:  # a drift holds all that the reservoir gives within its skin
            values += direct
            continue
        amounts += direct / ends.weight
        squares = (counts * times**2 - 2 * first * times + second)[0]
        squares += second[RETURNS] + (left - stayed) * times**2
        values += ends.weight * amounts
        variances += ends.weight**2 * np.maximum(squares - amounts**2 / ends.count, 0)
        if ends.supply.reservoir == "bottom":
            variances += (ends.supply.sideways_bias(scheme.scaled) * times) ** 2
    shape, cells = (len(times), *case.arrival_shape), len(values)
    return cells * values.T.reshape(shape), cells**2 * variances.T.reshape(shape)


def _permeation(scheme: Scheme, ensemble: Ensemble, all_ends: list[_Ends], sink: str) -> Permeation:
    """Return the line that a sink's amount tends to, as far as the particles have finished."""
    case, end = scheme.scaled.case, scheme.scaled.times[-1]
    row, unit, start = fates_of(case.sinks)[sink], case.box.time_scale, case.start_amount
    start /= case.amount_unit
    share = float(ensemble.by_wall[sink][-1]) / ensemble.count

    def line(time: float) -> tuple[float, float]:
        value, variance = start * share, start**2 * share * (1 - share) / ensemble.count
        for ends in all_ends:
            taken, spread = ends.since(row, np.array([time]), last=True)
            value += float(taken[0] + ends.direct(sink, np.array(time)))
            variance += float(spread[0])
        return value, math.sqrt(variance)

    flux = float((line(end)[0] - line(0)[0]) / end)
    stderr = math.sqrt(sum(e.share_variance(e.moments[0, row, -1]) for e in all_ends))
    unfinished = sum(map(_unfinished, all_ends))
    if unfinished > _UNFINISHED_SHARE * stderr:
        return Permeation(None, None, None)
    if abs(flux) < 1e-12 * sum(ends.supply.rate for ends in all_ends):  # it is only rounding
        flux = 0.0
    lag = lag_stderr = None
    if abs(flux) > _SIGMAS_OF_A_FLUX * stderr:
        crossing = -line(0)[0] / flux
        late = unfinished * max(2 * end, abs(crossing)) + start * ensemble.unfinished
        if late <= _UNFINISHED_SHARE * line(crossing)[1]:
            lag, lag_stderr = crossing * unit, line(crossing)[1] / abs(flux) * unit
    found, of_noise = (
        permeation_at(case, sink, value / unit, lag, scheme.areas.get(sink, 0.0))
        for value in (flux, stderr)
    )
    return replace(
        found,
        steady_flux_stderr=stderr / unit,
        time_lag_stderr=lag_stderr,
        permeability_stderr=of_noise.permeability,
    )
