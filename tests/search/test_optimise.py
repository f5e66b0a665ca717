import shutil
from pathlib import Path

import numpy as np
import pytest
from designs import FREE_MAPS, PATCHES, gradient_error, patch, penalised
from support import ROOT, largest, launch, layers_case

import fpcloak as fp

SAMPLE = ROOT / "tests/data/format-1-search"


def line(length=2.0, diffusivity=3.0, **changes):
    """From the middle to either end."""
    box = {"dimension": 1, "size": length, "diffusivity": diffusivity}
    tables = {
        "box": box | {"left": "absorbing", "right": "absorbing"},
        "dynamics": {"form": "fick"},
    }
    source = {"source": {"kind": "point", "position": [0.0]}}
    return fp.Case.from_dict(tables | source).updated(changes)


@pytest.mark.parametrize("name", PATCHES)
def test_the_adjoint_matches_differences(name):
    objective, changes = PATCHES[name]
    assert gradient_error(*penalised(patch(4, 2.5, 3.0, **changes), objective)) < 1e-5


def test_the_sensitivity_on_a_line_is_the_closed_form():
    """The share is one resistance over both, and ∫ dx e^U/D is a resistance."""
    found = fp.sensitivity(line(), "share.right")
    sides = np.sign(found.points[:, 0]) / 4
    assert largest(found.diffusivity - sides) < 1e-6 and largest(found.potential + sides) < 1e-6
    timed = fp.sensitivity(line(), "mean_time.left")
    pieces = timed.diffusivity[timed.cells].mean(axis=1) * np.ptp(timed.points[timed.cells, 0], 1)
    assert pieces.sum() == pytest.approx(-1 / 6, rel=0.01)  # since it is L²/8D
    assert len(timed.plot().axes) == 2


def test_a_function_of_the_result_is_an_objective():
    def miss(result):
        return (result.fem.passage["right"].share - 0.8) ** 2

    best = fp.optimise(line(), {"medium.drift": (-9, 9)}, miss, method="solve")
    assert best.values["medium.drift"] == pytest.approx(3 * np.log(4), rel=1e-3)
    assert best.converged and best.objective < 1e-8 and best.first == pytest.approx(0.09)


def test_a_limit_is_named():
    free = {"medium.diffusivity": (1, 5)}
    best = fp.optimise(line(), free, "mean_time.left", maximise=True, method="solve")
    assert best.objective == pytest.approx(0.5) and "lower limit" in best.warnings[0]


def test_a_free_map_speeds_one_side_and_pays_for_roughness():
    case = line(**{"medium.diffusivity": {"values": [3.0] * 16}})
    free, options = {"medium.diffusivity": (1, 9)}, {"maximise": True, "method": "solve"}
    rough, smooth = (
        fp.optimise(case, free, "share.right", roughness=weight, steps=30, **options)
        for weight in (0, 0.1)
    )
    assert rough.values["medium.diffusivity"].ravel()[[0, -1]] == pytest.approx([1, 9])
    assert 0.5 < smooth.objective < rough.objective - 0.1 and 0.88 < rough.objective < 0.9


@pytest.mark.slow
def test_two_shells_cloak_from_a_neutral_start():
    neutral = {"diffusivity": 1.0, "potential": 0.0}
    changes = {f"region.{n}.{key}": value for n in (1, 2) for key, value in neutral.items()}
    case = layers_case("two-shell-cloak", output_times=[0.1, 0.2, 0.5, 2.0]).updated(changes)
    free = {key: (0.1, 10) if value else (-3, 3) for key, value in changes.items()}
    best = fp.optimise(case.updated({"particles.count": 5000}), free, "cloaking")
    assert best.objective < 0.0015 and best.first == pytest.approx(0.286, abs=1e-3)
    assert best.verdict == "agree" and not best.warnings


@pytest.mark.parametrize(
    ("free", "objective", "said"),
    [
        (FREE_MAPS, "share.core", "no objective 'share.core'"),
        (FREE_MAPS, lambda result: 0.0, "named objective"),
        ({"region.patch.diffusivity": (0, 1)}, "cloaking", "lower limit"),
        ({"region.core.radius": (0.1, 0.2), "region.2.radius": (0.1, 0.2)}, "cloaking", "the same"),
        ({"region.core.radius": (0.1, 0.2)}, lambda result: np.nan, "objective's value"),
        ({"region.core.centre": (0.1, 0.2)}, "cloaking", "one at a time"),
    ],
)
def test_a_bad_question_is_refused(free, objective, said):
    with pytest.raises(fp.InputError, match=said):
        fp.optimise(patch(4), free, objective, method="solve")


def test_the_command_goes_on_from_a_stored_search(cli):
    shutil.copytree(SAMPLE, "sample")
    stored = fp.load(SAMPLE / "optimum")
    assert not stored.converged and stored.values["medium.potential"].size == 8
    command = ["optimise", "sample/slope.toml", "--free=medium.potential=-3,3", "--steps=2"]
    status, said = cli(*command, "--objective=mean_time.right", "-o", "sample/optimum")
    assert status == 0 and "Verdict: agree" in said
    assert fp.load("sample/optimum").objective < 0.99 * stored.objective < stored.first
    assert "Where the medium matters" in Path("sample/optimum/report.html").read_text()
    for name in ("where.png", "where.html"):
        assert (
            cli("show", "sample/optimum/best.toml", "--sensitivity=share.right", "-o", name)[0] == 0
        )
    assert "Where the medium matters" in Path("where.html").read_text()


@pytest.mark.slow
def test_ranks_find_the_same_design(tmp_path):
    command = ["-m", "fpcloak", "optimise", "--free=cloak.gain=0.5,3", "--method=solve"]
    (tmp_path / "paper.toml").write_text("")
    done = launch(*command, tmp_path / "paper.toml", "-o", tmp_path / "out", ranks=2)
    assert done.returncode == 0, done.stderr
    alone = fp.optimise(fp.Case(), {"cloak.gain": (0.5, 3)}, method="solve")
    assert fp.load(tmp_path / "out").values == pytest.approx(alone.values, rel=1e-4)
    assert alone.values["cloak.gain"] == pytest.approx(fp.matched_gain(fp.Case()), rel=0.02)
