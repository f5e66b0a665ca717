"""A shell that Slurm started is no launcher, but copies that srun started are checked."""

import pytest
from support import launch

from fpcloak.runtime.mpi import launcher_variable

STEP = {"SLURM_STEP_NUM_TASKS": "4"}
SHELL = STEP | {"SLURM_PROCID": "0", "SLURM_PTY_PORT": "40000"}


@pytest.mark.parametrize(
    ("variables", "launcher"),
    [
        (STEP, None),
        (SHELL, None),
        (SHELL | {"PMIX_RANK": "0"}, None),
        (SHELL | {"PMI_SIZE": "2"}, "PMI_SIZE"),
        (STEP | {"SLURM_PROCID": "3"}, "SLURM_STEP_NUM_TASKS"),
        (STEP | {"SLURM_PROCID": "0", "PMIX_RANK": "0"}, "SLURM_STEP_NUM_TASKS"),
    ],
)
def test_a_step_counts_as_a_launcher_only_for_its_own_tasks(monkeypatch, variables, launcher):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert launcher_variable() == launcher


def test_a_shell_runs_alone_and_a_copy_without_mpi_is_refused():
    code = "import fpcloak; print(fpcloak.is_root())"
    assert launch("-c", code, env=STEP).stdout == "True\n"
    assert "another MPI" in launch("-c", code, env=STEP | {"SLURM_PROCID": "1"}).stderr
