"""Seeded 2D media with overlapping regions, holes, tensor fields and drift, in every form."""

from dataclasses import replace

import numpy as np

import fpcloak as fp

FORMS = ("ito", "stratonovich", "anti-ito", "fick", "transformed", 0.25)


def _wave(random):
    """A formula between −1 and 1 that is periodic in x."""
    along, up, phase = random.integers(1, 3), random.uniform(-4, 4), random.uniform(0, 6)
    return f"sin({2 * along}*pi*x + {up:.2f}*y + {phase:.2f})"


def _diffusivity(random):
    kind, level = random.integers(4), round(10 ** random.uniform(-0.6, 0.6), 3)
    if kind == 0:
        return level
    if kind == 1:
        return f"{level}*exp(0.6*{_wave(random)})"
    if kind == 2:
        ratio, tilt = 10 ** random.uniform(-0.3, 0.3), random.uniform(-0.6, 0.6)
        return [level * ratio, level * tilt, level / ratio]
    return [f"{level}*({mean} + 0.35*{_wave(random)})" for mean in (1, 0, 1)]


def _region(random):
    # They may cross the periodic walls and meet the bottom, but stay clear of the source.
    centre, size = random.uniform([-0.45, -0.4], [0.45, 0.2]), random.uniform(0.06, 0.2, 2)
    filling = {"diffusivity": _diffusivity(random)}
    if random.random() < 0.35:
        filling = {"boundary": ("reflecting", "absorbing", 4.0)[random.integers(3)]}
    shape, angle = random.integers(4), random.uniform(0, np.pi)
    if shape == 0:
        return fp.Disc(centre, size[0], **filling)
    if shape == 1:
        return fp.Ellipse(centre, size, angle, **filling)
    if shape == 2:
        return fp.Rectangle(centre, 1.8 * size, angle, **filling)
    count = random.integers(3, 6)
    turns = angle + 2 * np.pi * (np.arange(count) + random.uniform(0, 0.4, count)) / count
    return fp.Polygon(centre + size * np.column_stack([np.cos(turns), np.sin(turns)]), **filling)


def random_case(seed):
    """Even seeds have the default tolerance, and odd ones ten times that."""
    random, medium = np.random.default_rng(seed), {}
    if random.random() < 0.6:
        medium["diffusivity"] = _diffusivity(random)
    if random.random() < 0.5:
        medium["drift"] = [f"{random.uniform(-8, 8):.2f}*cos(pi*y)", random.uniform(-5, 2)]
    if random.random() < 0.3:
        medium["potential"] = f"1.2*{_wave(random)}"
    return fp.Case(
        box=fp.Box(bottom=6.0 if random.random() < 0.25 else "absorbing"),
        medium=fp.Medium(**medium),
        regions=[_region(random) for _ in range(random.integers(2, 5))],
        form=FORMS[seed // 2 % len(FORMS)],
        times=[0.05, 0.3, 2],
        bins=20,
        fem=fp.FemSettings(tolerance=1e-3 if seed % 2 else 1e-4),
    )


def largest_difference(one, other):
    """In Π, in any sink's fraction, or relatively in the mean arrival time."""
    sinks = [taken - other.absorbed_by_wall[sink] for sink, taken in one.absorbed_by_wall.items()]
    mean_time = 1 - one.mean_arrival_time / other.mean_arrival_time
    return max(np.abs(part).max() for part in (one.arrival - other.arrival, sinks, mean_time))


def solved_twice(case, tighter=100):
    settings = replace(case.fem, tolerance=case.fem.tolerance / tighter)
    return fp.solve(case).fem, fp.solve(replace(case, fem=settings)).fem
