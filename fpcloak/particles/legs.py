"""A *leg* is a stretch of a particle's path in one static medium.

Where a case has states or changes in time, ``switching`` cuts each path into legs, and a kernel
runs them. Such a kernel is called as ``kernel(*tables, legs, seed, log, stop)``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from fpcloak.arrays import Array, Counts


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


class Usage(NamedTuple):
    """How the tables of one static medium will be used."""

    pace: float  # [L²/D0] the usual length of a leg, which may be infinite
    share: float  # the length of their span over that of a usual one, up to 1
    has_source: bool  # whether particles leave the source in them


class Mover(NamedTuple):
    """A kernel that runs legs, with its tables for one static medium.

    The first table is a named tuple with the fields ``times`` and ``counts_laps``.
    """

    kernel: Callable[..., None]
    tables: tuple[Any, ...]
    step_seconds: float  # the usual processor time of a counted step
    warnings: tuple[str, ...] = ()
