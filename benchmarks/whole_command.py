"""What a user waits for: the paper's case, as whole processes. Run it alone."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("rounds", type=int, nargs="?", default=3)
flags = parser.parse_args()

COMMANDS = {
    "compare, with its report": ["compare"],
    "simulate, 4·10⁶ particles": ["simulate", "--set", "particles.count=4e6"],
}


def seconds(arguments, cache):
    # Python keeps its bytecode, as in an installation.
    env = os.environ | {"FPCLOAK_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryDirectory() as output:
        command = [sys.executable, "-m", "fpcloak", *arguments, "--quiet", "--output", output]
        start = time.perf_counter()
        subprocess.run(command, env=env, stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - start


with tempfile.TemporaryDirectory() as cache:
    print(f"{'the first compare, which compiles':36}{seconds(['compare'], cache):6.1f} s")
    for name, arguments in COMMANDS.items():
        waits = [seconds(arguments, cache) for _ in range(flags.rounds)]
        spread = f"(from {min(waits):.1f} to {max(waits):.1f})"
        print(f"{name:36}{statistics.median(waits):6.1f} s {spread}")
