"""Fits of trajectories: do their intervals cover, is their test right, and how fast are they?

    python benchmarks/trajectory_fits.py coverage [--sets 100] [--processes 2]
    python benchmarks/trajectory_fits.py noise [--sets 100]
    python benchmarks/trajectory_fits.py power [--sets 20]
    python benchmarks/trajectory_fits.py disc [--sets 1]
    python benchmarks/trajectory_fits.py nucleus --file tracks.csv

``coverage`` fits D0, a length and α to series of 20,000 jumps beside a wall that slows them.
``noise`` fits D to tracks between walls, with a noise that is given or free, and with mislinked
spots. ``power`` counts how often wrong models fail the test. ``disc`` fits both diffusivities and
the radius of a slow core to 10,000 jumps. ``nucleus`` times the whole command on the example
tracks of alecheckert/saspt.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import jump_data as shared

import fpcloak as fp

NUCLEUS = """cloak.kind = "none"
[box]
bounds = [[0, 32], [0, 32]]
left = "reflecting"
right = "reflecting"
bottom = "reflecting"
"""


def timed(case, tracks, free, **settings):
    start = time.process_time()
    done = fp.fit(case, tracks, free, method="solve", **settings)
    fields = "values", "stderr", "intervals", "converged", "test"
    return {name: getattr(done, name) for name in fields} | {"seconds": time.process_time() - start}


def each_seed(task, options, default):
    seeds = range(1, (options.sets or default) + 1)
    if options.processes == 1 or len(seeds) == 1:
        return list(map(task, seeds))
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        return list(pool.map(task, seeds))


def summarise(title, fits, truth):
    seconds = [fit["seconds"] for fit in fits]
    print(f"{title}: {np.median(seconds):.2f} s for a fit, and at most {max(seconds):.2f} s")
    for key, true in truth.items():
        covered = np.mean([f["intervals"][key][0] <= true <= f["intervals"][key][1] for f in fits])
        values, errors = (np.array([f[name][key] for f in fits]) for name in ("values", "stderr"))
        print(
            f"  {key} = {true:g}: {covered:.0%} covered; mean {values.mean():.4f}, "
            f"scatter {values.std():.4f}, stated error {np.nanmedian(errors):.4f}"
        )
    p_values = np.array([fit["test"].p_value for fit in fits])
    print(
        f"  {sum(fit['converged'] for fit in fits)} of {len(fits)} converged; p < 0.05 in "
        f"{np.mean(p_values < 0.05):.0%}, and {np.sum(p_values < 0.001)} failed"
    )


def of_the_trial(seed):
    series = shared.tracks(shared.trial(), 1, 0.01, 20_001, seed)
    return timed(shared.trial(shared.FAR_FROM_THE_TRIAL), series, shared.FREE_IN_THE_TRIAL)


def coverage(options):
    summarise("Series of 20,000 jumps", each_seed(of_the_trial, options, 100), shared.TRIAL)


def of_the_truth(name, seed):
    return timed(*shared.TRUE_MODELS[name][0](seed))


def of_a_wrong_model(name, seed):
    return timed(*shared.WRONG_MODELS[name][0](seed))


def noise(options):
    for name, (_, truth) in shared.TRUE_MODELS.items():
        summarise(name, each_seed(partial(of_the_truth, name), options, 100), truth)


def power(options):
    for name in shared.WRONG_MODELS:
        fits = each_seed(partial(of_a_wrong_model, name), options, 20)
        print(f"{name}: {sum(not fit['test'].passed for fit in fits)} of {len(fits)} fail")


def of_the_disc(seed):
    tracks = shared.tracks(shared.disc(), 100, 0.005, 101, seed)
    return timed(shared.disc(shared.FAR_FROM_THE_DISC), tracks, shared.FREE_IN_THE_DISC)


def disc(options):
    summarise("10,000 jumps in a disc", each_seed(of_the_disc, options, 1), shared.INCLUSION)


def nucleus(options):
    flags = "--interval 0.00748 --scale 0.16 --noise 0.03 --free box.diffusivity=0.1,100 -q"
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "case.toml").write_text(NUCLEUS)
        command = [sys.executable, "-m", "fpcloak", "fit", "case.toml", options.file.resolve()]
        start = time.perf_counter()
        subprocess.run([*command, *flags.split()], cwd=folder, check=False)
        print(f"The command took {time.perf_counter() - start:.1f} s.")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {part.__name__: part for part in (coverage, noise, power, disc, nucleus)}
    parser = argparse.ArgumentParser()
    parser.add_argument("part", choices=parts)
    parser.add_argument("--sets", type=int)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--file", type=Path)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
