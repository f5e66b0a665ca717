"""The best values for a goal: search on a fixed mesh, and confirm by an ordinary solve."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Array
from fpcloak.baselines import by_elements, free_of
from fpcloak.errors import ComputationError, InputError
from fpcloak.model.answers.solutions import FreeSolution
from fpcloak.model.case import Case
from fpcloak.search.goals import CLOAKING, SHARE, Goal
from fpcloak.search.unknowns import Unknowns

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# An ordinary solve confirms a search if it is within this part of its value, and its own error.
_CONFIRMED, _MOST_ROUNDS = 0.03, 3

type Note = Callable[[Array], None]


@dataclass(frozen=True, eq=False)
class Design:
    """``searched`` is its objective on the search's mesh, and ``objective`` on its own."""

    point: Array
    searched: float
    objective: float
    is_confirmed: bool
    converged: bool


class Problem:
    """``steps`` limits each search."""

    def __init__(self, unknowns: Unknowns, goal: Goal, roughness: float, steps: int) -> None:
        self.unknowns, self.goal, self.roughness, self.steps = unknowns, goal, roughness, steps
        self._free: dict[str, FreeSolution] = {}

    def free(self, point: Array, case: Case) -> FreeSolution | None:
        """It is solved again only for the keys that can change it."""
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

    def solved(self, point: Array, comm: "Intracomm") -> tuple[float, float]:
        """The objective by an ordinary solve, and about its error. Collective."""
        case = self.unknowns.case_at(point)
        fem = by_elements(case, comm)
        value = self.goal.value(self.goal.residuals(case, fem, self.free(point, case)))
        unit = 1 if self.goal.kind in (CLOAKING, SHARE) else abs(value)
        return value, fem.error_estimate * unit

    def search(self, start: Array, comm: "Intracomm", note: Note, method: Any) -> Design:
        """``method`` is ``by_differences`` or ``by_adjoint``. Collective."""
        point = start
        for finer in range(_MOST_ROUNDS):
            point, searched, converged = method(self, point, finer, comm, note)
            note(point)
            value, error = self.solved(point, comm)
            is_confirmed = abs(value - searched) <= _CONFIRMED * abs(value) + 2 * error
            if is_confirmed:
                break
        return Design(point, searched, value, is_confirmed, converged)

    def warnings(self, found: Design) -> Iterator[str]:
        if not found.converged:
            yield (
                f"The search had not converged within its {self.steps} steps. Give it more, or run "
                "it again in the same directory, where it goes on."
            )
        if not found.is_confirmed:
            yield (
                f"The search's own mesh gave {found.searched:.4g}, and an ordinary solve gives "
                f"{found.objective:.4g}. So a better design may exist. Lower fem.mesh_size."
            )
        for unknown, part in zip(self.unknowns.each, self.unknowns.slices, strict=True):
            if not unknown.map and (at := found.point[part.start]) in (0, 1):
                side = "upper" if at else "lower"
                yield f"{unknown.key} sits on its {side} limit. A wider one may do better."


def unless_impossible[T](task: Callable[[], T]) -> T | None:
    """The limits may hold cases that are refused, which a search has to go round."""
    try:
        return task()
    except (InputError, ComputationError):
        return None


def scale_of(value: float) -> float:
    return abs(value) if value and math.isfinite(value) else 1.0


def snapped(point: Array) -> Array:
    point = np.clip(point, 0, 1)
    return np.where(np.minimum(point, 1 - point) < 1e-6, point.round(), point)
