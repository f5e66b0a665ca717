"""Cutting outlines where they meet, so that each piece has one zone on either side."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import shapely
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts
from fpcloak.model.geometry.curves import FULL_TURN, Curves, cross, heading
from fpcloak.model.geometry.triangle_soup import linked_parts

# Outlines that come nearer than this touch.
SNAP = 1e-7
# Ends this near a wall are put on it, and no outline is moved further. It is no round number, so
# that no input lies just on the limit.
REACH = 4.3 * SNAP
# Outlines that are nearer than this were meant to touch.
ROUNDING = 2e-13
NO_VERTEX = -1


def groups(count: int, pairs: Counts) -> Counts:
    """Return a group number for each of ``count`` things, shared by those that ``pairs`` link."""
    return linked_parts(count, *pairs.reshape(-1, 2).T)


def arranged(curves: Curves, half_sides: Array, periodic: list[int]) -> tuple[Curves, Counts]:
    """Return the pieces of ``curves`` and of the walls that lie in the box, and their vertices.

    The box is a torus along its periodic axes: of two such walls only the low one has pieces, and
    opposite points are one vertex. An ellipse that nothing meets has ``NO_VERTEX``.
    """
    curves = _without_repeated_ellipses(_ends_on_walls(curves, half_sides))
    curves = Curves.joined([_walls(half_sides), curves])
    tree = shapely.STRtree(curves.polylines())
    leeway = 2 * (curves.polyline_error() + SNAP)
    straight = ~curves.curved
    points = np.vstack(
        [curves.start[straight], curves.end[straight], _meetings(curves, tree, leeway)]
    )
    points, numbers = _vertices(points, half_sides, periodic)
    curve, point = _near_pairs(tree.geometries, shapely.STRtree(shapely.points(points)), leeway)
    parameter, distance = curves[curve].foot(points[point])
    on_curve = distance < 2 * SNAP
    pieces, ends = _cut(curves, curve[on_curve], parameter[on_curve], point[on_curve], points)
    middles = pieces.at(0.5)
    kept = (np.abs(middles) < half_sides + SNAP).all(axis=1)
    kept &= (middles[:, periodic] < half_sides[periodic] - SNAP).all(axis=1) | pieces.curved
    pieces, ends = pieces[kept], ends[kept]
    # Of the pieces that coincide, the first is kept. Walls come first, and so keep their direction.
    labels = groups(len(pieces), KDTree(middles[kept]).query_pairs(SNAP, output_type="ndarray"))
    _, first = np.unique(np.column_stack([labels, np.sort(ends)]), axis=0, return_index=True)
    first.sort()
    return pieces[first], np.where(ends[first] == NO_VERTEX, NO_VERTEX, numbers[ends[first]])


def near_misses(curves: Curves, half_sides: Array) -> Array:
    """Return pairs of points [2][pair][axis] on two curves or walls, apart but within ``REACH``."""
    curves = Curves.joined([_walls(half_sides), curves])
    tree, leeway = shapely.STRtree(curves.polylines()), 2 * (curves.polyline_error() + REACH)
    pairs = _near_pairs(tree.geometries, tree, leeway)
    pairs = np.unique(np.hstack([pairs, pairs[::-1]]), axis=1)
    one, other = pairs[:, pairs[0] != pairs[1]]
    straight, arcs = ~curves.curved[one], curves.curved[other]
    segments, ellipses = curves[one[straight & arcs]], curves[other[straight & arcs]]
    # A short segment's own two ends are no contact.
    long = straight & (np.linalg.norm(curves.end - curves.start, axis=1)[one] > REACH)
    points = [curves.start[one[long]], curves.end[one[long]]]
    points.append(segments.at(np.clip(_nearest_approach(segments, ellipses)[0], 0, 1)))
    targets = [other[long], other[long], other[straight & arcs]]
    for a, b in zip(one[~straight & arcs], other[~straight & arcs], strict=True):
        angles = _turning_angles(_excess(curves[[a]], curves[[b]]))
        points.append(
            curves.centre[a] + heading(angles if len(angles) else np.ones(1)) @ curves.axes[a].T
        )
        targets.append(np.full(len(points[-1]), b))
    here, reached = np.vstack(points), curves[np.concatenate(targets)]
    parameter, distance = reached.foot(here)
    near = (
        (distance > ROUNDING) & (distance < REACH) & (np.abs(here) < half_sides + REACH).all(axis=1)
    )
    return np.unique(np.stack([here[near], reached[near].at(parameter[near])]), axis=1)


def _walls(half_sides: Array) -> Curves:
    corners = half_sides * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    return Curves.segments(corners, np.roll(corners, -1, axis=0))


def _ends_on_walls(curves: Curves, half_sides: Array) -> Curves:
    start, end = (
        np.where(
            (np.abs(np.abs(points) - half_sides) < REACH) & ~curves.curved[:, None],
            np.sign(points) * half_sides,
            points,
        )
        for points in (curves.start, curves.end)
    )
    return replace(curves, start=start, end=end)[curves.curved | (start != end).any(axis=1)]


def _without_repeated_ellipses(curves: Curves) -> Curves:
    arcs = np.flatnonzero(curves.curved)
    if not len(arcs):
        return curves
    left, lengths, _ = np.linalg.svd(curves.axes[arcs])
    symmetric = (left * lengths[:, None]) @ left.transpose(0, 2, 1)
    names = np.hstack([curves.centre[arcs], symmetric.reshape(-1, 4)])
    repeats = arcs[KDTree(names).query_pairs(0.7 * REACH, output_type="ndarray")[:, 1]]
    return curves[np.setdiff1d(np.arange(len(curves)), repeats)]


def _near_pairs(lines: np.ndarray, tree: shapely.STRtree, leeway: Array) -> Counts:
    return tree.query(lines, predicate="dwithin", distance=leeway)


def _meetings(curves: Curves, tree: shapely.STRtree, leeway: Array) -> Array:
    """Return the points at which two of the curves cross or touch."""
    pairs = np.unique(np.sort(_near_pairs(tree.geometries, tree, leeway).T), axis=0)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    arcs = curves.curved[pairs]
    straight_first = np.where(arcs[:, :1], pairs[:, ::-1], pairs)
    found = [
        _segments_meet(*(curves[each] for each in pairs[~arcs.any(axis=1)].T)),
        _segment_meets_ellipse(*(curves[each] for each in straight_first[arcs.sum(axis=1) == 1].T)),
    ]
    found += [_ellipses_meet(curves[[a]], curves[[b]]) for a, b in pairs[arcs.all(axis=1)]]
    return np.vstack(found)


def _segments_meet(one: Curves, other: Curves) -> Array:
    """Return where pairs of segments cross properly. An end on the other is a vertex already."""
    a, b = one.end - one.start, other.end - other.start
    sides = [
        [cross(chord, end - curve.start) / np.linalg.norm(chord, axis=1) for end in ends]
        for chord, curve, ends in (
            (a, one, (other.start, other.end)),
            (b, other, (one.start, one.end)),
        )
    ]
    crossing = np.all([(s * t < 0) & (np.minimum(abs(s), abs(t)) > SNAP) for s, t in sides], axis=0)
    before, after = (side[crossing] for side in sides[1])
    return one[crossing].at(before / (before - after))


def _nearest_approach(segment: Curves, ellipse: Curves) -> tuple[Array, Array, Array]:
    """Return the parameter at which each line is nearest to an ellipse's centre.

    The distance there and the segment's length follow, in coordinates that make the ellipse the
    unit circle.
    """
    start = ellipse.on_unit_circle(segment.start)
    chord = ellipse.on_unit_circle(segment.end) - start
    length = np.linalg.norm(chord, axis=1)
    nearest = -(start * chord).sum(axis=1) / length**2
    return nearest, np.linalg.norm(start + nearest[:, None] * chord, axis=1), length


def _segment_meets_ellipse(segment: Curves, ellipse: Curves) -> Array:
    nearest, miss, length = _nearest_approach(segment, ellipse)
    radius = np.linalg.norm(segment.at(nearest) - ellipse.centre, axis=1) / np.maximum(miss, 0.5)
    touching = (miss > 0.5) & (np.abs(miss - 1) * radius < SNAP)
    half = np.where(touching, 0.0, np.sqrt(np.maximum(1 - miss**2, 0)) / length)
    found = []
    for parameter in (nearest - half, nearest + half):
        meets = (touching | (miss < 1)) & (parameter > 0) & (parameter < 1)
        found.append(segment[meets].at(parameter[meets]))
    return np.vstack(found)


def _excess(one: Curves, other: Curves) -> Callable[[Array], Array]:
    """Return the other ellipse's equation as a function of the angle along the first.

    It is a trigonometric polynomial of degree two, which is 0 where they meet.
    """
    offset = other.on_unit_circle(one.centre)[0]
    stretch = np.linalg.solve(other.axes[0], one.axes[0])

    def excess(angle: Array) -> Array:
        return ((offset + heading(angle) @ stretch.T) ** 2).sum(axis=-1) - 1

    return excess


def _turning_angles(excess: Callable[[Array], Array]) -> Array:
    series = np.fft.fft(excess(np.arange(5) * FULL_TURN / 5))[[2, 1, 0, -1, -2]]
    slope = series * np.array([2, 1, 0, -1, -2])
    slope[np.abs(slope) < 1e-13 * np.abs(series).max()] = 0
    roots = np.roots(slope)
    return np.sort(np.angle(roots[np.abs(np.abs(roots) - 1) < 1e-5]))


def _ellipses_meet(one: Curves, other: Curves) -> Array:
    from scipy.optimize import brentq

    excess = _excess(one, other)
    turning = _turning_angles(excess)
    values = excess(turning)
    values[np.abs(values) * np.linalg.norm(other.axes[0], axis=0).max() < 2 * SNAP] = 0
    angles = list(turning[values == 0])
    closed = zip(np.r_[turning, turning[:1] + FULL_TURN], np.r_[values, values[:1]], strict=True)
    for (low, before), (high, after) in pairwise(closed):
        if before * after < 0:
            angles.append(brentq(excess, low, high, xtol=1e-15))
    return one.centre + heading(np.array(angles)) @ one.axes[0].T


def _vertices(points: Array, half_sides: Array, periodic: list[int]) -> tuple[Array, Counts]:
    """Return the distinct points in the box, with images on periodic walls, and vertex numbers."""
    points = points[(np.abs(points) < half_sides + SNAP).all(axis=1)]
    points = np.where(np.abs(points) > half_sides - SNAP, np.sign(points) * half_sides, points)
    for axis in periodic:
        points[points[:, axis] == half_sides[axis], axis] *= -1
    close = KDTree(points).query_pairs(2 * SNAP, output_type="ndarray")
    points = points[np.unique(groups(len(points), close), return_index=True)[1]]
    numbers = np.arange(len(points))
    for axis in periodic:
        on_wall = points[:, axis] == -half_sides[axis]
        images = points[on_wall]
        images[:, axis] *= -1
        points, numbers = np.vstack([points, images]), np.r_[numbers, numbers[on_wall]]
    return points, numbers


def _cut(
    curves: Curves, curve: Counts, parameter: Array, point: Counts, points: Array
) -> tuple[Curves, Counts]:
    """Return the pieces between the points that follow each other on a curve, and their ends."""
    order = np.lexsort([parameter, curve])
    curve, parameter, point = curve[order], parameter[order], point[order]
    is_last = np.r_[curve[1:] != curve[:-1], True]
    following = np.where(is_last, np.searchsorted(curve, curve), np.arange(len(curve)) + 1)
    span = parameter[following] - parameter + is_last  # an ellipse closes on itself
    whole = curves[curve]
    pieces = replace(
        whole,
        start=points[point],
        end=points[point[following]],
        first_angle=whole.first_angle + parameter * whole.sweep,
        sweep=span * whole.sweep,
    )
    real = whole.curved | ~is_last
    uncut = np.setdiff1d(np.flatnonzero(curves.curved), curve)
    ends = np.column_stack([point, point[following]])[real]
    return (
        Curves.joined([pieces[real], curves[uncut]]),
        np.vstack([ends, np.full((len(uncut), 2), NO_VERTEX)]),
    )
