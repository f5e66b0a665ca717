"""An image as its kernel reads it, and how long the steps in it are."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.solutions import DIFFUSING, fates_of
from fpcloak.model.general.building import DECAY
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.voxels.voxel_medium import VoxelMedium

# The bits of a voxel's code: its zone, whether that only reflects, for each face whether it lies on
# a periodic wall, and the clearance. That is how many voxels away the next such face or zone is.
ZONE, CLOSED, SEAM_SHIFT, CLEARANCE_SHIFT, _MOST_CLEARANCE = 2**11 - 1, 2**11, 12, 18, 2**12

# Steps of this deviation [voxels] leave this bias in A(t), where each voxel of the medium has so
# many faces. It grows with more faces, and at least as this power of the deviation.
_DEVIATION, _BIAS, _FACES, _ORDER = 1 / 3, 5e-3, 0.7, 4 / 3
_WIDEST_DEVIATION = 0.5
# A coarser image takes the steps of one with so many voxels along its longest side.
_FEWEST_VOXELS = 32
# The first step, over the shortest time that matters.
_FIRST_STEP = 1e-4


class VoxelTable(NamedTuple):
    """Voxels are numbered through the medium's whole grid. Times are in L²/D0.

    On reaching a face, a particle changes to the zone beyond with the chance
    ``shares``·(1 − exp(−``rates``·ℓ)), both [zone][zone beyond]. ℓ is the local time there of the
    unit Brownian motion x/√D.
    """

    codes: NDArray[np.int32]  # [voxel]
    shape: Counts  # [axis]
    strides: Counts
    periods: Counts
    padding: Counts
    spacing: Array
    fineness: Array  # 1/spacing
    origin: Array
    roots: NDArray[np.float32]  # [zone]: √D, and 0 for holes
    decay: Array
    fates: Counts
    shares: NDArray[np.float32]
    rates: NDArray[np.float32]
    decay_fate: int
    first_step: float
    growth: float  # no step is longer than this part of the time so far
    face_step: float  # the step beside a face
    times: Array
    counts_laps: bool = False


def tabulate_voxels(scaled: ScaledCase, medium: VoxelMedium) -> VoxelTable:
    fate_of = fates_of(scaled.case.sinks)
    fates = np.array([fate_of.get(zone.name, DIFFUSING) for zone in medium.zones])
    deviation = _deviation(medium, scaled.case.particles.tolerance)
    step = _face_step(medium, deviation)
    shares, rates = _laws_of_faces(medium)
    strides = np.array(medium.grid.strides) // medium.grid.itemsize
    return VoxelTable(
        codes=_codes(medium).ravel(),
        shape=np.array(medium.grid.shape),
        strides=strides,
        periods=strides * medium.grid.shape,
        padding=medium.padding,
        spacing=medium.spacing,
        fineness=1 / medium.spacing,
        origin=medium.corner_of(np.zeros(medium.dimension, np.int64)),
        roots=np.sqrt(medium.diffusivity).astype(np.float32),
        decay=medium.decay,
        fates=fates,
        shares=shares.astype(np.float32),
        rates=rates.astype(np.float32),
        decay_fate=fate_of.get(DECAY, DIFFUSING),
        first_step=_FIRST_STEP * min(step, scaled.times[0], 1 / max(medium.decay.max(), 1e-300)),
        growth=deviation**2 / 3,
        face_step=step,
        times=scaled.times,
    )


def _deviation(medium: VoxelMedium, tolerance: float) -> float:
    image, filled = medium.image, medium.porosity * medium.image.size
    faces = sum(np.count_nonzero(np.diff(image, axis=axis)) for axis in range(image.ndim))
    bias = _BIAS * max(faces / filled / _FACES, 1)
    return min(_DEVIATION * (tolerance / bias) ** (1 / _ORDER), _WIDEST_DEVIATION)


def _face_step(medium: VoxelMedium, deviation: float) -> float:
    """It resolves a voxel of the fastest zone, and the layer in which decay sets in."""
    size = min(*medium.spacing, 2 * medium.half_sides.max() / _FEWEST_VOXELS)
    rate = max(medium.diffusivity.max() / size**2, np.ptp(medium.decay[medium.filled]))
    return float(deviation**2 / (2 * rate))


def _laws_of_faces(medium: VoxelMedium) -> tuple[Array, Array]:
    """A face's two sides trade particles until they hold them as their w√D. A hole keeps all."""
    effusivity = np.where(medium.filled, medium.weight * np.sqrt(medium.diffusivity), np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = 1 / (1 + effusivity[:, None] / effusivity)
        rates = (1 / effusivity[:, None] + 1 / effusivity) / medium.face_resistance
    return np.nan_to_num(shares).clip(min=1e-30), np.nan_to_num(rates).clip(max=1e30)


def _codes(medium: VoxelMedium) -> NDArray[np.int32]:
    grid = medium.grid
    by_zone = np.arange(len(medium.zones)) + CLOSED * (medium.reactivities == 0)
    codes, is_plain = by_zone.astype(np.int32)[grid], np.ones(grid.shape, dtype=bool)
    for axis, (end, step) in product(range(medium.dimension), enumerate((1, -1))):
        is_plain &= np.roll(grid, step, axis) == grid
        if not medium.padding[axis]:
            np.moveaxis(codes, axis, 0)[-end] |= 1 << (SEAM_SHIFT + 2 * axis + end)
            np.moveaxis(is_plain, axis, 0)[-end] = False
    clearance = ndimage.distance_transform_cdt(is_plain, metric="chessboard")
    return codes | np.minimum(clearance, _MOST_CLEARANCE) << CLEARANCE_SHIFT
