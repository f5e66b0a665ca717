"""Cases with states and stages for fits, and their data from closed forms."""

from functools import reduce

import numpy as np
from arrivals import drawn_from, line, log_rate_between_walls
from curves import film, inverted
from scipy.fft import dctn, idctn

import fpcloak as fp

ON, OFF = "state.free.rates.bound", "state.bound.rates.free"
SHUTS, OPENS = "state.open.rates.shut", "state.shut.rates.open"
_WALLS = ["left", "right", "bottom", "top"]


def binding(on, off):
    """The tables of a free state, and of a bound one that stands still."""
    free, bound = {"name": "free", "rates": {"bound": on}}, {"name": "bound", "immobile": True}
    return {"state": [free, bound | {"rates": {"free": off}}]}


def slowed(s, on, off):
    """What takes the place of s in a Laplace transform, under uniform binding."""
    return s * (1 + on / (s + off))


def binding_film(on, off):
    return film(box={"diffusivity": 1.0}, **binding(on, off))


def binding_flux(times, on, off):
    return inverted(lambda s: (q := np.sqrt(slowed(s, on, off))) / (s * np.sinh(q)), times)


def bound_in_the_film(times, on, off):
    def transform(s):
        q = np.sqrt(slowed(s, on, off))
        return on / (s + off) * np.tanh(q / 2) / (s * q)

    return inverted(transform, times)


def gate(shuts, opens):
    """A line whose only way out, on the right, opens and shuts at random."""
    shut = fp.State("shut", {"box.right": "reflecting"}, {"open": opens})
    states, source = (
        [fp.State("open", rates={"shut": shuts}), shut],
        fp.Source("point", position=[0.5]),
    )
    return fp.Case(box=fp.Box(bounds=[[0, 1]]), source=source, states=states)


def gate_rate(times, shuts, opens):
    """The mean of the two states' transforms goes as cosh qx, and their difference as cosh px."""

    def transform(s):
        q, p = np.sqrt(s), np.sqrt(s + shuts + opens)
        ratio = shuts / opens * q * np.tanh(q) / (p * np.tanh(p))
        return (np.cosh(q / 2) / np.cosh(q) + ratio * np.cosh(p / 2) / np.cosh(p)) / (1 + ratio)

    return inverted(transform, times)


def gate_arrivals(count, seed, shuts=6.0, opens=2.0):
    times = np.arange(0.5, 4000) / 1000
    return drawn_from(times, gate_rate(times, shuts, opens)[None], count, seed, ["right"])


def heated(start, factor=3.0):
    """``line``, whose diffusivity is multiplied by a factor from some time on."""
    return line(stage=[{"start": start, "changes": {"medium.diffusivity": factor}}])


def heated_log_rate(times, start, factor=3.0):
    """That of either wall, which is the static one at the time ∫D dt."""
    integrals = times + (factor - 1) * np.maximum(times - start, 0)
    return log_rate_between_walls(integrals, 0, 1, 1, 0.5) + np.log(factor) * (times > start)


def bleached_box(dimension, on, off, **tables):
    """A closed box of side 8 with D = 2, and no source of its own."""
    walls = dict.fromkeys(_WALLS[: 2 * dimension], "reflecting")
    box = {"bounds": [[0, 8]] * dimension, "diffusivity": 2.0} | walls
    return fp.Case.from_dict({"box": box, "cloak": {"kind": "none"}, **binding(on, off), **tables})


def recovery(dimension, pixels, times, on, off, diffusivity=2.0):
    """Frames [time][x][y] of ``bleached_box`` after a Gaussian bleach, by its cosine modes."""
    fine = 8 * pixels
    x, waves = (np.arange(fine) + 0.5) * 8 / fine, (np.pi * np.arange(fine) / 8) ** 2
    spot = reduce(np.multiply.outer, [np.exp(-((x - 3.5) ** 2) / 2)] * dimension)
    squares, alike = np.unique(reduce(np.add.outer, [waves] * dimension), return_inverse=True)
    generator = np.tile([[-on, off], [on, -off]], (len(squares), 1, 1)).astype(float)
    generator[:, 0, 0] -= diffusivity * squares
    rates, modes = np.linalg.eig(generator)
    parts = (modes.sum(axis=1) * np.linalg.solve(modes, np.array([off, on]) / (on + off))).real
    left = [(parts * np.exp(rates.real * time)).sum(axis=1)[alike] for time in times]
    frames = np.array([idctn(dctn(1 - 0.8 * spot) * each) for each in left])
    by_pixel = frames.reshape(len(times), *[pixels, 8] * dimension)
    return by_pixel.mean(axis=tuple(range(2, by_pixel.ndim, 2)))


def recovery_movie(seed, on=3.0, off=1.0, dimension=1, pixels=48, photons=4000):
    """That recovery as a camera counts it."""
    times = np.r_[0, np.geomspace(0.05, 6, 20)]
    frames = np.random.default_rng(seed).poisson(
        photons * recovery(dimension, pixels, times, on, off)
    )
    return fp.Movie(frames if dimension == 1 else frames.transpose(0, 2, 1)[:, ::-1], times=times)


def counted_recovery(seed, on=3.0, off=1.0, pixels=48, count=200_000):
    """The recovery on a line, with the same molecules counted in all frames."""
    random, times = np.random.default_rng(seed), np.r_[0, np.geomspace(0.05, 6, 20)]
    x = random.uniform(0, 8, random.poisson(count))
    x = x[random.random(len(x)) > 0.8 * np.exp(-((x - 3.5) ** 2) / 2)]
    is_free, frames = random.random(len(x)) < off / (on + off), []
    for interval in np.diff(times, prepend=0):
        left, free_for = np.full(len(x), interval), np.zeros(len(x))
        while len(own := np.flatnonzero(left)):
            stays = random.exponential(1 / np.where(is_free[own], on, off))
            free_for[own] += is_free[own] * np.minimum(stays, left[own])
            is_free[own] ^= stays < left[own]
            left[own] = np.maximum(left[own] - stays, 0)
        x += np.sqrt(4 * free_for) * random.normal(size=len(x))
        frames.append(np.histogram(8 - np.abs(x % 16 - 8), pixels, (0, 8))[0])
    return fp.Movie(np.array(frames), times=times)
