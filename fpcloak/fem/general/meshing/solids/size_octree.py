"""Gather the cell sizes that solids need, and hand them to gmsh as an octree."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.fem.general.meshing.solids.quadrics import Quadric
from fpcloak.model.general.zoned_medium import GeneralMedium

# Far from a place that needs small cells, they grow by this much for each unit of distance.
_GROWTH = 0.8
# The gap beside a curved triangle is at least this many times its rise above its chords.
_GAP_PER_RISE = 3.0
# Triangles at a gap are halved up to so many times, unless there are too many of them: along a line
# of contact, where smaller ones fit no better, or all over a thin shell.
_HALVINGS, _MOST_ON_A_LINE, _MOST_IN_A_SHELL = 6, 100, 20_000
# The corners of a cube, in the order of gmsh's hexahedron.
_CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


@dataclass(frozen=True, eq=False)
class SolidSizes:
    """These are the medium's own sizes, and ``requests`` for smaller ones: x, y, z and a size."""

    of_medium: Callable[[Array], Array]
    bounds: Array  # [lowest, highest][axis], round the medium
    half_sides: Array
    periodic: list[int]
    most_cells: int
    requests: Array

    def _evaluator(self) -> Callable[[Array], Array]:
        # With size/growth as a fourth coordinate, the nearest request is the one that asks least.
        periods = np.full(4, 1e3)
        periods[self.periodic] = 2 * self.half_sides[self.periodic]
        lifted = self.requests / [1, 1, 1, _GROWTH] % periods % periods
        tree = KDTree(lifted, boxsize=periods)

        def sizes(points: Array) -> Array:
            lowered = np.c_[points, np.zeros(len(points))]
            return np.minimum(_GROWTH * tree.query(lowered, eps=0.05)[0], self.of_medium(points))

        return sizes

    def hand_to(self, gmsh: Any) -> int:
        """Give gmsh the sizes at the corners of cubes about as large as the cells, as a view."""
        sizes, extents = self._evaluator(), np.ptp(self.bounds, axis=0)
        counts = np.ceil(4 * extents / extents.max()).astype(np.int64)
        # A margin keeps the walls, and the bulges of curved faces, inside the cubes.
        origin, sides = self.bounds[0] - 0.02 * extents, 1.04 * extents / counts
        cubes, leaves = np.indices(counts.tolist()).reshape(3, -1).T, []
        while len(cubes):
            corners = cubes[:, None] + _CUBE
            distinct, number = _distinct_rows(corners.reshape(-1, 3))
            values = sizes(origin + sides * distinct)[number].reshape(-1, 8)
            is_fine = sides.max() < np.maximum(1.3 * values.min(axis=1), 1e-6)
            places = (origin + sides * corners[is_fine]).mT.reshape(-1, 24)
            leaves.append(np.c_[places, values[is_fine]])
            cubes, sides = (2 * cubes[~is_fine, None] + _CUBE).reshape(-1, 3), sides / 2
            if len(cubes) + sum(map(len, leaves)) > 2 * self.most_cells:
                raise self._too_fine()
        view, data = gmsh.view.add("sizes"), np.vstack(leaves)
        gmsh.view.addListData(view, "SH", len(data), data.ravel())
        return view

    def _too_fine(self) -> InputError:
        if 4 * self.half_sides[self.periodic].min(initial=np.inf) < self.half_sides.max():
            cause = "Four cells must fit across each period of the box"
            remedy = "lengthen the shortest period, or make its walls reflecting"
        else:
            cause = "The cells must follow all fine detail of the solids"
            remedy = "raise fem.mesh_size, or simplify the solids"
        return InputError(
            f"{cause}, which takes more than fem.max_unknowns even at the lowest degree. Raise "
            f"that limit, {remedy}."
        )


def follow_view(gmsh: Any, view: int) -> None:
    """Have the current model take its cell sizes from a view."""
    field = gmsh.model.mesh.field
    field.setNumber(tag := field.add("PostView"), "ViewTag", view)
    field.setAsBackgroundMesh(tag)


def _distinct_rows(rows: Counts) -> tuple[Counts, Counts]:
    order = np.lexsort(rows.T)
    is_new = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1)]
    number = np.empty(len(rows), dtype=np.int64)
    number[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], number


def requests_of_edges(points: Array, ends: Counts) -> Array:
    """Return a request at each vertex for the mean length of its edges, which ignores slivers."""
    lengths = np.repeat(np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1), 2)
    used, number = np.unique(ends.ravel(), return_inverse=True)
    return np.c_[points[used], 1.3 * np.bincount(number, lengths) / np.bincount(number)]


def requests_of_arcs(ends: Array, middles: Array, angle: float) -> Array:
    """Return requests for pieces of arcs, from their [arc][end][axis], that turn by ``angle``."""
    lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    turns = 4 * np.arctan2(2 * np.linalg.norm(middles - ends.mean(axis=1), axis=1), lengths)
    sizes = np.tile(angle * lengths / np.maximum(turns, 1e-9), 3)
    return np.c_[np.vstack([ends[:, 0], middles, ends[:, 1]]), sizes.clip(1e-6, 1)]


def requests_of_quadric(
    quadric: Quadric,
    corners: Array,
    sides: Counts,
    medium: GeneralMedium,
    angle: float,
) -> Array:
    """Return requests on triangles of a quadric, for its curvature and for the gaps beside it.

    ``sides`` are the zones [triangle][inside, outside]. Where another zone comes so near that the
    curved triangle might reach it, the triangle is cut into four.
    """
    found, is_hole = [], ~np.isnan(medium.reactivities)
    for halvings in range(_HALVINGS + 1):
        middles = quadric.onto(corners.mean(axis=1))
        normals = quadric.normals(middles)
        rises = np.abs(((middles[:, None] - corners) * normals[:, None]).sum(axis=2)).mean(axis=1)
        steps = _GAP_PER_RISE * np.multiply.outer(rises, np.outer([0.1, 0.4, 1.0], [-1, 1]))
        probes = middles[:, None, None] + steps[..., None] * normals[:, None, None]
        zones = medium.zone_at(probes.reshape(-1, 3)).reshape(steps.shape)
        # A part of a triangle may lie beyond the rim of its face, where other zones are no gap.
        beside = middles[:, None] + 2e-6 * np.stack([-normals, normals], axis=1)
        is_on_face = (medium.zone_at(beside.reshape(-1, 3)).reshape(-1, 2) == sides).all(axis=1)
        is_other = (zones != sides[:, None]) & ~(is_hole[zones] & is_hole[sides[:, None]])
        is_narrow = is_other.any(axis=(1, 2)) & is_on_face & (rises > 1e-6)
        lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)
        sizes = angle * quadric.radian(middles)
        found.append(np.c_[middles, np.minimum(sizes, 1.2 * lengths if halvings else np.inf)])
        is_shell = is_narrow.mean() > 0.75
        if halvings > 1 and is_narrow.sum() > (_MOST_IN_A_SHELL if is_shell else _MOST_ON_A_LINE):
            is_narrow[:] = False
        if not (is_split := is_narrow | (lengths > 1.6 * sizes)).any():
            break
        corners = corners[is_split]
        six = np.concatenate([corners, quadric.onto((corners + np.roll(corners, -1, 1)) / 2)], 1)
        corners = six[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(-1, 3, 3)
        sides = np.repeat(sides[is_split], 4, axis=0)
    return np.vstack(found)
