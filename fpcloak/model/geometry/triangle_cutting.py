"""Cutting the triangles of closed surfaces where they meet, so that they share whole edges.

Points that are nearer than ``snap`` [L] are one, and a point that near to a plane lies in it.
Triangles in one plane do not cut each other: their neighbours do, where the surfaces part again.
"""

import numpy as np
import shapely
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.geometry.triangle_soup import (
    area_vectors,
    dot,
    first_equal_row,
    half_edges,
    linked_parts,
)

_PAIRS_AT_ONCE = 100_000


def cut_together(
    vertices: Array, faces: Counts, surface: Counts, is_exact: Flags, snap: float
) -> tuple[Array, Counts, Counts]:
    """Return the vertices and triangles after the cuts, and the face that each triangle is part of.

    The faces of one ``surface`` come together and do not cross. Of equal triangles the first stays.
    One that ``is_exact`` lies in no other's plane. Where such faces graze others, cuts would not
    join up if their corners were moved.
    """
    faces = _welded(vertices, snap)[faces]
    origin = _distinct(faces)
    faces, surface, leeways = (
        faces[origin],
        surface[origin],
        np.where(is_exact[origin], 1e-13, snap),
    )
    corners = vertices[faces]
    pairs = _near_pairs(corners, surface, snap)
    if not len(pairs):
        return vertices, faces, origin
    batches = np.array_split(pairs, len(pairs) // _PAIRS_AT_ONCE + 1)
    near = np.unique(pairs)
    pairs, ends = map(
        np.concatenate, zip(*(_cuts(corners, b, leeways, snap) for b in batches), strict=True)
    )
    if not len(pairs):
        return vertices, faces, origin
    added = np.vstack([ends.reshape(-1, 3), _crossings(ends, surface[pairs], snap)])
    old = np.unique(faces[near])
    vertices, numbers = np.vstack([vertices, added]), np.arange(len(added)) + len(vertices)
    numbers = np.r_[old, numbers][_welded(np.vstack([vertices[old], added]), snap)[len(old) :]]
    cuts = numbers[: 2 * len(ends)].reshape(-1, 2)
    segments = np.vstack([half_edges(faces[near]), cuts, cuts])
    face = np.r_[np.repeat(near, 3), pairs[:, 0], pairs[:, 1]]
    lines = _split(vertices, segments, face, np.unique(numbers), snap)
    is_cut = np.bincount(lines[:, 0], minlength=len(faces)) > 3
    pieces, parent = _filled(vertices, corners, lines[is_cut[lines[:, 0]]])
    triangles, parent = np.vstack([faces[~is_cut], pieces]), np.r_[np.flatnonzero(~is_cut), parent]
    order = np.argsort(parent, kind="stable")
    order = order[_distinct(triangles[order])]
    return vertices, triangles[order], origin[parent[order]]


def _welded(points: Array, snap: float) -> Counts:
    """Return for each point the first of those that it is one with."""
    same = first_equal_row(points)
    distinct = np.flatnonzero(same == np.arange(len(points)))
    close = KDTree(points[distinct], balanced_tree=False).query_pairs(snap, output_type="ndarray")
    group = linked_parts(len(distinct), *close.T)
    first = distinct[np.unique(group, return_index=True)[1]]
    return first[group][np.searchsorted(distinct, same)]


def _distinct(faces: Counts) -> Counts:
    """Return the indices of the faces that have three corners, and repeat no earlier face."""
    rows = np.sort(faces, axis=1)
    is_first = first_equal_row(rows) == np.arange(len(rows))
    return np.flatnonzero(is_first & (np.diff(rows, axis=1) > 0).all(axis=1))


def _boxes(corners: Array, margin: float) -> Array:
    """Return the box round each row of points, as [row][lowest, highest][axis]."""
    return np.stack([corners.min(axis=1) - margin, corners.max(axis=1) + margin], axis=1)


def _meet(boxes: Array, others: Array) -> Flags:
    return ((boxes[..., 0, :] <= others[..., 1, :]) & (boxes[..., 1, :] >= others[..., 0, :])).all(
        -1
    )


def overlapping(boxes: Array, others: Array) -> Counts:
    """Return the indices of each pair of boxes that overlap, as [pair][box, other]."""
    axes = np.argsort(np.ptp(boxes.mean(axis=1), axis=0))[1:]  # the tree knows only two
    first, second = (shapely.box(*each[:, :, axes].reshape(-1, 4).T) for each in (boxes, others))
    pairs = shapely.STRtree(second).query(first).T
    return pairs[_meet(boxes[pairs[:, 0]], others[pairs[:, 1]])]


def _near_pairs(corners: Array, surface: Counts, snap: float) -> Counts:
    """Return the pairs of triangles of different surfaces whose boxes overlap."""
    boxes, found = _boxes(corners, 2 * snap), [np.empty((0, 2), np.int64)]
    members = sorted(np.split(np.arange(len(boxes)), np.flatnonzero(np.diff(surface)) + 1), key=len)

    def around(chosen: Counts) -> Array:
        return np.array([boxes[chosen, 0].min(axis=0), boxes[chosen, 1].max(axis=0)])

    wholes = np.array([around(each) for each in members])
    for fewer, more in np.argwhere(np.triu(_meet(wholes[:, None], wholes), 1)):
        one = members[fewer][_meet(boxes[members[fewer]], wholes[more])]
        if len(one) and len(other := members[more][_meet(boxes[members[more]], around(one))]):
            pairs = overlapping(boxes[other], boxes[one])
            found.append(np.column_stack([one[pairs[:, 1]], other[pairs[:, 0]]]))
    return np.vstack(found)


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _snapped(distances: Array, snap: Array | float) -> Array:
    return np.where(np.abs(distances) < snap, 0.0, distances)


def _cuts(corners: Array, pairs: Counts, leeways: Array, snap: float) -> tuple[Counts, Array]:
    """Return the pairs of triangles that share a segment, and its ends as [pair][end][axis]."""
    both = corners[pairs]  # [pair][triangle][corner][axis]
    areas = area_vectors(both.reshape(-1, 3, 3)).reshape(-1, 2, 3)
    heights = dot(both - both[:, ::-1, :1], _unit(areas)[:, ::-1, None])
    heights = _snapped(heights, leeways[pairs].min(axis=1)[:, None, None])
    in_plane = (heights == 0).sum(axis=2)
    crosses = (heights.min(axis=2) < 0) & (heights.max(axis=2) > 0)
    has_edge = in_plane.max(axis=1) == 2
    meet = np.flatnonzero(crosses.all(axis=1) | has_edge)
    # Corners that lie in the other's plane must be kept exactly, and a large plane is more exact.
    is_smaller = np.linalg.norm(areas[meet], axis=2).argmin(axis=1)[:, None] == [0, 1]
    score = in_plane[meet] + 0.5 * is_smaller
    sliced = score.argmax(axis=1)
    ends = _in_the_plane(both[meet, sliced], heights[meet, sliced])
    ends, is_left = _clipped(ends, both[meet, 1 - sliced], snap)
    return pairs[meet[is_left]], ends[is_left]


def _in_the_plane(corners: Array, heights: Array) -> Array:
    """Return the ends of the segment of each triangle at the height 0."""
    onward, next_heights = np.roll(corners, -1, axis=1), np.roll(heights, -1, axis=1)
    crosses = heights * next_heights < 0
    share = heights / np.where(crosses, heights - next_heights, np.inf)
    points = corners + share[..., None] * (onward - corners)
    chosen = np.argsort(~(crosses | (heights == 0)), axis=1, kind="stable")[:, :2]
    return np.take_along_axis(points, chosen[..., None], axis=1)


def _clipped(ends: Array, corners: Array, snap: float) -> tuple[Array, Flags]:
    """Return the part of each segment in a triangle of its plane, and whether there is one."""
    inward = _unit(np.cross(area_vectors(corners)[:, None], np.roll(corners, -1, axis=1) - corners))
    first, last = (_snapped(dot(ends[:, k, None] - corners, inward), snap) for k in range(2))
    share = first / np.where(first == last, 1, first - last)
    low, high = np.where(first < 0, share, 0).max(axis=1), np.where(last < 0, share, 1).min(axis=1)
    along = ends[:, 1] - ends[:, 0]
    is_left = (high - low) * np.linalg.norm(along, axis=1) > snap
    is_left &= ~((first < 0) & (last < 0)).any(axis=1) & inward.any(axis=(1, 2))
    return ends[:, :1] + np.column_stack([low, high])[..., None] * along[:, None], is_left


def _crossings(ends: Array, surfaces: Counts, snap: float) -> Array:
    """Return where the cuts between different pairs of surfaces cross each other."""
    kind = first_equal_row(np.sort(surfaces, axis=1))
    if not kind.any():
        return np.empty((0, 3))
    one, other = overlapping(*[_boxes(ends, snap)] * 2).T
    one, other = one[kind[one] < kind[other]], other[kind[one] < kind[other]]
    first, second = (ends[each, 1] - ends[each, 0] for each in (one, other))
    lengths = np.linalg.norm([first, second], axis=2)
    normal, apart = np.cross(first, second), ends[other, 0] - ends[one, 0]
    size = np.maximum(np.linalg.norm(normal, axis=1), 1e-100)
    shares = np.array([dot(np.cross(apart, each), normal) / size**2 for each in (second, first)])
    crosses = (size > 4 * snap * lengths.max(axis=0)) & (
        np.abs(dot(apart, normal)) < 2 * snap * size
    )
    crosses &= (np.minimum(shares, 1 - shares) * lengths > snap).all(axis=0)
    return (ends[one, 0] + shares[0, :, None] * first)[crosses]


def _split(vertices: Array, segments: Counts, face: Counts, points: Counts, snap: float) -> Counts:
    """Return the segments of each face, split at the points on them, as rows (face, start, end)."""
    is_long = segments[:, 0] != segments[:, 1]
    segments, face = np.sort(segments[is_long], axis=1), face[is_long]
    distinct, same = np.unique(segments @ [len(vertices), 1], return_inverse=True)
    segments = np.column_stack(np.divmod(distinct, len(vertices)))
    line, point = overlapping(
        _boxes(vertices[segments], 2 * snap), _boxes(vertices[points, None], 0)
    ).T
    point, start = points[point], vertices[segments[line, 0]]
    along, offset = vertices[segments[line, 1]] - start, vertices[point] - start
    share = dot(offset, along) / dot(along, along)
    is_on = np.linalg.norm(offset - share[:, None] * along, axis=1) < 2 * snap
    is_on &= (share > 0) & (share < 1) & (point[:, None] != segments[line]).all(axis=1)
    every = np.arange(len(segments))
    line = np.r_[every, every, line[is_on]]
    order = np.lexsort([np.r_[0 * every, 0 * every + 1, share[is_on]], line])
    line, point = line[order], np.r_[segments.T.ravel(), point[is_on]][order]
    pieces = np.sort(np.column_stack([point[:-1], point[1:]])[line[:-1] == line[1:]], axis=1)
    counts = np.bincount(line) - 1
    first, own = (np.cumsum(counts) - counts)[same], counts[same]
    chosen = np.repeat(first - np.cumsum(own) + own, own) + np.arange(own.sum())
    return np.unique(np.column_stack([np.repeat(face, own), pieces[chosen]]), axis=0)


def _filled(vertices: Array, corners: Array, lines: Counts) -> tuple[Counts, Counts]:
    """Return triangles that fill each face and follow its lines, and the face of each."""
    if not len(lines):
        return np.empty((0, 3), np.int64), np.empty(0, np.int64)
    faces, face = np.unique(lines[:, 0], return_inverse=True)
    own = corners[faces]
    first = _unit(own[:, 1] - own[:, 0])
    second = np.cross(_unit(area_vectors(own)), first)
    offsets = vertices[lines[:, 1:]] - own[face, :1]
    # The number of a vertex is carried through as its third coordinate.
    flat = np.stack(
        [*(dot(offsets, axis[face, None]) for axis in (first, second)), lines[:, 1:]], -1
    )
    outlines = shapely.multilinestrings(shapely.linestrings(flat), indices=face)
    polygons, face = shapely.get_parts(shapely.polygonize(outlines[:, None]), return_index=True)
    pieces, polygon = shapely.get_parts(
        shapely.constrained_delaunay_triangles(polygons), return_index=True
    )
    triangles = shapely.get_coordinates(pieces, include_z=True).reshape(-1, 4, 3)[:, :3, 2]
    is_forward = shapely.is_ccw(shapely.get_exterior_ring(pieces))[:, None]
    return np.where(is_forward, triangles, triangles[:, ::-1]).astype(np.int64), faces[
        face[polygon]
    ]


def distances_along(starts: Array, rays: Array, corners: Array, least: Array) -> Array:
    """Return how far along each ray the first triangle is, or ∞ if that is beyond its end.

    A triangle does not count where it is nearer than its own ``least`` distance.
    """
    found, boxes = np.full(len(starts), np.inf), _boxes(corners, 1e-9)
    lengths, own = np.linalg.norm(rays, axis=1), _boxes(np.stack([starts, starts + rays], 1), 0)
    for chosen in np.array_split(np.argsort(starts[:, 0]), len(starts) // 4096 + 1):
        near = np.flatnonzero(
            _meet(boxes, np.array([own[chosen, 0].min(0), own[chosen, 1].max(0)]))
        )
        ray, triangle = overlapping(own[chosen], boxes[near]).T
        ray, triangle = chosen[ray], near[triangle]
        offsets = corners[triangle] - starts[ray, None]
        turns = np.cross(offsets, np.roll(offsets, -1, axis=1))
        areas = dot(turns, rays[ray, None])
        is_through = np.abs(areas).sum(axis=1) < (1 + 1e-9) * np.abs(areas.sum(axis=1))
        shares = dot(turns[:, 1], offsets[:, 0])[is_through] / areas[is_through].sum(axis=1)
        ray, distances = ray[is_through], shares * lengths[ray[is_through]]
        counts = (distances > least[triangle[is_through]]) & (shares <= 1)
        np.minimum.at(found, ray[counts], distances[counts])
    return found
