"""A particle steps alone at an output time or its end, by a corner, in a cloak or on a lattice."""

from typing import Any, NamedTuple

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import DIFFUSING, TRAPPED
from fpcloak.particles.box_table import Log, log_end, log_entry, log_snapshot
from fpcloak.particles.general.cloak_hops import CloakTable, drifting_hop, sphere_radius
from fpcloak.particles.general.corner_hops import corner_beside, corner_hop
from fpcloak.particles.general.decay import time_of_decay
from fpcloak.particles.general.lattice_hops import NO_NODE, beside, nearby_node, walk_from
from fpcloak.particles.general.snapshots import (
    position_in_ellipse,
    position_in_layer,
    position_on_lattice,
)
from fpcloak.particles.general.surroundings import WalkTables
from fpcloak.particles.general.walker import (
    APPROACH,
    DEPARTURE,
    ELLIPSE,
    HELD,
    IDLE,
    IN_FIELD,
    IN_UNIFORM,
    MIRRORED,
    ON_INTERFACE,
    ON_WALL,
    OTHER,
    Walker,
    key_of,
    place,
    words_for,
)
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import is_raised, smaller
from fpcloak.particles.numerics.random_streams import START, STEP, Key, uniform
from fpcloak.particles.numerics.vectors import Vector, as_vector, direction_of, minus, moved
from fpcloak.particles.radial.nested_spheres import AT_TRAP
from fpcloak.particles.radial.sphere_hops import HopStart, position_during_hop
from fpcloak.particles.tables.coefficient_lookup import medium_at
from fpcloak.particles.tables.corner_table import NO_CORNER
from fpcloak.particles.tables.distance_query import NO_EDGE, in_box
from fpcloak.particles.tables.edge_table import OF_CLOAK, OF_CORE, EdgeTable
from fpcloak.particles.tables.lattice import Lattice
from fpcloak.particles.tables.step_limits import LONGEST_STAY

# After so many steps a particle gets a new stream of random numbers, before its counter runs over.
MOST_STEPS = 2**30


class Scratch(NamedTuple):
    """The memory that a walk works in, since kernels allocate none."""

    walkers: Any
    steps: Any  # the one that each walker was held for
    corner_modes: Array
    lattice_words: Any


@inlined
def begin(walker: Walker, particle: int, key: Key, zone: int, point: Vector) -> None:
    """Set a walker to a new particle at its start, at the time 0."""
    place(walker, point)
    walker.key[0], walker.key[1] = key
    walker.particle, walker.zone, walker.edge, walker.queue = particle, zone, NO_EDGE, IDLE
    walker.time, walker.stage, walker.steps, walker.draws = 0.0, 0, 0, 0
    walker.watches = OF_CORE | OF_CLOAK


@inlined
def _enter_core(walker: Walker, time: float, log: Log) -> None:
    """Record that a walker has entered the core, and stop holding it at the core's edges."""
    log_entry(log, walker.particle, walker.stage, time)
    walker.watches = OF_CLOAK


@inlined
def _cross_cloak(tables: WalkTables, cloak: CloakTable, row: int, walker: Walker, log: Log) -> int:
    """Hop through a cloak from its sphere ``row``, and return the particle's fate.

    The hops go on until the particle is outside, the last output time is past, or it is trapped or
    decays.
    """
    spheres, times, point = cloak.spheres, tables.times, as_vector(walker.point, 2)
    direction = direction_of(minus(in_box(tables.geometry, point, 2), cloak.centre, 2))
    death, walker.zone, walker.edge = time_of_decay(walker, cloak.decay), cloak.outside, NO_EDGE
    while row >= 0 and walker.stage < len(times):
        if row == spheres.core_sphere or spheres.in_core[row, 1]:
            _enter_core(walker, walker.time, log)
        on_sphere = moved(cloak.centre, sphere_radius(cloak, row), direction)
        drift = medium_at(tables.coefficients, cloak.zone, on_sphere, 2).drift
        words, time = words_for(walker, STEP), walker.time
        side, duration, clock, turned = drifting_hop(cloak, row, direction, drift, words)
        walker.steps += 1
        while walker.stage < len(times) and smaller(time + duration, death) > times[walker.stage]:
            start, part = (
                HopStart(row, 0.0, direction),
                clock * (times[walker.stage] - time) / duration,
            )
            offset, in_core, walker.draws = position_during_hop(
                spheres, cloak.outer_radius, start, part, key_of(walker), 1 * walker.draws, 2
            )
            log_snapshot(
                log, walker.particle, walker.stage, moved(cloak.centre, 1.0, offset), in_core
            )
            walker.stage += 1
        if time + duration > death:
            place(walker, on_sphere)
            walker.time = death
            return tables.geometry.decay_fate
        walker.time, direction, row = time + duration, turned, spheres.targets[row, side]
    radius = cloak.core_radius if row == AT_TRAP else cloak.outer_radius + spheres.band
    place(walker, moved(cloak.centre, radius, direction))
    return TRAPPED if row == AT_TRAP else DIFFUSING


@inlined
def take_held_step(
    tables: WalkTables, walker: Walker, step: Any, until: float, modes: Array, dimension: int
) -> None:
    """Take the step that a pack held back, or near a corner a hop from that corner instead.

    An exit from an ellipse is cut short at the time ``until``.
    """
    end, time = as_vector(step.point, dimension), walker.time + step.duration
    corner, vertex, rim = NO_CORNER, end, 0.0
    if dimension == 2 and walker.edge == NO_EDGE and step.edge != NO_EDGE:
        corner, vertex, rim = corner_beside(
            tables.corners, tables.geometry.edges[step.edge], walker
        )
    if corner != NO_CORNER:
        offset, chance = (
            minus(as_vector(walker.point, 2), vertex, 2),
            uniform(words_for(walker, STEP)[0]),
        )
        offset, step.zone, duration = corner_hop(tables.corners, corner, rim, offset, chance, modes)
        end, time = moved(vertex, 1.0, offset), walker.time + duration
        step.kind, step.landed_on = OTHER, NO_EDGE
    elif step.kind == ELLIPSE or step.kind == MIRRORED:
        longest = LONGEST_STAY * step.length * step.length
        if time >= until or step.duration > longest:
            age, time = smaller(until - walker.time, longest), smaller(until, walker.time + longest)
            end = position_in_ellipse(tables, walker, step, age, dimension)
    place(walker, end)
    walker.time, walker.zone, walker.edge = time, step.zone, step.landed_on
    walker.steps += 1


@inlined
def _wrap(tables: WalkTables, walker: Walker, log: Log, dimension: int) -> None:
    """Bring a walker back into the box, and count its laps through periodic walls if asked."""
    unwrapped = as_vector(walker.point, dimension)
    point = in_box(tables.geometry, unwrapped, dimension)
    place(walker, point)
    for axis in range(dimension if tables.counts_laps else 0):
        side = 2 * tables.geometry.half_sides[axis]
        log.laps[walker.particle, axis] += round((unwrapped[axis] - point[axis]) / side)


@inlined
def with_laps(geometry: EdgeTable, log: Log, particle: int, point: Vector) -> Vector:
    """Return a point moved on by its particle's laps through periodic walls."""
    laps, (x, y, z) = log.laps[particle], geometry.half_sides
    return moved(point, 2.0, (x * laps[0], y * laps[1], z * laps[2] if len(laps) == 3 else 0.0))


@inlined
def marks_under(geometry: EdgeTable, walker: Walker) -> int:
    """Return the marks of the edge that a walker stands on, or 0 if it stands on none."""
    return 0 if walker.edge == NO_EDGE else geometry.edges[walker.edge].marks


@inlined
def queue_of(tables: WalkTables, walker: Walker) -> int:
    """Return the queue in which a walker joins the packs again."""
    if walker.edge != NO_EDGE:
        return ON_INTERFACE if tables.geometry.edges[walker.edge].reactivity < 0 else ON_WALL
    return IN_FIELD if tables.coefficients.zones[walker.zone].varies else IN_UNIFORM


@inlined
def scalar_walk(
    tables: WalkTables,
    cloak: CloakTable | None,
    lattice: Lattice | None,
    scratch: Scratch,
    number: int,
    log: Log,
    stop: Any,
    dimension: int,
) -> int:
    """Advance one particle by itself, until it ends or a pack can take its next step.

    It returns the queue that the walker joins, which is ``IDLE`` once its particle has ended.
    """
    walker, step, geometry = scratch.walkers[number], scratch.steps[number], tables.geometry
    stages, fate, is_held = len(tables.times), DIFFUSING, walker.queue == HELD
    while (
        walker.stage < stages and geometry.zones[walker.zone].reactivity < 0 and fate == DIFFUSING
    ):
        if is_raised(stop):
            return IDLE
        start, began, zone = as_vector(walker.point, dimension), walker.time, walker.zone
        node, move, death = NO_NODE, 0, 0.0
        if is_held:
            death, is_held = time_of_decay(walker, step.decay), False
            until = smaller(walker.deadline, death)
            take_held_step(tables, walker, step, until, scratch.corner_modes, dimension)
        else:
            if walker.steps >= MOST_STEPS:
                log.steps[0] += walker.steps
                (walker.key[0], walker.key[1]), walker.steps = words_for(walker, START), 0
            if cloak is not None:
                on_rim = marks_under(geometry, walker) & OF_CLOAK
                if on_rim or zone == cloak.zone:
                    row = cloak.spheres.outermost if on_rim else cloak.spheres.first
                    fate = _cross_cloak(tables, cloak, row, walker, log)
                    continue
            # A path that touches an interface is at once on both sides.
            if geometry.zones[zone].in_core or marks_under(geometry, walker) & OF_CORE:
                _enter_core(walker, began, log)
            if lattice is not None:
                words = words_for(walker, STEP)
                node, delay = nearby_node(lattice, tables.coefficients, start, words)
                if node != NO_NODE:
                    death = time_of_decay(walker, tables.coefficients.zones[zone].decay)
                    until = smaller(tables.times[walker.stage], death)
                    node, move, walker.time, walker.steps = walk_from(
                        lattice,
                        node,
                        began + delay,
                        until,
                        key_of(walker),
                        walker.steps + 1,
                        scratch.lattice_words,
                    )
                    (point, walker.zone), walker.edge = beside(lattice, node), NO_EDGE
                    place(walker, point)
            if node == NO_NODE:
                walker.deadline = tables.times[walker.stage]
                return queue_of(tables, walker)
        if walker.time >= death:
            walker.time, fate = death, geometry.decay_fate
        if walker.edge == NO_EDGE:  # an edge's own copy may lie beyond a periodic wall
            _wrap(tables, walker, log, dimension)
        while walker.stage < stages and walker.time >= tables.times[walker.stage]:
            is_taken, moment = (
                geometry.zones[walker.zone].reactivity >= 0,
                tables.times[walker.stage],
            )
            inside = geometry.zones[zone if is_taken else walker.zone].in_core
            if inside:
                _enter_core(walker, moment, log)
            seen_at = as_vector(walker.point, dimension)
            if tables.counts_laps:
                seen_at = with_laps(geometry, log, walker.particle, seen_at)
            elif node == NO_NODE and (step.kind == APPROACH or step.kind == DEPARTURE):
                seen_at = position_in_layer(tables, walker, step, moment - began, dimension)
            elif lattice is not None:  # noqa: SIM102, since Numba prunes only a bare test
                if node != NO_NODE:
                    seen_at = (
                        position_on_lattice(lattice, walker, node - move, move) if move else start
                    )
            if not tables.counts_laps:
                seen_at = in_box(geometry, seen_at, dimension)
            log_snapshot(log, walker.particle, walker.stage, seen_at, inside)
            walker.stage += 1
    if walker.stage < stages:
        fate = geometry.zones[walker.zone].fate if fate == DIFFUSING else fate
        log_end(
            log,
            walker.particle,
            fate,
            walker.stage,
            walker.time,
            as_vector(walker.point, dimension),
        )
    log.steps[0] += walker.steps
    return IDLE
