"""Running all particles of a case on threads and ranks, with checkpoints and a prompt Ctrl-C."""

import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue

import numpy as np
from mpi4py import MPI

from fpcloak.model.case import Case
from fpcloak.model.solutions import Ensemble
from fpcloak.particles.jit import Kernel
from fpcloak.particles.schemes.choice import Scheme, scheme_for, scheme_warnings
from fpcloak.particles.tally import Chunk, Tally, kept_particles
from fpcloak.runtime.mpi import meet, together
from fpcloak.runtime.progress import Progress, silent

# Seconds between the ranks' meetings, and before the first checkpoint.
_MEETING_INTERVAL = 0.2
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
    mine = np.flatnonzero(~done)[comm.rank :: comm.size]
    earlier_seconds, next_save = tally.seconds if tally else 0.0, start + _FIRST_CHECKPOINT
    progress(int(done.sum()), len(done))
    with (
        _caught_signals() as signalled,
        _Workers(replace(scheme, chunk_size=chunk_size), mine, threads) as workers,
    ):
        finished = False
        while not finished:
            idle = workers.wait(_MEETING_INTERVAL)
            meet(comm)
            states = comm.allgather((idle, signalled.is_set()))
            finished, interrupted = all(s[0] for s in states), any(s[1] for s in states)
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
    warnings = scheme_warnings(case, ensemble.unstable_steps, int(ensemble.entered_core[-1]))
    tracks = tally.tracks() if tally else None
    return replace(ensemble, warnings=(*scheme.warnings, *warnings), tracks=tracks)


class _Workers:
    """Threads that work through this rank's chunks while the main thread talks to other ranks."""

    def __init__(self, scheme: Scheme, indices: np.ndarray, threads: int) -> None:
        self._scheme, self._indices = scheme, iter(indices)
        self._stop = np.zeros(1, dtype=np.uint8)
        self._turn = threading.Lock()
        self._finished: SimpleQueue[Chunk] = SimpleQueue()
        self._pool = ThreadPoolExecutor(threads)
        self._jobs = [self._pool.submit(self._work) for _ in range(threads)]

    def __enter__(self) -> "_Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._stop[0] = 1
        self._pool.shutdown()

    def _work(self) -> None:
        case, size = self._scheme.scaled.case, self._scheme.chunk_size
        while True:
            with self._turn:
                index = int(next(self._indices, -1))
            if index < 0:
                return
            count = min(size, case.particles.count - index * size)
            kept = int(np.clip(kept_particles(case) - index * size, 0, count))
            log = self._scheme.run(index * size, count, kept, self._stop)
            if self._stop[0]:
                return
            self._finished.put(Chunk.of(index, log, case))

    def wait(self, seconds: float) -> bool:
        """Whether all work was done within that time."""
        return not wait(self._jobs, seconds).not_done

    def collect(self) -> list[Chunk]:
        for job in self._jobs:
            if job.done():
                job.result()  # raises what the thread raised
        return [self._finished.get() for _ in range(self._finished.qsize())]


@contextmanager
def _caught_signals() -> Iterator[threading.Event]:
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
