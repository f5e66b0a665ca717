import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import case, launch, wait_for

import fpcloak as fp

LONG = ("simulate", "-q", "--set", "particles.count=9e5", "--set", "particles.keep=2e4")
COARSE = ("--set", "fem.degree=2", "--set", "fem.mesh_size=0.25", "--set", "particles.count=100")
# A fast machine would finish the whole run before the usual first checkpoint.
SAVING_AT_ONCE = """
import runpy
from fpcloak.particles import ensemble
ensemble._FIRST_CHECKPOINT = 0.0
runpy.run_module("fpcloak", run_name="__main__")
"""


def start(*arguments, program=("-m", "fpcloak"), **env):
    command = [sys.executable, *program, *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=os.environ | env)


def share_done(directory):
    if not (directory / "checkpoint.npz").exists():
        return 0
    with np.load(directory / "checkpoint.npz") as checkpoint:
        return checkpoint["done"].mean()


@pytest.fixture(scope="module")
def uninterrupted():
    return fp.simulate(case(particles_count=9e5, particles_keep=2e4)).particles


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "ranks"),
    [(signal.SIGINT, 2), (signal.SIGKILL, 1)],
)
def test_a_stopped_run_resumes_to_the_identical_result(tmp_path, uninterrupted, number, ranks):
    with start(*LONG, "--threads", 1, "-o", tmp_path, program=("-c", SAVING_AT_ONCE)) as process:
        wait_for(lambda: share_done(tmp_path) > 0)
        process.send_signal(number)
        assert process.wait(timeout=30) == (130 if number == signal.SIGINT else -number)
    assert 0 < share_done(tmp_path) < 1
    with pytest.raises(fp.InputError, match="checkpoint of another case"):
        fp.simulate(case(particles_seed=1), tmp_path)
    assert launch("-m", "fpcloak", *LONG, "-o", tmp_path, ranks=ranks).returncode == 0
    resumed = fp.load(tmp_path).particles
    assert resumed.steps == uninterrupted.steps
    np.testing.assert_array_equal(resumed.arrival, uninterrupted.arrival)
    np.testing.assert_equal(vars(resumed.tracks), vars(uninterrupted.tracks))
    assert not (tmp_path / "checkpoint.npz").exists()


@pytest.mark.slow
def test_ctrl_c_stops_a_chunk_that_would_take_hours(tmp_path):
    slow = ("--set", "particles.dt=2e-9", "--set", "dynamics.mass=1e-3")
    with start("simulate", *slow, "--set", "particles.count=2e5", "-o", tmp_path) as process:
        wait_for((tmp_path / "checkpoint.npz").exists)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=30) == 130
        assert "resume" in process.stderr.read()


@pytest.mark.slow
def test_a_killed_compilation_and_a_race_on_a_cold_cache(tmp_path):
    cache = tmp_path / "cache"
    with start("solve", *COARSE, "-o", tmp_path / "killed", FPCLOAK_CACHE=str(cache)) as process:
        wait_for(lambda: list(cache.glob("forms/*.c")))
        process.kill()

    def job(name):
        arguments = ("-m", "fpcloak", "compare", *COARSE, "-o", tmp_path / name)
        return launch(*arguments, env={"FPCLOAK_CACHE": str(cache)})

    with ThreadPoolExecutor(2) as pool:
        jobs = list(pool.map(job, "ab"))
    assert [done.returncode for done in jobs] == [0, 0], [done.stderr for done in jobs]
    assert list(cache.glob("kernels-*/**/*.nbc"))


@pytest.mark.slow
def test_an_unwritable_home(tmp_path):
    # Below a plain file, which not even root can write to.
    (tmp_path / "file").touch()
    env = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "FPCLOAK_CACHE"), str(tmp_path / "file/home"))
    env["XDG_CONFIG_HOME"] = str(tmp_path / "absent")
    done = launch("-m", "fpcloak", "compare", *COARSE, "-o", tmp_path / "out", env=env)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out/report.html").exists()
