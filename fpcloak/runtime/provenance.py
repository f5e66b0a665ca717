"""What a result was computed with."""

import hashlib
import platform
import sys
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from fpcloak.version import __version__

_LIBRARIES = ("numpy", "scipy", "mpi4py", "dolfinx", "petsc4py", "gmsh", "numba")


@cache
def processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def code_digest() -> str:
    """Return a digest of this package's source and of the libraries that its particles run on."""
    digest = hashlib.sha256(" ".join(map(metadata.version, ("numpy", "scipy", "numba"))).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:12]


def provenance(ranks: int) -> dict[str, Any]:
    """Return the date, the processor, the ranks and the versions of the libraries now loaded."""
    versions = {"fpcloak": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        if name in sys.modules:
            versions[name] = getattr(sys.modules[name], "__version__", "") or metadata.version(name)
    return {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "processor": processor(),
        "ranks": ranks,
        "versions": versions,
    }
