"""Diffusion along one row of voxels, for one step."""

import math
from typing import NamedTuple

import numpy as np

from fpcloak.particles.image.voxel_table import VoxelTable
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.random_streams import (
    BRIDGE,
    Key,
    exponential,
    random_words,
    uniform,
)


class Move(NamedTuple):
    """Where it ends. An absorbed particle has its hole's ``zone``, and is on that face."""

    voxel: int
    zone: int
    place: float  # from 0 to 1 in the voxel
    laps: int
    draws: int  # of the particle's random numbers for faces, so far


@inlined
def moved_along(
    table: VoxelTable, axis: int, start: Move, normal: float, deviation: float, key: Key
) -> Move:
    """The unit Brownian motion x/√D moves by ``normal`` times ``deviation``.

    Lengths are in deviations. A face was reached if the Brownian bridge has local time there.
    """
    voxel, zone, place, laps, draws = start
    width = table.spacing[axis] / (deviation * table.roots[zone])
    end = place + normal / width
    # If it crosses no face, it may still have touched the nearer one.
    direction = 1 if (place + end > 1 if 0 <= end <= 1 else end > 1) else -1
    before, after = (1 - place, 1 - end) if direction > 0 else (place, end)
    crosses, left, way = after < 0, abs(after) * width, (before + abs(after)) * width
    while True:
        beyond, lap = _neighbour(table, axis, voxel, direction)
        other = np.int64(table.zones[beyond])
        passes = crosses and other == zone
        if other != zone and table.rates[zone, other] > 0:
            of_bridge, of_side = random_words(key, draws, BRIDGE)
            local_time = deviation * (math.sqrt(normal**2 + 2 * exponential(of_bridge)) - way)
            exchange = table.rates[zone, other] * local_time
            passes = exchange > 0 and uniform(of_side) < table.shares[zone, other] * (
                1.0 if exchange > 30 else -math.expm1(-exchange)
            )
            draws += 1
        if passes and table.roots[other] == 0:
            return Move(voxel, other, (1 + direction) / 2, laps, draws)
        if passes:
            voxel, zone, laps = beyond, other, laps + lap
            width = table.spacing[axis] / (deviation * table.roots[zone])
        else:
            direction = -direction
        if left <= width:
            place = left / width if direction > 0 else 1 - left / width
            return Move(voxel, zone, place, laps, draws)
        crosses, left, way = True, left - width, abs(normal)


@inlined
def _neighbour(table: VoxelTable, axis: int, voxel: int, direction: int) -> tuple[int, int]:
    """The next voxel, and the lap that the way to it makes through a periodic wall."""
    stride, count, lap = table.strides[axis], table.shape[axis], 0
    if not table.padding[axis] and not 0 <= voxel // stride % count + direction < count:
        lap = direction
    return voxel + (direction - lap * count) * stride, lap
