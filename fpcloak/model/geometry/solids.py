"""Bare shapes in 3D. A ball and an ellipsoid are a ``Round``."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import shapely

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.box import Box
from fpcloak.model.geometry.curves import cross
from fpcloak.model.geometry.shapes import Shape

_POINTS_AT_ONCE = 8192


@dataclass(frozen=True, eq=False)
class Brick(Shape):
    """The image of the cube |u_k| < 1 under x = centre + axes·u.

    Its face at u_k = −1 is piece 2k, and that at u_k = 1 is piece 2k + 1.
    """

    centre: Array
    axes: Array

    def contains(self, points: Array) -> Flags:
        return (np.abs((points - self.centre) @ np.linalg.inv(self.axes).T) <= 1).all(axis=1)

    def scaled_to(self, box: Box) -> "Brick":
        return Brick(box.to_scaled(self.centre), self.axes / box.length_scale)

    def shifted(self, shift: Array) -> "Brick":
        return Brick(self.centre + shift, self.axes)

    @property
    def thickness(self) -> float:
        return float(np.linalg.norm(self.axes, axis=0).min())

    @property
    def bounds(self) -> Array:
        return self.centre + np.outer([-1, 1], np.abs(self.axes).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Rod(Shape):
    """A circular cylinder. Its pieces are its mantle, its cap at the start and that at the end."""

    start: Array
    end: Array
    radius: float

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.end - self.start))

    @property
    def direction(self) -> Array:
        return (self.end - self.start) / self.length

    @property
    def thickness(self) -> float:
        return min(self.radius, self.length / 2)

    def along_and_across(self, points: Array) -> tuple[Array, Array]:
        """Return how far each point is along the axis from the start, and its offset from it."""
        along = (points - self.start) @ self.direction
        return along, points - self.start - np.outer(along, self.direction)

    def contains(self, points: Array) -> Flags:
        along, across = self.along_and_across(points)
        return (along >= 0) & (along <= self.length) & ((across**2).sum(axis=1) < self.radius**2)

    def project(self, points: Array) -> tuple[Array, Array]:
        """Return the nearest points of the mantle, taken as endless, and its outward normals."""
        across = self.along_and_across(points)[1]
        normals = across / np.linalg.norm(across, axis=1, keepdims=True)
        return points - across + self.radius * normals, normals

    def scaled_to(self, box: Box) -> "Rod":
        ends = box.to_scaled(self.start), box.to_scaled(self.end)
        return Rod(*ends, self.radius / box.length_scale)

    def shifted(self, shift: Array) -> "Rod":
        return Rod(self.start + shift, self.end + shift, self.radius)

    @property
    def bounds(self) -> Array:
        reach = self.radius * np.linalg.norm(np.cross(self.direction, np.eye(3)), axis=1)
        return np.sort([self.start, self.end], axis=0) + np.outer([-1, 1], reach)


@dataclass(frozen=True, eq=False)
class Triangulated(Shape):
    """A shape that is given by triangles, as ``faces`` [face][corner] of ``vertices``."""

    vertices: Array
    faces: Counts

    def scaled_to(self, box: Box) -> Self:
        return _moved(self, tuple((-box.middle).tolist()), box.length_scale)

    def shifted(self, shift: Array) -> Self:
        return _moved(self, tuple(shift.tolist()), 1.0) if shift.any() else self

    @cached_property
    def bounds(self) -> Array:
        used = self.vertices[np.flatnonzero(np.bincount(self.faces.ravel()))]
        return np.array([used.min(axis=0), used.max(axis=0)])


@lru_cache(maxsize=64)  # the variants of a case then share one shape, and all that is found from it
def _moved(shape: Any, shift: tuple[float, ...], unit: float) -> Any:
    return replace(shape, vertices=(shape.vertices + shift) / unit)


@dataclass(frozen=True, eq=False)
class Polyhedron(Triangulated):
    """What closed triangles enclose, whose normals point out of it. It may have cavities."""

    @cached_property
    def thickness(self) -> float:
        """Three times its volume over its area, which is the radius of a ball."""
        first, second, third = (self.vertices - self.bounds[0])[self.faces.T]
        areas = np.cross(second - first, third - first)
        return float((areas * first).sum() / np.linalg.norm(areas, axis=1).sum())

    @cached_property
    def _shadows(self) -> shapely.STRtree:
        """The boxes round the triangles, as they are seen along z."""
        corners = self.vertices[:, :2][self.faces.T]
        return shapely.STRtree(shapely.box(*corners.min(axis=0).T, *corners.max(axis=0).T))

    def contains(self, points: Array) -> Flags:
        (low, high), inside = self.bounds, np.zeros(len(points), dtype=bool)
        near = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
        for first in range(0, len(near), _POINTS_AT_ONCE):
            chosen = near[first : first + _POINTS_AT_ONCE]
            inside[chosen] = self._windings(points[chosen]) > 0
        return inside

    def _windings(self, points: Array) -> Array:
        """Return how much more often the ray up from each point leaves the shape than enters it.

        Two triangles get exactly opposite signs for the side that they share, and a tie is broken
        as if the point lay a little further along x, and then y. So no ray slips between them.
        """
        point, face = self._shadows.query(shapely.points(points[:, :2]))
        corners = self.vertices[self.faces[face].T] - points[point]
        start, end = corners[[1, 2, 0], :, :2], corners[[2, 0, 1], :, :2]
        areas = cross(start, end)
        signs, tied = np.sign(areas), areas == 0
        step = end[tied] - start[tied]
        signs[tied] = np.sign(np.where(step[:, 1] == 0, step[:, 0], -step[:, 1]))
        is_above = (areas * corners[..., 2]).sum(axis=0) * signs[0] > 0
        is_hit = is_above & (signs[0] == signs[1]) & (signs[0] == signs[2])
        return np.bincount(point[is_hit], signs[0, is_hit], len(points))


@dataclass(frozen=True, eq=False)
class Sheet(Triangulated):
    """A hole of no volume on triangles that bound the medium, whose normals point out of that."""

    def contains(self, points: Array) -> Flags:
        return np.zeros(len(points), dtype=bool)
