"""A *half-face* is the side of a triangle that a medium touches. Two meet at each *crease*.

An absorbing face or an interface is a *stop*, which no hop may reach. Any other is a *mirror*.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.faces import Wedges
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.shapes import Round
from fpcloak.model.geometry.solids import Rod
from fpcloak.model.geometry.triangle_soup import dot, first_equal_row, linked_parts
from fpcloak.particles.solids.membership import unit_frame

REFLECTS, REACTS, ABSORBS, PASSES = range(4)
# No triangle that stands for a round solid is further from it than this share of its radius.
_COARSEST = 0.008
# Surfaces that meet at a smaller angle than this get the margin that it would need.
_MOST_GLANCING = 0.05


@dataclass(frozen=True, eq=False)
class Creases:
    """The edges at which two half-faces meet, with the angle that the medium fills between them."""

    ends: Array  # [crease][start, end][axis]
    halves: Counts  # [crease][first, second]
    angles: Array
    sectors: Counts  # of all media round the same edge

    @property
    def lengths(self) -> Array:
        return np.linalg.norm(self.ends[:, 1] - self.ends[:, 0], axis=1)


def form_of(shape: Round | Rod) -> tuple[Array, Array]:
    """Return the centre c and the matrix Q of a curved surface (x − c)·Q·(x − c) = 1."""
    centre, matrix = unit_frame(shape)
    matrix = matrix[:2] if isinstance(shape, Rod) else matrix
    return centre, matrix.T @ matrix


def _seen_from(shape: Round | Rod, points: Array) -> tuple[Array, Array]:
    """Return about how far each point is from a curved surface, and the normal there."""
    centre, form = form_of(shape)
    gradients = (points - centre) @ form
    levels, slopes = (
        np.sqrt(np.abs(dot(points - centre, gradients))),
        np.linalg.norm(gradients, axis=-1),
    )
    distances = np.abs(levels - 1) * (levels + 1e-30) / (slopes + 1e-30)
    return np.minimum(distances, _radius_of(shape)), gradients / (slopes[..., None] + 1e-30)


def _radius_of(shape: Round | Rod) -> float:
    return shape.radius if isinstance(shape, Rod) else float(shape.radii.max())


def _walked_zones(medium: GeneralMedium) -> Counts:
    """Return the zone that stands for each. Uniform neighbours that are alike are joined.

    The faces between the parts of a body then cost nothing.
    """
    faces, count = medium.faces, len(medium.zones)
    values, origin = np.column_stack([np.arange(count), np.zeros((count, 6))]), np.zeros((1, 3))
    for zone, own in medium.materials.items():
        if own.uniform:
            fields = own.diffusivity(origin)[0, 0, :1], own.step_potential(origin)
            values[zone] = np.r_[-1, *fields, own.decay_rate(origin), own.velocity(origin)[0]]
    one, other = first_equal_row(values)[faces.sides.T]
    part = linked_parts(count, *faces.sides[one == other].T)
    one, other = part[faces.sides.T]
    has_membrane = np.isin(part, one[(one == other) & faces.resistances.any(axis=1)])
    return np.where(has_membrane, np.arange(count), first_equal_row(part[:, None]))


class HalfFaces:
    """The half-faces of a medium that act, between its zones as they are ``walked``."""

    def __init__(self, medium: GeneralMedium) -> None:
        self.faces = faces = medium.faces
        self.walked = _walked_zones(medium)
        still = [zone for zone, own in medium.materials.items() if own.uniform and not own.flows]
        self.is_still = np.isin(np.arange(len(medium.zones)), still)
        sides = self.walked[faces.sides]
        self.triangle, self.side = np.nonzero(faces.filled & (sides != sides[:, ::-1]))
        self.zone, self.beyond = (
            sides[self.triangle, self.side],
            sides[self.triangle, 1 - self.side],
        )
        own = faces.resistances[self.triangle]
        self.resistances = np.where(self.side[:, None], own[:, ::-1], own)  # own, then beyond
        # A sealed membrane reflects.
        self.reactivity = np.where(np.isinf(own).any(axis=1), 0.0, medium.reactivities[self.beyond])

    def __len__(self) -> int:
        return len(self.triangle)

    @cached_property
    def kind(self) -> Counts:
        kinds = self.reactivity == 0, self.reactivity < math.inf, self.reactivity == math.inf
        return np.select(kinds, [REFLECTS, REACTS, ABSORBS], PASSES)

    @cached_property
    def corners(self) -> Array:
        return self.faces.corners[self.triangle]

    @cached_property
    def is_curved(self) -> Flags:
        return self.faces.curved[self.triangle]

    @cached_property
    def _round_solids(self) -> dict[int, Round | Rod]:
        return {n: s for n, s in enumerate(self.faces.shapes) if isinstance(s, Round | Rod)}

    def normals_at(self, halves: Counts, points: Array) -> Array:
        """Return the normals of the exact surfaces, into the medium, at points of half-faces."""
        normals = self.faces.on_surfaces(self.triangle[halves], points)[1]
        return normals * (2 * self.side[halves, None] - 1)

    @cached_property
    def curvatures(self) -> Array:
        """The sum of the principal curvatures of each one's exact surface, where that is most."""
        found, solids = np.zeros(len(self)), self.faces.solid[self.triangle]
        for solid, shape in self._round_solids.items():
            own, (centre, form) = self.is_curved & (solids == solid), form_of(shape)
            gradients = (self.corners[own] - centre) @ form
            squares = dot(gradients, gradients)
            along = dot(gradients @ form, gradients) / squares
            found[own] = ((np.trace(form) - along) / np.sqrt(squares)).max(axis=1)
        return found

    def _joined_wedges(self) -> Wedges:
        """Return the medium's wedges, joined across the faces between zones that are joined."""
        faces, wedges = self.faces, self.faces.wedges
        is_idle = faces.filled.all(axis=1) & (np.ptp(self.walked[faces.sides], axis=1) == 0)
        wedge, end = np.nonzero(is_idle[wedges.half_faces // 2])
        same = first_equal_row(
            np.column_stack([wedges.edge[wedge], wedges.half_faces[wedge, end] // 2])
        )
        joined = linked_parts(len(wedges.edge), wedge, wedge[same])
        wedge, end = np.nonzero(~is_idle[wedges.half_faces // 2])
        order = np.argsort(joined[wedge], kind="stable")
        half_faces, first = wedges.half_faces[wedge, end][order].reshape(-1, 2), wedge[order][::2]
        angles = np.bincount(joined, wedges.angles)[joined[first]]
        return Wedges(wedges.edge[first], wedges.ends[first], half_faces, angles)

    @cached_property
    def creases(self) -> Creases:
        wedges, numbers = self._joined_wedges(), np.full(2 * len(self.faces), -1)
        numbers[2 * self.triangle + self.side] = np.arange(len(self))
        ends, halves = self.faces.vertices[wedges.ends], numbers[wedges.half_faces]
        kept, angles, acts = (halves >= 0).any(axis=1), wedges.angles.copy(), halves >= 0
        places = np.repeat(ends.mean(axis=1)[:, None], 2, axis=1)
        if len(cut := np.flatnonzero(kept & ~acts.all(axis=1))):
            # A periodic wall cuts these wedges in two. Each is completed by its other part.
            own, seams = halves[cut].max(axis=1), wedges.half_faces[cut][~acts[cut]] // 2
            other = self._across_seams(ends[cut], self.zone[own], seams)
            halves[cut], places[cut, 1] = np.column_stack([own, own[other]]), places[cut[other], 0]
            angles[cut] += angles[cut[other]]
        halves, places, angles = halves[kept], places[kept], angles[kept]
        if len(bent := np.flatnonzero(self.is_curved[halves].any(axis=1))):
            one, two = (self.normals_at(halves[bent, k], places[bent, k]) for k in range(2))
            turns = np.arctan2(np.linalg.norm(np.cross(one, two), axis=1), dot(one, two))
            angles[bent] = math.pi + np.copysign(turns, angles[bent] - math.pi)
        return Creases(ends[kept], halves, angles, np.bincount(wedges.edge)[wedges.edge[kept]])

    def _across_seams(self, ends: Array, zones: Counts, seams: Counts) -> Counts:
        """Return for each of these edges in a periodic wall the one that it meets across it."""
        middles, along = ends.mean(axis=1), ends[:, 1] - ends[:, 0]
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        lines, outward = (
            (along[:, :, None] * along[:, None]).reshape(-1, 9),
            self.faces.normals[seams],
        )
        across = middles - np.round(outward) * self.faces.periods
        here = KDTree(np.column_stack([middles, lines, outward, 10 * zones]))
        return here.query(np.column_stack([across, lines, -outward, 10 * zones]))[1]

    def _near(self, shape: Round | Rod, points: Array, radii: Array | float) -> Counts:
        """Return which balls about these points come as near a curved surface as its triangles."""
        reach = np.broadcast_to(radii + _COARSEST * _radius_of(shape), len(points))
        outside = np.maximum(shape.bounds[0] - points, points - shape.bounds[1]).max(axis=1)
        near = np.flatnonzero(outside <= reach)
        return near[_seen_from(shape, points[near])[0] <= 2 * reach[near]]

    @cached_property
    def is_exact(self) -> Flags:
        """Whether each is flat, and clear of every curved surface that might change its zones."""
        found, flat = ~self.is_curved, np.flatnonzero(~self.is_curved)
        centres = self.corners[flat].mean(axis=1)
        radii = np.linalg.norm(self.corners[flat] - centres[:, None], axis=2).max(axis=1)
        for shape in self._round_solids.values():
            found[flat[self._near(shape, centres, radii)]] = False
        return found

    @cached_property
    def rim_errors(self) -> Array:
        """How far beyond each one its face may go on, where a curved surface ends that."""
        found, creases, patches = np.zeros(len(self)), self.creases, self.faces.patch[self.triangle]
        is_rim = patches[creases.halves[:, 0]] != patches[creases.halves[:, 1]]
        if not self._round_solids or not is_rim.any():
            return found
        halves, ends = creases.halves[is_rim].ravel(), np.repeat(creases.ends[is_rim], 2, axis=0)
        middles, turns = ends.mean(axis=1), np.repeat(np.abs(np.sin(creases.angles[is_rim])), 2)
        normals, own = self.normals_at(halves, middles), self.triangle[halves]
        for solid, shape in self._round_solids.items():
            near = self._near(shape, middles, 0.0)
            gaps, directions = _seen_from(shape, np.hstack([middles[near, None], ends[near]]))
            sines = np.linalg.norm(np.cross(normals[near], directions[:, 0]), axis=1)
            is_own = self.faces.curved[own[near]] & (self.faces.solid[own[near]] == solid)
            # Where its own surface goes on beyond the rim, another solid makes that.
            sines = np.where(is_own, np.where(turns[near] > 1e-6, turns[near], 1.0), sines)
            gaps = np.minimum(gaps.max(axis=1), _COARSEST * _radius_of(shape))
            errors = (gaps + self.faces.sagitta[own[near]]) / np.maximum(sines, _MOST_GLANCING)
            np.maximum.at(found, halves[near], 1.5 * errors)
        return found
