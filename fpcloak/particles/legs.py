"""A *leg* is a stretch of a particle's path in one static medium.

Where a case has states or changes in time, ``switching`` cuts each path into legs, and a kernel
runs them. Such a kernel is called as ``kernel(*tables, legs, seed, log, stop)``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.solutions import DIFFUSING
from fpcloak.particles.box_table import Log
from fpcloak.particles.numerics.jit import inlined


class LegFrames(NamedTuple):
    """The frames of trajectories are output times at each of which a leg ends and the next begins.

    So a path goes on from the very position that it shows, which a snapshot's does not.
    """

    positions: Any  # [output time][particle][axis], with the laps. Empty if there are no frames
    sides: Array  # of the box
    until: Array  # [leg]: the time up to which further legs follow it


class Legs(NamedTuple):
    """The legs that a kernel is to run. Lengths are in L, and times in L²/D0 since t = 0.

    A leg takes the snapshots of the output times in (start, end]. If it lasts until its end, the
    kernel sets its point and zone to a draw of where the particle then is, within the box. If a
    sink takes it sooner, the kernel logs that as for any particle.
    """

    rows: Counts  # of the particles in the log
    streams: Counts  # of random numbers, one for each leg
    points: Array  # [leg][3]
    zones: Counts
    starts: Array
    ends: Array  # none is after the last output time
    births: Array  # when each particle last left the source, from which its age counts
    frames: LegFrames


@inlined
def goes_on(legs: Legs, leg: int, times: Array, log: Log) -> bool:
    """Record any frame at the end of a leg, and return whether the next leg has taken its place.

    The age counts from the frame, so that steps are short beside the time to the next.
    """
    frames, row, end = legs.frames, legs.rows[leg], legs.ends[leg]
    if len(frames.positions) == 0 or log.fate[row] != DIFFUSING:
        return False
    frame = np.searchsorted(times, end)
    if times[frame] == end:
        for axis in range(len(frames.sides)):
            laps = log.laps[row, axis] * frames.sides[axis]
            frames.positions[frame, row, axis] = legs.points[leg, axis] + laps
    if end >= frames.until[leg]:
        return False
    legs.starts[leg] = legs.births[leg] = end
    legs.ends[leg] = min(times[frame + 1], frames.until[leg])
    legs.streams[leg] += 1
    return True


class Usage(NamedTuple):
    """How the tables of one static medium will be used."""

    pace: float  # [L²/D0] the usual length of a leg, which may be infinite
    share: float  # the length of their span over that of a usual one, up to 1
    has_source: bool  # whether particles leave the source in them
    interval: float = math.inf  # [L²/D0] between the frames of trajectories, if there are any


class Mover(NamedTuple):
    """A kernel that runs legs, with its tables for one static medium.

    The first table is a named tuple with the fields ``times`` and ``counts_laps``.
    """

    kernel: Callable[..., None]
    tables: tuple[Any, ...]
    step_seconds: float  # the usual processor time of a counted step
    warnings: tuple[str, ...] = ()
