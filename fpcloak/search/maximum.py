"""The maximum of a likelihood within the unit cube."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint, lsq_linear, minimize

from fpcloak.arrays import Array
from fpcloak.search.likelihood import Likelihood

# A search ends once a Newton step would add less than this to ln L, which is 0.05 standard errors.
_LEAST_GAIN = 1e-3
# It still counts as converged if it stalls with this much left.
_TOLERATED_GAIN = 0.02
_MOST_ROUNDS, _STEPS_OF_A_ROUND = 40, 4
# A profile takes this much of its gain on trust, and up to this much from a parabola.
_TRUSTED_GAIN, _GAIN_OF_A_PARABOLA = 0.1, 4.0
# The information that the limits themselves hold.
OF_THE_LIMITS = 12.0
_ON_A_LIMIT = 1e-7


@dataclass(frozen=True, eq=False)
class Maximum:
    point: Array
    log_likelihood: float
    converged: bool


def maximise(
    likelihood: Likelihood,
    start: Array,
    held: Sequence[int] = (),
    note: Callable[[Array], None] = lambda point: None,
) -> Maximum:
    """Each round runs SLSQP in coordinates in which the information is 1. Collective.

    While the information is a good guide, a round is a single step. Otherwise SLSQP gets a few, in
    which it learns the curvature.
    """
    free = [n for n in range(len(start)) if n not in held]
    point, value, gain, gains = start, likelihood.totals([start])[0], 0.0, [math.inf] * 2
    for _ in range(_MOST_ROUNDS if free and math.isfinite(value) else 0):
        _, gain, root = _newton_step(likelihood, point, free)
        if gain < _LEAST_GAIN:
            break
        steps = 1 if gain < gains[-2] / 4 else _STEPS_OF_A_ROUND
        before, (point, value) = value, _round(likelihood, point, value, free, root, steps)
        gains.append(gain)
        note(point)
        if value - before < _LEAST_GAIN / 10 and steps > 1:
            break
    return Maximum(point, value, gain < _TOLERATED_GAIN and math.isfinite(value))


def profile_at(likelihood: Likelihood, start: Array, held: int) -> Maximum:
    """The maximum over all but one coordinate, to about 0.02 in ln L. Collective.

    From a good start that takes one Newton step, of which the last part is taken on trust.
    """
    free = [n for n in range(len(start)) if n != held]
    value = likelihood.totals([start])[0]
    if free and math.isfinite(value):
        point, promised, _ = _newton_step(likelihood, start, free)
        if promised < _TRUSTED_GAIN:
            return Maximum(point, value + promised, True)
        share = (likelihood.totals([point])[0] - value) / promised
        if promised * (1 - share) ** 2 < _TRUSTED_GAIN and promised < _GAIN_OF_A_PARABOLA:
            return Maximum(point, value + promised / (2 - share), True)
        start = point if share > 0 else start
    return maximise(likelihood, start, [held])


def _newton_step(
    likelihood: Likelihood, point: Array, free: list[int]
) -> tuple[Array, float, Array]:
    """Its end within the limits, the gain that it promises, and the root of the information."""
    gradient, information = likelihood.scores(point, free)
    regular = information + np.diag(OF_THE_LIMITS + 1e-12 * information.diagonal())
    root = np.linalg.cholesky(regular).T
    target = np.linalg.solve(root.T, gradient)
    step = lsq_linear(root, target, (-point[free], 1 - point[free]), method="bvls")
    return _moved(point, free, step.x), float(target @ target / 2 - step.cost), root


def _moved(start: Array, free: list[int], step: Array) -> Array:
    point, moved = start.copy(), np.clip(start[free] + step, 0, 1)
    point[free] = np.where(np.minimum(moved, 1 - moved) < _ON_A_LIMIT, moved.round(), moved)
    return point


def _round(
    likelihood: Likelihood,
    start: Array,
    value: float,
    free: list[int],
    root: Array,
    steps: int,
) -> tuple[Array, float]:
    axes, seen = np.linalg.inv(root), [(value, start)]

    def at(whitened: Array) -> Array:
        return _moved(start, free, axes @ whitened) if whitened.any() else start

    def loss(whitened: Array) -> float:
        seen.append((likelihood.totals([at(whitened)])[0], at(whitened)))
        return min(value - seen[-1][0], 1e12)

    def slope(whitened: Array) -> Array:
        if loss(whitened) == 1e12:
            return np.zeros(len(free))
        return -likelihood.scores(at(whitened), free)[0] @ axes

    limits = LinearConstraint(axes, -start[free], 1 - start[free])
    options = {"maxiter": steps, "ftol": _LEAST_GAIN / 2}
    minimize(
        loss, np.zeros(len(free)), jac=slope, method="SLSQP", constraints=limits, options=options
    )
    best, point = max(seen, key=lambda pair: pair[0])
    return point, best
