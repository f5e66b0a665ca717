"""The order in which triangles stand round their edges."""

import math
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array, Counts, Rows
from fpcloak.model.geometry.triangle_soup import area_vectors, dot, half_edges


@dataclass(frozen=True, eq=False)
class Wedges(Rows):
    """The space between each triangle at an edge and the next one round it.

    A *half-face* is one side of a triangle, and has the number 2·triangle + side, where side 1 is
    the one that the normal points to.
    """

    edge: Counts
    ends: Counts  # [wedge][start, end]: it opens anticlockwise about this direction
    half_faces: Counts  # [wedge][first, second]
    angles: Array

    @classmethod
    def of(cls, vertices: Array, triangles: Counts) -> "Wedges":
        ends = half_edges(triangles)
        is_forward = ends[:, 0] < ends[:, 1]
        ends, triangle = np.sort(ends, axis=1), np.arange(len(ends)) // 3
        _, first, edge = np.unique(
            ends @ [len(vertices), 1], return_index=True, return_inverse=True
        )
        along = vertices[ends[:, 1]] - vertices[ends[:, 0]]
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        onward = area_vectors(vertices[triangles])[triangle] * np.where(is_forward, 1, -1)[:, None]
        zero = onward[first[edge]]
        angles = np.arctan2(dot(np.cross(zero, onward), along), dot(zero, onward))
        here = np.lexsort([angles, edge])
        starts = np.flatnonzero(np.diff(edge[here], prepend=-1))
        there = np.roll(here, -1)
        there[np.r_[starts[1:], len(here)][: len(starts)] - 1] = here[starts]
        half_faces = 2 * triangle[here] + is_forward[here], 2 * triangle[there] + ~is_forward[there]
        opening = (angles[there] - angles[here]) % (2 * math.pi)
        return cls(edge[here], ends[here], np.column_stack(half_faces), opening)
