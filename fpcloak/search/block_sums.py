"""Estimate variances from the sums over blocks of jumps, which are taken to be independent.

With noise, two successive jumps share the error of one position, so single jumps are not.
"""

import math

import numpy as np
from scipy.special import betaincc, chdtri

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.fitted import FitTest
from fpcloak.search.jumps import JumpSet
from fpcloak.search.least_squares import orthonormal
from fpcloak.search.noise import DRAWS

# A block spans a multiple of so many lags. For errors, long tracks give about so many blocks.
SHORTEST_BLOCK, _BLOCKS = 16, 200
# A test needs so many blocks more than it has sums.
_SPARE_BLOCKS = 4
# The slack of a test is the variance of so many terms.
SLACK = 50
# With fewer degrees of freedom, a covariance leans on that of independent jumps, times the most by
# which noise and a second lag can raise it.
_ENOUGH_FREEDOM, _MOST_INFLATION = 10, 2.5


def block_sums(blocks: Counts, values: Array, count: int = 0) -> Array:
    """Return the sum of ``values`` [jump][column] in each block. There are at least ``count``."""
    sums = np.zeros((max(count, int(blocks.max(initial=-1)) + 1), values.shape[1]))
    np.add.at(sums, blocks, values)
    return sums


def block_covariance(jumps: JumpSet, values: Array) -> tuple[Array, float]:
    """Return the covariance of the sum of ``values`` [jump][column], and its degrees of freedom."""
    blocks = jumps.blocks(SHORTEST_BLOCK * math.ceil(len(jumps) / (SHORTEST_BLOCK * _BLOCKS)))
    shares = np.bincount(blocks) / len(blocks)
    freedom = max(1 / float(shares @ shares) - 1, 0.0)
    centred = values - values.mean(axis=0)
    sums, lacking = block_sums(blocks, centred), max(_ENOUGH_FREEDOM - freedom, 0)
    measured = (freedom + 1) * sums.T @ sums
    assumed = lacking * _MOST_INFLATION * values.T @ values
    return (measured + assumed) / (freedom + lacking), freedom + lacking


def drawn_covariances(covariance: Array, freedom: float) -> Array:
    """Return even draws [draw][key][key] of what an estimated covariance may truly be."""
    factors = freedom / chdtri(freedom, (np.arange(DRAWS) + 0.5) / DRAWS)
    # Any first few draws are then spread evenly too.
    order = np.argsort(np.arange(DRAWS) * (math.sqrt(5) - 1) / 2 % 1)
    return factors[order, None, None] * covariance


def mean_is_zero(sums: Array, slack: Array) -> FitTest:
    """Test whether the sums [block][column] have a mean of 0, as Hotelling's test does.

    The squares of the ``slack`` [row][column] are added to their variance. That allows for skewed
    terms, whose variance a small sample often puts too low.
    """
    basis = orthonormal(np.vstack([sums, slack]))[: len(sums)]
    count, freedom = np.count_nonzero(sums.any(axis=1)), basis.shape[1]
    statistic = float(np.sum(basis.sum(axis=0) ** 2))
    if not freedom or count < freedom + _SPARE_BLOCKS:
        return FitTest(statistic, freedom, None)
    p_value = betaincc(freedom / 2, (count - freedom) / 2, min(statistic / count, 1))
    return FitTest(statistic, freedom, float(p_value))
