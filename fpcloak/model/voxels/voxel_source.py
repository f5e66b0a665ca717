"""Where in an image the particles start."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.general.zones import Hole
from fpcloak.model.voxels.voxel_medium import VoxelMedium

# A point this near a face [voxels] lies on it.
_ON_A_FACE = 1e-7
# A point's place in its voxel is rounded to this.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Deposit:
    """A part of the source: ``masses``, up to a common factor, in some ``voxels`` [voxel][axis].

    Along each axis they lie at a ``place`` from 0 to 1 in the voxel, or evenly where that is NaN.
    About an axis, evenly means in true volume or area.
    """

    voxels: Counts
    masses: Array
    place: Array

    @property
    def outwards(self) -> Counts:
        """The step to the voxel beyond, for a deposit that lies on faces."""
        return np.nan_to_num(2 * self.place - 1).astype(np.int64)


def deposits_of(medium: VoxelMedium) -> list[Deposit]:
    source = medium.source
    if source.position is not None:
        return [_at_a_point(medium, source.position)]
    if name := source.curve or source.wall_in(medium.box):
        deposits = _on_a_surface(medium, name)
        is_on_the_axis = medium.box.has_axis and name == "left"  # which has no area
        return deposits if is_on_the_axis else [revolved(medium, each) for each in deposits]
    voxels = _indices((medium.densities > 0)[medium.grid])
    masses = medium.densities[medium.grid[tuple(voxels.T)]]
    return [revolved(medium, Deposit(voxels, masses, np.full(medium.dimension, np.nan)))]


def revolved(medium: VoxelMedium, planar: Deposit) -> Deposit:
    """Return a deposit with its masses times their mean volume factor."""
    if not medium.box.symmetry:
        return planar
    middles = medium.corner_of(planar.voxels + np.nan_to_num(planar.place, nan=0.5))
    return replace(planar, masses=planar.masses * medium.box.volume_factor(middles))


def shared_by_cells(medium: VoxelMedium, point: Deposit, cuts: Counts) -> list[Deposit]:
    """Return a point source in equal parts, one for each cell of the cut voxels that it touches.

    Otherwise the answer would depend on which of those cells counts as the first.
    """
    voxel, place = point.voxels[0], point.place
    is_between = np.abs(place * cuts - np.round(place * cuts)) <= _ROUNDING * cuts
    nudges = product(*((-2 * _ROUNDING, 2 * _ROUNDING) if each else (0,) for each in is_between))
    steps, places = np.divmod(place + np.array(list(nudges)), 1)
    voxels = (voxel + steps.astype(np.int64)) % medium.grid.shape
    inside = np.flatnonzero(medium.filled[medium.grid[tuple(voxels.T)]])
    return [Deposit(voxels[[n]], point.masses / len(inside), places[n]) for n in inside]


def check_source(medium: VoxelMedium) -> None:
    if medium.source.kind in ("point", "line"):
        deposits_of(medium)
    elif not (medium.densities >= 0).all() or not medium.densities.any():
        raise InputError(
            "source.density must not be negative, and must be above 0 somewhere in the medium."
        )


def _indices(marked: Flags) -> Counts:
    return np.column_stack([along.astype(np.int32) for along in np.nonzero(marked)])


def _at_a_point(medium: VoxelMedium, position: tuple[float, ...]) -> Deposit:
    point = medium.box.to_scaled(np.array(position))
    nudges = np.array(list(product((-_ON_A_FACE, _ON_A_FACE), repeat=medium.dimension)))
    around = point + nudges * medium.spacing
    zones, where = medium.zone_at(around), f"source.position = {list(position)}"
    inside = medium.filled[zones]
    if not inside.any() or (medium.reactivities[zones] == np.inf).any():
        hole = medium.zones[zones[np.nanargmax(medium.reactivities[zones])]]
        raise InputError(f"{where} is in or on '{hole.name}', where there is no medium. Move it.")
    if len(set(medium.enclosure[zones[inside]].tolist())) > 1:
        raise InputError(
            f"{where} is on a membrane. Move it to the side on which the particles start."
        )
    beside = around[inside][:1]
    if _are_apart(nudges[inside] > 0):
        raise InputError(f"{where} is where two pores touch that are not joined. Move it into one.")
    place = np.round((beside[0] + medium.half_sides) / medium.spacing % 1, 6)
    return Deposit(np.column_stack(medium.voxel_at(beside)), np.ones(1), place)


def _are_apart(corners: Flags) -> bool:
    """Return whether some of these corners of a cube are not joined to the others by its edges."""
    adjacent = (corners[:, None] != corners).sum(axis=2) <= 1
    return not np.linalg.matrix_power(adjacent.astype(int), len(corners)).all()


def _on_a_surface(medium: VoxelMedium, name: str) -> list[Deposit]:
    holes = [zone for zone in medium.zones if isinstance(zone, Hole)]
    if any(hole.absorbs and hole.name == name for hole in holes):
        raise InputError(
            f"The source lies on '{name}', which would absorb it at once. Make that boundary "
            "reflecting or reactive."
        )
    if deposits := [each for each in on_faces(medium, name) if len(each.masses)]:
        return deposits
    if not medium.source.curve:
        raise InputError(
            f"A line source lies on the {name} wall, and no medium reaches it. "
            "Choose another source.kind."
        )
    advice = checks.suggestion(name, list(dict.fromkeys(hole.name for hole in holes)))
    raise InputError(
        f"source.wall = '{name}' is no wall, and no hole that borders on the medium. {advice}"
    )


def on_faces(medium: VoxelMedium, name: str) -> Iterator[Deposit]:
    """Yield the faces on a wall or a hole by direction, with their areas in the plane as masses."""
    axes, filled = np.arange(medium.dimension), medium.filled[medium.grid]
    areas = medium.spacing.prod() / medium.spacing
    if name in medium.box.walls:  # which may be periodic, and so have no voxels behind it
        axis, end = divmod(list(medium.box.walls).index(name), 2)
        layer = medium.padding[axis] + end * (medium.counts[axis] - 1)
        voxels = np.insert(_indices(filled.take(layer, axis)), axis, layer, axis=1)
        yield Deposit(
            voxels, np.full(len(voxels), areas[axis]), np.where(axes == axis, end, np.nan)
        )
        return
    is_named = np.array([isinstance(zone, Hole) and zone.name == name for zone in medium.zones])
    named = is_named[medium.zone_of][medium.grid]
    for axis, end in product(axes.tolist(), (0, 1)):
        voxels = _indices(filled & np.roll(named, 1 - 2 * end, axis))
        yield Deposit(
            voxels, np.full(len(voxels), areas[axis]), np.where(axes == axis, end, np.nan)
        )
