"""The plane in which a 3D case is cut, and the lines in which it meets the medium's faces."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product
from typing import TYPE_CHECKING

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.inputs.formula import AXES
from fpcloak.model.box import WALLS, Box
from fpcloak.model.case import Case
from fpcloak.model.geometry.triangle_soup import place_text

if TYPE_CHECKING:
    from fpcloak.model.general.zoned_medium import GeneralMedium

# Faces and fields are cut this far [L] off the plane, because whole faces may lie in it.
OFF_THE_PLANE = 1e-6
# The axes across and up, as on the slices of an image.
_UPRIGHT = ((0, 1), (2, 1), (0, 2))
_MOST_LANDMARKS, _MARGIN = 4, 0.05
# In the merit of a plane: a sink, any other zone, the point source, and a plane that is upright.
_OF_A_SINK, _OF_A_ZONE, _OF_THE_SOURCE, _OF_BEING_UPRIGHT = 4.0, 1.5, 1.0, 0.5


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane of a box, in the case's units, of which the ``window`` [low, high][axis] is drawn.

    The rows of the ``frame`` point across it, up it and out of it. An upright plane has the box's
    own coordinates, and an oblique one has u and v, which are 0 at the point it goes ``through``.
    """

    box: Box
    through: Array
    frame: Array
    window: Array

    @classmethod
    def at_height(cls, box: Box, z: float) -> "Plane":
        return cls(box, np.array([0.0, 0.0, z]), np.eye(3), box.bounds[:, :2])

    @property
    def is_upright(self) -> bool:
        return _is_upright(self.frame)

    @property
    def origin(self) -> Array:
        return self.through * self.frame[2] if self.is_upright else self.through

    @property
    def axis_names(self) -> list[str]:
        return [AXES[axis] for axis in self.frame[:2].argmax(1)] if self.is_upright else ["u", "v"]

    @property
    def name(self) -> str:
        """Its name in a title is such as "z = 0.5"."""
        axis = self.frame[2].argmax()
        return f"{AXES[axis]} = {self.through[axis]:.7g}" if self.is_upright else "u–v"

    @property
    def definition(self) -> str:
        """This sentence says where an oblique plane lies, and is empty for an upright one."""
        point = place_text(self.through, 10 * self.box.length_scale)
        u, v = (place_text(direction, 10) for direction in self.frame[:2])
        return (
            "" if self.is_upright else f"It goes through {point}, with u along {u} and v along {v}."
        )

    def in_space(self, points: Array) -> Array:
        return self.origin + points @ self.frame[:2]

    def in_frame(self, places: Array) -> Array:
        """Return the two coordinates of places in the plane, and their height above it."""
        return (places - self.origin) @ self.frame.T

    def section(self, medium: "GeneralMedium") -> tuple[Counts, Array]:
        """Return the faces that it meets, and the segments [face][end][axis] in which it does."""
        places = self.in_frame(self.box.to_case(medium.faces.vertices))
        places[:, 2] -= OFF_THE_PLANE * self.box.length_scale
        return _section(places, medium.faces.triangles)


def _is_upright(frame: Array) -> bool:
    return bool(np.isin(frame, (0, 1)).all())


def _section(places: Array, triangles: Counts) -> tuple[Counts, Array]:
    """Return the triangles that pass the height 0, each with where it goes down and comes up."""
    above = (places[:, 2] > 0)[triangles.T]
    met = np.flatnonzero((above[0] != above[1]) | (above[0] != above[2]))
    steps = np.roll(above[:, met], -1, axis=0).astype(int) - above[:, met]
    sides = np.column_stack([steps.argmin(axis=0), steps.argmax(axis=0)])
    # In the order of their numbers, so that the two triangles of an edge give the very same point.
    start, end = places[np.sort([triangles[met[:, None], (sides + k) % 3] for k in (0, 1)], axis=0)]
    share = start[..., 2:] / (start[..., 2:] - end[..., 2:])
    return met, (start + share * (end - start))[..., :2]


def plane_of(case: Case) -> Plane:
    """Return the plane through the cloak, or through the body and its sinks, or the most balls."""
    box = case.box
    if case.cloak.kind != "none" or not case.regions:
        return Plane.at_height(box, case.centre[2])
    if not case.voxels and case.general.has_solids:
        return _through_solids(case.general, case.source.position)
    low, high = np.array([region.geometry().bounds[:, 2] for region in case.regions]).T
    heights = sorted(((low + high) / 2).round(12).tolist(), key=lambda z: abs(z - box.middle[2]))
    return Plane.at_height(box, max(heights, key=lambda z: ((low < z) & (z < high)).sum()))


@dataclass(frozen=True, eq=False)
class _Landmark:
    """The faces of a zone that a cut should show, with their ``centre`` [L] and their ``area``."""

    faces: Flags
    centre: Array
    area: float
    merit: float


@lru_cache(maxsize=2)
def _through_solids(medium: "GeneralMedium", source: tuple[float, ...] | None) -> Plane:
    """Return the best of the planes through the middles of the medium, its zones and the source."""
    box, faces, landmarks = medium.box, medium.faces, _landmarks(medium)
    outwards = faces.filled @ [1, -1]
    middle, principal = _middle_and_axes(faces.corners, outwards)
    start = [] if source is None else [box.to_scaled(np.array(source))]
    points = [middle, *start, *(each.centre for each in landmarks[:_MOST_LANDMARKS])]
    if landmarks:  # a sink in several pieces has nothing at its centre
        points.append(faces.corners[landmarks[0].faces][0].mean(axis=0))
    # Round coordinates are easier to read, and these miss no zone.
    finest = min([1.0, *(np.sqrt(each.area) for each in landmarks)]) * box.length_scale
    decimals = 2 - int(np.floor(np.log10(finest)))
    points = [box.to_scaled(box.to_case(point).round(decimals)) for point in points]
    candidates = list(_candidates(points, principal, may_be_oblique=bool((faces.seam < 0).all())))
    merits, areas, spans = [], [], []
    for point, frame in candidates:
        places = (faces.vertices - point) @ frame.T - [0, 0, OFF_THE_PLANE]
        met, ends = _section(places, faces.triangles)
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        merit = _OF_BEING_UPRIGHT * _is_upright(frame)
        merit += _OF_THE_SOURCE * sum(abs((each - point) @ frame[2]) < 1e-2 for each in start)
        for each in landmarks:
            width, aside = np.sqrt(each.area), abs((each.centre - point) @ frame[2])
            shown = min(lengths[each.faces[met]].sum() / width, 1)
            merit += each.merit * shown * (1 - min(aside / width, 0.3))
        merits.append(merit)
        areas.append(abs(outwards[met] @ np.linalg.det(ends)) / 2)
        spans.append(np.hypot(*np.ptp(ends, axis=(0, 1))) if len(ends) else 0.0)
    # A plane that all but misses the body shows no field, however well it shows a sink.
    area, span = (np.divide(sizes, max(sizes) or 1) for sizes in (areas, spans))
    total = np.multiply(merits, np.minimum(1.5 * span, 1)) + np.minimum(3 * area, 1.2) + area / 3
    point, frame = candidates[total.round(3).argmax()]
    through = box.to_case(point).round(decimals) + 0.0
    return Plane(box, through, frame, _window(Plane(box, through, frame, box.bounds), medium))


def _landmarks(medium: "GeneralMedium") -> list[_Landmark]:
    """Return the zones behind the faces, but no wall that takes nothing: sinks first, by size."""
    faces, found = medium.faces, []
    centres = faces.corners.mean(axis=1)
    for zone in np.unique(faces.sides).tolist():
        own, is_sink = (
            (faces.sides == zone).any(axis=1) & (faces.seam < 0),
            medium.reactivities[zone] > 0,
        )
        if own.any() and (is_sink or medium.zones[zone].name not in (*WALLS, "medium")):
            centre = np.average(centres[own], axis=0, weights=faces.areas[own])
            merit = _OF_A_SINK if is_sink else _OF_A_ZONE
            found.append(_Landmark(own, centre, faces.areas[own].sum(), merit))
    return sorted(found, key=lambda each: (-each.merit, -round(each.area, 9)))[:50]


def _middle_and_axes(corners: Array, outwards: Counts) -> tuple[Array, Array]:
    """Return the centroid of what triangles enclose, and its axes of inertia, the longest first."""
    volumes, sums = outwards * np.linalg.det(corners), corners.sum(axis=1)
    middle = volumes @ sums / (4 * volumes.sum())
    moments = sum((points.T * volumes) @ points for points in (sums, *corners.swapaxes(0, 1)))
    spread = moments / (20 * volumes.sum()) - np.outer(middle, middle)
    return middle, np.linalg.eigh(spread)[1].T[::-1]


def _candidates(
    points: list[Array], principal: Array, may_be_oblique: bool
) -> Iterator[tuple[Array, Array]]:
    """Yield a point and a frame for each plane that is worth trying."""
    points = [
        p for n, p in enumerate(points) if not any(np.allclose(p, q, 0, 1e-4) for q in points[:n])
    ]
    for (across, up), point in product(_UPRIGHT, points):
        yield point, np.eye(3)[[across, up, 3 - across - up]]
    if not may_be_oblique:
        return
    spans = [(points[0], *principal[:2])]
    spans += [(a, b - a, axis) for a, b in combinations(points, 2) for axis in principal[:2]]
    spans += [(a, b - a, c - a) for a, b, c in combinations(points, 3)]
    for point, first, second in spans:
        normal = np.cross(first, second)
        if (size := np.linalg.norm(normal)) > 1e-3 * np.linalg.norm(first) * np.linalg.norm(second):
            yield point, _frame(normal / size, principal[0])


def _frame(normal: Array, longest: Array) -> Array:
    """Return the frame of an oblique plane, in which the body's longest axis runs across."""
    across = longest - (longest @ normal) * normal
    if np.linalg.norm(across) < 0.1:
        across = np.cross(normal, np.eye(3)[np.abs(normal).argmin()])
    across /= np.linalg.norm(across)
    across, up = (v * np.sign(v[np.abs(v).argmax()]) for v in (across, np.cross(normal, across)))
    return np.array([across, up, np.cross(across, up)])


def _window(plane: Plane, medium: "GeneralMedium") -> Array:
    """Return the rectangle round the medium in a plane, with a margin where the box has room."""
    ends = plane.section(medium)[1].reshape(-1, 2)
    whole = np.sort(plane.in_frame(plane.box.bounds)[:, :2], axis=0)
    if not len(ends):
        return whole
    window = np.array([ends.min(axis=0), ends.max(axis=0)])
    window += np.outer([-1, 1], _MARGIN * np.ptp(ends, axis=0).max())
    return window.clip(*whole) if plane.is_upright else window
