"""A case's medium in the plane that is drawn, in the case's units. In 2D that is all of it."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.cloaks.planar import PlanarCloak
from fpcloak.model.cloaks.radial import NoCloak
from fpcloak.model.cloaks.recorded import RecordedCloak
from fpcloak.model.fields.coefficients import is_recorded
from fpcloak.model.general.edges import Ball
from fpcloak.model.general.parts import region_key
from fpcloak.model.general.zones import Hole, Material
from fpcloak.model.geometry.curves import FULL_TURN, heading
from fpcloak.model.medium import Medium
from fpcloak.model.source import Source

_POINTS_PER_TURN = 96
_BREAK = np.full((1, 2), np.nan)


class Cut:
    """Methods take points [point][x, y], and give NaN where there is no medium or it is unknown.

    It is unknown where a stored result had a Python function. ``lost`` names those.
    """

    def __init__(self, case: Case) -> None:
        self.case, self.box = case, case.box
        self.lost = _lost_keys(case)
        self._known = _without_records(case)
        self.z = _plane_of(case)

    def grid(self, count: int) -> Array:
        """The centres of about square cells, [row][column][x, y], ``count`` on the longer side."""
        sides = np.array(self.box.sides[:2])
        cells = np.maximum(np.rint(count * sides / sides.max()), count // 8).astype(int)
        along = (((np.arange(n) + 0.5) / n - 0.5) * s for n, s in zip(cells, sides, strict=True))
        return np.stack(np.meshgrid(*along), axis=-1)

    def diffusivity(self, points: Array) -> Array:
        """[point][i][j], with all three axes in 3D."""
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
        """Whether points that are outside any radial cloak have a medium."""
        if self._known.is_radial:
            return np.ones(len(points), dtype=bool)
        return np.isnan(self._known.general.reactivities[self._zones(points)])

    def drift(self, points: Array) -> Array:
        velocity = self._by_zone(points, "velocity", (self.box.dimension,))
        return velocity * self.box.diffusivity / self.box.length_scale

    def potential(self, points: Array) -> Array:
        return self._by_zone(points, "potential", ())

    def source(self, points: Array) -> Array:
        """The density of a source that is a region or a field, up to a factor."""
        general, zones = self._known.general, self._zones(points)
        density = np.where(np.isin(zones, list(general.materials)), 0.0, np.nan)
        starts = np.isin(zones, general.start_zones)
        density[starts] = general.start_density(self._scaled(points[starts]))
        return density

    @cached_property
    def outlines(self) -> dict[str, Array]:
        """The lines of each kind, [point][x, y], with NaN between them."""
        lines: dict[str, list[Array]] = defaultdict(list)
        flat = self.box.dimension == 2 and not self._known.is_radial
        for kind, line in [*(self._edges() if flat else self._walls_and_balls()), *self._rings()]:
            lines[kind] += [line, _BREAK]
        return {kind: np.vstack(parts) for kind, parts in lines.items()}

    @cached_property
    def sink_places(self) -> dict[str, Array]:
        """The highest point of each hole that absorbs or reacts, if the plane meets it."""
        if self._known.is_radial:
            return {}
        general, places = self._known.general, {}
        for number, zone in enumerate(general.zones):
            if zone.name in WALLS or not general.reactivities[number] > 0:
                continue
            if self.box.dimension == 2:
                outline = general.outline_points(number, 0.01) * self.box.length_scale
            else:
                balls = [self._ball_outline(b) for b in general.balls if number in b.sides]
                outline = np.vstack([np.empty((0, 2)), *balls])
            if len(outline):
                places[zone.name] = outline[outline[:, 1].argmax()]
        return places

    @property
    def has_holes(self) -> bool:
        zones = [] if self._known.is_radial else self._known.general.zones[len(self.box.walls) :]
        return self.case.cloak.has_hole(self.box) or any(isinstance(z, Hole) for z in zones)

    @property
    def _radial_reach(self) -> float:
        return 0.0 if isinstance(self.case.cloak, PlanarCloak) else self.case.cloak.outer_radius

    def _places(self, points: Array) -> Array:
        return points if self.z is None else np.column_stack([points, np.full(len(points), self.z)])

    def _scaled(self, points: Array) -> Array:
        return self._places(points) / self.box.length_scale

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
        """D/D0 = D_φ I + (D_r − D_φ) r̂r̂, over the pace of an aligned clock."""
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
        edges, length = general.edges, self.box.length_scale
        radial = [n for n, zone in general.materials.items() if zone.radial]
        kinds = _kinds(np.fmax(*general.reactivities[edges.sides].T))
        shown = edges.acts & (edges.seam < 0) & ~np.isin(edges.sides, radial).any(axis=1)
        for kind in np.unique(kinds[shown]).tolist():
            for curved, count in ((False, 2), (True, _POINTS_PER_TURN)):
                curves = edges.curves[shown & (kinds == kind) & (edges.curves.curved == curved)]
                points = [curves.at(along) for along in (*np.linspace(0, 1, count), np.nan)]
                lines.append((kind, np.stack(points, axis=1).reshape(-1, 2) * length))
        return lines + [(kind, line) for kind, line in self._walls() if kind == "periodic"]

    def _walls(self) -> list[tuple[str, Array]]:
        (left, bottom), (right, top) = self.box.bounds[:, :2]
        ends = {
            "left": [(left, bottom), (left, top)],
            "right": [(right, bottom), (right, top)],
            "bottom": [(left, bottom), (right, bottom)],
            "top": [(left, top), (right, top)],
        }
        return [(_wall_kind(self.box.walls[wall]), np.array(line)) for wall, line in ends.items()]

    def _walls_and_balls(self) -> list[tuple[str, Array]]:
        lines = self._walls()
        for ball in () if self._known.is_radial else self._known.general.balls:
            reactivity = np.fmax(*self._known.general.reactivities[list(ball.sides)])
            if len(outline := self._ball_outline(ball)):
                lines.append((str(_kinds(reactivity)), outline))
        return lines

    def _ball_outline(self, ball: Ball) -> Array:
        centre, radius = ball.centre * self.box.length_scale, ball.radius * self.box.length_scale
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


def _wall_kind(boundary: str | float) -> str:
    return boundary if isinstance(boundary, str) else "reactive"


def _kinds(reactivities: Array) -> np.ndarray:
    tests = [np.isnan(reactivities), reactivities == 0, np.isinf(reactivities)]
    return np.select(tests, ["interface", "reflecting", "absorbing"], "reactive")


def _circle(centre: Any, radius: float) -> Array:
    return np.array(centre[:2]) + radius * heading(np.linspace(0, FULL_TURN, _POINTS_PER_TURN))


def _plane_of(case: Case) -> float | None:
    """Through the cloak. Without one, through the most balls, and as near the middle as that is."""
    if case.box.dimension == 2:
        return None
    if case.cloak.kind != "none" or not case.regions:
        return case.centre[2]
    low, high = np.array([region.geometry().bounds[:, 2] for region in case.regions]).T
    heights = sorted(((low + high) / 2).round(12).tolist(), key=abs)
    return max(heights, key=lambda z: np.count_nonzero((low < z) & (z < high)))


def _lost_keys(case: Case) -> list[str]:
    given = {f"medium.{name}": value for name, value in vars(case.medium).items()}
    given |= {f"{region_key(n, r)}.diffusivity": r.diffusivity for n, r in enumerate(case.regions)}
    given |= {"source.density": case.source.density}
    lost = [key for key, value in given.items() if is_recorded(value)]
    if "medium.diffusivity" in lost:  # a region that is only a source has the same medium
        bare = [(n, r) for n, r in enumerate(case.regions) if r.diffusivity is r.boundary is None]
        lost += [f"{region_key(*numbered)}.diffusivity" for numbered in bare]
    return lost + ["cloak"] * isinstance(case.cloak, RecordedCloak)


def _without_records(case: Case) -> Case:
    """A case with the same outlines that can be evaluated. A gain yet to be matched counts as 1."""
    if isinstance(case.cloak.gain, str):
        case = case.updated({"cloak.gain": 1.0})
    if not case.is_record:
        return case
    kept = {name: value for name, value in vars(case.medium).items() if not is_recorded(value)}
    return replace(
        case,
        medium=Medium(**kept | {"diffusivity": kept.get("diffusivity") or case.box.diffusivity}),
        regions=[
            replace(r, diffusivity=case.box.diffusivity) if is_recorded(r.diffusivity) else r
            for r in case.regions
        ],
        source=Source("uniform") if is_recorded(case.source.density) else case.source,
        cloak=NoCloak() if isinstance(case.cloak, RecordedCloak) else case.cloak,
        fem=replace(case.fem, small_fractions=False, mesh=None),
    )
