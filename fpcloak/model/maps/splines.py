"""Cubic splines whose slopes are limited, so that they stay near the range of the data around.

Each cubic piece lies between its four Bézier points: the values at its ends, and the points a
third of the way along the tangents there. A slope is reduced until those points lie between the
two values, or only as far beyond them as a smooth peak needs. Smooth data keep the plain spline.

Values are [node][…], and all their columns are treated at once.
"""

import numpy as np

from fpcloak.arrays import Array

# The knots and the coefficients of a cubic B-spline.
type Spline = tuple[Array, Array]

# A cell's limits depend on this many nodes beyond each of its ends.
_STENCIL = 2


def closed_spline(nodes: Array, values: Array) -> Spline:
    """Return the limited periodic spline over one period, whose last node is the first again."""
    from scipy.interpolate import CubicSpline

    slopes = CubicSpline(nodes, values, bc_type="periodic")(nodes, 1)
    count, margin = len(nodes) - 1, _STENCIL + 1
    turns, index = np.divmod(np.arange(-margin, count + margin + 1), count)
    unrolled = nodes[index] + turns * (nodes[-1] - nodes[0])
    slopes = _limited(unrolled, values[index], slopes[index])[margin:-margin]
    return _as_b_spline(unrolled[_STENCIL:-_STENCIL], values, slopes)


def open_spline(nodes: Array, values: Array, ends: Array) -> Spline:
    """Return the limited spline through the values, with two more nodes at ``ends`` beyond them."""
    from scipy.interpolate import make_interp_spline

    if len(nodes) == 1:
        return np.repeat(ends, 4), np.repeat(values, 4, axis=0)
    spline = make_interp_spline(nodes, values, min(3, len(nodes) - 1))
    first = _extrapolated(nodes, values, ends[0], spline(ends[0]))
    last = _extrapolated(nodes[::-1], values[::-1], ends[1], spline(ends[1]))
    nodes, values = np.r_[ends[0], nodes, ends[1]], np.concatenate([[first], values, [last]])
    slopes = _limited(nodes, values, spline(nodes, 1))
    return _as_b_spline(np.pad(nodes, 1, mode="edge"), values, slopes)


def plain_spline(nodes: Array, values: Array, closes: bool) -> Spline:
    """Return a natural or periodic spline. It has no limits, so it is linear in the values."""
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(nodes, values, 3, bc_type="periodic" if closes else "natural")
    return spline.t, spline.c


def _as_b_spline(nodes: Array, values: Array, slopes: Array) -> Spline:
    """Return the knots and coefficients of the B-spline with these values and slopes.

    Each node is a double knot, and the coefficients are the Bézier points on either side of it.
    There is one more node at each end than there are values.
    """
    thirds = _column(np.diff(nodes), values) / 3
    points = np.repeat(values, 2, axis=0)
    points[0::2] -= thirds[:-1] * slopes
    points[1::2] += thirds[1:] * slopes
    return np.repeat(nodes, 2), points


def _column(numbers: Array, values: Array) -> Array:
    return numbers.reshape(-1, *[1] * (values.ndim - 1))


def _differences(nodes: Array, values: Array) -> tuple[Array, Array]:
    """Return the slope in each cell, and the curvature at each inner node."""
    widths = _column(np.diff(nodes), values)
    slopes = np.diff(values, axis=0) / widths
    return slopes, 2 * np.diff(slopes, axis=0) / (widths[1:] + widths[:-1])


def _agreed(numbers: Array) -> Array:
    """Return the least magnitude along the first axis if the signs agree, and otherwise 0."""
    return np.maximum(np.maximum(numbers.min(axis=0), -numbers.max(axis=0)), 0)


def _extrapolated(nodes: Array, values: Array, end: float, proposed: Array) -> Array:
    """Return the value before the first node, following only a trend that the first cells share."""
    slopes, curvatures = _differences(nodes[:5], values[:5])
    reach = abs(end - nodes[0])
    change = 2 * reach * _agreed(slopes[:2])
    if len(curvatures) == 3:
        change += 2 * reach * abs(end - nodes[1]) * _agreed(curvatures)
    return np.clip(proposed, values[0] - change, values[0] + change)


def _limited(nodes: Array, values: Array, slopes: Array) -> Array:
    thirds = _column(np.diff(nodes), values) / 3
    lowest = np.minimum(values[:-1], values[1:]) - _room_for_a_peak(nodes, -values)
    highest = np.maximum(values[:-1], values[1:]) + _room_for_a_peak(nodes, values)
    slopes, starts, ends = slopes.copy(), values[:-1], values[1:]
    slopes[:-1] = np.clip(slopes[:-1], (lowest - starts) / thirds, (highest - starts) / thirds)
    slopes[1:] = np.clip(slopes[1:], (ends - highest) / thirds, (ends - lowest) / thirds)
    return slopes


def _room_for_a_peak(nodes: Array, values: Array) -> Array:
    """Return how far each cell's Bézier points may rise above its ends: twice a parabola's need.

    A narrow plateau also bends down at both ends, but then up again as sharply.
    """

    def padded(array: Array, count: int) -> Array:
        return np.pad(array, [(count, count)] + [(0, 0)] * (array.ndim - 1), mode="reflect")

    bends = padded(-_differences(nodes, values)[1], _STENCIL)
    at_the_ends, beyond = np.minimum(bends[1:-2], bends[2:-1]), np.minimum(bends[:-3], bends[3:])
    bend = np.maximum(at_the_ends + np.minimum(beyond, 0), 0)
    around = padded(values, 1)
    rise = np.maximum(values[:-1], values[1:]) - np.minimum(around[:-3], around[3:])
    return np.minimum(bend * _column(np.diff(nodes), values) ** 2 / 3, np.maximum(rise, 0) / 4)
