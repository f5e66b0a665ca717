"""An image as its kernel reads it, and how long the steps in it are."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.solutions import DIFFUSING, fates_of
from fpcloak.model.general.building import DECAY
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.voxels.voxel_medium import VoxelMedium, Zones

# A voxel's code has these flags for each axis in turn. An active face has any other law than
# reflection, or lies on a periodic wall. The bits above them hold the voxel's clearance.
LOW_REFLECTS, HIGH_REFLECTS, ACTIVE = 1, 2, 4
FLAGS_PER_AXIS, CLEARANCE_SHIFT, _MOST_CLEARANCE = 3, 9, 127

# Steps of this deviation [voxels] leave this bias, which goes as this power of it.
_DEVIATION, _BIAS, _ORDER = 1 / 3, 5e-3, 4 / 3
_WIDEST_DEVIATION = 0.5
# A coarser image takes the steps of one with so many voxels along its longest side.
_FEWEST_VOXELS = 32
# A longer step than that beside a face keeps this many deviations from any.
MARGIN = 4.0
# The first step, over the shortest time that matters.
_FIRST_STEP = 1e-4


class VoxelTable(NamedTuple):
    """Voxels are numbered through the medium's whole grid. Times are in L²/D0.

    On reaching a face, a particle changes to the zone beyond with the chance
    ``shares``·(1 − exp(−``rates``·ℓ)), both [zone][zone beyond]. ℓ is the local time there of the
    unit Brownian motion x/√D.
    """

    zones: NDArray[np.uint16]  # [voxel]
    codes: NDArray[np.uint16]
    shape: Counts  # [axis]
    strides: Counts
    padding: Counts
    spacing: Array
    origin: Array
    roots: Array  # [zone]: √D, and 0 for holes
    decay: Array
    fates: Counts
    shares: Array
    rates: Array
    decay_fate: int
    first_step: float
    growth: float  # no step is longer than this part of the time so far
    face_step: float  # the step beside a face
    times: Array
    counts_laps: bool = False


def tabulate_voxels(scaled: ScaledCase, medium: VoxelMedium) -> VoxelTable:
    fate_of, roots = fates_of(scaled.case.sinks), np.sqrt(medium.diffusivity)
    fates = np.array([fate_of.get(zone.name, DIFFUSING) for zone in medium.zones])
    deviation = _DEVIATION * (scaled.case.particles.tolerance / _BIAS) ** (1 / _ORDER)
    deviation = min(deviation, _WIDEST_DEVIATION)
    step = _face_step(medium, deviation)
    shares, rates = _laws_of_faces(medium)
    return VoxelTable(
        zones=medium.grid.astype(np.uint16).ravel(),
        codes=_codes(medium).ravel(),
        shape=np.array(medium.grid.shape),
        strides=np.array(medium.grid.strides) // medium.grid.itemsize,
        padding=medium.padding,
        spacing=medium.spacing,
        origin=medium.corner_of(np.zeros(medium.dimension, np.int64)),
        roots=roots,
        decay=medium.decay,
        fates=fates,
        shares=shares,
        rates=rates,
        decay_fate=fate_of.get(DECAY, DIFFUSING),
        first_step=_FIRST_STEP * min(step, scaled.times[0], 1 / max(medium.decay.max(), 1e-300)),
        growth=deviation**2 / 3,
        face_step=step,
        times=scaled.times,
    )


def _face_step(medium: VoxelMedium, deviation: float) -> float:
    """It resolves a voxel of the fastest zone, and the layer in which decay sets in."""
    size = min(*medium.spacing, 2 * medium.half_sides.max() / _FEWEST_VOXELS)
    rate = max(medium.diffusivity.max() / size**2, np.ptp(medium.decay[medium.filled]))
    return float(deviation**2 / (2 * rate))


def _laws_of_faces(medium: VoxelMedium) -> tuple[Array, Array]:
    """The two sides of a face trade particles until they hold them as their w√D. A hole keeps all."""
    effusivity = np.where(medium.filled, medium.weight * np.sqrt(medium.diffusivity), np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = 1 / (1 + effusivity[:, None] / effusivity)
        rates = (1 / effusivity[:, None] + 1 / effusivity) / medium.face_resistance
    return np.nan_to_num(shares), np.nan_to_num(rates, posinf=1e100)


def _codes(medium: VoxelMedium) -> NDArray[np.uint16]:
    grid, codes = medium.grid, np.zeros(medium.grid.shape, np.uint16)
    for axis in range(medium.dimension):
        flags = _flags(medium, np.roll(grid, 1, axis), LOW_REFLECTS)
        flags |= _flags(medium, np.roll(grid, -1, axis), HIGH_REFLECTS)
        if not medium.padding[axis]:
            np.moveaxis(flags, axis, 0)[[0, -1]] |= ACTIVE
        codes |= flags << (FLAGS_PER_AXIS * axis)
    # The clearance is how many voxels away the nearest one with a flag is, along any axis.
    clearance = ndimage.distance_transform_cdt(codes == 0, metric="chessboard")
    return codes | np.minimum(clearance, _MOST_CLEARANCE).astype(np.uint16) << CLEARANCE_SHIFT


def _flags(medium: VoxelMedium, beyond: Zones, reflects: int) -> NDArray[np.uint16]:
    """Of the faces that all voxels have on one side."""
    by_zones = np.where(np.isinf(medium.face_resistance), reflects, ACTIVE).astype(np.uint16)
    by_zones[medium.start_zones, medium.start_zones] = 0
    return by_zones[medium.grid, beyond]
