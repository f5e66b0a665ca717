"""This module builds the driver for a case, and refuses one whose particles would take days."""

import math
from collections import Counter
from copy import copy
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fpcloak.errors import InputError
from fpcloak.model.answers.solutions import DIFFUSING
from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given
from fpcloak.model.lowered_count import FEWEST_PARTICLES
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.box_table import Log
from fpcloak.particles.legs import Mover, Usage
from fpcloak.particles.switching.driver import Driver, DriverTables, Swarm
from fpcloak.particles.switching.moving_bounds import check_moving_bounds
from fpcloak.particles.switching.slicing import Slicing, is_reset

# The processor time [s] that the driver adds to each leg.
_LEG_SECONDS = 250e-9
# The trial's particles have numbers beyond those of any run.
_FIRST_OF_THE_TRIAL, _TRIAL, _ROUNDS_OF_THE_TRIAL = 2**42, 32, 4000
_MOST_LEGS, _MOST_SECONDS = 3e5, 86_400


class Driven(NamedTuple):
    """A driver with what a scheme needs beside it. It has no ``pockets`` if those change."""

    driver: Driver
    tables: DriverTables
    step_seconds: float
    pockets: Any


def driver_for(scaled: ScaledCase) -> Driven:
    """Return the driver for a case that has states, is reset, or changes in time."""
    driver, tables = prepared_driver(scaled.case), DriverTables(scaled.times)
    return Driven(driver, tables, _step_seconds(driver, tables), _lasting_pockets(scaled.case))


def prepared_driver(case: Case, interval: float = math.inf) -> Driver:
    """Return the driver of any case, with tables for frames that are ``interval`` [L²/D0] apart."""
    _check_scheme(case)
    if case.timetable.has_moving_bounds:
        check_moving_bounds(case)
    driver = Driver(Slicing(case, partial(_mover, case, interval)))
    driver.slicing.prepare_stages()
    return driver


def _check_scheme(case: Case) -> None:
    if case.mass > 0 or case.particles.scheme != "adaptive":
        key = "dynamics.mass" if case.mass > 0 else f'particles.scheme = "{case.particles.scheme}"'
        remedy = "Set it to 0" if case.mass > 0 else 'Use "adaptive"'
        raise InputError(
            f"{key} takes fixed steps, which cannot follow states, source.reset, stages or "
            f"formulas of t. {remedy}."
        )


def _mover(case: Case, interval: float, scaled: ScaledCase, usage: Usage) -> Mover:
    """Return the kernel and the tables that run legs in one variant of a case."""
    usage = usage._replace(pace=min(usage.pace, interval), interval=interval)
    if scaled.case.voxels:
        from fpcloak.particles.image import voxel_legs

        return voxel_legs.leg_mover(scaled, usage.pace)
    if scaled.dimension == 1:
        from fpcloak.particles.line import leg_kernel

        return leg_kernel.leg_mover(scaled, usage, case)
    if scaled.has_solids:
        from fpcloak.particles.solids.setup import solid_mover

        return solid_mover(scaled, usage.pace)
    from fpcloak.particles.general import setup

    return setup.leg_mover(scaled, usage.pace, usage.interval)


def _step_seconds(driver: Driver, tables: DriverTables) -> float:
    """Run a few particles, and return the processor time of a counted step with its driver's share.

    That also builds the tables that most particles need, and shows how many legs they take.
    """
    case, stop = driver.slicing.case, np.zeros(1, dtype=np.uint8)
    log = Log.blank(
        _TRIAL, 0, len(tables.times), case.box.dimension, len(case.sinks), len(case.states)
    )
    points, zones = driver.resets.starts(_FIRST_OF_THE_TRIAL, _TRIAL)
    swarm = Swarm(driver, tables, points, zones, case.particles.seed, _FIRST_OF_THE_TRIAL, log)
    # Some begin in each state, since a rare one may have the highest rates.
    swarm.states[::4] = np.arange(_TRIAL // 4) % case.timetable.state_count
    legs, seconds, steps, by_key = 0, 0.0, 0, Counter[str]()
    for frozen, rows in islice(swarm.rounds(stop), _ROUNDS_OF_THE_TRIAL):
        seconds += (log.steps[0] - steps) * (frozen.mover.step_seconds if frozen.mover else 0.0)
        legs, steps = legs + len(rows), int(log.steps[0])
        if key := frozen.switches.fastest:
            by_key[key] += len(rows)
    has_ended = log.fate != DIFFUSING
    lived = np.where(has_ended, log.exit_time, swarm.clocks).sum()
    lifetime = min(lived / has_ended.sum() if has_ended.any() else math.inf, tables.times[-1])
    seconds += legs * _LEG_SECONDS
    if (swarm.clocks[~has_ended] < tables.times[-1]).any():
        _require_few_legs(driver, legs * lifetime / lived, seconds / legs, by_key, swarm)
    return seconds / max(steps, 1)


def _require_few_legs(
    driver: Driver, legs: float, leg_seconds: float, by_key: Counter[str], swarm: Swarm
) -> None:
    """Refuse a run in which each particle takes too many ``legs``, by the key that causes most."""
    case = driver.slicing.case
    count = case.particles.count if is_given(case.particles.count) else FEWEST_PARTICLES
    if legs <= _MOST_LEGS and legs * leg_seconds * count <= _MOST_SECONDS:
        return
    reached = swarm.clocks.max()
    slices = next(
        (n for n, piece in enumerate(driver.slicing.slices()) if piece.ends[1] >= reached), math.inf
    )
    if by_key and slices < _ROUNDS_OF_THE_TRIAL / (2 * case.timetable.state_count):
        cause, remedy = by_key.most_common(1)[0][0], "Lower that rate"
    else:
        cause, remedy = "dynamics.period" if case.period else "t", "Raise particles.tolerance"
    fewer = "lower particles.count, " if legs <= _MOST_LEGS else ""
    raise InputError(
        f"{cause} would stop each particle about {legs:.0e} times, so the run would take "
        f"hours or days. {remedy}, shorten output.times, {fewer}or use the finite elements alone "
        "(solve)."
    )


def _lasting_pockets(case: Case) -> Any:
    """Return the pockets from which no sink can be reached in any state at any time.

    It is None if particles may get from one pocket to another, as by a reset or a gate.
    """
    timetable = case.timetable
    pairs = zip(timetable.sample_keys, timetable.samples, strict=True)
    if not timetable.mobile_samples or is_reset(case):
        return None
    if any(variant.decays for (_, state, _), variant in pairs if timetable.immobile[state]):
        return None
    first, *others = map(_pockets_of, timetable.mobile_samples)
    if not all(np.array_equal(each.parts()[0], first.parts()[0]) for each in others):
        return None
    pockets = copy(first)
    pockets.sealed = np.all([each.sealed for each in (first, *others)], axis=0)
    return pockets


def _pockets_of(variant: Case) -> Any:
    if variant.voxels:
        from fpcloak.particles.image.voxel_starts import VoxelPockets

        return VoxelPockets(variant.voxels)
    from fpcloak.model.general.pockets import Pockets
    from fpcloak.particles.line.pockets import LinePockets

    return (LinePockets if variant.box.dimension == 1 else Pockets)(variant.general)
