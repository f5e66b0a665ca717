"""Sinks and necks that are only a few voxels wide, where a voxel more or less changes the answer.

Lengths here are in voxels.
"""

from copy import copy
from functools import lru_cache
from itertools import combinations

import numpy as np
import scipy  # which loads ndimage on first use

from fpcloak.arrays import Flags
from fpcloak.model.voxels.pores import Pores, pores_of
from fpcloak.model.voxels.texture import bent_edges, pinch_contrast
from fpcloak.model.voxels.voxel_medium import VoxelMedium

# A neck is wide if a cube fits through it that reaches this far round its middle voxel.
_NECK_REACH = 2
# The same for a cube in the body of a sink.
_BODY_REACH = 3
# The rim of a sink on a reflecting surface is this wide.
_RIM = 4
# A sink is narrow if more than these shares of its surface are far from its body, or on its rim.
_MOST_THIN, _MOST_RIM = 1 / 4, 2 / 3
# Necks matter if more than this share of the wide pores lies behind them.
_MOST_CUT_OFF = 1 / 4
# Edges are few if there are no more than this for each voxel of the medium.
_SPARSE = 0.25
# Up to this contrast, a contact is no more singular than the edge of one cube.
_MILD_CONTACT = 3.0


def narrow_sinks(medium: VoxelMedium) -> list[str]:
    """Return the names of the sinks that are specks, lines, thin shells or small patches."""
    sinks = _within_box(medium, medium.reactivities > 0)
    if not sinks.any() or not edges_of_holes(medium):
        return []
    surface = _surface(medium, sinks)
    zones = medium.zone_of[medium.grid[surface]]
    body = ~_near(medium, medium.filled[medium.grid], _BODY_REACH)
    is_thin = ~_near(medium, body, 2 * _BODY_REACH)[surface]
    is_rim = _near(medium, _reflecting_surface(medium), _RIM)[surface]
    whole, thin, rim = (np.bincount(zones, each) for each in (None, is_thin, is_rim))
    narrow = np.flatnonzero((thin > _MOST_THIN * whole) | (rim > _MOST_RIM * whole))
    return list(dict.fromkeys(medium.zones[zone].name for zone in narrow))


@lru_cache(maxsize=2)  # a run asks several times
def has_narrow_necks(medium: VoxelMedium, reach: int = _NECK_REACH) -> bool:
    """Return whether the way to a sink, or else through the sample, is by narrow necks alone."""
    solids = _within_box(medium, medium.reactivities == 0)
    if not solids.any() or not edges_of_holes(medium):
        return False
    pores, shrunk = pores_of(medium), copy(medium)
    lining = _near(medium, _reflecting_surface(medium), reach) & medium.filled[medium.grid]
    shrunk.grid = medium.grid.copy()
    shrunk.grid[lining] = solids.argmax()
    wide = Pores(shrunk)
    walls, absorbs = np.arange(len(medium.box.walls)), medium.reactivities > 0
    targets = [np.arange(medium.phase_count) == wall for wall in walls[absorbs[walls]]]
    if (inner_sinks := _within_box(medium, absorbs)).any():
        targets.append(inner_sinks)
    elif (_spans(pores) & ~_spans(wide)).any():
        return True
    return any(_is_cut_off(pores, wide, target) for target in targets)


def has_lone_necks(medium: VoxelMedium) -> bool:
    """Return whether the flux must pass necks of one or two voxels, in pores with few edges."""
    is_sparse = edges_of_holes(medium) <= _SPARSE * medium.porosity * medium.image.size
    return is_sparse and has_narrow_necks(medium, reach=1)


def has_sharp_edges(medium: VoxelMedium) -> bool:
    """Return whether much of the flux may pass a sink's rim, a lone neck, or a contact."""
    has_sinks = _within_box(medium, medium.reactivities > 0).any()
    if has_sinks and edges_of_holes(medium):
        return True
    return pinch_contrast(medium) > _MILD_CONTACT or has_lone_necks(medium)


@lru_cache(maxsize=1)
def edges_of_holes(medium: VoxelMedium) -> int:
    """Return how many edges jut into the medium, or part a sink from a reflecting face."""
    kinds = np.where(medium.filled, 0, 1 + (medium.reactivities > 0)).astype(np.uint8)[medium.grid]
    is_filled = np.array([True, False, False])
    planes = combinations(range(medium.dimension), 2)
    return sum(len(found) for plane in planes for found, _ in bent_edges(kinds, is_filled, plane))


def _is_cut_off(pores: Pores, wide: Pores, target: Flags) -> bool:
    """Return whether the source, or much of the ``wide`` space, has no wide way to these phases."""
    medium = pores.medium
    if not (reaches := pores.bordering(target)).any():
        return False
    in_wide_pore = reaches[pores.part] & (wide.part > 0)
    cut_off = in_wide_pore & ~wide.bordering(target)[wide.part]
    if position := medium.source.position:
        start = medium.voxel_at(medium.box.to_scaled(np.array([position])))
        if cut_off[start].any():
            return True
    return bool(np.count_nonzero(cut_off) >= _MOST_CUT_OFF * np.count_nonzero(in_wide_pore))


def _spans(pores: Pores) -> Flags:
    """Return for each axis whether a part winds round it, or joins its two walls."""
    joins = [pores.connected(axis).any() for axis in range(pores.medium.dimension)]
    return pores.winds.any(axis=0) | joins


def _within_box(medium: VoxelMedium, phases: Flags) -> Flags:
    """Return these phases without those that lie behind a wall."""
    return phases & (np.arange(medium.phase_count) >= len(medium.box.walls))


def _reflecting_surface(medium: VoxelMedium) -> Flags:
    return _surface(medium, _within_box(medium, medium.reactivities == 0))


def _surface(medium: VoxelMedium, phases: Flags) -> Flags:
    """Return the voxels of these phases that share a face with the medium."""
    filled, beside = medium.filled[medium.grid], np.zeros(medium.grid.shape, dtype=bool)
    for axis in range(medium.dimension):
        beside |= np.roll(filled, 1, axis) | np.roll(filled, -1, axis)
    return beside & phases[medium.grid]


def _near(medium: VoxelMedium, marked: Flags, reach: int) -> Flags:
    """Return the voxels that are within ``reach`` of a marked one along every axis."""
    modes = ["nearest" if padded else "wrap" for padded in medium.padding]
    return scipy.ndimage.maximum_filter(marked, 2 * reach + 1, mode=modes)
