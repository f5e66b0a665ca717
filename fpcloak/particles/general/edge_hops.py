"""Steps onto an edge and off it are drawn here, as offsets from their start.

None crosses an edge. Each has the mean and the covariance that make it exact for every backward
solution that is quadratic on each side, whatever the edge's curvature. That fixes the skew and
the push at a jump, the conormal reflection at a wall, and the chance to react there.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix, applied, inverse
from fpcloak.particles.numerics.numba_internals import larger, narrowed, where
from fpcloak.particles.numerics.random_streams import Key, exponential, uniform
from fpcloak.particles.numerics.vectors import Vector, across, dot, moved, normalised, times
from fpcloak.particles.tables.coefficient_lookup import LocalCoefficients
from fpcloak.particles.tables.edge_table import Edge
from fpcloak.particles.tables.edge_view import NOWHERE, TINY, View, along_ray


class Layer(NamedTuple):
    """The layer along an edge, from which a step at that edge is the exit. Lengths are reduced."""

    inward: Vector  # the unit normal into it
    height: float  # of the start
    back: float  # from the start to its far side
    steepness: float  # of ln D_nn


@inlined
def _sign(word: int, bit: int) -> float:
    return where((word >> bit) & 1 == 1, f32(1), f32(-1))


@inlined
def either_way(first: Vector, second: Vector, word: int, bit: int) -> Vector:
    """Return ±first ± second, with the signs from two bits of a random word."""
    return moved(times(_sign(word, bit), first), _sign(word, bit + 1), second)


@inlined
def _scatter(word: np.uint32) -> float:
    """Return a random factor of mean 1, which spreads a time about as exits from a strip are."""
    return 0.25 + 0.75 * exponential(word)


@inlined
def drift_time_factor(push: float, height: float, back: float) -> float:
    """Return the factor that makes a step's time exact under a reduced drift ``push`` off an edge.

    Its series in the drift is nearly geometric, so two terms give the sum of the rest.
    """
    first = (2 * back + height) * (1 / 3)
    second = (6 * (height + back) * back + height * height) * (1 / 12)
    return 1 + push * first / larger(1 - push * second / (first + TINY), 0.25)


@inlined
def normal_drift(root: Matrix, drift: Vector, inward: Vector) -> float:
    """Return the component of the reduced drift that points away from an edge."""
    return dot(inward, applied(inverse(root), drift))


@inlined
def inward_and_height(edge: Edge, view: View, zone: int, root: Matrix) -> tuple[Vector, float]:
    """Return an edge's reduced unit normal into a zone, and the particle's height along it."""
    inward = normalised(applied(root, view.gradient))
    height = -along_ray(view, NOWHERE, applied(root, inward))
    left, right = edge.zones[0], edge.zones[1]
    is_right = (left != zone) | ((left == right) & (height < 0))
    return where(is_right, (times(-1.0, inward), -height), (inward, height))


@inlined
def approach(
    view: View, layer: Layer, medium: LocalCoefficients, words: Key, dimension: int
) -> tuple[Vector, float, bool]:
    """Draw a step towards a near edge, and return its offset, its duration and whether it lands.

    It goes along the conormal, onto the edge or else to the layer's far side, and sideways
    meanwhile. Where D_nn varies, the time is that for its value at the mean height of the paths.
    """
    back, root, drift = layer.back, medium.root, medium.drift
    conormal, (first, second) = applied(root, layer.inward), across(layer.inward, dimension)
    # A drift or a curved edge may have left it just beyond, and then it lands at once.
    height = larger(layer.height, 0.0)
    # It moves aside first, and the height there decides the chances. So the mean is exact, however
    # the edge curves or tilts below it.
    landing_variance = height * (height + 2 * back) * (1 / 3)
    aside = times(np.sqrt(landing_variance), applied(root, either_way(first, second, words[1], 0)))
    to_edge = along_ray(view, aside, conormal)
    height = larger(-to_edge, 0.0)
    by_drift = drift_time_factor(normal_drift(root, drift, layer.inward), height, back)
    longer = by_drift * (1 - layer.steepness * (back - height) * (1 / 3))
    lands = narrowed(uniform(words[0])) * (back + height) <= back

    span = back * (back + height)
    missing_variance = by_drift * span - landing_variance * (back + height) / (height + TINY)
    further = applied(root, either_way(first, second, words[1], 2))
    away = moved(moved(aside, back, conormal), np.sqrt(larger(missing_variance, 0.0)), further)
    offset = where(lands, moved(aside, to_edge, conormal), moved(away, 0.5 * longer * span, drift))
    duration = where(lands, height * (height + 2 * back), back * (back + 2 * height)) * (1 / 6)
    return offset, duration * longer * _scatter(words[1]), lands


@inlined
def departure(
    layer: Layer,
    medium: LocalCoefficients,
    slant: float,
    curvature: float,
    words: Key,
    dimension: int,
) -> tuple[Vector, float]:
    """Draw a step off an edge, and return its offset and its duration.

    Its reduced mean leans from the conormal by an angle whose tangent is ``slant``, anticlockwise.
    It goes to one of two points, at right angles as seen from the start, which makes its second
    moment isotropic. Each point has half of the angle that is left between the mean and the edge.
    Where the edge curves away, the time and the spread grow, which cancels its term of third order.
    """
    root, drift, cosine = medium.root, medium.drift, 1 / np.sqrt(1 + slant * slant)
    first, second = across(layer.inward, dimension)
    ahead, lean = times(cosine, moved(layer.inward, slant, first)), abs(slant) * cosine
    tangent = cosine / (1 + lean)
    is_short = narrowed(uniform(words[1])) * (1 + tangent * tangent) < 1
    sideways = where(is_short, tangent, -1 / tangent)
    mean = layer.back * np.sqrt(cosine * tangent)  # which is √(1 − lean), and cannot cancel
    bend = curvature * mean * cosine * cosine
    by_drift = drift_time_factor(normal_drift(root, drift, layer.inward), 0.0, mean)
    wider = np.sqrt(larger(by_drift + 2 * (dimension + 1) / 3 * bend, 0.0))
    longer = (by_drift + 2 * (dimension - 1) / 3 * bend) * (1 - layer.steepness * mean * (1 / 3))
    aside = times(where(slant < 0, -sideways, sideways), across(ahead, dimension)[0])
    aside = moved(aside, _sign(words[0], 0), second)
    step, duration = times(mean, moved(ahead, wider, aside)), 0.5 * longer * mean * mean
    return moved(applied(root, step), duration, drift), duration * _scatter(words[0])
