"""The faces of a medium of solids are tabulated here, in trees for each zone.

They depend on the shapes and the faces' laws alone, so the variants of a case mostly share them.
"""

import hashlib
import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.shapes import Round
from fpcloak.model.geometry.solids import Rod, Sheet
from fpcloak.model.geometry.triangle_soup import first_equal_row
from fpcloak.particles.numerics.vectors import Vector
from fpcloak.particles.solids.box_tree import NO_TREE, TRIANGLE, Forest, triangle_rows
from fpcloak.particles.solids.features import FeatureSizes, Slopes
from fpcloak.particles.solids.half_faces import ABSORBS, REACTS, HalfFaces, form_of
from fpcloak.particles.solids.membership import SOLID, tabulate_conditions, tabulate_solids
from fpcloak.particles.tables.edge_table import ABSORBING
from fpcloak.particles.tables.step_limits import StepLimits

# A patch has all of a zone's triangles with one law and, if they are curved, on one surface.
PATCH = np.dtype(
    [
        ("beyond", np.int32),  # the zone behind it
        ("is_stop", bool),
        ("is_sheet", bool),  # the hole behind it has no volume
        ("is_curved", bool),
        ("is_inside", bool),  # the zone is within the curved surface
        ("is_whole", bool),  # it is all of that surface
        ("reactivity", float),  # or −1 at an interface
        ("resistances", float, 2),  # of a membrane: on this side, and on the other
        # The curved surface is (x − centre)·form·(x − centre) = 1.
        ("centre", float, 3),
        ("form", float, (3, 3)),
        ("bend", float),  # the largest eigenvalue of the form
    ],
    align=True,
)
ZONE_TREES = np.dtype(
    [
        ("stops", np.int32),
        ("mirrors", np.int32),
        ("uneven", np.int32),  # all that keeps a ball which mirrors fold from being exact
        ("first_patch", np.int32),
        ("patch_count", np.int32),
        ("walked_as", np.int32),  # the zone whose trees it uses
        ("is_joined", bool),  # others use its trees
        ("is_medium", bool),
        ("only_mirrors", bool),  # it is uniform and still, and none of its faces reacts
    ],
    align=True,
)
# No hop is longer [L]. Periodic images are listed a little further out than the second.
_FURTHEST, _FURTHEST_IF_PERIODIC, _IMAGES = 1.0, 0.3, 0.55
_SHARED = 8
_built: dict[bytes, "FaceTable"] = {}


class FaceTable(NamedTuple):
    """The trees of a medium's faces and features, and the solids that give its zones."""

    nodes: NDArray[Any]  # of NODE
    triangles: NDArray[Any]  # of TRIANGLE. On a sink, ``size`` is the greatest height of a landing
    patches: NDArray[Any]  # of PATCH. The last is a mirror that no triangle has
    zones: NDArray[Any]  # of ZONE_TREES
    features: int  # the root of their tree
    constrictions: int  # likewise
    slopes: Slopes
    furthest: float
    solids: NDArray[Any]  # of SOLID
    conditions: NDArray[Any]  # of CONDITION
    curved_rims: int  # the root of the triangles at them, which may miss slivers of their faces
    half_sides: Vector
    periods: Vector  # 0 along an axis that is not periodic
    frequencies: Vector


def feature_sizes(medium: GeneralMedium, tolerance: float, limits: StepLimits) -> FeatureSizes:
    """Return the sizes of a medium's features, which are only worked out when asked for."""
    halves = HalfFaces(medium)
    lengths, reacts = np.full(len(halves), math.inf), halves.kind == REACTS
    for zone in np.unique(halves.zone[reacts]).tolist():
        own = np.flatnonzero(reacts & (halves.zone == zone))
        points = medium.faces.beside(
            halves.triangle[own], halves.side[own], halves.corners[own].mean(1)
        )
        ratios = medium.materials[zone].diffusivity(points)[:, 0, 0] / halves.reactivity[own]
        # Rounded, so that variants which differ little can share their trees.
        lengths[own] = 2 ** (np.floor(2 * np.log2(np.maximum(ratios, 1e-30))) / 2)
    return FeatureSizes(halves, lengths, tolerance, limits)


def tabulate_faces(medium: GeneralMedium, sizes: FeatureSizes) -> FaceTable:
    """Return the table of a medium's faces."""
    halves, faces = sizes.halves, medium.faces
    settings = np.array([sizes.tolerance, round(sizes.limits.at_jumps, 2), *faces.periods])
    parts = faces.vertices, faces.triangles, faces.sides, faces.solid, halves.kind, halves.walked
    laws = first_equal_row(halves.resistances) if len(halves) else np.zeros(0)
    digest = hashlib.sha256(repr(medium.clauses).encode())
    for part in (
        *parts,
        halves.is_still,
        laws,
        sizes.reaction_lengths,
        settings,
        *(s.bounds for s in faces.shapes),
    ):
        digest.update(np.ascontiguousarray(part).tobytes())
    images, shifts = _images(halves.corners, faces.periods, medium.half_sides)
    patches, patch, zones = _patches(halves, images, shifts)
    if (key := digest.digest()) not in _built:
        if len(_built) >= _SHARED:
            del _built[next(iter(_built))]
        rows = _triangles(sizes)[images]
        rows["corners"] += shifts[:, None]
        rows["patch"] = patch
        _built[key] = _with_trees(medium, sizes, rows, images, zones)
    patches["is_whole"][:-1] &= _built[key].curved_rims == NO_TREE
    return _built[key]._replace(patches=patches)


def _images(corners: Array, periods: Array, half_sides: Array) -> tuple[Counts, Array]:
    """Return the triangle and the shift of each periodic image that is near the box."""
    low, high = corners.min(axis=1), corners.max(axis=1)
    found, shifts = [], []
    for shift in product(*([0.0, -period, period] if period else [0.0] for period in periods)):
        outside = np.maximum(np.maximum(low + shift - half_sides, -half_sides - high - shift), 0)
        found.append(np.flatnonzero(np.linalg.norm(outside, axis=1) < _IMAGES))
        shifts.append(np.tile(shift, (len(found[-1]), 1)))
    return np.concatenate(found), np.concatenate(shifts)


def _with_images(rows: NDArray[Any], medium: GeneralMedium) -> NDArray[Any]:
    images, shifts = _images(rows["corners"], medium.faces.periods, medium.half_sides)
    rows = rows[images]
    rows["corners"] += shifts[:, None]
    return rows


def _triangles(sizes: FeatureSizes) -> NDArray[Any]:
    """Return the rows of ``TRIANGLE`` for the half-faces, with their normals into the medium."""
    halves, faces = sizes.halves, sizes.halves.faces
    rows = triangle_rows(halves.corners, faces.normals[halves.triangle])
    is_behind = halves.side == 0
    rows["corners"][is_behind] = rows["corners"][is_behind, ::-1]
    rows["normal"][is_behind] *= -1
    rows["margin"] = faces.sagitta[halves.triangle] + halves.rim_errors
    rows["size"], rows["is_exact"] = sizes.at_sinks, halves.is_exact & (rows["margin"] == 0)
    return rows


def _patches(
    halves: HalfFaces, images: Counts, shifts: Array
) -> tuple[NDArray[Any], Counts, Counts]:
    """Return the rows of ``PATCH``, the patch of each image of a half-face, and their zones."""
    faces, is_curved = halves.faces, halves.is_curved[images]
    solids = faces.solid[halves.triangle[images]]
    is_sheet = np.array([*(isinstance(shape, Sheet) for shape in faces.shapes), False])[solids]
    surfaces = np.column_stack([solids + 1, halves.side[images], shifts]) * is_curved[:, None]
    laws = np.column_stack([halves.zone, halves.beyond, halves.resistances])[images]
    firsts, patch = np.unique(
        first_equal_row(np.column_stack([laws, is_sheet, surfaces])), return_inverse=True
    )
    order = np.argsort(halves.zone[images[firsts]], kind="stable")
    firsts, patch = firsts[order], np.argsort(order)[patch]
    own, rows = images[firsts], np.zeros(len(firsts) + 1, PATCH)
    given = rows[:-1]
    given["beyond"], given["is_stop"] = halves.beyond[own], halves.kind[own] >= ABSORBS
    given["is_sheet"], given["is_inside"] = is_sheet[firsts], halves.side[own] == 0
    given["is_curved"] = given["is_whole"] = is_curved[firsts]
    given["reactivity"] = np.nan_to_num(halves.reactivity[own], nan=-1.0, posinf=ABSORBING)
    given["resistances"] = np.nan_to_num(halves.resistances[own], posinf=0.0)
    for row, first in zip(given, firsts, strict=True):
        if row["is_curved"]:
            shape = faces.shapes[solids[first]]
            assert isinstance(shape, Round | Rod)
            centre, row["form"] = form_of(shape)
            row["centre"], row["bend"] = centre + shifts[first], np.linalg.norm(row["form"], 2)
    return rows, patch, halves.zone[own]


def _with_trees(
    medium: GeneralMedium,
    sizes: FeatureSizes,
    rows: NDArray[Any],
    images: Counts,
    zones_of_patches: Counts,
) -> FaceTable:
    """Return the table, but for its patches, from the ``rows`` of the images of the half-faces."""
    halves, forest, zones = sizes.halves, Forest(), np.zeros(len(medium.zones), ZONE_TREES)
    zones["stops"] = zones["mirrors"] = zones["uneven"] = NO_TREE
    zones["first_patch"] = np.searchsorted(zones_of_patches, np.arange(len(zones)))
    zones["patch_count"] = np.bincount(zones_of_patches, minlength=len(zones))
    zones["walked_as"], zones["is_joined"] = (
        halves.walked,
        np.bincount(halves.walked, minlength=len(zones)) > 1,
    )
    kinds = halves.kind[images]
    for zone in medium.materials:
        own, row = halves.zone[images] == zone, zones[zone]
        mirrors = np.flatnonzero(own & (kinds < ABSORBS))
        row["stops"] = forest.add(rows[own & (kinds >= ABSORBS)])
        row["mirrors"] = row["uneven"] = forest.add(rows[mirrors])
        row["is_medium"] = True
        row["only_mirrors"] = halves.is_still[zone] and not (kinds[mirrors] == REACTS).any()
        is_uneven, creases = sizes.uneven_parts(zone, images[mirrors])
        if halves.is_still[zone] and not is_uneven.all():
            parts = rows[mirrors[is_uneven]], _with_images(creases, medium)
            row["uneven"] = forest.add(np.concatenate(parts, dtype=TRIANGLE))
    features = forest.add(_with_images(sizes.features(), medium))
    has_flights = (zones["uneven"] != NO_TREE).any()
    constrictions = (
        forest.add(_with_images(sizes.constrictions(), medium)) if has_flights else NO_TREE
    )
    curved_rims = forest.add(rows[halves.rim_errors[images] > 0])
    is_plain = rows["is_exact"].all() and not zones["is_joined"].any()
    solids = np.zeros(0, SOLID) if is_plain else tabulate_solids(medium, forest)
    periods = medium.faces.periods
    frequencies = np.divide(1, periods, out=np.zeros(3), where=periods > 0)
    return FaceTable(
        *forest.arrays(),
        np.zeros(0, PATCH),
        zones,
        features,
        constrictions,
        sizes.slopes,
        _FURTHEST_IF_PERIODIC if periods.any() else _FURTHEST,
        solids,
        tabulate_conditions(medium),
        curved_rims,
        *(tuple(each.astype(float).tolist()) for each in (medium.half_sides, periods, frequencies)),
    )
