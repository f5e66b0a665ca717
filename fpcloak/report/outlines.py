"""The lines of walls and outlines in a picture, and the kind of boundary that each one is."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from fpcloak.arrays import Array
from fpcloak.inputs.formula import AXES
from fpcloak.model.box import WALLS, Box, without_concentration
from fpcloak.model.case import Case
from fpcloak.model.general.zones import Hole
from fpcloak.model.geometry.curves import FULL_TURN, heading
from fpcloak.model.reservoir import Reservoir

if TYPE_CHECKING:
    from fpcloak.model.general.zoned_medium import GeneralMedium

POINTS_PER_TURN = 96
_BREAK = np.full((1, 2), np.nan)


def wall_lines(box: Box, axes: tuple[int, int] = (0, 1)) -> list[tuple[str, Array]]:
    """Return the kind and the two ends of each wall around the plane of these axes."""
    lines = []
    for side, axis in enumerate(axes):
        for end in range(2):
            line = box.bounds[:, axes]
            line[:, side] = line[end, side]
            lines.append((_kind_of_wall(box, WALLS[2 * axis + end]), line))
    return lines


def _kind_of_wall(box: Box, wall: str) -> str:
    if wall == "left" and box.has_axis:
        return "axis"
    if isinstance(boundary := box.walls[wall], Reservoir) and boundary.concentration:
        return "reservoir"
    return kind if isinstance(kind := without_concentration(boundary), str) else "reactive"


def by_kind(lines: list[tuple[str, Array]]) -> dict[str, Array]:
    joined: dict[str, list[Array]] = defaultdict(list)
    for kind, line in lines:
        joined[kind] += [line, _BREAK]
    return {kind: np.vstack(parts) for kind, parts in joined.items()}


def kinds_of(case: Case, general: "GeneralMedium") -> np.ndarray:
    """Return the kind of line, such as "membrane", of each edge, junction, ball or face."""
    reactivities = np.fmax(*general.reactivities[general.sides].T)
    names = np.array([zone.name if isinstance(zone, Hole) else "" for zone in general.zones])
    tests = {
        "axis": (names == "left")[general.sides].any(axis=1) & case.box.has_axis,
        "membrane": general.resistances.any(axis=1),
        "periodic": general.faces.seam >= 0 if general.has_solids else False,
        "reservoir": np.isin(names, list(case.reservoirs))[general.sides].any(axis=1),
        "interface": np.isnan(reactivities),
        "reflecting": reactivities == 0,
        "absorbing": np.isinf(reactivities),
    }
    return np.select(list(tests.values()), list(tests), "reactive")


def circle(centre: Any, radius: float) -> Array:
    return np.array(centre[:2]) + radius * heading(np.linspace(0, FULL_TURN, POINTS_PER_TURN))


def as_lines(segments: Array) -> Array:
    """Return segments as points with NaN between lines, each as long as can be, for even dashes."""
    lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(segments)))
    points, line = shapely.get_coordinates(lines, return_index=True)
    return np.insert(points, np.flatnonzero(np.diff(line)) + 1, np.nan, axis=0)


def spread_along(segments: Array, count: int) -> Array:
    """Return so many points, evenly spread along segments, or none if there are none."""
    if not len(segments):
        return np.empty((0, 2))
    lines = shapely.line_merge(shapely.multilinestrings(segments))
    shares = (np.arange(count) + 0.5) / count
    return shapely.get_coordinates(shapely.line_interpolate_point(lines, shares, normalized=True))


def middle_of_top(segments: Array, bounds: Array) -> Array:
    """Return the middle of the highest part of segments as one point, or none if there are none."""
    points = spread_along(segments, 101)
    top = points[points[:, 1] >= points[:, 1].max(initial=-np.inf) - 0.02 * np.ptp(bounds[:, 1])]
    return top[np.argsort(top[:, 0])][len(top) // 2 :][:1]


def axis_name(box: Box, axis: int) -> str:
    return "radius x" if box.symmetry and axis == 0 else AXES[axis]
