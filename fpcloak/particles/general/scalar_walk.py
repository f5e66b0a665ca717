"""One particle by itself: among edges, in a cloak or on a lattice."""

from typing import Any, NamedTuple

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import TRAPPED
from fpcloak.particles.box_table import Log, log_end, log_entry, log_snapshot
from fpcloak.particles.general.cloak_hops import Cloak, drifting_hop, sphere_radius
from fpcloak.particles.general.edge_hops import no_layer
from fpcloak.particles.general.exit_buffer import buffered_exit, fill_exit_buffer, words_of_step
from fpcloak.particles.general.lattice_hops import NO_NODE, beside, nearby_node, walk_from
from fpcloak.particles.general.snapshots import position_in_layer, position_on_lattice
from fpcloak.particles.general.step import Walker, take_step
from fpcloak.particles.general.surroundings import WalkTables
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import is_raised
from fpcloak.particles.numerics.vectors import direction_of, minus, moved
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
) -> tuple[Walker, bool]:
    """Hop from sphere ``row`` until the particle is outside, or time is up, or it is trapped."""
    particle, key, _, point, time, stage, steps, draws = walker
    spheres = cloak.spheres
    direction = direction_of(minus(in_box(tables.geometry, point, 2), cloak.centre, 2))
    while row >= 0 and stage < len(tables.times):
        if row == spheres.core_sphere or spheres.in_core[row, 1]:
            log_entry(log, particle, stage, time)
        words, steps = words_of_step(key, steps), steps + 1
        on_sphere = moved(cloak.centre, sphere_radius(cloak, row), direction)
        drift = medium_at(tables.coefficients, cloak.zone, on_sphere, 2)[1]
        side, duration, clock, turned = drifting_hop(cloak, row, direction, drift, words)
        while stage < len(tables.times) and time + duration > tables.times[stage]:
            part = clock * (tables.times[stage] - time) / duration
            offset, in_core, draws = position_during_hop(
                spheres, cloak.outer_radius, HopStart(row, 0.0, direction), part, key, draws, 2
            )
            log_snapshot(log, particle, stage, moved(cloak.centre, 1.0, offset), in_core)
            stage += 1
        time, direction, row = time + duration, turned, spheres.targets[row, side]
    radius = cloak.core_radius if row == AT_TRAP else cloak.outer_radius + spheres.band
    point = moved(cloak.centre, radius, direction)
    return Walker(particle, key, cloak.outside, point, time, stage, steps, draws), row == AT_TRAP


@inlined
def _touches_core(geometry: EdgeTable, index: int) -> bool:
    """A path that touches an interface is at once on both sides, whichever it then leaves to."""
    if index == NO_EDGE:
        return False
    sides = geometry.edges[index].zones
    return geometry.zones[sides[0]].in_core or geometry.zones[sides[1]].in_core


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
    landed_on, buffered_until, trapped, in_free_field = NO_EDGE, 0, False, False
    while stage < stages and geometry.zones[zone].reactivity < 0 and not trapped:
        if is_raised(stop):
            return walker, False
        now = Walker(particle, key, zone, point, time, stage, steps, draws)
        if in_free_field and lattice is None:
            return now, True
        if cloak is not None:
            on_rim = landed_on != NO_EDGE and geometry.edges[landed_on].zones[0] == cloak.zone
            if on_rim or zone == cloak.zone:
                row = cloak.spheres.outermost if on_rim else cloak.spheres.first
                beyond, trapped = _cross_cloak(tables, cloak, row, now, log)
                _, _, zone, point, time, stage, steps, draws = beyond
                landed_on = NO_EDGE
                continue
        if geometry.zones[zone].in_core or _touches_core(geometry, landed_on):
            log_entry(log, particle, stage, time)
        node, move, layer = NO_NODE, 0, no_layer(point)
        if lattice is not None:
            node, delay = nearby_node(lattice, point, key, steps)
            if node != NO_NODE:
                landed_on, until = NO_EDGE, tables.times[stage]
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
                tables, now, landed_on, has_entered, ball_exit, scratch.corner_modes, dimension
            )
            steps += 1
        if landed_on == NO_EDGE:  # an edge's own copy may lie beyond a periodic wall
            point = in_box(geometry, point, dimension)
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
            log_snapshot(log, particle, stage, in_box(geometry, place, dimension), inside)
            stage += 1
    if stage < stages:
        log_end(
            log, particle, TRAPPED if trapped else geometry.zones[zone].fate, stage, time, point
        )
    log.steps[0] += steps
    return walker, False
