"""The coefficients at a point: find its box in the grid, descend to its patch, interpolate."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from fpcloak.arrays import Array
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix, as_matrix
from fpcloak.particles.numerics.numba_internals import (
    anywhere,
    cast,
    contracted,
    larger,
    one_at,
    smaller,
    where,
)
from fpcloak.particles.numerics.vectors import Vector, as_vector, either
from fpcloak.particles.tables.coefficient_table import UNLIMITED, CoefficientTable


class PatchGrid(NamedTuple):
    """The coarsest boxes of a zone that is not uniform. Each is the top of a tree of patches."""

    first_node: float
    low: Vector
    density: Vector
    counts: Vector


@inlined
def patch_grid(coefficients: CoefficientTable, zone: int, dimension: int) -> PatchGrid:
    row = coefficients.zones[zone]
    low, density = as_vector(row.low, dimension), as_vector(row.density, dimension)
    return PatchGrid(row.first_node, low, density, as_vector(row.counts, dimension))


@inlined
def _box_along(grid: PatchGrid, x: float, axis: int) -> tuple[float, float]:
    place = (x - grid.low[axis]) * grid.density[axis]
    place = smaller(larger(place, 0.0), grid.counts[axis] - 1e-9)
    return np.floor(place), place - np.floor(place)


@inlined
def _halved(child: int, t: float) -> tuple[int, float]:
    upper = t >= 0.5
    return 2 * child + cast(upper, i32), 2 * t - where(upper, 1.0, 0.0)


@inlined
def patch_at(
    coefficients: CoefficientTable, grid: PatchGrid, point: Vector, dimension: int
) -> tuple[int, Vector]:
    """The patch that holds a point, and where in that patch it is."""
    (i, x), (j, y) = _box_along(grid, point[0], 0), _box_along(grid, point[1], 1)
    box, z = i * grid.counts[1] + j, 0.0
    if dimension == 3:
        k, z = _box_along(grid, point[2], 2)
        box = box * grid.counts[2] + k
    entry, local = one_at(coefficients.tree, cast(grid.first_node + box, i32)), (x, y, z)
    while anywhere(entry >= 0):
        child, x = _halved(0, local[0])
        child, y = _halved(child, local[1])
        if dimension == 3:
            child, z = _halved(child, local[2])
        is_parent = entry >= 0
        below = one_at(coefficients.tree, where(is_parent, entry + child, 0))
        entry, local = where(is_parent, below, entry), either(is_parent, (x, y, z), local)
    return -1 - entry, local


@inlined
def lagrange(place: float) -> Vector:
    """The weights of the nodes 0, ½ and 1 in quadratic interpolation."""
    t, rest = cast(place, f32), cast(1 - place, f32)
    return rest * (rest - t), f32(4) * t * rest, t * (t - rest)


@inlined
def interpolated(
    values: Array, patch: int, weights: tuple[Vector, Vector, Vector], dimension: int
) -> tuple[Matrix, Vector, tuple[float, float]]:
    """√D, the drift and the scalars, in single precision."""
    if dimension == 2:
        xx, xy, yy, x, y, decay, potential = contracted(values, patch, weights[:2])[:7]
        return (xx, xy, yy, f32(0), f32(0), f32(1)), (x, y, f32(0)), (decay, potential)
    found = contracted(values, patch, weights)
    return found[:6], found[6:9], found[9:11]


@inlined
def scalars_at(
    coefficients: CoefficientTable, zone: int, point: Vector, dimension: int
) -> tuple[float, float]:
    """The decay, and the part of the step potential that varies."""
    row = coefficients.zones[zone]
    if row.is_uniform:
        return row.decay, 0.0
    patch, (x, y, z) = patch_at(
        coefficients, patch_grid(coefficients, zone, dimension), point, dimension
    )
    weights = lagrange(x), lagrange(y), lagrange(z)
    decay, potential = interpolated(coefficients.values, patch, weights, dimension)[2]
    return larger(np.float64(decay), 0.0), np.float64(potential)


@inlined
def medium_at(
    coefficients: CoefficientTable, zone: int, point: Vector, dimension: int
) -> tuple[Matrix, Vector, float]:
    """√D, the drift and the longest reduced step."""
    row = coefficients.zones[zone]
    if row.is_uniform:
        return as_matrix(row.root, dimension), as_vector(row.drift, dimension), UNLIMITED
    patch, (x, y, z) = patch_at(
        coefficients, patch_grid(coefficients, zone, dimension), point, dimension
    )
    weights = lagrange(x), lagrange(y), lagrange(z)
    root, drift, _ = interpolated(coefficients.values, patch, weights, dimension)
    return (
        as_matrix(root, dimension),
        as_vector(drift, dimension),
        1.0 * coefficients.step_limits[patch],
    )
