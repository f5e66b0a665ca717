"""Find the edge of the medium that is nearest to each jump, and any wall that is near as well."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags, Rows
from fpcloak.fem.propagator.jumps import periods_of, wrapped
from fpcloak.model.general.edges import jumps_across
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.curves import Curves, angle_of, heading, to_the_left

_CANDIDATES, _MOST_SAMPLES = 8, 20_000
# Edges whose normals have a smaller product than this are not parts of one straight edge.
_ALIGNED = 0.9


@dataclass(frozen=True, eq=False)
class Beside(Rows):
    """Each row sets one jump beside one edge. Side 0 of that edge always has a medium.

    Distances and the normal are positive on side 0.
    """

    jump: Counts
    zones: Counts  # [row][side]
    resistances: Array  # [row][side]
    distances: Array  # [row][start, end]
    normal: Array  # the mean of those at both positions
    first_normal: Array  # that at the start
    widening: Array  # the slope along the normal of ln of the length of a curve beside the edge
    clearance: Array  # the distance to the next edge that no law allows for


def nearest_edges(
    medium: GeneralMedium, starts: Array, ends: Array, reaches: Array
) -> tuple[Beside, Beside]:
    """Return the nearest edge of each jump that has one in reach, and then any other near wall.

    The middle of each jump must lie between any periodic walls.
    """
    edges = _Junctions(medium) if starts.shape[1] == 1 else _Outlines(medium)
    reaches = reaches + np.linalg.norm(ends - starts, axis=1) / 2
    jump, edge = _candidates(edges, (starts + ends) / 2, reaches)
    sides, is_filled = edges.sides[edge], np.isnan(medium.reactivities)
    is_turned = ~is_filled[sides[..., 0]] | (
        is_filled[sides].all(-1) & (np.diff(sides)[..., 0] < 0)
    )
    sides = np.where(is_turned[..., None], sides[..., ::-1], sides)
    resistances = edges.resistances[edge]
    resistances = np.where(is_turned[..., None], resistances[..., ::-1], resistances)
    pair, turn = sides @ [len(is_filled), 1], np.where(is_turned, -1.0, 1.0)
    feet = []
    for points in (starts[jump], ends[jump])[: 1 + (ends is not starts)]:
        distance, normal, curvature = edges.seen_from(edge, points)
        zone = medium.zone_at(points)[:, None] if len(points) else np.empty((0, 1))
        # Beyond the end of an edge, only the zone tells the side.
        known = (zone == sides[..., 0]) * 1.0 - (zone == sides[..., 1])
        distance = np.where(known, known * np.abs(distance), turn * distance)
        feet.append((distance, normal * turn[..., None], -curvature * turn))
    distances, normals, widenings = map(np.array, zip(feet[0], feet[-1], strict=True))
    means, rows = np.abs(distances).mean(axis=0), np.arange(len(jump))

    def alignment(chosen: Counts) -> Array:
        return (normals[0] * normals[0, rows, chosen, None]).sum(axis=-1)

    def continues(chosen: Counts) -> Flags:
        """Mark the edges between the same two zones as the chosen one, unless they face it."""
        return (pair == pair[rows, chosen, None]) & (alignment(chosen) > -0.5)

    def beside(chosen: Counts, clearance: Array) -> Beside:
        """Measure each end from the nearest edge that continues the chosen one."""
        alike = continues(chosen)
        own = np.where(alike, np.abs(distances), np.inf).argmin(axis=2)
        normal = normals[0, rows, own[0]] + normals[1, rows, own[1]]
        normal += 1e-3 * normals[0, rows, chosen]  # they are opposite across a circle's centre
        return Beside(
            jump,
            sides[rows, chosen],
            resistances[rows, chosen],
            np.column_stack([distances[end, rows, own[end]] for end in range(2)]),
            normal / np.linalg.norm(normal, axis=1, keepdims=True),
            normals[0, rows, own[0]],
            widenings[0, rows, chosen],
            clearance,
        )

    first = means.argmin(axis=1)
    is_other = ~continues(first)
    # Images in two walls multiply, unless one wall only continues the other.
    is_wall = is_other & ~is_filled[sides[..., 1]] & (alignment(first) < 0.5)
    is_wall &= (sides[..., :1] == sides[rows, first, None]).any(axis=-1)
    second = np.where(is_wall, means, np.inf).argmin(axis=1)
    is_square = is_wall & continues(second) & (np.abs(alignment(first)) < 0.1)
    is_left = (is_other | (alignment(first) < _ALIGNED)) & ~is_square
    clearance = np.where(is_left, means, np.inf).min(axis=1)
    return beside(first, clearance), beside(second, clearance)[is_wall.any(axis=1)]


def _candidates(
    edges: "_Junctions | _Outlines", middles: Array, reaches: Array
) -> tuple[Counts, Counts]:
    """Return the jumps that have an edge in reach, and a few edges near each."""
    if not (len(edges.sides) and len(middles)):
        return np.empty(0, np.int64), np.empty((0, 1), np.int64)
    points, edge, spacing = edges.samples(float(np.median(reaches)) / 2)
    tree = KDTree(points)
    distances = tree.query(middles, distance_upper_bound=reaches.max() + spacing)[0]
    jump = np.flatnonzero(distances < reaches + spacing)
    if len(edges.sides) <= _CANDIDATES:
        return jump, np.tile(np.arange(len(edges.sides)), (len(jump), 1))
    return jump, edge[tree.query(middles[jump], _CANDIDATES)[1]]


class _Junctions:
    """These are the junctions of a line, with their periodic images."""

    def __init__(self, medium: GeneralMedium) -> None:
        junctions, (period,) = medium.junctions, periods_of(medium.box)
        acts: Flags = np.isnan(medium.reactivities)[junctions.sides].any(axis=1)
        if period:
            zones, x = junctions.sides[0], junctions.x[:, None]
            differs = jumps_across([medium.zones[zone] for zone in zones], x[-1:], x[:1])
            acts[0], acts[-1] = acts[0] and (differs or zones[0] != zones[1]), False
        shifts = np.array([0, -period, period] if period else [0.0])
        chosen = np.tile(np.flatnonzero(acts), len(shifts))
        self._x = junctions.x[chosen] + np.repeat(shifts, acts.sum())
        self.sides, self.resistances = junctions.sides[chosen], junctions.resistances[chosen]

    def samples(self, spacing: float) -> tuple[Array, Counts, float]:
        return self._x[:, None], np.arange(len(self._x)), 0.0

    def seen_from(self, edge: Counts, points: Array) -> tuple[Array, Array, Array]:
        distance = self._x[edge] - points
        return distance, np.full((*edge.shape, 1), -1.0), np.zeros(edge.shape)


class _Outlines:
    """These are the edges of a plane medium, with their periodic images."""

    def __init__(self, medium: GeneralMedium) -> None:
        chosen, shifts = medium.edges.images()
        self._curves = medium.edges.curves[chosen].shifted(shifts)
        self.sides, self.resistances = medium.sides[chosen], medium.resistances[chosen]
        # A wall of the box goes on behind its corners, where noise may put a position.
        self._is_wall = (self.sides < len(medium.box.walls)).any(axis=1)

    def samples(self, spacing: float) -> tuple[Array, Counts, float]:
        """Return points along the edges, the edge of each, and how far apart they are at most."""
        lengths = self._curves.length
        spacing = max(spacing, lengths.sum() / _MOST_SAMPLES)
        edge, low, high = self._curves.pieces(np.ceil(lengths / spacing).astype(np.int64))
        return self._curves[edge].at((low + high) / 2), edge, spacing

    def seen_from(self, edge: Counts, points: Array) -> tuple[Array, Array, Array]:
        """Return the distance to the left of each of a point's edges, its normal and curvature."""
        places = np.broadcast_to(points[:, None], (*edge.shape, 2))
        offsets, tangents, curvature = *np.empty((2, *places.shape)), np.zeros(edge.shape)
        curved, curves = self._curves.curved[edge], self._curves
        start, chord = curves.start[edge[~curved]], (curves.end - curves.start)[edge[~curved]]
        aside = places[~curved] - start
        along = _dot(aside, chord) / _dot(chord, chord)
        along = np.where(self._is_wall[edge[~curved]], along, np.clip(along, 0, 1))
        offsets[~curved], tangents[~curved] = aside - along[:, None] * chord, chord
        if curved.any():
            found = _feet_on_arcs(curves, edge[curved], places[curved])
            offsets[curved], tangents[curved], curvature[curved] = found
        normal = to_the_left(tangents) / np.sqrt(_dot(tangents, tangents))[..., None]
        distance = np.copysign(np.sqrt(_dot(offsets, offsets)), _dot(offsets, normal))
        return distance, normal, curvature


def _feet_on_arcs(curves: Curves, edge: Counts, points: Array) -> tuple[Array, Array, Array]:
    """Return each point's offset from the nearest point of its arc, and the tangent and bend."""
    axes, from_centre = curves.axes[edge], points - curves.centre[edge]
    angle = angle_of(_times(np.linalg.inv(curves.axes)[edge], from_centre))
    are_circles = np.allclose(*np.linalg.svd(curves.axes, compute_uv=False).T)
    for _ in range(0 if are_circles else 5):  # Newton's method, with steps that cannot run away
        radius, tangent = (_times(axes, v) for v in (heading(angle), heading(angle + np.pi / 2)))
        offset, squared = from_centre - radius, _dot(tangent, tangent)
        step = _dot(offset, tangent) / np.maximum(squared + _dot(offset, radius), squared / 4)
        angle += np.clip(step, -0.5, 0.5)
    middle, half = (curves.first_angle + curves.sweep / 2)[edge], curves.sweep[edge] / 2
    direction = heading(
        middle + np.clip((angle - middle + np.pi) % (2 * np.pi) - np.pi, -half, half)
    )
    tangent = _times(axes, to_the_left(direction))
    curvature = np.linalg.det(curves.axes)[edge] / _dot(tangent, tangent) ** 1.5
    return from_centre - _times(axes, direction), tangent, curvature


def centred(medium: GeneralMedium, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return jumps moved by whole periods, so that their middles lie in the box."""
    middles = (starts + ends) / 2
    shifts = wrapped(middles, medium.box) - middles
    return starts + shifts, ends + shifts


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def _times(matrices: Array, vectors: Array) -> Array:
    return matrices[..., 0] * vectors[:, :1] + matrices[..., 1] * vectors[:, 1:]
