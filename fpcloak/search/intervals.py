"""Find 95% intervals, from a likelihood's curvature where that holds, or else its profile."""

import math
from collections.abc import Collection

import numpy as np

from fpcloak.arrays import Array
from fpcloak.search.curvature import Curvature
from fpcloak.search.maximum import OF_THE_LIMITS, Maximum, maximise
from fpcloak.search.scores import Scores

# A 95% interval reaches this many standard errors.
SIGMAS = 1.959964
# The likelihood counts as quadratic if that misplaces the ends by less than this part.
_QUADRATIC = 0.05
# A profile must come this many standard errors near its end, unless it bends by under this part.
_NEAR, _NEARLY_STRAIGHT, _MOST_STEPS = 0.02, 0.2, 16
# A profile takes this much of its gain on trust. So much above the maximum, it has found another.
_TRUSTED_GAIN, _HIGHER = 0.1, 0.05


class Intervals:
    """This finds the 95% intervals of all but the ``skipped`` coordinates.

    Their ``ends`` are [coordinate][low, high]. ``profiled`` lists those whose ends come from a
    profile, and ``higher`` is any better point that a profile came upon. Each interval reaches
    so many ``sigmas`` of ln L. Unless it ``has_profiles``, the curvature is taken on trust.
    Building it is collective.
    """

    def __init__(
        self,
        scores: Scores,
        best: Maximum,
        shape: Curvature,
        skipped: Collection[int] = (),
        sigmas: Array | None = None,
        has_profiles: bool = True,
    ) -> None:
        self._scores, self._best, self._shape = scores, best, shape
        self._reaches = np.full(len(best.point), SIGMAS) if sigmas is None else sigmas
        self.profiled: list[int] = []
        self.higher: Maximum | None = None
        self.ends = np.column_stack([scores.lower, scores.upper])
        for number, stderr in enumerate(shape.stderr):
            if number not in skipped and not math.isinf(stderr):
                interval = self._interval if has_profiles else self._by_curvature
                self.ends[number] = interval(number, stderr)

    def _error(self, number: int, stderr: float) -> float:
        """Return a coordinate's error, or on a limit the error that it has by itself."""
        if not math.isnan(stderr):
            return stderr
        of_limits = OF_THE_LIMITS / self._scores.spans[number] ** 2
        return (self._shape.matrix[number, number] + of_limits) ** -0.5

    def _by_curvature(self, number: int, stderr: float) -> list[float]:
        moves = self._reaches[number] * self._error(number, stderr) * np.array([-1, 1])
        return np.clip(self._best.point[number] + moves, *self.ends[number]).tolist()

    def _interval(self, number: int, stderr: float) -> list[float]:
        """Return a coordinate's interval, from the curvature or else from the profile.

        The curvature must hold at both ends, since at one two errors may cancel.
        """
        scores, reach = self._scores, self._reaches[number]
        if not math.isnan(stderr):
            moves = (side * reach * stderr for side in (-1, 1))
            ends = [self._on_ridge(self._best.point, number, move) for move in moves]
            if all((scores.lower <= end).all() and (end <= scores.upper).all() for end in ends):
                sigmas = np.array([self._sigmas(total) for total in scores.totals(ends)])
                if np.abs(sigmas / reach - 1).max() < _QUADRATIC:
                    return [end[number] for end in ends]
        self.profiled.append(number)
        return [self._profile_end(number, side, stderr) for side in (-1, 1)]

    def _on_ridge(self, point: Array, number: int, move: float) -> Array:
        """Move one coordinate, and let the others follow it as the covariance says."""
        covariance, ridge = self._shape.covariance, np.eye(len(point))[number]
        if not math.isnan(covariance[number, number]):
            ridge = np.nan_to_num(covariance[number]) / covariance[number, number]
        return point + move * ridge

    def _profile(self, near: Array, number: int, value: float) -> Maximum:
        """Return the maximum of ln L with one coordinate held at ``value``, from ``near``."""
        scores, reach, beside = self._scores, self._reaches[number], near.copy()
        start = np.clip(
            self._on_ridge(near, number, value - near[number]), scores.lower, scores.upper
        )
        start[number] = beside[number] = value
        # Far out, the straight ridge may lead off the true one, or to a case that is refused.
        if self._sigmas(total := scores.totals([start])[0]) > 3 * reach:
            start = start if total > scores.totals([beside])[0] else beside
        found = maximise(
            scores, start, [number], least_gain=_TRUSTED_GAIN, curvature=self._shape.matrix
        )
        if found.log_likelihood > (self.higher or self._best).log_likelihood + _HIGHER:
            self.higher = found
        return found

    def _profile_end(self, number: int, side: int, stderr: float) -> float:
        """Return where the profile has dropped as far as a 95% interval goes, or else the limit."""
        scores, reach, point = self._scores, self._reaches[number], self._best.point
        centre, limit = point[number], (scores.upper if side > 0 else scores.lower)[number]
        if centre == limit:
            return limit
        is_on_a_limit, stderr = math.isnan(stderr), self._error(number, stderr)
        room, inner, outer = abs(limit - centre), (0.0, 0.0), None
        distance = min(reach * stderr, room)
        for _ in range(_MOST_STEPS):
            found = self._profile(
                point, number, limit if distance == room else centre + side * distance
            )
            sigmas = self._sigmas(found.log_likelihood + found.promised)
            if (sigmas < reach and distance == room) or abs(sigmas - reach) < _NEAR:
                break
            bend = distance - sigmas * stderr
            is_straight = not is_on_a_limit and abs(bend) < _NEARLY_STRAIGHT * distance
            if is_straight and abs(sigmas / reach - 1) < _NEARLY_STRAIGHT:  # it ends as a parabola
                distance = min(reach * stderr + bend * (reach / sigmas) ** 2, room)
                break
            if sigmas < reach:
                inner, point = (distance, sigmas), found.point
            else:
                outer = distance, min(sigmas, 3 * reach)
            if outer:
                distance = float(np.interp(reach, (inner[1], outer[1]), (inner[0], outer[0])))
            else:
                distance = min(distance * reach / max(sigmas, reach / 5), room)
        else:  # the wider of the two is the safe one
            distance = outer[0] if outer else room
        return limit if distance == room else centre + side * distance

    def _sigmas(self, log_likelihood: float) -> float:
        return math.sqrt(2 * max(self._best.log_likelihood - log_likelihood, 0))
