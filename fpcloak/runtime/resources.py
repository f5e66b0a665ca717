"""How many cores and how much memory this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fpcloak.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_CGROUP = Path("/sys/fs/cgroup")


def _cgroup_numbers(*names: str) -> list[int]:
    """The numbers in these control-group files, or none if they set no limit."""
    with suppress(OSError, ValueError):
        values = [int(word) for name in names for word in (_CGROUP / name).read_text().split()]
        if min(values) > 0:
            return values
    return []


def _allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _on_this_node[T](comm: "Intracomm", value: T) -> list[T]:
    """The values of the ranks that share this rank's memory. Collective."""
    if comm.size == 1:  # threads may be here together, which MPI does not allow
        return [value]
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    values = node.allgather(value)
    node.Free()
    return values


def threads_per_rank(comm: "Intracomm", wanted: int | None = None) -> int:
    """At most ``wanted`` threads, such that the ranks of a node fit its cores. Collective."""
    mine = _allowed_cores()
    neighbours = _on_this_node(comm, mine)
    limits = [len(mine) // sum(1 for cores in neighbours if cores & mine)]
    quota = _cgroup_numbers("cpu.max") or _cgroup_numbers(
        "cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"
    )
    if quota:
        limits.append(math.ceil(quota[0] / quota[1]) // len(neighbours))
    if wanted is not None:
        limits.append(wanted)
    else:
        names = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")
        limits += [int(value) for name in names if (value := os.environ.get(name, "")).isdigit()]
    return max(1, min(limits))


def layout(threads: int, ranks: int) -> str:
    return f"{threads} thread{'s' * (threads > 1)} × {ranks} rank{'s' * (ranks > 1)}"


def require_memory(needed: float, purpose: str, remedy: str) -> None:
    """Refuse at once a job whose ``needed`` bytes this machine does not have."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = _cgroup_numbers("memory.max") + _cgroup_numbers("memory/memory.limit_in_bytes")
    available = min([physical, *limits])
    if needed > available:
        raise InputError(
            f"{purpose} would need about {needed / 1e9:.3g} GB, and this machine allows "
            f"{available / 1e9:.3g} GB. {remedy}"
        )
