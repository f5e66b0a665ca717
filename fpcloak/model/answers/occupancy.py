"""The finite elements' mass in cells of the box, in which particles can be counted too."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.strips import Strips
from fpcloak.model.case import Case

# The box is halved this often by mass, along each axis in turn.
HALVINGS = 5
_EQUAL_CELLS = 2**HALVINGS
_MOST_TIMES = 16


def compared_stages(case: Case) -> Counts:
    """The output times at which densities are compared: all, or some that are evenly spread."""
    count = len(case.times)
    return np.rint(np.linspace(0, count - 1, min(count, _MOST_TIMES))).astype(np.int64)


@dataclass(frozen=True, eq=False)
class PointMasses:
    """A density as masses at points [L]. Each replicate is an independent quadrature of it."""

    points: Array  # [point][axis]
    masses: Array  # [time][point]
    replicate: Counts  # [point]


@dataclass(frozen=True, eq=False)
class Occupancy:
    """The cells are boxes of about equal mass, followed by the ``strips``."""

    stages: Counts  # indices of the output times
    length: Array  # L, one number
    cuts: Array  # [time][node of a binary tree whose root is 1]
    masses: Array  # [time][cell]
    quadrature_stderr: Array  # [time][cell]
    strips: Strips

    @classmethod
    def of(cls, case: Case, density: PointMasses) -> "Occupancy":
        strips, first = Strips.of(case), density.replicate == 0
        in_strips, replicates = strips.members(density.points), density.replicate.max() + 1
        cell_count = _EQUAL_CELLS + len(strips.names)
        cuts, estimates = [], []
        for masses in density.masses:
            cuts.append(_median_cuts(density.points[first], np.maximum(masses[first], 0)))
            point, cell = _members(density.points, cuts[-1], in_strips)
            slot = density.replicate[point] * cell_count + cell
            summed = np.bincount(slot, masses[point], replicates * cell_count)
            estimates.append(summed.reshape(replicates, cell_count))
        stderr = np.std(estimates, axis=1, ddof=1) / np.sqrt(replicates)
        length, means = np.array(case.box.length_scale), np.mean(estimates, axis=1)
        return cls(compared_stages(case), length, np.array(cuts), means, stderr, strips)

    @property
    def totals(self) -> Array:
        """The mass in the box, [time]."""
        return self.masses[:, :_EQUAL_CELLS].sum(axis=1)

    def counts(self, row: int, positions: Array) -> Counts:
        """How many of these positions, in the case's units, are in each cell at one time."""
        points = positions / self.length
        _, cell = _members(points, self.cuts[row], self.strips.members(points))
        return np.bincount(cell, minlength=self.masses.shape[1])

    def cell_name(self, row: int, cell: int) -> str:
        if cell >= _EQUAL_CELLS:
            return self.strips.names[cell - _EQUAL_CELLS]
        bounds = np.outer(self.strips.half_sides, [-1, 1])
        for level in range(HALVINGS):
            node, is_above = divmod((_EQUAL_CELLS + cell) >> (HALVINGS - 1 - level), 2)
            bounds[_axis(level, len(bounds)), 1 - is_above] = self.cuts[row, node]
        spans = zip("xyz", bounds * self.length, strict=False)
        return "in " + " and ".join(f"{low:.3g} < {x} < {high:.3g}" for x, (low, high) in spans)

    def to_arrays(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "strips"}
        return own | vars(self.strips)

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "Occupancy":
        strips = Strips(*(arrays[field.name] for field in fields(Strips)))
        own = {field.name: arrays[field.name] for field in fields(cls) if field.name != "strips"}
        return cls(**own, strips=strips)


def _axis(level: int, dimension: int) -> int:
    return (level + 1) % dimension


def _median_cuts(points: Array, masses: Array) -> Array:
    cuts, node = np.zeros(_EQUAL_CELLS), np.ones(len(points), dtype=np.int64)
    for level in range(HALVINGS):
        coordinate = points[:, _axis(level, points.shape[1])]
        order = np.lexsort([coordinate, node])
        nodes, starts = np.unique(node[order], return_index=True)
        for parent, members in zip(nodes, np.split(order, starts[1:]), strict=True):
            below = masses[members].cumsum()
            cuts[parent] = coordinate[members[np.searchsorted(below, below[-1] / 2)]]
        node = 2 * node + (coordinate > cuts[node])
    return cuts


def _members(points: Array, cuts: Array, in_strips: tuple[Counts, Counts]) -> tuple[Counts, Counts]:
    """Each pair of a point and a cell that holds it."""
    node = np.ones(len(points), dtype=np.int64)
    for level in range(HALVINGS):
        node = 2 * node + (points[:, _axis(level, points.shape[1])] > cuts[node])
    point, strip = in_strips
    return np.r_[np.arange(len(points)), point], np.r_[node - _EQUAL_CELLS, strip + _EQUAL_CELLS]
