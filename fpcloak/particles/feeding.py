"""The reservoirs' particles run beside those of the source, and their times are summed in bins.

A particle that ends at the time τ stands for all that were supplied before t − τ. So it adds its
share of the rate, times t − τ, to its sink's amount at any later time t.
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
from fpcloak.particles.time_bins import time_edges, timed

# Each supply has so many streams of random numbers, of which the upper half is for further runs.
_STREAMS = 2**50
FURTHER = _STREAMS // 2
_PILOT, _FIRST_OF_THE_PILOT = 2048, FURTHER - 2048
# Most particles return at once. So more are run, until they are worth an eighth of the count,
# but no more than so many times the count, or than take so many seconds at its default.
_WORTH, _MOST_TIMES, _MOST_SECONDS = 1 / 8, 32, 20.0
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
    if not scheme.supplies:
        return scheme
    end, stop = scheme.scaled.times[-1], np.zeros(1, dtype=np.uint8)
    fates, moments = fates_of(scheme.scaled.case.sinks), []
    for index, supply in enumerate(scheme.supplies):
        log = run_supply(scheme, index, range(_FIRST_OF_THE_PILOT, FURTHER), stop)[0]
        away = np.where(
            _net_fates(scheme, index, log) == fates[supply.reservoir], log.exit_time / end, 1.0
        )
        moments.append([away.mean(), (away**2).mean(), log.steps[0] / _PILOT])
    rates = np.array([supply.rate for supply in scheme.supplies])
    mean, square, steps = rates / rates.sum() @ np.array(moments)
    affordable = _MOST_SECONDS / (PARTICLE_DEFAULTS["count"] * max(steps, 1) * scheme.step_seconds)
    times = max(min(math.ceil(_WORTH * square / (mean**2 + 1e-300)), _MOST_TIMES, affordable), 1)
    shares = np.maximum(rates / rates.sum(), _LEAST_SHARE / len(rates))
    return replace(scheme, multiples=tuple((math.floor(times) * shares).tolist()))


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


def numbers_of(multiple: float, counted: range) -> range:
    """Return the numbers of a supply's particles that go with these counted ones."""
    return range(math.ceil(counted.start * multiple), math.ceil(counted.stop * multiple))


def run_supply(
    scheme: Scheme,
    index: int,
    numbers: range,
    stop: NDArray[np.uint8],
    with_snapshots: bool = False,
) -> tuple[Log, Counts, Array]:
    """Run some particles of one supply, and return their log with the starts that they drew."""
    supply, first = scheme.supplies[index], (index + 1) * _STREAMS + numbers.start
    start, aside = supply.draw(scheme.scaled.case.particles.seed, first, len(numbers))
    points, zones = supply.points[start] + aside, supply.zones[start]
    return scheme.run_from(points, zones, first, stop, with_snapshots), start, aside


def supplied_edges(case: Case) -> Array:
    """Return the edges [L²/D0] of the bins of time, among which are the output times."""
    times, edges = np.array(case.times) / case.box.time_scale, time_edges(case)
    return np.union1d(edges[edges < times[-1]], times)


def blank_sums(case: Case, supplies: int) -> dict[str, Counts]:
    """Return the arrays that ``supplied_sums`` adds to, as [power][supply][row…][bin of time]."""
    rows, bins = len(fates_of(case.sinks)) + 2, len(supplied_edges(case)) - 1
    shapes = {
        "supplied_by_time": (rows, bins),
        "supplied_bottom": (3, math.prod(case.arrival_shape), len(case.times)),
    }
    return {name: np.zeros((3, supplies, *shape), np.int64) for name, shape in shapes.items()}


def supplied_sums(
    scheme: Scheme, counted: range, stop: NDArray[np.uint8]
) -> tuple[list[tuple[str, Sums]], int]:
    """Run the supplies' particles that go with these counted ones. Return their sums and steps."""
    sums, steps = list[tuple[str, Sums]](), 0
    for index, multiple in enumerate(scheme.multiples):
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
        origins = supply.points if supply.origins is None else supply.origins
        left_from = bottom_cells(case, origins[start] + aside)
        kind[cell == left_from[arrived]] = RETURNS
        kind, cell = np.r_[kind, np.full(len(start), DEPARTURES)], np.r_[cell, left_from]
        moments = np.r_[moments, np.zeros(len(start))]
    row = (3 * index + kind) * math.prod(case.arrival_shape) + cell
    yield "supplied_bottom", timed(np.r_[0, times], row, moments)


def bottom_cells(case: Case, points: np.ndarray) -> Counts:
    """Return the flat index of the bin of Π that holds each point [L] of the bottom wall."""
    box, cell = case.box, np.zeros(len(points), dtype=np.int64)
    for axis in range(0, box.dimension, 2):
        place = points[:, axis] * (box.length_scale / box.sides[axis]) + 0.5
        cell = cell * case.bins + np.clip((place * case.bins).astype(np.int64), 0, case.bins - 1)
    return cell
