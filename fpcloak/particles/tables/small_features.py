"""The solution bends sharply about small features, so they limit the steps nearby.

A step at an edge is exact for quadratics. Near a small sink or a narrow window the solution goes as
the logarithm of the distance, and is quadratic only over a small share of it. That holds at every
edge nearby, in whatever zone, and not only at the feature's own.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fpcloak.arrays import Array
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import (
    anywhere,
    cast,
    gathered,
    larger,
    narrowed,
    one_at,
    smaller,
    where,
)
from fpcloak.particles.numerics.vectors import Vector, as_vector, length, minus
from fpcloak.particles.tables.corner_table import CornerTable, leading_exponents
from fpcloak.particles.tables.edge_table import EdgeTable, cell_centres
from fpcloak.particles.tables.necks import BLUNT
from fpcloak.particles.tables.step_limits import StepLimits

# A larger feature [L] is resolved by the ordinary steps, unless it is a sink.
_SMALL = 0.06
# More sharp corners than this are the roughness of outlines, and each carries little of the flux.
_MOST_NECKS = 100
# A cell lists the features within this many of its radii, and has one limit for all the others.
_LISTED_WITHIN = 4
FEATURE = np.dtype([("point", float, 3), ("floor", float)], align=True)


class SmallFeatures(NamedTuple):
    """The points near which steps at edges must be short, and a grid to find them.

    A step [L] is at most ``share`` of the distance to a feature, or else that feature's floor.
    """

    share: float
    points: Array  # [feature][axis]
    floors: Array
    # For the cells of the edge table's grid.
    firsts: NDArray[np.int32]
    listed: NDArray[Any]  # of FEATURE
    cell_limits: NDArray[np.float32]


def find_small_features(
    medium: GeneralMedium, geometry: EdgeTable, corners: CornerTable, limits: StepLimits
) -> SmallFeatures:
    """Find the small round edges, sinks and sharp corners, and list them by the grid's cells."""
    found = _foci(geometry, medium.box.dimension, limits), _sharp_corners(medium, corners, limits)
    points, floors = (np.concatenate(parts) for parts in zip(*found, strict=True))
    points, floors = points[floors < limits.longest], floors[floors < limits.longest]
    centres, radius = cell_centres(medium.half_sides, geometry.counts)
    reach, cell_limits = _LISTED_WITHIN * radius, np.ones(len(centres))
    octaves = np.floor(np.log2(floors))
    for alike in (octaves == octave for octave in np.unique(octaves)):
        distances, nearest = KDTree(points[alike]).query(centres)
        allowed = np.maximum(limits.feature * np.maximum(distances, reach), floors[alike][nearest])
        cell_limits = np.minimum(cell_limits, allowed)
    near = KDTree(centres).sparse_distance_matrix(KDTree(points), reach, output_type="ndarray")
    near = np.sort(near[floors[near["j"]] < cell_limits[near["i"]]], order=["i", "j"])
    firsts = np.searchsorted(near["i"], np.arange(len(centres) + 1)).astype(np.int32)
    listed = np.zeros(len(near), FEATURE)
    listed["point"][:, : points.shape[1]], listed["floor"] = points[near["j"]], floors[near["j"]]
    return SmallFeatures(
        limits.feature, points, floors, firsts, listed, cell_limits.astype(np.float32)
    )


def _foci(geometry: EdgeTable, dimension: int, limits: StepLimits) -> tuple[Array, Array]:
    """Return the foci of the round edges that are small or sinks, and the floor on steps at each.

    The foci of a circle or a ball are its centre.
    """
    rows = geometry.edges[geometry.edges["is_round"]]
    is_sink = rows["reactivity"] > 0
    _, inverse_axes, directions = np.linalg.svd(rows["inverse_axes"].reshape(-1, 2, 2))
    minor, major = 1 / inverse_axes.T
    offsets = np.zeros((len(rows), dimension))
    offsets[:, :2] = np.sqrt(major**2 - minor**2)[:, None] * directions[:, 1]
    sizes = minor**2 / major
    floors = np.where(is_sink, limits.feature, limits.curve) * sizes
    centres, kept = rows["centre"][:, :dimension], is_sink | (sizes < _SMALL)
    foci = [np.column_stack([centres + sign * offsets, floors])[kept] for sign in (-1, 1)]
    distinct = np.unique(np.vstack(foci), axis=0)
    return distinct[:, :-1], distinct[:, -1]


def _sharp_corners(
    medium: GeneralMedium, corners: CornerTable, limits: StepLimits
) -> tuple[Array, Array]:
    """Return the corners that are small features, with periodic images, and the floor at each.

    A corner's size is its clearance.
    """
    half, sizes = medium.half_sides, corners.discs["clearance"]
    points = np.reshape([corner.points[0] for corner in medium.corners], (-1, len(half)))
    is_sink = np.array([c.on_sink for c in medium.corners], dtype=bool)
    is_sharp = leading_exponents(corners) < BLUNT
    kept = np.where(is_sink, ~_in_corner_of_box(points, half), is_sharp & (sizes < _SMALL))
    # The finer floor is met where the corner's own hop takes over.
    is_rough = (kept & ~is_sink).sum() > _MOST_NECKS
    floors = np.where(is_rough & ~is_sink, limits.curve, limits.feature / 4) * sizes
    periodic = medium.box.periodic_axes
    steps = list(product(*([0, -1, 1] if axis in periodic else [0] for axis in range(len(half)))))
    images = points[kept] + 2 * half * np.array(steps)[:, None]
    return images.reshape(-1, len(half)), np.tile(floors[kept], len(steps))


def _in_corner_of_box(points: Array, half: Array) -> NDArray[np.bool_]:
    return (np.abs(points) > half - 1e-9).all(axis=1)


def step_on_circle(features: SmallFeatures, centre: Array, radius: float) -> float:
    """Return the longest step [L] that the features outside a circle allow all round it."""
    distances = np.linalg.norm(features.points - centre, axis=1) - radius
    return float(
        np.maximum(features.share * distances, features.floors)[distances > 0].min(initial=1)
    )


@inlined
def step_near_features(features: SmallFeatures, cell: int, point: Vector, dimension: int) -> float:
    """Return the longest step [L] that the small features allow at a point, or a pack of them."""
    step = 1.0 * one_at(features.cell_limits, cell)
    entry, end = one_at(features.firsts, cell), one_at(features.firsts, cast(cell + 1, np.int32))
    while anywhere(entry < end):
        feature = gathered(features.listed, where(entry < end, entry, 0))
        distance = length(narrowed(minus(point, as_vector(feature.point, dimension), dimension)))
        allowed = larger(features.share * distance, narrowed(feature.floor))
        step, entry = where(entry < end, smaller(step, allowed), step), cast(entry + 1, np.int32)
    return step
