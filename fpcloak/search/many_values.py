"""Descend over the values of maps, with adjoint gradients and a penalty on roughness."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from scipy.optimize import OptimizeResult, minimize, nnls

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.repeated.discretisation import FixedMesh
from fpcloak.model.case import Case
from fpcloak.runtime.mpi import on_root
from fpcloak.search.design_search import LAST_NORM, Descent, DescentTask, Ending, Note, Problem
from fpcloak.search.goals import CLOAKING, MEAN_TIME, SHARE
from fpcloak.search.gradients import linearised, target_of
from fpcloak.search.scan import FIRST_PROBE, Scan, Trial, Trials, differences
from fpcloak.search.unknowns import unless_impossible

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# A first guess may be flat, so the mesh follows the maps' pixels and not their values. In 1D
# cells cost next to nothing.
_PIXELS_IN_A_CELL, _PIXELS_ON_A_LINE, _DEGREE, _LARGEST_CELL = 3.0, 0.25, 4, 0.25
# A round has gained nothing below this part of the merit. It ends once so many iterations
# together have gained a tenth of that.
_LEAST_GAIN, _LATEST_ITERATIONS = 1e-3, 10
# A map is idle if changing it all by its reach would change this part of the objective.
_IDLE = 1e-9
# A short step, for the size of a value, and how many gradients are kept to judge one.
_SHORT_STEP, _REMEMBERED = 0.003, 50
_WITHOUT_PENALTY = 20  # steps
_OUT_OF_STEPS = 1  # L-BFGS-B's status


@dataclass(frozen=True, eq=False)
class _Slope:
    """A slope holds the penalised objective and its gradient at a trial.

    ``of_objective`` is the gradient without the penalty.
    """

    trial: Trial
    value: float
    gradient: Array
    of_objective: Array


class Penalised:
    """This evaluates the objective over its first value, plus the roughness, on one fixed mesh.

    ``norm`` stands for the largest mismatch. ``steps`` are those of the single ``numbers``.
    """

    def __init__(self, problem: Problem, start: Array, finer: int) -> None:
        self._problem, self._unknowns, self.norm = problem, problem.unknowns, 2
        self.has_penalty = True
        parts = zip(self._unknowns.each, self._unknowns.slices, strict=True)
        self.numbers = [part.start for unknown, part in parts if not unknown.map]
        self.steps = FIRST_PROBE * problem.sizes(start)[self.numbers]
        case = self._unknowns.case_at(start)
        self.mesh = FixedMesh(self._resolving_pixels(case, finer), whole_potential=True)
        self._target = target_of(problem.goal, case, problem.free(start, case))

    def _resolving_pixels(self, case: Case, finer: int) -> Case:
        """Return the case with a degree and a mesh size that resolve the free maps."""
        maps = self._problem.roughness.maps
        pixel = min(self._unknowns.grid(each, each.guess).pixel.min() for each, *_ in maps)
        pixels = _PIXELS_ON_A_LINE if case.box.dimension == 1 else _PIXELS_IN_A_CELL
        largest = float(min(pixels * pixel, _LARGEST_CELL * case.box.length_scale))
        size = None if case.fem.mesh else case.fem.mesh_size or largest
        degree = (case.fem.degree or _DEGREE) + finer
        return replace(case, fem=replace(case.fem, mesh_size=size, degree=degree))

    def _linearised(self, point: Array) -> Any:
        goal, case = self._problem.goal, self._unknowns.case_at(point)
        free = self._problem.free(point, case)
        return linearised(self.mesh, case, goal, free.arrival if free else self._target)

    def _trial(self, point: Array, residuals: Array) -> Trial:
        outputs = np.log(residuals) if self._problem.goal.kind == MEAN_TIME else residuals
        return Trial(point, residuals, self._problem.merit(point, residuals), outputs)

    def trial(self, point: Array) -> Trial | None:
        """Return the objective without its gradient, or None for an impossible case."""

        def solved() -> Trial:
            with self._linearised(point) as found:
                return self._trial(point, found.residuals)

        return unless_impossible(solved)

    def slope(self, point: Array) -> _Slope:
        """Return the objective with its gradient in the unit cube."""
        problem, gradient = self._problem, np.zeros(len(point))
        with self._linearised(point) as found:
            value, weights = problem.goal.smooth_value(found.residuals, self.norm)
            by_maps = found.by_maps(weights, self._unknowns.fields_at(point))
        trial = self._trial(point, found.residuals)
        for (unknown, part, order), on_grid in zip(problem.roughness.maps, by_maps, strict=True):
            if on_grid is None:
                raise InputError(f"{unknown.path} acts nowhere, since later regions cover it.")
            in_order = np.bincount(order.ravel(), on_grid.ravel(), unknown.guess.size)
            gradient[part] = in_order * unknown.span
        trials, one_side = Trials(self.trial, MPI.COMM_SELF), np.zeros(len(self.numbers), bool)
        slopes = differences(trials, trial, self.numbers, self.steps, one_side)[0]
        gradient[self.numbers] = slopes @ weights
        value, gradient = value / problem.unit, gradient / problem.unit
        penalty, of_penalty = problem.roughness(point) if self.has_penalty else (0.0, 0.0)
        return _Slope(trial, value + penalty, gradient + of_penalty, gradient)

    def __call__(self, point: Array) -> tuple[float, Array]:
        found = self.slope(point)
        return found.value, found.gradient


def by_adjoint(problem: Problem, task: DescentTask, comm: "Intracomm", note: Note) -> Descent:
    """Return what one round over maps finds. It is collective, but one rank does the work."""
    return on_root(comm, lambda: _MapDescent(problem, task, note).run())


class _MapDescent:
    """This runs one round of L-BFGS-B over the free maps and numbers, on one rank."""

    def __init__(self, problem: Problem, task: DescentTask, note: Note) -> None:
        self._problem, self._task, self._note = problem, task, note
        self._penalised = Penalised(problem, task.start.point, task.finer)
        self._penalised.norm = LAST_NORM
        self._first = self._penalised.slope(task.start.point)
        self._path, self._evaluations = [self._first.trial], 0
        self._sizes = problem.sizes(task.start.point)

    def run(self) -> Descent:
        """Probe the single numbers, descend, and return the path of ever better points."""
        problem, task, start = self._problem, self._task, self._first.trial
        idle, blocked = self._scan_numbers()
        point, steps = self._path[-1].point, task.steps
        if problem.goal.kind == CLOAKING and task.is_first:  # the sum of squares is smoother
            point = self._minimised(point, 2, round(steps / 2))[0]
            steps -= min(self._evaluations, round(steps / 2))
        ending = self._minimised(point, LAST_NORM, steps)[1]
        steps = self._evaluations
        if not self._has_gained:
            # On a plateau the penalty hides the objective's slope, so follow that alone.
            self._minimised(start.point, LAST_NORM, _WITHOUT_PENALTY, has_penalty=False)
        path = self._path[1:] if self._has_gained else []
        return Descent(
            at_start=problem.goal.value(start.residuals),
            path=[(trial.point, problem.goal.value(trial.residuals)) for trial in path],
            steps=steps,
            ending=ending,
            idle=idle + self._idle_maps(),
            blocked=blocked,
        )

    def _least_gain(self, trial: Trial) -> float:
        """Return the gain that counts. A share near 1 is measured by what it lacks."""
        problem = self._problem
        penalty = problem.roughness(trial.point)[0]
        size = abs(trial.merit - penalty)
        if problem.goal.kind == SHARE:
            size = min(size, max(1 - trial.residuals[0], _IDLE) / problem.unit)
        return _LEAST_GAIN * (size + penalty)

    @property
    def _has_gained(self) -> bool:
        start, best = self._path[0], self._path[-1]
        return start.merit - best.merit > self._least_gain(start)

    def _keep_if_better(self, trial: Trial | None) -> None:
        if trial and trial.merit < self._path[-1].merit:
            self._path.append(trial)
            self._note(trial.point)

    def _scan_numbers(self) -> tuple[list[str], list[str]]:
        """Probe the single numbers for their scales. Return the idle keys and the blocked ones."""
        if not (numbers := self._penalised.numbers):
            return [], []
        trials = Trials(self._penalised.trial, MPI.COMM_SELF)
        remeshes = np.zeros(len(numbers), bool)
        scan = Scan(self._problem, self._task, trials, self._first.trial, numbers, remeshes)
        self._penalised.steps, self._sizes[numbers] = scan.steps, scan.large_steps
        for trial in scan.better_trials():
            self._keep_if_better(trial)
        keys = np.array([each.key for each in self._problem.unknowns.each if not each.map])
        return keys[scan.is_idle].tolist(), keys[scan.is_blocked].tolist()

    def _idle_maps(self) -> list[str]:
        changes = np.abs(self._first.of_objective) * self._sizes * self._problem.unit
        least = _IDLE * abs(self._task.start.objective)
        maps = self._problem.roughness.maps
        return [unknown.key for unknown, part, _ in maps if changes[part].sum() <= least]

    def _minimised(
        self, start: Array, norm: int, steps: int, has_penalty: bool = True
    ) -> tuple[Array, Ending]:
        """Return where L-BFGS-B stops, and why. Its own tests of convergence are not used."""
        penalised = self._penalised
        low, high = self._task.limits if has_penalty else (0 * start, 0 * start + 1)
        is_known = has_penalty and norm == LAST_NORM and start is self._first.trial.point
        penalised.norm, penalised.has_penalty = norm, has_penalty
        first = self._first if is_known else unless_impossible(lambda: penalised.slope(start))
        if first is None:
            return self._path[-1].point, Ending.STALLED
        # The first step is the gradient. It is scaled to change each value by about a tenth.
        sizes = self._sizes * np.sqrt(len(start)) / 10
        unit = float(np.linalg.norm(self._free_to_move(first) * sizes))
        if not unit > 0:
            return start, Ending.SETTLED
        is_mismatch = self._problem.goal.kind == CLOAKING
        if is_mismatch:  # it cannot fall below 0, so a longer step would be too long
            unit *= max(unit / first.value, 1)
        latest, values, is_settled, seen = first, [first.value], False, deque([first], _REMEMBERED)

        def scaled(moves: Array) -> tuple[float, Array]:
            point = np.clip(start + moves * sizes, low, high)
            found = unless_impossible(lambda: penalised.slope(point)) if moves.any() else first
            self._evaluations += 1
            if found is None:  # any value above the first makes the line search step back
                return 1.0, np.zeros(len(point))
            nonlocal latest
            seen.append(found)
            latest = found if found.value < latest.value else latest
            self._keep_if_better(found.trial)
            rise, gradient = found.value - first.value, found.gradient * sizes
            if is_mismatch:  # a norm is a cone, and its square suits a quadratic model better
                ratio = found.value / first.value
                rise, gradient = rise * (ratio + 1) / 2, gradient * ratio
            return rise / unit, gradient / unit

        def stop_if_done(intermediate_result: OptimizeResult) -> None:
            nonlocal is_settled
            values.append(latest.value)
            if len(values) > _LATEST_ITERATIONS:
                gain = values[-_LATEST_ITERATIONS - 1] - values[-1]
                is_settled = gain < self._least_gain(latest.trial) / 10
            if is_settled or (self._has_gained and self._is_out_of_reach(latest.trial.point)):
                raise StopIteration

        found = minimize(
            scaled,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            bounds=np.transpose([low - start, high - start]) / sizes[:, None],
            callback=stop_if_done,
            options={"maxfun": steps, "maxiter": steps, "maxcor": 50, "ftol": 0, "gtol": 0},
        )
        # Whatever SciPy says, a point is an optimum if no short step can gain anything.
        if self._promised_gain(latest, seen) <= self._least_gain(latest.trial):
            return latest.trial.point, Ending.SETTLED
        if found.status == _OUT_OF_STEPS:
            return latest.trial.point, Ending.OUT_OF_STEPS
        return latest.trial.point, Ending.SETTLED if is_settled else Ending.STALLED

    def _promised_gain(self, at: _Slope, seen: Iterable[_Slope]) -> float:
        """Return what a short step could gain, by the shortest mean of the gradients nearby.

        A map's spline is limited against overshoots, so an optimum may lie on a kink. There the
        gradients on either side are not 0, but cancel.
        """
        short = _SHORT_STEP * self._sizes
        nearby = [each for each in seen if (abs(each.trial.point - at.trial.point) <= short).all()]
        gains = np.transpose([self._free_to_move(each) * short for each in [at, *nearby]])
        scale = np.abs(gains).max() or 1.0
        matrix = np.vstack([gains / scale, np.ones(gains.shape[1])])
        weights = nnls(matrix, np.eye(1, len(matrix), len(gains))[0], maxiter=100 * _REMEMBERED)[0]
        return float(np.abs(gains @ weights).sum() / weights.sum())

    def _free_to_move(self, slope: _Slope) -> Array:
        """Return the gradient, but for the values that it presses against their limits."""
        point, gradient, near = slope.trial.point, slope.gradient, 1e-9 * self._sizes
        is_held = np.where(gradient > 0, point <= near, point >= 1 - near)
        return np.where(is_held, 0.0, gradient)

    def _is_out_of_reach(self, point: Array) -> bool:
        moves = np.abs(point - self._task.start.point)
        return bool(((moves >= 0.999 * self._task.reach) & (point > 0) & (point < 1)).any())
