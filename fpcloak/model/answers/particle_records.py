"""What a run of particles records, before its counts become an answer."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.supplied import NetAmounts, Sightings
from fpcloak.model.box import WALLS

# Fates of a particle, beside those of ``fates_of``.
DIFFUSING, TRAPPED = -1, -2


def fates_of(sinks: Sequence[str]) -> dict[str, int]:
    """Return each sink's number in ``Tracks.fate``: 0 to 5 for walls, and from 6 on for others."""
    return {name: fate for fate, name in enumerate(dict.fromkeys([*WALLS, *sinks]))}


@dataclass(frozen=True, eq=False)
class Visits:
    """Where some further particles spent their time until the last output time.

    Each was looked at several times, and each look stands for a ``duration`` [time].
    """

    count: Counts  # of those particles, one number
    particle: Counts  # [visit]
    position: Array  # [visit][axis]
    duration: Array  # [visit]


@dataclass(frozen=True, eq=False)
class Tracks:
    """What happened to each kept particle, in the case's units. NaN marks what did not happen."""

    fate: NDArray[np.int8]  # of ``fates_of``, DIFFUSING or TRAPPED; wider beyond 120 sinks
    exit_time: NDArray[np.float32]
    exit_position: NDArray[np.float32]  # [particle][axis]
    core_entry_time: NDArray[np.float32]
    snapshots: NDArray[np.float32]  # [time][particle][axis]
    states: NDArray[np.int16] | None = None  # [time][particle], and −1 once it has ended


@dataclass(frozen=True, eq=False)
class TimeCounts:
    """How many particles each sink took between ``edges``, and their moments, [sink][bin]."""

    edges: Array
    counts: Counts
    means: Array
    variances: Array
    first_shown: int  # the edge at which the curves begin


@dataclass(frozen=True, kw_only=True, eq=False)
class Ensemble:
    """A particle run. Counts cover every particle and are cumulative, except ``in_core``.

    ``tracks`` is on rank 0 only. ``unstable_steps`` counts velocity updates that amplified.
    """

    count: int
    bottom: Counts  # [time][x] or [time][x][z]
    by_wall: dict[str, Counts]  # sink → [time]
    by_time: TimeCounts | None
    trapped: Counts
    in_core: Counts
    entered_core: Counts
    sealed: int | None
    revision: int
    steps: int
    unstable_steps: int
    threads: int
    seconds: float
    warnings: tuple[str, ...] = ()
    tracks: Tracks | None = None
    visits: Visits | None = None
    net: NetAmounts | None = None
    sightings: Sightings | None = None
    in_state: dict[str, Counts] = field(default_factory=dict)  # state → [time]

    @property
    def unfinished(self) -> float:
        """The share of the source's particles that may yet reach a sink after the last time."""
        ended = sum(int(counts[-1]) for counts in (*self.by_wall.values(), self.trapped))
        return (self.count - ended - (self.sealed or 0)) / self.count
