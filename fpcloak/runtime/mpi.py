"""Starting MPI, and keeping ranks in step when one of them fails."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import TracebackType
from typing import TYPE_CHECKING

from fpcloak.errors import ComputationError, FpcloakError, InstallationError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm, Request

    from fpcloak.arrays import Counts

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_SLURM_SIZE = "SLURM_STEP_NUM_TASKS"
# How long [s] a failed rank waits to hear that the others have failed too.
_WAIT_FOR_OTHERS = 5.0
_FAILED = 32_001


def launcher_variable() -> str | None:
    """Return the name of the variable that holds the number of ranks, if a launcher set one."""
    names = [*_LAUNCHER_SIZES, _SLURM_SIZE] if _is_one_of_slurm_s_tasks() else _LAUNCHER_SIZES
    return next((name for name in names if os.environ.get(name, "").isdigit()), None)


def _is_one_of_slurm_s_tasks() -> bool:
    """Return whether srun started copies of this process, and not just the shell that it runs in.

    An interactive shell is task 0 of its step, and hands on the step's size to every command.
    """
    if os.environ.get("SLURM_PROCID", "0") != "0":
        return True
    has_a_rank = "PMIX_RANK" in os.environ or "PMI_RANK" in os.environ
    return has_a_rank and "SLURM_PTY_PORT" not in os.environ


@cache
def world() -> "Intracomm":
    """Return the communicator of all ranks. Call it before importing DOLFINx or petsc4py.

    Those need MPI to be loaded already.
    """
    name = launcher_variable()
    launched = int(os.environ[name]) if name else 1
    # MPICH aborts when it is started under Open MPI's launcher, so look before starting it.
    careful = name == "OMPI_COMM_WORLD_SIZE" and "mpi4py.MPI" not in sys.modules
    try:
        import mpi4py

        if careful:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InstallationError(
            f"MPI does not load: {error}. Install one with 'pip install mpi4py mpich'."
        ) from error
    if careful and MPI.get_vendor()[0] == "Open MPI":
        MPI.Init_thread()
    if (name and not MPI.Is_initialized()) or (launched > 1 and MPI.COMM_WORLD.size == 1):
        raise InstallationError(
            f"The launcher started {launched} processes ({name}), but each would be rank 0 of 1: "
            f"it belongs to another MPI than {MPI.get_vendor()[0]}. "
            f"Use the mpirun in {sys.prefix}/bin, or 'srun --mpi=pmi2'."
        )
    if MPI.COMM_WORLD.size > 1:
        _end_all_ranks_on_uncaught_errors(MPI.COMM_WORLD)
    return MPI.COMM_WORLD


def is_root() -> bool:
    """Return whether this process is MPI's rank 0, the one that should print and draw.

    Without ``mpirun`` there is one process, and it is rank 0.

    Examples
    --------
    >>> import fpcloak as fp
    >>> if fp.is_root():
    ...     print("Said once, however many ranks there are.")
    Said once, however many ranks there are.
    """
    return world().rank == 0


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
    if comm.size == 1:
        return
    message = failure
    if failure is not None and not isinstance(failure, FpcloakError):
        message = ComputationError(f"{type(failure).__name__} on rank {comm.rank}: {failure}")
    meet(comm)
    for shared in comm.allgather(message):
        if shared is not None:
            raise shared from failure


def on_root[T](comm: "Intracomm", task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and give every rank its value or its error. Collective."""
    with together(comm):
        value = task() if comm.rank == 0 else None
    return comm.bcast(value) if comm.size > 1 else value  # type: ignore[return-value]


def meet(comm: "Intracomm") -> None:
    """Wait for all ranks, asleep. MPI's own barrier spins, which takes a core from the others."""
    _sleep_until(comm.Ibarrier())


def numbers_of_all(comm: "Intracomm", *numbers: int) -> "Counts":
    """Return the whole numbers of all ranks as [number][rank]. It waits asleep. Collective."""
    import numpy as np

    mine, every = np.array(numbers, np.int64), np.empty((comm.size, len(numbers)), np.int64)
    _sleep_until(comm.Iallgather(mine, every))
    return every.T


def _sleep_until(request: "Request") -> None:
    start = time.monotonic()
    while not request.Test():
        if time.monotonic() - start > 1e-3:
            time.sleep(1e-3)


def _all_have_failed(comm: "Intracomm") -> bool:
    """Return whether all other ranks have failed too. Only a rank that has failed calls it.

    It uses messages between pairs of ranks, since the others may be in any collective.
    """

    def arrives(source: int, deadline: float) -> bool:
        while not comm.Iprobe(source, _FAILED):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
        return comm.recv(source=source, tag=_FAILED)

    # Low ranks give up first, so that usually only one of them speaks.
    deadline = time.monotonic() + _WAIT_FOR_OTHERS + min(comm.rank, 20) / 2
    if comm.rank > 0:
        comm.send(True, 0, _FAILED)
        return arrives(0, deadline)
    if not all(arrives(rank, deadline) for rank in range(1, comm.size)):
        return False
    for rank in range(1, comm.size):
        comm.send(True, rank, _FAILED)
    return True


def _abort_if_alone(comm: "Intracomm", error: BaseException, tell: Callable[[], None]) -> None:
    if comm.size > 1 and not _all_have_failed(comm):
        tell()
        sys.stderr.flush()
        time.sleep(0.1)  # the launcher must forward the message before it kills us
        comm.Abort(getattr(error, "exit_status", ComputationError.exit_status))


@contextmanager
def all_or_none(comm: "Intracomm") -> Iterator[None]:
    """Raise an error that all ranks share. Any other ends the job, or the rest would hang."""
    try:
        yield
    except Exception as error:
        message = f"fpcloak: rank {comm.rank} failed: {type(error).__name__}: {error}"
        _abort_if_alone(comm, error, lambda: print(message, file=sys.stderr))
        raise


def _end_all_ranks_on_uncaught_errors(comm: "Intracomm") -> None:
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        _abort_if_alone(comm, error, lambda: previous(kind, error, trace))
        if comm.rank == 0:
            previous(kind, error, trace)

    sys.excepthook = hook
