"""Brownian motion (D = 1) from the centre of a unit ball to its surface is sampled exactly here."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray
from scipy import special

from fpcloak.arrays import Array
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import cast, four_at
from fpcloak.particles.numerics.random_streams import (
    DETAIL,
    Key,
    exponential,
    normal_pair,
    on_circle,
    random_words,
    uniform,
)
from fpcloak.particles.numerics.vectors import Vector, dot, times

_MODES, _QUANTILES = 40, 4096
# Exit times are tabulated against the fourth root of an exponential variate.
LAST_ROOT = 23**0.25
_MODE_STEPS = 512  # for each unit of its argument, which interpolates the mode to 3e-7


class UnitBall(NamedTuple):
    """The tables of Brownian motion from the centre of a unit ball, until it leaves.

    The density of a surviving path is Σ amplitude·mode(wavenumber·r)·exp(−wavenumber²·t).
    """

    wavenumbers: Array
    amplitudes: Array
    exit_times: NDArray[np.float32]
    mode: Array  # J₀(x) in 2D and sin(x)/x in 3D


@cache
def unit_ball(dimension: int) -> UnitBall:
    """Return the tables of the exit from the unit disc or ball."""
    if dimension == 2:
        k = special.jn_zeros(0, _MODES)
        amplitudes, survivors = 1 / (np.pi * special.j1(k) ** 2), 2 / (k * special.j1(k))
    else:
        k = np.pi * np.arange(1, _MODES + 1)
        amplitudes, survivors = k**2 / (2 * np.pi), 2.0 * (-1) ** np.arange(_MODES)
    t = np.geomspace(0.009, 5, 20_000)
    roots = (-np.log(np.exp(-np.outer(t, k**2)) @ survivors)) ** 0.25
    exit_times = np.interp(np.linspace(0, LAST_ROOT, _QUANTILES + 1), roots, t)
    x = np.arange(k[-1] * _MODE_STEPS + 2) / _MODE_STEPS
    mode = special.j0(x) if dimension == 2 else np.sinc(x / np.pi)
    return UnitBall(k, amplitudes, exit_times.astype(f32), mode)


@inlined
def _interpolated(table: Array, place: float) -> float:
    row = int(place)
    return table[row] + (place - row) * (table[row + 1] - table[row])


@inlined
def exit_time(ball: UnitBall, word: np.uint32) -> f32:
    """Turn a random word into the time to leave the unit ball from its centre, for D = 1."""
    place = np.sqrt(np.sqrt(exponential(word))) * f32(_QUANTILES / LAST_ROOT)
    row = cast(place, np.int32)
    below, above, _, _ = four_at(ball.exit_times, row, 0)
    return below + (place - cast(row, f32)) * (above - below)


@inlined
def any_direction(word: np.uint32, spare: np.uint32, dimension: int) -> Vector:
    """Turn random words into a unit vector in a uniform direction. Only 3D uses ``spare``."""
    x, y = on_circle(word)
    z = cast(cast(spare, np.int32), f32) * f32(2.0**-31) if dimension == 3 else f32(0)
    return np.sqrt(f32(1) - z * z) * x, np.sqrt(f32(1) - z * z) * y, z


@inlined
def _normals(key: Key, draws: int, dimension: int) -> Vector:
    x, y = normal_pair(key, draws, DETAIL)
    z = np.float64(normal_pair(key, draws + 1, DETAIL)[0]) if dimension == 3 else 0.0
    return np.float64(x), np.float64(y), z


@inlined
def _surviving_density(ball: UnitBall, radius: float, time: float) -> float:
    """Return the density at a radius of paths still in the ball, over its slowest decay."""
    density = 0.0
    for n in range(_MODES):
        decay = (ball.wavenumbers[n] ** 2 - ball.wavenumbers[0] ** 2) * time
        if decay > 25:
            break
        mode = _interpolated(ball.mode, ball.wavenumbers[n] * radius * _MODE_STEPS)
        density += ball.amplitudes[n] * mode * math.exp(-decay)
    return density  # without the slowest mode's decay, which could underflow


@inlined
def surviving_position(
    ball: UnitBall, time: float, key: Key, draws: int, dimension: int
) -> tuple[Vector, int]:
    """Draw the position at ``time`` of a path that has not left the unit ball, by rejection.

    It also returns the counter ``draws``, moved past the random numbers that were used.
    """
    evenly = time > 0.12
    bound = _surviving_density(ball, 0.0, time) if evenly else 0.0
    while True:
        chance, size = random_words(key, draws, DETAIL)
        if evenly:  # propose evenly in the ball
            word, spare = random_words(key, draws + 1, DETAIL)
            radius = math.sqrt(uniform(size)) if dimension == 2 else uniform(size) ** (1 / 3)
            point = times(radius, any_direction(word, spare, dimension))
        else:  # propose from the free Gaussian
            point = times(math.sqrt(2 * time), _normals(key, draws + 1, dimension))
            radius = math.sqrt(dot(point, point))
            # A path to here has touched the surface with a chance of at most image/radius.
            image = (2 - radius) * math.exp((radius - 1) / time)
            if radius < 1 and image <= radius * (1 - uniform(chance)):
                return point, draws + 3
            exponent = ball.wavenumbers[0] ** 2 * time - radius**2 / (4 * time)
            bound = math.exp(exponent) / (4 * math.pi * time) ** (dimension / 2)
        draws += 3
        if radius < 1 and uniform(chance) * bound < _surviving_density(ball, radius, time):
            return point, draws
