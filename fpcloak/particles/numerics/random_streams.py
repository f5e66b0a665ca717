"""Random numbers as a pure function of seed, particle and counter.

The generator is Threefry-2x32 with 13 rounds (Salmon, Moraes, Dror and Shaw, 2011). It needs only
32-bit additions, rotations and exclusive ors, so it vectorises fully, as do the polynomials below.
"""

import math

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import cast, threefry, viewed, where

type Key = tuple[np.uint32, np.uint32]

# The second word of the counter says what a number is for.
STEP, THIRD_AXIS, START, BRIDGE, DETAIL, LIFE = range(6)


@inlined
def _scramble(value: np.uint64) -> np.uint64:
    """SplitMix64's output function, a bijection."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@inlined
def stream_key(seed: int, particle: int) -> Key:
    """Distinct for all particles of a seed, and unrelated between seeds."""
    offset = _scramble(np.uint64(seed) + np.uint64(0x9E3779B97F4A7C15))
    key = _scramble(offset + np.uint64(particle))
    return np.uint32(key), np.uint32(key >> np.uint64(32))


@inlined
def random_words(key: Key, counter: int, purpose: int) -> Key:
    return threefry(key[0], key[1], counter, purpose)


@inlined
def uniform(word: np.uint32) -> float:
    """In (0, 1)."""
    return (word + 0.5) * 2.0**-32


@inlined
def exponential(word: np.uint32) -> f32:
    """−ln of a uniform number, in (0, 22.9]."""
    # Integers convert exactly where it matters, in the tail.
    return minus_log(cast(word, f32) + f32(0.5), 32)


@inlined
def minus_log(number: f32, bit_count: int) -> f32:
    """−ln(number/2^bit_count)."""
    bits = viewed(number, i32)
    exponent = cast(cast(bits - 0x3F3504F3, i32) >> 23, i32)  # leaves a mantissa in [√½, √2)
    mantissa = viewed(cast(bits - (exponent << 23), i32), f32)
    z = (mantissa - f32(1)) / (mantissa + f32(1))
    zz = z * z
    artanh = z * (f32(2) + zz * (f32(2 / 3) + zz * (f32(2 / 5) + zz * f32(0.2965))))
    return cast(cast(bit_count - exponent, i32), f32) * f32(math.log(2)) - artanh


@inlined
def _cosine_and_sine(angle: f32) -> tuple[f32, f32]:
    """For angles within ±π/4."""
    aa = angle * angle
    sine = angle * (f32(1) + aa * (f32(-1 / 6) + aa * (f32(0.00833216) + aa * f32(-0.000195153))))
    return f32(1) + aa * (f32(-0.49999896) + aa * (f32(0.0416563) + aa * f32(-0.00135979))), sine


@inlined
def _doubled(cosine: f32, sine: f32) -> tuple[f32, f32]:
    return f32(1) - f32(2) * sine * sine, f32(2) * sine * cosine


@inlined
def cosine_and_sine(angle: f32) -> tuple[f32, f32]:
    """Of any angle, to 1e-6."""
    turns = angle * f32(0.5 / math.pi)
    cosine, sine = _cosine_and_sine((turns - np.rint(turns)) * f32(math.pi / 2))
    cosine, sine = _doubled(cosine, sine)
    return _doubled(cosine, sine)


@inlined
def on_circle(word: np.uint32) -> tuple[f32, f32]:
    """A point spread evenly round the unit circle."""
    cosine, sine = _cosine_and_sine(cast(cast(word << 1, i32), f32) * f32(math.pi * 2.0**-33))
    # Doubling gives the right half of the circle, and the top bit picks the half.
    x, y = _doubled(cosine, sine)
    return where(cast(word, i32) < 0, x, -x), y


@inlined
def normal_radius(word: np.uint32, variance: f32) -> f32:
    """The length of a pair of normals. It reaches 6.76 standard deviations."""
    return np.sqrt(f32(2) * variance * exponential(word))


@inlined
def normal_pair(key: Key, counter: int, purpose: int) -> tuple[f32, f32]:
    """Two independent standard normals, by Box–Muller."""
    radial, angular = random_words(key, counter, purpose)
    radius = normal_radius(radial, f32(1))
    x, y = on_circle(angular)
    return radius * x, radius * y
