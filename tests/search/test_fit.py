import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from arrivals import decision, drawn, log_rate_between_walls, reactive_floor, trials
from scipy.optimize import brentq, minimize_scalar
from support import ROOT, launch

import fpcloak as fp
from fpcloak.search import fit_search, maximum

SAMPLE = ROOT / "tests/data/format-1-search"
RATE = {"parameters.rate": (-30, 30)}


@cache
def choices():
    return drawn(decision(last=1.0), 3000, seed=1)


def fitted(case, data, free, *output, **options):
    return fp.fit(case, data, free, *output, **{"method": "solve"} | options)


def covers(done, truth, sigmas=3):
    return all(abs(done.values[k] - value) < sigmas * done.stderr[k] for k, value in truth.items())


def test_the_maximum_and_its_interval_are_those_of_the_exact_density():
    data = drawn(decision(last=30.0), 12, seed=2)
    towards = np.where(data["sink"] == "right", 1.0, -1.0)

    def exact(size):
        return log_rate_between_walls(data["time"], towards, 0.5, size, size / 2).sum()

    done = fitted(decision(), data, {"box.size": (0.3, 6)})
    best = minimize_scalar(lambda size: -exact(size), bounds=(0.3, 6)).x
    ends = [brentq(lambda s: exact(s) - exact(best) + 1.9207, best, limit) for limit in (0.3, 6)]
    assert done.values["box.size"] == pytest.approx(best, abs=0.05 * done.stderr["box.size"])
    assert done.log_likelihood == pytest.approx(exact(best), abs=0.005)
    assert done.intervals["box.size"] == pytest.approx(ends, abs=0.1 * done.stderr["box.size"])


def test_conditions_a_delay_and_outliers():
    data = trials(decision(), 600, seed=1, delay=0.3, outliers=0.05, coherences=(0.05, 0.3))
    free = RATE | {"delay": (0, 0.5), "outliers": (0, 0.3)}
    done = fitted(decision(rate=3.0), data, free)
    assert covers(done, {"parameters.rate": 10, "delay": 0.3, "outliers": 0.05})
    assert done.converged and done.test.passed and not done.warnings
    assert done.case.parameters["rate"] == done.values["parameters.rate"]
    assert fitted(decision(), data, RATE, outliers=0.05).test.passed is False


@pytest.mark.filterwarnings("error")
def test_an_idle_key_on_its_limit_leaves_the_other_errors_alone():
    data, free = choices(), RATE | {"delay": (-0.1, 0.1)}
    alone, beside = (
        fitted(decision(), data, free | more) for more in ({}, {"dynamics.form": (0, 1)})
    )
    assert beside.stderr == pytest.approx(alone.stderr | {"dynamics.form": np.inf}, rel=0.02)


def test_censored_particles_count():
    data, guess = choices(), decision(rate=1.0, last=1.0)
    done = fitted(guess, data, RATE | {"box.size": (0.5, 4)})
    assert covers(done, {"parameters.rate": 10, "box.size": 1.5}) and done.test.passed
    arrived = {name: column[data["sink"] != "none"] for name, column in data.items()}
    blind = fitted(guess, arrived, RATE | {"box.size": (0.5, 4)})
    assert not covers(blind, {"box.size": 1.5}) and "test of fit" in blind.warnings[0]


def test_counts_in_bins_give_nearly_the_same():
    data, rows = choices(), []
    for sink in ("left", "right"):
        counts, edges = np.histogram(data["time"][data["sink"] == sink], 10, (0, 1))
        rows += [(end - 0.05, sink, count) for end, count in zip(edges[1:], counts, strict=True)]
    rows.append((1.0, "none", (data["sink"] == "none").sum()))
    binned = dict(zip(("time", "sink", "count"), zip(*rows, strict=True), strict=True))
    free = {"box.diffusivity": (0.1, 2)}
    whole, done = (fitted(decision(), each, free) for each in (data, binned | {"width": 0.1}))
    assert covers(done, whole.values, sigmas=0.7) and done.test.passed
    assert any("column width" in warning for warning in fitted(decision(), binned, free).warnings)


def test_it_says_what_the_data_cannot_tell(monkeypatch):
    data = choices()
    limited = fitted(decision(), data, {"parameters.rate": (0, 8)})
    assert "sits on its upper limit" in limited.warnings[0]
    assert np.isnan(limited.stderr["parameters.rate"])
    assert 7 < limited.intervals["parameters.rate"][0] < 8
    product = fitted(decision(), data, RATE | {"parameters.c": (0.01, 1)})
    assert any("cannot tell parameters.rate and parameters.c" in w for w in product.warnings)
    assert product.stderr["parameters.c"] == np.inf
    idle = fitted(decision(), data, {"dynamics.form": (0, 1)})
    assert any("say nothing about dynamics.form" in warning for warning in idle.warnings)
    monkeypatch.setattr(maximum, "_MOST_STEPS", 0)
    monkeypatch.setattr(fit_search, "_MOST_CURVATURES", 1)
    stopped = fitted(decision(rate=-20.0), data, RATE)
    assert not stopped.converged and "did not converge" in stopped.warnings[0]


@pytest.mark.parametrize("truth", ["ito", "stratonovich"])
def test_the_convention_is_found(truth):
    case = decision("0").updated({"medium.diffusivity": "0.5*exp(2*x)", "dynamics.form": truth})
    data, free = drawn(case, 2000, seed=3), {"box.size": (1, 2)}
    done = fitted(case, data, free, forms=["anti-ito", "stratonovich", "ito"])
    assert next(iter(done.ranking)) == truth == done.case.form
    assert f"the data follow {truth}" in str(done)
    alpha = fitted(case.updated({"dynamics.form": 0.9}), data, {"dynamics.form": (0, 1)})
    assert alpha.values["dynamics.form"] == pytest.approx(case.alpha, abs=0.1)


@pytest.mark.slow
def test_a_radius_and_a_reactivity_from_places_and_times(tmp_path):
    data = drawn(reactive_floor(), 10_000, seed=1, places=True)
    guess = reactive_floor(**{"box.bottom": 1.0, "region.disc.radius": 0.15})
    free = {"box.bottom": (0.1, 100), "region.disc.radius": (0.05, 0.27)}
    done = fp.fit(guess.updated({"particles.count": 20_000}), data, free, tmp_path)
    assert covers(done, {"box.bottom": 4, "region.disc.radius": 0.25})
    assert done.verdict == "agree" and done.test.passed and done.converged
    assert fp.Case.from_file(tmp_path / "best.toml").box.bottom == done.values["box.bottom"]


@pytest.mark.slow
def test_a_cloak_and_an_image():
    cloak = fp.Case(cloak=fp.NonlinearCloak(0.25, 0.35, gain=2.0), times=[3.0])
    done = fitted(fp.Case(), drawn(cloak, 20_000, seed=1), {"cloak.gain": (0.3, 10)})
    assert covers(done, {"cloak.gain": 2.0}) and done.test.passed
    phases = np.random.default_rng(0).integers(2, size=(6, 6))
    labelled = {"values": phases.tolist(), "labels": {"0": 1.0, "1": 0.3}}
    image = fp.Case(medium=fp.Medium(labelled), form="fick", times=[6.0])
    image, key = image.updated({"fem.image_grid": True}), "medium.diffusivity.labels.1"
    done = fitted(image.updated({key: 0.7}), drawn(image, 3000, seed=1), {key: (0.05, 5)})
    assert covers(done, {key: 0.3}) and done.test.passed


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("time,sink\n0.3,left\n-1,right\n", "line 3: time = -1"),
        ("time,sink\n0.3,left\n0.4,rigth\n", "line 3: sink = 'rigth'.*'right'"),
        ("time,sink\n0.3,left\nsoon,right\n", "line 3.*soon"),
        ("time,sink,c\n0.3,left,\n0.4,left,1\n", "line 2: c is missing"),
        ("time,sink,x\n0.3,left,0.1\n", "line 2: x .*bottom wall"),
        ("time,count\n0.3,-2\n", "line 2: count = -2"),
        ("rt,sink\n0.3,left\n", "no column named time"),
        ("time,time\n0.3,0.4\n", "time"),
        ("time,sink\n0.3,none\n", "no arrivals"),
        ("time,rate\n0.3,1\n", "set by a column"),
    ],
)
def test_a_bad_row_is_named(tmp_path, rows, said):
    (tmp_path / "data.csv").write_text(rows)
    with pytest.raises(fp.InputError, match=said):
        fitted(decision(), tmp_path / "data.csv", RATE)


@pytest.mark.parametrize(
    ("free", "options", "said"),
    [
        ({}, {}, "free"),
        ({"parameters.rate": (3, 1)}, {}, "ascending"),
        ({"parameters.rates": (0, 1)}, {}, "rates"),
        ({"fem.tolerance": (0, 1)}, {}, "no part of the equation"),
        ({"medium.drift": (0, 1)}, {}, "formula of"),
        (RATE, {"delay": 0.9}, "within the delay"),
        ({"dynamics.form": (0, 1)}, {"forms": ["ito"]}, "cannot be free as well"),
    ],
)
def test_a_bad_question_is_refused(free, options, said):
    with pytest.raises(fp.InputError, match=said):
        fitted(decision(), {"time": [0.3, 0.5]}, free, **options)


def test_the_command_stores_resumes_and_keeps_other_fits(cli):
    shutil.copytree(SAMPLE, "sample")
    command = ["fit", "sample/choice.toml", "sample/trials.csv", "--free=parameters.rate=0,30"]
    status, said = cli(*command, "--delay=0.3", "-o", "sample/fit")
    assert status == 0 and "Verdict: agree" in said and "passes the test of fit" in said
    stored, again = fp.load(SAMPLE / "fit"), fp.load("sample/fit")
    assert again.values == pytest.approx(stored.values, rel=1e-3) and len(stored.checks) == 2
    assert again.stderr == pytest.approx(stored.stderr, rel=1e-2)
    assert len(stored.plot("data", "residuals").axes) == 4
    assert "Residuals" in Path("sample/fit/report.html").read_text()
    status, said = cli(*command, "-o", "sample/fit")
    assert status == 2 and "delay" in said and fp.load("sample/fit").values == again.values
    assert cli(*command, "--method=solve", "-o", "wrong")[0] == 1
    assert cli("report", "wrong", "-o", "page.html")[0] == 0
    assert cli("solve", "sample/choice.toml", "-o", "wrong")[0] == 2


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_ranks_share_starts_and_conditions(tmp_path, ranks):
    command = ["-m", "fpcloak", "fit", SAMPLE / "choice.toml", SAMPLE / "trials.csv", "--delay=0.3"]
    command += ["--method=solve", "--starts=4" if ranks == 3 else "--starts=3", "-o", tmp_path]
    done = launch(*command, "--free=parameters.rate=0,30", ranks=ranks, timeout=90)
    assert done.returncode == 0, done.stderr
    found = json.loads((tmp_path / "fit.json").read_text())
    assert found["values"] == pytest.approx(fp.load(SAMPLE / "fit").values, rel=3e-3)
    refused = launch(*command, "--free=parameters.rat=0,30", ranks=ranks, timeout=60)
    assert refused.returncode == 2 and refused.stderr.count("no parameter 'rat'") == 1
