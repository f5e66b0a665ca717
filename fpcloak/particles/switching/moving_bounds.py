"""The bounds of a line move by jumps, from their places at one node to those at the next.

A particle that a wall passes is put on that wall. So a wall that absorbs takes it, and one that
reflects pushes it along. No coordinate is transformed.
"""

import math

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.particles.box_table import Log

# Bounds count as closed at this share of their first distance, or of their own from the origin.
_CLOSED, _OF_THEIR_PLACE = 1e-6, 2e-5
# Nearly closed bounds count as having met if they do within this share of the time.
_SOON = 3e-3


def check_moving_bounds(case: Case) -> None:
    """Refuse what a moving wall would meet, if no law says what happens then."""
    timetable, remedy = case.timetable, "or give box.bounds as numbers"
    if case.box.periodic_axes:
        raise InputError(
            f"Periodic walls cannot move. Let box.left and box.right reflect, {remedy}."
        )
    if any(timetable.immobile):
        name = case.state_names[timetable.immobile.index(True)]
        raise InputError(
            f"A moving wall may pass the particles of state.{name}, which is immobile. Give that "
            f"state a small medium.diffusivity instead, {remedy}."
        )


def check_passes_no_barrier(first: Case, variant: Case, time: float) -> None:
    """Refuse bounds that pass a hole's edge or a closed membrane between two variants."""
    if _barriers(variant.general) != _barriers(first.general):
        raise InputError(
            f"box.bounds pass the edge of a hole or a closed membrane by t = {time:g}, where "
            "particles would have no room. Keep the region clear of the moving walls."
        )


def _barriers(medium: GeneralMedium) -> int:
    is_edge = ~np.isnan(medium.reactivities[medium.sides[1:-1]]).all(axis=1)
    return int((is_edge | np.isinf(medium.resistances[1:-1]).any(axis=1)).sum())


def time_of_closing(case: Case) -> float:
    """Return the time at which moving bounds are too close to be followed, which may be ∞."""
    timetable = case.timetable
    if (time := timetable.first_narrower_than(_CLOSED)) == math.inf:
        return time
    place = np.abs(timetable.bounds_at(time)).max() / case.box.length_scale
    return timetable.first_narrower_than(max(_CLOSED, _OF_THEIR_PLACE * place))


def keep_within_bounds(case: Case, times: Array, log: Log) -> None:
    """Put a log's snapshots within the true bounds, and its arrivals at a wall on them."""
    box, timetable = case.box, case.timetable
    before_closing = np.minimum(times * box.time_scale, timetable.closing_time)
    bounds = box.to_scaled(timetable.bounds_at(before_closing))
    np.clip(log.snapshots[..., 0], bounds[:, :1], bounds[:, 1:], out=log.snapshots[..., 0])
    if len(at_walls := np.flatnonzero((log.fate == 0) | (log.fate == 1))):
        bounds = box.to_scaled(timetable.bounds_at(log.exit_time[at_walls] * box.time_scale))
        log.exit_position[at_walls, 0] = bounds[np.arange(len(at_walls)), log.fate[at_walls]]


def fates_on_closing(case: Case, variant: Case, time: float, chances: Array) -> Counts:
    """Draw the wall that takes each particle when the bounds meet, by the walls' reactivities."""
    rates = np.minimum(variant.general.reactivities[:2], 1e30)
    rates = rates * variant.box.volume_factor(np.array([[-0.5], [0.5]]))
    if not rates.any() or case.timetable.closing_time > (1 + _SOON) * time:
        raise InputError(
            f"box.bounds have all but closed by t = {time:.6g}, and particles are still between "
            "them. End output.times before that, or let a wall absorb."
        )
    return (chances * rates.sum() > rates[0]).astype(np.int64)
