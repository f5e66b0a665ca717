"""A run of the shortest steps among faces that only reflect, which is where the time goes.

They are those of ``axis_move``, in integers and with no branch that could not be predicted.
"""

import math
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.particles.image.voxel_table import (
    ACTIVE,
    CLEARANCE_SHIFT,
    FLAGS_PER_AXIS,
    HIGH_REFLECTS,
    LOW_REFLECTS,
    MARGIN,
    VoxelTable,
)
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import stack_array, where

# A place in a voxel has this many bits.
_BITS = 40
_WHOLE = 1 << _BITS
# A step that is this much wider is worth leaving the run for.
_WIDER = 2.0


@inlined
def plain_steps(
    table: VoxelTable, voxel: int, places: Array, normals: Any, first: int, most: int, dimension: int
) -> tuple[int, int]:
    """The voxel after at most so many, and their number. The ``places`` are moved too."""
    deviation = math.sqrt(2 * table.face_step) * table.roots[table.zones[voxel]]
    now, then = stack_array(1, 3, np.int64)[0], stack_array(1, 3, np.int64)[0]
    spreads, widest = stack_array(1, 3, np.float64)[0], 0.0
    for axis in range(dimension):
        now[axis] = min(int(places[axis] * _WHOLE), _WHOLE - 1)
        spreads[axis] = deviation / table.spacing[axis] * _WHOLE
        widest = max(widest, deviation / table.spacing[axis])
    roomy, taken = round(_WIDER * MARGIN * widest + 0.49) << CLEARANCE_SHIFT, 0
    while taken < most and table.codes[np.uint64(voxel)] < roomy:
        reached, is_plain = voxel, True
        for axis in range(dimension):
            flags = table.codes[np.uint64(reached)] >> (FLAGS_PER_AXIS * axis)
            end = now[axis] + int(normals[axis, np.uint64(first + taken)] * spreads[axis])
            crossed, place = end >> _BITS, end & (_WHOLE - 1)
            if flags & ACTIVE or np.uint64(crossed + 1) > np.uint64(2):
                is_plain = False
                break
            face = LOW_REFLECTS * (crossed < 0) + HIGH_REFLECTS * (crossed > 0)
            reflects = flags & face != 0
            reached = where(reflects, reached, reached + crossed * table.strides[axis])
            then[axis] = where(reflects, _WHOLE - 1 - place, place)
        if not is_plain:
            break
        voxel, taken = reached, taken + 1
        for axis in range(dimension):
            now[axis] = then[axis]
    for axis in range(dimension):
        places[axis] = (now[axis] + 0.5) / _WHOLE
    return voxel, taken
