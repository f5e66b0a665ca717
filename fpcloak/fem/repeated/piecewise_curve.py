"""Join curves of logarithms, for a density that has a jump or a kink wherever its medium has."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.arrival_density import IMPOSSIBLE, LogCurve

# A piece that begins as a higher or a lower power of the time rises from 0, or falls from infinity.
_NEARLY_LEVEL = 0.35
# In parts of its first time: where a nearly level piece is fitted, and where it is continued.
_FITTED = np.array([1.0, 1.7, 2.7, 4.0])
_EARLIER = 10 ** np.arange(-8, 0, 1 / 8)

# A jump changes ln f by more than the first, where t·f is above the second.
_JUMP, _LEAST_AT_A_JUMP = 0.1, 1e-4


@dataclass(frozen=True, eq=False)
class PiecewiseCurve(LogCurve):
    """Each of the ``pieces`` is a function of the time since its start, until the next start.

    Before the first it is 0. Its ``times`` and ``logs`` are those of all pieces, counted from 0.
    """

    starts: Sequence[float] = ()
    pieces: Sequence[LogCurve] = ()

    @classmethod
    def of(cls, starts: Sequence[float], pieces: Sequence[LogCurve]) -> LogCurve:
        """Return the curve of these pieces, which is a plain one if that will do."""
        if len(pieces) == 1 and not starts[0]:
            return pieces[0]
        times = [start + piece.times for start, piece in zip(starts, pieces, strict=True)]
        logs = np.concatenate([[], *(piece.logs for piece in pieces)])
        return cls(np.concatenate([[], *times]), logs, None, starts, pieces)

    @property
    def jump_times(self) -> Array:
        """The starts at which the curve jumps, leaving out those in its far tails."""
        starts = np.array([start for start in self.starts if start])
        before, after = self(starts * (1 - 1e-12)), self(starts * (1 + 1e-12))
        counts = np.maximum(before, after) + np.log(starts) > np.log(_LEAST_AT_A_JUMP)
        return starts[counts & (np.abs(after - before) > _JUMP)]

    def __call__(self, times: Array) -> Array:
        logs, numbers = np.full(times.shape, IMPOSSIBLE), np.searchsorted(self.starts, times) - 1
        for number in np.unique(numbers[numbers >= 0]):
            is_own = numbers == number
            logs[is_own] = self.pieces[number](times[is_own] - self.starts[number])
        return logs

    def log_integral(self, starts: Array, ends: Array) -> Array:
        logs, nexts = np.full(ends.shape, IMPOSSIBLE), [*self.starts[1:], np.inf]
        for first, last, piece in zip(self.starts, nexts, self.pieces, strict=False):
            if (overlaps := (ends > first) & (starts < last)).any():
                within = np.clip([starts[overlaps], ends[overlaps]], first, last) - first
                logs[overlaps] = np.logaddexp(logs[overlaps], piece.log_integral(*within))
        return logs


def from_a_level(piece: LogCurve) -> LogCurve:
    """Return a piece that starts at a finite value, if it is nearly level, as a series in √t.

    That is how a flux answers a sudden change of the medium. A power of t, however small, would
    make ln L infinite wherever a free start passes an arrival.
    """
    if len(piece.times) < 4 or abs(piece.first_power) > _NEARLY_LEVEL:
        return piece
    series = np.polyfit(np.sqrt(_FITTED), piece(piece.times[0] * _FITTED), len(_FITTED) - 1)
    logs = np.polyval(series, np.sqrt(_EARLIER))
    return LogCurve(np.r_[piece.times[0] * _EARLIER, piece.times], np.r_[logs, piece.logs])
