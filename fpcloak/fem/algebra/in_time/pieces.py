"""Define the solution over one stretch of time, and give it for a constant span."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.algebra.in_time.schedule import SpanOfTime

# What is linear in u: the outflow since a piece's start, that by each sink and then what is
# trapped, and the masses of the parts and then the probes.
type Reading = Literal["outflow", "totals", "readings"]

GAUSS_NODES, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(6)
# Times within a constant span are sampled at this ratio, from this part of the earliest on.
_RATIO, _FIRST = 1.3, 1e-3


class WeightedPart(NamedTuple):
    """A weighted part of a density is the weight w of the system at a time, times a u."""

    time: float
    span: SpanOfTime
    u: Array


class Piece(ABC):
    """A piece is the solution from ``start`` to ``end``. Its methods take times since 0."""

    start: float
    end: float
    span: SpanOfTime
    errors: dict[str, float]  # by their cause
    directions: int
    poles: int

    @abstractmethod
    def read(self, kind: Reading, times: Array, derivative: int = 0) -> Array:
        """Return one kind of reading, or its first derivative, as [time][entry]."""

    @abstractmethod
    def u(self, time: Array) -> Array:
        """Return the solution at the one time that the array holds."""

    @abstractmethod
    def last_change(self, time: Array) -> Array:
        """Return what the last few directions added to ``u``."""

    @abstractmethod
    def knots(self, end: float) -> Array:
        """Return times up to ``end`` between which the solution is close to a polynomial."""

    @abstractmethod
    def integrals(self, end: float) -> list[WeightedPart]:
        """Return the parts of ∫P dt and ∫t P dt up to ``end``, each with u as [2][unknown]."""

    def moment_at(self, time: float) -> tuple[float, SpanOfTime]:
        """Return the time and the span for which the schedule gives the system of this time."""
        return time, self.span

    def integrated_masses(self, end: float) -> Array:
        """Return the masses of ∫P dt and ∫t P dt up to ``end``."""
        times, weights = gauss_rule(self.knots(end))
        return np.array([weights, weights * times]) @ self.read("readings", times)[:, 0]

    def moments(self) -> Array:
        """Return ∫ tᵏ d(totals) over the piece for k = 0, 1 and 2, as [k][entry]."""
        times, weights = gauss_rule(self.knots(self.end))
        whole = self.read("totals", np.array([self.end]))[0]
        to_come, elapsed = whole - self.read("totals", times), times - self.start
        return delayed(
            np.array([whole, weights @ to_come, 2 * weights * elapsed @ to_come]), self.start
        )


def gauss_rule(edges: Array) -> tuple[Array, Array]:
    """Return the times and the weights of Gauss's rule between each two edges."""
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (GAUSS_NODES + 1)).ravel(), (halves * GAUSS_WEIGHTS).ravel()


def delayed(moments: Array, delay: Array | float) -> Array:
    """Return the moments 0, 1 and 2 of t + ``delay``, from those of t."""
    share, first, second = moments
    return np.array([share, first + delay * share, second + delay * (2 * first + delay * share)])


@dataclass(eq=False)
class ConstantPiece(Piece):
    """A constant piece is the Krylov evolution of one system, from the start of its span."""

    span: SpanOfTime
    evolution: Evolution
    errors: dict[str, float]

    def __post_init__(self) -> None:
        self.start, self.end = self.span.start, self.span.end
        self.directions, self.poles = len(self.evolution.basis), self.evolution.poles

    def read(self, kind: Reading, times: Array, derivative: int = 0) -> Array:
        evolution, elapsed = self.evolution, np.maximum(times - self.start, 0)
        if kind == "readings":
            transient = evolution.projected.at(elapsed, derivative) @ evolution.capacities[:-1]
            return transient if derivative else transient + evolution.capacities[-1]
        flows = evolution.flows if kind == "outflow" else evolution.totals
        return (flows.rate if derivative else flows.until)(evolution.projected, elapsed)

    def u(self, time: Array) -> Array:
        return self.evolution.u(time - self.start)

    def last_change(self, time: Array) -> Array:
        return self.evolution.last_change(time - self.start)

    def moment_at(self, time: float) -> tuple[float, SpanOfTime]:
        return self.start, self.span

    def knots(self, end: float) -> Array:
        length = end - self.start
        first = _FIRST * min(self.evolution.earliest, length)
        count = math.ceil(math.log(length / first) / math.log(_RATIO))
        return np.r_[self.start, self.start + np.geomspace(first, length, count + 1)[:-1], end]

    def moments(self) -> Array:
        if self.end < math.inf:
            return super().moments()
        return delayed(self.evolution.totals.moments, self.start)

    def integrals(self, end: float) -> list[WeightedPart]:
        evolution = self.evolution
        times, weights = gauss_rule(self.knots(end))
        rule = np.array([weights, weights * times])
        transient = rule @ evolution.projected.at(times - self.start) @ evolution.basis
        u = transient + np.outer(rule.sum(axis=1), evolution.stationary_part)
        return [WeightedPart(self.start, self.span, u)]


class EmptyPiece(Piece):
    """An empty piece follows the one ``before`` it, whose sinks take what is left at once.

    That is as much as their last rates would take in the time ``rest``.
    """

    def __init__(self, before: Piece, rest: float) -> None:
        self._before, self.start, self.end, self.span = before, before.end, math.inf, before.span
        self._rest, self.errors, self.directions, self.poles = rest, {}, 0, 0

    def read(self, kind: Reading, times: Array, derivative: int = 0) -> Array:
        rates = self._before.read(kind, np.array([self.start]), 1)
        return (
            np.full((len(times), 1), self._rest * (kind != "readings" and not derivative)) * rates
        )

    def u(self, time: Array) -> Array:
        return 0 * self._before.u(np.array([self.start]))

    def last_change(self, time: Array) -> Array:
        return self.u(time)

    def moment_at(self, time: float) -> tuple[float, SpanOfTime]:
        return self._before.moment_at(self.start)

    def knots(self, end: float) -> Array:
        return np.array([self.start, end])

    def moments(self) -> Array:
        return self.start ** np.arange(3)[:, None] * self.read("totals", np.zeros(1))

    def integrals(self, end: float) -> list[WeightedPart]:
        return []
