"""Densities of a line whose formulas have t, against closed forms and an integral equation."""

import numpy as np
import protocols
import pytest
from arrivals import (
    collapsing,
    collapsing_rates,
    drawn_from,
    left_in_a_slab,
    line,
    log_rate_between_walls,
)
from support import largest

import fpcloak as fp


def driven(case, first, has_tails=True):
    """Return a function of changes that gives the densities on a line that suits the case."""
    fp.solve(line())  # starts the libraries
    from fpcloak.fem.repeated.driven_line import ChangedCase, DrivenLine, for_densities

    case = case.updated({"output.times": [first, case.times[-1]]})
    steps = for_densities(case, 1, has_tails)
    assert isinstance(steps, DrivenLine)
    return lambda changes={}, earliest=np.inf: steps.density(
        ChangedCase(case, changes), earliest, None
    )


@pytest.mark.parametrize("name", ["collapsing", "driven"])
def test_the_reference_cases(name):
    case = protocols.case_of(name)
    density, times = driven(case, 0.02)(), np.array(case.times)
    for sink, rate in zip(case.sinks, density.rates, strict=True):
        expected = protocols.REFERENCES[name]["absorbed_by_wall"][sink]
        assert largest(np.exp(rate.log_integral(0 * times, times)) - expected) < 5e-6


def test_collapsing_bounds_with_a_leak_solve_the_integral_equation():
    times, rates = collapsing_rates(12, 3, 1.3, 1.8, 0.1, last=1.0)
    changes = {f"parameters.{k}": v for k, v in {"a": 12, "b": 3, "B": 1.3, "c": 1.8}.items()}
    density = driven(collapsing(last=1.0), 0.03)(changes)
    assert largest([np.exp(rate(times)) for rate in density.rates] - rates) < 5e-4


@pytest.mark.parametrize(("length", "unit"), [(1.0, 1.0), (3e-6, 40.0)])
def test_the_early_tail_of_a_wall_that_moves(length, unit):
    """Both walls move at one speed, which is a drift the other way."""
    speed, diffusivity = 2 * length / unit, 0.5 * length**2 / unit
    bounds = [[f"{speed!r}*t", f"{length!r} + {speed!r}*t"]]
    case = line(0.0, diffusivity, length, **{"box.bounds": bounds, "output.times": [unit]})
    times = unit * np.geomspace(2e-3, 1, 60)
    density = driven(case, 0.01 * unit)(earliest=times[0])
    for rate, towards in zip(density.rates, (speed, -speed), strict=True):
        exact = log_rate_between_walls(times, towards, diffusivity, length, length / 2)
        assert exact[0] < exact.max() - 50
        assert largest(rate(times) - exact) < 0.02


def test_the_early_tail_of_a_diffusivity_that_grows():
    """That is the static density at the time ∫(1 + 4t) dt."""
    case = line(**{"medium.diffusivity": "1 + 4*t", "output.times": [0.3]})
    times = np.geomspace(1e-3, 0.3, 60)
    exact = log_rate_between_walls(times + 2 * times**2, 0, 1, 1, 0.5) + np.log(1 + 4 * times)
    assert exact[0] < exact.max() - 50
    assert largest(driven(case, 0.005)(earliest=times[0]).rates[0](times) - exact) < 0.02


@pytest.mark.parametrize("form", ["ito", "anti-ito", "transformed"])
def test_a_medium_that_slides_with_its_walls_is_one_with_the_opposite_drift(form):
    static = {"box.left": "reflecting", "box.right": 3.0, "dynamics.form": form}
    static |= {"source.kind": "line", "source.position": None, "source.wall": "left"}
    fields = {"medium.diffusivity": "1 + x", "medium.potential": "x*x", "medium.decay": "1 + x"}
    sliding = {key: text.replace("x", "(x - 2*t)") for key, text in fields.items()}
    sliding |= {"box.bounds": [["2*t", "1 + 2*t"]], "output.times": [1]}
    times, density = np.array([0.1, 0.3, 1]), driven(line(**static | sliding), 0.02)()
    fem = fp.solve(line(-2.0, **static | fields | {"output.times": list(times)})).fem
    for sink, rate in zip(("right", "decay"), density.rates, strict=True):
        taken = np.exp(rate.log_integral(0 * times, times))
        assert largest(taken - fem.absorbed_by_wall[sink]) < 2e-5


def test_an_even_start_that_decays_ever_faster():
    changes = {"source.kind": "uniform", "source.position": None, "medium.decay": "30*t"}
    case, times = line(**changes, **{"output.times": [0.4]}), np.geomspace(0.005, 0.4, 20)
    density, left = driven(case, 0.005)(), left_in_a_slab(times) * np.exp(-15 * times**2)
    assert largest(density.log_survival(times) - np.log(left)) < 1e-3
    assert largest(density.rates[2](times) - np.log(30 * times * left)) < 1e-3


def test_the_densities_are_smooth_in_the_keys():
    density, times = driven(collapsing(), 0.03, has_tails=False), np.linspace(0.15, 1, 9)
    for key, value in {"parameters.B": 1.2, "parameters.c": 1.5, "source.position": 0.0}.items():
        logs = [density({key: value + 1e-6 * n}).rates[1](times) for n in range(4)]
        assert largest(np.diff(logs, 2, axis=0)) < 1e-4 * largest(np.diff(logs, axis=0))


@pytest.mark.parametrize(
    "changes",
    [
        {"medium.drift": "max(t - 0.2, 0)"},
        {"medium.potential": "t*exp(-(x/0.002)^2)"},
        {"source.reset": 1.0},
        {"dynamics.period": 0.5, "box.bounds": [[-1, 1]], "medium.drift": "t"},
        {"stage": [{"start": 0.2, "changes": {"medium.drift": 0}}]},
        {"box.left": {"concentration": 1.0}},
        {"medium.decay": lambda x, t: t},
    ],
)
def test_it_stands_aside_for_what_it_cannot_follow(changes):
    fp.solve(line())
    from fpcloak.fem.repeated.line_formulas import is_driven_line
    from fpcloak.fem.repeated.line_system import is_simple_line

    assert is_driven_line(collapsing()) and not is_driven_line(collapsing().updated(changes))
    assert is_simple_line(line()) and not is_simple_line(line(**{"medium.drift": "t"}))


@pytest.mark.slow
def test_a_fit_finds_how_the_bounds_collapse_and_a_fixed_pair_fails():
    data = drawn_from(*collapsing_rates(10, 2, 1.2, 1.5, 0.1, 0.8, 800), 2000, seed=1)
    truth, guess = {"parameters.B": 1.2, "parameters.c": 1.5}, collapsing(B=0.8, c=0.5)
    done = fp.fit(guess, data, dict.fromkeys(truth, (0.1, 4)), method="solve")
    assert done.converged and done.test.passed and not done.warnings
    assert all(abs(done.values[k] - v) < 3 * done.stderr[k] < 0.1 * v for k, v in truth.items())
    fixed = guess.updated({"box.bounds": [["-B", "B"]]})
    assert not fp.fit(fixed, data, {"parameters.B": (0.1, 4)}, method="solve").test.passed
