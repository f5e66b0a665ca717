"""How far the mean of the two schemes may be from the truth, as a part of the gap between them."""

from itertools import combinations, product
from typing import Any

import numpy as np

from fpcloak.model.voxels.voxel_medium import VoxelMedium

# At worst the truth is at one of the bounds.
_CERTAIN = 0.5
# On generated media it is never further from their mean than this. A wide gap is less telling.
_USUAL, _WIDE_GAP = 0.11, 0.2
_LOCAL = 0.2


def share_of_gap(gap: float, pinch: float) -> float:
    """``gap`` is the logarithm of the two answers' ratio, and ``pinch`` is ``pinch_contrast``."""
    at_a_pinch = (_CERTAIN - _USUAL) * max(1 - 1.5 / pinch**0.25, 0)
    return min(_USUAL + max(_WIDE_GAP * gap**2, at_a_pinch), _CERTAIN)


def share_of_local_gap(gap: float, pinch: float) -> float:
    """The same for answers that the schemes need not enclose, such as Π in one bin."""
    return max(share_of_gap(gap, pinch), _LOCAL)


def pinch_contrast(medium: VoxelMedium) -> float:
    """The highest ratio by which two voxels conduct better than the medium that parts them.

    They touch at an edge or a corner. The trilinear elements join them there far too well, and
    no subdivision mends that soon.
    """
    levels, rank_of_zone = np.unique(medium.conductivity, return_inverse=True)
    if len(levels) == 2:  # that of holes, and one more
        return 1.0
    ranks, highest = rank_of_zone.astype(medium.grid.dtype)[medium.grid], 1.0
    for size in range(2, medium.dimension + 1):
        for axes in combinations(range(medium.dimension), size):
            around = [np.roll(ranks, steps, axes) for steps in product((0, 1), repeat=size)]
            for first in range(len(around) // 2):
                highest = max(highest, _contrast(levels, around, first))
    return highest


def _contrast(levels: Any, around: list[Any], first: int) -> float:
    """Of one voxel and its opposite, against the best of the others round an edge or a corner."""
    opposite = len(around) - 1 - first
    pair = np.minimum(around[first], around[opposite])
    between = np.max([each for n, each in enumerate(around) if n not in (first, opposite)], axis=0)
    pinched = (pair > between) & (between > 0)
    return float((levels[pair[pinched]] / levels[between[pinched]]).max(initial=1.0))
