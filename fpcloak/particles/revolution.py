"""In the section of a body of revolution, particles move as if in the potential −ln(radius).

That is singular on the axis, so there the radius is rounded off over a small *width*. The rounding
adds no volume, and changes the answers by the cube of that width.
"""

import math
from copy import copy
from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.fields.scalars import Field, summed
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Material
from fpcloak.model.scaled import ScaledCase

# The width is at most this many roots of the tolerance, of the finest length beside the axis.
_OF_THE_FINEST, _LEAST_WIDTH = 2.5, 1e-4
# Beyond this many widths the radius is as it was.
_REACH = 12


class _AxisPotential(Field):
    """The potential −ln ρ, where ρ = r + (width − r)·exp(−r/width)/2 is the rounded radius."""

    def __init__(self, width: float) -> None:
        self._width = width

    def __call__(self, points: Array) -> Array:
        return -np.log(self._radius(np.abs(points[:, 0]) / self._width))

    def gradient(self, points: Array) -> Array:
        r, gradient = np.abs(points[:, 0]) / self._width, np.zeros_like(points)
        slope = np.sign(points[:, 0]) * (1 - (1 - r / 2) * np.exp(-r))
        gradient[:, 0] = -slope / (self._width * self._radius(r))
        return gradient

    @staticmethod
    def _radius(r: Array) -> Array:
        return r + (1 - r) * np.exp(-r) / 2


def axis_width(scaled: ScaledCase, earliest: float) -> float:
    """Return the width [L] over which a 2D case's axis is rounded off.

    It is small beside the reach of any edge from the axis, and the spread by the time ``earliest``.
    """
    box, edges = scaled.case.box, scaled.case.general.edges
    if not box.has_axis:
        return float(box.radii(-scaled.half_sides)) / _REACH
    curves = edges.curves[edges.acts]
    reaches = np.max([box.radii(curves.at(along)) for along in np.linspace(0, 1, 9)], axis=0)
    spread = math.sqrt(min(scaled.source_diffusivity, scaled.diffusivity) * earliest)
    finest = min(float(reaches[reaches > 1e-9].min(initial=1)), spread, 0.5)
    share = min(_OF_THE_FINEST * math.sqrt(scaled.case.particles.tolerance), 0.25)
    return max(share * finest, _LEAST_WIDTH)


def section_of(medium: GeneralMedium, width: float) -> GeneralMedium:
    """Return the planar medium whose density is the body's mass for each area of its section."""
    axis = _AxisPotential(width * medium.box.length_scale)
    section = copy(medium)
    section.corners, section.wedges = medium.corners, medium.wedges  # no potential changes them
    section.materials = {
        zone: replace(each, fields={**each.fields, "potential": summed([each.energy, axis])})
        for zone, each in medium.materials.items()
    }
    section.zones = [
        section.materials[n] if isinstance(zone, Material) else zone
        for n, zone in enumerate(medium.zones)
    ]
    return section
