"""Triangles in perspective as pixels, with hidden and translucent surfaces, by NumPy alone.

Matplotlib sorts whole polygons by depth, which fails for long ones, and VTK needs OpenGL.
"""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array, Counts, Rows

# The eye is this many radii from the middle of what it sees.
_DISTANCE = 4.5


@dataclass(frozen=True, eq=False)
class Camera:
    """An eye that looks at a ``middle``. The rows of its ``frame`` point right, up and at it."""

    middle: Array
    distance: float
    frame: Array

    @classmethod
    def facing(cls, points: Array, towards_eye: Array) -> "Camera":
        """Return a camera that sees these points from a direction, with y upwards."""
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        right = np.cross([0, 1, 0], towards_eye)
        right /= np.linalg.norm(right)
        frame = np.array([right, np.cross(towards_eye, right), towards_eye])
        return cls(middle, _DISTANCE * np.linalg.norm(points - middle, axis=1).max(), frame)

    @property
    def eye(self) -> Array:
        return self.middle + self.distance * self.frame[2]

    def projected(self, points: Array) -> Array:
        """Return each point's two coordinates in the picture, and then its nearness.

        The nearness is the inverse of the depth, and so is linear within a triangle's picture.
        """
        local = (points - self.middle) @ self.frame.T / self.distance
        nearness = 1 / (1 - local[:, 2:])
        return np.hstack([local[:, :2] * nearness, nearness])


@dataclass(frozen=True, eq=False)
class Fragments(Rows):
    """Each pixel of each triangle, in the order of the pixels, and for each from front to back."""

    pixel: Counts
    triangle: Counts
    light: Array

    @classmethod
    def of(cls, corners: Array, columns: int) -> "Fragments":
        """Fill triangles [triangle][corner][column, row, nearness, light] that lie in the picture.

        A pixel on a side that two triangles share goes to just one of them.
        """
        corners = np.take_along_axis(corners, corners[..., 1].argsort(axis=1)[..., None], axis=1)
        triangle, row = _whole_numbers(corners[:, 0, 1], corners[:, 2, 1])
        low, middle, high = corners[triangle].swapaxes(0, 1)
        is_below = (row < middle[:, 1])[:, None]
        one = _at_row(low, high, row)
        other = _at_row(np.where(is_below, low, middle), np.where(is_below, middle, high), row)
        is_left = (one[:, 0] < other[:, 0])[:, None]
        left, right = np.where(is_left, one, other), np.where(is_left, other, one)
        span, column = _whole_numbers(left[:, 0], right[:, 0])
        share = (column - left[span, 0]) / (right - left)[span, 0]
        nearness, light = (left[span, k] + share * (right - left)[span, k] for k in (2, 3))
        pixel = row[span] * columns + column
        order = np.argsort(pixel - nearness / 2)  # the nearness is between 0 and 2
        return cls(pixel[order], triangle[span[order]], light[order])

    def shares(self, opacities: Array) -> Array:
        """Return each fragment's share of its pixel's colour, given each triangle's opacity."""
        own = opacities[self.triangle]
        dimming = np.log(np.maximum(1 - own, 1e-6))
        before = np.cumsum(dimming) - dimming
        is_first = np.diff(self.pixel, prepend=-1) != 0
        return own * np.exp(before - before[is_first][np.cumsum(is_first) - 1])


def _whole_numbers(low: Array, high: Array) -> tuple[Counts, Counts]:
    """Return the whole numbers from each ``low`` to just below its ``high``, after whose it is."""
    first = np.ceil(low).astype(np.int64)
    counts = np.ceil(high).astype(np.int64) - first
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]


def _at_row(start: Array, end: Array, row: Counts) -> Array:
    return start + ((row - start[:, 1]) / (end - start)[:, 1])[:, None] * (end - start)
