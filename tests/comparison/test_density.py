"""The density in the verdict: the elements' mass in each cell, and boxes that nothing leaves."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf
from support import launch

import fpcloak as fp

CLOSED = fp.Case(
    box=fp.Box(bottom="reflecting"),
    medium=fp.Medium(diffusivity="1+0.5*sin(2*pi*x)"),
    times=[0.02, 0.1],
    particles=fp.ParticleSettings(10_000),
)


def masses_by_name(result, row=0):
    cells, box = result.fem.evaluator.occupancy(), result.case.box
    names = [cells.cell_name(row, cell, box) for cell in range(cells.masses.shape[1])]
    return dict(zip(names, cells.masses[row], strict=True))


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_mass_in_cells_and_strips_of_an_even_density_is_their_size(dimension):
    size, radius = 3e-6, 0.2
    even = fp.Case(
        box=fp.Box(size, 2e-9, dimension=dimension, bottom="reflecting"),
        regions=[fp.Disc([0] * dimension, radius * size, diffusivity=5e-9, name="gel")],
        source=fp.Source("uniform"),
        form="fick",
        times=[1e-3],
        fem=fp.FemSettings(tolerance=1e-2),
    )
    masses = masses_by_name(fp.solve(even))
    shell = np.pi * (1, 4 / 3)[dimension - 2] * np.diff([radius**dimension, 0.23**dimension])[0]
    around = [mass for name, mass in masses.items() if "from 'gel'" in name]
    assert sum(around) == pytest.approx(shell, abs=1e-3)
    assert masses["0.008 to 0.03 L from the top wall"] == pytest.approx(0.022, abs=1e-3)
    assert list(masses.values())[:32] == pytest.approx([1 / 32] * 32, abs=2e-3)


def test_the_mass_beside_the_source_is_that_of_its_image():
    result = fp.solve(fp.Case(cloak=fp.NoCloak(), times=[0.01]))
    exact = np.diff(erf(np.array([0, 0.002, 0.008, 0.03]) / 0.2))
    found = [mass for name, mass in masses_by_name(result).items() if "top wall" in name]
    assert found == pytest.approx(exact, abs=1e-3)


@pytest.fixture(scope="module")
def closed(tmp_path_factory):
    directory = tmp_path_factory.mktemp("closed")
    fp.simulate(CLOSED, directory)
    return fp.solve(CLOSED, directory), directory


def test_the_time_spent_round_a_point_source_is_right_if_the_only_time_is_early():
    source, many = fp.Source("point", position=[0.2687, 0.2687]), fp.ParticleSettings(100_000)
    result = fp.compare(fp.Case(cloak=fp.NoCloak(), source=source, times=[0.01], particles=many))
    assert result.verdict == "agree"
    assert "the time spent in each part of the box" in result.agreement.compared


def test_in_a_closed_box_the_densities_decide(closed):
    result, _ = closed
    assert result.verdict == "agree"
    assert result.agreement.compared == (
        "the density in the box and along its edges",
        "the time spent in each part of the box",
    )
    for form in ("stratonovich", "fick"):
        wrong = fp.solve(replace(CLOSED, form=form)).fem
        assert fp.judge(CLOSED, wrong, result.particles).verdict == "disagree"


def test_a_stored_or_pickled_result_is_judged_the_same(closed):
    result, directory = closed
    for copy in (fp.load(directory), pickle.loads(pickle.dumps(result))):
        assert fp.judge(CLOSED, copy.fem, copy.particles) == result.agreement == copy.agreement


@pytest.mark.parametrize(
    ("changes", "remedy"),
    [({"particles.keep": 0}, "particles.keep"), ({"particles.count": 2}, "particles.count")],
)
def test_when_nothing_could_differ_the_verdict_is_undecided(changes, remedy):
    agreement = fp.compare(CLOSED.updated({"particles.count": 500} | changes)).agreement
    assert agreement.verdict == "undecided" and remedy in agreement.cause


ON_RANKS = """
import fpcloak as fp
case = fp.Case(
    box=fp.Box(bottom="reflecting"),
    medium=fp.Medium(diffusivity="1+0.5*sin(2*pi*x)"),
    times=[0.02, 0.1],
    particles=fp.ParticleSettings(10_000),
)
result, wrong = fp.compare(case), fp.solve(case.updated({"dynamics.form": "fick"}))
assert result.verdict == "agree" and "density" in result.agreement.compared[0]
if fp.is_root():
    print(result.agreement.tests, fp.judge(case, wrong.fem, result.particles).verdict)
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_compare_the_same_densities(closed, ranks):
    done = launch("-c", ON_RANKS, ranks=ranks)
    assert done.stdout.split() == [str(closed[0].agreement.tests), "disagree"], done.stderr
