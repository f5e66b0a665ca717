"""This is the kernel among solids. It runs legs, and a static case's whole path is one leg.

A particle's clock shows its age, which is what limits its steps.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from fpcloak.particles.box_table import Log, log_end, log_snapshot
from fpcloak.particles.legs import Legs, goes_on
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.numba_internals import by_reference, is_raised, smaller
from fpcloak.particles.numerics.random_streams import (
    LIFE,
    START,
    random_words,
    stream_key,
    uniform,
)
from fpcloak.particles.numerics.vectors import Vector, dot, length, minus, moved
from fpcloak.particles.solids.membership import own_zone_at, wall_passed, zone_at
from fpcloak.particles.solids.moves import (
    HOP,
    Move,
    PathState,
    SolidTables,
    no_footing,
    offset_within,
)
from fpcloak.particles.solids.queries import distance_to, vector, wrapped
from fpcloak.particles.solids.steps import step_in_zone, step_off_interface
from fpcloak.particles.solids.tracing import NO_PATCH, fly
from fpcloak.particles.tables.step_limits import LONGEST_STAY

# After so many steps a particle gets a new stream of random numbers, before its counter runs over.
_MOST_STEPS = 2**30
_NEVER, _BEYOND_DOUBT = 1e300, 1e-6
# In lengths of the step.
_NEAR_A_RIM = 2.0


@inlined
def _end_of(
    tables: SolidTables, move: Move, offset: Vector, is_free: bool, chance: float
) -> tuple[Vector, int]:
    """Return the point and the zone at which a move along ``offset`` ends."""
    faces, zone, start = tables.faces, move.zone, move.start
    end, is_exact = moved(start, 1.0, offset), True
    if not is_free:
        diffusivity = move.local.diffusivity
        end, zone, is_exact = fly(faces, zone, start, offset, move.meets_stops, diffusivity, chance)
    # By a curved rim it may have passed a sliver of a face that no triangle stands for.
    reach = _NEAR_A_RIM * length(offset)
    is_sure = is_exact and distance_to(faces, faces.curved_rims, start, reach, reach)[0] >= reach
    if is_sure or zone != move.zone or zone_at(faces, end) == zone:
        return end, zone
    return start, zone


@inlined
def _in_box(tables: SolidTables, log: Log, row: int, point: Vector) -> Vector:
    """Return a point brought back into the box, and count that lap of the particle if asked."""
    inside = wrapped(tables.faces, point)
    if tables.counts_laps:
        lap = minus(point, inside, 3)
        for axis in range(3):
            log.laps[row, axis] += round(lap[axis] * tables.faces.frequencies[axis])
    return inside


@inlined
def _meet_deadline(
    tables: SolidTables, legs: Legs, log: Log, leg: int, stage: int, point: Vector, zone: int
) -> bool:
    """Take a snapshot or end the leg or both, and return whether the leg has ended."""
    row, time, end = legs.rows[leg], tables.times[stage], legs.ends[leg]
    if time <= end:
        shown = wrapped(tables.faces, point)
        if tables.counts_laps:
            (x, y, z), laps = tables.faces.periods, log.laps[row]
            shown = moved(point, 1.0, (x * laps[0], y * laps[1], z * laps[2]))
        log_snapshot(log, row, stage, shown, False)
    if time >= end:
        x, y, z = _in_box(tables, log, row, point)
        legs.points[leg, 0], legs.points[leg, 1], legs.points[leg, 2] = x, y, z
        if tables.faces.zones[zone].is_joined:
            own = own_zone_at(tables.faces, point)
            zone = own if tables.faces.zones[own].walked_as == zone else zone
        legs.zones[leg] = zone
    return time >= end


@inlined
def _run_leg(tables: SolidTables, legs: Legs, leg: int, seed: int, log: Log, stop: Any) -> bool:
    """Run one leg until it ends or a sink takes it, and return whether it stayed in the box."""
    key, row, birth = stream_key(seed, legs.streams[leg]), legs.rows[leg], legs.births[leg]
    point, age = vector(legs.points[leg]), legs.starts[leg] - birth
    zone = 1 * tables.faces.zones[legs.zones[leg]].walked_as
    stage = min(np.searchsorted(tables.times, legs.starts[leg], "right"), len(tables.times) - 1)
    footing, steps, draws, has_ended = no_footing(), 0, 0, False
    while not has_ended and not is_raised(stop):
        if not tables.faces.zones[zone].is_medium:
            log_end(log, row, tables.fates[zone], stage, birth + age, point)
            break
        if wall_passed(tables.faces, point, _BEYOND_DOUBT) >= 0:
            return False
        if steps >= _MOST_STEPS:
            key, steps, log.steps[0] = random_words(key, steps, START), 0, log.steps[0] + steps
        deadline = smaller(tables.times[stage], legs.ends[leg]) - birth
        particle = PathState(point, zone, age, deadline, key, steps)
        if footing.patch == NO_PATCH:
            move = step_in_zone(tables, particle)
        else:
            move = step_off_interface(tables, particle, footing)
        for_decay, for_reaction = random_words(key, steps, LIFE)
        local, offset, end, death = move.local, move.offset, age + move.duration, _NEVER
        if local.decay > 0:
            death = age - math.log1p(-uniform(for_decay)) / local.decay
        steps += 1

        # A hop is cut short. Any other step only shows a position, and goes on as it was.
        until = smaller(deadline, death)
        if move.kind == HOP:
            if dot(local.drift, local.drift) > 0:
                until = smaller(until, age + LONGEST_STAY * move.radius**2 / local.diffusivity)
            if end >= until:
                (offset, draws), end = offset_within(tables, move, until - age, key, draws), until
        while move.kind != HOP and not has_ended and deadline <= smaller(end, death):
            within, draws = offset_within(tables, move, deadline - age, key, draws)
            seen = _end_of(tables, move, within, False, -1.0)[0]
            has_ended = _meet_deadline(tables, legs, log, leg, stage, seen, move.zone)
            if not has_ended:
                stage += 1
                deadline = smaller(tables.times[stage], legs.ends[leg]) - birth
        if has_ended:
            break

        footing = move.footing
        if footing.patch == NO_PATCH:
            point, zone = _end_of(tables, move, offset, move.is_free, uniform(for_reaction))
        else:
            point, patch = moved(point, 1.0, offset), tables.faces.patches[footing.patch]
            zone = 1 * patch.beyond if patch.reactivity > 0 else zone
        point, age = _in_box(tables, log, row, point), end
        is_taken = not tables.faces.zones[zone].is_medium
        if end > death or (end == death and not is_taken):
            log_end(log, row, tables.decay_fate, stage, birth + death, point)
            break
        if end >= deadline and not is_taken:
            has_ended = _meet_deadline(tables, legs, log, leg, stage, point, zone)
            stage += 1
    log.steps[0] += steps
    return True


@cache
def solid_kernel() -> Kernel:
    """Return the kernel. It returns the number of a leg that has left the box, or else −1."""

    def run(
        given_tables: SolidTables, given_legs: Legs, seed: int, given_log: Log, stop: Any
    ) -> int:
        tables, legs = by_reference(given_tables), by_reference(given_legs)
        log, leg = by_reference(given_log), 0
        while leg < len(legs.rows) and not is_raised(stop):
            if not _run_leg(tables, legs, 1 * leg, seed, log, stop):
                return leg
            leg += not goes_on(legs, leg, tables.times, log)
        return -1

    return Kernel(run, "among_solids")
