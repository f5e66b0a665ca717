"""This kernel runs ``paper`` and the underdamped schemes in 1D, like ``general_kernel`` in 2D."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.solutions import DIFFUSING, fates_of
from fpcloak.model.forms import has_variable_friction
from fpcloak.model.general.zones import Material
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.box_table import Log, log_end, log_snapshot
from fpcloak.particles.fixed_step.radial_kernel import StepSchedule
from fpcloak.particles.fixed_step.updates import AUXILIARY, PUBLISHED, bounded
from fpcloak.particles.line.cells import LineCells, sampled
from fpcloak.particles.numerics.jit import Kernel, inlined
from fpcloak.particles.numerics.numba_internals import is_raised, larger, smaller
from fpcloak.particles.numerics.random_streams import (
    BRIDGE,
    STEP,
    normal_pair,
    random_words,
    stream_key,
    uniform,
)

# The medium between two junctions. Its pairs are [left end, right end].
_STRETCH = np.dtype(
    [
        ("ends", float, 2),
        ("reactivities", float, 2),  # of the hole beyond, or −1
        ("fates", np.int32, 2),
        ("cells", np.int32, 2),
        ("varies", bool),
    ],
    align=True,
)
_ABSORBING = 1e200  # as a reactivity
_MOST_LEGS = 10_000


class LineStepTables(NamedTuple):
    """The tables that the kernel with a fixed dt reads in 1D."""

    stretches: NDArray[Any]  # of _STRETCH
    borders: Array  # between cells
    stretch_of_cell: Counts
    lines: Array  # [cell][its middle, √D there, its slope, the drift there, its slope]
    schedule: StepSchedule
    alpha: float
    mass: float
    variable_friction: bool
    bridge: bool
    merging: float  # merged steps span at most this times the reduced distance²


def tabulate_steps(
    scaled: ScaledCase, cells: LineCells, schedule: StepSchedule, merging: float
) -> LineStepTables:
    """Return the tables for steps of a fixed dt through a 1D case that is cut into these cells."""
    case, medium = scaled.case, scaled.case.general
    junctions = np.arange(len(medium.junctions.zones))[:, None] + np.arange(2)
    beyond, fates = medium.sides[junctions, [0, 1]], fates_of(case.sinks)
    rows = np.zeros(len(junctions), _STRETCH)
    rows["ends"] = medium.junctions.x[junctions]
    rows["reactivities"] = np.nan_to_num(medium.reactivities, nan=-1, posinf=_ABSORBING)[beyond]
    rows["fates"] = np.array([fates.get(zone.name, DIFFUSING) for zone in medium.zones])[beyond]
    rows["cells"] = np.searchsorted(cells.stretch, junctions) - [0, 1]
    varying = [zone for zone, material in medium.materials.items() if not material.uniform]
    rows["varies"] = np.isin(medium.junctions.zones, varying)
    drift = sampled(medium, Material.forced_drift, cells.x, cells.stretch)[..., 0]
    lines = [cells.x[:, 1]]
    for values in (np.sqrt(cells.diffusivity), drift):
        lines += [values[:, 1], (values[:, 2] - values[:, 0]) / cells.width]
    return LineStepTables(
        rows,
        cells.borders,
        cells.stretch,
        np.column_stack(lines),
        schedule,
        case.alpha or 0.0,
        case.mass / case.box.time_scale,
        has_variable_friction(case.mass, case.form),
        case.particles.bridge and case.mass == 0,
        merging,
    )


@inlined
def _local(tables: LineStepTables, stretch: int, x: float) -> tuple[float, float]:
    """Return √D and the drift at a point of a stretch."""
    row = tables.stretches[stretch]
    cell, last = np.int64(row.cells[0]), np.int64(row.cells[1])
    count = last - cell + 1 if row.varies else 1
    while count > 1:
        half = count // 2
        cell, count = cell + half * (tables.borders[cell + half - 1] < x), count - half
    line = tables.lines[cell]
    return line[1] + line[2] * (x - line[0]), line[3] + line[4] * (x - line[0])


@inlined
def _traced(
    tables: LineStepTables, stretch: int, x: float, step: float, reaction: float, chance: float
) -> tuple[int, float, float, int, float]:
    """Follow a step through the junctions, and return its stretch, end, direction and fate.

    The direction is −1 after an odd number of reflections. With k = κ·reaction, a hole takes a
    particle that hits it with the chance k/(1 + k/2). Last comes the length by which periodic
    walls have brought it back.
    """
    direction, back = 1.0, 0.0
    for _ in range(_MOST_LEGS):
        row, end = tables.stretches[stretch], int(step > 0)
        if abs(step) <= abs(row.ends[end] - x):
            return stretch, x + step, direction, DIFFUSING, back
        step, x = step - (row.ends[end] - x), row.ends[end]
        if row.reactivities[end] < 0:
            stretch = (stretch + 2 * end - 1) % len(tables.stretches)
            x = tables.stretches[stretch].ends[1 - end]
            back += row.ends[end] - x
            continue
        rate = row.reactivities[end] * reaction
        taken = rate / (1 + rate / 2)
        if chance < taken:
            return stretch, x, direction, row.fates[end], back
        chance, step, direction = (chance - taken) / (1 - taken), -step, -direction
    return stretch, x, direction, DIFFUSING, back


@inlined
def _touched_end(row: Any, before: float, after: float, variance: float, chance: float) -> int:
    """Return the absorbing end of a stretch that a path touched within a step, or −1."""
    for end in range(2):
        exponent = 2 * (before - row.ends[end]) * (after - row.ends[end]) / variance
        if row.reactivities[end] == _ABSORBING and exponent < 25:
            chance -= math.exp(-exponent)
            if chance < 0:
                return end
    return -1


@inlined
def _mergeable(tables: LineStepTables, row: Any, x: float, root: float, drift: float) -> float:
    """Return for how long steps can be taken as one Gaussian, since they cannot reach an end."""
    room = 0.0 if row.varies else smaller(x - row.ends[0], row.ends[1] - x)
    if len(tables.stretches) == 1 and row.reactivities[0] < 0 and not row.varies:  # a plain ring
        room = row.ends[1] - row.ends[0]
    return smaller(tables.merging * (room / root) ** 2, 0.05 * room / (abs(drift) + 1e-300))


@cache
def line_stepping_kernel(update: int, counts_laps: bool = False) -> Kernel:
    """Return the kernel that takes steps of a fixed dt in 1D, for one of the ``updates``.

    If it ``counts_laps``, snapshots are not brought back through periodic walls.
    """

    def run(
        tables: LineStepTables,
        starts: Array,
        zones: Counts,
        seed: int,
        first: int,
        log: Log,
        stop: Any,
    ) -> None:
        schedule = tables.schedule
        for particle in range(len(log.fate)):
            key, x, velocity = stream_key(seed, first + particle), starts[particle, 0], 0.0
            stretch = tables.stretch_of_cell[np.searchsorted(tables.borders, x)]
            stage, left, steps, laps = 0, int(schedule.counts[0]), 0, 0.0
            while stage < len(schedule.times) and not is_raised(stop):
                dt, row, count = schedule.dts[stage], tables.stretches[stretch], 1
                root, drift = _local(tables, stretch, x)
                normal = np.float64(normal_pair(key, steps, STEP)[0])
                of_bridge, of_reaction = random_words(key, steps, BRIDGE)
                if update <= AUXILIARY:
                    longest = _mergeable(tables, row, x, root, drift)
                    count = int(smaller(larger(longest / dt, 1.0), 1.0 * left))
                    kick, there = math.sqrt(2 * dt * count) * normal, root
                    if update == AUXILIARY:
                        trial = _traced(tables, stretch, x, tables.alpha * root * kick, 0.0, 1.0)
                        there = _local(tables, trial[0], trial[1])[0]
                    step, reaction = (
                        there * kick + dt * count * drift,
                        math.sqrt(math.pi * dt) / root,
                    )
                else:
                    friction = 1 / root**2 if tables.variable_friction else 1.0
                    rate, speed = (
                        dt * friction / tables.mass,
                        root * math.sqrt(friction / tables.mass),
                    )
                    if update == PUBLISHED:
                        relative = (1 - rate) * (velocity - drift) + math.sqrt(
                            2 * rate
                        ) * speed * normal
                        relative = bounded((relative, 0.0, 0.0), dt)[0]
                        log.steps[1] += rate > 2
                    else:
                        spread = speed * math.sqrt(-math.expm1(-2 * rate))
                        relative = math.exp(-rate) * (velocity - drift) + spread * normal
                    velocity = relative + drift
                    step, reaction = dt * velocity, math.sqrt(2 * math.pi) / speed
                onward, after, direction, fate, back = _traced(
                    tables, stretch, x, step, reaction, uniform(of_reaction)
                )
                if tables.bridge and fate == DIFFUSING and onward == stretch:
                    end = _touched_end(row, x, after, 2 * dt * root**2, uniform(of_bridge))
                    if end >= 0:
                        after, fate = row.ends[end], row.fates[end]
                velocity *= 1.0 if update == PUBLISHED else direction
                stretch, x, left, steps = onward, after, left - count, steps + 1
                if counts_laps:
                    laps += back
                if fate != DIFFUSING:
                    log_end(log, particle, fate, stage, schedule.times[stage] - left * dt, (x,))
                    break
                if left == 0:
                    log_snapshot(log, particle, stage, (x + laps,), False)
                    stage += 1
                    left = int(schedule.counts[min(stage, len(schedule.times) - 1)])
            log.steps[0] += steps

    return Kernel(run, f"stepping_1d_{update}" + "_laps" * counts_laps)
