"""Fits and designs with states, resetting and time, against closed forms."""

import re

import numpy as np
import protocols
import pytest
from arrivals import drawn_from, line, log_rate_between_walls
from curves import film, noise
from scipy.optimize import minimize_scalar
from support import largest
from switching_data import (
    OFF,
    ON,
    OPENS,
    SHUTS,
    binding,
    binding_film,
    binding_flux,
    bleached_box,
    bound_in_the_film,
    counted_recovery,
    gate,
    gate_arrivals,
    gate_rate,
    heated,
    heated_log_rate,
    recovery,
    recovery_movie,
)

import fpcloak as fp
from fpcloak.fem.repeated.driven_line import for_densities
from fpcloak.fem.repeated.frames import frame_solver, movie_mesh
from fpcloak.fem.repeated.measured import curve_mesh, curve_values
from fpcloak.search.unknowns import Unknowns

RATES = {ON: (0.01, 100), OFF: (0.01, 100)}


def density_of(case, first, last, earliest=np.inf):
    case = case.updated({"output.times": [first, last]})
    return for_densities(case, 0, True).density(case, earliest, None)


def is_found(done, truth):
    misses = [abs(done.values[key] - value) / done.stderr[key] for key, value in truth.items()]
    return done.converged and done.test.passed and max(misses) < 3


def test_every_number_of_a_state_or_a_stage_can_be_free():
    shut = {"name": "shut", "changes": {"medium.drift": [2], "box.left": 3}, "rates": {"open": 4}}
    stage = {"start": 0.5, "changes": {"state.open.rates.shut": 5, "parameters.k": 6}}
    tables = {"state": [{"name": "open", "rates": {"shut": 1}}, shut], "stage": [stage]}
    more = {"parameters.k": 1, "medium.decay": "k", "dynamics.period": 7, "source.reset": 8}
    guesses = {
        "state.open.rates.shut": 1,
        "state.shut.changes.medium.drift.x": 2,
        "state.2.changes.box.left": 3,
        "state.open.changes.box.diffusivity": 0.7,  # which is the case's own so far
        "stage.1.start": 0.5,
        "stage.1.changes.state.open.rates.shut": 5,
        "stage.1.changes.parameters.k": 6,
        "dynamics.period": 7,
        "source.reset": 8,
    }
    case = line(diffusivity=0.7, **tables, **more)
    unknowns = Unknowns(case, dict.fromkeys(guesses, (0.1, 10)))
    assert unknowns.values(unknowns.guess) == pytest.approx(guesses)
    moved = Unknowns(unknowns.case_at(unknowns.guess - 0.01), dict.fromkeys(guesses, (0.1, 10)))
    assert moved.guess == pytest.approx(unknowns.guess - 0.01)
    with pytest.raises(fp.InputError, match="are the same"):
        Unknowns(case, {"state.1.rates.shut": (0, 9), "state.open.rates.shut": (0, 9)})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (binding(1, 1), r"\[\[state\]\]"),
        ({"source.reset": 1}, "source.reset"),
        ({"stage": [{"start": 1, "changes": {"medium.drift": 1}}]}, r"\[\[stage\]\]"),
        ({"medium.drift": "t"}, "the time t"),
    ],
)
def test_the_adjoint_refuses_by_name(changes, words):
    case = line(**{"medium.potential": {"values": [0.0] * 8}}, **changes)
    with pytest.raises(fp.InputError, match=words):
        fp.sensitivity(case, "share.left")
    with pytest.raises(fp.InputError, match=words):
        fp.optimise(case, {"medium.potential": (-1, 1)}, "share.left", method="solve")


def test_the_density_behind_a_gate_with_its_early_tail():
    density = density_of(gate(6, 2), 0.005, 4, earliest=1e-3)
    times, early = np.geomspace(0.01, 4, 30), np.geomspace(1e-3, 2e-3, 5)
    assert largest(density.rates[0](times) - np.log(gate_rate(times, 6, 2))) < 1e-3
    # So early, the gate has hardly had time to shut.
    assert largest(density.rates[0](early) - log_rate_between_walls(early, 0, 1, 9, 0.5)) < 0.02


def test_the_curves_of_a_film_that_binds():
    case = binding_film(3, 1).updated({"output.times": [0.02, 5]})
    times, mesh = np.geomspace(0.02, 5, 9), curve_mesh(case)
    flux, bound = (
        curve_values(mesh, case, *of, times) for of in (("rate", "right"), ("in_state", "bound"))
    )
    assert largest(flux - binding_flux(times, 3, 1)) < 1e-5
    assert largest(bound - bound_in_the_film(times, 3, 1)) < 1e-5
    early = np.array([0.002, 0.005])
    assert curve_values(mesh, case, "in_state", "bound", early) == pytest.approx(
        bound_in_the_film(early, 3, 1), rel=0.02
    )
    with pytest.raises(fp.InputError, match="names no state"):
        fp.fit(case, fp.Curve({"time": times, "value": bound}, of="in_state.stuck"), RATES)


IMAGE = {"medium": {"diffusivity": {"values": np.ones((24, 24)), "labels": {1: 2.0}}}}


@pytest.mark.parametrize(
    ("dimension", "off", "tables"),
    [(1, 1.0, {}), (1, 1e-3, {}), (2, 1.0, {}), (2, 1.0, IMAGE | {"fem": {"image_grid": True}})],
)
def test_a_bleached_frame_recovers_from_local_equilibrium(dimension, off, tables):
    times, borders = np.array([0.1, 0.5, 2]), [np.linspace(0, 8, 25)] * dimension
    first, *later = recovery(dimension, 24, np.r_[0, times], 3 * off, off)
    case = bleached_box(dimension, 3 * off, off, source={"kind": "uniform"}, **tables)
    case = case.updated({"output.times": list(times)})
    weights = np.random.default_rng(0).normal(size=(2, 1, *first.shape))
    with frame_solver(movie_mesh(case, borders, 0, True), case) as solver:
        assert largest(solver.of_frame(first, times) - later) < 1e-3
        stepped = solver.stepped(first[None], times[:2])
        carried = solver.carried_back(weights, times[:2])[0, 0]
    assert (carried * first).sum() == pytest.approx((weights[1] * stepped).sum())


def test_a_frame_in_equilibrium_with_a_spot_that_binds_stays_unless_all_start_free():
    borders, times = np.linspace(0, 8, 41), np.array([0.1, 1, 10])
    case = bleached_box(1, "5*x*x", 2.0, source={"kind": "uniform"}, output={"times": list(times)})
    steady = 1 + 2.5 * np.diff(borders**3) / 3 / np.diff(borders)
    for state, stays in ((None, True), ("free", False)):
        own = case.updated({"source.state": state})
        with frame_solver(movie_mesh(own, [borders], 0, True), own) as solver:
            assert (largest(solver.of_frame(steady, times) / steady - 1) < 1e-4) == stays


@pytest.mark.parametrize(
    ("changes", "start", "words"),
    [
        ({"source.reset": 1}, 0, "source.reset"),
        ({"box.bounds": [[0, "8 + t"]]}, 0, "box.bounds move"),
        ({"medium.drift": "t"}, 1, "must be at the t = 0"),
    ],
)
def test_what_a_movie_cannot_follow_is_refused(changes, start, words):
    movie = fp.Movie(recovery(1, 16, [0, 1, 2], 3, 1), times=start + np.arange(3))
    with pytest.raises(fp.InputError, match=words):
        fp.fit(bleached_box(1, 3, 1).updated(changes), movie, RATES, method="solve")


def test_a_density_that_jumps_when_the_diffusivity_does():
    rate = density_of(heated(0.05), 2e-4, 0.3, earliest=1e-3).rates[0]
    times = np.r_[np.geomspace(1e-3, 0.3, 20), 0.05 + np.geomspace(1e-9, 1e-2, 8)]
    assert largest(rate(times) - heated_log_rate(times, 0.05)) < 5e-3
    assert rate.jump_times.tolist() == [0.05]
    data = {"time": np.linspace(0.02, 0.2, 50)}
    with pytest.raises(fp.InputError, match=r"jumps at t = 0.05, and stage.1.start moves"):
        fp.fit(heated(0.05), data, {"stage.1.start": (0.01, 0.1)}, method="solve")


def test_moving_bounds_on_the_fixed_mesh():
    """A stated mesh size keeps the case off the fixed steps."""
    case = protocols.case_of("collapsing", {"output.times": [0.02, 0.6], "fem.mesh_size": 0.3})
    mesh, times = for_densities(case, 0, True), np.array([0.2, 0.6])
    density = mesh.density(case, 0.02, None)
    for sink, rate in zip(case.sinks, density.rates, strict=True):
        taken = protocols.REFERENCES["collapsing"]["absorbed_by_wall"][sink][:2]
        assert largest(np.exp(rate.log_integral(0 * times, times)) - taken) < 1e-5


def test_the_densities_of_a_wall_that_opens_later():
    case = protocols.case_of("quench")
    times, taken = np.array(case.times), protocols.REFERENCES["quench"]["absorbed_by_wall"]
    density = density_of(case, 1e-3, times[-1])
    for sink, rate in zip(case.sinks, density.rates, strict=True):
        assert largest(np.exp(rate.log_integral(0 * times, times)) - taken[sink]) < 1e-5
    assert np.exp(density.rates[0](np.array([0.79]))) == 0 < density.rates[0].jump_times[0] == 0.8
    assert largest(np.exp(density.log_survival(times)) + np.sum([*taken.values()], 0) - 1) < 1e-5


@pytest.mark.parametrize("tables", [{}, IMAGE | {"fem": {"image_grid": True}}])
def test_a_frame_whose_molecules_are_set_free_by_a_stage(tables):
    """Until then all are bound for good. After it they diffuse."""
    dimension, times = 2 if tables else 1, np.array([0.2, 0.5, 1])
    stage = {"start": 0.3, "changes": {ON: 0, OFF: 1e5}}
    more = {"source": {"kind": "uniform"}, "stage": [stage], "output": {"times": list(times)}}
    case, borders = bleached_box(dimension, 1, 0, **more, **tables), [np.linspace(0, 8, 25)]
    first, *later = recovery(dimension, 24, [0, 0, 0.2, 0.7], 0, 1)
    with frame_solver(movie_mesh(case, borders * dimension, 0, True), case) as solver:
        assert largest(solver.of_frame(first, times) - later) < 2e-3


@pytest.mark.slow
def test_the_best_rate_of_resetting():
    """Towards one end of a line of length 4, from a distance of 1."""

    def mean_time(rate):
        return (np.cosh(4 * rate**0.5) / np.cosh(3 * rate**0.5) - 1) / rate

    source = fp.Source("point", position=[3], reset=20)
    case, exact = (
        fp.Case(box=fp.Box(bounds=[[0, 4]]), source=source),
        minimize_scalar(mean_time, (1, 3)),
    )
    best = fp.optimise(case, {"source.reset": (0, 50)}, "mean_time.right", method="solve")
    assert best.converged and not best.warnings
    assert best.values["source.reset"] == pytest.approx(exact.x, rel=1e-3)
    assert best.objective == pytest.approx(exact.fun, rel=1e-6)


@pytest.mark.slow
def test_a_fit_finds_the_rates_of_a_gate():
    free = dict.fromkeys([SHUTS, OPENS], (0.05, 200))
    done = fp.fit(gate(2, 4), gate_arrivals(5000, seed=0), free, method="solve")
    assert is_found(done, {SHUTS: 6, OPENS: 2}) and not done.warnings


@pytest.mark.slow
def test_a_fit_finds_binding_in_a_film_and_one_without_it_fails():
    times = np.linspace(0.05, 6, 120)
    values = binding_flux(times, 3, 1) + 0.005 * noise(120, seed=0)
    curve = fp.Curve({"time": times, "value": values}, of="rate.right", sigma=0.005)
    assert is_found(fp.fit(binding_film(1, 3), curve, RATES, method="solve"), {ON: 3, OFF: 1})
    assert not fp.fit(film(), curve, {"box.diffusivity": (0.01, 10)}, method="solve").test.passed


@pytest.mark.slow
@pytest.mark.parametrize(("movie", "moving"), [(recovery_movie, 0), (counted_recovery, 1)])
def test_a_fit_finds_binding_in_a_movie_and_tells_photons_from_molecules(movie, moving):
    done = fp.fit(bleached_box(1, 1, 2), movie(seed=0), RATES, method="solve")
    percent = int(re.findall(r"(\d+)% of its noise", done.test.details[0])[0])
    assert abs(percent / 100 - moving) < 0.2
    assert is_found(done, {ON: 3, OFF: 1}) and "local equilibrium" in done.reading


@pytest.mark.slow
def test_a_fit_finds_when_a_stage_starts_from_binned_arrivals():
    times = np.arange(0.5, 3000) / 1e4
    rates = np.exp(heated_log_rate(times, 0.0633)) * [[1], [1]]
    data = drawn_from(times, np.nan_to_num(rates), 5000, seed=0)
    is_binned = data["sink"] != "none"
    data["time"] = np.where(is_binned, (data["time"] // 0.01 + 0.5) * 0.01, data["time"])
    binned, free = fp.Arrivals(data, width=0.01), {"stage.1.start": (0.01, 0.2)}
    assert is_found(fp.fit(heated(0.04), binned, free, method="solve"), {"stage.1.start": 0.0633})
