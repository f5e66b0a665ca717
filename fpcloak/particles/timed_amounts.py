"""Count the particles of a ``TimedSupply``, and turn the counts into net amounts.

A particle takes its weight from its own reservoir when it starts, and gives it to a sink when it
ends. Most return at once, and so add nothing to any mean or to its variance.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.permeation import Permeation
from fpcloak.model.answers.solutions import TRAPPED, fates_of
from fpcloak.model.answers.supplied import ALL_SINKS, NetAmounts
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.terms import DECAY
from fpcloak.particles.box_table import Log
from fpcloak.particles.scheme_choice import Scheme
from fpcloak.particles.supply import STREAMS, bottom_cells, numbers_of
from fpcloak.particles.timed_supply import Released, SkinHistory, TimedSupply, curve_times

# The rows that follow the fates.
_ALL_ROW, _TRAPPED_ROW, _ENTERED_ROW = range(-3, 0)
_NOWHERE = -1


def run_timed(
    scheme: Scheme,
    index: int,
    numbers: range,
    stop: NDArray[np.uint8],
    with_snapshots: bool = False,
) -> tuple[Log, Released]:
    """Run some particles of one timed supply, and return their log with their starts."""
    supply, first = scheme.timed_supplies[index], (index + 1) * STREAMS + numbers.start
    starts = supply.draw(scheme.scaled.case.particles.seed, first, len(numbers))
    own = starts.times, starts.states, starts.is_past
    return scheme.run_from(starts.points, starts.zones, first, stop, with_snapshots, *own), starts


def own_fates(case: Case, starts: Released) -> Counts:
    """Return the fate that each particle has if it returns to its own reservoir."""
    fates = fates_of(case.sinks)
    return np.array([fates[sink] for sink in case.sinks])[starts.reservoirs]


def timed_shapes(case: Case) -> dict[str, tuple[int, ...]]:
    """Return the shapes [row][bin of time] of the sums of one timed supply, by their name."""
    return {
        "supplied_by_time": (len(fates_of(case.sinks)) - _ALL_ROW, len(curve_times(case))),
        "supplied_bottom": (math.prod(case.arrival_shape), len(case.times)),
    }


def timed_sums(
    scheme: Scheme, index: int, log: Log, starts: Released
) -> Iterator[tuple[str, tuple[Counts, Counts]]]:
    """Yield the sums of one timed supply's log, by the name of the array that they belong in."""
    case, times = scheme.scaled.case, scheme.timed_supplies[index].history.times
    rows, fate, own = (
        len(fates_of(case.sinks)) - _ALL_ROW,
        log.fate.astype(int),
        own_fates(case, starts),
    )
    in_all, nowhere = np.full(len(fate), rows + _ALL_ROW), np.full(len(fate), _NOWHERE)
    paths = [
        (own, np.where(fate == TRAPPED, rows + _TRAPPED_ROW, fate), log.exit_time),
        (in_all, np.where(fate >= 0, in_all, _NOWHERE), log.exit_time),
        (
            nowhere,
            np.where(log.entry_stage >= 0, rows + _ENTERED_ROW, _NOWHERE),
            log.core_entry_time,
        ),
    ]
    for path in paths:
        yield "supplied_by_time", _moved(times, index * rows, starts, *path)
    if "bottom" in case.sinks:
        bottom, cells = WALLS.index("bottom"), math.prod(case.arrival_shape)
        left = np.where(own == bottom, bottom_cells(case, starts.origins), _NOWHERE)
        arrived = nowhere.copy()
        arrived[fate == bottom] = bottom_cells(case, log.exit_position[fate == bottom])
        outputs = scheme.scaled.times
        yield (
            "supplied_bottom",
            _moved(outputs, index * cells, starts, left, arrived, log.exit_time),
        )


def _moved(
    times: Array, first_row: int, starts: Released, origin: Counts, target: Counts, ends: np.ndarray
) -> tuple[Counts, Counts]:
    """Return the flat indices [row][bin] at which particles leave one row or reach another.

    Their sums [3][index] follow: the change of the net count, the change of its sum of squares,
    and the sum of the squares of its changes.
    """
    begins = np.searchsorted(times, starts.times, "right")
    stops = np.clip(np.searchsorted(times, ends), begins, len(times) - 1)
    returns = origin == target
    rows, bins = np.r_[origin, target], np.r_[begins, stops]
    counted = (rows != _NOWHERE) & np.tile(~returns | (begins < stops), 2)
    flat, entry = np.unique(((first_row + rows) * len(times) + bins)[counted], return_inverse=True)
    ones = np.ones(len(origin))
    changes = np.r_[-starts.signs, starts.signs], np.r_[ones, 1 - 2 * returns], np.r_[ones, ones]
    return flat, np.array([np.bincount(entry, c[counted], len(flat)) for c in changes], np.int64)


def _means(scheme: Scheme, count: int, sums: Counts, times: Array) -> tuple[Array, Array, Array]:
    """Return the net amounts [row][time] of all supplies, their variances, and those of steps."""
    totals = np.zeros((3, *sums.shape[2:]))
    for index, (supply, number) in enumerate(_with_counts(scheme, count)):
        steps, squares, step_squares = sums[:, index]
        net, weight = steps.cumsum(axis=1), supply.amount / number
        # One more particle stands for any chance that is too small to have been seen.
        unseen = (times > supply.window[0]) & (times <= supply.window[1])
        totals[0] += weight * net
        totals[1] += weight**2 * np.maximum(squares.cumsum(axis=1) - net**2 / number, unseen)
        totals[2] += weight**2 * np.maximum(step_squares - steps**2 / number, unseen)
    return totals[0], totals[1], totals[2]


def _with_counts(scheme: Scheme, count: int) -> Iterator[tuple[TimedSupply, int]]:
    for supply, multiple in zip(scheme.timed_supplies, scheme.multiples, strict=True):
        yield supply, len(numbers_of(multiple, range(count)))


def timed_amounts(scheme: Scheme, count: int, sums: dict[str, Counts]) -> NetAmounts:
    """Return the amounts in ``case.amount_unit``, from the sums of ``timed_sums``."""
    case, outputs = scheme.scaled.case, scheme.scaled.times
    times, unit = curve_times(case), case.box.time_scale
    rows = {sink: fates_of(case.sinks)[sink] for sink in case.sinks}
    is_output, history = np.isin(times, outputs), _history_of(scheme, times)
    means, variances, of_steps = _means(scheme, count, sums["supplied_by_time"], times)
    absorbed = {sink: means[row].copy() for sink, row in rows.items()}
    arrival, arrival_variance, _ = _means(scheme, count, sums["supplied_bottom"], outputs)
    sideways, cells = np.zeros(len(outputs)), len(arrival)
    for supply, share, integral in zip(*history[1:], strict=True):
        lost = supply.skin_loss * integral
        given = supply.skin_amounts.sum() * share + lost
        absorbed[supply.reservoir] -= given
        if supply.skin_loss:
            absorbed[DECAY] += lost
        if supply.reservoir == "bottom" and supply.skin_amounts.any():
            by_cell = np.bincount(
                bottom_cells(case, supply.skin_points), supply.skin_amounts, cells
            )
            arrival -= np.outer(by_cell / by_cell.sum(), given[is_output])
            sideways += supply.sideways_bias(scheme.scaled) * integral[is_output]
    grain = np.zeros(len(outputs))
    for each, number in _with_counts(scheme, count):
        grain = np.maximum(grain, each.amount / number * (outputs > each.window[0]))
    in_case, shape = times * unit, (len(outputs), *case.arrival_shape)
    in_case[is_output] = case.times
    intervals = np.diff(in_case, prepend=0)
    return NetAmounts(
        in_case,
        absorbed,
        {sink: variances[row] for sink, row in (rows | {ALL_SINKS: _ALL_ROW}).items()},
        {sink: of_steps[row] / intervals**2 for sink, row in rows.items()},
        cells * arrival.T.reshape(shape),
        cells**2 * (arrival_variance + sideways**2).T.reshape(shape),
        means[_TRAPPED_ROW, is_output],
        means[_ENTERED_ROW, is_output],
        dict.fromkeys(case.sinks, Permeation(None, None, None)),
        False,
        grain,
        case.start_amount / case.amount_unit,
    )


def _history_of(scheme: Scheme, times: Array) -> SkinHistory:
    """Return the history of the skins, of which there are none if nothing is supplied in time."""
    if scheme.timed_supplies:
        return scheme.timed_supplies[0].history
    return SkinHistory(times, [], *np.zeros((2, 0, len(times))))
