"""A count that is not stated is lowered by counted steps. A small budget makes cases slow here."""

import json

import numpy as np
import pytest
from support import launch

import fpcloak as fp
from fpcloak.model import lowered_count
from fpcloak.model.lowered_count import LoweredCount
from fpcloak.particles.scheme_choice import scheme_for
from fpcloak.particles.tally import Tally

BUDGET = 0.01
# A ring seals some particles in, and those run in a group of their own.
RINGED = {
    "source": {"kind": "uniform"},
    "output": {"times": [0.05, 0.5]},
    "region": [
        {"shape": "disc", "centre": [0, 0], "radius": 0.2, "boundary": "reflecting"},
        {"shape": "disc", "centre": [0, 0], "radius": 0.1, "diffusivity": 2.0},
    ],
}
PLAIN = fp.Case(cloak=fp.NoCloak(), times=[0.1, 0.5])


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(lowered_count, "BUDGET", BUDGET)


@pytest.fixture
def tiny_budget(monkeypatch):
    monkeypatch.setattr(lowered_count, "BUDGET", BUDGET / 20)


def said_of_the_count(result):
    return [text for text in result.warnings if "particles.count is not stated" in text]


def assert_same_particles(one, other):
    assert one.particles.steps == other.particles.steps
    assert one.particles.sealed == other.particles.sealed
    np.testing.assert_equal(vars(one.particles.tracks), vars(other.particles.tracks))
    np.testing.assert_equal(vars(one.particles.visits), vars(other.particles.visits))


@pytest.mark.parametrize(
    ("seconds_each", "count"),
    [(1e-6, None), (7.9e-4, None), (9e-4, 100_000), (4.1e-3, 30_000), (1e3, 200)],
)
def test_the_count_has_one_digit_and_a_floor(seconds_each, count):
    lowered = LoweredCount.within(120.0, 200_000, seconds_each)
    assert (lowered and lowered.count) == count


def test_the_warning_gives_the_noise_and_the_cost():
    warning = LoweredCount(200_000, 2000, 36_000.0).warning(0.07)
    assert "from 200,000 to 2,000" in warning and "10 times as large" in warning
    assert "difference of 0.07" in warning and "about 5 hours on two cores" in warning


def test_a_quick_case_keeps_the_default_and_its_particles():
    default, stated = fp.simulate(PLAIN), fp.simulate(PLAIN.updated({"particles.count": 200_000}))
    assert default.particles.count == 200_000 and not said_of_the_count(default)
    assert_same_particles(default, stated)


@pytest.mark.parametrize("case", [PLAIN, fp.Case.from_dict(RINGED)], ids=["radial", "general"])
def test_a_slow_case_fits_the_budget_and_runs_as_if_its_count_were_stated(case, small_budget):
    result = fp.simulate(case, threads=2)
    count = result.particles.count
    assert count == result.case.particles.count < case.particles.count == 200_000
    assert 0.5 < result.particles.steps * scheme_for(case).step_seconds / BUDGET < 2
    assert f"to {count:,}" in said_of_the_count(result)[0]
    stated = fp.simulate(result.case, threads=1)
    assert_same_particles(result, stated)
    assert not said_of_the_count(stated)


def test_a_stated_default_is_kept(tiny_budget):
    assert fp.simulate(PLAIN.updated({"particles.count": 200_000})).particles.count == 200_000


def test_a_stored_run_keeps_its_count(tiny_budget, tmp_path, monkeypatch):
    first = fp.simulate(PLAIN, tmp_path)
    monkeypatch.setattr(lowered_count, "BUDGET", 120.0)
    for case in (PLAIN, first.case, PLAIN):
        again = fp.simulate(case, tmp_path)
        assert again.particles.seconds == first.particles.seconds
        assert again.case == fp.load(tmp_path).case == first.case
        assert said_of_the_count(again) == said_of_the_count(first) != []
    with pytest.raises(fp.InputError, match=r"another case: particles\.count"):
        fp.simulate(PLAIN.updated({"particles.count": 200_000}), tmp_path)
    assert fp.simulate(PLAIN, tmp_path, overwrite=True).particles.count == 200_000


def test_a_stated_count_does_not_stand_for_the_default(tiny_budget, tmp_path):
    fp.simulate(PLAIN.updated({"particles.count": 500}), tmp_path)
    with pytest.raises(fp.InputError, match=r"another case: particles\.count"):
        fp.simulate(PLAIN, tmp_path)


@pytest.mark.parametrize(("before", "after"), [(BUDGET, 120.0), (120.0, BUDGET)])
def test_a_checkpoint_keeps_its_count(before, after, tmp_path, monkeypatch):
    monkeypatch.setattr(lowered_count, "BUDGET", before)
    whole, add = fp.simulate(PLAIN), Tally.add

    def add_one_and_stop(tally, chunk):
        add(tally, chunk)
        assert not tally.arrays["done"].all()
        tally.save(tmp_path / "checkpoint.npz")
        raise fp.ComputationError("stopped")

    with monkeypatch.context() as patch, pytest.raises(fp.ComputationError, match="stopped"):
        patch.setattr(Tally, "add", add_one_and_stop)
        fp.simulate(PLAIN, tmp_path)
    monkeypatch.setattr(lowered_count, "BUDGET", after)
    resumed = fp.simulate(PLAIN, tmp_path)
    assert_same_particles(resumed, whole)
    assert resumed.warnings == whole.warnings


def test_the_warning_says_what_the_verdict_can_see(tiny_budget, tmp_path):
    fp.solve(PLAIN, tmp_path)
    for result in (fp.simulate(PLAIN, tmp_path), fp.solve(PLAIN, tmp_path), fp.load(tmp_path)):
        (warning,) = said_of_the_count(result)
        assert f"difference of {result.agreement.detectable_absorbed:.2g} in" in warning
        assert result.verdict == "agree" and result.case.particles.count == result.particles.count


@pytest.mark.slow
def test_each_case_of_a_sweep_has_its_own_count(tiny_budget, tmp_path):
    vary = {"output.times": [[0.02], [2.0]]}
    done = fp.sweep(PLAIN, vary, tmp_path, "simulate")
    early, late = (result.particles.count for result in done.results)
    assert late < early < 200_000 and len(said_of_the_count(done)) == 2
    again = fp.sweep(PLAIN, vary, tmp_path, "simulate")
    assert again.computed == 0 and again.warnings == done.warnings
    with pytest.raises(fp.InputError, match=r"another case: particles\.count"):
        fp.sweep(PLAIN.updated({"particles.count": 200_000}), vary, tmp_path, "simulate")


@pytest.mark.slow
@pytest.mark.parametrize("across", [None, "y"])
def test_transport_lowers_its_paths(across, tmp_path, monkeypatch):
    monkeypatch.setattr(lowered_count, "BUDGET", 0.1)
    box = fp.Box(top="periodic", bottom="periodic")
    case = fp.Case(box=box, regions=[fp.Disc([0, 0], 0.25, diffusivity=3.0)], form="fick")
    result = fp.transport(case, tmp_path, across)
    assert result.particles.count == result.case.particles.count // (32 if across else 20) < 5000
    assert f"{result.agreement.detectable:.2g} in a coefficient" in said_of_the_count(result)[0]
    stated, stored = fp.transport(result.case, across=across), fp.transport(case, tmp_path, across)
    assert stated.entries("particles") == result.entries("particles")
    assert stored.particles.seconds == result.particles.seconds
    assert stored.case == result.case and stored.warnings == result.warnings


@pytest.mark.slow
def test_ranks_and_threads_change_neither_the_count_nor_the_particles():
    program = f"""
import hashlib, sys
import fpcloak as fp
from fpcloak.model import lowered_count
lowered_count.BUDGET = {10 * BUDGET}
result = fp.simulate(fp.Case.from_dict({json.dumps(RINGED)}), threads=int(sys.argv[1]))
assert result.case.particles.count == result.particles.count < 200_000
if fp.is_root():
    tracks = result.particles.tracks.snapshots.tobytes()
    print(result.particles.steps, hashlib.sha256(tracks).hexdigest(), result.warnings)
"""
    layouts = [(1, 2), (2, 1), (3, 1)]
    runs = [launch("-c", program, threads, ranks=ranks) for ranks, threads in layouts]
    assert [run.returncode for run in runs] == [0, 0, 0], [run.stderr for run in runs]
    assert "lowered" in runs[0].stdout and len({run.stdout for run in runs}) == 1
