"""What a user waits for: the default ``fpcloak compare`` as a whole process, with its report."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean

import tomli_w

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import CORES, GENERAL, ROOT

TRAP = {"shape": "disc", "centre": [0.1, 0], "radius": 0.05, "boundary": "absorbing"}
EXAMPLE = {"medium": {"diffusivity": 0.5, "drift": [0, -1]}, "region": [TRAP]}
CONVEX = {name: {"cloak": {"kind": "convex", "vertices": core}} for name, core in CORES.items()}
GROUPS = {
    "paper": {"the paper's case": {}},
    "example": {"the README's example": EXAMPLE},
    "general": {name: entry["case"] for name, entry in GENERAL.items()},
    "convex": {f"convex {name}": tables for name, tables in CONVEX.items()},
}


def seconds(checkout, cache, tables):
    # Python keeps its bytecode, as in an installation.
    variables = {"PYTHONPATH": str(checkout), "FPCLOAK_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "case.toml").write_text(tomli_w.dumps(tables))
        command = [sys.executable, "-m", "fpcloak", "compare", "case.toml", "--quiet"]
        start = time.perf_counter()
        subprocess.run(
            command, cwd=scratch, env=os.environ | variables, check=True, stdout=subprocess.DEVNULL
        )
        return time.perf_counter() - start


def row(name, tables, cache, rounds):
    """The checkouts take turns. It prints their shortest waits, and returns them."""
    turns = [[seconds(checkout, cache, tables) for checkout in checkouts] for _ in range(rounds)]
    ours, *others = map(min, zip(*turns, strict=True))
    against = "".join(f"{other:7.1f} s {other / ours:5.2f}×" for other in others)
    print(f"{name:40}{ours:6.1f} s{against}", flush=True)
    return ours, *others


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("groups", nargs="*", default=list(GROUPS), help=", ".join(GROUPS))
parser.add_argument("--rounds", type=int, default=1)
parser.add_argument("--against", type=Path, help="another checkout, to take turns with")
flags = parser.parse_args()
checkouts = [ROOT.resolve(), *([flags.against.resolve()] if flags.against else [])]

for group in flags.groups:
    with tempfile.TemporaryDirectory() as cache:
        name, tables = next(iter(GROUPS[group].items()))
        row(f"{name}, with an empty cache", tables, cache, 1)
        waits = [row(name, tables, cache, flags.rounds) for name, tables in GROUPS[group].items()]
    if len(waits) > 1:
        ours, *others = map(geometric_mean, zip(*waits, strict=True))
        print(f"Geometric mean: {ours:.1f} s", *(f"{other / ours:.2f}×" for other in others))
print(f"Largest peak: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6:.2f} GB")
