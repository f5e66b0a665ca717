"""Climb ln L less the penalty by Newton steps, on one set of meshes.

The first steps also measure the noise of any curves, and let held-out data choose the weights.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fpcloak.arrays import Array
from fpcloak.search.jump_likelihood import JumpLikelihood
from fpcloak.search.least_squares import LeastSquares
from fpcloak.search.likelihood import Likelihood
from fpcloak.search.maps.curve_slopes import CurveSlopes
from fpcloak.search.maps.differences import by_differences, of_arrivals
from fpcloak.search.maps.jump_slopes import JumpSlopes
from fpcloak.search.maps.model import MapModel
from fpcloak.search.maps.parabola import Parabola, ParabolaPart
from fpcloak.search.maps.weights import PenalisedParabola, WeightChoice, is_pressed
from fpcloak.search.maximum import Maximum, along_a_line
from fpcloak.search.scores import Scores

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_MOST_STEPS, _STEPS_THAT_CHOOSE, _LONGEST_PATH = 60, 30, 6
# A curve's variance is kept unless it would change by this factor, so that the climb comes to rest.
_SAME_VARIANCE = 1.3
# A step along a bend is corrected so many times, and halved so many times.
_CORRECTIONS, _MOST_HALVINGS = 4, 4
# The climb ends with a step of less than so many standard errors for each effective parameter.
# Errors of the slopes may stop it before that, and up to the second number it then still counts.
_AT_REST, _NEAR_THE_TOP = 0.1, 0.3
# The jumps' slopes are found anew once a step is shorter than so many standard errors, if a map has
# moved by so much since, in ln D or kT.
_TIME_FOR_SLOPES, _SAME_SLOPES = 1.0, 0.06
# In ln D or kT. No value moves further in one step.
_LONGEST_STEP = 1.5
# The spread of a map's values in which the noise of a curve is measured, before any other is known.
_WIDE_SPREAD = 1.0
_WIDEST_LIMITS = 1e100


@dataclass(frozen=True, eq=False)
class Stand:
    """This is where a climb stands, with what it knows there.

    ``squares`` weigh the curves, and ``columns`` are the derivatives of the likelihood's ``terms``.
    Those of the ``jumps`` in the maps may be from an earlier point. The points and gradients
    on the ``path`` since then correct the curvature for the next step.
    """

    point: Array
    weights: Array
    squares: list[LeastSquares]
    penalised: PenalisedParabola
    terms: Array
    columns: Array
    jumps: list[JumpSlopes]
    path: tuple[tuple[Array, Array], ...] = ()

    @property
    def path_to_here(self) -> tuple[tuple[Array, Array], ...]:
        parabola = self.penalised.parabola
        return *self.path[-_LONGEST_PATH:], (parabola.point, parabola.gradients.sum(axis=0))

    @cached_property
    def newton(self) -> PenalisedParabola:
        return self.penalised.corrected(self.path_to_here)

    @cached_property
    def sigmas(self) -> float:
        """The length of a further step, in standard errors for each effective parameter."""
        return self.in_sigmas(self.newton.step(self.weights)[2])

    @property
    def is_top(self) -> bool:
        return self.sigmas < _NEAR_THE_TOP

    def in_sigmas(self, gain: float) -> float:
        """Return the length of a step that gains so much, in the same unit."""
        count = max(self.penalised.effective_counts(self.weights).sum(), 1)
        return math.sqrt(2 * max(gain, 0) / count)


class _PenalisedScores(Scores):
    """These give ln L less the penalty with some ``weights``."""

    def __init__(self, likelihood: Likelihood, model: MapModel) -> None:
        super().__init__(likelihood)
        self._maps, self.weights = model.maps, np.zeros(len(model.maps))

    def totals(self, points: list[Array]) -> list[float]:
        pairs = zip(super().totals(points), points, strict=True)
        return [total - float(self.weights @ self._roughness(point)) for total, point in pairs]

    def _roughness(self, point: Array) -> Array:
        return np.array([point[m.part] @ m.roughness @ point[m.part] for m in self._maps])


class Climb:
    """This climbs a likelihood of a model with free maps. Every method is collective."""

    def __init__(self, model: MapModel, likelihood: Likelihood, comm: "Intracomm") -> None:
        self._model, self._likelihood, self._comm = model, likelihood, comm
        self._held = model.held
        self._by_differences = any(jumps.ends_at_sinks for jumps in model.jump_sets)
        self._scores = _PenalisedScores(likelihood, model)

    def from_point(
        self, point: Array, before: Stand | None, note: Callable[[Array], None]
    ) -> tuple[Stand, float]:
        """Return the top, and how far the first step was to go, in standard errors.

        After a climb ``before``, its weights stay, and it is enough to come near the top.
        """
        scores, first, stand = self._scores, math.nan, before
        choice = None if before else WeightChoice(self._model)
        for number in range(_MOST_STEPS):
            own = choice if number < _STEPS_THAT_CHOOSE else None
            if stand and stand.jumps and not self._by_differences:
                path = stand.path_to_here if number else ()
                stand = replace(self._stand(point, stand, None, stand.jumps), path=path)
                if stand.sigmas < _TIME_FOR_SLOPES and self._has_left(stand.jumps[0].point, point):
                    stand = self._stand(point, stand, own, self._jump_slopes(point))
            else:
                stand = self._stand(point, stand, own, self._jump_slopes(point))
            first = first if number else stand.sigmas
            if stand.sigmas < (_NEAR_THE_TOP if before else _AT_REST):
                break
            scores.squares, scores.weights = stand.squares, stand.weights
            here = Maximum(point, scores.totals([point])[0])
            better = self._stepped(stand, here)
            gained = stand.in_sigmas(better.log_likelihood - here.log_likelihood)
            if gained < _AT_REST / (2 if stand.is_top else 10):
                break
            note(point := better.point)
        assert stand
        return stand, first

    def _jump_slopes(self, point: Array) -> list[JumpSlopes]:
        parts = self._likelihood.jumps
        return [JumpSlopes.at(self._model, part, point, self._comm) for part in parts]

    def _has_left(self, earlier: Array, point: Array) -> bool:
        """Return whether a map has moved too far for the jumps' slopes at an earlier point."""
        moves = (point[each.part] - earlier[each.part] for each in self._model.maps)
        return any(np.sqrt(np.mean(move**2)) > _SAME_SLOPES for move in moves)

    def _stepped(self, stand: Stand, here: Maximum) -> Maximum:
        """Return a better point along a line, or else along the bend of a narrow ridge."""
        scores, size, penalised = self._scores, len(here.point), stand.newton
        step, slope, gain = penalised.step(stand.weights)
        share = min(1, _LONGEST_STEP / (np.abs(step[len(self._model.keys) : size]).max() or 1))
        best = along_a_line(scores, here, share * step[:size], share * slope)
        if not penalised.parabola.is_bent:
            return best
        for part in share * 0.5 ** np.arange(_MOST_HALVINGS):
            if best.log_likelihood - here.log_likelihood > part * gain / 2:
                break
            remainder = None
            for _ in range(_CORRECTIONS):
                move = penalised.step(stand.weights, part, remainder)[0]
                point = np.clip(here.point + move[:size], scores.lower, scores.upper)
                if not math.isfinite(total := scores.totals([point])[0]):
                    break
                best = max(best, Maximum(point, total), key=lambda each: each.log_likelihood)
                remainder = penalised.parabola.remainder(scores.terms_at(point), move)
        return best

    def _stand(
        self,
        point: Array,
        before: Stand | None,
        choice: WeightChoice | None,
        jumps: list[JumpSlopes],
    ) -> Stand:
        """Expand ln L about a point. With a ``choice``, the weights and the noise may change."""
        model, likelihood = self._model, self._likelihood
        self._scores.squares = squares = before.squares if before else likelihood.least_squares()
        terms, columns = self._scores.terms_at(point), self._columns(point, jumps)
        extra = sum(len(each.free) for each in squares)
        parts = self._of_rows(terms, np.pad(columns, [(0, 0), (0, extra)]), jumps)
        wide = np.array([each.weight_for(_WIDE_SPREAD) for each in model.maps])
        every, measured = np.eye(len(point) + extra), []
        linear: list[tuple[float, float, float]] = []  # the value and the limits of each
        for part, own in zip(likelihood.measured, squares, strict=True):
            curve, first = CurveSlopes(part, own, point, terms, columns), len(point) + len(linear)
            noise, variance = curve.noise(model, wide), own.variance or math.inf
            is_alike = 1 / _SAME_VARIANCE < variance / noise.effective_variance < _SAME_VARIANCE
            if choice and not is_alike:
                variance = noise.effective_variance
            places = [*range(len(point)), *range(first, first + len(own.free))]
            parts.append(curve.part(noise, variance, every[places]))
            measured.append(replace(own, variance=variance))
            linear += [(curve.fit.factors[key.layer], key.low, key.high) for key in own.free]
        values, lows, highs = np.reshape(linear, (-1, 3)).T.clip(-_WIDEST_LIMITS, _WIDEST_LIMITS)
        limits = np.r_[model.lower, lows], np.r_[model.upper, highs]
        parabola = Parabola(np.r_[point, values], *limits, parts, [])
        is_held = is_pressed(parabola.point, parabola.gradients.sum(axis=0), *limits)
        is_held[len(model.keys) : len(point)], is_held[self._held] = False, True
        penalised = PenalisedParabola(
            model, replace(parabola, held=np.flatnonzero(is_held).tolist())
        )
        weights = before.weights if before else wide
        weights = choice.updated(penalised) if choice else weights
        return Stand(point, weights, measured, penalised, terms, columns, jumps)

    def _columns(self, point: Array, jumps: list[JumpSlopes]) -> Array:
        """Return the derivatives [term][coordinate] of all terms."""
        model, parts = self._model, self._likelihood.parts
        of_keys = self._scores.columns(point, range(len(model.keys)))
        known = dict(zip(self._likelihood.jumps, jumps, strict=True))
        of_maps = [
            known[part].moved(model, part, point, self._comm)
            if isinstance(part, JumpLikelihood)
            else np.hstack([by_differences(part, point, each) for each in model.maps])
            for part in parts
        ]
        return np.hstack([of_keys, np.vstack(of_maps)])

    def _of_rows(self, terms: Array, columns: Array, jumps: list[JumpSlopes]) -> list[ParabolaPart]:
        """Return the parts of each set of jumps and of the arrivals."""
        model, counts = self._model, self._model.data.counts
        each = zip(jumps, model.jump_sets, model.jump_rows, strict=True)
        parts = [slopes.part(model, own, columns[rows]) for slopes, own, rows in each]
        if len(counts):
            parts.append(of_arrivals(terms[: len(counts)], columns[: len(counts)], counts))
        return parts
