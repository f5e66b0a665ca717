"""Share a search among ranks. All follow the same path, and share out the solves on the way."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from fpcloak.runtime.mpi import together

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def parallel_map[J, T](comm: "Intracomm", task: Callable[[J], T], jobs: Sequence[J]) -> list[T]:
    """Share the jobs among the ranks, and return all their results on every rank. Collective."""
    with together(comm):
        mine = [task(job) for job in jobs[comm.rank :: comm.size]]
    parts = comm.allgather(mine) if comm.size > 1 else [mine]
    return [parts[n % comm.size][n // comm.size] for n in range(len(jobs))]


def each_start[J, T](
    comm: "Intracomm", search: Callable[[J, "Intracomm"], T], starts: Sequence[J]
) -> list[T]:
    """Search from each start, and return all the results on every rank. Collective.

    Ranks take whole searches in turn, and share those that are left over.
    """
    from mpi4py import MPI

    whole = len(starts) - len(starts) % comm.size
    alone = parallel_map(comm, lambda start: search(start, MPI.COMM_SELF), starts[:whole])
    return alone + [search(start, comm) for start in starts[whole:]]
