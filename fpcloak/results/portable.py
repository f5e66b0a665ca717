"""Results that can be shared by threads, copied, and sent to other processes."""

import pickle
from typing import Any, Self

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.answers.fem_solution import Evaluator, of_state
from fpcloak.model.answers.occupancy import Occupancy
from fpcloak.model.case import Case
from fpcloak.runtime.library_lock import one_thread_at_a_time


def can_be_pickled(case: Case) -> bool:
    """Return whether the case can be pickled, which a lambda or a local function prevents."""
    try:
        pickle.dumps(case)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


class PortableEvaluator:
    """An evaluator that can be pickled, although a mesh cannot leave its process.

    In the other process it solves its case again, when it is first asked for a value.
    """

    def __init__(self, case: Case | None, live: Evaluator | None = None) -> None:
        self._case, self._live = case, live
        self._occupancy: Occupancy | None = None

    @property
    def dimension(self) -> int:
        return self._case.box.dimension if self._case else self._solved().dimension

    def arrival(self, points: Array, time: float) -> Array:
        with one_thread_at_a_time():
            return self._solved().arrival(points, time)

    def density(self, points: Array, time: float, state: int | None = None) -> Array:
        with one_thread_at_a_time():
            return self._solved().density(points, time, **of_state(state))

    def steady(self, points: Array, state: int | None = None) -> Array:
        with one_thread_at_a_time():
            return self._solved().steady(points, **of_state(state))

    def current(self, points: Array, time: float | None, state: int | None = None) -> Array:
        with one_thread_at_a_time():
            return self._solved().current(points, time, **of_state(state))

    def exit_time(self, points: Array, state: int | None = None) -> Array:
        with one_thread_at_a_time():
            return self._solved().exit_time(points, **of_state(state))

    def to_dolfinx(self, time: float) -> Any:
        with one_thread_at_a_time():
            return self._solved().to_dolfinx(time)

    def occupancy(self) -> Occupancy:
        with one_thread_at_a_time():
            self._occupancy = self._occupancy or self._solved().occupancy()
            return self._occupancy

    def _solved(self) -> Evaluator:
        if self._live is None and self._case is not None:
            from mpi4py import MPI

            from fpcloak.fem.solver import solve

            self._live = solve(self._case, MPI.COMM_SELF).evaluator
        if self._live is None:
            raise InputError(
                "This result was pickled without its medium's functions, so it holds only its "
                "output times. Define them with def at the top of a module, or solve again here."
            )
        return self._live

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._case if self._case and can_be_pickled(self._case) else None,)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # it always gives the same answers
