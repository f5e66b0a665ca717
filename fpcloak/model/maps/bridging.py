"""Values for the gaps of a grid, so that a field beside them is disturbed as little as possible."""

import math
from collections.abc import Sequence

import numpy as np

from fpcloak.arrays import Array, Flags

# Gaps are solved for from their rims inwards, up to this many nodes.
_MOST_UNKNOWNS = {1: 1_000_000, 2: 100_000, 3: 20_000}


def nearest_values(values: Array, pixel: Array, unfit: Flags) -> tuple[Array, Array]:
    """Return the values with each gap filled by the nearest that is fit, and the distances."""
    from scipy.ndimage import distance_transform_edt

    distances, nearest = distance_transform_edt(unfit, pixel, return_indices=True)
    return np.where(np.isnan(values), values[tuple(nearest)], values), distances


def harmonic_values(values: Array, nodes: Sequence[Array], pixel: Array) -> Array:
    """Return the values with their gaps filled by a solution of Laplace's equation.

    That continues a linear field, and keeps to the range of the values.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import spsolve

    gaps = np.isnan(values)
    filled, depths = nearest_values(values, pixel, gaps)
    deepest = np.sort(depths[gaps])[: _MOST_UNKNOWNS[values.ndim] + 1]
    limit = deepest[-1] if len(deepest) > _MOST_UNKNOWNS[values.ndim] else math.inf
    unknown = gaps & (depths < limit)
    places = np.argwhere(unknown)
    if not len(places):
        return filled
    numbers = np.full(values.shape, -1)
    numbers[unknown] = np.arange(len(places))
    entries, known_part = [], np.zeros(len(places))
    for axis, along in enumerate(nodes):
        for step in (-1, 1):
            rows = np.flatnonzero(np.isin(places[:, axis] + step, range(len(along))))
            beside = places[rows] + step * np.eye(values.ndim, dtype=int)[axis]
            weights = 1 / (pixel[axis] * np.abs(along[beside[:, axis]] - along[places[rows, axis]]))
            columns = numbers[tuple(beside.T)]
            free = columns >= 0
            entries += [(weights, rows, rows), (-weights[free], rows[free], columns[free])]
            known_part[rows] += np.where(free, 0, weights * filled[tuple(beside.T)])
    weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    solved = spsolve(coo_array((weights, (rows, columns))).tocsc(), known_part)
    filled[unknown] = np.clip(solved, np.nanmin(values), np.nanmax(values))  # against rounding
    return filled
