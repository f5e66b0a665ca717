"""Starting MPI, and keeping ranks in step when one of them fails."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from fpcloak.errors import ComputationError, FpcloakError, InstallationError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_LAUNCHER_SIZES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


def world() -> "Intracomm":
    """All ranks. Call it before importing DOLFINx or petsc4py, which need MPI loaded."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InstallationError(
            f"MPI does not load: {error}. Install one with 'pip install mpi4py mpich'."
        ) from error
    name = next((name for name in _LAUNCHER_SIZES if os.environ.get(name, "").isdigit()), None)
    if name and int(os.environ[name]) > 1 and MPI.COMM_WORLD.size == 1:
        raise InstallationError(
            f"The launcher started {os.environ[name]} processes ({name}), but each believes it is "
            f"rank 0 of 1: it belongs to another MPI than {MPI.get_vendor()[0]}. Use the mpirun "
            f"in {sys.prefix}/bin, or 'srun --mpi=pmi2'."
        )
    return MPI.COMM_WORLD


@contextmanager
def together(comm: "Intracomm") -> Iterator[None]:
    """If the block fails on any rank, raise on all. Collective; the block itself must not be."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        if comm.size == 1:
            raise
        failure = error
    message = failure
    if failure is not None and not isinstance(failure, FpcloakError):
        message = ComputationError(f"{type(failure).__name__} on rank {comm.rank}: {failure}")
    for shared in comm.allgather(message):
        if shared is not None:
            raise shared from failure


def on_root[T](comm: "Intracomm", task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and give every rank its value or its error. Collective."""
    with together(comm):
        value = task() if comm.rank == 0 else None
    return comm.bcast(value) if comm.size > 1 else value  # type: ignore[return-value]
