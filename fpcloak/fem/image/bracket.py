"""Estimate how far the two schemes' mean is from the truth, as a share of the gap between them.

Beside a re-entrant edge their leading errors cancel. The shares here cover what is left on the
media of benchmarks/image_accuracy.py.
"""

import numpy as np

from fpcloak.arrays import Array, Counts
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


def above_geometric_mean(means: Array, gaps: Array) -> Array:
    """Return how far the schemes' plain means are from the geometric ones that the shares suit.

    It matters where one scheme is far off, as at a fast transfer that touches an absorbing face.
    """
    return np.abs(means) - np.sqrt(np.maximum(means**2 - gaps**2 / 4, 0))
