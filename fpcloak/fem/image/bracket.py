"""Estimate how far the two schemes' mean is from the truth, as a share of the gap between them.

Beside a re-entrant edge their leading errors cancel. The shares here cover what is left on the
media of benchmarks/image_accuracy.py.
"""

from collections.abc import Iterable

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.case import Case
from fpcloak.model.voxels.texture import pinch_contrast, thin_shares
from fpcloak.model.voxels.voxel_medium import VoxelMedium

# At worst the truth is at one of the bounds.
_CERTAIN = 0.5
# The least share, and what is added for thin features, flat cells, and the square of a wide gap.
_LEAST, _THIN, _FLAT, _WIDE = 0.1, 0.1, 0.3, 0.2
# Where nothing but 2πr varies, the share is 1/6.
_LEAST_ABOUT_AN_AXIS = 0.2
# For answers that the schemes need not enclose.
_OF_A_SINK, _OF_A_BIN = 0.2, 0.35
# With states or stages no answer is an energy. This covers benchmarks/image_states.py.
_WITH_CHANGES = 0.25


class Bracket:
    """A bracket estimates the error of the schemes' mean, from their gap and the image."""

    def __init__(self, medium: VoxelMedium) -> None:
        self._spacing, self._thin = medium.spacing, thin_shares(medium)
        self._least = _LEAST_ABOUT_AN_AXIS if medium.box.symmetry else _LEAST
        self._at_a_pinch = _CERTAIN * max(1 - 1.5 / pinch_contrast(medium) ** 0.25, 0)

    def share(self, gap: float, cuts: Counts) -> float:
        """Return the error of the two schemes' mean, as a share of the gap between them.

        ``gap`` is the logarithm of the ratio between their energies.
        """
        cell = self._spacing / cuts
        thin, flat = (self._thin**2 / cuts).max(), 1 - cell.min() / cell.max()
        added = _THIN * thin + _FLAT * flat + max(_WIDE * gap**2, self._at_a_pinch)
        return float(min(self._least + added, _CERTAIN))

    def shares(self, gap: float, cuts: Counts) -> tuple[float, float, float]:
        """Return the error as a share of the gap, for the medium, a sink and a bin of Π."""
        whole = self.share(gap, cuts)
        return whole, max(whole, _OF_A_SINK), max(whole, _OF_A_BIN)


class _OfVariants(Bracket):
    """This bracket takes the largest share of any variant, since any may decide the answer."""

    def __init__(self, media: Iterable[VoxelMedium], least: float) -> None:
        self._each, self._least = [Bracket(medium) for medium in media], least

    def share(self, gap: float, cuts: Counts) -> float:
        return max([self._least, *(each.share(gap, cuts) for each in self._each)])


def bracket_of(case: Case) -> Bracket:
    """Return the bracket for the arrivals of an image, with any states and stages that it has."""
    assert case.voxels
    if case.is_static:
        return Bracket(case.voxels)
    timetable = case.timetable
    media = {variant.voxels for variant in timetable.mobile_samples if variant.voxels}
    # The mixed elements hold such a source at the centre of its cell until it is released.
    is_moved = timetable.immobile[timetable.start_state] and case.source.kind in ("point", "line")
    return _OfVariants(media, _CERTAIN if is_moved else _WITH_CHANGES)


def above_geometric_mean(means: Array, gaps: Array) -> Array:
    """Return how far the schemes' plain means are from the geometric ones that the shares suit.

    It matters where one scheme is far off, as at a fast transfer that touches an absorbing face.
    """
    return np.abs(means) - np.sqrt(np.maximum(means**2 - gaps**2 / 4, 0))
