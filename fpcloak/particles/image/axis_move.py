"""A pack of particles diffuses along rows of voxels, for one step and along one axis."""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import float64 as f64
from numpy import int32 as i32

from fpcloak.particles.image.voxel_table import (
    CLEARANCE_SHIFT,
    CLOSED,
    PHASE,
    SEAM_SHIFT,
    SIDE,
    VoxelTable,
)
from fpcloak.particles.numerics.elementary import minus_log
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import (
    anywhere,
    cast,
    four_at,
    larger,
    one_at,
    smaller,
    where,
)
from fpcloak.particles.numerics.random_streams import BRIDGE, Key, exponential, random_words

# Each face that a step meets has its own random numbers.
_PURPOSES, _AXES = 8, 3


class Position(NamedTuple):
    """A particle's voxel, and its position along one axis.

    An absorbed particle is on the face of its hole's voxel, where ``root`` is 0.
    """

    voxel: Any
    code: Any
    root: Any  # √D
    layer: Any  # of voxels along the axis, counted on through periodic walls
    place: Any  # from 0 to 1 in that layer


@inlined
def entry_of(table: VoxelTable, voxel: Any, code: Any, is_plain: bool) -> Any:
    """Return where the table has the properties of this voxel."""
    return voxel if not is_plain and table.by_voxel else code & PHASE


@inlined
def moved_along(
    table: VoxelTable,
    axis: int,
    start: Position,
    normal: Any,
    deviation: Any,
    key: Key,
    step: Any,
    is_plain: bool,
) -> Position:
    """Return the position after one step of diffusion along an axis, through any faces on the way.

    The unit Brownian motion x/√D moves by ``normal`` times ``deviation``.
    """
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
        here, there = (
            entry_of(table, voxel, code, is_plain),
            entry_of(table, beyond, other, is_plain),
        )
        is_same = here == there
        passes, acts = going & crosses & is_same, going & ~is_same & ((other & CLOSED) == 0)
        if anywhere(acts):
            detour = where(crosses, abs(normal), way / larger(spread, 1e-30))
            words = random_words(key, step, purpose)
            # That of the Brownian bridge, whose way by the face is ``detour`` deviations.
            local_time = deviation * (np.sqrt(normal * normal + 2 * exponential(words[0])) - detour)
            near, far = four_at(table.sides, SIDE * here, 0), four_at(table.sides, SIDE * there, 0)
            passes = passes | (acts & _changes_side(near, far, local_time, words[1]))
            root_beyond = where(passes, far[0], root)
            left, root = left * cast(root_beyond / larger(root, 1e-30), f64), root_beyond
        voxel, code = where(passes, beyond, voxel), where(passes, other, code)
        layer, direction = layer + where(passes, direction, 0), where(passes, direction, -direction)
        place = where(going, where(direction > 0, left, 1 - left), place)
        crosses = going = going & (left > 1)
        if not anywhere(going):
            return Position(voxel, code, root, layer, place)
        left, purpose = left - 1, purpose + _PURPOSES * _AXES


@inlined
def _changes_side(near: Any, far: Any, local_time: Any, word: Any) -> Any:
    """Return whether a particle ends up beyond a face, after the local time ℓ of x/√D there.

    The two sides trade particles until they hold them as their w√D, and a hole keeps all. With Z
    for 1/(w√D) and R for the face's resistance, the chance is Z/(Z + Z')·(1 − exp(−(Z + Z')ℓ/R)).
    """
    root, impedance, resistance, label = near
    far_root, far_impedance, far_resistance, far_label = far
    both = impedance + far_impedance
    chance = (cast(word, f32) + 0.5) * 2.0**-32 * (both / larger(impedance, 1e-30))
    # Each membrane's 1/κ is over the w of the side that is outside it.
    of_face = resistance * (far_impedance * far_root) + far_resistance * (impedance * root)
    of_face = where((label > 0) & (label == far_label), 0, of_face)
    needed = where(  # −ln(1 − chance), also where that is tiny
        chance < 0.01,
        chance * (1 + chance * (0.5 + chance / 3)),
        minus_log(larger(1 - chance, 1e-30), 0),
    )
    return (chance < 1) & (needed * of_face < both * local_time)
