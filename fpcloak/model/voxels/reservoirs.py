"""The reservoirs of an image, as both solvers see them."""

from collections.abc import Callable, Mapping
from itertools import product

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.general.boundaries import infinite_flux
from fpcloak.model.general.zones import Hole
from fpcloak.model.reservoir import Reservoir
from fpcloak.model.voxels.voxel_medium import VoxelMedium
from fpcloak.model.voxels.voxel_source import on_faces, revolved


def by_hole(medium: VoxelMedium, value: Callable[[str], float]) -> Array:
    """Return for each phase the value of its hole's name, or 0 if it has a medium."""
    by_zone = [value(zone.name) if isinstance(zone, Hole) else 0.0 for zone in medium.zones]
    return np.array(by_zone)[medium.zone_of]


def area_of(medium: VoxelMedium, name: str) -> float:
    """Return the true area [L] over which a wall or a hole borders on the medium."""
    return float(sum(revolved(medium, each).masses.sum() for each in on_faces(medium, name)))


def check_held_edges(medium: VoxelMedium, reservoirs: Mapping[str, Reservoir]) -> None:
    """Refuse two faces that are held at different concentrations, and that meet at an edge."""
    levels = {name: each.concentration for name, each in reservoirs.items()}
    concentrations = by_hole(medium, lambda name: levels.get(name, 0.0))
    steps = np.eye(medium.dimension, dtype=int)

    for name in (name for name, each in reservoirs.items() if each.transfer is None):
        differs = np.isinf(medium.reactivities) & (concentrations != levels[name])
        for faces in on_faces(medium, name) if levels[name] and differs.any() else ():
            for aside, sign in product(steps[faces.outwards == 0], (-1, 1)):
                beside = medium.phases_of(faces.voxels + sign * aside)
                onward = medium.phases_of(faces.voxels + sign * aside + faces.outwards)
                met = np.where(medium.filled[beside], onward, beside)
                if len(others := met[differs[met]]):
                    raise infinite_flux(name, medium.zones[medium.zone_of[others[0]]].name)
