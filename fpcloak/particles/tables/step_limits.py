"""These limits say how long the steps of ``adaptive`` may be in a general medium.

Every step has the right mean and covariance, so its bias is of second order in its length, and
lengths go as the root of ``particles.tolerance``. Steps of order two go as its fourth root.
The factors were set by the bias that
``benchmarks/general_particles.py`` measures.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array
from fpcloak.model.box import WALLS
from fpcloak.model.general.faces import Faces
from fpcloak.model.scaled import ScaledCase

# No step takes more than this share of the way to an edge that it does not land on.
MOST_OF_A_GAP = 0.8
# Where only edges and corners limit a step, ``age`` allows one that is this much longer.
UNIFORM_AGE = 1.5
# A stay in an ellipse is cut short at this many times its radius squared.
LONGEST_STAY = 1.3
# A leg that ends within a step at an edge goes on from a place that is only right on average. So
# those steps shrink as its end nears, until hardly any outlasts it or they have this share left.
OF_THE_TIME_LEFT, AT_THE_END = 0.9, 0.25
# Matching the two sides of an edge shortens neither step by more than this factor.
MOST_SHORTENING = 2.5
# So many points stand for the faces of a sink among solids.
_MARKS = 4096
_OF_A_CURVE = 0.22


class StepLimits(NamedTuple):
    """The factors that limit the length of an ``adaptive`` step in a general medium."""

    field: float  # the relative change of the medium over a step, or its Péclet number at an edge
    longest: float  # [L], at an edge and wherever the medium varies or drifts
    age: float  # reduced length over the root of the time
    corner: float  # share of the reduced distance to the edge's nearer end
    curve: float  # share of the reduced radius of curvature
    sink: float  # share of the reduced distance to a wall that is a sink, or to a sink's corner
    feature: float  # share of the distance to a small feature
    lattice: float  # share of the distance to an edge, among pixels
    gain: float  # by which a step of order two in a field is longer
    earliest: float  # the time that ``age`` counts from
    has_bins: bool  # then steps shrink towards each wall that is a sink
    in_a_leg: float = 0.0  # the longest reduced step at an edge, or 0 if paths are not cut in legs

    @classmethod
    def of(cls, scaled: ScaledCase) -> "StepLimits":
        """Return the limits for a case's tolerance, sinks, corners and jumps."""
        scale = math.sqrt(scaled.case.particles.tolerance / 5e-4)
        corner = 0.4 * scale / math.sqrt(max(_crowded_area(scaled), 0.02) / 0.3)
        # A sink bends the solution sharply, and may be close to the source. At a wall with bins
        # steps shrink for that anyway. Only the bottom's are counted, but all walls are treated
        # alike, so that a turned case has the same errors. In 1D there is only one bin.
        sinks, has_bins = scaled.case.sinks, scaled.case.bins > 1
        only_at_bins = all(has_bins and sink in WALLS for sink in sinks) and not scaled.has_solids
        field = 0.2 if only_at_bins else 0.15
        age = 0.2 if only_at_bins and len(sinks) <= 1 else 0.12
        # Where P jumps up by much, a thin layer of the dense side holds all that crosses.
        at_jumps = scale * float(np.clip((3 / _largest_jump(scaled)) ** 0.25, 0.42, 1))
        return cls(
            min(field * scale, 0.8),
            min(0.07 * scale, 0.3),
            min(age * at_jumps, 1.0),
            min(corner, 2 * 0.4 * scale, MOST_OF_A_GAP),
            min(_OF_A_CURVE * at_jumps, 0.6),
            min(0.15 * scale, 0.5),
            min(0.12 * scale, 0.5),
            min(0.25 * scale, 0.5),
            max(3 / math.sqrt(scale), 1.0) if scaled.dimension == 2 else 1.0,
            min(scaled.times[0], _first_arrivals(scaled)),
            has_bins,
        )

    @property
    def at_jumps(self) -> float:
        """The factor by which the tolerance and the jumps of P scale steps at curved edges."""
        return self.curve / _OF_A_CURVE

    def for_legs(self, pace: float) -> "StepLimits":
        """Return the limits for legs that last about ``pace`` [L²/D0], as for such a lifetime."""
        return self._replace(in_a_leg=min(self.field * math.sqrt(pace), 1e6))


def _first_arrivals(scaled: ScaledCase) -> float:
    """Return an estimate of the time [L²/D0] at which particles begin to reach the sinks.

    Many sinks, or one by the source, take the particles early, whatever times are asked for.
    """
    among_sinks = 0.2 * scaled.diffusion_time / max(len(scaled.case.sinks), 1)
    if scaled.source_points is None:
        return among_sinks
    diffusivity, distance = scaled.source_diffusivity, np.inf
    for zone, to_sink in _distances_to_sinks(scaled, scaled.source_points):
        # A reactive edge acts as an absorbing one that lies D/κ further off.
        distance = np.minimum(
            distance, to_sink + diffusivity / scaled.case.general.reactivities[zone]
        )
    return min(among_sinks, 4 * max(float(np.median(distance)), 1e-4) ** 2 / diffusivity)


def _distances_to_sinks(scaled: ScaledCase, points: Array) -> Iterator[tuple[int, Array]]:
    """Yield each zone that absorbs or reacts, with the distance of each point from its edge."""
    medium = scaled.case.general
    sinks = np.flatnonzero(medium.reactivities > 0).tolist()
    if medium.has_solids:
        yield from ((zone, _distances_to_faces(medium.faces, zone, points)) for zone in sinks)
        return
    if scaled.dimension == 3:
        for zone in set(sinks) & set(range(len(WALLS))):
            axis, level = scaled.plane(WALLS[zone])
            yield zone, np.abs(points[:, axis] - level)
        for ball in medium.balls:
            for zone in set(sinks) & set(ball.sides):
                yield zone, np.abs(np.linalg.norm(points - ball.centre, axis=1) - ball.radius)
        return
    import shapely

    edges, shifts = medium.edges.images()
    for zone in sinks:
        borders = (medium.edges.sides[edges] == zone).any(axis=1)
        if borders.any():
            lines = medium.edges.curves[edges[borders]].shifted(shifts[borders]).polylines()
            nearest = lines[shapely.STRtree(lines).nearest(shapely.points(points))]
            yield zone, shapely.distance(shapely.points(points), nearest)


def _distances_to_faces(faces: Faces, zone: int, points: Array) -> Array:
    """Return about how far each point is from the triangles that bound a zone."""
    if not len(own := np.flatnonzero((faces.sides == zone).any(axis=1))):
        return np.full(len(points), np.inf)
    which, marks = faces.spread(own, np.random.default_rng(0).random((_MARKS, 3)))
    distances, nearest = KDTree(marks).query(points)
    heights = ((points - marks[nearest]) * faces.normals[own[which[nearest]]]).sum(axis=1)
    return np.maximum(np.abs(heights), distances - 2 * math.sqrt(faces.areas[own].sum() / _MARKS))


def _largest_jump(scaled: ScaledCase) -> float:
    """Return the largest ratio of the weight w across an interface, other than a cloak's."""
    medium = scaled.case.general
    if medium.has_solids:
        faces = medium.faces
        chosen = np.unique(faces.sides @ [len(medium.zones), 1], return_index=True)[1]
        points = [faces.beside(chosen, side, faces.corners[chosen].mean(axis=1)) for side in (0, 1)]
        pairs = list(zip(faces.sides[chosen].tolist(), np.stack(points, axis=1), strict=True))
    elif scaled.dimension == 3:
        pairs = [
            (ball.sides, [ball.centre + np.eye(3)[0] * ball.radius] * 2) for ball in medium.balls
        ]
    else:
        edges, acting = medium.edges, np.flatnonzero(medium.edges.acts)
        chosen = acting[np.unique(edges.sides[acting], axis=0, return_index=True)[1]]
        points = [edges.on_side(chosen, side, edges.curves[chosen].at(0.5)) for side in (0, 1)]
        pairs = list(zip(edges.sides[chosen].tolist(), np.stack(points, axis=1), strict=True))
    materials = {zone: each for zone, each in medium.materials.items() if not each.in_cloak}
    jumps = [
        materials[one].log_weight(here[None]) - materials[other].log_weight(there[None])
        for (one, other), (here, there) in pairs
        if one in materials and other in materials
    ]
    return math.exp(min(np.abs(jumps).max(initial=0), 100))


def _crowded_area(scaled: ScaledCase) -> float:
    """Return the area in which corners shape the solution, from Σ length² over the inner edges."""
    if scaled.dimension == 3:
        return 0.3
    edges = scaled.case.general.edges
    inner = edges.acts & (edges.sides >= len(scaled.case.box.walls)).all(axis=1)
    lengths = edges.curves.length[inner]
    return float(min(np.sum(lengths * np.minimum(lengths, 0.4)) / 2, 0.45))
