"""The kernel that walks particles through an image."""

import math
from functools import cache
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.particles.box_table import Log, log_end, log_snapshot
from fpcloak.particles.image.axis_move import Move, moved_along
from fpcloak.particles.image.plain_steps import plain_steps
from fpcloak.particles.image.voxel_table import CLEARANCE_SHIFT, MARGIN, VoxelTable
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.numba_internals import is_raised, stack_array
from fpcloak.particles.numerics.random_streams import (
    DETAIL,
    LIFE,
    STEP,
    Key,
    normal_pair,
    random_words,
    stream_key,
    uniform,
)
from fpcloak.particles.numerics.vectors import Vector

# Normal numbers are drawn for so many steps at once.
_HALF_BLOCK, _BLOCK = 32, 64


@cache
def voxel_kernel(dimension: int) -> Kernel:
    def run(
        table: VoxelTable, starts: Array, _: Counts, seed: int, first: int, log: Log, stop: Any
    ) -> None:
        for particle in range(len(log.fate)):
            key = stream_key(seed, first + particle)
            _walk(table, starts[particle], key, particle, log, stop, dimension)

    return Kernel(run, f"voxels_{dimension}d")


@inlined
def _walk(
    table: VoxelTable, start: Array, key: Key, particle: int, log: Log, stop: Any, dimension: int
) -> None:
    normals = stack_array(3, _BLOCK, np.float32)
    places, laps = stack_array(1, 3, np.float64)[0], stack_array(1, 3, np.int64)[0]
    voxel = _locate(table, start, places, laps, dimension)
    zone, time, stage, steps, draws = np.int64(table.zones[voxel]), 0.0, 0, 0, 0
    life = -math.log(uniform(random_words(key, 0, LIFE)[0]))  # what ∫k dt must reach
    while stage < len(table.times):
        if steps % _BLOCK == 0:
            if is_raised(stop):
                break
            _draw(normals, key, steps // _BLOCK, dimension)
        if table.growth * time >= table.face_step:
            # Most steps are plain ones, and need none of the tests below.
            room = min(table.times[stage] - time, life / max(table.decay[zone], 1e-300))
            most = int(min(room / table.face_step - 1, _BLOCK - 1 - steps % _BLOCK))
            voxel, taken = plain_steps(table, voxel, places, normals, steps % _BLOCK, most, dimension)
            steps, time = steps + taken, time + taken * table.face_step
            life -= table.decay[zone] * taken * table.face_step
        step = min(_longest_step(table, voxel, zone, places, dimension), table.growth * time)
        step, rate = max(step, table.first_step), table.decay[zone]
        lands = time + step >= table.times[stage]
        if lands:
            step = max(table.times[stage] - time, 1e-300)
        decays = rate * step >= life
        if decays:
            step = life / rate
        deviation, life = math.sqrt(2 * step), life - rate * step
        for axis in range(dimension):
            if table.roots[zone] > 0:
                move = Move(voxel, zone, places[axis], laps[axis], draws)
                move = moved_along(table, axis, move, normals[axis, steps % _BLOCK], deviation, key)
                voxel, zone, places[axis], laps[axis], draws = move
        time, steps = time + step, steps + 1
        absorbed = table.roots[zone] == 0
        if absorbed or decays:
            time -= absorbed * step * uniform(random_words(key, 0, DETAIL)[0])
            fate = table.fates[zone] if absorbed else table.decay_fate
            log_end(log, particle, fate, stage, time, _point(table, voxel, places, laps, dimension))
            break
        if lands:
            log_snapshot(log, particle, stage, _point(table, voxel, places, laps, dimension), False)
            time, stage = table.times[stage], stage + 1
    log.steps[0] += steps


@inlined
def _draw(normals: Any, key: Key, block: int, dimension: int) -> None:
    for axis in range(dimension):
        first = (block * dimension + axis) * _HALF_BLOCK
        for n in range(_HALF_BLOCK):
            normals[axis, n], normals[axis, _HALF_BLOCK + n] = normal_pair(key, first + n, STEP)


@inlined
def _longest_step(table: VoxelTable, voxel: int, zone: int, places: Array, dimension: int) -> float:
    """Away from all faces a step of any length is exact."""
    clear_voxels, gap = max((table.codes[voxel] >> CLEARANCE_SHIFT) - 1, 0), math.inf
    for axis in range(dimension):
        within = min(places[axis], 1 - places[axis])
        gap = min(gap, (clear_voxels + within) * table.spacing[axis])
    return max((gap / (MARGIN * table.roots[zone])) ** 2 / 2, table.face_step)


@inlined
def _locate(table: VoxelTable, point: Array, places: Array, laps: Counts, dimension: int) -> int:
    """The voxel of a point. It also sets the places within it."""
    voxel = 0
    for axis in range(dimension):
        along, padding = (point[axis] - table.origin[axis]) / table.spacing[axis], table.padding[axis]
        index = min(max(int(along), padding), table.shape[axis] - 1 - padding)
        places[axis], laps[axis] = min(max(along - index, 0.0), 1.0), 0
        voxel += index * table.strides[axis]
    return voxel


@inlined
def _point(table: VoxelTable, voxel: int, places: Array, laps: Counts, dimension: int) -> Vector:
    point = stack_array(1, 3, np.float64)[0]
    point[2] = 0
    for axis in range(dimension):
        index = voxel // table.strides[axis] % table.shape[axis]
        index += table.counts_laps * laps[axis] * table.shape[axis]
        point[axis] = table.origin[axis] + (index + places[axis]) * table.spacing[axis]
    return point[0], point[1], point[2]
