"""Mesh a 3D box with lone balls in it, whose cells follow the spheres exactly."""

from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError, UnfitMesh
from fpcloak.fem.general.curved_cells import NONE, GeneralCells, GeneralMesh
from fpcloak.fem.general.meshing.connectivity import connected
from fpcloak.fem.general.meshing.feature_sizes import SizeField
from fpcloak.fem.meshes.generation import box_with_balls
from fpcloak.fem.meshes.simplices import facets_on_wall, facing_pairs, glued_cells, shares_edges
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.model.general.zoned_medium import GeneralMedium

# At scale 1: the angle that a cell spans on a ball, and its growth with the distance from it.
_ANGLE, _GROWTH = 0.6, 0.6


def ball_mesh(sizing: Sizing, most_unknowns: int) -> GeneralMesh:
    """Return a 3D mesh of the given sizes, or a little finer where curving would fold a cell."""
    sizes, medium = SizeField(sizing, most_unknowns // 100), sizing.scaled.case.general
    for attempt in range(5):
        try:
            points, cells = _tetrahedra(sizing, sizes, 0.85**attempt)
            return _curved(points, cells, sizing, medium)
        except UnfitMesh as error:
            reason = error
    raise ComputationError(f"The case could not be meshed: {reason}.")


def _tetrahedra(sizing: Sizing, sizes: SizeField, closeness: float) -> tuple[Array, Counts]:
    """Return gmsh's points and tetrahedra. A ``closeness`` below 1 shrinks those near balls."""
    scaled, balls = sizing.scaled, sizing.scaled.case.general.balls
    half, periodic = scaled.half_sides, np.isin(np.arange(3), scaled.periodic_axes)
    centres, radii = np.array([b.centre for b in balls]), np.array([b.radius for b in balls])

    def size(place: list[float], _: bool) -> float:
        point = np.array(place)
        wanted = sizes(point[None])[0] if sizes.varies else sizing.size_near_source(place)
        wanted = min(wanted, sizes.largest, 0.3)
        if not balls:
            return wanted
        apart = np.abs(point - centres)
        apart = np.where(periodic, np.minimum(apart, 2 * half - apart), apart)
        gaps = np.abs(np.linalg.norm(apart, axis=1) - radii)
        wanted = min(wanted, closeness * sizing.scale * (_ANGLE * radii + _GROWTH * gaps).min())
        # A cell's round side must not bulge through the gap to the next ball or wall.
        nearest, second = np.sort(np.r_[gaps, half - np.abs(point)])[:2]
        neck = closeness * np.sqrt(radii[gaps.argmin()] * (nearest + second + 1e-9)) + gaps.min()
        return float(min(wanted, neck))

    return box_with_balls(scaled, [(b.centre, b.radius) for b in balls], size)[:2]


def _curved(points: Array, cells: Counts, sizing: Sizing, medium: GeneralMedium) -> GeneralMesh:
    """Return the mesh with its cells zoned and curved onto the balls, and its holes removed."""
    scaled, corners = sizing.scaled, points[cells]
    zone = np.full(len(cells), medium.zone_at(scaled.half_sides[None] * (1 - 1e-9))[0])
    # Each ball, from the largest: which corners of each cell are on it, and which cells are in it.
    surfaces = []
    for number, ball in sorted(enumerate(medium.balls), key=lambda each: -each[1].radius):
        levels = np.linalg.norm(points - ball.centre, axis=1)[cells] / ball.radius - 1
        inside = (levels < 1e-7).all(axis=1)
        zone[inside] = ball.sides[0]
        surfaces.append((number, ball, np.abs(levels) < 1e-7, inside))
    shapes = GeneralCells.straight(corners - scaled.centre, zone)
    beyond, edge, side = np.full((3, *cells.shape), NONE)
    used = np.zeros(len(cells), dtype=np.int64)
    for number, ball, on_ball, inside in surfaces:
        if on_ball.all(axis=1).any():  # curving would flatten it along the edge between two sides
            raise UnfitMesh("a cell has all its corners on a ball")
        cell, facet = facing_pairs(cells, on_ball.sum(axis=1, keepdims=True) - on_ball == 3)
        is_surface = inside[cell[:, 0]] != inside[cell[:, 1]]
        cell, facet = cell[is_surface].ravel(), facet[is_surface].ravel()
        beyond[cell, facet] = np.where(inside[cell], ball.sides[1], ball.sides[0])
        edge[cell, facet], side[cell, facet] = number, ~inside[cell]
        if ball.resistances.any():
            shapes.resistance[cell, facet] = np.where(inside[cell], *ball.resistances)
        triangles = cells[cell][np.arange(4) != facet[:, None]].reshape(-1, 3)
        near = np.flatnonzero(on_ball.sum(axis=1) > 1)
        bent = shares_edges(cells[near], triangles)
        chords = ((corners[near, :, None] - corners[near, None]) ** 2).sum(axis=3) / ball.radius**2
        shapes.bends[near, used[near]] = bent * chords
        shapes.centres[near, used[near]] = ball.centre - corners[near, 0]
        used[near] += 1
    for wall, (name, kind) in enumerate(scaled.case.box.walls.items()):
        if kind != "periodic":
            beyond[facets_on_wall(scaled, name, corners)] = wall
    kept = np.isnan(medium.reactivities)[zone]
    shapes = replace(shapes, beyond=beyond, edge=edge, side=side)[kept]
    if shapes.folded().any():
        raise UnfitMesh("a cell folds when its side is curved onto a ball")
    return connected(shapes, glued_cells(points, cells[kept], scaled), scaled)
