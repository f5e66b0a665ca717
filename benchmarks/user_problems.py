"""The problems that users bring: fits in 1D, and particles in measured maps.

    python benchmarks/user_problems.py [NAME…] [--against CHECKOUT] [--roitman CSV] [--nucleus NPZ]

Each runs in a fresh process, and its processor time leaves out imports and compilation. The data of
the fits are drawn from a spectral solution, in which no solver has a part.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from measure import timed

import fpcloak as fp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from arrivals import COHERENCES, decision, line, passages, spectral_rates

CHOICE = {"parameters.rate": (0, 30), "box.size": (0.6, 4), "delay": (0, 0.5)}


def choices(drifts, each, delay=0.3, outliers=0.02):
    """So many trials for ``each`` value of c, whose drift(x) is in ``drifts``."""
    random, times, parts = np.random.default_rng(1), np.geomspace(0.015, 8, 1000), []
    for c, drift in drifts.items():
        taken = np.cumsum(spectral_rates(times, drift, 0.5, 1.5, 32).clip(0) * times)
        place = np.interp(random.random(each) * taken[-1], taken, np.arange(len(taken)) + 0.5)
        since = np.exp(np.interp(place % len(times), np.arange(len(times)), np.log(times)))
        strays = random.random(each) < outliers
        is_right = np.where(strays, random.random(each) < 0.5, place >= len(times))
        seen = np.where(strays, random.uniform(0, 3, each), since + delay)
        parts.append([seen, is_right, np.full(each, c)])
    seen, is_right, c = np.hstack(parts)
    data = {"time": seen, "sink": np.where(is_right, "right", "left"), "c": c}
    return {name: column[seen < 3] for name, column in data.items()} if outliers else data


def roitman():
    """Three keys, on the usual subset of Roitman and Shadlen's reaction times."""
    table = np.genfromtxt(flags.roitman, delimiter=",", names=True)
    table = table[(table["monkey"] == 1) & (table["rt"] > 0.1) & (table["rt"] < 1.65)]
    sinks = np.where(table["correct"], "right", "left")
    data = {"time": table["rt"], "sink": sinks, "c": table["coh"]}
    return decision(rate=5.0, last=2.0), data, CHOICE, {"outliers": 0.02}


def leak():
    """Four keys and six conditions, with a drift in x."""
    data = choices({c: lambda x, c=c: 10 * c + x for c in COHERENCES}, 434)
    guess = decision("rate*c + leak*x", rate=5.0, leak=0.0).updated({"box.size": 2.0})
    return guess, data, CHOICE | {"parameters.leak": (-10, 10)}, {"outliers": 0.02}


def eight():
    """Eight keys and five conditions."""
    drifts = {c: lambda x, c=c: 0.2 + 8 * c**0.9 - x for c in COHERENCES[1:]}
    guess = decision("bias + rate*c^power + leak*x", rate=5.0, leak=0.0, bias=0.0, power=1.0)
    free = CHOICE | {"parameters.leak": (-10, 10), "parameters.bias": (-3, 3)}
    free |= {"parameters.power": (0.4, 1.8), "source.position": (-0.25, 0.25)}
    return guess, choices(drifts, 1000), free | {"outliers": (0, 0.2)}, {}


def tails():
    """Three keys and six conditions without outliers, so that the early tail counts."""
    data = choices({c: lambda x, c=c: 10 * c + 0 * x for c in COHERENCES}, 434, outliers=0)
    return decision(rate=5.0).updated({"box.size": 2.0}), data, CHOICE, {}


def late():
    """A delay of 20 times the mean passage time."""
    data = passages(2000, seed=1)
    data["time"] += 20 * data["time"].mean()
    free = {"medium.drift": (-20, 20), "box.diffusivity": (0.05, 20), "delay": (0, 10)}
    return line(), data, free, {}


def frames():
    """10⁵ rows, each with the width of a camera's frame."""
    data = passages(100_000, seed=1)
    data |= {"time": (data["time"] // 0.01 + 0.5) * 0.01, "width": np.full(100_000, 0.01)}
    return line(), data, {"medium.drift": (-20, 20), "box.diffusivity": (0.05, 20)}, {}


def slow():
    """A first guess of D/300, under a drift."""
    free = {"medium.drift": (-20, 20), "box.diffusivity": (1e-3, 20)}
    return line(2.0, 0.7 / 300), passages(2000, seed=1), free, {}


def trials():
    """4,000 trials, each with its own value of the condition."""
    values = np.random.default_rng(2).uniform(0, 0.5, 4000)
    data = choices({c: lambda x, c=c: 10 * c + 0 * x for c in values}, 1)
    return decision(rate=5.0).updated({"box.size": 2.0}), data, CHOICE, {"outliers": 0.02}


def rough_line():
    medium = {"diffusivity": {"values": [1, 2, 3, 5, 0.3, 2, 1, 1]}}
    return {"box": {"dimension": 1}, "medium": medium, "dynamics": {"form": "fick"}}


def nucleus():
    """Maps D and U on a square of 31 µm, which are NaN outside the nucleus, and a small target."""
    maps = {
        name: {"values": each, "origin": "lower"} for name, each in np.load(flags.nucleus).items()
    }
    walls = dict.fromkeys(("left", "right", "bottom"), "reflecting")
    inside = maps["D"] | {"labels": {"nan": "reflecting"}}
    target = {"shape": "disc", "centre": [11.3, 14.7], "radius": 0.25, "boundary": "absorbing"}
    return {
        "box": {"bounds": [[0, 31], [0, 31]]} | walls,
        "medium": {"diffusivity": inside, "potential": maps["U"]},
        "region": [target],
        "source": {"kind": "uniform"},
        "dynamics": {"form": "fick"},
    }


def time_fit(case, data, free, options):
    fp.solve(decision())  # loads the libraries
    done, seconds = timed(fp.fit, case, data, free, method="solve", **options)
    return {"s": seconds, "ln L": done.log_likelihood}


def time_particles(tables):
    import fpcloak.particles.general.setup  # noqa: F401, since imports are not timed
    from fpcloak.particles.scheme_choice import scheme_for

    scheme, for_tables = timed(scheme_for, fp.Case.from_dict(tables))
    scheme.compile()
    count, seconds = 256, 0
    while seconds < 1:
        count *= 4
        log, seconds = timed(scheme.run, 0, count, 0, np.zeros(1, np.uint8))
    return {"s for tables": for_tables, "µs": 1e6 * seconds / count, "steps": log.steps[0] / count}


def in_checkout(checkout, name):
    command = [sys.executable, __file__, name, "--alone"]
    command += [f"--{key}={getattr(flags, key)}" for key in ("roitman", "nucleus")]
    variables = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=variables).splitlines()[-1])


FITS = {f.__name__: f for f in (roitman, leak, eight, tails, late, frames, slow, trials)}
MEDIA = {f.__name__: f for f in (rough_line, nucleus)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--against", type=Path, help="another checkout, to take turns with")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--roitman", help="Roitman and Shadlen's reaction times")
    parser.add_argument("--nucleus")
    parser.add_argument("--alone", action="store_true", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.alone:
        (name,) = flags.names
        print(
            json.dumps(time_fit(*FITS[name]()) if name in FITS else time_particles(MEDIA[name]()))
        )
        sys.exit()
    checkouts = [Path(__file__).resolve().parents[1], *filter(None, [flags.against])]
    for name in flags.names or [name for name in FITS | MEDIA if getattr(flags, name, True)]:
        turns = [[in_checkout(each, name) for each in checkouts] for _ in range(flags.rounds)]
        for key in turns[0][0]:
            ours, *others = (min(run[key] for run in own) for own in zip(*turns, strict=True))
            against = "".join(f"{other:12.6g} {other / ours:7.2f}×" for other in others)
            print(f"{name:12}{key:14}{ours:12.6g}{against}", flush=True)
