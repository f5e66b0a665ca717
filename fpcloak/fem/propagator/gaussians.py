"""Integrate over Gaussians that an edge cuts off."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import CubicSpline
from scipy.special import erfcx, log_ndtr, ndtri_exp

from fpcloak.arrays import Array

# An edge that is so many standard deviations away cuts off nothing that counts.
UNCUT = 6.5
_NODES_OF_A_QUADRANT = 12


def log_gaussian(z: Array) -> Array:
    return -0.5 * (z * z + np.log(2 * np.pi))


def mills(z: Array) -> Array:
    """Return Mills' ratio Φ(−z)/φ(z)."""
    return np.sqrt(np.pi / 2) * erfcx(np.maximum(z, -30.0) / np.sqrt(2))


def cut_rule(heights: Array, order: int) -> tuple[Array, Array]:
    """Return Gauss's nodes and weights [case][node] for a standard normal that is above −height.

    The weights add up to 1. Both vary smoothly with the height.
    """
    spline = _cut_rules(order)
    values = np.tile(spline(UNCUT), (len(heights), 1))
    is_cut = heights < UNCUT
    values[is_cut] = spline(np.maximum(heights[is_cut], -UNCUT))
    weights = values[:, order:]
    return values[:, :order], weights / weights.sum(axis=1, keepdims=True)


@cache
def _cut_rules(order: int) -> CubicSpline:
    """Tabulate the rules against the height, by the Lanczos method on a far finer rule."""
    heights, (fine, fine_weights) = np.linspace(-UNCUT, UNCUT, 131), legendre.leggauss(160)
    low, high = -heights[:, None], np.hypot(np.minimum(heights, 0), 8 + order / 4)[:, None]
    x = low + (high - low) * (fine + 1) / 2
    vector = np.sqrt(fine_weights * np.exp(-x * x / 2))
    vector, before = vector / np.linalg.norm(vector, axis=1, keepdims=True), np.zeros_like(x)
    jacobi, beside = np.zeros((len(x), order + 1, order + 1)), np.zeros((len(x), 1))
    for k in range(order):
        jacobi[:, k, k] = (x * vector**2).sum(axis=1)
        following = (x - jacobi[:, k, k, None]) * vector - beside * before
        beside = np.linalg.norm(following, axis=1, keepdims=True)
        jacobi[:, k + 1, k], before, vector = beside[:, 0], vector, following / beside
    nodes, shapes = np.linalg.eigh(jacobi[:, :order, :order])
    return CubicSpline(heights, np.hstack([nodes, shapes[:, 0] ** 2]))


def log_quadrant(first: Array, second: Array, correlation: Array) -> Array:
    """Return ln of the chance that two correlated standard normals are below these two bounds.

    It keeps its relative accuracy where that chance is tiny.
    """
    low, high = np.minimum(first, second), np.maximum(first, second)
    found, rest = log_ndtr(low), np.sqrt(1 - correlation**2)
    # Only where the first may be so low that the second is not surely below its bound.
    both = np.flatnonzero(high - np.minimum(correlation, 0) * np.minimum(low, 0) < UNCUT)
    shares, weights = _shares()
    given = ndtri_exp(found[both, None] + np.log(shares))
    logs = log_ndtr((high[both, None] - correlation[both, None] * given) / rest[both, None])
    largest = logs.max(axis=1, initial=-np.inf)
    found[both] += largest + np.log(np.exp(logs - largest[:, None]) @ weights)
    return found


@cache
def _shares() -> tuple[Array, Array]:
    """Return a rule on (0, 1) whose nodes crowd at both ends, where the integrand is steep."""
    nodes, weights = legendre.leggauss(_NODES_OF_A_QUADRANT)
    return (2 + 3 * nodes - nodes**3) / 4, weights * 3 * (1 - nodes**2) / 4


def blurred_pair(
    a: Array, b: Array, sign: int, blur_of_a: Array, blur_of_b: Array
) -> tuple[Array, Array, Array]:
    """Integrate G(a + sign·b) over Gaussian errors of a and b, where both stay positive.

    Return ln of the integral over all errors, ln of the share of that, and the mean a and b.
    """
    total, variance = a + sign * b, 1 + blur_of_a**2 + blur_of_b**2
    whole = log_gaussian(total / np.sqrt(variance)) - np.log(variance) / 2
    if not blur_of_a.any():
        return whole, np.zeros(len(a)), np.array([a, b])
    blurs = np.array([blur_of_a, blur_of_b])
    means = np.array([a, b]) - np.array([[1], [sign]]) * blurs**2 * total / variance
    widths = blurs * np.sqrt((1 + blurs[::-1] ** 2) / variance)
    correlation = -sign * blur_of_a * blur_of_b / np.sqrt((1 + blurs**2).prod(axis=0))
    heights = means / widths
    share = log_quadrant(heights[0], heights[1], correlation)
    given = (heights[::-1] - correlation * heights) / np.sqrt(1 - correlation**2)
    pushes = np.exp(np.minimum(log_gaussian(heights) + log_ndtr(given) - share, 30))
    return whole, share, np.maximum(means + widths * (pushes + correlation * pushes[::-1]), 0)
