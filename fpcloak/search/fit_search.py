"""Go from a first guess to a fitted case, by a search that checks itself.

It climbs on a fixed mesh. Then it starts afresh from its answer, with new steps and a finer mesh
that is chosen there, until that gains nothing. Last, the curvature must show a peak, and an
ordinary solve must give the same arrivals.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from scipy.optimize import brentq

from fpcloak.arrays import Array
from fpcloak.baselines import by_elements
from fpcloak.errors import ComputationError
from fpcloak.search import fit_warnings
from fpcloak.search.curvature import Curvature, curvature_at
from fpcloak.search.fit_model import FitModel
from fpcloak.search.goodness import fit_test, histograms_of
from fpcloak.search.intervals import Intervals
from fpcloak.search.likelihood import Likelihood
from fpcloak.search.maximum import Maximum, maximise
from fpcloak.search.prediction import DELAY, ConditionPrediction
from fpcloak.search.ranks import parallel_map
from fpcloak.search.scores import Scores

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# A finer mesh confirms a fit if it changes ln L by less than this, and moves the maximum by less
# than this many standard errors.
_SAME_LIKELIHOOD, _SAME_PLACE = 0.1, 0.2
# After a move of more standard errors, the mesh was in the wrong place rather than too coarse.
_FAR, _MOST_MOVES = 5.0, 4
_FINEST = {1: 4, 2: 3, 3: 1}
# The curvature is measured again after a step that gains more than this.
_SAME_CURVATURE, _MOST_CURVATURES = 0.02, 6
# An ordinary solve checks so many conditions, at the times by which these shares had arrived.
_CHECKED_CONDITIONS, _CHECKED_SHARES = 3, (0.1, 0.5, 0.9)


@dataclass(frozen=True, eq=False)
class Confirmed:
    """This is a maximum on meshes that suit the point ``near``, and are ``finer`` by so many steps.

    The last fresh start found ln L to ``change`` by so much, and moved by ``sigmas`` errors.
    """

    maximum: Maximum
    near: Array
    finer: int
    change: float
    sigmas: float

    @property
    def is_settled(self) -> bool:
        """Return whether the last fresh start hardly changed ln L, or moved the maximum."""
        return abs(self.change) < _SAME_LIKELIHOOD and self.sigmas < _SAME_PLACE


class FitSearch:
    """This searches for one model's maximum likelihood. Every method is collective.

    The solves depend on the parameters ``of_case``.
    """

    def __init__(self, model: FitModel, of_case: Collection[str]) -> None:
        self.model, self._of_case = model, of_case
        self._latest: tuple[Any, Likelihood] | None = None

    def _likelihood(self, near: Array, finer: int, comm: "Intracomm") -> Likelihood:
        key = near.tobytes(), finer, comm.size
        if self._latest is None or self._latest[0] != key:
            self._latest = key, Likelihood(self.model, self._of_case, near, finer, comm)
        return self._latest[1]

    def search(self, start: Array, comm: "Intracomm", note: Callable[[Array], None]) -> Confirmed:
        """Return the maximum from a ``start`` in the unit cube, where ``note`` gets its points."""
        point = self.model.from_cube(start)
        likelihood = self._likelihood(point, 0, comm)
        likelihood.predictions(point)  # it raises why a start is not possible
        scores = Scores(likelihood)

        def noted(point: Array) -> None:
            note(self.model.in_cube(point))

        best = maximise(scores, point, note=noted)
        if not math.isfinite(best.log_likelihood):
            raise ComputationError("The likelihood is not finite at the first guess. Try another.")
        return self._confirmed(best, 1, comm, noted)

    def _confirmed(
        self, before: Maximum, finer: int, comm: "Intracomm", note: Callable[[Array], None]
    ) -> Confirmed:
        """Start afresh from a maximum on ever finer meshes, until that changes nothing."""
        moves = 0
        while True:
            scores = Scores(self._likelihood(before.point, finer, comm))
            there = scores.totals([before.point])[0]
            best = maximise(scores, before.point, note=note)
            sigmas = math.sqrt(2 * max(best.log_likelihood - there, 0))
            found = Confirmed(best, before.point, finer, there - before.log_likelihood, sigmas)
            if sigmas > _FAR and moves < _MOST_MOVES:
                moves += 1
            elif found.is_settled or finer >= _FINEST[self.model.case.box.dimension]:
                return found
            else:
                finer += 1
            before = best

    def _examined(
        self, found: Confirmed, comm: "Intracomm"
    ) -> tuple[Confirmed, Curvature, Intervals, bool]:
        """Return the maximum with its curvature and intervals, and whether no better was seen."""
        for left in reversed(range(_MOST_CURVATURES)):
            scores = Scores(self._likelihood(found.near, found.finer, comm))
            shape = curvature_at(scores, found.maximum)
            gain = shape.better.log_likelihood - found.maximum.log_likelihood
            found, better = replace(found, maximum=shape.better), shape.better
            if gain < _SAME_CURVATURE or not left:
                intervals = Intervals(scores, better, shape, self._at_first_arrival(better.point))
                if not intervals.higher or not left:
                    break
                better = intervals.higher
            if better.log_likelihood - found.maximum.log_likelihood + gain > 0.5:
                better = maximise(scores, better.point)
                found = self._confirmed(better, found.finer, comm, lambda point: None)
            else:
                found = replace(found, maximum=better)
        is_top = max(gain, shape.promised) < 2 * _SAME_CURVATURE and not intervals.higher
        return found, shape, intervals, is_top and shape.is_a_peak

    def _at_first_arrival(self, point: Array) -> list[int]:
        """Return the coordinate of the delay, if that has run up to the first arrival."""
        model = self.model
        if not model.delay_ends_at_first_arrival:
            return []
        number = model.keys.index(DELAY)
        return [number] if point[number] == model.upper[number] else []

    def findings(self, found: Confirmed, comm: "Intracomm") -> dict[str, Any]:
        """Return the fields of a fit's outcome."""
        found, shape, intervals, is_top = self._examined(found, comm)
        model, best, keys = self.model, found.maximum, self.model.keys
        likelihood = self._likelihood(found.near, found.finer, comm)
        predictions = likelihood.predictions(best.point)
        case, slopes = model.fitted_case(best.point), model.slopes(best.point)
        histograms = [each for own in predictions for each in histograms_of(own, case)]
        test = fit_test(histograms, len(keys))
        with np.errstate(invalid="ignore"):
            correlations = shape.covariance / np.outer(shape.stderr, shape.stderr)
        stderr = dict(zip(keys, (shape.stderr * slopes).tolist(), strict=True))
        lows, highs = (model.values(ends) for ends in intervals.ends.T)
        ends = {key: (float(lows[key]), float(highs[key])) for key in keys}
        if at_first_arrival := self._at_first_arrival(best.point):
            stderr[DELAY], ends[DELAY] = self._before_first_arrival(predictions)
        mismatch = self._against_an_ordinary_solve(best.point, predictions, comm)
        warnings = [
            *fit_warnings.of_the_search(is_top, found.change, found.sigmas, found.is_settled),
            *fit_warnings.of_an_ordinary_solve(mismatch),
            *fit_warnings.of_the_keys(model, best.point, shape, correlations, at_first_arrival),
            *fit_warnings.of_the_data(model, predictions, test, case.box.sides[0]),
            *fit_warnings.of_the_errors(keys, shape, slopes, test),
        ]
        reading = []
        if names := " and ".join(sorted({n for c in model.data.conditions for n in c.ranges})):
            error = likelihood.interpolation_error(best.point)
            reading = [f"ln L is interpolated in {names}, with an estimated error of {error:.1e}."]
            warnings += fit_warnings.of_the_interpolation(names, error)
        return {
            "case": case,
            "values": model.values(best.point),
            "stderr": stderr,
            "sandwich_stderr": dict(zip(keys, (shape.sandwich * slopes).tolist(), strict=True)),
            "intervals": ends,
            "profiled": [keys[number] for number in intervals.profiled],
            "correlations": correlations,
            "log_likelihood": best.log_likelihood,
            "refinement_change": found.change,
            "converged": bool(is_top and found.sigmas < _SAME_PLACE and not mismatch),
            "test": test,
            "histograms": histograms,
            "warnings": tuple(warnings),
            "reading": reading,
        }

    def _before_first_arrival(
        self, predictions: list[ConditionPrediction]
    ) -> tuple[float, tuple[float, float]]:
        """Return the error and the interval of a delay that has run up to the first arrival.

        ln L has no peak there. But the wait for the first of all particles has a known law: the
        number that are expected within it is exponential, with a mean of 1.
        """
        nodes = [node for each in predictions for node in each.weighted(each.condition.rows, 0.0)]
        counts = [sum(rows.counts.sum() for rows in own) for own, _ in nodes]
        first = self.model.first_arrival
        room = first - self.model.lower[self.model.keys.index(DELAY)]

        def wait_for(arrivals: float) -> float:
            def excess(log_wait: float) -> float:
                wait, laws = np.exp([log_wait]), (law for _, law in nodes)
                logs = [law.density.log_chance(0 * wait, wait, law.sinks)[0] for law in laws]
                return float(np.exp(logs) @ counts - arrivals)

            top = math.log(room)
            return math.exp(brentq(excess, top - 200, top)) if excess(top) > 0 else room

        latest = self.model.values(self.model.upper)[DELAY]
        return wait_for(1.0), (float(min(first - wait_for(math.log(20)), latest)), float(first))

    def _against_an_ordinary_solve(
        self, point: Array, predictions: list[ConditionPrediction], comm: "Intracomm"
    ) -> float:
        """Return how far an ordinary solve's fractions are from the fit's, or 0 if they agree.

        They agree within that solve's error, or within a tenth of what the data can resolve.
        """

        def mismatch(predicted: ConditionPrediction) -> float:
            condition, density = predicted.condition, predicted.in_the_middle.density
            times = np.unique(self.model.quantiles(point, condition, _CHECKED_SHARES))
            changes = {"output.times": times.tolist(), "fem.small_fractions": False}
            case = self.model.case_at(point, condition.changes | changes)
            fem = by_elements(case, MPI.COMM_SELF, arrivals_only=True)
            own = [np.exp(rate.log_integral(0 * times, times)) for rate in density.rates]
            largest = np.abs(np.array([fem.absorbed_by_wall[s] for s in case.sinks]) - own).max()
            count = condition.counts.sum()
            return float(largest) * (largest > 3 * fem.error_estimate + 0.05 / math.sqrt(count))

        chosen = np.unique(np.linspace(0, len(predictions) - 1, _CHECKED_CONDITIONS).astype(int))
        return max(parallel_map(comm, mismatch, [predictions[number] for number in chosen]))
