"""A case's medium as zones and edges."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.model.box import Box
from fpcloak.model.cloaks.radial import Cloak
from fpcloak.model.fields.coefficients import scalar_field, spread_points
from fpcloak.model.fields.patches import Patches, extended, fitted
from fpcloak.model.forms import Form
from fpcloak.model.general.corners import Corner, corners_of
from fpcloak.model.general.edges import Ball, Edges, Junctions, balls_of, edges_of, junctions_of
from fpcloak.model.general.faces import Faces, faces_of
from fpcloak.model.general.narrow_features.search import Feature
from fpcloak.model.general.parts import parts_of
from fpcloak.model.general.rims import Rims, rims_of
from fpcloak.model.general.solid_zoning import Clause, Solid, SolidZoning
from fpcloak.model.general.wedge import Wedge
from fpcloak.model.general.zones import Hole, Material
from fpcloak.model.general.zoning import Zoning
from fpcloak.model.geometry.regions import Region
from fpcloak.model.maps.interpolation import PixelField, SmoothField
from fpcloak.model.medium import Medium
from fpcloak.model.source import Source

# How densely [points per Lᵈ] a zone's fields are looked at, and the most points in one zone.
_PROBES, _PROBES_IN_1D, _MOST_PROBES = 2**16, 2**11, 2**18
# A source's scale is at most this many times its mean.
_MOST_PEAKED = 1000


class GeneralMedium:
    """A medium as zones, which meet at ``junctions`` in 1D, ``edges`` in 2D and ``faces`` in 3D.

    Unless it ``has_solids``, one in 3D has only ``balls`` that meet nothing, and those stand for
    its faces. ``sides`` [edge][side] and ``resistances`` are those of whichever it has.
    ``features`` are the narrow features of its formulas, once the survey has found them.
    """

    junctions: Junctions
    edges: Edges
    features: Sequence[Feature] = ()

    def __init__(
        self,
        box: Box,
        form: Form,
        medium: Medium,
        regions: Sequence[Region],
        cloak: Cloak,
        source: Source,
    ) -> None:
        density = 1.0 if source.density is None else source.density
        self.source = source
        self.density = scalar_field("source.density", density, box, box.bounds)
        parts = parts_of(box, medium, regions, cloak, source)
        self.zoning = (SolidZoning if box.dimension == 3 else Zoning)(
            box, form, parts, self.density
        )
        self.box, self.form, self.half_sides = box, form, self.zoning.half_sides
        self.balls: list[Ball] = []
        self.has_solids = box.dimension == 3 and bool(self.solid_zoning.first_solid_key)
        if box.dimension == 1:
            self.junctions = junctions_of(self.zoning)
            self.sides, self.resistances = self.junctions.sides, self.junctions.resistances
        elif box.dimension == 2:
            self.edges = edges_of(self.zoning)
            self.sides, self.resistances = self.edges.sides, self.edges.resistances
        elif self.zoning.pixel_fields:
            raise InputError(
                'In 3D a map must have interpolation = "smooth", unless medium.diffusivity is an '
                "image of the same voxels."
            )
        elif self.has_solids:
            self.sides, self.resistances = self.faces.sides, self.faces.resistances
        else:
            self.balls = balls_of(self.zoning)
            self.sides = np.array([ball.sides for ball in self.balls], np.int64).reshape(-1, 2)
            self.resistances = np.reshape([ball.resistances for ball in self.balls], (-1, 2))
            self.zoning.zone_at(self.half_sides[None] * (1 - 1e-9))
        self.zones = list(self.zoning.zones)

    def zone_at(self, points: Array) -> Counts:
        """Return the zone of each point. A sliver with no edges counts as behind the first wall."""
        zones = self.zoning.zone_at(points)
        return np.where(zones < len(self.zones), zones, 0)

    @property
    def solid_zoning(self) -> SolidZoning:
        assert isinstance(self.zoning, SolidZoning)
        return self.zoning

    @property
    def solids(self) -> list[Solid]:
        """The shapes in 3D at which the zone may change, with each periodic image by itself."""
        return self.solid_zoning.solids

    @cached_property
    def clauses(self) -> list[Clause]:
        """The rule for the zone of a point in the box: the last clause that holds wins."""
        return self.solid_zoning.clauses(len(self.zones))

    def zone_of(self, inside: Flags) -> Counts:
        """Return the zone of each point in the box, from which solids hold it [point][solid]."""
        zones = self.solid_zoning.zone_of(inside)
        return np.where(zones < len(self.zones), zones, 0)

    @cached_property
    def faces(self) -> Faces:
        return faces_of(self.solid_zoning)

    @cached_property
    def rims(self) -> Rims:
        return rims_of(self.faces, self.reactivities)

    @cached_property
    def materials(self) -> dict[int, Material]:
        return {n: zone for n, zone in enumerate(self.zones) if isinstance(zone, Material)}

    @cached_property
    def reactivities(self) -> Array:
        """The reactivity of each zone that is a hole, and NaN for each that has a medium."""
        return np.array([z.reactivity if isinstance(z, Hole) else np.nan for z in self.zones])

    @cached_property
    def decays(self) -> bool:
        return any(material.decays for material in self.materials.values())

    @cached_property
    def has_potential_steps(self) -> bool:
        steps = {material.step_energy.constant for material in self.materials.values()}
        return len(self.materials) > 1 and (len(steps) > 1 or None in steps)

    @cached_property
    def corners(self) -> list[Corner]:
        return corners_of(self.edges, self.zones) if self.box.dimension == 2 else []

    @cached_property
    def wedges(self) -> list[Wedge | None]:
        """The wedge of each corner, or None for one that has a cusp."""
        known: dict[tuple, Wedge] = {}
        for corner in self.corners:
            if not corner.has_cusp and corner.likeness not in known:
                known[corner.likeness] = Wedge.of(corner)
        return [known.get(corner.likeness) for corner in self.corners]

    @cached_property
    def start_zones(self) -> list[int]:
        """The zones in which a source that is spread over an area has its mass."""
        kind, zones = self.source.kind, self.materials.items()
        if kind == "region":
            named = [(n, zone) for n, zone in zones if zone.name == self.source.region]
            return [n for n, zone in named if zone.key.startswith("region.")]
        return [n for n, zone in zones if not (zone.in_cloak if kind == "uniform" else zone.radial)]

    @property
    def starts_evenly(self) -> bool:
        return self.density.constant is not None

    @property
    def starts_in_pixels(self) -> bool:
        """Whether the source's density is a map of pixels, and so is constant in each zone."""
        return isinstance(self.density, PixelField)

    def pixel_boxes(self) -> Array:
        """Return the source map's pixels, cut to the box, as [pixel][lowest, highest][axis]."""
        assert isinstance(self.density, PixelField)
        axes = zip(self.pixel_borders(self.density), self.half_sides, strict=True)
        x, y = (np.r_[-half, np.clip(borders[1:-1], -half, half), half] for borders, half in axes)
        corners = np.stack(np.meshgrid(x, y), axis=-1)
        boxes = np.stack([corners[:-1, :-1], corners[1:, 1:]], axis=2).reshape(-1, 2, 2)
        return boxes[np.ptp(boxes, axis=1).all(axis=1)]

    def pixel_borders(self, field: PixelField) -> list[Array]:
        axes = zip(field.grid.borders, self.box.middle, strict=True)
        return [(borders - middle) / self.box.length_scale for borders, middle in axes]

    def start_density(self, points: Array) -> Array:
        """Return the source's density up to a factor, at points in ``start_zones``.

        A spline is cut off at 0, since one through zeros may dip below them.
        """
        density = self.density(self.box.to_case(points))
        return np.maximum(density, 0) if isinstance(self.density, SmoothField) else density

    @cached_property
    def start_probes(self) -> Array:
        even = (self.probes(zone)[0] for zone in self.start_zones)
        return np.vstack([*even, *(f.points for f in self.features if f.key == "source.density")])

    @cached_property
    def density_scale(self) -> float:
        """The source's peak, unless that is so narrow that what lies far below it matters too."""
        even = np.vstack([self.probes(zone)[0] for zone in self.start_zones])
        mean = self.start_density(even).mean()
        for peaks in (f.peaks for f in self.features if f.key == "source.density"):
            masses = self.start_density(peaks.points) * peaks.widths**self.box.dimension
            mean = max(mean, masses.sum() / np.prod(2 * self.half_sides))
        return float(min(self.start_density(self.start_probes).max(), _MOST_PEAKED * mean))

    @cached_property
    def density_patches(self) -> Patches:
        """The source's density, on boxes that resolve it to a thousandth of its scale or value."""
        probes, scale = self.start_probes, self.density_scale
        density = extended(lambda points: self.start_density(points)[:, None], probes)
        peak, bounds = density(probes).max(), np.array([-self.half_sides, self.half_sides])

        def misfit(exact: Array, errors: Array, size: float) -> Array:
            level = np.clip(exact[:, 0], scale, peak)
            # A small patch may be less exact, unless it holds much of the mass.
            share = _MOST_PEAKED * level / scale * size**self.box.dimension * (scale < peak)
            weight = np.minimum(np.maximum(500 * size, 30 * share), 1)
            return np.abs(errors[:, 0]) / (1e-3 * level) * weight

        def contains(points: Array) -> Flags:
            return np.isin(self.zone_at(points), self.start_zones)

        return fitted(density, misfit, contains, probes, bounds, 0.25, 100_000)

    def feature_points(self, zone: int) -> Array:
        """Return points on the narrow features of a zone's fields, which its probes may miss."""
        found = (feature.points for feature in self.features if feature.key != "source.density")
        points = np.vstack([np.empty((0, self.box.dimension)), *found])
        return points[self.zone_at(points) == zone]

    def outline_points(self, zone: int, spacing: float) -> Array:
        """Return points along the edges of a zone, on its own side of any seam."""
        if self.box.dimension == 1:
            return self.stretches(zone).reshape(-1, 1)
        if self.has_solids:
            return self._points_on_faces(zone, spacing)
        if self.box.dimension == 3:
            return self._surface_points(zone, spacing)
        edges, sides = np.nonzero(self.edges.sides == zone)
        curves = self.edges.curves[edges]
        curve, low, high = curves.pieces(np.ceil(curves.length / spacing).astype(np.int64) + 1)
        points = curves[curve].at(np.where(high == 1, high, low))
        return self.edges.on_side(edges[curve], sides[curve], points)

    def stretches(self, zone: int) -> Array:
        """Return the ends of the stretches that a zone fills in 1D, as [stretch][low, high]."""
        x = self.junctions.x
        return np.column_stack([x[:-1], x[1:]])[self.junctions.zones == zone]

    def map_nodes(self, most: int) -> Array:
        """Return the x at which smooth maps in 1D change their cubic, of those with few nodes."""
        found = [np.empty(0)]
        for zone, material in self.materials.items():
            for field in (each for fields in material.origins.values() for each in fields):
                if isinstance(field, SmoothField) and len(field.grid.nodes[0]) <= most:
                    points = self.box.to_scaled(field.grid.nodes[0][:, None] + field.shift)
                    inside = np.abs(points[:, 0]) < self.half_sides[0]
                    found.append(points[inside & (self.zone_at(points) == zone), 0])
        return np.unique(np.concatenate(found))

    def _points_on_faces(self, zone: int, spacing: float) -> Array:
        """Return points spread over a zone's faces, and its corners that reach furthest."""
        faces = self.faces
        triangles, sides = np.nonzero((faces.sides == zone) & faces.filled)
        if not len(triangles):
            triangles, sides = np.nonzero(faces.sides == zone)
        if not len(triangles):
            return np.empty((0, 3))
        count = int(min(faces.areas[triangles].sum() / spacing**2, 5000)) + 50
        which, points = faces.spread(triangles, spread_points(np.outer([0, 1], np.ones(3)), count))
        beside = faces.beside(triangles[which], sides[which], points)
        is_own = self.zone_at(beside) == zone  # by a curved rim, some are in the next zone
        corners = faces.corners[triangles].reshape(-1, 3)
        furthest = corners[np.r_[corners.argmin(axis=0), corners.argmax(axis=0)]]
        return np.vstack([beside[is_own], furthest])

    def _surface_points(self, zone: int, spacing: float) -> Array:
        cube = spread_points(np.outer([-1, 1], np.ones(3)), int(min(0.2 / spacing**2, 5000)) + 50)
        on_sphere = cube / np.linalg.norm(cube, axis=1, keepdims=True)
        parts = [ball.centre + ball.radius * on_sphere for ball in self.balls if zone in ball.sides]
        if self.zone_at(self.half_sides[None] * (1 - 1e-9))[0] == zone:
            parts.append(self.half_sides * cube / np.abs(cube).max(axis=1, keepdims=True))
        return np.vstack([np.empty((0, 3)), *parts])

    def probes(self, zone: int) -> tuple[Array, Array]:
        """Return points that fill a zone and line its edges, and bounds [lowest, highest][axis]."""
        if self.box.dimension == 1:
            ends = self.stretches(zone)
            counts = np.ceil(_PROBES_IN_1D * np.ptp(ends, axis=1)).astype(int) + 16
            points = np.concatenate(
                [np.linspace(*each) for each in zip(*ends.T, counts, strict=True)]
            )
            return points[:, None], points[[0, -1], None]
        spacing = _PROBES ** (-1 / self.box.dimension)
        outline = self.outline_points(zone, spacing)
        bounds = np.array([outline.min(axis=0) - spacing, outline.max(axis=0) + spacing])
        bounds = np.clip(bounds, -self.half_sides, self.half_sides)
        count = int(np.clip(_PROBES * np.ptp(bounds, axis=0).prod(), 1000, _MOST_PROBES))
        inside = spread_points(bounds, count)
        inside = inside.T.compress(self.zone_at(inside) == zone, axis=1)
        return np.hstack([outline.T.copy(), inside]).T, bounds
