"""Hold a mesh as plain arrays, and answer questions about its simplices and their connectivity."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations, permutations, product

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import UnfitMesh
from fpcloak.model.scaled import ScaledCase

OUTSIDE = -1
# Vertices nearer than this [L] to a wall are on it.
ON_WALL = 1e-10


@dataclass(frozen=True, eq=False)
class SimplexMesh:
    """A simplex mesh has triangles or tetrahedra [L], with vertices on every interface.

    ``depths`` are those of each cell's corners in its shell. They stay exact in layers that are
    too thin for ``points`` to resolve.
    """

    points: Array  # [vertex][axis]
    cells: Counts  # [cell][corner]
    shell: Counts  # [cell], or OUTSIDE
    depths: Array  # [cell][corner]


def barycentric(reference: Array) -> Array:
    """Return the weight of each corner in reference points […][axis], as […][corner]."""
    return np.concatenate([1 - reference.sum(-1, keepdims=True), reference], axis=-1)


def fold_probes(dimension: int) -> Array:
    """Return the reference points where a curved cell folds first: near corners and mid-edges."""
    corners = np.vstack([np.zeros(dimension), np.eye(dimension)])
    middles = (corners[:, None] + corners)[np.triu_indices(dimension + 1)] / 2
    return 0.94 * middles + 0.06 * corners.mean(axis=0)


def reference_by_newton(step_from: Callable[[Array], Array], points: Array, steps: int) -> Array:
    """Return the reference coordinates of one point for each cell, or NaN if they are far outside.

    ``step_from`` gives Newton's step from reference points [cell][1][axis].
    """
    count, dimension = points.shape
    reference = np.full((count, 1, dimension), 1 / (dimension + 1))
    for _ in range(steps):
        step = step_from(reference)
        reference = np.clip(reference + step, -0.5, 1.5)
    return np.where(np.abs(step).max(axis=2) < 1e-6, reference[:, 0], np.nan)


def facet_corners(count: int) -> Counts:
    """Return the corners of each facet of a simplex with so many. Facet k is opposite corner k."""
    return np.array([np.delete(np.arange(count), facet) for facet in range(count)])


def facing_pairs(cells: Counts, among: Flags | bool = True) -> tuple[Counts, Counts]:
    """Return the two cells [pair][side] that share each inner facet, and its number in each.

    Only the facets that ``among`` marks as [cell][facet] are paired.
    """
    count, places = cells.shape[1], np.flatnonzero(np.broadcast_to(among, cells.shape))
    facets = np.sort(cells[:, facet_corners(count)].reshape(-1, count - 1)[places], axis=1)
    order = np.lexsort(facets.T[::-1])
    twin = np.flatnonzero((facets[order[1:]] == facets[order[:-1]]).all(axis=1))
    return np.divmod(places[order[np.column_stack([twin, twin + 1])]], count)


def shares_edges(cells: Counts, facets: Counts) -> Flags:
    """Return which edges of the cells belong to one of the facets, as [cell][corner][corner]."""
    count = max(cells.max(initial=0), facets.max(initial=0)) + 1
    of_cells, of_facets = (each[:, :, None] * count + each[:, None] for each in (cells, facets))
    return np.isin(of_cells, of_facets)


def facets_of(cells: Counts) -> tuple[Counts, Counts, Counts]:
    """Return each facet once, and the cells on its two sides. On the boundary the second is −1."""
    corners = cells.shape[1]
    every = np.sort(cells[:, list(combinations(range(corners), corners - 1))], axis=2)
    every = every.reshape(-1, corners - 1)
    order = np.lexsort(every.T)
    every, owner = every[order], order // corners
    repeated = np.r_[(every[1:] == every[:-1]).all(axis=1), False]
    if (repeated[1:] & repeated[:-1]).any():
        raise UnfitMesh("some cells overlap or are listed twice. Mesh each region once")
    first = np.flatnonzero(~np.r_[False, repeated[:-1]])
    return every[first], owner[first], np.where(repeated[first], np.roll(owner, -1)[first], -1)


def on_wall(scaled: ScaledCase, wall: str, points: Array) -> Flags:
    """Return which points [L] lie on the named wall."""
    axis, level = scaled.plane(wall)
    return np.abs(points[..., axis] - level) < ON_WALL


def facets_on_wall(scaled: ScaledCase, wall: str, corners: Array) -> tuple[Counts, Counts]:
    """Return the cells with a facet on the wall, and the corner of each that is off it."""
    touching = on_wall(scaled, wall, corners)
    cells = np.flatnonzero(touching.sum(axis=1) == scaled.dimension)
    return cells, touching[cells].argmin(axis=1)


def on_any_wall(scaled: ScaledCase, facet_points: Array) -> Flags:
    """Return which facets have all their corners on one wall of the box."""
    walls = scaled.case.box.walls
    return np.any([on_wall(scaled, wall, facet_points).all(axis=1) for wall in walls], axis=0)


def glued_cells(points: Array, cells: Counts, scaled: ScaledCase) -> Counts:
    """Return the cells with the vertices of opposite periodic walls identified."""
    names = list(scaled.case.box.walls)
    target = np.arange(len(points))
    for axis in scaled.periodic_axes:
        walls = names[2 * axis : 2 * axis + 2]
        low, high = (np.flatnonzero(on_wall(scaled, wall, points)) for wall in walls)
        partner = np.arange(len(points))
        partner[high] = low[_nearest(np.delete(points, axis, axis=1), low, high, walls)]
        _check_facets_match(cells, partner, low, high, walls)
        target = partner[target]
        # Two edges with the same ends would be taken for one.
        if np.ptp(points[cells, axis], axis=1).max() >= scaled.half_sides[axis] * 0.9999:
            raise UnfitMesh(
                f"a cell spans half the periodic box from {walls[0]} to {walls[1]}. Refine it"
            )
    return np.unique(target[cells], return_inverse=True)[1].reshape(cells.shape)


def _mismatch(walls: list[str], detail: str) -> UnfitMesh:
    return UnfitMesh(
        f"the {walls[0]} and {walls[1]} sides do not match periodically: {detail}. "
        "Tie them with gmsh's Periodic command, or make those walls reflecting"
    )


def _nearest(along: Array, low: Counts, high: Counts, walls: list[str]) -> Counts:
    """Return the index in ``low`` of the vertex opposite each of ``high``, or refuse the mesh."""
    if len(low) != len(high):
        raise _mismatch(walls, f"they have {len(low)} and {len(high)} vertices")
    blocks = np.array_split(along[high], len(high) // 500 + 1)
    nearest = np.concatenate(
        [np.abs(block[:, None] - along[low]).max(axis=2).argmin(axis=1) for block in blocks]
    )
    if np.abs(along[high] - along[low[nearest]]).max() > 1e-7:
        raise _mismatch(walls, "their vertices are not opposite each other")
    return nearest


def _check_facets_match(
    cells: Counts, partner: Counts, low: Counts, high: Counts, walls: list[str]
) -> None:
    """Refuse a mesh whose facets differ between two opposite periodic walls."""

    def facets(vertices: Counts) -> set[tuple[int, ...]]:
        member = np.isin(cells, vertices)
        touching = member.sum(axis=1) == cells.shape[1] - 1
        corners = cells[touching][member[touching]].reshape(-1, cells.shape[1] - 1)
        return set(map(tuple, np.sort(partner[corners], axis=1).tolist()))

    if facets(low) != facets(high):
        raise _mismatch(walls, "their faces differ")


@cache
def subdivision(dimension: int, divisions: int) -> tuple[Array, Counts]:
    """Return lattice points of the reference simplex, and the small simplices between them."""
    # The simplex is the part of a cube with descending coordinates, which Kuhn's simplices tile.
    lattice = [
        point
        for point in product(range(divisions + 1), repeat=dimension)
        if list(point) == sorted(point, reverse=True)
    ]
    number = {point: index for index, point in enumerate(lattice)}
    pieces = []
    for start, order in product(lattice, permutations(np.eye(dimension, dtype=int).tolist())):
        path = [tuple(point) for point in np.cumsum([start, *order], axis=0).tolist()]
        if all(point in number for point in path):
            pieces.append([number[point] for point in path])
    return -np.diff(lattice, append=0) / divisions, np.array(pieces)
