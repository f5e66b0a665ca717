"""Bare geometry: what a shape contains, and its outline."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from fpcloak.arrays import Array, Flags
from fpcloak.model.box import Box
from fpcloak.model.geometry.curves import Curves, cross

# How thick [L] a boundary strip is.
SKIN = 1e-6


class Shape(ABC):
    @abstractmethod
    def contains(self, points: Array) -> Flags: ...

    @abstractmethod
    def outline(self) -> Curves:
        """Return the curves that bound a shape in 2D."""

    @abstractmethod
    def scaled_to(self, box: Box) -> "Shape":
        """Return the shape in the solvers' coordinates: from the box's middle, in units of L."""

    @property
    @abstractmethod
    def bounds(self) -> Array:
        """The corners of the smallest box round the shape, as [lowest, highest][axis]."""


@dataclass(frozen=True, eq=False)
class Ellipsoid(Shape):
    """The image of the unit interval, disc or ball under x = centre + axes·u."""

    centre: Array
    axes: Array

    @classmethod
    def round(cls, centre: Any, radius: float) -> "Ellipsoid":
        return cls(np.array(centre, dtype=float), radius * np.eye(len(centre)))

    def contains(self, points: Array) -> Flags:
        return (((points - self.centre) @ np.linalg.inv(self.axes).T) ** 2).sum(axis=1) < 1

    def outline(self) -> Curves:
        return Curves.ellipse(self.centre, self.axes)

    def scaled_to(self, box: Box) -> "Ellipsoid":
        return Ellipsoid(box.to_scaled(self.centre), self.axes / box.length_scale)

    @property
    def bounds(self) -> Array:
        return self.centre + np.outer([-1, 1], np.linalg.norm(self.axes, axis=1))


@dataclass(frozen=True, eq=False)
class Faceted(Shape):
    """A polygon, or any area with straight sides, as a Shapely geometry."""

    area: Any

    @classmethod
    def through(cls, vertices: Any) -> "Faceted":
        return cls(shapely.Polygon(vertices))

    @cached_property
    def _prepared(self) -> Any:
        shapely.prepare(self.area)
        return self.area

    def contains(self, points: Array) -> Flags:
        return shapely.intersects_xy(self._prepared, points)

    def outline(self) -> Curves:
        rings = shapely.get_rings(shapely.get_parts(self.area))
        points, ring = shapely.get_coordinates(rings, return_index=True)
        joined = (ring[1:] == ring[:-1]) & (points[1:] != points[:-1]).any(axis=1)
        return Curves.segments(points[:-1][joined], points[1:][joined])

    def scaled_to(self, box: Box) -> "Faceted":
        return Faceted(shapely.transform(self.area, box.to_scaled))

    @property
    def bounds(self) -> Array:
        return np.reshape(self.area.bounds, (2, 2))


@dataclass(frozen=True, eq=False)
class BoundaryStrip(Shape):
    """A thin strip to the right of segments that bound the medium. It may lie beyond a wall."""

    lines: Any

    def contains(self, points: Array) -> Flags:
        curves, inside = self.outline(), np.zeros(len(points), dtype=bool)
        tree = shapely.STRtree(shapely.get_parts(self.lines))
        point, line = tree.query(shapely.points(points), "dwithin", SKIN)
        beside = np.abs(curves[line].foot(points[point])[0] - 0.5) < 0.5
        on_right = cross((curves.end - curves.start)[line], points[point] - curves.start[line]) < 0
        inside[point[beside & on_right]] = True
        return inside

    def outline(self) -> Curves:
        return Curves.segments(
            *shapely.get_coordinates(self.lines).reshape(-1, 2, 2).swapaxes(0, 1)
        )

    def scaled_to(self, box: Box) -> "BoundaryStrip":
        return BoundaryStrip(shapely.transform(self.lines, box.to_scaled))

    @property
    def bounds(self) -> Array:
        return np.reshape(self.lines.bounds, (2, 2))
