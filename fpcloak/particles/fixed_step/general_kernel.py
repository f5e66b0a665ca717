"""This kernel runs ``paper`` and the underdamped schemes in any medium, one particle at a time.

They are the steps of ``updates``, with the drift v − D∇U added.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from fpcloak.arrays import Array, Counts
from fpcloak.particles.box_table import Log, log_end, log_entry, log_snapshot
from fpcloak.particles.fixed_step.noise_matrix import NoiseMatrix, noise_eigenvalues
from fpcloak.particles.fixed_step.radial_kernel import StepSchedule
from fpcloak.particles.fixed_step.tracing import Particle, trace_step
from fpcloak.particles.fixed_step.updates import AUXILIARY, PUBLISHED, bounded
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.matrices import (
    Matrix,
    applied,
    inverse,
    largest_eigenvalue,
    squared,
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
from fpcloak.particles.numerics.vectors import Vector, as_vector, length, minus, moved, times
from fpcloak.particles.tables.coefficient_lookup import medium_at
from fpcloak.particles.tables.coefficient_table import CoefficientTable
from fpcloak.particles.tables.distance_query import NO_EDGE, Reach, in_box, nearest_edges, query_at
from fpcloak.particles.tables.edge_table import ABSORBING, EdgeTable
from fpcloak.particles.tables.edge_view import NOWHERE, along_ray, normal_of, view_of

_IDENTITY = (1.0, 0.0, 1.0, 0.0, 0.0, 1.0)
_AT_REST = (0.0, 0.0, 0.0)


class FixedStepTables(NamedTuple):
    """The tables that the kernel with a fixed dt reads in a general medium."""

    coefficients: CoefficientTable
    geometry: EdgeTable
    schedule: StepSchedule
    alpha: float
    mass: float
    variable_friction: bool
    bridge: bool
    merging: float  # merged steps span at most this times the reduced distance²
    # A radial cloak, or a zone of −1.
    cloak_zone: int
    centre: Vector
    noise: NoiseMatrix


@inlined
def _local(
    tables: FixedStepTables, zone: int, point: Vector, dimension: int
) -> tuple[Matrix, Vector, bool]:
    """Return √D and the drift at a point of a zone, and whether the point is in a core."""
    medium = medium_at(tables.coefficients, zone, point, dimension)
    root, drift = medium.root, medium.drift
    if dimension == 3 or zone != tables.cloak_zone:
        return root, drift, tables.geometry.zones[zone].in_core
    x, y, _ = minus(point, tables.centre, 2)
    radial, tangential, inverse_square = noise_eigenvalues(
        tables.noise, (f32(x), f32(y), f32(0)), tables.noise.recipe
    )
    extra = np.float64((radial - tangential) * inverse_square)
    root = (tangential + extra * x * x, extra * x * y, tangential + extra * y * y, 0.0, 0.0, 1.0)
    return root, drift, x * x + y * y < tables.noise.core_squared


@inlined
def _normals(key: Key, steps: int, dimension: int) -> Vector:
    x, y = normal_pair(key, steps, STEP)
    z = np.float64(normal_pair(key, steps, THIRD_AXIS)[0]) if dimension == 3 else 0.0
    return np.float64(x), np.float64(y), z


@inlined
def _relaxed(
    tables: FixedStepTables,
    root: Matrix,
    velocity: Vector,
    normals: Vector,
    dt: float,
    dimension: int,
) -> Vector:
    """Return the velocity relative to the drift after an exact Ornstein–Uhlenbeck step."""
    rate, thermal = dt / tables.mass, 1 / math.sqrt(tables.mass)
    if not tables.variable_friction:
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
    tables: FixedStepTables,
    root: Matrix,
    velocity: Vector,
    normals: Vector,
    dt: float,
    dimension: int,
) -> tuple[Vector, bool]:
    """Return the velocity after the paper's explicit step, and whether that was unstable.

    The velocity is relative to the drift. An unstable step is one that amplifies it.
    """
    friction = inverse(squared(root)) if tables.variable_friction else _IDENTITY
    push = moved(times(math.sqrt(2 * dt), applied(root, normals)), -dt, velocity)
    velocity = moved(velocity, 1 / tables.mass, applied(friction, push))
    return bounded(velocity, dt), dt * largest_eigenvalue(friction, dimension) > 2 * tables.mass


@inlined
def _moved_by(
    tables: FixedStepTables,
    particle: Particle,
    step: Vector,
    root: Matrix,
    room: float,
    reaction: float,
    dimension: int,
) -> tuple[Vector, int, Vector, Vector]:
    """Return what ``trace_step`` does: the end, its zone, the velocity, and the unwrapped end.

    ``room`` is the reduced distance within which there is no edge. Only a step that is not shorter
    than that is traced through the edges.
    """
    if length(applied(inverse(root), step)) < room:
        end = moved(particle.point, 1.0, step)
        return in_box(tables.geometry, end, dimension), particle.zone, particle.velocity, end
    spread = _IDENTITY if tables.variable_friction else squared(root)
    return trace_step(tables.geometry, particle, step, spread, reaction, dimension)


@inlined
def _absorbing_side(geometry: EdgeTable, index: int) -> int:
    """Return the absorbing zone beside the edge ``index``, or −1 if there is none."""
    for side in range(2 * (index != NO_EDGE)):
        zone = geometry.edges[index].zones[side]
        if geometry.zones[zone].reactivity >= ABSORBING:
            return zone
    return -1


@inlined
def _foot(geometry: EdgeTable, index: int, point: Vector, tensor: Matrix, dimension: int) -> Vector:
    """Return where a path that ends at ``point`` most likely touched the edge ``index``.

    That is where the conormal through the point meets the edge.
    """
    view = view_of(geometry.edges[index], point, dimension)
    conormal = applied(tensor, normal_of(view))
    foot = moved(point, along_ray(view, NOWHERE, conormal), conormal)
    return in_box(geometry, foot, dimension)


@inlined
def _mergeable(
    tables: FixedStepTables, zone: int, root: Matrix, drift: Vector, room: float, dt: float
) -> int:
    """Return how many steps can be taken as one, because they cannot reach an edge.

    In a uniform zone their sum is one Gaussian. In any other zone the answer is 1.
    """
    if tables.coefficients.zones[zone].varies or zone == tables.cloak_zone:
        return 1
    carried = 0.05 * room / (length(applied(inverse(root), drift)) + 1e-300)
    return int(smaller(larger(smaller(tables.merging * room * room, carried) / dt, 1.0), 1e9))


@cache
def stepping_kernel(dimension: int, update: int, counts_laps: bool = False) -> Kernel:
    """Return the kernel that takes steps of a fixed dt through a general medium.

    ``update`` is ``ITO``, ``AUXILIARY``, ``PUBLISHED`` or ``RELAXED``, from ``updates``. If it
    ``counts_laps``, snapshots are not brought back through periodic walls.
    """

    def run(
        tables: FixedStepTables,
        starts: Array,
        zones: Counts,
        seed: int,
        first: int,
        log: Log,
        stop: Any,
    ) -> None:
        geometry, schedule = tables.geometry, tables.schedule
        for particle in range(len(log.fate)):
            key, zone = stream_key(seed, first + particle), zones[particle]
            point, velocity = as_vector(starts[particle], dimension), _AT_REST
            stage, left, steps = 0, int(schedule.counts[0]), 0
            last_edge, last_distance, laps = NO_EDGE, 0.0, _AT_REST
            while not is_raised(stop):
                dt = schedule.dts[stage]
                time = schedule.times[stage] - left * dt
                if geometry.zones[zone].reactivity >= 0:
                    log_end(log, particle, geometry.zones[zone].fate, stage, time, point)
                    break
                root, drift, in_core = _local(tables, zone, point, dimension)
                tensor, query = squared(root), query_at(geometry, zone, point, root, dimension)
                uniform_zone = not tables.coefficients.zones[zone].varies and update <= AUXILIARY
                cutoff = 1 / query.fastest if uniform_zone else 10 * math.sqrt(dt)
                reach = Reach(cutoff, 0.0, 0.0, False)
                edge, distance, _ = nearest_edges(geometry, query, reach, dimension)
                room, sink = smaller(distance, query.searched), _absorbing_side(geometry, edge)
                if tables.bridge and sink >= 0 and sink == _absorbing_side(geometry, last_edge):
                    chance = uniform(random_words(key, steps, BRIDGE)[0])
                    if chance < math.exp(-distance * last_distance / dt):
                        zone, point = sink, _foot(geometry, edge, point, tensor, dimension)
                        continue
                last_edge, last_distance = edge, distance
                if in_core:
                    log_entry(log, particle, stage, time)
                if left == 0:
                    log_snapshot(log, particle, stage, moved(point, 1.0, laps), in_core)
                    stage += 1
                    if stage == len(schedule.times):
                        break
                    left, dt = int(schedule.counts[stage]), schedule.dts[stage]
                normals, count = _normals(key, steps, dimension), 1
                steps += 1
                if update <= AUXILIARY:
                    count = min(_mergeable(tables, zone, root, drift, room, dt), left)
                    kick, there = times(math.sqrt(2 * dt * count), normals), root
                    if update == AUXILIARY:
                        trial = times(tables.alpha, applied(root, kick))
                        now = Particle(point, zone, velocity, key, steps)
                        ahead, its_zone, _, _ = _moved_by(
                            tables, now, trial, root, room, 0.0, dimension
                        )
                        there = _local(tables, its_zone, ahead, dimension)[0]
                    step = moved(applied(there, kick), dt * count, drift)
                    reaction = math.sqrt(math.pi * dt)
                else:
                    relative = moved(velocity, -1.0, drift)
                    reaction = math.sqrt(2 * math.pi * tables.mass)
                    if update == PUBLISHED:
                        relative, unstable = _published(
                            tables, root, relative, normals, dt, dimension
                        )
                        log.steps[1] += unstable
                    else:
                        relative = _relaxed(tables, root, relative, normals, dt, dimension)
                    velocity = moved(relative, 1.0, drift)
                    step = times(dt, velocity)
                now = Particle(point, zone, velocity, key, steps)
                point, zone, turned, end = _moved_by(
                    tables, now, step, root, room, reaction, dimension
                )
                if counts_laps:
                    laps = moved(laps, 1.0, minus(end, point, dimension))
                velocity = velocity if update == PUBLISHED else turned
                left -= count
            log.steps[0] += steps

    return Kernel(run, f"stepping_{dimension}d_{update}" + "_laps" * counts_laps)
