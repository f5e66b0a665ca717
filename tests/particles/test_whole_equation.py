"""Particles with membranes, partition and decay, in 1D, and the time that they spend."""

from dataclasses import replace

import numpy as np
import pytest
from random_media import line_case, whole_case
from support import LAYERS, layers_case, slow_but

import fpcloak as fp
from fpcloak.comparison.densities import RESIDENCE

FEW = fp.ParticleSettings(20_000, tolerance=2e-3)
X = np.linspace(0, 2, 30) ** 2 / 2


def few(case):
    return replace(case, particles=FEW)


@pytest.mark.parametrize("name", slow_but(LAYERS, "cell-fick", "membrane-ito", "slab-fick"))
def test_the_reference_cases_agree(name):
    result = fp.compare(few(layers_case(name)))
    assert result.verdict == "agree" and RESIDENCE in result.agreement.compared


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrong", [{"region.1.membrane": 3.0}, {"region.1.decay": 3.6}, {"region.1.potential": -0.5}]
)
def test_a_wrong_term_disagrees(wrong):
    case = few(layers_case("cell-fick")).updated(
        {"region.1.membrane": 2.0, "particles.count": 50_000}
    )
    particles = fp.simulate(case).particles
    assert fp.judge(case, fp.solve(case).fem, particles).verdict == "agree"
    assert fp.judge(case, fp.solve(case.updated(wrong)).fem, particles).verdict == "disagree"


@pytest.mark.slow
@pytest.mark.parametrize("make", [whole_case, line_case])
@pytest.mark.parametrize("seed", range(6))
def test_random_media_agree(make, seed):
    assert fp.compare(few(make(seed))).verdict == "agree"


MASK = np.kron(np.random.default_rng(1).random((12, 12)) < 0.3, np.ones((2, 2)))
CELLS = {0: 1.0, 1: {"diffusivity": 0.4, "membrane": 5.0, "decay": 2.0, "potential": -0.5}}
LINE = fp.Box(bounds=[[0, 2]])
AWKWARD = {
    "decay in a cloak": fp.Case(cloak=fp.NonlinearCloak(0.25, 0.35), medium=fp.Medium(decay=4)),
    "a fast decay": fp.Case(regions=[fp.Rectangle([0, 0], 0.3, decay=1e5)]),
    "a narrow spot of decay": fp.Case(medium=fp.Medium(decay="3000*exp(-(x^2 + y^2)/0.02^2)")),
    "cells of an image": fp.Case(medium=fp.Medium({"values": MASK, "labels": CELLS})),
    "an image that decays": fp.Case(
        medium=fp.Medium({"values": MASK, "labels": {0: 1, 1: 0.3}}, decay=3)
    ),
    "a sealed cell": fp.Case(
        regions=[fp.Disc([0, 0], 0.3, membrane=0)], source=fp.Source("uniform")
    ),
    "a membrane that ends": fp.Case(
        regions=[fp.Disc([0, 0], 0.3, membrane=0.5), fp.Disc([0.3, 0], 0.15, diffusivity=2)]
    ),
    "a source on a hole, far away": fp.Case(
        box=fp.Box(bounds=[[500, 501], [0, 1]]),
        regions=[fp.Ellipse([500.9, 0.6], [0.3, 0.1], 0.5, boundary=1.0, name="rod")],
        source=fp.Source(wall="rod"),
    ),
    "the paper's cloak from the left": fp.Case(source=fp.Source(wall="left")),
    "an uneven map in 1D": fp.Case(
        box=LINE, medium=fp.Medium({"values": 1.2 + np.sin(4 * X), "points": X[:, None]}), form=0.5
    ),
    "labels and functions in 1D": fp.Case(
        box=LINE,
        medium=fp.Medium({"values": [0, 1, 0, 0, 1], "labels": CELLS}, lambda x: [1 - x]),
        source=fp.Source(density=lambda x: np.exp(-3 * x)),
        form="transformed",
    ),
    "a ring in 1D": fp.Case(
        box=fp.Box(dimension=1, left="periodic", right="periodic"),
        regions=[
            fp.Interval([0.2, 0.5], membrane=2, diffusivity=0.3),
            fp.Interval([-0.1, 0], boundary=3),
        ],
        source=fp.Source("uniform"),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_cases_agree(name):
    result = fp.compare(few(AWKWARD[name]))
    assert result.verdict == "agree" and not result.particles.warnings
    # So fast a decay leaves a layer in the exit time all round its region, too thin to mesh.
    of_exit_time = ["the exit time's estimated" in warning for warning in result.fem.warnings]
    assert of_exit_time == ([True] if name == "a fast decay" else [])


@pytest.mark.slow
def test_a_ball_with_a_membrane_agrees():
    own = {"diffusivity": 0.5, "potential": "-1 + 2*x", "decay": "3 + 5*y", "membrane": 2}
    box = fp.Box(bounds=[[0, 1], [-0.5, 0.5], [3, 4]])
    case = fp.Case(
        box=box, regions=[fp.Disc([0.5, 0, 3.5], 0.3, **own)], source=fp.Source(wall="back"), bins=4
    )
    assert fp.compare(few(case)).verdict == "agree"


def test_the_time_spent_is_the_steady_state_and_is_in_the_verdict(tmp_path):
    box = fp.Box(bounds=[[0, 3]], diffusivity=2)
    case = fp.Case(box=box, times=[1, 100], particles=replace(FEW, count=100_000))
    fp.compare(case, tmp_path)
    result = fp.load(tmp_path)
    visits = result.particles.visits
    spent = np.histogram(
        visits.position[:, 0], [0, 1, 2, 3], weights=visits.duration / visits.count
    )[0]
    assert spent == pytest.approx([1.25, 0.75, 0.25], rel=0.08)
    longer = replace(result.particles, visits=replace(visits, duration=1.2 * visits.duration))
    agreement = fp.judge(case, result.fem, longer)
    assert result.verdict == "agree" and agreement.verdict == "disagree"
    assert agreement.worst_quantity.startswith("the time spent")


def test_a_result_in_1d_has_its_report_and_its_dataset(tmp_path):
    result = fp.compare(few(layers_case("slab-fick")), tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert all(
        words in page for words in ("Steady state", "Time spent", "− k P", "κ (P<sub>outside")
    )
    dataset = fp.load(tmp_path).to_xarray()
    assert dataset.share.sel(solution="fem").sum() == pytest.approx(1) and "x" not in dataset.dims
    assert dataset.steady.max() == result.fem.field.steady.max() > 0
    assert result.particles.tracks.snapshots.shape[2] == 1
    with pytest.raises(fp.InputError, match="no bottom wall"):
        result.fem.arrival_at([0.5], 1)
