"""Where a region lies, once ``outside`` and ``within`` have been applied to its shape."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.general.parts import Limit, limits_of
from fpcloak.model.general.zoning import Zoning
from fpcloak.model.geometry.mesh_groups import EXTERIOR
from fpcloak.model.geometry.regions import Region
from fpcloak.model.geometry.shapes import Round, Shape
from fpcloak.model.geometry.solids import Rod
from fpcloak.model.geometry.triangle_soup import area_vectors
from fpcloak.model.geometry.triangulation import triangulated

_MOST_LANDMARKS = 20_000
# A region that is nowhere thicker than this [L] is empty.
_THINNEST = 3e-6


def landmarks_of(zoning: Zoning, limits: Sequence[Limit]) -> tuple[Array, Array]:
    """Return points along a region's outline, and how finely [L] to look round each to find it."""
    points, widths = [], []
    for limit in limits:
        width = limit.shape.thickness
        own = _images(zoning, limit.shape, _on_outline(limit.shape, width))
        points.append(own)
        widths.append(np.full(len(own), width / 2))
    if len(limits) > 1 and len(inside := points_within(zoning, limits)):
        # What the shapes have in common may be far smaller than any of them.
        width = min(np.ptp(inside, axis=0).min() / 4 + _THINNEST, *(each[0] for each in widths))
        cells = np.floor(inside / width).astype(np.int64)
        points.append(inside[np.unique(cells, axis=0, return_index=True)[1]][:_MOST_LANDMARKS])
        widths.append(np.full(len(points[-1]), width))
    return np.vstack(points), np.concatenate(widths)


def _images(zoning: Zoning, shape: Shape, points: Array) -> Array:
    return (points + zoning.shifts(shape)[:, None]).reshape(-1, zoning.box.dimension)


def _on_outline(shape: Shape, spacing: float, most: int = _MOST_LANDMARKS) -> Array:
    """Return points on a shape's outline, about ``spacing`` [L] apart unless that is too many."""
    dimension = shape.bounds.shape[1]
    if dimension == 2:
        curves = shape.outline()
        step = max(spacing, curves.length.sum() / most)
        curve, along, _ = curves.pieces(np.ceil(curves.length / step).astype(np.int64))
        return curves[curve].at(along)
    is_ball = isinstance(shape, Round) and np.ptp(shape.radii) == 0
    if dimension == 1 or (is_ball and spacing >= shape.thickness):
        half = np.ptp(shape.bounds, axis=0).min() / 2
        return shape.bounds.mean(axis=0) + half * np.vstack([np.eye(dimension), -np.eye(dimension)])
    vertices, faces, pieces = triangulated(shape)
    ends = np.cumsum(np.linalg.norm(area_vectors(vertices[faces]), axis=1))
    count = int(min(2 * ends[-1] / spacing**2, most)) + 6
    even = spread_points(np.outer([0, 1], np.ones(3)), count)
    chosen = np.searchsorted(ends[:-1], even[:, 0] * ends[-1])
    weights = np.diff(np.sort(even[:, 1:], axis=1), prepend=0, append=1)
    points = np.einsum("pc,pca->pa", weights, vertices[faces[chosen]])
    if isinstance(shape, Round | Rod):
        points[pieces[chosen] == 0] = shape.project(points[pieces[chosen] == 0])[0]
    return points


def bounds_of(zoning: Zoning, limits: Sequence[Limit]) -> Array:
    """Return a box [lowest, highest][axis] within the case's that holds all of a region."""
    low, high = -zoning.half_sides, zoning.half_sides
    for limit in (each for each in limits if not each.outside):
        corners = _images(zoning, limit.shape, limit.shape.bounds)
        low, high = np.maximum(low, corners.min(axis=0)), np.minimum(high, corners.max(axis=0))
    return np.array([low, high])


def points_within(zoning: Zoning, limits: Sequence[Limit], count: int = 2000) -> Array:
    """Return those points that are in a region, of many that fill its bounds and line it."""
    dimension = zoning.box.dimension
    steps = _THINNEST * np.array(list(product((-1, 1), repeat=dimension)))
    steps *= 1e-4 if dimension == 1 else 1
    found = [spread_points(bounds_of(zoning, limits), count)]
    for limit in limits:
        outline = _images(zoning, limit.shape, _on_outline(limit.shape, _THINNEST, count))
        found.append((outline[:, None] + steps).reshape(-1, dimension))
    points = np.vstack(found)
    points = points[(np.abs(points) < zoning.half_sides).all(axis=1)]
    return points[zoning.keeps(limits, points)]


def check_not_empty(zoning: Zoning, regions: Sequence[Region]) -> None:
    """Refuse a region of which ``outside`` or ``within`` leaves nothing."""
    shown = {zone.name for zone in zoning.zones}
    doubtful = [
        index
        for index, region in enumerate(regions)
        if (region.outside or region.within) and region.name not in {*shown, EXTERIOR}
    ]
    every = limits_of(regions, zoning.box) if doubtful else []
    for region, limits in ((regions[index], every[index]) for index in doubtful):
        if any(len(points_within(zoning, limits, count)) for count in (200, 20_000)):
            continue
        if region.within:
            where = "outside its shape" if region.outside else "of its shape"
            raise InputError(
                f"{limits[0].key} is empty, since nothing {where} lies within '{region.within}' "
                "in the box. Move or resize one of them."
            )
        raise InputError(
            f"{limits[0].key} is empty, since it is the outside of a shape that covers the box. "
            "Shrink it, or raise box.size."
        )
