"""Boxes that cover some zones among solids closely, so that few random points in them miss."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.triangle_cutting import overlapping
from fpcloak.model.geometry.triangle_soup import dot

# Boxes are halved until this share of them is in the zones, or there would be too many.
_ENOUGH, _MOST_BOXES, _MOST_PAIRS = 0.1, 200_000, 1_000_000
_OCTANTS = np.array(list(product((-1, 1), repeat=3)))


def covering_boxes(medium: GeneralMedium, zones: Sequence[int]) -> Array:
    """Return boxes [box][lowest, highest][axis] that do not overlap, and hold all of the zones."""
    faces = medium.faces
    own = np.flatnonzero((np.isin(faces.sides, zones) & faces.filled).any(axis=1))
    corners, margin = faces.corners[own], 2 * faces.sagitta[own].max() + 1e-6
    bounds = [corners.min(axis=(0, 1)) - margin, corners.max(axis=(0, 1)) + margin]
    low, high = np.clip(bounds, -medium.half_sides, medium.half_sides)
    volume = faces.cell_volumes[np.isin(faces.cell_zones, zones)].sum()
    centres, half = (low + high)[None] / 2, (high - low) / 2
    box, triangle = np.zeros(len(own), np.int64), np.arange(len(own))
    inner, inner_volume = [], 0.0
    while volume < _ENOUGH * (inner_volume + len(centres) * 8 * half.prod()):
        if 8 * len(centres) > _MOST_BOXES or 8 * len(box) > _MOST_PAIRS or half.max() < margin:
            break
        half = half / 2
        centres = (centres[:, None] + half * _OCTANTS).reshape(-1, 3)
        box, triangle = (8 * box[:, None] + np.arange(8)).ravel(), np.repeat(triangle, 8)
        meets = _may_meet(corners[triangle] - centres[box, None], half + margin)
        crossed, box = np.unique(box[meets], return_inverse=True)
        clear = np.delete(centres, crossed, axis=0)
        clear = clear[np.isin(medium.zone_at(clear), zones)]
        inner.append(np.stack([clear - half, clear + half], axis=1))
        inner_volume += len(clear) * 8 * half.prod()
        centres, triangle = centres[crossed], triangle[meets]
    return np.vstack([*inner, np.stack([centres - half, centres + half], axis=1)])


def closer_cover(medium: GeneralMedium, boxes: Array, ceilings: Array) -> tuple[Array, Array]:
    """Return what these boxes have in common with those that cover the source, and its ceilings."""
    cover = covering_boxes(medium, medium.start_zones)
    own, other = overlapping(boxes, cover).T
    low, high = (
        np.maximum(boxes[own, 0], cover[other, 0]),
        np.minimum(boxes[own, 1], cover[other, 1]),
    )
    has_volume = (low < high).all(axis=1)
    return np.stack([low, high], axis=1)[has_volume], ceilings[own[has_volume]]


def _may_meet(corners: Array, half: Array) -> Flags:
    """Return whether no likely axis parts each triangle from a box about the origin."""
    sides = np.roll(corners, -1, axis=1) - corners
    normals = np.cross(sides[:, 0], sides[:, 1])
    meets = ((corners.min(axis=1) <= half) & (corners.max(axis=1) >= -half)).all(axis=1)
    meets &= np.abs(dot(corners[:, 0], normals)) <= np.abs(normals) @ half
    inward = np.cross(normals[:, None], sides)
    return meets & (dot(corners, inward) <= np.abs(inward) @ half).all(axis=1)
