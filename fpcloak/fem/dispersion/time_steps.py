"""Cut a period into steps of Radau IIA collocation, with the medium's matrices at each node."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array
from fpcloak.fem.algebra.dense_steps import radau
from fpcloak.model.case import Case
from fpcloak.model.changes.timetable import Span

NODES_OF_A_STEP = 5  # which gives the order 9


@dataclass(frozen=True, eq=False)
class Instant:
    """An instant holds this rank's rows of K and M in  d(M u)/dt + K u = 0,  at one time."""

    stiffness: sparse.csr_array
    mass: sparse.csr_array

    @cached_property
    def transposed_stiffness(self) -> sparse.csc_array:
        return self.stiffness.T

    @cached_property
    def transposed_mass(self) -> sparse.csc_array:
        return self.mass.T


class TimeStep(NamedTuple):
    """A time step has a ``length`` [L²/D0], and an instant for each of its nodes."""

    length: float
    instants: Sequence[Instant]
    times: Sequence[float]  # those of the instants, in the case's units


class UnitStep(NamedTuple):
    """A unit step has the ``nodes`` of the collocation, and the ``integrals`` up to each of them.

    ``triangular`` stands in for the integrals in a preconditioner. It is their factor by Weiser's
    LU trick, with which the error of the stiffest modes vanishes in a few iterations.
    """

    nodes: Array
    integrals: Array
    triangular: Array


@cache
def collocation() -> UnitStep:
    """Return Radau IIA collocation, whose last node is the end of the step."""
    nodes, integrals = radau(NODES_OF_A_STEP)
    upper = integrals.T.copy()
    for k in range(NODES_OF_A_STEP):
        upper[k + 1 :] -= np.outer(upper[k + 1 :, k] / upper[k, k], upper[k])
    return UnitStep(nodes, integrals, np.triu(upper).T)


def spans_of_a_period(case: Case) -> list[Span]:
    """Return the spans of one period, or none if the medium is the same at all times."""
    timetable = case.timetable
    is_steady = timetable.settles_at is not None or timetable.period is None
    return [] if is_steady else list(timetable.spans(timetable.period or 0.0))


def time_steps(
    case: Case, steps_of_a_span: int, instant_at: Callable[[float, int], Instant]
) -> list[TimeStep]:
    """Cut each span of a period into so many equal steps.

    ``instant_at`` takes a time in the case's units and a stage. A span that is constant asks for
    one instant only.
    """
    steps = []
    for span in spans_of_a_period(case):
        length = (span.end - span.start) / steps_of_a_span
        nodes = span.start + length * (np.arange(steps_of_a_span)[:, None] + collocation().nodes)
        times = np.minimum(nodes, span.end) if span.is_driven else np.full(nodes.shape, span.start)
        for of_step in times.tolist():
            instants = [instant_at(time, span.stage) for time in of_step]
            steps.append(TimeStep(length / case.box.time_scale, instants, of_step))
    return steps
