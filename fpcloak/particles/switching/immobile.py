"""An immobile particle needs no kernel, only the decay at its place and whether that is a core."""

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.scaled import ScaledCase


def decay_rates(scaled: ScaledCase, points: Array, zones: Counts) -> Array:
    """Return the rate of decay [D0/L²] at points [L] in these zones of a variant."""
    case, rates = scaled.case, np.zeros(len(points))
    if not case.decays:
        return rates
    if case.voxels:
        from fpcloak.particles.image.voxel_legs import decay_at

        return decay_at(scaled, points)
    if scaled.dimension == 1:  # the kernel of a line keeps no zones
        zones = case.general.zone_at(points[:, :1])
    for zone in np.unique(zones).tolist():
        own = points[zones == zone, : scaled.dimension]
        rates[zones == zone] = case.general.materials[zone].decay_rate(own)
    return rates


def is_in_core(scaled: ScaledCase, points: Array, zones: Counts) -> Flags:
    """Return whether each point [L] in these zones of a variant is in the core of a cloak."""
    if scaled.case.voxels or scaled.dimension == 1:
        return np.zeros(len(points), dtype=bool)
    if scaled.radial.shells:
        offsets, sides = points[:, : scaled.dimension] - scaled.centre, 2 * scaled.half_sides
        axes = scaled.periodic_axes
        offsets[:, axes] -= sides[axes] * np.rint(offsets[:, axes] / sides[axes])
        return np.linalg.norm(offsets, axis=1) < scaled.radial.core_radius
    return np.array([getattr(zone, "in_core", False) for zone in scaled.case.general.zones])[zones]
