"""Where a map is laid, when the region that it belongs to crosses a periodic wall."""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.model.box import Box
from fpcloak.model.maps.map import Map


@dataclass(frozen=True, eq=False)
class MapFrame:
    """The ``box`` on which a map is laid, and the ``bounds`` [lowest, highest][axis] to cover.

    Along an axis that is ``carried``, the map lies where the region was given, and moves with it
    through the wall. Along any other it is a picture of the box, and repeats as the box does.
    """

    box: Box
    bounds: Array
    carried: Flags

    def nearest_images(self, points: Array) -> Array:
        """Return the periodic images of points in the case's box that lie in the frame."""
        laps = np.round((points - self.box.middle) / self.box.sides)
        return points - self.carried * laps * self.box.sides


def frame_of(given: Map, key: str, box: Box, bounds: Array) -> MapFrame:
    """Return the frame of a map that is needed within ``bounds``, which may reach past walls."""
    crosses = (bounds[0] < box.bounds[0]) | (bounds[1] > box.bounds[1])
    has_own_place = given.extent is not None or given.samples.points is not None
    carried = np.zeros(box.dimension, dtype=bool)
    if crosses.any() and has_own_place:
        carried = crosses & _belongs_to_region(given, key, box, bounds)
    needed = np.where(crosses & ~carried, box.bounds, bounds)
    if not carried.any():
        return MapFrame(box, needed, carried)
    # The period is centred on the region, so the map is read as it would be in the box's middle.
    sides = np.maximum(box.sides, np.ptp(bounds, axis=0))
    centred = bounds.mean(axis=0) + np.outer([-0.5, 0.5], sides)
    ends = np.where(carried, centred, box.bounds).T.tolist()
    return MapFrame(box.with_bounds(ends), needed, carried)


def _belongs_to_region(given: Map, key: str, box: Box, bounds: Array) -> Flags:
    """Return, for each axis, whether the map covers the region's bounds or else not the box."""
    grid = given.grid(key, box, None)
    span, step = np.transpose([borders[[0, -1]] for borders in grid.borders]), grid.pixel
    if grid.resampled and (points := grid.resampled.points) is not None:
        span = np.array([points.min(axis=0), points.max(axis=0)])
        spacing = (np.ptp(span, axis=0).prod() / len(points)) ** (1 / box.dimension)
        span, step = span + spacing * np.array([[-1], [1]]), np.full(box.dimension, 2 * spacing)

    def covers(ends: Array, leeway: Array) -> Flags:
        return (span[0] <= ends[0] + leeway) & (span[1] >= ends[1] - leeway)

    rounding = 0.02 * np.minimum(step, np.ptp(bounds, axis=0))
    return covers(bounds, rounding) | ~covers(box.bounds, step)
