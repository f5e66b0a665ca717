"""The source of the first release beside today's, so that one run can measure both."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

COMMIT = "359c259"
ROOT = Path(__file__).resolve().parent.parent


@contextmanager
def sources():
    """The directory from which each version imports, by the names "released" and "current"."""
    archive = subprocess.run(["git", "archive", COMMIT, "fpcloak"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This needs a git clone that holds commit {COMMIT}: {archive.stderr.decode()}")
    with tempfile.TemporaryDirectory(prefix="fpcloak-released-") as directory:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(directory, filter="data")
        yield {"released": Path(directory), "current": ROOT}


def invocation(source, *arguments, env=None):
    """The keywords for ``subprocess`` that run Python on one version, whatever is installed."""
    return {
        "args": [sys.executable, "-P", *map(str, arguments)],
        "env": os.environ | {"PYTHONPATH": str(source)} | (env or {}),
    }


def run_python(source, *arguments, env=None):
    """Run Python on one version, and return what it printed."""
    keywords = invocation(source, *arguments, env=env)
    return subprocess.run(**keywords, stdout=subprocess.PIPE, text=True, check=True).stdout
