"""Hold a mesh as plain arrays, and answer questions about its connectivity."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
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


def on_wall(scaled: ScaledCase, wall: str, points: Array) -> NDArray[np.bool_]:
    """Return which points [L] lie on the named wall."""
    axis, level = scaled.plane(wall)
    return np.abs(points[..., axis] - level) < ON_WALL


def facets_on_wall(scaled: ScaledCase, wall: str, corners: Array) -> tuple[Counts, Counts]:
    """Return the cells with a facet on the wall, and the corner of each that is off it."""
    touching = on_wall(scaled, wall, corners)
    cells = np.flatnonzero(touching.sum(axis=1) == scaled.dimension)
    return cells, touching[cells].argmin(axis=1)


def on_any_wall(scaled: ScaledCase, facet_points: Array) -> NDArray[np.bool_]:
    """Return which facets have all their corners on one wall of the box."""
    walls = scaled.case.box.walls
    return np.any([on_wall(scaled, wall, facet_points).all(axis=1) for wall in walls], axis=0)


def glued_cells(mesh: SimplexMesh, scaled: ScaledCase) -> Counts:
    """Return the cells with the vertices of opposite periodic walls identified."""
    names = list(scaled.case.box.walls)
    target = np.arange(len(mesh.points))
    for axis in scaled.periodic_axes:
        walls = names[2 * axis : 2 * axis + 2]
        low, high = (np.flatnonzero(on_wall(scaled, wall, mesh.points)) for wall in walls)
        partner = np.arange(len(mesh.points))
        partner[high] = low[_nearest(np.delete(mesh.points, axis, axis=1), low, high, walls)]
        _check_facets_match(mesh.cells, partner, low, high, walls)
        target = partner[target]
        # Two edges with the same ends would be taken for one.
        if np.ptp(mesh.points[mesh.cells, axis], axis=1).max() >= scaled.half_sides[axis] * 0.9999:
            raise UnfitMesh(
                f"a cell spans half the periodic box from {walls[0]} to {walls[1]}. Refine it"
            )
    return np.unique(target[mesh.cells], return_inverse=True)[1].reshape(mesh.cells.shape)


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
