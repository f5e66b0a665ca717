"""How well a cloak hides its core. This is a separate question from whether the methods agree."""

from dataclasses import dataclass

import numpy as np

from fpcloak.model.answers.solutions import Arrivals, FemSolution, FreeSolution, ParticleSolution

_DRAWN_COUNTS = 200_000


@dataclass(frozen=True)
class Quality:
    """One solution against the free one.

    ``distance`` is the largest |Π − Π_free| over bins and output times. For particles it includes
    noise, of standard error ``distance_stderr`` in that bin. Taking the largest inflates it, on
    average by at most ``noise_floor``. ``lag`` [time] is the delay of the mean arrival. ``leak``
    is the largest fraction in the core at an output time.
    """

    distance: float
    distance_stderr: float | None
    lag: float | None
    leak: float
    trapped: float
    noise_floor: float | None = None


def quality(solution: Arrivals, free: FreeSolution) -> Quality:
    differences = np.abs(solution.arrival - free.arrival)
    stderr = lag = floor = None
    if isinstance(solution, ParticleSolution):
        stderr = float(solution.arrival_stderr.flat[differences.argmax()])
        floor = noise_floor(free, solution.count)
    if isinstance(solution, FemSolution) and solution.mean_arrival_time and free.mean_arrival_time:
        lag = solution.mean_arrival_time - free.mean_arrival_time
    leak, trapped = float(solution.in_core.max()), float(solution.trapped[-1])
    return Quality(float(differences.max()), stderr, lag, leak, trapped, floor)


def noise_floor(free: FreeSolution, count: int) -> float:
    """The mean distance that so many free particles show, from seeded draws of their counts."""
    stages, bins = free.arrival.shape
    chances = np.maximum(np.diff(free.arrival, axis=0, prepend=0), 0).ravel() / bins
    chances /= max(chances.sum(), 1.0)
    draws = int(np.clip(_DRAWN_COUNTS / chances.size, 2, 400))
    counts = np.random.default_rng(0).multinomial(count, [*chances, 0.0], draws)[:, :-1]
    noise = (counts / count - chances).reshape(draws, stages, bins).cumsum(axis=1)
    return float(bins * np.abs(noise).max(axis=(1, 2)).mean())
