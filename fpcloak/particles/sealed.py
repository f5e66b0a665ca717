"""Once a particle that can reach no sink has forgotten its start, more time changes nothing.

So in a pocket, each interval between output times is cut to a number of its relaxation times.
"""

from collections.abc import Iterator

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.particles.box_table import Log

# What is left of the start after this many relaxation times is e⁻¹⁴, or 10⁻⁶.
_RELAXATIONS = 14


def groups_by_times(relaxation_times: Array, times: Array) -> Iterator[tuple[Counts, Array]]:
    """Yield each group of particles that can share their output times, with those times.

    The first group has the true times. In the others, each long interval is cut short.
    """
    intervals = np.diff(times, prepend=0)
    longest = 2 ** np.ceil(np.log2(_RELAXATIONS * relaxation_times))
    is_cut = longest < intervals.max()
    yield np.flatnonzero(~is_cut), times
    for limit in np.unique(longest[is_cut]):
        yield np.flatnonzero(longest == limit), np.minimum(intervals, limit).cumsum()


def merge(log: Log, members: Counts, part: Log) -> None:
    """Copy the log ``part``, of some ``members`` of a chunk, into the log of the whole chunk."""
    for name in ("fate", "exit_stage", "exit_time", "exit_position"):
        getattr(log, name)[members] = getattr(part, name)
    log.entry_stage[members], log.core_entry_time[members] = part.entry_stage, part.core_entry_time
    log.snapshots[:, members[: part.snapshots.shape[1]]] = part.snapshots
    log.states[:, members[: part.states.shape[1]]] = part.states
    log.in_state[:] += part.in_state
    log.in_core[:] += part.in_core
    log.steps[:] += part.steps
