"""This module draws where each particle starts in a general medium, and finds its zone."""

from itertools import product
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.source_curve import points_on_curve, points_on_wall, spread_on_curve
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.tables.solid_cover import closer_cover, covering_boxes


class Starts:
    """A sampler of the particles' start points in a general medium, by rejection.

    Points are drawn in boxes, by the most that each may hold, and kept by the true density.
    """

    def __init__(self, scaled: ScaledCase) -> None:
        self._medium, self._seed = scaled.case.general, scaled.case.particles.seed
        medium, half = self._medium, scaled.half_sides
        self._zones = list(medium.materials)
        self._ceilings = np.ones(1)
        if scaled.source_position is not None:
            self._boxes = np.tile(self._inside(scaled.source_position), (1, 2, 1))
        elif medium.source.kind == "line":
            self._boxes = np.array([[-half, half]])
            if wall := scaled.case.source_wall:
                axis, level = scaled.plane(wall)
                self._boxes[0, :, axis] = level * (1 - 1e-12)
        elif medium.starts_evenly and medium.has_solids:
            self._zones = medium.start_zones
            self._boxes = covering_boxes(medium, self._zones)
            self._ceilings = np.ones(len(self._boxes))
        elif medium.starts_evenly:
            self._zones = medium.start_zones
            bounds = np.array([medium.probes(zone)[1] for zone in self._zones])
            self._boxes = np.array([[bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)]])
        elif medium.starts_in_pixels:
            self._zones, self._boxes = medium.start_zones, medium.pixel_boxes()
            self._ceilings = np.maximum(medium.start_density(self._boxes.mean(axis=1)), 0)
        else:
            self._zones, patches = medium.start_zones, medium.density_patches
            self._boxes = patches.centres[:, None] + patches.sides[:, None] * [[-0.5], [0.5]]
            values = patches.values[..., 0]
            peaked = medium.density_scale < medium.start_density(medium.start_probes).max()
            margin = 1e-3 * (medium.density_scale if peaked else values.max())
            self._ceilings = values.max(axis=1) + np.ptp(values, axis=1) + margin
            if medium.has_solids:
                self._boxes, self._ceilings = closer_cover(medium, self._boxes, self._ceilings)
        sides = np.ptp(self._boxes, axis=1)
        weights = self._ceilings * np.where(sides > 0, sides, 1).prod(axis=1)
        # With a symmetry, points are also kept by the volume that they stand for in the body.
        self._is_revolved = bool(medium.box.symmetry and (sides[:, 0] > 0).all())
        if self._is_revolved:
            furthest = spread_on_curve(medium, 4096)[None] if medium.source.curve else self._boxes
            self._volumes = 1.01 * medium.box.volume_factor(furthest).max(axis=1)
            weights = weights * self._volumes
        self._cumulative = np.cumsum(weights / weights.sum())

    def _inside(self, point: Array) -> Array:
        """Return the point, moved off the edge of a hole if it is on one."""
        around = point + np.array(list(product((0, -1e-9, 1e-9), repeat=len(point))))
        is_in_medium = np.isin(self._medium.zone_at(around), self._zones)
        if self._medium.has_solids and not is_in_medium.all():  # it must be clear of every face
            clear = point + 20 * (around[is_in_medium] - point).mean(axis=0)
            if self._medium.zone_at(clear[None])[0] in self._zones:
                return clear
        return around[is_in_medium.argmax()]

    def __call__(self, first: int, count: int) -> tuple[Array, Counts]:
        """Return the start points and zones of ``count`` particles, from number ``first`` on.

        Points have three coordinates in any dimension.
        """
        random = np.random.default_rng([self._seed, first])
        points, zones = np.empty((0, 3)), np.empty(0, dtype=np.int64)
        while len(points) < count:
            drawn, found, kept = self.proposals(random, max(count, 1024))
            points, zones = np.vstack([points, drawn[kept]]), np.r_[zones, found[kept]]
        return points[:count], zones[:count]

    def proposals(self, random: Any, count: int) -> tuple[Array, Counts, Flags]:
        """Draw points from the generator ``random``, with their zones and whether each is kept."""
        medium, box = self._medium, np.searchsorted(self._cumulative[:-1], random.random(count))
        low, high = self._boxes[box].transpose(1, 0, 2)
        drawn = medium.zoning.wrapped(low + random.random(low.shape) * (high - low))
        if medium.source.curve:
            drawn = points_on_curve(medium, random.random((count, 3)))
        elif medium.has_solids and medium.source.kind == "line":
            drawn = points_on_wall(medium, random.random((count, 3)))
        found = medium.zone_at(drawn)
        kept = np.isin(found, self._zones)
        if not medium.starts_evenly:
            kept &= random.random(count) * self._ceilings[box] < medium.start_density(drawn)
        if self._is_revolved:
            kept &= random.random(count) * self._volumes[box] < medium.box.volume_factor(drawn)
        return np.pad(drawn, ((0, 0), (0, 3 - drawn.shape[1]))), found, kept
