"""A particle leaves the disc about a corner in one hop, which bounds the work where many gather.

Its law is one of the ``corner_laws``.
"""

import math
from typing import Any

from fpcloak.arrays import Array
from fpcloak.model.geometry.curves import FULL_TURN
from fpcloak.particles.general.walker import Walker
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.vectors import Vector, as_vector, length, minus
from fpcloak.particles.tables.corner_laws import TIME_EXPONENT
from fpcloak.particles.tables.corner_table import NO_CORNER, CornerTable
from fpcloak.particles.tables.edge_table import OF_CORE, Edge

_SHARE_OF_TIME_LEFT, _LEAST_SCALE = 0.25, 1 / 64


@inlined
def _mode(
    shapes: Any, row: int, blend: float, mode: int, power: complex, log_radius: float
) -> float:
    """Return a wedge's mode Re(r^μ Θ), with Θ interpolated between two tabulated angles."""
    below, above = shapes[row, mode], shapes[row + 1, mode]
    real = below.real + blend * (above.real - below.real)
    if power.imag:
        imaginary, phase = below.imag + blend * (above.imag - below.imag), power.imag * log_radius
        real = real * math.cos(phase) - imaginary * math.sin(phase)
    return real * math.exp(power.real * log_radius)


@inlined
def _rim_within(corners: CornerTable, corner: int, left: float) -> tuple[float, float]:
    """Return the rim and the trigger radius of a corner's hop that ends well within ``left``.

    Where a hop is meanwhile is not known, but its law holds at any smaller scale.
    """
    disc = corners.discs[corner]
    law = corners.laws[disc.law]
    scale = math.sqrt(_SHARE_OF_TIME_LEFT * left / (abs(law.times[0]) + 1e-100)) / disc.rim
    scale = smaller(larger(scale, _LEAST_SCALE), 1.0) if law.mode_count else 1.0
    return scale * disc.rim, scale * disc.trigger


@inlined
def corner_beside(corners: CornerTable, edge: Edge, walker: Walker) -> tuple[int, Vector, float]:
    """Return a corner at an end of the edge that is near enough to hop from, or ``NO_CORNER``.

    The corner's position and the radius of the hop's rim follow it.
    """
    side, point = int(edge.zones[0] != walker.zone), as_vector(walker.point, 2)
    for end in range(2):
        corner = edge.corners[2 * end + side]
        # A hop would hide a first touch of the core, which at its corner is only a few steps away.
        if corner != NO_CORNER and not (corners.discs[corner].at_core and walker.watches & OF_CORE):
            vertex = as_vector(edge.end if end else edge.start, 2)
            rim, trigger = _rim_within(corners, corner, walker.deadline - walker.time)
            if length(minus(point, vertex, 2)) < trigger:
                return corner, vertex, rim
    return NO_CORNER, point, 0.0


@inlined
def corner_hop(
    corners: CornerTable, corner: int, rim: float, offset: Vector, chance: float, values: Array
) -> tuple[Vector, int, float]:
    """Draw a hop from an ``offset`` near a corner, and return its end, zone and duration.

    The end is an offset from the corner too.

    ``values`` is room for the modes. If a sink takes the particle, the zone is that hole.
    """
    law = corners.laws[corners.discs[corner].law]
    low, high = law.first_angle, law.last_angle
    # From the middle of the fan, so that rounding cannot send it round to the other end.
    middle = (corners.angles[low] + corners.angles[high]) / 2
    angle = middle + (math.atan2(offset[1], offset[0]) - middle + math.pi) % FULL_TURN - math.pi
    while high - low > 1:
        half = (low + high) // 2
        low, high = (half, high) if corners.angles[half] <= angle else (low, half)
    blend = (angle - corners.angles[low]) / (corners.angles[high] - corners.angles[low] + 1e-300)
    blend = smaller(larger(blend, 0.0), 1.0)

    log_radius = math.log(math.hypot(offset[0], offset[1]) / rim + 1e-300)
    time = -_mode(corners.shapes, low, blend, law.mode_count, complex(TIME_EXPONENT), log_radius)
    values[0] = 1
    for mode in range(law.mode_count):
        values[mode + 1] = _mode(corners.shapes, low, blend, mode, law.exponents[mode], log_radius)
    for term in range(law.mode_count + 1):
        time += law.times[term] * values[term]

    way = law.first_exit
    while way < law.last_exit:
        for term in range(law.mode_count + 1):
            chance -= corners.exits[way].chances[term] * values[term]
        if chance <= 0:
            break
        way += 1
    taken = corners.exits[way]
    offset = (rim * taken.direction[0], rim * taken.direction[1], 0.0)
    return offset, taken.zone, larger(time, 0.0) * rim * rim
