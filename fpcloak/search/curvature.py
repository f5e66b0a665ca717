"""Measure the curvature of a likelihood, by central differences over a part of its errors.

It owes nothing to the path of the search, or to its short one-sided steps. So it also checks that
the point is a maximum.
"""

import math
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from fpcloak.arrays import Array
from fpcloak.search.maximum import (
    FLAT,
    LEAST_GAIN,
    OF_THE_LIMITS,
    Maximum,
    along_a_line,
    newton_step,
)
from fpcloak.search.scores import Scores, total_of

# With less information, in units of the limits, a standard error would be far wider than those.
_NO_INFORMATION = 0.1
# A key is part of a flat direction if it has this much of it.
_IN_A_COMBINATION = 0.02
# The differences reach over so many standard errors, and further where meshes change.
_REACH, _ROUGH_REACH = 0.1, 1.0
# They are taken again if the errors that they reached over were off by more than this factor.
_WRONG_SCALE, _MOST_TRIES = 4.0, 5


@dataclass(eq=False)
class Curvature:
    """A curvature holds the shape of ln L round a point.

    A variance is NaN on a limit, and ∞ if the data say nothing. ``matrix`` is minus the Hessian
    where that is known. ``sandwich`` has the errors that hold for a model that is not true, and
    ``sandwich_noise`` their relative uncertainty. ``undetermined`` has the groups of keys that
    trade off freely. ``better`` is the best point nearby, and a step ``promised`` so much more ln L
    than the point's own.
    """

    matrix: Array
    covariance: Array
    sandwich: Array
    sandwich_noise: Array
    on_a_limit: list[int]
    better: Maximum
    undetermined: list[list[int]] = field(default_factory=list)
    is_a_peak: bool = True
    promised: float = 0.0

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.covariance.diagonal())


@dataclass(frozen=True, eq=False)
class _Parabola:
    """A parabola holds ln L's gradient and curvature along some ``axes`` [coordinate][axis]."""

    axes: Array
    gradient: Array
    curvature: Array
    of_rows: Array


def curvature_at(scores: Scores, best: Maximum, by_slopes: bool = False) -> Curvature:
    """Measure the curvature of ln L at a maximum, and look for a better point. Collective.

    With ``by_slopes`` it is only estimated from first derivatives, which saves most of the solves.
    """
    point, size = best.point, len(best.point)
    gradient, information = scores.at(point, range(size))
    # A key that does nothing may have started on a limit, but the data did not push it there.
    is_idle = information.diagonal() * scores.spans**2 < _NO_INFORMATION
    is_pushed = np.where(gradient > 0, point >= scores.upper, point <= scores.lower) & ~is_idle
    inside, unknown = np.flatnonzero(~is_pushed).tolist(), np.full(size, np.nan)
    found = Curvature(
        np.diag(information.diagonal() * is_pushed),
        np.diag(unknown) + np.nan,
        unknown.copy(),
        unknown.copy(),
        np.flatnonzero(is_pushed).tolist(),
        best,
    )
    if not inside:
        return found
    axes, found.undetermined = axes_of_errors(scores.spans, information, inside)
    if by_slopes:
        found.covariance[np.ix_(inside, inside)] = (axes @ axes.T)[np.ix_(inside, inside)]
        found.promised = best.promised
    elif axes.shape[1]:
        _add_parabola(found, scores, best, axes, inside)
    for group in found.undetermined:
        found.covariance[group] = found.covariance[:, group] = np.nan
    for number in {number for group in found.undetermined for number in group}:
        found.covariance[number, number] = found.sandwich[number] = np.inf
    return found


def axes_of_errors(
    all_spans: Array, information: Array, inside: list[int]
) -> tuple[Array, list[list[int]]]:
    """Return moves of about one standard error, and the keys in each flat direction."""
    information, spans = information[np.ix_(inside, inside)], all_spans[inside]
    scales = np.sqrt(information.diagonal() + OF_THE_LIMITS / spans**2)
    shares, directions = np.linalg.eigh(information / np.outer(scales, scales))
    lengths = np.linalg.norm(directions / (scales * spans)[:, None], axis=0)
    is_known = (shares > FLAT) & (shares > _NO_INFORMATION * lengths**2)
    axes = np.zeros((len(all_spans), is_known.sum()))
    axes[inside] = directions[:, is_known] / scales[:, None] / np.sqrt(shares[is_known])
    flat = np.abs(directions[:, ~is_known].T) > _IN_A_COMBINATION
    return axes, [np.array(inside)[keys].tolist() for keys in flat]


def _add_parabola(
    found: Curvature, scores: Scores, best: Maximum, axes: Array, inside: list[int]
) -> None:
    """Fill in ``found`` from a parabola along these axes: its errors, and any better point."""
    parabola = _parabola_to_scale(scores, best.point, axes)
    if parabola is None:
        found.is_a_peak = False
        found.covariance[np.ix_(inside, inside)] = (axes @ axes.T)[np.ix_(inside, inside)]
        return
    axes, (curvatures, directions) = parabola.axes, np.linalg.eigh(parabola.curvature)
    found.is_a_peak = bool(curvatures[0] > 0)
    inverse = directions / np.abs(curvatures) @ directions.T
    found.covariance[np.ix_(inside, inside)] = (axes @ inverse @ axes.T)[np.ix_(inside, inside)]
    if not scores.squares:
        influences = (parabola.of_rows @ inverse @ axes.T)[:, inside]
        found.sandwich[inside], found.sandwich_noise[inside] = _sandwich(scores.counts, influences)
    along_axes = _inverse_of(axes)
    found.matrix += along_axes.T @ (directions * np.abs(curvatures) @ directions.T) @ along_axes
    gradient, block = parabola.gradient @ along_axes, found.matrix[np.ix_(inside, inside)]
    step, found.promised = newton_step(scores, best.point, inside, gradient[inside], block)
    if not found.is_a_peak:  # a saddle rises to both sides of this direction
        upwards = axes @ directions[:, 0] * math.copysign(1, parabola.gradient @ directions[:, 0])
        found.better = along_a_line(scores, best, upwards, LEAST_GAIN)
    if found.better.log_likelihood <= best.log_likelihood and found.promised > LEAST_GAIN / 100:
        found.better = along_a_line(scores, best, step, float(gradient @ step))


def _sandwich(counts: Array, influences: Array) -> tuple[Array, Array]:
    """Return the errors that the rows' influences on the keys give, and their relative noise."""
    influences = influences - counts @ influences / counts.sum()
    variances = counts @ influences**2
    squares = influences**2 / np.maximum(variances, 1e-300)
    return np.sqrt(variances), np.sqrt(counts @ squares**2) / 2


def _inverse_of(axes: Array) -> Array:
    """Return the matrix that gives a move's part along each axis, in any units of the keys."""
    scales = np.linalg.norm(axes, axis=1)
    scales[scales == 0] = 1
    return np.linalg.pinv(axes / scales[:, None]) / scales


def _parabola_to_scale(scores: Scores, point: Array, axes: Array) -> _Parabola | None:
    """Measure the parabola, and again until its axes are about one standard error long."""
    parabola = None
    for _ in range(_MOST_TRIES):
        if (found := _parabola(scores, point, _saving_solves(scores, axes))) is None:
            axes = axes / _WRONG_SCALE
            continue
        parabola, (curvatures, directions) = found, np.linalg.eigh(found.curvature)
        errors = np.clip(np.abs(curvatures), 1e-2, 1e4) ** -0.5
        if np.abs(np.log(errors)).max() < math.log(_WRONG_SCALE):
            break
        axes = parabola.axes @ directions * errors
    return parabola


def _saving_solves(scores: Scores, axes: Array) -> Array:
    """Turn the axes so that the last ones move only keys that need no solve, such as a delay."""
    of_case = scores.likelihood.needs_a_solve & axes.any(axis=1)
    rows = axes[of_case] / np.linalg.norm(axes[of_case], axis=1, keepdims=True)
    axes = axes @ np.linalg.qr(rows.T, "complete")[0]
    axes[of_case, of_case.sum() :] = 0
    return axes


def _parabola(scores: Scores, point: Array, axes: Array) -> _Parabola | None:
    """Measure ln L's parabola by central differences, or return None if a point is impossible."""
    count, extents = axes.shape[1], 2 * np.abs(axes).max(axis=1)
    reach = _ROUGH_REACH if scores.likelihood.is_rough[extents > 0].any() else _REACH
    reach = min(reach, (scores.spans / np.maximum(4 * extents, 1e-300 * scores.spans)).min())
    centre = _with_room(scores, point, axes, reach * extents)
    pairs, unit = list(combinations(range(count), 2)), np.eye(count)
    moves = np.array([*unit, *(unit[one] + unit[other] for one, other in pairs)]) @ axes.T * reach
    points = np.clip(centre + np.vstack([0 * point, moves, -moves]), scores.lower, scores.upper)
    terms = scores.likelihood.terms(list(points))
    possible = [each for each in terms if each is not None]
    if len(possible) < len(terms):
        return None
    totals = np.array([total_of(scores.counts, scores.squares, each) for each in possible])
    above, below = np.split(totals[1:] - totals[0], 2)
    bends = -(above + below) / reach**2
    curvature = np.diag(bends[:count])
    for (one, other), bend in zip(pairs, bends[count:], strict=True):
        curvature[one, other] = curvature[other, one] = (bend - bends[one] - bends[other]) / 2
    gradient = (above - below)[:count] / (2 * reach)
    gradient += curvature @ _inverse_of(axes) @ (centre - point)
    rows_above, rows_below = np.split(np.array([t[: len(scores.counts)] for t in possible[1:]]), 2)
    of_rows = (rows_above - rows_below)[:count].T / (2 * reach)
    return _Parabola(axes, gradient, curvature, of_rows)


def _with_room(scores: Scores, point: Array, axes: Array, room: Array) -> Array:
    """Return the point, moved along the ridge of ln L until it has ``room`` to each limit."""
    covariance, lower, upper = axes @ axes.T, scores.lower + room, scores.upper - room
    for number in range(len(point)):
        if lacking := np.clip(point, lower, upper)[number] - point[number]:
            point = point + lacking * covariance[number] / covariance[number, number]
    return np.clip(point, lower, upper)
