"""Describe the curved surfaces of ellipsoids and cylinders in one way."""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.geometry.shapes import Round
from fpcloak.model.geometry.solids import Rod


@dataclass(frozen=True, eq=False)
class Quadric:
    """A quadric is the surface |matrix·(x − centre)| = 1 of a ``shape``."""

    shape: Round | Rod
    centre: Array
    matrix: Array
    across: Array  # takes out of a vector its part along a cylinder's axis
    thinnest: float  # the least radius

    @classmethod
    def of(cls, shape: Round | Rod) -> "Quadric":
        if isinstance(shape, Round):
            inverse = np.linalg.inv(shape.axes)
            return cls(shape, shape.centre, inverse, np.eye(3), float(shape.radii.min()))
        across = np.eye(3) - np.outer(shape.direction, shape.direction)
        return cls(shape, shape.start, across / shape.radius, across, shape.radius)

    def _levels(self, points: Array) -> Array:
        return np.linalg.norm((points - self.centre) @ self.matrix.T, axis=-1)

    def onto(self, points: Array) -> Array:
        """Return points moved onto the surface, along their rays from the centre or the axis."""
        rays = (points - self.centre) @ self.across
        return points + rays * (1 / self._levels(points)[..., None] - 1)

    def normals(self, points: Array) -> Array:
        slopes = (points - self.centre) @ (self.matrix.T @ self.matrix)
        return slopes / np.linalg.norm(slopes, axis=-1, keepdims=True)

    def radian(self, points: Array) -> Array:
        """Return the shortest length at each point that is a radian of the unit sphere."""
        normals = self.normals(points)
        stretch = self.matrix @ (np.eye(3) - normals[:, :, None] * normals[:, None])
        return 1 / np.sqrt(np.linalg.eigvalsh(stretch @ stretch.mT)[:, -1])

    def least_distance(self, points: Array) -> Array:
        """Return a lower bound on the distance to the surface of the shape, with any caps."""
        outside = (self._levels(points) - 1) * self.thinnest
        if isinstance(self.shape, Rod):
            half = self.shape.length / 2
            along = self.shape.along_and_across(points)[0]
            outside = np.maximum(outside, np.abs(along - half) - half)
        return np.abs(outside)
