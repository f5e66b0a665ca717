"""State the discrete problem that meshes and image grids both come to, and how it is solved.

    M du/dt + K u = f,    M u(0) = load,    u = held at the unknowns that are not free.

A *vector* is the array of this rank's unknowns. Nothing here knows of a case, or of PETSc.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import ComputationError
from fpcloak.fem.algebra.distributed import Distributed

NO_POCKET = -1
# Backward errors: a solution is corrected until it has the first, and refused above the second.
WANTED_ERROR, TOLERATED_ERROR = 1e-12, 1e-10
# The relative error at which iterations stop in a correction.
_CORRECTED = 1e-3


class TimeScales(NamedTuple):
    """Time scales say over which times a solution is wanted, and so which shifts it takes."""

    earliest: float
    latest: float
    slow_rate: float  # about that of the slowest mode, leaving out deep wells


class ProbeRows(NamedTuple):
    """Probe rows give each probe's signal, as ``units`` times their product with u."""

    matrix: Any  # [probe][unknown], which may be sparse
    units: Array  # the least signal against which errors are measured, for unit mass
    starts: Array  # the signals at t = 0
    errors: Array | float = 0.0  # relative, of integrating the weights
    in_trap: Array | float = 0.0  # the signal of unit mass in a temporary trap


class MatrixUnknowns(Distributed):
    """These are the unknowns of a matrix, with what its solver needs to know."""

    free: Array  # 1 at each unknown, or 0 where it is held
    is_symmetric = True

    @property
    def own_size(self) -> int:
        return len(self.free)


class LinearSystem(MatrixUnknowns, ABC):
    """A linear system gives the products with K and M, their solvers, and what is read from u.

    An *outflow* is a vector of fluxes out of the system, which is the same on all ranks. The
    unknowns may be of several blocks, such as states: K couples them, and each may have a row of
    ``capacities``. Every method is collective.
    """

    load: Array
    source: Array | None = None  # f − K·held, which is constant in time
    held: Array | float = 0.0  # with a source, u at the unknowns that are not free, and 0 elsewhere
    supplied_outflow: Array | float = 0.0  # with a source, what ``steady_outflow`` of it leaves out
    probes: ProbeRows | None = None
    taken_at_once: Array | float = 0.0  # the outflow of mass that never reaches an unknown
    capacities: Array  # [part][unknown]: their products with u are masses, the first being all
    pockets: Counts  # for each unknown, the part that nothing leaves, or NO_POCKET
    pocket_count = 0
    outflow_size: int
    time_scales: TimeScales

    is_steep = False  # whether M spans so many decades that its symmetry is of no use
    is_sealed = False  # whether all is in pockets, in each of which u becomes constant
    is_lean = False  # whether the outflow depends on u alone, and solves and vectors are dear
    feeds_pockets = False  # whether mass enters a pocket from outside, as by irreversible binding
    holds_too_long = False  # whether a pocket does empty, but later than can be computed
    may_stay_long = False  # whether switches or resets may be far slower than ``time_scales`` say
    has_exit_times = True
    has_barrier = False  # whether tiny shares that cross one should keep their digits
    allowed_rounding = 0.0  # the mass that rounding may lose before basins are pinned, or inf
    may_relax = False  # whether loose solves save more than it costs to bound their errors
    least_directions = 0  # of a Krylov space, if a check costs more than so many

    @abstractmethod
    def stiffness_times(self, u: Array, transposed: bool = False) -> Array:
        """Return K u, or Kᵀu, in all rows."""

    @abstractmethod
    def mass_times(self, u: Array, transposed: bool = False) -> Array:
        """Return M u, or Mᵀu, in all rows."""

    @abstractmethod
    def jump_rates(self) -> Array:
        """Return about |Kᵢᵢ|, the rate of jumps from each unknown, or 0 where it is not free."""

    @abstractmethod
    def loss_rates(self) -> Array:
        """Return the sums of K's columns, as rates of reaction and decay and not as differences."""

    @abstractmethod
    def norm_weights(self) -> Array:
        """Return the weights of a norm of u, such as M's diagonal."""

    @abstractmethod
    def steady_outflow(self, load: Array, u: Array) -> Array:
        """Return the outflow of the u for which K u = load."""

    @abstractmethod
    def solver(
        self,
        shift: float,
        held: Array | None = None,
        diagonal: Array | None = None,
        factorise: bool = False,
        like: Any = None,
    ) -> "LinearSolver":
        """Return a new solver of K + shift·M + ``diagonal``, which the caller must close.

        Its solutions are 0 where an unknown is not free or ``held`` is 1, if the right side is. It
        may iterate unless it must ``factorise``, and borrow from a solver that is ``like`` it.
        """

    def allow_rounding(self, tolerance: float) -> None:
        """Have basins pinned if rounding would otherwise use up a hundredth of this tolerance."""
        self.allowed_rounding = 0.01 * tolerance

    def carried(self, before: Self, u: Array) -> Array:
        """Return the load from which this system goes on, if the one ``before`` it ended with u."""
        return before.mass_times(u)

    def may_enter_pockets(self) -> Flags:
        """Return from which unknowns a particle may come to stay in a pocket."""
        return (self.pockets != NO_POCKET) | self.feeds_pockets

    def pin_preferences(self) -> Array:
        """Return how well each unknown would serve as its pocket's pin, which is often visited."""
        return self.capacities[0]

    def readings(self, u: Array) -> Array:
        """Return the mass of u in each part, and then its product with each probe's row."""
        masses = self.capacities @ u
        return self.total(np.r_[masses, self.probes.matrix @ u] if self.probes else masses)

    @property
    def reading_count(self) -> int:
        return len(self.capacities) + (len(self.probes.units) if self.probes else 0)

    def totals(self, outflow: Array) -> Array:
        """Return what each sink takes of outflows […][entry], as […][sink]."""
        return outflow

    def trapped(self, outflow: Array) -> Array:
        """Return the part of outflows […][entry] that goes to no sink."""
        return np.zeros(outflow.shape[:-1])

    def largest_change(self, outflow: Array) -> float:
        """Return the most by which changes [time][entry] of the outflow move a reported value."""
        return float(np.abs(self.totals(outflow)).max(initial=0))

    def may_factorise(self) -> bool:
        """Return whether basins may be pinned, although that takes factors and not iterations."""
        return True

    def interpolated(self, other: Any, vectors: Array) -> Array:
        """Return vectors [vector][unknown] of an ``other`` discretisation in these unknowns."""
        return vectors


class LinearSolver(ABC):
    """A linear solver inverts one matrix A of a system. Every method is collective.

    All but ``solve`` is for solvers that iterate, or that hold more than arrays.
    """

    is_direct = True
    can_relax = False  # whether an error in energy may be allowed, and then loses no mass
    gains_from_a_start = False

    def __init__(self, system: MatrixUnknowns) -> None:
        self._total, self._symmetric = system.total, system.is_symmetric

    @abstractmethod
    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        """Solve for one right side, to a relative ``allowed_error`` if that is cheaper."""

    def start_from(self, vectors: Array) -> None:  # noqa: B027
        """Let iterations start from combinations of these vectors, given as [vector][unknown]."""

    def remember(self, vector: Array) -> None:  # noqa: B027
        """Add a vector to those from which the first guesses of later solves are combined."""

    def unused_options(self) -> frozenset[str]:
        """Return the keys of the user's options that have not been read. Ask after a solve."""
        return frozenset()

    def forget_options(self) -> None:  # noqa: B027
        """Withdraw the solver's options from its library. This alone is not collective."""

    def close(self) -> None:  # noqa: B027
        """Free what the solver holds."""

    @contextmanager
    def closing(self) -> Iterator[Self]:
        """Give this solver, and close it when the context ends without an error."""
        try:
            yield self
        finally:
            self.forget_options()
        # Not on errors: closing is collective, so a rank that failed alone would wait for ever.
        self.close()


class CheckedSolver(LinearSolver):
    """A checked solver corrects each solution by its residual, and refuses a poor one."""

    @abstractmethod
    def _multiply(self, vector: Array, transposed: bool = False) -> Array:
        """Return the product of A, or of its transpose, with a vector."""

    @abstractmethod
    def _diagonal(self) -> Array:
        """Return the diagonal of A."""

    @abstractmethod
    def _apply_inverse(self, right: Array, transposed: bool, relative: float) -> Array:
        """Solve once without a check. Iterations stop at the ``relative`` error."""

    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        return self._checked(right, transposed and not self._symmetric, allowed_error)[0]

    def _checked(self, right: Array, transposed: bool, allowed: float) -> tuple[Array, Array]:
        """Return a solution and its residual, corrected for as long as that helps, or refuse."""
        solution, residual = self._first_solution(right, transposed, allowed)
        error, previous = self._error(residual, solution, right, allowed), np.inf
        while error > max(WANTED_ERROR, allowed) and error < previous / 2:
            solution = solution + self._apply_inverse(residual, transposed, _CORRECTED)
            residual = right - self._multiply(solution, transposed)
            error, previous = self._error(residual, solution, right, allowed), error
        if not error <= max(TOLERATED_ERROR, allowed):
            raise self._failure(f"it left a relative residual of {error:.0e}")
        return solution, residual

    def _first_solution(
        self, right: Array, transposed: bool, allowed: float
    ) -> tuple[Array, Array]:
        solution = self._apply_inverse(right, transposed, max(allowed, WANTED_ERROR))
        return solution, right - self._multiply(solution, transposed)

    def _error(self, residual: Array, solution: Array, right: Array, allowed: float) -> float:
        """Return the backward error ‖f − Au‖/(‖u‖ + ‖f‖), with A scaled to a unit diagonal."""
        scaled = (residual / self._scale, solution * self._scale, right / self._scale)
        left, *sizes = np.sqrt(self._total(np.array([part @ part for part in scaled])))
        return float(left / sum(sizes)) if left else 0.0

    @cached_property
    def _scale(self) -> Array:
        return np.sqrt(np.maximum(np.abs(self._diagonal()), np.finfo(float).tiny))

    def _failure(self, reason: str) -> ComputationError:
        return ComputationError(f"The linear solver failed ({reason}). Try a milder medium.")
