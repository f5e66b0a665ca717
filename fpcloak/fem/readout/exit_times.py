"""Evaluate the mean exit time as a field, and estimate its error.

It is read at points, so its largest error counts, wherever that lies and however few particles
go there.
"""

import math
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.discretisation.locate import locate
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.space import Space

# The error over the change from the degree below. At a corner it falls only as a power of that.
_SAFETY, _SAFETY_AT_A_CORNER = 1.5, 4.0


@dataclass(frozen=True, eq=False)
class ExitTimes:
    """Exit times hold the mean exit time [L²/D0] as a field. Every method is collective."""

    space: Space
    values: Array  # [state][cell][function], and NaN where nothing leaves

    def in_cells(self, reference: Array) -> Array:
        """Return the start state's exit time at reference points of each cell, as [cell][point]."""
        return self._of(None) @ self.space.basis(reference).T

    def at(self, points: Array, state: int | None = None) -> Array:
        """Return the exit time at points [L] that all ranks know. It is NaN in a hole."""
        domain = self.space.domain
        point, cell, reference = locate(domain, points)
        in_cell = self._of(state)[cell]
        values, found = np.zeros((2, len(points)))
        values[point], found[point] = (in_cell * self.space.basis(reference)).sum(axis=1), 1
        return np.where(domain.total(found) > 0, domain.total(values), np.nan)

    def _of(self, state: int | None) -> Array:
        case = self.space.domain.scaled.case
        start = case.timetable.start_state if len(self.values) > 1 else 0
        return self.values[start if state is None else state]


@dataclass(frozen=True, eq=False)
class CheckedExitTimes:
    """These exit times come with their estimated errors. The arrays cover this rank's cells."""

    times: ExitTimes
    longest: float  # [L²/D0]
    error: float  # the largest [L²/D0]
    relative_error: float  # the largest of ``by_cell``
    by_cell: Array  # each cell's error over the exit time that is typical there
    layers: Array  # as in ``LocalScales``


def checked_exit_times(
    latest: ExitTimes, below: ExitTimes, medium: MeshedMedium
) -> CheckedExitTimes:
    """Estimate the errors of exit times from those of the degree below. Collective.

    A cell's typical time is its own longest. Where that falls to 0, as in a corner that absorbs,
    it is the time in which the medium there would empty the box.
    """
    space = latest.space

    def largest(by_cell: Array) -> float:
        return max(space.domain.comm.allgather(float(by_cell.max(initial=0))))

    nodes, pair = space.element.basix_element.points, (latest, below)
    ours, theirs = (np.nan_to_num(each.values @ each.space.basis(nodes).T) for each in pair)
    emptying, layers, at_corner = medium.local_scales(space.domain.cells)
    errors = np.abs(ours - theirs).max(axis=2) * np.where(at_corner, _SAFETY_AT_A_CORNER, _SAFETY)
    own = np.abs(ours).max(axis=2)
    longest = largest(own)
    typical = np.maximum(own, np.minimum(emptying, longest))
    # Polynomials see only the share degree²/layers of a layer that is far thinner than their cell.
    # Two degrees then differ by 2·degree/layers of its height, although both miss most of it.
    errors = np.maximum(errors, np.minimum(errors * layers / (2 * space.degree), typical))
    relative = (errors / np.where(typical > 0, typical, math.inf)).max(axis=0)
    return CheckedExitTimes(latest, longest, largest(errors), largest(relative), relative, layers)
