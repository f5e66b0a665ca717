"""The maps of a case, and the check that none has a gap where it is needed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.errors import InputError
from fpcloak.model.box import Box
from fpcloak.model.fields.coefficients import fields_of, spread_points
from fpcloak.model.general.parts import own_bounds, region_key
from fpcloak.model.general.zones import Material
from fpcloak.model.geometry.regions import Region
from fpcloak.model.maps.frame import MapFrame, frame_of
from fpcloak.model.maps.gridding import Grid
from fpcloak.model.maps.labels import GAP, short_name
from fpcloak.model.maps.map import Map
from fpcloak.model.medium import Medium
from fpcloak.model.source import Source

if TYPE_CHECKING:
    from fpcloak.model.general.zoned_medium import GeneralMedium
    from fpcloak.model.voxels.voxel_medium import VoxelMedium

# A node this near the edge of a hole [pixels] may lie on either side of it by rounding.
_ON_THE_EDGE = 0.02


@dataclass(frozen=True, eq=False)
class GivenMap:
    """A map with its key in the case, and the frame on which it is laid."""

    key: str
    map: Map
    frame: MapFrame

    @property
    def name(self) -> str:
        return self.map.name(self.key)

    @property
    def grid(self) -> Grid:
        return self.map.grid(self.key, self.frame.box, self.frame.bounds)


def given_maps(
    box: Box, medium: Medium, regions: Sequence[Region], source: Source
) -> Iterator[GivenMap]:
    holders = [("medium", fields_of(medium), box.bounds)]
    holders += [("source", {"density": source.density}, box.bounds)]
    holders += [
        (region_key(index, region), fields_of(region), own_bounds(region, box))
        for index, region in enumerate(regions)
        if region.contents
    ]
    for owner, fields, bounds in holders:
        for key, found in _maps_in(owner, fields):
            yield GivenMap(key, found, frame_of(found, key, box, bounds))


def _maps_in(owner: str, fields: Mapping[str, Any]) -> Iterator[tuple[str, Map]]:
    for name, value in fields.items():
        key = f"{owner}.{name}"
        is_list = isinstance(value, tuple)
        entries = {f"{key}[{n}]": x for n, x in enumerate(value)} if is_list else {key: value}
        for path, entry in entries.items():
            if isinstance(entry, Map):
                yield path, entry
                for pixel, label in entry.labels.items():
                    yield from _maps_in(f"{path}.labels.{short_name(pixel)}", label.fields)


def check_gaps(medium: "GeneralMedium | VoxelMedium", given: GivenMap) -> None:
    """Refuse a map that lacks values where the medium needs them.

    A gap does no harm in a hole, under another region, or well outside the box.
    """
    grid, box = given.grid, given.frame.box
    if GAP in given.map.labels or not len(gaps := grid.gaps):
        return
    zones, walls = _zones_that_use(medium, given.key), box.half_sides * (1 - 1e-8)

    def is_used(points: Array) -> Flags:
        in_frame = box.to_case(np.clip(box.to_scaled(points), -walls, walls))
        places, period = medium.box.to_scaled(in_frame), 2 * medium.half_sides
        return np.isin(medium.zone_at(places - period * np.round(places / period)), zones)

    harmful = (np.abs(gaps - box.middle) < np.array(box.sides) / 2 + 0.99 * grid.pixel).all(axis=1)
    for nudge in product((0, -_ON_THE_EDGE, _ON_THE_EDGE), repeat=box.dimension):
        harmful[harmful] = is_used(gaps[harmful] + grid.pixel * nudge)
    grid.refuse_gaps(given.name, harmful)
    probes = spread_points(given.frame.bounds, 4096)
    probes = probes[is_used(probes)]
    if len(probes) and np.median(grid.pixels_from_a_value(probes)) > 1:
        raise InputError(
            f"{given.name} is missing (NaN) all around the place where it is needed. Check its "
            "extent and origin, or fill in the values."
        )


def _zones_that_use(medium: "GeneralMedium | VoxelMedium", key: str) -> list[int]:
    if key.startswith("source."):
        return medium.start_zones
    whole = key.removesuffix("]").rpartition("[")[0] if key.endswith("]") else key
    return [number for number, zone in medium.materials.items() if _uses(zone, whole)]


def _uses(material: Material, key: str) -> bool:
    """Return whether a material needs the map at this key, if only to find one of its labels."""
    return any(own == key or own.startswith(f"{key}.labels.") for own in material.origins)
