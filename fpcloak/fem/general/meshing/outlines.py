"""Cut the edges of a 2D medium into segments short enough to mesh between."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import UnfitMesh
from fpcloak.model.box import WALLS
from fpcloak.model.fields.scalars import place
from fpcloak.model.general.edges import NO_SEAM
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.curves import cross, unit

MOST_SEGMENTS = 200_000
# Π is a flux, which converges more slowly than the totals, so its wall has segments this long [L].
_ON_THE_BOTTOM = 0.04
# The angle [radians] that a segment may turn through, at scale 1.
_TURN = 0.55
# Across a thin gap, a straight segment is at most this many gaps long, or this long [L].
_ASPECT, _SLENDER = 5.0, 0.01
# A gap that opens at more than this angle is at a tip, and has no slender cells.
_TIP, _ROUND_TIP = 0.02, 0.45
# Round edges that meet at less than this angle are cut alike, towards the corner.
_NARROW = 0.3


@dataclass(frozen=True, eq=False)
class Segments:
    """Segments are straight pieces, each along one ``edge`` of the medium."""

    edge: Counts
    start: Array
    end: Array


def segments_of(medium: GeneralMedium, size: float, scale: float, unfit: Array) -> Segments:
    """Cut the medium's edges into segments that suit cells of this size, and the gaps nearby.

    A segment whose chord has its middle among the ``unfit`` points is halved.
    """
    curves = medium.edges.curves
    bottom = (medium.edges.sides == WALLS.index("bottom")).any(axis=1) & (
        "bottom" in medium.box.sinks
    )
    sizes = np.where(bottom, min(size, _ON_THE_BOTTOM * scale), size)
    steps = np.maximum(curves.length / sizes, curves.sweep / (_TURN * min(scale, 2.0)))
    edge, low, high, graded = _first_cuts(medium, np.ceil(steps - 1e-6).astype(np.int64).clip(1))
    for _ in range(40):
        pieces = curves[edge]
        start = np.where(low[:, None] == 0, pieces.start, pieces.at(low))
        end = np.where(high[:, None] == 1, pieces.end, pieces.at(high))
        turn = np.abs(cross(unit(pieces.velocity(low)), unit(pieces.velocity(high))))
        middles = pieces.at((low + high) / 2)
        crowded = _crowded_on_either_wall(medium, edge, np.stack([start, middles, end]))
        split = (turn > 1.2 * _TURN * min(scale, 1.3)) | (crowded & ~graded)
        split |= KDTree(unfit).query((start + end) / 2)[0] < 1e-10
        if not split.any():
            return Segments(edge, start, end)
        if len(edge) > MOST_SEGMENTS:
            break
        half = (low + high)[split] / 2
        edge, low, graded = np.r_[edge, edge[split]], np.r_[low, half], np.r_[graded, graded[split]]
        high = np.r_[high, high[split]]
        high[np.flatnonzero(split)] = half
    where = place(medium.box.to_case(middles[split][0]))
    raise UnfitMesh(f"outlines run too close together near {where}")


def _first_cuts(medium: GeneralMedium, counts: Counts) -> tuple[Counts, Array, Array, Flags]:
    """Cut each edge into its count of segments, and more finely towards narrow corners.

    Return each segment's edge, its two parameters along that, and whether it is so graded.
    """
    curves = medium.edges.curves
    edge, cuts, _ = curves.pieces(counts)
    spans = np.zeros((len(curves), 2))
    steps = curves.length * np.minimum(0.4, 1 / counts)
    for edges, ends in _narrow_pairs(medium):
        reach = steps[edges].min()
        speeds = np.linalg.norm(curves[edges].velocity(ends.astype(float)), axis=1)
        for spoke, end, span in zip(edges, ends, np.minimum(reach / speeds, 0.45), strict=True):
            spans[spoke, end] = span
            kept = (edge != spoke) | (cuts == 0) | (np.abs(cuts - end) > 1.3 * span)
            graded = np.abs(end - span * 0.6 ** np.arange(5))
            edge, cuts = np.r_[edge[kept], np.full(len(graded), spoke)], np.r_[cuts[kept], graded]
    order = np.lexsort([cuts, edge])
    edge, cuts = edge[order], cuts[order]
    ends = np.where(np.r_[edge[1:] == edge[:-1], False], np.roll(cuts, -1), 1.0)
    middles = (cuts + ends) / 2
    return (
        edge,
        cuts,
        ends.astype(float),
        (middles < spans[edge, 0]) | (1 - middles < spans[edge, 1]),
    )


def _narrow_pairs(medium: GeneralMedium) -> list[tuple[Counts, Counts]]:
    """Return the edges, and their ends, that meet at a narrow angle at each vertex of an arc."""
    edges = medium.edges
    edge, end = np.nonzero(edges.vertices >= 0)
    vertex, curves = edges.vertices[edge, end], edges.curves[edge]
    outward = unit(curves.velocity(end.astype(float))) * (1 - 2 * end)[:, None]
    found = []
    for number in np.unique(vertex[curves.curved]):
        here = np.flatnonzero(vertex == number)
        narrow = (outward[here] @ outward[here].T > np.cos(_NARROW)).sum(axis=1) > 1
        if narrow.any():
            found.append((edge[here[narrow]], end[here[narrow]]))
    return found


def _crowded_on_either_wall(medium: GeneralMedium, edge: Counts, points: Array) -> Flags:
    """Mark the crowded segments, judging one on a periodic seam at both of its walls.

    A seam lies on the low wall, and its copy on the high one has other neighbours.
    """
    seam = medium.edges.seam[edge]
    copied = np.flatnonzero(seam != NO_SEAM)
    copies = points[:, copied] + np.diag(medium.edges.periods)[seam[copied]]
    crowded = _crowded(medium, np.r_[edge, edge[copied]], np.hstack([points, copies]))
    crowded, of_copies = np.split(crowded, [len(edge)])
    crowded[copied] |= of_copies
    return crowded


def _crowded(medium: GeneralMedium, edge: Counts, points: Array) -> Flags:
    """Mark the segments that are long, or sag much, for the gap to one that they do not touch."""
    start, middles, end = points
    lengths = np.linalg.norm(end - start, axis=1)
    sags = np.linalg.norm(middles - (start + end) / 2, axis=1)
    lines = shapely.linestrings(np.stack([start, middles, end], axis=1))
    reach = np.maximum(lengths / _ASPECT, 3 * sags)
    one, other = shapely.STRtree(lines).query(lines, predicate="dwithin", distance=reach)
    gaps = shapely.distance(lines[one], lines[other])
    ends = np.stack([start, end], axis=1)
    touching = (np.abs(ends[one, :, None] - ends[other, None]) < 1e-14).all(axis=3).any(axis=(1, 2))
    sagging = 3 * sags[one] > np.maximum(gaps, 1e-12)
    slant = np.abs(cross(unit(end - start)[one], unit(end - start)[other]))
    is_tip = slant > np.where(sags[one] + sags[other] > 1e-14, _ROUND_TIP, _TIP)
    is_tip &= _may_form_a_neck(medium, edge[one], edge[other])
    along_channel = np.where(is_tip, 0, np.minimum(_SLENDER, _ASPECT * lengths[other]))
    slender = lengths[one] > np.maximum(_ASPECT * gaps, along_channel)
    return np.bincount(one[~touching & (sagging | slender)], minlength=len(lengths)) > 0


def _may_form_a_neck(medium: GeneralMedium, one: Counts, other: Counts) -> Flags:
    """Return which pairs of edges may squeeze a current: those that neither meet nor absorb."""
    vertices = medium.edges.vertices
    absorbs = (medium.reactivities[medium.edges.sides] == np.inf).any(axis=1)
    meet = (vertices[one, :, None] == vertices[other, None]).any(axis=(1, 2))
    return ~(meet | absorbs[one] | absorbs[other])
