"""Data for fits, drawn by the particles, and densities that owe nothing to either solver."""

import numpy as np
from mpi4py import MPI
from scipy.linalg import eig

import fpcloak as fp
from fpcloak.model.answers.solutions import fates_of

COHERENCES = 0.0, 0.032, 0.064, 0.128, 0.256, 0.512
_THRESHOLDS = {"left": "absorbing", "right": "absorbing"}


def decision(drift="rate*c", last=3.0, **parameters):
    """A particle between two thresholds, as in a model of choices and their times."""
    return fp.Case.from_dict(
        {
            "parameters": {"rate": 10.0, "c": 0.1} | parameters,
            "box": {"dimension": 1, "size": 1.5, "diffusivity": 0.5} | _THRESHOLDS,
            "medium": {"drift": [drift]},
            "source": {"kind": "point", "position": [0.0]},
            "output": {"times": [last]},
        }
    )


def reactive_floor(**changes):
    """A slow disc above a wall that takes only some of what reaches it."""
    disc = {"shape": "disc", "name": "disc", "centre": [0.1, -0.22], "radius": 0.25}
    tables = {
        "box": {"bottom": 4.0},
        "region": [disc | {"diffusivity": 0.3}],
        "dynamics": {"form": "stratonovich"},
        "output": {"times": [3.0]},
    }
    return fp.Case.from_dict(tables).updated(changes)


def drawn(case, count, seed, places=False):
    """Columns of data. Particles that outlive the last output time are censored there."""
    case = case.updated({"particles.count": count, "particles.seed": seed})
    tracks = fp.simulate(case, comm=MPI.COMM_SELF).particles.tracks  # every rank needs them
    names = {fate: name for name, fate in fates_of(case.sinks).items()}
    sinks = np.array([names.get(fate, "none") for fate in tracks.fate.tolist()])
    data = {"time": np.where(sinks == "none", case.times[-1], tracks.exit_time), "sink": sinks}
    if places:
        data["x"] = np.where(sinks == "bottom", tracks.exit_position[:, 0], np.nan)
    return data


def joined(*parts):
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def trials(case, each, seed, delay=0.0, outliers=0.0, coherences=COHERENCES):
    """So many under ``each`` coherence. Those that end after the last output time are censored."""
    random, last, parts = np.random.default_rng(seed), case.times[-1], []
    for number, c in enumerate(coherences):
        part = drawn(case.updated({"parameters.c": c}), each, 100 * seed + number)
        strays = random.random(each) < outliers
        times = np.where(strays, random.uniform(0, last, each), part["time"] + delay)
        sinks = np.where(strays, random.choice(["left", "right"], each), part["sink"])
        sinks[times >= last] = "none"
        parts.append({"time": np.minimum(times, last), "sink": sinks, "c": np.full(each, c)})
    return joined(*parts)


def line(drift=0.0, diffusivity=1.0, length=1.0, **changes):
    """Two absorbing walls with a source half way between them, and no stated times."""
    box = {"bounds": [[0, length]], "diffusivity": diffusivity} | _THRESHOLDS
    source = {"kind": "point", "position": [length / 2]}
    case = fp.Case.from_dict({"box": box, "medium": {"drift": [drift]}, "source": source})
    return case.updated(changes)


def passages(count, seed, drift=2.0, diffusivity=0.7):
    """Times and walls of ``line``, drawn from its density by images. No solver has a part in it."""
    times, random = np.geomspace(2e-3, 2, 8000) / diffusivity, np.random.default_rng(seed)
    shares = times * np.exp(log_rate_between_walls(times, drift, diffusivity, 1, 0.5))
    taken = np.cumsum(np.nan_to_num(shares)) - np.nan_to_num(shares) / 2
    is_right = random.random(count) < 1 / (1 + np.exp(-drift / (2 * diffusivity)))
    drawn_times = np.interp(random.random(count) * taken[-1], taken, times)
    return {"time": drawn_times, "sink": np.where(is_right, "right", "left")}


def left_in_a_slab(times, diffusivity=1.0):
    """What remains of an even start between absorbing walls that are 1 apart, by Crank's series."""
    k = np.pi * np.arange(1, 4000, 2)[:, None]
    return np.where(times > 0, (8 / k**2 * np.exp(-(k**2) * diffusivity * np.abs(times))).sum(0), 1)


def slab_counts(count, seed, delay=0.12, width=0.05):
    """Binned arrivals from that slab, with a delay that falls inside a bin."""
    edges = np.arange(0, 1.51, width)
    chances = -np.diff(left_in_a_slab(edges - delay))
    counts = np.random.default_rng(seed).multinomial(count, chances / chances.sum())
    return {"time": edges[1:] - width / 2, "width": width, "count": counts}


def go_trials(count, seed, drift=1.0, deadline=0.6, delay=0.2):
    """A go/no-go task: only an arrival on the right before the deadline is seen."""
    made = passages(count, seed, drift)
    pressed = (made["sink"] == "right") & (made["time"] + delay < deadline)
    columns = {"rt": np.where(pressed, made["time"] + delay, np.nan), "pressed": pressed}
    sinks = {True: "right", False: "left or none"}
    return fp.Arrivals(columns, time="rt", sink="pressed", sinks=sinks, deadline=deadline)


def log_rate_between_walls(times, drift, diffusivity, size, distance):
    """By images: at a wall that is ``distance`` from the start, with a ``drift`` towards it."""
    images = distance + 2 * size * np.arange(-30, 31)[:, None]
    nearest = distance**2 / (4 * diffusivity * times)
    series = (images * np.exp(nearest - images**2 / (4 * diffusivity * times))).sum(axis=0)
    tilt = drift * (distance - drift * times / 2) / (2 * diffusivity)
    with np.errstate(invalid="ignore", divide="ignore"):  # at late times the images cancel
        return np.log(series / np.sqrt(4 * np.pi * diffusivity * times**3)) - nearest + tilt


def spectral_rates(times, drift, diffusivity, size, order=64):
    """[left, right][time] from the middle, by Chebyshev collocation of the backward equation."""
    x = -size / 2 * np.cos(np.pi * np.arange(order + 1) / order)
    weights = (-1.0) ** np.arange(order + 1) * np.r_[2, np.ones(order - 1), 2]
    slope = np.outer(weights, 1 / weights) / (x[:, None] - x + np.eye(order + 1))
    slope -= np.diag(slope.sum(axis=1))
    generator = diffusivity * slope @ slope + drift(x)[:, None] * slope
    rates, modes = eig(generator[1:-1, 1:-1])
    amplitudes = modes[order // 2 - 1] * np.linalg.solve(modes, generator[1:-1, [0, -1]]).T
    return (amplitudes @ np.exp(np.outer(rates, times))).real


def collapsing(last=2.0, **parameters):
    """A leaky decision between bounds that close in, with noise of unit strength."""
    bounds = [["-B*exp(-c*t)", "B*exp(-c*t)"]]
    return fp.Case.from_dict(
        {
            "parameters": {"a": 10.0, "b": 2.0, "B": 1.2, "c": 1.5, "coh": 0.1} | parameters,
            "box": {"bounds": bounds, "diffusivity": 0.5} | _THRESHOLDS,
            "medium": {"drift": "a*coh - b*x"},
            "source": {"kind": "point", "position": [0.0]},
            "output": {"times": [last]},
        }
    )


def collapsing_rates(a, b, B, c, coh, last=2.0, count=2000):
    """The times and the rates [left, right][time] of ``collapsing``, with no mesh in x.

    They solve the integral equations of Buonocore, Giorno, Nobile and Ricciardi, whose kernel is
    made of the free Ornstein–Uhlenbeck density.
    """
    times, signs = last * np.arange(1, count + 1) / count, np.array([[-1.0], [1.0]])
    bounds, rates = signs * B * np.exp(-c * times), np.zeros((2, count))

    def kernel(now, starts, since):
        lasting, bound = -np.expm1(-b * since) / b, bounds[:, now, None]
        gaps = bound - starts * np.exp(-b * since) - a * coh * lasting
        variances = -np.expm1(-2 * b * since) / (2 * b)
        free = np.exp(-(gaps**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)
        return signs * free * (a * coh + (c - b) * bound + gaps / variances)

    for now, time in enumerate(times):
        earlier = kernel(now, bounds[:, :now].ravel(), np.tile(time - times[:now], 2))
        rates[:, now] = kernel(now, 0.0, time)[:, 0] - times[0] * earlier @ rates[:, :now].ravel()
    return times, rates


def drawn_from(times, rates, count, seed, sinks=("left", "right")):
    """Times and sinks from rates [sink][time] at even times. The rest are censored at the last."""
    random, step = np.random.default_rng(seed), times[1] - times[0]
    chances = np.maximum(rates, 0).ravel() * step
    chances = np.r_[chances, max(1 - chances.sum(), 0)]
    sink, index = np.divmod(
        random.choice(len(chances), count, p=chances / chances.sum()), len(times)
    )
    drawn_times = times[index] + step * (random.random(count) - 0.5)
    is_censored = sink == len(sinks)
    return {
        "time": np.where(is_censored, times[-1] + step / 2, drawn_times),
        "sink": np.array([*sinks, "none"])[sink],
    }
