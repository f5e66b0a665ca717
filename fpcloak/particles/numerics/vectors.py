"""A vector is a tuple of three. In 2D the third is a 0 of the others' type, which compiles away."""

from typing import Any

import numpy as np

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import where

type Vector = tuple[Any, Any, Any]


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def times(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inlined
def moved(a: Vector, factor: float, b: Vector) -> Vector:
    """Return the vector a + factor·b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def minus(a: Vector, b: Vector, dimension: int) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2] if dimension == 3 else a[2] - a[2]


@inlined
def length(v: Vector) -> float:
    return np.sqrt(dot(v, v))


@inlined
def normalised(v: Vector) -> Vector:
    return times(1 / length(v), v)


@inlined
def direction_of(v: Vector) -> Vector:
    """Return the unit vector along v, or along the x axis if v has no length."""
    return normalised(v) if length(v) > 0 else (1.0, 0.0, 0.0)


@inlined
def across(v: Vector, dimension: int) -> tuple[Vector, Vector]:
    """Return two unit vectors at right angles to the unit vector v and to each other.

    In 2D the second is 0.
    """
    x, y, z = v
    if dimension == 2:
        return (-y, x, 0.0 * x), (0.0 * x, 0.0 * x, 0.0 * x)
    sign = where(z >= 0, np.float32(1), np.float32(-1))
    k = -1 / (sign + z)
    return (1 + sign * x * x * k, sign * x * y * k, -sign * x), (x * y * k, sign + y * y * k, -y)


@inlined
def as_vector(entries: Any, dimension: int) -> Vector:
    """Return the first entries of an array or a tuple as a vector. Plain numbers become doubles."""
    z = 1.0 * entries[2] if dimension == 3 else 0.0 * entries[0]
    return 1.0 * entries[0], 1.0 * entries[1], z
