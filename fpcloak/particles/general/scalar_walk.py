"""One particle by itself: among edges, in a cloak or on a lattice."""

from typing import Any, NamedTuple

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import DIFFUSING, TRAPPED
from fpcloak.particles.box_table import Log, log_end, log_entry, log_snapshot
from fpcloak.particles.general.cloak_hops import Cloak, drifting_hop, sphere_radius
from fpcloak.particles.general.decay import time_of_decay
from fpcloak.particles.general.edge_hops import no_layer
from fpcloak.particles.general.exit_buffer import buffered_exit, fill_exit_buffer, words_of_step
from fpcloak.particles.general.lattice_hops import NO_NODE, beside, nearby_node, walk_from
from fpcloak.particles.general.snapshots import position_in_layer, position_on_lattice
from fpcloak.particles.general.step import Walker, take_step
from fpcloak.particles.general.surroundings import WalkTables
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import is_raised, smaller
from fpcloak.particles.numerics.vectors import Vector, direction_of, minus, moved
from fpcloak.particles.radial.nested_spheres import AT_TRAP
from fpcloak.particles.radial.sphere_hops import HopStart, position_during_hop
from fpcloak.particles.tables.coefficient_lookup import medium_at
from fpcloak.particles.tables.distance_query import NO_EDGE, in_box
from fpcloak.particles.tables.edge_table import EdgeTable
from fpcloak.particles.tables.lattice import Lattice


class Scratch(NamedTuple):
    """Memory for a walk to work in, since kernels allocate none."""

    exit_buffer: Array
    corner_modes: Array
    lattice_words: Any


@inlined
def _cross_cloak(
    tables: WalkTables, cloak: Cloak, row: int, walker: Walker, log: Log
) -> tuple[Walker, int]:
    """Hop from sphere ``row`` until the particle is outside, time is up, or it meets its fate."""
    particle, key, _, point, time, stage, steps, draws = walker
    spheres, death = cloak.spheres, time_of_decay(tables, walker, cloak.zone, point, 2)
    direction = direction_of(minus(in_box(tables.geometry, point, 2), cloak.centre, 2))
    while row >= 0 and stage < len(tables.times):
        if row == spheres.core_sphere or spheres.in_core[row, 1]:
            log_entry(log, particle, stage, time)
        words, steps = words_of_step(key, steps), steps + 1
        on_sphere = moved(cloak.centre, sphere_radius(cloak, row), direction)
        drift = medium_at(tables.coefficients, cloak.zone, on_sphere, 2)[1]
        side, duration, clock, turned = drifting_hop(cloak, row, direction, drift, words)
        while stage < len(tables.times) and smaller(time + duration, death) > tables.times[stage]:
            part = clock * (tables.times[stage] - time) / duration
            offset, in_core, draws = position_during_hop(
                spheres, cloak.outer_radius, HopStart(row, 0.0, direction), part, key, draws, 2
            )
            log_snapshot(log, particle, stage, moved(cloak.centre, 1.0, offset), in_core)
            stage += 1
        if time + duration > death:
            decayed = Walker(particle, key, cloak.outside, on_sphere, death, stage, steps, draws)
            return decayed, tables.geometry.decay_fate
        time, direction, row = time + duration, turned, spheres.targets[row, side]
    radius = cloak.core_radius if row == AT_TRAP else cloak.outer_radius + spheres.band
    point = moved(cloak.centre, radius, direction)
    beyond = Walker(particle, key, cloak.outside, point, time, stage, steps, draws)
    return beyond, TRAPPED if row == AT_TRAP else DIFFUSING


@inlined
def _touches_core(geometry: EdgeTable, index: int) -> bool:
    """A path that touches an interface is at once on both sides, whichever it then leaves to."""
    if index == NO_EDGE:
        return False
    sides = geometry.edges[index].zones
    return geometry.zones[sides[0]].in_core or geometry.zones[sides[1]].in_core


@inlined
def _add_laps(geometry: EdgeTable, log: Log, particle: int, shift: Vector) -> None:
    for axis in range(log.laps.shape[1]):
        log.laps[particle, axis] += round(shift[axis] / (2 * geometry.half_sides[axis]))


@inlined
def _with_laps(geometry: EdgeTable, log: Log, particle: int, point: Vector) -> Vector:
    laps, (x, y, z) = log.laps[particle], geometry.half_sides
    return moved(point, 2.0, (x * laps[0], y * laps[1], z * laps[2] if len(laps) == 3 else 0.0))


@inlined
def scalar_walk(
    tables: WalkTables,
    cloak: Cloak | None,
    lattice: Lattice | None,
    walker: Walker,
    scratch: Scratch,
    log: Log,
    stop: Any,
    dimension: int,
) -> tuple[Walker, bool]:
    """Until its end, which is logged, or until it can join the lanes, which gives True."""
    particle, key, zone, point, time, stage, steps, draws = walker
    geometry, stages = tables.geometry, len(tables.times)
    landed_on, buffered_until, fate, in_free_field = NO_EDGE, 0, DIFFUSING, False
    while stage < stages and geometry.zones[zone].reactivity < 0 and fate == DIFFUSING:
        if is_raised(stop):
            return walker, False
        now = Walker(particle, key, zone, point, time, stage, steps, draws)
        if in_free_field and lattice is None:
            return now, True
        if cloak is not None:
            on_rim = landed_on != NO_EDGE and geometry.edges[landed_on].zones[0] == cloak.zone
            if on_rim or zone == cloak.zone:
                row = cloak.spheres.outermost if on_rim else cloak.spheres.first
                beyond, fate = _cross_cloak(tables, cloak, row, now, log)
                _, _, zone, point, time, stage, steps, draws = beyond
                landed_on = NO_EDGE
                continue
        if geometry.zones[zone].in_core or _touches_core(geometry, landed_on):
            log_entry(log, particle, stage, time)
        node, move, layer = NO_NODE, 0, no_layer(point)
        death = time_of_decay(tables, now, zone, point, dimension)
        until = smaller(tables.times[stage], death)
        if lattice is not None:
            node, delay = nearby_node(lattice, point, key, steps)
            if node != NO_NODE:
                landed_on = NO_EDGE
                node, move, time, steps = walk_from(
                    lattice, node, time + delay, until, key, steps + 1, scratch.lattice_words
                )
                point, zone = beside(lattice, node)
        if node == NO_NODE:
            if steps >= buffered_until:
                buffered_until = fill_exit_buffer(
                    scratch.exit_buffer, tables.ball, key, steps, dimension
                )
            ball_exit = buffered_exit(scratch.exit_buffer, buffered_until - steps, dimension)
            has_entered = log.entry_stage[particle] >= 0
            point, zone, time, draws, landed_on, layer, in_free_field = take_step(
                tables,
                now,
                landed_on,
                has_entered,
                ball_exit,
                until,
                scratch.corner_modes,
                dimension,
            )
            steps += 1
            if layer.departs and zone != now.zone:
                death = time_of_decay(tables, now, zone, layer.start, dimension)
        if time >= death:
            time, fate = death, geometry.decay_fate
        if landed_on == NO_EDGE:  # an edge's own copy may lie beyond a periodic wall
            unwrapped, point = point, in_box(geometry, point, dimension)
            if tables.counts_laps:
                _add_laps(geometry, log, particle, minus(unwrapped, point, dimension))
        while stage < stages and time >= tables.times[stage]:
            inside = geometry.zones[
                zone if geometry.zones[zone].reactivity < 0 else now.zone
            ].in_core
            if inside:
                log_entry(log, particle, stage, tables.times[stage])
            place, age = point, tables.times[stage] - now.time
            if layer.edge_index != NO_EDGE:
                place, draws = position_in_layer(tables, layer, zone, age, key, draws, dimension)
            if lattice is not None and node != NO_NODE:
                place = layer.start
                if move:
                    place, draws = position_on_lattice(lattice, node - move, move, key, draws)
            place = in_box(geometry, place, dimension)
            if tables.counts_laps:
                place = _with_laps(geometry, log, particle, point)
            log_snapshot(log, particle, stage, place, inside)
            stage += 1
    if stage < stages:
        fate = geometry.zones[zone].fate if fate == DIFFUSING else fate
        log_end(log, particle, fate, stage, time, point)
    log.steps[0] += steps
    return walker, False
