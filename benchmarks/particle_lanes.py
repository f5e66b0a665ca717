"""``adaptive`` against the first release: its speed, its bias, and its first run. Run it alone."""

import argparse
import json
import os
import pty
import subprocess
import tempfile
import termios
import time
from contextlib import suppress
from functools import partial

import numpy as np
from llvmlite import binding
from measure import best_times
from released import invocation, run_python, sources

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("part", choices=["speed", "bias", "first"])
parser.add_argument("--count", type=float, default=4e6, help="particles in each run")
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--threads", type=int, help="the most threads; all cores by default")
parser.add_argument("--set", action="append", default=[], help="a change of the timed case")
flags = parser.parse_args()

_BIAS = """
import json, sys
import fpcloak as fp
case = fp.Case().updated(json.loads(sys.argv[1]))
exact = fp.solve(case.updated({"fem.tolerance": 1e-6})).fem.absorbed[0]
run = fp.simulate(case, threads=json.loads(sys.argv[2])).particles
print(json.dumps([run.absorbed[0] - exact, run.stderr(run.absorbed)[0]]))
"""


def command(count, output):
    changes = [f"--set={change}" for change in (f"particles.count={count:.0f}", *flags.set)]
    threads = ["--threads", flags.threads] if flags.threads else []
    return ["-m", "fpcloak", "simulate", *changes, *threads, "-o", output, "--overwrite"]


def simulate(source, count, env):
    with tempfile.TemporaryDirectory() as output:
        run_python(source, *command(count, output), "--quiet", env=env)


def speed(versions):
    """Whole processes with warm caches, on each instruction set that this processor has."""
    features = binding.get_host_cpu_features().flatten()
    processors = {"with AVX-512": {}} if "+avx512f" in features else {}
    processors["without AVX-512"] = {"NUMBA_CPU_FEATURES": features.replace("+avx512", "-avx512")}
    for name, env in processors.items():
        for source in versions.values():
            simulate(source, 1, env)
        tasks = {key: partial(simulate, path, flags.count, env) for key, path in versions.items()}
        released, current = best_times(tasks, flags.rounds).values()
        print(f"{name}: {released:.1f} s released, {current:.1f} s now: {released / current:.2f}×")


def bias(versions):
    """Coarse tolerances lift the bias above the noise. It falls in proportion to them."""
    print(f"{'A(0.5) less the exact value':32}{'released':>10}{'now':>10}{'noise':>10}{'ratio':>8}")
    cases = [(0.5, "ito"), (0.125, "ito"), (0.125, "fick"), (5e-4, "ito")]
    for seed, (tolerance, form) in enumerate(cases):
        changes = {"output.times": [0.5], "dynamics.form": form, "particles.tolerance": tolerance}
        changes |= {"particles.count": flags.count, "particles.keep": 0, "particles.seed": seed}
        arguments = ("-c", _BIAS, json.dumps(changes), json.dumps(flags.threads))
        (old, noise), (new, _) = (json.loads(run_python(s, *arguments)) for s in versions.values())
        ratio = f"{new / old:8.2f}" if abs(old) > 5 * noise else ""
        name = f"{form}, tolerance {tolerance:g}"
        print(f"{name:32}{old:+10.1e}{new:+10.1e}{noise:10.1e}{ratio}", flush=True)


def first_run(source):
    """With an empty cache and on a terminal: the time, and the longest that the display stood."""
    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as output:
        keywords = invocation(source, *command(200_000, output), env={"FPCLOAK_CACHE": cache})
        moments = [time.perf_counter()]
        with subprocess.Popen(**keywords, stdout=terminal, stderr=terminal) as process:
            os.close(terminal)
            with suppress(OSError):  # which is how Linux says that the process has ended
                while os.read(reader, 4096):
                    moments.append(time.perf_counter())
    os.close(reader)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return moments[-1] - moments[0], np.diff(moments).max()


def first(versions):
    released, current = (first_run(source) for source in versions.values())
    for name, old, new in zip(("first run", "longest standstill"), released, current, strict=True):
        print(f"{name}: {old:.1f} s released, {new:.1f} s now: {old / new:.2f}×")


with sources() as versions:
    {"speed": speed, "bias": bias, "first": first}[flags.part](versions)
