"""An image as one phase for each voxel, and the law at the faces between phases.

The grid repeats along every axis. Where the box does not, the grid has a layer of voxels behind
each wall, so that a wall is a hole like any other.
"""

import hashlib
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.fields.scalars import Field
from fpcloak.model.general.zones import Hole, Material
from fpcloak.model.general.zoning import Zoning
from fpcloak.model.maps.interpolation import PixelField
from fpcloak.model.source import Source
from fpcloak.model.terms import LOSSES, TERMS
from fpcloak.model.voxels.phases import Numbers, Phases

# From the phases on the two sides of some faces, to a value for each face.
type FaceLaw = Callable[[Any, Any], Any]

# With up to this many phases, a law is evaluated once for every pair of them.
_FEW_PHASES = 64


class VoxelMedium:
    """A medium on its image's grid, with lengths in units of L.

    Its tables are by phase and 0 for holes, and they serve for zones too. ``image`` [x][y][z] has
    the phases within the box. ``enclosure`` says which label's membrane surrounds a phase, counted
    from 1, and ``membrane_resistance`` is its 1/κ in units of L/D0.
    """

    is_immobile = False

    def __init__(
        self, zoning: Zoning, phases: Phases, image: Numbers, density: Field, source: Source
    ) -> None:
        self.zoning, self.box, self.half_sides = zoning, zoning.box, zoning.half_sides
        self.zones, self.source, self._phases = list(zoning.zones), source, phases
        self.zone_of, self.phase_count = phases.zone, len(phases.zone)
        self.counts = np.array(image.shape)
        self.spacing = 2 * self.half_sides / self.counts
        self.padding = np.array([n not in self.box.periodic_axes for n in range(image.ndim)], int)
        self.grid = image
        for axis in np.flatnonzero(self.padding).tolist():
            widths = [(int(n == axis),) * 2 for n in range(image.ndim)]
            self.grid = np.pad(self.grid, widths, constant_values=(2 * axis, 2 * axis + 1))
        self.grid = np.ascontiguousarray(self.grid)
        levels = phases.levels(density) if isinstance(density, PixelField) else density.constant
        self.densities = np.where(self.filled, 0.0 if levels is None else levels, 0.0)
        self.enclosure, self.membrane_resistance = self._membranes()

    def _membranes(self) -> tuple[Numbers, Array]:
        enclosure, resistance = np.zeros(len(self.zones), np.uint16), np.zeros(len(self.zones))
        labels, unit = self._phases.maps[0].regions, self.box.diffusivity / self.box.length_scale
        for zone in self.materials:
            own = int(self._phases.classes[zone, 0])
            if own in labels and (permeability := labels[own][1].membrane) is not None:
                enclosure[zone] = own + 1
                resistance[zone] = unit / permeability if permeability else np.inf
        return enclosure[self.zone_of], resistance[self.zone_of]

    def immobilised(self) -> "VoxelMedium":
        """Return the medium of particles that stay where they are, for which u is P itself."""
        medium = copy(self)
        medium.is_immobile, medium.weight = True, self.filled.astype(float)
        medium.conductivity = medium.membrane_resistance = np.zeros(self.phase_count)
        medium.enclosure = np.zeros_like(self.enclosure)
        return medium

    def with_typical_weight(self) -> "VoxelMedium":
        """Return the medium with weights relative to their geometric mean over the voxels.

        Unlike the largest, that is smooth in time if every weight is.
        """
        medium, voxels = copy(self), self.voxels_by_phase[self.filled]
        medium.log_weight_unit = float(np.average(self.log_weight[self.filled], weights=voxels))
        medium.weight = np.exp(self.log_weight - medium.log_weight_unit)
        medium.conductivity = medium.weight * self.diffusivity
        return medium

    @cached_property
    def label(self) -> Numbers:
        """For each phase its label, counted from 1, or 0 if that has no name and only a value."""
        image, classes = self._phases.maps[0], self._phases.classes[:, 0]
        return np.where(np.isin(classes, [*image.names, *image.regions]), classes + np.uint32(1), 0)

    @cached_property
    def holes_digest(self) -> bytes:
        """A digest of which voxels belong to which hole."""
        names = [zone.name if isinstance(zone, Hole) else "" for zone in self.zones]
        numbers = np.unique(names, return_inverse=True)[1].astype(np.uint16)
        return hashlib.sha256(numbers[self.zone_of][self.grid]).digest()

    @property
    def dimension(self) -> int:
        return self.box.dimension

    @property
    def inside(self) -> tuple[slice, ...]:
        """The part of ``grid`` that is the box."""
        return tuple(map(slice, self.padding, self.padding + self.counts))

    @property
    def image(self) -> Numbers:
        return self.grid[self.inside]

    @cached_property
    def materials(self) -> dict[int, Material]:
        return {n: zone for n, zone in enumerate(self.zones) if isinstance(zone, Material)}

    @cached_property
    def reactivities(self) -> Array:
        """The reactivity κ of each phase that is a hole, and NaN for each that has a medium."""
        by_zone = [zone.reactivity if isinstance(zone, Hole) else np.nan for zone in self.zones]
        return np.array(by_zone)[self.zone_of]

    @cached_property
    def filled(self) -> Flags:
        return np.isnan(self.reactivities)

    @property
    def start_zones(self) -> list[int]:
        return list(self.materials)

    @cached_property
    def voxels_by_phase(self) -> Counts:
        counts = np.zeros(self.phase_count, np.int64)
        for plane in self.image:
            np.add.at(counts, plane.ravel(), 1)
        return counts

    @property
    def porosity(self) -> float:
        return float(self.voxels_by_phase[self.filled].sum() / self.counts.prod())

    @cached_property
    def diffusivity(self) -> Array:
        return self.values("diffusivity")

    @cached_property
    def decay(self) -> Array:
        """The sum of all rates of loss in each phase."""
        return np.sum([self.values(name) for name in LOSSES], axis=0)

    @property
    def potential(self) -> Array:
        return self.values("potential")

    @property
    def log_weight(self) -> Array:
        """The ln w of each phase, or −∞ in a hole. In any form, w is e^(−U) times a power of D."""
        power = next(iter(self.materials.values())).weight_power or 0.0
        logs = power * np.log(np.where(self.filled, self.diffusivity, 1)) - self.potential
        return np.where(self.filled, logs, -np.inf)

    @cached_property
    def log_weight_unit(self) -> float:
        """The largest ln w of any phase, to which ``weight`` is relative."""
        return float(self.log_weight.max())

    @cached_property
    def weight(self) -> Array:
        """The weight w of each phase, where P = w u and u is continuous."""
        return np.exp(self.log_weight - self.log_weight_unit)

    @cached_property
    def conductivity(self) -> Array:
        """The product wD of each phase, with which J = −wD ∇u."""
        return self.weight * self.diffusivity

    def values(self, name: str) -> Array:
        """Return the scaled value of a term in each phase.

        It is that of the phase's zone, but for what a map of the medium gives to the phase itself.
        """
        key, term, anywhere = f"medium.{name}", TERMS[name], np.zeros((1, self.dimension))
        values, uses_map, field = np.zeros(len(self.zones)), np.zeros(len(self.zones), bool), None
        for zone, material in self.materials.items():
            values[zone] = material.values(name, anywhere).flat[0]
            if key in material.origins and isinstance(
                given := material.origins[key][0], PixelField
            ):
                uses_map[zone], field = True, given
        values = values[self.zone_of]
        if field is None:
            return values
        levels = self._phases.levels(field) * term.scale(self.box)
        own = values + (levels - levels[self.zone_of]) if term.adds else levels
        return np.where(uses_map[self.zone_of], own, values)

    def face_resistance(self, here: Any, beyond: Any) -> Array:
        """Return the drop in u over the flux, at faces between these phases.

        It is that of any membranes, or 1/κw towards a hole, where u counts as 0. From within a hole
        it is infinite.
        """
        membrane, weight = self.membrane_resistance, self.weight
        with np.errstate(divide="ignore", invalid="ignore"):
            of_membranes = membrane[here] / weight[beyond] + membrane[beyond] / weight[here]
            of_holes = 1 / (self.reactivities[beyond] * weight[here])
        of_membranes = np.where(self.enclosure[here] == self.enclosure[beyond], 0, of_membranes)
        from_medium = np.where(self.filled[beyond], of_membranes, of_holes)
        return np.where(self.filled[here], from_medium, np.inf)

    def tabulated(self, law: FaceLaw) -> FaceLaw:
        """Return the same law, as a look-up if there are few enough phases for a table."""
        if self.phase_count > _FEW_PHASES:
            return law
        table = law(*np.indices((self.phase_count,) * 2))
        return lambda here, beyond: table[here, beyond]

    @cached_property
    def typical_diffusivity(self) -> float:
        """The median of D/D0 over the medium."""
        shares = self.voxels_by_phase * self.filled
        return float(np.quantile(self.diffusivity, 0.5, weights=shares, method="inverted_cdf"))

    def voxel_at(self, points: Array) -> tuple[Counts, ...]:
        """Return the indices in ``grid`` of the voxels that hold points [point][axis]."""
        steps = np.floor((points + self.half_sides) / self.spacing).astype(np.int64)
        behind_walls = np.clip(steps + 1, 0, self.counts + 1)
        return tuple(np.where(self.padding, behind_walls, steps % self.counts).T)

    def phases_of(self, voxels: Counts) -> Numbers:
        """Return the phases of voxels [voxel][axis], whose indices may go round the grid."""
        return self.grid[tuple((voxels % self.grid.shape).T)]

    def zone_at(self, points: Array) -> Counts:
        return self.zone_of[self.grid[self.voxel_at(points)]].astype(np.int64)

    def corner_of(self, voxels: Counts | Array) -> Array:
        """Return the lowest corner [L] of voxels, from their indices [voxel][axis] in the grid."""
        return (voxels - self.padding) * self.spacing - self.half_sides
