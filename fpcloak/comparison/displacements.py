"""The mean squared displacement (MSD) of trajectories at every lag, and its standard error.

The MSD is the mean over all pairs of one particle's positions that are a lag apart. Pairs of one
particle are correlated, so the error comes from the scatter between whole particles, and between
long blocks of a track where there are few. Sums at all lags are correlations, found by FFT.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Counts, Rows
from fpcloak.inputs.localisations import Localisations
from fpcloak.runtime.resources import require_memory

# Tracks are cut until there are about so many blocks.
_BLOCKS = 20
# A block is at least so many lags long. In free diffusion that leaves the error at most 4% low.
_LAGS_IN_A_BLOCK = 3
# The scatter of fewer particles or blocks than five says too little.
_FEWEST = 4.5
_FRAMES_AT_ONCE, _BYTES_PER_FRAME_OF_A_TRACK, _BYTES_PER_LAG = 2**16, 400, 50


@dataclass(frozen=True, eq=False)
class _Blocks(Rows):
    """Each block has the pairs that start in the rows from ``begin`` up to ``middle``.

    Those pairs end in rows before ``end``.
    """

    begin: Counts
    middle: Counts
    end: Counts


class Displacements:
    """Its arrays are by lag, from 0 to the movie's length, and have NaN where nothing is known."""

    def __init__(self, rows: Localisations) -> None:
        self._rows, self._longest = rows, int(rows.spans.max(initial=1))
        require_memory(
            _BYTES_PER_FRAME_OF_A_TRACK * self._longest + _BYTES_PER_LAG * rows.frame_count,
            f"The MSD of a track that spans {self._longest:,} frames",
            "Cut it into shorter tracks.",
        )
        first, last = rows.ends
        self._tracks = _Blocks(first, last + 1, last + 1)[first < last]
        totals, self.pairs = np.zeros((2, rows.frame_count))
        for squares, pairs in self._sums(self._tracks, self._longest - 1):
            totals[: pairs.shape[1]] += squares.sum(axis=0)
            self.pairs[: pairs.shape[1]] += pairs.sum(axis=0)
        self.pairs[0] = len(rows.frames)
        self.mean = totals / np.where(self.pairs > 0, self.pairs, np.nan)

    @cached_property
    def stderr(self) -> Array:
        """The error is the larger of those from particles and from blocks.

        Only the first sees that particles differ, and only the second serves for one long track.
        """
        variance, count = self._scatter(self._tracks, self._longest - 1)
        for lags, blocks in self._cuts():
            of_blocks, block_count = self._scatter(blocks, lags[-1])
            variance[lags] = np.maximum(variance[lags], of_blocks[lags])
            count[lags] = block_count[lags]
        stderr = np.full(len(self.mean), np.nan)
        stderr[: len(count)] = np.where(count >= _FEWEST, np.sqrt(variance), np.nan)
        stderr[0] = self.mean[0]
        return stderr

    def _scatter(self, blocks: _Blocks, last_lag: int) -> tuple[Array, Array]:
        """Return the variance of the MSD if these blocks are independent, and their number.

        That is the effective number, in which blocks with few pairs count for little.
        """
        variance, concentration = np.zeros((2, last_lag + 1))
        for squares, pairs in self._sums(blocks, last_lag):
            lags = slice(pairs.shape[1])
            total = np.maximum(self.pairs[lags], 1)
            shares = pairs / total
            residuals = squares / total - shares * np.nan_to_num(self.mean[lags])
            # A block draws the mean towards itself, which shrinks its residual.
            variance[lags] += (residuals**2 / np.where(shares < 1, 1 - shares, np.inf)).sum(axis=0)
            concentration[lags] += (shares**2).sum(axis=0)
        return variance, 1 / np.where(concentration > 0, concentration, np.inf)

    def _cuts(self) -> Iterator[tuple[Counts, _Blocks]]:
        """Yield the ranges of lags at which some track is cut, each with its blocks."""
        spans, lag = self._rows.spans, 1
        longer = len(spans) - np.cumsum(np.bincount(spans, minlength=2))
        starts = np.cumsum(longer[::-1])[::-1]  # by lag: the frames in which a pair could start
        while lag < self._longest:
            length = max(starts[lag] // _BLOCKS, (_LAGS_IN_A_BLOCK + 1) * lag)
            before_halving = int(np.count_nonzero(2 * starts > starts[lag])) - 1
            last_lag = min(length // _LAGS_IN_A_BLOCK, before_halving)
            if self._longest - lag >= 2 * length:
                yield np.arange(lag, last_lag + 1), self._cut(length, lag, last_lag)
            lag = last_lag + 1

    def _cut(self, length: int, lag: int, last_lag: int) -> _Blocks:
        """Cut each track into equal blocks of at least ``length`` frames, for these lags."""
        rows, (first, _) = self._rows, self._rows.ends
        # With the tracks laid end to end, one search finds the rows of all blocks.
        ends = np.cumsum(rows.spans)
        origins = ends - rows.spans
        places = rows.frames + np.repeat(
            origins - rows.frames[first], rows.lengths[rows.lengths > 0]
        )
        room = rows.spans - lag
        parts = np.where(room > 0, np.maximum(room // length, 1), 0)
        track, part = _ranges(parts)
        begin, middle = (origins[track] + n * room[track] // parts[track] for n in (part, part + 1))
        end = np.minimum(middle + last_lag, ends[track])
        blocks = _Blocks(*(np.searchsorted(places, each) for each in (begin, middle, end)))
        return blocks[blocks.begin < blocks.middle]

    def _sums(self, blocks: _Blocks, last_lag: int) -> Iterator[tuple[Array, Array]]:
        """Yield the sums of squared displacements and the numbers of pairs, as [block][lag]."""
        frames = self._rows.frames
        spans = frames[blocks.end - 1] - frames[blocks.begin] + 1
        octaves = np.ceil(np.log2(spans))
        for octave in np.unique(octaves):
            alike = np.flatnonzero(octaves == octave)
            span = int(spans[alike].max())
            at_once = max(_FRAMES_AT_ONCE // span, 1)
            for first in range(0, len(alike), at_once):
                yield self._correlated(
                    blocks[alike[first:][:at_once]], span, min(last_lag + 1, span)
                )

    def _correlated(self, blocks: _Blocks, span: int, lags: int) -> tuple[Array, Array]:
        """Sum |b − a|² = a² + b² − 2 a·b over the pairs from a to b, for each block and lag."""
        from scipy import fft  # it would slow the import of the package

        block, step = _ranges(blocks.end - blocks.begin)
        origin = blocks.begin[block]
        row, frames, points = origin + step, self._rows.frames, self._rows.points
        # Far from the origin the three terms would cancel, and leave only rounding.
        offsets = (points[row] - points[origin]).T
        terms = np.vstack([np.ones(len(row)), (offsets**2).sum(axis=0), offsets])
        size, frame = fft.next_fast_len(span + lags, real=True), frames[row] - frames[origin]

        def spectra(values: Array) -> Array:
            dense = np.zeros((len(values), len(blocks), size))
            dense[:, block, frame] = values
            return fft.rfft(dense)

        ends = spectra(terms)
        is_whole = np.array_equal(blocks.middle, blocks.end)
        starts = (ends if is_whole else spectra(terms * (row < blocks.middle[block]))).conj()
        products = starts[1] * ends[0] + starts[0] * ends[1] - 2 * (starts[2:] * ends[2:]).sum(0)
        squares = np.maximum(fft.irfft(products, size)[:, :lags], 0)
        pairs = np.rint(fft.irfft(starts[0] * ends[0], size)[:, :lags])
        squares[:, 0] = 0
        return np.where(pairs > 0, squares, 0), pairs


def _ranges(counts: Counts) -> tuple[Counts, Counts]:
    """Return each index as often as its count says, and beside it 0, 1, … up to that count."""
    indices = np.repeat(np.arange(len(counts)), counts)
    return indices, np.arange(len(indices)) - (np.cumsum(counts) - counts)[indices]
