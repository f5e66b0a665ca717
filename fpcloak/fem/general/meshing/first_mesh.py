"""Make the first triangulation of a 2D medium by gmsh, or adopt the user's own."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts
from fpcloak.errors import UnfitMesh
from fpcloak.fem.general.curved_cells import NONE
from fpcloak.fem.general.meshing.connectivity import fans
from fpcloak.fem.general.meshing.outlines import Segments, segments_of
from fpcloak.fem.general.meshing.triangles import FACETS, Triangles, facet_numbers
from fpcloak.fem.meshes.generation import generated_simplices, mesher
from fpcloak.fem.meshes.simplices import facing_pairs
from fpcloak.fem.meshes.sizing import GROWTH
from fpcloak.model.fields.scalars import place
from fpcloak.model.general.edges import NO_SEAM
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.arrangement import SNAP, groups
from fpcloak.model.geometry.curves import angle_of, cross

_OPTIONS = {"Mesh.Algorithm": 6, "Mesh.RandomFactor": 1e-12, "Geometry.AutoCoherence": 0}


def generated(medium: GeneralMedium, size: float, scale: float, unfit: Array) -> Triangles:
    """Triangulate a medium with gmsh, so that facets follow its outlines."""
    segments = _with_far_walls(medium, segments_of(medium, size, scale, unfit))
    ends = np.stack([segments.start, segments.end], axis=1).reshape(-1, 2)
    _, first, lines = np.unique(_alike(ends, 1e-12), return_index=True, return_inverse=True)
    points, cells = _triangulated(ends[first], lines.reshape(-1, 2), medium.half_sides, size)
    return _tagged(medium, points, cells, segments)


def adopted(medium: GeneralMedium, points: Array, cells: Counts) -> Triangles:
    """Return the user's mesh with its zones and edges tagged, or raise ``UnfitMesh``.

    Its facets must follow the medium's edges, which are all straight.
    """
    ends = np.unique(np.sort(cells[:, FACETS].reshape(-1, 2), axis=1), axis=0)
    curves = medium.edges.curves
    lines = Segments(np.arange(len(curves)), curves.start, curves.end)
    lines = _with_far_walls(medium, lines)
    tree = shapely.STRtree(shapely.linestrings(np.stack([lines.start, lines.end], axis=1)))
    facet, line = tree.query(shapely.points(points[ends].mean(axis=1)), "dwithin", 3 * SNAP)
    start, end = points[ends[facet]].transpose(1, 0, 2)
    backwards = (((end - start) * (lines.end - lines.start)[line]).sum(axis=1) < 0)[:, None]
    segments = Segments(
        lines.edge[line], np.where(backwards, end, start), np.where(backwards, start, end)
    )
    covered = np.bincount(line, np.linalg.norm(end - start, axis=1), len(lines.edge))
    missed = np.abs(covered - np.linalg.norm(lines.end - lines.start, axis=1)) > 10 * SNAP
    sides = medium.edges.sides[lines.edge]
    filled = np.isnan(medium.reactivities)[sides]
    missed &= np.where(medium.edges.seam[lines.edge] == NO_SEAM, filled.any(1), filled.all(1))
    if missed.any():
        where = place(medium.box.to_case((lines.start + lines.end)[missed][0] / 2))
        raise UnfitMesh(
            f"its cells do not follow the wall or the outline at {where}. If it is not meant to "
            "fill the box, name one of its groups in a [[region]]"
        )
    return _tagged(medium, points, cells, segments)


def _with_far_walls(medium: GeneralMedium, segments: Segments) -> Segments:
    """Return the segments, with a copy on the high periodic wall of each that is on a seam."""
    seam = medium.edges.seam[segments.edge]
    copied, shifts = seam != NO_SEAM, np.diag(medium.edges.periods)[seam]
    return Segments(
        np.r_[segments.edge, segments.edge[copied]],
        np.vstack([segments.start, (segments.start + shifts)[copied]]),
        np.vstack([segments.end, (segments.end + shifts)[copied]]),
    )


def _alike(points: Array, leeway: float) -> Counts:
    return groups(len(points), KDTree(points).query_pairs(leeway, output_type="ndarray"))


def _triangulated(points: Array, lines: Counts, half: Array, size: float) -> tuple[Array, Counts]:
    """Triangulate the whole box, holes and all, with each line as a facet.

    Return nodes and cells.
    """
    on_wall = (np.abs(points[lines].mean(axis=1)) > half - 1e-12).any(axis=1)
    backwards = cross(points[lines[:, 0]], points[lines[:, 1]]) < 0
    walls = np.flatnonzero(on_wall)[np.argsort(angle_of(points[lines[on_wall]].mean(axis=1)))]
    with mesher(_OPTIONS | {"Mesh.MeshSizeMax": size}) as gmsh:
        geo, mesh = gmsh.model.geo, gmsh.model.mesh
        for tag, (x, y) in enumerate(points.tolist(), 1):
            geo.addPoint(x, y, 0, tag=tag)
        for tag, (start, end) in enumerate((lines + 1).tolist(), 1):
            geo.addLine(start, end, tag)
            geo.mesh.setTransfiniteCurve(tag, 2)
        loop = geo.addCurveLoop(np.where(backwards[walls], -walls - 1, walls + 1).tolist())
        surface = geo.addPlaneSurface([loop])
        geo.synchronize()
        mesh.embed(1, (np.flatnonzero(~on_wall) + 1).tolist(), 2, surface)
        _grow_from_lines(mesh.field, points, lines, size)
        return generated_simplices(gmsh, 2)[:2]


def _grow_from_lines(field: Any, points: Array, lines: Counts, size: float) -> None:
    """Have gmsh's cells grow from the length of each line up to ``size``."""
    shortest = np.full(len(points), np.inf)
    lengths = np.linalg.norm(points[lines[:, 1]] - points[lines[:, 0]], axis=1)
    np.minimum.at(shortest, lines, lengths[:, None])
    octaves, bounds = np.round(np.log2(1.2 * shortest / size) * 2) / 2, []
    for octave in np.unique(octaves[octaves < 0]):
        distance, bound = field.add("Distance"), field.add("Threshold")
        field.setNumbers(distance, "PointsList", (np.flatnonzero(octaves == octave) + 1).tolist())
        smallest = size * 2**octave
        settings = {"InField": distance, "SizeMin": smallest, "SizeMax": size, "DistMin": 0}
        for name, value in (settings | {"DistMax": (size - smallest) / GROWTH}).items():
            field.setNumber(bound, name, value)
        bounds.append(bound)
    if bounds:
        field.setNumbers(least := field.add("Min"), "FieldsList", bounds)
        field.setAsBackgroundMesh(least)


def _tagged(medium: GeneralMedium, points: Array, cells: Counts, segments: Segments) -> Triangles:
    """Return the cells that hold a medium, tagged with their zones and the edges they lie on."""
    clockwise = cross(*(points[cells[:, k]] - points[cells[:, 0]] for k in (1, 2))) < 0
    cells = np.where(clockwise[:, None], cells[:, ::-1], cells)
    edge, side = _facet_tags(points, cells, segments)
    patches = groups(len(cells), facing_pairs(cells, edge == NONE)[0])
    cell, facet = np.nonzero(edge != NONE)
    zones = np.zeros(patches.max() + 1, dtype=np.int64)
    zones[patches[cell]] = found = medium.edges.sides[edge[cell, facet], side[cell, facet]]
    filled = np.isnan(medium.reactivities)
    if ((zones[patches[cell]] != found) & (filled[found] | filled[zones[patches[cell]]])).any():
        raise UnfitMesh("its cells do not follow the outlines of the regions")
    kept = filled[zones[patches]]
    cells, edge, side, corners = cells[kept], edge[kept], side[kept], points[cells[kept]]
    glued = _glued(medium, points, cells, edge, side)
    zone, anchor, none = zones[patches][kept], 0 * corners[:, 0], np.full(len(cells), NONE)
    mesh = Triangles(glued, anchor, corners, zone, edge, side, 0 * glued + NONE, none, none)
    return replace(mesh, tip=_tips(medium, mesh))


def _facet_tags(points: Array, cells: Counts, segments: Segments) -> tuple[Counts, Counts]:
    """Return the medium's edge on each [cell][facet], and the cell's side of it, or NONE."""
    tree, count = KDTree(points), len(points)
    start, end = (tree.query(ends)[1] for ends in (segments.start, segments.end))
    names = np.r_[start * count + end, end * count + start]
    order, wanted = np.argsort(names), cells[:, FACETS] @ [count, 1]
    match = order[np.searchsorted(names, wanted, sorter=order).clip(0, len(names) - 1)]
    tagged, (side, segment) = names[match] == wanted, np.divmod(match, len(start))
    if len(np.unique(segment[tagged])) < len(start):
        raise UnfitMesh("its cells do not follow the outlines of the regions")
    return np.where(tagged, segments.edge[segment], NONE), np.where(tagged, side, NONE)


def _glued(
    medium: GeneralMedium, points: Array, cells: Counts, edge: Counts, side: Counts
) -> Counts:
    """Return vertex numbers that join periodic walls, and part the gaps where holes touch."""
    periods = medium.edges.periods
    wrapped = np.where(points > periods / 2 - 1e-9, points - periods, points)
    vertices = _alike(wrapped, 1e-9)[cells]
    beyond = medium.edges.sides[edge, np.clip(1 - side, 0, 1)]
    inner = (edge == NONE) | np.isnan(medium.reactivities)[beyond]
    numbers = facet_numbers(vertices)
    if (np.bincount(numbers[inner])[numbers[inner]] != 2).any():
        raise UnfitMesh(
            "its cells do not join up, or do not match across the periodic walls. Tie those with "
            "gmsh's Periodic command, or make them reflecting"
        )
    return fans(vertices, inner)


def _tips(medium: GeneralMedium, mesh: Triangles) -> Counts:
    """Return the corner of the medium at each vertex, or NONE, as [cell][corner]."""
    edges, at_vertex = medium.edges, np.full(mesh.vertices.max() + 1, NONE)
    corner_at = np.full((len(edges), 2), NONE)  # anticlockwise of a spoke, by its edge and end
    for number, corner in enumerate(medium.corners):
        corner_at[corner.edges[:-1], corner.ends[:-1]] = number
    cell, facet = np.nonzero(mesh.edge != NONE)
    edge, end, first = mesh.edge[cell, facet], mesh.side[cell, facet], FACETS[facet, 0]
    vertex = np.where(end[:, None], edges.curves.end[edge], edges.curves.start[edge])
    there = (
        np.abs(mesh.corners[cell, first] - edges.on_side(edge, end, vertex)).max(axis=1) < 3 * SNAP
    )
    there &= corner_at[edge, end] != NONE
    at_vertex[mesh.vertices[cell, first][there]] = corner_at[edge, end][there]
    return at_vertex[mesh.vertices]
