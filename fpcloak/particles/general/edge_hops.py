"""Steps onto an edge and off it.

None crosses an edge. Each has the mean and the covariance that make it exact for every backward
solution that is quadratic on each side, whatever the edge's curvature. That fixes the skew and
the push at a jump, the conormal reflection at a wall, and the chance to react there.
"""

import math
from typing import NamedTuple

import numpy as np

from fpcloak.particles.general.surroundings import Surroundings
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix, applied, determinant, inverse
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.random_streams import Key, exponential, uniform
from fpcloak.particles.numerics.vectors import (
    Vector,
    across,
    as_vector,
    dot,
    length,
    moved,
    normalised,
    times,
)
from fpcloak.particles.tables.distance_query import (
    NO_EDGE,
    along_ray,
    normal_at,
    share_along,
    unit_position,
)
from fpcloak.particles.tables.edge_table import Edge, EdgeTable


class Layer(NamedTuple):
    """The layer along an edge that a step is the exit from."""

    edge_index: int
    start: Vector  # on the step's side of the edge
    back: float  # the reduced distance from the start to the layer's far side
    steepness: float  # of ln D_nn
    slant: float  # the tangent of the angle by which a departure leans from the conormal
    departs: bool  # or else it approaches


@inlined
def no_layer(point: Vector) -> Layer:
    return Layer(NO_EDGE, point, 0.0, 0.0, 0.0, False)


@inlined
def _sign(word: int, bit: int) -> float:
    return 1.0 if word >> bit & 1 else -1.0


@inlined
def either_way(first: Vector, second: Vector, word: int, bit: int) -> Vector:
    return moved(times(_sign(word, bit), first), _sign(word, bit + 1), second)


@inlined
def _scatter(word: np.uint32) -> float:
    """A factor of mean 1 that gives a time about the spread of an exit time from a strip."""
    return 0.25 + 0.75 * exponential(word)


@inlined
def drift_time_factor(push: float, height: float, back: float) -> float:
    """The factor on a step's time that makes it exact under a reduced drift away from the edge."""
    second_order = (6 * (height + back) * back + height * height) / 12
    return 1 + push * ((2 * back + height) / 3 + push * second_order)


@inlined
def normal_drift(root: Matrix, drift: Vector, inward: Vector) -> float:
    """The reduced drift away from an edge."""
    return dot(inward, applied(inverse(root), drift)) if dot(drift, drift) > 0 else 0.0


@inlined
def inward_and_height(
    edge: Edge, zone: int, point: Vector, root: Matrix, dimension: int
) -> tuple[Vector, float]:
    """The reduced normal of an edge into a zone, and how far along it a point is."""
    inward = normalised(applied(root, normal_at(edge, point, dimension)))
    height = -along_ray(edge, point, applied(root, inward), dimension)
    left, right = edge.zones[0], edge.zones[1]
    if left != zone or (left == right and height < 0):
        return times(-1.0, inward), -height
    return inward, height


@inlined
def approach(
    edge: Edge,
    layer: Layer,
    local: Surroundings,
    inward: Vector,
    height: float,
    words: Key,
    dimension: int,
) -> tuple[Vector, float, bool]:
    """Along the conormal, onto a near edge or else to the layer's far side; and aside meanwhile.

    It gives the new point, the time taken and whether it landed. Where D_nn varies, the time is
    that for its value at the mean height of the paths.
    """
    point, back, root, drift = layer.start, layer.back, local.root, local.drift
    conormal, (first, second) = applied(root, inward), across(inward, dimension)
    if height <= 0:  # a drift or a curved edge has left it just beyond
        return moved(point, -height, conormal), 0.0, True
    # It moves aside first, and the height there decides the chances. So the mean is exact, however
    # the edge curves or tilts below it.
    aside = applied(root, either_way(first, second, words[1], 0))
    landing_variance = height * (height + 2 * back) / 3
    shifted = moved(point, math.sqrt(landing_variance), aside)
    height = larger(-along_ray(edge, shifted, conormal, dimension), 0.0)
    by_drift = drift_time_factor(normal_drift(root, drift, inward), height, back)
    longer = by_drift * (1 - layer.steepness * (back - height) / 3)
    scatter = longer * _scatter(words[1]) / 6
    if uniform(words[0]) * (back + height) <= back:
        return moved(shifted, -height, conormal), scatter * height * (height + 2 * back), True
    span = back * (back + height)
    missing_variance = larger(by_drift * span - landing_variance * (back + height) / height, 0.0)
    further = applied(root, either_way(first, second, words[1], 2))
    point = moved(moved(shifted, back, conormal), math.sqrt(missing_variance), further)
    return moved(point, longer * span / 2, drift), scatter * back * (back + 2 * height), False


@inlined
def share_ratio(
    geometry: EdgeTable, zones: tuple[int, int], roots: tuple[Matrix, Matrix], speeds: float
) -> float:
    """P on one side of a jump over P on the other. ``speeds`` is the same ratio of √D_nn."""
    normal_power, determinant_power = geometry.powers
    ratio = 1 / (speeds * speeds) if normal_power == -1 else 1.0
    if -1 < normal_power < 0:
        ratio = speeds ** (2 * normal_power)
    if determinant_power:
        ratio = (determinant(roots[0]) / determinant(roots[1])) ** (2 * determinant_power)
    rise = geometry.zones[zones[1]].potential - geometry.zones[zones[0]].potential
    return ratio * math.exp(rise) if rise else ratio


@inlined
def current_at(geometry: EdgeTable, edge: Edge, point: Vector) -> float:
    """Along the edge's own direction, in units of the share on side 1."""
    if edge.current_count == 0:
        return 0.0
    if edge.is_round:
        u, middle = unit_position(edge, point, 2), as_vector(edge.middle, 2)
        along = 0.5 + math.atan2(middle[0] * u[1] - middle[1] * u[0], dot(middle, u)) / edge.sweep
    else:
        along = share_along(edge, point)
        along = 3 * along % 1 if edge.is_loop else along
    place = smaller(larger(along, 0.0), 1 - 1e-12) * (edge.current_count - 1)
    sample = edge.first_current + int(place)
    below, above = geometry.currents[sample], geometry.currents[sample + 1]
    return below + (place - int(place)) * (above - below)


@inlined
def tangential_scale(root: Matrix, normal: Vector, dimension: int) -> float:
    """The length along an edge of a reduced unit step."""
    across_edge = length(applied(root, normal))
    return (
        determinant(root) / across_edge
        if dimension == 2
        else math.sqrt(determinant(root) / across_edge)
    )


@inlined
def departure(
    layer: Layer,
    local: Surroundings,
    normal: Vector,
    curvature: float,
    longest: float,
    words: Key,
    dimension: int,
) -> tuple[Vector, float]:
    """A step off an edge into the side that ``normal`` points to, and the time that it takes.

    Its reduced mean leans from the conormal by the layer's ``slant``, anticlockwise.
    It goes to one of two points, at right angles as seen from the start, which makes its second
    moment isotropic. Each point has half of the angle that is left between the mean and the edge.
    Where the edge curves away, the time and the spread grow, which cancels its term of third order.
    """
    root, drift, slant = local.root, local.drift, layer.slant
    inward, cosine = normalised(applied(root, normal)), 1 / math.sqrt(1 + slant * slant)
    first, second = across(inward, dimension)
    ahead, lean = times(cosine, moved(inward, slant, first)), abs(slant) * cosine
    tangent = cosine / (1 + lean)
    short = uniform(words[1]) * (1 + tangent * tangent) < 1
    sideways = math.copysign(1.0, slant) * (tangent if short else -1 / tangent)
    mean = longest * math.sqrt((1 - lean) / dimension)
    bend = curvature * mean * cosine * cosine
    by_drift = drift_time_factor(normal_drift(root, drift, inward), 0.0, mean)
    wider = math.sqrt(larger(by_drift + 2 * (dimension + 1) / 3 * bend, 0.0))
    longer = (by_drift + 2 * (dimension - 1) / 3 * bend) * (1 - layer.steepness * mean / 3)
    aside = moved(times(sideways, across(ahead, dimension)[0]), _sign(words[0], 0), second)
    step, duration = times(mean, moved(ahead, wider, aside)), longer * mean * mean / 2
    return moved(applied(root, step), duration, drift), duration * _scatter(words[0])
