"""Adopt the tetrahedra of the user's own mesh."""

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError, UnfitMesh
from fpcloak.fem.general.curved_cells import NONE, GeneralMesh
from fpcloak.fem.general.meshing.solids.curving import FACETS
from fpcloak.fem.general.meshing.solids.fidelity import require_same_faces
from fpcloak.fem.general.meshing.solids.tagging import tagged
from fpcloak.fem.meshes.simplices import facets_of, facing_pairs
from fpcloak.model.fields.scalars import place
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.mesh_groups import all_cells, read_own_mesh
from fpcloak.model.geometry.solids import Sheet
from fpcloak.model.geometry.triangle_soup import area_vectors, dot
from fpcloak.model.scaled import ScaledCase


def adopted(scaled: ScaledCase, path: str) -> GeneralMesh:
    """Return the cells of a mesh file that hold a medium. They must follow all of its faces."""
    medium, own = scaled.case.general, read_own_mesh(path, scaled.case.box)
    points, cells = medium.box.to_scaled(own.points), all_cells(own)
    try:
        facets_of(cells)
        _require_volumes(medium, points[cells])
        zone = medium.zone_at(points[cells].mean(axis=1))
        kept = np.isnan(medium.reactivities)[zone]
        if not kept.any():
            raise UnfitMesh("all its cells lie in holes")
        beyond = _zones_beyond(medium, points, cells, zone)
        mesh = tagged(scaled, points, cells[kept], zone[kept], beyond[kept])
        require_same_faces(medium, mesh.cells, has_quadrics=False)
    except UnfitMesh as error:
        remedy = ". Make each [[region]] a group of the mesh" * ("do not follow" in str(error))
        raise InputError(f"fem.mesh {path}: {error}{remedy}.") from error
    return mesh


def _require_volumes(medium: GeneralMedium, corners: Array) -> None:
    spans = corners[:, 1:] - corners[:, :1]
    if (flat := np.abs(determinants(spans)) <= 1e-14 * np.abs(spans).max(axis=(1, 2)) ** 3).any():
        where = place(medium.box.to_case(corners[flat][0].mean(axis=0)))
        raise UnfitMesh(f"the cell at {where} has no volume. Have gmsh optimise the mesh")


def _zones_beyond(medium: GeneralMedium, points: Array, cells: Counts, zone: Counts) -> Counts:
    """Return the zone beyond each [cell][facet], or NONE where that is the cell's own."""
    beyond, (cell, facet) = np.full(cells.shape, NONE), facing_pairs(cells)
    beyond[cell, facet] = zone[cell[:, ::-1]]
    cell, facet = np.nonzero((beyond == NONE) & np.isnan(medium.reactivities)[zone, None])
    corners = points[cells[cell[:, None], FACETS[facet]]]
    middles, normals = corners.mean(axis=1), area_vectors(corners)
    normals *= np.sign(dot(normals, middles - points[cells[cell, facet]]))[:, None]
    outside = middles + 1e-8 * normals / np.linalg.norm(normals, axis=1, keepdims=True)
    beyond[cell, facet] = medium.zone_at(outside)
    is_open = np.isnan(medium.reactivities)[beyond[cell, facet]]
    if (is_open := is_open & (np.abs(outside) < medium.half_sides).all(axis=1)).any():
        raise UnfitMesh(
            f"its cells end at {place(medium.box.to_case(middles[is_open][0]))}, where the medium "
            "goes on. If it is not meant to fill the box, name one of its groups in a [[region]]"
        )
    beyond[beyond == zone[:, None]] = NONE
    cell, facet = np.nonzero(~np.isnan(np.r_[medium.reactivities, np.nan])[beyond])
    middles = points[cells[cell[:, None], FACETS[facet]]].mean(axis=1)
    for number, solid in enumerate(medium.solids):
        if isinstance(sheet := solid.shape, Sheet):
            on_it = KDTree(sheet.vertices[sheet.faces].mean(axis=1)).query(middles)[0] < 1e-9
            inside = np.arange(len(medium.solids)) == number
            beyond[cell[on_it], facet[on_it]] = medium.zone_of(inside[None])[0]
    return beyond
