"""Turn a measured frame into the u at the start, by a rule that is linear in the frame.

So its noise, and values below 0, average out as they do in the frames that follow. Arrays are
[x][y][z], with one more pixel beyond each end for what lies outside the frame.
"""

import numpy as np
from scipy import ndimage

from fpcloak.arrays import Array, Flags

# A pixel is of one compartment if that has this share of its capacity.
_WHOLLY = 0.99
# A pixel with less than this share of its neighbours' capacity says too little about the level.
_SLIVER = 0.3
# An unknown level is the mean of the known ones round the nearest, over so many pixels each way.
_AROUND = 3


def levels_of(masses: Array, capacities: dict[int, Array]) -> dict[int, Array]:
    """Return the level of u in each pixel, by compartment, that gives the pixels these masses.

    A mass that was not measured is NaN. Where a membrane cuts a pixel, each side continues its own
    level, and both take an equal step to make up the mass.
    """
    whole = np.sum(list(capacities.values()), axis=0)
    is_known = np.isfinite(masses) & (whole > 0)
    means = np.divide(masses, whole, out=np.zeros(whole.shape), where=is_known)
    is_solid = is_known & (whole > _SLIVER * _most_nearby(whole))
    levels = {}
    for number, own in capacities.items():
        is_pure = is_solid & (own > _WHOLLY * whole)
        sources = next(each for each in (is_pure, is_known & (own > 0), is_known) if each.any())
        levels[number] = np.where(is_pure, means, _continued(means, sources))
    found = np.sum([levels[number] * own for number, own in capacities.items()], axis=0)
    step = np.divide(masses - found, whole, out=np.zeros(whole.shape), where=is_known)
    return {
        number: levels[number] + step + _sharpening(means, own, is_solid & (own > _WHOLLY * whole))
        for number, own in capacities.items()
    }


def _most_nearby(capacities: Array) -> Array:
    """Return the largest capacity beside each pixel, leaving out what lies outside the frame."""
    inner = capacities[(slice(1, -1),) * capacities.ndim]
    return np.pad(ndimage.maximum_filter(inner, 3, mode="nearest"), 1)


def _continued(levels: Array, is_known: Flags) -> Array:
    """Return a level for every pixel, from those that are known.

    Outside the frame it is the mean along the rim, since one pixel's noise must not fill a region.
    """
    sums, counts = (
        ndimage.uniform_filter(each, _AROUND, mode="constant")
        for each in (levels * is_known, is_known.astype(float))
    )
    nearest = tuple(
        ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    )
    continued = sums[nearest] / counts[nearest]
    for axis in range(levels.ndim):
        for end in (0, -1):
            side = np.moveaxis(continued, axis, 0)[end:][:1]
            side[...] = side.mean()
    return continued


def _sharpening(levels: Array, capacities: Array, is_pure: Flags) -> Array:
    """Return what undoes the spread of a smooth field that is taken as even in each pixel.

    That adds a variance of h²/6, which would pass for diffusion. It goes if neighbours exchange a
    twelfth of their difference uphill. No mass is lost, and none crosses a membrane.
    """
    gains = np.zeros(levels.shape)
    for axis in range(levels.ndim):
        level, room, gain = (
            np.moveaxis(each, axis, 0) for each in (levels, capacities * is_pure, gains)
        )
        # Their mean capacity is that at the border, unless it jumps there.
        shared = np.minimum((room[1:] + room[:-1]) / 2, 2 * np.minimum(room[1:], room[:-1]))
        uphill = shared * np.diff(level, axis=0) / 12
        gain[1:] += uphill
        gain[:-1] -= uphill
    return np.divide(gains, capacities, out=gains, where=is_pure)
