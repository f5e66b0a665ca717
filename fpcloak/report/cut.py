"""A case's medium in the plane that is drawn, in the case's units. In 3D that is a cut at one z."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.cloaks.planar import PlanarCloak
from fpcloak.model.cloaks.radial import NoCloak
from fpcloak.model.cloaks.recorded import RecordedCloak
from fpcloak.model.fields.coefficients import fields_of, is_recorded
from fpcloak.model.general.edges import Ball
from fpcloak.model.general.parts import region_key
from fpcloak.model.general.zones import Hole, Material
from fpcloak.model.geometry.curves import FULL_TURN, heading
from fpcloak.model.source import Source
from fpcloak.report.slices import slices_of

if TYPE_CHECKING:
    from fpcloak.model.general.zoned_medium import GeneralMedium

_POINTS_PER_TURN, _MARKS = 96, 12
_BREAK = np.full((1, 2), np.nan)


class Cut:
    """The medium of a case on the line or in the plane that its pictures show.

    Methods take points [point][axis but z], and give NaN where there is no known medium. It is
    unknown where a stored result had a Python function, and ``lost`` names those keys.
    """

    def __init__(self, case: Case) -> None:
        self.case, self.box = case, case.box
        self.lost = _lost_keys(case)
        self._known = _without_records(case)
        self.z = _plane_of(case)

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
        if not self._known.is_radial:
            tensors = self._by_zone(points, "diffusivity", (dimension, dimension))
        offsets = places - self.case.centre
        inside = np.linalg.norm(offsets, axis=1) < self._radial_reach
        if inside.any():
            tensors[inside] = np.nan if "cloak" in self.lost else self._radial(offsets[inside])
        return tensors * self.box.diffusivity

    def is_filled(self, points: Array) -> Flags:
        """Return whether each point has a medium. The points lie outside any radial cloak."""
        if self._known.is_radial:
            return np.ones(len(points), dtype=bool)
        return np.isnan(self._known.general.reactivities[self._zones(points)])

    def drift(self, points: Array) -> Array:
        velocity = self._by_zone(points, "velocity", (self.box.dimension,))
        return velocity * self.box.diffusivity / self.box.length_scale

    def potential(self, points: Array) -> Array:
        return self._by_zone(points, "potential", ())

    def decay(self, points: Array) -> Array:
        return self._by_zone(points, "decay_rate", ()) / self.box.time_scale

    def source(self, points: Array) -> Array:
        """Return the density of a source that is a region or a field, up to a factor."""
        general, zones = self._known.general, self._zones(points)
        density = np.where(np.isin(zones, list(general.materials)), 0.0, np.nan)
        starts = np.isin(zones, general.start_zones)
        density[starts] = general.start_density(self._scaled(points[starts]))
        return density

    @cached_property
    def outlines(self) -> dict[str, Array]:
        """Each kind of outline has its points [point][x, y] here, with NaN between its lines."""
        lines: dict[str, list[Array]] = defaultdict(list)
        outlines = self._walls_and_balls
        if self._known.voxels:
            outlines = self._walls_and_faces
        elif self.box.dimension == 2 and not self._known.is_radial:
            outlines = self._edges
        for kind, line in [*outlines(), *self._rings()]:
            lines[kind] += [line, _BREAK]
        return {kind: np.vstack(parts) for kind, parts in lines.items()}

    @cached_property
    def junctions(self) -> dict[str, Array]:
        """In 1D, each kind of wall or outline has its places x here."""
        general = self._known.general
        kinds, x = _kinds(general), self.box.to_case(general.junctions.x)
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
        if self._known.is_radial:
            return {}
        general, places = self._known.general, {}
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

    def _by_zone(self, points: Array, quantity: str, shape: tuple[int, ...]) -> Array:
        general, zones, places = self._known.general, self._zones(points), self._scaled(points)
        values = np.full((len(points), *shape), np.nan)
        for number in np.unique(zones).tolist():
            zone, here = general.zones[number], zones == number
            if isinstance(zone, Material) and f"{zone.key}.{quantity}" not in self.lost:
                values[here] = getattr(zone, quantity)(places[here])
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
        kinds = _kinds(general)
        shown = edges.acts & ((edges.seam < 0) | edges.is_membrane)
        shown &= ~np.isin(edges.sides, radial).any(axis=1)
        for kind in np.unique(kinds[shown]).tolist():
            for curved, count in ((False, 2), (True, _POINTS_PER_TURN)):
                curves = edges.curves[shown & (kinds == kind) & (edges.curves.curved == curved)]
                points = [curves.at(along) for along in (*np.linspace(0, 1, count), np.nan)]
                lines.append((kind, self.box.to_case(np.stack(points, axis=1).reshape(-1, 2))))
        return lines + [(kind, line) for kind, line in self._walls() if kind == "periodic"]

    def _walls(self) -> list[tuple[str, Array]]:
        (left, bottom), (right, top) = self.box.bounds[:, :2]
        ends = {
            "left": [(left, bottom), (left, top)],
            "right": [(right, bottom), (right, top)],
            "bottom": [(left, bottom), (right, bottom)],
            "top": [(left, top), (right, top)],
        }
        return [(wall_kind(self.box.walls[wall]), np.array(line)) for wall, line in ends.items()]

    def _walls_and_faces(self) -> list[tuple[str, Array]]:
        """Return the walls and, in 2D, an image's interfaces. In 3D one plane's would mislead."""
        plane = slices_of(self._known)[0]
        return self._walls() + [("interface", plane.faces(plane.zones))] * (self.z is None)

    def _walls_and_balls(self) -> list[tuple[str, Array]]:
        lines = self._walls()
        if self._known.is_radial:
            return lines
        general = self._known.general
        outlines = zip(
            _kinds(general).tolist(), map(self._ball_outline, general.balls), strict=True
        )
        return lines + [(kind, outline) for kind, outline in outlines if len(outline)]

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


def wall_kind(boundary: str | float) -> str:
    return boundary if isinstance(boundary, str) else "reactive"


def _kinds(general: "GeneralMedium") -> np.ndarray:
    """Return the kind of line, such as "membrane", of each edge, junction or ball of the medium."""
    reactivities = np.fmax(*general.reactivities[general.sides].T)
    tests = [
        general.resistances.any(axis=1),
        np.isnan(reactivities),
        reactivities == 0,
        np.isinf(reactivities),
    ]
    return np.select(tests, ["membrane", "interface", "reflecting", "absorbing"], "reactive")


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
    plain = {"diffusivity": box.diffusivity, "drift": (0.0,) * box.dimension}

    def known(holder: Any) -> Any:
        lost = [name for name, value in fields_of(holder).items() if is_recorded(value)]
        return replace(holder, **{name: plain.get(name, 0.0) for name in lost})

    return replace(
        case,
        medium=known(replace(case.medium, diffusivity=case.medium.diffusivity or box.diffusivity)),
        regions=[known(region) for region in case.regions],
        source=Source("uniform") if is_recorded(case.source.density) else case.source,
        cloak=NoCloak() if isinstance(case.cloak, RecordedCloak) else case.cloak,
        fem=replace(case.fem, small_fractions=False, mesh=None),
    )
