"""The finite elements in general media: speed against peers, accuracy, honesty and scaling.

Times are CPU times on one thread.
"""

import argparse
import cProfile
import multiprocessing
import pstats
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from time import process_time

import numpy as np
from measure import best_times, timed
from threadpoolctl import threadpool_limits

import fpcloak as fp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from random_media import harsh_case, largest_difference, random_case, solved_twice
from support import GENERAL, general_case, imbalance, largest
from true_errors import errors_over_estimates


def error_of(name, arrival):
    return largest(arrival - GENERAL[name]["arrival"])


def cheapest(name, accuracy, method, *searches):
    """The fastest settings that reach the accuracy. Each search lists some from cheap to dear."""
    found = []
    for search in searches:
        for settings in search:
            arrival, seconds = timed(partial(method, settings))
            if error_of(name, arrival) <= accuracy:
                found.append((min(seconds, timed(partial(method, settings))[1]), settings))
                break
    if not found:
        raise SystemExit(f"No settings reach {accuracy} on {name}.")
    print("chosen:", best := min(found, key=lambda pair: pair[0])[1], flush=True)
    return best


def our_entrants(name, accuracy):
    """Each time includes building the case, meshing, and the second solve of the estimate."""

    def ours(settings):
        return fp.solve(fp.Case.from_dict(GENERAL[name]["case"] | {"fem": settings})).fem.arrival

    tolerances = [{"tolerance": accuracy * looser} for looser in (100, 30, 10, 3, 1)]
    searches = [[keys | {"degree": degree} for keys in tolerances] for degree in (3, 4, 5)]
    return {
        "fpcloak, best settings": partial(ours, cheapest(name, accuracy, ours, *searches)),
        "fpcloak, that tolerance": partial(ours, {"tolerance": accuracy}),
    }


def py_pde_entrants(name, accuracy):
    """Their times leave out the grid, the Jacobian and compilation."""
    from general_py_pde import prepared

    tables = GENERAL[name]["case"]

    def trial(settings):
        return prepared(tables, *settings, compiled=False)()

    methods = [("BDF", 1e-4), ("BDF", 3e-4), ("Radau", 1e-2), ("Radau", 1e-1)]
    searches = [[((n, n), *method) for n in (52, 56, 60, 64)] for method in methods]
    shape, *method = cheapest(name, accuracy, trial, *searches)
    return {
        "py-pde, implicit": prepared(tables, shape, *method),
        "py-pde, explicit": prepared(tables, shape, "euler"),
    }


def ngsolve_entrants(name, accuracy):
    from general_ngsolve import Settings, solve

    def once(settings):
        return solve(GENERAL[name]["case"], settings)["arrival"]

    def with_estimate(settings):
        once(replace(settings, degree=settings.degree - 1))
        return once(settings)

    searches = [
        [Settings(degree, 0.2, corner, layers, 14, 0.05, 2) for layers in depths]
        for degree, (corner, depths) in product(
            (4, 5, 6), [(0.02, (3, 4, 5)), (0.005, (2, 3, 4)), (1e-4, (0,))]
        )
    ]
    best = cheapest(name, accuracy, once, *searches)
    return {
        "NGSolve": partial(once, best),
        "NGSolve, with an estimate": partial(with_estimate, best),
    }


def race(name, accuracy, peer):
    print(f"{name} within {accuracy:g}")
    entrants = our_entrants(name, accuracy) | peer(name, accuracy)
    errors = {entrant: error_of(name, task()) for entrant, task in entrants.items()}
    times = best_times(entrants, rounds=5, clock=process_time)
    for entrant, seconds in times.items():
        ratio = seconds / times["fpcloak, best settings"]
        print(f"{entrant:28}{seconds:7.3f} s {ratio:6.2f}×  error {errors[entrant]:.1e}")


def peers():
    race("scalar-field-ito", 1e-4, py_pde_entrants)
    race("tensor-square-ito", 1e-5, ngsolve_entrants)


def profile():
    """Where the time goes at the settings that ``peers`` finds best."""
    stages = {
        "Surveying the medium": ("feature_sizes.py", "__init__"),
        "That, and meshing": ("adaptive_refinement.py", "_mesh"),
        "Operators, at two degrees": ("operators.py", "__init__"),
        "Krylov spaces": ("evolution.py", "evolve"),
        "Indicators": ("adaptive_refinement.py", "inspect"),
        "The free solution": ("baselines.py", "free_of"),
        "PETSc's factorisations and solves alone": ("linear_solvers.py", "_apply_inverse"),
    }
    best = {"scalar-field-ito": (1e-2, 3), "tensor-square-ito": (3e-4, 4)}
    for name, (tolerance, degree) in best.items():
        case = partial(general_case, name, fem_tolerance=tolerance, fem_degree=degree)
        fp.solve(case())
        with cProfile.Profile() as profiler:
            for _ in range(10):
                fp.solve(case())
        calls = pstats.Stats(profiler)
        seconds = {(Path(file).name, function): 0.0 for file, _, function in calls.stats}
        for (file, _, function), (*_, cumulative, _) in calls.stats.items():
            seconds[Path(file).name, function] += cumulative
        print(name)
        for stage, function in stages.items():
            print(f"  {stage:42}{seconds[function] / calls.total_tt:4.0%}")


def references():
    smooth = [
        name for name in GENERAL if GENERAL[name]["case"].keys().isdisjoint({"region", "cloak"})
    ]
    for tolerance, names in ((1e-4, GENERAL), (1e-6, smooth)):
        print(f"{f'fem.tolerance = {tolerance:g}':28}  error  uncertainty  estimate  imbalance")
        for name in names:
            result, seconds = timed(partial(fp.solve, general_case(name, fem_tolerance=tolerance)))
            fem, entry = result.fem, GENERAL[name]
            sinks = [fem.absorbed_by_wall[s] - v for s, v in entry["absorbed_by_wall"].items()]
            error = max(error_of(name, fem.arrival), largest(sinks))
            print(
                f"{name:28}{error:.1e}{entry['uncertainty']:13.1e}{fem.error_estimate:10.1e}"
                f"{imbalance(fem):11.0e}{fem.unknowns:9,} unknowns{seconds:6.2f} s",
                *fem.warnings,
                "MISSED" * bool(error > tolerance + entry["uncertainty"]),
                flush=True,
            )


def random():
    ratios, warned = [], 0
    for seed in range(40):
        (fem, tight), seconds = timed(partial(solved_twice, random_case(seed)))
        error = largest_difference(fem, tight)
        ratios += [] if fem.warnings else [error / fem.error_estimate]
        warned += bool(fem.warnings)
        print(
            f"{seed:2}  error {error:.1e}, estimate {fem.error_estimate:.1e}, the tighter solve's "
            f"{tight.error_estimate:.1e}, {fem.unknowns:7,} unknowns, {seconds:5.1f} s for both",
            *fem.warnings,
            flush=True,
        )
    print(f"error/estimate: largest {max(ratios):.2f}, median {np.median(ratios):.2f}")
    print(f"{warned} warned")


def harsh():
    """Each error over its own estimate, from a solve with a hundredth of the tolerance."""
    rows, warned = [], 0
    for seed in range(40):
        case = harsh_case(seed)
        fem, fine = solved_twice(case)
        ratios = errors_over_estimates(fem, fine, case.times)
        rows += [] if fem.warnings else [ratios]
        warned += bool(fem.warnings)
        print(
            f"{seed:2}",
            *(f"{kind} {ratio:.2f} " for kind, ratio in ratios.items()),
            f"estimates {fem.error_estimate:.0e} and {fine.error_estimate:.0e},",
            f"{fem.unknowns:6,} unknowns",
            *fem.warnings,
            flush=True,
        )
    for kind in rows[0]:
        column = [row[kind] for row in rows]
        print(
            f"{kind:10} error/estimate: largest {max(column):.2f}, median {np.median(column):.2f}"
        )
    print(f"{warned} warned")
    if max(max(row.values()) for row in rows) > 2:
        raise SystemExit("An error is more than twice its estimate.")


def scattered(count):
    """Tensor discs, slow ellipses, reflecting squares and reactive discs, on a 10 × 10 lattice."""
    kinds = [
        partial(fp.Disc, radius=0.025, diffusivity=[2.0, 0.9, 0.6]),
        partial(fp.Ellipse, radii=[0.03, 0.02], angle=0.5, diffusivity=0.2),
        partial(fp.Rectangle, size=0.04, angle=0.3, boundary="reflecting"),
        partial(fp.Disc, radius=0.02, boundary=1.0),
    ]
    places = list(product(np.linspace(-0.45, 0.45, 10), np.linspace(-0.41, 0.41, 10)))
    chosen = np.random.default_rng(0).permutation(places)[:count]
    return fp.Case(regions=[kinds[k % 4](centre) for k, centre in enumerate(chosen)])


def peak_memory():
    """[GB], on Linux."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6


def cost_of(count):
    fp.solve(scattered(1))
    before = peak_memory()
    fem, seconds = timed(lambda: fp.solve(scattered(count)).fem)
    return (
        f"{count:3} regions: {seconds:5.1f} s, {peak_memory():.2f} GB against {before:.2f} for one,"
        f" {fem.unknowns:7,} unknowns of degree {fem.degree} {' '.join(fem.warnings)}"
    )


def regions():
    fresh = {"mp_context": multiprocessing.get_context("spawn"), "max_tasks_per_child": 1}
    with ProcessPoolExecutor(1, **fresh) as pool:
        for line in pool.map(cost_of, (10, 30, 100)):
            print(line, flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, profile, references, random, harsh, regions)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    with threadpool_limits(1):
        parts[parser.parse_args().part]()
