"""The line or plane on which a case is drawn, with its medium there, in the case's units.

A ``Cut`` is the line in 1D, the box in 2D, or a ``Plane`` of it in 3D.
"""

import math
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
from fpcloak.model.probes import Probe, probes_of
from fpcloak.model.source import Source
from fpcloak.model.terms import TERMS
from fpcloak.report.outlines import (
    POINTS_PER_TURN,
    as_lines,
    axis_name,
    by_kind,
    circle,
    kinds_of,
    middle_of_top,
    spread_along,
    wall_lines,
)
from fpcloak.report.plane import OFF_THE_PLANE, Plane, plane_of
from fpcloak.report.slices import SOURCE, Slice, slices_of

if TYPE_CHECKING:
    from fpcloak.model.general.zoned_medium import GeneralMedium

_MARKS, _PIXELS, _POINTS_ON_A_LINE = 12, 300, 1500


class Cut:
    """The medium of a case on the line or in the plane that its pictures show.

    Methods take points [point][axis of the cut], and give NaN where there is no known medium. It
    is unknown where a stored result had a Python function, and ``lost`` names those keys. Of a case
    that changes, it is the medium at t = 0, in the ``shown_state``. In 3D it chooses its plane,
    unless that is to be the same as that of a cut ``like`` it.
    """

    def __init__(self, case: Case, like: "Cut | None" = None) -> None:
        if not case.is_static:
            case = case.timetable.at(0.0, shown_state(case))
        self.case, self.box = case, case.box
        self.lost = _lost_keys(case)
        self._known = _without_records(case)
        self._like = like

    @cached_property
    def plane(self) -> Plane | None:
        """It is None in fewer dimensions than 3."""
        if self._like or self.box.dimension < 3:
            return self._like.plane if self._like else None
        return plane_of(self._known)

    @property
    def bounds(self) -> Array:
        """The corners [low, high][axis of the cut] of what is drawn."""
        return self.plane.window if self.plane else self.box.bounds

    @property
    def axis_names(self) -> list[str]:
        return self.plane.axis_names if self.plane else [axis_name(self.box, n) for n in (0, 1)]

    @property
    def has_solids(self) -> bool:
        is_general = self.box.dimension == 3 and not (self._known.is_radial or self._known.voxels)
        return is_general and self._known.general.has_solids

    @property
    def solids(self) -> "GeneralMedium":
        """The medium, if it ``has_solids``."""
        return self._known.general

    @cached_property
    def medium_volume(self) -> float:
        """The volume over which a density's mean is taken: the box's, unless a body lies in it."""
        if self.has_solids:
            return self.solids.faces.cell_volumes.sum() * self.box.length_scale**3
        if self.box.dimension != 2 or not any(region.outside for region in self.case.regions):
            return self.box.volume
        points = self.grid(_PIXELS).reshape(-1, 2)
        weights = points[:, 0] if self.box.symmetry else None
        return self.box.volume * (float(np.average(self.is_filled(points), weights=weights)) or 1.0)

    def flat(self, places: Any) -> Array:
        """Return where places [place][axis of the box] lie on the cut, or above and below it."""
        places = np.asarray(places)
        return self.plane.in_frame(places)[:, :2] if self.plane else places

    def along(self, vectors: Array) -> Array:
        """Return the components of vectors along the axes of the cut."""
        return vectors @ self.plane.frame[:2].T if self.plane else vectors

    def places(self, points: Array) -> Array:
        """Return the places in the box of points on the cut."""
        if not self.plane:
            return points
        lift = self.has_solids * OFF_THE_PLANE * self.box.length_scale
        return self.plane.in_space(points) + lift * self.plane.frame[2]

    @cached_property
    def _general(self) -> "GeneralMedium | None":
        """A radial case has no general medium, since building one takes time."""
        return None if self._known.is_radial else self._known.general

    @property
    def where(self) -> str:
        """A caption adds these words to say where a 3D case is cut. Otherwise they are empty."""
        return f" in the plane {self.plane.name}" if self.plane else ""

    def grid(self, count: int) -> Array:
        """Return the centres [row][column][x, y] of near squares, ``count`` on the longer side."""
        sides = np.ptp(self.bounds, axis=0)
        cells = np.maximum(np.rint(count * sides / sides.max()), count // 8).astype(int)
        along = (((np.arange(n) + 0.5) / n - 0.5) * s for n, s in zip(cells, sides, strict=True))
        return np.stack(np.meshgrid(*along), axis=-1) + self.bounds.mean(axis=0)

    def diffusivity(self, points: Array) -> Array:
        """Return the tensor D [point][i][j], which has all three axes in 3D."""
        dimension, places = self.box.dimension, self.places(points)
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
        return by_kind([*outlines(), *self._rings()])

    @cached_property
    def junctions(self) -> dict[str, Array]:
        """In 1D, each kind of wall or outline has its places x here."""
        general = self._known.general
        kinds, x = kinds_of(self.case, general), self.box.to_case(general.junctions.x)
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
        """These few points on the cut mark a source that is a point or lies on a boundary."""
        case, (low, high) = self.case, self.box.bounds[:, :2]
        if case.source.position:
            return self.flat([case.source.position])
        if self.has_solids:
            return spread_along(self._section_beside(case.source.curve or case.source_wall), _MARKS)
        if case.source.curve and not self.plane:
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
            elif self.has_solids:
                outline = middle_of_top(self._section_beside(zone.name), self.bounds)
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

    def _scaled(self, points: Array) -> Array:
        return self.box.to_scaled(self.places(points))

    def _zones(self, points: Array) -> Counts:
        scaled = self._scaled(points)
        zones = self._known.general.zone_at(scaled)
        if self.has_solids:  # an oblique cut may leave the box, and then shows no periodic image
            zones[(np.abs(scaled) > self.box.half_sides).any(axis=1)] = 0
        return zones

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
        kinds = kinds_of(self.case, general)
        shown = edges.acts & ((edges.seam < 0) | edges.is_membrane)
        shown &= ~np.isin(edges.sides, radial).any(axis=1)
        for kind in np.unique(kinds[shown]).tolist():
            for curved, count in ((False, 2), (True, POINTS_PER_TURN)):
                curves = edges.curves[shown & (kinds == kind) & (edges.curves.curved == curved)]
                points = [curves.at(along) for along in (*np.linspace(0, 1, count), np.nan)]
                lines.append((kind, self.box.to_case(np.stack(points, axis=1).reshape(-1, 2))))
        periodic = [(kind, line) for kind, line in wall_lines(self.box) if kind == "periodic"]
        is_met = (edges.seam >= 0) & np.isnan(general.reactivities[edges.sides]).any(axis=1)
        return lines + periodic * bool(is_met.any())

    def _walls_and_faces(self) -> list[tuple[str, Array]]:
        """Return the walls and, in 2D, an image's interfaces. In 3D one plane's would mislead."""
        plane = slices_of(self._known)[0]
        return wall_lines(self.box) + [("interface", plane.faces(plane.zones))] * (not self.plane)

    @cached_property
    def _section(self) -> tuple[Counts, Array]:
        assert self.plane
        return self.plane.section(self.solids)

    def _section_beside(self, name: str | None) -> Array:
        """Return the segments [segment][end][axis] in which the plane meets the zone of a name."""
        met, ends = self._section
        is_named = np.array([zone.name == name for zone in self.solids.zones])
        return ends[is_named[self.solids.sides[met]].any(axis=1)]

    def _solids_and_walls(self) -> list[tuple[str, Array]]:
        met, ends = self._section
        kinds = kinds_of(self.case, self.solids)[met]
        return [(kind, as_lines(ends[kinds == kind])) for kind in np.unique(kinds).tolist()]

    def _walls_and_balls(self) -> list[tuple[str, Array]]:
        if self.has_solids:
            return self._solids_and_walls()
        lines = wall_lines(self.box)
        if general := self._general:
            lines += zip(
                kinds_of(self.case, general).tolist(),
                map(self._ball_outline, general.balls),
                strict=True,
            )
        return [(kind, line) for kind, line in lines if len(line)]

    def _ball_outline(self, ball: Ball) -> Array:
        centre, radius = self.box.to_case(ball.centre), ball.radius * self.box.length_scale
        square = radius**2 - (centre[2] - self.places(centre[None, :2])[0, 2]) ** 2
        return circle(centre, math.sqrt(square)) if square > 0 else np.empty((0, 2))

    def _rings(self) -> list[tuple[str, Array]]:
        if not self._radial_reach:
            return []
        cloak, centre = self.case.cloak, self.case.centre
        if cloak.kind == "obstacle":
            return [("reflecting", circle(centre, cloak.inner_radius))]
        inner = "singular ring" if cloak.has_hole(self.box) else "interface"
        radii = ((inner, cloak.inner_radius), ("interface", cloak.outer_radius))
        return [(kind, circle(centre, radius)) for kind, radius in radii]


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
        else Cut(variant, like=view)
    )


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
