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

    def outline(self) -> Curves:
        """Return the curves that bound a shape in 2D."""
        raise TypeError(f"A {type(self).__name__} is a shape in 3D, and has no outline.")

    @property
    def thickness(self) -> float:
        """Half of its least width, or about that."""
        return float(np.ptp(self.bounds, axis=0).min() / 2)

    def shifted(self, shift: Array) -> "Shape":
        """Return a periodic image of a shape in 3D."""
        raise TypeError(f"A {type(self).__name__} is no shape in 3D.")

    @abstractmethod
    def scaled_to(self, box: Box) -> "Shape":
        """Return the shape in the solvers' coordinates: from the box's middle, in units of L."""

    @property
    @abstractmethod
    def bounds(self) -> Array:
        """The corners of the smallest box round the shape, as [lowest, highest][axis]."""


@dataclass(frozen=True, eq=False)
class Round(Shape):
    """The image of the unit interval, disc or ball under x = centre + axes·u.

    The columns of ``axes`` are its semi-axes, which are at right angles.
    """

    centre: Array
    axes: Array

    @classmethod
    def ball(cls, centre: Any, radius: float) -> "Round":
        return cls(np.array(centre, dtype=float), radius * np.eye(len(centre)))

    def contains(self, points: Array) -> Flags:
        return (((points - self.centre) @ np.linalg.inv(self.axes).T) ** 2).sum(axis=1) < 1

    @property
    def radii(self) -> Array:
        return np.linalg.norm(self.axes, axis=0)

    @property
    def thickness(self) -> float:
        return float(self.radii.min())

    def project(self, points: Array) -> tuple[Array, Array]:
        """Return the nearest points of the surface to points near it, and its outward normals.

        In the frame of the axes the nearest point to p is p·a²/(a² + s). Newton's method finds s
        from below, where it cannot overshoot.
        """
        radii = self.radii
        own = (points - self.centre) @ (self.axes / radii)
        s = (np.abs(own) * radii - radii**2).max(axis=1, keepdims=True)
        for _ in range(60):
            stretch = np.maximum(radii**2 + s, 1e-15 * radii.min() ** 2)
            squares = (own * radii / stretch) ** 2
            size = np.sqrt(squares.sum(axis=1, keepdims=True))
            if (size < 1 + 1e-14).all():
                break
            s += np.maximum(size - 1, 0) * size**2 / (squares / stretch).sum(axis=1, keepdims=True)
        unit = own * radii / stretch / size
        normals = unit @ np.linalg.inv(self.axes)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return self.centre + unit @ self.axes.T, normals

    def outline(self) -> Curves:
        return Curves.ellipse(self.centre, self.axes)

    def shifted(self, shift: Array) -> "Round":
        return Round(self.centre + shift, self.axes)

    def scaled_to(self, box: Box) -> "Round":
        return Round(box.to_scaled(self.centre), self.axes / box.length_scale)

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

    @property
    def thickness(self) -> float:
        return min(super().thickness, 2 * self.area.area / self.area.length)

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
