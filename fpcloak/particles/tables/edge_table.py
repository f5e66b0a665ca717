"""This module tabulates the edges and walls, with a grid that lists those near each place."""

from itertools import product
from typing import Any, NamedTuple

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
from fpcloak.model.general.zones import Hole
from fpcloak.model.geometry.curves import heading, to_the_left
from fpcloak.model.terms import DECAY
from fpcloak.particles.tables.corner_table import NO_CORNER, CornerTable
from fpcloak.particles.tables.step_limits import StepLimits

# One row of EDGE, as a kernel sees it: ``edge.zones[1]``.
type Edge = Any

# An edge is flat or round. Its side 0 is its left, or the inside of a round one. Fields that are
# read together stand together.
EDGE = np.dtype(
    [
        ("zones", np.int32, 2),  # [side]
        ("is_round", bool),
        ("is_mirror", bool),  # flat and reflecting
        ("is_membrane", bool),
        ("has_corners", bool),
        ("marks", np.uint8),
        ("is_loop", bool),  # flat, round the periodic box, and listed three times as long
        ("start", float, 2),
        ("end", float, 2),
        ("normal", float, 3),  # of a flat one, into side 0
        ("reactivity", float),  # of the hole on one side, or −1
        # A flat one goes through its centre. A round one is the unit sphere in the coordinates
        # inverse_axes·(x − centre). In 2D it is the arc of the angle ``sweep`` about ``middle``.
        ("centre", float, 3),
        ("cos_half_sweep", float),
        ("inverse_axes", float, 4),
        ("middle", float, 2),
        ("resistances", float, 2),  # [side], of a membrane
        ("triggers", np.float32, 2),  # [start, end]: the squared distance within which to hop
        ("end_shares", np.float32, 2),  # [start, end]: of the way there that a step may span
        ("first_current", np.int32),  # its samples in ``currents``
        ("current_count", np.int32),
        ("corners", np.int32, 4),  # [start, end][side]
        ("sweep", float),
    ],
    align=True,
)
ZONE = np.dtype(
    [
        ("reactivity", float),  # κ of a hole, and −1 in a medium
        ("fate", np.int32),  # of a particle that a hole takes
        ("in_core", bool),
    ],
    align=True,
)
# A list has the edges of a zone by their distance from a cell's centre, out to a search radius.
LIST = np.dtype(
    {
        "names": ["first_entry", "distance", "search_radius"],
        "formats": [np.int32, np.float32, np.float32],
        "itemsize": 16,
    },
    align=True,
)
ENTRY = np.dtype(
    {
        "names": ["edge", "next_entry", "next_distance"],
        "formats": [np.int32, np.int32, np.float32],
        "itemsize": 16,
    },
    align=True,
)
# The marks of an edge that touches a core, and of a radial cloak's rim.
OF_CORE, OF_CLOAK = 1, 2
NO_DECAY = -1
ABSORBING = 1e200  # as a reactivity
_SEALED = 1e100  # as a resistance
_END_OF_LIST, _MOST_LISTS = 1e30, 2**20
# A cell lists at least this many edges, if there are any within the distance.
_LISTED, _FAR = 4, 0.6
# The grid depends on these fields alone, so the variants of a case can share its lists.
_OF_OUTLINES = ("zones", "start", "end", "normal", "centre", "inverse_axes", "middle", "sweep")
_last_grid: dict[tuple[Any, ...], tuple[NDArray[Any], NDArray[Any]]] = {}


class EdgeTable(NamedTuple):
    """The *geometry* of a medium: its edges, its zones, and a grid to find the nearby edges."""

    edges: NDArray[Any]  # of EDGE
    zones: NDArray[Any]  # of ZONE
    decay_fate: int  # or NO_DECAY
    currents: NDArray[np.float32]  # along each edge, in units of the share on side 1
    # The share of a side is D_nn and det D to these powers, times e^(−U).
    powers: tuple[float, float]
    half_sides: tuple[float, ...]
    periodic: tuple[bool, ...]
    counts: tuple[int, ...]  # of the grid's cells along each axis
    slots: int  # a power of two. Zones share a list if they are the same modulo this
    lists: NDArray[Any]  # [cell][slot], of LIST
    entries: NDArray[Any]  # of ENTRY


def tabulate_edges(
    medium: GeneralMedium,
    sinks: tuple[str, ...],
    corners: CornerTable | None = None,
    limits: StepLimits | None = None,
) -> EdgeTable:
    """Return the table of the edges. Fixed steps need neither ``corners`` nor ``limits``."""
    dimension, half = medium.box.dimension, medium.half_sides
    if dimension == 2:
        edges, currents, lines, chord_errors = _edges_in_2d(medium)
    else:
        edges, currents = _surfaces_in_3d(medium), np.zeros(0)
    zones = _zones(medium, sinks)
    _describe(edges, zones, medium)
    if corners and len(corners.discs):
        triggers = np.append(corners.discs["trigger"], 0)[edges["corners"]]
        edges["triggers"] = 1.001 * triggers.reshape(-1, 2, 2).max(axis=2) ** 2
    if corners and limits and dimension == 2:
        edges["end_shares"] = _end_shares(medium, edges, corners, limits)

    density = np.clip(3 * len(edges) ** (1 / dimension), *{2: (32, 300), 3: (16, 24)}[dimension])
    counts = np.ceil(2 * half * max(density / np.prod(2 * half) ** (1 / dimension), 4))
    slots = 2 ** int(np.log2(min(2 * len(zones) - 1, max(_MOST_LISTS // int(counts.prod()), 1))))
    key = (half.tobytes(), slots, *(edges[name].tobytes() for name in _OF_OUTLINES))
    if (grid := _last_grid.get(key)) is None:
        centres, radius = cell_centres(half, tuple(counts))
        if dimension == 2:
            listing = _listing_in_2d(centres, radius, lines, chord_errors)
        else:
            listing = _listing_in_3d(centres, radius, edges)
        cell, edge, distance, search_radii = listing
        homes = cell[:, None] * slots + edges["zones"][edge] % slots
        grid = _linked(homes, edge, distance, len(centres) * slots)
        grid[0]["search_radius"] = np.repeat(search_radii, slots)
        _last_grid.clear()
        _last_grid[key] = grid
    lists, entries = grid

    if (alpha := alpha_of(medium.form)) is None:
        powers = (0.0, -0.5 if medium.form == "transformed" else 0.0)
    else:
        powers = (alpha - 1, 0.0)
    return EdgeTable(
        edges=edges if len(edges) else np.zeros(1, EDGE),  # for a pack to look at
        zones=zones,
        decay_fate=fates_of(sinks)[DECAY] if medium.decays else NO_DECAY,
        currents=currents.astype(np.float32),
        powers=powers,
        half_sides=tuple(float(h) for h in np.r_[half, 1][:3]),
        periodic=tuple(axis in medium.box.periodic_axes for axis in range(3)),
        counts=tuple(int(n) for n in np.r_[counts, 1][:3]),
        slots=slots,
        lists=lists,
        entries=entries,
    )


def _describe(edges: NDArray[Any], zones: NDArray[Any], medium: GeneralMedium) -> None:
    """Fill in the reactivity, flags and marks of the ``edges``, which follow from other fields."""
    edges["reactivity"] = zones["reactivity"][edges["zones"]].max(axis=1)
    edges["is_mirror"] = (edges["reactivity"] == 0) & ~edges["is_round"]
    edges["is_membrane"] = edges["resistances"].sum(axis=1) > 0
    edges["has_corners"] = (edges["corners"][:, :2] != NO_CORNER).any(axis=1)
    cloaks = [zone for zone, material in medium.materials.items() if material.radial]
    edges["marks"] = OF_CORE * zones["in_core"][edges["zones"]].any(axis=1)
    edges["marks"][np.isin(edges["zones"][:, 0], cloaks)] |= OF_CLOAK


def _end_shares(
    medium: GeneralMedium, edges: NDArray[Any], corners: CornerTable, limits: StepLimits
) -> Array:
    """Return the share of the way to each end [edge][start, end] that a step at an edge spans."""
    at_ends = edges["corners"].reshape(-1, 2, 2)  # NO_CORNER picks what is appended
    on_sink = np.array([*(corner.on_sink for corner in medium.corners), False])[at_ends].any(axis=2)
    is_beside_sink = on_sink & (edges["reactivity"] < ABSORBING)[:, None]
    usual = np.where(is_beside_sink, 2 * limits.sink, limits.corner)
    return np.minimum(usual, np.append(corners.discs["neck_share"], 1)[at_ends].min(axis=2))


def _linked(
    homes: Counts, edges: Counts, distances: Array, count: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return ``count`` linked lists of edges, each in order of distance, and their entries.

    ``homes`` [item][side] names the two lists that each item goes in.
    """
    differ = homes[:, 0] != homes[:, 1]
    items = np.r_[np.arange(len(homes)), np.flatnonzero(differ)]
    home = np.r_[homes[:, 0], homes[differ, 1]]
    order = np.lexsort([distances[items], home])
    home, items = home[order], items[order]
    distances = np.r_[distances[items] - 1e-6, _END_OF_LIST]
    lists, entries = np.zeros(count, LIST), np.zeros(len(items) + 1, ENTRY)
    used, firsts = np.unique(home, return_index=True)
    lists["first_entry"] = len(items)
    lists["first_entry"][used] = firsts
    following = np.arange(1, len(items) + 2)
    following[np.r_[np.diff(home, append=-1) != 0, True]] = len(items)
    entries["edge"][:-1], entries["next_entry"] = edges[items], following
    lists["distance"], entries["next_distance"] = (
        distances[lists["first_entry"]],
        distances[following],
    )
    return lists, entries


def _zones(medium: GeneralMedium, sinks: tuple[str, ...]) -> NDArray[Any]:
    """Return the rows of ``ZONE`` for all zones of a medium."""
    rows, fates = np.zeros(len(medium.zones), ZONE), fates_of(sinks)
    rows["reactivity"] = np.nan_to_num(medium.reactivities, nan=-1.0, posinf=ABSORBING)
    for row, zone in zip(rows, medium.zones, strict=True):
        if isinstance(zone, Hole):
            row["fate"] = fates.get(zone.name, -1)
        else:
            row["fate"], row["in_core"] = -1, zone.in_core
    return rows


def cell_centres(half: Array, counts: tuple[int, ...]) -> tuple[Array, float]:
    """Return the centres of the grid's cells, and the distance from a centre to its corners."""
    axes = [((np.arange(n) + 0.5) / n * 2 - 1) * h for n, h in zip(counts, half, strict=False)]
    centres = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(half))
    return centres, float(np.linalg.norm(half / counts[: len(half)]))


def _is_loop(edges: Edges) -> np.ndarray:
    """Return which edges are straight, go round the periodic box, and meet nothing else."""
    meeting = np.bincount(
        edges.vertices[edges.acts].ravel() + 1, minlength=edges.vertices.max() + 2
    )
    first, last = edges.vertices.T
    return ~edges.curves.curved & (first == last) & (meeting[first + 1] == 2)


def _edges_in_2d(medium: GeneralMedium) -> tuple[NDArray[Any], Array, np.ndarray, Array]:
    """Return the table's rows for the edges of a 2D medium and their near periodic images.

    After them come the samples of the currents, each row's polyline, and that polyline's error.
    """
    edges, loops = medium.edges, _is_loop(medium.edges)
    rows = np.zeros(len(edges), EDGE)
    rows["is_round"], rows["is_loop"], rows["zones"] = edges.curves.curved, loops, edges.sides
    rows["corners"], rows["resistances"] = NO_CORNER, np.minimum(edges.resistances, _SEALED)
    for number, corner in enumerate(medium.corners):
        # A sector lies to the left of a spoke that starts at the corner, and before the next one.
        spokes, ends = corner.edges, corner.ends
        rows["corners"][spokes[:-1], 3 * ends[:-1]] = number
        rows["corners"][spokes[1:], 1 + ends[1:]] = number
    rows["corners"][loops] = NO_CORNER
    currents, rows["first_current"], rows["current_count"] = _currents(medium)

    edge, shift = edges.images()
    chords = edges.curves.end - edges.curves.start
    # A loop is listed once, three times as long, so that it has no ends to be careful of.
    repeated = loops[edge] & ((shift * chords[edge]).sum(axis=1) != 0)
    edge, shift = edge[~repeated], shift[~repeated]
    rows, curves = rows[edge], edges.curves[edge].shifted(shift)
    curves.start[loops[edge]] -= chords[edge][loops[edge]]
    curves.end[loops[edge]] += chords[edge][loops[edge]]
    rows["start"], rows["end"] = curves.start, curves.end
    is_round = rows["is_round"][:, None]
    rows["normal"][:, :2] = np.where(is_round, 0, curves.normal(0.5))
    rows["centre"][:, :2] = np.where(is_round, curves.centre, curves.start)
    rows["inverse_axes"] = np.where(is_round, np.linalg.inv(curves.axes).reshape(-1, 4), 0)
    rows["middle"] = heading(curves.first_angle + curves.sweep / 2)
    rows["cos_half_sweep"], rows["sweep"] = np.cos(curves.sweep / 2) - 1e-12, curves.sweep

    lines, half = curves.polylines(), medium.half_sides
    near = shapely.dwithin(lines, shapely.box(*-half, *half), _FAR)
    return rows[near], currents, lines[near], curves.polyline_error()[near]


def _currents(medium: GeneralMedium) -> tuple[Array, Counts, Counts]:
    """Return samples of the current at equal steps along all edges, in one array.

    After it come the index of each edge's first sample, and the number of its samples.
    """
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
    """Return the nearby pairs of a cell and an edge, their distances, and the search radii."""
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


def _surfaces_in_3d(medium: GeneralMedium) -> NDArray[Any]:
    """Return the table's rows for the walls and balls of a 3D medium, with periodic images.

    A wall is a plane through its centre, with the medium on side 0.
    """
    half, periodic = medium.half_sides, medium.box.periodic_axes
    background = medium.zone_at(half[None] * (1 - 1e-9))[0]
    steps = product(*([0, -1, 1] if axis in periodic else [0] for axis in range(3)))
    balls = list(product(np.array(list(steps)) * 2 * half, medium.balls))
    walls = [wall for wall in range(len(WALLS)) if wall // 2 not in periodic]
    rows = np.zeros(len(walls) + len(balls), EDGE)
    rows["corners"] = NO_CORNER
    for row, wall in zip(rows, walls, strict=False):
        axis, inward = wall // 2, 1 - 2 * (wall % 2)
        row["normal"][axis], row["centre"][axis] = inward, -inward * half[axis]
        row["zones"] = background, wall
    for row, (shift, ball) in zip(rows[len(walls) :], balls, strict=True):
        row["is_round"], row["zones"] = True, ball.sides
        row["resistances"] = np.minimum(ball.resistances, _SEALED)
        row["centre"], row["inverse_axes"] = ball.centre + shift, np.eye(2).ravel() / ball.radius
    return rows


def _listing_in_3d(
    centres: Array, radius: float, edges: NDArray[Any]
) -> tuple[Counts, Counts, Array, Array]:
    """Return the nearby pairs of a cell and a surface, their distances, and the search radii."""
    parts, radii = [], 1 / np.maximum(edges["inverse_axes"][:, 0], 1e-30)
    for block in np.array_split(np.arange(len(centres)), len(centres) * len(edges) // 10**6 + 1):
        offsets = centres[block, None] - edges["centre"]
        to_ball = np.abs(np.linalg.norm(offsets, axis=2) - radii)
        to_wall = (offsets * edges["normal"]).sum(axis=2)
        apart = np.where(edges["is_round"], to_ball, to_wall)
        nearest = np.sort(np.pad(apart, ((0, 0), (0, _LISTED + 1)), constant_values=_FAR), axis=1)
        search_radii = np.minimum(np.maximum(nearest[:, 0] + 3 * radius, nearest[:, _LISTED]), _FAR)
        cell, edge = np.nonzero(apart < search_radii[:, None])
        parts.append((block[cell], edge, apart[cell, edge], search_radii))
    cell, edge, distance, search_radii = map(np.concatenate, zip(*parts, strict=True))
    return cell, edge, distance, search_radii
