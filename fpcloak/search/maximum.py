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
_MOST_ROUNDS, _STEPS_OF_A_ROUND = 25, 4
# The information that the limits themselves hold.
OF_THE_LIMITS = 12.0
_ON_A_LIMIT = 1e-7


@dataclass(frozen=True, eq=False)
class Maximum:
    point: Array
    log_likelihood: float
    converged: bool
    gain: float  # that one more Newton step promises


def maximise(
    likelihood: Likelihood,
    start: Array,
    held: Sequence[int] = (),
    note: Callable[[Array], None] = lambda point: None,
    least_gain: float = _LEAST_GAIN,
) -> Maximum:
    """Each round runs SLSQP in coordinates in which the information is 1. Collective."""
    free = [n for n in range(len(start)) if n not in held]
    point, value, gain = start, likelihood.totals([start])[0], 0.0
    for _ in range(_MOST_ROUNDS if free and math.isfinite(value) else 0):
        gradient, information = likelihood.scores(point, free)
        root = np.linalg.cholesky(_regular(information)).T
        if (gain := _newton_gain(gradient, root, point[free])) < least_gain:
            break
        before, (point, value) = value, _round(likelihood, point, value, free, root, least_gain)
        note(point)
        if value - before < _LEAST_GAIN / 10:
            break
    return Maximum(point, value, gain < _TOLERATED_GAIN and math.isfinite(value), gain)


def _regular(information: Array) -> Array:
    return information + np.diag(OF_THE_LIMITS + 1e-12 * information.diagonal())


def _newton_gain(gradient: Array, root: Array, point: Array) -> float:
    target = np.linalg.solve(root.T, gradient)
    step = lsq_linear(root, target, (-point, 1 - point), method="bvls")
    return float(target @ target / 2 - step.cost)


def _round(
    likelihood: Likelihood,
    start: Array,
    value: float,
    free: list[int],
    root: Array,
    least_gain: float,
) -> tuple[Array, float]:
    axes, seen = np.linalg.inv(root), [(value, start)]

    def at(whitened: Array) -> Array:
        point = start.copy()
        moved = np.clip(start[free] + axes @ whitened, 0, 1)
        point[free] = np.where(np.minimum(moved, 1 - moved) < _ON_A_LIMIT, moved.round(), moved)
        return point

    def loss(whitened: Array) -> float:
        seen.append((likelihood.totals([at(whitened)])[0], at(whitened)))
        return min(value - seen[-1][0], 1e12)

    def slope(whitened: Array) -> Array:
        if loss(whitened) == 1e12:
            return np.zeros(len(free))
        return -likelihood.scores(at(whitened), free)[0] @ axes

    limits = LinearConstraint(axes, -start[free], 1 - start[free])
    options = {"maxiter": _STEPS_OF_A_ROUND, "ftol": least_gain / 2}
    minimize(
        loss, np.zeros(len(free)), jac=slope, method="SLSQP", constraints=limits, options=options
    )
    best, point = max(seen, key=lambda pair: pair[0])
    return point, best
