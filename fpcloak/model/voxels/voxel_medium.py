"""An image as one zone for each voxel, and the law at the faces between zones.

The grid repeats along every axis. Where the box does not, the grid has a layer of voxels behind
each wall, so that a wall is a hole like any other.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.zones import Hole, Material
from fpcloak.model.general.zoning import Zoning
from fpcloak.model.source import Source

type Zones = NDArray[np.unsignedinteger]


class VoxelMedium:
    """Lengths are in units of L. The tables by zone are 0 for holes.

    ``image`` [x][y][z] has the zones within the box. ``membranes`` [zone][label, resistance] says
    which label's membrane surrounds a zone, counted from 1, and its 1/κ in units of L/D0.
    """

    def __init__(
        self, zoning: Zoning, image: Zones, membranes: Array, densities: Array, source: Source
    ) -> None:
        self.zoning, self.box, self.half_sides = zoning, zoning.box, zoning.half_sides
        self.zones, self.source, self.densities = list(zoning.zones), source, densities
        self.counts = np.array(image.shape)
        self.spacing = 2 * self.half_sides / self.counts
        self.padding = np.array([n not in self.box.periodic_axes for n in range(image.ndim)], int)
        self.grid = image
        for axis in np.flatnonzero(self.padding).tolist():
            widths = [(int(n == axis),) * 2 for n in range(image.ndim)]
            self.grid = np.pad(self.grid, widths, constant_values=(2 * axis, 2 * axis + 1))
        self.grid = np.ascontiguousarray(self.grid)
        self.enclosure, self._resistance = membranes[:, 0].astype(np.int64), membranes[:, 1]

    @property
    def dimension(self) -> int:
        return self.box.dimension

    @property
    def inside(self) -> tuple[slice, ...]:
        """The part of ``grid`` that is the box."""
        return tuple(map(slice, self.padding, self.padding + self.counts))

    @property
    def image(self) -> Zones:
        return self.grid[self.inside]

    @cached_property
    def materials(self) -> dict[int, Material]:
        return {n: zone for n, zone in enumerate(self.zones) if isinstance(zone, Material)}

    @cached_property
    def reactivities(self) -> Array:
        """Of each zone, and NaN for those with a medium."""
        return np.array([z.reactivity if isinstance(z, Hole) else np.nan for z in self.zones])

    @cached_property
    def filled(self) -> Flags:
        return np.isnan(self.reactivities)

    @property
    def start_zones(self) -> list[int]:
        return list(self.materials)

    @cached_property
    def voxels_by_zone(self) -> Counts:
        planes = (np.bincount(plane.ravel(), minlength=len(self.zones)) for plane in self.image)
        return sum(planes, np.zeros(len(self.zones), np.int64))

    @property
    def porosity(self) -> float:
        return float(self.voxels_by_zone[self.filled].sum() / self.counts.prod())

    @cached_property
    def diffusivity(self) -> Array:
        return self._by_zone("diffusivity")

    @cached_property
    def decay(self) -> Array:
        return self._by_zone("decay_rate")

    @property
    def potential(self) -> Array:
        return self._by_zone("potential")

    @cached_property
    def log_weight_unit(self) -> float:
        """The largest ln w, of which ``weight`` is relative."""
        return float(self._by_zone("log_weight")[self.filled].max())

    @cached_property
    def weight(self) -> Array:
        """w, where P = w u and u is continuous."""
        logs = np.where(self.filled, self._by_zone("log_weight") - self.log_weight_unit, -np.inf)
        return np.exp(logs)

    @property
    def conductivity(self) -> Array:
        """wD, with which J = −wD ∇u."""
        return self.weight * self.diffusivity

    def _by_zone(self, quantity: str) -> Array:
        values, anywhere = np.zeros(len(self.zones)), np.zeros((1, self.dimension))
        for zone, material in self.materials.items():
            values[zone] = getattr(material, quantity)(anywhere).flat[0]
        return values

    @cached_property
    def face_resistance(self) -> Array:
        """[zone][zone]: the drop in u across a face over the flux through it.

        It is that of any membranes, or 1/κw towards a hole, where u counts as 0.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            outside_of = self._resistance / self.weight[:, None]
            of_membranes = outside_of + outside_of.T
            of_holes = 1 / (self.reactivities * self.weight[:, None])
        of_membranes[self.enclosure[:, None] == self.enclosure] = 0
        from_medium = np.where(self.filled, of_membranes, of_holes)
        from_medium[~self.filled] = np.inf
        return np.where(self.filled[:, None], from_medium, from_medium.T)

    @cached_property
    def typical_diffusivity(self) -> float:
        """The median of D/D0 over the medium."""
        shares = self.voxels_by_zone * self.filled
        return float(np.quantile(self.diffusivity, 0.5, weights=shares, method="inverted_cdf"))

    def voxel_at(self, points: Array) -> tuple[Counts, ...]:
        """Indices of ``grid`` for points [point][axis]."""
        steps = np.floor((points + self.half_sides) / self.spacing).astype(np.int64)
        behind_walls = np.clip(steps + 1, 0, self.counts + 1)
        return tuple(np.where(self.padding, behind_walls, steps % self.counts).T)

    def zone_at(self, points: Array) -> Counts:
        return self.grid[self.voxel_at(points)].astype(np.int64)

    def corner_of(self, voxels: Counts | Array) -> Array:
        """The lowest corner of each [voxel][axis] of ``grid``."""
        return (voxels - self.padding) * self.spacing - self.half_sides
