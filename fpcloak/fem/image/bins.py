"""Find Π in the bins of the bottom wall, from its means on the cells' faces, [time][x][z]."""

import numpy as np

from fpcloak.arrays import Array


def binned(faces: Array, bins: int) -> Array:
    """Return the means of Π over equal bins, from its means on the faces, as [time][x][z]."""
    for axis in range(1, faces.ndim):
        faces = _along(axis, np.diff(_parts_below(faces, axis, bins), axis=0), faces)
    return faces


def binning_error(faces: Array, bins: int) -> Array:
    """Estimate the error in Π of each bin that ends within a face.

    It assumes that Π changes within a face as it does between faces.
    """
    errors = []
    for axis in range(1, faces.ndim):
        values = _steepest_steps(faces, axis)
        for each in range(1, faces.ndim):
            below = _parts_below(faces, each, bins)
            moments = np.abs(np.diff(below * (1 - below), axis=0)) / 2
            values = _along(each, moments if each == axis else np.diff(below, axis=0), values)
        errors.append(values)
    return np.sum(errors, axis=0)


def _parts_below(faces: Array, axis: int, bins: int) -> Array:
    """Return the part of each face that is below each edge of a bin, as [edge][face]."""
    count = faces.shape[axis]
    return np.clip(np.linspace(0, count, bins + 1)[:, None] - np.arange(count), 0, 1)


def _along(axis: int, weights: Array, faces: Array) -> Array:
    """Return the sums along an axis with ``weights`` [bin][face], over the faces in one bin."""
    bins, count = weights.shape
    return np.moveaxis(np.tensordot(weights, faces, (1, axis)), 0, axis) * bins / count


def _steepest_steps(faces: Array, axis: int) -> Array:
    """Return the larger step from each face to its two neighbours. A step into a hole is 0."""
    row = np.moveaxis(faces, axis, -1)
    steps = np.abs(np.diff(row)) * (row[..., 1:] != 0) * (row[..., :-1] != 0)
    steps = np.pad(steps, [(0, 0)] * (row.ndim - 1) + [(1, 1)])
    return np.moveaxis(np.maximum(steps[..., 1:], steps[..., :-1]), -1, axis)
