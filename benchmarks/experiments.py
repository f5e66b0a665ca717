"""Reservoirs, round bodies and probes: the elements' errors, and what other cases pay for them."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import special

import fpcloak as fp
from fpcloak.validation import experiments as exact

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import protocols
from random_media import experiment_case, solved_twice, true_over_estimated

ROOT = Path(__file__).resolve().parents[1]
TIMES = np.array([0.01, 0.1, 0.5, 2.0])


def _known():
    """Yield each case's name, the case, what to read from its answer, and the exact values."""
    for name in protocols.EXPERIMENTS:
        amounts = protocols.REFERENCES[name]["absorbed_by_wall"]
        sinks, values = list(amounts), list(amounts.values())
        yield (
            name,
            protocols.case_of(name),
            lambda f, s=sinks: [f.absorbed_by_wall.get(sink, np.zeros(3)) for sink in s],
            values,
        )
    slab = fp.Case(box=fp.Box(dimension=1, left={"concentration": 1}))
    yield "a slab's time lag", slab, lambda fem: fem.permeation["right"].time_lag, 1 / 6
    for symmetry in ("sphere", "cylinder"):
        body = fp.Case(box=fp.Box(dimension=1, symmetry=symmetry), source=fp.Source("uniform"))
        yield symmetry, body, lambda fem: fem.absorbed, exact.released(symmetry, TIMES)
    disc = fp.Case(
        box=fp.Box(30, bottom="reflecting"),
        regions=[fp.Disc([0, 0], 1, name="spot")],
        source=fp.Source(region="spot"),
        times=TIMES,
    )
    recovery = special.i0e(0.5 / TIMES) + special.i1e(0.5 / TIMES)
    yield "a bleached disc, in 2D", disc, lambda fem: 1 - fem.signals["spot"], recovery
    ball = fp.Case(cloak=fp.NoCloak()).updated(
        exact.ball_with_a_cap(1, 0.2) | {"output.times": [1, 5, 40]}
    )
    yield (
        "a ball with a cap",
        ball,
        lambda fem: fem.mean_arrival_time,
        exact.escape_through_a_cap(0.2),
    )


def references(_):
    """Each error over the largest value, and the verdict of the default particles."""
    for name, case, read, values in _known():
        result = fp.compare(case)
        error = np.abs(np.subtract(read(result.fem), values)).max() / np.abs(values).max()
        times = f"elements {result.fem.seconds:.2f} s, particles {result.particles.seconds:.1f} s"
        print(f"{name:24} {error:.0e}  {result.verdict}  {times}", *result.fem.warnings, flush=True)


def estimates(_):
    """Each error over its estimate, from a solve with a thirtieth of the tolerance."""
    pairs = [solved_twice(experiment_case(seed), 30) for seed in range(40)]
    rows = [true_over_estimated(fem, finer) for fem, finer in pairs]
    for kind in rows[0]:
        print(f"{kind:12} largest {max(row[kind] for row in rows):.2f}")
    print(sum(bool(fem.warnings) for fem, _ in pairs), "warned")


_PLAIN = """
import json, time
import fpcloak as fp
trap = fp.Disc([0.1, 0], 0.05, boundary="absorbing", name="trap")
cell = fp.Disc([0, 0], 0.2, diffusivity=0.3, membrane=5, name="cell")
cases = {
    "the paper's": fp.Case(),
    "a line": fp.Case(box=fp.Box(dimension=1), medium=fp.Medium(drift="2*x")),
    "a trap": fp.Case(regions=[trap], medium=fp.Medium(drift=[0, -1])),
    "a named cell": fp.Case(regions=[cell], form="fick"),
}
found = {}
for name, case in cases.items():
    for method, rounds in ((fp.solve, 6), (fp.simulate, 2)):
        seconds = []
        for _ in range(rounds):
            start = time.process_time()
            method(case, threads=1)
            seconds.append(time.process_time() - start)
        found[f"{name}, {method.__name__}"] = min(seconds)
print(json.dumps(found))
"""


def others(options):
    """The time of cases that have none of this, over that in the checkout ``--against``."""

    def seconds(checkout):
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        command = [sys.executable, "-c", _PLAIN]
        return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))

    turns = [(seconds(ROOT), seconds(options.against)) for _ in range(2)]
    for name in turns[0][0]:
        ours, theirs = (min(turn[side][name] for turn in turns) for side in (0, 1))
        print(f"{name:24} {ours:.3f} s against {theirs:.3f} s: {ours / theirs:.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (references, estimates, others)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--against", type=Path, help="another checkout, for the part others")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
