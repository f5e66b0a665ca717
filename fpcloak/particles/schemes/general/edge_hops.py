"""Steps onto an edge and off it.

None crosses an edge. Each has the mean and the covariance that make it exact for every backward
solution that is quadratic on each side, whatever the edge's curvature. That fixes the skew and
the push at a jump, the conormal reflection at a wall, and the chance to react there.
"""

import math

from fpcloak.particles.jit import inlined, larger, smaller
from fpcloak.particles.schemes.general.metric import (
    Matrix,
    across,
    applied,
    determinant,
    inverse,
    length,
    normalised,
    vector_at,
)
from fpcloak.particles.schemes.general.ranging import along_ray, normal_at, shrunk
from fpcloak.particles.schemes.general.terrain import (
    CENTRE,
    CURRENTS,
    END,
    MIDDLE,
    ROUND,
    SAMPLES,
    START,
    SWEEP,
    ZONE,
    Terrain,
)
from fpcloak.particles.streams import Key, uniform
from fpcloak.particles.vectors import Vector, dot, minus, moved, times


@inlined
def _sign(word: int, bit: int) -> float:
    return 1.0 if word >> bit & 1 else -1.0


@inlined
def approach(
    terrain: Terrain,
    edge: int,
    zone: int,
    point: Vector,
    root: Matrix,
    drift: Vector,
    back: float,
    words: Key,
    dimension: int,
) -> tuple[Vector, float, bool]:
    """Along the conormal, onto a near edge or else ``back`` from it and aside.

    It gives the new point, the time taken and whether it landed.
    """
    inward = normalised(applied(root, normal_at(terrain, edge, point, dimension)))
    height = -along_ray(terrain, edge, point, applied(root, inward), dimension)
    left, right = terrain.integers[edge, ZONE], terrain.integers[edge, ZONE + 1]
    if left != zone or (left == right and height < 0):
        inward, height = times(-1.0, inward), -height
    # A drift or a curved edge may have left it just beyond.
    if height <= 0 or uniform(words[0]) * (back + height) < back:
        duration = larger(height, 0.0) * (height + 2 * back) / 6
        return moved(point, -height, applied(root, inward)), duration, True
    aside, (first, second) = math.sqrt(back * (back + height)), across(inward, dimension)
    step = moved(times(back, inward), aside * _sign(words[1], 0), first)
    step = moved(step, aside * _sign(words[1], 1), second)
    point = moved(moved(point, 1.0, applied(root, step)), aside * aside / 2, drift)
    return point, back * (back + 2 * height) / 6, False


@inlined
def share_of(terrain: Terrain, zone: int, root: Matrix, across_edge: float) -> float:
    """ln(P/q) on one side of a jump, where ``across_edge`` is √D_nn."""
    normal_power, determinant_power = terrain.powers
    share = 2 * normal_power * math.log(across_edge) if normal_power else 0.0
    share += 2 * determinant_power * math.log(determinant(root)) if determinant_power else 0.0
    return share - terrain.potential[zone]


@inlined
def current_at(terrain: Terrain, edge: int, point: Vector) -> float:
    """Along the edge's own direction, in units of the share on side 1."""
    first, samples = terrain.integers[edge, CURRENTS], terrain.integers[edge, SAMPLES]
    if samples == 0:
        return 0.0
    row = terrain.reals[edge]
    if terrain.integers[edge, ROUND]:
        u = shrunk(row, minus(point, vector_at(row, CENTRE, 2), 2))
        middle = vector_at(row, MIDDLE, 2)
        along = 0.5 + math.atan2(middle[0] * u[1] - middle[1] * u[0], dot(middle, u)) / row[SWEEP]
    else:
        start = vector_at(row, START, 2)
        chord = minus(vector_at(row, END, 2), start, 2)
        along = dot(minus(point, start, 2), chord) / dot(chord, chord)
        along = 3 * along % 1 if row[SWEEP] else along
    place = smaller(larger(along, 0.0), 1 - 1e-12) * (samples - 1)
    below, above = terrain.currents[first + int(place)], terrain.currents[first + int(place) + 1]
    return below + (place - int(place)) * (above - below)


@inlined
def slide_resistance(root: Matrix, normal: Vector) -> float:
    """The reduced length of a unit step along the edge, in 2D."""
    return length(applied(inverse(root), (normal[1], -normal[0], 0.0)))


@inlined
def departure(
    root: Matrix, normal: Vector, slant: float, mean: float, words: Key, dimension: int
) -> Vector:
    """A step off an edge into the side that ``normal`` points to, taking the time mean²/2.

    Its reduced mean has the length ``mean`` and leans by the angle ``slant`` from the conormal,
    anticlockwise. It goes to one of two points, at right angles as seen from the start, which
    makes its second moment isotropic.
    """
    inward = normalised(applied(root, normal))
    first, second = across(inward, dimension)
    ahead = moved(times(math.cos(slant), inward), math.sin(slant), first) if slant else inward
    aside = across(ahead, dimension)[0]
    # Half the angle that is left between the mean and the edge.
    tangent = math.tan(math.pi / 4 - abs(slant) / 2) if slant else 1.0
    short = uniform(words[1]) * (1 + tangent * tangent) < 1
    sideways = math.copysign(1.0, slant) * (tangent if short else -1 / tangent)
    step = moved(moved(ahead, sideways, aside), _sign(words[0], 0), second)
    return applied(root, times(mean, step))
