"""This module takes one step of the radial ``adaptive`` kernel in all lanes, a pack at a time.

Every lane works out both a hop and a free step, from the same two words, and keeps one of them.
"""

from typing import Any

import numpy as np
from numpy import float32 as f32

from fpcloak.particles.box_table import BoxTable, folded, from_nearest_cloak, sink_gap
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.lanes import load_vectors, store_vectors
from fpcloak.particles.numerics.numba_internals import (
    WIDTH,
    cast,
    larger,
    load,
    smaller,
    store,
    where,
)
from fpcloak.particles.numerics.random_streams import STEP, exponential, random_words
from fpcloak.particles.numerics.vectors import Vector, dot, moved, times
from fpcloak.particles.radial.angular_diffusion import (
    rotated,
    turn_variates,
    turning_angle,
    upper_half,
)
from fpcloak.particles.radial.lane_state import (
    ALIGNMENT,
    ANGLE,
    AT_SINK,
    ATTENTION,
    CLOCK,
    COSINE,
    DEADLINE,
    DURATION,
    HEADING,
    KEY0,
    KEY1,
    LINE,
    NOW,
    PLACE,
    REACH,
    ROW,
    SINE,
    STEPS,
    STEPS_HIGH,
    TARGET,
    UNENTERED,
    WAIT,
    WORD0,
    WORD1,
    HopLanes,
    HopTables,
)
from fpcloak.particles.radial.law_table import LawTable, ball_line, choose_side, read_line
from fpcloak.particles.radial.nested_spheres import AT_TRAP, FREE, IN_BAND, NestedSpheres
from fpcloak.particles.radial.sphere_hops import law_row, pace

# No free step is longer than this [L], so that folding it back keeps its digits.
LONGEST_STEP = 1e3


@inlined
def step_all_lanes(lanes: HopLanes, active: int, tables: HopTables, dimension: int) -> None:
    """Take the steps that were proposed, and propose the next.

    Short loops let the processor overlap the packs' long chains of dependent instructions. Idle
    lanes up to a whole pack run along, unheeded.
    """
    box, spheres, table = tables.box, tables.spheres, tables.laws
    packs = range(0, active, WIDTH)
    for lane in packs:
        _advance(lanes, lane, box, spheres.band, dimension)
    for lane in packs:
        _find_balls(lanes, lane, box, spheres.band, tables.skin, dimension)
    for lane in packs:
        _draw(lanes, lane)
    for lane in packs:
        _choose_line(lanes, lane, spheres, table)
    for lane in packs:
        _wait(lanes, lane, table)
    for lane in packs:
        _read_law(lanes, lane, table)
    for lane in packs:
        _turn(lanes, lane, spheres, dimension)
    for lane in packs:
        _propose(lanes, lane, dimension)


@inlined
def _words(lanes: HopLanes, row: int, lane: int) -> Any:
    return cast(load(lanes.integers, row, lane), np.uint32)


@inlined
def _advance(lanes: HopLanes, lane: int, box: BoxTable, band: float, dimension: int) -> None:
    """Take the proposed steps of one pack. A hop that leaves the band makes its lane free."""
    lengths, instants, singles, integers = lanes
    row, target = load(integers, ROW, lane), load(integers, TARGET, lane)
    place, reach = load_vectors(lengths, PLACE, lane, dimension), load(lengths, REACH, lane)
    heading = load_vectors(lengths, HEADING, lane, dimension)
    hopping, to_band = row >= IN_BAND, target == IN_BAND
    height = where(row == IN_BAND, reach + reach, band)
    stays = hopping & ~(to_band & (height > band))
    origin = where(hopping, box.centre, place)
    length = where(hopping, box.outer_radius + height, reach)
    point = folded(box, moved(origin, length, heading), dimension)
    store_vectors(lengths, PLACE, lane, where(stays, heading, point), dimension)
    store(lengths, REACH, lane, where(to_band, height, 1.0))
    store(instants, NOW, lane, load(instants, NOW, lane) + load(singles, DURATION, lane))
    store(integers, ROW, lane, where(stays, target, FREE))


@inlined
def _find_balls(
    lanes: HopLanes, lane: int, box: BoxTable, band: float, skin: float, dimension: int
) -> None:
    """Set the reach of each free lane to the radius of the largest clear ball about it.

    A lane that has come to a sink or into the band is marked as such instead.
    """
    lengths, _, _, integers = lanes
    row, place = load(integers, ROW, lane), load_vectors(lengths, PLACE, lane, dimension)
    gap, offset = sink_gap(box, place, dimension), from_nearest_cloak(box, place, dimension)
    radius = np.sqrt(larger(dot(offset, offset), 1e-30))
    height = radius - box.outer_radius if band > 0 else LONGEST_STEP
    free, absorbed, near = row == FREE, gap < skin, height <= band
    enters = free & near & ~absorbed
    store_vectors(lengths, PLACE, lane, where(enters, times(1 / radius, offset), place), dimension)
    reach = larger(where(near, height, smaller(height, gap)), 0.0)
    store(lengths, REACH, lane, where(free, reach, load(lengths, REACH, lane)))
    found = where(absorbed, np.int32(AT_SINK), where(near, np.int32(IN_BAND), FREE))
    store(integers, ROW, lane, where(free, found, row))


@inlined
def _draw(lanes: HopLanes, lane: int) -> None:
    """Draw the two random words of each step of a pack, and count the step."""
    integers, key = lanes.integers, (_words(lanes, KEY0, lane), _words(lanes, KEY1, lane))
    steps, high = load(integers, STEPS, lane), load(integers, STEPS_HIGH, lane)
    words = random_words(key, steps, STEP + (high << 8))
    store(integers, WORD0, lane, words[0])
    store(integers, WORD1, lane, words[1])
    store(integers, STEPS, lane, steps + 1)
    store(integers, STEPS_HIGH, lane, where(steps == -1, high + 1, high))


@inlined
def _choose_line(lanes: HopLanes, lane: int, spheres: NestedSpheres, table: LawTable) -> None:
    """Choose the side by which each hop of a pack ends, as a line of the table of laws."""
    lengths, _, _, integers = lanes
    row, word = load(integers, ROW, lane), _words(lanes, WORD0, lane)
    law = law_row(spheres, row, load(lengths, REACH, lane), word)
    line, word = choose_side(table, law, word, row >= IN_BAND)
    store(integers, LINE, lane, line)
    store(integers, WORD0, lane, word)


@inlined
def _wait(lanes: HopLanes, lane: int, table: LawTable) -> None:
    """Draw the exponential variate of each step, and pick a free step's line of the table by it."""
    _, _, singles, integers = lanes
    hopping, wait = load(integers, ROW, lane) >= IN_BAND, exponential(_words(lanes, WORD0, lane))
    store(integers, LINE, lane, where(hopping, load(integers, LINE, lane), ball_line(table, wait)))
    store(singles, WAIT, lane, wait)


@inlined
def _read_law(lanes: HopLanes, lane: int, table: LawTable) -> None:
    """Read the duration, clock, alignment and target of each step from its line."""
    lengths, _, singles, integers = lanes
    line, wait = load(integers, LINE, lane), load(singles, WAIT, lane)
    time, clock, alignment, target = read_line(table, line, wait)
    reach = cast(load(lengths, REACH, lane), f32)
    store(singles, DURATION, lane, reach * reach * time)
    store(singles, CLOCK, lane, reach * reach * clock)
    store(singles, ALIGNMENT, lane, alignment)
    store(integers, TARGET, lane, target)


@inlined
def _turn(lanes: HopLanes, lane: int, spheres: NestedSpheres, dimension: int) -> None:
    """Draw the angle and the azimuth by which each direction of a pack turns in its hop."""
    singles, clock = lanes.singles, load(lanes.singles, CLOCK, lane)
    spread, (cosine, sine) = turn_variates(_words(lanes, WORD1, lane))
    store(singles, ANGLE, lane, turning_angle(spheres.turns, clock, spread, cosine, dimension))
    store(singles, COSINE, lane, cosine)
    store(singles, SINE, lane, sine)


@inlined
def _any_direction(azimuth: tuple[f32, f32], word: np.uint32, dimension: int) -> Vector:
    z = upper_half(word) * f32(2**-15) - f32(1) if dimension == 3 else f32(0)
    across = np.sqrt(f32(1) - z * z)
    return across * azimuth[0], across * azimuth[1], z


@inlined
def _propose(lanes: HopLanes, lane: int, dimension: int) -> None:
    """Store each step's heading and duration, and flag those with an event to handle first."""
    lengths, instants, singles, integers = lanes
    row, target = load(integers, ROW, lane), load(integers, TARGET, lane)
    start, hopping = load_vectors(lengths, PLACE, lane, dimension), row >= IN_BAND
    azimuth = load(singles, COSINE, lane), load(singles, SINE, lane)
    end = rotated(start, load(singles, ANGLE, lane), azimuth, dimension)
    anywhere = _any_direction(azimuth, _words(lanes, WORD1, lane), dimension)
    store_vectors(lengths, HEADING, lane, where(hopping, end, anywhere), dimension)
    alignment = load(singles, ALIGNMENT, lane)  # 0 for a free step
    duration = load(singles, DURATION, lane) * pace(alignment, start, end, dimension)
    store(singles, DURATION, lane, duration)
    arrives = hopping & ((target == AT_TRAP) | (target == load(integers, UNENTERED, lane)))
    overdue = load(instants, NOW, lane) + duration > load(instants, DEADLINE, lane)
    store(integers, ATTENTION, lane, arrives | overdue | (row == AT_SINK))
