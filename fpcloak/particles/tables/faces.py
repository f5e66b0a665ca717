"""The face that a hole or a wall turns to a 2D or 3D medium is cut into small pieces here.

Each piece knows how deep a skin the shapes around it allow.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Rows
from fpcloak.model.box import WALLS
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.general.corners import Corner
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Hole
from fpcloak.model.geometry.curves import heading, to_the_left

DEEPEST = 0.1
# Pieces are about this long [L] in 2D and in 3D, and grow by this factor away from a corner.
_SPACING, _GROWTH = {2: 2.0**-11, 3: 2.0**-6}, {2: 1.06, 3: 1.2}
_FEWEST_PIECES, _PIECES_OF_A_BALL = 8, 16_384
# A skin thins towards a corner, as far as this share of the length of its edges. Between two held
# sinks what crosses one way cancels what crosses the other, and a thinner skin only adds noise.
AT_A_SINGULARITY, BETWEEN_HELD = 1e-6, 1e-2
# A smaller turn [radians] of one outline counts as a curvature, over at most this length [L].
BLUNT, _SMEARED_OVER = 0.35, 0.05
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Face(Rows):
    """The pieces of a face. Lengths are in L."""

    points: Array  # [piece][axis]
    normals: Array  # into the medium
    spans: Array  # [piece][direction][axis], or 0 where the face is curved
    areas: Array  # in the box's own dimension
    zones: Counts  # of the medium
    curvatures: Array  # positive where the hole is convex
    gaps: Array  # from the piece along its normal, to the next edge
    sizes: Array  # the length over which corners let the solution change


def face_of(medium: GeneralMedium, name: str) -> Face | None:
    """Return the face of the holes or the wall of this name, or None if no medium touches it."""
    is_named = np.array([isinstance(zone, Hole) and zone.name == name for zone in medium.zones])
    touches = np.isnan(medium.reactivities)[medium.sides] & is_named[medium.sides[:, ::-1]]
    sides = np.argwhere(touches).tolist()
    if medium.box.dimension == 2:
        parts = _of_edges(medium, sides)
    elif name in WALLS:
        parts = [_of_wall(medium, WALLS.index(name))]
    else:
        parts = [_of_ball(medium, ball, side) for ball, side in sides]
    return Face.joined(parts) if parts else None


def _cuts(length: float, finest: list[float], dimension: int, fewest: float) -> Array:
    """Return shares of a length that cut it into pieces, which shrink to ``finest`` at its ends."""
    growth, spacing = _GROWTH[dimension], min(_SPACING[dimension], length / fewest)
    ends = []
    for size in finest:
        count = math.log(max(spacing / (growth - 1) / size, 1), growth) if size < math.inf else 0
        cuts = size * (growth ** np.arange(1, count) - 1)
        ends.append(np.r_[0, cuts[cuts < 0.4 * length]])
    low, high = ends[0][-1], length - ends[1][-1]
    middle = np.linspace(low, high, math.ceil((high - low) / spacing) + 1)
    return np.r_[ends[0][:-1], middle, length - ends[1][-2::-1]] / length


def _size_near_corner(tensors: Array, normal: Array, offsets: Array, finest: float) -> Array:
    """Return the length over which the solution changes, at these offsets from a corner.

    Both sides of the corner get the same length in the metric of D⁻¹. All is in units of the
    corner's edges, and close to it less flux passes, so the length falls more slowly.
    """
    mean = determinants(tensors) ** (1 / tensors.shape[1])
    across = np.einsum("pi,pij,pj->p", normal, tensors, normal)
    squared = np.einsum("pi,pij,pj->p", offsets, np.linalg.inv(tensors), offsets)
    return np.sqrt(across / mean) * (np.sqrt(squared * mean) + finest) ** (5 / 6)


def _finest_between(one: Hole, other: Hole) -> float:
    is_held = one.absorbs and other.absorbs and one.name != other.name
    return BETWEEN_HELD if is_held else AT_A_SINGULARITY


def _is_smooth(corner: Corner) -> bool:
    """Return whether a sink's corner only joins it to edges at right angles, that take nothing."""
    first, last = corner.holes
    along = heading(corner.angles[0 if first.reactivity and first.name else -1])
    for sector, material in enumerate(corner.materials):
        conormal = material.diffusivity(corner.points[sector : sector + 1])[0] @ to_the_left(along)
        if abs(conormal @ along) > _ROUNDING * np.linalg.norm(conormal):
            return False
    turns = np.diff(corner.angles) / (np.pi / 2)
    if np.abs(turns - np.rint(turns)).max() > _ROUNDING:
        return False
    is_mirrored = corner.on_membrane or not (first.reactivity and last.reactivity)
    return round(turns.sum()) == (1 if is_mirrored else 2 if first.name == last.name else None)


def _blunt_turn(corner: Corner) -> float:
    """Return the small angle by which one outline turns round its hole at a corner, or else 0."""
    turn = float(np.ptp(corner.angles)) - np.pi
    is_one_outline = len(corner.zones) == 1 and corner.holes[0].name == corner.holes[1].name
    return turn if is_one_outline and abs(turn) < BLUNT else 0.0


def _of_edges(medium: GeneralMedium, sides: list[list[int]]) -> list[Face]:
    """Return the face of each [edge, side] of a 2D medium."""
    import shapely

    corners = {
        (int(corner.edges[spoke]), int(corner.ends[spoke]), int(corner.zones[spoke])): corner
        for corner in medium.corners
        for spoke in (0, -1)
        if corner.holes
    }
    edges, shifts = medium.edges.images()
    lines = shapely.STRtree(medium.edges.curves[edges].shifted(shifts).polylines(0.01))
    lengths, faces = medium.edges.curves.length, []
    for edge, side in sides:
        at_ends = [corners.get((edge, end, medium.sides[edge, side])) for end in range(2)]
        rough = {end: each for end, each in enumerate(at_ends) if each and not _is_smooth(each)}
        face = _of_edge(medium, edge, side, rough, lengths)
        others = (edges != edge) | shifts.any(axis=1)
        faces.append(_with_gaps(medium, face, lines, others))
    return faces


def _of_edge(
    medium: GeneralMedium, edge: int, side: int, corners: dict[int, Corner], lengths: Array
) -> Face:
    """Return one side of an edge, with the ``corners`` that bend the solution at its ends."""
    units = {end: min(lengths[corner.edges].min(), 1) for end, corner in corners.items()}
    finest = [math.inf, math.inf]
    for end, corner in corners.items():
        if not _blunt_turn(corner):
            is_reflex = np.ptp(corner.angles) > np.pi + _ROUNDING
            share = AT_A_SINGULARITY if is_reflex else _finest_between(*corner.holes)
            finest[end] = share * units[end]
    fewest = max(_FEWEST_PIECES, 100 * medium.edges.curves.sweep[edge])
    cuts = _cuts(lengths[edge], finest, 2, fewest)
    own, along = np.full(len(cuts) - 1, edge), (cuts[1:] + cuts[:-1]) / 2
    curves, zone, inwards = medium.edges.curves[own], medium.sides[edge, side], 1 - 2 * side
    on_curve, normals = curves.at(along), inwards * curves.normal(along)
    points = medium.edges.on_side(own, side, on_curve)
    chords = curves.velocity(along) * np.diff(cuts)[:, None]
    curvatures, sizes = -inwards * curves.curvature(along), np.ones(len(own))
    for end, corner in corners.items():
        offsets = on_curve - curves.at(float(end))
        if turn := _blunt_turn(corner):
            width, distances = min(lengths[edge], _SMEARED_OVER), np.linalg.norm(offsets, axis=1)
            curvatures += turn / width * np.maximum(1 - distances / width, 0)
            sizes = np.minimum(sizes, width / abs(turn) + distances)
        else:
            tensors, unit = medium.materials[zone].diffusivity(points), units[end]
            near = _size_near_corner(tensors, normals, offsets / unit, finest[end] / unit)
            sizes = np.minimum(sizes, unit * near)
    spans, areas = (chords * ~curves.curved[:, None])[:, None], np.linalg.norm(chords, axis=1)
    zones, gaps = np.full(len(own), zone), np.full(len(own), 2 * DEEPEST)
    return Face(points, normals, spans, areas, zones, curvatures, gaps, sizes)


def _with_gaps(medium: GeneralMedium, face: Face, lines: Any, others: np.ndarray) -> Face:
    """Return a 2D face with the gaps to the ``others`` of a tree of lines, along its conormals."""
    import shapely

    tensors = medium.materials[face.zones[0]].diffusivity(face.points)
    conormals = np.einsum("pij,pj->pi", tensors, face.normals)
    conormals /= (conormals * face.normals).sum(axis=1, keepdims=True)
    starts = face.points + 1e-11 * conormals  # past the copy of a seam's own edge
    rays = shapely.linestrings(np.stack([starts, starts + face.gaps[:, None] * conormals], axis=1))
    piece, line = lines.query(rays, predicate="intersects")
    piece, line = piece[others[line]], line[others[line]]
    hits = shapely.intersection(rays[piece], lines.geometries[line])
    distances = shapely.distance(shapely.points(starts[piece]), hits)
    np.fmin.at(face.gaps, piece, distances / np.linalg.norm(conormals[piece], axis=1))
    return face


def _of_wall(medium: GeneralMedium, wall: int) -> Face:
    """Return a wall of a 3D box."""
    (axis, is_high), half = divmod(wall, 2), medium.half_sides
    zone, normal = medium.zone_at(half[None] * (1 - 1e-9))[0], np.eye(3)[axis] * (1 - 2 * is_high)
    directions, material = [k for k in range(3) if k != axis], medium.materials[zone]
    samples = medium.outline_points(zone, 0.05)
    tensors = material.diffusivity(samples)
    finest = np.full((3, 2), math.inf)
    for other in (k for k in directions if k not in medium.box.periodic_axes):
        is_askew = (np.abs(tensors[:, axis, other]) > _ROUNDING * tensors[:, axis, axis]).any()
        for end in range(2):
            own, neighbour = medium.zones[wall], medium.zones[2 * other + end]
            assert isinstance(own, Hole) and isinstance(neighbour, Hole)
            if neighbour.reactivity or is_askew:
                finest[other, end] = _finest_between(own, neighbour)

    cuts = [half[k] * (2 * _cuts(2 * half[k], finest[k].tolist(), 3, 1) - 1) for k in directions]
    middles = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in cuts))
    widths = np.reshape(np.meshgrid(*map(np.diff, cuts)), (2, -1)).T
    points = -half * normal + np.reshape(middles, (2, -1)).T @ np.eye(3)[directions]
    count, sizes = len(points), np.ones(len(points))
    normals, tensors = np.tile(normal, (count, 1)), material.diffusivity(points)
    for other, end in np.argwhere(finest < math.inf):
        offsets = (points - (2 * end - 1) * half) * np.eye(3)[other]
        sizes = np.minimum(sizes, _size_near_corner(tensors, normals, offsets, finest[other, end]))
    gap = min((half[axis] + b.centre @ normal - b.radius for b in medium.balls), default=1.0)
    spans = widths[..., None] * np.eye(3)[directions]
    zones, gaps = np.full(count, zone), np.full(count, gap)
    return Face(points, normals, spans, widths.prod(axis=1), zones, np.zeros(count), gaps, sizes)


def _of_ball(medium: GeneralMedium, index: int, side: int) -> Face:
    """Return the inside or the outside of a ball, by the points of Fibonacci's spiral."""
    ball, count, outwards = medium.balls[index], _PIECES_OF_A_BALL, 2 * side - 1
    heights = 1 - (2 * np.arange(count) + 1) / count
    turns = np.linspace(0, np.pi * (1 + math.sqrt(5)) * count, count, endpoint=False)
    directions = np.column_stack([heading(turns) * np.sqrt(1 - heights**2)[:, None], heights])
    gaps = [(medium.half_sides - np.abs(ball.centre)).min() - ball.radius]
    for other in (each for each in medium.balls if each is not ball):
        apart = np.linalg.norm(other.centre - ball.centre)
        gaps.append(
            max(apart - ball.radius - other.radius, abs(ball.radius - other.radius) - apart)
        )
    constants = 4 * np.pi * ball.radius**2 / count, ball.sides[side], outwards / ball.radius
    return Face(
        ball.centre + ball.radius * directions,
        outwards * directions,
        np.zeros((count, 2, 3)),
        *(np.full(count, value) for value in (*constants, min(gaps), 1.0)),
    )
