"""Elementary functions are polynomials in single precision here, so they serve packs too."""

import math

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import cast, larger, smaller, viewed, where


@inlined
def minus_log(number: f32, bit_count: int) -> f32:
    """Return −ln(number/2^bit_count) in single precision."""
    bits = viewed(number, i32)
    exponent = cast(cast(bits - 0x3F3504F3, i32) >> 23, i32)  # leaves a mantissa in [√½, √2)
    mantissa = viewed(cast(bits - (exponent << 23), i32), f32)
    z = (mantissa - f32(1)) / (mantissa + f32(1))
    zz = z * z
    artanh = z * (f32(2) + zz * (f32(2 / 3) + zz * (f32(2 / 5) + zz * f32(0.2965))))
    return cast(cast(bit_count - exponent, i32), f32) * f32(math.log(2)) - artanh


@inlined
def exp(x: f32) -> f32:
    """Return eˣ in single precision, for |x| up to 87."""
    exponent = np.rint(x * f32(1 / math.log(2)))
    r = x - exponent * f32(math.log(2))
    higher = f32(1 / 6) + r * (f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720)))
    power_of_two = viewed(cast((cast(exponent, i32) + 127) << 23, i32), f32)
    return (f32(1) + r * (f32(1) + r * (f32(0.5) + r * higher))) * power_of_two


@inlined
def angle_of(x: f32, y: f32) -> f32:
    """Return the angle of (x, y) from the x axis, to 1e-5.

    The polynomial is Abramowitz and Stegun's 4.4.47.
    """
    t = smaller(abs(x), abs(y)) / larger(larger(abs(x), abs(y)), f32(1e-30))
    tt = t * t
    higher = f32(0.1801410) + tt * (f32(-0.0851330) + tt * f32(0.0208351))
    angle = t * (f32(0.9998660) + tt * (f32(-0.3302995) + tt * higher))
    angle = where(abs(y) > abs(x), f32(math.pi / 2) - angle, angle)
    angle = where(x < 0, f32(math.pi) - angle, angle)
    return where(y < 0, -angle, angle)


@inlined
def near_zero(angle: f32) -> tuple[f32, f32]:
    """Return the cosine and the sine of an angle within ±π/4."""
    aa = angle * angle
    sine = angle * (f32(1) + aa * (f32(-1 / 6) + aa * (f32(0.00833216) + aa * f32(-0.000195153))))
    return f32(1) + aa * (f32(-0.49999896) + aa * (f32(0.0416563) + aa * f32(-0.00135979))), sine


@inlined
def doubled(cosine: f32, sine: f32) -> tuple[f32, f32]:
    """Return the cosine and the sine of twice an angle, from those of the angle."""
    return f32(1) - f32(2) * sine * sine, f32(2) * sine * cosine


@inlined
def cosine_and_sine(angle: f32) -> tuple[f32, f32]:
    """Return the cosine and the sine of any angle, to 1e-6."""
    turns = angle * f32(0.5 / math.pi)
    cosine, sine = near_zero((turns - np.rint(turns)) * f32(math.pi / 2))
    cosine, sine = doubled(cosine, sine)
    return doubled(cosine, sine)
