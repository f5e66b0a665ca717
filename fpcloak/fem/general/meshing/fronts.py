"""Find how deep the fronts are that form at the sinks and reservoirs of a 3D mesh."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.general.curved_cells import GeneralCells
from fpcloak.fem.general.meshing.feature_sizes import slowest_diffusivity
from fpcloak.fem.meshes.simplices import facet_corners
from fpcloak.fem.meshes.sizing import Sizing, earliest_time
from fpcloak.model.general.zones import Hole


def heights(corners: Array) -> Array:
    """Return each straight tetrahedron's height over each of its facets, as [cell][facet]."""
    sides = np.diff(corners[:, facet_corners(4)], axis=2)
    areas = np.linalg.norm(np.cross(sides[:, :, 0], sides[:, :, 1]), axis=2)
    return np.abs(np.linalg.det(np.diff(corners, axis=1)))[:, None] / np.maximum(areas, 1e-300)


def front_depths(cells: GeneralCells, sizing: Sizing) -> Array:
    """Return the depth √(Dt) of the earliest front at each [cell][facet], or ∞ if none forms.

    A reservoir has one, and so has a sink beside a start that fills a volume, or one that may open
    later. A quick decay keeps it thinner.
    """
    case, depths = sizing.scaled.case, np.full(cells.beyond.shape, np.inf)
    for scaled in (each.scaled for each in sizing.variants):
        medium, half = scaled.case.general, scaled.half_sides
        holes = [(n, zone) for n, zone in enumerate(medium.zones) if isinstance(zone, Hole)]
        sinks = [n for n, hole in holes if hole.reactivity > 0]
        fed = [n for n, hole in holes if hole.name in scaled.case.reservoirs]
        fills = case.source.kind in ("uniform", "region", "density")
        for zone, material in medium.materials.items():
            is_filled = case.changes_in_time or (fills and zone in medium.start_zones)
            has_front = np.isin(cells.beyond, sinks if is_filled else fed)
            cell, facet = np.nonzero(has_front & (cells.zone == zone)[:, None])
            if len(cell):
                places = np.clip(cells.corners[cell].mean(axis=1) + scaled.centre, -half, half)
                rates = np.maximum(1 / earliest_time(scaled), material.decay_rate(places))
                found = np.sqrt(slowest_diffusivity(material, places) / rates)
                depths[cell, facet] = np.minimum(depths[cell, facet], found)
    return depths
