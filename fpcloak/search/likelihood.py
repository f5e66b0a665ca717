"""Evaluate the likelihood of each row of the data, on discretisations that stay fixed."""

import math
from collections.abc import Collection, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.repeated.discretisation import Discretisation
from fpcloak.fem.repeated.fixed_line import FixedLine, for_densities
from fpcloak.model.answers.arrival_density import ArrivalDensity
from fpcloak.model.case import Case
from fpcloak.search.fit_model import FitModel
from fpcloak.search.interpolation import Interpolation
from fpcloak.search.observations import Condition
from fpcloak.search.prediction import ConditionPrediction, Prediction
from fpcloak.search.ranks import parallel_map
from fpcloak.search.unknowns import unless_impossible

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# With this share of outliers, no row's likelihood depends on the far tail.
_ENOUGH_OUTLIERS = 1e-3
# The elements resolve all from well before the time by which this share has arrived.
_EARLY = 0.05
# The solves of so many points are kept.
_KEPT_POINTS = 200
# An interpolation may change ln L by this much. It is not doubled once it has so many nodes.
_INTERPOLATION_ERROR, _ENOUGH_NODES = 0.01, 30


class _Job(NamedTuple):
    """A job is one solve, whose densities are to be relatively right back to ``earliest``."""

    point: Array
    condition: Condition
    node: dict[str, float]
    earliest: float


class Likelihood:
    """This evaluates ln L on meshes that suit the point ``near``, made ``finer`` by some steps.

    ``of_case`` names the parameters that a solve depends on. All its methods are collective.
    """

    def __init__(
        self, model: FitModel, of_case: Collection[str], near: Array, finer: int, comm: "Intracomm"
    ) -> None:
        self.model, self._conditions, self._comm = model, model.data.conditions, comm
        self.counts, self.lower, self.upper = model.data.counts, model.lower, model.upper
        self._near, self._finer = near, finer
        self._unused = {f"parameters.{n}" for n in model.case.parameters if n not in of_case}
        paths = [unknown.path for unknown in model.unknowns.each]
        self.needs_a_solve = np.array([path not in ("", *self._unused) for path in paths])
        # A first guess of the delay may be well short, and leave less time than it seems to.
        margin = 16 if not (self.needs_a_solve.all() or finer) else 3 + finer
        self._times = {each: self._time_span(each, margin) for each in self._conditions}
        self._meshes: dict[Condition, Discretisation | FixedLine] = {}
        self._densities: dict[Any, ArrivalDensity | Exception] = {}
        self._jobs: dict[Any, _Job] = {}
        self.is_rough = np.array(parallel_map(comm, self._needs_a_new_mesh, range(len(near))))
        self.interpolations = [self._interpolation(each) for each in self._conditions]

    def sizes(self, point: Array) -> Array:
        return self.model.sizes(point)

    def _time_span(self, condition: Condition, margin: float) -> list[float]:
        """Return the first and the last time after the delay that a condition's solves cover."""
        # The densities go on to the data's last time, which a delay below 0 puts later.
        least_delay = min(np.min(delay) for delay in self.model.delays(self._near, condition))
        window_end = self.model.data.window[1]
        end = window_end if window_end < math.inf else condition.last_time
        early = float(self.model.quantiles(self._near, condition, _EARLY))
        return [early / margin, end - min(least_delay, 0)]

    def _changes(self, point: Array, node: dict[str, float], times: list[float]) -> dict[str, Any]:
        output = {"output.times": times, "fem.small_fractions": False}
        return self.model.changes(point) | node | output

    def _case(self, point: Array, node: dict[str, float], condition: Condition) -> Case:
        """Return the case to solve at a point, which a fixed line needs no survey of."""
        case, changes = self.model.case, self._changes(point, node, self._times[condition])
        is_line = isinstance(self._mesh(condition), FixedLine)
        return case._nearby(changes) if is_line else case.updated(changes)

    def _mesh(self, condition: Condition) -> Discretisation | FixedLine:
        if condition not in self._meshes:
            median = float(self.model.quantiles(self._near, condition, 0.5))
            times = [self._times[condition][0], median]
            case = self.model.case.updated(self._changes(self._near, condition.changes, times))
            has_tails = self.model.outliers_at(self._near) < _ENOUGH_OUTLIERS
            self._meshes[condition] = for_densities(case, self._finer, has_tails)
        return self._meshes[condition]

    def _needs_a_new_mesh(self, coordinate: int) -> bool:
        """Return whether a small move of one coordinate cannot keep the fixed mesh."""
        if not self.needs_a_solve[coordinate]:
            return False
        low, at, high = (each[coordinate] for each in (self.lower, self._near, self.upper))
        size = max(self.sizes(self._near)[coordinate], self.model.case.box.length_scale)
        moved, condition = self._near.copy(), self._conditions[0]
        mesh = self._mesh(condition)
        moved[coordinate] += math.copysign(0.002 * min(size, high - low), low + high - 2 * at)
        case = partial(self._case, moved, condition.changes, condition)
        # If the case is refused, its outlines have not merely moved.
        return unless_impossible(lambda: mesh.follows(case())) is False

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
        for point, each in product(points, interpolations):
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
        recording = model.outliers_at(point), model.outliers_end, model.data.window
        for node in interpolation.nodes:
            density = self._densities[self._key(point, condition, node)]
            if isinstance(density, Exception):
                raise density
            at_nodes.append(Prediction(density, 0.0, *recording, condition.unseen))
        return ConditionPrediction(interpolation, at_nodes, model.delays(point, condition))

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
