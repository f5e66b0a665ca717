"""One particle by itself: among edges, in a cloak or on a lattice."""

from typing import Any

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import TRAPPED
from fpcloak.particles.box_table import Log, log_end, log_entry, log_snapshot
from fpcloak.particles.general.cloak_hops import Cloak, drifting_hop, sphere_radius
from fpcloak.particles.general.exit_buffer import buffered_exit, fill_exit_buffer, words_of_step
from fpcloak.particles.general.lattice_hops import NO_NODE, beside, nearby_node, walk_from
from fpcloak.particles.general.snapshots import no_layer, position_in_layer, position_on_lattice
from fpcloak.particles.general.step import take_step
from fpcloak.particles.general.surroundings import WalkTables
from fpcloak.particles.general.vector_walk import Walker
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import length, normalised
from fpcloak.particles.numerics.numba_internals import is_raised
from fpcloak.particles.numerics.random_streams import Key
from fpcloak.particles.numerics.vectors import Vector, minus, moved
from fpcloak.particles.radial.nested_spheres import AT_TRAP
from fpcloak.particles.radial.sphere_hops import position_during_hop
from fpcloak.particles.tables.coefficient_lookup import medium_at
from fpcloak.particles.tables.distance_query import NO_EDGE, in_box
from fpcloak.particles.tables.edge_table import ZONE, EdgeTable
from fpcloak.particles.tables.lattice import Lattice


@inlined
def _cross_cloak(
    tables: WalkTables,
    cloak: Cloak,
    row: int,
    point: Vector,
    clocks: tuple[float, int, int, int],
    key: Key,
    particle: int,
    log: Log,
) -> tuple[Vector, tuple[float, int, int, int], bool]:
    """Hop from sphere ``row`` until the particle is outside again, or trapped, or time is up.

    ``clocks`` are the time, the stage, and the counts of steps and of other draws.
    """
    spheres, (time, stage, steps, draws) = cloak.spheres, clocks
    offset = minus(point, cloak.centre, 2)
    direction = normalised(offset) if length(offset) > 0 else (1.0, 0.0, 0.0)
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
                spheres, cloak.outer_radius, row, 0.0, direction, part, key, draws, 2
            )
            log_snapshot(log, particle, stage, moved(cloak.centre, 1.0, offset), in_core)
            stage += 1
        time, direction, row = time + duration, turned, spheres.targets[row, side]
    radius = cloak.core_radius if row == AT_TRAP else cloak.outer_radius + spheres.band
    return moved(cloak.centre, radius, direction), (time, stage, steps, draws), row == AT_TRAP


@inlined
def _touches_core(geometry: EdgeTable, edge: int) -> bool:
    """A path that touches an interface is at once on both sides, whichever it then leaves to."""
    if edge == NO_EDGE:
        return False
    left, right = geometry.integers[edge, ZONE], geometry.integers[edge, ZONE + 1]
    return geometry.in_core[left] or geometry.in_core[right]


@inlined
def scalar_walk(
    tables: WalkTables,
    cloak: Cloak | None,
    lattice: Lattice | None,
    walker: Walker,
    scratch: tuple[Array, Array, Any],
    log: Log,
    stop: Any,
    dimension: int,
) -> tuple[Walker, bool]:
    """Until its end, which is logged, or until it can join the lanes, which gives True.

    ``scratch`` is room for the exit buffer, for a corner's modes and for a lattice's random words.
    """
    particle, key, zone, point, time, stage, steps, draws = walker
    geometry, stages, (exit_buffer, modes, words) = tables.geometry, len(tables.times), scratch
    landed_on, buffered_until, trapped, in_free_field = NO_EDGE, 0, False, False
    while stage < stages and geometry.reactivity[zone] < 0 and not trapped:
        if is_raised(stop):
            return walker, False
        if in_free_field and lattice is None:
            return Walker(particle, key, zone, point, time, stage, steps, draws), True
        clocks, before = (time, stage, steps, draws), zone
        if cloak is not None:
            on_rim = landed_on != NO_EDGE and geometry.integers[landed_on, ZONE] == cloak.zone
            if on_rim or zone == cloak.zone:
                row = cloak.spheres.outermost if on_rim else cloak.spheres.first
                point, (time, stage, steps, draws), trapped = _cross_cloak(
                    tables, cloak, row, in_box(geometry, point, 2), clocks, key, particle, log
                )
                zone, landed_on = cloak.outside, NO_EDGE
                continue
        if geometry.in_core[zone] or _touches_core(geometry, landed_on):
            log_entry(log, particle, stage, time)
        node, move, layer, began = NO_NODE, 0, no_layer(point), time
        if lattice is not None:
            node, delay = nearby_node(lattice, point, key, steps)
            if node != NO_NODE:
                landed_on = NO_EDGE
                node, move, time, steps = walk_from(
                    lattice, node, time + delay, tables.times[stage], key, steps + 1, words
                )
                point, zone = beside(lattice, node)
        if node == NO_NODE:
            if steps >= buffered_until:
                buffered_until = fill_exit_buffer(exit_buffer, tables.ball, key, steps, dimension)
            free_exit = buffered_exit(exit_buffer, buffered_until - steps, dimension)
            has_entered = log.entry_stage[particle] >= 0
            point, zone, landed_on, time, draws, layer, in_free_field = take_step(
                tables,
                zone,
                point,
                landed_on,
                has_entered,
                clocks,
                key,
                free_exit,
                modes,
                dimension,
            )
            steps += 1
        if landed_on == NO_EDGE:  # an edge's own copy may lie beyond a periodic wall
            point = in_box(geometry, point, dimension)
        while stage < stages and time >= tables.times[stage]:
            inside = geometry.in_core[zone if geometry.reactivity[zone] < 0 else before]
            if inside:
                log_entry(log, particle, stage, tables.times[stage])
            place, age = point, tables.times[stage] - began
            if layer.edge != NO_EDGE:
                place, draws = position_in_layer(tables, layer, zone, age, key, draws, dimension)
            if lattice is not None and node != NO_NODE:
                place = layer.start
                if move:
                    place, draws = position_on_lattice(lattice, node - move, move, key, draws)
            log_snapshot(log, particle, stage, in_box(geometry, place, dimension), inside)
            stage += 1
    if stage < stages:
        log_end(log, particle, TRAPPED if trapped else geometry.fate[zone], stage, time, point)
    log.steps[0] += steps
    return walker, False
