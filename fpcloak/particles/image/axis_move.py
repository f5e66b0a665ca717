"""Diffusion along one row of voxels for one step, for a pack of particles."""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import float64 as f64
from numpy import int32 as i32

from fpcloak.particles.image.voxel_table import (
    CLEARANCE_SHIFT,
    CLOSED,
    SEAM_SHIFT,
    ZONE,
    VoxelTable,
)
from fpcloak.particles.numerics.elementary import minus_log
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import (
    anywhere,
    cast,
    larger,
    one_at,
    smaller,
    where,
)
from fpcloak.particles.numerics.random_streams import BRIDGE, Key, exponential, random_words

# Each face that a step meets has its own random numbers.
_PURPOSES, _AXES = 8, 3


class Position(NamedTuple):
    """An absorbed particle is on the face of its hole's voxel, where ``root`` is 0."""

    voxel: Any
    code: Any
    root: Any  # √D
    layer: Any  # of voxels along the axis, counted on through periodic walls
    place: Any  # from 0 to 1 in that layer


@inlined
def moved_along(
    table: VoxelTable, axis: int, start: Position, normal: Any, deviation: Any, key: Key, step: Any
) -> Position:
    """The unit Brownian motion x/√D moves by ``normal`` times ``deviation``."""
    voxel, code, root, layer, place = start
    stride, spread = table.strides[axis], deviation * root * table.fineness[axis]
    end = place + cast(normal * spread, f64)
    # A path that ends in its own voxel may still have touched the nearer face.
    upwards = place + end > 1
    short_of_face = where(upwards, 1 - end, end)
    direction, going = 2 * cast(upwards, i32) - 1, root > 0
    crosses, left = short_of_face < 0, abs(short_of_face)
    way = cast(where(upwards, 1 - place, place) + left, f32)
    if anywhere(left > 1):
        plain = smaller(np.floor(left), larger(cast(code >> CLEARANCE_SHIFT, f64) - 1, 0))
        skipped = direction * cast(plain, i32)
        voxel, layer, left = voxel + skipped * stride, layer + skipped, left - plain
    purpose = BRIDGE + _PURPOSES * axis
    while True:
        seam = code >> (SEAM_SHIFT + 2 * axis + cast(direction > 0, i32))
        jump = direction * (stride - (seam & 1) * table.periods[axis])
        beyond = voxel + where(going, jump, 0)
        other = one_at(table.codes, beyond)
        is_same = (other & ZONE) == (code & ZONE)
        passes, acts = going & crosses & is_same, going & ~is_same & ((other & CLOSED) == 0)
        if anywhere(acts):
            detour = where(crosses, abs(normal), way / larger(spread, 1e-30))
            pair = (code & ZONE) * len(table.roots) + (other & ZONE)
            words = random_words(key, step, purpose)
            passes = passes | (acts & _changes_side(table, pair, normal, detour, deviation, words))
            root_beyond = where(passes, one_at(table.roots, other & ZONE), root)
            left, root = left * cast(root_beyond / larger(root, 1e-30), f64), root_beyond
        voxel, code = where(passes, beyond, voxel), where(passes, other, code)
        layer, direction = layer + where(passes, direction, 0), where(passes, direction, -direction)
        place = where(going, where(direction > 0, left, 1 - left), place)
        crosses = going = going & (left > 1)
        if not anywhere(going):
            return Position(voxel, code, root, layer, place)
        left, purpose = left - 1, purpose + _PURPOSES * _AXES


@inlined
def _changes_side(
    table: VoxelTable, pair: Any, normal: Any, detour: Any, deviation: Any, words: Key
) -> Any:
    """By the Brownian bridge's local time at a face. The way by it is ``detour`` deviations."""
    local_time = deviation * (np.sqrt(normal * normal + 2 * exponential(words[0])) - detour)
    chance = (cast(words[1], f32) + 0.5) * 2.0**-32 / one_at(table.shares, pair)
    needed = where(  # −ln(1 − chance), also where that is tiny
        chance < 0.01,
        chance * (1 + chance * (0.5 + chance / 3)),
        minus_log(larger(1 - chance, 1e-30), 0),
    )
    return (chance < 1) & (needed < one_at(table.rates, pair) * local_time)
