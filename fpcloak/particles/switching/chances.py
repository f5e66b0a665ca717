"""The driver's random numbers, which depend only on the seed, the particle and a counter."""

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts

type Words = NDArray[np.uint64]

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def _scrambled(words: Words) -> Words:
    """Return the words mixed by SplitMix64's output function."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _as_uniform(words: Words) -> Array:
    return ((words >> 12).view(np.int64) + 0.5) * 2.0**-52


class Chances:
    """Each particle of a chunk has a sequence of random numbers, and takes the next on each call.

    The methods take ``rows``, which are the particles' places in the chunk, each at most once.
    """

    def __init__(self, seed: int, first: int, count: int) -> None:
        offset = _scrambled(np.array([seed], dtype=np.uint64) + _INCREMENT + np.uint64(1))
        self._positions = _scrambled(offset + np.uint64(first) + np.arange(count, dtype=np.uint64))

    def _words(self, rows: Counts) -> Words:
        self._positions[rows] = positions = self._positions[rows] + _INCREMENT
        return _scrambled(positions)

    def uniform(self, rows: Counts) -> Array:
        """Draw a number in (0, 1) for each particle."""
        return _as_uniform(self._words(rows))

    def exponential(self, rows: Counts) -> Array:
        return -np.log(self.uniform(rows))

    def streams(self, rows: Counts) -> Counts:
        """Draw the number of a stream, from which a kernel takes those of one leg."""
        return (self._words(rows) >> 1).view(np.int64)

    def trials(self, rows: Counts) -> "Proposer":
        return Proposer(self._words(rows)[:, None], 0, 1)


class Proposer:
    """This stands in for NumPy's generator in a sampler that makes proposals for some particles.

    Each particle gets its proposals from number ``first`` on, ``each`` of them in a row.
    """

    def __init__(self, keys: Words, first: int, each: int) -> None:
        self._keys, self._first, self.each, self._calls = keys, first, each, 0
        self.count = len(keys) * each

    def random(self, shape: int | tuple[int, ...]) -> Array:
        """Return uniform numbers [proposal] or [proposal][column]."""
        numbers = np.arange(self._first, self._first + self.each, dtype=np.uint64)
        proposals = _scrambled(self._keys + numbers * _INCREMENT).reshape(-1, 1)
        first, self._calls = self._calls, self._calls + int(np.prod(shape)) // self.count
        columns = np.arange(first, self._calls, dtype=np.uint64)
        return _as_uniform(_scrambled(proposals + columns * _INCREMENT)).reshape(shape)

    def further(self, chosen: np.ndarray, each: int) -> "Proposer":
        """Return the next trials of some of the particles."""
        return Proposer(self._keys[chosen], self._first + self.each, each)
