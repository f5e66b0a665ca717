"""This kernel walks particles through an image, one in each SIMD lane."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import float64 as f64

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.solutions import DIFFUSING
from fpcloak.particles.box_table import Log, log_end, log_snapshot
from fpcloak.particles.image.axis_move import Position, entry_of, moved_along
from fpcloak.particles.image.sharp_edges import EDGE_SHIFT, HALVINGS_SHIFT
from fpcloak.particles.image.voxel_table import (
    BEHIND_A_WALL,
    CLEARANCE_SHIFT,
    PHASE,
    SHARP,
    SIDE,
    VoxelTable,
)
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.numba_internals import (
    WIDTH,
    anywhere,
    cast,
    is_raised,
    larger,
    load,
    one_at,
    smaller,
    stack_array,
    store,
    where,
)
from fpcloak.particles.numerics.random_streams import (
    DETAIL,
    LIFE,
    STEP,
    THIRD_AXIS,
    normal_pair,
    random_words,
    stream_key,
    uniform,
)
from fpcloak.particles.numerics.vectors import Vector

# A longer step than that beside a face keeps this many deviations from any.
_MARGIN = 4.0
# The squared distance from an edge that is not there.
_FAR = 1e20
# The rows of the lanes. A particle decays once ∫k dt has used up its life.
PLACE, NOW, DEADLINE, _LIFE, _REALS = 0, 3, 4, 5, 6
_ROOT, _LAST_STEP, _SINGLES = range(3)
LAYER, _VOXEL, _CODE, PARTICLE, STAGE, _INTEGERS = 0, 3, 4, 5, 6, 7
_KEY0, _KEY1, _STEPS, _WORDS = range(4)
# A lane that has run out of particles goes through the motions.
NO_PARTICLE = -1


class VoxelLanes(NamedTuple):
    """The state of one pack of particles in an image, in arrays of [row][lane]."""

    reals: Any
    singles: Any
    integers: Any
    words: Any


@inlined
def blank_lanes() -> VoxelLanes:
    return VoxelLanes(
        stack_array(_REALS, WIDTH, np.float64),
        stack_array(_SINGLES, WIDTH, np.float32),
        stack_array(_INTEGERS, WIDTH, np.int32),
        stack_array(_WORDS, WIDTH, np.uint32),
    )


@cache
def voxel_kernel(dimension: int, is_plain: bool = False) -> Kernel:
    """Return the kernel for any table, or a faster one for a table that ``is_plain``."""

    def run(
        table: VoxelTable, starts: Array, _: Counts, seed: int, first: int, log: Log, stop: Any
    ) -> None:
        lanes = blank_lanes()
        count, started, busy = len(log.fate), 0, 0
        while count:
            for lane in range(WIDTH):
                is_fresh = started < WIDTH
                if not is_fresh and not _has_ended(table, lanes, lane, log, dimension):
                    continue
                busy -= not is_fresh and lanes.integers[PARTICLE, lane] != NO_PARTICLE
                particle, key = (
                    started if started < count else NO_PARTICLE,
                    stream_key(seed, first + started),
                )
                start_lane(table, lanes, lane, particle, starts[particle], key, dimension)
                started, busy = started + 1, busy + (particle != NO_PARTICLE)
            while busy and not is_raised(stop) and step_lanes(table, lanes, dimension, is_plain):
                pass
            if not busy or is_raised(stop):
                return

    return Kernel(run, f"voxels_{dimension}d_plain" if is_plain else f"voxels_{dimension}d")


@inlined
def step_lanes(table: VoxelTable, lanes: VoxelLanes, dimension: int, is_plain: bool) -> bool:
    """Take one step in all lanes, and return whether the next can follow at once.

    It cannot if some particle has ended, or has reached an output time.
    """
    reals, singles, integers, words = lanes
    voxel, code = load(integers, _VOXEL, 0), load(integers, _CODE, 0)
    root, time, life = load(singles, _ROOT, 0), load(reals, NOW, 0), load(reals, _LIFE, 0)
    by_age = larger(cast(time, f32) * table.growth, table.first_step)
    step = smaller(_longest_step(table, lanes, dimension, is_plain), by_age)
    deadline = load(reals, DEADLINE, 0)
    duration = smaller(cast(step, f64), deadline - time)
    later = where(duration < deadline - time, time + duration, deadline)
    if table.decay_fate != DIFFUSING:
        rate = one_at(table.decay, entry_of(table, voxel, code, is_plain))
        decays = rate * duration >= life
        duration = where(decays, life / larger(rate, 1e-300), duration)
        later, life = (
            where(decays, time + duration, later),
            where(decays, 0, life - rate * duration),
        )

    key, steps = (load(words, _KEY0, 0), load(words, _KEY1, 0)), load(words, _STEPS, 0)
    deviation, (x, y) = np.sqrt(2 * cast(duration, f32)), normal_pair(key, steps, STEP)
    if dimension == 2 and table.is_round:
        spread = deviation * root * table.fineness[0]
        x = _outwards(_radius(table, lanes), spread, x, normal_pair(key, steps, THIRD_AXIS)[0])
    normals = x, y, normal_pair(key, steps, THIRD_AXIS)[0] if dimension == 3 else y
    for axis in range(dimension):
        layer, place = load(integers, LAYER + axis, 0), load(reals, PLACE + axis, 0)
        start = Position(voxel, code, root, layer, place)
        voxel, code, root, layer, place = moved_along(
            table, axis, start, normals[axis], deviation, key, steps, is_plain
        )
        store(integers, LAYER + axis, 0, layer)
        store(reals, PLACE + axis, 0, place)

    store(integers, _VOXEL, 0, voxel)
    store(integers, _CODE, 0, code)
    store(singles, _ROOT, 0, root)
    store(singles, _LAST_STEP, 0, cast(duration, f32))
    store(reals, NOW, 0, later)
    store(reals, _LIFE, 0, life)
    store(words, _STEPS, 0, steps + 1)
    return not anywhere((root == 0) | (life == 0) | (later >= deadline))


@inlined
def _radius(table: VoxelTable, lanes: VoxelLanes) -> Any:
    """Return each lane's distance [voxels] from the axis of symmetry."""
    layer, place = cast(load(lanes.integers, LAYER, 0), f64), load(lanes.reals, PLACE, 0)
    return cast(layer + table.inner_radius + place, f32)


@inlined
def _outwards(radius: Any, spread: Any, along: Any, around: Any) -> Any:
    """Return the change of the radius, in units of ``spread``, in a free step across the axis.

    The step has the normal numbers ``along`` the radius and ``around`` the axis.
    """
    radial, tangential = radius + spread * along, spread * around
    new_radius = np.sqrt(radial * radial + tangential * tangential)
    # The difference of the squares keeps its digits far from the axis.
    squares = along * (radius + radial) + around * tangential
    return squares / larger(new_radius + radius, 1e-30)


@inlined
def _longest_step(table: VoxelTable, lanes: VoxelLanes, dimension: int, is_plain: bool) -> Any:
    """Return the longest time step that the faces and sharp edges near each lane's particle allow.

    Away from all faces a step of any length is exact.
    """
    code = load(lanes.integers, _CODE, 0)
    clear = larger(cast(code >> CLEARANCE_SHIFT, f32) - 1, 0)
    gap = (clear + 1) * table.spacing[0]
    for axis in range(dimension):
        place = cast(load(lanes.reals, PLACE + axis, 0), f32)
        gap = smaller((clear + smaller(place, 1 - place)) * table.spacing[axis], gap)
    deviation = gap / (_MARGIN * larger(load(lanes.singles, _ROOT, 0), 1e-15))
    exact = deviation * deviation * 0.5
    face_step = 0 * exact + table.face_step
    if dimension == 2 and table.is_round:
        radius = larger(_radius(table, lanes), 1)  # no face is nearer to the axis
        face_step = smaller(radius * radius * table.step_by_radius, face_step)
    if not is_plain and anywhere((code & SHARP) != 0):
        edges = one_at(table.sharp_edges, load(lanes.integers, _VOXEL, 0))
        by_distance = _squared_distance(table, lanes, edges, dimension) * table.step_by_distance
        shortest = one_at(table.shortest_steps, edges >> HALVINGS_SHIFT)
        return larger(exact, smaller(larger(by_distance, shortest), face_step))
    return larger(exact, face_step)


@inlined
def _squared_distance(table: VoxelTable, lanes: VoxelLanes, edges: Any, dimension: int) -> Any:
    """Return the squared distance to the voxel's nearest vertex or edge that ``edges`` marks."""
    x, y = _squares_to_faces(table, lanes, 0), _squares_to_faces(table, lanes, 1)
    if dimension == 2:
        return _nearest_of_four(edges, x, y)
    z = _squares_to_faces(table, lanes, 2)
    nearest = smaller(
        _nearest_of_four(edges, x, y) + z[0], _nearest_of_four(edges >> 4, x, y) + z[1]
    )
    nearest = smaller(nearest, _nearest_of_four(edges >> EDGE_SHIFT, x, y))
    nearest = smaller(nearest, _nearest_of_four(edges >> (EDGE_SHIFT + 4), x, z))
    return smaller(nearest, _nearest_of_four(edges >> (EDGE_SHIFT + 8), y, z))


@inlined
def _squares_to_faces(table: VoxelTable, lanes: VoxelLanes, axis: int) -> Any:
    """Return the squared distances to the voxel's low and high face across an axis."""
    place = load(lanes.reals, PLACE + axis, 0)
    low, high = cast(place, f32) * table.spacing[axis], cast(1 - place, f32) * table.spacing[axis]
    return low * low, high * high


@inlined
def _nearest_of_four(bits: Any, first: Any, second: Any) -> Any:
    """Return the least squared distance to those corners of a rectangle that four bits mark."""
    low = smaller(where((bits & 1) != 0, first[0], _FAR), where((bits & 2) != 0, first[1], _FAR))
    high = smaller(where((bits & 4) != 0, first[0], _FAR), where((bits & 8) != 0, first[1], _FAR))
    return smaller(low + second[0], high + second[1])


@inlined
def start_lane(
    table: VoxelTable,
    lanes: VoxelLanes,
    lane: int,
    particle: int,
    point: Array,
    key: Any,
    dimension: int,
) -> None:
    """Put a new particle in a lane at ``point``, and draw the ∫k dt at which it decays.

    One that starts in a sink ends there in its first step.
    """
    reals, singles, integers, words = lanes
    voxel = 0
    for axis in range(dimension):
        along = (point[axis] - table.origin[axis]) / table.spacing[axis]
        is_behind = min(along, table.shape[axis] - along) < 1 - BEHIND_A_WALL
        padding = 0 if is_behind else table.padding[axis]
        layer = min(max(int(along), padding), table.shape[axis] - 1 - padding)
        integers[LAYER + axis, lane] = layer
        reals[PLACE + axis, lane] = min(max(along - layer, 0.0), 1.0)
        voxel += layer * table.strides[axis]
    integers[_VOXEL, lane], integers[_CODE, lane] = voxel, table.codes[voxel]
    integers[PARTICLE, lane], integers[STAGE, lane] = particle, 0
    singles[_ROOT, lane] = table.sides[SIDE * entry_of(table, voxel, table.codes[voxel], False)]
    reals[NOW, lane], reals[DEADLINE, lane] = 0, table.times[0]
    reals[_LIFE, lane] = -math.log(uniform(random_words(key, 0, LIFE)[0]))
    words[_KEY0, lane], words[_KEY1, lane], words[_STEPS, lane] = key[0], key[1], 0


@inlined
def _has_ended(table: VoxelTable, lanes: VoxelLanes, lane: int, log: Log, dimension: int) -> bool:
    """Record any end or output time in a lane, and return whether the lane needs a new particle."""
    reals, _, integers, _ = lanes
    if not is_due(lanes, lane):
        return False
    particle, stage = integers[PARTICLE, lane], integers[STAGE, lane]
    if particle == NO_PARTICLE:
        return True
    point = point_of(table, lanes, lane, dimension)
    if not logs_a_sink(table, lanes, lane, log, particle, point, 0.0):
        log_snapshot(log, particle, stage, point, False)
        if stage + 1 < len(table.times):
            integers[STAGE, lane], reals[DEADLINE, lane] = stage + 1, table.times[stage + 1]
            return False
    log_steps(lanes, lane, log)
    return True


@inlined
def is_due(lanes: VoxelLanes, lane: int) -> bool:
    """Return whether a lane's particle has been absorbed, has decayed or is at its deadline."""
    reals, singles, _, _ = lanes
    has_ended = singles[_ROOT, lane] == 0 or reals[_LIFE, lane] == 0
    return has_ended or reals[NOW, lane] >= reals[DEADLINE, lane]


@inlined
def logs_a_sink(
    table: VoxelTable, lanes: VoxelLanes, lane: int, log: Log, row: int, point: Vector, birth: float
) -> bool:
    """Record the sink that has taken a lane's particle, and return whether there is one.

    The lane's clock began at the time ``birth``.
    """
    reals, singles, integers, words = lanes
    stage, time = integers[STAGE, lane], birth + reals[NOW, lane]
    if singles[_ROOT, lane] == 0:
        word = random_words((words[_KEY0, lane], words[_KEY1, lane]), 0, DETAIL)[0]
        time -= singles[_LAST_STEP, lane] * uniform(word)
        log_end(log, row, table.fates[integers[_CODE, lane] & PHASE], stage, time, point)
        return True
    if reals[_LIFE, lane] == 0:
        log_end(log, row, table.decay_fate, stage, time, point)
        return True
    return False


@inlined
def log_steps(lanes: VoxelLanes, lane: int, log: Log) -> None:
    log.steps[0] += lanes.words[_STEPS, lane]


@inlined
def point_of(table: VoxelTable, lanes: VoxelLanes, lane: int, dimension: int) -> Vector:
    """Return the position [L] of a lane's particle, with its laps if those are counted."""
    point = stack_array(1, 3, np.float64)[0]
    point[2] = 0
    for axis in range(dimension):
        layer = lanes.integers[LAYER + axis, lane]
        layer = layer if table.counts_laps else layer % table.shape[axis]
        along = layer + lanes.reals[PLACE + axis, lane]
        point[axis] = table.origin[axis] + along * table.spacing[axis]
    return point[0], point[1], point[2]
