"""This module tabulates an image for its kernel, and chooses how long the steps in it are."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.model.answers.solutions import DIFFUSING, fates_of
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.terms import DECAY
from fpcloak.model.voxels.voxel_medium import VoxelMedium
from fpcloak.particles.image.sharp_edges import MOST_HALVINGS, SharpEdges

# The bits of a voxel's code: its phase, whether that only reflects, whether it has a sharp edge,
# for each face whether it lies on a periodic wall, and the clearance. That is how many voxels away
# the next such face or phase is. Where phases are too many, their bits hold the zone.
PHASE, CLOSED, SHARP = 2**13 - 1, 2**13, 2**14
SEAM_SHIFT, CLEARANCE_SHIFT, _MOST_CLEARANCE = 15, 21, 2**10 - 1
# How many properties an entry has in ``sides``, and the largest index of the kernel's integers.
SIDE, _MOST_INDEX = 4, 2**31 - 1
# A start that is up to this far [voxels] behind a wall was put there by rounding.
BEHIND_A_WALL = 0.05

# Steps of this deviation [voxels] leave this bias in A(t), where each voxel of the medium has so
# many faces. It grows with more faces, and at least as this power of the deviation.
_DEVIATION, _BIAS, _FACES, _ORDER = 1 / 3, 5e-3, 0.7, 4 / 3
_WIDEST_DEVIATION = 0.5
# Steps of deviation σ at a face of radius r leave a bias in A(t) of up to this times σ/r.
_BIAS_OF_CURVATURE = 0.15
# A coarser image takes the steps of one with so many voxels along its longest side.
_FEWEST_VOXELS = 32
# The first step, over the shortest time that matters.
_FIRST_STEP = 1e-4
# It stands for an infinite one, and times any 1/w it still fits in single precision.
_MOST_RESISTANCE = 1e25


class VoxelTable(NamedTuple):
    """An image as the arrays that its kernel reads.

    Voxels are numbered through the medium's whole grid. Times are in L²/D0.

    The properties of the medium are by *entry*: a voxel's phase, or if the table is ``by_voxel``,
    its own number. ``sides`` has four for each: √D and 1/(w√D), which are 0 for holes, then 1/κ of
    its membrane or of a hole's surface, and the number of its membrane's label.
    """

    codes: NDArray[np.int32]  # [voxel]
    shape: Counts  # [axis]
    strides: Counts
    periods: Counts
    padding: Counts
    spacing: Array
    fineness: Array  # 1/spacing
    origin: Array
    by_voxel: bool
    sides: NDArray[np.float32]
    decay: Array
    fates: Counts
    sharp_edges: NDArray[np.int32]  # [voxel], or empty if none needs shorter steps
    shortest_steps: NDArray[np.float32]  # [halvings]
    step_by_distance: float  # times the square of the distance from a sharp edge
    unresolved: float  # as ``SharpEdges`` has it
    decay_fate: int
    first_step: float
    growth: float  # no step is longer than this part of the time so far
    face_step: float  # the step beside a face
    times: Array
    is_round: bool  # whether x is the distance from an axis
    inner_radius: float  # of the layer behind the left wall [voxels]
    step_by_radius: float  # beside a face, times the square of the radius [voxels]
    counts_laps: bool = False

    @property
    def is_plain(self) -> bool:
        """Return whether the faster kernel will do, which has no sharp edges and few phases."""
        return not self.by_voxel and not len(self.sharp_edges)


def tabulate_voxels(scaled: ScaledCase, medium: VoxelMedium) -> VoxelTable:
    """Return the table that the voxel kernel reads, with steps that meet the case's tolerance."""
    fate_of = fates_of(scaled.case.sinks)
    fates = np.array([fate_of.get(zone.name, DIFFUSING) for zone in medium.zones])
    tolerance = scaled.case.particles.tolerance
    deviation = _deviation(medium, tolerance)
    step = _face_step(medium, deviation)
    by_voxel = medium.phase_count > PHASE + 1
    entries = medium.grid.ravel() if by_voxel else slice(None)
    if medium.grid.size * (SIDE if by_voxel else 1) > _MOST_INDEX:
        raise InputError(
            f"The image's {medium.image.size:,} voxels are more than the particles can number. "
            "Give its map a crop."
        )
    fastest = medium.diffusivity.max()
    edges = SharpEdges(medium, tolerance, math.sqrt(2 * fastest * step))
    strides = np.array(medium.grid.strides) // medium.grid.itemsize
    codes, sharp_edges = _codes(medium, by_voxel).ravel(), edges.codes()
    codes[np.flatnonzero(sharp_edges)] |= SHARP
    width = medium.spacing[0]
    return VoxelTable(
        codes=codes,
        shape=np.array(medium.grid.shape),
        strides=strides,
        periods=strides * medium.grid.shape,
        padding=medium.padding,
        spacing=medium.spacing,
        fineness=1 / medium.spacing,
        origin=medium.corner_of(np.zeros(medium.dimension, np.int64)),
        by_voxel=by_voxel,
        sides=_sides(medium)[entries].ravel(),
        decay=medium.decay[entries],
        fates=fates[medium.zone_of[: PHASE + 1]],
        sharp_edges=sharp_edges,
        shortest_steps=(step / 4.0 ** np.arange(MOST_HALVINGS + 1)).astype(np.float32),
        step_by_distance=1 / (2 * fastest * edges.margin**2),
        unresolved=edges.unresolved,
        decay_fate=fate_of.get(DECAY, DIFFUSING),
        first_step=_FIRST_STEP * min(step, scaled.times[0], 1 / max(medium.decay.max(), 1e-300)),
        growth=deviation**2 / 3,
        face_step=step,
        times=scaled.times,
        is_round=bool(medium.box.symmetry),
        inner_radius=float(medium.box.radii(-medium.half_sides) / width - 1),
        step_by_radius=(tolerance / _BIAS_OF_CURVATURE * width) ** 2 / (2 * fastest),
    )


def _deviation(medium: VoxelMedium, tolerance: float) -> float:
    """Return the deviation [voxels] of a step beside a face, for a bias near the tolerance."""
    image, filled = medium.image, medium.porosity * medium.image.size
    faces = sum(np.count_nonzero(np.diff(image, axis=axis)) for axis in range(image.ndim))
    bias = _BIAS * max(faces / filled / _FACES, 1)
    return min(_DEVIATION * (tolerance / bias) ** (1 / _ORDER), _WIDEST_DEVIATION)


def _face_step(medium: VoxelMedium, deviation: float) -> float:
    """Return the time step beside a face.

    It resolves a voxel of the fastest phase, and the layer in which decay sets in.
    """
    size = min(*medium.spacing, 2 * medium.half_sides.max() / _FEWEST_VOXELS)
    rate = max(medium.diffusivity.max() / size**2, np.ptp(medium.decay[medium.filled]))
    return float(deviation**2 / (2 * rate))


def _sides(medium: VoxelMedium) -> NDArray[np.float32]:
    """Return the four properties that ``VoxelTable.sides`` holds, as [phase][property].

    Holes that reflect need no resistance, being ``CLOSED``.
    """
    roots = np.sqrt(medium.diffusivity)
    impedances = 1 / np.where(medium.filled, medium.weight * roots, np.inf)
    of_holes = 1 / np.where(medium.reactivities > 0, medium.reactivities, np.inf)
    resistances = np.minimum(medium.membrane_resistance + of_holes, _MOST_RESISTANCE)
    return np.stack([roots, impedances, resistances, medium.enclosure], axis=1, dtype=np.float32)


def _codes(medium: VoxelMedium, by_voxel: bool) -> NDArray[np.int32]:
    """Return each voxel's code: its phase and flags, its periodic faces, and its clearance."""
    grid = medium.grid
    numbers = medium.zone_of if by_voxel else np.arange(medium.phase_count)
    by_phase = numbers + CLOSED * (medium.reactivities == 0)
    codes, is_plain = by_phase.astype(np.int32)[grid], np.ones(grid.shape, dtype=bool)
    for axis, (end, step) in product(range(medium.dimension), enumerate((1, -1))):
        is_plain &= np.roll(grid, step, axis) == grid
        if not medium.padding[axis]:
            np.moveaxis(codes, axis, 0)[-end] |= 1 << (SEAM_SHIFT + 2 * axis + end)
            np.moveaxis(is_plain, axis, 0)[-end] = False
    clearance = ndimage.distance_transform_cdt(is_plain, metric="chessboard")
    return codes | np.minimum(clearance, _MOST_CLEARANCE) << CLEARANCE_SHIFT
