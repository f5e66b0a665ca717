"""Membranes, decay, 1D and transport: the error of each method, and the time that it takes."""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import fpcloak as fp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import layered
from random_media import largest_difference, line_case, solved_twice, whole_case
from support import LAYERS, imbalance, largest, layers_case
from test_transport import PERIODIC, SQUARES

DRAWS = {"2D": whole_case, "1D": line_case}


def reference_error(name, fem, times):
    if "arrival" in LAYERS[name]:
        return largest(fem.arrival - LAYERS[name]["arrival"])
    found = np.array([fem.absorbed_by_wall[wall] for wall in ("left", "right")])
    return largest(found - layered.absorbed(layered.SLAB, 1, times))


def worst_fraction(result):
    """The particles' largest error in any sink's fraction, and its noise."""
    solved, found = (
        np.array(list(s.absorbed_by_wall.values())) for s in (result.fem, result.particles)
    )
    worst = np.abs(found - solved).argmax()
    return (found - solved).flat[worst], result.particles.stderr(solved).flat[worst]


def layers():
    for name in LAYERS:
        case = layers_case(name, particles_count=int(flags.count))
        fine, result = fp.solve(case.updated({"fem.tolerance": 1e-6})).fem, fp.compare(case)
        errors = [reference_error(name, fem, case.times) for fem in (result.fem, fine)]
        print(
            f"{name:16} error {errors[0]:.0e}, on request {errors[1]:.0e}, balance "
            f"{imbalance(result.fem):.0e}; particles {result.verdict},",
            "{:+.1e} ± {:.1e},".format(*worst_fraction(result)),
            f"{result.particles.seconds:.0f} s",
            flush=True,
        )


def line():
    """A warm solve, beside the paper's case in the same run."""
    decision = fp.Case(
        box=fp.Box(bounds=[[-1, 1]], diffusivity=0.5, left="absorbing"),
        medium=fp.Medium(drift="1.5 - x"),
        source=fp.Source("point", [0]),
    )
    cases = {"the paper's case": fp.Case(), "plain": fp.Case(box=fp.Box(dimension=1))}
    cases |= {"a drift in x": decision, "slab-fick": layers_case("slab-fick")}
    for name, case in cases.items():
        seconds = []
        for _ in range(30):
            start = time.perf_counter()
            fp.solve(case)
            seconds.append(time.perf_counter() - start)
        print(f"{name:18} {1000 * np.median(seconds):.0f} ms")


def estimates():
    """The error over its estimate, from a solve with a hundredth of the tolerance."""
    for kind, draw in DRAWS.items():
        ratios, warned = [], 0
        for seed in range(flags.seeds):
            fem, fine = solved_twice(draw(seed))
            ratios += [] if fem.warnings else [largest_difference(fem, fine) / fem.error_estimate]
            warned += bool(fem.warnings)
            print(
                f"{kind} {seed:2}  estimate {fem.error_estimate:.0e}",
                f"{ratios[-1]:.2f}",
                *fem.warnings,
                flush=True,
            )
        print(f"{kind}: largest {max(ratios):.2f}, median {np.median(ratios):.2f}, {warned} warned")


def bias():
    """In tolerances. A coarse one lets the bias show above the noise."""
    settings = fp.ParticleSettings(int(flags.count), tolerance=flags.tolerance)
    cases = {name: layers_case(name) for name in LAYERS}
    cases |= {
        "a fast decay": fp.Case(regions=[fp.Disc([0, 0], 0.2, decay=2000)]),
        "a spot of decay": fp.Case(medium=fp.Medium(decay="300*exp(-(x^2 + y^2)/0.05^2)")),
        "a square cell": fp.Case(regions=[fp.Rectangle([0, 0], 0.5, 0.3, membrane=8, decay=10)]),
    }
    cases |= {f"{kind} {n}": draw(n) for n in range(flags.seeds) for kind, draw in DRAWS.items()}
    for name, case in cases.items():
        result = fp.compare(replace(case, particles=settings, fem=fp.FemSettings()))
        error, noise = np.array(worst_fraction(result)) / flags.tolerance
        steps = result.particles.steps / settings.count
        print(
            f"{name:16} {error:+.1f} ± {noise:.1f}  {steps:5.0f} steps  {result.verdict}",
            flush=True,
        )


def transport():
    cases = {name: (case, None, exact) for name, (case, exact) in PERIODIC.items()}
    for name, (case, across, exact) in (cases | {"squares": (SQUARES, "y", 3**-0.5)}).items():
        settings = fp.ParticleSettings(int(flags.count), tolerance=flags.tolerance)
        result, key = (
            fp.transport(replace(case, particles=settings), across=across),
            "conductance" if across else "diffusivity_xx",
        )
        solved, found = (result.entries(method)[key] / exact - 1 for method in result.solutions)
        stderr = result.entries("particles", "_stderr")[key] / exact
        print(
            f"{name:20} elements {solved:+.0e} in {result.fem.seconds:.2f} s; particles "
            f"{found:+.2%} ± {stderr:.2%} in {result.particles.seconds:.0f} s, {result.verdict}",
            flush=True,
        )


parts = {part.__name__: part for part in (layers, line, estimates, bias, transport)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("part", choices=parts)
parser.add_argument("--count", type=float, default=fp.ParticleSettings.count)
parser.add_argument("--tolerance", type=float, default=fp.ParticleSettings.tolerance)
parser.add_argument("--seeds", type=int, default=24)
flags = parser.parse_args()
parts[flags.part]()
