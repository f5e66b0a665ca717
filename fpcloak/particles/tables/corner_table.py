"""For each corner, the law of a hop out of the disc about it.

A particle close to the corner goes to one of a few dozen points on the disc's rim. Their chances
are linear in the wedge's modes f = r^μ Θ(θ), and make the mean of each mode over the rim its value
at the start. So the hop is exact for those modes, and its mean time is exact too.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from fpcloak.arrays import Array
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.general.corners import CUSP, Corner
from fpcloak.model.general.jump_law import log_share
from fpcloak.model.general.wedge import Wedge
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.curves import FULL_TURN, angle_of, heading, to_the_left
from fpcloak.particles.tables.step_limits import UNIFORM_AGE, StepLimits

# Just off 2, which is often an exponent of the wedge itself.
TIME_EXPONENT = 2.001
MOST_MODES, NO_CORNER = 12, -1
_EXITS_PER_PANEL, _ANGLES_PER_PANEL = 5, 20
# A particle this near [L] to a corner of an absorbing edge is absorbed.
_ABSORBED_WITHIN = 1e-7

DISC = np.dtype(
    [
        ("law", np.int64),
        ("clearance", float),  # the distance to any edge but its spokes, or to their ends
        ("rim", float),  # the radius
        ("trigger", float),  # the distance within which a particle hops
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
        ("hole", np.int64),  # the zone that absorbs at the corner, or −1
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
    """Corners that are alike share a *law*, in units of the rim's radius."""

    discs: NDArray[Any]  # of DISC, one for each corner
    laws: NDArray[Any]  # of LAW
    exits: NDArray[Any]  # of EXIT
    angles: Array
    shapes: NDArray[np.complex128]  # Θ [angle][mode, then the time's]


@dataclass(frozen=True, eq=False)
class _Law:
    """Each real mode is Re(r^μ Θ); the imaginary part of a complex one is that of −iΘ."""

    trigger: float
    exponents: Any
    times: Array
    angles: Array
    shapes: Any
    exit_angles: Array
    chances: Array


def tabulate_corners(medium: GeneralMedium, limits: StepLimits, tolerance: float) -> CornerTable:
    numbers: dict[Any, int] = {}
    laws: list[_Law] = []
    exits, holes, reaches = [], [], []
    discs, (clearances, bends) = np.zeros(len(medium.corners), DISC), _clearances(medium)
    for index, corner in enumerate(medium.corners):
        key, wedge = index if bends[index] else corner.likeness, medium.wedges[index]
        if key not in numbers:
            numbers[key] = len(laws)
            law = _matched_law(wedge) if wedge and not corner.absorbs else None
            reach = _longest_hop(corner, law is not None, bends[index], limits, tolerance)
            laws.append(law or _crude_law(corner))
            reaches.append(reach)
            exits.append(_exits(medium, corner, laws[-1], min(reach, 0.5 * clearances[index])))
            sinks = [hole for hole in corner.holes if hole.absorbs]
            holes.append(medium.zones.index(sinks[0]) if sinks else -1)
        discs["law"][index] = numbers[key]
    discs["clearance"] = clearances
    discs["rim"] = np.minimum(np.array(reaches)[discs["law"]], 0.5 * clearances)
    discs["trigger"] = discs["rim"] * np.array([law.trigger for law in laws])[discs["law"]]
    discs["at_core"] = [any(each.in_core for each in corner.materials) for corner in medium.corners]
    return CornerTable(
        discs=discs,
        laws=_law_rows(laws, holes),
        exits=np.concatenate([np.zeros(0, EXIT), *exits], dtype=EXIT),
        angles=np.concatenate([np.zeros(0), *(law.angles for law in laws)]),
        shapes=np.vstack(
            [np.zeros((0, MOST_MODES + 1), complex), *(_padded(w.shapes) for w in laws)]
        ),
    )


def leading_exponents(corners: CornerTable) -> Array:
    """The real part of each corner's first μ, or 0 where none is known."""
    return corners.laws["exponents"][corners.discs["law"], 0].real


def _padded(terms: Any) -> Any:
    return np.pad(terms, ((0, 0), (0, MOST_MODES + 1 - terms.shape[1])))


def _law_rows(laws: list[_Law], holes: list[int]) -> NDArray[Any]:
    rows, angles, exits = np.zeros(len(laws), LAW), 0, 0
    for row, law, hole in zip(rows, laws, holes, strict=True):
        row["first_angle"], row["first_exit"] = angles, exits
        angles, exits = angles + len(law.angles), exits + len(law.chances)
        row["last_angle"], row["last_exit"] = angles - 1, exits - 1
        row["mode_count"], row["hole"] = len(law.exponents), hole
        row["exponents"][: len(law.exponents)] = law.exponents
        row["times"][: len(law.times)] = law.times
    return rows


def _clearances(medium: GeneralMedium) -> tuple[Array, Array]:
    """For each corner, the distance to what is not one of its spokes, and their curvature."""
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


def _longest_hop(
    corner: Corner, matched: bool, bend: float, limits: StepLimits, tolerance: float
) -> float:
    """The rim's radius [L]: small enough that all that the hop leaves out does not show."""
    if corner.absorbs:
        return 2 * _ABSORBED_WITHIN
    if corner.has_cusp:
        return 0.5 * math.sqrt(tolerance) / max(bend, 1.0)
    reach = 0.6 * limits.longest if matched else 0.02 * tolerance
    for material, point in zip(corner.materials, corner.points[:, None], strict=True):
        tensor = material.diffusivity(point)[0]
        slowest = np.linalg.eigvalsh(tensor)[0]
        reach = min(reach, UNIFORM_AGE * limits.age * math.sqrt(slowest * limits.earliest))
        # The wedge has no drift, decay, curvature or gradient. That costs the radius squared.
        rate = bend + np.linalg.norm(material.ito_drift(point)) / slowest
        rate += math.sqrt(material.decay_rate(point)[0] / slowest)
        if not material.tensor.uniform:
            rate += np.abs(material.gradient(point)).max() / slowest
        reach = min(reach, 0.5 * math.sqrt(tolerance) / max(np.nan_to_num(rate, nan=1e4), 1e-9))
        for hole in (hole for hole in corner.holes if hole.reactivity):  # nor does it react
            reach = min(reach, 0.1 * tolerance, 0.01 * slowest / hole.reactivity)
    return max(reach, 1e-9)


def _matched_law(wedge: Wedge) -> _Law | None:
    _, lows, highs = np.transpose(wedge.panels)
    nodes, weights = np.polynomial.legendre.leggauss(_EXITS_PER_PANEL)
    exit_angles = np.linspace(lows, highs, 2).T @ np.array([1 - nodes, 1 + nodes]) / 2
    angles = np.r_[np.linspace(lows, highs, _ANGLES_PER_PANEL, endpoint=False).T.ravel(), highs[-1]]
    to_exits, to_angles = wedge.interpolation(exit_angles.ravel()), wedge.interpolation(angles)
    exponents, modes = _real_modes(wedge, to_exits)
    on_rim = (to_exits @ modes).real
    from_centre = _balanced(on_rim, np.tile(weights, len(lows)))
    if from_centre is None:
        return None
    weighted = from_centre[:, None] * on_rim
    chances = np.column_stack([from_centre, weighted @ np.linalg.inv(on_rim.T @ weighted)])
    time_mode = wedge.time_mode(TIME_EXPONENT)
    times, shapes = (
        (to_exits @ time_mode) @ chances,
        to_angles @ np.column_stack([modes, time_mode]),
    )
    for trigger in 0.6 * 0.8 ** np.arange(40):
        values = (trigger**exponents * shapes[:, :-1]).real
        if np.minimum(from_centre + values @ chances[:, 1:].T, 0).sum(axis=1).min() > -1e-4:
            return _Law(trigger, exponents, times, angles, shapes, exit_angles.ravel(), chances)
    return None


def _real_modes(wedge: Wedge, to_exits: Array) -> tuple[Any, Any]:
    """Exponents, and Θ [node][mode], of modes that the exits can tell apart."""
    exponents: list[complex] = []
    modes = np.zeros((to_exits.shape[1], 0), dtype=complex)
    for exponent, shape in zip(*wedge.modes, strict=True):
        shape = shape / shape[np.abs(shape).argmax()]
        for candidate in (shape, -1j * shape):
            more = np.column_stack([modes, candidate])
            distinct = np.linalg.svd((to_exits @ more).real, compute_uv=False).min() > 0.02
            if distinct and len(exponents) < min(MOST_MODES, len(to_exits) // 2):
                exponents, modes = [*exponents, exponent], more
    return np.array(exponents, dtype=complex), modes


def _balanced(modes: Array, weights: Array) -> Array | None:
    """The chances nearest to ``weights``, in entropy, under which every mode has mean 0."""
    tilt = np.zeros(modes.shape[1])
    for _ in range(100):
        chances = weights * np.exp(modes @ tilt - (modes @ tilt).max())
        chances /= chances.sum()
        means = chances @ modes
        if np.abs(means).max(initial=0) < 1e-12:
            return chances
        covariance = modes.T @ (chances[:, None] * modes) - np.outer(means, means)
        step = np.linalg.lstsq(covariance, means)[0]
        tilt -= step / max(1.0, np.ptp(modes @ step) / 2)
    return None


def _crude_law(corner: Corner) -> _Law:
    """For a small rim: the middle of a sector, by its share of the flux from the tip."""
    middles, widths = (corner.angles[1:] + corner.angles[:-1]) / 2, np.diff(corner.angles)
    weights, speeds = [], []
    for material, point, middle in zip(
        corner.materials, corner.points[:, None], middles, strict=True
    ):
        speeds.append(math.sqrt(determinants(material.diffusivity(point))[0]))
        weights.append(log_share(material, point, to_the_left(heading(np.array([middle]))))[0])
    chances = np.exp(weights - np.max(weights)) * speeds * np.maximum(widths, CUSP)
    chances /= chances.sum()
    time = np.array([3 / 16 * np.sum(chances / speeds)])
    none = np.zeros(0, dtype=complex)
    return _Law(
        0.5, none, time, corner.angles[[0, -1]], np.zeros((2, 1)), middles, chances[:, None]
    )


def _exits(medium: GeneralMedium, corner: Corner, law: _Law, rim: float) -> NDArray[Any]:
    """Each exit on the unit circle, between the spokes as they really curve, and its zone."""
    spokes, ends = medium.edges.curves[corner.edges], corner.ends.astype(float)
    outward = spokes.velocity(ends) * (1 - 2 * ends)[:, None]
    along = ends + (1 - 2 * ends) * rim / np.linalg.norm(outward, axis=1)
    turned = angle_of(spokes.at(along) - spokes.at(ends)) - corner.angles
    turned = np.where(spokes.curved, (turned + np.pi) % FULL_TURN - np.pi, 0.0)
    if len(law.exponents) or len(law.exit_angles) != len(corner.zones):
        sector = np.searchsorted(corner.angles, law.exit_angles) - 1
        angles = law.exit_angles + np.interp(law.exit_angles, corner.angles, turned)
    else:
        sector, angles = (
            np.arange(len(corner.zones)),
            law.exit_angles + (turned[1:] + turned[:-1]) / 2,
        )
    rows = np.zeros(len(angles), EXIT)
    rows["direction"], rows["zone"] = heading(angles), corner.zones[sector]
    rows["chances"] = _padded(law.chances)
    return rows
