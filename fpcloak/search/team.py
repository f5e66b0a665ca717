"""The ranks of a search. All follow the same path, and share out the solves on the way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fpcloak.arrays import Array
from fpcloak.runtime.mpi import together

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# Across a change of mesh, a step is this many times as long.
_LONG_STEP = 1000.0


def spread[J, T](comm: "Intracomm", task: Callable[[J], T], jobs: Sequence[J]) -> list[T]:
    """The results of all jobs, on every rank. Collective."""
    with together(comm):
        mine = [task(job) for job in jobs[comm.rank :: comm.size]]
    parts = comm.allgather(mine) if comm.size > 1 else [mine]
    return [parts[n % comm.size][n // comm.size] for n in range(len(jobs))]


def each_start[J, T](
    comm: "Intracomm", search: Callable[[J, "Intracomm"], T], starts: Sequence[J]
) -> list[T]:
    """Ranks take whole searches in turn, and share those that are left over. Collective."""
    from mpi4py import MPI

    whole = len(starts) - len(starts) % comm.size
    alone = spread(comm, lambda start: search(start, MPI.COMM_SELF), starts[:whole])
    return alone + [search(start, comm) for start in starts[whole:]]


@dataclass(frozen=True)
class Differences:
    """The derivatives of a vector in some ``coordinates`` of the unit cube.

    Where a coordinate gets a new mesh, it needs long ``steps`` to either side.
    """

    coordinates: list[int]
    steps: list[float]
    remeshes: list[bool]

    def of(self, values: Callable[[list[Array]], list[Array | None]], point: Array) -> Array:
        """[entry][coordinate]. ``values`` takes many points at once, and has None if one fails."""
        points = [point]
        for coordinate, step, remeshes in zip(*vars(self).values(), strict=True):
            move = np.eye(1, len(point), coordinate)[0] * (_LONG_STEP if remeshes else 1) * step
            above, below = (
                each if 0 <= each[coordinate] <= 1 else point
                for each in (point + move, point - move)
            )
            points += [above, below if remeshes or above is point else point]
        found, columns = values(points), []
        for number, coordinate in enumerate(self.coordinates):
            pair = [n if found[n] is not None else 0 for n in (2 * number + 1, 2 * number + 2)]
            above, below = (np.asarray(found[n]) for n in pair)
            length = points[pair[0]][coordinate] - points[pair[1]][coordinate]
            columns.append((above - below) / (length or np.inf))
        return np.transpose(columns)
