"""Each rank runs its chunks on threads, and the ranks share the chunks out fairly."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from queue import SimpleQueue
from threading import Lock

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fpcloak.arrays import Counts
from fpcloak.model.case import Case
from fpcloak.particles.feeding import supplied_sums
from fpcloak.particles.scheme_choice import Scheme
from fpcloak.particles.tally import Chunk, kept_particles
from fpcloak.runtime.mpi import meet, together
from fpcloak.runtime.progress import Progress, silent


class Workers:
    """Threads that work through this rank's chunks while the main thread talks to other ranks."""

    def __init__(
        self, case: Case, scheme: Scheme, part_size: int, comm: MPI.Intracomm, threads: int
    ) -> None:
        self._case, self._part_size = case, part_size
        self._scheme, self._comm, self._threads = scheme, comm, threads
        self._stop = np.zeros(1, dtype=np.uint8)
        self._lock = Lock()
        self._waiting: deque[int] = deque()
        self._finished: SimpleQueue[Chunk] = SimpleQueue()
        self._pool = ThreadPoolExecutor(threads)
        self._jobs: list[Future[None]] = []

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._stop[0] = 1
        self._pool.shutdown()

    @property
    def waiting(self) -> int:
        """The number of this rank's chunks that no thread has begun."""
        return len(self._waiting)

    @property
    def running(self) -> int:
        """The number of this rank's threads that are at work."""
        return sum(job.running() for job in self._jobs)

    def distribute(self, indices: list[int], turn: int) -> None:
        """Start on the chunks that are dealt in this ``turn``, from a list that all ranks share."""
        self._waiting.extend(indices[turn :: self._comm.size])
        self._jobs += [self._pool.submit(self._work) for _ in range(self._threads)]

    def rebalance(self, waiting: Counts, running: Counts) -> None:
        """Deal the waiting chunks again if a rank is running short, idle ranks first. Collective.

        ``waiting`` and ``running`` have the numbers of all ranks.
        """
        loads = waiting + running
        if not (waiting[loads > 2 * loads.min() + 1]).any():
            return
        with self._lock:
            returned, self._waiting = list(self._waiting), deque()
        indices = sorted(index for part in self._comm.allgather(returned) for index in part)
        self.distribute(indices, np.argsort(running, kind="stable").tolist().index(self._comm.rank))

    def _work(self) -> None:
        """Run waiting chunks on this thread, until none is left or the run is stopped."""
        case, size, chunk_size = self._case, self._part_size, self._scheme.chunk_size
        while True:
            with self._lock:
                if not self._waiting:
                    return
                index = self._waiting.popleft()
            offset = index * size % chunk_size
            first = index * size - offset
            count = min(chunk_size, case.particles.count - first)
            part = range(count)[offset : offset + size]
            kept = int(np.clip(kept_particles(case) - index * size, 0, len(part)))
            log = self._scheme.run(first, count, kept, self._stop, part)
            counted = range(first + part.start, first + part.stop)
            supplied, steps = supplied_sums(self._scheme, counted, self._stop)
            log.steps[0] += steps
            if self._stop[0]:
                return
            self._finished.put(Chunk.of(index, log, case, supplied))

    def wait(self, seconds: float) -> bool:
        """Wait for at most so many seconds, and return whether all of this rank's work is done."""
        return not wait(self._jobs, seconds).not_done

    def collect(self) -> list[Chunk]:
        """Return the chunks that have finished since the last call, or raise a thread's error."""
        for job in [job for job in self._jobs if job.done()]:
            self._jobs.remove(job)
            job.result()  # raises what the thread raised
        return [self._finished.get() for _ in range(self._finished.qsize())]


def run_all[T](
    jobs: Sequence[Callable[[NDArray[np.uint8]], T]],
    comm: MPI.Intracomm,
    threads: int,
    is_interrupted: Callable[[], bool] = bool,
    progress: Progress = silent,
) -> list[T]:
    """Run the jobs on all ranks and threads, and return their values in order. Collective.

    Each job takes the flag that stops it, and every rank gets all the values.
    """
    stop = np.zeros(1, dtype=np.uint8)
    with together(comm), ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(job, stop) for job in jobs[comm.rank :: comm.size]]
            while (waiting := wait(futures, 0.2).not_done) and not is_interrupted():
                progress(len(futures) - len(waiting), len(futures))
        finally:
            stop[0] = 1
        mine = [future.result() for future in futures]
    meet(comm)
    if any(comm.allgather(is_interrupted())):
        raise KeyboardInterrupt
    parts = comm.allgather(mine)
    return [parts[index % comm.size][index // comm.size] for index in range(len(jobs))]
