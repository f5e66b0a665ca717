"""Test a fit against a curve or a movie, and check the solves that it used for that."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.fitted import FitTest
from fpcloak.search import fit_warnings
from fpcloak.search.findings import CHECKED_CONDITIONS, CHECKED_SHARES, Findings
from fpcloak.search.measured_noise import MeasuredNoise, joined_tests
from fpcloak.search.measurement import OF_AMPLITUDE
from fpcloak.search.prediction import DELAY
from fpcloak.search.ranks import parallel_map

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def measured_findings(noise: MeasuredNoise, point: Array, comm: "Intracomm") -> Findings:
    """Return what a curve or a movie says of the fit at a point. Collective."""
    part, model, tests = noise.part, noise.part.model, list(noise.tests())
    chosen = np.unique(np.linspace(0, len(part.runs) - 1, CHECKED_CONDITIONS).astype(int)).tolist()
    mismatch = max(parallel_map(comm, lambda number: _mismatch(noise, point, number), chosen))
    warnings = [
        *fit_warnings.of_an_ordinary_solve(mismatch, "values"),
        *_of_the_residuals(noise, joined_tests(tests)),
        *_of_early_times(noise),
    ]
    if len(model.measurements) > 1 or len(model.counts):
        name = part.measurement.name.capitalize()
        tests = [replace(t, details=tuple(f"{name}: {w}" for w in t.details)) for t in tests]
    return Findings(tests, not mismatch, warnings, measured=[noise.fitted_values()])


def _mismatch(noise: MeasuredNoise, point: Array, number: int) -> float:
    """Return how far an ordinary solve is from the fit's values in one run, or 0 if they agree.

    They agree within that solve's error, or within a tenth of what the data can resolve.
    """
    part, run = noise.part, noise.part.runs[number]
    mesh, case, times = part.solve_of(point, number)
    chosen = np.unique(np.quantile(times[times > 0], CHECKED_SHARES, method="inverted_cdf"))
    ordinary = part.case_at(point, run).updated({"output.times": chosen.tolist()})
    if (found := part.measurement.by_ordinary_solve(ordinary, chosen)) is None:
        return 0.0
    values, error = found
    amplitude, weights = abs(noise.fit.factors[OF_AMPLITUDE]), noise.squares.weights
    differences = amplitude * np.abs(values - part.measurement.predict(mesh, case, chosen))
    resolved = np.sqrt(noise.effective_variance / (weights @ weights))
    solver = np.sqrt(noise.squares.floor) / np.median(weights[weights > 0])
    allowed = 3 * (amplitude * error + solver) + 0.1 * resolved
    return float(np.max(differences * (differences > allowed)))


def _of_the_residuals(noise: MeasuredNoise, test: FitTest) -> Iterator[str]:
    model, name = noise.part.model, noise.part.measurement.name
    if test.passed is False:
        untried = [
            f"a free {key.layer}"
            for key in noise.squares.keys
            if not key.is_free and key.layer not in noise.part.measurement.idle_keys
        ]
        untried += ["a delay"] * (DELAY not in model.keys and not model.delay.given)
        untried += ["a larger sigma"] * noise.has_sigma
        yield (
            f"The model fails the test of fit for {name} (p = {test.p_value:.1e}), so its values "
            "describe only the nearest such model. See the residuals: it may be too simple, the "
            f"baseline may drift, or the fit may need {' or '.join([*untried, 'more starts'])}."
        )
    if noise.is_below_the_solver:
        yield (
            f"The noise of {name} is below the solver's tolerance, which therefore sets the "
            "errors. Lower fem.tolerance for smaller ones."
        )


def _of_early_times(noise: MeasuredNoise) -> Iterator[str]:
    """Yield a warning of values from before the start, unless a delay is meant to cover them."""
    part, model = noise.part, noise.part.model
    count = sum(int((run.times < 0).sum()) for run in part.runs)
    if count and DELAY not in model.keys and not model.delay.given:
        yield (
            f"{count:,} times of {part.measurement.name} are below 0, where the model keeps its "
            "value at the start. Remove them if they were measured before a bleach or a release."
        )
