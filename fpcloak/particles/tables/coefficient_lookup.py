"""The coefficients at a point: find its box in the grid, descend to its patch, interpolate."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from fpcloak.arrays import Array
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix, matrix_at, vector_at
from fpcloak.particles.numerics.numba_internals import (
    anywhere,
    cast,
    contracted,
    larger,
    one_at,
    smaller,
    where,
)
from fpcloak.particles.numerics.vectors import Vector, either
from fpcloak.particles.tables.coefficient_table import (
    DENSITY,
    DRIFT,
    LOW,
    ROOT,
    STEP_LIMIT,
    CoefficientTable,
)


class PatchGrid(NamedTuple):
    """The coarsest boxes of a zone that is not uniform. Each is the top of a tree of patches."""

    node: float
    low: Vector
    density: Vector
    counts: Vector


@inlined
def patch_grid(coefficients: CoefficientTable, zone: int, dimension: int) -> PatchGrid:
    reals, roots = coefficients.reals[zone], coefficients.roots[zone]
    low, density = vector_at(reals, LOW, dimension), vector_at(reals, DENSITY, dimension)
    return PatchGrid(1.0 * roots[0], low, density, vector_at(roots, 1, dimension))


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
    entry, local = one_at(coefficients.tree, cast(grid.node + box, i32)), (x, y, z)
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
    t, rest = cast(place, f32), cast(1 - place, f32)
    return rest * (rest - t), f32(4) * t * rest, t * (t - rest)


@inlined
def interpolated(
    values: Array, patch: int, weights: tuple[Vector, Vector, Vector], dimension: int
) -> tuple[Matrix, Vector]:
    """√D and the drift, in single precision."""
    if dimension == 2:
        xx, xy, yy, x, y = contracted(values, patch, weights[:2])[:5]
        return (xx, xy, yy, f32(0), f32(0), f32(1)), (x, y, f32(0))
    found = contracted(values, patch, weights)
    return found[:6], found[6:9]


@inlined
def medium_at(
    coefficients: CoefficientTable, zone: int, point: Vector, dimension: int
) -> tuple[Matrix, Vector, float]:
    """√D, the drift and the longest reduced step."""
    if coefficients.roots[zone, 0] < 0:
        row = coefficients.reals[zone]
        return matrix_at(row, ROOT, dimension), vector_at(row, DRIFT, dimension), row[STEP_LIMIT]
    patch, (x, y, z) = patch_at(
        coefficients, patch_grid(coefficients, zone, dimension), point, dimension
    )
    weights = lagrange(x), lagrange(y), lagrange(z)
    root, drift = interpolated(coefficients.values, patch, weights, dimension)
    return (
        matrix_at(root, 0, dimension),
        vector_at(drift, 0, dimension),
        1.0 * coefficients.step_limits[patch],
    )
