"""Check a mesh against the medium itself, whose faces and zones owe nothing to gmsh."""

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import UnfitMesh
from fpcloak.fem.general.curved_cells import NONE, GeneralCells
from fpcloak.fem.general.meshing.solids.curving import FACETS, BentMesh
from fpcloak.fem.general.meshing.solids.quadrics import Quadric
from fpcloak.fem.general.meshing.solids.skin import BESIDE, SkinMesh, row_among
from fpcloak.model.general.faces import ASIDE
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.triangle_soup import area_vectors, first_equal_row

# A rim is checked this part of the way into each triangle beside it, and this far [L] off that.
_INSET, _OFF = 0.02, 4e-7


def require_same_faces(medium: GeneralMedium, cells: GeneralCells, has_quadrics: bool) -> None:
    """Refuse cells whose area between some two zones is not that of the medium's faces.

    Where a quadric cuts at a shallow angle, those are only rough. Then cells are refused if they
    lack most of an area that the exact solids confirm.
    """
    faces, count = medium.faces, len(medium.zones)
    cell, facet = np.nonzero(cells.beyond != NONE)
    facets = cells.offsets[cell[:, None], FACETS[facet]]
    triangle, side = np.nonzero(faces.filled & faces.acts[:, None])
    of_cells = cells.zone[cell] * count + cells.beyond[cell, facet]
    of_faces = faces.sides[triangle, side] * count + faces.sides[triangle, 1 - side]
    pairs, number = np.unique(np.r_[of_cells, of_faces], return_inverse=True)
    own, areas = number[len(cell) :], faces.areas[triangle]
    ours = np.bincount(
        number[: len(cell)], np.linalg.norm(area_vectors(facets), axis=1), len(pairs)
    )
    theirs = np.bincount(own, areas, len(pairs))
    wrong = np.abs(ours - theirs) > 1e-5 * theirs + 1e-10
    if has_quadrics:
        doubtful = (ours < theirs / 2)[own]
        confirmed = areas[doubtful] * _is_real(medium, triangle[doubtful])
        wrong = ours < np.bincount(own[doubtful], confirmed, len(pairs)) / 2
    if wrong.any():
        names = _named(medium, divmod(pairs[wrong][0], count))
        raise UnfitMesh(f"its cells do not follow the surface between {names}")


def _named(medium: GeneralMedium, zones: Counts | tuple[int, int]) -> str:
    return " and ".join(f"'{medium.zones[zone].name}'" for zone in zones)


def _zones_beside(medium: GeneralMedium, points: Array, steps: Array) -> Counts:
    beside = np.stack([points - steps, points + steps], axis=1)
    return medium.zone_at(beside.reshape(-1, 3)).reshape(-1, 2)


def _is_real(medium: GeneralMedium, triangles: Counts) -> Flags:
    """Return which faces the exact solids have too. Where two touch, their triangles may cross."""
    faces = medium.faces
    points, normals = faces.on_surfaces(triangles, faces.corners[triangles].mean(axis=1))
    found = np.array([_zones_beside(medium, points, step * normals) for step in (ASIDE, BESIDE)])
    return (found == faces.sides[triangles]).all(axis=2).any(axis=0)


def require_true_zones(
    medium: GeneralMedium, mesh: BentMesh, skin: SkinMesh, quadrics: list[Quadric]
) -> None:
    """Refuse curved triangles that have other zones beside their middles, or just inside a rim.

    A rim that is left straight loses a tenth of a window, and no degree would show that.
    """
    edges, surface = mesh.edges_of(skin.triangles), row_among(skin.sides, skin.sides)
    corners, rises = mesh.points[skin.triangles], mesh.of_edges[edges, 0]
    vectors = area_vectors(corners)
    areas = np.linalg.norm(vectors, axis=1)

    def surfaces_at(triangle: Counts, weights: Array) -> Counts:
        of_sides = 4 * weights * np.roll(weights, -1, axis=1)
        points = (weights[:, None] @ corners[triangle] + of_sides[:, None] @ rises[triangle])[:, 0]
        normals = vectors[triangle] / areas[triangle, None]
        for number, quadric in enumerate(quadrics):
            mine = skin.quadric[triangle] == number
            points[mine] = quadric.onto(points[mine])
            normals[mine] = quadric.normals(points[mine])
        return row_among(skin.sides, _zones_beside(medium, points, _OFF * normals))

    # On a tiny triangle, the probes may reach a surface that slants across its rim.
    is_wide = areas > (1e3 * _OFF) ** 2
    wide = np.flatnonzero(is_wide)
    astray = wide[surfaces_at(wide, np.full((len(wide), 3), 1 / 3)) != surface[wide]]
    kinds = np.repeat(first_equal_row(skin.sides), 3)
    meetings = np.bincount(np.unique(np.c_[edges.ravel(), kinds], axis=0)[:, 0])
    triangle, start = np.nonzero((meetings[edges] > 1) & is_wide[:, None])
    is_opposite = np.arange(3) == (start[:, None] + 2) % 3
    found = surfaces_at(triangle, np.where(is_opposite, _INSET, (1 - _INSET) / 2))
    intrudes = (found != NONE) & (found != surface[triangle])
    taken = np.bincount(found[intrudes], areas[triangle[intrudes]] / 4, len(surface))
    taken = taken + np.bincount(surface[astray], areas[astray], len(surface))
    if (wrong := taken > 0.05 * np.bincount(surface, areas, len(surface))).any():
        names = _named(medium, skin.sides[wrong][0])
        raise UnfitMesh(f"its cells miss the rim of the surface between {names}")
