"""This kernel runs the schemes with a fixed dt in a radial case.

Particles advance side by side in lanes, through loops without branches that LLVM vectorises.
The rare lane that needs attention raises a flag, and a lane whose particle ends takes the next.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray

from fpcloak.arrays import Array
from fpcloak.particles.box_table import (
    PERIODIC,
    BoxTable,
    Log,
    folded,
    from_nearest_cloak,
    log_absorption,
    log_entry,
    log_snapshot,
    sink_gap,
    start_point,
)
from fpcloak.particles.fixed_step.noise_matrix import NoiseMatrix
from fpcloak.particles.fixed_step.updates import (
    AUXILIARY,
    PUBLISHED,
    RELAXED,
    Dynamics,
    auxiliary_step,
    mirrored_velocity,
    off_the_disc,
    published_velocity,
    relaxed_velocity,
)
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.lanes import copy_lane
from fpcloak.particles.numerics.numba_internals import is_raised, larger, smaller, stack_array
from fpcloak.particles.numerics.random_streams import (
    BRIDGE,
    STEP,
    Key,
    normal_radius,
    on_circle,
    random_words,
    stream_key,
    uniform,
)
from fpcloak.particles.numerics.vectors import Vector, dot, minus, moved

_LANES, _VECTOR = 256, 32
# Rows of the lanes' real numbers. Position and velocity take three each, and the normals four.
_POSITION, _VELOCITY, _NORMAL = 0, 3, 6
_VARIANCE, _MERGEABLE, _DT, _RATE, _GAP, _BRIDGE_EXPONENT, _UNENTERED, _REALS = range(10, 18)
_LAPS = _REALS  # three more, if laps through periodic walls are counted
# Rows of their integers.
_KEY0, _KEY1, _WORD0, _WORD1, _DRAWS, _LEFT = range(6)
_ATTENTION, _UNSTABLE, _PARTICLE, _STAGE, _INTEGERS = range(6, 11)
# A bridge between two points touches a wall with probability exp(−gap·gap′/dt).
_BRIDGE_REACH = 20.0


class StepSchedule(NamedTuple):
    """The output times, with the number and the length of the equal steps that lead to each."""

    times: Array
    counts: NDArray[np.int32]
    dts: Array


class LaneTables(NamedTuple):
    """The tables that the kernel with a fixed dt reads in a radial case."""

    box: BoxTable
    noise: NoiseMatrix
    dynamics: Dynamics
    schedule: StepSchedule


class _FixedStepLanes(NamedTuple):
    """The state of the particles that advance side by side, in arrays of [row][lane]."""

    reals: Any
    integers: Any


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
def _draw_normals(lanes: _FixedStepLanes, width: int, dimension: int, merging: bool) -> None:
    """Draw the standard normals of the next step for the first ``width`` lanes.

    When ``merging``, each lane instead gets the sum of the kicks of all the steps that it merges.
    """
    reals, integers = lanes
    if merging:
        for lane in range(width):
            steps = min(np.int32(reals[_MERGEABLE, lane]), integers[_LEFT, lane])
            integers[_LEFT, lane] -= steps
            reals[_VARIANCE, lane] = f32(2) * reals[_DT, lane] * f32(steps)
    # Short loops let the processor overlap the lanes' long chains of dependent instructions.
    for pair in range(dimension - 1):
        for lane in range(width):
            words = random_words(_key(integers, lane), integers[_DRAWS, lane], STEP + pair)
            integers[_WORD0, lane], integers[_WORD1, lane] = words
        for lane in range(width):
            variance = reals[_VARIANCE, lane] if merging else f32(1)
            radius = normal_radius(np.uint32(integers[_WORD0, lane]), variance)
            x, y = on_circle(np.uint32(integers[_WORD1, lane]))
            reals[_NORMAL + 2 * pair, lane] = radius * x
            reals[_NORMAL + 2 * pair + 1, lane] = radius * y


@inlined
def _flag_events(lanes: _FixedStepLanes, width: int, tables: LaneTables, dimension: int) -> bool:
    """Flag the lanes that have an event to handle, and return whether any has.

    It also counts, for each lane, the steps that cannot reach the cloak or a sink.
    """
    (reals, integers), box, dynamics = lanes, tables.box, tables.dynamics
    radius = box.outer_radius if box.outer_radius > 0 else f32(-1)
    reach, flagged = f32(_BRIDGE_REACH if dynamics.bridge else 0), np.int32(0)
    for lane in range(width):
        point = _get(reals, _POSITION, lane, dimension)
        offset, gap = from_nearest_cloak(box, point, dimension), sink_gap(box, point, dimension)
        squared, exponent = dot(offset, offset), gap * reals[_GAP, lane] * reals[_RATE, lane]
        reals[_GAP, lane], reals[_BRIDGE_EXPONENT, lane] = gap, exponent
        room = smaller(larger(np.sqrt(squared) - radius, f32(0)), gap)
        steps = dynamics.merging * reals[_RATE, lane] * room * room
        reals[_MERGEABLE, lane] = smaller(larger(steps, f32(1)), f32(1e9))
        ended = (exponent <= reach) | (integers[_LEFT, lane] == 0)
        integers[_ATTENTION, lane] = ended | (squared < reals[_UNENTERED, lane])
        flagged = np.int32(flagged + integers[_ATTENTION, lane])
    return flagged != 0


@inlined
def _enter_stage(lanes: _FixedStepLanes, lane: int, schedule: StepSchedule, stage: int) -> None:
    """Set a lane's step, and its count of steps, to those that lead to an output time."""
    reals, integers = lanes
    integers[_STAGE, lane], integers[_LEFT, lane] = stage, schedule.counts[stage]
    reals[_MERGEABLE, lane] = 1
    reals[_DT, lane], reals[_RATE, lane] = schedule.dts[stage], 1 / schedule.dts[stage]


@inlined
def _launch(
    lanes: _FixedStepLanes,
    lane: int,
    particle: int,
    key: Key,
    tables: LaneTables,
    log: Log,
    dimension: int,
) -> None:
    """Put a new particle in a lane, at rest at its start."""
    (reals, integers), box = lanes, tables.box
    x, y, z = start_point(box, key, dimension)
    point = (f32(x), f32(y), f32(z))
    offset = minus(point, box.centre, dimension)
    if dot(offset, offset) < box.core_radius**2:
        log_entry(log, particle, 0, 0.0)
    _put(reals, _POSITION, lane, point, 3)
    _put(reals, _VELOCITY, lane, (f32(0), f32(0), f32(0)), 3)
    for row in range(_LAPS, len(reals)):
        reals[row, lane] = 0
    reals[_GAP, lane] = sink_gap(box, point, dimension)
    reals[_UNENTERED, lane] = box.core_radius**2
    _enter_stage(lanes, lane, tables.schedule, 0)
    integers[_KEY0, lane], integers[_KEY1, lane] = key
    integers[_PARTICLE, lane] = particle
    integers[_DRAWS, lane] = integers[_UNSTABLE, lane] = 0


@inlined
def _handle_events(
    lanes: _FixedStepLanes, lane: int, tables: LaneTables, log: Log, dimension: int
) -> bool:
    """Record what happened in a lane, and return whether its particle has ended."""
    (reals, integers), box, schedule = lanes, tables.box, tables.schedule
    particle, stage, left = integers[_PARTICLE, lane], integers[_STAGE, lane], integers[_LEFT, lane]
    point, time = _get(reals, _POSITION, lane, dimension), schedule.times[stage]
    time -= left * schedule.dts[stage]
    absorbed = reals[_GAP, lane] <= 0
    if tables.dynamics.bridge and not absorbed:
        chance, _ = random_words(_key(integers, lane), integers[_DRAWS, lane], BRIDGE)
        absorbed = uniform(chance) < math.exp(-reals[_BRIDGE_EXPONENT, lane])
    if absorbed:
        log_absorption(log, box, particle, stage, time, point)
        return True
    offset = minus(point, box.centre, dimension)
    in_core = dot(offset, offset) < box.core_radius**2
    if in_core:
        log_entry(log, particle, stage, time)
        reals[_UNENTERED, lane] = 0
    if left == 0:
        log_snapshot(log, particle, stage, point, in_core)
        if len(reals) > _LAPS and particle < log.snapshots.shape[1]:
            for axis in range(dimension):
                laps = np.float64(reals[_LAPS + axis, lane])
                log.snapshots[stage, particle, axis] += laps * box.period[axis]
        if stage + 1 == len(schedule.times):
            return True
        _enter_stage(lanes, lane, schedule, stage + 1)
    return False


@cache
def lane_kernel(
    dimension: int,
    update: int,
    recipe: int,
    with_disc: bool,
    walls: tuple[int, ...],
    counts_laps: bool = False,
) -> Kernel:
    """Return the kernel that takes steps of a fixed dt in a radial case.

    The arguments are constants of the kernel, so that it holds only the code that it needs. If
    it ``counts_laps``, snapshots are not brought back through periodic walls.
    """
    rows = _REALS + 3 * counts_laps

    def run(given: LaneTables, seed: int, first: int, log: Log, stop: Any) -> None:
        noise, dynamics = given.noise, given.dynamics
        box = BoxTable(*(given.box[:-1] + (walls,)))  # noqa: RUF005 (Numba cannot unpack a slice)
        tables = LaneTables(box, noise, dynamics, given.schedule)
        reals = stack_array(rows, _LANES, f32)
        integers = stack_array(_INTEGERS, _LANES, np.int32)
        lanes, count = _FixedStepLanes(reals, integers), len(log.fate)
        active = launched = min(count, _LANES)
        for lane in range(_LANES):
            particle = min(lane, active - 1)
            key = stream_key(seed, first + particle)
            _launch(lanes, lane, particle, key, tables, log, dimension)
        while active > 0 and not is_raised(stop):
            # Idle lanes up to a whole vector run along, unheeded.
            width = min((active + _VECTOR - 1) // _VECTOR * _VECTOR, _LANES)
            _draw_normals(lanes, width, dimension, update <= AUXILIARY)
            for lane in range(width):
                point, dt = _get(reals, _POSITION, lane, dimension), reals[_DT, lane]
                normal, velocity = _get(reals, _NORMAL, lane, dimension), (f32(0), f32(0), f32(0))
                if update <= AUXILIARY:
                    shape = (dimension, recipe, update == AUXILIARY)
                    point = auxiliary_step(box, noise, point, normal, dynamics.alpha, shape)
                elif update == PUBLISHED:
                    offset = minus(point, box.centre, dimension)
                    velocity = _get(reals, _VELOCITY, lane, dimension)
                    velocity, unstable = published_velocity(
                        noise, dynamics, offset, velocity, normal, dt, recipe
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
                            box, dynamics.wall_radius, point, velocity, dimension
                        )
                    offset = minus(point, box.centre, dimension)
                    velocity = relaxed_velocity(
                        noise, dynamics, offset, velocity, normal, dt, recipe
                    )
                    point = moved(point, f32(0.5) * dt, velocity)
                    velocity = mirrored_velocity(box, point, velocity, dimension)
                for axis in range(dimension if counts_laps else 0):
                    if box.walls[2 * axis] == PERIODIC:
                        reals[_LAPS + axis, lane] += np.rint(point[axis] * box.frequency[axis])
                point = folded(box, point, dimension)
                if with_disc:
                    point, turned = off_the_disc(
                        box, dynamics.wall_radius, point, velocity, dimension
                    )
                    velocity = turned if update == RELAXED else velocity
                _put(reals, _POSITION, lane, point, dimension)
                if update >= PUBLISHED:
                    _put(reals, _VELOCITY, lane, velocity, dimension)
                    integers[_LEFT, lane] -= 1
                integers[_DRAWS, lane] += 1
            if not _flag_events(lanes, width, tables, dimension):
                continue
            for lane in range(active - 1, -1, -1):
                if not integers[_ATTENTION, lane]:
                    continue
                if _handle_events(lanes, lane, tables, log, dimension):
                    log.steps[0] += integers[_DRAWS, lane]
                    log.steps[1] += integers[_UNSTABLE, lane]
                    if launched < count:
                        key = stream_key(seed, first + launched)
                        _launch(lanes, lane, launched, key, tables, log, dimension)
                        launched += 1
                    else:
                        active -= 1
                        copy_lane(reals, active, lane)
                        copy_lane(integers, active, lane)

    variant = "".join(f"{option:d}" for option in (dimension, update, recipe, with_disc, *walls))
    return Kernel(run, f"lanes_{variant}" + "_laps" * counts_laps)
