"""Fits of curves, against closed forms."""

import math
from functools import cache

import numpy as np
import pytest
from curves import (
    DIFFUSIVITY,
    LAMINATE_TRUTH,
    SCALES,
    TIMES,
    curve,
    film,
    film_flux,
    laminate_fit,
    noise,
)
from scipy.optimize import curve_fit

import fpcloak as fp

NOISY = film_flux(TIMES) + 0.02 * noise(len(TIMES), 0)
D = "box.diffusivity"


def fitted(data, free=DIFFUSIVITY, case=None, **options):
    return fp.fit(case or film(), data, free, method="solve", **options)


def covers(done, truth):
    return all(abs(done.values[k] - value) < 3 * done.stderr[k] for k, value in truth.items())


def warns(done, words):
    return any(words in warning for warning in done.warnings)


@cache
def with_scales():
    return fitted(curve(3 * NOISY + 1), DIFFUSIVITY | SCALES)


def test_values_errors_and_correlations_are_those_of_least_squares():
    done = with_scales()
    best, covariance = curve_fit(
        lambda t, d, a, b: a * film_flux(t, d) + b, TIMES, 3 * NOISY + 1, [1, 3, 1]
    )
    errors = np.sqrt(covariance.diagonal())
    assert list(done.values) == [D, "amplitude", "offset"]
    assert (np.abs(list(done.values.values()) - best) < 0.02 * errors).all()
    assert list(done.independent_stderr.values()) == pytest.approx(errors, rel=0.02)
    assert list(done.stderr.values()) == pytest.approx(errors, rel=0.15)
    assert done.correlations == pytest.approx(covariance / np.outer(errors, errors), abs=0.03)
    assert done.converged and done.test.passed and not done.warnings
    variance = np.mean((done.measured[0].observed - done.measured[0].fitted) ** 2)
    assert done.log_likelihood == pytest.approx(
        -101 / 2 * math.log(2 * math.pi * math.e * variance)
    )


def test_units_order_and_empty_rows_change_nothing():
    order = np.random.default_rng(0).permutation(len(TIMES))
    times, values = np.r_[4e4 * TIMES[order], 7, np.nan], np.r_[1e-9 * NOISY[order], np.nan, np.nan]
    case = film(box={"bounds": [[5, 5.1]], "diffusivity": 1e-7})
    done = fitted(curve(values, times), {D: (1e-9, 1e-5)} | SCALES, case)
    assert done.values[D] / 2.5e-7 == pytest.approx(with_scales().values[D], rel=1e-4)
    assert done.stderr[D] / 2.5e-7 == pytest.approx(with_scales().stderr[D], rel=0.01)
    assert warns(done, "row 101 (from 0) has no value. It was left out, and so were 1 more")


def test_correlated_noise_widens_the_errors():
    done = laminate_fit(0, 0.9)
    assert covers(done, LAMINATE_TRUTH) and done.converged and done.test.passed
    for key, (low, high) in done.intervals.items():
        assert 3 < done.stderr[key] / done.independent_stderr[key] < 9
        assert 1.9 < (high - low) / 2 / done.stderr[key] < 4
    assert done.measured[0].correlation == pytest.approx(0.9, abs=0.05)
    assert warns(done, "The residuals are not independent")


@pytest.mark.slow
def test_intervals_cover_a_diffusivity_and_a_partition_coefficient():
    fits = [laminate_fit(seed, 0.9, 100) for seed in range(8)]
    pairs = [(done, *pair) for done in fits for pair in LAMINATE_TRUTH.items()]
    assert sum(f.intervals[key][0] < truth < f.intervals[key][1] for f, key, truth in pairs) >= 14
    plain = [abs(f.values[key] - truth) < 2 * f.independent_stderr[key] for f, key, truth in pairs]
    assert sum(plain) < 12


def test_exact_values_get_the_errors_of_their_sigma_or_of_the_solver():
    exact = film_flux(TIMES)
    slopes = (film_flux(TIMES, 1.0001) - exact) / 1e-4
    done = fitted(curve(exact, sigma=0.02))
    assert done.stderr[D] == pytest.approx(0.02 / np.linalg.norm(slopes), rel=0.01)
    assert done.test.passed and done.test.degrees_of_freedom == 100
    done = fitted(curve(exact))
    assert covers(done, {D: 1}) and done.stderr[D] < 1e-4 and done.converged and done.test.passed
    assert warns(done, "below the solver's tolerance")


def test_a_wrong_model_or_sigma_fails_the_test():
    two_paths = film_flux(TIMES, 0.5) + film_flux(TIMES, 3) / 6 + NOISY - film_flux(TIMES)
    done = fitted(curve(two_paths), DIFFUSIVITY | SCALES)
    assert done.test.passed is False and "is more than correlated noise" in str(done)
    done = fitted(curve(NOISY, sigma=0.01))
    assert done.test.passed is False and warns(done, "a larger sigma")
    assert done.test.deviance == pytest.approx(400, rel=0.3)
    assert done.stderr[D] > 1.7 * done.independent_stderr[D]


def test_keys_that_a_curve_cannot_tell_apart_are_named():
    done = fitted(curve(NOISY), DIFFUSIVITY | SCALES | {"box.left.concentration": (0.1, 10)})
    assert warns(done, "cannot tell box.left.concentration and amplitude apart")
    assert done.stderr["amplitude"] == done.stderr["box.left.concentration"] == math.inf
    assert done.intervals["amplitude"] == (-math.inf, math.inf) and "-inf to inf" in str(done)
    assert done.stderr[D] == pytest.approx(with_scales().stderr[D], rel=0.02)


def test_an_amplitude_may_be_all_that_is_free_and_may_reach_a_limit():
    known = film(box={"diffusivity": 1.0})
    done = fitted(curve(3 * NOISY + 1), {"amplitude": (0, math.inf)}, known, offset=1, starts=3)
    assert covers(done, {"amplitude": 3}) and done.converged
    done = fitted(curve(3 * NOISY), {"amplitude": (None, 2.9), "offset": None}, known)
    assert done.values["amplitude"] == 2.9 and math.isnan(done.stderr["amplitude"])
    assert warns(done, "amplitude sits on its upper limit")


def test_a_delay_covers_times_before_the_start_and_repeated_times():
    times = np.repeat(np.linspace(-0.3, 1, 40), 2)
    values = film_flux(times - 0.1) + 0.02 * noise(80, 2)
    done = fitted(curve(values, times), DIFFUSIVITY | {"delay": (-0.2, 0.5)})
    assert covers(done, {D: 1, "delay": 0.1}) and done.converged and not done.warnings


def test_a_first_guess_on_a_plateau_is_left():
    done = fitted(curve(NOISY), {D: (1e-4, 1e6)} | SCALES, film(box={"diffusivity": 1e5}))
    assert done.values[D] == pytest.approx(with_scales().values[D], rel=1e-3)


@pytest.mark.slow
def test_conditions_share_an_amplitude_and_data_sets_have_their_own():
    case = film(parameters={"D": 0.5, "T": 1.0}, box={"diffusivity": "D*T"})
    warm = film_flux(TIMES, 2) + 0.02 * noise(101, 1)
    table = {
        "time": np.r_[TIMES, TIMES],
        "value": 2 * np.r_[NOISY, warm],
        "K": [1] * 101 + [2] * 101,
    }
    both = fp.Curve(table, "rate.right", conditions={"T": "K"})
    free = {"parameters.D": (0.1, 10), "amplitude": None}
    done = fitted([both, curve(1e-7 * warm, conditions={"T": 2})], free, case)
    assert covers(done, {"parameters.D": 1, "amplitude.1": 2, "amplitude.2": 1e-7})
    assert done.measured[0].conditions == ["T = 1", "T = 2"] and done.test.passed
    done = fitted([curve(NOISY), curve(warm, conditions={"T": 1.7})], free, case)
    assert done.test.passed is False and warns(done, "The data sets ask for different values")


def test_a_curve_and_arrivals_add_their_information():
    slab = fp.Case(box=fp.Box(bounds=[[0, 1]], diffusivity=0.5), source=fp.Source("uniform"))
    rates, times = ((np.arange(200) + 0.5) * np.pi) ** 2, np.geomspace(1e-5, 10, 2000)
    taken = 1 - np.exp(-np.outer(times, rates)) @ (2 / rates)
    arrivals = {"time": np.interp(np.random.default_rng(1).random(1500), taken, times)}
    values = np.interp(TIMES, times, taken) + 0.1 * noise(101, 3)
    release = curve(values, of=f"absorbed.{slab.sinks[0]}", sigma=0.1)
    alone = [fitted(each, case=slab).stderr[D] for each in (arrivals, release)]
    done = fitted([arrivals, release], case=slab)
    assert done.stderr[D] ** -2 == pytest.approx(sum(error**-2 for error in alone), rel=0.2)
    assert covers(done, {D: 1}) and done.test.passed and len(done.test.details) == 4
    assert len(done.plot("data").axes) == 2


def test_a_delay_may_be_a_formula_of_a_column():
    table = {"time": np.r_[TIMES + 0.1, TIMES + 0.3], "value": np.r_[NOISY, NOISY]}
    late = fp.Curve(table | {"lag": [0] * 101 + [0.2] * 101}, "rate.right")
    case = film(parameters={"t0": 0.0})
    done = fitted(late, DIFFUSIVITY | {"parameters.t0": (0, 0.5)}, case, delay="t0 + lag")
    assert covers(done, {D: 1, "parameters.t0": 0.1}) and done.converged


def test_a_bead_is_fitted_to_its_release_and_to_two_sets_of_arrivals():
    box = fp.Box(bounds=[[0, 1]], symmetry="sphere", right="absorbing", diffusivity=0.5)
    bead = fp.Case(box=box, source=fp.Source("uniform", amount=5.0))
    rates, times = (np.arange(1, 500) * np.pi) ** 2, np.geomspace(1e-5, 3, 2000)
    taken = 1 - np.exp(-np.outer(times, rates)) @ (6 / rates)
    release = curve(5 * taken[::50] + 0.05 * noise(40, 5), times[::50], "absorbed")
    done = fitted(release, DIFFUSIVITY | {"source.amount": (0.1, 100)}, bead)
    assert covers(done, {D: 1, "source.amount": 5}) and done.converged and done.test.passed
    early, whole = np.interp(np.random.default_rng(2).random((2, 500)), taken, times)
    done = fitted([fp.Arrivals({"time": early}, window=0.05), {"time": whole}], case=bead)
    assert covers(done, {D: 1}) and done.converged and done.test.passed
    assert [each.condition for each in done.histograms] == ["data set 1", "data set 2"]


def test_the_signal_of_a_region_with_any_name_is_fitted_in_a_closed_box():
    box = fp.Box(bounds=[[0, 1]], right="reflecting", diffusivity=0.5)
    half = fp.Interval([0, 0.5], name="my spot 1.2")
    case = fp.Case(box=box, regions=[half], source=fp.Source(region=half.name))
    rates = (np.arange(1, 4000, 2) * np.pi) ** 2
    values = 0.5 + np.exp(-0.3 * np.outer(TIMES, rates)) @ (4 / rates) + 0.005 * noise(101, 6)
    done = fitted(curve(values, of="signal.my spot 1.2"), DIFFUSIVITY | SCALES, case)
    assert covers(done, {D: 0.3, "amplitude": 1, "offset": 0}) and done.converged


def test_forms_are_ranked():
    case = film(medium={"diffusivity": "1 + 3*x"}, output={"times": [0.01, 1]})
    values = fp.solve(case).fem.rate_at(TIMES[1:], "right") + 0.02 * noise(100, 4, 0.5)
    free = {"box.left.concentration": (0.1, 10)}
    done = fitted(curve(values, TIMES[1:]), free, case, forms=["ito", "fick"])
    assert list(done.ranking) == ["fick", "ito"] and done.ranking["fick"] == done.log_likelihood
    assert done.ranking["ito"] < done.log_likelihood - 3


@pytest.mark.parametrize(
    ("data", "free", "options", "words"),
    [
        (lambda: curve(NOISY, of="flux"), {}, {}, 'of must be "rate.SINK"'),
        (lambda: curve(NOISY, of="rate.rihgt"), {}, {}, "Did you mean 'rate.right'"),
        (lambda: curve(NOISY, of="signal.spot"), {}, {}, "names no probe or named region"),
        (lambda: curve(NOISY, sigma=0), {}, {}, "sigma"),
        (lambda: curve(NOISY, value="y"), {}, {}, "no column named y"),
        (lambda: curve(NOISY, conditions={"c": 1}), {}, {}, "'c', which is no parameter"),
        (lambda: curve(NOISY * np.nan), {}, {}, "has no values"),
        (lambda: curve([1, 2], [1, np.nan]), {}, {}, "row 1 (from 0): time is missing"),
        (lambda: curve([1, 2], [1, 2]), SCALES, {}, "cannot show their noise"),
        (lambda: curve(NOISY, TIMES - 2), {}, {}, "comes after the start"),
        (lambda: curve(NOISY), {"amplitude": (2, 1)}, {}, "in ascending order"),
        (lambda: curve(NOISY), {"offset.2": None}, {}, "names no curve or movie"),
        (lambda: curve(NOISY), {}, {"offset": [1, 2]}, "one for each of the 1 data sets"),
        (lambda: curve(NOISY), {}, {"outliers": 0.1}, "outliers is a share of arrivals"),
        (lambda: [curve(NOISY), {"time": [1.0]}], {}, {}, "2: Arrivals cannot be fitted beside"),
        (list, {}, {}, "list of data sets is empty"),
    ],
)
def test_bad_input_is_refused_by_name(data, free, options, words):
    with pytest.raises(fp.InputError) as refusal:
        fitted(data(), DIFFUSIVITY | free, **options)
    assert words in str(refusal.value)


def test_arrivals_have_no_amplitude():
    with pytest.raises(fp.InputError, match="amplitude belongs to a Curve or a Movie"):
        fitted({"time": [1.0]}, DIFFUSIVITY | SCALES, fp.Case(box=fp.Box(dimension=1)))
