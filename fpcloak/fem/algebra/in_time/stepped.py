"""Read the solution of a reduced window from its steps."""

from dataclasses import dataclass, field, replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.in_time.interpolation import Window
from fpcloak.fem.algebra.in_time.pieces import Piece, Reading, WeightedPart, gauss_rule
from fpcloak.fem.algebra.in_time.radau import StepPolynomials
from fpcloak.fem.algebra.in_time.reduced import ReducedWindow


@dataclass(frozen=True, eq=False)
class SteppedWindow:
    """A stepped window holds solutions of one window, as columns that may be combined linearly.

    Its times count from the window's start. It keeps no system, so those may be closed.
    """

    window: Window
    path: StepPolynomials  # z, as [step][node][coordinate][column]
    basis: Array
    held: Array  # [term][unknown]
    readings: Array  # [term][coordinate][entry]
    # By kind: the outflow of the load [entry][column], of M z at once, and of z in unit time.
    flows: dict[Reading, tuple[Array, Array, Array]]
    _tables: dict[Reading, StepPolynomials] = field(default_factory=dict)

    @classmethod
    def of(cls, reduced: ReducedWindow, path: StepPolynomials, of_load: Array) -> "SteppedWindow":
        """Join a path with its window's tables. ``of_load`` [column][entry] leaves at once."""
        system, size = reduced.middle, reduced.middle.outflow_size

        def by_sink(outflow: Array) -> Array:
            flat = outflow[..., :size].reshape(-1, size)
            totals = np.column_stack([system.totals(flat), system.trapped(flat)])
            return totals.reshape(*outflow.shape[:-1], -1)

        flows: dict[Reading, tuple[Array, Array, Array]] = {
            "outflow": (
                of_load[:, size:].T,
                reduced.stored[..., size:],
                reduced.flowing[..., size:],
            ),
            "totals": (by_sink(of_load).T, by_sink(reduced.stored), by_sink(reduced.flowing)),
        }
        return cls(reduced.window, path, reduced.basis, reduced.held, reduced.readings, flows)

    def combined(self, columns: Array) -> "SteppedWindow":
        """Return the window with these combinations [column][new column] of its solutions."""
        flows = {kind: (at_once @ columns, *rest) for kind, (at_once, *rest) in self.flows.items()}
        path = StepPolynomials(self.path.edges, self.path.values @ columns)
        return replace(self, path=path, flows=flows, _tables={})  # type: ignore[arg-type]

    def read(self, kind: Reading, elapsed: Array, derivative: int = 0) -> Array:
        """Return one kind of reading, or its derivative, as [time][entry][column]."""
        if (table := self._tables.get(kind)) is None:
            table = self._tabulated(kind)
            if kind != "outflow":  # which has too many entries to be kept
                self._tables[kind] = table
        return table.at(elapsed, derivative)

    def _tabulated(self, kind: Reading) -> StepPolynomials:
        """Return a reading at all nodes. An outflow is a residual, and so conserves mass."""
        edges = self.path.edges
        if kind == "readings":
            return StepPolynomials(edges, self._applied(self.readings))
        of_load, stored, flowing = self.flows[kind]
        flowed = StepPolynomials(edges, self._applied(flowing)).integrated().values
        return StepPolynomials(edges, of_load - self._applied(stored) + flowed)

    def _applied(self, table: Array) -> Array:
        """Return [step][node][entry][column], from a table [term][coordinate][entry]."""
        weights, z = self.window.weights(self.path.times), self.path.values
        return np.tensordot(weights, table, 1).swapaxes(2, 3) @ z

    def u(self, elapsed: Array, column: Array) -> Array:
        """Return a combination of the solutions, at the one time that the array holds."""
        z = self.path.at(elapsed)[0] @ column
        return z[1:] @ self.basis + z[0] * self.window.weights(elapsed)[0] @ self.held

    def rule_until(self, elapsed: float) -> tuple[Array, Array]:
        """Return the times and the weights of a quadrature over the steps, up to a time."""
        return gauss_rule(np.r_[self.path.edges[self.path.edges < elapsed], elapsed])

    def integrals(self, elapsed: float, columns: Array, delayed: Array) -> list[WeightedPart]:
        """Return the parts of ∫P dt and ∫t P dt up to a time, for one combination of ``columns``.

        ``delayed`` is that combination with each solution times the start of its time.
        """
        (times, weights), window = self.rule_until(elapsed), self.window
        z, of_terms = self.path.at(times), window.weights(times)
        both = np.array([z @ columns, z @ delayed + times[:, None] * (z @ columns)])
        both = np.concatenate([both[..., :1] * of_terms, both[..., 1:]], axis=2)
        vectors = np.einsum("t,tj,kte->jke", weights, of_terms, both)
        vectors = vectors @ np.vstack([self.held, self.basis])
        each = zip(window.times.tolist(), vectors, strict=True)
        return [WeightedPart(time, window.span_at(time), u) for time, u in each]


class DrivenPiece(Piece):
    """A driven piece is the solution in one window, which is the only column of its steps."""

    def __init__(self, steps: SteppedWindow) -> None:
        self.steps, window = steps, steps.window
        self.start, self.end, self.span = window.start, window.end, window.span
        self.directions, self.errors = len(steps.basis), {}
        self.earlier: Piece = self

    def read(self, kind: Reading, times: Array, derivative: int = 0) -> Array:
        return self.steps.read(kind, times - self.start, derivative)[..., 0]

    def u(self, time: Array) -> Array:
        return self.steps.u(time - self.start, np.ones(1))

    def last_change(self, time: Array) -> Array:
        return self.u(time) - self.earlier.u(time)

    def knots(self, end: float) -> Array:
        edges = self.start + self.steps.path.edges[:-1]
        return np.r_[edges[edges < end], end]

    def integrals(self, end: float) -> list[WeightedPart]:
        return self.steps.integrals(end - self.start, np.ones(1), np.full(1, self.start))
