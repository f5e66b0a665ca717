"""This kernel runs legs on a line, for a case that has states or changes in time.

A leg that ends within a hop ends where that hop's paths spend their time, as a snapshot does. So
hops are short beside their leg, and cells are short beside the spread in a usual one.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.box_table import Log, log_end, log_snapshot
from fpcloak.particles.legs import Legs, Mover
from fpcloak.particles.line.cells import ON_A_LINE, cells_of
from fpcloak.particles.line.excursions import DECAYED
from fpcloak.particles.line.hop_kernel import (
    coarsest_hop,
    drawn_hop,
    first_hop,
    laps_of_hop,
    place_in_hop,
)
from fpcloak.particles.line.hop_table import DECAYING, TIME_SPENT, LineTables, tabulate_hops
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.numba_internals import is_raised, larger, smaller
from fpcloak.particles.numerics.random_streams import stream_key
from fpcloak.particles.tables.starts import Starts

# A hop's share of its leg is at most this many times its share of an output time.
_OF_A_LEG = 8.0
# Snapshots have random numbers of their own, so that a path is the same if it is not kept.
_FIRST_DRAW_OF_SNAPSHOTS = 2**20


def leg_mover(scaled: ScaledCase, pace: float, case: Case) -> Mover:
    """Return the kernel and the tables for legs in a variant, in the units of its ``case``."""
    own, whole = scaled.case.box, case.box
    ON_A_LINE.require(scaled.case.terms)
    stretch = own.length_scale / whole.length_scale
    earliest = min(case.times[0] / whole.time_scale, pace) / stretch**2
    scaled = replace(scaled, times=np.array([earliest]))
    cells, warnings = cells_of(scaled, Starts(scaled), case.particles.tolerance, pace / stretch**2)
    middle = float(whole.to_scaled(own.middle)[0])
    tables = _moved(tabulate_hops(scaled, cells), middle, stretch)
    return Mover(_leg_kernel(), (tables,), 70e-9, tuple(warnings))


def _moved(tables: LineTables, middle: float, stretch: float) -> LineTables:
    """Return the tables in units in which their box has this middle and this length."""
    for name in ("scale", "next_scale", "to_sink"):
        tables.hops[name] *= stretch**2
    tables.hops["times"][..., :2] *= stretch**2
    ends, borders = (middle + stretch * x for x in (tables.ends, tables.borders))
    return tables._replace(ends=ends, borders=borders)


@inlined
def _longest_scale(tables: LineTables, legs: Legs, leg: int, stage: int, so_far: float) -> float:
    """Return the longest scale of a hop before an output time or the leg's end."""
    deadline = smaller(tables.times[stage], legs.ends[leg])
    since = larger(tables.times[stage - 1], legs.starts[leg]) if stage else legs.starts[leg]
    longest = smaller(deadline - legs.births[leg], _OF_A_LEG * (deadline - since))
    longest *= tables.of_output_time
    return larger(smaller(longest, tables.lap_scale) if tables.counts_laps else longest, so_far)


def _run(tables: LineTables, legs: Legs, seed: int, log: Log, stop: Any) -> None:
    times = tables.times
    for leg in range(len(legs.rows)):
        key, row, end = stream_key(seed, legs.streams[leg]), legs.rows[leg], legs.ends[leg]
        index, laps = first_hop(tables, legs.points[leg, 0], key)
        time, steps, draws, gammas = legs.starts[leg], 0, _FIRST_DRAW_OF_SNAPSHOTS, 0
        stage = np.searchsorted(times, time, "right")
        longest = _longest_scale(tables, legs, leg, stage, 0.0)
        while not is_raised(stop):
            hop = tables.hops[coarsest_hop(tables, index, time - legs.births[leg], longest)]
            outcome, duration, gammas = drawn_hop(hop, key, steps, gammas)
            time, steps = time + duration, steps + 1
            while stage < len(times) and times[stage] < time and times[stage] <= end:
                if row < log.snapshots.shape[1]:
                    x, further, draws = place_in_hop(tables, hop, TIME_SPENT, key, draws)
                    x += tables.counts_laps * (log.laps[row, 0] + laps + further) * tables.period
                    log_snapshot(log, row, stage, (x,), False)
                stage += 1
                longest = _longest_scale(tables, legs, leg, min(stage, len(times) - 1), longest)
            if time > end:
                legs.points[leg, 0], further, _ = place_in_hop(tables, hop, TIME_SPENT, key, 0)
                log.laps[row, 0] += tables.counts_laps * (laps + further)
                break
            if outcome == DECAYED:
                x = place_in_hop(tables, hop, DECAYING, key, 0)[0]
                log_end(log, row, tables.decay_fate, stage, time, (x,))
                break
            index = np.int64(hop.targets[outcome])
            if index < 0:
                edge = -1 - index
                log_end(log, row, tables.fates[edge], stage, time, (tables.ends[edge, 0],))
                break
            laps += laps_of_hop(hop, outcome)
        log.steps[0] += steps


@cache
def _leg_kernel() -> Kernel:
    return Kernel(_run, "legs_1d")
