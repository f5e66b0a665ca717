"""This module runs a case's particles on threads and ranks, with checkpoints and Ctrl-C."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fpcloak.model.answers.solutions import Ensemble
from fpcloak.model.case import Case
from fpcloak.particles.numerics.jit import Kernel
from fpcloak.particles.scheme_choice import scheme_for, scheme_warnings
from fpcloak.particles.tally import Tally
from fpcloak.particles.visits import visit_batches, visits_of
from fpcloak.particles.workers import Workers, run_all
from fpcloak.runtime.mpi import meet, together
from fpcloak.runtime.progress import Progress, silent

# Seconds between the ranks' synchronisations, and before the first checkpoint.
_SYNC_INTERVAL = 0.2
_FIRST_CHECKPOINT = 2.0


def simulate(
    case: Case,
    comm: MPI.Intracomm,
    threads: int,
    checkpoint: Path | None = None,
    progress: Progress = silent,
) -> Ensemble:
    """Run the case's particles, from ``checkpoint`` if it exists. Collective.

    SIGINT and SIGTERM write the checkpoint and raise KeyboardInterrupt on all ranks.
    """
    with together(comm):
        start = time.perf_counter() - Kernel.preparation_seconds
        scheme = scheme_for(case)
        scheme.compile()
        start += Kernel.preparation_seconds
        tally = Tally(case, scheme.chunk_size) if comm.rank == 0 else None
        if tally and checkpoint and checkpoint.exists():
            tally.restore(checkpoint)
    chunk_size, done = comm.bcast(tally and (tally.chunk_size, tally.arrays["done"]))
    earlier_seconds, next_save = tally.seconds if tally else 0.0, start + _FIRST_CHECKPOINT
    progress(int(done.sum()), len(done))
    with (
        _caught_signals() as signalled,
        Workers(case, replace(scheme, chunk_size=chunk_size), comm, threads) as workers,
    ):
        workers.distribute(np.flatnonzero(~done).tolist())
        finished = False
        while not finished:
            idle = workers.wait(_SYNC_INTERVAL)
            meet(comm)
            states = comm.allgather((idle, signalled.is_set()))
            finished, interrupted = all(s[0] for s in states), any(s[1] for s in states)
            workers.rebalance()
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
        except KeyboardInterrupt:
            if tally and checkpoint:
                tally.save(checkpoint)
            raise
    seconds = comm.bcast(earlier_seconds + time.perf_counter() - start)
    warnings = scheme_warnings(case, ensemble.unstable_steps, int(ensemble.entered_core[-1]))
    ensemble = replace(ensemble, seconds=seconds, warnings=(*scheme.warnings, *warnings))
    if not tally:
        return ensemble
    return replace(ensemble, tracks=tally.tracks(), visits=visits_of(case, batches))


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
