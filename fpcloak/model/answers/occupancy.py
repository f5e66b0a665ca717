"""The finite elements' mass in cells of the box, in which particles can be counted too."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.strips import Strips
from fpcloak.model.box import Box
from fpcloak.model.case import Case

# The box is halved this often by mass, along each axis in turn.
HALVINGS = 5
_EQUAL_CELLS = 2**HALVINGS
_MOST_TIMES = 16
# This part of the box is well above the rounding of a position in single precision.
_OFF_THE_SOURCE = 1e-5
_ARRAYS = ("stages", "cuts", "masses", "quadrature_stderr")


def compared_stages(case: Case) -> Counts:
    """Return the indices of the output times at which densities are compared, evenly spread."""
    count = len(case.times)
    return np.rint(np.linspace(0, count - 1, min(count, _MOST_TIMES))).astype(np.int64)


def shift_off_the_source(case: Case) -> float:
    """Return how far [L] places are lowered along each axis, before they are put into cells.

    Particles that start immobile may lie on one point, where a cut of the cells then falls too.
    Rounding would decide their side. So the elements' points move once, and particles twice as far.
    """
    return _OFF_THE_SOURCE * float(case.box.half_sides.max()) if state_at_rest(case) else 0.0


def state_at_rest(case: Case) -> str | None:
    """Return the name of the state in which particles start, if that is immobile."""
    state = case.states[case.timetable.start_state] if case.states else None
    return state.name if state and state.immobile else None


@dataclass(frozen=True, eq=False)
class PointMasses:
    """A density as masses at points [L]. Each replicate is an independent quadrature of it."""

    points: Array  # [point][axis]
    masses: Array  # [time][point]
    replicate: Counts  # [point]


@dataclass(frozen=True, eq=False)
class Residence:
    """The mean time [L²/D0] that a particle spends in each box until the last output time.

    The boxes are the nodes of a tree: the whole, its halves by time, their halves, and so on.
    """

    cuts: Array  # [node]
    durations: Array  # [box]
    quadrature_stderr: Array
    # That of one particle's time, if all of it came from the few particles that stay longest.
    least_variance: Array

    @classmethod
    def of(cls, density: PointMasses, totals: Array) -> "Residence":
        """Build the boxes from ∫P dt and ∫t P dt, which over ``totals`` are the last two rows."""
        rows, first = density.masses[-2:] * totals[:, None], density.replicate == 0
        cuts = _median_cuts(density.points[first], np.maximum(rows[0, first], 0))
        durations, moments = (
            _in_all_boxes(density.replicate, _leaves(density.points, cuts), row) for row in rows
        )
        moment, replicates = np.maximum(moments.mean(axis=0), 0), len(durations)
        stderr = durations.std(axis=0, ddof=1) / np.sqrt(replicates)
        squares = 2 * moment**2 / max(moment[0], 1e-300)
        means = durations.mean(axis=0)
        return cls(cuts, means, stderr, np.maximum(squares - means**2, 0))

    def of_particles(self, particle: Counts, points: Array, durations: Array) -> Array:
        """Return each particle's time in each box, [particle][box], from visits at points [L]."""
        return _in_all_boxes(particle, _leaves(points, self.cuts), durations)


def _in_all_boxes(group: Counts, leaf: Counts, weights: Array) -> Array:
    """Return each group's sum of weights in every box of the tree, as [group][box]."""
    groups = group.max(initial=-1) + 1
    sums = np.bincount(group * _EQUAL_CELLS + leaf, weights, groups * _EQUAL_CELLS)
    levels = [
        sums.reshape(groups, 2**k, _EQUAL_CELLS >> k).sum(axis=2) for k in range(HALVINGS + 1)
    ]
    return np.hstack(levels)


@dataclass(frozen=True, eq=False)
class Occupancy:
    """The finite elements' mass in cells: boxes of about equal mass, and then the ``strips``.

    Between moving bounds the cells move with them, and are given where they are at t = 0.
    """

    stages: Counts  # indices of the output times
    cuts: Array  # [time][node of a binary tree whose root is 1]
    masses: Array  # [time][cell]
    quadrature_stderr: Array  # [time][cell]
    strips: Strips
    residence: Residence | None = None
    states: "tuple[Occupancy, ...]" = ()  # that of each state alone, in boxes of its own

    @classmethod
    def of(cls, case: Case, density: PointMasses, integrals: Array) -> "Occupancy":
        """Sum a density over the cells.

        It has a row for each compared time, then as many for each state if it has those, and then
        one for each of the ``integrals``.
        """
        stages, strips = compared_stages(case), Strips.of(case)
        density = replace(density, points=density.points - shift_off_the_source(case))
        in_strips, cell_count = strips.members(density.points), _EQUAL_CELLS + len(strips.names)
        rows = density.masses[: len(density.masses) - len(integrals)]
        together, *states = (
            cls(stages, *_in_cells(density, by_time, in_strips, cell_count), strips)
            for by_time in rows.reshape(-1, len(stages), rows.shape[1])
        )
        residence = Residence.of(density, integrals) if len(integrals) else None
        return replace(together, residence=residence, states=tuple(states))

    @property
    def totals(self) -> Array:
        """The mass in the box, [time]."""
        return self.masses[:, :_EQUAL_CELLS].sum(axis=1)

    def counts(self, row: int, points: Array) -> Counts:
        """Return how many of these points [L] are in each cell, at the time of one row."""
        return np.bincount(self.members(row, points)[1], minlength=self.masses.shape[1])

    def members(self, row: int, points: Array) -> tuple[Counts, Counts]:
        """Return the indices of each pair of a point [L] and a cell of one row that holds it."""
        return _members(points, self.cuts[row], self.strips.members(points))

    def cell_name(self, row: int, cell: int, box: Box) -> str:
        if cell >= _EQUAL_CELLS:
            return self.strips.names[cell - _EQUAL_CELLS]
        return box_name(self.cuts[row], _EQUAL_CELLS + cell, box)

    def to_arrays(self) -> dict[str, Any]:
        own = {name: vars(self)[name] for name in _ARRAYS}
        if self.states:
            own |= {f"state_{k}": np.array([vars(s)[k] for s in self.states]) for k in _ARRAYS}
        residence = vars(self.residence) if self.residence else {}
        return own | vars(self.strips) | {f"residence_{k}": v for k, v in residence.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "Occupancy":
        strips = Strips(*(arrays[field.name] for field in fields(Strips)))
        parts = [arrays.get(f"residence_{field.name}") for field in fields(Residence)]
        residence = None if parts[0] is None else Residence(*parts)  # type: ignore[arg-type]
        by_state = zip(*(arrays.get(f"state_{name}", ()) for name in _ARRAYS), strict=True)
        states = tuple(cls(**dict(zip(_ARRAYS, s, strict=True)), strips=strips) for s in by_state)
        own = {name: arrays[name] for name in _ARRAYS}
        return cls(**own, strips=strips, residence=residence, states=states)


def _in_cells(
    density: PointMasses, rows: Array, in_strips: tuple[Counts, Counts], cell_count: int
) -> tuple[Array, Array, Array]:
    """Return the cuts, each cell's mass and its standard error, for some rows of a density."""
    first, replicates = density.replicate == 0, density.replicate.max() + 1
    cuts, estimates = [], []
    for masses in rows:
        cuts.append(_median_cuts(density.points[first], np.maximum(masses[first], 0)))
        point, cell = _members(density.points, cuts[-1], in_strips)
        slot = density.replicate[point] * cell_count + cell
        summed = np.bincount(slot, masses[point], replicates * cell_count)
        estimates.append(summed.reshape(replicates, cell_count))
    stderr = np.std(estimates, axis=1, ddof=1) / np.sqrt(replicates)
    return np.array(cuts), np.mean(estimates, axis=1), stderr


def box_name(cuts: Array, node: int, box: Box) -> str:
    bounds, depth = np.outer([-1, 1], box.half_sides), node.bit_length() - 1
    for level in range(depth):
        parent, is_above = divmod(node >> (depth - 1 - level), 2)
        bounds[1 - is_above, _axis(level, box.dimension)] = cuts[parent]
    spans = zip("xyz", box.to_case(bounds).T, strict=False)
    return "in " + " and ".join(f"{low:.4g} < {x} < {high:.4g}" for x, (low, high) in spans)


def _axis(level: int, dimension: int) -> int:
    return (level + 1) % dimension


def _median_cuts(points: Array, masses: Array) -> Array:
    cuts, node = np.zeros(_EQUAL_CELLS), np.ones(len(points), dtype=np.uint8)
    orders = [np.argsort(coordinate) for coordinate in points.T]
    for level in range(HALVINGS):
        axis = _axis(level, points.shape[1])
        coordinate, order = points[:, axis], orders[axis]
        order = order[np.argsort(node[order], kind="stable")]
        nodes, starts = np.unique(node[order], return_index=True)
        for parent, members in zip(nodes, np.split(order, starts[1:]), strict=True):
            below = masses[members].cumsum()
            cuts[parent] = coordinate[members[np.searchsorted(below, below[-1] / 2)]]
        node = 2 * node + (coordinate > cuts[node])
    return cuts


def _leaves(points: Array, cuts: Array) -> Counts:
    node = np.ones(len(points), dtype=np.int64)
    for level in range(HALVINGS):
        node = 2 * node + (points[:, _axis(level, points.shape[1])] > cuts[node])
    return node - _EQUAL_CELLS


def _members(points: Array, cuts: Array, in_strips: tuple[Counts, Counts]) -> tuple[Counts, Counts]:
    """Return the indices of each pair of a point and a cell that holds it."""
    point, strip = in_strips
    return np.r_[np.arange(len(points)), point], np.r_[_leaves(points, cuts), strip + _EQUAL_CELLS]
