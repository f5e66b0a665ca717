"""How well a cloak hides its core. This is a separate question from whether the methods agree."""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import (
    FemSolution,
    FreeSolution,
    MassFractions,
    ParticleSolution,
)

_DRAWN_COUNTS = 200_000


@dataclass(frozen=True)
class Quality:
    """How well a cloak hides its core, by one solution against the free one.

    Attributes
    ----------
    distance
        The largest absolute difference of Π from the free one, over the bins and the output times.
    distance_stderr
        The particles' standard error of Π in that bin, or None for finite elements.
    lag
        The delay [time] of the mean arrival. It is None for particles, or without a mean time.
    leak
        The largest amount in the core at an output time.
    trapped
        The amount that is trapped at the last output time.
    noise_floor
        The mean ``distance`` that as many free particles would show by their noise alone, or None
        for finite elements.

    Examples
    --------
    >>> import fpcloak as fp
    >>> result = fp.solve(fp.Case(cloak=fp.Obstacle(0.25), times=[0.5]))
    >>> result.cloaking["fem"].lag > 0
    True
    """

    distance: float
    distance_stderr: float | None
    lag: float | None
    leak: float
    trapped: float
    noise_floor: float | None = None


def quality(solution: MassFractions, free: FreeSolution) -> Quality:
    differences = np.abs(solution.arrival - free.arrival)
    stderr = lag = floor = None
    if isinstance(solution, ParticleSolution):
        stderr = float(solution.arrival_stderr.flat[differences.argmax()])
        is_fed = bool(solution.absorbed_stderr)
        floor = _floor_of(solution.arrival_stderr) if is_fed else noise_floor(free, solution.count)
    if isinstance(solution, FemSolution) and solution.mean_arrival_time and free.mean_arrival_time:
        lag = solution.mean_arrival_time - free.mean_arrival_time
    leak, trapped = float(solution.in_core.max()), float(solution.trapped[-1])
    return Quality(float(differences.max()), stderr, lag, leak, trapped, floor)


def noise_floor(free: FreeSolution, count: int) -> float:
    """Return the mean distance that ``count`` free particles show, from seeded draws of counts."""
    stages, bins = free.arrival.shape
    chances = np.maximum(np.diff(free.arrival, axis=0, prepend=0), 0).ravel() / bins / free.amount
    chances /= max(chances.sum(), 1.0)
    draws = int(np.clip(_DRAWN_COUNTS / chances.size, 2, 400))
    counts = np.random.default_rng(0).multinomial(count, [*chances, 0.0], draws)[:, :-1]
    noise = (counts / count - chances).reshape(draws, stages, bins).cumsum(axis=1)
    return float(free.amount * bins * np.abs(noise).max(axis=(1, 2)).mean())


def _floor_of(stderr: Array) -> float:
    """Return the mean distance that these standard errors [time][bin] of a growing Π give."""
    noise = np.random.default_rng(0).standard_normal((400, stderr.shape[1])) * stderr.max(axis=0)
    return float(np.abs(noise).max(axis=1).mean())
