"""The line or plane on which a case is drawn, with its medium there, in the case's units.

A ``Cut`` is the line in 1D, or the x–y plane. An image has ``Slice`` planes through its voxels too.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.inputs.formula import AXES
from fpcloak.model.box import WALLS, Box, without_concentration
from fpcloak.model.case import Case
from fpcloak.model.cloaks.planar import PlanarCloak
from fpcloak.model.cloaks.radial import NoCloak
from fpcloak.model.cloaks.recorded import RecordedCloak
from fpcloak.model.fields.coefficients import fields_of, is_recorded
from fpcloak.model.general.edges import Ball
from fpcloak.model.general.parts import region_key
from fpcloak.model.general.zones import Hole, Material
from fpcloak.model.geometry.curves import FULL_TURN, heading
from fpcloak.model.probes import Probe, probes_of
from fpcloak.model.reservoir import Reservoir
from fpcloak.model.source import Source
from fpcloak.model.terms import TERMS

if TYPE_CHECKING:
    from fpcloak.model.general.zoned_medium import GeneralMedium
    from fpcloak.model.voxels.voxel_medium import VoxelMedium

SOURCE = "source"  # it is drawn as the fields of the terms are
_POINTS_PER_TURN, _MARKS, _PIXELS, _POINTS_ON_A_LINE = 96, 12, 300, 1500
# More faces than this would cover the picture.
_MOST_FACES = 40_000
_BREAK = np.full((1, 2), np.nan)


class Cut:
    """The medium of a case on the line or in the plane that its pictures show.

    Methods take points [point][axis but z], and give NaN where there is no known medium. It is
    unknown where a stored result had a Python function, and ``lost`` names those keys. Of a case
    that changes, it is the medium at t = 0, in the ``shown_state``.
    """

    axes = (0, 1)

    def __init__(self, case: Case) -> None:
        if not case.is_static:
            case = case.timetable.at(0.0, shown_state(case))
        self.case, self.box = case, case.box
        self.lost = _lost_keys(case)
        self._known = _without_records(case)
        self.z = _plane_of(case)

    @cached_property
    def _general(self) -> "GeneralMedium | None":
        """A radial case has no general medium, since building one takes time."""
        return None if self._known.is_radial else self._known.general

    @property
    def where(self) -> str:
        """A caption adds these words to say where a 3D case is cut. Otherwise they are empty."""
        return "" if self.z is None else f" in the plane z = {self.z:.4g}"

    def grid(self, count: int) -> Array:
        """Return the centres [row][column][x, y] of near squares, ``count`` on the longer side."""
        sides = np.array(self.box.sides[:2])
        cells = np.maximum(np.rint(count * sides / sides.max()), count // 8).astype(int)
        along = (((np.arange(n) + 0.5) / n - 0.5) * s for n, s in zip(cells, sides, strict=True))
        return np.stack(np.meshgrid(*along), axis=-1) + self.box.middle[:2]

    def diffusivity(self, points: Array) -> Array:
        """Return the tensor D [point][i][j], which has all three axes in 3D."""
        dimension, places = self.box.dimension, self._places(points)
        tensors = np.tile(np.eye(dimension), (len(points), 1, 1))
        if self._general:
            tensors = self._by_zone("diffusivity", points)
        offsets = places - self.case.centre
        inside = np.linalg.norm(offsets, axis=1) < self._radial_reach
        if inside.any():
            tensors[inside] = np.nan if "cloak" in self.lost else self._radial(offsets[inside])
        return tensors * self.box.diffusivity

    def is_filled(self, points: Array) -> Flags:
        """Return whether each point has a medium. The points lie outside any radial cloak."""
        if not self._general:
            return np.ones(len(points), dtype=bool)
        return np.isnan(self._general.reactivities[self._zones(points)])

    def has_medium(self, scaled: Array) -> Flags:
        """Return whether each point, in all the solvers' coordinates, is in the box and no hole."""
        if self._known.is_radial:
            return (np.abs(scaled) <= self.box.half_sides).all(axis=1)
        medium = self._known.zoned
        scaled = medium.zoning.wrapped(scaled)
        filled = (np.abs(scaled) < medium.half_sides).all(axis=1)
        filled[filled] = np.isnan(medium.reactivities[medium.zone_at(scaled[filled])])
        return filled

    @cached_property
    def probes(self) -> dict[str, Probe]:
        return probes_of(self._known)

    def field(self, name: str, points: Array) -> Array:
        """Return the field of one of the ``TERMS``, or the density of the ``SOURCE``."""
        if name == SOURCE:
            return self._source(points)
        if name == "diffusivity":
            return self.diffusivity(points)
        return self._by_zone(name, points) / TERMS[name].scale(self.box)

    @cached_property
    def line(self) -> Array:
        """In 1D, curves are drawn through these x, which lie on both sides of each jump too."""
        low, high = self.box.bounds[:, 0]
        jumps = np.concatenate([np.empty(0), *self.junctions.values()])
        beside = np.add.outer(jumps, np.array([-1e-8, 1e-8]) * (high - low)).ravel()
        even = np.linspace(low, high, _POINTS_ON_A_LINE)[1:-1]
        return np.sort(np.r_[even, beside[(beside > low) & (beside < high)]])

    def picture(self, name: str) -> Array:
        """Return a field along the ``line``, or in pixels [across][up].

        In a plane, a vector has its length there, and a tensor the mean of its eigenvalues.
        """
        if self.box.dimension == 1:
            return self.field(name, self.line[:, None]).ravel()
        grid = self.grid(_PIXELS)
        values = self.field(name, grid.reshape(-1, 2))
        if values.ndim == 2:
            values = np.linalg.norm(values, axis=1)
        elif values.ndim == 3:
            values = np.einsum("pii->p", values) / self.box.dimension
        return values.reshape(grid.shape[:2]).T

    def _source(self, points: Array) -> Array:
        """Return the density of a source that is a region or a field, up to a factor."""
        general, zones = self._known.general, self._zones(points)
        density = np.where(np.isin(zones, list(general.materials)), 0.0, np.nan)
        starts = np.isin(zones, general.start_zones)
        density[starts] = general.start_density(self._scaled(points[starts]))
        return density

    @cached_property
    def outlines(self) -> dict[str, Array]:
        """Each kind of outline has its points [point][x, y] here, with NaN between its lines."""
        outlines = self._walls_and_balls
        if self._known.voxels:
            outlines = self._walls_and_faces
        elif self.box.dimension == 2 and self._general:
            outlines = self._edges
        return _by_kind([*outlines(), *self._rings()])

    @cached_property
    def junctions(self) -> dict[str, Array]:
        """In 1D, each kind of wall or outline has its places x here."""
        general = self._known.general
        kinds, x = _kinds(self.case, general), self.box.to_case(general.junctions.x)
        if self.box.periodic_axes and kinds[0] == "interface":
            kinds[[0, -1]] = "periodic"
        shown = np.isnan(general.reactivities)[general.sides].any(axis=1)
        return {kind: x[shown & (kinds == kind)] for kind in np.unique(kinds[shown]).tolist()}

    @cached_property
    def holes_on_line(self) -> list[tuple[str, Array]]:
        """In 1D, each hole has its name and its two ends here."""
        general = self._known.general
        holes = [(n, zone.name) for n, zone in enumerate(general.zones) if isinstance(zone, Hole)]
        return [
            (name, self.box.to_case(ends)) for n, name in holes for ends in general.stretches(n)
        ]

    @property
    def source_marks(self) -> Array:
        """These few points [point][axis but z] mark a source that is a point or lies on a line."""
        case, (low, high) = self.case, self.box.bounds[:, :2]
        if case.source.position:
            return np.array([case.source.position[:2]])
        if case.source.curve and self.z is None:
            from fpcloak.model.general.source_curve import spread_on_curve

            return self.box.to_case(spread_on_curve(self._known.general, _MARKS))
        if case.source_wall not in WALLS[:4]:
            return np.empty((0, len(low)))
        axis, end = divmod(WALLS.index(case.source_wall), 2)
        shares = np.tile((np.arange(_MARKS)[:, None] + 0.5) / _MARKS, len(low))
        shares[:, axis] = abs(end - 1e-5)
        points = low + shares * (high - low)
        return points[self.is_filled(points)]

    @cached_property
    def sink_places(self) -> dict[str, Array]:
        """Each hole that absorbs or reacts has its highest point here, if the plane meets it."""
        if not (general := self._general):
            return {}
        places = {}
        for number, zone in enumerate(general.zones):
            if zone.name in WALLS or not general.reactivities[number] > 0:
                continue
            if self.box.dimension == 2:
                outline = self.box.to_case(general.outline_points(number, 0.01))
            else:
                balls = [self._ball_outline(b) for b in general.balls if number in b.sides]
                outline = np.vstack([np.empty((0, 2)), *balls])
            if len(outline):
                places[zone.name] = outline[outline[:, 1].argmax()]
        return places

    @property
    def has_holes(self) -> bool:
        zones = [] if self._known.is_radial else self._known.zoned.zones[len(self.box.walls) :]
        return self.case.cloak.has_hole(self.box) or any(isinstance(z, Hole) for z in zones)

    @property
    def _radial_reach(self) -> float:
        return 0.0 if isinstance(self.case.cloak, PlanarCloak) else self.case.cloak.outer_radius

    def _places(self, points: Array) -> Array:
        return points if self.z is None else np.column_stack([points, np.full(len(points), self.z)])

    def _scaled(self, points: Array) -> Array:
        return self.box.to_scaled(self._places(points))

    def _zones(self, points: Array) -> Counts:
        return self._known.general.zone_at(self._scaled(points))

    def _by_zone(self, name: str, points: Array) -> Array:
        general, zones, places = self._known.general, self._zones(points), self._scaled(points)
        values = np.full((len(points), *(self.box.dimension,) * TERMS[name].rank), np.nan)
        for number in np.unique(zones).tolist():
            zone, here = general.zones[number], zones == number
            if isinstance(zone, Material) and f"{zone.key}.{name}" not in self.lost:
                values[here] = zone.values(name, places[here])
        return values

    def _radial(self, offsets: Array) -> Array:
        """Return a radial cloak's D/D0 = D_φ I + (D_r − D_φ) r̂r̂, over an aligned clock's pace."""
        medium, dimension = self._known.radial, self.box.dimension
        radius = np.linalg.norm(offsets, axis=1)
        outward = offsets / np.maximum(radius, 1e-300)[:, None]
        radial, tangential, _ = (part[:, None, None] for part in medium.at(radius))
        projection = outward[:, :, None] * outward[:, None]
        tensors = tangential * np.eye(dimension) + (radial - tangential) * projection
        if medium.aligned:
            tensors *= (radial + (dimension - 1) * tangential) / dimension / tensors[:, 1:2, 1:2]
        if medium.core != "open":
            tensors[radius <= medium.core_radius] = np.nan
        return tensors

    def _edges(self) -> list[tuple[str, Array]]:
        general, lines = self._known.general, []
        edges = general.edges
        radial = [n for n, zone in general.materials.items() if zone.radial]
        kinds = _kinds(self.case, general)
        shown = edges.acts & ((edges.seam < 0) | edges.is_membrane)
        shown &= ~np.isin(edges.sides, radial).any(axis=1)
        for kind in np.unique(kinds[shown]).tolist():
            for curved, count in ((False, 2), (True, _POINTS_PER_TURN)):
                curves = edges.curves[shown & (kinds == kind) & (edges.curves.curved == curved)]
                points = [curves.at(along) for along in (*np.linspace(0, 1, count), np.nan)]
                lines.append((kind, self.box.to_case(np.stack(points, axis=1).reshape(-1, 2))))
        return lines + [
            (kind, line) for kind, line in _walls(self.box, self.axes) if kind == "periodic"
        ]

    def _walls_and_faces(self) -> list[tuple[str, Array]]:
        """Return the walls and, in 2D, an image's interfaces. In 3D one plane's would mislead."""
        plane = slices_of(self._known)[0]
        return _walls(self.box, self.axes) + [("interface", plane.faces(plane.zones))] * (
            self.z is None
        )

    def _walls_and_balls(self) -> list[tuple[str, Array]]:
        lines = _walls(self.box, self.axes)
        if general := self._general:
            lines += zip(
                _kinds(self.case, general).tolist(),
                map(self._ball_outline, general.balls),
                strict=True,
            )
        return [(kind, line) for kind, line in lines if len(line)]

    def _ball_outline(self, ball: Ball) -> Array:
        centre, radius = self.box.to_case(ball.centre), ball.radius * self.box.length_scale
        square = radius**2 - (centre[2] - self.z) ** 2
        return _circle(centre, math.sqrt(square)) if square > 0 else np.empty((0, 2))

    def _rings(self) -> list[tuple[str, Array]]:
        if not self._radial_reach:
            return []
        cloak, centre = self.case.cloak, self.case.centre
        if cloak.kind == "obstacle":
            return [("reflecting", _circle(centre, cloak.inner_radius))]
        inner = "singular ring" if cloak.has_hole(self.box) else "interface"
        radii = ((inner, cloak.inner_radius), ("interface", cloak.outer_radius))
        return [(kind, _circle(centre, radius)) for kind, radius in radii]


@dataclass(frozen=True, eq=False)
class Slice:
    """The plane of two ``axes`` through a ``point`` in the case's units."""

    medium: "VoxelMedium"
    axes: tuple[int, int]
    point: Array

    @property
    def box(self) -> Box:
        return self.medium.box

    @property
    def outlines(self) -> dict[str, Array]:
        return _by_kind(_walls(self.box, self.axes))

    @property
    def where(self) -> str:
        """The plane's place in words is such as "z = 0.5", and is empty in 2D."""
        return "".join(f"{AXES[axis]} = {self.point[axis]:.4g}" for axis in self._normals)

    @property
    def _normals(self) -> list[int]:
        return [axis for axis in range(self.medium.dimension) if axis not in self.axes]

    def of(self, values: Any) -> Any:
        """Return the plane's values [across][up], from [x][y][z] on the voxels or a finer grid."""
        box = self.box
        for axis in self._normals:
            share, count = (self.point - box.bounds[0])[axis] / box.sides[axis], values.shape[axis]
            values = values.take(min(int(share * count), count - 1), axis)
        return values if self.axes[0] < self.axes[1] else values.swapaxes(0, 1)

    @property
    def zones(self) -> Any:
        return self.of(self.medium.image)

    def levels(self, name: str) -> Array:
        """Return a term's field, or the ``SOURCE``, in each phase of the image. A hole has NaN."""
        medium = self.medium
        values = (
            medium.densities
            if name == SOURCE
            else medium.values(name) / TERMS[name].scale(self.box)
        )
        return np.where(medium.filled, values, np.nan)

    def picture(self, name: str) -> Array:
        return self.levels(name)[self.zones]

    def faces(self, values: Any) -> Array:
        """Return the lines between voxels whose values [across][up] differ, parted by NaN."""
        lines = []
        for axis, along in enumerate(np.eye(2)[::-1]):
            starts = np.argwhere(np.diff(values.astype(int), axis=axis)) + along[::-1]
            lines.append(np.stack([starts, starts + along, starts * np.nan], axis=1))
        if len(every := np.vstack(lines)) > _MOST_FACES:
            return np.empty((0, 2))
        low, high = self.box.bounds[:, self.axes]
        return low + every.reshape(-1, 2) / values.shape * (high - low)


def shown_state(case: Case) -> int:
    """Return the state whose medium is drawn: that of the source, or else the first that moves."""
    timetable = case.timetable
    states = [timetable.start_state, *range(timetable.state_count)]
    return min(states, key=timetable.immobile.__getitem__)


def view_at(case: Case, view: "Cut | Slice", time: float, state: int | None = None) -> Any:
    """Return the view that has the boundaries of one time, and of a state if that one moves."""
    if case.is_static:
        return view
    if state is None or case.timetable.immobile[state]:
        state = shown_state(case)
    variant = case.timetable.at(time, state)
    return (
        replace(view, medium=variant.voxels or view.medium)
        if isinstance(view, Slice)
        else Cut(variant)
    )


def slices_of(case: Case) -> list[Slice]:
    """Return the planes on which an image is drawn: x–y, and in 3D also z–y and x–z.

    They go through a point source, or else through the middle voxel.
    """
    medium = case.voxels
    assert medium
    middle = case.box.to_case(medium.corner_of(medium.padding + medium.counts // 2 + 0.5))
    point = np.array(case.source.position or middle)
    planes = [(0, 1), (2, 1), (0, 2)] if medium.dimension == 3 else [(0, 1)]
    return [Slice(medium, axes, point) for axes in planes]


def _walls(box: Box, axes: tuple[int, int]) -> list[tuple[str, Array]]:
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


def _by_kind(lines: list[tuple[str, Array]]) -> dict[str, Array]:
    joined: dict[str, list[Array]] = defaultdict(list)
    for kind, line in lines:
        joined[kind] += [line, _BREAK]
    return {kind: np.vstack(parts) for kind, parts in joined.items()}


def _kinds(case: Case, general: "GeneralMedium") -> np.ndarray:
    """Return the kind of line, such as "membrane", of each edge, junction or ball of the medium."""
    reactivities = np.fmax(*general.reactivities[general.sides].T)
    names = np.array([zone.name if isinstance(zone, Hole) else "" for zone in general.zones])
    tests = {
        "axis": (names == "left")[general.sides].any(axis=1) & case.box.has_axis,
        "membrane": general.resistances.any(axis=1),
        "reservoir": np.isin(names, list(case.reservoirs))[general.sides].any(axis=1),
        "interface": np.isnan(reactivities),
        "reflecting": reactivities == 0,
        "absorbing": np.isinf(reactivities),
    }
    return np.select(list(tests.values()), list(tests), "reactive")


def _circle(centre: Any, radius: float) -> Array:
    return np.array(centre[:2]) + radius * heading(np.linspace(0, FULL_TURN, _POINTS_PER_TURN))


def _plane_of(case: Case) -> float | None:
    """Return the z at which a 3D case is cut, or None in fewer dimensions.

    The cut goes through the cloak, or else through the most balls, as near the middle as it can.
    """
    if case.box.dimension < 3:
        return None
    if case.cloak.kind != "none" or not case.regions:
        return case.centre[2]
    low, high = np.array([region.geometry().bounds[:, 2] for region in case.regions]).T
    heights = sorted(
        ((low + high) / 2).round(12).tolist(), key=lambda z: abs(z - case.box.middle[2])
    )
    return max(heights, key=lambda z: np.count_nonzero((low < z) & (z < high)))


def _lost_keys(case: Case) -> list[str]:
    given = {f"medium.{name}": value for name, value in vars(case.medium).items()}
    for index, region in enumerate(case.regions):
        given |= {f"{region_key(index, region)}.{k}": v for k, v in fields_of(region).items()}
    given |= {"source.density": case.source.density}
    given |= {f"probes.{name}": weight for name, weight in case.probes.items()}
    lost = [key for key, value in given.items() if is_recorded(value)]
    if "medium.diffusivity" in lost:  # a region without one of its own has the same
        bare = [(n, r) for n, r in enumerate(case.regions) if r.diffusivity is r.boundary is None]
        lost += [f"{region_key(*numbered)}.diffusivity" for numbered in bare]
    return lost + ["cloak"] * isinstance(case.cloak, RecordedCloak)


def _without_records(case: Case) -> Case:
    """Return a case with the same outlines that can be evaluated. An unmatched gain counts as 1."""
    if isinstance(case.cloak.gain, str):
        case = case.updated({"cloak.gain": 1.0})
    if not case.is_record:
        return case
    box = case.box

    def known(holder: Any) -> Any:
        lost = [name for name, value in fields_of(holder).items() if is_recorded(value)]
        return replace(holder, **{name: TERMS[name].default_in(box) for name in lost})

    return replace(
        case,
        medium=known(replace(case.medium, diffusivity=case.medium.diffusivity or box.diffusivity)),
        regions=[known(region) for region in case.regions],
        source=Source("uniform") if is_recorded(case.source.density) else case.source,
        probes={name: each for name, each in case.probes.items() if not is_recorded(each)},
        cloak=NoCloak() if isinstance(case.cloak, RecordedCloak) else case.cloak,
        fem=replace(case.fem, small_fractions=False, mesh=None),
    )
