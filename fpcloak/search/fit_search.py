"""Go from a first guess to a fitted case, by a search that checks itself.

It climbs on a fixed mesh. Then it starts afresh from its answer, with new steps and a finer mesh
that is chosen there, until that gains nothing. Last, the curvature must show a peak, and an
ordinary solve must give the same predictions. Between those rounds it measures the noise of any
curves and movies, which sets their weights and what counts as a small move.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.runtime.mpi import on_root
from fpcloak.search import fit_warnings
from fpcloak.search.arrival_findings import arrival_findings, before_first_arrival
from fpcloak.search.block_sums import block_covariance
from fpcloak.search.curvature import Curvature, curvature_at
from fpcloak.search.estimates import estimates_of, widened_estimates
from fpcloak.search.fit_model import FitModel
from fpcloak.search.intervals import SIGMAS, Intervals
from fpcloak.search.joint_errors import JointErrors
from fpcloak.search.jump_findings import jump_findings
from fpcloak.search.least_squares import LeastSquares
from fpcloak.search.likelihood import Likelihood
from fpcloak.search.maximum import Maximum, maximise
from fpcloak.search.measured_findings import measured_findings
from fpcloak.search.measured_noise import MeasuredNoise, joined_tests
from fpcloak.search.prediction import DELAY
from fpcloak.search.scores import Scores, total_of

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# A finer mesh confirms a fit if it changes ln L by less than this, and moves the maximum by less
# than this many standard errors.
_SAME_LIKELIHOOD, _SAME_PLACE = 0.1, 0.2
# After a move of more standard errors, the mesh was in the wrong place rather than too coarse.
_FAR, _MOST_MOVES = 5.0, 4
FINEST = {1: 4, 2: 3, 3: 1}
# The curvature is measured again after a step that gains more than this.
_SAME_CURVATURE, _MOST_CURVATURES = 0.02, 6
# If a climb leaves this share of a curve's variance, keys are tried at these parts of their limits.
_UNEXPLAINED, _SCANNED = 0.2, (0.1, 0.3, 0.5, 0.7, 0.9)


@dataclass(frozen=True, eq=False)
class Confirmed:
    """This is a maximum on meshes that suit the point ``near``, and are ``finer`` by so many steps.

    The last fresh start found ln L to ``change`` by so much, and moved by ``sigmas`` errors.
    ``squares`` weigh the curves and movies, whose fitted values at ``near`` were ``earlier``.
    ``terms`` are the likelihood's at the maximum.
    """

    maximum: Maximum
    near: Array
    finer: int
    change: float
    sigmas: float
    terms: Array
    squares: list[LeastSquares] = field(default_factory=list)
    earlier: list[Array] = field(default_factory=list)
    has_jumps: bool = False

    @property
    def is_settled(self) -> bool:
        """Return whether the last fresh start hardly changed ln L, or moved the maximum.

        Many measured values or jumps change ln L even by an error of the model that moves no key.
        """
        is_same = abs(self.change) < _SAME_LIKELIHOOD or bool(self.squares) or self.has_jumps
        return is_same and self.sigmas < _SAME_PLACE


class _Examined(NamedTuple):
    """This is a maximum with its errors. It ``is_top`` if no better point was seen."""

    found: Confirmed
    shape: Curvature
    intervals: Intervals
    noises: list[MeasuredNoise]
    joint: JointErrors | None
    is_top: bool


class FitSearch:
    """This searches for one model's maximum likelihood. Every method is collective.

    The solves depend on the parameters ``of_case``.
    """

    def __init__(self, model: FitModel, of_case: Collection[str]) -> None:
        self.model, self._of_case = model, of_case
        self._latest: tuple[Any, Likelihood] | None = None

    def _likelihood(
        self, near: Array, finer: int, earlier: list[Array], comm: "Intracomm"
    ) -> Likelihood:
        key = near.tobytes(), finer, comm.size
        if self._latest is None or self._latest[0] != key:
            self._latest = key, Likelihood(self.model, self._of_case, near, finer, comm, earlier)
        return self._latest[1]

    def search(self, start: Array, comm: "Intracomm", note: Callable[[Array], None]) -> Confirmed:
        """Return the maximum from a ``start`` in the unit cube, where ``note`` gets its points."""

        def noted(point: Array) -> None:
            note(self.model.in_cube(point))

        likelihood, scores, point = self.first_climb(self.model.from_cube(start), comm, noted)
        return self._confirmed(likelihood, scores, point, 1, comm, noted)

    def first_climb(
        self, point: Array, comm: "Intracomm", noted: Callable[[Array], None]
    ) -> tuple[Likelihood, Scores, Array]:
        """Return the likelihood and the scores on the coarsest meshes, with their maximum."""
        likelihood = self._likelihood(point, 0, [], comm)
        likelihood.require(point)
        scores = Scores(likelihood, likelihood.least_squares())
        best = maximise(scores, point, note=noted)
        if not math.isfinite(best.log_likelihood):
            raise ComputationError("The likelihood is not finite at the first guess. Try another.")
        for _ in range(_MOST_MOVES):  # the elements of jumps depend much on the first guess
            if on_root(comm, partial(_suits, likelihood, best.point)):
                break
            likelihood = self._likelihood(best.point, 0, [], comm)
            scores = Scores(likelihood, likelihood.least_squares())
            best = maximise(scores, best.point, note=noted)
        if any(s.unexplained(scores.terms_at(best.point)) > _UNEXPLAINED for s in scores.squares):
            best = _off_a_plateau(scores, best, noted)
        return likelihood, scores, best.point

    def _confirmed(
        self,
        likelihood: Likelihood,
        scores: Scores,
        point: Array,
        finer: int,
        comm: "Intracomm",
        note: Callable[[Array], None],
    ) -> Confirmed:
        """Start afresh from the maximum of some scores on ever finer meshes, until it stays."""
        moves = 0
        while True:
            noises = _noises(likelihood, scores, point, reweighs=True)
            squares = [replace(each.squares, variance=each.effective_variance) for each in noises]
            before = total_of(scores.counts, squares, scores.terms_at(point))
            earlier = [each.fit.fitted for each in noises]
            likelihood = self._likelihood(point, finer, earlier, comm)
            scores = Scores(likelihood, squares)
            if not math.isfinite(there := scores.totals([point])[0]):
                likelihood.require(point)
            best = maximise(scores, point, note=note)
            sigmas = math.sqrt(2 * max(best.log_likelihood - there, 0))
            terms = scores.terms_at(best.point)
            change, has_jumps = there - before, bool(likelihood.jumps)
            found = Confirmed(
                best, point, finer, change, sigmas, terms, squares, earlier, has_jumps
            )
            if sigmas > _FAR and moves < _MOST_MOVES:
                moves += 1
            elif found.is_settled or finer >= FINEST[self.model.case.box.dimension]:
                return found
            else:
                finer += 1
            point = best.point

    def _examined(self, found: Confirmed, comm: "Intracomm") -> _Examined:
        """Return the maximum with its curvature and intervals, and whether no better was seen."""
        is_costly = any(each.is_costly for each in self.model.measurements)
        for left in reversed(range(_MOST_CURVATURES)):
            likelihood = self._likelihood(found.near, found.finer, found.earlier, comm)
            scores = Scores(likelihood, found.squares)
            shape = curvature_at(scores, found.maximum, is_costly)
            gain = shape.better.log_likelihood - found.maximum.log_likelihood
            found, better = replace(found, maximum=shape.better), shape.better
            if gain < _SAME_CURVATURE or not left:
                noises = _noises(likelihood, scores, better.point, reweighs=False)
                joint, sigmas = None, np.full(len(better.point), SIGMAS)
                if noises or self.model.jump_sets:
                    joint = JointErrors(self.model, scores, better.point, noises, shape.on_a_limit)
                    sigmas = joint.sigmas
                skipped = self._at_first_arrival(better.point)
                intervals = Intervals(scores, better, shape, skipped, sigmas, not is_costly)
                if not intervals.higher or not left:
                    break
                better = intervals.higher
            if better.log_likelihood - found.maximum.log_likelihood + gain > 0.5:
                point = maximise(scores, better.point).point
                found = self._confirmed(
                    likelihood, scores, point, found.finer, comm, lambda _: None
                )
            else:
                found = replace(found, maximum=better)
        is_top = max(gain, shape.promised) < 2 * _SAME_CURVATURE and not intervals.higher
        found = replace(found, terms=scores.terms_at(found.maximum.point))
        return _Examined(found, shape, intervals, noises, joint, is_top and shape.is_a_peak)

    def _at_first_arrival(self, point: Array) -> list[int]:
        """Return the coordinate of the delay, if that has run up to the first arrival."""
        model = self.model
        if not model.delay_ends_at_first_arrival:
            return []
        number = model.keys.index(DELAY)
        return [number] if point[number] == model.upper[number] else []

    def log_likelihood(self, found: Confirmed) -> float:
        """Return ln L at a maximum, as if the noise of measured values were independent."""
        counts, pairs = (
            self.model.counts,
            zip(found.squares, self.model.measurements, strict=True),
        )
        of_values = sum(own.log_likelihood(found.terms, each.has_sigma) for own, each in pairs)
        return total_of(counts, [], found.terms) + of_values

    def ranked(self, found: dict[int, Confirmed]) -> dict[int, float]:
        """Return the ln L of several maxima by their numbers, best first.

        Their differences allow for the correlation of the noise, as the likeliest one measured it.
        """
        likeliest, counts = max(found.values(), key=self.log_likelihood), self.model.counts
        totals = {n: total_of(counts, likeliest.squares, each.terms) for n, each in found.items()}
        for number, each in found.items():
            totals[number] -= self._overstated(each.terms - likeliest.terms)
        order = sorted(totals, key=lambda number: -totals[number])
        shift = self.log_likelihood(found[order[0]]) - totals[order[0]]
        return {number: totals[number] + shift for number in order}

    def _overstated(self, differences: Array) -> float:
        """Return by how much the differences of some terms overstate one of a true ln L.

        That is 0 unless jumps are linked. Then their sum varies more than that of independent ones.
        """
        model, excess = self.model, 0.0
        for jumps, rows in zip(model.jump_sets, model.jump_rows, strict=True):
            own = differences[rows]
            if model.are_linked(jumps) and own.any():
                inflation = float(block_covariance(jumps, own[:, None])[0].item() / (own @ own))
                excess += own.sum() * (1 - 1 / max(inflation, 1))
        return excess

    def findings(self, found: Confirmed, comm: "Intracomm") -> dict[str, Any]:
        """Return the fields of a fit's outcome."""
        found, shape, intervals, noises, joint, is_top = self._examined(found, comm)
        model, point = self.model, found.maximum.point
        likelihood = self._likelihood(found.near, found.finer, found.earlier, comm)
        arrivals = likelihood.arrivals
        parts = [arrival_findings(arrivals, point, comm)] if arrivals else []
        if joint and model.jump_sets:
            fitted = [number for number in range(len(point)) if number not in shape.on_a_limit]
            for part, rows in zip(likelihood.jumps, model.jump_rows, strict=True):
                parts.append(jump_findings(part, point, comm, joint.columns[rows], fitted))
            shape = joint.with_sandwich(shape)
        parts += [measured_findings(noise, point, comm) for noise in noises]
        agreement = joint.agreement() if joint and len(parts) > 1 else None
        test = joined_tests(
            [*(test for part in parts for test in part.tests), *filter(None, [agreement])],
            counted=[test for part in parts for test in part.tests[:1]],
        )
        estimates = estimates_of(model, point, shape, intervals)
        is_widened = bool(noises) or any(map(model.are_linked, model.jump_sets))
        if joint and is_widened:
            estimates = widened_estimates(estimates, model, point, joint)
        at_first_arrival = bool(self._at_first_arrival(point))
        if arrivals and at_first_arrival:
            of_delay = before_first_arrival(model, arrivals.predictions(point))
            estimates.stderr[DELAY], estimates.intervals[DELAY] = of_delay
        measured = [each for part in parts for each in part.measured]
        warnings = [
            *fit_warnings.of_the_search(is_top, found.change, found.sigmas, found.is_settled),
            *fit_warnings.of_the_keys(estimates, at_first_arrival),
            *fit_warnings.of_keys_beside_jumps(model, estimates),
            *(warning for part in parts for warning in part.warnings),
            *fit_warnings.of_the_agreement(agreement),
            *fit_warnings.of_the_widening(estimates, measured),
        ]
        if not is_widened:
            warnings += fit_warnings.of_the_errors(model.keys, shape, model.slopes(point), test)
        is_confirmed = found.sigmas < _SAME_PLACE and all(part.confirmed for part in parts)
        return estimates.as_fields() | {
            "case": model.fitted_case(point),
            "log_likelihood": self.log_likelihood(found),
            "refinement_change": found.change,
            "converged": bool(is_top and is_confirmed),
            "test": test,
            "histograms": [each for part in parts for each in part.histograms],
            "measured": measured,
            "jumps": [each for part in parts for each in part.jumps],
            "warnings": tuple(warnings),
            "reading": [*dict.fromkeys(words for part in parts for words in part.reading)],
        }


def _suits(likelihood: Likelihood, point: Array) -> bool:
    return all(part.suits(point) for part in likelihood.jumps)


def _noises(
    likelihood: Likelihood, scores: Scores, point: Array, reweighs: bool
) -> list[MeasuredNoise]:
    """Measure the noise of each curve and movie at a point, with new weights if it ``reweighs``."""
    noises = []
    for part, squares in zip(likelihood.measured, scores.squares, strict=True):
        terms, columns = scores.terms_at(point), scores.columns(point, range(len(point)))
        squares = part.reweighted(squares, terms) if reweighs else squares
        noises.append(MeasuredNoise(part, squares, point, terms, columns))
    return noises


def _off_a_plateau(scores: Scores, best: Maximum, note: Callable[[Array], None]) -> Maximum:
    """Try each key across its limits, and climb from any better point.

    A curve that is over before the second time, or starts after the last, has no slope to follow.
    """
    points = []
    for number, share in product(range(len(best.point)), _SCANNED):
        points.append(best.point.copy())
        points[-1][number] = scores.lower[number] + share * scores.spans[number]
    totals = scores.totals(points)
    if max(totals, default=-math.inf) <= best.log_likelihood:
        return best
    return maximise(scores, points[int(np.argmax(totals))], note=note)
