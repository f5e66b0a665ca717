"""A driven 2D medium, by the finite elements and by py-pde, at the same true error in Π.

A wave of diffusivity travels along the periodic wall of the unit box, under Itô, with a line
source. For py-pde, Φ = ∫ D P dt solves ∂Φ/∂t = D ∇²Φ, as in ``general_py_pde.py``. Its times leave
out the grid and compilation. Ours include building the case, meshing, the second solve of the
estimate and the mean arrival time. All are CPU times on one thread.
"""

import argparse
import cProfile
import pstats
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np
from measure import best_times, timed
from threadpoolctl import threadpool_limits

import fpcloak as fp

DIFFUSIVITY, PERIOD = "1 + 0.8*sin(2*pi*(x - 4*t))*cos(pi*y)", 0.25
TIMES, BINS = [0.05, 0.2, 1.0], 40


def ours(settings):
    tables = {
        "medium": {"diffusivity": DIFFUSIVITY},
        "dynamics": {"form": "ito", "period": PERIOD},
        "output": {"times": TIMES, "bins": BINS},
        "fem": settings,
    }
    return fp.solve(fp.Case.from_dict(tables)).fem.arrival


def prepared(cells, method, tolerance=None):
    """A function that returns Π from py-pde, by one of SciPy's implicit methods or by "euler"."""
    import pde
    from general_py_pde import WALLS, bin_means, jacobian
    from scipy import sparse

    grid = pde.CartesianGrid([[-0.5, 0.5]] * 2, (cells, cells), periodic=[True, False])
    # With the wave split into two standing ones, no step evaluates a sine in every cell.
    sine, cosine = (
        pde.ScalarField.from_expression(grid, f"0.8*{wave}(2*pi*x)*cos(pi*y)")
        for wave in ("sin", "cos")
    )
    laplacian, state, dt = jacobian(np.ones(grid.shape)), pde.ScalarField(grid), None

    def diffusivity(t):
        return 1 + sine.data * np.cos(8 * np.pi * t) - cosine.data * np.sin(8 * np.pi * t)

    class Uncompiled(pde.PDEBase):
        """The same equation for a search, since compiling takes ten seconds for each grid."""

        def evolution_rate(self, state, t=0):
            rate = diffusivity(t) * state.laplace(walls, backend="scipy").data
            return pde.ScalarField(grid, rate)

    rate = "(1 + sine*cos(8*pi*t) - cosine*sin(8*pi*t)) * laplace(f)"
    equation = pde.PDE({"f": rate}, bc=WALLS, consts={"sine": sine, "cosine": cosine})
    if method.endswith(", uncompiled"):
        method, equation, walls = (
            method.split(",")[0],
            Uncompiled(),
            grid.get_boundary_conditions(WALLS),
        )
    if method == "euler":
        solver = pde.EulerSolver(equation, adaptive=False)
        dt = TIMES[0] / np.ceil(TIMES[0] * 1.8 * 4 * cells**2)  # the longest that is stable
    else:

        def exact_jacobian(t, _):
            return (sparse.diags_array(diffusivity(t).ravel()) @ laplacian).tocsc()

        options = {"jac": exact_jacobian, "rtol": tolerance, "atol": tolerance / 10}
        solver = pde.ScipySolver(equation, method=method, **options)
    stepper = solver.make_stepper(state, dt)

    def arrival():
        state.data, now, profiles = 0, 0.0, []
        for time in TIMES:
            now = stepper(state, now, time)
            profiles.append(bin_means(2 * cells * state.data[:, 0], BINS))
        return np.array(profiles)

    return arrival


def first_within(accuracy, truth, tasks):
    """The first of some settings, from cheap to dear, that reaches the accuracy, and its time."""
    for settings, task in tasks:
        arrival, seconds = timed(task())
        if np.abs(arrival - truth).max() <= accuracy:
            return seconds, settings
    return np.inf, None


def race(accuracy, rounds):
    # The truth is py-pde's own, extrapolated, so that our error is measured by another method.
    coarse, middle, fine = (prepared(n, "BDF, uncompiled", 1e-7)() for n in (24, 48, 96))
    truth, constant = (4 * fine - middle) / 3, np.abs(fine - middle).max() / 3 * 96**2
    print(f"The truth is uncertain by {np.abs(truth - (4 * middle - coarse) / 3).max() / 15:.0e}.")
    # Its error falls as the square of the cells' size. These grids leave 5% to 40% for the steps.
    grids = [int(np.ceil(np.sqrt(constant / (share * accuracy)))) for share in (0.95, 0.8, 0.6)]
    searches = [
        [((n, method, rtol), partial(prepared, n, f"{method}, uncompiled", rtol)) for n in grids]
        for method, looser in (
            ("BDF", 1),
            ("BDF", 0.3),
            ("BDF", 0.1),
            ("Radau", 100),
            ("Radau", 10),
        )
        for rtol in [looser * accuracy]
    ]
    theirs = min((first_within(accuracy, truth, each) for each in searches), key=lambda x: x[0])[1]
    keys = [[{"tolerance": accuracy * n, "degree": d} for n in (100, 30, 10, 1)] for d in (4, 5)]
    searches = [[(one, lambda one=one: partial(ours, one)) for one in each] for each in keys]
    best = min((first_within(accuracy, truth, each) for each in searches), key=lambda x: x[0])[1]
    print("chosen:", best, theirs, flush=True)
    entrants = {
        "fpcloak, best settings": partial(ours, best),
        "fpcloak, that tolerance": partial(ours, {"tolerance": accuracy}),
        "py-pde, implicit": prepared(*theirs),
        "py-pde, explicit": prepared(grids[0], "euler"),
    }
    errors = {name: np.abs(task() - truth).max() for name, task in entrants.items()}
    times = best_times(entrants, rounds=rounds, clock=process_time)
    for name, seconds in times.items():
        ratio = seconds / times["fpcloak, best settings"]
        print(f"{name:32}{seconds:7.3f} s {ratio:6.2f}×  error {errors[name]:.1e}")


def profile(accuracy):
    """Where our time goes at that tolerance."""
    stages = {
        "Meshing": ("adaptive_refinement.py", "_mesh"),
        "Interpolating the medium in time": ("interpolation.py", "window"),
        "Assembling its terms": ("marching.py", "_opened"),
        "Projecting them": ("reduced.py", "_project"),
        "Residuals": ("reduced.py", "_images"),
        "Factorisations and solves": ("reduced.py", "_resolved"),
        "Comparing rounds": ("driven.py", "_change"),
        "Steps in time": ("radau.py", "_step"),
        "Indicators": ("adaptive_refinement.py", "inspect"),
        "The free solution": ("baselines.py", "free_of"),
    }
    ours({"tolerance": accuracy})
    with cProfile.Profile() as profiler:
        ours({"tolerance": accuracy})
    calls = pstats.Stats(profiler)
    for stage, wanted in stages.items():
        found = [
            s[3] for (file, _, name), s in calls.stats.items() if (Path(file).name, name) == wanted
        ]
        print(f"{stage:36}{sum(found) / calls.total_tt:4.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accuracy", type=float, default=1e-4)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--profile", action="store_true")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        if arguments.profile:
            profile(arguments.accuracy)
        else:
            race(arguments.accuracy, arguments.rounds)
