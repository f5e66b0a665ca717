"""Turn a graded triangulation into the cells that the operators take."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.general.curved_cells import NONE, GeneralCells, GeneralMesh
from fpcloak.fem.general.jump_scales import log_scales, log_scales_at_corners
from fpcloak.fem.general.meshing.connectivity import connected, fans
from fpcloak.fem.general.meshing.triangles import FACETS, Triangles
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.fem.radial.layered_mesh import layered
from fpcloak.fem.radial.polar_cells import curved_cells
from fpcloak.fem.radial.shell_coefficients import ShellCoefficients
from fpcloak.model.scaled import ScaledCase


def shaped(mesh: Triangles, scaled: ScaledCase) -> GeneralCells:
    """Return the curved cells of a triangulation, with their round sides and their edges."""
    edges = scaled.case.general.edges
    cells = GeneralCells.straight(mesh.corners - scaled.centre, mesh.zone)
    for facet, (first, second) in enumerate(FACETS):
        cells.centres[:, facet], bends = mesh.chords(edges.curves, facet)
        cells.bends[:, facet, first, second] = cells.bends[:, facet, second, first] = bends
    edge = np.where(edges.acts[mesh.edge], mesh.edge, NONE)
    on_membrane = (edge != NONE) & edges.is_membrane[edge]
    return replace(
        cells,
        anchor=mesh.anchor - scaled.centre,
        offsets=mesh.offsets,
        beyond=np.where(edge == NONE, NONE, edges.sides[edge, np.clip(1 - mesh.side, 0, 1)]),
        edge=edge,
        side=mesh.side,
        resistance=np.where(on_membrane, edges.resistances[edge, mesh.side], np.nan),
        parent=mesh.parent,
        corner=mesh.corner,
        tip=mesh.tip,
    )


def finished(mesh: Triangles, sizing: Sizing, cloaks: Sequence[ShellCoefficients]) -> GeneralMesh:
    """Return the complete mesh of a triangulation: curved, with a cloak's shells, and cut."""
    cells, vertices = shaped(mesh, sizing.scaled), mesh.vertices
    cells = replace(cells, corner_scales=_corner_scales(cells, vertices, sizing.scaled))
    if cloaks:
        cells, vertices = _with_shells(cells, vertices, sizing, cloaks)
    return connected(cells, vertices, sizing.scaled, traps=any(cloak.traps for cloak in cloaks))


def for_variant(cells: GeneralCells, scaled: ScaledCase, traps: bool) -> GeneralCells:
    """Return all cells of a finished mesh, with a variant's membranes, jumps and pockets."""
    resistances = np.vstack([scaled.case.general.resistances, [0, 0]])[cells.edge]
    own = np.take_along_axis(resistances, cells.side.clip(0)[..., None], axis=2)[..., 0]
    cells = replace(cells, resistance=np.where(resistances.any(axis=2), own, np.nan))
    if scaled.dimension == 2:
        cells = replace(cells, corner_scales=np.zeros_like(cells.corner_scales))
        scales = _corner_scales(cells, cells.uncut, scaled) * ~cells.in_shells[:, None]
        cells = replace(cells, corner_scales=scales)
    return connected(cells, cells.uncut, scaled, traps).cells


def _corner_scales(cells: GeneralCells, vertices: Counts, scaled: ScaledCase) -> Array:
    """Return ln(P/wu) as [cell][corner]. At a vertex, all cells of one sector have one value."""
    medium = scaled.case.general
    if all(material.tensor.isotropic for material in medium.materials.values()):
        return cells.corner_scales
    sectors, reference = fans(vertices, cells.edge == NONE), np.array([[0.0, 0], [1, 0], [0, 1]])
    scales = np.zeros(sectors.max() + 1)
    for facet, ends in enumerate(FACETS):
        chosen, values = log_scales(cells, facet, reference[ends], scaled)
        scales[sectors[chosen][:, ends]] = values
    cell, facet = np.nonzero(cells.edge != NONE)
    first = FACETS[facet, 0]
    found = log_scales_at_corners(medium)[cells.edge[cell, facet], cells.side[cell, facet]]
    at_corner = (cells.tip[cell, first] != NONE) & np.isfinite(found)
    scales[sectors[cell, first][at_corner]] = found[at_corner]
    return scales[sectors]


def _with_shells(
    cells: GeneralCells, vertices: Counts, sizing: Sizing, cloaks: Sequence[ShellCoefficients]
) -> tuple[GeneralCells, Counts]:
    """Replace the cloak's disc by its layers around a shrunken copy. Return cells and vertices."""
    medium = sizing.scaled.case.general
    zone = next(number for number, material in medium.materials.items() if material.radial)
    inside = cells.zone == zone
    disc, numbers = cells[inside], vertices[inside]
    points = np.zeros((vertices.max() + 1, 2))
    points[numbers] = disc.corners + sizing.scaled.centre
    cell, facet = np.nonzero(disc.edge != NONE)
    rim = np.sort(np.take_along_axis(numbers[cell], FACETS[facet], axis=1), axis=1)
    shells = layered(points, rim, numbers, cloaks, sizing)
    # A layer's cell answers to the disc's cell on the same stretch of the rim.
    in_ball = len(disc) * (cloaks[0].medium.core == "open")
    parent = np.r_[np.resize(disc.parent[cell], len(shells.cells) - in_ball), disc.parent[:in_ball]]
    polar = curved_cells(shells, sizing.scaled)
    added = GeneralCells.straight(polar.corners, np.full(len(polar), zone))
    joined = GeneralCells.joined([cells[~inside], replace(added, radial=polar, parent=parent)])
    return joined, np.vstack([vertices[~inside], shells.cells])
