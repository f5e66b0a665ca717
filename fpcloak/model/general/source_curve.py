"""A source that lies on the outline of a hole, or on a named curve of the mesh."""

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import WALLS
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.general.faces import all_but_touch
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Hole

# Points lie this far [L] into the medium.
_ASIDE = 1e-9
_PIECES_PER_RADIAN = 200
_MOST_DRAWS = 200


def check_source_curve(medium: GeneralMedium) -> None:
    name, holes = medium.source.curve or "", [z for z in medium.zones if isinstance(z, Hole)]
    if not _on_curve(medium).any():
        advice = checks.suggestion(name, list(dict.fromkeys(hole.name for hole in holes)))
        raise InputError(
            f"source.wall = '{name}' is no wall, and no hole or curve that borders on the medium. "
            + advice
        )
    if any(hole.absorbs for hole in holes if hole.name == name):
        raise InputError(
            f"The source lies on '{name}', which would absorb it at once. Make that boundary "
            "reflecting or reactive."
        )


def _on_curve(medium: GeneralMedium) -> Flags:
    """Return whether each side of each edge [edge][side] is a medium facing the source's curve."""
    named = np.array([isinstance(z, Hole) and z.name == medium.source.curve for z in medium.zones])
    return np.isnan(medium.reactivities)[medium.sides] & named[medium.sides[:, ::-1]]


def spread_on_curve(medium: GeneralMedium, count: int) -> Array:
    return points_on_curve(medium, spread_points(np.outer([0, 1], np.ones(3)), count))


def points_on_curve(medium: GeneralMedium, fractions: Array) -> Array:
    """Return points that cover the source's curve evenly, from even fractions [point][3]."""
    edge, side = np.nonzero(_on_curve(medium))
    aside = _ASIDE * (2 * side - 1)[:, None]
    if medium.box.dimension == 1:
        chosen = _chosen(np.ones(len(edge)), fractions[:, 0])
        return medium.zoning.wrapped((medium.junctions.x[edge, None] + aside)[chosen])
    if medium.has_solids:
        return _points_on_faces(medium, edge, side, fractions)
    if medium.box.dimension == 3:
        centres = np.array([medium.balls[ball].centre for ball in edge])
        radii = np.array([[medium.balls[ball].radius] for ball in edge]) + aside
        chosen, height = _chosen(radii[:, 0] ** 2, fractions[:, 0]), 2 * fractions[:, 1] - 1
        turn, across = 2 * np.pi * fractions[:, 2], np.sqrt(1 - height**2)
        outward = np.column_stack([across * np.cos(turn), across * np.sin(turn), height])
        return centres[chosen] + radii[chosen] * outward
    curves = medium.edges.curves[edge]
    curve, low, high = curves.pieces(np.ceil(_PIECES_PER_RADIAN * curves.sweep + 1e-9).astype(int))
    lengths = np.linalg.norm(curves[curve].velocity((low + high) / 2), axis=1) * (high - low)
    chosen = _chosen(lengths, fractions[:, 0])
    pieces, along = curves[curve[chosen]], low[chosen] + (high - low)[chosen] * fractions[:, 1]
    return medium.zoning.wrapped(pieces.at(along) - aside[curve[chosen]] * pieces.normal(along))


def triangles_on_wall(medium: GeneralMedium) -> Counts:
    """Return the faces among solids at which the medium touches the wall of a line source."""
    wall = WALLS.index(medium.source.wall_in(medium.box) or "")
    return np.flatnonzero(medium.faces.wall == wall)


def points_on_wall(medium: GeneralMedium, fractions: Array) -> Array:
    triangles = triangles_on_wall(medium)
    return _points_on_faces(medium, triangles, 0 * triangles, fractions)


def _points_on_faces(
    medium: GeneralMedium, triangles: Counts, sides: Counts, fractions: Array
) -> Array:
    """Return points that cover one side of these triangles' surfaces, from even fractions.

    One that falls beyond a curved rim is drawn again.
    """
    faces, points, left = medium.faces, np.empty((len(fractions), 3)), np.arange(len(fractions))
    for step in spread_points(np.outer([0, 1], np.ones(3)), _MOST_DRAWS):
        which, flat = faces.spread(triangles, (fractions[left] + step) % 1)
        points[left] = medium.zoning.wrapped(faces.beside(triangles[which], sides[which], flat))
        left = left[medium.zone_at(points[left]) != faces.sides[triangles[which], sides[which]]]
        if not len(left):
            return points
    raise all_but_touch(medium.solid_zoning, points[left[0]])


def _chosen(sizes: Array, fractions: Array) -> np.ndarray:
    return np.searchsorted(np.cumsum(sizes)[:-1] / sizes.sum(), fractions)
