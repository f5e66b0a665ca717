"""The maps of a case, and the check that none has a gap where it is needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.errors import InputError
from fpcloak.model.box import Box
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.general.parts import needed_bounds, region_key
from fpcloak.model.geometry.regions import Region
from fpcloak.model.maps.gridding import Grid
from fpcloak.model.maps.labels import GAP
from fpcloak.model.maps.map import Map
from fpcloak.model.medium import Medium
from fpcloak.model.source import Source

if TYPE_CHECKING:
    from fpcloak.model.general.zoned_medium import GeneralMedium

# A node this near the edge of a hole [pixels] may lie on either side of it by rounding.
_ON_THE_EDGE = 0.02


@dataclass(frozen=True, eq=False)
class GivenMap:
    """``bounds`` [lowest, highest][axis] is the part of the box that it has to cover."""

    key: str
    map: Map
    box: Box
    bounds: Array

    @property
    def name(self) -> str:
        return self.map.name(self.key)

    @property
    def grid(self) -> Grid:
        return self.map.grid(self.key, self.box, self.bounds)


def given_maps(
    box: Box, medium: Medium, regions: Sequence[Region], source: Source
) -> Iterator[GivenMap]:
    quantities: dict[str, Any] = {f"medium.{name}": value for name, value in vars(medium).items()}
    for key, value in (quantities | {"source.density": source.density}).items():
        yield from (GivenMap(*found, box, box.bounds) for found in _maps_in(key, value))
    for index, region in enumerate(regions):
        for found in _maps_in(f"{region_key(index, region)}.diffusivity", region.diffusivity):
            yield GivenMap(*found, box, needed_bounds(region, box))


def _maps_in(key: str, value: Any) -> list[tuple[str, Map]]:
    entries = (
        {f"{key}[{n}]": x for n, x in enumerate(value)}
        if isinstance(value, tuple)
        else {key: value}
    )
    return [(name, entry) for name, entry in entries.items() if isinstance(entry, Map)]


def check_gaps(medium: "GeneralMedium", given: GivenMap) -> None:
    """A gap does no harm in a hole, under another region, or well outside the box."""
    grid, box = given.grid, medium.box
    if GAP in given.map.labels or not len(gaps := grid.gaps):
        return
    zones, walls = _zones_that_use(medium, given.key), box.bounds * (1 - 1e-8)

    def is_used(points: Array) -> Flags:
        return np.isin(medium.zone_at(np.clip(points, *walls) / box.length_scale), zones)

    harmful = (np.abs(gaps) < box.bounds[1] + 0.99 * grid.pixel).all(axis=1)
    for nudge in product((0, -_ON_THE_EDGE, _ON_THE_EDGE), repeat=box.dimension):
        harmful[harmful] = is_used(gaps[harmful] + grid.pixel * nudge)
    grid.refuse_gaps(given.name, harmful)
    probes = spread_points(given.bounds, 4096)
    probes = probes[is_used(probes)]
    if len(probes) and np.median(grid.pixels_from_a_value(probes)) > 1:
        raise InputError(
            f"{given.name} is missing (NaN) all around the place where it is needed. Check its "
            "extent and origin, or fill in the values."
        )


def _zones_that_use(medium: "GeneralMedium", key: str) -> list[int]:
    owner, _, quantity = key.rpartition(".")
    if owner == "source":
        return medium.start_zones
    if not quantity.startswith("diffusivity"):
        return list(medium.materials)
    parts = medium.zoning.parts
    tensor = next(part.content for part in parts if part.key == owner)
    users = {part.key for part in parts if part.content is tensor}
    return [number for number, zone in medium.materials.items() if zone.key in users]
