"""Three-vectors as tuples. In 2D the third entry is a constant 0, which the compiler drops."""

from typing import Any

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
    """a + factor·b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def minus(a: Vector, b: Vector, dimension: int) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2] if dimension == 3 else a[2] - a[2]


@inlined
def either(condition: bool, a: Vector, b: Vector) -> Vector:
    """a if the condition holds and otherwise b, with no branch."""
    return where(condition, a[0], b[0]), where(condition, a[1], b[1]), where(condition, a[2], b[2])
