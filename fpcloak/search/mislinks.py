"""The law of an outlier among jumps: a spot that the tracker linked to the wrong particle.

It lies anywhere within the tracker's reach of the start, and within the bounds of the data. That
reach is taken to be the longest jump.
"""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.search.jumps import JumpSet

_NODES = 32


class Mislinks:
    """This has each jump's ``log_density`` as an outlier, and its ``fractions`` [jump][axis].

    A fraction is the chance that an outlier ends lower on that axis than the jump did.
    """

    def __init__(self, jumps: JumpSet) -> None:
        self._starts, ends = jumps.starts, jumps.ends
        points = np.vstack([self._starts, ends])
        self._lowest, self._highest = points.min(axis=0), points.max(axis=0)
        lengths = np.linalg.norm(ends - self._starts, axis=1)
        self._reach = np.zeros(len(jumps))
        for multiple in np.unique(jumps.multiples):
            self._reach[jumps.multiples == multiple] = lengths[jumps.multiples == multiple].max()
        axes = range(ends.shape[1])
        whole = np.column_stack([self._volume(axis, self._highest[axis]) for axis in axes])
        below = np.column_stack([self._volume(axis, ends[:, axis]) for axis in axes])
        whole = np.maximum(whole, 1e-300)
        self.log_density, self.fractions = -np.log(whole[:, 0]), np.minimum(below / whole, 1)

    def _volume(self, axis: int, top: Array | float) -> Array:
        """Return the length or the area that is within reach, and below ``top`` on an axis."""
        centres, reach = self._starts[:, axis], self._reach
        low = np.maximum(centres - reach, self._lowest[axis])
        width = np.maximum(np.minimum(centres + reach, top) - low, 0)
        if self._starts.shape[1] == 1:
            return width
        other, chords = 1 - axis, np.zeros(len(width))
        for share in (np.arange(_NODES) + 0.5) / _NODES:
            half = np.sqrt(np.maximum(reach**2 - (low + share * width - centres) ** 2, 0))
            chords += np.minimum(half, self._highest[other] - self._starts[:, other])
            chords += np.minimum(half, self._starts[:, other] - self._lowest[other])
        return width * chords / _NODES
