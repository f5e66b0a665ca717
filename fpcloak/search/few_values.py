"""A search over a few numbers, with derivatives by differences."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import least_squares, minimize

from fpcloak.arrays import Array
from fpcloak.fem.fixed.discretisation import discretised
from fpcloak.search.design_search import Note, Problem, scale_of, snapped, unless_impossible
from fpcloak.search.goals import CLOAKING
from fpcloak.search.team import Differences, spread

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_TOLERANCE = 1e-4
# What stands for the residuals of a case that is refused, in units of the first ones.
_REFUSED = 1e3


class _Residuals:
    """In units of the objective at the start. It remembers the best point. It is collective."""

    def __init__(
        self, problem: Problem, start: Array, finer: int, comm: "Intracomm", note: Note
    ) -> None:
        self._problem, self._comm, self._note = problem, comm, note
        unknowns = problem.unknowns
        self._mesh = discretised(unknowns.case_at(start), finer)
        first = self._solved(start)
        self._known: dict[bytes, Array | None] = {start.tobytes(): first}
        self.best, self.value, self.size = start, problem.goal.value(first), len(first)
        self.unit = scale_of(self.value)
        moves = np.where(start < 0.5, 0.002, -0.002) * np.eye(len(start))
        self._remeshes = [not self._mesh.follows(unknowns.case_at(start + move)) for move in moves]

    def _solved(self, point: Array) -> Array:
        problem, case = self._problem, self._problem.unknowns.case_at(point)
        fem = self._mesh.solution(case, whole=bool(problem.goal.function))
        return problem.goal.residuals(case, fem, problem.free(point, case))

    def _many(self, points: list[Array]) -> list[Array | None]:
        new = {point.tobytes(): point for point in points if point.tobytes() not in self._known}
        found = spread(
            self._comm, lambda at: unless_impossible(lambda: self._solved(at)), [*new.values()]
        )
        self._known |= zip(new, found, strict=True)
        return [self._known[point.tobytes()] for point in points]

    def __call__(self, point: Array) -> Array:
        goal, point = self._problem.goal, snapped(point)
        if (residuals := self._many([point])[0]) is None:
            return np.full(self.size, _REFUSED)
        if goal.sign * goal.value(residuals) < goal.sign * self.value:
            self.best, self.value = point, goal.value(residuals)
            self._note(point)
        return goal.sign * residuals / self.unit

    def jacobian(self, point: Array) -> Array:
        point, each = snapped(point), self._problem.unknowns.each
        if self._many([point])[0] is None:
            return np.zeros((self.size, len(point)))
        steps = [unknown.step(at) for unknown, at in zip(each, point, strict=True)]
        found = Differences(list(range(len(point))), steps, self._remeshes).of(self._many, point)
        return self._problem.goal.sign * found / self.unit


def by_differences(
    problem: Problem, start: Array, finer: int, comm: "Intracomm", note: Note
) -> tuple[Array, float, bool]:
    """The best point, its objective, and whether the search converged."""
    residuals, limits = _Residuals(problem, start, finer, comm, note), [(0.0, 1.0)] * len(start)
    if problem.goal.kind != CLOAKING:
        found = minimize(
            lambda point: residuals(point)[0],
            start,
            jac=lambda point: residuals.jacobian(point)[0],
            method="SLSQP",
            bounds=limits,
            options={"maxiter": problem.steps, "ftol": _TOLERANCE**2},
        )
        return residuals.best, residuals.value, bool(found.success)
    # The sum of squares is smooth, and leads to where the largest mismatch is small.
    if not finer:
        least_squares(
            residuals, start, residuals.jacobian, (0, 1), ftol=1e-2, max_nfev=problem.steps
        )
    converged = _lower_the_largest(residuals, limits, problem.steps)
    return residuals.best, residuals.value, converged


def _lower_the_largest(
    residuals: _Residuals, limits: list[tuple[float, float]], steps: int
) -> bool:
    """Minimise a further unknown, which must lie above every residual on either side."""
    start, residuals.unit = residuals.best, scale_of(residuals.value)
    sizes = 1 / np.maximum(np.abs(residuals.jacobian(start)).max(axis=0) / 10, 1)

    def room(unknowns: Array) -> Array:
        found = residuals(start + sizes * unknowns[:-1])
        return unknowns[-1] + np.r_[found, -found]

    def slopes(unknowns: Array) -> Array:
        found = residuals.jacobian(start + sizes * unknowns[:-1]) * sizes
        return np.column_stack([np.vstack([found, -found]), np.ones(2 * len(found))])

    last = np.eye(len(start) + 1)[-1]
    found = minimize(
        lambda unknowns: unknowns[-1],
        last,
        jac=lambda _: last,
        method="SLSQP",
        bounds=[*((np.array(limits) - start[:, None]) / sizes[:, None]), (0, None)],
        constraints={"type": "ineq", "fun": room, "jac": slopes},
        options={"maxiter": steps, "ftol": 10 * _TOLERANCE},
    )
    return bool(found.success)
