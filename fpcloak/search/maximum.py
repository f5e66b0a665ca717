"""Find the maximum of a likelihood within limits, by a quasi-Newton method.

The rows' gradients estimate the curvature, as in the method of Berndt, Hall, Hall and Hausman, and
the latest steps correct that by the BFGS update. No step depends on the units of a key.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from fpcloak.arrays import Array
from fpcloak.search.scores import Scores

# A search ends once a Newton step would add less than this to ln L, which is 0.05 standard errors.
LEAST_GAIN = 1e-3
# An even spread over the limits has this information, in units of their span.
OF_THE_LIMITS = 12.0
# A combination of keys with less than this part of the information of each alone has none.
FLAT = 1e-7
_MOST_STEPS, _MOST_TRIALS = 200, 24
# A step that changes a typical row's ln L by more than this says little of the curvature here.
_LONG_STEP = 0.3


@dataclass(frozen=True, eq=False)
class Maximum:
    """A maximum is the best point of a search.

    One more step ``promised`` to add so much to ln L.
    """

    point: Array
    log_likelihood: float
    promised: float = 0.0


def maximise(
    scores: Scores,
    start: Array,
    held: Sequence[int] = (),
    note: Callable[[Array], None] = lambda point: None,
    least_gain: float = LEAST_GAIN,
    curvature: Array | None = None,
) -> Maximum:
    """Climb from ``start`` in all coordinates but those ``held``. Collective.

    A ``curvature`` that is known nearby takes the place of the rows' estimate. ``note`` is told
    each better point.
    """
    free = [n for n in range(len(start)) if n not in held]
    best, count = Maximum(start, scores.totals([start])[0]), scores.count
    if not free or not math.isfinite(best.log_likelihood):
        return best
    path: list[tuple[Array, Array]] = []
    for _ in range(_MOST_STEPS):
        gradient, information = scores.at(best.point, free)
        path.append((best.point[free], gradient))
        model = information if curvature is None else curvature[np.ix_(free, free)]
        # Far off, all rows pull alike, and what they say of other directions means little.
        distance = (gradient**2 / (information.diagonal() + 1e-300)).sum() / count
        model = model + np.diag(0.1 * min(distance, 1) * information.diagonal())
        model = _corrected(model, path[-len(free) - 2 :], count)
        step, promised = newton_step(scores, best.point, free, gradient, model)
        if promised < least_gain:
            return Maximum(best.point, best.log_likelihood, promised)
        better = along_a_line(scores, best, step, float(gradient @ step[free]))
        if better.log_likelihood < best.log_likelihood + least_gain / 100:
            if len(path) == 1:
                return better
            path.clear()  # and try once more with the rows' estimate alone
        best = better
        note(best.point)
    return best


def _corrected(model: Array, path: list[tuple[Array, Array]], count: float) -> Array:
    """Return a curvature that explains how the gradient changed along the latest short steps."""
    first_estimate, points, gradients = model, *map(np.array, zip(*path, strict=True))
    steps, changes = np.diff(points, axis=0), -np.diff(gradients, axis=0)
    for point, step, change in zip(points, steps, changes, strict=False):
        away, expected = point - points[-1], model @ step
        is_near = away @ first_estimate @ away < _LONG_STEP**2 * count
        if is_near and step @ change > 1e-3 * (step @ expected) > 0:
            model = model + np.outer(change, change) / (step @ change)
            model -= np.outer(expected, expected) / (step @ expected)
    return model


def newton_step(
    scores: Scores, point: Array, free: list[int], gradient: Array, curvature: Array
) -> tuple[Array, float]:
    """Return the step to the top of a parabola within the limits, and what it would add to ln L."""
    diagonal = np.abs(curvature.diagonal())
    regular = curvature + np.diag(OF_THE_LIMITS / scores.spans[free] ** 2 + FLAT * diagonal)
    scales = np.sqrt(np.abs(regular.diagonal()))
    shares, directions = np.linalg.eigh(regular / np.outer(scales, scales))
    root = np.sqrt(np.maximum(shares, FLAT))[:, None] * directions.T
    target = np.linalg.solve(root.T, gradient / scales)
    below, above = ((limit - point)[free] for limit in (scores.lower, scores.upper))
    found = lsq_linear(root, target, (below * scales, above * scales), method="bvls")
    step = np.zeros(len(point))
    # A little beyond a limit, so that clipping lands on it exactly.
    step[free] = found.x / scales * np.where(found.active_mask, 1 + 1e-12, 1)
    return step, float(target @ target / 2 - found.cost)


def along_a_line(scores: Scores, start: Maximum, step: Array, slope: float) -> Maximum:
    """Return a good point in the direction of a ``step``, over which ln L rises at this ``slope``.

    The step is stretched while ln L keeps rising steeply, and shortened until it gains.
    """
    best, length, best_length = Maximum(start.point, start.log_likelihood), 1.0, 0.0
    for _ in range(_MOST_TRIALS):
        point = np.clip(start.point + length * step, scores.lower, scores.upper)
        if np.array_equal(point, best.point):
            break
        value = scores.totals([point])[0]
        share = (value - start.log_likelihood) / (length * slope)  # ½ at the top of a parabola
        if value > best.log_likelihood:
            best, best_length = Maximum(point, value), length
            if share < 0.75 or length < 1:
                break
            length *= 4 if share > 0.875 else 1 / (2 - 2 * share)
        elif best_length or length * slope < LEAST_GAIN / 10:
            break
        else:
            length *= max(1 / (2 - 2 * share), 0.1)
    return best
