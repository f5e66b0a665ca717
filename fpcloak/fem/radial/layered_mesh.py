"""Build the mesh of a radial case.

gmsh fills the box and a ball, and the ball's surface is extruded into layers.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError, UnfitMesh
from fpcloak.fem.meshes.generation import box_with_balls
from fpcloak.fem.meshes.simplices import OUTSIDE, SimplexMesh, facets_of, on_any_wall
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.fem.radial.layer_sizes import layer_depths, shared_layer_depths
from fpcloak.fem.radial.polar_cells import CurvedMesh, curved_mesh
from fpcloak.fem.radial.shell_coefficients import ShellCoefficients

# Layers are drawn at least this far apart [L], so that their straight cells have an orientation.
_THINNEST = 1e-11


def generate(coefficients: ShellCoefficients, sizing: Sizing) -> CurvedMesh:
    """Return a radial mesh of these sizes, or a little finer where curving would fold a cell."""
    for _ in range(6):
        try:
            return curved_mesh(_layered_mesh(coefficients, sizing), sizing.scaled)
        except UnfitMesh as error:
            reason = error
        sizing = replace(sizing, scale=0.9 * sizing.scale, clearance=0.7 * sizing.clearance)
    raise ComputationError(f"The case could not be meshed: {reason}.")


def _layered_mesh(coefficients: ShellCoefficients, sizing: Sizing) -> SimplexMesh:
    """Return the straight mesh of a radial case: the box, and the cloak's layers in it."""
    medium = coefficients.medium
    ball_radius = layer_depths(coefficients, sizing, 0)[0] if medium.core == "open" else 0.0
    points, outside, ball = _box_and_ball(sizing, ball_radius)
    parts: list[Any] = [(outside, OUTSIDE, np.zeros(outside.shape))]
    if medium.shells:
        facets, _, neighbour = facets_of(outside)
        surface = facets[(neighbour < 0) & ~on_any_wall(sizing.scaled, points[facets])]
        cloak = layered(points, surface, ball, [coefficients], sizing)
        points, parts = cloak.points, [*parts, (cloak.cells, cloak.shell, cloak.depths)]
    return _assembled(points, parts)


def layered(
    points: Array,
    surface: Counts,
    ball: Counts,
    cloaks: Sequence[ShellCoefficients],
    sizing: Sizing,
) -> SimplexMesh:
    """Return the cloak's cells: layers under its ``surface``, then ``ball`` if the core is open.

    The ball is meshed at the cloak's outer radius, so that the two surfaces match. The layers
    serve all the ``cloaks``, which have the same shells.
    """
    centre, medium = sizing.scaled.centre, cloaks[0].medium
    depths = [shared_layer_depths(cloaks, sizing, index) for index in range(len(medium.shells))]
    vertices, surface = np.unique(surface, return_inverse=True)
    directions = (points[vertices] - centre) / medium.outer_radius
    blocks, above, radius, parts = [points], vertices, medium.outer_radius, []
    for index, shell in reversed(list(enumerate(medium.shells))):
        for top, bottom in zip(depths[index][:0:-1], depths[index][-2::-1], strict=True):
            radius = min(shell.inner + bottom, radius - _THINNEST)
            below = sum(map(len, blocks)) + np.arange(len(vertices))
            blocks.append(centre + radius * directions)
            parts += _split_prisms(below[surface], above[surface], index, bottom, top)
            above = below
    points = np.concatenate(blocks)
    if medium.core == "open":
        inner, ball_radius = np.setdiff1d(ball, vertices), depths[0][0]
        points[inner] = centre + ball_radius / medium.outer_radius * (points[inner] - centre)
        renumbered = np.arange(len(points))
        renumbered[vertices] = above
        ball = renumbered[ball]
        radii = np.linalg.norm(points[ball] - centre, axis=2)
        parts.append((ball, 0, np.where(np.isin(ball, above), ball_radius, radii)))
    return _assembled(points, parts)


def _assembled(points: Array, parts: list[Any]) -> SimplexMesh:
    return SimplexMesh(
        points,
        np.concatenate([cells for cells, _, _ in parts]),
        np.concatenate([np.full(len(cells), shell) for cells, shell, _ in parts]),
        np.concatenate([depth for _, _, depth in parts]),
    )


def _split_prisms(
    below: Counts, above: Counts, shell: int, bottom: float, top: float
) -> list[tuple[Counts, int, Array]]:
    """Cut prisms into simplices. Facets list their vertices in order, so neighbours agree."""
    dimension = below.shape[1]
    parts = []
    for step in range(dimension):
        cells = np.hstack([below[:, : step + 1], above[:, step:]])
        depths = np.where(np.arange(dimension + 1) <= step, bottom, top)
        parts.append((cells, shell, np.broadcast_to(depths, cells.shape)))
    return parts


def _box_and_ball(sizing: Sizing, ball_radius: float) -> tuple[Array, Counts, Counts]:
    """Return gmsh's points, the cells outside the cloak, and those in its ball if it has one."""
    scaled = sizing.scaled
    radius = scaled.radial.outer_radius

    def size(point: list[float], is_in_ball: bool) -> float:
        if not is_in_ball:
            return sizing.size_at(point)
        shrink = ball_radius / radius
        shrunk = scaled.centre + shrink * (np.array(point) - scaled.centre)
        return min(sizing.size_at(point), sizing.size_near_source(shrunk.tolist()) / shrink)

    balls = [(scaled.centre, radius)] if radius > 0 else []
    points, cells, in_ball = box_with_balls(scaled, balls, size, not ball_radius, circle_points=8)
    return points, cells[~in_ball], cells[in_ball]
