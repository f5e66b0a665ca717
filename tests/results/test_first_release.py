"""What the first release's manual shows still runs, and what that release stored still opens."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, follow_tutorial, run_programs

import fpcloak as fp

SAMPLES = ROOT / "tests/data/format-1"
SMALL = fp.Case.from_file(SAMPLES / "case.toml", {"particles.count": 300})


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.txt", "python.txt", "architecture.txt"])
def test_its_programs_print_what_they_promised(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_programs(SAMPLES / "manual" / page, capsys)


@pytest.mark.slow
def test_its_tutorial_leads_to_a_verdict(cli):
    said = follow_tutorial(SAMPLES / "manual/tutorial.txt", "profile.csv", cli)
    assert "Verdict: agree" in said[0]


@pytest.fixture
def samples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES, tmp_path / "samples"))


def from_functions(inside, jump=0.2):
    def diffusivity(r):
        return np.where(r < jump, inside(r), 0.5)

    cloak = fp.ProfileCloak(0.1, 0.3, diffusivity, diffusivity, jumps=[jump])
    return fp.Case(cloak=cloak, times=[0.5], bins=4, particles=SMALL.particles)


def test_its_result_opens_and_its_checkpoint_resumes(samples):
    stored, case = fp.load("result"), fp.Case.from_file("case.toml")
    assert fp.solve(case, "result").particles.seconds == stored.particles.seconds
    Path("resumed").mkdir()
    shutil.move("checkpoint.npz", "resumed")
    resumed = fp.simulate(case, "resumed").particles
    np.testing.assert_array_equal(resumed.tracks.exit_time, stored.particles.tracks.exit_time)


def test_its_sweep_is_found_and_extended(samples):
    found = sorted(Path("sweep/cases").iterdir())
    done = fp.sweep(SMALL, {"cloak.inner_radius": [0.2, 0.25, 0.3]}, "sweep", "compare")
    assert done.computed == 1 and sorted(done.directories[:2]) == found
    assert done.results[1].fem.absorbed[0] == pytest.approx(0.547873, abs=1e-3)
    with pytest.raises(fp.InputError, match=r"output\.bins"):
        fp.sweep(SMALL.updated({"output.bins": 5}), {"cloak.inner_radius": [0.2]}, "sweep")


def test_its_sweep_of_functions_is_found(samples):
    sloped = from_functions(lambda r: 1 + r)
    done = fp.sweep(sloped, {"dynamics.form": ["fick"]}, "sweep-of-functions", "simulate")
    assert done.computed == 0 and not done.results[0].warnings
    with pytest.raises(fp.InputError, match="another case"):
        other = from_functions(lambda r: 1 + r, jump=0.21)
        fp.sweep(other, {"dynamics.form": ["fick"]}, "sweep-of-functions", "simulate")


def test_its_sweep_on_a_mesh_keeps_the_particles_and_solves_again(samples):
    def swept():
        on_mesh = SMALL.updated({"fem.mesh": "m.msh"})
        return fp.sweep(on_mesh, {"output.bins": [4]}, "sweep-on-a-mesh", "compare")

    (found,) = Path("sweep-on-a-mesh/cases").iterdir()
    stored = fp.load(found)
    fp.write_mesh(SMALL.updated({"fem.mesh_size": 0.1}), "m.msh")
    done = swept()
    assert done.directories == [found] and swept().computed == 0
    assert done.results[0].particles.seconds == stored.particles.seconds
    assert done.results[0].fem.unknowns > 2 * stored.fem.unknowns


@pytest.mark.parametrize("directory", ["result-of-steps", "checkpoint-of-steps"])
def test_a_jump_that_it_did_not_record_is_pointed_out(samples, directory):
    (warning,) = fp.simulate(from_functions(lambda r: 1), directory).warnings
    assert "r = 0.2" in warning and "--overwrite" in warning
    with pytest.raises(fp.InputError, match="another case"):
        fp.simulate(from_functions(lambda r: 1, jump=0.25), directory)


def test_the_runs_of_its_validation_open():
    (run,) = (SAMPLES / "validation/runs").iterdir()
    assert len(fp.load(run).particles.tracks.fate) == 2000


def test_an_agreement_that_it_gave_too_easily_is_not_reused(samples):
    summary = min(Path("sweep/cases").iterdir()) / "summary.json"
    summary.write_text(re.sub(r'("error_estimate": )[^,]+', r"\g<1>0.9", summary.read_text()))
    assert fp.sweep(SMALL, {"cloak.inner_radius": [0.2, 0.25]}, "sweep", "compare").computed == 1
