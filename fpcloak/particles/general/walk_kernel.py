"""This is the ``adaptive`` kernel for any medium.

Some hundreds of particles are under way, and wait in queues by the kind of their next step. The
longest queue steps in packs. A step that meets anything rare is held, and finished by itself.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy import int32 as i32

from fpcloak.arrays import Array, Counts
from fpcloak.particles.box_table import Log
from fpcloak.particles.general.bulk_steps import step_among_edges, step_in_free_field
from fpcloak.particles.general.cloak_hops import CloakTable
from fpcloak.particles.general.cloak_restarts import CloakRestarts
from fpcloak.particles.general.decay import may_decay
from fpcloak.particles.general.departures import step_off_edge
from fpcloak.particles.general.lattice_hops import WORDS
from fpcloak.particles.general.leg_walk import begin_leg, leg_walk
from fpcloak.particles.general.scalar_walk import MOST_STEPS, Scratch, begin, scalar_walk
from fpcloak.particles.general.surroundings import WalkTables
from fpcloak.particles.general.walker import (
    HELD,
    IDLE,
    IN_FREE_FIELD,
    ON_WALL,
    QUEUES,
    STEP,
    WALKER,
    Progress,
    Step,
    Walker,
)
from fpcloak.particles.legs import Legs, goes_on
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.numba_internals import (
    WIDTH,
    anywhere,
    by_reference,
    gathered,
    is_raised,
    load,
    scatter,
    stack_array,
    where,
)
from fpcloak.particles.numerics.random_streams import stream_key
from fpcloak.particles.numerics.vectors import as_vector, dot, minus
from fpcloak.particles.tables.corner_laws import MOST_MODES
from fpcloak.particles.tables.distance_query import NO_EDGE, in_box
from fpcloak.particles.tables.edge_table import NO_DECAY
from fpcloak.particles.tables.lattice import Lattice

_UNDER_WAY, _LENGTH_BITS, _TERMS = 256, 9, MOST_MODES + 1


@inlined
def _progress(
    tables: WalkTables, walker: Walker, step: Step, queue: int, is_held: bool, dimension: int
) -> Progress:
    """Return a pack's state after its step, or as it was where the step is held."""
    time, point = walker.time + step.duration, as_vector(walker.point, dimension)
    # An edge's own copy may lie beyond a periodic wall.
    end = where(
        step.landed_on == NO_EDGE, in_box(tables.geometry, step.point, dimension), step.point
    )
    is_held = is_held | (time >= walker.deadline) | (walker.steps >= MOST_STEPS)
    if tables.geometry.decay_fate != NO_DECAY:
        is_held = is_held | may_decay(walker, step.decay, step.duration)
    if tables.counts_laps:
        lap = minus(step.point, end, dimension)
        is_held = is_held | (dot(lap, lap) > 1e-12)
    return where(
        is_held,
        Progress(point, walker.time, walker.steps, walker.zone, walker.edge, i32(HELD)),
        Progress(end, time, walker.steps + 1, step.zone, step.landed_on, queue),
    )


@inlined
def _step_pack(
    tables: WalkTables,
    scratch: Scratch,
    numbers: Any,
    queue: int,
    holds_all: bool,
    dimension: int,
) -> None:
    """Propose and take one step for the walkers ``numbers``, which all come from one queue."""
    walker = gathered(scratch.walkers, numbers)
    if queue == IN_FREE_FIELD:
        step, next_queue, is_held = step_in_free_field(tables, walker, dimension)
    elif queue < ON_WALL:
        step, next_queue, is_held = step_among_edges(tables, walker, dimension)
    else:
        step, next_queue, is_held = step_off_edge(tables, walker, dimension)
    if holds_all:
        is_held = numbers >= 0
    progress = _progress(tables, walker, step, next_queue, is_held, dimension)
    if anywhere(progress.queue == HELD):
        scatter(scratch.steps, numbers, step)
    scatter(scratch.walkers, numbers, progress)


@inlined
def _longest(lengths: Any) -> int:
    longest = 0
    for queue in range(1, HELD):
        longest = queue if lengths[queue] > lengths[longest] else longest
    return longest


@inlined
def _take_packs(queues: Any, lengths: Any, queue: int, batch: Any) -> int:
    """Move particles from a queue into ``batch``, and return how many were moved.

    It takes whole packs if there are any. Otherwise the last particle also fills the spare lanes.
    """
    count = lengths[queue] if lengths[queue] < WIDTH else lengths[queue] // WIDTH * WIDTH
    lengths[queue] -= count
    for lane in range(max(count, WIDTH)):
        batch[0, lane] = queues[queue, lengths[queue] + min(lane, count - 1)]
    return count


@inlined
def _enqueue(queues: Any, lengths: Any, queue: int, number: int) -> None:
    queues[queue, lengths[queue]] = number
    lengths[queue] += 1


@inlined
def _enqueue_all(queues: Any, lengths: Any, walkers: Any, numbers: Any) -> None:
    """Put each of the walkers ``numbers`` into the queue that it names.

    One word holds all the queues' lengths meanwhile, so that no particle waits for the one before.
    """
    packed, mask = 0, 2**_LENGTH_BITS - 1
    for queue in range(IDLE):
        packed += lengths[queue] << _LENGTH_BITS * queue
    for number in numbers:
        own: Any = np.uint8(walkers[np.uint32(number)].queue)
        queues[own, (packed >> _LENGTH_BITS * own) & mask] = number
        packed += 1 << _LENGTH_BITS * own
    for queue in range(IDLE):
        lengths[queue] = (packed >> _LENGTH_BITS * queue) & mask


@inlined
def _make_all_idle(queues: Any, lengths: Any) -> None:
    for queue in range(QUEUES):
        lengths[queue] = 0
    for number in range(_UNDER_WAY):
        _enqueue(queues, lengths, IDLE, number)


@inlined
def _step_longest_queue(
    tables: WalkTables,
    scratch: Scratch,
    waiting: tuple[Any, Any, Any],
    holds_all: bool,
    dimension: int,
) -> bool:
    """Step the walkers of the longest queue in packs, and return whether there were any.

    ``waiting`` has the queues, their lengths, and room for a batch.
    """
    queues, lengths, batch = waiting
    queue = _longest(lengths)
    if lengths[queue] == 0:
        return False
    count = _take_packs(queues, lengths, queue, batch)
    for lane in range(0, count, WIDTH):
        _step_pack(tables, scratch, load(batch, 0, lane), queue, holds_all, dimension)
    _enqueue_all(queues, lengths, scratch.walkers, batch[0, :count])
    return True


@cache
def walk_kernel(dimension: int, with_cloak: bool, with_lattice: bool) -> Kernel:
    """Return the general ``adaptive`` kernel, with or without a cloak and a lattice."""

    def run(
        given_tables: WalkTables,
        cloak: CloakTable | None,
        lattice: Lattice | None,
        starts: Array,
        zones: Counts,
        seed: int,
        first: int,
        given_log: Log,
        stop: Any,
    ) -> None:
        memory = Scratch(
            stack_array(1, _UNDER_WAY, WALKER)[0],
            stack_array(1, _UNDER_WAY, STEP)[0],
            stack_array(1, _TERMS, np.float64)[0],
            stack_array(1, WORDS, np.uint32)[0],
        )
        tables, log, scratch = (
            by_reference(given_tables),
            by_reference(given_log),
            by_reference(memory),
        )
        queues, batch = stack_array(QUEUES, _UNDER_WAY, i32), stack_array(1, _UNDER_WAY, i32)
        lengths, started = stack_array(1, QUEUES, np.int64)[0], 0
        _make_all_idle(queues, lengths)
        while not is_raised(stop):
            if lengths[HELD] or (lengths[IDLE] and started < len(log.fate)):
                queue = HELD if lengths[HELD] else IDLE
                lengths[queue] -= 1
                number = queues[queue, lengths[queue]]
                if queue == IDLE:
                    key, point = (
                        stream_key(seed, first + started),
                        as_vector(starts[started], dimension),
                    )
                    begin(scratch.walkers[number], started, key, zones[started], point)
                    started += 1
                queue = scalar_walk(tables, cloak, lattice, scratch, number, log, stop, dimension)
                _enqueue(queues, lengths, queue, number)
            elif not _step_longest_queue(
                tables, scratch, (queues, lengths, batch), with_lattice, dimension
            ):
                return

    return Kernel(run, f"walk_{dimension}d_{with_cloak:d}{with_lattice:d}")


@cache
def leg_kernel(dimension: int, with_cloak: bool, with_lattice: bool) -> Kernel:
    """Return the general kernel that runs ``Legs``, with or without a cloak and a lattice."""

    def run(
        given_tables: WalkTables,
        cloak: CloakTable | None,
        restarts: CloakRestarts | None,
        lattice: Lattice | None,
        given_legs: Legs,
        seed: int,
        given_log: Log,
        stop: Any,
    ) -> None:
        memory = Scratch(
            stack_array(1, _UNDER_WAY, WALKER)[0],
            stack_array(1, _UNDER_WAY, STEP)[0],
            stack_array(1, _TERMS, np.float64)[0],
            stack_array(1, WORDS, np.uint32)[0],
        )
        tables, scratch = by_reference(given_tables), by_reference(memory)
        legs, log = by_reference(given_legs), by_reference(given_log)
        queues, batch = stack_array(QUEUES, _UNDER_WAY, i32), stack_array(1, _UNDER_WAY, i32)
        lengths, started = stack_array(1, QUEUES, np.int64)[0], 0
        _make_all_idle(queues, lengths)
        while not is_raised(stop):
            if lengths[HELD] or (lengths[IDLE] and started < len(legs.rows)):
                queue = HELD if lengths[HELD] else IDLE
                lengths[queue] -= 1
                number = queues[queue, lengths[queue]]
                if queue == IDLE:
                    begin_leg(tables, legs, scratch.walkers[number], started, seed, dimension)
                    started += 1
                queue = leg_walk(
                    tables, cloak, restarts, lattice, scratch, number, legs, log, stop, dimension
                )
                walker = scratch.walkers[number]
                if queue == IDLE and goes_on(legs, walker.particle, tables.times, log):
                    begin_leg(tables, legs, walker, 1 * walker.particle, seed, dimension)
                    queue = HELD  # from which it is taken at once, with no step to finish
                _enqueue(queues, lengths, queue, number)
            elif not _step_longest_queue(
                tables, scratch, (queues, lengths, batch), with_lattice, dimension
            ):
                return

    return Kernel(run, f"legs_{dimension}d_{with_cloak:d}{with_lattice:d}")
