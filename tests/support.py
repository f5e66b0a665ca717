"""Helpers shared by the tests."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

from fpcloak import Case
from fpcloak.model.keys import with_changes

ROOT = Path(__file__).parent.parent
# Media without symmetry, solved by another program. benchmarks/ remakes the file.
GENERAL = json.loads((ROOT / "tests/data/general.json").read_text())
# Discs with membranes, potentials and decay, from Bessel series. The slab is for ``layered``.
LAYERS = json.loads((ROOT / "tests/data/layers.json").read_text())
# Of convex cloaks.
CORES = {
    "diamond": [[0.2, 0], [0, 0.2], [-0.2, 0], [0, -0.2]],
    "square": [[0.15, 0.15], [0.15, -0.15], [-0.15, -0.15], [-0.15, 0.15]],
    "lopsided": [[0.24, -0.03], [0.08, 0.17], [-0.13, 0.12], [-0.17, -0.1], [0.02, -0.15]],
}


def slow_but(values, *quick):
    """Parameters, of which only those named are in the quick run."""
    return [pytest.param(each, marks=[] if each in quick else pytest.mark.slow) for each in values]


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


def case(**changes):
    """The paper's case with keys changed, written as cloak_epsilon=0.2. Defaults follow the box."""
    return Case.from_dict(
        with_changes({}, {key.replace("_", ".", 1): value for key, value in changes.items()})
    )


def general_case(name, **changes):
    keys = {key.replace("_", ".", 1): value for key, value in changes.items()}
    return Case.from_dict(with_changes(GENERAL[name]["case"], keys))


def layers_case(name, **changes):
    keys = {key.replace("_", ".", 1): value for key, value in changes.items()}
    return Case.from_dict(with_changes(LAYERS[name]["case"], keys))


def largest(difference):
    return np.abs(difference).max()


def imbalance(fem):
    return largest(fem.absorbed + fem.trapped + fem.remaining - 1)


def sampled_rows(count, epsilon=0.2):
    """The regularised cloak as rows of r, D_r and D_φ, from its printed formulas."""
    inner, outer = 0.25, 0.35
    beta = (outer**2 - inner**2) / (outer**2 - epsilon**2)
    r = np.linspace(inner, outer, count)
    ratio = 1 - outer**2 * (inner**2 - epsilon**2) / (outer**2 - epsilon**2) / r**2
    core = [[radius, *[inner**2 / epsilon**2] * 2] for radius in (0, inner)]
    return core + np.column_stack([r, beta * ratio, beta / ratio]).tolist()


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def run_programs(page, capsys):
    """A comment after ``print`` that starts with → is what the line must print."""
    code = "\n".join(code_blocks(page, "python"))
    exec(code, {"__name__": __name__})
    pyplot.close("all")
    promised = re.findall(r"# → (.*)", code)
    assert promised and capsys.readouterr().out.splitlines() == promised


def follow_tutorial(page, table, cli):
    """Save its table and its case, and run its commands. Gives what each one said."""
    Path(table).write_text(code_blocks(page, "csv")[0])
    Path("case.toml").write_text(code_blocks(page, "toml")[0])
    commands = "".join(code_blocks(page, "sh")).splitlines()
    statuses, said = zip(*(cli(*shlex.split(command)[1:]) for command in commands), strict=True)
    assert not any(statuses), said
    return said
