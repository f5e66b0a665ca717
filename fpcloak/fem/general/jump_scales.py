"""Find how P jumps at an edge, and the points of the facets on which edges act.

In a cell P = w u, with a smooth w. On an interface P = share·q instead, with one unknown q for
both sides. So each cell multiplies its unknowns there by the *scale* share/w.
"""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.general.curved_cells import NONE, GeneralCells
from fpcloak.model.fields.tensors import adjugates
from fpcloak.model.general.jump_law import log_share
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.scaled import ScaledCase


@dataclass(frozen=True, eq=False)
class FacetPoints:
    """Facet points hold the geometry at [cell][point], on one facet of some cells."""

    positions: Array
    normals: Array  # outward in 2D, where cells run anticlockwise
    areas: Array  # true ones, over the reference facet's
    jacobians: Array
    flat_areas: Array  # without the factor of a symmetry

    @classmethod
    def of(
        cls, cells: GeneralCells, facet: int, reference: Array, scaled: ScaledCase
    ) -> "FacetPoints":
        offsets, jacobians = cells.mapped(reference)
        dimension = reference.shape[1]
        outward = np.vstack([np.ones(dimension), -np.eye(dimension)])[facet]
        normals = outward @ adjugates(jacobians)
        areas = np.linalg.norm(normals, axis=-1)
        positions = np.clip(
            cells.anchor[:, None] + offsets + scaled.centre, -scaled.half_sides, scaled.half_sides
        )
        true_areas = areas * scaled.case.box.volume_factor(positions)
        return cls(positions, normals / areas[..., None], true_areas, jacobians, areas)


def log_scales(
    cells: GeneralCells, facet: int, reference: Array, scaled: ScaledCase
) -> tuple[Counts, Array]:
    """Return the cells that have an interface on this facet, and ln(share/w) at points of it."""
    medium = scaled.case.general
    chosen = np.flatnonzero(
        (cells.beyond[:, facet] != NONE) & np.isnan(medium.reactivities)[cells.beyond[:, facet]]
    )
    values, zones = np.zeros((len(chosen), len(reference))), cells.zone[chosen]
    on_facet = FacetPoints.of(cells[chosen], facet, reference, scaled)
    for zone in np.unique(zones).tolist():
        material, mine = medium.materials[zone], zones == zone
        if material.tensor.isotropic:
            continue
        points, normals = (a[mine].reshape(-1, 2) for a in (on_facet.positions, on_facet.normals))
        found = log_share(material, points, normals) - material.log_weight(points)
        values[mine] = found.reshape(-1, len(reference))
    return chosen, values


def log_scales_at_corners(medium: GeneralMedium) -> Array:
    """Return ln of the scale at each corner, as [edge][end], in the sector anticlockwise of it.

    There the edges have different values of q, so the unknown is P in the first sector. If the
    jumps do not multiply to 1 round the corner, they share what is left over.
    """
    scales = np.full((len(medium.edges), 2), np.nan)
    for corner, wedge in zip(medium.corners, medium.wedges, strict=True):
        if wedge is None:
            continue
        jumps = np.log(wedge.ratios)
        densities = np.cumsum(jumps - jumps.mean() * (not corner.holes))
        places = zip(corner.materials, corner.points[:, None], strict=True)
        logs = densities - [material.log_weight(point)[0] for material, point in places]
        scales[corner.edges[:-1], corner.ends[:-1]] = logs - logs.mean()
    return scales
