"""This module tabulates the disc about each corner, and the laws of the hops out of the discs."""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from fpcloak.arrays import Array
from fpcloak.model.fields.scalars import place
from fpcloak.model.general.corners import Corner
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.curves import FULL_TURN, angle_of, heading
from fpcloak.particles import hooks
from fpcloak.particles.tables.corner_laws import (
    MOST_MODES,
    Law,
    absorbing_law,
    crude_law,
    matched_law,
)
from fpcloak.particles.tables.necks import contrast_at_cusp, neck_exponent, neck_shares
from fpcloak.particles.tables.step_limits import UNIFORM_AGE, StepLimits

NO_CORNER = -1
# A particle this near [L] to a corner of an absorbing edge is absorbed.
_ABSORBED_WITHIN = 1e-7

DISC = np.dtype(
    [
        ("law", np.int64),
        ("clearance", float),  # the distance to any edge but its spokes, or to their ends
        ("rim", float),  # the radius
        ("trigger", float),  # the distance within which a particle hops
        ("neck_share", float),  # of the way to it that a step at a spoke spans; 1 if it is no neck
        ("at_core", bool),
    ],
    align=True,
)
LAW = np.dtype(
    [
        ("first_angle", np.int64),
        ("last_angle", np.int64),
        ("first_exit", np.int64),
        ("last_exit", np.int64),
        ("mode_count", np.int64),
        ("exponents", complex, MOST_MODES),  # μ
        ("times", float, MOST_MODES + 1),  # [1, then each mode]
    ],
    align=True,
)
EXIT = np.dtype(
    [
        ("direction", float, 2),
        ("zone", np.int64),
        ("chances", float, MOST_MODES + 1),  # [1, then each mode]
    ],
    align=True,
)


class CornerTable(NamedTuple):
    """The discs about all corners, and the laws of the hops out of them.

    Corners that are alike share a *law*, in units of the rim's radius.
    """

    discs: NDArray[Any]  # of DISC, one for each corner
    laws: NDArray[Any]  # of LAW
    exits: NDArray[Any]  # of EXIT
    angles: Array
    shapes: NDArray[np.complex128]  # Θ [angle][mode, then the time's]


def tabulate_corners(
    medium: GeneralMedium, limits: StepLimits, tolerance: float, axis_width: float = 0.0
) -> CornerTable:
    """Return the table of the disc about each corner, and of the laws of the hops out of it."""
    numbers: dict[Any, int] = {}
    laws: list[Law] = []
    exits, reaches, neck_exponents = [], [], []
    discs, (clearances, bends) = np.zeros(len(medium.corners), DISC), _clearances(medium)
    scales, widest = _scales_of_sectors(medium), 0.5 * clearances
    if medium.box.symmetry and len(discs):  # a wedge has no drift away from the axis either
        radii = medium.box.radii(np.array([corner.points[0] for corner in medium.corners]))
        widest = np.minimum(widest, 0.5 * math.sqrt(tolerance) * np.maximum(radii, axis_width))
    for index, corner in enumerate(medium.corners):
        key, wedge = index if bends[index] else corner.likeness, medium.wedges[index]
        if key not in numbers:
            numbers[key] = len(laws)
            neck_exponents.append(neck_exponent(corner, wedge))
            has_neck = neck_exponents[-1] < 1
            # Hardly a particle comes back from beside an absorbing corner, unless it is a neck.
            law = matched_law(wedge) if wedge and (has_neck or not corner.absorbs) else None
            law = law and law.in_units(corner.unit)
            is_matched, bend = law is not None, bends[index]
            reach = _longest_hop(corner, is_matched, bend, scales[index], limits, tolerance)
            laws.append(law or (absorbing_law(corner) if corner.absorbs else crude_law(corner)))
            reaches.append(reach)
            exits.append(_exits(medium, corner, laws[-1], min(reach, widest[index])))
        discs["law"][index] = numbers[key]
    discs["clearance"] = clearances
    discs["rim"] = np.minimum(np.array(reaches)[discs["law"]], widest)
    discs["trigger"] = discs["rim"] * np.array([law.trigger for law in laws])[discs["law"]]
    exponents = np.array(neck_exponents)[discs["law"]]
    discs["neck_share"] = neck_shares(exponents, discs["trigger"] / clearances, tolerance)
    discs["at_core"] = [any(each.in_core for each in corner.materials) for corner in medium.corners]
    return CornerTable(
        discs=discs,
        laws=_law_rows(laws),
        exits=np.concatenate([np.zeros(0, EXIT), *exits], dtype=EXIT),
        angles=np.concatenate([np.zeros(0), *(law.angles for law in laws)]),
        shapes=np.vstack(
            [np.zeros((0, MOST_MODES + 1), complex), *(_padded(w.shapes) for w in laws)]
        ),
    )


def neck_warnings(medium: GeneralMedium, corners: CornerTable, tolerance: float) -> list[str]:
    """Return a warning if a neck's hop has no exact law, and so skips a part of its resistance."""
    discs, skipped = corners.discs, {}
    is_crude = (discs["neck_share"] < 1) & (corners.laws["mode_count"][discs["law"]] == 0)
    for index in np.flatnonzero(is_crude):
        if wedge := medium.wedges[index]:
            depth = discs["rim"][index] / discs["clearance"][index]
            skipped[index] = depth ** (2 * neck_exponent(medium.corners[index], wedge))
    if max(skipped.values(), default=0) < tolerance:
        return []
    worst = max(skipped, key=skipped.__getitem__)
    where = place(medium.box.to_case(medium.corners[worst].points[0]))
    return [
        f"Fast regions touch at {where}, too sharply for the particles. They skip about "
        f"{100 * skipped[worst]:.2g}% of the resistance of that corner, so too many pass it, and "
        "the bias may exceed particles.tolerance. Let the regions overlap a little, or part them."
    ]


def leading_exponents(corners: CornerTable) -> Array:
    """Return the real part of each corner's first exponent μ, or 0 where none is known."""
    return corners.laws["exponents"][corners.discs["law"], 0].real


def _padded(terms: Any) -> Any:
    return np.pad(terms, ((0, 0), (0, MOST_MODES + 1 - terms.shape[1])))


def _law_rows(laws: list[Law]) -> NDArray[Any]:
    rows, angles, exits = np.zeros(len(laws), LAW), 0, 0
    for row, law in zip(rows, laws, strict=True):
        row["first_angle"], row["first_exit"] = angles, exits
        angles, exits = angles + len(law.angles), exits + len(law.chances)
        row["last_angle"], row["last_exit"] = angles - 1, exits - 1
        row["mode_count"] = len(law.exponents)
        row["exponents"][: len(law.exponents)] = law.exponents
        row["times"][: len(law.times)] = law.times
    return rows


def _clearances(medium: GeneralMedium) -> tuple[Array, Array]:
    """Return each corner's distance to all but its own spokes, and their largest curvature."""
    if not medium.corners:
        return np.zeros(0), np.zeros(0)
    edges, (edge, shift) = medium.edges, medium.edges.images()
    curves = edges.curves[edge].shifted(shift)
    tree, points = (
        shapely.STRtree(curves.polylines(0.01)),
        np.array([c.points[0] for c in medium.corners]),
    )
    chords = np.linalg.norm(edges.curves.end - edges.curves.start, axis=1)
    spans = np.where(chords > 0, np.minimum(chords, edges.curves.length), edges.curves.length / 4)
    curvatures = np.maximum(edges.curves.curvature(0.0), edges.curves.curvature(1.0))
    clearances = np.array([min(spans[corner.edges].min(), 0.4) for corner in medium.corners])
    corner, near = tree.query(shapely.points(points), predicate="dwithin", distance=clearances)
    ends = np.minimum(
        *(np.abs(end[near] - points[corner]).max(axis=1) for end in (curves.start, curves.end))
    )
    corner, near = corner[ends > 1e-9], near[ends > 1e-9]
    np.minimum.at(
        clearances, corner, shapely.distance(shapely.points(points[corner]), tree.geometries[near])
    )
    bends = np.array([curvatures[c.edges].max() for c in medium.corners])
    return np.maximum(clearances, 1e-7), bends


def _scales_of_sectors(medium: GeneralMedium) -> list[Array]:
    """Return for each corner each sector's least D and inverse length, as [sector][2]."""
    if not (corners := medium.corners):
        return []
    zones, points = (
        np.concatenate([c.zones for c in corners]),
        np.vstack([c.points for c in corners]),
    )
    scales = np.zeros((len(zones), 2))
    for zone in np.unique(zones).tolist():
        material, here = medium.materials[zone], zones == zone
        scales[here, 0] = slowest = np.linalg.eigvalsh(material.diffusivity(points[here]))[:, 0]
        with np.errstate(all="ignore"):
            scales[here, 1] = hooks.inverse_length(material, points[here], slowest)
    return np.split(scales, np.cumsum([len(corner.zones) for corner in corners])[:-1])


def _longest_hop(
    corner: Corner, matched: bool, bend: float, scales: Array, limits: StepLimits, tolerance: float
) -> float:
    """Return the largest radius [L] of a corner's hop at which what it neglects does not show."""
    if corner.absorbs:
        # The hop does not say where on the disc's spokes it absorbs.
        return 0.02 * tolerance if matched else 2 * _ABSORBED_WITHIN
    if corner.has_cusp:
        return max(0.5 * math.sqrt(tolerance) / (max(bend, 1.0) * contrast_at_cusp(corner)), 1e-7)
    reach = 0.6 * limits.longest if matched else 0.02 * tolerance
    for slowest, of_fields in scales.tolist():
        reach = min(reach, UNIFORM_AGE * limits.age * math.sqrt(slowest * limits.earliest))
        # The wedge has no drift, decay, curvature or gradient. That costs the radius squared.
        rate = bend + of_fields
        reach = min(reach, 0.5 * math.sqrt(tolerance) / max(np.nan_to_num(rate, nan=1e4), 1e-9))
        for hole in (hole for hole in corner.holes if hole.reactivity):  # nor does it react
            reach = min(reach, 0.1 * tolerance, 0.01 * slowest / hole.reactivity)
    return max(reach, 1e-9)


def _exits(medium: GeneralMedium, corner: Corner, law: Law, rim: float) -> NDArray[Any]:
    """Return each exit in the unit disc, between the spokes as they really curve, and its zone."""
    spokes, ends = medium.edges.curves[corner.edges], corner.ends.astype(float)
    outward = spokes.velocity(ends) * (1 - 2 * ends)[:, None]
    along = ends + (1 - 2 * ends) * rim / np.linalg.norm(outward, axis=1)
    turned = angle_of(spokes.at(along) - spokes.at(ends)) - corner.angles
    turned = np.where(spokes.curved, (turned + np.pi) % FULL_TURN - np.pi, 0.0)
    # A matched law has several exits in each sector, even in a wedge too narrow for any mode.
    if len(law.exit_angles) >= len(corner.angles):
        sector = np.searchsorted(corner.angles, law.exit_angles) - 1
        angles = law.exit_angles + np.interp(law.exit_angles, corner.angles, turned)
    else:
        sector = np.arange(len(law.exit_angles))
        angles = law.exit_angles + (turned[1:] + turned[:-1])[sector] / 2
    rows = np.zeros(len(law.chances), EXIT)
    on_rim, on_sinks = rows[: len(angles)], rows[len(angles) :]
    on_rim["direction"], on_rim["zone"] = heading(angles), corner.zones[sector]
    for row, side in zip(on_sinks, law.sink_sides, strict=True):
        row["direction"] = 0.5 * heading(corner.angles[side])
        row["zone"] = medium.zones.index(corner.holes[side])
    rows["chances"] = _padded(law.chances)
    return rows
