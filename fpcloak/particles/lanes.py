"""The kernel of the schemes with a fixed dt.

Particles advance side by side in lanes, through loops without branches that LLVM vectorises.
The rare lane that needs attention raises a flag, and a lane whose particle ends takes the next.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import carray
from numpy import float32 as f32
from numpy.typing import NDArray

from fpcloak.model.arrays import Array
from fpcloak.particles.arena import (
    Arena,
    Log,
    folded,
    from_nearest_cloak,
    log_absorption,
    log_entry,
    log_snapshot,
    sink_gap,
    start_point,
)
from fpcloak.particles.jit import Kernel, inlined, is_raised, larger, smaller, stack_memory
from fpcloak.particles.noise_matrix import Roots
from fpcloak.particles.steps import (
    Dynamics,
    auxiliary_step,
    mirrored_velocity,
    off_the_disc,
    published_velocity,
    relaxed_velocity,
)
from fpcloak.particles.streams import (
    BRIDGE,
    STEP,
    THIRD_AXIS,
    normal_pair,
    random_words,
    stream_key,
    uniform,
)
from fpcloak.particles.vectors import Vector, dot, minus, moved, times

ITO, AUXILIARY, PUBLISHED, RELAXED = range(4)

_LANES, _VECTOR = 256, 32
# Rows of the lanes' real numbers. Position, velocity and normal take three each.
_POSITION, _VELOCITY, _NORMAL, _DT, _GAP, _GAP_PRODUCT, _UNENTERED = 0, 3, 6, 9, 10, 11, 12
# Rows of their integers.
_KEY0, _KEY1, _DRAWS, _LEFT, _ATTENTION, _UNSTABLE, _PARTICLE, _STAGE = range(8)
_REALS, _INTEGERS = 13, 8
_REAL_WORDS, _INTEGER_WORDS = _REALS * _LANES, _INTEGERS * _LANES
# A bridge between two points touches a wall with probability exp(−gap·gap′/dt).
_BRIDGE_REACH = 20.0


class Schedule(NamedTuple):
    """Each interval between output times, cut into equal steps."""

    times: Array
    counts: NDArray[np.int32]
    dts: Array


@inlined
def _get(reals: Any, row: int, lane: int, dimension: int) -> Vector:
    return (
        reals[row, lane],
        reals[row + 1, lane],
        reals[row + 2, lane] if dimension == 3 else f32(0),
    )


@inlined
def _put(reals: Any, row: int, lane: int, vector: Vector, dimension: int) -> None:
    reals[row, lane], reals[row + 1, lane] = vector[0], vector[1]
    if dimension == 3:
        reals[row + 2, lane] = vector[2]


@inlined
def _key(integers: Any, lane: int) -> Any:
    return np.uint32(integers[_KEY0, lane]), np.uint32(integers[_KEY1, lane])


@inlined
def _draw_normals(reals: Any, integers: Any, width: int, dimension: int) -> None:
    for lane in range(width):
        key, draws = _key(integers, lane), integers[_DRAWS, lane]
        reals[_NORMAL, lane], reals[_NORMAL + 1, lane] = normal_pair(key, draws, STEP)
        if dimension == 3:
            reals[_NORMAL + 2, lane] = normal_pair(key, draws, THIRD_AXIS)[0]
        integers[_DRAWS, lane] = draws + 1


@inlined
def _mergeable_steps(
    arena: Arena, merging: f32, point: Vector, gap: f32, dt: f32, dimension: int
) -> np.int32:
    """How many steps add up to one Gaussian, being too short to reach the cloak or a sink."""
    offset = from_nearest_cloak(arena, point, dimension)
    to_cloak = np.sqrt(dot(offset, offset)) - arena.outer_radius
    room = smaller(larger(to_cloak, f32(0)) if arena.outer_radius > 0 else f32(1), gap)
    return np.int32(smaller(larger(merging * room * room / dt, f32(1)), f32(1e9)))


@inlined
def _begin(
    reals: Any,
    integers: Any,
    lane: int,
    particle: int,
    key: Any,
    arena: Arena,
    schedule: Schedule,
    log: Log,
    dimension: int,
) -> None:
    x, y, z = start_point(arena, key, dimension)
    point = (f32(x), f32(y), f32(z))
    offset = minus(point, arena.centre, dimension)
    if dot(offset, offset) < arena.core_radius**2:
        log_entry(log, particle, 0, 0.0)
    _put(reals, _POSITION, lane, point, 3)
    _put(reals, _VELOCITY, lane, (f32(0), f32(0), f32(0)), 3)
    reals[_GAP, lane] = sink_gap(arena, point, dimension)
    reals[_UNENTERED, lane] = arena.core_radius**2
    reals[_DT, lane], integers[_LEFT, lane] = schedule.dts[0], schedule.counts[0]
    integers[_KEY0, lane], integers[_KEY1, lane] = key
    integers[_PARTICLE, lane] = particle
    integers[_DRAWS, lane] = integers[_UNSTABLE, lane] = integers[_STAGE, lane] = 0


@inlined
def _attend(
    reals: Any,
    integers: Any,
    lane: int,
    arena: Arena,
    bridge: bool,
    schedule: Schedule,
    log: Log,
    dimension: int,
) -> bool:
    """Record what happened in a lane, and say whether its particle has ended."""
    particle, stage, left = integers[_PARTICLE, lane], integers[_STAGE, lane], integers[_LEFT, lane]
    point, time = _get(reals, _POSITION, lane, dimension), schedule.times[stage]
    time -= left * schedule.dts[stage]
    absorbed = reals[_GAP, lane] <= 0
    if bridge and not absorbed:
        chance, _ = random_words(_key(integers, lane), integers[_DRAWS, lane], BRIDGE)
        absorbed = uniform(chance) < math.exp(-reals[_GAP_PRODUCT, lane] / reals[_DT, lane])
    if absorbed:
        log_absorption(log, arena, particle, stage, time, point)
        return True
    offset = minus(point, arena.centre, dimension)
    in_core = dot(offset, offset) < arena.core_radius**2
    if in_core:
        log_entry(log, particle, stage, time)
        reals[_UNENTERED, lane] = 0
    if left == 0:
        log_snapshot(log, particle, stage, point, in_core)
        if stage + 1 == len(schedule.times):
            return True
        integers[_STAGE, lane] = stage + 1
        reals[_DT, lane], integers[_LEFT, lane] = (
            schedule.dts[stage + 1],
            schedule.counts[stage + 1],
        )
    return False


@inlined
def _copy_lane(reals: Any, integers: Any, source: int, target: int) -> None:
    for row in range(_REALS):
        reals[row, target] = reals[row, source]
    for row in range(_INTEGERS):
        integers[row, target] = integers[row, source]


@cache
def lane_kernel(dimension: int, update: int, by_formula: bool, with_disc: bool) -> Kernel:
    """The arguments are constants of the kernel, so that it holds only the code that it needs."""

    def run(
        arena: Arena,
        roots: Roots,
        dynamics: Dynamics,
        schedule: Schedule,
        seed: int,
        first: int,
        log: Log,
        stop: Any,
    ) -> None:
        reals = carray(stack_memory(_REAL_WORDS, f32), (_REALS, _LANES))
        integers = carray(stack_memory(_INTEGER_WORDS, np.int32), (_INTEGERS, _LANES))
        count = len(log.fate)
        active = launched = min(count, _LANES)
        for lane in range(_LANES):
            particle = min(lane, active - 1)
            key = stream_key(seed, first + particle)
            _begin(reals, integers, lane, particle, key, arena, schedule, log, dimension)
        reach = f32(_BRIDGE_REACH if dynamics.bridge else 0)
        while active > 0 and not is_raised(stop):
            # Idle lanes up to a whole vector run along, unheeded.
            width = min((active + _VECTOR - 1) // _VECTOR * _VECTOR, _LANES)
            _draw_normals(reals, integers, width, dimension)
            for lane in range(width):
                point, dt = _get(reals, _POSITION, lane, dimension), reals[_DT, lane]
                normal, gap = _get(reals, _NORMAL, lane, dimension), reals[_GAP, lane]
                velocity, steps = (f32(0), f32(0), f32(0)), np.int32(1)
                if update <= AUXILIARY:
                    steps = _mergeable_steps(arena, dynamics.merging, point, gap, dt, dimension)
                    steps = min(steps, integers[_LEFT, lane])
                    kick = times(np.sqrt(abs(f32(steps)) * (dt + dt)), normal)
                    shape = (dimension, by_formula, update == AUXILIARY)
                    point = auxiliary_step(arena, roots, point, kick, dynamics.alpha, shape)
                elif update == PUBLISHED:
                    offset = minus(point, arena.centre, dimension)
                    velocity = _get(reals, _VELOCITY, lane, dimension)
                    velocity, unstable = published_velocity(
                        roots, dynamics, offset, velocity, normal, dt, by_formula
                    )
                    integers[_UNSTABLE, lane] += unstable
                    point = moved(point, dt, velocity)
                else:
                    # Half a flight, the velocity step, half a flight: this keeps the Maxwell
                    # distribution and an even density exactly, however the friction varies.
                    velocity = _get(reals, _VELOCITY, lane, dimension)
                    point = moved(point, f32(0.5) * dt, velocity)
                    if with_disc:
                        point, velocity = off_the_disc(
                            arena, dynamics.wall_radius, point, velocity, dimension
                        )
                    offset = minus(point, arena.centre, dimension)
                    velocity = relaxed_velocity(
                        roots, dynamics, offset, velocity, normal, dt, by_formula
                    )
                    point = moved(point, f32(0.5) * dt, velocity)
                    velocity = mirrored_velocity(arena, point, velocity, dimension)
                point = folded(arena, point, dimension)
                if with_disc:
                    point, turned = off_the_disc(
                        arena, dynamics.wall_radius, point, velocity, dimension
                    )
                    velocity = turned if update == RELAXED else velocity
                _put(reals, _POSITION, lane, point, dimension)
                if update >= PUBLISHED:
                    _put(reals, _VELOCITY, lane, velocity, dimension)
                integers[_LEFT, lane] -= steps
            flagged = np.int32(0)
            for lane in range(width):
                point = _get(reals, _POSITION, lane, dimension)
                offset, gap = (
                    minus(point, arena.centre, dimension),
                    sink_gap(arena, point, dimension),
                )
                product = gap * reals[_GAP, lane]
                reals[_GAP, lane], reals[_GAP_PRODUCT, lane] = gap, product
                attention = (product <= reach * reals[_DT, lane]) | (integers[_LEFT, lane] == 0)
                attention |= dot(offset, offset) < reals[_UNENTERED, lane]
                integers[_ATTENTION, lane] = attention & (np.int32(lane) < np.int32(active))
                flagged = np.int32(flagged + integers[_ATTENTION, lane])
            lane = active
            while flagged > 0:
                lane -= 1
                if not integers[_ATTENTION, lane]:
                    continue
                flagged = np.int32(flagged - 1)
                if _attend(reals, integers, lane, arena, dynamics.bridge, schedule, log, dimension):
                    log.steps[0] += integers[_DRAWS, lane]
                    log.steps[1] += integers[_UNSTABLE, lane]
                    if launched < count:
                        key = stream_key(seed, first + launched)
                        _begin(
                            reals, integers, lane, launched, key, arena, schedule, log, dimension
                        )
                        launched += 1
                    else:
                        active -= 1
                        _copy_lane(reals, integers, active, lane)

    return Kernel(run, f"lanes_{dimension}d_{update}_{by_formula:d}_{with_disc:d}")
