"""Cases whose jumps have a law in closed form, with jumps drawn from it.

Each function takes the spread √(2Dτ) of a jump, in a box of the side 3 with D0 = 2.5.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

import fpcloak as fp
from fpcloak.model.box import WALLS

D0, LOW, HIGH, MIDDLE = 2.5, 1.0, 4.0, 2.5
gaussian = stats.norm.pdf


class Exact(NamedTuple):
    case: fp.Case
    starts: np.ndarray
    ends: np.ndarray
    duration: float
    density: np.ndarray
    survival: np.ndarray | float = 1.0


def case_in(dimension, walls="reflecting", form="ito", own_walls=None, **more):
    kinds = dict.fromkeys(WALLS[: 2 * dimension], walls) | (own_walls or {})
    box = fp.Box(bounds=[[LOW, HIGH]] * dimension, diffusivity=D0, **kinds)
    return fp.Case(box=box, cloak=fp.NoCloak(), source=fp.Source("uniform"), form=form, **more)


def _free(spread, count, dimension=1, low=LOW, high=HIGH):
    random = np.random.default_rng(1)
    starts = random.uniform(low, high, (count, dimension))
    return starts, starts + spread * random.normal(size=starts.shape), spread**2 / (2 * D0)


def folded(x):
    return HIGH - np.abs((x - LOW) % (2 * (HIGH - LOW)) - (HIGH - LOW))


def closed_box(spread, count, dimension=1):
    x, y, duration = _free(spread, count, dimension)
    y, shifts = folded(y), 2 * (HIGH - LOW) * np.arange(-3, 4)
    images = sum(gaussian(y, x + n, spread) + gaussian(y, 2 * LOW - x + n, spread) for n in shifts)
    return Exact(case_in(dimension), x, y, duration, images.prod(axis=1))


def well(spread, count, dimension=1):
    """Ornstein and Uhlenbeck's, whose walls are 36 kT up."""
    random, stiffness, duration = np.random.default_rng(1), 32, spread**2 / (2 * D0)
    potential = "+".join(f"16*({x} - 2.5)^2" for x in "xy"[:dimension])
    x = MIDDLE + random.normal(size=(count, dimension)) / stiffness**0.5
    memory = np.exp(-stiffness * D0 * duration)
    mean, width = MIDDLE + (x - MIDDLE) * memory, np.sqrt((1 - memory**2) / stiffness)
    y = random.normal(mean, width)
    case = case_in(dimension, medium=fp.Medium(potential=potential))
    return Exact(case, x, y, duration, gaussian(y, mean, width).prod(axis=1))


def ring(spread, count, dimension=1):
    """A drift between periodic walls, with a decay."""
    x, y, duration = _free(spread, count, dimension)
    case = case_in(dimension, "periodic", medium=fp.Medium(drift=[4] * dimension, decay=3))
    survival = np.exp(-3 * duration)
    density = gaussian(y, x, spread).prod(axis=1) * survival
    return Exact(case, x, y + 4 * duration, duration, density, survival)


def skew(spread, count, alpha=0.5):
    """Skew Brownian motion where D falls to a quarter, far from the walls."""
    x, y, duration = _free(spread, count, 1, MIDDLE - spread, MIDDLE + spread)
    a, b = (x[:, 0] - MIDDLE) / spread, (y[:, 0] - MIDDLE) / spread
    x, y = (MIDDLE + spread * np.where(z > 0, z / 2, z)[:, None] for z in (a, b))
    share = 0.25 ** (alpha - 0.5) / (1 + 0.25 ** (alpha - 0.5))
    density = gaussian(a - b) + np.sign(b) * (2 * share - 1) * gaussian(abs(a) + abs(b))
    case = case_in(1, form=alpha, regions=[fp.Interval([MIDDLE, HIGH], diffusivity=D0 / 4)])
    return Exact(case, x, y, duration, density / np.where(b > 0, spread / 2, spread))


def _leak(length, rate):
    """The integral of rate·exp(−rate·ξ)·G(length + ξ) over all ξ above 0."""
    return rate / 2 * np.exp(-(length**2) / 2) * special.erfcx((length + rate) / 2**0.5)


def membrane(spread, count):
    x, y, duration = _free(spread, count, 1, MIDDLE - spread, MIDDLE + spread)
    a, b = (x[:, 0] - MIDDLE) / spread, (y[:, 0] - MIDDLE) / spread
    crossed = _leak(abs(a) + abs(b), 2 * 6.0 * spread / D0)
    density = np.where(a * b > 0, gaussian(a - b) + gaussian(a + b) - crossed, crossed)
    case = case_in(1, regions=[fp.Interval([MIDDLE, HIGH], membrane=6.0)])
    return Exact(case, x, y, duration, density / spread)


def reactive_wall(spread, count):
    x, y, duration = _free(spread, count, 1, LOW, LOW + 2 * spread)
    a, b, rate = (x[:, 0] - LOW) / spread, abs(y[:, 0] - LOW) / spread, 20 * spread / D0
    density = (gaussian(a - b) + gaussian(a + b) - 2 * _leak(a + b, rate)) / spread
    survival = special.erf(a / 2**0.5) + 2 * _leak(a, rate) / rate
    return Exact(case_in(1, own_walls={"left": 20.0}), x, folded(y), duration, density, survival)


def closed_disc(spread, count, radius=1.4):
    """The sum over Bessel's modes."""
    x, y, duration = _free(spread, 2 * count, 2)
    (r, s), inside = np.linalg.norm([x - MIDDLE, y - MIDDLE], axis=2) / radius, slice(count)
    kept = (r < 1) & (s < 1) & (np.linalg.norm(y - x, axis=1) < 3.5 * spread)
    x, y, r, s = (each[kept][inside] for each in (x, y, r, s))
    angle, total = np.angle(((x - MIDDLE) @ [1, 1j]) / ((y - MIDDLE) @ [1, 1j])), 1.0
    fastest = 7 * radius / spread
    for n in range(int(fastest)):
        k = special.jnp_zeros(n, int((fastest - n) / 2) + 1)[:, None]
        norms = (1 - (n / k) ** 2) * special.jv(n, k) ** 2 / (2 if n else 1)
        terms = (
            special.jv(n, k * r) * special.jv(n, k * s) * np.exp(-((k * spread / radius) ** 2) / 2)
        )
        total = total + (terms / norms).sum(axis=0) * np.cos(n * angle)
    centre = [MIDDLE, MIDDLE]
    regions = [
        fp.Rectangle(size=[4, 4], centre=centre, boundary="reflecting"),
        fp.Disc(centre=centre, radius=radius, diffusivity=D0),
    ]
    return Exact(case_in(2, regions=regions), x, y, duration, total / (np.pi * radius**2))
