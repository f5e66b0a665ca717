"""To look up the coefficients at a point, find its box, descend to its patch, and interpolate."""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix, as_matrix
from fpcloak.particles.numerics.numba_internals import (
    anywhere,
    cast,
    contracted,
    gathered,
    larger,
    one_at,
    smaller,
    where,
)
from fpcloak.particles.numerics.vectors import Vector, as_vector
from fpcloak.particles.tables.coefficient_table import CoefficientTable


class LocalCoefficients(NamedTuple):
    """The coefficients of the medium at one particle, or at each of a pack."""

    root: Matrix  # √D
    drift: Vector
    decay: float
    potential: float  # the part that has steps
    varies: bool
    patch: int


@inlined
def _box_along(row: Any, x: float, axis: int) -> tuple[float, float]:
    """Return the index along an axis of the zone's coarsest box that holds x, and x's place in it.

    The place is from 0 to 1. Each such box is the top of a tree of patches.
    """
    place = (x - row.low[axis]) * row.density[axis]
    place = smaller(larger(place, 0.0), cast(row.counts[axis], np.float64) - 1e-9)
    return np.floor(place), place - np.floor(place)


@inlined
def _halved(child: int, t: float) -> tuple[int, float]:
    upper = t >= 0.5
    return 2 * child + cast(upper, i32), 2 * t - where(upper, 1.0, 0.0)


@inlined
def _patch_at(
    coefficients: CoefficientTable, grid: Any, point: Vector, dimension: int
) -> tuple[int, Vector]:
    """Return the patch that holds a point, and the point's coordinates in it, from 0 to 1."""
    (i, x), (j, y) = _box_along(grid, point[0], 0), _box_along(grid, point[1], 1)
    box, z = i * grid.counts[1] + j, 0.0
    if dimension == 3:
        k, z = _box_along(grid, point[2], 2)
        box = box * grid.counts[2] + k
    entry, local = one_at(coefficients.tree, cast(grid.first_node + cast(box, i32), i32)), (x, y, z)
    entry = where(grid.varies, entry, -1)
    while anywhere(entry >= 0):
        child, x = _halved(0, local[0])
        child, y = _halved(child, local[1])
        if dimension == 3:
            child, z = _halved(child, local[2])
        is_parent = entry >= 0
        below = one_at(coefficients.tree, where(is_parent, entry + child, 0))
        entry, local = where(is_parent, below, entry), where(is_parent, (x, y, z), local)
    return -1 - entry, local


@inlined
def _lagrange(place: float) -> Vector:
    """Return the weights of the nodes 0, ½ and 1 in quadratic interpolation at ``place``."""
    t, rest = cast(place, f32), cast(1 - place, f32)
    return rest * (rest - t), f32(4) * t * rest, t * (t - rest)


@inlined
def medium_at(
    coefficients: CoefficientTable, zone: int, point: Vector, dimension: int
) -> LocalCoefficients:
    """Return the coefficients of a zone at a point, for one particle or a pack."""
    row = gathered(coefficients.zones, zone)
    root, drift = as_matrix(row.root, dimension), as_vector(row.drift, dimension)
    decay, potential, patch = 1.0 * row.decay, row.potential, cast(0 * zone, i32)
    if anywhere(row.varies):
        found, (x, y, z) = _patch_at(coefficients, row, point, dimension)
        patch, weights = cast(found, i32), (_lagrange(x), _lagrange(y), _lagrange(z))
        if dimension == 2:
            values = contracted(coefficients.values, patch, weights[:2])
            own = as_matrix(values, 2), as_vector(values[3:], 2), values[5], values[6]
        else:
            wider = contracted(coefficients.values, patch, weights)
            own = as_matrix(wider, 3), as_vector(wider[6:], 3), wider[9], wider[10]
        root, drift = where(row.varies, own[:2], (root, drift))
        decay = where(row.varies, larger(1.0 * own[2], 0.0), decay)
        potential = where(row.varies, potential + own[3], potential)
    return LocalCoefficients(root, drift, decay, potential, row.varies, patch)
