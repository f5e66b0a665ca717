"""Expand a medium's fields to second order about many points, and give the law of a short jump.

That law is the heat kernel's expansion for short times, in the metric of 1/D. It leaves out terms
of the third order in the jump's spread, which are odd and so cancel in a sum over jumps.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fpcloak.arrays import Array, Counts, Rows
from fpcloak.fem.propagator.jumps import wrapped
from fpcloak.model.fields.tensors import adjugates, determinants
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Material

# The spacing [L] of the differences that give slopes.
STEP = 1e-4


@cache
def stencil(dimension: int) -> tuple[Array, Array]:
    """Return offsets, and the matrix [term][offset] from values there to a field's *series*.

    That is its value, its slopes, and its second derivatives by rows.
    """
    if dimension == 1:
        offsets, terms = [[0], [1], [-1]], [[1, 0, 0], [0, 0.5, -0.5], [-2, 1, 1]]
    else:
        offsets = [[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]]
        mixed = [1, -0.5, -0.5, -0.5, -0.5, 0.5, 0.5]
        terms = [[1, 0, 0, 0, 0, 0, 0], [0, 0.5, -0.5, 0, 0, 0, 0], [0, 0, 0, 0.5, -0.5, 0, 0]]
        terms += [[-2, 1, 1, 0, 0, 0, 0], mixed, mixed, [-2, 0, 0, 1, 1, 0, 0]]
    return STEP * np.array(offsets), np.array(terms) / STEP ** orders(dimension)[:, None]


def orders(dimension: int) -> Counts:
    """Return the order of each term of a series."""
    return np.repeat([0, 1, 2], [1, dimension, dimension**2])


@dataclass(frozen=True, eq=False)
class LocalFields(Rows):
    """Each row has one zone's fields about one point. D there is ``tensor`` times a number."""

    points: Array
    zone: Counts
    tensor: Array
    log_scale: Array  # the series of ln of that number, whose value is 0 unless it is perturbed
    log_weight: Array  # a series
    velocity: Array  # the c that the weight leaves
    divergence: Array  # of c
    decay: Array  # a series
    turning: Array  # how fast the tensor's shape changes with the place

    @classmethod
    def at(cls, medium: GeneralMedium, points: Array, zones: Counts) -> "LocalFields":
        (count, dimension), inner = points.shape, medium.half_sides - 2 * STEP
        points, terms = np.clip(wrapped(points, medium.box), -inner, inner), orders(dimension).size
        shapes = (dimension, dimension), (terms,), (terms,), (dimension,), (), (terms,), ()
        columns = [np.zeros((count, *shape)) for shape in shapes]
        for zone in np.unique(zones).tolist():
            material, mine = medium.materials[zone], np.flatnonzero(zones == zone)
            is_uniform = material.uniform and not medium.box.symmetry
            with np.errstate(all="ignore"):
                found = _expanded(material, points[mine[:1] if is_uniform else mine])
            for column, values in zip(columns, found, strict=True):
                column[mine] = values
        return cls(points, zones, *columns)

    @property
    def diffusivity(self) -> Array:
        return self.tensor * np.exp(self.log_scale[:, :1, None])

    def slope(self, series: Array) -> Array:
        return series[:, 1 : 1 + self.points.shape[1]]

    def bend(self, series: Array) -> Array:
        return series[:, 1 + self.points.shape[1] :].reshape(self.tensor.shape)

    @property
    def drift(self) -> Array:
        """The mean velocity ∇·D + D∇ln w + c, as if the tensor's shape were uniform."""
        return times(self.diffusivity, self.slope(self.log_scale + self.log_weight)) + self.velocity

    def blurred(self, noise: float, durations: Array) -> "LocalFields":
        """Return the fields whose jumps are those of these, with noise on both ends.

        Noise adds σ²/τ to D and leaves w as it is. That gives the right mean, variance and skew.
        """
        if not noise:
            return self
        tensor, dimension = self.diffusivity, self.points.shape[1]
        whole = tensor + np.multiply.outer(noise**2 / durations, np.eye(dimension))
        part = inverses(whole) @ tensor
        share = np.einsum("pii->p", part) / dimension
        change = share - np.einsum("pij,pji->p", part, part) / dimension
        slope, series = self.slope(self.log_scale), self.log_scale * share[:, None]
        series[:, 0] = 0
        squares = np.einsum("p,pi,pj->pij", change, slope, slope)
        series[:, 1 + dimension :] += squares.reshape(len(slope), dimension**2)
        return replace(self, tensor=whole, log_scale=series)

    def log_density(self, steps: Array, durations: Array) -> Array:
        """Return ln p of jumps whose middles are the points, if the medium had no edges."""
        tensor, dimension = self.diffusivity, steps.shape[1]
        inverse = inverses(tensor)
        lag = steps - self.velocity * durations[:, None]
        found = -form(inverse, lag, lag) / (4 * durations) - durations * self.decay[:, 0]
        found -= (dimension * np.log(4 * np.pi * durations) + np.log(determinants(tensor))) / 2
        if self.log_scale[:, 1:].any() or self.log_weight[:, 1:].any() or self.divergence.any():
            found += self._corrections(tensor, steps, durations)
        return found

    def _corrections(self, tensor: Array, steps: Array, durations: Array) -> Array:
        """Return what the fields' slopes add to ln p. Terms are bounded, for the far tails."""
        dimension, squared = steps.shape[1], form(inverses(tensor), steps, steps)
        slope, bend = self.slope(self.log_scale), self.bend(self.log_scale)
        along, bend_along = dot(slope, steps), form(bend, steps, steps)
        stretch = (2 * along**2 - 2 * bend_along - squared * form(tensor, slope, slope)) / 48
        # In the metric, the steady density is exp(2·level).
        level = self.log_weight / 2 + self.log_scale * dimension / 4
        rise = self.slope(level)
        spreading = (tensor * self.bend(level)).sum(axis=(1, 2)) + self.divergence / 2
        spreading += (1 - dimension / 2) * form(tensor, slope, rise)
        curvature = (dimension - 1) * (tensor * bend).sum(axis=(1, 2)) / 2
        small = curvature * (squared / 12 + durations / 3) - durations * spreading
        small -= dimension * bend_along / 16
        tilt = self.slope(self.log_weight) / 2
        tilted = dot(tilt, steps) - durations * (
            form(tensor, rise, rise) + dot(self.velocity, tilt)
        )
        return tilted + 2 * np.tanh(small / 2) - squared / (8 * durations) * np.tanh(2 * stretch)

    def errors(self, durations: Array) -> Array:
        """Estimate the error of ``log_density`` in the mean over ends, from the terms it lacks."""
        variance = 2 * durations * np.einsum("pii->p", self.diffusivity) / self.points.shape[1]
        slope, tilt = (np.linalg.norm(self.slope(s), axis=1) for s in self._logs)
        bends = sum(np.linalg.norm(self.bend(series), axis=(1, 2)) for series in self._logs)
        second = variance * (slope**2 + slope * tilt + bends) + durations * np.abs(self.divergence)
        speed = np.linalg.norm(self.velocity, axis=1) * durations / np.sqrt(variance)
        of_decay = np.linalg.norm(self.slope(self.decay), axis=1) * np.sqrt(variance) * durations
        of_drift = second * (speed + tilt * np.sqrt(variance) / 2)
        return (second**1.5 + of_drift + variance * self.turning**2 + of_decay) / 12

    @property
    def _logs(self) -> tuple[Array, Array]:
        return self.log_scale, self.log_weight

    def residuals(self, steps: Array, durations: Array) -> Array:
        """Return each jump's standard normal residual along each axis, allowing for its skew."""
        slope, time = self.slope(self.log_scale), durations[:, None]
        at_start = self.diffusivity * np.exp(-np.tanh(dot(slope, steps) / 2))[:, None, None]
        spreads = np.sqrt(2 * time * np.einsum("pii->pi", at_start))
        force = self.slope(self.log_weight) - times(self.bend(self.log_weight), steps) / 4
        z = (steps - (times(at_start, slope + force) + self.velocity) * time) / spreads
        skew = np.tanh(3 * time * times(at_start, slope) / spreads)
        return z * np.exp(-np.tanh(skew * z / 6)) + skew / 6


def _expanded(material: Material, points: Array) -> list[Array]:
    """Return the fields of ``LocalFields`` from ``tensor`` on."""
    (count, dimension), box = points.shape, material.box
    offsets, to_series = stencil(dimension)
    places = (points[:, None] + offsets).reshape(-1, dimension)

    def series(values: Array) -> Array:
        values = values.reshape(count, -1)
        return np.column_stack([values[:, 0], (values - values[:, :1]) @ to_series[1:].T])

    tensors = material.diffusivity(places)
    scales = determinants(tensors) ** (1 / dimension)
    shapes = (tensors / scales[:, None, None]).reshape(count, len(offsets), -1)
    log_scale = series(np.log(scales))
    log_scale[:, 0] = 0
    velocity = material.residual_velocity(places)
    found = [
        tensors[:: len(offsets)],
        log_scale,
        series(material.log_weight(places) + np.log(box.volume_factor(places))),
        velocity[:: len(offsets)],
        np.sum([series(velocity[:, axis])[:, 1 + axis] for axis in range(dimension)], axis=0),
        series(material.decay_rate(places)),
        np.linalg.norm(to_series[1 : 1 + dimension] @ shapes, axis=(1, 2)),
    ]
    # A formula may have no value just beyond its zone. The nearest point that has one serves.
    is_valid = np.all([np.isfinite(each).reshape(count, -1).all(axis=1) for each in found], axis=0)
    is_valid &= found[0][:, 0, 0] > 0
    if is_valid.all() or not is_valid.any():
        return found
    from scipy.spatial import KDTree

    nearest = np.flatnonzero(is_valid)[KDTree(points[is_valid]).query(points)[1]]
    return [each[nearest] for each in found]


def dot(a: Array, b: Array) -> Array:
    return np.einsum("pi,pi->p", a, b)


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("pij,pj->pi", matrices, vectors)


def form(matrices: Array, a: Array, b: Array) -> Array:
    return dot(a, times(matrices, b))


def inverses(matrices: Array) -> Array:
    return adjugates(matrices) / determinants(matrices)[:, None, None]
