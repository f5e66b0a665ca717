"""``paper`` and the underdamped schemes in any medium, one particle at a time.

They are the steps of ``fixed_step``, with the drift v − D∇U added.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from fpcloak.arrays import Array, Counts
from fpcloak.particles.box_table import Log, log_end, log_entry, log_snapshot
from fpcloak.particles.fixed_step.noise_matrix import Roots, roots_at
from fpcloak.particles.fixed_step.radial_kernel import AUXILIARY, PUBLISHED, Schedule
from fpcloak.particles.fixed_step.tracing import traced
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.matrices import (
    Matrix,
    applied,
    inverse,
    largest_eigenvalue,
    length,
    squared,
    vector_at,
)
from fpcloak.particles.numerics.numba_internals import is_raised, larger, smaller
from fpcloak.particles.numerics.random_streams import (
    BRIDGE,
    STEP,
    THIRD_AXIS,
    Key,
    normal_pair,
    random_words,
    stream_key,
    uniform,
)
from fpcloak.particles.numerics.vectors import Vector, minus, moved, times
from fpcloak.particles.tables.coefficient_lookup import medium_at
from fpcloak.particles.tables.coefficient_table import Atlas
from fpcloak.particles.tables.distance_query import (
    NO_EDGE,
    along_ray,
    cell_of,
    in_box,
    normal_at,
    ranged,
)
from fpcloak.particles.tables.edge_table import ABSORBING, ZONE, Terrain

_IDENTITY = (1.0, 0.0, 1.0, 0.0, 0.0, 1.0)
_AT_REST = (0.0, 0.0, 0.0)
# An unstable velocity is held to this many box sides a step.
_RUNAWAY = 1.0


class Course(NamedTuple):
    atlas: Atlas
    terrain: Terrain
    schedule: Schedule
    alpha: float
    mass: float
    variable_friction: bool
    bridge: bool
    merging: float  # merged steps span at most this times the reduced distance²
    # A radial cloak, or a zone of −1.
    cloak_zone: int
    centre: Vector
    roots: Roots


@inlined
def _local(course: Course, zone: int, point: Vector, dimension: int) -> tuple[Matrix, Vector, bool]:
    """√D, the drift, and whether the point is in a core."""
    root, drift, _ = medium_at(course.atlas, zone, point, dimension)
    if dimension == 3 or zone != course.cloak_zone:
        return root, drift, course.terrain.in_core[zone]
    x, y, _ = minus(point, course.centre, 2)
    radial, tangential, inverse_square = roots_at(
        course.roots, (f32(x), f32(y), f32(0)), course.roots.recipe
    )
    extra = np.float64((radial - tangential) * inverse_square)
    root = (tangential + extra * x * x, extra * x * y, tangential + extra * y * y, 0.0, 0.0, 1.0)
    return root, drift, x * x + y * y < course.roots.core_squared


@inlined
def _normals(key: Key, steps: int, dimension: int) -> Vector:
    x, y = normal_pair(key, steps, STEP)
    z = np.float64(normal_pair(key, steps, THIRD_AXIS)[0]) if dimension == 3 else 0.0
    return np.float64(x), np.float64(y), z


@inlined
def _relaxed(
    course: Course, root: Matrix, velocity: Vector, normals: Vector, dt: float, dimension: int
) -> Vector:
    """The exact Ornstein–Uhlenbeck update of the velocity relative to the drift."""
    rate, thermal = dt / course.mass, 1 / math.sqrt(course.mass)
    if not course.variable_friction:
        spread = thermal * math.sqrt(-math.expm1(-2 * rate))
        return moved(times(math.exp(-rate), velocity), spread, applied(root, normals))
    # The friction is 1/D. Split each vector between the root's largest and smallest eigenvalue.
    high = largest_eigenvalue(root, dimension)
    low = root[0] + root[2] - high if dimension == 2 else high
    result = _AT_REST
    for own, other in ((high, low), (low, high)):
        spread = thermal * math.sqrt(-math.expm1(-2 * rate / own**2))
        updated = moved(times(math.exp(-rate / own**2), velocity), spread, normals)
        if high - low < 1e-9 * high:
            return updated
        result = moved(result, 1 / (own - other), moved(applied(root, updated), -other, updated))
    return result


@inlined
def _published(
    course: Course, root: Matrix, velocity: Vector, normals: Vector, dt: float, dimension: int
) -> tuple[Vector, bool]:
    """The paper's explicit update of the same, and whether it amplifies the velocity."""
    friction = inverse(squared(root)) if course.variable_friction else _IDENTITY
    push = moved(times(math.sqrt(2 * dt), applied(root, normals)), -dt, velocity)
    velocity = moved(velocity, 1 / course.mass, applied(friction, push))
    bounded = times(smaller(1.0, _RUNAWAY / (dt * length(velocity) + 1e-300)), velocity)
    return bounded, dt * largest_eigenvalue(friction, dimension) > 2 * course.mass


@inlined
def _moved_by(
    course: Course,
    zone: int,
    point: Vector,
    step: Vector,
    velocity: Vector,
    root: Matrix,
    room: float,
    reaction: float,
    key: Key,
    counter: int,
    dimension: int,
) -> tuple[Vector, int, Vector]:
    """``room`` is the reduced distance within which there is no edge."""
    if length(applied(inverse(root), step)) < room:
        return in_box(course.terrain, moved(point, 1.0, step), dimension), zone, velocity
    spread = _IDENTITY if course.variable_friction else squared(root)
    chance = uniform(random_words(key, counter, BRIDGE)[1]) if reaction else 3.0
    return traced(course.terrain, zone, point, step, velocity, spread, reaction, chance, dimension)


@inlined
def _absorbing_side(terrain: Terrain, edge: int) -> int:
    for side in range(2 * (edge != NO_EDGE)):
        if terrain.reactivity[terrain.integers[edge, ZONE + side]] >= ABSORBING:
            return terrain.integers[edge, ZONE + side]
    return -1


@inlined
def _foot(terrain: Terrain, edge: int, point: Vector, tensor: Matrix, dimension: int) -> Vector:
    """Where a path that ends at this point most likely touched the edge: along the conormal."""
    conormal = applied(tensor, normal_at(terrain, edge, point, dimension))
    foot = moved(point, along_ray(terrain, edge, point, conormal, dimension), conormal)
    return in_box(terrain, foot, dimension)


@inlined
def _mergeable(
    course: Course, zone: int, root: Matrix, drift: Vector, room: float, dt: float
) -> int:
    """How many steps cannot reach an edge. In a uniform zone, their sum is one Gaussian."""
    if course.atlas.roots[zone, 0] >= 0 or zone == course.cloak_zone:
        return 1
    carried = 0.05 * room / (length(applied(inverse(root), drift)) + 1e-300)
    return int(smaller(larger(smaller(course.merging * room * room, carried) / dt, 1.0), 1e9))


@cache
def stepping_kernel(dimension: int, update: int) -> Kernel:
    """``update`` is one of those of ``fixed_step.lanes``."""

    def run(
        course: Course, starts: Array, zones: Counts, seed: int, first: int, log: Log, stop: Any
    ) -> None:
        terrain, schedule = course.terrain, course.schedule
        for particle in range(len(log.fate)):
            key, zone = stream_key(seed, first + particle), zones[particle]
            point, velocity = vector_at(starts[particle], 0, dimension), _AT_REST
            stage, left, steps = 0, int(schedule.counts[0]), 0
            last_edge, last_distance = NO_EDGE, 0.0
            while not is_raised(stop):
                dt = schedule.dts[stage]
                time = schedule.times[stage] - left * dt
                if terrain.reactivity[zone] >= 0:
                    log_end(log, particle, terrain.fate[zone], stage, time, point)
                    break
                root, drift, in_core = _local(course, zone, point, dimension)
                tensor, fastest = squared(root), largest_eigenvalue(root, dimension)
                uniform_zone = course.atlas.roots[zone, 0] < 0 and update <= AUXILIARY
                interest = 1 / fastest if uniform_zone else 10 * math.sqrt(dt)
                cell, offset = cell_of(terrain, point, dimension)
                edge, distance, _ = ranged(
                    terrain,
                    zone,
                    cell,
                    offset,
                    point,
                    tensor,
                    inverse(tensor),
                    fastest,
                    (interest, 0.0),
                    dimension,
                )
                known = (terrain.horizons[cell] - offset) / fastest
                room, sink = smaller(distance, known), _absorbing_side(terrain, edge)
                if course.bridge and sink >= 0 and sink == _absorbing_side(terrain, last_edge):
                    chance = uniform(random_words(key, steps, BRIDGE)[0])
                    if chance < math.exp(-distance * last_distance / dt):
                        zone, point = sink, _foot(terrain, edge, point, tensor, dimension)
                        continue
                last_edge, last_distance = edge, distance
                if in_core:
                    log_entry(log, particle, stage, time)
                if left == 0:
                    log_snapshot(log, particle, stage, point, in_core)
                    stage += 1
                    if stage == len(schedule.times):
                        break
                    left, dt = int(schedule.counts[stage]), schedule.dts[stage]
                normals, count = _normals(key, steps, dimension), 1
                steps += 1
                if update <= AUXILIARY:
                    count = min(_mergeable(course, zone, root, drift, room, dt), left)
                    kick, there = times(math.sqrt(2 * dt * count), normals), root
                    if update == AUXILIARY:
                        trial = times(course.alpha, applied(root, kick))
                        ahead, its_zone, _ = _moved_by(
                            course,
                            zone,
                            point,
                            trial,
                            velocity,
                            root,
                            room,
                            0.0,
                            key,
                            steps,
                            dimension,
                        )
                        there = _local(course, its_zone, ahead, dimension)[0]
                    step = moved(applied(there, kick), dt * count, drift)
                    reaction = math.sqrt(math.pi * dt)
                else:
                    relative = moved(velocity, -1.0, drift)
                    reaction = math.sqrt(2 * math.pi * course.mass)
                    if update == PUBLISHED:
                        relative, unstable = _published(
                            course, root, relative, normals, dt, dimension
                        )
                        log.steps[1] += unstable
                    else:
                        relative = _relaxed(course, root, relative, normals, dt, dimension)
                    velocity = moved(relative, 1.0, drift)
                    step = times(dt, velocity)
                point, zone, turned = _moved_by(
                    course, zone, point, step, velocity, root, room, reaction, key, steps, dimension
                )
                velocity = velocity if update == PUBLISHED else turned
                left -= count
            log.steps[0] += steps

    return Kernel(run, f"stepping_{dimension}d_{update}")
