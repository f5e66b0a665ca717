"""This kernel records trajectories in a radial case, one particle at a time.

Its steps are those of ``radial``. But one that spans a frame ends at the position that is drawn for
that frame, so hops between spheres are short beside the interval. Free steps are exact.
"""

import math
from functools import cache
from typing import Any, NamedTuple

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.solutions import DIFFUSING, TRAPPED
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.box_table import (
    PERIODIC,
    BoxTable,
    Log,
    folded,
    from_nearest_cloak,
    log_absorption,
    log_end,
    sink_gap,
    start_point,
)
from fpcloak.particles.general.cloak_restarts import CloakRestarts, restarting_spheres, row_at
from fpcloak.particles.numerics.ball_exits import (
    UnitBall,
    any_direction,
    exit_time,
    surviving_position,
    unit_ball,
)
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.numba_internals import is_raised
from fpcloak.particles.numerics.random_streams import (
    BRIDGE,
    START,
    STEP,
    THIRD_AXIS,
    Key,
    random_words,
    stream_key,
)
from fpcloak.particles.numerics.vectors import Vector, as_vector, direction_of, length, moved
from fpcloak.particles.radial.lane_step import LONGEST_STEP
from fpcloak.particles.radial.nested_spheres import (
    AT_TRAP,
    IN_BAND,
    NestedSpheres,
    drifting_spheres,
    nested_spheres,
)
from fpcloak.particles.radial.sphere_hops import HopStart, diffused, hop, position_during_hop

# A particle takes a new key after so many steps, since the counters have 32 bits.
_STEPS_OF_A_KEY = 2**20


class RadialFrameTables(NamedTuple):
    """The tables that the kernel reads."""

    box: BoxTable
    ball: UnitBall
    spheres: NestedSpheres
    restarts: CloakRestarts
    times: Array
    skin: float  # a particle this near to an absorbing wall is absorbed


def tabulate_radial_frames(scaled: ScaledCase, interval: float) -> RadialFrameTables:
    """Return the tables for frames that are ``interval`` [L²/D0] apart."""
    if scaled.radial.outer_radius:
        spheres, restarts, _ = restarting_spheres(*drifting_spheres(scaled, interval=interval))
    else:
        spheres = nested_spheres(scaled)
        restarts = CloakRestarts(spheres.inner_share, spheres.targets[0], 0)  # which is never read
    skin = max(scaled.case.particles.tolerance / 10 * min(1.0, math.sqrt(interval)), 1e-12)
    box, ball = BoxTable.of(scaled, float), unit_ball(scaled.dimension)
    return RadialFrameTables(box, ball, spheres, restarts, scaled.times, skin)


@inlined
def _free_step(
    tables: RadialFrameTables, reach: float, left: float, key: Key, steps: int, dimension: int
) -> tuple[Vector, float]:
    """Draw a move, in radii of its ball, and its duration, which is at most the time ``left``."""
    of_time, of_direction = random_words(key, steps, STEP)
    duration = reach * reach * exit_time(tables.ball, of_time)
    if duration < left:
        spare = random_words(key, steps, THIRD_AXIS)[0]
        return as_vector(any_direction(of_direction, spare, dimension), 3), duration
    own_key = random_words(key, steps, BRIDGE)
    return surviving_position(tables.ball, left / reach**2, own_key, 0, dimension)[0], left


@inlined
def _hop_or_part(
    tables: RadialFrameTables,
    start: HopStart,
    radius: float,
    left: float,
    words: tuple[Key, Key],
    dimension: int,
) -> tuple[int, Vector, float]:
    """Draw a hop, or its part in the time ``left``. Return the row, position and duration.

    The position is an offset from the cloak's centre. On a sphere only its direction counts.
    """
    spheres, outer, (row, height, direction) = tables.spheres, tables.box.outer_radius, start
    side, duration, clock, turned = hop(spheres, row, height, direction, words[0], dimension)
    if duration < left:
        if row == IN_BAND:
            target, radius = IN_BAND if side else spheres.outermost, outer + 2 * height
        else:
            target, radius = spheres.targets[row, side], outer + spheres.band
        return target, moved((0.0, 0.0, 0.0), radius, direction_of(turned)), duration
    part = clock * left / duration
    if row >= tables.restarts.first_row:  # few frames fall within this hop, so it only turns
        turned = diffused(spheres, direction, part, words[1][1], dimension)
        return IN_BAND, moved((0.0, 0.0, 0.0), radius, turned), left
    offset = position_during_hop(spheres, outer, start, part, words[1], 0, dimension)[0]
    return IN_BAND, offset, left


@cache
def radial_frame_kernel(dimension: int) -> Kernel:
    """Return the kernel that records trajectories from given starts in a radial case."""

    def run(
        tables: RadialFrameTables,
        starts: Array,
        zones: Counts,
        seed: int,
        first: int,
        log: Log,
        stop: Any,
    ) -> None:
        box, band = tables.box, tables.spheres.band
        for particle in range(len(log.fate)):
            key, point = stream_key(seed, first + particle), as_vector(starts[particle], dimension)
            frame, left, row, steps = 0, tables.times[0], IN_BAND, 0
            while frame < len(tables.times) and log.fate[particle] == DIFFUSING:
                if is_raised(stop):
                    return
                if (steps := steps + 1) == _STEPS_OF_A_KEY:
                    key, steps = random_words(key, -1, START), 0
                offset, gap = (
                    from_nearest_cloak(box, point, dimension),
                    sink_gap(box, point, dimension),
                )
                height = length(offset) - box.outer_radius if band > 0 else LONGEST_STEP
                if gap < tables.skin:
                    log_absorption(log, box, particle, frame, tables.times[frame] - left, point)
                    break
                if row < 0 and height > band:
                    reach = min(height, gap)
                    move, duration = _free_step(tables, reach, left, key, steps, dimension)
                    point = moved(point, reach, move)
                    for axis in range(dimension):
                        if box.walls[2 * axis] == PERIODIC:
                            log.laps[particle, axis] += round(point[axis] * box.frequency[axis])
                    point = folded(box, point, dimension)
                else:
                    words = random_words(key, steps, STEP), random_words(key, steps, BRIDGE)
                    if row < 0 and height <= 0:
                        row = row_at(tables.restarts, length(offset), words[1][0])
                    duration = 0.0
                    if row != AT_TRAP:
                        start = HopStart(row, height, direction_of(offset))
                        row, offset, duration = _hop_or_part(
                            tables, start, length(offset), left, words, dimension
                        )
                        point = moved(box.centre, 1.0, offset)
                left -= duration
                log.steps[0] += 1
                if row == AT_TRAP:
                    log_end(log, particle, TRAPPED, frame, tables.times[frame] - left, point)
                elif left <= 0:
                    for axis in range(dimension):
                        laps = log.laps[particle, axis] * box.period[axis]
                        log.snapshots[frame, particle, axis] = point[axis] + laps
                    frame, left = frame + 1, tables.times[0]

    return Kernel(run, f"radial_frames_{dimension}d")


@cache
def radial_start_kernel(dimension: int) -> Kernel:
    """Return the kernel that fills in the points at which the radial kernels start particles."""

    def run(box: BoxTable, seed: int, first: int, points: Array) -> None:
        for particle in range(len(points)):
            x, y, z = start_point(box, stream_key(seed, first + particle), dimension)
            points[particle, 0], points[particle, 1], points[particle, 2] = x, y, z

    return Kernel(run, f"radial_starts_{dimension}d")
