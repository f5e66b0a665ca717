"""Which zone a point is in."""

from copy import copy
from dataclasses import replace
from itertools import product

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.model.box import Box
from fpcloak.model.fields.scalars import Constant, Field
from fpcloak.model.fields.tensors import ComponentTensor, Tensor
from fpcloak.model.forms import Form
from fpcloak.model.general.parts import Part
from fpcloak.model.general.zones import Hole, Material, Zone
from fpcloak.model.geometry.curves import Curves
from fpcloak.model.geometry.shapes import Rim, Shape
from fpcloak.model.maps.interpolation import PixelField
from fpcloak.model.maps.masked_field import MaskedField

MAX_ZONES = 5000


class Zoning:
    """A zone is a part with one class of each pixel map that acts in it.

    ``zones`` starts with what is behind each wall, in the order of ``WALLS``. Others are added as
    points are found in them.
    """

    def __init__(
        self,
        box: Box,
        form: Form,
        parts: list[Part],
        drift: tuple[Field, ...],
        energy: Field,
        density: Field,
    ) -> None:
        self.box, self.parts = box, parts
        self.half_sides = box.bounds[1] / box.length_scale
        self.zones: list[Zone] = [
            Hole(wall, box.reactivity(kind)) for wall, kind in box.walls.items()
        ]
        self._template = Material("", "", box, form, ComponentTensor([]), drift, energy)
        self._density = density
        self.pixels = [self._pixel_fields(part) for part in parts]
        shapes = [(index, part.shape) for index, part in enumerate(parts) if part.shape]
        self._images = [(n, shape, shift) for n, shape in shapes for shift in self.shifts(shape)]
        self._rims = [(index, shape) for index, shape in shapes if isinstance(shape, Rim)]
        bounds = [shape.bounds + shift for _, shape, shift in self._images]
        self._bounds = np.reshape(bounds, (-1, 2, box.dimension))
        self._numbers: dict[tuple[int, ...], int] = {}

    def _pixel_fields(self, part: Part) -> list[PixelField]:
        if not isinstance(part.content, Tensor):
            return []
        own = part.content.components if isinstance(part.content, ComponentTensor) else ()
        fields = (*own, *self._template.drift, self._template.energy, self._density)
        pixels = [field for field in fields if isinstance(field, PixelField)]
        if any(field.holes and own != (field,) for field in pixels):
            raise InputError("Only the labels of a scalar diffusivity may have a boundary.")
        return pixels

    @property
    def pixel_fields(self) -> list[PixelField]:
        return list({id(field): field for fields in self.pixels for field in fields}.values())

    def shifts(self, shape: Shape) -> Array:
        """The periodic images of a shape that reach the box."""
        (low, high), period = shape.bounds, 2 * self.half_sides
        first = np.ceil((-self.half_sides - high) / period - 1e-9)
        last = np.floor((self.half_sides - low) / period + 1e-9)
        steps = [
            np.arange(first[axis], last[axis] + 1) if axis in self.box.periodic_axes else [0]
            for axis in range(len(period))
        ]
        return np.array(list(product(*steps))) * period

    def outlines(self) -> Curves:
        """Every curve at which the zone may change, in 2D."""
        curves = [Curves.segments(np.empty((0, 2)), np.empty((0, 2)))]
        curves += [field.outline(self.box.length_scale) for field in self.pixel_fields]
        curves += [shape.outline().shifted(shift) for _, shape, shift in self._images]
        return Curves.joined(curves)

    def wrapped(self, points: Array) -> Array:
        """The points brought back through the periodic walls."""
        points = points.copy(order="F")
        for axis in self.box.periodic_axes:
            period = 2 * self.half_sides[axis]
            points[:, axis] -= period * np.round(points[:, axis] / period)
        return points

    def zone_at(self, points: Array) -> Counts:
        points = self.wrapped(points)
        owners = self._owners(points)
        zones = np.empty(len(points), dtype=np.int64)
        for owner in np.unique(owners).tolist():
            mine = owners == owner
            if owner < 0:
                zones[mine] = -1 - owner
            elif not self.pixels[owner]:
                zones[mine] = self._number(owner, ())
            else:
                places = points[mine] * self.box.length_scale
                classes = np.column_stack([field.classes(places) for field in self.pixels[owner]])
                distinct, same = np.unique(classes, axis=0, return_inverse=True)
                numbers = [self._number(owner, tuple(row)) for row in distinct.tolist()]
                zones[mine] = np.array(numbers)[same]
        return zones

    def peek(self, points: Array) -> list[Zone]:
        """The zone at each point. One that is found only here is not kept in ``zones``."""
        scout = copy(self)
        scout.zones, scout._numbers = self.zones.copy(), self._numbers.copy()
        return [scout.zones[number] for number in scout.zone_at(points)]

    def _owners(self, points: Array) -> Counts:
        """The uppermost part at each point, or −1 − wall behind a wall."""
        owners = np.zeros(len(points), dtype=np.int64)
        lowest, highest = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        overlap = ((self._bounds[:, 0] <= highest) & (self._bounds[:, 1] >= lowest)).all(axis=1)
        for image in np.flatnonzero(overlap):
            (index, shape, shift), (low, high) = self._images[image], self._bounds[image, :, 0]
            near = np.flatnonzero((points[:, 0] >= low) & (points[:, 0] <= high))
            owners[near[shape.contains(points[near] - shift)]] = index
        for axis, half in enumerate(self.half_sides):
            if axis not in self.box.periodic_axes:
                owners[points[:, axis] < -half] = -1 - 2 * axis
                owners[points[:, axis] > half] = -2 - 2 * axis
        for index, rim in self._rims:  # they win over all, walls too
            owners[rim.contains(points)] = index
        return owners

    def _number(self, owner: int, classes: tuple[int, ...]) -> int:
        if (owner, *classes) not in self._numbers:
            if len(self.zones) >= MAX_ZONES:
                raise InputError(
                    f"The medium is over the limit of {MAX_ZONES:,} zones with values of their "
                    'own. Segment a pixel map into fewer, or use interpolation = "smooth".'
                )
            self._numbers[owner, *classes] = len(self.zones)
            self.zones.append(self._zone(self.parts[owner], self.pixels[owner], classes))
        return self._numbers[owner, *classes]

    def _zone(self, part: Part, pixels: list[PixelField], classes: tuple[int, ...]) -> Zone:
        if not isinstance(part.content, Tensor):
            return Hole(part.name, self.box.reactivity(part.content))
        if pixels and classes[0] in pixels[0].holes:
            name, boundary = pixels[0].holes[classes[0]]
            return Hole(name, self.box.reactivity(boundary))
        levels = {id(field): field.levels[k] for field, k in zip(pixels, classes, strict=True)}

        def here(field: Field) -> Field:
            if isinstance(field, MaskedField):
                return field.smooth
            return Constant(float(levels[id(field)])) if id(field) in levels else field

        tensor = part.content
        if pixels and isinstance(tensor, ComponentTensor):
            tensor = ComponentTensor([here(field) for field in tensor.components])
        return replace(
            self._template,
            name=part.name,
            key=part.key,
            tensor=tensor,
            drift=tuple(map(here, self._template.drift)),
            energy=here(self._template.energy),
            in_cloak=part.in_cloak,
            in_core=part.in_core,
            radial=part.radial,
        )
