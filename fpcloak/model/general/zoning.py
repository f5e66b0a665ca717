"""Which zone a point is in."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from itertools import product

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.model.box import Box
from fpcloak.model.fields.scalars import Constant, Field, summed
from fpcloak.model.fields.tensors import components, mapped
from fpcloak.model.forms import Form
from fpcloak.model.general.parts import Filling, Limit, Part, is_enclosed
from fpcloak.model.general.zones import Hole, Material, Zone
from fpcloak.model.geometry.curves import Curves
from fpcloak.model.geometry.shapes import BoundaryStrip, Shape
from fpcloak.model.maps.interpolation import PixelField
from fpcloak.model.maps.labels import short_name
from fpcloak.model.maps.masked_field import MaskedField
from fpcloak.model.terms import TERMS

MAX_ZONES = 5000


class Zoning:
    """The zones of a medium, each a piece with one class of each pixel map that acts in it.

    The *pieces* are the parts, and then a copy of a region for each periodic image of it that has
    its fields elsewhere. ``pixels`` has the pixel maps of each piece. ``images`` has the piece,
    the shape and the shift of each image of a part, and ``placed`` each image of each shape.

    ``zones`` starts with what is behind each wall, in the order of ``WALLS``. Others are added as
    points are found in them.
    """

    def __init__(self, box: Box, form: Form, parts: list[Part], density: Field) -> None:
        self.box, self.form, self.parts, self.half_sides = box, form, parts, box.half_sides
        self.zones: list[Zone] = [
            Hole(wall, box.reactivity(kind)) for wall, kind in box.walls.items()
        ]
        self._density = density
        self._repeating_axes = [a for a in box.repeating_axes if not is_enclosed(parts, box, a)]
        self.pieces, self._part_of_piece = list(parts), list(range(len(parts)))
        self._moved_pieces: dict[tuple[float, ...], int] = {}
        shapes = [(index, part.shape) for index, part in enumerate(parts) if part.shape]
        self.images = [
            (self._piece_for(index, shift), shape, shift)
            for index, shape in shapes
            for shift in (
                np.zeros((1, box.dimension)) if parts[index].outside else self.shifts(shape)
            )
        ]
        limits = {limit.shape: limit for part in parts for limit in part.limits}
        self.placed = [
            (limit, shift) for limit in limits.values() for shift in self.shifts(limit.shape)
        ]
        self.pixels = [self._pixel_fields(piece) for piece in self.pieces]
        self._boundary_strips = [
            (index, shape) for index, shape in shapes if isinstance(shape, BoundaryStrip)
        ]
        everywhere = np.outer([-np.inf, np.inf], np.ones(box.dimension))
        bounds = [
            everywhere if self.pieces[piece].outside else shape.bounds + shift
            for piece, shape, shift in self.images
        ]
        self._bounds = np.reshape(bounds, (-1, 2, box.dimension))
        self._numbers: dict[tuple[int, ...], int] = {}

    def _piece_for(self, index: int, shift: Array) -> int:
        """Return the piece that fills a periodic image of a part, and add it if it is new."""
        part = self.parts[index]
        if not isinstance(part.content, tuple) or len(part.content) == 1:
            return index
        background, own = part.content
        crosses = (own.bounds[0] < self.box.bounds[0]) | (own.bounds[1] > self.box.bounds[1])
        moved = own.moved(crosses * shift * self.box.length_scale)
        if moved is own:
            return index
        if (name := (index, *(crosses * shift).tolist())) not in self._moved_pieces:
            self._moved_pieces[name] = len(self.pieces)
            self.pieces.append(replace(part, content=(background, moved)))
            self._part_of_piece.append(index)
        return self._moved_pieces[name]

    def _pixel_fields(self, part: Part) -> list[PixelField]:
        if not isinstance(part.content, tuple):
            return []
        origins = _origins(part.content)
        own = next(fields for key, fields in origins.items() if key.endswith("diffusivity"))
        fields = (*(field for each in origins.values() for field in each), self._density)
        pixels = [field for field in fields if isinstance(field, PixelField)]
        if any((field.holes or field.regions) and own != (field,) for field in pixels):
            raise InputError(
                "Only the labels of a scalar diffusivity may have a boundary, a membrane or fields "
                "of their own."
            )
        return pixels

    @property
    def pixel_fields(self) -> list[PixelField]:
        return list({id(field): field for fields in self.pixels for field in fields}.values())

    def shifts(self, shape: Shape) -> Array:
        """Return the shifts of the periodic images of a shape that reach the box.

        The nearest come last, so that they lie uppermost where a long shape overlaps itself.
        """
        (low, high), period = shape.bounds, 2 * self.half_sides
        # An image that only touches a wall counts if particles can pass through that wall.
        leeway = np.where(np.isin(np.arange(len(period)), self.box.periodic_axes), 1e-9, -1e-9)
        first = np.ceil((-self.half_sides - high) / period - leeway)
        last = np.floor((self.half_sides - low) / period + leeway)
        steps = [
            np.arange(first[axis], last[axis] + 1) if axis in self._repeating_axes else [0]
            for axis in range(len(period))
        ]
        laps = sorted(product(*steps), key=lambda lap: -np.abs(lap).sum())
        return np.reshape(laps, (-1, len(period))) * period

    def outlines(self) -> Curves:
        """Return every curve at which the zone may change, in 2D."""
        curves = [Curves.segments(np.empty((0, 2)), np.empty((0, 2)))]
        curves += [field.outline(self.box) for field in self.pixel_fields]
        curves += [limit.shape.outline().shifted(shift) for limit, shift in self.placed]
        return Curves.joined(curves)

    def steps(self) -> Array:
        """Return every x at which the zone may change, in 1D."""
        steps = [field.steps(self.box) for field in self.pixel_fields]
        ends = [limit.shape.bounds + shift for limit, shift in self.placed]
        return np.concatenate([np.ravel(ends), *steps])

    def keeps(self, limits: Sequence[Limit], points: Array) -> Flags:
        """Return whether each point keeps a region's limits, even where another one covers it."""
        points, kept = self.wrapped(points), np.ones(len(points), dtype=bool)
        for _, shape, outside in limits:
            left = points[kept]
            inside = np.any([shape.contains(left - shift) for shift in self.shifts(shape)], axis=0)
            kept[kept] = inside != outside
        return kept

    def uppermost_parts(self, points: Array) -> Counts:
        """Return the index of the part that shows at each point, or −1 behind a wall."""
        owners = self._owners(self.wrapped(points))
        return np.where(owners < 0, -1, np.take(self._part_of_piece, np.maximum(owners, 0)))

    def has_label(self, key: str, name: str, points: Array) -> Flags:
        """Return where the part at this key shows, and its own map has a label of this name."""
        owners, found = self._owners(points), np.zeros(len(points), dtype=bool)
        for owner in np.unique(owners[owners >= 0]).tolist():
            if self.pieces[owner].key == key and self.pixels[owner]:
                field, mine = self.pixels[owner][0], owners == owner
                named = [number for number, own in field.names.items() if own == name]
                found[mine] = np.isin(field.classes(self.box.to_case(points[mine])), named)
        return found

    def labelled_membranes(self, points: Array, others: Array) -> Array:
        """Return the permeability of each point's label, if that ends on the way to the other.

        It is infinite where there is none.
        """
        points, others = self.wrapped(points), self.wrapped(others)
        owners = np.column_stack([self._owners(points), self._owners(others)])
        found = np.full(len(points), np.inf)
        for owner, other in np.unique(owners[(owners >= 0).all(axis=1)], axis=0).tolist():
            if not (self.pixels[owner] and self.pixels[owner][0].regions):
                continue
            # Across a periodic wall, the same map may go on in another piece.
            is_same_part = self._part_of_piece[owner] == self._part_of_piece[other]
            field, onward = self.pixels[owner][0], self.pixels[other if is_same_part else owner][0]
            chosen = np.flatnonzero((owners == [owner, other]).all(axis=1))
            here = field.classes(self.box.to_case(points[chosen]))
            there = onward.classes(self.box.to_case(others[chosen]))
            for number, (_, label) in field.regions.items():
                if label.membrane is not None:
                    found[chosen[(here == number) & (there != number)]] = label.membrane
        return found

    def wrapped(self, points: Array) -> Array:
        """Return the points brought back into the box through its periodic walls."""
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
                zones[mine] = self.number(owner, ())
            else:
                places = self.box.to_case(points[mine])
                classes = np.column_stack([field.classes(places) for field in self.pixels[owner]])
                distinct, same = np.unique(classes, axis=0, return_inverse=True)
                numbers = [self.number(owner, tuple(row)) for row in distinct.tolist()]
                zones[mine] = np.array(numbers)[same]
        return zones

    def zones_without_adding(self, points: Array) -> list[Zone]:
        """Return the zone at each point, without adding to ``zones`` any that is new."""
        scratch = copy(self)
        scratch.zones, scratch._numbers = self.zones.copy(), self._numbers.copy()
        return [scratch.zones[number] for number in scratch.zone_at(points)]

    def _owners(self, points: Array) -> Counts:
        """Return the uppermost piece at each point, or −1 − wall behind a wall."""
        owners = np.zeros(len(points), dtype=np.int64)
        if self.box.dimension == 1:  # an interval that ends on a wall holds the point there
            points = np.where(np.abs(points) == self.half_sides, points * (1 - 1e-12), points)
        lowest, highest = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        overlap = ((self._bounds[:, 0] <= highest) & (self._bounds[:, 1] >= lowest)).all(axis=1)
        for image in np.flatnonzero(overlap):
            (index, shape, shift), (low, high) = self.images[image], self._bounds[image, :, 0]
            near = np.flatnonzero((points[:, 0] >= low) & (points[:, 0] <= high))
            limits = self.pieces[index].limits
            if not limits[0].outside:
                near, limits = near[shape.contains(points[near] - shift)], limits[1:]
            owners[near[self.keeps(limits, points[near])] if limits else near] = index
        for axis, half in enumerate(self.half_sides):
            if axis not in self.box.periodic_axes:
                owners[points[:, axis] < -half] = -1 - 2 * axis
                owners[points[:, axis] > half] = -2 - 2 * axis
        for index, strip in self._boundary_strips:  # they win over all, walls too
            owners[strip.contains(points)] = index
        return owners

    def number(self, owner: int, classes: tuple[int, ...]) -> int:
        """Return the number of the zone in a piece that has these classes of its pixel maps."""
        if (owner, *classes) not in self._numbers:
            if len(self.zones) >= MAX_ZONES:
                raise InputError(
                    f"The medium is over the limit of {MAX_ZONES:,} zones with values of their "
                    'own. Segment a pixel map into fewer, or use interpolation = "smooth".'
                )
            self._numbers[owner, *classes] = len(self.zones)
            self.zones.append(self._zone(self.pieces[owner], self.pixels[owner], classes))
        return self._numbers[owner, *classes]

    def _zone(self, part: Part, pixels: list[PixelField], classes: tuple[int, ...]) -> Zone:
        if not isinstance(part.content, tuple):
            return Hole(part.name, self.box.reactivity(part.content))
        if pixels and classes[0] in pixels[0].holes:
            name, boundary = pixels[0].holes[classes[0]]
            return Hole(name, self.box.reactivity(boundary))
        levels = {id(field): field.levels[k] for field, k in zip(pixels, classes, strict=True)}

        def here(field: Field) -> Field:
            if isinstance(field, MaskedField):
                return field.smooth
            return Constant(float(levels[id(field)])) if id(field) in levels else field

        fillings = part.content
        if pixels and classes[0] in pixels[0].regions:
            fillings = self._with_label(fillings, pixels[0], classes[0])
        fields = {}
        for name, term in TERMS.items():
            acting = [mapped(here, each.fields[name]) for each in _acting(fillings, name)]
            fields[name] = summed(acting) if term.adds else acting[0]
        potentials = [each.fields["potential"] for each in _acting(fillings, "potential")]
        # The medium's own is the same on both sides of every edge, unless it has pixels.
        shared = fillings[0].fields.get("potential")
        steps = [each for each in potentials if each is not shared or isinstance(each, PixelField)]
        return Material(
            part.name,
            part.key,
            self.box,
            self.form,
            fields,
            step_energy=summed([here(field) for field in steps]),
            origins=_origins(fillings),
            in_cloak=part.in_cloak,
            in_core=part.in_core,
            radial=part.radial,
        )

    def _with_label(
        self, fillings: tuple[Filling, ...], field: PixelField, number: int
    ) -> tuple[Filling, ...]:
        """Return the fillings with a label's own, just above that of the part whose map has it."""
        owner, (pixel, label) = _acting(fillings, "diffusivity")[0], field.regions[number]
        key, given = f"{owner.key}.diffusivity.labels.{short_name(pixel)}", dict(label.fields)
        lacks_diffusivity = label.value is None and "diffusivity" not in given
        if lacks_diffusivity and owner is fillings[0]:
            given["diffusivity"] = self.box.diffusivity
        own = Filling.of(key, given, self.box, owner.bounds)
        if owner.shift is not None:
            own = own.moved(owner.shift)
        if lacks_diffusivity and owner is not fillings[0]:
            if self.pixels[0] and self.pixels[0][0] in components(fillings[0].diffusivity):
                raise InputError(f"{key} lies on another map of pixels. Give it a diffusivity.")
            own = replace(own, fields={**own.fields, "diffusivity": fillings[0].diffusivity})
        above = fillings.index(owner) + 1
        return *fillings[:above], own, *fillings[above:]


def _acting(fillings: tuple[Filling, ...], name: str) -> list[Filling]:
    """Return the fillings whose field of a term acts: all if it adds up, or else the uppermost."""
    giving = [each for each in fillings if name in each.fields]
    return giving if TERMS[name].adds else giving[-1:]


def _origins(fillings: tuple[Filling, ...]) -> dict[str, tuple[Field, ...]]:
    """Return the components of the fields that act, by key. Those that add up come last."""
    return {
        f"{each.key}.{name}": components(each.fields[name])
        for name in sorted(TERMS, key=lambda name: TERMS[name].adds)
        for each in _acting(fillings, name)
    }
