"""Tell each facet of a 3D mesh what lies beyond it, and join the cells up."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts
from fpcloak.errors import UnfitMesh
from fpcloak.fem.general.curved_cells import NONE, GeneralCells, GeneralMesh
from fpcloak.fem.general.meshing.connectivity import connected, fans
from fpcloak.fem.general.meshing.solids.curving import EDGES, FACETS
from fpcloak.fem.general.meshing.solids.filling import UnfitPlaces
from fpcloak.fem.meshes.simplices import facing_pairs
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.arrangement import groups
from fpcloak.model.geometry.triangle_soup import area_vectors, dot, first_equal_row
from fpcloak.model.scaled import ScaledCase

_CANDIDATES = 64


def tagged(
    scaled: ScaledCase, points: Array, vertices: Counts, zone: Counts, beyond: Counts
) -> GeneralMesh:
    """Return the mesh of straight tetrahedra with these zones in them and beyond their facets."""
    medium, corners = scaled.case.general, points[vertices]
    edge, side = np.full((2, *vertices.shape), NONE)
    resistance = np.full(vertices.shape, np.nan)
    cell, facet = np.nonzero(beyond >= len(medium.box.walls))
    if len(cell):
        pairs = np.c_[zone[cell], beyond[cell, facet]]
        face = _nearest_faces(medium, pairs, corners[cell[:, None], FACETS[facet]].mean(axis=1))
        cell, facet, face = cell[face != NONE], facet[face != NONE], face[face != NONE]
        own = (medium.sides[face, 0] != zone[cell]).astype(np.int64)
        edge[cell, facet], side[cell, facet] = face, own
        is_membrane = medium.resistances[face].any(axis=1)
        resistance[cell, facet] = np.where(is_membrane, medium.resistances[face, own], np.nan)
    cells = GeneralCells.straight(corners - scaled.centre, zone)
    cells = replace(cells, beyond=beyond, edge=edge, side=side, resistance=resistance)
    return connected(cells, _glued(medium, points, vertices, beyond), scaled)


def _nearest_faces(medium: GeneralMedium, pairs: Counts, middles: Array) -> Counts:
    """Return the nearest of the medium's faces that lie between each pair of zones, or NONE."""
    count, found = len(medium.zones), np.full(len(pairs), NONE)
    ours, theirs = (np.sort(each, axis=1) @ [count, 1] for each in (pairs, medium.sides))
    for pair in np.intersect1d(ours, theirs):
        faces = np.flatnonzero(theirs == pair)
        corners, points = medium.faces.corners[faces], middles[ours == pair]
        # A membrane may cover only a part of what lies between two zones.
        is_alike = (medium.resistances[faces] == medium.resistances[faces[0]]).all()
        ranks = range(1, 2 if is_alike else min(len(faces), _CANDIDATES) + 1)
        near = KDTree(corners.mean(axis=1)).query(points, list(ranks))[1]
        gaps = [_gaps(corners[each], points) for each in near.T]
        found[ours == pair] = faces[near[np.arange(len(near)), np.argmin(gaps, axis=0)]]
    return found


def _gaps(corners: Array, points: Array) -> Array:
    """Return how far each point is off the plane of its triangle, plus how far beyond a side."""
    normals, sides = area_vectors(corners), np.roll(corners, -1, axis=1) - corners
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    outward = np.cross(sides, normals[:, None]) / np.linalg.norm(sides, axis=2, keepdims=True)
    offsets = points[:, None] - corners
    return np.abs(dot(offsets[:, 0], normals)) + dot(offsets, outward).max(axis=1).clip(0)


def _glued(medium: GeneralMedium, points: Array, vertices: Counts, beyond: Counts) -> Counts:
    """Return vertex numbers that join periodic walls, and part the gaps where holes touch."""
    is_inner = np.isnan(np.r_[medium.reactivities, np.nan])[beyond]
    glued, half, axes = vertices, medium.half_sides, list(medium.box.periodic_axes)
    if axes:
        wrapped = points.copy()
        wrapped[:, axes] -= 2 * half[axes] * (points[:, axes] > half[axes] - 1e-9)
        on_walls = np.flatnonzero((wrapped[:, axes] < 1e-9 - half[axes]).any(axis=1))
        same = KDTree(wrapped[on_walls]).query_pairs(2e-7, output_type="ndarray")
        glued = groups(len(points), on_walls[same])[vertices]
        _require_distinct_edges(points[vertices[:, EDGES]], glued[:, EDGES], half)
    is_joined = np.zeros(vertices.shape, dtype=bool)
    is_joined[facing_pairs(glued, is_inner)] = True
    if (is_joined != is_inner).any():
        raise UnfitMesh(
            "its cells do not join up, or do not match across the periodic walls. Tie those with "
            "gmsh's Periodic command, or make them reflecting"
        )
    return fans(glued, is_inner)


def _require_distinct_edges(ends: Array, numbers: Counts, half_sides: Array) -> None:
    """Refuse edges that are so long that two different ones have the same ends, once glued."""
    ends, numbers = ends.reshape(-1, 2, 3), numbers.reshape(-1, 2)
    steps = (ends[:, 1] - ends[:, 0]) * np.where(numbers[:, :1] < numbers[:, 1:], 1, -1)
    unlike = np.abs(steps - steps[first_equal_row(np.sort(numbers, axis=1))]) > half_sides
    if (wrong := unlike.any(axis=1) | (numbers[:, 0] == numbers[:, 1])).any():
        raise UnfitPlaces(
            "a cell spans half the periodic box. Refine it",
            np.c_[ends[wrong].mean(axis=1), np.linalg.norm(steps[wrong], axis=1) / 3],
        )
