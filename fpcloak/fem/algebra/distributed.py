"""Work with vectors of which each rank holds one stretch."""

from typing import Any

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Array, Counts


def summed_over(comm: MPI.Intracomm, local: Any) -> Any:
    """Return the sum of a number or an array over all ranks. Collective."""
    if comm.size == 1:
        return local
    summed = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed[()]


class Distributed:
    """Unknowns that are distributed have global numbers, which on this rank begin at ``start``."""

    comm: MPI.Intracomm = MPI.COMM_SELF
    start = 0

    @property
    def own_size(self) -> int:
        """The number of this rank's unknowns."""
        raise NotImplementedError

    def total(self, local: Any) -> Any:
        """Return the sum of a number or an array over all ranks. Collective."""
        return summed_over(self.comm, local)

    def spread(self, numbers: Counts, values: Array) -> Array:
        """Return the vector that has ``values`` at distinct global ``numbers``, and 0 elsewhere.

        All ranks must be given the same numbers and values.
        """
        vector = np.zeros(self.own_size)
        mine = (numbers >= self.start) & (numbers < self.start + len(vector))
        vector[numbers[mine] - self.start] = values[mine]
        return vector

    def pick(self, numbers: Counts, vector: Array) -> Array:
        """Return a vector's entries at these global numbers, on all ranks. Collective."""
        if self.comm.size == 1:
            return vector[numbers]
        values = np.zeros(len(numbers))
        mine = (numbers >= self.start) & (numbers < self.start + len(vector))
        values[mine] = vector[numbers[mine] - self.start]
        return self.total(values)
