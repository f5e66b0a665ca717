"""The Brownian motion of a direction is drawn in one step for any clock, without a branch.

On the circle the angle is normal. On the sphere it comes from a table of its exact quantiles.
"""

from functools import cache

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32
from numpy.polynomial import legendre
from numpy.typing import NDArray

from fpcloak.arrays import Array
from fpcloak.particles.numerics.elementary import cosine_and_sine, minus_log
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import cast, four_at, smaller, where
from fpcloak.particles.numerics.random_streams import on_circle
from fpcloak.particles.numerics.vectors import Vector, dot, moved, times

_CLOCKS, _QUANTILES, _MODES = 96, 128, 72
_LAST_ROOT = 12**0.5  # of an exponential variate from 16 bits
# After this clock a direction on the circle remembers e⁻¹⁶ of its start.
_MIXING_CLOCK = 16.0


@cache
def turn_table(dimension: int) -> NDArray[np.float32]:
    """Tabulate the quantiles of the angle θ by which a direction diffuses on the sphere.

    The table has θ/√s against s = clock/(1 + clock) and √E, where θ is exceeded with chance e⁻ᴱ.
    Each cell holds the values at its four corners. In 2D the table is empty.
    """
    if dimension == 2:
        return np.zeros((0, 0, 4), dtype=f32)
    roots = np.linspace(0, _LAST_ROOT, _QUANTILES + 1)
    shares = np.linspace(0, 1 - 1e-9, _CLOCKS + 1)[1:]
    rows = [_angles(s / (1 - s), roots) / np.sqrt(s) for s in shares]
    nodes = np.array([2 * roots, *rows, rows[-1]], dtype=f32)
    return np.dstack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]])


def _angles(clock: float, roots: Array) -> Array:
    """Return the angles θ that a direction exceeds after ``clock`` with the chances exp(−roots²).

    The cosine of θ has the density Σ (l + ½) exp(−l(l + 1)·clock) P_l.
    """
    modes = np.arange(_MODES)
    density = legendre.legtrim((modes + 0.5) * np.exp(-modes * (modes + 1) * clock), 1e-16)
    angles = np.linspace(0, min(np.pi, 10 * np.sqrt(clock)), 2000)
    beyond = legendre.legval(np.cos(angles), legendre.legint(density, lbnd=-1))
    reached = np.sqrt(-np.log(np.clip(beyond, 1e-12, 1)))
    return np.interp(roots, np.maximum.accumulate(reached), angles)


@inlined
def turn_variates(word: np.uint32) -> tuple[f32, tuple[f32, f32]]:
    """Return an exponential variate from a word's upper half, and an azimuth from its lower."""
    return minus_log(upper_half(word), 16), on_circle(cast((word << 16) | 0x8000, np.uint32))


@inlined
def upper_half(word: np.uint32) -> f32:
    """Return the upper 16 bits of a random word as a uniform number in (0, 2¹⁶)."""
    return cast(cast(word >> 16, i32), f32) + f32(0.5)


@inlined
def turning_angle(
    table: NDArray[np.float32], clock: f32, spread: f32, cosine: f32, dimension: int
) -> f32:
    """Return the angle by which a direction has diffused after ``clock``.

    ``spread`` is an exponential variate, and ``cosine`` is that of a random azimuth.
    """
    if dimension == 2:
        return np.sqrt(f32(4) * smaller(clock, f32(_MIXING_CLOCK)) * spread) * cosine
    share = clock / (f32(1) + clock)
    down, across = share * f32(_CLOCKS), np.sqrt(spread) * f32(_QUANTILES / _LAST_ROOT)
    row, column = cast(down, i32), cast(across, i32)
    down, across = down - cast(row, f32), across - cast(column, f32)
    corners = four_at(table, 4 * (row * _QUANTILES + column), 0)
    above, below = (
        _between(corners[0], corners[1], across),
        _between(corners[2], corners[3], across),
    )
    return np.sqrt(share) * _between(above, below, down)


@inlined
def _between(start: f32, end: f32, share: f32) -> f32:
    return start + share * (end - start)


@inlined
def rotated(direction: Vector, angle: f32, azimuth: tuple[f32, f32], dimension: int) -> Vector:
    """Return a unit vector turned by ``angle``. On the sphere it turns towards the azimuth."""
    cosine, sine = cosine_and_sine(angle)
    x, y, _ = direction
    tangent = (-y, x, 0.0) if dimension == 2 else _tangent(direction, azimuth)
    x, y, z = moved(times(cosine, direction), sine, tangent)
    turned = (x, y, z if dimension == 3 else 0.0)
    # One Newton step restores the length that single precision leaves off by 1e-6.
    x, y, z = times(1.5 - 0.5 * dot(turned, turned), turned)
    return x, y, z if dimension == 3 else 0.0


@inlined
def _tangent(direction: Vector, azimuth: tuple[f32, f32]) -> Vector:
    """Return the unit tangent to the sphere at ``direction`` that has this azimuth.

    It is the azimuth about the farther pole, under the reflection that takes that pole to
    ``direction``.
    """
    x, y, z = direction
    mirror = (x, y, z + where(z >= 0, f32(1), f32(-1)))
    flat = (azimuth[0], azimuth[1], 0.0)
    return moved(flat, -(x * flat[0] + y * flat[1]) / (1 + abs(z)), mirror)
