"""A *feature* is a piece of a face or a crease that limits the steps which meet faces near it.

A step may be as long as the feature's own size, plus a share of the distance to it. The sizes
follow from the shape, and not from the triangles: a finer triangulation takes no more steps.

A flight's error goes as the curvature times the squared gradient along the mirror. So flights may
be long within a hollow, but grow only slowly away from the *constrictions* that steepen the
solution: sinks, interfaces, convex faces and sharp edges.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.faces import CREASE
from fpcloak.model.geometry.triangle_soup import first_equal_row, linked_parts
from fpcloak.particles.solids.box_tree import TRIANGLE, triangle_rows
from fpcloak.particles.solids.half_faces import ABSORBS, PASSES, REACTS, REFLECTS, HalfFaces
from fpcloak.particles.tables.step_limits import StepLimits

USUAL_TOLERANCE = 5e-4
# At that tolerance a step spans these shares: of the way to a feature, of one over the sum of the
# principal curvatures, of the width of a surface, and of that width at its rim.
_SLOPE, _OF_A_BEND, _OF_A_WIDTH, _AT_A_RIM = 0.3, 0.16, 0.2, 0.04
# A flight spans these shares of the way to a constriction and to any feature, and of one over the
# curvature of a hollow.
_FROM_A_CONSTRICTION, _OF_A_FLIGHT, _IN_A_HOLLOW = 0.12, 0.6, 0.5
# The last falls to this as the width of a window in that hollow grows to one over its curvature.
_BY_A_WINDOW = 0.1
# Where a face's flux is set by its own law, the errors that its bend causes have nothing to cancel.
_IF_RESISTING = 0.7
# At a reactive face it spans these shares of D/κ, and of the mean of that and the face's size.
_OF_A_REACTION, _OF_THEIR_MEAN = 0.5, 0.07
# A polyhedron's curvature is averaged over so many rings of triangles.
_RINGS = 3
# An angle this close to π/n counts as that: roughly, and for an exact hop.
_ROUGHLY, _EXACTLY = 0.02, 1e-4
FINEST = 1e-7  # [L]
# A flight among mirrors alone may be this much longer than any other step at a face.
AMONG_MIRRORS = 2.0


class Slopes(NamedTuple):
    """The shares of the way to a feature that steps may span."""

    at_interface: float
    of_flight: float
    from_constriction: float


class FeatureSizes:
    """The steps [L] that each half-face and each crease allows at a tolerance.

    ``reaction_lengths`` has D/κ for each half-face, which is infinite unless that reacts.
    """

    def __init__(
        self, halves: HalfFaces, reaction_lengths: Array, tolerance: float, limits: StepLimits
    ) -> None:
        self.halves, self.creases, self.reaction_lengths = halves, halves.creases, reaction_lengths
        self.tolerance, self.scale = tolerance, math.sqrt(tolerance / USUAL_TOLERANCE)
        self.limits = limits
        self.slopes = Slopes(
            min(_SLOPE * self.scale, 0.7),
            min(_OF_A_FLIGHT * self.scale, 0.9),
            min(_FROM_A_CONSTRICTION * self.scale, 0.7),
        )

    @cached_property
    def _has_one_law(self) -> Flags:
        """Whether the two half-faces at each crease do the same to a particle."""
        halves = self.halves
        laws = np.column_stack([halves.beyond, halves.resistances]) * 1.0
        laws[halves.kind == REFLECTS] = -1
        first, second = first_equal_row(laws)[self.creases.halves.T]
        return first == second

    @cached_property
    def _turns(self) -> Array:
        return np.abs(self.creases.angles - math.pi)

    @cached_property
    def _is_gentle(self) -> Flags:
        return self._has_one_law & (self._turns < CREASE)

    def _folds_evenly(self, leeway: float) -> Flags:
        """Return which creases have the angle π/n, so that their mirror images fill a circle."""
        angles = np.maximum(self.creases.angles, 1e-9)
        return np.abs(angles - math.pi / np.clip(np.rint(math.pi / angles), 1, 8)) < leeway

    @cached_property
    def _areas(self) -> Array:
        return self.halves.faces.areas[self.halves.triangle]

    @cached_property
    def _surfaces(self) -> Counts:
        """The smooth surface that each half-face is in."""
        return linked_parts(len(self.halves), *self.creases.halves[self._is_gentle].T)

    @cached_property
    def widths(self) -> Array:
        """The width [L] of the smooth surface that each half-face is in: the radius of a disc."""
        creases, gentle, surface = self.creases, self._is_gentle, self._surfaces
        areas = np.bincount(surface, self._areas)
        rims = surface[creases.halves[~gentle]].ravel(), np.repeat(creases.lengths[~gentle], 2)
        widths = 2 * areas / (np.bincount(*rims, len(areas)) + 1e-300)
        return np.clip(np.minimum(widths, np.sqrt(areas / math.pi)), 100 * FINEST, 1)[surface]

    @cached_property
    def _radii(self) -> Array:
        """One over the sum of the principal curvatures, and over that of the convex ones alone.

        A polyhedron's curvature is its gentle turns over its area.
        """
        halves, count, gentle = self.halves, len(self.halves), self._is_gentle
        pairs, turning = (
            self.creases.halves[gentle],
            (self._turns * self.creases.lengths)[gentle] / 2,
        )
        parts = turning, turning * (self.creases.angles[gentle] > math.pi)
        turns = [np.bincount(pairs.ravel(), np.repeat(part, 2), count) for part in parts]
        sums = np.column_stack([*turns, self._areas])
        links = np.ones(pairs.size), (pairs.ravel(), pairs[:, ::-1].ravel())
        neighbours = coo_array(links, shape=(count, count)).tocsr()
        for _ in range(_RINGS):
            sums += neighbours @ sums
        exact = np.array([halves.curvatures, halves.curvatures * halves.side])
        return 1 / (exact + sums.T[:2] / (sums[:, 2] + 1e-300) + 1e-30)

    @cached_property
    def _of_shapes(self) -> Array:
        """The step that each half-face allows if the solution is steep along it."""
        halves, lengths, radii = self.halves, self.reaction_lengths, self._radii[0]
        resists = (halves.kind == REACTS) | (halves.kind == PASSES) & halves.resistances.any(axis=1)
        by_shape = np.minimum(
            _OF_A_BEND * radii * _IF_RESISTING**resists, _OF_A_WIDTH * self.widths
        )
        by_shape[halves.kind == PASSES] *= self.limits.at_jumps / self.scale
        by_reaction = _OF_THEIR_MEAN * np.sqrt(lengths * np.minimum(self.widths, radii))
        steps = self.scale * np.minimum(by_shape, by_reaction)
        return np.maximum(np.minimum(steps, _OF_A_REACTION * lengths), FINEST)

    @cached_property
    def _is_idle(self) -> Flags:
        """Whether each half-face reflects, in a medium that does not steepen the solution at it."""
        return (self.halves.kind == REFLECTS) & self.halves.is_still[self.halves.zone]

    @cached_property
    def of_creases(self) -> Array:
        """The step that each crease allows, which is infinite where its faces' own will do."""
        pairs, angles = self.creases.halves, self.creases.angles
        low, high = np.sort(self.halves.kind[pairs], axis=1).T
        widths = np.min([self.widths, self.reaction_lengths, 2 * self._radii[0]], axis=0)
        widths = widths[pairs].min(axis=1)
        # Between mirrors the solution goes as r^(π/angle), and a flight's error as its square.
        at_rim, is_flat = _AT_A_RIM * self.scale, ~self._unevenness[0][pairs].any(axis=1)
        between_mirrors = 2 * self.tolerance ** (angles / (2 * math.pi)) * np.where(is_flat, 0.1, 1)
        between_mirrors = np.where(angles > math.pi, np.minimum(between_mirrors, at_rim), at_rim)
        is_even = self._folds_evenly(_ROUGHLY)
        is_square = np.abs(angles - math.pi / 2) < _ROUGHLY
        cases: list[tuple[Flags, Any]] = [
            (self._is_gentle | (low == ABSORBS) & (high == ABSORBS), math.inf),
            ((high == REFLECTS) & is_even | (low == REFLECTS) & is_square, math.inf),
            (high <= REACTS, between_mirrors),
            (high == ABSORBS, at_rim),
            (self.creases.sectors > 3, 0.0),  # fast regions may touch there
        ]
        # Beside any other rim of an interface, a departure's error is of first order or worse.
        otherwise = min(self.tolerance**1.25, at_rim)
        shares = np.select([where for where, _ in cases], [share for _, share in cases], otherwise)
        return np.maximum(shares * widths, FINEST)

    @cached_property
    def _is_at_window(self) -> Flags:
        """Whether each crease is a rim of a sink that limits steps."""
        kinds = self.halves.kind[self.creases.halves]
        at_sink = np.isin(kinds, [REACTS, ABSORBS]).any(axis=1) & (kinds != PASSES).all(axis=1)
        return at_sink & np.isfinite(self.of_creases)

    @cached_property
    def at_sinks(self) -> Array:
        """The greatest height of a landing on each half-face, if that absorbs."""
        return min(1.5 * self.tolerance, 0.1) * self.widths

    def features(self) -> NDArray[Any]:
        """Return the features that limit any step at a face, as rows of ``TRIANGLE``."""
        radii, windows = self._radii[0], np.full(len(self.halves), 1e-30)
        pairs = self.creases.halves[self._is_at_window]
        np.maximum.at(windows, self._surfaces[pairs], self.widths[pairs].min(axis=1, keepdims=True))
        # A wide window steepens the solution all over its hollow.
        share = np.clip(_BY_A_WINDOW * radii / windows[self._surfaces], _BY_A_WINDOW, _IN_A_HOLLOW)
        in_hollow = self.scale * np.minimum(share * radii, _OF_A_WIDTH * self.widths)
        of_faces = np.minimum(in_hollow, self.scale * _OF_A_BEND * self._radii[1])
        return self._rows(np.where(self._is_idle, of_faces, self._of_shapes), self.of_creases)

    def constrictions(self) -> NDArray[Any]:
        """Return the features away from which flights grow only slowly, as rows of ``TRIANGLE``."""
        of_creases, at_sink = self._of_shapes[self.creases.halves].min(axis=1), self._is_at_window
        of_creases[at_sink] = np.minimum(of_creases, self.of_creases.clip(of_creases / 4))[at_sink]
        is_convex = self.creases.angles > math.pi
        of_creases[np.isinf(self.of_creases) | ~(at_sink | is_convex)] = math.inf
        convex = self.scale * _OF_A_BEND * self._radii[1]
        return self._rows(np.where(self._is_idle, convex, self._of_shapes), of_creases)

    def _rows(self, of_faces: Array, of_creases: Array) -> NDArray[Any]:
        """Return the half-faces and the creases whose sizes are short enough to limit a step."""
        faces, longest = self.halves.faces, AMONG_MIRRORS * self.limits.longest
        longest *= not (self.halves.kind == ABSORBS).all()
        sizes = np.full(len(faces), math.inf)
        np.minimum.at(sizes, self.halves.triangle, np.maximum(of_faces, FINEST))
        chosen, sharp = sizes < longest, of_creases < longest
        triangles = triangle_rows(faces.corners[chosen], faces.normals[chosen])
        rows = np.concatenate([triangles, self._segments(sharp)], dtype=TRIANGLE)
        rows["size"] = np.r_[sizes[chosen], of_creases[sharp]]
        return rows

    def _segments(self, chosen: Flags | Counts) -> NDArray[Any]:
        return triangle_rows(self.creases.ends[chosen][:, [0, 1, 1]])

    @cached_property
    def _unevenness(self) -> tuple[Flags, Flags]:
        """The mirrors, and the further creases, at which a folded ball is not exact."""
        halves, pairs = self.halves, self.creases.halves
        is_uneven = (halves.kind == REACTS) | halves.is_curved
        is_odd = (halves.kind[pairs] == REFLECTS).all(axis=1) & ~self._folds_evenly(_EXACTLY)
        is_uneven[pairs[is_odd & self._is_gentle]] = True
        return is_uneven, is_odd & ~is_uneven[pairs].any(axis=1)

    def uneven_parts(self, zone: int, mirrors: Counts) -> tuple[Flags, NDArray[Any]]:
        """Return which of a zone's mirrors do not fold a ball exactly, and its creases that don't.

        Flat mirrors do, also where they meet at the angle π/n.
        """
        is_uneven, is_odd = self._unevenness
        own = self.halves.zone[self.creases.halves[:, 0]] == zone
        return is_uneven[mirrors], self._segments(is_odd & own)

    def necks(self) -> Counts:
        """Return the creases round which four or more sectors meet, or two and a sink."""
        kinds, sectors = self.halves.kind[self.creases.halves], self.creases.sectors
        on_sink = (kinds == ABSORBS).any(axis=1) & (sectors > 1)
        return np.flatnonzero((kinds == PASSES).any(axis=1) & ((sectors > 3) | on_sink))
