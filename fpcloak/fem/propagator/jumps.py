"""Hold jumps in the solvers' units, and what both laws of a jump say in the same way."""

from dataclasses import dataclass, replace

import numpy as np

from fpcloak.arrays import Array, Counts, Rows
from fpcloak.model.box import Box

# A position that lies more noises than this behind a wall is misplaced.
DEEPEST_IN_NOISES = 4.0
# Beyond that depth, its density falls at most as fast as a Gaussian of this share of a spread.
_NARROWEST_FALL = 0.01


@dataclass(frozen=True, eq=False)
class ScaledJumps(Rows):
    """These are jumps whose starts lie between any periodic walls. Their ends may lie beyond."""

    starts: Array
    ends: Array
    durations: Array

    def scaled_to(self, box: Box, pace: float = 1.0) -> "ScaledJumps":
        """Return these jumps of the case's units in those of a box, whose time runs at a pace."""
        starts, ends = box.to_scaled(self.starts), box.to_scaled(self.ends)
        if box.periodic_axes:
            shifts = turns_of(starts, box) * periods_of(box)
            starts, ends = starts - shifts, ends - shifts
        return ScaledJumps(starts, ends, self.durations * (pace / box.time_scale))

    @property
    def steps(self) -> Array:
        return self.ends - self.starts


@dataclass(frozen=True, eq=False)
class PointScores(Rows):
    """Each row is the derivative of one jump's ln(p/S) by ln D and by ln w at one point.

    The other of the two is held fixed meanwhile.
    """

    jump: Counts
    points: Array
    zone: Counts
    of_diffusivity: Array
    of_weight: Array

    def weighted(self, weights: Array) -> "PointScores":
        """Return the rows, each times its jump's weight."""
        own = weights[self.jump]
        return replace(
            self, of_diffusivity=own * self.of_diffusivity, of_weight=own * self.of_weight
        )


def periods_of(box: Box) -> Array:
    """Return the period [L] along each axis, or 0 if it has none."""
    return 2 * box.half_sides * np.isin(np.arange(box.dimension), box.periodic_axes)


def turns_of(points: Array, box: Box) -> Counts:
    """Return by how many periods each point lies outside the box, along each axis."""
    periods = periods_of(box)
    return np.rint(points / np.where(periods, periods, np.inf)).astype(np.int64)


def wrapped(points: Array, box: Box) -> Array:
    return points - turns_of(points, box) * periods_of(box) if box.periodic_axes else points


def log_fall(excess: Array, noise: float, spreads: Array) -> Array:
    """Return ln of the factor by which a density falls, at an ``excess`` over the deepest depth."""
    widths = np.maximum(noise, _NARROWEST_FALL * spreads)
    return -excess * (DEEPEST_IN_NOISES * noise + excess / 2) / widths**2
