"""Long paths run in batches that are spread over the threads and the ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.model.lowered_count import LoweredCount, budget_of
from fpcloak.particles.transport.pore_space import PoreSpace
from fpcloak.particles.workers import run_all
from fpcloak.runtime.progress import Progress, silent

# With states or time a batch moves in rounds, each of which has a cost of its own.
BATCH, BATCH_IN_ROUNDS, _STREAMS_OF_A_BATCH = 256, 2048, 2**24
_FEWEST_PATHS = 64

# Points, their zones, the first of the batch's own random streams, and the flag that stops it →
# values [path]…, and the number of steps.
type Walk = Callable[[Array, Counts, int, NDArray[np.uint8]], tuple[Array, int]]


@dataclass(eq=False)
class Paths:
    """A runner of long paths in batches, which counts their steps.

    No two batches share a random stream, and none depends on the rank or thread that runs it.
    """

    pores: PoreSpace
    seed: int
    comm: MPI.Intracomm
    threads: int
    batch: int
    steps: int = 0
    batches: int = 0
    lowered: LoweredCount | None = None

    def choose_count(self, case: Case, one_in: int, path_seconds: float) -> int:
        """Return the number of paths, which is one for every ``one_in`` of ``particles.count``.

        A count that is not stated is first lowered, by the predicted processor time of a path.
        """
        self.lowered = LoweredCount.within(
            budget_of(case), case.particles.count, path_seconds / one_in, _FEWEST_PATHS * one_in
        )
        return max((self.lowered or case.particles).count // one_in, _FEWEST_PATHS)

    def run(self, walk: Walk, chosen: Counts, progress: Progress = silent) -> tuple[Array, float]:
        """Apply ``walk`` to the ``chosen`` points of the pore space, in batches. Collective.

        It returns the values of all paths, and the mean number of steps of a path.
        """
        jobs = []
        for part in np.array_split(chosen, -(-len(chosen) // self.batch)):
            first, self.batches = self.batches * _STREAMS_OF_A_BATCH, self.batches + 1
            jobs.append(partial(walk, self.pores.points[part], self.pores.zones[part], first))
        values, steps = zip(*run_all(jobs, self.comm, self.threads, progress=progress), strict=True)
        self.steps += sum(steps)
        return np.concatenate(values), sum(steps) / len(chosen)


def require_few_enough(steps: float, most: float, purpose: str) -> None:
    """Refuse a run in which a particle needs over ``most`` steps for this ``purpose``."""
    if steps > most:
        raise InputError(
            f"A particle would need over {most:.0e} steps {purpose}, so the paths would take many "
            'hours. Use --method solve (in Python, method="solve"), or raise particles.tolerance.'
        )
