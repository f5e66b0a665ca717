"""How accurate and how fast the probability of a jump is.

    python benchmarks/propagator.py [COUNT]

The first table sets the law that a fit would choose against closed forms. The second sets the local
law against the modes, where both hold. The third times one evaluation in a case near the first.
"""

import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI  # noqa: F401

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "fem"))
import exact_jumps as exact
import jump_data
from test_propagator import drawn, law_by, propagator_by, rich, rms

import fpcloak as fp
from fpcloak.fem.propagator.fixed import FixedPropagator

SIDE = exact.HIGH - exact.LOW


def against_closed_forms(count: int) -> None:
    print("Case | Spread/L | RMS error of ln p | Error of ln L | Method")
    rows = [(make, 1) for make in (exact.closed_box, exact.well, exact.ring)]
    rows += [(make,) for make in (exact.skew, exact.membrane, exact.reactive_wall)]
    rows += [(exact.closed_box, 2), (exact.well, 2), (exact.closed_disc,)]
    for make, *dimension in rows:
        is_disc = make is exact.closed_disc
        for spread in (0.05, 0.1) if is_disc else (0.005, 0.05):
            case, x, y, duration, density, _ = make(
                spread * SIDE, count // (1 + 9 * is_disc), *dimension
            )
            propagator = FixedPropagator(case, x, y, duration)
            errors = propagator.at(case).log_density - np.log(density)
            name = f"{make.__name__}, {x.shape[1]}D"
            print(
                f"{name} | {spread} | {rms(errors):.0e} | {errors.sum():.0e} | {propagator.method}"
            )


def local_against_modes(count: int) -> None:
    print("\nCase | Spread/L | Noise/spread | RMS difference of ln p | Mean | Estimated")
    smooth = fp.Medium("2.5*exp(sin(2*x)*cos(2*y)/2)", potential="sin(x + 2*y)")
    core = fp.Disc([2.5, 2.5], 0.6, diffusivity=exact.D0 / 4)
    cases = {
        "every term, 1D": (rich(1), (0.01, 0.02, 0.04)),
        "smooth D and U, 2D": (exact.case_in(2, form=0.5, medium=smooth), (0.06,)),
        "slow disc, 2D": (exact.case_in(2, regions=[core]), (0.06,)),
    }
    for name, (case, spreads) in cases.items():
        for spread in spreads:
            for share in (0, 0.3):
                noise = share * spread * SIDE
                jumps = drawn(case, spread * SIDE, count, noise)
                modes, local = (law_by(by, case, *jumps, noise) for by in ("modes", "local"))
                apart = local.log_density - modes.log_density
                figures = f"{rms(apart):.0e} | {apart.mean():.0e} | {local.errors.mean():.0e}"
                print(f"{name} | {spread} | {share} | {figures}", flush=True)


def shift_of_a_fit(count: int) -> None:
    """Print how far the local law moves a fit from that by the modes, by a step of Newton's."""
    case, interval, noise = jump_data.disc(), 0.007, 0.011
    x, y = jump_data.tracks(case, count // 20, interval, 21, noise=noise).jumps()
    scores = []
    for method in ("local", "modes"):
        propagator = propagator_by(method, case, x, y, interval, noise)
        level = propagator.at(case, noise).log_density
        nudged = (case.updated({key: value * 1.0001}) for key, value in jump_data.INCLUSION.items())
        scores.append([(propagator.at(each, noise).log_density - level) / 1e-4 for each in nudged])
    local, modes = np.array(scores)
    covariance = np.linalg.inv(modes @ modes.T)
    shifts = covariance @ (local - modes).sum(axis=1) / np.sqrt(np.diag(covariance))
    print(f"\nIn a disc, the local law moves a fit to {len(x):,} jumps by so many standard errors:")
    print(dict(zip(jump_data.INCLUSION, shifts.round(2).tolist(), strict=True)), flush=True)


def timed(count: int) -> None:
    print("\nCase | Jumps | Noise | Set-up [s] | Evaluation [s] | Method")
    trial, disc = jump_data.trial(), jump_data.disc()
    rows = [("line", trial, "parameters.D0", 1.0, 0.01, 2 * count, noise) for noise in (0, 0.02)]
    for interval, noise in ((0.02, 0), (0.02, 0.02), (0.005, 0), (0.0005, 0.01)):
        rows += [("disc", disc, "region.core.radius", 0.4, interval, count, noise)]
    for name, case, key, value, interval, jumps, noise in rows:
        x, y = jump_data.tracks(case, jumps // 20, interval, 21, noise=noise).jumps()
        start = time.process_time()
        propagator = FixedPropagator(case, x, y, interval, noise)
        built, seconds = time.process_time() - start, []
        for step in range(1, 6):
            nearby = case.updated({key: value * (1 + 0.002 * step)})
            start = time.process_time()
            assert np.isfinite(propagator.at(nearby, noise).log_density).all()
            seconds.append(time.process_time() - start)
        figures = f"{len(x)} | {noise} | {built:.2f} | {np.median(seconds):.3f}"
        print(f"{name}, τ = {interval} | {figures} | {propagator.method}", flush=True)


if __name__ == "__main__":
    size = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    against_closed_forms(size)
    local_against_modes(size)
    shift_of_a_fit(size)
    timed(size)
