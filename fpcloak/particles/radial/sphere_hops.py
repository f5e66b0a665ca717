"""This module draws one hop between concentric spheres, for one particle or for a pack of them."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import cast, larger, smaller, where
from fpcloak.particles.numerics.random_streams import (
    DETAIL,
    Key,
    exponential,
    random_words,
    uniform,
)
from fpcloak.particles.numerics.vectors import Vector, times
from fpcloak.particles.radial.angular_diffusion import rotated, turn_variates, turning_angle
from fpcloak.particles.radial.exit_laws import quantile_at
from fpcloak.particles.radial.law_table import choose_side, read_line
from fpcloak.particles.radial.nested_spheres import BAND_ROWS, IN_BAND, NestedSpheres

# A place in mid-hop is drawn again at most so often, where an aligned clock nearly stands still.
_MOST_TRIES = 200


class HopStart(NamedTuple):
    row: int  # a sphere, or IN_BAND
    height: float  # above the cloak, in the band
    direction: Vector


@inlined
def law_row(spheres: NestedSpheres, row: int, height: float, word: np.uint32) -> np.int32:
    """Return the row of ``laws`` for a hop, or row 0 if it is on no sphere and not in the band.

    In the band, the word's last byte picks one of the two nearest heights, with the chances that
    interpolate every moment of the law linearly.
    """
    place = cast(height, f32) * f32(BAND_ROWS / larger(spheres.band, 1e-30))
    dither = (cast(cast(word & 255, i32), f32) + f32(0.5)) * f32(1 / 256)
    in_band = spheres.band_row + cast(smaller(place, f32(BAND_ROWS)) + dither, i32)
    return where(row == IN_BAND, in_band, where(row > 0, row, 0))


@inlined
def _second_harmonic(direction: Vector, dimension: int) -> float:
    """Return the second harmonic Y of a direction: cos 2θ on the circle, P₂(cos θ) on the sphere.

    θ is measured from the y axis.
    """
    return (dimension * direction[1] * direction[1] - 1) * (1 / (dimension - 1))


@inlined
def pace(alignment: float, start: Vector, end: Vector, dimension: int) -> float:
    """Return the factor by which an aligned clock lengthens a hop between these directions."""
    harmonics = _second_harmonic(start, dimension) + _second_harmonic(end, dimension)
    return larger(1 + alignment * harmonics, 0.0)


@inlined
def hop(
    spheres: NestedSpheres, row: int, height: float, direction: Vector, words: Key, dimension: int
) -> tuple[int, float, float, Vector]:
    """Draw a whole hop from the sphere ``row``, or from ``height`` if the row is ``IN_BAND``.

    It gives the side (0 inner, 1 outer), the duration with any aligned clock in it, the clock on
    which the direction has diffused, and the direction at the end.
    """
    law = law_row(spheres, row, height, words[0])
    line, word = choose_side(spheres.table, law, words[0], row >= IN_BAND)
    time, clock, alignment, _ = read_line(spheres.table, line, exponential(word))
    scale = where(row == IN_BAND, height * height, 1.0)
    end = diffused(spheres, direction, scale * clock, words[1], dimension)
    return line & 1, scale * time * pace(alignment, direction, end, dimension), scale * clock, end


@inlined
def diffused(
    spheres: NestedSpheres, direction: Vector, clock: float, word: np.uint32, dimension: int
) -> Vector:
    """Draw a direction after it has diffused on the unit sphere for ``clock``."""
    spread, azimuth = turn_variates(word)
    angle = turning_angle(spheres.turns, cast(clock, f32), spread, azimuth[0], dimension)
    return rotated(direction, angle, azimuth, dimension)


@inlined
def position_during_hop(
    spheres: NestedSpheres,
    outer_radius: float,
    start: HopStart,
    clock: float,
    key: Key,
    draws: int,
    dimension: int,
) -> tuple[Vector, bool, int]:
    """Draw a particle's offset from the cloak's centre, at ``clock`` into a hop.

    It also returns whether that is in the core, and the counter ``draws`` after it.

    The radius is drawn from where such hops spend their time. An aligned clock weights each place
    by its pace, which is at most d.
    """
    row, height, direction = start
    for _ in range(_MOST_TRIES):
        words = random_words(key, draws, DETAIL)
        turn, chance = random_words(key, draws + 1, DETAIL)
        draws += 2
        radius, in_core, anisotropy = (
            (_radius_in_band(outer_radius, height, words, dimension), False, 0.0)
            if row == IN_BAND
            else _radius_between_spheres(spheres, row, words)
        )
        turned = diffused(spheres, direction, clock, turn, dimension)
        if dimension * uniform(chance) < 1 + anisotropy * _second_harmonic(turned, dimension):
            break
    return times(radius, turned), in_core, draws


@inlined
def _radius_in_band(outer_radius: float, height: float, words: Key, dimension: int) -> float:
    """Draw the radius of a particle during a hop in the band.

    Its density is a triangle about the start, which the spheres' growing area tilts outwards.
    """
    start, offset = outer_radius + height, height * (1 - np.sqrt(uniform(words[0])))
    tilt = (dimension - 1) * offset / (2 * start)
    return start + offset if 2 * uniform(words[1]) < 1 + tilt else start - offset


@inlined
def _radius_between_spheres(
    spheres: NestedSpheres, row: int, words: Key
) -> tuple[float, bool, float]:
    """Draw a radius during a hop, and return it with whether it is in the core, and A there."""
    side = int(uniform(words[0]) >= spheres.inner_share[row])
    place = quantile_at(uniform(words[1]))
    quantile = int(place)
    low, high = (
        spheres.radius_quantiles[row, side, quantile],
        spheres.radius_quantiles[row, side, quantile + 1],
    )
    radius = low + (place - quantile) * (high - low)
    return radius, spheres.in_core[row, side], spheres.anisotropy[row, side, quantile]
