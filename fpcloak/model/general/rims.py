"""The lines in 3D along which faces meet or have a crease, and how singular P is there."""

import math
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.faces import CREASE, Faces, is_curved, projected
from fpcloak.model.geometry.triangle_soup import area_vectors, dot, half_edges

# At a junction of materials the exponent depends on their contrast. This one stands for all.
_AT_A_JUNCTION = 0.75
# An angle is straight or right if it is within this [radians] of being so.
_LEEWAY = 0.05


@dataclass(frozen=True, eq=False)
class Rims:
    """Edges of the faces' triangles. At a distance r from each, P varies as r^exponent."""

    ends: Counts  # [rim][start, end], among the vertices of the faces
    exponents: Array  # 1 where the solution is regular

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def singular(self) -> Flags:
        return self.exponents < 0.95


def rims_of(faces: Faces, reactivities: Array) -> Rims:
    wedges = faces.wedges
    one, other = faces.patch[wedges.half_faces // 2].T
    is_sharp = np.abs(wedges.angles - math.pi) > CREASE
    is_sharp &= ~faces.curved[wedges.half_faces[:, 0] // 2]
    chosen = np.flatnonzero(np.isin(wedges.edge, wedges.edge[(one != other) | is_sharp]))
    if not len(chosen):
        return Rims(wedges.ends[chosen], np.empty(0))
    _, first, rim = np.unique(wedges.edge[chosen], return_index=True, return_inverse=True)
    half_faces, angles = wedges.half_faces[chosen], exact_angles(faces, chosen)
    triangles, beyond = half_faces // 2, reactivities[faces.sides.ravel()[half_faces ^ 1]]

    def count(flags: Flags) -> Array:
        return np.bincount(rim, flags.reshape(len(rim), -1).sum(axis=1), len(first))[rim]

    is_held, is_hole = beyond == np.inf, ~np.isnan(beyond)
    between_holes = math.pi / np.maximum(angles, 1e-9) / (1 + (is_held[:, 0] != is_held[:, 1]))
    is_straight, is_right = (np.abs(angles - each) < _LEEWAY for each in (math.pi, math.pi / 2))
    is_regular = (count(~is_straight) == 0) & (count(is_hole) == 0)
    is_regular |= (count(~is_right) == 0) & (count(is_hole) == 2) & (count(is_held) != 1)
    # A surface that just goes on through a periodic wall has no edge there.
    on_seam = faces.seam[triangles] >= 0
    acts = faces.acts[triangles]
    is_regular |= (count(on_seam & ~acts) > 0) & (count(on_seam & acts) == 0)
    own = np.where(is_hole.all(axis=1), between_holes, np.where(is_regular, 1, _AT_A_JUNCTION))
    exponents = np.ones(len(first))
    np.minimum.at(exponents, rim, own)
    return Rims(wedges.ends[chosen[first]], exponents)


def exact_angles(faces: Faces, chosen: Counts) -> Array:
    """Return the angles of these wedges between the surfaces that their triangles stand for."""
    ends = faces.vertices[faces.wedges.ends[chosen]]
    along = ends[:, 1] - ends[:, 0]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    turns = []
    for triangles in faces.wedges.half_faces[chosen].T // 2:
        flat, exact = faces.normals[triangles], faces.on_surfaces(triangles, ends.mean(axis=1))[1]
        turns.append(np.arctan2(dot(np.cross(flat, exact), along), dot(flat, exact)))
    return faces.wedges.angles[chosen] + turns[1] - turns[0]


def on_exact_rims(faces: Faces, ends: Counts, points: Array) -> Array:
    """Return a point of each of these edges, moved onto all the exact surfaces that meet there.

    A rim is also where a face meets a surface that is hidden, so the arrangement has to be asked.
    """
    whole, keys = faces.arrangement, np.array([len(faces.arrangement.vertices), 1])
    own = np.sort(half_edges(whole.triangles), axis=1) @ keys
    order, wanted = np.argsort(own), faces.arrangement_vertices[ends] @ keys
    first, last = (np.searchsorted(own[order], wanted, side) for side in ("left", "right"))
    point = np.repeat(np.arange(len(ends)), last - first)
    triangle = order[(last - np.cumsum(last - first))[point] + np.arange(len(point))] // 3
    corners = whole.vertices[whole.triangles[triangle]]
    normals = area_vectors(corners)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    curved = np.where(is_curved(faces.shapes, whole.solid, whole.piece), whole.solid, -1)[triangle]
    for _ in range(3 if (curved >= 0).any() else 0):  # of Newton's steps towards all surfaces
        feet, normals = projected(faces.shapes, curved, points[point], normals)
        gaps = dot(np.where(curved[:, None] < 0, corners[:, 0], feet) - points[point], normals)
        # Surfaces that all but coincide must not pull a point far along them.
        matrices, pulls = np.tile(1e-4 * np.eye(3), (len(ends), 1, 1)), np.zeros(points.shape)
        np.add.at(matrices, point, normals[:, :, None] * normals[:, None])
        np.add.at(pulls, point, gaps[:, None] * normals)
        points = points + np.linalg.solve(matrices, pulls[..., None])[..., 0]
    return points
