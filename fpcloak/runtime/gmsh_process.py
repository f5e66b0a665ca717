"""Run gmsh in a process of its own, since a hard geometry can make it hang or abort."""

import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from fpcloak.errors import InstallationError, UnfitMesh
from fpcloak.runtime.gmsh_session import ALWAYS, load_gmsh


class GmshStalled(UnfitMesh):
    """gmsh was stopped, since one call took too long."""


@dataclass(frozen=True)
class _Remote:
    """This stands for the gmsh module in the other process, or for something in that module."""

    _connection: Connection
    _process: subprocess.Popen
    _patience: float
    _names: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> "_Remote":
        return replace(self, _names=(*self._names, name))

    def __call__(self, *arguments: Any) -> Any:
        try:
            self._connection.send((self._names, arguments, self._patience))
            succeeded, value = self._connection.recv()
        except (EOFError, ConnectionError) as error:
            if self._process.wait() == -signal.SIGPROF:
                raise GmshStalled(f"gmsh did not finish in {self._patience:.0f} s") from error
            raise UnfitMesh("gmsh aborted") from error
        if not succeeded:
            raise UnfitMesh(f"gmsh failed ({value})")
        return value


@contextmanager
def separate_gmsh(options: Mapping[str, float], patience: float) -> Iterator[Any]:
    """Yield gmsh with an empty model and these options. Its failures become ``UnfitMesh``.

    So does a call that takes over ``patience`` seconds of processor time. Arguments are positional.
    """
    ours, theirs = Pipe()
    ours.send(sys.path)
    server, silent = Path(__file__).with_name("gmsh_server.py"), subprocess.DEVNULL
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", str(server), str(theirs.fileno())],
            stdin=silent,
            stdout=silent,
            stderr=silent,
            pass_fds=[theirs.fileno()],
        )
    try:
        try:
            ours.recv()
        except (EOFError, ConnectionError) as error:
            load_gmsh()  # says why, if it does not load here either
            raise InstallationError(
                f"gmsh does not start in a process of its own, by {sys.executable}. Check the "
                "installation with 'fpcloak doctor'."
            ) from error
        gmsh = _Remote(ours, process, patience)
        for name, value in {**ALWAYS, **options}.items():
            gmsh.option.setNumber(name, value)
        yield gmsh
    finally:
        process.kill()
        process.wait()
        ours.close()
