"""Evaluate the likelihood of each row of the data, on discretisations that stay fixed."""

import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.fixed.discretisation import Discretisation, discretised
from fpcloak.model.answers.arrival_density import ArrivalDensity
from fpcloak.model.case import Case
from fpcloak.search.fit_model import FitModel
from fpcloak.search.prediction import Prediction
from fpcloak.search.ranks import parallel_map

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# With this share of outliers, no row's likelihood depends on the far tail.
_ENOUGH_OUTLIERS = 1e-3
# The elements resolve all from well before the time by which this share has arrived.
_EARLY = 0.05
# The solves of so many points are kept.
_KEPT_POINTS = 200


class _Job(NamedTuple):
    """A job is one solve, whose densities are to be relatively right back to ``earliest``."""

    point: Array
    condition: int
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
        self._first = [float(model.quantiles(near, c, _EARLY)) / margin for c in self._conditions]
        self._meshes: dict[int, Discretisation] = {}
        self._densities: dict[Any, ArrivalDensity | Exception] = {}
        self._jobs: dict[Any, _Job] = {}
        self.is_rough = np.array(parallel_map(comm, self._needs_a_new_mesh, range(len(near))))

    def sizes(self, point: Array) -> Array:
        return self.model.sizes(point)

    def _case(self, point: Array, number: int, last: float | None = None) -> Case:
        """Return the case of one condition at a point, with output times that span its data."""
        condition, first = self._conditions[number], self._first[number]
        # The densities go on to the data's last time, which a delay below 0 puts later.
        least_delay = min(np.min(delay) for delay in self.model.delays(self._near, condition))
        window_end = self.model.data.window[1]
        end = window_end if window_end < math.inf else condition.last_time
        times = [first, last or end - min(least_delay, 0)]
        changes = {"output.times": times, "fem.small_fractions": False}
        return self.model.case_at(point, condition.changes | changes)

    def _mesh(self, number: int) -> Discretisation:
        if number not in self._meshes:
            median = float(self.model.quantiles(self._near, self._conditions[number], 0.5))
            self._meshes[number] = discretised(self._case(self._near, number, median), self._finer)
        return self._meshes[number]

    def _needs_a_new_mesh(self, coordinate: int) -> bool:
        """Return whether a small move of one coordinate cannot keep the fixed mesh."""
        if not self.needs_a_solve[coordinate]:
            return False
        low, at, high = (each[coordinate] for each in (self.lower, self._near, self.upper))
        size = max(self.sizes(self._near)[coordinate], self.model.case.box.length_scale)
        moved, mesh = self._near.copy(), self._mesh(0)
        moved[coordinate] += math.copysign(0.002 * min(size, high - low), low + high - 2 * at)
        try:
            return not mesh.follows(self._case(moved, 0))
        except InputError:  # then the outlines have not merely moved
            return False

    def _earliest(self, point: Array, number: int) -> float:
        """Return the time back to which a condition's densities have to be relatively right."""
        if self.model.least_outliers >= _ENOUGH_OUTLIERS:
            return math.inf
        times = self.model.passage_times(point, self._conditions[number])[0]
        return float(times[times > 0].min(initial=math.inf))

    def _solved(self, job: _Job) -> ArrivalDensity | Exception:
        mesh, places = self._mesh(job.condition), self._conditions[job.condition].places
        try:
            case = self._case(job.point, job.condition)
            return mesh.density(case, job.earliest, places if len(places) else None)
        except (InputError, ComputationError) as error:  # the limits may reach too far
            return error

    def densities(self, points: list[Array]) -> list[list[ArrivalDensity | Exception]]:
        """Return the solve of each condition at each point, or why there is none."""
        numbers = range(len(self._conditions))
        if len(self._densities) > _KEPT_POINTS * len(numbers):
            self._densities.clear()
            self._jobs.clear()
        keys = [[(point[self.needs_a_solve].tobytes(), n) for n in numbers] for point in points]
        new = {}
        for point, own in zip(points, keys, strict=True):
            for number, key in enumerate(own):
                earliest = self._earliest(point, number)
                if key not in self._jobs or earliest < self._jobs[key].earliest:
                    # It reaches a little further back, so that it serves other delays too.
                    new[key] = self._jobs[key] = _Job(point, number, 0.8 * earliest)
        self._densities |= zip(
            new, parallel_map(self._comm, self._solved, [*new.values()]), strict=True
        )
        return [[self._densities[key] for key in own] for own in keys]

    def predictions(self, point: Array) -> list[list[Prediction]]:
        """Return the prediction for each group of rows of each condition, or raise why not."""
        return self._predicted(point, self.densities([point])[0])

    def _predicted(self, point: Array, densities: list[Any]) -> list[list[Prediction]]:
        """Return each condition's predictions from its density, or raise its solve's error."""
        model, found = self.model, []
        recording = model.outliers_at(point), model.outliers_end, model.data.window
        for density, condition in zip(densities, self._conditions, strict=True):
            if isinstance(density, Exception):
                raise density
            delays = model.delays(point, condition)
            found.append([Prediction(density, d, *recording, condition.unseen) for d in delays])
        return found

    def terms(self, points: list[Array]) -> list[Array | None]:
        """Return ln L of one particle of each row, or None at a point that is not possible."""
        possible = [point for point in points if self._has_a_delay(point)]
        found = {}
        for point, densities in zip(possible, self.densities(possible), strict=True):
            if not any(isinstance(density, Exception) for density in densities):
                predicted = [each for own in self._predicted(point, densities) for each in own]
                terms = np.concatenate(
                    [*map(Prediction.log_terms, predicted, self.model.data.rows)]
                )
                found[point.tobytes()] = terms if np.isfinite(terms).all() else None
        return [found.get(point.tobytes()) for point in points]

    def _has_a_delay(self, point: Array) -> bool:
        """Return whether the delay's formula is finite for every row at this point."""
        if not self.model.delay.parameters:
            return True
        try:
            for condition in self._conditions:
                self.model.delays(point, condition)
        except InputError:
            return False
        return True
