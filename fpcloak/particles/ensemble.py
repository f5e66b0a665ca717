"""This module runs a case's particles on threads and ranks, with checkpoints and Ctrl-C."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fpcloak.model.answers.solutions import Ensemble
from fpcloak.model.case import Case
from fpcloak.model.lowered_count import LoweredCount
from fpcloak.particles.feeding import with_multiples
from fpcloak.particles.net_amounts import net_amounts
from fpcloak.particles.numerics.jit import Kernel
from fpcloak.particles.pilot import lowered_count
from fpcloak.particles.scheme_choice import Scheme, scheme_for, scheme_warnings
from fpcloak.particles.sightings import Seen, sighting_jobs, sightings_of
from fpcloak.particles.tally import Tally
from fpcloak.particles.visits import visit_batches, visits_of
from fpcloak.particles.workers import Workers, run_all
from fpcloak.runtime.mpi import numbers_of_all, together
from fpcloak.runtime.progress import Progress, silent

# Seconds between the ranks' synchronisations, and before the first checkpoint.
_SYNC_INTERVAL = 0.2
_FIRST_CHECKPOINT = 2.0
_SYNCS_PER_COUNT = 5


def simulate(
    case: Case,
    comm: MPI.Intracomm,
    threads: int,
    checkpoint: Path | None = None,
    progress: Progress = silent,
    budget: float = math.inf,
) -> tuple[Ensemble, LoweredCount | None]:
    """Run the case's particles, from ``checkpoint`` if it exists. Collective.

    A new run lowers its count to fit ``budget`` [s] of processor time, and also returns how.
    SIGINT and SIGTERM write the checkpoint and raise KeyboardInterrupt on all ranks.
    """
    with together(comm):
        start = time.perf_counter() - Kernel.preparation_seconds
        scheme = scheme_for(case)
        scheme.compile()
        start += Kernel.preparation_seconds
        scheme = with_multiples(scheme)
    tally = _tally_to_continue(case, scheme, comm, checkpoint, budget)
    chunk_size, part_size, lowered, done = comm.bcast(
        tally and (tally.chunk_size, tally.part_size, tally.lowered, tally.arrays["done"])
    )
    if lowered:
        case = tally.case if tally else lowered.applied_to(case)
    earlier_seconds, next_save = tally.seconds if tally else 0.0, start + _FIRST_CHECKPOINT
    progress(int(done.sum()), len(done))
    with (
        _caught_signals() as signalled,
        Workers(case, replace(scheme, chunk_size=chunk_size), part_size, comm, threads) as workers,
    ):
        workers.distribute(np.flatnonzero(~done).tolist(), comm.rank)
        for interrupted in _moments_to_count(workers, comm, signalled):
            with together(comm):
                chunks = workers.collect()
            gathered = comm.gather(chunks)
            with together(comm):
                if tally and gathered:
                    for chunk in (chunk for part in gathered for chunk in part):
                        tally.add(chunk)
                    now = time.perf_counter()
                    tally.seconds = earlier_seconds + now - start
                    progress(int(tally.arrays["done"].sum()), len(done))
                    if checkpoint and (interrupted or now > next_save):
                        tally.save(checkpoint)
                        # Checkpoints take at most a fiftieth of the time.
                        next_save = now + max(_FIRST_CHECKPOINT, 50 * (time.perf_counter() - now))
            if interrupted:
                raise KeyboardInterrupt

        ensemble = comm.bcast(tally and tally.ensemble(threads))
        try:
            batches = run_all(
                visit_batches(case, scheme, ensemble), comm, threads, signalled.is_set
            )
            with together(comm):
                jobs = sighting_jobs(case, scheme)
            seen = run_all(jobs, comm, threads, signalled.is_set) if jobs else []
        except KeyboardInterrupt:
            if tally and checkpoint:
                tally.save(checkpoint)
            raise
    if seen or case.is_fed:
        ensemble = _with_amounts(ensemble, scheme, tally, seen, comm)
    seconds = comm.bcast(earlier_seconds + time.perf_counter() - start)
    warnings = scheme_warnings(case, ensemble.unstable_steps, int(ensemble.entered_core[-1]))
    ensemble = replace(ensemble, seconds=seconds, warnings=(*scheme.warnings, *warnings))
    if tally and case.start_amount:
        ensemble = replace(ensemble, tracks=tally.tracks(), visits=visits_of(case, batches))
    return ensemble, lowered


def _with_amounts(
    ensemble: Ensemble, scheme: Scheme, tally: Tally | None, seen: list[Seen], comm: MPI.Intracomm
) -> Ensemble:
    """Return the ensemble with what reservoirs and probes add. Collective."""
    net, sightings, shared = None, None, None
    with together(comm):
        if tally and tally.case.is_fed:
            net = net_amounts(scheme, ensemble, tally.arrays)
        if tally and (sightings := sightings_of(scheme, seen, tally.tracks())):
            shared = replace(sightings, supplied=None)  # its points stay on rank 0
    net, shared = comm.bcast((net, shared))
    return replace(ensemble, net=net, sightings=sightings or shared)


def _tally_to_continue(
    case: Case, scheme: Scheme, comm: MPI.Intracomm, checkpoint: Path | None, budget: float
) -> Tally | None:
    """Return on rank 0 the checkpoint's tally, or an empty one within the budget. Collective."""
    with together(comm):
        tally = Tally(case, scheme) if comm.rank == 0 else None
        resumes = tally and checkpoint and checkpoint.exists() and tally.restore(checkpoint)
    if budget == math.inf or comm.bcast(resumes):
        return tally
    with _caught_signals() as signalled:
        lowered = lowered_count(scheme, case.particles.count, budget, comm, signalled.is_set)
    with together(comm):
        if tally and lowered:
            tally = Tally(lowered.applied_to(case), scheme, lowered)
    return tally


def _moments_to_count(
    workers: Workers, comm: MPI.Intracomm, signalled: threading.Event
) -> Iterator[bool]:
    """Wait for the workers, and yield whether a signal came each time that chunks are due.

    The last time is when all are done. MPI's blocking calls spin, and take a core from a worker, so
    in between the ranks only swap a few numbers, asleep. Collective.
    """
    for turn in count(1):
        is_idle = workers.wait(_SYNC_INTERVAL)
        idle, signals, waiting, running = numbers_of_all(
            comm, is_idle, signalled.is_set(), workers.waiting, workers.running
        )
        workers.rebalance(waiting, running)
        if idle.all() or signals.any() or comm.size == 1 or turn % _SYNCS_PER_COUNT == 0:
            yield bool(signals.any())
        if idle.all():
            return


@contextmanager
def _caught_signals() -> Iterator[threading.Event]:
    """Within this context, SIGINT and SIGTERM only set the event that it yields.

    Outside the main thread, signals are left alone.
    """
    signalled = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield signalled
        return
    numbers = (signal.SIGINT, signal.SIGTERM)
    handlers = [signal.signal(number, lambda *_: signalled.set()) for number in numbers]
    try:
        yield signalled
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
