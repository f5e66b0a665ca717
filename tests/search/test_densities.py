"""What a likelihood is made of, against closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from arrivals import decision, left_in_a_slab, line, log_rate_between_walls, spectral_rates
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from support import largest

import fpcloak as fp
from fpcloak.model.answers.arrival_density import LogCurve
from fpcloak.model.keys import with_changes


def density_of(case, first, earliest=np.inf, places=None):
    fp.solve(fp.Case())  # starts the libraries
    from fpcloak.fem.repeated.driven_line import for_densities

    case = case.updated({"output.times": [first, case.times[-1]]})
    return for_densities(case, 1, True).density(case, earliest, places)


@pytest.mark.parametrize(("length", "diffusivity"), [(1.5, 0.5), (3e-6, 4e-13)])
def test_the_early_tail_is_relatively_accurate(length, diffusivity):
    unit, drift = length**2 / diffusivity, 3 * diffusivity / length
    keys = {"box.size": length, "box.diffusivity": diffusivity, "output.times": [unit]}
    case, times = decision().updated(keys | {"medium.drift": [drift]}), np.geomspace(1e-3, 1, 60)
    density = density_of(case, 0.01 * unit, earliest=1e-3 * unit)
    for rate, towards in zip(density.rates, (-drift, drift), strict=True):
        exact = log_rate_between_walls(times * unit, towards, diffusivity, length, length / 2)
        assert exact[0] < exact.max() - 50
        assert largest(rate(times * unit) - exact) < 5e-3


def test_a_drift_that_depends_on_x():
    times = np.geomspace(0.05, 3, 40)
    density = density_of(decision("rate*c + leak*x", leak=-2.0), 0.05)
    exact = spectral_rates(times, lambda x: 1 - 2 * x, 0.5, 1.5)
    assert largest([rate(times) for rate in density.rates] - np.log(exact)) < 1e-5


def test_places_and_survival_in_a_plain_box():
    source = {"source.kind": "point", "source.position": [0.2, 0.0]}
    case = fp.Case(cloak=fp.NoCloak()).updated(source)
    x, t = np.linspace(-0.49, 0.49, 30), 0.04
    density = density_of(case, 0.02, places=x[::3])
    images = x[:, None] - 0.2 + np.arange(-5, 6)
    exact = np.exp(-(images**2) / (4 * t)).sum(axis=1) / np.sqrt(4 * np.pi * t)
    assert largest(density.places(np.full(30, t), x) - np.log(exact)) < 3e-3
    k, times = np.pi * (np.arange(200) + 0.5), np.array([0.02, 0.3, 2.0])
    survival = np.exp(-np.outer(times, k**2)) @ (2 * np.sin(k / 2) / k)
    assert largest(density.log_survival(times) - np.log(survival)) < 1e-4


def test_places_on_an_images_grid_have_a_density_whose_integral_is_one():
    image = {"medium.diffusivity": {"values": np.ones((8, 8)), "labels": {1: 1.0}}}
    case = fp.Case(cloak=fp.NoCloak()).updated(image | {"fem.image_grid": True, "box.size": 2})
    x = np.linspace(-1, 1, 9)
    assert np.exp(density_of(case, 0.2, places=x).places(np.ones(9), x)) == pytest.approx(0.5, 1e-3)


@pytest.mark.parametrize("start", ["point", "uniform"])
def test_the_chance_of_any_bin_keeps_its_digits(start):
    case = line(**{"output.times": [2.0]})
    if start == "uniform":
        case = case.updated({"source.kind": "uniform", "source.position": None})
    edges = np.array([0, 1e-4, 0.004, 0.0041, 0.02, 0.02 + 1e-9, 0.3, 1.9, 2.5, 6])
    found = density_of(case, 0.01, 1e-3).log_chance(edges[:-1], edges[1:], (0, 1))
    if start == "uniform":
        exact = np.log(-np.diff(left_in_a_slab(edges)))
    else:
        rate = lambda t: 2 * np.exp(log_rate_between_walls(np.array([t]), 0, 1, 1, 0.5))[0]  # noqa: E731
        exact = np.log([quad(rate, *ends, epsabs=0)[0] for ends in pairwise(edges[1:-2])])
        found = found[1:-2]
    assert largest(found - exact) < 5e-3


def test_a_slow_mode_counts_however_few_it_holds():
    """Behind a membrane κ, a pocket of length a empties at κ/a, and gets κ·x₀ of those from x₀."""
    box, cell = fp.Box(bounds=[[0, 1]], right="reflecting", left="absorbing"), [0.75, 1]
    region, source = fp.Interval(cell, membrane=1e-5), fp.Source("point", [0.5])
    case = fp.Case(box=box, source=source, regions=[region], times=[1e5])
    times, rate = np.array([30, 3e3, 1e5]), 1e-5 / 0.25
    found = density_of(case, 0.01).log_rate(times, [0])
    assert largest(found - np.log(0.5e-5 * rate) + rate * times) < 2e-3


def test_a_few_that_come_long_before_the_others_count():
    """A share of 2·10⁻⁴ starts near the sink, and the rest behind a membrane."""
    box = fp.Box(bounds=[[0, 1]], right="reflecting", left="absorbing")
    source = fp.Source("density", density="exp(-((x-0.1)/0.01)^2)*2e-4 + exp(-((x-0.7)/0.01)^2)")
    case = fp.Case(box=box, source=source, regions=[fp.Interval([0.2, 1], membrane=1e-7)])
    density = density_of(case.updated({"output.times": [1e7]}), 2e-4)
    early = np.exp(density.log_chance(np.zeros(1), np.full(1, 0.5), [0]))
    assert early == pytest.approx(2e-4, rel=0.01)


@pytest.mark.slow
def test_in_3d_the_density_of_x_is_the_mean_over_z():
    source = fp.Source("point", [0.2, -0.2, 0.3])
    case = fp.Case(box=fp.Box(dimension=3), cloak=fp.NoCloak(), source=source, times=[0.2])
    x, t = np.linspace(-0.5, 0.5, 21), 0.04
    images = x[:, None] - 0.2 + np.arange(-5, 6)
    exact = np.exp(-(images**2) / (4 * t)).sum(axis=1) / np.sqrt(4 * np.pi * t)
    found = density_of(case, 0.03, places=x).places(np.full(21, t), x)
    assert largest(found - np.log(exact)) < 5e-3


def test_a_curve_is_the_spline_of_scipy():
    times, between = np.geomspace(0.1, 5, 30), np.geomspace(0.1, 5, 301)
    logs = np.sin(times) - 1 / times
    wanted = CubicSpline(np.log(times), logs)(np.log(between))
    np.testing.assert_allclose(LogCurve(times, logs)(between), wanted, atol=1e-12)


SIMPLE_LINES = {
    "a drift in x": {"medium.drift": "3 - 4*x"},
    "Itô, with a jump": {
        "medium.diffusivity": "0.5 + x^2",
        "dynamics.form": "ito",
        "region": [{"shape": "interval", "bounds": [0.2, 0.4], "potential": 1.0, "decay": 2.0}],
    },
    "reactive walls": {"box.left": 2.0, "box.right": 0.3, "medium.potential": "3*x^2"},
    "a spread source": {"source": {"kind": "density", "density": "exp(-9*x^2)"}},
    "a source on a wall": {"box.left": "reflecting", "source": {"kind": "line"}},
}


@pytest.mark.parametrize("has_tails", [False, True])
@pytest.mark.parametrize("name", SIMPLE_LINES)
def test_a_simple_line_in_modes_has_the_rates_of_an_ordinary_solve(name, has_tails):
    from fpcloak.fem.repeated.fixed_line import FixedLine

    changes = SIMPLE_LINES[name]
    tables = {key: changes[key] for key in changes if "." not in key}
    keys = {key: changes[key] for key in changes if "." in key}
    first = fp.Case.from_dict(with_changes(decision().to_dict() | tables, keys))
    line, case = FixedLine(first, 0, has_tails), first.updated({"box.size": 1.6})
    times, fem = np.array([0.15, 0.5, 2.0]), fp.solve(case.updated({"fem.tolerance": 1e-8})).fem
    rates = line.density(case, np.inf, None).rates
    assert "_mesh" not in vars(line)
    for sink, rate in zip(case.sinks, rates, strict=True):
        np.testing.assert_allclose(np.exp(rate(times)), fem.rate_at(times, sink), rtol=1e-4)


@pytest.mark.parametrize("change", [{"medium.drift": 40.0}, {"medium.potential": "-25/cosh(9*x)"}])
def test_a_line_that_rounding_would_spoil_goes_on_a_mesh(change):
    from fpcloak.fem.repeated.fixed_line import FixedLine

    line, case = FixedLine(decision(), 0, True), decision().updated(change)
    line.density(case._nearby({}), np.inf, None)
    assert "_mesh" in vars(line)


def test_a_line_refuses_the_values_that_a_survey_would():
    from fpcloak.fem.repeated.fixed_line import FixedLine

    with pytest.raises(fp.InputError, match=r"medium\.decay is -"):
        line = FixedLine(decision().updated({"medium.decay": 1.0}), 0, False)
        line.density(decision()._nearby({"medium.decay": "x"}), np.inf, None)
