"""Known media, data from them, and fits of a free map to those data."""

from dataclasses import dataclass

import numpy as np
from arrivals import drawn, joined

import fpcloak as fp

D, U = "medium.diffusivity", "medium.potential"
LIMITS = {D: (0.01, 100), U: (-8, 8)}
WALLS = dict.fromkeys(["left", "right", "bottom", "top"], "reflecting")


def flat(value, *shape):
    return {"values": value, "shape": list(shape)}


def formula_at(formula, points):
    names = dict(zip("xy", np.moveaxis(points, -1, 0), strict=False))
    return eval(formula.replace("^", "**"), vars(np), names) + 0 * points[..., 0]


def closed_line(diffusivity, potential=0.0, form="ito"):
    box = fp.Box(bounds=[[0, 1]], left="reflecting", right="reflecting")
    medium = fp.Medium(diffusivity=diffusivity, potential=potential)
    return fp.Case(box=box, medium=medium, form=form, source=fp.Source("uniform"))


def closed_square(diffusivity, regions=(), form="ito"):
    medium, source = fp.Medium(diffusivity=diffusivity), fp.Source("uniform")
    return fp.Case(box=fp.Box(**WALLS), medium=medium, regions=regions, form=form, source=source)


def tracked(case, jumps, spread, seed, length=50, noise=0.0):
    """Tracks of so many jumps in all, each of which spreads by so much on an axis where D = 1."""
    seeded = case.updated({"particles.seed": seed})
    return fp.trajectories(seeded, jumps // length, spread**2 / 2, length + 1, noise)


def fitted(case, data, shape, keys=(D,), more=None, **options):
    """The fit of free maps that start flat, with D at twice the usual value."""
    guess = case.updated({key: flat(2.0 * (key == D), *shape) for key in keys})
    free = {key: LIMITS[key] for key in keys} | (more or {})
    return fp.fit(guess, data, free, **{"method": "solve"} | options)


@dataclass
class Misses:
    """The true errors of a map's values, in ln D or kT, beside the ``stated`` ones."""

    true: np.ndarray
    stated: np.ndarray

    @classmethod
    def of(cls, found, formula, where=True):
        truth, chosen = formula_at(formula, found.points), np.isfinite(found.values) & where
        if found.is_diffusivity:
            return cls(np.log(found.values / truth)[chosen], found.error[chosen])
        known = found.determined if found.determined.sum() > 1 else chosen
        misses = found.values - truth
        return cls((misses - misses[known].mean())[chosen], found.error[chosen])

    @property
    def covered(self):
        return np.mean(np.abs(self.true) < 2 * self.stated)

    @property
    def rms(self):
        return np.sqrt(np.mean(self.true**2))


def film(diffusivity, probes=0):
    """A film between a feed and a sink, with so many narrow probes along it."""
    places = (np.arange(probes) + 0.5) / max(probes, 1)
    beams = {f"p{n}": f"exp(-((x-{x})/0.06)^2)" for n, x in enumerate(places)}
    box = fp.Box(bounds=[[0, 1]], left={"concentration": 1})
    medium = fp.Medium(diffusivity=diffusivity)
    return fp.Case(box=box, medium=medium, form="fick", probes=beams, times=[0.005, 0.5])


def curves_of(case, seed, noise=0.01, correlation=0.0, count=80):
    """The flux through a film and each probe's signal. The noise is a part of the last value."""
    from scipy.signal import lfilter

    times, random = np.linspace(0.005, 0.5, count), np.random.default_rng(seed)
    fem, curves = fp.solve(case).fem, []
    exact = {"rate.right": fem.rate_at(times, "right")}
    exact |= {f"signal.{name}": fem.signal_at(times, name) for name in case.probes}
    for name, values in exact.items():
        white = random.normal(size=count + 100) * np.sqrt(1 - correlation**2)
        errors = noise * values[-1] * lfilter([1], [1, -correlation], white)[100:]
        curves.append(fp.Curve({"time": times, "value": values + errors}, of=name))
    return curves


def open_line(diffusivity=1.0, potential=0.0):
    """A line between two sinks, whose particles start at the parameter ``start``."""
    case = fp.Case(
        box=fp.Box(bounds=[[0, 1]], left="absorbing", right="absorbing"),
        medium=fp.Medium(diffusivity=diffusivity, potential=potential),
        source=fp.Source("point", position=[0.5]),
        parameters={"start": 0.5},
        form="ito",
        times=[0.001, 5],
    )
    return case.updated({"source.position": ["start"]})


def arrivals_from(case, starts, each, seed):
    parts = []
    for number, start in enumerate(starts):
        own = drawn(case.updated({"parameters.start": start}), each, 100 * seed + number)
        parts.append(own | {"start": np.full(each, start)})
    return joined(*parts)
