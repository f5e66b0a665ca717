"""Predict the values of a curve or a movie, on discretisations that stay fixed."""

from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.model.case import Case
from fpcloak.search.fit_model import FitModel
from fpcloak.search.least_squares import LeastSquares
from fpcloak.search.measurement import Run
from fpcloak.search.ranks import parallel_map
from fpcloak.search.solves import LikelihoodPart, case_for

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# The predictions of the latest points are kept, up to about so many numbers.
_KEPT_NUMBERS, _FEWEST_KEPT = 2e7, 20


class MeasuredLikelihood(LikelihoodPart):
    """Its terms are the predicted layers of the model's measurement with some ``number``.

    ``earlier`` has the fitted values of the last round of the search, if there was one.
    """

    def __init__(
        self,
        model: FitModel,
        of_case: Collection[str],
        near: Array,
        finer: int,
        comm: "Intracomm",
        number: int,
        earlier: Array | None,
    ) -> None:
        super().__init__(model, of_case, near, finer, comm)
        self.measurement, self._keys = model.measurements[number], model.linear_keys[number]
        self.runs, self._prepared = self.measurement.runs, self.measurement.prepared(model.case)
        self._earlier = None if earlier is None else self.by_run(earlier)
        self._meshes: dict[int, Any] = {}
        self._kept: dict[bytes, Array | Exception] = {}
        self._is_seen = ~np.isnan(self._flat([run.values for run in self.runs]))

    def by_run(self, flat: Array) -> list[Array]:
        """Return what has a row for each value as [time][place], for each run."""
        parts = np.split(flat, np.cumsum([run.values.size for run in self.runs])[:-1])
        pairs = zip(parts, self.runs, strict=True)
        return [part.reshape(run.values.shape + flat.shape[1:]) for part, run in pairs]

    def _flat(self, of_runs: list[Any]) -> Array:
        pairs = zip(of_runs, self.runs, strict=True)
        return np.concatenate(
            [np.broadcast_to(own, run.values.shape).ravel() for own, run in pairs]
        )

    def least_squares(self, first_row: int) -> LeastSquares:
        """Return what compares the data with the terms, which start at a row of all terms."""
        values, layers = self._flat([run.values for run in self.runs]), self.measurement.layers
        rows = slice(first_row, first_row + len(layers) * len(values))
        observed = np.where(self._is_seen, values, 0.0)
        found = LeastSquares(rows, layers, observed, 1.0 * self._is_seen, self._keys, 0.0)
        return self._weighted(found, [1.0 if r.sigma is None else r.sigma for r in self.runs])

    def reweighted(self, squares: LeastSquares, terms: Array) -> LeastSquares:
        """Return the comparison with the weights that the fitted values ask for, if they do."""
        fitted = self.by_run(squares.solved(terms).fitted)
        sigmas = list(map(self.measurement.relative_sigma, self.runs, fitted))
        return squares if sigmas[0] is None else self._weighted(squares, sigmas)

    def _weighted(self, squares: LeastSquares, sigmas: list[Any]) -> LeastSquares:
        """Return the comparison with these sigmas. No noise is less than the solver's error."""
        weights = np.divide(
            1, self._flat(sigmas), np.zeros(len(self._is_seen)), where=self._is_seen
        )
        seen = squares.observed[self._is_seen]
        error = (self._prepared.fem.tolerance or 0.0) * (seen.std() or abs(seen[0]) or 1.0)
        floor = float(error * np.median(weights[self._is_seen])) ** 2
        return replace(squares, weights=weights, floor=floor)

    def times(self, point: Array, run: Run) -> Array:
        """Return a run's times after the delay, which are 0 before it."""
        delay = self.model.delay_of(run, self.model.values(point) | run.changes)
        return np.maximum(run.times - delay, 0.0)

    def changes(self, point: Array, run: Run) -> dict[str, Any]:
        """Return what gives the case at a point, with output times that span the run's."""
        times = np.unique(self.times(point, run))
        later = times[times > 0]
        if not len(later):
            raise InputError(
                f"No time of {self.measurement.name} comes after the start, which is at 0 or at "
                "the delay. Check the times, and the delay or its first guess."
            )
        # A delay may put one time as near to the start as it likes.
        early = max(later[0], np.diff(later[:2]).sum() / 2)
        output = {"output.times": sorted({float(early), float(later[-1])})}
        changes = self.model.changes(point) | run.changes_in(self._prepared)
        return changes | output | {"fem.small_fractions": False}

    def solve_of(self, point: Array, number: int) -> tuple[Any, Case, Array]:
        """Return the mesh, the case and the times with which a run is predicted at a point."""
        run, measurement = self.runs[number], self.measurement
        if number not in self._meshes:
            mesh = measurement.mesh(self.case_at(self._near, run), self._finer)
            if self._earlier:
                mesh = measurement.knowing_noise(mesh, run, self._earlier[number])
            self._meshes[number] = mesh
        mesh = self._meshes[number]
        return (
            mesh,
            case_for(mesh, self._prepared, self.changes(point, run)),
            self.times(point, run),
        )

    def case_at(self, point: Array, run: Run) -> Case:
        return self._prepared.updated(self.changes(point, run))

    def _first_solve(self, point: Array) -> tuple[Any, Case]:
        return self.solve_of(point, 0)[:2]

    def _predicted(self, job: tuple[Array, int]) -> Array | Exception:
        try:
            values = self.measurement.predict(*self.solve_of(*job))
        except (InputError, ComputationError) as error:  # the limits may reach too far
            return error
        return np.reshape(values, (len(self.measurement.layers), -1))

    def _joined(self, of_runs: list[Any]) -> Array | Exception:
        if errors := [each for each in of_runs if isinstance(each, Exception)]:
            return errors[0]
        terms = np.where(self._is_seen, np.hstack(of_runs), 0.0).ravel()
        if np.isfinite(terms).all():
            return terms
        return ComputationError(f"The model of {self.measurement.name} is not finite here.")

    def _solved(self, points: list[Array]) -> list[Array | Exception]:
        most = max(_KEPT_NUMBERS / len(self._is_seen) / len(self.measurement.layers), _FEWEST_KEPT)
        while len(self._kept) > most:
            del self._kept[next(iter(self._kept))]
        new = {point.tobytes(): point for point in points if point.tobytes() not in self._kept}
        jobs = [(point, number) for point in new.values() for number in range(len(self.runs))]
        solved = iter(parallel_map(self._comm, self._predicted, jobs))
        self._kept |= {key: self._joined([next(solved) for _ in self.runs]) for key in new}
        return [self._kept[point.tobytes()] for point in points]

    def terms(self, points: list[Array]) -> list[Array | None]:
        return [None if isinstance(each, Exception) else each for each in self._solved(points)]

    def require(self, point: Array) -> None:
        if isinstance(found := self._solved([point])[0], Exception):
            raise found
