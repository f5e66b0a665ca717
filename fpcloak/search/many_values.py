"""A search over the values of maps, with adjoint gradients and a penalty on roughness."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import minimize

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.fixed.discretisation import FixedMesh
from fpcloak.model.case import Case
from fpcloak.runtime.mpi import on_root
from fpcloak.search.design_search import Note, Problem, scale_of, unless_impossible
from fpcloak.search.goals import CLOAKING
from fpcloak.search.gradients import linearised, target_of
from fpcloak.search.team import Differences

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# A first guess may be flat, so the mesh follows the maps' pixels and not their values.
_PIXELS_IN_A_CELL, _DEGREE, _LARGEST_CELL = 3.0, 4, 0.25
# The largest mismatch is approached through these norms, for these shares of the steps.
_NORMS = {2: 0.5, 8: 0.5}


class Penalised:
    """The objective over its first value, plus ``roughness`` times ∫|∇ ln D|² and ∫|∇U|²."""

    def __init__(self, problem: Problem, start: Array, finer: int) -> None:
        self._problem, self._unknowns, self.norm = problem, problem.unknowns, 2
        parts = list(zip(self._unknowns.each, self._unknowns.slices, strict=True))
        self._maps = [
            (unknown, part, self._unknowns.grid_order(unknown))
            for unknown, part in parts
            if unknown.map
        ]
        self._numbers = [(unknown, part.start) for unknown, part in parts if not unknown.map]
        case = self._unknowns.case_at(start)
        self.mesh = FixedMesh(self._resolving_pixels(case, finer), whole_potential=True)
        self._target = target_of(problem.goal, case, problem.free(start, case))
        self.unit = scale_of(problem.goal.value(self.residuals(self._unknowns.guess)))

    def _resolving_pixels(self, case: Case, finer: int) -> Case:
        pixel = min(self._unknowns.grid(each, each.guess).pixel.min() for each, *_ in self._maps)
        largest = float(min(_PIXELS_IN_A_CELL * pixel, _LARGEST_CELL * case.box.length_scale))
        size = None if case.fem.mesh else case.fem.mesh_size or largest
        degree = (case.fem.degree or _DEGREE) + finer
        return replace(case, fem=replace(case.fem, mesh_size=size, degree=degree))

    def _linearised(self, point: Array) -> Any:
        goal, case = self._problem.goal, self._unknowns.case_at(point)
        free = self._problem.free(point, case)
        return linearised(self.mesh, case, goal, free.arrival if free else self._target)

    def residuals(self, point: Array) -> Array:
        with self._linearised(point) as found:
            return found.residuals

    def _measure(self, residuals: Array) -> tuple[float, Array]:
        """With its derivatives in the residuals."""
        goal = self._problem.goal
        if goal.kind != CLOAKING:
            return goal.sign * residuals[0] / self.unit, np.array([goal.sign / self.unit])
        size = np.mean(residuals**self.norm) ** (1 / self.norm) + 1e-300
        return size / self.unit, (residuals / size) ** (self.norm - 1) / len(residuals) / self.unit

    def __call__(self, point: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(point))
        with self._linearised(point) as found:
            value, weights = self._measure(found.residuals)
            by_maps = found.by_maps(weights, self._unknowns.fields_at(point))
        for (unknown, part, order), on_grid in zip(self._maps, by_maps, strict=True):
            if on_grid is None:
                raise InputError(f"{unknown.path} acts nowhere, since later regions cover it.")
            roughness, of_roughness = _roughness(point[part][order] * unknown.span)
            value += self._problem.roughness * roughness
            total = (on_grid + self._problem.roughness * of_roughness) * unknown.span
            gradient[part] = np.bincount(order.ravel(), total.ravel(), unknown.guess.size)
        if numbers := [number for _, number in self._numbers]:
            steps = [unknown.step(point[number]) for unknown, number in self._numbers]

            def many(points: list[Array]) -> list[Array | None]:
                return [found.residuals if at is point else self.residuals(at) for at in points]

            gradient[numbers] = weights @ Differences(numbers, steps, [False] * len(steps)).of(
                many, point
            )
        return value, gradient


def _roughness(values: Array) -> tuple[float, Array]:
    """∫|∇φ|² with the map's longest side as the unit of length, and its gradient."""
    total, gradient = 0.0, np.zeros(values.shape)
    for axis in range(values.ndim):
        steps = np.diff(values, axis=axis)
        total += float((steps**2).sum())
        gradient -= 2 * np.diff(steps, axis=axis, prepend=0, append=0)
    factor = float(max(values.shape)) ** (2 - values.ndim)
    return factor * total, factor * gradient


def by_adjoint(
    problem: Problem, start: Array, finer: int, comm: "Intracomm", note: Note
) -> tuple[Array, float, bool]:
    """The best point, its objective, and whether the search converged. One rank does it."""
    return on_root(comm, lambda: _descend(problem, start, finer, note))


def _descend(problem: Problem, point: Array, finer: int, note: Note) -> tuple[Array, float, bool]:
    penalised = Penalised(problem, point, finer)
    norms = _NORMS if problem.goal.kind == CLOAKING else {2: 1.0}
    if finer:
        norms = {max(norms): 0.15}
    # L-BFGS-B's first step has the length 1, which should be a small change of each value.
    stretch = 10 / np.sqrt(len(point))

    def possible(stretched: Array) -> tuple[float, Array]:
        found = unless_impossible(lambda: penalised(stretched / stretch))
        return (found[0], found[1] / stretch) if found else (1e3, np.zeros(len(point)))

    penalised(point)  # to show what is wrong with the case itself
    for penalised.norm, share in norms.items():
        found = minimize(
            possible,
            point * stretch,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, stretch)] * len(point),
            callback=lambda stretched: note(stretched / stretch),
            options={
                "maxfun": round(share * problem.steps),
                "maxcor": 50,
                "ftol": 1e-7,
                "gtol": 1e-9,
            },
        )
        point = found.x / stretch
    return point, problem.goal.value(penalised.residuals(point)), found.status != 1
