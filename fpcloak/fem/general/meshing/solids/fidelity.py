"""Check a mesh against the medium itself, whose faces and zones owe nothing to gmsh."""

import numpy as np

from fpcloak.arrays import Counts, Flags
from fpcloak.errors import UnfitMesh
from fpcloak.fem.general.curved_cells import NONE, GeneralCells
from fpcloak.fem.general.meshing.solids.curving import FACETS, BentMesh
from fpcloak.fem.general.meshing.solids.quadrics import Quadric
from fpcloak.fem.general.meshing.solids.skin import BESIDE, SkinMesh, row_among
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.triangle_soup import area_vectors, first_equal_row

# A rim is checked this part of the way into each triangle beside it, and this far [L] off that.
_INSET, _OFF = 0.02, 4e-7


def require_same_faces(medium: GeneralMedium, cells: GeneralCells, leeway: float) -> None:
    """Refuse cells whose area between some two zones is not that of the medium's faces.

    They may differ by the part ``leeway``, and by what the rims of curved faces leave open.
    """
    faces, count = medium.faces, len(medium.zones)
    cell, facet = np.nonzero(cells.beyond != NONE)
    facets = cells.offsets[cell[:, None], FACETS[facet]]
    triangle, side = np.nonzero(faces.filled & faces.acts[:, None])
    ours = cells.zone[cell] * count + cells.beyond[cell, facet]
    theirs = faces.sides[triangle, side] * count + faces.sides[triangle, 1 - side]
    pairs, number = np.unique(np.r_[ours, theirs], return_inverse=True)
    areas = np.r_[np.linalg.norm(area_vectors(facets), axis=1), -faces.areas[triangle]]
    misses, totals = np.abs(np.bincount(number, areas)), np.bincount(number, np.abs(areas))
    sagitta = faces.sagitta.max(initial=0)
    wrong = pairs[misses > leeway * totals + 2 * sagitta * (totals**0.5 + 5 * sagitta) + 1e-10]
    absent = ~np.isin(theirs, ours)
    wrong = np.r_[wrong, theirs[absent][_is_real(medium, triangle[absent])]]
    if len(wrong):
        one, other = (medium.zones[zone].name for zone in divmod(wrong[0], count))
        raise UnfitMesh(f"its cells do not follow the surface between '{one}' and '{other}'")


def _is_real(medium: GeneralMedium, triangles: Counts) -> Flags:
    """Return which faces the exact solids have too. Where two touch, their triangles may cross."""
    faces = medium.faces
    points, normals = faces.on_surfaces(triangles, faces.corners[triangles].mean(axis=1))
    beside = points[:, None] + BESIDE * np.stack([-normals, normals], axis=1)
    zones = medium.zone_at(beside.reshape(-1, 3)).reshape(-1, 2)
    return (zones == faces.sides[triangles]).all(axis=1)


def require_true_rims(
    medium: GeneralMedium, mesh: BentMesh, skin: SkinMesh, quadrics: list[Quadric]
) -> None:
    """Refuse a mesh in which triangles reach far across a rim, onto another surface.

    A rim that is left straight loses a tenth of a window, and no degree would show that.
    """
    sides, kind = mesh.edges_of(skin.triangles), first_equal_row(skin.sides)
    meetings = np.unique(np.c_[sides.ravel(), np.repeat(kind, 3)], axis=0)[:, 0]
    triangle, start = np.nonzero(np.bincount(meetings)[sides] > 1)
    turned = (start[:, None] + np.arange(3)) % 3
    corners = mesh.points[skin.triangles[triangle[:, None], turned]]
    points = np.array([1 - _INSET, 1 - _INSET, 2 * _INSET]) / 2 @ corners
    points += (1 - _INSET) ** 2 * mesh.of_edges[sides[triangle, start], 0]
    normals = area_vectors(corners)
    areas = np.linalg.norm(normals, axis=1)
    normals /= areas[:, None]
    for number, quadric in enumerate(quadrics):
        mine = skin.quadric[triangle] == number
        points[mine] = quadric.onto(points[mine])
        normals[mine] = quadric.normals(points[mine])
    beside = points[:, None] + _OFF * np.stack([-normals, normals], axis=1)
    found = row_among(skin.sides, medium.zone_at(beside.reshape(-1, 3)).reshape(-1, 2))
    surface = row_among(skin.sides, skin.sides)
    # On a tiny triangle, the probes may reach a surface that slants across the rim.
    strays = (found != NONE) & (found != surface[triangle]) & (areas > (1e3 * _OFF) ** 2)
    totals = np.linalg.norm(area_vectors(skin.points[skin.triangles]), axis=1)
    taken = np.bincount(found[strays], areas[strays], len(surface))
    if (wrong := taken > 0.2 * np.bincount(surface, totals, len(surface))).any():
        one, other = (medium.zones[zone].name for zone in skin.sides[wrong][0])
        raise UnfitMesh(f"its cells miss the rim of the surface between '{one}' and '{other}'")
