"""Helpers shared by the tests."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent


def launch(*arguments, ranks=1, timeout=180, env=None, cwd=None):
    """Run Python with these arguments, under mpirun if there is more than one rank."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        beside_python = str(Path(sys.executable).parent)
        mpirun = shutil.which("mpirun", path=beside_python) or "mpirun"
        command = [mpirun, "-n", str(ranks), *command]
    # Built from os.environ, which lacks what MPI added to this process when it started.
    environment = os.environ | {"MPIEXEC_TIMEOUT": str(timeout)} | (env or {})
    return subprocess.run(
        command, capture_output=True, text=True, timeout=timeout + 10, env=environment, cwd=cwd
    )


def fitted_order(sizes, errors):
    """The slope of ln(error) against ln(size)."""
    return np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]
