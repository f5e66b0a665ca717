"""The reservoirs' particles run beside those of the source, and their times are summed in bins.

A particle that ends at the time τ stands for all that were supplied before t − τ. So it adds its
share of the rate, times t − τ, to its sink's amount at any later time t. That holds while
nothing changes in time, and ``timed_amounts`` has the sums for when something does.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.solutions import TRAPPED, fates_of
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.defaults import PARTICLE_DEFAULTS
from fpcloak.particles.box_table import Log
from fpcloak.particles.scheme_choice import Scheme
from fpcloak.particles.supply import FURTHER, STREAMS, bottom_cells, numbers_of
from fpcloak.particles.time_bins import time_edges, timed
from fpcloak.particles.timed_amounts import own_fates, run_timed, timed_shapes, timed_sums

_PILOT, _FIRST_OF_THE_PILOT = 2048, FURTHER - 2048
# Most particles return at once. So more are run, until they are worth an eighth of the count,
# but no more than so many times the count, or than take so many seconds at its default.
_WORTH, _MOST_TIMES, _MOST_SECONDS = 1 / 8, 32, 20.0
# One that starts at a time of its own tells less, so those must be worth more.
_WORTH_IF_TIMED = 1 / 2
_LEAST_SHARE = 1 / 16
# The rows that follow the fates, in the sums by time.
TRAPPED_ROW, ENTERED_ROW = -2, -1
# What a bin of the bottom wall sums: arrivals, returns to where they left, and departures.
ARRIVALS, RETURNS, DEPARTURES = range(3)

# Flat indices, and the sums of ``timed`` at each.
type Sums = tuple[Counts, Counts]


def with_multiples(scheme: Scheme) -> Scheme:
    """Return the scheme with the number of each supply's particles, for each one that is counted.

    A few further particles show how unequal their shares of the amount are.
    """
    if scheme.scaled.case.is_fed and not scheme.scaled.case.is_static:
        from fpcloak.particles.changing_supplies import with_supplies

        scheme = with_supplies(scheme)
    if not (scheme.supplies or scheme.timed_supplies):
        return scheme
    is_timed = scheme.scaled.case.changes_in_time
    pilots = list((_timed_pilot if is_timed else _pilot)(scheme, np.zeros(1, dtype=np.uint8)))
    rates = np.array([rate for rate, _, _ in pilots])
    moments = [(away.mean(), (away**2).mean(), steps) for _, away, steps in pilots]
    mean, square, steps = rates / rates.sum() @ np.array(moments)
    affordable = _MOST_SECONDS / (PARTICLE_DEFAULTS["count"] * max(steps, 1) * scheme.step_seconds)
    worth = _WORTH_IF_TIMED if is_timed else _WORTH
    times = max(min(math.ceil(worth * square / (mean**2 + 1e-300)), _MOST_TIMES, affordable), 1)
    shares = np.maximum(rates / rates.sum(), _LEAST_SHARE / len(rates))
    return replace(scheme, multiples=tuple((math.floor(times) * shares).tolist()))


def _pilot(scheme: Scheme, stop: NDArray[np.uint8]) -> Iterator[tuple[float, Array, float]]:
    """Yield each supply's rate, the share of the time that some particles stay away, and steps."""
    end, fates = scheme.scaled.times[-1], fates_of(scheme.scaled.case.sinks)
    for index, supply in enumerate(scheme.supplies):
        log = run_supply(scheme, index, range(_FIRST_OF_THE_PILOT, FURTHER), stop)[0]
        returns = _net_fates(scheme, index, log) == fates[supply.reservoir]
        yield supply.rate, np.where(returns, log.exit_time / end, 1.0), log.steps[0] / _PILOT


def _timed_pilot(scheme: Scheme, stop: NDArray[np.uint8]) -> Iterator[tuple[float, Array, float]]:
    """Yield each timed supply's claim on the particles, which of some stay away, and their steps.

    The claim is the root of its amount, so that early times are known nearly as well as late ones.
    """
    for index, supply in enumerate(scheme.timed_supplies):
        log, starts = run_timed(scheme, index, range(_FIRST_OF_THE_PILOT, FURTHER), stop)
        returns = log.fate == own_fates(scheme.scaled.case, starts)
        is_away = ~(returns & (log.exit_time <= supply.window[1]))
        is_away[0] = True  # too few to have been seen are no reason to run few
        yield math.sqrt(supply.amount), is_away.astype(float), log.steps[0] / _PILOT


def _net_fates(scheme: Scheme, index: int, log: Log) -> Counts:
    """Return the fates of a supply's particles, with those that cancel counted as returns.

    As much comes back from a reservoir of the same level. Counting both would only add noise.
    """
    own, fates = scheme.supplies[index], fates_of(scheme.scaled.case.sinks)
    others = {s.reservoir for s in scheme.supplies if s.level is None or s.level != own.level}
    if own.reservoir in others:
        return log.fate.astype(np.int64)
    equals = [fates[each.reservoir] for each in scheme.supplies if each.reservoir not in others]
    return np.where(np.isin(log.fate, equals), fates[own.reservoir], log.fate.astype(np.int64))


def run_supply(
    scheme: Scheme,
    index: int,
    numbers: range,
    stop: NDArray[np.uint8],
    with_snapshots: bool = False,
) -> tuple[Log, Counts, Array]:
    """Run some particles of one supply, and return their log with the starts that they drew."""
    supply, first = scheme.supplies[index], (index + 1) * STREAMS + numbers.start
    start, aside = supply.draw(scheme.scaled.case.particles.seed, first, len(numbers))
    points, zones = supply.points[start] + aside, supply.zones[start]
    states = None if supply.states is None else supply.states[start]
    return scheme.run_from(points, zones, first, stop, with_snapshots, states=states), start, aside


def supplied_edges(case: Case) -> Array:
    """Return the edges [L²/D0] of the bins of time, among which are the output times."""
    times, edges = np.array(case.times) / case.box.time_scale, time_edges(case)
    return np.union1d(edges[edges < times[-1]], times)


def blank_sums(case: Case, supplies: int) -> dict[str, Counts]:
    """Return the arrays that ``supplied_sums`` adds to, as [power][supply][row…][bin of time]."""
    rows, bins = len(fates_of(case.sinks)) + 2, len(supplied_edges(case)) - 1
    shapes: dict[str, tuple[int, ...]] = {
        "supplied_by_time": (rows, bins),
        "supplied_bottom": (3, math.prod(case.arrival_shape), len(case.times)),
    }
    if case.changes_in_time:
        shapes = timed_shapes(case)
    return {name: np.zeros((3, supplies, *shape), np.int64) for name, shape in shapes.items()}


def supplied_sums(
    scheme: Scheme, counted: range, stop: NDArray[np.uint8]
) -> tuple[list[tuple[str, Sums]], int]:
    """Run the supplies' particles that go with these counted ones. Return their sums and steps."""
    sums, steps = list[tuple[str, Sums]](), 0
    for index, multiple in enumerate(scheme.multiples):
        if scheme.scaled.case.changes_in_time:
            log, starts = run_timed(scheme, index, numbers_of(multiple, counted), stop)
            sums += timed_sums(scheme, index, log, starts)
        else:
            log, start, aside = run_supply(scheme, index, numbers_of(multiple, counted), stop)
            sums += _sums_of(scheme, index, log, start, aside)
        steps += int(log.steps[0])
    return sums, steps


def _sums_of(
    scheme: Scheme, index: int, log: Log, start: Counts, aside: Array
) -> Iterator[tuple[str, Sums]]:
    """Yield the sums of one supply's log, by the name of the array that they belong in."""
    case, supply, times = scheme.scaled.case, scheme.supplies[index], scheme.scaled.times
    rows, delays = len(fates_of(case.sinks)) + 2, supply.delays[start]
    ended, entered = log.exit_time + delays, log.core_entry_time + delays
    row = np.where(log.fate == TRAPPED, rows + TRAPPED_ROW, _net_fates(scheme, index, log))
    row, moments = np.r_[row, np.full(len(row), rows + ENTERED_ROW)], np.r_[ended, entered]
    in_time = moments <= times[-1]  # NaN marks what did not happen
    edges = supplied_edges(case)
    yield "supplied_by_time", timed(edges, index * rows + row[in_time], moments[in_time])

    if "bottom" not in case.sinks:
        return
    arrived = np.flatnonzero((log.fate == WALLS.index("bottom")) & (ended <= times[-1]))
    cell, moments = bottom_cells(case, log.exit_position[arrived]), ended[arrived]
    kind = np.full(len(cell), ARRIVALS)
    if supply.reservoir == "bottom":
        left_from = bottom_cells(case, supply.left_from[start] + aside)
        kind[cell == left_from[arrived]] = RETURNS
        kind, cell = np.r_[kind, np.full(len(start), DEPARTURES)], np.r_[cell, left_from]
        moments = np.r_[moments, np.zeros(len(start))]
    row = (3 * index + kind) * math.prod(case.arrival_shape) + cell
    yield "supplied_bottom", timed(np.r_[0, times], row, moments)
