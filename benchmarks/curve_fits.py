"""Fits of curves: do their intervals cover, does their test cry wolf, and how fast are they?

    python benchmarks/curve_fits.py coverage [--curves 200] [--values 200]
    python benchmarks/curve_fits.py noise [--curves 200]
    python benchmarks/curve_fits.py permeation --file permeation.xlsx

``coverage`` fits a laminate's D and partition coefficient to curves from its closed form. ``noise``
tries the errors alone, on a linear model, with many kinds of noise. ``permeation`` times the whole
command on the run of ImperialCollegeLondon/ReCoDe-permeation-analysis-app.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from curves import LAMINATE_TRUTH, NOISES, laminate_fit, linear_trials

FILM = '[box]\nbounds = [[0, 0.1]]\nleft = {concentration = 1.0}\nright = "absorbing"\n'


def coverage(options):
    for correlation in (0.0, 0.9):
        start = time.process_time()
        fits = [laminate_fit(seed, correlation, options.values) for seed in range(options.curves)]
        seconds = (time.process_time() - start) / len(fits)
        print(f"Neighbours correlate by {correlation}; {seconds:.2f} s for a fit")
        for key, truth in LAMINATE_TRUTH.items():
            covered = np.mean([f.intervals[key][0] < truth < f.intervals[key][1] for f in fits])
            misses = np.array([f.values[key] - truth for f in fits])
            plain = np.mean(
                np.abs(misses) < 1.96 * np.array([f.independent_stderr[key] for f in fits])
            )
            ratio = np.median([f.stderr[key] for f in fits]) / misses.std()
            print(
                f"  {key}: {covered:.1%} covered, {plain:.1%} if plain; error/scatter {ratio:.2f}"
            )
        p_values = np.array([f.test.p_value for f in fits])
        print(
            f"  {sum(f.converged for f in fits)} of {len(fits)} converged; p < 0.05 in "
            f"{np.mean(p_values < 0.05):.1%}, and {np.sum(p_values < 0.001)} failed",
            flush=True,
        )


def noise(options):
    for name, settings in NOISES.items():
        covered, plain, p_values = linear_trials(options.curves, **settings)
        print(
            f"{name:42} {covered:.1%} covered, {plain:.1%} if plain; p < 0.05 in "
            f"{np.mean(p_values < 0.05):.1%}, p < 0.001 in {np.mean(p_values < 0.001):.1%}",
            flush=True,
        )


def permeation(options):
    for method in ("solve", "compare"):
        with tempfile.TemporaryDirectory() as directory:
            Path(directory, "film.toml").write_text(FILM)
            command = [sys.executable, "-m", "fpcloak", "fit", "film.toml", options.file.resolve()]
            command += ["--of=rate.right", "--column=time=t / s", "--column=value=y_CO2 / ppm"]
            command += ["--free=box.diffusivity=1e-9,1e-5", "--free=amplitude", "--free=offset"]
            start = time.perf_counter()
            subprocess.run([*command, f"--method={method}", "-q"], cwd=directory, check=False)
            print(
                f"With --method {method}, it took {time.perf_counter() - start:.1f} s.", flush=True
            )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("task", choices=["coverage", "noise", "permeation"])
parser.add_argument("--curves", type=int, default=200)
parser.add_argument("--values", type=int, default=200)
parser.add_argument("--file", type=Path, default="permeation.xlsx")
arguments = parser.parse_args()
globals()[arguments.task](arguments)
