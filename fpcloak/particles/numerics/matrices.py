"""A symmetric matrix is a tuple (xx, xy, yy, xz, yz, zz). In 2D the last three are 0, 0 and 1."""

from typing import Any

import numpy as np

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import larger
from fpcloak.particles.numerics.vectors import Vector, as_vector, dot

type Matrix = tuple[Any, Any, Any, Any, Any, Any]

ROWS, COLUMNS = (0, 0, 1, 0, 1, 2), (0, 1, 1, 2, 2, 2)


@inlined
def applied(m: Matrix, v: Vector) -> Vector:
    """Return the product of a symmetric matrix and a vector."""
    xx, xy, yy, xz, yz, zz = m
    return dot((xx, xy, xz), v), dot((xy, yy, yz), v), dot((xz, yz, zz), v)


@inlined
def squared(m: Matrix) -> Matrix:
    x, y, z = (m[0], m[1], m[3]), (m[1], m[2], m[4]), (m[3], m[4], m[5])
    return dot(x, x), dot(x, y), dot(y, y), dot(x, z), dot(y, z), dot(z, z)


@inlined
def determinant(m: Matrix) -> float:
    xx, xy, yy, xz, yz, zz = m
    return xx * (yy * zz - yz * yz) + xy * (xz * yz - xy * zz) + xz * (xy * yz - xz * yy)


@inlined
def inverse(m: Matrix) -> Matrix:
    xx, xy, yy, xz, yz, zz = m
    scale = 1 / determinant(m)
    return (
        scale * (yy * zz - yz * yz),
        scale * (xz * yz - xy * zz),
        scale * (xx * zz - xz * xz),
        scale * (xy * yz - xz * yy),
        scale * (xy * xz - xx * yz),
        scale * (xx * yy - xy * xy),
    )


@inlined
def largest_eigenvalue(m: Matrix, dimension: int) -> float:
    """Return a matrix's largest eigenvalue in 2D, and Gershgorin's upper bound on it in 3D."""
    xx, xy, yy, xz, yz, zz = m
    if dimension == 2:
        return (xx + yy) / 2 + np.sqrt((xx - yy) * (xx - yy) * 0.25 + xy * xy)
    return larger(larger(xx + abs(xy) + abs(xz), yy + abs(xy) + abs(yz)), zz + abs(xz) + abs(yz))


@inlined
def as_matrix(entries: Any, dimension: int) -> Matrix:
    """Return the first entries of an array or a tuple as a matrix. Plain numbers become doubles."""
    xx, xy, yy = as_vector(entries, 3)
    if dimension == 2:
        return xx, xy, yy, 0.0 * xx, 0.0 * xx, 0.0 * xx + 1
    return xx, xy, yy, 1.0 * entries[3], 1.0 * entries[4], 1.0 * entries[5]
