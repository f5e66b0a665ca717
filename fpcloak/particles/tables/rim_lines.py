"""The rims of a reservoir's face among solids, towards which its skin has to thin."""

import math

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.faces import Faces
from fpcloak.model.general.rims import exact_angles, on_exact_rims
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.triangle_soup import dot, first_equal_row
from fpcloak.particles.tables.faces import AT_A_SINGULARITY, BETWEEN_HELD, BLUNT

_SEGMENTS_ACROSS, _MOST_SEGMENTS = 1000, 200_000
_RIGHT_ANGLE_LEEWAY = 0.01
# Particles that start up to this many margins from a rim stand in for the margin's own.
_STAND_IN = 4.0
# Far from a rim, one in so many of its segments is enough.
_COARSER = 16


def segment_middles(ends: Array, spacing: float) -> tuple[Counts, Array]:
    """Return the edge and the middle of each of the equal segments that edges are cut into."""
    along = ends[:, 1] - ends[:, 0]
    counts = np.ceil(np.linalg.norm(along, axis=1) / spacing).astype(np.int64)
    edge = np.repeat(np.arange(len(ends)), counts)
    shares = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge] + 0.5) / counts[edge]
    return edge, ends[edge, 0] + shares[:, None] * along[edge]


class RimLines:
    """Some edges of a face, as short segments of the exact lines that they stand for.

    Those are up to ``offset`` [L] away from the edges.
    """

    def __init__(self, medium: GeneralMedium, ends: Counts, step: float) -> None:
        self._tree, self.offset = None, 0.0
        if not len(ends):
            return
        places = medium.faces.vertices[ends]
        along = places[:, 1] - places[:, 0]
        lengths = np.linalg.norm(along, axis=1)
        self._step = max(step, lengths.sum() / _MOST_SEGMENTS)
        edge, straight = segment_middles(places, self._step)
        middles = on_exact_rims(medium.faces, ends[edge], straight)
        onward = straight + (0.1 * self._step * along / lengths[:, None])[edge]
        tangents = on_exact_rims(medium.faces, ends[edge], onward) - middles
        self._tangents = tangents / np.maximum(
            np.linalg.norm(tangents, axis=1, keepdims=True), 1e-300
        )
        self._tree = KDTree(middles)
        self.offset = float(np.linalg.norm(middles - straight, axis=1).max())
        cubes = np.floor(middles / (_COARSER * self._step)).astype(np.int64)
        few = np.unique(first_equal_row(cubes))
        self._coarse, self._edges, self._coarse_edges = KDTree(middles[few]), edge, edge[few]

    def nearest(self, points: Array) -> tuple[Array, Counts]:
        """Return the distance of each point from the lines, and its nearest edge, if any."""
        if self._tree is None:
            return np.full(len(points), np.inf), np.zeros(len(points), np.int64)
        found, segments = self._coarse.query(points, eps=0.05)
        edges, near = self._coarse_edges[segments], found < 4 * _COARSER * self._step
        apart, segments = self._tree.query(points[near], eps=0.1)
        along = np.abs(dot(points[near] - self._tree.data[segments], self._tangents[segments]))
        found[near] = np.sqrt(np.maximum(apart**2 - np.minimum(along, self._step) ** 2, 0))
        edges[near] = self._edges[segments]
        return found, edges


class FaceRims:
    """The rims of the face whose sides of triangles [triangle][side] are marked in ``touches``.

    ``unit`` [L] is about half the face's width. ``creases`` are the wedges at which it turns only a
    little, and ``curved`` the rims that triangles only stand for.

    Beside a singular rim between held and reflecting faces, the flux within a distance d grows as
    d to the rim's exponent. So particles need not start in a *margin* along it, where their steps
    could not be short enough: those that start just beyond it stand in for them.
    """

    def __init__(self, medium: GeneralMedium, touches: Flags, unit: float, margin: float) -> None:
        faces, wedges = medium.faces, medium.faces.wedges
        is_own, patches = touches.ravel()[wedges.half_faces], faces.patch[wedges.half_faces // 2]
        is_within = (patches[:, 0] == patches[:, 1]) & faces.curved[wedges.half_faces[:, 0] // 2]
        chosen = np.flatnonzero(is_own.any(axis=1) & ~is_within)
        own, angles, is_own = wedges[chosen], exact_angles(faces, chosen), is_own[chosen]
        beyond = medium.reactivities[faces.sides.ravel()[own.half_faces ^ 1]]
        is_isotropic = all(each.tensor.isotropic for each in medium.materials.values())

        is_blunt = is_own.all(axis=1) & (np.abs(angles - math.pi) < BLUNT)
        is_mirror = (~is_own & ~(beyond > 0)).any(axis=1) & is_isotropic
        is_mirror &= np.abs(angles - math.pi / 2) < _RIGHT_ANGLE_LEEWAY
        is_open = ~faces.acts[own.half_faces // 2].all(axis=1)
        keys = np.array([len(faces.vertices), 1])
        is_singular = np.isin(own.ends @ keys, medium.rims.ends[medium.rims.singular] @ keys)
        is_rough = ~is_blunt & (is_singular | ~(is_mirror | is_open))

        step, self._unit = unit / _SEGMENTS_ACROSS, unit
        is_curved = np.isin(own.ends @ keys, faces.curved_edges @ keys)
        self.curved, self.creases = (
            RimLines(medium, own.ends[is_curved], 8 * step),
            chosen[is_blunt],
        )
        is_held = beyond == np.inf
        is_known = is_singular & (is_held | ((beyond == 0) & ~is_own)).all(axis=1) & is_isotropic
        margins = margin * np.minimum(_widths(faces)[patches[chosen]].min(axis=1), unit) * is_known
        finest = np.maximum(margins, unit * np.where(is_singular, AT_A_SINGULARITY, BETWEEN_HELD))
        exponents = math.pi / np.maximum(angles, 1e-9) / np.where(is_held.all(axis=1), 1, 2)
        self._rough = [
            (RimLines(medium, own.ends[kind], step), finest[kind], margins[kind], exponents[kind])
            for kind in (is_rough & is_singular, is_rough & ~is_singular)
            if kind.any() and margin
        ]

    def longest_pieces(self, points: Array) -> tuple[Array, Array]:
        """Return how long a piece at each point may be, and how far it is from standing in."""
        longest, clear = np.full((2, len(points)), np.inf)
        for lines, finest, margins, _ in self._rough:
            distances, edges = lines.nearest(points)
            longest = np.minimum(longest, np.maximum(distances, finest[edges]))
            beyond = np.where(margins[edges] > 0, distances - _STAND_IN * margins[edges], np.inf)
            clear = np.minimum(clear, beyond)
        return longest, clear

    def sizes_and_weights(self, points: Array) -> tuple[Array, Array]:
        """Return the length over which the solution changes, and the flux that each stands for."""
        sizes, weights = np.ones((2, len(points)))
        for lines, finest, margins, exponents in self._rough:
            distances, edges = lines.nearest(points)
            shares = np.maximum(distances, finest[edges]) / self._unit
            sizes = np.minimum(sizes, self._unit * shares ** (5 / 6))
            stands_in = np.flatnonzero(distances < _STAND_IN * margins[edges])
            weights[stands_in] /= 1 - _STAND_IN ** -exponents[edges[stands_in]]
            weights[distances < margins[edges]] = 0
        return sizes, weights


def _widths(faces: Faces) -> Array:
    """Return twice the area of each patch over the length round it, which is a disc's radius."""
    patches = faces.patch[faces.wedges.half_faces // 2]
    is_border = patches[:, 0] != patches[:, 1]
    lengths = np.linalg.norm(np.subtract(*faces.vertices[faces.wedges.ends[is_border].T]), axis=1)
    around = np.bincount(patches[is_border].ravel(), np.repeat(lengths, 2), faces.patch.max() + 1)
    return 2 * np.bincount(faces.patch, faces.areas) / np.maximum(around, 1e-30)
