"""How many cores and how much memory this process may use."""

import math
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from fpcloak.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_OLD_QUOTA = ("cpu.cfs_quota_us", "cpu.cfs_period_us")

# A limit, under the name of what sets it. Ranks that have the same name share that limit.
type Limits = dict[str, float]


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield this process's control group and those around it, in both versions of the hierarchy."""
    places = {"/"}
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                places.add(place)
    for own in map(PurePosixPath, sorted(places)):
        for group in (own, *own.parents):
            yield from (root / str(group).lstrip("/") for root in (_CGROUP, _CGROUP / controller))


def _numbers(group: Path, *names: str) -> list[int]:
    """Return the numbers in these files of a control group, or none if they set no limit."""
    with suppress(OSError, ValueError):
        values = [int(word) for name in names for word in (group / name).read_text().split()]
        if min(values) > 0:
            return values
    return []


def _core_limits() -> Limits:
    return {
        str(group): math.ceil(quota[0] / quota[1])
        for group in _control_groups("cpu")
        if (quota := _numbers(group, "cpu.max") or _numbers(group, *_OLD_QUOTA))
    }


def _memory_limits() -> Limits:
    return {"this machine": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")} | {
        f"the control group {group}": limit[0]
        for group in _control_groups("memory")
        if (limit := _numbers(group, "memory.max") or _numbers(group, "memory.limit_in_bytes"))
    }


def _sharers(comm: "Intracomm | None", limits: Limits) -> Counter[str]:
    """Return how many of this node's ranks are under each limit. Collective."""
    return Counter(name for each in _on_this_node(comm, limits) for name in each)


def allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _on_this_node[T](comm: "Intracomm | None", value: T) -> list[T]:
    """Return the ``value`` of each rank that shares this rank's memory. Collective."""
    if comm is None or comm.size == 1:  # threads may be here together, which MPI does not allow
        return [value]
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    values = node.allgather(value)
    node.Free()
    return values


def threads_per_rank(comm: "Intracomm", wanted: int | None = None) -> int:
    """Return the most threads, up to ``wanted``, with which a node's ranks fit it. Collective."""
    mine = allowed_cores()
    neighbours = _on_this_node(comm, mine)
    limits = [len(mine) // sum(1 for cores in neighbours if cores & mine)]
    quotas = _core_limits()
    sharers = _sharers(comm, quotas)
    limits += [int(cores) // sharers[group] for group, cores in quotas.items()]
    if wanted is not None:
        limits.append(wanted)
    else:
        names = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")
        limits += [int(value) for name in names if (value := os.environ.get(name, "")).isdigit()]
    return max(1, min(limits))


def layout(threads: int, ranks: int) -> str:
    return f"{threads} thread{'s' * (threads > 1)} × {ranks} rank{'s' * (ranks > 1)}"


def memory_per_rank(comm: "Intracomm") -> float:
    """Return the bytes of memory that each rank may use. Collective."""
    limits = _memory_limits()
    sharers = _sharers(comm, limits)
    return min(comm.allgather(min(limits[name] / sharers[name] for name in limits)))


def require_memory(
    needed: float, purpose: str, remedy: str, comm: "Intracomm | None" = None
) -> None:
    """Refuse at once a job in which each rank of ``comm`` needs too many bytes. Collective."""
    limits = _memory_limits()
    sharers = _sharers(comm, limits)
    tightest = min(limits, key=lambda name: limits[name] / sharers[name])
    total, refusal = needed * sharers[tightest], None
    if total > limits[tightest]:
        refusal = (
            f"{purpose} would need about {total / 1e9:.3g} GB, and {tightest} allows "
            f"{limits[tightest] / 1e9:.3g} GB. {remedy}"
        )
    if refusals := [each for each in (comm.allgather(refusal) if comm else [refusal]) if each]:
        raise InputError(refusals[0])
