"""The box is tabulated here for the radial kernels, with the log that every kernel writes."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpcloak.model.answers.solutions import DIFFUSING
from fpcloak.model.box import WALL_KINDS, WALLS
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.random_streams import START, Key, random_words, uniform
from fpcloak.particles.numerics.vectors import Vector, dot, minus

PERIODIC, REFLECTING, ABSORBING = range(3)  # in the order of WALL_KINDS
_FAR = 1e15


class BoxTable(NamedTuple):
    """The walls, the source and the cloak's place, as numbers that a radial kernel reads.

    ``walls`` comes last, so that a kernel can replace it by a constant and lose its branches.
    """

    half_sides: Vector
    period: Vector  # of the unfolded box: one side if periodic, and otherwise two
    frequency: Vector
    start_low: Vector
    start_span: Vector
    centre: Vector
    core_radius: Any
    outer_radius: Any
    forbidden_radius: Any  # no particle starts inside it
    walls: tuple[int, ...]

    @classmethod
    def of(cls, scaled: ScaledCase, real: type) -> "BoxTable":
        """Return the table of a case's box, with lengths in the precision ``real``."""

        def vector(values: Any) -> Any:
            return tuple(real(value) for value in np.r_[values, 0.0][:3])

        half, source = scaled.half_sides, scaled.case.source.kind
        walls = tuple(WALL_KINDS.index(getattr(scaled.case.box, wall)) for wall in WALLS)
        period = half * [2 if walls[2 * axis] == PERIODIC else 4 for axis in range(len(half))]
        start, span = -half, 2 * half
        if scaled.source_position is not None:
            start, span = scaled.source_position, 0 * half
        elif wall := scaled.case.source_wall:
            axis, level = scaled.plane(wall)
            start[axis], span[axis] = level, 0
        return cls(
            vector(half),
            vector(period),
            vector(1 / period),
            vector(start),
            vector(span),
            vector(scaled.centre),
            real(scaled.radial.core_radius),
            real(scaled.radial.outer_radius),
            real(scaled.radial.outer_radius if source == "uniform" else 0),
            walls,
        )


@inlined
def wrapped(box: BoxTable, x: Any, axis: int) -> Any:
    """Return a coordinate modulo the unfolded box's period, unless a wall on its axis absorbs."""
    if box.walls[2 * axis] == ABSORBING or box.walls[2 * axis + 1] == ABSORBING:
        return x
    return x - box.period[axis] * np.rint(x * box.frequency[axis])


@inlined
def _folded(box: BoxTable, x: Any, axis: int) -> Any:
    """Return a coordinate, brought back through the periodic or reflecting walls of its axis."""
    side = box.half_sides[axis] + box.half_sides[axis]
    x = wrapped(box, x, axis)
    if box.walls[2 * axis + 1] == REFLECTING:
        x = smaller(x, side - x)
    if box.walls[2 * axis] == REFLECTING:
        x = larger(x, -side - x)
    return x


@inlined
def folded(box: BoxTable, point: Vector, dimension: int) -> Vector:
    """Return the point, brought back into the box through periodic and reflecting walls."""
    z = _folded(box, point[2], 2) if dimension == 3 else point[2]
    return _folded(box, point[0], 0), _folded(box, point[1], 1), z


@inlined
def _nearer_sink(box: BoxTable, x: Any, axis: int, gap: Any) -> Any:
    """Return the least of ``gap`` and the distances to the absorbing walls of one axis."""
    if box.walls[2 * axis] == ABSORBING:
        gap = smaller(box.half_sides[axis] + x, gap)
    if box.walls[2 * axis + 1] == ABSORBING:
        gap = smaller(box.half_sides[axis] - x, gap)
    return gap


@inlined
def sink_gap(box: BoxTable, point: Vector, dimension: int) -> Any:
    """Return the distance to the nearest absorbing wall, which is negative beyond that wall."""
    gap = _nearer_sink(box, point[1], 1, _nearer_sink(box, point[0], 0, np.float32(_FAR)))
    return _nearer_sink(box, point[2], 2, gap) if dimension == 3 else gap


@inlined
def from_nearest_cloak(box: BoxTable, point: Vector, dimension: int) -> Vector:
    """Return the offset of a point from the centre of the cloak's nearest periodic image.

    A mirror image of the cloak is never nearer.
    """
    x, y, z = minus(point, box.centre, dimension)
    return wrapped(box, x, 0), wrapped(box, y, 1), wrapped(box, z, 2) if dimension == 3 else z


@inlined
def start_point(box: BoxTable, key: Key, dimension: int) -> Vector:
    """Draw a particle's start from the source, outside the cloak if the source is uniform."""
    low, span, attempt = box.start_low, box.start_span, 0
    while True:
        x, y = random_words(key, 2 * attempt, START)
        z, _ = random_words(key, 2 * attempt + 1, START)
        point = (
            low[0] + span[0] * uniform(x),
            low[1] + span[1] * uniform(y),
            low[2] + span[2] * uniform(z) if dimension == 3 else 0.0,
        )
        offset = minus(point, box.centre, dimension)
        if dot(offset, offset) >= box.forbidden_radius**2:
            return point
        attempt += 1


class Log(NamedTuple):
    """The arrays into which a kernel writes what happens to a chunk of particles.

    A *stage* is the index of an output time.
    """

    fate: NDArray[np.int8]
    exit_stage: NDArray[np.int32]
    exit_time: NDArray[np.float32]
    exit_position: NDArray[np.float32]
    entry_stage: NDArray[np.int32]  # −1 if it never entered the core
    core_entry_time: NDArray[np.float32]
    snapshots: NDArray[np.float32]  # for the first particles of the chunk, or none
    in_core: NDArray[np.int64]  # [stage]
    steps: NDArray[np.int64]  # all, and the unstable ones
    sealed: NDArray[np.int64]  # one number: how many start where no sink can be reached
    laps: NDArray[np.int32]  # [particle][axis]: through periodic walls, if they are counted
    states: NDArray[np.int16]  # as the snapshots, and −1 once it has ended. Empty without states
    in_state: NDArray[np.int64]  # [stage][state]

    @classmethod
    def blank(
        cls, count: int, kept: int, stages: int, dimension: int, sinks: int = 0, states: int = 0
    ) -> "Log":
        """Return an empty log for ``count`` particles, with snapshots for ``kept`` of them."""

        def missing(*shape: int) -> NDArray[np.float32]:
            return np.full(shape, np.nan, dtype=np.float32)

        return cls(
            np.full(count, DIFFUSING, dtype=np.int8 if sinks <= 120 else np.int16),
            np.full(count, -1, dtype=np.int32),
            missing(count),
            missing(count, dimension),
            np.full(count, -1, dtype=np.int32),
            missing(count),
            missing(stages, kept, dimension),
            np.zeros(stages, dtype=np.int64),
            np.zeros(2, dtype=np.int64),
            np.zeros(1, dtype=np.int64),
            np.zeros((count, dimension), dtype=np.int32),
            np.full((stages, kept if states else 0), -1, dtype=np.int16),
            np.zeros((stages, states), dtype=np.int64),
        )


@inlined
def log_end(log: Log, particle: int, fate: int, stage: int, time: float, point: Vector) -> None:
    """Record a particle's fate, with the stage, the time and the position at which it ended."""
    log.fate[particle], log.exit_stage[particle], log.exit_time[particle] = fate, stage, time
    for axis in range(log.exit_position.shape[1]):
        log.exit_position[particle, axis] = point[axis]


@inlined
def log_absorption(
    log: Log, box: BoxTable, particle: int, stage: int, time: float, point: Vector
) -> None:
    """Record that the nearest absorbing wall took a particle, at the wall's nearest point."""
    nearest, smallest = 0, math.inf
    for wall in range(2 * log.exit_position.shape[1]):
        gap = box.half_sides[wall // 2] - (2 * (wall % 2) - 1) * point[wall // 2]
        if box.walls[wall] == ABSORBING and gap < smallest:
            nearest, smallest = wall, gap
    log_end(log, particle, nearest, stage, time, point)
    axis = nearest // 2
    log.exit_position[particle, axis] = (2 * (nearest % 2) - 1) * box.half_sides[axis]


@inlined
def log_entry(log: Log, particle: int, stage: int, time: float) -> None:
    """Record the time at which a particle entered the core, unless it has entered before."""
    if log.entry_stage[particle] < 0:
        log.entry_stage[particle], log.core_entry_time[particle] = stage, time


@inlined
def log_snapshot(log: Log, particle: int, stage: int, point: Vector, in_core: bool) -> None:
    """Count a particle in the core at an output time, and record its position if that is kept."""
    log.in_core[stage] += in_core
    if particle < log.snapshots.shape[1]:
        for axis in range(log.snapshots.shape[2]):
            log.snapshots[stage, particle, axis] = point[axis]
