"""The edges and walls as tables, with a grid that lists those near each place."""

from itertools import product
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.solutions import fates_of
from fpcloak.model.box import WALLS
from fpcloak.model.forms import alpha_of
from fpcloak.model.general.edges import Edges
from fpcloak.model.general.jump_law import carries_current, current
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Hole, Material
from fpcloak.model.geometry.curves import heading, to_the_left

# Columns of an edge's reals. A flat one has START, END and NORMAL. A round one is the unit
# sphere in the coordinates SHRINK·(x − CENTRE), within the angle of cosine SPREAD from MIDDLE.
START, END, NORMAL, CENTRE, SHRINK, MIDDLE, SPREAD, SWEEP, _REALS = 0, 2, 4, 7, 10, 14, 16, 17, 18
# Columns of its integers. Side 0 is its left, or the inside of a round one. ZONE has a column for
# each side, CORNER one for each side of its start and then of its end, and AT_SINK one for each
# end, which is 1 where the edge ends on a sink.
ROUND, ZONE, CORNER, CURRENTS, SAMPLES, AT_SINK, _INTEGERS = 0, 1, 3, 7, 8, 9, 11
NO_CORNER = -1
ABSORBING = 1e200  # as a reactivity
# A cell lists at least this many edges, if there are any within the distance.
_LISTED, _FAR = 4, 0.6


class EdgeTable(NamedTuple):
    reals: Array  # [edge][column]
    integers: NDArray[np.int32]  # [edge][column]
    edge_reactivity: Array  # of the hole on one side, or −1
    currents: Array  # along each edge, in units of the share on side 1
    # The grid: each cell lists edges by their distance from its centre, out to ``search_radii``.
    counts: tuple[int, int, int]
    firsts: NDArray[np.int32]
    listed: NDArray[np.int32]
    distances: NDArray[np.float32]
    search_radii: NDArray[np.float32]
    clearances: NDArray[np.float32]  # the least of those distances
    half_sides: tuple[float, float, float]
    periodic: tuple[bool, bool, bool]
    # For each zone.
    reactivity: Array  # −1 in a medium
    fate: NDArray[np.int32]
    in_core: NDArray[np.bool_]
    potential: Array  # where it is uniform; any other is continuous
    # The share of a side is D_nn and det D to these powers, times e^(−U).
    powers: tuple[float, float]


def tabulate_edges(medium: GeneralMedium, sinks: tuple[str, ...]) -> EdgeTable:
    dimension, half = medium.box.dimension, medium.half_sides
    if dimension == 2:
        reals, integers, currents, lines, chord_errors = _edges_in_2d(medium)
    else:
        reals, integers = _surfaces_in_3d(medium)
        currents = np.zeros(0)
    density = np.clip(3 * len(reals) ** (1 / dimension), *{2: (32, 300), 3: (16, 24)}[dimension])
    counts = np.ceil(2 * half * max(density / np.prod(2 * half) ** (1 / dimension), 4))
    centres, radius = cell_centres(half, tuple(counts))
    if dimension == 2:
        cell, edge, distance, search_radii = _listing_in_2d(centres, radius, lines, chord_errors)
    else:
        cell, edge, distance, search_radii = _listing_in_3d(centres, radius, reals, integers)
    order, fates, alpha = np.lexsort([distance, cell]), fates_of(sinks), alpha_of(medium.form)
    zones, clearances = medium.zones, search_radii.copy()
    reactivity = np.nan_to_num(medium.reactivities, nan=-1.0, posinf=ABSORBING)
    np.minimum.at(clearances, cell, distance)
    return EdgeTable(
        reals,
        integers.astype(np.int32),
        reactivity[integers[:, ZONE : ZONE + 2]].max(axis=1),
        currents,
        tuple(int(n) for n in np.r_[counts, 1][:3]),  # type: ignore[arg-type]
        np.searchsorted(cell[order], np.arange(len(centres) + 1)).astype(np.int32),
        edge[order].astype(np.int32),
        (distance[order] - 1e-6).astype(np.float32),
        search_radii.astype(np.float32),
        (clearances - 1e-6).astype(np.float32),
        tuple(float(h) for h in np.r_[half, 1][:3]),  # type: ignore[arg-type]
        tuple(axis in medium.box.periodic_axes for axis in range(3)),  # type: ignore[arg-type]
        reactivity,
        np.array([fates.get(z.name, -1) if isinstance(z, Hole) else -1 for z in zones], np.int32),
        np.array([isinstance(z, Material) and z.in_core for z in zones]),
        np.array([z.energy.constant or 0.0 if isinstance(z, Material) else 0.0 for z in zones]),
        (0.0, -0.5 * (medium.form == "transformed")) if alpha is None else (alpha - 1, 0.0),
    )


def cell_centres(half: Array, counts: tuple[int, ...]) -> tuple[Array, float]:
    """Of the grid, and the distance from each to its cell's corners."""
    axes = [((np.arange(n) + 0.5) / n * 2 - 1) * h for n, h in zip(counts, half, strict=False)]
    centres = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(half))
    return centres, float(np.linalg.norm(half / counts[: len(half)]))


def is_loop(edges: Edges) -> np.ndarray:
    """Straight edges that go round the periodic box and meet nothing else."""
    meeting = np.bincount(
        edges.vertices[edges.acts].ravel() + 1, minlength=edges.vertices.max() + 2
    )
    first, last = edges.vertices.T
    return ~edges.curves.curved & (first == last) & (meeting[first + 1] == 2)


def _edges_in_2d(medium: GeneralMedium) -> tuple[Array, Counts, Array, np.ndarray, Array]:
    edges, loops = medium.edges, is_loop(medium.edges)
    integers = np.full((len(edges), _INTEGERS), NO_CORNER)
    integers[:, ROUND], integers[:, ZONE : ZONE + 2] = edges.curves.curved, edges.sides
    for number, corner in enumerate(medium.corners):
        # A sector lies to the left of a spoke that starts at the corner, and before the next one.
        integers[corner.edges[:-1], CORNER + 3 * corner.ends[:-1]] = number
        integers[corner.edges[1:], CORNER + 1 + corner.ends[1:]] = number
        if any(hole.reactivity for hole in corner.holes):
            integers[corner.edges, AT_SINK + corner.ends] = 1
    integers[loops, CORNER : CORNER + 4] = NO_CORNER
    currents, integers[:, CURRENTS], integers[:, SAMPLES] = _currents(medium)
    edge, shift = edges.images()
    chords = edges.curves.end - edges.curves.start
    # A loop is listed once, three times as long, so that it has no ends to be careful of.
    repeated = loops[edge] & ((shift * chords[edge]).sum(axis=1) != 0)
    edge, shift = edge[~repeated], shift[~repeated]
    curves = edges.curves[edge].shifted(shift)
    curves.start[loops[edge]] -= chords[edge][loops[edge]]
    curves.end[loops[edge]] += chords[edge][loops[edge]]
    lines, half = curves.polylines(), medium.half_sides
    near = shapely.dwithin(lines, shapely.box(*-half, *half), _FAR)
    reals = np.zeros((len(edge), _REALS))
    reals[:, START:NORMAL] = np.hstack([curves.start, curves.end])
    reals[:, NORMAL : NORMAL + 2], reals[:, CENTRE : CENTRE + 2] = curves.normal(0.5), curves.centre
    reals[:, SHRINK:MIDDLE] = np.linalg.inv(curves.axes).reshape(-1, 4)
    reals[:, MIDDLE:SPREAD] = heading(curves.first_angle + curves.sweep / 2)
    reals[:, SPREAD], reals[:, SWEEP] = np.cos(curves.sweep / 2) - 1e-12, curves.sweep
    reals[loops[edge], SWEEP] = 1  # of a flat edge: how many times it is repeated on either side
    return reals[near], integers[edge[near]], currents, lines[near], curves.polyline_error()[near]


def _currents(medium: GeneralMedium) -> tuple[Array, Counts, Counts]:
    """Samples of the current at equal steps along each edge, their offsets and their number."""
    edges, counts = medium.edges, np.zeros(len(medium.edges), dtype=np.int64)
    tables: dict[int, Array] = {}
    for left, right in np.unique(edges.sides[edges.acts], axis=0).tolist():
        sides = medium.zones[right], medium.zones[left]
        if isinstance(sides[0], Hole) or isinstance(sides[1], Hole):
            continue
        if not carries_current(sides[0], sides[1]):
            continue
        chosen = np.flatnonzero(edges.acts & (edges.sides == [left, right]).all(axis=1))
        curves, uniform = edges.curves[chosen], sides[0].uniform and sides[1].uniform
        steps = np.maximum(curves.sweep * 80, 0 if uniform else curves.length * 400)
        counts[chosen] = np.ceil(steps) + 2
        curve, parameter, _ = curves.pieces(counts[chosen])
        parameter *= counts[chosen][curve] / (counts[chosen][curve] - 1)
        points, normals = curves[curve].at(parameter), curves[curve].normal(parameter)
        faces = edges.on_side(chosen[curve], 1, points), edges.on_side(chosen[curve], 0, points)
        along = -(current((sides[0], sides[1]), faces, normals) * to_the_left(normals)).sum(axis=1)
        tables |= dict(
            zip(chosen.tolist(), np.split(along, np.cumsum(counts[chosen])[:-1]), strict=True)
        )
    samples = np.concatenate([np.zeros(0), *(tables[edge] for edge in sorted(tables))])
    return samples, np.cumsum(counts) - counts, counts


def _listing_in_2d(
    centres: Array, radius: float, lines: np.ndarray, chord_errors: Array
) -> tuple[Counts, Counts, Array, Array]:
    if not len(lines):
        return (
            np.zeros(0, np.int64),
            np.zeros(0, np.int64),
            np.zeros(0),
            np.full(len(centres), _FAR),
        )
    tree, points = shapely.STRtree(lines), shapely.points(centres)
    nearest = tree.query_nearest(points, return_distance=True, all_matches=False)[1]
    search_radii = np.minimum(nearest + 3 * radius, _FAR + radius)
    sparse = np.arange(len(points))
    while len(sparse := sparse[search_radii[sparse] < _FAR]):
        found = tree.query(points[sparse], predicate="dwithin", distance=search_radii[sparse])[0]
        sparse = sparse[np.bincount(found, minlength=len(sparse)) < _LISTED]
        search_radii[sparse] = np.minimum(1.5 * search_radii[sparse], _FAR)
    cell, edge = tree.query(points, predicate="dwithin", distance=search_radii + chord_errors.max())
    return (
        cell,
        edge,
        shapely.distance(points[cell], lines[edge]) - chord_errors[edge],
        search_radii,
    )


def _surfaces_in_3d(medium: GeneralMedium) -> tuple[Array, Counts]:
    """A wall is a plane through its CENTRE, with the medium on side 0."""
    half, periodic = medium.half_sides, medium.box.periodic_axes
    background = medium.zone_at(half[None] * (1 - 1e-9))[0]
    steps = product(*([0, -1, 1] if axis in periodic else [0] for axis in range(3)))
    balls = list(product(np.array(list(steps)) * 2 * half, medium.balls))
    walls = [wall for wall in range(len(WALLS)) if wall // 2 not in periodic]
    reals = np.zeros((len(walls) + len(balls), _REALS))
    integers = np.full((len(reals), _INTEGERS), NO_CORNER)
    for row, wall in enumerate(walls):
        axis, inward = wall // 2, 1 - 2 * (wall % 2)
        reals[row, NORMAL + axis], reals[row, CENTRE + axis] = inward, -inward * half[axis]
        integers[row, :CORNER] = False, background, wall
    for row, (shift, ball) in enumerate(balls, len(walls)):
        reals[row, CENTRE:SHRINK] = ball.centre + shift
        reals[row, SHRINK:MIDDLE] = np.eye(2).ravel() / ball.radius
        integers[row, :CORNER] = True, *ball.sides
    integers[:, SAMPLES] = 0
    return reals, integers


def _listing_in_3d(
    centres: Array, radius: float, reals: Array, integers: Counts
) -> tuple[Counts, Counts, Array, Array]:
    parts = []
    for block in np.array_split(np.arange(len(centres)), len(centres) * len(reals) // 10**6 + 1):
        offsets = centres[block, None] - reals[:, CENTRE:SHRINK]
        to_ball = np.abs(np.linalg.norm(offsets, axis=2) - 1 / np.maximum(reals[:, SHRINK], 1e-30))
        to_wall = (offsets * reals[:, NORMAL:CENTRE]).sum(axis=2)
        apart = np.where(integers[:, ROUND], to_ball, to_wall)
        nearest = np.sort(np.pad(apart, ((0, 0), (0, _LISTED + 1)), constant_values=_FAR), axis=1)
        search_radii = np.minimum(np.maximum(nearest[:, 0] + 3 * radius, nearest[:, _LISTED]), _FAR)
        cell, edge = np.nonzero(apart < search_radii[:, None])
        parts.append((block[cell], edge, apart[cell, edge], search_radii))
    cell, edge, distance, search_radii = map(np.concatenate, zip(*parts, strict=True))
    return cell, edge, distance, search_radii
