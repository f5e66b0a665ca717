"""States and time: the elements' errors against references and against their own estimates."""

import argparse
import sys
from pathlib import Path

import numpy as np

import fpcloak as fp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import protocols
from random_media import changing_case, changing_error, solved_twice


def references(_):
    """Each error at two tolerances, the imbalance of mass, and the verdict of 10⁶ particles."""
    for name in (*protocols.WITH_STATES, *protocols.WITH_TIME):
        result = fp.compare(protocols.case_of(name, {"particles.count": 10**6}))
        fem, particles = result.fem, result.particles
        finer = fp.solve(protocols.case_of(name, {"fem.tolerance": 1e-6})).fem
        errors = (protocols.largest_error(name, each) for each in (fem, finer, particles))
        print(
            f"{name:11} errors {', '.join(f'{error:.0e}' for error in errors)}",
            f"estimate {fem.error_estimate:.0e}",
            f"imbalance {np.abs(fem.absorbed + fem.remaining - 1).max():.0e}",
            f"{result.verdict}  {fem.seconds:.2f} s and {particles.seconds:.1f} s",
            *fem.warnings,
            sep="  ",
            flush=True,
        )


def controls(_):
    """The verdict of the default particles on elements that solve a slightly wrong case."""
    for name, wrong in (
        ("binding", {"state.bound.rates.free": 1.5 * 1.05}),
        ("quench", {"stage.1.start": 0.3 * 1.05}),
        ("driven", {"medium.drift": ["3*cos(6*t + 0.1)"]}),
    ):
        case = protocols.case_of(name)
        found = fp.judge(case, fp.solve(case.updated(wrong)).fem, fp.simulate(case).particles)
        print(f"{name:11} {wrong}: {found.verdict}, p = {found.p_value:.1e}", flush=True)


def estimates(options):
    """Each error over its estimate, from a solve with a thirtieth of the tolerance."""
    ratios = []
    for seed in range(*options.seeds):
        fem, finer = solved_twice(changing_case(seed), 30)
        ratios.append(changing_error(fem, finer) / fem.error_estimate)
        print(f"{seed:3} {ratios[-1]:.2f} {fem.seconds:.1f} s", *fem.warnings, flush=True)
    print(f"largest {max(ratios):.2f}, median {np.median(ratios):.2f}")


def verdicts(options):
    """The verdict on each random medium."""
    for seed in range(*options.seeds):
        result = fp.compare(changing_case(seed).updated({"particles.count": options.count}))
        said = f"{result.verdict}, p = {result.agreement.p_value:.2g}"
        print(f"{seed:3} {said} {result.particles.seconds:.1f} s", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (references, controls, estimates, verdicts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 24), metavar=("FIRST", "END"))
    parser.add_argument("--count", type=int, default=20_000, help="of the particles in verdicts")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
