"""Segments and arcs of ellipses in the plane, many at a time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags, Rows

FULL_TURN = 2 * np.pi


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def to_the_left(vectors: Array) -> Array:
    return np.stack([-vectors[..., 1], vectors[..., 0]], axis=-1)


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def heading(angles: Array) -> Array:
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def angle_of(vectors: Array) -> Array:
    return np.arctan2(vectors[..., 1], vectors[..., 0])


@dataclass(frozen=True, eq=False)
class Curves(Rows):
    """Segments and arcs, each from ``start`` to ``end`` as its parameter goes from 0 to 1.

    An arc is centre + axes·(cos θ, sin θ), anticlockwise from ``first_angle`` through ``sweep``.
    A segment has no sweep. Methods take one parameter or point for each curve.
    """

    start: Array
    end: Array
    centre: Array
    axes: Array  # [curve][axis][semi-axis]
    first_angle: Array
    sweep: Array

    @classmethod
    def segments(cls, start: Array, end: Array) -> "Curves":
        none, identity = np.zeros(len(start)), np.tile(np.eye(2), (len(start), 1, 1))
        return cls(start, end, np.zeros_like(start), identity, none, none)

    @classmethod
    def ellipse(cls, centre: Array, axes: Array) -> "Curves":
        start = (centre + axes[:, 0])[None]
        return cls(start, start, centre[None], axes[None], np.zeros(1), np.full(1, FULL_TURN))

    @property
    def curved(self) -> Flags:
        return self.sweep > 0

    def shifted(self, shift: Array) -> "Curves":
        return replace(
            self, start=self.start + shift, end=self.end + shift, centre=self.centre + shift
        )

    def at(self, parameter: Array | float) -> Array:
        along = np.broadcast_to(parameter, len(self))
        on_arc = self.centre + self._stretched(heading(self.first_angle + along * self.sweep))
        on_segment = self.start + along[:, None] * (self.end - self.start)
        return np.where(self.curved[:, None], on_arc, on_segment)

    def velocity(self, parameter: Array | float) -> Array:
        turning = to_the_left(heading(self.first_angle + parameter * self.sweep))
        on_arc = self._stretched(turning) * self.sweep[:, None]
        return np.where(self.curved[:, None], on_arc, self.end - self.start)

    def normal(self, parameter: Array | float) -> Array:
        """Return each curve's unit normal that points to the left, which is into an ellipse."""
        return to_the_left(unit(self.velocity(parameter)))

    def curvature(self, parameter: Array | float) -> Array:
        speed = np.linalg.norm(self.velocity(parameter), axis=1)
        return np.linalg.det(self.axes) * (self.sweep / speed) ** 3

    @property
    def length(self) -> Array:
        """The length of each curve, to a few per cent."""
        speeds = [np.linalg.norm(self.velocity(t), axis=1) for t in (np.arange(7) + 0.5) / 7]
        return np.mean(speeds, axis=0)

    def _stretched(self, vectors: Array) -> Array:
        return (self.axes @ vectors[..., None])[..., 0]

    def on_unit_circle(self, points: Array) -> Array:
        """Return the points in the coordinates in which each arc lies on the unit circle."""
        return np.linalg.solve(self.axes, (points - self.centre)[..., None])[..., 0]

    def foot(self, points: Array) -> tuple[Array, Array]:
        """Return the parameter of a point on or very near each curve, and its distance."""
        chord = self.end - self.start
        squared = np.where(self.curved, 1.0, (chord**2).sum(axis=1))
        on_segment = np.clip(((points - self.start) * chord).sum(axis=1) / squared, 0, 1)
        turn = (angle_of(self.on_unit_circle(points)) - self.first_angle) % FULL_TURN
        on_arc = np.minimum(turn / np.where(self.curved, self.sweep, 1.0), 1)
        parameter = np.where(self.curved, on_arc, on_segment)
        return parameter, np.linalg.norm(self.at(parameter) - points, axis=1)

    def pieces(self, counts: Counts) -> tuple[Counts, Array, Array]:
        """Cut each curve into ``counts`` steps, and return each step's curve and parameters."""
        curve = np.repeat(np.arange(len(self)), counts)
        step = np.arange(len(curve)) - np.repeat(np.cumsum(counts) - counts, counts)
        return curve, step / counts[curve], (step + 1) / counts[curve]

    def polylines(self, angle: float = 0.05) -> Any:
        """Return Shapely lines that follow the curves in steps of at most ``angle``."""
        import shapely

        steps = np.maximum(np.ceil(self.sweep / angle), 1).astype(np.int64)
        curve, parameter, _ = self.pieces(steps + 1)
        parameter *= (steps[curve] + 1) / steps[curve]
        return shapely.linestrings(self[curve].at(parameter), indices=curve)

    def polyline_error(self, angle: float = 0.05) -> Array:
        return self.curved * np.linalg.norm(self.axes, axis=1).max(axis=1) * angle**2 / 8
