"""Triangles that are rows of indices: their edges, their parts, and polygons cut into them."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fpcloak.arrays import Array, Counts


def dot(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i->...", first, second)


def area_vectors(corners: Array) -> Array:
    """Return the normal times the area of triangles, which are [triangle, corner, axis]."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def half_edges(faces: Counts) -> Counts:
    """Return the ends of every side. Side k of triangle t is row 3t + k, and starts at corner k."""
    return np.column_stack([faces.ravel(), np.roll(faces, -1, axis=1).ravel()])


def edge_numbers(faces: Counts) -> tuple[Counts, Counts]:
    """Return for each half-edge the number of its edge, and how many triangles have that edge."""
    start, end = half_edges(faces).T
    keys = np.minimum(start, end) * (faces.max(initial=0) + 1) + np.maximum(start, end)
    _, numbers, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return numbers, counts[numbers]


def first_equal_row(rows: Any) -> Counts:
    """Return for each row the index of the first that equals it."""
    order = np.lexsort(rows.T)
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    first = np.empty(len(rows), dtype=np.int64)
    first[order] = order[is_new][np.cumsum(is_new) - 1]
    return first


def linked_parts(count: int, first: Counts, second: Counts) -> Counts:
    """Return the connected part of each of ``count`` things, given the pairs that are linked."""
    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def without_unused(vertices: Array, faces: Counts) -> tuple[Array, Counts]:
    """Return the same triangles, with only the vertices that they use."""
    used = np.zeros(len(vertices), dtype=bool)
    used[faces] = True
    return vertices[used], (np.cumsum(used) - 1)[faces]


def shell_volumes(vertices: Array, faces: Counts, shells: Counts) -> Array:
    """Return the volume within each closed shell, which is negative if the shell faces inwards."""
    origins = vertices[faces[np.unique(shells, return_index=True)[1], 0]]
    corners = vertices[faces] - origins[shells, None]
    return np.bincount(shells, dot(corners[:, 0], area_vectors(corners))) / 3


def place_text(point: Array, size: float) -> str:
    """Return a point's coordinates, with the digits to find it on a body of this size."""
    decimals = 4 - int(np.floor(np.log10(size)))
    return "(" + ", ".join(f"{round(float(x), decimals) + 0.0:.15g}" for x in point) + ")"


def cut_into_triangles(vertices: Array, polygons: Counts) -> Counts:
    """Return the triangles of polygons that have equally many corners. They may be concave."""
    count = polygons.shape[1]
    if count == 3:
        return polygons
    # Each starts at its lowest index, so that one that is doubled is cut the same way twice.
    turns = (polygons.argmin(axis=1)[:, None] + np.arange(count)) % count
    polygons = np.take_along_axis(polygons, turns, axis=1)
    corners = vertices[polygons] - vertices[polygons[:, :1]]
    normals = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)
    if count == 4:
        halves = [dot(area_vectors(corners[:, half]), normals) for half in ([0, 1, 2], [0, 2, 3])]
        by_first = (np.minimum(*halves) > 0)[:, None]
        cuts = np.where(by_first, polygons[:, [0, 1, 2, 0, 2, 3]], polygons[:, [1, 2, 3, 1, 3, 0]])
        return cuts.reshape(-1, 3)
    return np.concatenate(list(map(_cut_polygon, polygons, corners, normals)))


def _cut_polygon(polygon: Counts, corners: Array, normal: Array) -> Counts:
    """Cut off one ear after another: a convex corner whose triangle holds no other corner."""
    axis = np.abs(normal).argmax()
    across, up = [(axis + 1) % 3, (axis + 2) % 3][:: 1 if normal[axis] > 0 else -1]
    is_new = polygon != np.roll(polygon, 1)
    polygon, points = polygon[is_new], (corners[:, across] + 1j * corners[:, up])[is_new]
    rounding, triangles = 1e-12 * np.abs(points).max(initial=0) ** 2, []
    while len(polygon) > 2:
        before, after = np.roll(points, 1), np.roll(points, -1)
        is_convex = ((points - before).conj() * (after - points)).imag > rounding
        # The shortest cuts come first, which avoids a fan of long, thin triangles.
        for tip in np.argsort(np.where(is_convex, np.abs(after - before), np.inf)):
            ear = np.array([before[tip], points[tip], after[tip]])[:, None]
            others = points[~is_convex & (points != ear).all(axis=0)]
            sides = ((ear[[1, 2, 0]] - ear).conj() * (others - ear)).imag
            if not (sides >= -rounding).all(axis=0).any():
                break
        triangles.append(polygon.take([tip - 1, tip, tip + 1], mode="wrap"))
        polygon, points = np.delete(polygon, tip), np.delete(points, tip)
    return np.array(triangles, dtype=np.int64).reshape(-1, 3)
