"""Say how rough a map's values are, and which broad features they might have.

Both are matrices over the nodes of a grid, in the order of its values [x][y]. The ``steps`` between
nodes are in units of the map's longest side, and an axis that ``wraps`` closes up.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
from scipy import ndimage, sparse

from fpcloak.arrays import Array

# Over shorter lengths than this the penalty is mainly on curvature, and over longer ones on slope.
STIFF_LENGTH = 0.15
# The distance over which a broad feature is correlated.
FEATURE_WIDTH = 0.15


def roughness_matrix(shape: Sequence[int], steps: Array, wraps: Sequence[bool]) -> Array:
    """Return the matrix R with φ·Rφ = ∫|∇φ|² + ℓ²|∇∇φ|², where ℓ is ``STIFF_LENGTH``."""
    total = sparse.csr_array((np.prod(shape), np.prod(shape)))
    for order in (1, 2):
        for axes in product(range(len(shape)), repeat=order):
            factors = (
                _differences(count, axes.count(axis), wraps[axis]) / steps[axis] ** axes.count(axis)
                for axis, count in enumerate(shape)
            )
            derivative = reduce(sparse.kron, map(sparse.csr_array, factors))
            total += STIFF_LENGTH ** (2 * order - 2) * (derivative.T @ derivative)
    return total.toarray() * steps.prod()


def _differences(count: int, order: int, wraps: bool) -> Array:
    """Return the matrix that takes differences of some order along one axis."""
    if not wraps:
        return np.diff(np.eye(count), order, axis=0)
    return np.linalg.matrix_power(np.roll(np.eye(count), 1, axis=1) - np.eye(count), order)


def unresolved_variance(values: Array, wraps: Sequence[bool]) -> Array:
    """Return the mean square, around each node, of what a grid twice as coarse would miss.

    That is tiny where a map is smooth. Beside a step, the grid itself misses about as much.
    """
    squares = np.zeros(values.shape)
    for axis, closes in enumerate(wraps):
        ends = [(int(axis == other),) * 2 for other in range(values.ndim)]
        padded = (
            np.pad(values, ends, "wrap") if closes else np.pad(values, ends, constant_values=np.nan)
        )
        squares += np.nan_to_num(np.diff(padded, 2, axis) / 2) ** 2
    return ndimage.uniform_filter(
        squares, 3, mode=["wrap" if w else "nearest" for w in wraps]
    ).clip(0)


def feature_covariance(shape: Sequence[int], steps: Array, wraps: Sequence[bool]) -> Array:
    """Return the covariance of broad Gaussian features whose variance is 1 at each node."""
    along = []
    for count, step, closes in zip(shape, steps, wraps, strict=True):
        distances = step * np.subtract.outer(np.arange(count), np.arange(count))
        laps = np.ceil(5 * FEATURE_WIDTH / (count * step)) + 1 if closes else 0
        images = distances[..., None] + count * step * np.arange(-laps, laps + 1)
        own = np.exp(-((images / FEATURE_WIDTH) ** 2) / 2).sum(axis=-1)
        along.append(own / own[0, 0])
    return reduce(np.kron, along)
