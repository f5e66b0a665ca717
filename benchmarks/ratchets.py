"""Transport with states and over a period: the true errors beside the estimates, and the times.

line       random ratchets on a ring, against Fourier series
plane      2D ratchets with a region and a membrane, against a solve at a hundredth of the tolerance
image      random images on their grid, against the mesh of their outlines
particles  the particles' differences from the elements, in standard errors
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from measure import timed

import fpcloak as fp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import floquet
from floquet import X
from test_ratchets import FORMS, RING, TORUS, binding, solved

KINDS = ("states", "stages", "driven", "both")


def changing(case, kind, other, rate, key, driven):
    """The case that switches to the ``other`` changes, or in which ``key`` is ``driven``."""
    if kind == "states":
        states = [fp.State("a", rates={"b": rate}), fp.State("b", other, {"a": rate / 2})]
        return replace(case, states=states)
    if kind == "driven":
        return replace(case, period=2 / rate).updated({key: driven})
    case = replace(case, stages=[fp.Stage(0.6 / rate, other)], period=2 / rate)
    return replace(case, states=binding(rate, 2 * rate)) if kind == "both" else case


def line_case(seed):
    """A ratchet on a ring, and a function that gives its coefficients by Fourier series."""
    random, kind = np.random.default_rng(seed), KINDS[seed % 4]
    height, phase, bump, drift = random.uniform([0.5, 0, 0, -10], [3, 6, 0.6, 10]).tolist()
    rate = float(10 ** random.uniform(0.7 if kind == "driven" else -0.5, 3))
    medium = fp.Medium(
        f"1 + {bump}*cos(2*pi*x + {phase})", potential=f"{height}*(sin(2*pi*x) + sin(4*pi*x)/4)"
    )
    other = {"medium.potential": 0, "medium.drift": [drift]}
    driven = [f"{drift}*sin(pi*{rate}*t)"]
    case = fp.Case(box=RING, medium=medium, form="ito")
    diffusivity = 1 + bump * np.cos(2 * np.pi * X + phase)
    force = -2 * np.pi * height * diffusivity * (np.cos(2 * np.pi * X) + np.cos(4 * np.pi * X) / 2)
    on, off = (diffusivity, force), (diffusivity, drift)

    step = min(0.04, rate / 300)

    def expected():
        if kind == "states":
            return floquet.with_states([on, off], {(0, 1): rate, (1, 0): rate / 2}, step)
        if kind == "driven":
            return floquet.driven(
                lambda t: ([(diffusivity, force + drift * np.sin(np.pi * rate * t))], {}),
                2 / rate,
                slices=64,
            )
        bound, rates = ([(0, 0)], {(0, 1): rate, (1, 0): 2 * rate}) if kind == "both" else ([], {})
        stages = [(0.6 / rate, [on, *bound], rates), (1.4 / rate, [off, *bound], rates)]
        return floquet.over_stages(stages, step)

    return changing(case, kind, other, rate, "medium.drift", driven), expected


def plane_case(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % 4]
    centre, (slow, well, drift) = random.uniform(-0.1, 0.1, 2), random.uniform(-1, 1, 3).tolist()
    contents = {"diffusivity": 5**slow, "potential": 1.5 * well}
    contents["membrane"] = float(10 ** random.uniform(0, 2)) if seed % 3 else None
    corners = np.add(centre, [[-0.3, -0.25], [0.3, 0], [-0.25, 0.3]])
    shapes = fp.Disc(centre, 0.27, **contents), fp.Polygon(corners, **contents)
    case = fp.Case(box=TORUS, regions=[shapes[seed // 4 % 2]], form=FORMS[seed % 5])
    rate, other = float(10 ** random.uniform(0, 2)), {"region.1.potential": -well}
    other["medium.drift"] = [5 * drift, 0]
    return changing(case, kind, other, rate, "medium.drift", [f"{9 * drift}*sin(pi*{rate}*t)", 0])


def image_case(seed):
    random, kind = np.random.default_rng(seed), ("states", "stages", "both")[seed % 3]
    values = random.choice(3, (2, 3), replace=True).repeat(2, 0).repeat(2, 1)
    values[:2] = [0, 0, 1, 1, 2, 2]

    def image():
        levels = random.uniform(-1, 1, (3, 2)).tolist()
        labels = {n: {"value": 2**d, "potential": u} for n, (d, u) in enumerate(levels)}
        return {"values": values, "labels": labels}

    case = fp.Case(box=TORUS, medium=fp.Medium(image()), form=FORMS[seed % 5])
    rate = float(10 ** random.uniform(0, 3))
    return changing(case, kind, {"medium.diffusivity": image()}, rate, None, None)


def error_of(fem, velocity, diffusivity):
    """The error as ``error_estimate`` measures it, for L = 1."""
    sizes = np.sqrt(np.diag(np.atleast_2d(diffusivity)))
    of_velocity = np.abs(fem.velocity - velocity).max() / max(*np.abs(np.r_[velocity]), *sizes**2)
    return max(of_velocity, (np.abs(fem.diffusivity - diffusivity) / np.outer(sizes, sizes)).max())


def line(seed):
    case, expected = line_case(seed)
    return case, expected()


def plane(seed):
    case = plane_case(seed)
    finer = solved(case.updated({"fem.tolerance": 1e-6, "fem.max_unknowns": 25_000}))
    return case, (finer.velocity, finer.diffusivity)


def image(seed):
    case = image_case(seed)
    meshed = solved(case.updated({"fem.image_grid": False, "fem.tolerance": 3e-4}))
    return case.updated({"fem.image_grid": True}), (meshed.velocity, meshed.diffusivity)


def elements(draw, seeds):
    rows = []
    for seed in seeds:
        case, expected = draw(seed)
        fem, seconds = timed(solved, case)
        rows.append([error_of(fem, *expected), fem.error_estimate, seconds])
        print(f"{seed:4}  error {rows[-1][0]:.1e}  estimate {rows[-1][1]:.1e}  {seconds:6.1f} s")
    errors, estimates, seconds = np.transpose(rows)
    # The Fourier series are differenced in k, which leaves about 1e-6.
    above = (errors > estimates + 1e-6 * (draw is line)).sum()
    print(f"Largest error {errors.max():.1e}, above its estimate in {above} of {len(rows)}.")
    print(f"Median time {np.median(seconds):.2g} s, longest {seconds.max():.2g} s.")


def particles(seeds):
    scores = []
    for seed in seeds:
        case = (line_case(seed)[0], plane_case(seed), image_case(seed))[seed % 3]
        case = case.updated({"particles.seed": seed, "particles.count": 40_000})
        result, seconds = timed(fp.transport, case)
        by_elements, found = result.entries("fem"), result.entries("particles")
        errors = result.entries("particles", "_stderr")
        names = [name for name in errors if name.startswith(("velocity", "diffusivity"))]
        scores += (own := [(found[name] - by_elements[name]) / errors[name] for name in names])
        print(f"{seed:4}  {result.verdict}  {seconds:6.1f} s ", np.round(own, 1))
    print(f"{len(scores)} differences: rms {np.sqrt(np.mean(np.square(scores))):.2f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["line", "plane", "image", "particles"])
    parser.add_argument("--count", type=int, default=12)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    if options.part == "particles":
        particles(seeds)
    else:
        elements({"line": line, "plane": plane, "image": image}[options.part], seeds)
