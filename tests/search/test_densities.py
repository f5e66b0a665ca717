"""What a likelihood is made of, against closed forms."""

import numpy as np
import pytest
from arrivals import decision, log_rate_between_walls, spectral_rates
from support import largest

import fpcloak as fp


def density_of(case, first, earliest=np.inf, places=False):
    fp.solve(fp.Case())  # starts the libraries
    from fpcloak.fem.fixed.discretisation import discretised

    case = case.updated({"output.times": [first, case.times[-1]]})
    return discretised(case, 1).density(case, earliest, places)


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
    source = {"source.kind": "point", "source.position": [0.2, 0.0], "output.bins": 128}
    case = fp.Case(cloak=fp.NoCloak()).updated(source)
    density, x, t = density_of(case, 0.02, places=True), np.linspace(-0.49, 0.49, 30), 0.04
    images = x[:, None] - 0.2 + np.arange(-5, 6)
    exact = np.exp(-(images**2) / (4 * t)).sum(axis=1) / np.sqrt(4 * np.pi * t)
    assert largest(density.log_place(np.full(30, t), x) - np.log(exact)) < 3e-3
    k, times = np.pi * (np.arange(200) + 0.5), np.array([0.02, 0.3, 2.0])
    survival = np.exp(-np.outer(times, k**2)) @ (2 * np.sin(k / 2) / k)
    assert largest(density.log_survival(times) - np.log(survival)) < 1e-4
