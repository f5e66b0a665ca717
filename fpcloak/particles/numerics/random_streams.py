"""Random numbers are a pure function of the seed, the particle and a counter.

The generator is Threefry-2x32 with 13 rounds (Salmon, Moraes, Dror and Shaw, 2011). It needs only
32-bit additions, rotations and exclusive ors, so it vectorises fully.
"""

import math

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from fpcloak.particles.numerics.elementary import doubled, minus_log, near_zero
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import cast, threefry, where

type Key = tuple[np.uint32, np.uint32]

# The second word of the counter says what a number is for.
STEP, THIRD_AXIS, START, BRIDGE, DETAIL, LIFE, GAMMA = range(7)


@inlined
def _scramble(value: np.uint64) -> np.uint64:
    """Return a 64-bit word mixed by SplitMix64's output function, which is a bijection."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@inlined
def stream_key(seed: int, particle: int) -> Key:
    """Return the key of a particle's own stream of random numbers.

    Keys are distinct for all particles of a seed, and unrelated between seeds.
    """
    offset = _scramble(np.uint64(seed) + np.uint64(0x9E3779B97F4A7C15))
    key = _scramble(offset + np.uint64(particle))
    return np.uint32(key), np.uint32(key >> np.uint64(32))


@inlined
def random_words(key: Key, counter: int, purpose: int) -> Key:
    """Return two random 32-bit words, which depend only on the key, the counter and the purpose."""
    return threefry(key[0], key[1], counter, purpose)


@inlined
def uniform(word: np.uint32) -> float:
    """Turn a random word into a uniform number in (0, 1)."""
    return (cast(word, np.float64) + 0.5) * 2.0**-32


@inlined
def exponential(word: np.uint32) -> f32:
    """Turn a random word into an exponential variate, which lies in (0, 22.9]."""
    # Integers convert exactly where it matters, in the tail.
    return minus_log(cast(word, f32) + f32(0.5), 32)


@inlined
def on_circle(word: np.uint32) -> tuple[f32, f32]:
    """Turn a random word into a point that is uniform on the unit circle."""
    cosine, sine = near_zero(cast(cast(word << 1, i32), f32) * f32(math.pi * 2.0**-33))
    # Doubling gives the right half of the circle, and the top bit picks the half.
    x, y = doubled(cosine, sine)
    return where(cast(word, i32) < 0, x, -x), y


@inlined
def normal_radius(word: np.uint32, variance: f32) -> f32:
    """Turn a random word into the length of a pair of normals with this variance.

    It reaches 6.76 standard deviations.
    """
    return np.sqrt(f32(2) * variance * exponential(word))


@inlined
def normal_pair(key: Key, counter: int, purpose: int) -> tuple[f32, f32]:
    """Draw two independent standard normals, by the Box–Muller method."""
    radial, angular = random_words(key, counter, purpose)
    radius = normal_radius(radial, f32(1))
    x, y = on_circle(angular)
    return radius * x, radius * y


@inlined
def gamma(shape: f32, key: Key, draws: int) -> tuple[float, int]:
    """Draw a gamma variate by Marsaglia and Tsang's method, and move ``draws`` past its numbers.

    That method suits shapes from about 1. One of a lower shape is a share of one of shape + 1.
    """
    is_low = shape < f32(0.6)
    level = shape + (f32(2 / 3) if is_low else f32(-1 / 3))
    while True:
        normal, _ = normal_pair(key, draws, GAMMA)
        chance, share = random_words(key, draws + 1, GAMMA)
        root, draws = f32(1) + normal / np.sqrt(f32(9) * level), draws + 2
        if root > 0:
            cube = np.float64(root) ** 3
            excess = level * (cube - 1 + 3 * minus_log(root, 0)) - 0.5 * normal * normal
            if exponential(chance) > excess:
                return level * cube * (uniform(share) ** (1 / shape) if is_low else 1.0), draws
