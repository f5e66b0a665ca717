"""Evaluate the likelihood of each row of the arrivals, on discretisations that stay fixed."""

import math
from collections.abc import Collection, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.repeated.driven_line import ForDensities, for_densities
from fpcloak.fem.repeated.piecewise_curve import PiecewiseCurve
from fpcloak.model.answers.arrival_density import ArrivalDensity
from fpcloak.model.case import Case
from fpcloak.search.fit_model import FitModel
from fpcloak.search.interpolation import Interpolation
from fpcloak.search.observations import Condition
from fpcloak.search.prediction import ConditionPrediction, Prediction
from fpcloak.search.ranks import parallel_map
from fpcloak.search.solves import LikelihoodPart, case_for
from fpcloak.search.unknowns import unless_impossible

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# With this share of outliers, no row's likelihood depends on the far tail.
_ENOUGH_OUTLIERS = 1e-3
# The elements resolve all from well before the time by which this share has arrived.
_EARLY = 0.05
# A flux changes far faster just after a stage starts. On a line that costs little to resolve.
_AFTER_A_CHANGE = 30
# The solves of so many points are kept.
_KEPT_POINTS = 200
# An interpolation may change ln L by this much. It is not doubled once it has so many nodes.
_INTERPOLATION_ERROR, _ENOUGH_NODES = 0.01, 30
# A key is moved by this part of its limits, to see whether a jump of the rates moves with it.
_NUDGE = 1e-9


class _Job(NamedTuple):
    """A job is one solve, whose densities are to be relatively right back to ``earliest``."""

    point: Array
    condition: Condition
    node: dict[str, float]
    earliest: float


class ArrivalLikelihood(LikelihoodPart):
    """Its terms are the ln L of one particle of each row."""

    def __init__(
        self, model: FitModel, of_case: Collection[str], near: Array, finer: int, comm: "Intracomm"
    ) -> None:
        super().__init__(model, of_case, near, finer, comm)
        self._conditions = model.data.conditions
        # A first guess of the delay may be well short, and leave less time than it seems to.
        margin = 16 if not (self.needs_a_solve.all() or finer) else 3 + finer
        if model.case.stages and model.case.box.dimension == 1:
            margin *= _AFTER_A_CHANGE
        self._times = {each: self._time_span(each, margin) for each in self._conditions}
        self._meshes: dict[Condition, ForDensities] = {}
        self._densities: dict[Any, ArrivalDensity | Exception] = {}
        self._jobs: dict[Any, _Job] = {}
        self.interpolations = [self._interpolation(each) for each in self._conditions]

    def _time_span(self, condition: Condition, margin: float) -> list[float]:
        """Return the first and the last time after the delay that a condition's solves cover."""
        # The densities go on to the data's last time, which a delay below 0 puts later.
        least_delay = min(np.min(delay) for delay in self.model.delays(self._near, condition))
        window_end = condition.window[1]
        end = window_end if window_end < math.inf else condition.last_time
        early = float(self.model.quantiles(self._near, condition, _EARLY))
        return [early / margin, end - min(least_delay, 0)]

    def _changes(self, point: Array, node: dict[str, float], times: list[float]) -> dict[str, Any]:
        output = {"output.times": times, "fem.small_fractions": False}
        return self.model.changes(point) | node | output

    def _case(self, point: Array, node: dict[str, float], condition: Condition) -> Any:
        changes = self._changes(point, node, self._times[condition])
        return case_for(self._mesh(condition), self.model.case, changes)

    def _mesh(self, condition: Condition) -> ForDensities:
        if condition not in self._meshes:
            median = float(self.model.quantiles(self._near, condition, 0.5))
            times = [self._times[condition][0], median]
            if self.model.case.changes_in_time:  # the later medium needs resolving too
                times.append(self._times[condition][1])
            case = self.model.case.updated(self._changes(self._near, condition.changes, times))
            has_tails = self.model.outliers_at(self._near) < _ENOUGH_OUTLIERS
            self._meshes[condition] = for_densities(case, self._finer, has_tails)
        return self._meshes[condition]

    def _first_solve(self, point: Array) -> tuple[Any, Case]:
        condition = self._conditions[0]
        return self._mesh(condition), self._case(point, condition.changes, condition)

    def _interpolation(self, condition: Condition) -> Interpolation:
        """Return a condition's interpolation. On all but the first meshes, its error is checked."""
        found, allowed = Interpolation(condition), _INTERPOLATION_ERROR / len(self._conditions)
        while self._finer and condition.ranges and len(found.nodes) < _ENOUGH_NODES:
            if self.interpolation_error(self._near, [found]) < allowed:
                break
            found = found.doubled
        return found

    def interpolation_error(self, point: Array, chosen: Sequence[Interpolation] = ()) -> float:
        """Return the sum over all particles of how far twice the degree would change their ln L."""
        total = 0.0
        for each in chosen or self.interpolations:
            pair = self.predictions(point, [each, each.doubled])
            own, better = (np.concatenate(prediction.log_terms()) for prediction in pair)
            total += float(each.condition.counts @ np.abs(own - better))
        return total

    def _earliest(self, point: Array, condition: Condition) -> float:
        """Return the time back to which a condition's densities have to be relatively right."""
        if self.model.outliers_at(point) >= _ENOUGH_OUTLIERS:
            return math.inf
        times = self.model.passage_times(point, condition)[0]
        return float(times[times > 0].min(initial=math.inf))

    def _solved(self, job: _Job) -> ArrivalDensity | Exception:
        mesh, places = self._mesh(job.condition), job.condition.places
        try:
            case = self._case(job.point, job.node, job.condition)
            return mesh.density(case, job.earliest, places if len(places) else None)
        except (InputError, ComputationError) as error:  # the limits may reach too far
            return error

    def _key(self, point: Array, condition: Condition, node: dict[str, float]) -> Any:
        return point[self.needs_a_solve].tobytes(), condition, *node.values()

    def _solve(self, points: list[Array], interpolations: Sequence[Interpolation]) -> None:
        """Solve at every node for each point, unless a solve that is kept will do."""
        for_a_point = max(sum(len(each.nodes) for each in interpolations), len(self._conditions))
        if len(self._densities) > _KEPT_POINTS * for_a_point:
            self._densities.clear()
            self._jobs.clear()
        new = {}
        # The solves of one condition follow each other, while what they share is in the cache.
        for each, point in product(interpolations, points):
            earliest = self._earliest(point, each.condition)
            for node in each.nodes:
                key = self._key(point, each.condition, node)
                if key not in self._jobs or earliest < self._jobs[key].earliest:
                    # It reaches a little further back, so that it serves other delays too.
                    new[key] = self._jobs[key] = _Job(point, each.condition, node, 0.8 * earliest)
        solved = parallel_map(self._comm, self._solved, [*new.values()])
        self._densities |= zip(new, solved, strict=True)

    def predictions(
        self, point: Array, chosen: Sequence[Interpolation] = ()
    ) -> list[ConditionPrediction]:
        """Return the prediction for each condition, or raise why there is none."""
        self._solve([point], chosen or self.interpolations)
        return [self._predicted(point, each) for each in chosen or self.interpolations]

    def _predicted(self, point: Array, interpolation: Interpolation) -> ConditionPrediction:
        """Return a condition's prediction from its solves, or raise the error of one."""
        model, condition, at_nodes = self.model, interpolation.condition, []
        recording = model.outliers_at(point), model.outliers_end, condition.window
        for node in interpolation.nodes:
            density = self._densities[self._key(point, condition, node)]
            if isinstance(density, Exception):
                raise density
            at_nodes.append(Prediction(density, 0.0, *recording, condition.unseen))
        return ConditionPrediction(interpolation, at_nodes, model.delays(point, condition))

    def require(self, point: Array) -> None:
        if len(jumps := self._jump_times(point)):
            self._refuse_moving_jumps(point, jumps)

    def _jump_times(self, point: Array) -> Array:
        """Return the recorded times at which a rate jumps, for the rows that have exact times."""
        found = [
            np.mean(delay) + rate.jump_times
            for each in self.predictions(point)
            for rows, delay in zip(each.condition.rows, each.delays, strict=True)
            if not (rows.are_bins or rows.end.is_open)
            for rate in (each.in_the_middle.density.rates[sink] for sink in rows.end.sinks)
            if isinstance(rate, PiecewiseCurve)
        ]
        return np.concatenate([[], *found])

    def _refuse_moving_jumps(self, point: Array, jumps: Array) -> None:
        """Refuse a key that moves a jump. ln L jumps too, whenever that passes an arrival."""
        model = self.model
        is_high = 2 * point > model.lower + model.upper
        moves = np.diag(np.where(is_high, -_NUDGE, _NUDGE) * (model.upper - model.lower))
        for key, moved in zip(model.keys, point + moves, strict=False):
            others = unless_impossible(partial(self._jump_times, moved))
            if others is not None and len(new := np.setdiff1d(others, jumps)):
                raise InputError(
                    f"The rate of arrival jumps at t = {new[0]:.4g}, and {key} moves that jump, so "
                    "ln L has no slope to follow. Round the times to bins that hold some tens of "
                    "arrivals there, and give their width, as in Arrivals(data, width=0.01)."
                )

    def terms(self, points: list[Array]) -> list[Array | None]:
        """Return ln L of one particle of each row, or None at a point that is not possible."""
        self._solve([point for point in points if self._has_a_delay(point)], self.interpolations)
        return [self._terms_at(point) for point in points]

    def _terms_at(self, point: Array) -> Array | None:
        if not self._has_a_delay(point):
            return None
        predictions = unless_impossible(
            lambda: [self._predicted(point, each) for each in self.interpolations]
        )
        if predictions is None:
            return None
        terms = np.concatenate([group for each in predictions for group in each.log_terms()])
        return terms if np.isfinite(terms).all() else None

    def _has_a_delay(self, point: Array) -> bool:
        """Return whether the delay's formula is finite for every row at this point."""
        return not self.model.delay.parameters or bool(
            unless_impossible(lambda: [self.model.delays(point, c) for c in self._conditions])
        )
