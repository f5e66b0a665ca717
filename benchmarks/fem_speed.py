"""The time to get the Itô A(t) within 1e-6, meshing included; then time and memory against size.

Each entrant gets the cheapest of its settings that reaches that accuracy. Run it alone.
"""

import importlib.util
import subprocess
import sys
import tempfile
from functools import partial
from itertools import product

from fem_baselines import TIMES, on_our_mesh, with_dolfinx, with_ngsolve
from measure import best_times, in_fresh_process
from threadpoolctl import threadpool_limits

import fpcloak as fp
from fpcloak.validation.reference import references

EXACT = references()["alpha-0.0"].absorbed[1:]
SECTORS = [16, 24, 32, 40, 48]
FIRST_STEPS = [0.1 / n for n in (50, 70, 100, 140, 200, 280, 400, 560)]
SCHEDULES = {
    "one step size": [(dt, dt, dt) for dt in FIRST_STEPS],
    "a step size for each interval": [(dt, 2 * dt, 5 * dt) for dt in FIRST_STEPS],
}


def ours(settings):
    """Its time includes an error estimate, which takes a second solve."""
    return fp.solve(fp.Case(times=TIMES, fem=settings)).fem.absorbed


def cheapest(method, *settings):
    """The first combination that is accurate enough. Settings are listed from cheap to dear."""
    for chosen in product(*settings):
        if (error := abs(method(*chosen) - EXACT).max()) <= 1e-6:
            return partial(method, *chosen), error
    raise SystemExit(f"{method.__name__} never reaches 1e-6")


def race():
    fixed = [fp.FemSettings(degree=degree, mesh_size=0.25) for degree in (3, 4, 5)]
    entrants = {
        "fpcloak": cheapest(ours, fixed),
        "fpcloak, default settings": cheapest(ours, [fp.FemSettings()]),
    }
    for name, steps in SCHEDULES.items():
        entrants[f"DOLFINx, {name}"] = cheapest(with_dolfinx, SECTORS, steps)
        entrants[f"our mesh, {name}"] = cheapest(on_our_mesh, [3, 4, 5], steps)
        if importlib.util.find_spec("ngsolve"):
            entrants[f"NGSolve, {name}"] = cheapest(with_ngsolve, SECTORS, steps)
    times = best_times({name: task for name, (task, _) in entrants.items()}, rounds=7)
    for name, (_, error) in entrants.items():
        ratio = times[name] / times["fpcloak"]
        print(f"{name:40}{times[name]:7.3f} s {ratio:6.1f}×  error {error:.1e}")


def whole_process():
    with tempfile.TemporaryDirectory() as output:
        command = [sys.executable, "-m", "fpcloak", "solve", "-q", "--overwrite", "-o", output]
        seconds = best_times({0: partial(subprocess.run, command, check=True, capture_output=True)})
    print(f"\na warm 'fpcloak solve', as a process: {seconds[0]:.2f} s\n")


def scaling():
    cases = {f"mesh size {h}": {"fem.degree": 4, "fem.mesh_size": h} for h in (0.25, 0.07, 0.022)}
    for (name, changes), ranks in product((cases | {"3D": {"box.dimension": 3}}).items(), (1, 2)):
        seconds, memory, unknowns = in_fresh_process("solve", changes, ranks)
        print(f"{name:16}{unknowns:9,} unknowns, {ranks} ranks: {seconds:6.2f} s, {memory:.2f} GB")


with threadpool_limits(1):
    race()
whole_process()
scaling()
