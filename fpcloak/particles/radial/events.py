"""The rare events of ``adaptive`` are handled one lane at a time: starts, snapshots, entries, ends.

Each comes between the proposal of a step and its taking, and may put another step in its place.
"""

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import TRAPPED
from fpcloak.particles.box_table import (
    Log,
    folded,
    from_nearest_cloak,
    log_absorption,
    log_end,
    log_entry,
    log_snapshot,
    start_point,
)
from fpcloak.particles.numerics.ball_exits import surviving_position
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.lanes import get_vector, put_vector
from fpcloak.particles.numerics.random_streams import Key
from fpcloak.particles.numerics.vectors import as_vector, direction_of, moved
from fpcloak.particles.radial.lane_state import (
    AT_SINK,
    CLOCK,
    DEADLINE,
    DRAWS,
    DURATION,
    HEADING,
    KEY0,
    KEY1,
    NOW,
    PARTICLE,
    PLACE,
    REACH,
    ROW,
    STAGE,
    STEPS,
    STEPS_HIGH,
    TARGET,
    UNENTERED,
    HopLanes,
    HopTables,
    key_in,
)
from fpcloak.particles.radial.nested_spheres import AT_TRAP, FREE
from fpcloak.particles.radial.sphere_hops import HopStart, position_during_hop


@inlined
def launch(
    lanes: HopLanes, lane: int, particle: int, key: Key, tables: HopTables, log: Log, dimension: int
) -> None:
    """Put a particle in a lane, with a step of no length and no duration to its start."""
    lengths, instants, singles, integers = lanes
    box, spheres = tables.box, tables.spheres
    point = start_point(box, key, dimension)
    put_vector(lengths, PLACE, lane, point)
    direction = direction_of(from_nearest_cloak(box, point, dimension))
    put_vector(lengths, HEADING, lane, direction)
    lengths[REACH, lane] = instants[NOW, lane] = singles[DURATION, lane] = 0.0
    instants[DEADLINE, lane] = tables.times[0]
    integers[KEY0, lane], integers[KEY1, lane] = key
    integers[ROW, lane] = integers[TARGET, lane] = spheres.first
    integers[PARTICLE, lane], integers[STAGE, lane] = particle, 0
    integers[UNENTERED, lane] = spheres.core_sphere
    integers[STEPS, lane] = integers[STEPS_HIGH, lane] = integers[DRAWS, lane] = 0
    if spheres.first >= 0 and spheres.in_core[spheres.first, 0]:
        log_entry(log, particle, 0, 0.0)


@inlined
def _next_stage(lanes: HopLanes, lane: int, output_times: Array) -> bool:
    """Move a lane's deadline to the next output time, and return whether there was one."""
    stage = lanes.integers[STAGE, lane] + 1
    if stage == len(output_times):
        return False
    lanes.integers[STAGE, lane], lanes.instants[DEADLINE, lane] = stage, output_times[stage]
    return True


@inlined
def _stop_in_the_ball(
    lanes: HopLanes, lane: int, tables: HopTables, log: Log, dimension: int
) -> None:
    """Cut a free step short at the output time, and record a snapshot there.

    The position is drawn from those of the paths that have not yet left the ball.
    """
    lengths, instants, singles, integers = lanes
    reach, left = lengths[REACH, lane], instants[DEADLINE, lane] - instants[NOW, lane]
    step, integers[DRAWS, lane] = surviving_position(
        tables.ball, left / reach**2, key_in(lanes, lane), integers[DRAWS, lane], dimension
    )
    put_vector(lengths, HEADING, lane, step)
    instants[NOW, lane], singles[DURATION, lane] = instants[DEADLINE, lane], 0.0
    point = folded(tables.box, moved(get_vector(lengths, PLACE, lane), reach, step), dimension)
    log_snapshot(log, integers[PARTICLE, lane], integers[STAGE, lane], point, False)


@inlined
def _snapshots_in_hop(
    lanes: HopLanes, lane: int, tables: HopTables, log: Log, dimension: int
) -> bool:
    """Record a snapshot at each output time within a hop, and return whether any time is left."""
    lengths, instants, singles, integers = lanes
    direction, time = as_vector(get_vector(lengths, PLACE, lane), 3), instants[NOW, lane]
    row, height, duration = integers[ROW, lane], lengths[REACH, lane], singles[DURATION, lane]
    while instants[NOW, lane] + duration > instants[DEADLINE, lane]:
        clock = singles[CLOCK, lane] * (instants[DEADLINE, lane] - time) / duration
        key, draws = key_in(lanes, lane), integers[DRAWS, lane]
        start = HopStart(row, height, direction)
        offset, in_core, integers[DRAWS, lane] = position_during_hop(
            tables.spheres, tables.box.outer_radius, start, clock, key, draws, dimension
        )
        point = moved(tables.box.centre, 1.0, offset)
        log_snapshot(log, integers[PARTICLE, lane], integers[STAGE, lane], point, in_core)
        direction, time = direction_of(offset), instants[DEADLINE, lane]
        if not _next_stage(lanes, lane, tables.times):
            return False
    return True


@inlined
def handle_events(lanes: HopLanes, lane: int, tables: HopTables, log: Log, dimension: int) -> bool:
    """Record what happens in a lane's step, and return whether its particle ends there."""
    lengths, instants, singles, integers = lanes
    box, particle, row = tables.box, integers[PARTICLE, lane], integers[ROW, lane]
    if row == AT_SINK:
        point = get_vector(lengths, PLACE, lane)
        log_absorption(log, box, particle, integers[STAGE, lane], instants[NOW, lane], point)
        return True
    if row == FREE:
        _stop_in_the_ball(lanes, lane, tables, log, dimension)
        return not _next_stage(lanes, lane, tables.times)
    if not _snapshots_in_hop(lanes, lane, tables, log, dimension):
        return True
    stage, arrival = integers[STAGE, lane], instants[NOW, lane] + singles[DURATION, lane]
    if integers[TARGET, lane] == AT_TRAP:
        point = moved(box.centre, box.core_radius, get_vector(lengths, HEADING, lane))
        log_end(log, particle, TRAPPED, stage, arrival, point)
        return True
    if integers[TARGET, lane] == integers[UNENTERED, lane]:
        log_entry(log, particle, stage, arrival)
        integers[UNENTERED, lane] = FREE
    return False
