"""Standard errors and intervals, from the shape of a likelihood round its maximum."""

import math
from dataclasses import dataclass, field

import numpy as np

from fpcloak.arrays import Array
from fpcloak.search.likelihood import Likelihood
from fpcloak.search.maximum import OF_THE_LIMITS, Maximum, profile_at

# A 95% interval reaches this many standard errors.
SIGMAS = 1.959964
# The likelihood counts as quadratic if that misplaces the ends by less than this part.
_QUADRATIC = 0.05
# A combination of keys with less than this part of the information of each alone has none.
_FLAT, _IN_A_COMBINATION = 1e-7, 0.02
# With less, a standard error would be far wider than the limits.
_NO_INFORMATION = 0.1
# The curvature is taken over this many standard errors.
_REACH, _MOST_PROFILE_STEPS = 0.1, 10
# A profile must come this many standard errors near its end, unless it bends by under this part.
_NEAR, _NEARLY_STRAIGHT = 0.02, 0.2


@dataclass(eq=False)
class Uncertainty:
    """In the unit cube. The variance is NaN on a limit, and infinite if the data say nothing."""

    covariance: Array
    on_a_limit: list[int]
    undetermined: list[list[int]] = field(default_factory=list)  # groups that trade off freely
    is_a_peak: bool = True
    intervals: list[tuple[float, float]] = field(default_factory=list)
    profiled: list[int] = field(default_factory=list)
    higher: Maximum | None = None  # that a profile came upon

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.covariance.diagonal())


def uncertainty_of(likelihood: Likelihood, best: Maximum) -> Uncertainty:
    """Collective."""
    size = len(best.point)
    # A key that does nothing may have started on a limit, but the data did not push it there.
    is_idle = likelihood.scores(best.point, list(range(size)))[1].diagonal() < _NO_INFORMATION
    inside = [n for n in range(size) if 0 < best.point[n] < 1 or is_idle[n]]
    found = Uncertainty(np.full((size, size), np.nan), sorted({*range(size)} - {*inside}))
    if inside:
        _add_covariance(found, likelihood, best.point, inside)
    found.intervals = [_interval(found, likelihood, best, number) for number in range(size)]
    return found


def _add_covariance(
    found: Uncertainty, likelihood: Likelihood, point: Array, inside: list[int]
) -> None:
    gradient, information = likelihood.scores(point, inside)
    scales = np.sqrt(information.diagonal() + OF_THE_LIMITS)
    shares, directions = np.linalg.eigh(information / np.outer(scales, scales))
    lengths = np.linalg.norm(directions / scales[:, None], axis=0)
    is_known = (shares > _FLAT) & (shares > _NO_INFORMATION * lengths**2)
    axes = directions[:, is_known] / scales[:, None] / np.sqrt(shares[is_known])
    # They are turned so that the last ones move only the delay and the outliers, and need no solve.
    of_the_case = [bool(likelihood.unknowns.each[n].path) for n in inside]
    axes = axes @ np.linalg.qr(axes[of_the_case].T, "complete")[0]
    axes[of_the_case, sum(of_the_case) :] = 0
    curvature = np.empty((axes.shape[1],) * 2)
    for row, axis in zip(curvature, axes.T, strict=True):
        reach, moved = _room(point[inside], axis), point.copy()
        moved[inside] += reach * axis
        row[:] = (gradient - likelihood.scores(moved, inside)[0]) @ axes / reach
    curvature = (curvature + curvature.T) / 2
    found.is_a_peak = bool((np.linalg.eigvalsh(curvature) > 0).all())
    inverse = np.linalg.inv(curvature) if found.is_a_peak else np.eye(len(curvature))
    found.covariance[np.ix_(inside, inside)] = axes @ inverse @ axes.T
    for direction in directions[:, ~is_known].T:
        group = [inside[n] for n in np.flatnonzero(np.abs(direction) > _IN_A_COMBINATION)]
        found.undetermined.append(group)
        found.covariance[group] = found.covariance[:, group] = np.nan
    for number in (number for group in found.undetermined for number in group):
        found.covariance[number, number] = np.inf


def _room(point: Array, axis: Array) -> float:
    """A step along an axis, to whichever side has more room within the limits."""
    point, axis = point[axis != 0], axis[axis != 0]
    ahead, behind = (
        (np.where(axis * side > 0, 1 - point, point) / np.abs(axis)).min() for side in (1, -1)
    )
    return min(_REACH, ahead / 2) if ahead >= behind else -min(_REACH, behind / 2)


def _interval(
    found: Uncertainty, likelihood: Likelihood, best: Maximum, number: int
) -> tuple[float, float]:
    """From the curvature if that holds at both ends. At one alone, two errors may cancel."""
    stderr = found.stderr[number]
    if math.isinf(stderr):
        return 0.0, 1.0
    if not math.isnan(stderr):
        ends = [_on_ridge(found, best.point, number, side * SIGMAS * stderr) for side in (-1, 1)]
        if np.min(ends) >= 0 and np.max(ends) <= 1:
            sigmas = np.array([_sigmas(best, total) for total in likelihood.totals(ends)])
            if np.abs(sigmas / SIGMAS - 1).max() < _QUADRATIC:
                return float(ends[0][number]), float(ends[1][number])
    found.profiled.append(number)
    low, high = (_profile_end(found, likelihood, best, number, side) for side in (-1, 1))
    return low, high


def _on_ridge(found: Uncertainty, point: Array, number: int, move: float) -> Array:
    """The other coordinates follow this one as the covariance says."""
    ridge = np.eye(len(point))[number]
    if not math.isnan(found.stderr[number]):
        ridge = np.nan_to_num(found.covariance[number]) / found.covariance[number, number]
    return point + move * ridge


def _profile_end(
    found: Uncertainty, likelihood: Likelihood, best: Maximum, number: int, side: int
) -> float:
    """Where the profile has dropped as far as a 95% interval goes, or else the limit."""
    centre, stderr, limit = best.point[number], found.stderr[number], (side + 1) / 2
    if centre == limit:
        return limit
    if is_on_a_limit := math.isnan(stderr):
        stderr = (likelihood.scores(best.point, [number])[1].item() + OF_THE_LIMITS) ** -0.5
    room, inner, outer = abs(limit - centre), (0.0, 0.0), None
    distance, point = min(SIGMAS * stderr, room), best.point
    for _ in range(_MOST_PROFILE_STEPS):
        start = _on_ridge(found, point, number, side * distance - (point[number] - centre))
        profile = profile_at(likelihood, np.clip(start, 0, 1), number)
        if profile.log_likelihood > (found.higher or best).log_likelihood + 0.05:
            found.higher = profile
        sigmas = _sigmas(best, profile.log_likelihood)
        if (sigmas < SIGMAS and distance == room) or abs(sigmas - SIGMAS) < _NEAR:
            break
        bend = distance - sigmas * stderr
        is_straight = not is_on_a_limit and abs(bend) < _NEARLY_STRAIGHT * distance
        if is_straight and abs(sigmas / SIGMAS - 1) < _NEARLY_STRAIGHT:  # it ends as a parabola
            distance = min(SIGMAS * stderr + bend * (SIGMAS / sigmas) ** 2, room)
            break
        if sigmas < SIGMAS:
            inner, point = (distance, sigmas), profile.point
        else:
            outer = distance, min(sigmas, 3 * SIGMAS)
        if outer:
            distance = float(np.interp(SIGMAS, (inner[1], outer[1]), (inner[0], outer[0])))
        else:
            distance = min(distance * SIGMAS / max(sigmas, SIGMAS / 5), room)
    return float(centre + side * distance)


def _sigmas(best: Maximum, log_likelihood: float) -> float:
    return math.sqrt(2 * max(best.log_likelihood - log_likelihood, 0))
