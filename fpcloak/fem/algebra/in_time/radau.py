"""Step a small dense system  d(M z)/dt + K z = 0  by collocation at Radau's points (Radau IIA).

The first entry of z is given and constant, so that the first columns of M and K hold the sources.
With s stages the method has the order 2s − 1, and damps the fastest modes at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError

STAGES = 5
# The first step, in units of the time from which on the solution is wanted.
_FIRST_STEP = 1 / 64
_MOST_GROWTH, _MOST_STEPS = 4.0, 20_000
# A solution that grows by this factor follows a mode that only the projection has.
_BLOWN_UP = 1e8


class Unstable(Exception):
    """The projected system has a growing mode, whose coordinates are the argument."""


@dataclass(frozen=True, eq=False)
class Collocation:
    """A collocation rule has ``nodes`` in [0, 1]: the start of a step, and then its stages."""

    nodes: Array

    def values(self, places: Array, derivative: int = 0) -> Array:
        """Return Lagrange's polynomials of the nodes, or a derivative, as [place][node]."""
        series = legendre.legder(self.to_series, derivative, scl=2)
        return legendre.legvander(2 * places - 1, len(series) - 1) @ series

    @cached_property
    def to_series(self) -> Array:
        """The matrix from the values at the nodes to the coefficients of Legendre's series."""
        at_nodes = legendre.legvander(2 * self.nodes - 1, len(self.nodes) - 1)
        return np.asarray(np.linalg.inv(at_nodes), dtype=float)

    @cached_property
    def slopes(self) -> Array:
        """The matrix from the values at the nodes to the derivatives at the stages."""
        return self.values(self.nodes[1:], derivative=1)

    @cached_property
    def integrals(self) -> Array:
        """The matrix from the derivatives at the stages to the increase up to each node."""
        return np.vstack([np.zeros(len(self.slopes)), np.linalg.inv(self.slopes[:, 1:])])


@cache
def collocation(stages: int) -> Collocation:
    """Return the rule of Radau IIA with so many stages."""
    roots = legendre.legroots([0] * (stages - 1) + [-1, 1])
    return Collocation(np.r_[0, (np.sort(roots.real)[:-1] + 1) / 2, 1])


@dataclass(frozen=True, eq=False)
class StepPolynomials:
    """These are polynomials on each step, by their ``values`` [step][node]… at a rule's nodes."""

    edges: Array
    values: Array

    @property
    def rule(self) -> Collocation:
        return collocation(self.values.shape[1] - 1)

    @property
    def times(self) -> Array:
        """The times of the nodes, as [step][node]."""
        return self.edges[:-1, None] + np.diff(self.edges)[:, None] * self.rule.nodes

    def at(self, times: Array, derivative: int = 0) -> Array:
        """Return the values at these times, or a derivative, as [time]…."""
        step, weights = self.weights(times, derivative)
        return np.einsum("tn,tn...->t...", weights, self.values[step])

    def weights(self, times: Array, derivative: int = 0) -> tuple[Counts, Array]:
        """Return the step of each time, and the weights [time][node] of that step's values."""
        step = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self.values) - 1)
        widths = self.edges[step + 1] - self.edges[step]
        weights = self.rule.values((times - self.edges[step]) / widths, derivative)
        return step, weights / widths[:, None] ** derivative

    def integrated(self) -> "StepPolynomials":
        """Return the integral from the start, by the quadrature that the steps themselves use."""
        within = np.einsum("s,ni,si...->sn...", *self._quadrature, self.values[:, 1:])
        before = np.cumsum(within[:, -1:], axis=0) - within[:, -1:]
        return StepPolynomials(self.edges, within + before)

    @property
    def _quadrature(self) -> tuple[Array, Array]:
        return np.diff(self.edges), self.rule.integrals


@dataclass(frozen=True, eq=False)
class SmallSystem:
    """A small system has M and K as sums of fixed matrices [term][row][1 + row], times weights.

    ``weights`` gives [time][term]. They are smooth from 0 up to each of the ``stops`` in turn.
    """

    mass: Array
    stiffness: Array
    weights: Callable[[Array], Array]
    stops: Array

    def on_steps(self, edges: Array, load: Array, given: Array, stages: int) -> StepPolynomials:
        """Return z as [step][node][entry][column], on steps between these ``edges``.

        Each column has its M z at the start in ``load``, and its first entry in ``given``.
        """
        rule, state, steps = collocation(stages), self._start(load, given), []
        for time, width in zip(edges[:-1], np.diff(edges), strict=True):
            steps.append(self._step(rule, time, width, state))
            state = steps[-1][-1]
        return StepPolynomials(edges, np.array(steps))

    def stepped(
        self,
        load: Array,
        given: Array,
        watched: Array,
        allowed: Callable[[float], Array],
        earliest: float,
    ) -> StepPolynomials:
        """Return what ``on_steps`` does, on steps that are chosen to follow the solution.

        In the ``watched`` combinations of the columns, the last term of each step's polynomial
        stays below what is ``allowed`` at its end. The first step is far below ``earliest``.
        """
        rule, state = collocation(STAGES), self._start(load, given)
        earliest, stops = min(earliest, self.stops[-1]), self.stops.tolist()[::-1]
        edges, steps, wanted = [0.0], list[Array](), earliest * _FIRST_STEP
        largest = _BLOWN_UP * max(1.0, np.abs(state @ watched).max())
        for _ in range(_MOST_STEPS):
            time, left = edges[-1], stops[-1] - edges[-1]
            width = left / max(np.ceil(left / wanted - 0.05), 1)
            found = self._step(rule, time, width, state)
            seen = found[:, 1:] @ watched
            sizes = np.linalg.norm(seen[-1], axis=0)
            if not sizes.max() < largest:
                raise Unstable((state @ watched)[1:, np.nan_to_num(sizes).argmax()])
            last_term = np.linalg.norm(np.tensordot(rule.to_series[-1], seen, 1), axis=0)
            excess = (last_term / np.maximum(sizes, 1) / allowed(time + width)).max()
            if excess < 2 or not steps:
                steps.append(found)
                edges.append(stops.pop() if width == left else time + width)
                state = found[-1]
                if not stops:
                    return StepPolynomials(np.array(edges), np.array(steps))
            wanted = width * np.clip((excess + 1e-30) ** (-1 / STAGES), 0.3, _MOST_GROWTH)
        raise ComputationError(
            f"The finite elements need more than {_MOST_STEPS} steps in time. Raise "
            "fem.tolerance, or let the medium change more gently."
        )

    def _start(self, load: Array, given: Array) -> Array:
        mass = np.tensordot(self.weights(np.zeros(1))[0], self.mass, 1)
        return np.vstack([given, np.linalg.solve(mass[:, 1:], load - mass[:, :1] * given)])

    def _step(self, rule: Collocation, time: float, width: float, state: Array) -> Array:
        """Return z at the nodes of one step, as [node][entry][column]."""
        weights, size = self.weights(time + width * rule.nodes), len(state) - 1
        stages = np.arange(len(rule.slopes))
        masses = (weights @ self.mass.reshape(len(self.mass), -1)).reshape(-1, size, size + 1)
        # The equation at each stage, as [stage][row][node][entry].
        rows = rule.slopes[:, None, 1:, None] * masses[1:].transpose(1, 0, 2)
        rows[stages, :, stages] += np.tensordot(width * weights[1:], self.stiffness, 1)
        known = rule.slopes[:, :1, None] * (masses[0] @ state)
        known += rows[..., 0].sum(axis=2)[..., None] * state[0]
        count = len(stages) * size
        solved = np.linalg.solve(rows[..., 1:].reshape(count, count), -known.reshape(count, -1))
        found = np.repeat(state[None], len(rule.nodes), axis=0)
        found[1:, 1:] = solved.reshape(len(stages), size, -1)
        return found
