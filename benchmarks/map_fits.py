"""Fits of free maps: do their errors cover the truth, and how do they compare?

    python benchmarks/map_fits.py plane [--seeds 1] [--only smooth,disc,half]
    python benchmarks/map_fits.py line [--seeds 2] [--only jumps,noisy,potential,film,probes,…]
    python benchmarks/map_fits.py rival --python PATH [--seeds 1] [--dimension 1]

``plane`` fits a 16² map of D to 10,000 jumps, and compares it with the truth all over the visited
area. ``line`` does so in 1D, also for curves and arrivals. ``rival`` gives the same jumps to
StochasticForceInference, which the Python at PATH must have. By default that is this one.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import timed
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

import fpcloak as fp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import free_maps as maps
from free_maps import D, Misses, U, fitted, formula_at, tracked

WAVES = {1: "exp(0.8*sin(5*x))", 2: "exp(0.6*sin(5*x + 1)*cos(4*y - 0.5))"}
BARRIER = "2*sin(6*x)"
INCLUSION = "where((x - 0.1)^2 + y^2 < 0.15^2, 0.2, 1)"
# A place is visited if a position lies within half a pixel of the map.
VISITED = 1 / 32


def in_a_disc(diffusivity, inclusion=()):
    outside = fp.Disc([0, 0], 0.48, outside=True, boundary="reflecting")
    return maps.closed_square(diffusivity, [outside, *inclusion])


def plane_problem(name, seed):
    """The case to fit, its jumps, and the formula of the true D."""
    if name == "disc":
        truth = in_a_disc(1.0, [fp.Disc([0.1, 0], 0.15, diffusivity=0.2)])
        return in_a_disc(1.0), tracked(truth, 10_000, 0.05, seed), INCLUSION
    truth = maps.closed_square(WAVES[2])
    if name == "half":  # short tracks that all start on the left
        started = truth.updated({"source.kind": "density", "source.density": "exp(-(4*x + 2)^4)"})
        return truth, tracked(started, 10_000, 0.03, seed, length=5), WAVES[2]
    return truth, tracked(truth, 10_000, 0.05, seed), WAVES[2]


def fitted_at(done, points):
    """The fitted D at any points, with the error of ln D between the nodes."""
    found, case = done.maps[D], done.case
    field = case.medium.diffusivity.field(D, case.box, case.box.bounds, positive=True)
    if points.shape[1] == 1:
        return field(points), np.interp(points[:, 0], found.points[:, 0], found.error)
    y, x = found.points[:, 0, 1], found.points[0, :, 0]
    within = np.clip(points[:, ::-1], [y.min(), x.min()], [y.max(), x.max()])
    return field(points), RegularGridInterpolator((y, x), found.error)(within)


def even_points(box, count):
    along = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in box.bounds.T]
    return np.stack(np.meshgrid(*along), axis=-1).reshape(-1, box.dimension)


def described(misses):
    stated = np.sqrt(np.mean(misses.stated**2))
    return (
        f"{misses.covered:.1%} within two errors; rms error {misses.rms:.3f}, stated {stated:.3f}"
    )


def plane(options):
    for name in options.only or ["smooth", "disc"]:
        for seed in range(options.seeds or 1):
            case, tracks, formula = plane_problem(name, seed)
            done, seconds = timed(fitted, case, tracks, [16, 16])
            points = even_points(case.box, 96)
            points = points[np.hypot(*points.T) < 0.48] if name == "disc" else points
            is_visited = KDTree(tracks.positions.reshape(-1, 2)).query(points)[0] < VISITED
            values, errors = fitted_at(done, points)
            true = np.log(values / formula_at(formula, points))
            print(
                f"{name}, seed {seed}: {described(Misses(true[is_visited], errors[is_visited]))}; "
                f"{done.maps[D].effective_parameters:.0f} effective parameters; converged "
                f"{done.converged}; p = {done.test.p_value:.2g}; {done.seconds:.0f} s, "
                f"{seconds:.0f} s of CPU",
                flush=True,
            )
            if not is_visited.all():
                others = Misses(true[~is_visited], errors[~is_visited])
                print(f"  The {np.mean(~is_visited):.0%} that is not visited: {described(others)}")


def line_fit(name, seed):
    """A fit in 1D, the key of its map, and the formula of the truth."""
    wave = WAVES[1]
    if name in ("jumps", "noisy"):
        case, noise = maps.closed_line(wave), 0.02 * (name == "noisy")
        more = {"noise": (0, 0.1)} if noise else {}
        return (
            fitted(case, tracked(case, 10_000, 0.05, seed, noise=noise), [16], more=more),
            D,
            wave,
        )
    if name == "potential":
        case = maps.closed_line(wave, BARRIER)
        return fitted(case, tracked(case, 10_000, 0.1, seed), [16], [D, U]), U, BARRIER
    if name == "arrivals":
        case = maps.open_line(wave)
        return fitted(case, maps.arrivals_from(case, [0.15, 0.5, 0.85], 3000, seed), [12]), D, wave
    case = maps.film(wave, 2 * (name == "probes"))
    return fitted(case, maps.curves_of(case, seed, correlation=0.7), [12]), D, wave


def line(options):
    for name in options.only or ["jumps", "noisy", "potential", "film", "probes", "arrivals"]:
        fits = [line_fit(name, seed) for seed in range(options.seeds or 2)]
        each = [Misses.of(done.maps[key], formula) for done, key, formula in fits]
        misses = Misses(*np.hstack([(own.true, own.stated) for own in each]))
        found = [done.maps[key] for done, key, _ in fits]
        known = np.mean([each.determined for each in found])
        print(
            f"{name}: {described(misses)}; {known:.0%} determined; "
            f"{np.mean([m.effective_parameters for m in found]):.1f} effective parameters; "
            f"{sum(done.converged for done, *_ in fits)} of {len(fits)} converged, and "
            f"{sum(bool(done.test.passed) for done, *_ in fits)} passed; "
            f"{np.mean([done.seconds for done, *_ in fits]):.1f} s for a fit",
            flush=True,
        )


def rival(options):
    dimension = options.dimension
    case = (maps.closed_line if dimension == 1 else maps.closed_square)(WAVES[dimension])
    points = even_points(case.box, 200 if dimension == 1 else 48)
    truth, spreads, errors, times = formula_at(WAVES[dimension], points), (0.02, 0.15), {}, {}
    for spread, seed in ((s, seed) for s in spreads for seed in range(options.seeds or 1)):
        tracks = tracked(case, 10_000, spread, seed, length=100)
        done = fitted(case, tracks, [16] * dimension)
        found = {"fpcloak": (fitted_at(done, points)[0], done.seconds)}
        for name, (values, seconds) in (
            found | by_the_rival(options, tracks, points, truth)
        ).items():
            errors.setdefault((spread, name), []).append(np.mean((values / truth - 1) ** 2))
            times.setdefault((spread, name), []).append(seconds)
    for (spread, name), squares in errors.items():
        print(
            f"Jumps of {spread} L, {name}: D is off by {np.sqrt(np.mean(squares)):.1%} (rms), in "
            f"{np.mean(times[spread, name]):.1f} s"
        )


def by_the_rival(options, tracks, points, truth):
    box = tracks.case.box
    with tempfile.TemporaryDirectory() as directory:
        file = Path(directory, "jumps.npz")
        arrays = {"positions": tracks.positions, "interval": tracks.interval, "bounds": box.bounds}
        np.savez(file, points=points, truth=truth, **arrays)
        script = Path(__file__).with_name("map_fits_sfi.py")
        done = subprocess.run([options.python, script, file], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("task", choices=["plane", "line", "rival"])
parser.add_argument("--seeds", type=int)
parser.add_argument("--only", type=lambda text: text.split(","))
parser.add_argument("--python", default=sys.executable)
parser.add_argument("--dimension", type=int, choices=[1, 2], default=1)
arguments = parser.parse_args()
globals()[arguments.task](arguments)
