"""Fits to arrivals as experiments record them. The data come from closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from arrivals import (
    decision,
    go_trials,
    joined,
    left_in_a_slab,
    line,
    log_rate_between_walls,
    passages,
    slab_counts,
    trials,
)
from scipy.optimize import minimize

import fpcloak as fp

DRIFT, D = {"medium.drift": (-20, 20)}, {"box.diffusivity": (0.05, 20)}
TRUTH = {"medium.drift": 2.0, "box.diffusivity": 0.7}
SLAB = {"source.kind": "uniform", "source.position": None}


def fitted(case, data, free, **options):
    return fp.fit(case, data, free, **{"method": "solve"} | options)


def sigmas(done, truth):
    return max(abs(done.values[key] - value) / done.stderr[key] for key, value in truth.items())


def is_sound(done, truth):
    return done.converged and done.test.passed and sigmas(done, truth) < 3


def test_the_headline_is_about_the_fit_and_not_the_solver():
    times = np.array([0.005, 0.01, 0.02, 0.04, 0.08, 0.12, 0.2, 0.3])
    curve = {"time": times, "released": 1 - left_in_a_slab(times)}
    done = fp.fit(line(**SLAB, **{"particles.count": 5000}), curve, D)
    opening, *_, method = str(done).split("\n\n")
    assert "untested" in opening and "agree" not in opening and "'released'" in opening
    assert done.verdict == "agree" and "not the fit itself" in method


def test_choices_in_another_column_give_the_drift_its_sign(cli):
    made = passages(300, 0, drift=-2.0)
    columns = np.column_stack([made["time"], made["sink"] == "right", np.full(300, 0.5)])
    np.savetxt("trials.csv", columns, delimiter=",", header="rt,response,coherence", comments="")
    toml = "parameters = {k = 1, c = 1}\nmedium.drift = ['k*c']\nsource.kind = 'point'\n"
    toml += "source.position = [0]\n[box]\ndimension = 1\ndiffusivity = 0.7\n"
    with open("case.toml", "w") as file:  # noqa: PTH123
        file.write(toml + "left = 'absorbing'\nright = 'absorbing'\n")
    flags = ["--column=time=rt", "--column=sink=response", "--column=c=coherence", "--sink=0=left"]
    flags += ["--sink=1=right", "--free=parameters.k=-20,20", "--method=solve", "--window=0.02,9"]
    status, said = cli("fit", "case.toml", "trials.csv", *flags)
    assert status == 0 and "Warning" not in said and "coherence as c" in said
    assert is_sound(fp.load("fpcloak-fit"), {"parameters.k": -4})


def test_outliers_end_with_the_data_unless_times_are_stated():
    data, random = passages(150, 3), np.random.default_rng(0)
    data["time"] = np.where(random.random(150) < 0.05, 2 * random.random(150), data["time"])
    slow, fast = (fitted(line(0.0, guess), data, DRIFT | D, outliers=0.05) for guess in (0.1, 2))
    assert sigmas(slow, fast.values) < 0.1
    assert f"even from t = 0 to {data['time'].max():g}, where the data end" in slow.reading
    stated = fitted(line(**{"output.times": [0.5]}), data, DRIFT | D, outliers=0.05)
    assert "to 0.5, the last of output.times" in stated.reading
    assert any("after the last of output.times" in warning for warning in stated.warnings)


def test_a_delay_inside_a_bin():
    data = slab_counts(5000, seed=0)
    edges = np.r_[0, data["time"] + 0.025]

    def exact(values):
        chances = -np.diff(left_in_a_slab(edges - values[1], values[0]))
        return -data["count"] @ np.log(np.maximum(chances, 1e-300))

    best = minimize(exact, [1, 0.12], method="Nelder-Mead")
    done = fitted(line(**SLAB), data, D | {"delay": (0, 0.3)})
    assert sigmas(done, dict(zip(done.values, best.x, strict=True))) < 0.1
    assert done.log_likelihood == pytest.approx(-best.fun, abs=0.05)
    assert done.stderr["delay"] == pytest.approx(0.0012, abs=1e-4) and done.test.passed


def test_two_cameras_pass_the_test_of_fit_only_with_the_true_model():
    made, frames = passages(4000, 6), np.where(np.arange(4000) % 2, 0.04, 0.1)
    data = made | {"time": (np.ceil(made["time"] / frames) - 0.5) * frames, "width": frames}
    assert is_sound(fitted(line(), data, DRIFT | D), TRUTH)
    assert fitted(line(), data, DRIFT | D, delay=-0.03).test.passed is False


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_delay_that_reaches_the_first_arrival(unit):
    """Walls that barely react empty a slab at the rate 2κ/(1 + κ/3), from the start."""
    times = (np.random.default_rng(0).exponential(50, 300) + 20) * unit
    box = {"bounds": [[0, 1]], "left": "k", "right": "k", "diffusivity": 1 / unit}
    tables = {"parameters": {"k": 0.02 / unit}, "box": box, "source": {"kind": "uniform"}}
    free = {"parameters.k": (1e-3 / unit, 1 / unit), "delay": (0, 40 * unit)}
    done, wait = (
        fitted(fp.Case.from_dict(tables), {"time": times}, free),
        times.mean() - times.min(),
    )
    rate = 1 / (2 * wait / unit - 1 / 6) / unit
    assert done.converged and done.values["parameters.k"] == pytest.approx(rate, rel=2e-3)
    assert done.stderr["parameters.k"] == pytest.approx(rate / 300**0.5, rel=0.02)
    ends = times.min() - np.array([np.log(20) * wait / 300, 0])
    assert done.intervals["delay"] == pytest.approx(ends, rel=1e-3)


def test_a_go_no_go_task():
    free, truth = DRIFT | D | {"delay": (0, 0.5)}, TRUTH | {"medium.drift": 1.0, "delay": 0.2}
    trials = go_trials(3000, seed=1)
    done = fitted(line(), trials, free)
    assert is_sound(done, truth) and not done.warnings
    assert [each.sink for each in done.histograms] == ["right"]
    waiting = fp.Arrivals(trials.data, "rt", "pressed", {1: "right", 0: "none"}, deadline=0.6)
    assert not is_sound(fitted(line(), waiting, free), truth)
    assert fitted(line(), trials, DRIFT | D, delay=0.15).test.passed is False


def test_a_decay_that_nobody_sees():
    made, lives = passages(2000, 2), np.random.default_rng(3).exponential(1 / 4, 2000)
    is_seen = made["time"] < np.minimum(lives, 0.4)
    data = {
        "time": np.where(is_seen, made["time"], 0.4),
        "sink": np.where(is_seen, made["sink"], "decay or none"),
    }
    done = fitted(line(2.0, **{"medium.decay": 1.0}), data, D | {"medium.decay": (0.1, 50)})
    assert is_sound(done, {"box.diffusivity": 0.7, "medium.decay": 4})


def test_arrivals_that_were_dropped_outside_a_window():
    data = passages(3000, 4)
    done = fitted(line(), fp.Arrivals(data, window=(0.05, 0.25)), DRIFT | D)
    kept = {name: each[abs(data["time"] - 0.15) < 0.1] for name, each in data.items()}
    grid, towards = np.linspace(0.05, 0.25, 2001), np.where(kept["sink"] == "right", 1, -1)
    drift, diffusivity = done.values.values()

    def logs(times, side):
        return log_rate_between_walls(times, side * drift, diffusivity, 1, 0.5)

    share = np.trapezoid(np.exp(logs(grid, 1)) + np.exp(logs(grid, -1)), grid)
    exact = (logs(kept["time"], towards) - np.log(share)).sum()
    assert is_sound(done, TRUTH) and done.log_likelihood == pytest.approx(exact, abs=0.01)
    assert f"{3000 - len(kept['time']):,} left out" in done.reading
    assert not is_sound(fitted(line(), kept, DRIFT | D), TRUTH)
    assert fitted(line(), fp.Arrivals(data, window=0.25), DRIFT).test.passed is False


def test_a_delay_that_is_a_formula_of_the_conditions():
    parts = [passages(400, seed, 4 * c) | {"c": np.full(400, c)} for seed, c in enumerate((0.2, 1))]
    data = joined(*parts) | {"hand": np.arange(800) % 2}
    data["time"] += 0.2 + 0.1 * data["c"] + 0.05 * data["hand"]
    values = {"k": 1, "c": 1, "t0": 0.1, "slope": 0, "lag": 0, "motor": "t0 + lag*hand", "hand": 0}
    case = replace(line(), medium=fp.Medium(drift=["k*c"]), parameters=values)
    truth = {"k": 4, "t0": 0.2, "slope": 0.1, "lag": 0.05}
    free = {f"parameters.{name}": (-9, 9) for name in truth} | D
    done = fitted(case, data, free, delay="motor + slope*c")
    assert is_sound(done, {f"parameters.{k}": v for k, v in truth.items()}) and not done.warnings
    assert "2 conditions" in done.reading and len(done.histograms) == 8


def test_each_row_may_have_a_delay_of_its_own():
    data, starts = passages(2000, 5), np.random.default_rng(0).uniform(0, 30, 2000)
    late = data | {"time": data["time"] + starts, "delay": starts}
    plain, done = fitted(line(), data, D | DRIFT), fitted(line(), late, D | DRIFT, delay="delay")
    assert sigmas(done, plain.values) < 0.1 and done.test.passed and not done.warnings


@pytest.mark.parametrize(
    ("delay", "free", "said"),
    [
        ("lag", {}, "'lag' is neither a parameter nor a column"),
        ("0.1*x", {}, "cannot depend on x"),
        ("0.1*", {}, "delay has a mistake"),
        ("1/(c - 1)", {}, "not finite"),
        ("0.1*c", {"delay": (0, 1)}, "cannot be free"),
        ("c", {}, "within the delay"),
    ],
)
def test_a_bad_delay_is_refused(delay, free, said):
    with pytest.raises(fp.InputError, match=said):
        fitted(line(), {"time": [0.3, 0.5], "c": 1}, D | free, delay=delay)


def test_a_few_late_returns_from_behind_a_membrane():
    """From the closed end of a gap a, the times are those from the middle of one twice as wide."""
    early = 4 * 0.7371**2 * passages(39_993, 1, drift=0.0, diffusivity=1.0)["time"]
    late = np.random.default_rng(1).exponential(0.2629 / 1e-4, 7)
    box = fp.Box(bounds=[[0, 1]], left="absorbing", right="reflecting")
    cell, source = fp.Interval([0.7371, 1], membrane=1e-4), fp.Source("point", [0.737])
    done = fitted(fp.Case(box=box, source=source, regions=[cell]), {"time": np.r_[early, late]}, D)
    assert is_sound(done, {"box.diffusivity": 1}) and not done.warnings
    assert done.stderr["box.diffusivity"] == pytest.approx(0.004, abs=5e-4)


@pytest.mark.slow
def test_places_in_a_box_that_is_far_wider_than_they_spread():
    times = 4 * passages(4000, 3, drift=0.0, diffusivity=1.0)["time"]
    x = np.sqrt(times) * np.random.default_rng(4).standard_normal(4000)
    tables = {
        "parameters": {"Dx": 0.5},
        "box": {"bounds": [[-20, 20], [0, 1]]},
        "medium": {"diffusivity": ["Dx", 0, 1]},
        "source": {"kind": "point", "position": [0, 1]},
        "fem": {"tolerance": 1e-2},
    }
    done = fitted(fp.Case.from_dict(tables), {"time": times, "x": x}, {"parameters.Dx": (0.2, 1)})
    assert sigmas(done, {"parameters.Dx": np.mean(x**2 / (2 * times))}) < 0.1 and done.test.passed


def test_a_value_for_each_trial_is_interpolated_to_its_stated_error(monkeypatch):
    from fpcloak.search import observations

    data = trials(decision(), 40, seed=3)
    data["c"] = data["c"] + 0.01 * (np.arange(len(data["c"])) % 8)
    asked = {"free": {"parameters.rate": (0, 30)}, "outliers": 0.01, "method": "solve"}
    exact = fp.fit(decision(), data, **asked)
    monkeypatch.setattr(observations, "MAX_SOLVES", 30)
    found = fp.fit(decision(), data, **asked)
    assert "interpolated in c" in str(found) and "interpolated" not in str(exact)
    assert abs(found.log_likelihood - exact.log_likelihood) < 0.01
    assert found.values == pytest.approx(exact.values, abs=0.05 * exact.stderr["parameters.rate"])
