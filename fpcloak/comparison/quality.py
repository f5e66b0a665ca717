"""How well a cloak hides its core. This is a separate question from whether the methods agree."""

from dataclasses import dataclass

import numpy as np

from fpcloak.model.solutions import Arrivals, FemSolution, FreeSolution, ParticleSolution


@dataclass(frozen=True)
class Quality:
    """One solution against the free one.

    ``distance`` is the largest |Π − Π_free| over bins and output times. For particles it includes
    noise, of standard error ``distance_stderr``. ``lag`` [time] is the delay of the mean arrival.
    ``leak`` is the largest fraction in the core at an output time.
    """

    distance: float
    distance_stderr: float | None
    lag: float | None
    leak: float
    trapped: float


def quality(solution: Arrivals, free: FreeSolution) -> Quality:
    differences = np.abs(solution.arrival - free.arrival)
    stderr = lag = None
    if isinstance(solution, ParticleSolution):
        stderr = float(solution.arrival_stderr.flat[differences.argmax()])
    if isinstance(solution, FemSolution) and solution.mean_arrival_time and free.mean_arrival_time:
        lag = solution.mean_arrival_time - free.mean_arrival_time
    leak, trapped = float(solution.in_core.max()), float(solution.trapped[-1])
    return Quality(float(differences.max()), stderr, lag, leak, trapped)
