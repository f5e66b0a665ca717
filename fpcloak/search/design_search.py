"""Find the best values for a goal, by rounds of descent on a fixed mesh that ordinary solves judge.

Every round starts afresh from the best point, with a new mesh and new scales. A search has
converged when such a round gains nothing, and its mesh agrees with an ordinary solve.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Array
from fpcloak.baselines import by_elements, free_of
from fpcloak.errors import ComputationError, InputError
from fpcloak.model.answers.solutions import FemSolution, FreeSolution
from fpcloak.model.case import Case
from fpcloak.search.goals import Goal
from fpcloak.search.roughness import Roughness
from fpcloak.search.unknowns import Unknowns, unless_impossible

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# An ordinary solve confirms an objective that is within this part of its own, and its error.
_CONFIRMED = 0.01
# A mesh still resolves a step if an ordinary solve finds the same gain, but for this part.
_SAME_GAIN = 0.1
# A solve with a larger estimate than this, and than the first guess, cannot judge a design.
_WORST_ESTIMATE = 0.01
_MOST_ROUNDS, _MOST_SETBACKS, _FINEST = 40, 5, 2
# When the steps are spent on a design that is not confirmed, a finer round gets this part again.
_SPARE_STEPS = 0.15
# In kT, or in ln D: how far the values of a map may move before the mesh is first made anew.
MAP_REACH = 6.0
# The norm that stands for the largest mismatch in a search over maps.
LAST_NORM = 8
# In the unit cube: below the first a value counts as 0, and then has the second as its size.
_ZERO, _SIZE_OF_ZERO = 1e-10, 1e-3

type Note = Callable[[Array], None]
type Method = Callable[["Problem", "DescentTask", "Intracomm", Note], "Descent"]


class Ending(Enum):
    """An ending says why a descent or a search stopped."""

    SETTLED = auto()
    OUT_OF_STEPS = auto()
    STALLED = auto()  # the gradient promises a gain, but no step finds it
    UNRESOLVED = auto()  # the fixed mesh and an ordinary solve differ
    UNSOLVABLE = auto()  # no fixed mesh can carry the best point
    TOO_ROUGH = auto()  # the penalty asks for a map that is worse than the start


@dataclass(frozen=True, eq=False)
class Solved:
    """This is an ordinary solve at a point.

    ``error`` is that of its objective, and ``estimate`` is the solve's own over its amount.
    """

    point: Array
    residuals: Array
    objective: float
    error: float
    estimate: float


@dataclass(frozen=True, eq=False)
class DescentTask:
    """A round is one descent's task, on a mesh that is ``finer`` by so many steps.

    Each coordinate may move by its ``reach``.
    """

    start: Solved
    reach: Array
    finer: int
    steps: int
    is_first: bool

    @property
    def limits(self) -> tuple[Array, Array]:
        """Return the lowest and highest point of the unit cube that this round may reach."""
        point = self.start.point
        return np.maximum(point - self.reach, 0), np.minimum(point + self.reach, 1)


@dataclass(frozen=True, eq=False)
class Descent:
    """A descent is what a round found on its fixed mesh, where the objective began as ``at_start``.

    ``path`` has ever better points with their objectives, and is empty if nothing was gained.
    ``uncertainty`` is what the error of a solve may do to an objective from Python.
    """

    at_start: float
    path: list[tuple[Array, float]]
    steps: int
    ending: Ending
    uncertainty: float = 0.0
    idle: list[str] = field(default_factory=list)  # keys that do not change the objective
    blocked: list[str] = field(default_factory=list)  # keys that stop before impossible cases


@dataclass(frozen=True, eq=False)
class Design:
    """A design is where a search ended.

    ``searched`` is the objective on the search's mesh, and ``objective`` that of an ordinary solve.
    ``error`` is that of the latter, if known. ``failure`` says why no fixed mesh could go on.
    """

    point: Array
    searched: float
    objective: float
    error: float | None
    ending: Ending
    idle: list[str]
    blocked: list[str]
    failure: str

    @property
    def converged(self) -> bool:
        return self.ending is Ending.SETTLED


class Problem:
    """A problem is a goal with its free keys. ``steps`` limits each search."""

    def __init__(self, unknowns: Unknowns, goal: Goal, roughness: float, steps: int) -> None:
        self.unknowns, self.goal, self.steps = unknowns, goal, steps
        self.roughness = Roughness(unknowns, roughness)
        self._free: dict[str, FreeSolution] = {}

    @cached_property
    def first(self) -> Solved:
        """Return the ordinary solve of the first guess."""
        return self.solved(self.unknowns.guess, MPI.COMM_SELF)

    def solve_first_guess(self, comm: "Intracomm") -> None:
        """Let all ranks share the solve of ``first``, which raises what is wrong. Collective."""
        self.first = self.solved(self.unknowns.guess, comm)

    def free(self, point: Array, case: Case) -> FreeSolution | None:
        """Return the free solution, which is solved again only for keys that can change it."""
        if not self.goal.needs_free:
            return None
        others: tuple[str, ...] = ("cloak.",)
        if case.cloak.kind == "none":
            others = (
                ("medium.",) if case.source.region or case.source.curve else ("medium.", "region.")
            )
        changes = self.unknowns.changes(point)
        key = repr([value for path, value in changes.items() if not path.startswith(others)])
        if key not in self._free:
            self._free = {key: free_of(case, MPI.COMM_SELF)}
        return self._free[key]

    def residuals(self, point: Array, case: Case, fem: FemSolution) -> Array:
        """Return the goal's residuals. Away from the first guess, a function may be undefined."""
        try:
            return self.goal.residuals(case, fem, self.free(point, case))
        except (ArithmeticError, TypeError, ValueError) as error:  # such as a mean time of None
            if not self.goal.function or np.array_equal(point, self.unknowns.guess):
                raise
            raise ComputationError(f"The objective failed: {error}") from error

    def solved(self, point: Array, comm: "Intracomm") -> Solved:
        """Solve the case at a point as ``solve`` would. Collective."""
        case = self.unknowns.case_at(point)
        fem = by_elements(case, comm, arrivals_only=not self.goal.function)
        # Every rank calls a function, since what that reads of the result may be collective.
        residuals = comm.bcast(self.residuals(point, case, fem))
        value, error = self.goal.value(residuals), self.goal.error(fem)
        return Solved(point, residuals, value, error, fem.error_estimate / fem.amount)

    @property
    def worst_estimate(self) -> float:
        """Return the error estimate above which a case counts as one that cannot be solved."""
        tolerance = self.unknowns.case.fem.tolerance or 0.0
        return max(_WORST_ESTIMATE, 3 * tolerance, 3 * self.first.estimate)

    @property
    def unit(self) -> float:
        """Return the objective's first size, against which the roughness of maps is weighed."""
        return abs(self.first.objective) or 1.0

    def merit(self, point: Array, residuals: Array) -> float:
        """Return what the search lowers: the signed objective, smoothed and penalised for maps."""
        if not self.unknowns.has_maps:
            return self.goal.sign * self.goal.value(residuals)
        value = self.goal.smooth_value(residuals, LAST_NORM)[0]
        return value / self.unit + self.roughness(point)[0]

    def sizes(self, point: Array) -> Array:
        """Return how far each coordinate has to move for a large change, whatever its limits."""
        sizes = np.empty(len(point))
        for unknown, part in zip(self.unknowns.each, self.unknowns.slices, strict=True):
            if unknown.map:
                sizes[part] = MAP_REACH / unknown.span
            else:
                at = point[part.start]
                size = abs(float(unknown.value(at))) / unknown.slope(at)
                sizes[part] = size if size > _ZERO else _SIZE_OF_ZERO
        return np.minimum(sizes, 1)

    def warnings(self, found: Design) -> Iterator[str]:
        """Yield warnings of a search that did not converge, and of idle or limited keys."""
        if not found.converged:
            yield self._why_not_converged(found)
        for key in found.idle:
            yield (
                f"{key} does not change the objective here, so its value is arbitrary. Take it out "
                "of free, or check that the case uses it."
            )
        for key in found.blocked:
            yield (
                f"{key} stops beside values for which the case is refused, or cannot be solved. "
                "Narrow its limits to those that are possible."
            )
        for unknown, part in zip(self.unknowns.each, self.unknowns.slices, strict=True):
            at = found.point[part.start]
            if not unknown.map and unknown.key not in found.idle and at in (0, 1):
                side = "upper" if at else "lower"
                yield f"{unknown.key} sits on its {side} limit. A wider one may do better."

    def _why_not_converged(self, found: Design) -> str:
        """Return the warning that says why a search ended early, and what may help."""
        if found.ending is Ending.OUT_OF_STEPS:
            return (
                f"The search had not converged within its {self.steps} steps. Give it more, or run "
                "it again in the same directory, where it goes on."
            )
        if found.ending is Ending.STALLED:
            return (
                "The search stalled where its gradient still promises a gain, so a better design "
                "may exist. Narrow the limits, raise roughness, or add starts."
            )
        if found.ending is Ending.UNSOLVABLE:
            return (
                "The search could not go on from its best design, so a better one may exist. "
                f"{found.failure} Narrower limits may also help."
            )
        if found.ending is Ending.TOO_ROUGH:
            return (
                "The search stopped because the smoother maps that it found have a worse "
                "objective than the start. Lower roughness, or start from a smoother map."
            )
        return (
            f"The search's own mesh gave {found.searched:.4g}, and an ordinary solve gives "
            f"{found.objective:.4g}. So a better design may exist. Lower fem.mesh_size, or narrow "
            "the limits."
        )


class Search:
    """A search improves a design from one ``start``.

    ``note`` is told each better point. Every method is collective.
    """

    def __init__(
        self, problem: Problem, method: Method, start: Array, comm: "Intracomm", note: Note
    ) -> None:
        self._problem, self._method, self._comm, self._note = problem, method, comm, note
        is_guess = np.array_equal(start, problem.unknowns.guess)
        self._origin = self._best = problem.first if is_guess else problem.solved(start, comm)
        self._reach = np.ones(len(start))
        for _, part, _ in problem.roughness.maps:
            self._reach[part] = problem.sizes(start)[part]
        self._finer, self._setbacks, self._steps_left = 0, 0, problem.steps
        self._searched, self._failure = self._best.objective, ""
        self._latest: Descent | None = None

    def run(self, resumed: Array) -> Design:
        """Return a design that is no worse than the start. It goes on from a better ``resumed``."""
        if not np.array_equal(resumed, self._origin.point):
            self._keep_if_better(self._solved(resumed))
        ending = Ending.STALLED
        for number in range(_MOST_ROUNDS):
            if reason := self._round(is_first=number == 0):
                ending = reason
                break
        best, latest = self._best, self._latest
        return Design(
            point=best.point,
            searched=self._searched,
            objective=best.objective,
            error=None if self._problem.goal.function else best.error,
            ending=ending,
            idle=latest.idle if latest else [],
            blocked=latest.blocked if latest else [],
            failure=self._failure,
        )

    def _round(self, is_first: bool) -> Ending | None:
        """Descend once from the best point. Return why the search ends, or None to go on."""
        problem, start = self._problem, self._best
        steps = max(self._steps_left, math.ceil(_SPARE_STEPS * problem.steps))
        task = DescentTask(start, self._reach, self._finer, steps, is_first)
        try:
            descent = self._method(problem, task, self._comm, self._note)
        except (InputError, ComputationError) as error:
            if isinstance(error, InputError) and is_first and start is self._origin:
                raise  # the question itself is wrong
            self._failure = str(error)
            if self._finer == _FINEST:
                return Ending.UNSOLVABLE
            return self._after_setback(Ending.UNSOLVABLE)
        self._latest, self._searched = descent, descent.at_start
        self._steps_left -= max(descent.steps, 1)
        ending: Ending | None = self._follow(descent) if descent.path else descent.ending
        self._note(self._best.point)
        if self._best is not start:
            self._setbacks = 0
            ending = None if self._steps_left > 0 else Ending.OUT_OF_STEPS
        if ending is None or ending is Ending.TOO_ROUGH:
            return ending
        if ending is Ending.UNRESOLVED:
            return self._after_setback(ending)
        if self._is_confirmed(descent):
            return ending
        if self._finer == _FINEST:
            return Ending.UNRESOLVED if self._steps_left > 0 else Ending.OUT_OF_STEPS
        self._finer += 1
        return None

    def _after_setback(self, ending: Ending) -> Ending | None:
        self._finer, self._setbacks = min(self._finer + 1, _FINEST), self._setbacks + 1
        return ending if self._setbacks == _MOST_SETBACKS else None

    def _follow(self, descent: Descent) -> Ending:
        """Move to the end of the path, or step back along it to where its mesh still holds.

        Return what it means if that finds no better point.
        """
        start, missed = self._best, None
        holds, fails = -1, len(descent.path)  # the indices between which the mesh gives way
        index = fails - 1
        while holds < index < fails:
            point, searched = descent.path[index]
            solved = self._solved(point)
            if self._keep_if_better(solved):
                self._searched = searched
            if solved and _gains_alike(start, solved, descent, searched):
                holds = index
            else:
                fails, missed = index, (point, searched)
            index = (holds + fails) // 2
        if missed:
            least = 0.01 * self._problem.sizes(self._best.point)
            moves = np.abs(missed[0] - start.point)
            self._reach = np.maximum(self._spread_over_maps(moves) / 2, least)
            if self._best is start:
                self._searched = missed[1]
            return Ending.UNRESOLVED
        self._reach = np.minimum(2 * self._reach, 1)
        assert solved
        is_smoother = self._merit(solved) < self._merit(start)
        return Ending.TOO_ROUGH if is_smoother else descent.ending

    def _spread_over_maps(self, moves: Array) -> Array:
        """Set every value of each map in ``moves`` to that map's largest, and return them."""
        for _, part, _ in self._problem.roughness.maps:
            moves[part] = moves[part].max()
        return moves

    def _solved(self, point: Array) -> Solved | None:
        solved = unless_impossible(lambda: self._problem.solved(point, self._comm))
        return solved if solved and solved.estimate <= self._problem.worst_estimate else None

    def _merit(self, solved: Solved) -> float:
        return self._problem.merit(solved.point, solved.residuals)

    def _keep_if_better(self, solved: Solved | None) -> bool:
        if solved is None or self._merit(solved) >= self._merit(self._best):
            return False
        if self._problem.goal.sign * (solved.objective - self._origin.objective) > 0:
            return False
        self._best = solved
        return True

    def _is_confirmed(self, descent: Descent) -> bool:
        best = self._best
        share = 2 * best.estimate if self._problem.goal.function else _CONFIRMED
        allowed = share * abs(best.objective) + 2 * (best.error + descent.uncertainty)
        return abs(self._searched - best.objective) <= allowed


def _gains_alike(start: Solved, end: Solved, descent: Descent, searched: float) -> bool:
    """Return whether ordinary solves find the change of the objective that the fixed mesh did."""
    claimed, found = searched - descent.at_start, end.objective - start.objective
    errors = start.error + end.error + 2 * descent.uncertainty
    return abs(claimed - found) <= _SAME_GAIN * abs(claimed) + errors
