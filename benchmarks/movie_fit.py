"""Fits of movies that particles have made: are they right, honest and fast?

``cell`` has 30 frames of 128² pixels, of a cell mask with a nucleus behind a membrane.
``coverage`` counts how often the 95% interval of D holds it, over many small movies.
"""

import argparse
import sys
import time
from itertools import product
from pathlib import Path

import numpy as np

import fpcloak as fp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import movies


def cell(options):
    times = 0.1 * np.arange(1, 31)
    case = movies.cell_case(128, times, options.particles, options.seed)
    frames = movies.counted_frames(case.updated({"fem.image_grid": True}), 128)
    for from_first_frame in (False, True):
        free = movies.CELL_LIMITS | ({} if from_first_frame else {"amplitude": None})
        movie = fp.Movie(frames, times, from_first_frame=from_first_frame)
        start = time.perf_counter(), time.process_time()
        done = fp.fit(case.updated(movies.CELL_GUESS), movie, free, method=options.method)
        wall, processor = time.perf_counter() - start[0], time.process_time() - start[1]
        print(
            f"From the {'first frame' if from_first_frame else 'stated source'}: {wall:.0f} s "
            f"({processor:.0f} s of processor time), converged {done.converged}, "
            f"p = {done.test.p_value:.2g}, verdict {done.verdict}"
        )
        for key, truth in movies.CELL_TRUTH.items():
            low, high = done.intervals[key]
            print(
                f"  {key}: {done.values[key]:.3f} ± {done.stderr[key]:.3f}, "
                f"{'holds' if low < truth < high else 'MISSES'} {truth}"
            )


def coverage(options):
    key = "box.diffusivity"
    for fresh, from_first_frame in product((False, True), repeat=2):
        free = {key: (0.01, 100)} | ({} if from_first_frame else {"amplitude": None})
        rows = []
        for seed in range(options.seed, options.seed + options.movies):
            frames = movies.spot_movie(seed, fresh)
            movie = fp.Movie(frames, movies.SPOT_TIMES, from_first_frame=from_first_frame)
            done = fp.fit(movies.spot_case(), movie, free, method="solve")
            (low, high), miss = done.intervals[key], done.values[key] - 1
            scores = miss / done.stderr[key], miss / done.independent_stderr[key]
            rows.append([low < 1 < high, done.test.passed, done.converged, *scores])
        covered, passed, converged, scores, plain = np.transpose(rows)
        print(
            f"Noise of {'photons' if fresh else 'particles'}, from the "
            f"{'first frame' if from_first_frame else 'stated source'}: {covered.mean():.0%} "
            f"covered ({(abs(plain) < 1.96).mean():.0%} by plain errors), miss in errors "
            f"{scores.mean():.2f} ± {scores.std():.2f}, {passed.mean():.0%} passed, "
            f"{converged.mean():.0%} converged",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["cell", "coverage"])
    parser.add_argument("--particles", type=int, default=200_000)
    parser.add_argument("--movies", type=int, default=100)
    parser.add_argument("--method", default="compare")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    {"cell": cell, "coverage": coverage}[options.study](options)
