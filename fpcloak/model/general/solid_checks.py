"""Refusing solids in 3D that cannot be computed."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.general.edges import jumps_across, not_periodic
from fpcloak.model.general.faces import all_but_touch
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Material
from fpcloak.model.geometry.triangle_soup import first_equal_row

_UNIT_CUBE = np.outer([0, 1], np.ones(3))


def check_solids(medium: GeneralMedium) -> None:
    _check_curved_faces(medium)
    _check_seams(medium)


def check_joined(material: Material, axis: int, low: Array, high: Array) -> None:
    """Refuse a material that differs between these points of two periodic walls."""
    if jumps_across([material] * 2, low, high):
        raise not_periodic(
            axis,
            f"{material.key_of('diffusivity')} differs across the periodic walls in {'xyz'[axis]}, "
            'which cannot be computed in 3D. Make it periodic, or set those walls to "reflecting".',
        )


def _check_seams(medium: GeneralMedium) -> None:
    faces = medium.faces
    on_low_wall = np.flatnonzero((faces.seam >= 0) & (faces.wall % 2 == 0))
    kinds = np.column_stack([faces.seam, faces.sides])[on_low_wall]
    for axis, *pair in np.unique(kinds, axis=0).tolist():
        chosen = on_low_wall[(kinds == [axis, *pair]).all(axis=1)]
        low = faces.spread(chosen, spread_points(_UNIT_CUBE, 2000))[1]
        high = low + faces.periods * (np.arange(3) == axis)
        if pair[0] == pair[1]:
            check_joined(medium.materials[pair[0]], axis, low, high)
        else:
            jumps_across([medium.zones[zone] for zone in pair], low, high)


def _check_curved_faces(medium: GeneralMedium) -> None:
    """Refuse two zones that meet only because triangles stand for surfaces that nearly touch."""
    faces = medium.faces
    pair = first_equal_row(np.sort(faces.sides, axis=1))
    for first in np.unique(pair[faces.acts]).tolist() if faces.curved.any() else ():
        chosen = np.flatnonzero(pair == first)
        which, points = faces.spread(chosen, spread_points(_UNIT_CUBE, 64))
        triangles = chosen[which]
        # Faces may have been moved onto each other, by up to this much [L].
        points, normals = faces.on_surfaces(triangles, points)
        beside = [medium.zone_at(points + sign * 4e-6 * normals) for sign in (-1, 1)]
        matches = np.column_stack(beside) == faces.sides[triangles]
        is_on_sheet = medium.solid_zoning.sheets[faces.solid[first]] and faces.solid[first] >= 0
        if not (is_on_sheet or matches.all(axis=1).any()):
            raise all_but_touch(medium.solid_zoning, points[0])
