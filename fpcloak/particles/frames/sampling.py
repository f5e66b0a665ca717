"""This module records trajectories on all threads and ranks, unless they would take days."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.answers.solutions import DIFFUSING
from fpcloak.model.case import Case
from fpcloak.particles.frames.recorders import Recorder, recorder_for
from fpcloak.particles.scheme_choice import scheme_warnings
from fpcloak.particles.workers import run_all
from fpcloak.runtime.mpi import together
from fpcloak.runtime.progress import Progress
from fpcloak.runtime.resources import require_memory

# Chunks depend on the request alone. There are about so many, unless they would be too small to
# fill the kernels' lanes, or would hold too many positions.
_CHUNKS, _SMALLEST_CHUNK, _LARGEST_CHUNK, _POSITIONS_OF_A_CHUNK = 16, 64, 4096, 2**22
# What a chunk needs for each of its positions while it runs.
_WORKING_BYTES = 100
# The positions are kept as an array, and also as the rows of a table.
_COPIES = 4
# The trial's particles have numbers beyond those of any run.
_FIRST_OF_THE_TRIAL, _TRIAL = 2**42, 16
# Each trial is so many times as long as the one before, from this time [L²/D0] on.
_GROWTH, _SHORTEST_TRIAL = 4, 1e-9
# Predicted processor times [s]: of the last trial, of that before a refusal, and of the run.
_SECONDS_OF_A_TRIAL, _BEFORE_A_REFUSAL, _MOST_SECONDS = 0.01, 0.5, 86_400
_NOISE = 1  # tells its random numbers from those of the starts


class Recording(NamedTuple):
    """Trajectories in the case's units, from t = 0."""

    positions: Array  # [particle][frame][axis]
    states: NDArray[np.int16]  # [particle][frame], or [particle][0] if the case has none
    warnings: list[str]


def require_room(case: Case, count: int, frames: int, comm: MPI.Intracomm, threads: int) -> None:
    """Refuse trajectories that would not fit in memory. Collective."""
    kept = count * (_COPIES * 8 * case.box.dimension + 2 * bool(case.states))
    working = min(count, threads * _chunk_size(count, frames)) * _WORKING_BYTES
    purpose = f"{count:,} trajectories of {frames:,} frames"
    require_memory(frames * (kept + working), purpose, "Lower count or frames.", comm)


def record(
    case: Case,
    count: int,
    frames: int,
    noise: float,
    comm: MPI.Intracomm,
    threads: int,
    progress: Progress,
) -> Recording:
    """Record trajectories whose interval is the case's first output time. Collective."""
    times: Array = case.times[0] / case.box.time_scale * np.arange(1.0, frames)
    size = _chunk_size(count, frames)
    chunks = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    with together(comm):
        recorder = recorder_for(case)
        _require_little_work(recorder, times, count, len(chunks))
        positions = np.empty((count, frames, case.box.dimension))
        states = np.empty((count, frames if case.states else 0), dtype=np.int16)

    def fill(chunk: slice, stop: Any) -> tuple[int, int, int]:
        """Fill in a chunk, and return the rank, the unstable steps and the entries of a core."""
        starts, log, _ = recorder.record(times, chunk.start, chunk.stop - chunk.start, stop)
        own = positions[chunk]
        own[:, 0], own[:, 1:] = starts[:, : case.box.dimension], log.snapshots.swapaxes(0, 1)
        own[:] = case.box.to_case(own)
        if noise:
            random = np.random.default_rng([case.particles.seed, chunk.start, _NOISE])
            own += random.normal(0, noise, own.shape)
        if case.states:
            states[chunk, 0], states[chunk, 1:] = case.timetable.start_state, log.states.T
        return comm.rank, int(log.steps[1]), int((log.entry_stage >= 0).sum())

    jobs = [partial(fill, chunk) for chunk in chunks]
    ranks, unstable, entered = zip(*run_all(jobs, comm, threads, progress=progress), strict=True)
    for chunk, rank in zip(chunks, ranks, strict=True):
        comm.Bcast(positions[chunk], rank)
        comm.Bcast(states[chunk], rank)
    warnings = [*recorder.warnings, *scheme_warnings(case, sum(unstable), sum(entered))]
    return Recording(positions, states, warnings)


def _chunk_size(count: int, frames: int) -> int:
    usual = min(max(count // _CHUNKS, _SMALLEST_CHUNK), _LARGEST_CHUNK)
    return max(min(usual, _POSITIONS_OF_A_CHUNK // frames), 1)


def _require_little_work(recorder: Recorder, times: Array, count: int, chunks: int) -> None:
    """Refuse a run that would take days, by the counted steps of ever longer trials.

    Particles that outlive a trial are taken to go on at its pace until the last frame. So before a
    refusal, trials go on for longer, to see whether a sink takes them.
    """
    case, stop = recorder.case, np.zeros(1, dtype=np.uint8)
    horizon = min(times[0], _SHORTEST_TRIAL)
    while True:
        own = times[times <= horizon] if horizon >= times[0] else np.array([horizon])
        _, log, work = recorder.record(own, _FIRST_OF_THE_TRIAL, _TRIAL, stop)
        is_alive = log.fate == DIFFUSING
        lived = max(np.where(is_alive, own[-1], log.exit_time).sum(), 1e-300)
        growth = 1 + is_alive.sum() * (times[-1] - own[-1]) / lived
        seconds = (work.of_steps * count / _TRIAL + work.of_rounds * chunks) * growth
        may_fall = seconds > _MOST_SECONDS and case.sinks
        is_enough = sum(work) > (_BEFORE_A_REFUSAL if may_fall else _SECONDS_OF_A_TRIAL)
        if is_enough or horizon >= times[-1] or not is_alive.any():
            break
        horizon *= _GROWTH
    if seconds > _MOST_SECONDS:
        is_fixed = case.mass > 0 or case.particles.scheme != "adaptive"
        raise InputError(
            f"These trajectories would take about {seconds / 86_400:.2g} days of processor time. "
            f"Lower count, frames or interval{'' if case.is_static else ', or the fastest rate'}, "
            f"or raise particles.{'dt' if is_fixed else 'tolerance'}."
        )
