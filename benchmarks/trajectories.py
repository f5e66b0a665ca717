"""Measure the bias and the speed of trajectories.

    python benchmarks/trajectories.py [PART [COUNT [NAME...]]]

``msd`` prints the relative error of the MSD at lags of 1, 2, 5 and 20 frames, against closed forms.
Each case has its own seed, and the last line says how likely the largest error is by chance.
``slope`` sets its late slope beside the diffusivity that ``transport`` finds by the elements.
``pairs`` tests the jumps beside a wall, a jump of D and a membrane against the elements'
propagator, and then snapshots and shuffled frames, which should fail. ``frames`` sets single frames
beside the elements. ``speed`` times one series of 20,000 frames. With no PART, all of them run,
in about three minutes.
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy.special import ndtr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import frames as shared
from frames import INTERVAL, beside, boxed, pair_test

import fpcloak as fp


def msd(count, names):
    sigmas = []
    for name in names or shared.CLOSED_FORMS:
        errors = shared.msd_errors(name, count, 200, list(shared.CLOSED_FORMS).index(name) + 1)
        print(f"{name:20}", *(f"{a:+.4f} ± {b:.4f}  " for a, b in zip(*errors, strict=True)))
        sigmas += list(np.abs(np.divide(*errors)))
    chance = min(2 * ndtr(-max(sigmas)) * len(sigmas), 1)
    print(f"The largest of {len(sigmas)} errors is {max(sigmas):.1f} σ, with p ≤ {chance:.2g}.")


def slope(count, names):
    hole = {"shape": "disc", "centre": [0, 0], "radius": 0.7, "boundary": "reflecting"}
    pixels = {"values": np.indices((8, 8)).sum(axis=0) % 2, "labels": {0: 1.5, 1: 4.5}}
    cases = {
        "washboard": boxed(1, "periodic", medium_potential="cos(pi*x)"),
        "binding": boxed(1, "periodic", state=shared.BINDING),
        "obstacles": boxed(2, "periodic", region=[hole]),
        "pixels": boxed(2, "periodic", medium_diffusivity=pixels, fem_image_grid=False),
    }
    for name in names or cases:
        found, stderr = shared.late_slope(cases[name], count, 0.6, 60)
        exact = fp.transport(cases[name], method="solve").fem.diffusivity[0, 0]
        print(f"{name:20} {found:.4f} ± {stderr:.4f}, and by transport {exact:.4f}")


def pairs(count, names):
    for route in names or shared.ROUTES:
        for edge in shared.ROUTES[route]:
            case, power = beside(edge, route)
            positions = fp.trajectories(case, count, INTERVAL, 200).positions
            chance, worst, number = pair_test(positions, edge, power)
            others = (
                shared.snapshots(case, count, 200),
                np.random.default_rng(0).permuted(positions, axis=0),
            )
            apart, shuffled = (pair_test(each, edge, power) for each in others)
            print(
                f"{route:7} {edge:9} {number:7} pairs: p = {chance:.2g}, within {worst:.4f}. "
                f"Snapshots: p = {apart[0]:.2g}, {apart[1]:.4f}. Shuffled: p = {shuffled[0]:.2g}"
            )


def frames(count, names):
    for name in names or shared.FEATURES:
        scores = shared.frame_scores(name, 20 * count)
        print(
            f"{name:20} at most {np.abs(scores).max():.1f} σ, rms {(scores**2).mean() ** 0.5:.1f} σ"
        )


def speed(_, names):
    for name in names or shared.CLOSED_FORMS:
        dimension, changes, _ = shared.CLOSED_FORMS[name]
        case = boxed(dimension, **changes)
        fp.trajectories(case, 1, INTERVAL, 2)  # compiles the kernel
        start = time.process_time()
        fp.trajectories(case, 1, INTERVAL, 20_000)
        print(f"{name:20} {time.process_time() - start:.2f} s")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    counts = {msd: 1500, slope: 1000, pairs: 500, frames: 500, speed: 1}
    parts = {part.__name__: part for part in counts}
    for part in (parts[name] for name in sys.argv[1:2] or parts):
        part(int(float(sys.argv[2])) if sys.argv[2:] else counts[part], sys.argv[3:])
