"""Paths, and fits to their jumps, are checked against the closed forms of a harmonic well.

No length or diffusivity is 1.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import signal

from fpcloak.user_trajectories import Trajectories
from fpcloak.validation.estimates import (
    ELEMENTS,
    FIT_ACCURACY,
    PARTICLES,
    STANDARD_ERRORS,
    ClosedForm,
    Estimate,
    measured,
)
from fpcloak.validation.runner import Changes, Runner

_DIFFUSIVITY, _STIFFNESS, _INTERVAL = 0.7, 6.0, 0.1
_MEMORY = math.exp(-_DIFFUSIVITY * _STIFFNESS * _INTERVAL)  # from one frame to the next
# The walls are seven standard deviations from the middle.
_WELL: Changes = {
    "box.bounds": [[-3.0, 3.0]],
    "box.right": "reflecting",
    "box.diffusivity": _DIFFUSIVITY,
    "parameters.k": _STIFFNESS,
    "medium.potential": "k*x^2/2",
    "source.density": f"exp(-{_STIFFNESS}*x^2/2)",
}


def paths(runner: Runner) -> Iterator[ClosedForm]:
    """Yield the mean squared displacement in a harmonic well, from its equilibrium."""
    lag, tracks = 2, runner.paths(_WELL, runner.sizes.adaptive_count // 20, _INTERVAL, 20)
    exact = 2 / _STIFFNESS * (1 - _MEMORY**lag)
    found = measured(tracks.msd()[lag], tracks.msd_stderr()[lag])
    bias = 3 * (runner.case(_WELL).particles.tolerance or 0) * exact
    estimate = Estimate(PARTICLES, found, STANDARD_ERRORS * found.error + bias)
    quantity = "The mean squared displacement in a harmonic well"
    yield ClosedForm(quantity, "(2/k) (1 − exp(−Dkt))", exact, [estimate])


def jumps(runner: Runner) -> Iterator[ClosedForm]:
    """Yield the diffusivity fitted to one series, whose likeliest values are a regression's."""
    count = 5000
    kicks = np.random.default_rng(0).normal(0, math.sqrt((1 - _MEMORY**2) / _STIFFNESS), count + 1)
    series = signal.lfilter([1], [1, -_MEMORY], kicks)
    starts, ends = series[:-1], series[1:]
    memory = starts @ ends / (starts @ starts)
    stiffness = (1 - memory**2) / np.mean((ends - memory * starts) ** 2)
    best = float(-math.log(memory) / (stiffness * _INTERVAL))
    free = {"box.diffusivity": (0.1, 3.0), "parameters.k": (2.0, 20.0)}
    guess = _WELL | {"box.diffusivity": 1.1, "parameters.k": 4.0}
    fit = runner.fitted(guess, Trajectories(series, interval=_INTERVAL), free)
    allowed = FIT_ACCURACY * best * math.sqrt(2 / count)  # the error if the well were known
    yield ClosedForm(
        "The diffusivity fitted to the jumps in a harmonic well",
        "the regression of each position on the last",
        best,
        [Estimate(ELEMENTS, measured(fit.values["box.diffusivity"], 0), allowed)],
    )
