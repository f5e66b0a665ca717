"""The ``adaptive`` kernel: each step runs to the first exit from a region, however long it takes.

Outside the cloak the region is the largest ball that is free of it and of absorbing walls. Next to
it and inside it, it is the gap between two concentric spheres. Jumps, drifts and singular rings
are all within the laws of those exits, so no step can skip over one.
"""

import math
from functools import cache
from typing import Any

from fpcloak.arrays import Array
from fpcloak.model.solutions import TRAPPED
from fpcloak.particles.arena import (
    Arena,
    Log,
    folded,
    from_nearest_cloak,
    log_absorption,
    log_end,
    log_entry,
    log_snapshot,
    sink_gap,
    start_point,
)
from fpcloak.particles.jit import Kernel, inlined, is_raised, larger
from fpcloak.particles.schemes.radial.nested_spheres import (
    AT_TRAP,
    BAND_ROWS,
    FREE,
    IN_BAND,
    NestedSpheres,
)
from fpcloak.particles.schemes.radial.sojourns import (
    CHANCE,
    CLOCK,
    CLOCK_SLOPE,
    QUANTILES,
    THRESHOLD,
    TIME,
    TIME_SLOPE,
)
from fpcloak.particles.spheres import Ball, any_direction, exit_time, surviving_position, turned
from fpcloak.particles.streams import (
    DETAIL,
    STEP,
    THIRD_AXIS,
    Key,
    exponential,
    random_words,
    stream_key,
    uniform,
)
from fpcloak.particles.vectors import Vector, dot, moved, times

# No free step is longer than this [L], so that folding it back keeps its digits.
_LONGEST = 1e3


@inlined
def _hop(spheres: NestedSpheres, row: int, words: Key) -> tuple[int, float, float]:
    """The side by which a path leaves a sphere's gap, the time that takes, and its clock."""
    side = int(uniform(words[0]) >= spheres.laws[row, 0, CHANCE])
    law = spheres.laws[row, side]
    extra = larger(exponential(words[1]) - law[THRESHOLD], 0.0)
    return side, law[TIME] + law[TIME_SLOPE] * extra, law[CLOCK] + law[CLOCK_SLOPE] * extra


@inlined
def _band_hop(spheres: NestedSpheres, height: float, words: Key) -> tuple[int, float, float]:
    place = height / spheres.band * BAND_ROWS
    row = int(place)

    def law(side: int, column: int) -> float:
        below = spheres.band_laws[row, side, column]
        return below + (place - row) * (spheres.band_laws[row + 1, side, column] - below)

    side = int(uniform(words[0]) >= law(0, CHANCE))
    extra = larger(exponential(words[1]) - law(side, THRESHOLD), 0.0)
    time = law(side, TIME) + law(side, TIME_SLOPE) * extra
    return side, height**2 * time, height**2 * (law(side, CLOCK) + law(side, CLOCK_SLOPE) * extra)


@inlined
def _radius_meanwhile(
    spheres: NestedSpheres, arena: Arena, row: int, height: float, words: Key
) -> tuple[float, bool]:
    """A radius from where a hop spends its time, and whether it is in the core."""
    if row == IN_BAND:
        return arena.outer_radius + height * (uniform(words[0]) + uniform(words[1])), False
    side = int(uniform(words[0]) >= spheres.inner_share[row])
    place = uniform(words[1]) * QUANTILES
    low, high = (
        spheres.whereabouts[row, side, int(place)],
        spheres.whereabouts[row, side, int(place) + 1],
    )
    return low + (place - int(place)) * (high - low), spheres.in_core[row, side]


@inlined
def _direction(offset: Vector, radius: float) -> Vector:
    return times(1 / radius, offset) if radius > 0 else (1.0, 0.0, 0.0)


@cache
def adaptive_kernel(dimension: int) -> Kernel:
    def run(
        arena: Arena,
        ball: Ball,
        spheres: NestedSpheres,
        output_times: Array,
        skin: float,
        seed: int,
        first: int,
        log: Log,
        stop: Any,
    ) -> None:
        stages = len(output_times)
        for particle in range(len(log.fate)):
            key = stream_key(seed, first + particle)
            point = start_point(arena, key, dimension)
            time, stage, steps, draws = 0.0, 0, 0, 0
            # Near the cloak, a position is a row or a height, and a direction with a clock to run.
            row, height, clock = spheres.first, 0.0, 0.0
            offset = from_nearest_cloak(arena, point, dimension)
            direction = _direction(offset, math.sqrt(dot(offset, offset)))
            if row >= 0 and spheres.in_core[row, 0]:
                log_entry(log, particle, 0, 0.0)
            while stage < stages:
                if is_raised(stop):
                    return
                words = random_words(key, steps, STEP + (steps >> 32 << 8))
                steps += 1
                if row == FREE:
                    gap = sink_gap(arena, point, dimension)
                    if gap < skin:
                        log_absorption(log, arena, particle, stage, time, point)
                        break
                    offset = from_nearest_cloak(arena, point, dimension)
                    radius = math.sqrt(dot(offset, offset))
                    height = radius - arena.outer_radius if spheres.band > 0 else _LONGEST
                    if height > spheres.band:
                        reach = min(gap, height)
                        duration, left = (
                            reach**2 * exit_time(ball, words[0]),
                            output_times[stage] - time,
                        )
                        if duration < left:
                            spare = random_words(key, steps, THIRD_AXIS)[0]
                            step = any_direction(words[1], spare, dimension)
                            point = folded(arena, moved(point, reach, step), dimension)
                            time += duration
                        else:
                            step, draws = surviving_position(
                                ball, left / reach**2, key, draws, dimension
                            )
                            point = folded(arena, moved(point, reach, step), dimension)
                            time = output_times[stage]
                            log_snapshot(log, particle, stage, point, False)
                            stage += 1
                        continue
                    row, height, direction = (
                        IN_BAND,
                        larger(height, 0.0),
                        _direction(offset, radius),
                    )
                if row == IN_BAND:
                    side, duration, turning = _band_hop(spheres, height, words)
                else:
                    side, duration, turning = _hop(spheres, row, words)
                while stage < stages and time + duration > output_times[stage]:
                    elapsed = output_times[stage] - time
                    part = turning * elapsed / duration
                    direction, draws = turned(direction, clock + part, key, draws, dimension)
                    detail = random_words(key, draws, DETAIL)
                    radius, in_core = _radius_meanwhile(spheres, arena, row, height, detail)
                    point = moved(arena.centre, radius, direction)
                    log_snapshot(log, particle, stage, point, in_core)
                    time, duration = output_times[stage], duration - elapsed
                    clock, turning = 0.0, larger(turning - part, 0.0)
                    stage, draws = stage + 1, draws + 1
                if stage == stages:
                    break
                time, clock = time + duration, clock + turning
                if row != IN_BAND:
                    row, height = spheres.targets[row, side], spheres.band
                elif side == 0:
                    row = spheres.outermost
                else:
                    height *= 2
                if row == spheres.core_sphere:
                    log_entry(log, particle, stage, time)
                elif row == AT_TRAP or (row == IN_BAND and height > spheres.band):
                    direction, draws = turned(direction, clock, key, draws, dimension)
                    if row == AT_TRAP:
                        point = moved(arena.centre, arena.core_radius, direction)
                        log_end(log, particle, TRAPPED, stage, time, point)
                        break
                    point = moved(arena.centre, arena.outer_radius + height, direction)
                    row, clock = FREE, 0.0
            log.steps[0] += steps

    return Kernel(run, f"adaptive_{dimension}d")
