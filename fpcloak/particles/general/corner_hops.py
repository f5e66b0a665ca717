"""One hop out of the disc about a corner, which bounds the work where corners gather particles.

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

from fpcloak.arrays import Array, Counts
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.general.corners import CUSP, Corner
from fpcloak.model.general.jump_law import log_share
from fpcloak.model.general.wedge import Wedge
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.curves import FULL_TURN, angle_of, heading, to_the_left
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.vectors import Vector
from fpcloak.particles.tables.step_limits import UNIFORM_AGE, StepLimits

# Just off 2, which is often an exponent of the wedge itself.
_TIME_EXPONENT = 2.001
MOST_MODES = 12
_EXITS_PER_PANEL, _ANGLES_PER_PANEL = 5, 20
# A particle this near [L] to a corner of an absorbing edge is absorbed.
_ABSORBED_WITHIN = 1e-7
_SHARE_OF_TIME_LEFT, _LEAST_SCALE = 0.25, 1 / 64
# Columns of a law's integers.
_FIRST_ANGLE, _ANGLES, _FIRST_EXIT, _EXITS, _MODES, _HOLE = range(6)


class CornerTable(NamedTuple):
    """Corners that are alike share a *law*, in units of the rim's radius."""

    law: NDArray[np.int64]  # [corner]
    clearances: Array  # [corner]: the distance to any edge but its spokes, or to their ends
    rims: Array  # [corner]
    triggers: Array  # [corner]: the distance within which a particle hops
    at_core: NDArray[np.bool_]  # [corner]
    integers: NDArray[np.int64]  # [law][column]
    exponents: Array  # [law][mode][real, imaginary]
    times: Array  # [law][1, then each mode]
    angles: Array
    shapes: Array  # [angle][mode, then the time's][real, imaginary]
    exits: Array  # [exit][axis]
    exit_zones: NDArray[np.int64]
    chances: Array  # [exit][1, then each mode]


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
    exits, holes, reaches, by_corner = [], [], [], []
    clearances, bends = _clearances(medium)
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
        by_corner.append(numbers[key])
    law_of = np.array(by_corner, dtype=np.int64)
    rims = np.minimum(np.array(reaches)[law_of], 0.5 * clearances)
    at_core = [any(each.in_core for each in corner.materials) for corner in medium.corners]
    return _packed(law_of, clearances, rims, np.array(at_core, dtype=bool), laws, exits, holes)


def leading_exponents(corners: CornerTable) -> Array:
    """The real part of each corner's first μ, or 0 where none is known."""
    return corners.exponents[corners.law, 0, 0]


def _packed(
    law_of: Counts,
    clearances: Array,
    rims: Array,
    at_core: NDArray[np.bool_],
    laws: list[_Law],
    exits: list[tuple[Array, Counts]],
    holes: list[int],
) -> CornerTable:
    def padded(arrays: list[Any], width: int) -> Any:
        rows = [np.pad(each, ((0, 0), (0, width - each.shape[1]))) for each in arrays]
        return np.vstack([np.zeros((0, width)), *rows])

    def split(values: Any) -> Array:
        return np.stack([values.real, values.imag], axis=-1)

    sizes = np.array([[len(w.angles), len(w.chances), len(w.exponents)] for w in laws], np.int64)
    angles, counts, modes = sizes.reshape(-1, 3).T
    columns: list[Any] = [
        angles.cumsum() - angles,
        angles,
        counts.cumsum() - counts,
        counts,
        modes,
        holes,
    ]
    return CornerTable(
        law_of,
        clearances,
        rims,
        rims * np.array([law.trigger for law in laws])[law_of],
        at_core,
        np.column_stack(columns).astype(np.int64),
        split(padded([law.exponents[None] for law in laws], MOST_MODES)),
        padded([law.times[None] for law in laws], MOST_MODES + 1),
        np.concatenate([np.zeros(0), *(law.angles for law in laws)]),
        split(padded([law.shapes for law in laws], MOST_MODES + 1)),
        padded([points for points, _ in exits], 2),
        np.concatenate([np.zeros(0, np.int64), *(zones for _, zones in exits)]),
        padded([law.chances for law in laws], MOST_MODES + 1),
    )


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
    return np.maximum(clearances, 1e-7), np.array(
        [curvatures[c.edges].max() for c in medium.corners]
    )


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
        # The wedge has no drift, curvature or gradient, which costs the square of the radius.
        rate = bend + np.linalg.norm(material.ito_drift(point)) / slowest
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
    time_mode = wedge.time_mode(_TIME_EXPONENT)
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


def _exits(medium: GeneralMedium, corner: Corner, law: _Law, rim: float) -> tuple[Array, Counts]:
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
    return heading(angles), corner.zones[sector]


@inlined
def _mode(shapes: Array, row: int, blend: float, mode: int, power: Any, log_radius: float) -> float:
    real = shapes[row, mode, 0] + blend * (shapes[row + 1, mode, 0] - shapes[row, mode, 0])
    if power[1]:
        imaginary = shapes[row, mode, 1] + blend * (shapes[row + 1, mode, 1] - shapes[row, mode, 1])
        real = real * math.cos(power[1] * log_radius) - imaginary * math.sin(power[1] * log_radius)
    return real * math.exp(power[0] * log_radius)


@inlined
def rim_within(corners: CornerTable, corner: int, left: float) -> tuple[float, float]:
    """The rim and the trigger of a hop that ends well before the time ``left`` is up.

    Where a hop is meanwhile is not known, but its law holds at any smaller scale.
    """
    law, rim = corners.law[corner], corners.rims[corner]
    scale = math.sqrt(_SHARE_OF_TIME_LEFT * left / abs(corners.times[law, 0])) / rim
    scale = smaller(larger(scale, _LEAST_SCALE), 1.0) if corners.integers[law, _MODES] else 1.0
    return scale * rim, scale * corners.triggers[corner]


@inlined
def corner_hop(
    corners: CornerTable, corner: int, rim: float, offset: Vector, chance: float, values: Array
) -> tuple[Vector, int, float]:
    """From an offset from the corner: the new offset, its zone and the time taken.

    ``values`` is room for the modes. At an absorbing corner the zone is that hole.
    """
    law = corners.law[corner]
    row = corners.integers[law]
    if row[_HOLE] >= 0:
        return (0.0, 0.0, 0.0), row[_HOLE], 0.0
    low, high = row[_FIRST_ANGLE], row[_FIRST_ANGLE] + row[_ANGLES] - 1
    # From the middle of the fan, so that rounding cannot send it round to the other end.
    middle = (corners.angles[low] + corners.angles[high]) / 2
    angle = middle + (math.atan2(offset[1], offset[0]) - middle + math.pi) % FULL_TURN - math.pi
    while high - low > 1:
        half = (low + high) // 2
        low, high = (half, high) if corners.angles[half] <= angle else (low, half)
    blend = (angle - corners.angles[low]) / (corners.angles[high] - corners.angles[low] + 1e-300)
    blend = smaller(larger(blend, 0.0), 1.0)
    log_radius = math.log(math.hypot(offset[0], offset[1]) / rim + 1e-300)
    time = -_mode(corners.shapes, low, blend, row[_MODES], (_TIME_EXPONENT, 0.0), log_radius)
    values[0] = 1
    for mode in range(row[_MODES]):
        power = corners.exponents[law, mode]
        values[mode + 1] = _mode(corners.shapes, low, blend, mode, power, log_radius)
    for term in range(row[_MODES] + 1):
        time += corners.times[law, term] * values[term]
    way = row[_FIRST_EXIT]
    while way < row[_FIRST_EXIT] + row[_EXITS] - 1:
        for term in range(row[_MODES] + 1):
            chance -= corners.chances[way, term] * values[term]
        if chance <= 0:
            break
        way += 1
    offset = (rim * corners.exits[way, 0], rim * corners.exits[way, 1], 0.0)
    return offset, corners.exit_zones[way], larger(time, 0.0) * rim * rim
