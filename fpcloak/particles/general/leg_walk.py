"""In a leg a particle steps alone where it does in ``scalar_walk``, and at the leg's end.

A walker's clock shows the particle's age, which is what limits its steps. Its ``particle`` is the
number of its leg.
"""

from typing import Any

from fpcloak.model.answers.solutions import DIFFUSING, TRAPPED
from fpcloak.particles.box_table import Log, log_end, log_entry, log_snapshot
from fpcloak.particles.general.cloak_hops import CloakTable, drifting_hop, sphere_radius
from fpcloak.particles.general.cloak_restarts import CloakRestarts, row_at
from fpcloak.particles.general.decay import time_of_decay
from fpcloak.particles.general.lattice_hops import NO_NODE, beside, nearby_node, walk_from
from fpcloak.particles.general.scalar_walk import (
    MOST_STEPS,
    Scratch,
    begin,
    marks_under,
    queue_of,
    take_held_step,
    with_laps,
)
from fpcloak.particles.general.snapshots import position_in_layer, position_on_lattice
from fpcloak.particles.general.surroundings import WalkTables
from fpcloak.particles.general.walker import (
    APPROACH,
    DEPARTURE,
    HELD,
    IDLE,
    OTHER,
    Walker,
    key_of,
    place,
    words_for,
)
from fpcloak.particles.legs import Legs
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import is_raised, smaller
from fpcloak.particles.numerics.random_streams import (
    BRIDGE,
    START,
    STEP,
    stream_key,
    uniform,
)
from fpcloak.particles.numerics.vectors import (
    Vector,
    as_vector,
    direction_of,
    length,
    minus,
    moved,
)
from fpcloak.particles.radial.nested_spheres import AT_TRAP
from fpcloak.particles.radial.sphere_hops import HopStart, diffused, position_during_hop
from fpcloak.particles.tables.coefficient_lookup import medium_at
from fpcloak.particles.tables.distance_query import NO_EDGE, in_box
from fpcloak.particles.tables.edge_table import OF_CLOAK, OF_CORE
from fpcloak.particles.tables.lattice import END, Lattice

# The fate of a walker whose leg has lasted until its end.
_AT_THE_END = -3


@inlined
def _set_deadline(tables: WalkTables, legs: Legs, walker: Walker) -> None:
    """Set a walker's deadline to its next output time, or to the end of its leg."""
    leg = walker.particle
    walker.deadline = smaller(tables.times[walker.stage], legs.ends[leg]) - legs.births[leg]


@inlined
def begin_leg(
    tables: WalkTables, legs: Legs, walker: Walker, leg: int, seed: int, dimension: int
) -> None:
    """Set a walker to the start of a leg."""
    key, point = stream_key(seed, legs.streams[leg]), as_vector(legs.points[leg], dimension)
    begin(walker, leg, key, legs.zones[leg], point)
    low, high = 0, len(tables.times) - 1
    while low < high:
        half = (low + high) // 2
        low, high = (low, half) if tables.times[half] > legs.starts[leg] else (half + 1, high)
    walker.time, walker.stage = legs.starts[leg] - legs.births[leg], low
    _set_deadline(tables, legs, walker)


@inlined
def _enter_core(legs: Legs, log: Log, walker: Walker, age: float) -> None:
    """Record that a walker has entered the core, and stop holding it at the core's edges."""
    leg = walker.particle
    log_entry(log, legs.rows[leg], walker.stage, legs.births[leg] + age)
    walker.watches = OF_CLOAK


@inlined
def _wrapped(tables: WalkTables, log: Log, row: int, point: Vector, dimension: int) -> Vector:
    """Return a point brought back into the box, and count that lap of the particle if asked."""
    inside = in_box(tables.geometry, point, dimension)
    for axis in range(dimension if tables.counts_laps else 0):
        side = 2 * tables.geometry.half_sides[axis]
        log.laps[row, axis] += round((point[axis] - inside[axis]) / side)
    return inside


@inlined
def _meet_deadline(
    tables: WalkTables,
    legs: Legs,
    log: Log,
    walker: Walker,
    seen: tuple[Vector, int, bool],
    dimension: int,
) -> int:
    """Take a snapshot or end the leg or both, and return the walker's fate.

    ``seen`` has the particle's position at its deadline, the zone, and whether that is the core.
    """
    point, zone, in_core = seen
    leg, time = walker.particle, tables.times[walker.stage]
    row, end = legs.rows[leg], legs.ends[leg]
    if in_core:
        _enter_core(legs, log, walker, walker.deadline)
    if time <= end:
        shown = in_box(tables.geometry, point, dimension)
        if tables.counts_laps:
            shown = with_laps(tables.geometry, log, row, point)
        log_snapshot(log, row, walker.stage, shown, in_core)
    if time < end:
        walker.stage += 1
        _set_deadline(tables, legs, walker)
        return DIFFUSING
    x, y, z = _wrapped(tables, log, row, point, dimension)
    legs.points[leg, 0], legs.points[leg, 1], legs.points[leg, 2], legs.zones[leg] = x, y, z, zone
    return _AT_THE_END


@inlined
def _cross_cloak(
    tables: WalkTables,
    cloak: CloakTable,
    restarts: CloakRestarts,
    legs: Legs,
    log: Log,
    walker: Walker,
) -> int:
    """Hop through a cloak from its rim or from any point in it, and return the walker's fate.

    The hops go on until the particle is outside, its leg ends, or it is trapped or decays.
    """
    spheres, own_row = cloak.spheres, legs.rows[walker.particle]
    point = _wrapped(tables, log, own_row, as_vector(walker.point, 2), 2)
    offset, row = minus(point, cloak.centre, 2), spheres.outermost
    radius, direction = length(offset), direction_of(offset)
    if walker.edge == NO_EDGE:
        row = row_at(restarts, radius, words_for(walker, BRIDGE)[0])
    death, walker.zone, walker.edge = time_of_decay(walker, cloak.decay), cloak.outside, NO_EDGE
    while row >= 0:
        is_restart = row >= restarts.first_row
        in_core = radius < cloak.core_radius and spheres.core_sphere >= 0
        if not is_restart:
            radius, in_core = sphere_radius(cloak, row), spheres.in_core[row, 1]
        if in_core or row == spheres.core_sphere:
            _enter_core(legs, log, walker, walker.time)
        start = moved(cloak.centre, radius, direction)
        drift = medium_at(tables.coefficients, cloak.zone, start, 2).drift
        words, time = words_for(walker, STEP), walker.time
        side, duration, clock, turned = drifting_hop(cloak, row, direction, drift, words)
        walker.steps += 1
        while smaller(time + duration, death) > walker.deadline:
            part = clock * (walker.deadline - time) / duration
            if is_restart:  # few legs end within this first hop, so it only turns the particle
                word = words_for(walker, BRIDGE)[1]
                point = moved(cloak.centre, radius, diffused(spheres, direction, part, word, 2))
            else:
                hop, key = HopStart(row, 0.0, direction), key_of(walker)
                offset, in_core, walker.draws = position_during_hop(
                    spheres, cloak.outer_radius, hop, part, key, 1 * walker.draws, 2
                )
                point = moved(cloak.centre, 1.0, offset)
            is_outside = length(minus(point, cloak.centre, 2)) > cloak.outer_radius
            seen = point, cloak.outside if is_outside else cloak.zone, in_core
            if _meet_deadline(tables, legs, log, walker, seen, 2) == _AT_THE_END:
                return _AT_THE_END
        if time + duration > death:
            place(walker, start)
            walker.time = death
            return tables.geometry.decay_fate
        walker.time, direction, row = time + duration, turned, spheres.targets[row, side]
    radius = cloak.core_radius if row == AT_TRAP else cloak.outer_radius + spheres.band
    place(walker, moved(cloak.centre, radius, direction))
    return TRAPPED if row == AT_TRAP else DIFFUSING


@inlined
def _position_in_move(lattice: Lattice, walker: Walker, node: int, move: int) -> Vector:
    """Draw the position at a walker's deadline, within the move that brought it to a node.

    The spread about the move's start is less than is due by then, which over many legs would slow
    the particle. So some are put about its end, with the chance that makes up the variance.
    """
    start, height = node - move, lattice.zones.shape[1]
    cells = abs(move) // (height if abs(move) >= height else 1)
    wait = lattice.waits[lattice.kinds[start]]
    if len(lattice.own_laws):
        wait = lattice.own_laws[start].wait
    elapsed = 1 - (walker.time - walker.deadline) / wait
    chance = elapsed * (2 / 3 - 1 / (3 * cells * cells))
    is_at_end = uniform(words_for(walker, BRIDGE)[0]) < chance and lattice.kinds[node] != END
    return position_on_lattice(lattice, walker, node if is_at_end else start, move)


@inlined
def _zone_on(lattice: Lattice, point: Vector) -> int:
    x, y = point[0] - lattice.origin[0], point[1] - lattice.origin[1]
    return lattice.zones[int(x / lattice.spacing), int(y / lattice.spacing)]


@inlined
def leg_walk(
    tables: WalkTables,
    cloak: CloakTable | None,
    restarts: CloakRestarts | None,
    lattice: Lattice | None,
    scratch: Scratch,
    number: int,
    legs: Legs,
    log: Log,
    stop: Any,
    dimension: int,
) -> int:
    """Advance one particle by itself, until its leg ends or a pack can take its next step.

    It returns the queue that the walker joins, which is ``IDLE`` once the leg has ended.
    """
    walker, step, geometry = scratch.walkers[number], scratch.steps[number], tables.geometry
    leg, fate, is_held = walker.particle, DIFFUSING, walker.queue == HELD
    while fate == DIFFUSING and geometry.zones[walker.zone].reactivity < 0:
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
            if cloak is not None:  # noqa: SIM102, since Numba prunes only a bare test
                if marks_under(geometry, walker) & OF_CLOAK or zone == cloak.zone:
                    fate = _cross_cloak(tables, cloak, restarts, legs, log, walker)
                    continue
            # A path that touches an interface is at once on both sides.
            if geometry.zones[zone].in_core or marks_under(geometry, walker) & OF_CORE:
                _enter_core(legs, log, walker, began)
            if lattice is not None:
                words = words_for(walker, STEP)
                node, delay = nearby_node(lattice, tables.coefficients, start, words)
                if node != NO_NODE:
                    death = time_of_decay(walker, tables.coefficients.zones[zone].decay)
                    node, move, walker.time, walker.steps = walk_from(
                        lattice,
                        node,
                        began + delay,
                        smaller(walker.deadline, death),
                        key_of(walker),
                        walker.steps + 1,
                        scratch.lattice_words,
                    )
                    (point, walker.zone), walker.edge = beside(lattice, node), NO_EDGE
                    place(walker, point)
            if node == NO_NODE:
                return queue_of(tables, walker)
        while fate == DIFFUSING and smaller(walker.time, death) >= walker.deadline:
            point, own = as_vector(walker.point, dimension), walker.zone
            if node == NO_NODE and (step.kind == APPROACH or step.kind == DEPARTURE):
                age = walker.deadline - began
                point = position_in_layer(tables, walker, step, age, dimension)
            elif move == 0 and (node != NO_NODE or step.kind == OTHER):
                point, own = start, zone  # on the way to a lattice, or in a hop from a corner
            elif lattice is not None:  # noqa: SIM102, since Numba prunes only a bare test
                if move != 0:
                    point = _position_in_move(lattice, walker, node, move)
                    own = _zone_on(lattice, point)
            seen = point, 1 * own, geometry.zones[own].in_core
            fate = _meet_deadline(tables, legs, log, walker, seen, dimension)
        if fate == DIFFUSING and walker.time >= death:
            walker.time, fate = death, geometry.decay_fate
        # An edge's own copy may lie beyond a periodic wall.
        if fate != _AT_THE_END and walker.edge == NO_EDGE:
            point = as_vector(walker.point, dimension)
            place(walker, _wrapped(tables, log, legs.rows[leg], point, dimension))
    if fate != _AT_THE_END:
        fate = geometry.zones[walker.zone].fate if fate == DIFFUSING else fate
        time, point = legs.births[leg] + walker.time, as_vector(walker.point, dimension)
        log_end(log, legs.rows[leg], fate, walker.stage, time, point)
    log.steps[0] += walker.steps
    return IDLE
