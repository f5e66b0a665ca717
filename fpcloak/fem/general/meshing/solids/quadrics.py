"""Describe the curved surfaces of ellipsoids and cylinders in one way."""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.geometry.shapes import Round
from fpcloak.model.geometry.solids import Rod
from fpcloak.model.geometry.triangle_soup import dot

_TURN_PER_RADIAN = 2.0


@dataclass(frozen=True, eq=False)
class Quadric:
    """A quadric is the surface |matrix·(x − centre)| = 1 of a ``shape``."""

    shape: Round | Rod
    centre: Array
    matrix: Array
    thinnest: float  # the least radius

    @classmethod
    def of(cls, shape: Round | Rod) -> "Quadric":
        if isinstance(shape, Round):
            inverse = np.linalg.inv(shape.axes)
            return cls(shape, shape.centre, inverse, float(shape.radii.min()))
        across = np.eye(3) - np.outer(shape.direction, shape.direction)
        return cls(shape, shape.start, across / shape.radius, shape.radius)

    def onto(self, points: Array) -> Array:
        """Return points that are near the surface, moved onto it along their normals."""
        normals = self.normals(points)
        start, step = (points - self.centre) @ self.matrix.T, normals @ self.matrix.T
        depth, slope = 1 - dot(start, start), dot(start, step)
        root = np.sqrt(np.maximum(slope**2 + depth * dot(step, step), 0))
        return points + normals * (depth / (slope + root))[..., None]

    def normals(self, points: Array) -> Array:
        slopes = (points - self.centre) @ (self.matrix.T @ self.matrix)
        return slopes / np.linalg.norm(slopes, axis=-1, keepdims=True)

    def radian(self, points: Array) -> Array:
        """Return the shortest length at each point that is a radian of the unit sphere.

        At the rim of a flat ellipsoid it is less, lest the normal turn too far within one cell.
        """
        normals = self.normals(points)
        stretch = self.matrix @ (np.eye(3) - normals[:, :, None] * normals[:, None])
        squared = np.linalg.eigvalsh(stretch @ stretch.mT)[:, -1]
        slopes = np.linalg.norm((points - self.centre) @ self.matrix.T @ self.matrix, axis=1)
        return np.minimum(squared**-0.5, _TURN_PER_RADIAN * slopes / squared)

    def square_radians_per_area(self) -> float:
        """Return the mean of 1/radian² over the surface, which says how many cells it takes."""
        if isinstance(self.shape, Rod) or np.ptp(self.shape.radii) < 0.01 * self.thinnest:
            return self.thinnest**-2
        unit = np.random.default_rng(0).normal(size=(20_000, 3))
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        radians = self.radian(self.centre + unit @ self.shape.axes.T)
        return float(np.average(radians**-2, weights=np.linalg.norm(unit @ self.matrix, axis=1)))

    def least_distance(self, points: Array) -> Array:
        """Return a lower bound on the distance to the surface of the shape, with any caps."""
        levels = np.linalg.norm((points - self.centre) @ self.matrix.T, axis=1)
        outside = (levels - 1) * self.thinnest
        if isinstance(self.shape, Rod):
            half = self.shape.length / 2
            along = self.shape.along_and_across(points)[0]
            outside = np.maximum(outside, np.abs(along - half) - half)
        return np.abs(outside)
