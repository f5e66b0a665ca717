"""A case in units of L and L²/D0, which is how both solvers work, and its medium's own scales.

D0 is only a unit once a case has a medium. Whatever is chosen by size takes its scale from here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.cloaks.shells import RadialMedium
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.general.zones import Material
from fpcloak.model.probes import Probe, probes_of

_SAMPLES, _SAMPLES_OF_A_MEAN = 512, 2**16

type Quantity = Callable[[Material, Array], Array]


@dataclass(frozen=True, eq=False)
class ScaledCase:
    case: Case
    radial: RadialMedium
    half_sides: Array
    centre: Array
    times: Array
    source_position: Array | None
    onset: float = math.inf  # a time before most arrivals, once a solve has shown them to be early

    @classmethod
    def of(cls, case: Case) -> "ScaledCase":
        case.check_walls()
        case.check_source()
        box, position = case.box, case.source.position
        return cls(
            case,
            case.radial.in_units_of(box.length_scale),
            box.half_sides,
            box.to_scaled(np.array(case.centre)),
            np.array(case.times) / box.time_scale,
            None if position is None else box.to_scaled(np.array(position)),
        )

    @property
    def dimension(self) -> int:
        return self.case.box.dimension

    @property
    def has_solids(self) -> bool:
        """Whether the medium is a 3D one whose shapes are more than lone balls."""
        case = self.case
        return (
            self.dimension == 3 and not (case.is_radial or case.voxels) and case.general.has_solids
        )

    @property
    def source_radius(self) -> float:
        """The distance of a point source from the cloak's centre. Infinite for other sources."""
        source = self.source_position
        return math.inf if source is None else math.dist(source, self.centre)

    @property
    def periodic_axes(self) -> list[int]:
        return self.case.box.periodic_axes

    @cached_property
    def diffusivity(self) -> float:
        """The median of D/D0 over the medium. Round a radial cloak it is 1."""
        if self.case.voxels:
            return self.case.voxels.typical_diffusivity
        return 1.0 if self.case.is_radial else self.median(_mean_diffusivity)

    @property
    def diffusion_time(self) -> float:
        """The time [L²/D0] to diffuse across L, which is L² over the median diffusivity."""
        return 1 / self.diffusivity

    @property
    def slow_rate(self) -> float:
        """About the slowest rate [D0/L²] of a box that is filled with the median diffusivity."""
        return float(self.diffusivity * self.half_sides.max() ** -2 / 4)

    @cached_property
    def source_diffusivity(self) -> float:
        """The D/D0 where a point or a line source lies, or the median for other sources."""
        if self.source_radius < self.radial.outer_radius:
            radial, tangential, _ = self.radial.at(np.array([self.source_radius]))
            return math.sqrt(radial[0] * tangential[0])
        if self.case.is_radial or self.source_points is None:
            return self.diffusivity
        return self.median(_mean_diffusivity, self.source_points)

    @cached_property
    def source_points(self) -> Array | None:
        """Samples of a point or a line source, and None for one that is spread over the medium."""
        if self.case.source.kind not in ("point", "line"):
            return None
        return self._on_source(_SAMPLES)

    def _on_source(self, count: int) -> Array:
        if self.case.source.curve:
            from fpcloak.model.general.source_curve import spread_on_curve

            return spread_on_curve(self.case.general, count)
        if self.source_position is None:
            axis, level = self.plane(self.case.source_wall or "")
            middle, reach = level * np.eye(self.dimension)[axis], self.half_sides.copy()
            reach[axis] = 0
        else:  # it may be on the edge of a hole
            middle, reach = self.source_position, np.full(self.dimension, 1e-8)
        inside = self.half_sides - 1e-9
        return spread_points(np.clip([middle - reach, middle + reach], -inside, inside), count)

    def median(self, quantity: Quantity, points: Array | None = None) -> float:
        """Return the median of a quantity of the tensor, over a general medium or points in it."""
        medium = self.case.general
        first, *others = medium.materials.values()
        if first.tensor.uniform and all(each.tensor is first.tensor for each in others):
            return float(quantity(first, np.zeros((1, self.dimension)))[0])
        if points is None:
            points = spread_points(np.array([-self.half_sides, self.half_sides]), _SAMPLES)
        zones = medium.zone_at(points)
        found = sorted(medium.materials.keys() & set(zones.tolist()))
        samples = {zone: points[zones == zone] for zone in found} or {
            zone: medium.outline_points(zone, 1.0)
            for zone in medium.materials  # all but holes
        }
        values = [quantity(medium.materials[zone], places) for zone, places in samples.items()]
        return float(np.quantile(np.concatenate(values), 0.5, method="lower"))

    @cached_property
    def probes(self) -> dict[str, Probe]:
        return probes_of(self.case)

    @property
    def start_mass(self) -> float:
        """The source's part of the unit of mass, which is all of it without a reservoir."""
        return self.case.start_amount / self.case.amount_unit

    def on_source(self, probe: Probe) -> float:
        """Return the mean of a probe's weight over a point or a line source."""
        if self.source_position is not None:
            return float(probe.weight(self.source_position[None])[0])
        points = self._on_source(_SAMPLES_OF_A_MEAN if self.dimension > 1 else _SAMPLES)
        areas = self.case.box.volume_factor(points)
        if not self.case.is_radial:
            medium = self.case.zoned
            areas *= np.isnan(medium.reactivities[medium.zone_at(points)])
        return float(np.average(probe.weight(points), weights=areas))

    def plane(self, wall: str) -> tuple[int, float]:
        """Return the axis across a wall, and the wall's coordinate [L] on it."""
        axis, end = divmod(WALLS.index(wall), 2)
        return axis, float(self.half_sides[axis]) * (2 * end - 1)


def _mean_diffusivity(material: Material, points: Array) -> Array:
    """Return the geometric mean of the eigenvalues of D/D0 at each point."""
    return determinants(material.diffusivity(points)) ** (1 / points.shape[1])
