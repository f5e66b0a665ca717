"""Thin strips along walls and outlines, and small discs at corners.

Particles take steps of their own kind there, so that is where a wrong density would show first.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.general.edges import NO_SEAM
from fpcloak.model.general.zones import Hole, Zone

# The far side of each strip, in units of L.
WIDTHS = np.array([0.002, 0.008, 0.03])
# Outlines are known by points this far apart, and by no more of them than this.
_SPACING, _MOST_POINTS = 0.01, 200_000
# Further kinds of outline share their strips, since each strip costs the others some power.
_MOST_KINDS = 16
_OTHERS = ("on one side of the other outlines", "on the far side of the other outlines")

# Points [point][axis], the unit normals there, and what lies [behind, ahead of] each normal.
type Outline = tuple[Array, Array, list[tuple[str, str]]]


@dataclass(frozen=True, eq=False)
class Strips:
    """The strips along a case's walls and outlines, and the discs at its corners.

    Lengths are in units of L. A point may lie in several strips.
    """

    half_sides: Array
    points: Array  # on the outlines, [point][axis]
    normals: Array
    spacing: Array  # one number
    sides: Counts  # [point][behind, ahead]: an index of ``side_names``
    side_names: np.ndarray
    corners: Array  # [corner][axis]

    @classmethod
    def of(cls, case: Case) -> "Strips":
        dimension, has_outlines = case.box.dimension, not case.is_radial and not case.voxels
        outlines, spacing, corners = _rings(case), _SPACING * (dimension - 1), []
        if dimension == 1:
            outlines.append(_junctions(case))
        elif has_outlines and dimension == 3:
            outlines += (_faces if case.general.has_solids else _balls)(case, spacing)
        elif has_outlines:
            spacing = max(spacing, case.general.edges.curves.length.sum() / _MOST_POINTS)
            outlines.append(_edges(case, spacing))
            corners = [corner.points[0] for corner in case.general.corners]
        none = np.empty((0, dimension))
        names, sides = _numbered([pair for outline in outlines for pair in outline[2]])
        return cls(
            case.box.half_sides,
            np.vstack([none, *(outline[0] for outline in outlines)]),
            np.vstack([none, *(outline[1] for outline in outlines)]),
            np.array(spacing),
            sides,
            np.array(names, dtype=str),
            np.vstack([none, *corners]),
        )

    @property
    def names(self) -> list[str]:
        walls = [f"from the {wall} wall" for wall in WALLS[: 2 * len(self.half_sides)]]
        corner = ["from a corner"] if len(self.corners) else []
        places = [*walls, *self.side_names.tolist(), *corner]
        bands = [f"{near:g} to {far:g} L" for near, far in zip([0, *WIDTHS], WIDTHS, strict=False)]
        return [f"{band} {place}" for place in places for band in bands]

    def members(self, points: Array) -> tuple[Counts, Counts]:
        """Return the indices of each pair of a point and a strip that holds it."""
        near = [*self._near_walls(points), self._near_outlines(points), self._near_corners(points)]
        point, place, distance = (np.concatenate(column) for column in zip(*near, strict=True))
        band = np.searchsorted(WIDTHS, distance)
        inside = band < len(WIDTHS)
        return point[inside], (place * len(WIDTHS) + band)[inside]

    def _near_walls(self, points: Array) -> list[tuple[Counts, Counts, Array]]:
        found = []
        for wall in range(2 * len(self.half_sides)):
            axis, is_high = divmod(wall, 2)
            distance = self.half_sides[axis] - (2 * is_high - 1) * points[:, axis]
            point = np.flatnonzero(distance < WIDTHS[-1])
            found.append((point, np.full(len(point), wall), distance[point]))
        return found

    def _near_outlines(self, points: Array) -> tuple[Counts, Counts, Array]:
        point, nearest = _nearest(self.points, points, WIDTHS[-1] + float(self.spacing))
        offsets = points[point] - self.points[nearest]
        across = (offsets * self.normals[nearest]).sum(axis=1)
        along = np.sqrt(np.maximum((offsets**2).sum(axis=1) - across**2, 0))
        past_the_end = np.maximum(along - self.spacing, 0)
        side = self.sides[nearest, (across > 0).astype(int)]
        return point, 2 * len(self.half_sides) + side, np.hypot(across, past_the_end)

    def _near_corners(self, points: Array) -> tuple[Counts, Counts, Array]:
        point, nearest = _nearest(self.corners, points, WIDTHS[-1])
        place = np.full(len(point), 2 * len(self.half_sides) + len(self.side_names))
        return point, place, np.linalg.norm(points[point] - self.corners[nearest], axis=1)


def _nearest(targets: Array, points: Array, reach: float) -> tuple[Counts, Counts]:
    """Return the indices of the points with a target within reach, and of the nearest targets."""
    from scipy.spatial import KDTree

    if not len(targets):
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    low, high = targets.min(axis=0) - reach, targets.max(axis=0) + reach
    close = np.flatnonzero(((points > low) & (points < high)).all(axis=1))
    _, nearest = KDTree(targets).query(points[close], distance_upper_bound=reach)
    found = nearest < len(targets)
    return close[found], nearest[found]


def _numbered(pairs: list[tuple[str, str]]) -> tuple[list[str], Counts]:
    """Return the names of the sides of the longest outlines, and indices of them [point][side]."""
    longest = {pair for pair, _ in Counter(pairs).most_common(_MOST_KINDS)}
    pooled = [
        pair if pair in longest else (_OTHERS[0], _OTHERS[pair[0] != pair[1]]) for pair in pairs
    ]
    names, numbers = np.unique(np.array(pooled, dtype=str), return_inverse=True)
    return names.tolist(), numbers.reshape(-1, 2)


def _sphere(centre: Array, radius: float, spacing: float, sides: tuple[str, str]) -> Outline:
    if len(centre) == 2:
        angles = np.linspace(0, 2 * np.pi, int(2 * np.pi * radius / spacing) + 16, endpoint=False)
        normals = np.column_stack([np.cos(angles), np.sin(angles)])
    else:  # Fibonacci's spiral
        count = int(4 * np.pi * (radius / spacing) ** 2) + 100
        heights = 1 - (2 * np.arange(count) + 1) / count
        turns, across = np.pi * (1 + 5**0.5) * np.arange(count), np.sqrt(1 - heights**2)
        normals = np.column_stack([across * np.cos(turns), across * np.sin(turns), heights])
    return centre + radius * normals, normals, [sides] * len(normals)


def _rings(case: Case) -> list[Outline]:
    """Return the outlines at a radial cloak's two radii, between which its other jumps lie."""
    medium, rings = case.radial.in_units_of(case.box.length_scale), []
    spacing, centre = _SPACING * (case.box.dimension - 1), np.array(medium.centre)
    if medium.shells:
        sides = ("inside the cloak's outer radius", "outside the cloak")
        rings.append(_sphere(centre, medium.outer_radius, spacing, sides))
    if medium.core_radius > 0 and (medium.shells or case.is_radial):
        outside = "outside the core"
        sides = ("inside the core" if medium.core == "open" else outside, outside)
        rings.append(_sphere(centre, medium.core_radius, spacing, sides))
    return rings


def _junctions(case: Case) -> Outline:
    junctions, zones = case.general.junctions, case.general.zones
    points, pairs = junctions.x[1:-1, None], junctions.sides[1:-1].tolist()
    return points, np.ones_like(points), [_side_names(zones, *pair) for pair in pairs]


def _balls(case: Case, spacing: float) -> list[Outline]:
    medium = case.general
    return [
        _sphere(ball.centre, ball.radius, spacing, _side_names(medium.zones, *ball.sides))
        for ball in medium.balls
    ]


def _faces(case: Case, spacing: float) -> list[Outline]:
    """Return points on the faces of solids, for each pair of zones that meet off the walls."""
    faces, zones, outlines = case.general.faces, case.general.zones, []
    inner = np.flatnonzero(faces.acts & (faces.seam < 0) & (faces.sides >= len(WALLS)).all(axis=1))
    pairs, pair = np.unique(faces.sides[inner], axis=0, return_inverse=True)
    density = min(2 / spacing**2, _MOST_POINTS / max(faces.areas[inner].sum(), 1e-300))
    for number, sides in enumerate(pairs.tolist()):
        chosen = inner[pair == number]
        count = int(density * faces.areas[chosen].sum()) + 100
        which, points = faces.spread(chosen, spread_points(np.outer([0, 1], np.ones(3)), count))
        names = [_side_names(zones, *sides)] * count
        outlines.append((*faces.on_surfaces(chosen[which], points), names))
    return outlines


def _edges(case: Case, spacing: float) -> Outline:
    """Return the points, normals and side names of edges on no wall and round no radial cloak."""
    edges, zones = case.general.edges, case.general.zones
    radial = [number for number, zone in case.general.materials.items() if zone.radial]
    elsewhere = np.isin(edges.sides, [*range(len(case.box.walls)), *radial]).any(axis=1)
    chosen = np.flatnonzero(edges.acts & (edges.seam == NO_SEAM) & ~elsewhere)
    curves = edges.curves[chosen]
    counts = np.ceil(curves.length / spacing + 2 * curves.sweep).astype(np.int64)
    curve, start, end = curves.pieces(counts)
    pieces, middles = curves[curve], (start + end) / 2
    names = [_side_names(zones, right, left) for left, right in edges.sides[chosen].tolist()]
    return pieces.at(middles), pieces.normal(middles), [names[each] for each in curve]


def _side_names(zones: list[Zone], behind: int, ahead: int) -> tuple[str, str]:
    """Return the names of the strips on the two sides of an edge.

    Both sides of a hole's edge count as one, since rounding puts particles on either.
    """
    holes = [zones[number] for number in (behind, ahead) if isinstance(zones[number], Hole)]
    if holes:
        return (f"from '{holes[0].name}'",) * 2
    one, other = (f"'{zones[number].name}'" for number in (behind, ahead))
    if one == other:  # pixels of a map, or blocks of a cloak
        one, other = f"zone {behind} of {one}", f"zone {ahead} of {other}"
    return f"into {one} from {other}", f"into {other} from {one}"
