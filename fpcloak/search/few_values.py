"""Descend over a few numbers, with scales from probes and derivatives by differences."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import least_squares, minimize

from fpcloak.arrays import Array, Flags
from fpcloak.errors import ComputationError
from fpcloak.fem.repeated.discretisation import discretised
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.model.probes import probes_of
from fpcloak.runtime.mpi import on_root, together
from fpcloak.search.design_search import Descent, DescentTask, Ending, Note, Problem
from fpcloak.search.goals import CLOAKING
from fpcloak.search.scan import Scan, Trial, Trials, differences
from fpcloak.search.unknowns import unless_impossible

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# What stands for the residuals of an impossible case, and caps all others, in the descent's units.
_REFUSED = 1e6
# A descent ends at this part of the change that a large step of the weakest key makes.
_TOLERANCE = 1e-12
# The largest mismatch is lowered until it gains less than this part of itself, or of its error.
_OF_A_MISMATCH, _OF_ITS_ERROR = 1e-3, 0.1
# A descent keeps within this many large steps, since its scales do not hold further away.
_FURTHEST = 100.0
# A descent that needs more has left its scales behind, and the next round finds new ones.
_STEPS_FOR_EACH_KEY = 20
_ITERATION_LIMIT = 9  # SLSQP's status


class _OnOneMesh:
    """This holds the trials of one round, with the ``path`` of ever better ones.

    It is collective.
    """

    def __init__(self, problem: Problem, task: DescentTask, comm: "Intracomm", note: Note) -> None:
        self._problem, self._task, self._note, start = problem, task, note, task.start.point
        with together(comm):
            self._mesh = discretised(problem.unknowns.case_at(start), task.finer)
        self.trials = Trials(lambda point: unless_impossible(lambda: self._solved(point)), comm)
        self.path = [on_root(comm, lambda: self._solved(start))]
        self.trials.remember(self.path)
        moves = np.diag(np.where(start < 0.5, 0.002, -0.002) * problem.sizes(start))
        self._remeshes = on_root(comm, lambda: np.array([*map(self._remeshes_at, start + moves)]))

    def _remeshes_at(self, point: Array) -> bool:
        case_at = self._problem.unknowns.case_at
        return unless_impossible(lambda: self._mesh.follows(case_at(point))) is False

    def _solved(self, point: Array) -> Trial:
        problem, case = self._problem, self._problem.unknowns.case_at(point)
        fem = self._mesh.solution(case, whole=bool(problem.goal.function))
        if not fem.error_estimate <= problem.worst_estimate * fem.amount:
            raise ComputationError("The search's mesh cannot carry this case. Lower fem.mesh_size.")
        residuals = problem.residuals(point, case, fem)
        return Trial(point, residuals, problem.merit(point, residuals), _outputs(case, fem))

    def scan(self) -> Scan:
        """Return the scan of the best point so far."""
        best = self.path[-1]
        coordinates = list(range(len(best.point)))
        return Scan(self._problem, self._task, self.trials, best, coordinates, self._remeshes)

    def keep_if_better(self, trial: Trial) -> None:
        if trial.merit < self.path[-1].merit:
            self.path.append(trial)
            self._note(trial.point)


def _outputs(case: Case, fem: FemSolution) -> Array:
    """Return numbers of about 1, whose changes tell how far a solution has moved."""
    shares = [passage.share or 0.0 for passage in fem.passage.values()]
    logs = np.log([fem.mean_arrival_time or np.nan, fem.amount])
    signals = [fem.signals[name] / probe.largest for name, probe in probes_of(case).items()]
    by_name = [*fem.absorbed_by_wall.values(), *fem.in_state.values()]
    amounts = np.hstack([fem.arrival.ravel(), *by_name, *signals])
    return np.hstack([shares, logs, amounts / fem.amount])


class _Scaled:
    """This gives SciPy the residuals in ``unit``s, for moves that are counted in ``sizes``.

    Only the coordinates that are ``chosen`` move, from the centre of the scan.
    """

    def __init__(
        self, mesh: _OnOneMesh, scan: Scan, chosen: Flags, limits: tuple[Array, Array]
    ) -> None:
        self._mesh, self._centre, self._chosen = mesh, scan.centre, np.flatnonzero(chosen)
        self._steps, self.both_sides = scan.steps[chosen], scan.remeshes[chosen]
        self._low, self._high = (ends[chosen] for ends in limits)
        self.large_steps = scan.large_steps[chosen]
        self.sizes, self.unit, self.offset = self.large_steps, 1.0, 0.0
        self.start = np.zeros(len(self._chosen))

    @property
    def bounds(self) -> Array:
        """Return the lowest and the highest move, as [coordinate][2]."""
        furthest, start = _FURTHEST * self.large_steps, self._centre.point[self._chosen]
        ends = np.clip([self._low - start, self._high - start], -furthest, furthest)
        return (ends / self.sizes).T

    def _trial(self, moves: Array) -> Trial | None:
        """Return the trial after these scaled moves from the centre, or None if impossible."""
        point, near = self._centre.point.copy(), self._steps / 100
        moved = point[self._chosen] + moves * self.sizes
        if moves.any():  # what all but touches a limit lies on it
            moved = np.where(moved < self._low + near, self._low, moved)
            moved = np.where(moved > self._high - near, self._high, moved)
        point[self._chosen] = moved
        return self._mesh.trials.together([point])[0] if np.isfinite(point).all() else None

    def __call__(self, moves: Array) -> Array:
        if (trial := self._trial(moves)) is None:
            return np.full(len(self._centre.residuals), np.copysign(_REFUSED, self.unit))
        self._mesh.keep_if_better(trial)
        return np.clip((trial.residuals - self.offset) / self.unit, -_REFUSED, _REFUSED)

    def derivatives(self, moves: Array) -> tuple[Array, Array]:
        """Return the residuals' first and second derivatives, as [coordinate][residual].

        They are in the coordinates of the unit cube.
        """
        if (trial := self._trial(moves)) is None:
            nothing = np.zeros((len(moves), len(self._centre.residuals)))
            return nothing, nothing
        coordinates = self._chosen.tolist()
        return differences(self._mesh.trials, trial, coordinates, self._steps, self.both_sides)

    def jacobian(self, moves: Array) -> Array:
        """Return the scaled residuals' derivatives in the moves, as [residual][coordinate]."""
        return self.derivatives(moves)[0].T * self.sizes / self.unit


def by_differences(problem: Problem, task: DescentTask, comm: "Intracomm", note: Note) -> Descent:
    """Return what one round over single numbers finds. Collective."""
    mesh, goal = _OnOneMesh(problem, task, comm, note), problem.goal
    if goal.kind == CLOAKING and task.is_first:
        _lower_the_squares(mesh, task)
    scan = mesh.scan()
    for trial in scan.better_trials():
        mesh.keep_if_better(trial)
    steps, is_cut_short = 0, False
    if (chosen := ~scan.is_idle).any():
        nearby = scan if mesh.path[-1] is scan.centre else mesh.scan()
        scaled = _Scaled(mesh, nearby, chosen, scan.limits)
        if goal.kind == CLOAKING:
            found = _lower_the_largest(scaled, nearby, task.steps)
        else:
            most = min(task.steps, _STEPS_FOR_EACH_KEY * int(chosen.sum()))
            found = _lower_the_value(scaled, nearby, goal.sign, most)
        steps, is_cut_short = found.get("nit", 0), found.get("status") == _ITERATION_LIMIT
    start, *path = mesh.path
    least_gain = scan.least_gain
    if goal.kind == CLOAKING:
        least_gain = max(_OF_A_MISMATCH * start.merit, _OF_ITS_ERROR * task.start.error)
    has_gained = start.merit - mesh.path[-1].merit > least_gain
    keys = np.array(problem.unknowns.keys)
    return Descent(
        at_start=goal.value(start.residuals),
        path=[(trial.point, goal.value(trial.residuals)) for trial in path if has_gained],
        steps=steps,
        ending=Ending.OUT_OF_STEPS if is_cut_short else Ending.SETTLED,
        uncertainty=scan.uncertainty if goal.function else 0.0,
        idle=keys[scan.is_idle].tolist(),
        blocked=keys[scan.is_blocked].tolist(),
    )


def _lower_the_value(scaled: _Scaled, scan: Scan, sign: float, steps: int) -> dict:
    """Minimise by SLSQP, scaled so that its first step is Newton's, or else a large one."""
    scaled.both_sides = np.ones(len(scaled.start), dtype=bool)
    slopes, bends = (np.abs(each[:, 0]) for each in scaled.derivatives(scaled.start))
    changes = np.maximum(slopes * scaled.large_steps, bends * scaled.large_steps**2)
    if not changes.any():
        return {}
    changes = np.where(changes > 0, changes, changes.max())
    unit = np.exp(np.log(changes).mean())
    scaled.sizes = scaled.large_steps * np.sqrt(unit / changes)
    scaled.unit, scaled.offset = sign * unit, scan.centre.residuals[0]
    return minimize(
        lambda moves: scaled(moves)[0],
        scaled.start,
        jac=lambda moves: scaled.jacobian(moves)[0],
        method="SLSQP",
        bounds=scaled.bounds,
        options={"maxiter": steps, "ftol": max(_TOLERANCE * changes.min(), scan.noise) / unit},
    )


def _lower_the_squares(mesh: _OnOneMesh, task: DescentTask) -> None:
    """Minimise the sum of squares, which is smooth and leads to a small largest mismatch."""
    scan = mesh.scan()
    if not (chosen := scan.acts_nearby).any():
        return
    scaled = _Scaled(mesh, scan, chosen, task.limits)
    scaled.unit = scan.centre.merit or 1.0
    scaled.sizes = _sizes_for_mismatches(scaled, 1.0)
    # Its first radius is the length of the start, which it moves a little off a bound.
    low, high = scaled.bounds.T + 1
    least_squares(
        lambda shifted: scaled(shifted - 1),
        scaled.start + 1,
        lambda shifted: scaled.jacobian(shifted - 1),
        (low, high),
        ftol=1e-2,
        max_nfev=task.steps,
    )


def _sizes_for_mismatches(scaled: _Scaled, change: float) -> Array:
    """Return the moves that change the mismatches by so many units, within the limits."""
    slopes = np.abs(scaled.derivatives(scaled.start)[0]).max(axis=1) / scaled.unit
    return 1 / np.maximum(slopes / change, 1)


def _lower_the_largest(scaled: _Scaled, scan: Scan, steps: int) -> dict:
    """Minimise the largest mismatch by SLSQP, as a further unknown that bounds every residual."""
    scaled.unit = scan.centre.merit or 1.0
    scaled.sizes = _sizes_for_mismatches(scaled, 10.0)

    def room(unknowns: Array) -> Array:
        found = scaled(unknowns[:-1])
        return unknowns[-1] + np.r_[found, -found]

    def slopes(unknowns: Array) -> Array:
        found = scaled.jacobian(unknowns[:-1])
        return np.column_stack([np.vstack([found, -found]), np.ones(2 * len(found))])

    last = np.eye(len(scaled.start) + 1)[-1]
    return minimize(
        lambda unknowns: unknowns[-1],
        last,
        jac=lambda _: last,
        method="SLSQP",
        bounds=[*scaled.bounds, (0, None)],
        constraints={"type": "ineq", "fun": room, "jac": slopes},
        options={"maxiter": steps, "ftol": _OF_A_MISMATCH},
    )
