"""Fits and gradients: are they right, and how fast are they?"""

import argparse
import json
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from measure import best_times
from scipy.stats import kstest

import fpcloak as fp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import switching_data as made
from arrivals import collapsing as collapsing_case
from arrivals import (
    collapsing_rates,
    decision,
    drawn,
    drawn_from,
    go_trials,
    reactive_floor,
    slab_counts,
    spectral_rates,
    trials,
)
from arrivals import line as between_walls
from curves import noise
from designs import PATCHES, gradient_error, patch, penalised
from support import layers_case

LAST, OUTLIERS = 3.0, 0.02
FLOOR = {"box.bottom": (0.1, 100), "region.disc.diffusivity": (0.01, 10)}
FLOOR_GUESS = {"box.bottom": 1.0, "region.disc.diffusivity": 1.0}
FLOOR_TRUTH = {"box.bottom": 4.0, "region.disc.diffusivity": 0.3}

# With PyDDM's own defaults for the grid and the search. Its bound is half of our size.
_PEER = """
import json, sys, time
import numpy as np, pandas, pyddm
data, leaks = json.load(sys.stdin)
np.random.seed(0)
table = pandas.DataFrame(data)
sample = pyddm.Sample.from_pandas_dataframe(table, "time", "right")
limits = {"rate": (0, 30), "bound": (0.3, 2), "delay": (0, 0.5)}
limits |= {"leak": (-10, 10)} if leaks else {}
drift = (lambda rate, c, leak, x: rate * c + leak * x) if leaks else (lambda rate, c: rate * c)
model = pyddm.gddm(drift=drift, noise=1, bound="bound", nondecision="delay", mixture_coef=0.02,
                   T_dur=3.0, parameters=limits, conditions=["c"])
start = time.perf_counter()
model.fit(sample, verbose=False)
seconds = time.perf_counter() - start
found = {name: float(value) for part in model.parameters().values() for name, value in part.items()}
print(json.dumps([found, seconds]))
"""


_PEER_WITH_COLLAPSE = """
import json, sys, time
import numpy as np, pandas, pyddm
data, limits, is_fitted = json.load(sys.stdin)
np.random.seed(0)
sample = pyddm.Sample.from_pandas_dataframe(pandas.DataFrame(data), "rt", "correct")
model = pyddm.gddm(drift=lambda a, coh, b, x: a * coh - b * x, noise=1,
                   bound=lambda B, c, t: B * np.exp(-c * t), nondecision="delay", mixture_coef=0.02,
                   T_dur=2.0, parameters={k: tuple(v) for k, v in limits.items()},
                   conditions=["coh"])
start = time.perf_counter()
brief = {} if is_fitted else {"fitparams": {"maxiter": 1, "popsize": 1, "polish": False}}
model.fit(sample, verbose=False, **brief)
seconds = time.perf_counter() - start
found = {name: float(value) for part in model.parameters().values() for name, value in part.items()}
print(json.dumps([found, seconds, -model.fitresult.value()]))
"""
COLLAPSE = {"a": (0, 30), "b": (-10, 10), "B": (0.5, 3), "c": (0.1, 5), "delay": (0, 0.4)}


def likelihood_by_integral_equation(data, a, b, B, c, delay):
    total = 0.0
    for coh, rows in data.groupby("coh"):
        times, rates = collapsing_rates(a, b, B, c, coh, last=1.65, count=4000)
        own = [np.interp(rows.rt - delay, times, each, left=0) for each in rates.clip(0)]
        total += np.log(
            (1 - OUTLIERS) * np.where(rows.correct, own[1], own[0]) + OUTLIERS / 4
        ).sum()
    return total


def collapsing():
    """Five keys of a leaky decision with collapsing bounds, for the first monkey of --data."""
    import pandas

    data = pandas.read_csv(flags.data).query("monkey == 1 and 0.1 < rt < 1.65")
    data = data[["rt", "correct", "coh"]]
    arrivals = fp.Arrivals(data, time="rt", sink="correct", sinks={0: "left", 1: "right"})
    free = {f"parameters.{k}" if k != "delay" else k: limits for k, limits in COLLAPSE.items()}
    fp.solve(decision())  # both are timed with their libraries loaded
    guess, start = collapsing_case(a=5.0, b=0.0, B=1.0, c=1.0), time.perf_counter()
    done = fp.fit(guess, arrivals, free, outliers=OUTLIERS, method="solve")
    seconds = time.perf_counter() - start
    if not fp.is_root():
        return
    print(
        f"{done}\nfpcloak took {seconds:.1f} s. Its ln L is {done.log_likelihood:.3f}, and by the "
        f"integral equation {likelihood_by_integral_equation(data, *done.values.values()):.3f}",
        flush=True,
    )
    question = json.dumps([data.to_dict("list"), COLLAPSE, not flags.brief])
    command = [flags.peer, "-c", _PEER_WITH_COLLAPSE]
    said = subprocess.check_output(command, input=question, text=True, stderr=subprocess.STDOUT)
    found, theirs, claimed = json.loads(said.splitlines()[-1])
    values = [found[name] for name in ("a", "b", "B", "c", "nondectime")]
    print(
        f"PyDDM took {theirs:.1f} s, which is {theirs / seconds:.1f} times as long, and found "
        f"{np.round(values, 3)}. Its ln L is {claimed:.3f}, and by the integral equation "
        f"{likelihood_by_integral_equation(data, *values):.3f}"
    )


def accurate_likelihood(data, rate, size, delay, leak=0.0):
    total = 0.0
    for c in np.unique(data["c"]):
        times, is_right = (data[name][data["c"] == c] for name in ("time", "right"))
        since = np.maximum(times - delay, 1e-3)  # before that nothing arrives, to 20 digits
        rates = spectral_rates(since, lambda x, c=c: rate * c + leak * x, 0.5, size)
        own = rates[is_right.astype(int), np.arange(len(times))].clip(0)
        total += np.log((1 - OUTLIERS) * own + OUTLIERS / (2 * LAST)).sum()
    return total


def peer():
    fp.solve(decision())  # both are timed with their libraries loaded
    for drift, leak in (("rate*c", {}), ("rate*c + leak*x", {"leak": 1.0})):
        data = trials(decision(drift, **leak), 434, seed=1, delay=0.3, outliers=OUTLIERS)
        data = {name: column[data["sink"] != "none"] for name, column in data.items()}
        free = {"parameters.rate": (0, 30), "box.size": (0.6, 4), "delay": (0, 0.5)}
        free |= {"parameters.leak": (-10, 10)} if leak else {}
        guess = decision(drift, rate=5.0, **dict.fromkeys(leak, 0.0)).updated({"box.size": 2.0})
        start = time.perf_counter()
        done = fp.fit(guess, data, free, outliers=OUTLIERS, method="solve")
        seconds = time.perf_counter() - start
        if not fp.is_root():
            continue
        data["right"] = data.pop("sink") == "right"
        columns = {name: column.tolist() for name, column in data.items()}
        question = json.dumps([columns, bool(leak)])
        command = [flags.peer, "-c", _PEER]
        said = subprocess.check_output(command, input=question, text=True, stderr=subprocess.STDOUT)
        found, theirs = json.loads(said.splitlines()[-1])
        values = found["rate"], 2 * found["B"], found["nondectime"], found.get("leak", 0.0)
        print(
            f"{drift}, {len(data['c'])} trials: fpcloak {seconds:.1f} s, PyDDM {theirs:.1f} s, "
            f"{theirs / seconds:.1f} times as long. ln L by the accurate density: "
            f"{accurate_likelihood(data, *done.values.values()):.3f} and "
            f"{accurate_likelihood(data, *values):.3f}. fpcloak's own is {done.log_likelihood:.3f}",
            flush=True,
        )


def data_sets(case, count, size, places=False):
    pool = drawn(case, count * size, seed=7, places=places)
    return [{name: column[n::count] for name, column in pool.items()} for n in range(count)]


def print_coverage(fits, truth):
    for key, value in truth.items():
        covered = sum(low <= value <= high for low, high in (each.intervals[key] for each in fits))
        misses = np.array([(each.values[key] - value) / each.stderr[key] for each in fits])
        print(
            f"{key}: {covered} of {len(fits)} intervals cover it. In standard errors the misses "
            f"have a mean of {misses.mean():+.2f} and a spread of {misses.std():.2f}"
        )
    print(f"{sum(bool(each.warnings) for each in fits)} have a warning")
    p_values = np.array([each.test.p_value for each in fits])
    print(
        f"{sum(each.converged for each in fits)} converged. The test of fit has p < 0.05 for "
        f"{(p_values < 0.05).sum()}, and fails {sum(not each.test.passed for each in fits)}. Its "
        f"p is even with a Kolmogorov p of {kstest(p_values, 'uniform').pvalue:.2g}"
    )


def line():
    truth, free = {"parameters.rate": 10.0}, {"parameters.rate": (-30, 30)}
    sets = data_sets(decision(last=1.5), flags.sets or 200, 500)
    guess = decision(rate=3.0, last=1.5)
    print_coverage([fp.fit(guess, data, free, method="solve") for data in sets], truth)
    wrong = data_sets(decision("rate*c + leak*x", 1.5, leak=3.0), 20, 500)
    failed = sum(not fp.fit(guess, data, free, method="solve").test.passed for data in wrong)
    print(f"With a drift in x that the model lacks, {failed} of {len(wrong)} fail the test of fit")


def bins():
    """Counts from Crank's series in bins of 0.05, with a delay of 0.12."""
    slab = between_walls(0.0, 2.0, **{"source.kind": "uniform", "source.position": None})
    free = {"box.diffusivity": (0.05, 20), "delay": (0, 0.3)}
    sets = (slab_counts(5000, seed) for seed in range(flags.sets or 200))
    fits = [fp.fit(slab, data, free, method="solve") for data in sets]
    print_coverage(fits, {"box.diffusivity": 1.0, "delay": 0.12})


def go():
    """A go/no-go task of 1,000 trials, drawn from the density by images."""
    free = {"medium.drift": (-20, 20), "box.diffusivity": (0.05, 20), "delay": (0, 0.5)}
    sets = (go_trials(1000, seed) for seed in range(flags.sets or 200))
    fits = [fp.fit(between_walls(), data, free, method="solve") for data in sets]
    print_coverage(fits, {"medium.drift": 1.0, "box.diffusivity": 0.7, "delay": 0.2})


def plane():
    sets, guess = data_sets(reactive_floor(), flags.sets or 60, 2000, True), reactive_floor()
    guess = guess.updated(FLOOR_GUESS)
    print_coverage([fp.fit(guess, data, FLOOR, method="solve") for data in sets], FLOOR_TRUTH)


def binding_curve(seed):
    times = np.linspace(0.05, 6, 120)
    values = made.binding_flux(times, 3, 1) + 0.005 * noise(len(times), seed)
    return fp.Curve({"time": times, "value": values}, of="rate.right")


def changes():
    """Whether the intervals cover with states and time. No data come from either solver."""
    binding, closing = {made.ON: 3.0, made.OFF: 1.0}, {"parameters.B": 1.2, "parameters.c": 1.5}
    rates = collapsing_rates(10, 2, 1.2, 1.5, 0.1, last=0.8)
    problems = {
        "gate": (
            made.gate(2, 4),
            partial(made.gate_arrivals, 5000),
            {made.SHUTS: 6, made.OPENS: 2},
        ),
        "film": (made.binding_film(1, 3), binding_curve, binding),
        "photons": (made.bleached_box(1, 1, 2), made.recovery_movie, binding),
        "molecules": (made.bleached_box(1, 1, 2), made.counted_recovery, binding),
        "bounds": (collapsing_case(B=0.8, c=0.5), partial(drawn_from, *rates, 2000), closing),
    }
    for name in flags.only or problems:
        (guess, data_of, truth), start = problems[name], time.process_time()
        free = {key: (value / 4, 4 * value) for key, value in truth.items()}
        sets = map(data_of, range(flags.sets or 60))
        fits = [fp.fit(guess, data, free, method="solve") for data in sets]
        print(f"{name}: {(time.process_time() - start) / len(fits):.1f} s for each fit")
        print_coverage(fits, truth)


def convention():
    """Three keys and 10,000 arrivals."""
    for alpha in (0.0, 0.5, 1.0):
        data = drawn(reactive_floor(**{"dynamics.form": alpha}), 10_000, seed=3, places=True)
        guess = reactive_floor(**FLOOR_GUESS | {"region.disc.diffusivity": 0.6})
        start = time.perf_counter()
        done = fp.fit(guess, data, FLOOR | {"dynamics.form": (0, 1)})
        low, high = done.intervals["dynamics.form"]
        print(
            f"α = {alpha}: {done.values['dynamics.form']:.3f}, from {low:.3f} to {high:.3f}. The "
            f"search took {done.seconds:.0f} s, and with the particles that {done.verdict} "
            f"{time.perf_counter() - start:.0f} s",
            flush=True,
        )


def adjoint():
    for name, (objective, changes) in PATCHES.items():
        print(f"{name}: off by {gradient_error(*penalised(patch(8, **changes), objective)):.0e}")
    for side in (4, 8, 16, 32):
        case = patch(side, roughness=0.05)
        function, point = penalised(case, "cloaking")
        tasks = {
            "gradient": partial(function, point),
            "solve": partial(function.mesh.solution, case),
        }
        seconds = best_times(tasks)
        print(
            f"{len(point)} values: {seconds['gradient']:.2f} s with the objective, which is "
            f"{seconds['gradient'] / seconds['solve']:.1f} solves on the same mesh"
        )


def shells():
    neutral = {"diffusivity": 1.0, "potential": 0.0}
    start = {f"region.{n}.{key}": value for n in (1, 2) for key, value in neutral.items()}
    case = layers_case("two-shell-cloak", output_times=[0.1, 0.2, 0.5, 2.0]).updated(start)
    print(fp.optimise(case, {key: (0.1, 10) if value else (-3, 3) for key, value in start.items()}))


every = peer, collapsing, line, bins, go, plane, changes, convention, adjoint, shells
parts = {part.__name__: part for part in every}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("part", choices=parts)
parser.add_argument("--peer", default=sys.executable, help="a Python that has pyddm")
parser.add_argument("--data", help="for collapsing: Roitman and Shadlen's table, as PyDDM has it")
parser.add_argument("--brief", action="store_true", help="stop PyDDM's search after one round")
parser.add_argument("--only", nargs="+", help="for changes: the names of some problems")
parser.add_argument("--sets", type=int)
flags = parser.parse_args()
parts[flags.part]()
