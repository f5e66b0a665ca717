"""This kernel runs legs on a line, for a case that has states or changes in time.

A leg begins with the exit from its cell. If it ends within a hop, it ends where that hop's paths
spend their time. So hops are short beside their leg, and cells beside the spread in a usual one.
"""

import math
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from fpcloak.arrays import Flags
from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.box_table import Log, log_end, log_snapshot
from fpcloak.particles.legs import Legs, Mover, Usage, goes_on
from fpcloak.particles.line.cells import ON_A_LINE, LineCells, cells_of
from fpcloak.particles.line.excursions import DECAYED
from fpcloak.particles.line.hop_kernel import coarsest_hop, drawn_hop, laps_of_hop, link_in_hop
from fpcloak.particles.line.hop_table import DECAYING, TIME_SPENT, LineTables, tabulate_hops
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.numba_internals import is_raised, larger, smaller
from fpcloak.particles.numerics.random_streams import (
    DETAIL,
    START,
    Key,
    random_words,
    stream_key,
    uniform,
)
from fpcloak.particles.tables.starts import Starts

# The rise of ln W over a cell, its width² over D, and its rate of decay.
_LINK = np.dtype([("peclet", float), ("time", float), ("decay", float)])
# Below this rise, the laws of a cell are those without a drift.
_FLAT = 1e-6
# A hop's share of its leg is at most this many times its share of an output time.
_OF_A_LEG = 3.0
# Snapshots have random numbers of their own, so that a path is the same if it is not kept.
_FIRST_DRAW_OF_SNAPSHOTS = 2**20


def leg_mover(scaled: ScaledCase, usage: Usage, case: Case) -> Mover:
    """Return the kernel and the tables for legs in a variant, in the units of its ``case``."""
    own, whole = scaled.case.box, case.box
    ON_A_LINE.require(scaled.case.terms)
    stretch, first = own.length_scale / whole.length_scale, case.times[0] / own.time_scale
    usage = usage._replace(pace=usage.pace / stretch**2)
    scaled = replace(scaled, times=np.array([min(first, usage.pace)]))
    starts, tolerance = Starts(scaled) if usage.has_source else None, case.particles.tolerance
    is_too_long = partial(_is_too_long, usage, ScaledCase.of(case).diffusivity, first, tolerance)
    cells, warnings = cells_of(scaled, starts, tolerance, is_too_long)
    if warnings and ((stretch * cells.width) ** 2 > cells.mean_diffusivity * usage.interval).any():
        raise InputError(
            "interval is too short for the particles to resolve on this line: they would hardly "
            "leave one of their cells between two frames. Raise it, or shorten the box."
        )
    tables = _moved(tabulate_hops(scaled, cells), float(whole.to_scaled(own.middle)[0]), stretch)
    links, of_cells = np.zeros(len(tables.ends), _LINK), tables.link_of_cell
    links["peclet"][of_cells] = cells.peclet
    links["time"][of_cells] = (stretch * cells.width) ** 2 / cells.mean_diffusivity
    links["decay"][of_cells] = cells.mean_decay / stretch**2
    return Mover(_leg_kernel(), (tables, links), 70e-9, tuple(warnings))


def _is_too_long(
    usage: Usage, usual_diffusivity: float, first_time: float, tolerance: float, cells: LineCells
) -> Flags:
    """Return whether each cell takes too long to leave, beside a leg.

    The motion then errs by the square of the ratio of those times. In a brief span that matters
    less, unless the motion is as much faster than usual.
    """
    diffusivity = cells.mean_diffusivity
    drift = np.abs(cells.peclet) / cells.width * math.sqrt(first_time * usual_diffusivity)
    haste = np.maximum(diffusivity / usual_diffusivity * (1 + drift), 1)
    weight = np.minimum(usage.share * haste, 1)
    allowed = min(9 * math.sqrt(tolerance), 0.5) ** 2 * diffusivity * usage.pace / np.sqrt(weight)
    return (np.abs(cells.peclet) > 1) | ((cells.width**2 > allowed) & (weight > tolerance))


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


@inlined
def _exit_from_cell(
    tables: LineTables, links: Any, x: float, key: Key
) -> tuple[int, int, float, bool]:
    """Draw the end by which a path from x leaves its cell. An x behind a wall is on that wall.

    It returns a hop from there, the laps to there, the time, and whether it decays then.
    """
    link = tables.link_of_cell[np.searchsorted(tables.borders, x)]
    low, high, cell = tables.ends[link, 0], tables.ends[link, 1], links[link]
    along = smaller(larger((x - low) / (high - low), 0.0), 1.0)
    to_right, duration = along, along * (1 - along) / 2 * cell.time
    if abs(cell.peclet) > _FLAT:
        to_right = math.expm1(-cell.peclet * along) / math.expm1(-cell.peclet)
        duration = larger((to_right - along) / cell.peclet, 0.0) * cell.time
    side, life = random_words(key, 0, START)
    laps, node = divmod(link + (uniform(side) < to_right), len(tables.ends))
    exponent = -math.log(uniform(life))
    decays = exponent < cell.decay * duration
    return tables.finest_hops[node], laps, exponent / cell.decay if decays else duration, decays


@inlined
def _place_in_hop(
    tables: LineTables, links: Any, hop: Any, weight: int, key: Key, draws: int
) -> tuple[float, int, int]:
    """Draw where a hop's paths spend their time, or decay. Return that, the laps and ``draws``.

    Within a cell that is under its Green's function, which falls to 0 at the far end.
    """
    link, side, _, laps, draws = link_in_hop(tables, hop, weight, key, draws)
    rise = links[link].peclet * (2 * side - 1)
    while True:
        place, chance = random_words(key, draws, DETAIL)
        draws += 1
        height = left = uniform(place)  # of the way to the far end
        if abs(rise) > _FLAT:
            height = math.expm1(-rise * left) / math.expm1(-rise)
        if uniform(chance) < height:
            far, near = tables.ends[link, side], tables.ends[link, 1 - side]
            return far + left * (near - far), laps, draws


def _run(tables: LineTables, links: Any, legs: Legs, seed: int, log: Log, stop: Any) -> None:
    times, lap, leg = tables.times, tables.counts_laps * tables.period, 0
    while leg < len(legs.rows) and not is_raised(stop):
        key, row, end = stream_key(seed, legs.streams[leg]), legs.rows[leg], legs.ends[leg]
        x, steps, draws, gammas = legs.points[leg, 0], 1, _FIRST_DRAW_OF_SNAPSHOTS, 0
        index, laps, duration, decays = _exit_from_cell(tables, links, x, key)
        stage, time = np.searchsorted(times, legs.starts[leg], "right"), legs.starts[leg] + duration
        while stage < len(times) and times[stage] < time and times[stage] <= end:
            log_snapshot(log, row, stage, (x + log.laps[row, 0] * lap,), False)
            stage += 1
        if decays and time <= end:
            log_end(log, row, tables.decay_fate, stage, time, (x,))
        longest = _longest_scale(tables, legs, leg, min(stage, len(times) - 1), 0.0)
        while time <= end and not decays and not is_raised(stop):
            hop = tables.hops[coarsest_hop(tables, index, time - legs.births[leg], longest)]
            outcome, duration, gammas = drawn_hop(hop, key, steps, gammas)
            time, steps = time + duration, steps + 1
            while stage < len(times) and times[stage] < time and times[stage] <= end:
                if row < log.snapshots.shape[1]:
                    x, further, draws = _place_in_hop(tables, links, hop, TIME_SPENT, key, draws)
                    x += (log.laps[row, 0] + laps + further) * lap
                    log_snapshot(log, row, stage, (x,), False)
                stage += 1
                longest = _longest_scale(tables, legs, leg, min(stage, len(times) - 1), longest)
            if time > end:
                legs.points[leg, 0], further, _ = _place_in_hop(
                    tables, links, hop, TIME_SPENT, key, 0
                )
                log.laps[row, 0] += tables.counts_laps * (laps + further)
                break
            if outcome == DECAYED:
                x = _place_in_hop(tables, links, hop, DECAYING, key, 0)[0]
                log_end(log, row, tables.decay_fate, stage, time, (x,))
                break
            index = np.int64(hop.targets[outcome])
            if index < 0:
                edge = -1 - index
                log_end(log, row, tables.fates[edge], stage, time, (tables.ends[edge, 0],))
                break
            laps += laps_of_hop(hop, outcome)
        log.steps[0] += steps
        leg += not goes_on(legs, leg, times, log)


@cache
def _leg_kernel() -> Kernel:
    return Kernel(_run, "legs_1d")
