import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement
from support import ROOT

import fpcloak as fp
from fpcloak.doctor import PROBES

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
REQUIRED = [Requirement(line) for line in PROJECT["dependencies"]]
ON_CONDA = {
    "dolfinx-solver-real": "fenics-dolfinx",
    "gmsh": "python-gmsh",
    "matplotlib": "matplotlib-base",
}


def test_the_conda_environment_has_the_same_requirements():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    listed += listed.pop()["pip"]
    conda = dict(re.match(r"([\w-]+)(.*)", line).groups() for line in listed)
    assert conda.pop("python") == PROJECT["requires-python"]
    for requirement in REQUIRED + [Requirement(n) for n in PROJECT["optional-dependencies"]["dev"]]:
        assert requirement.specifier == conda.pop(ON_CONDA.get(requirement.name, requirement.name))
    assert set(conda) == {"c-compiler", "mpich", "petsc", "petsc4py", "pip"}


def test_every_requirement_is_pinned_within_its_range():
    lines = (ROOT / "constraints.txt").read_text().lower().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    extras = PROJECT["optional-dependencies"]
    tested = [Requirement(line) for line in extras["volumes"] + extras["xarray"]]
    assert {requirement.name for requirement in tested} <= set(extras["dev"])
    assert all(pins[requirement.name] in requirement.specifier for requirement in REQUIRED + tested)


def test_numba_has_an_upper_bound_which_the_doctor_names():
    (numba,) = (line for line in PROJECT["dependencies"] if line.startswith("numba"))
    (probe,) = (probe for probe in PROBES if probe.name == "Numba")
    assert "<" in numba and numba in probe.remedy


def test_the_check_of_conda_says_when_it_is_skipped(tmp_path):
    for tool in ("bash", "dirname"):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    command = [ROOT / ".ci/conda", tmp_path / "work"]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 0 and "skipped" in done.stdout


def test_the_citation_has_the_current_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == fp.__version__


@pytest.fixture
def checkout(tmp_path):
    for name in ("run", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


def test_run_inside_conda_installs_no_dependencies(checkout):
    """The stand-in for conda's Python makes an environment whose pip only records its arguments."""
    conda = checkout / "conda"
    (conda / "lib/python3.12/site-packages/dolfinx").mkdir(parents=True)
    (conda / "bin").mkdir()
    (conda / "bin/python").write_text(
        f'#!/bin/bash\necho "$@" >> {checkout}/calls\n'
        'if [ "$2" = venv ]; then mkdir -p "${!#}/bin"; cp "$0" "${!#}/bin/python"; fi\n'
    )
    (conda / "bin/python").chmod(0o755)
    env = os.environ | {"CONDA_PREFIX": str(conda)}
    runs = [
        subprocess.run(
            [checkout / "run", "pwd"], cwd=conda, env=env, capture_output=True, text=True
        )
        for _ in range(2)
    ]
    assert (runs[1].stdout, runs[1].stderr) == (f"{conda}\n", "")
    calls = (checkout / "calls").read_text()
    assert "--system-site-packages" in calls
    assert calls.count("pip install") == calls.count("pip install --no-deps") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="the wheel is for Linux")
def test_run_without_a_python_names_the_remedy(checkout):
    (checkout / "bin").mkdir()
    for tool in ("bash", "cat", "cksum", "dirname", "head", "readlink", "uname"):
        (checkout / "bin" / tool).symlink_to(shutil.which(tool))
    env = {"PATH": str(checkout / "bin"), "HOME": str(checkout)}
    done = subprocess.run([checkout / "run", "true"], env=env, capture_output=True, text=True)
    assert done.returncode == 2 and "uv python install 3.12" in done.stderr
