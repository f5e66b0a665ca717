"""Membranes: outlines that resist a flux, and hold nothing themselves.

With n into the region,  J·n = κ (P_outside − P_inside/K),  where K is the ratio that the jump would
have without the membrane. In the terms of ``jump_law``, P = share·q and so

    J·n = (q₀ − q₁) / (r₀/share₀ + r₁/share₁)

from side 0 to side 1. The *resistance* r of a side is 1/κ if that side is the outside of a
membrane. So membranes that coincide act in series, and κ = 0 reflects.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.model.general.parts import Part
from fpcloak.model.general.zones import Material
from fpcloak.model.general.zoning import Zoning

# A membrane that resists less than this length [L] of the medium is lost in rounding.
_NEGLIGIBLE = 1e-9


class Holders(NamedTuple):
    """These give the uppermost part [side][edge], and whether a part is there [edge][side]."""

    uppermost: Callable[[], list[Counts]]
    holds: Callable[[Part], Flags]

    @classmethod
    def at(cls, zoning: Zoning, beside: Array) -> "Holders":
        return cls(
            lambda: [zoning.uppermost_parts(points) for points in beside],
            lambda part: np.column_stack([zoning.keeps(part.limits, points) for points in beside]),
        )


def membrane_resistances(
    zoning: Zoning,
    beside: Array,
    sides: Counts,
    thinnest: float = 1.0,
    holders: Holders | None = None,
) -> Array:
    """Return the membranes' resistance [L/D0] on each side of each edge, as [edge][side].

    ``beside`` [side][edge][axis] has points just beside the edges. A membrane is dropped if it
    resists far less than the ``thinnest`` layer [L] of its medium.
    """
    filled = np.array([isinstance(zone, Material) for zone in zoning.zones])
    is_interface = filled[sides].all(axis=1) & (sides[:, 0] != sides[:, 1])
    resistances, unit = np.zeros(sides.shape), zoning.box.diffusivity / zoning.box.length_scale
    enclosed = [(n, part) for n, part in enumerate(zoning.parts) if part.membrane is not None]
    holders = holders or Holders.at(zoning, beside)
    uppermost = holders.uppermost() if enclosed else []
    for index, part in enclosed:
        inside = holders.holds(part)
        is_covered = np.min(uppermost, axis=0) > index
        is_outside = inside[:, ::-1] & ~inside & (is_interface & ~is_covered)[:, None]
        if not is_outside.any():
            raise InputError(
                f"{part.key}.membrane would do nothing, since no part of that outline has a "
                "medium on both sides and lies clear of later regions. Move the region, or list "
                "it later. A wall takes a reactivity instead."
            )
        resistances[is_outside] += unit / part.membrane if part.membrane else np.inf
    if any(field.regions for field in zoning.pixel_fields):
        for side in range(2):
            with np.errstate(divide="ignore"):
                own = unit / zoning.labelled_membranes(beside[1 - side], beside[side])
            resistances[is_interface, side] += own[is_interface]
    resistances[np.isinf(resistances).any(axis=1)] = np.inf
    for edge in np.flatnonzero(resistances.any(axis=1) & (resistances.max(axis=1, initial=0) < 1)):
        slower = min(_diffusivity(zoning, sides[edge, k], beside[k, edge]) for k in range(2))
        resistances[edge] *= resistances[edge].sum() * slower > _NEGLIGIBLE * thinnest
    return resistances


def _diffusivity(zoning: Zoning, zone: int, point: Array) -> float:
    material = zoning.zones[zone]
    assert isinstance(material, Material)
    return float(np.trace(material.diffusivity(zoning.wrapped(point[None]))[0]))
