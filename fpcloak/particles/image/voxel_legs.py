"""This kernel runs legs through an image, for a case that has states or changes in time.

A lane's clock is the age of its particle, by which the steps are limited.
"""

import hashlib
from functools import cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.box_table import Log, log_snapshot
from fpcloak.particles.image.sharp_edges import contact_warnings
from fpcloak.particles.image.voxel_kernel import (
    DEADLINE,
    LAYER,
    NO_PARTICLE,
    NOW,
    PARTICLE,
    PLACE,
    STAGE,
    VoxelLanes,
    blank_lanes,
    is_due,
    log_steps,
    logs_a_sink,
    point_of,
    start_lane,
    step_lanes,
)
from fpcloak.particles.image.voxel_starts import INSIDE
from fpcloak.particles.image.voxel_table import VoxelTable, tabulate_voxels
from fpcloak.particles.legs import Legs, Mover, goes_on
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.numba_internals import WIDTH, is_raised
from fpcloak.particles.numerics.random_streams import stream_key

_arrays_in_use: WeakValueDictionary[bytes, Any] = WeakValueDictionary()


def leg_mover(scaled: ScaledCase, pace: float) -> Mover:
    """Return the kernel and the table for legs in a static image.

    A step gives a true position however soon its leg ends, so the ``pace`` does not matter.
    """
    assert scaled.case.voxels
    table = tabulate_voxels(scaled, scaled.case.voxels)
    table = table._replace(codes=_shared(table.codes), sharp_edges=_shared(table.sharp_edges))
    warnings = contact_warnings(table.unresolved, scaled.case.particles.tolerance)
    return Mover(_leg_kernel(scaled.dimension, table.is_plain), (table,), 15e-9, warnings)


def _shared(array: Any) -> Any:
    """Return an equal array that another table has already, or else this one."""
    return _arrays_in_use.setdefault(hashlib.sha256(array).digest(), array)


def decay_at(scaled: ScaledCase, points: Array) -> Array:
    """Return the rate of decay [D0/L²] at points [L] of a static image."""
    medium = scaled.case.voxels
    assert medium
    return medium.decay[medium.grid[medium.voxel_at(points[:, : medium.dimension])]]


@cache
def _leg_kernel(dimension: int, is_plain: bool) -> Kernel:
    def run(table: VoxelTable, legs: Legs, seed: int, log: Log, stop: Any) -> None:
        lanes, count, started, busy = blank_lanes(), len(legs.rows), 0, 0
        while count:
            for lane in range(WIDTH):
                is_fresh = started < WIDTH
                if not is_fresh and not _has_ended(table, legs, lanes, lane, log, dimension):
                    continue
                leg = NO_PARTICLE if is_fresh else np.int64(lanes.integers[PARTICLE, lane])
                if leg == NO_PARTICLE or not goes_on(legs, leg, table.times, log):
                    busy -= leg != NO_PARTICLE
                    leg = started if started < count else NO_PARTICLE
                    started, busy = started + 1, busy + (leg != NO_PARTICLE)
                _start(table, legs, lanes, lane, leg, seed, log, dimension)
            while busy and not is_raised(stop) and step_lanes(table, lanes, dimension, is_plain):
                pass
            if not busy or is_raised(stop):
                return

    return Kernel(run, f"voxel_legs_{dimension}d" + "_plain" * is_plain)


@inlined
def _start(
    table: VoxelTable,
    legs: Legs,
    lanes: VoxelLanes,
    lane: int,
    leg: int,
    seed: int,
    log: Log,
    dimension: int,
) -> None:
    """Put a leg in a lane. One that has none repeats the last leg, and records nothing."""
    key = stream_key(seed, legs.streams[leg])
    start_lane(table, lanes, lane, leg, legs.points[leg], key, dimension)
    for axis in range(dimension if table.counts_laps else 0):
        lanes.integers[LAYER + axis, lane] += log.laps[legs.rows[leg], axis] * table.shape[axis]
    stage, last = 0, len(table.times) - 1
    while stage < last:  # bisect for the first output time after the start
        middle = (stage + last) // 2
        if table.times[middle] > legs.starts[leg]:
            last = middle
        else:
            stage = middle + 1
    lanes.reals[NOW, lane] = legs.starts[leg] - legs.births[leg]
    _head_for(table, legs, lanes, lane, leg, stage)


@inlined
def _head_for(
    table: VoxelTable, legs: Legs, lanes: VoxelLanes, lane: int, leg: int, stage: int
) -> None:
    """Let a lane run until an output time, or until the end of its leg if that is sooner."""
    lanes.integers[STAGE, lane] = stage
    lanes.reals[DEADLINE, lane] = min(table.times[stage], legs.ends[leg]) - legs.births[leg]


@inlined
def _has_ended(
    table: VoxelTable, legs: Legs, lanes: VoxelLanes, lane: int, log: Log, dimension: int
) -> bool:
    """Record any sink, output time or end of a leg, and return whether the lane is free."""
    if not is_due(lanes, lane):
        return False
    leg, stage = lanes.integers[PARTICLE, lane], lanes.integers[STAGE, lane]
    if leg == NO_PARTICLE:
        return True
    row, point = legs.rows[leg], point_of(table, lanes, lane, dimension)
    if not logs_a_sink(table, lanes, lane, log, row, point, legs.births[leg]):
        if table.times[stage] <= legs.ends[leg]:
            log_snapshot(log, row, stage, point, False)
        if table.times[stage] < legs.ends[leg]:
            _head_for(table, legs, lanes, lane, leg, stage + 1)
            return False
        for axis in range(dimension):
            laps, layer = divmod(lanes.integers[LAYER + axis, lane], table.shape[axis])
            # Rounding must not put it in the next voxel when it goes on.
            place = min(max(lanes.reals[PLACE + axis, lane], INSIDE), 1 - INSIDE)
            legs.points[leg, axis] = table.origin[axis] + (layer + place) * table.spacing[axis]
            if table.counts_laps:
                log.laps[row, axis] = laps
    log_steps(lanes, lane, log)
    return True
