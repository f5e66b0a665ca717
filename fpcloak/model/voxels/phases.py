"""The phases of an image: the sets of voxels that have the same value in every map.

An image may have as many phases as voxels, so they are rows of arrays. Only a few become zones of
the ``Zoning``, which are objects: for each label, the phases with the lowest and the highest value
of each map. Checking those checks all. Every other phase is a zone with other values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array
from fpcloak.model.general.zoning import Zoning
from fpcloak.model.maps.interpolation import PixelField

type Numbers = NDArray[np.unsignedinteger]

# Up to this many possible codes, a table finds those that occur faster than sorting does.
_MOST_IN_A_TABLE = 2**26


@dataclass(frozen=True, eq=False)
class Phases:
    """The phases of an image, of which the first are the zones, with the same numbers.

    ``zone`` [phase] has the zone with each phase's label, and ``classes`` [phase][map] has its
    class in each of the ``maps``. The classes of what lies behind a wall mean nothing.
    """

    maps: Sequence[PixelField]
    zone: Numbers
    classes: Numbers

    def levels(self, field: PixelField) -> Array:
        """Return the value that one of the maps has in each phase."""
        return field.levels[self.classes[:, self.maps.index(field)]]


def phases_of(zoning: Zoning, images: Sequence[Any]) -> tuple[Phases, Numbers]:
    """Return the phases and that of each voxel, from its class in each map of the zoning."""
    maps = zoning.pixels[0]
    image, classes = combinations_of(images, [len(field.levels) for field in maps])
    label = _label_of_each_class(maps[0])[classes[:, 0]]
    extremes = _extremes(maps, classes, label)
    zones = [zoning.number(0, tuple(row)) for row in classes[extremes].tolist()]
    others = np.delete(np.arange(len(classes)), extremes)
    count = len(zoning.zones) + len(others)
    number = np.zeros(len(classes), np.min_scalar_type(count))
    number[extremes], number[others] = zones, np.arange(len(zoning.zones), count)

    zone_of_label = np.zeros(label.max() + 1, np.uint16)
    zone_of_label[label[extremes]] = zones
    zone = np.r_[np.arange(len(zoning.zones), dtype=np.uint16), zone_of_label[label[others]]]
    in_order = np.zeros((count, len(maps)), classes.dtype)
    in_order[number] = classes
    return Phases(maps, zone, in_order), number[image]


def combinations_of(images: Sequence[Any], sizes: Sequence[int]) -> tuple[Numbers, Numbers]:
    """Return the number of each voxel's combination of classes, and those as [number][map]."""
    found, image = _distinct(images[0], sizes[0])
    classes = found[:, None]
    for other, size in zip(images[1:], sizes[1:], strict=True):
        possible = len(classes) * size
        codes = image.astype(np.int32 if possible < 2**31 else np.int64) * size + other
        found, image = _distinct(codes, possible)
        classes = np.column_stack([classes[found // size], found % size])
    return image, classes.astype(np.min_scalar_type(max(sizes)))


def _distinct(codes: Any, possible: int) -> tuple[Any, Numbers]:
    """Return the codes that occur, and the position of each voxel's code among them."""
    if possible > _MOST_IN_A_TABLE:
        found, positions = np.unique(codes, return_inverse=True)
        return found, positions.astype(np.min_scalar_type(len(found)))
    occurs = np.zeros(possible, dtype=bool)
    occurs[codes] = True
    found = np.flatnonzero(occurs)
    position = np.zeros(possible, np.min_scalar_type(len(found)))
    position[found] = np.arange(len(found))
    return found, position[codes]


def _label_of_each_class(field: PixelField) -> Numbers:
    """Number the holes and the labels with fields from 1. Plain values all have 0."""
    special = sorted(field.holes.keys() | field.regions.keys())
    label = np.zeros(len(field.levels), np.min_scalar_type(len(special)))
    label[special] = np.arange(1, len(special) + 1)
    return label


def _extremes(maps: Sequence[PixelField], classes: Numbers, label: Numbers) -> Any:
    """Return the rows of ``classes`` that have a map's lowest or highest value within a label."""
    chosen, count = [], int(label.max()) + 1
    for field, own in zip(maps, classes.T, strict=True):
        values = np.nan_to_num(field.levels)[own]
        for signed in (values, -values):
            highest = np.full(count, -np.inf)
            np.maximum.at(highest, label, signed)
            rows = np.flatnonzero(signed == highest[label])
            chosen.append(rows[np.unique(label[rows], return_index=True)[1]])
    return np.unique(np.concatenate(chosen))
