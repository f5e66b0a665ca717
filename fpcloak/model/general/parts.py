"""What a case puts in the box, from the bottom up: the background, its regions and its cloak."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.box import Boundary, Box
from fpcloak.model.cloaks.planar import PlanarCloak
from fpcloak.model.cloaks.radial import Cloak
from fpcloak.model.fields.coefficients import (
    fields_of,
    scalar_field,
    spread_points,
    tensor_field,
    vector_field,
)
from fpcloak.model.fields.scalars import Field
from fpcloak.model.fields.tensors import Tensor, components, mapped
from fpcloak.model.geometry.mesh_groups import MeshGroup
from fpcloak.model.geometry.regions import Region
from fpcloak.model.geometry.shapes import BoundaryStrip, Round, Shape
from fpcloak.model.geometry.solids import Sheet
from fpcloak.model.maps.interpolation import PixelField
from fpcloak.model.medium import Medium
from fpcloak.model.source import Source
from fpcloak.model.terms import TERMS

# The sizes that a region may have, in units of the box. In 1D there are no outlines to cut.
SMALLEST, SMALLEST_IN_1D, LARGEST = 1e-5, 1e-8, 20
# A region that reaches no further [L] past a periodic wall only touches it.
_TOUCHING = 1e-9
# A file in single precision may miss a wall by this much [L].
_ROUNDED = 1e-6
_NO_REGION = Source("uniform")


@dataclass(frozen=True, eq=False)
class Filling:
    """The fields that the medium, a region or a label gives within ``bounds``, if it does.

    ``shift`` [length] is how far they have been carried through periodic walls.
    """

    key: str
    bounds: Array
    fields: Mapping[str, Any]  # by its rank, a term has a field, a tuple of them or a tensor
    shift: Array | None = None

    @classmethod
    def of(cls, key: str, given: Mapping[str, Any], box: Box, bounds: Array) -> "Filling":
        by_rank = (scalar_field, vector_field, tensor_field)
        fields = {
            name: by_rank[TERMS[name].rank](f"{key}.{name}", value, box, bounds)
            for name, value in given.items()
        }
        return cls(key, bounds, fields)

    @property
    def diffusivity(self) -> Tensor | None:
        return self.fields.get("diffusivity")

    def moved(self, shift: Array) -> "Filling":
        """Return the filling carried along by ``shift``, or this one if that changes nothing."""
        given = [field for each in self.fields.values() for field in components(each)]
        moved = {field: field.moved(shift) for field in given}
        changes = any(new is not old for old, new in moved.items())
        if not shift.any() or not (changes or any(map(_labels_vary, given))):
            return self
        fields = {name: mapped(moved.__getitem__, each) for name, each in self.fields.items()}
        return replace(self, fields=fields, shift=shift)


def _labels_vary(field: Field) -> bool:
    """Return whether a label of this field has a formula or a map of its own."""
    labels = [label for _, label in field.regions.values()] if isinstance(field, PixelField) else []
    values = [value for label in labels for value in label.fields.values()]
    entries = [one for each in values for one in (each if isinstance(each, tuple) else [each])]
    return not all(isinstance(entry, float) for entry in entries)


class Limit(NamedTuple):
    """A region lies in this shape [L], which is that of the region ``key``, or ``outside`` it."""

    key: str
    shape: Shape
    outside: bool


@dataclass(frozen=True, eq=False)
class Part:
    """A shape [L] that is a hole with a boundary, or has the medium's filling and then its own.

    The background has no shape. A part is all that is ``outside`` its shape if it says so, and only
    what also keeps the limits that it lies ``within``.
    """

    name: str
    key: str
    shape: Shape | None
    content: tuple[Filling, ...] | Boundary
    membrane: float | None = None
    in_cloak: bool = False
    in_core: bool = False
    radial: bool = False
    outside: bool = False
    within: tuple[Limit, ...] = ()

    @property
    def limits(self) -> tuple[Limit, ...]:
        """Its own shape, and those of the regions that it lies within."""
        return (Limit(self.key, self.shape, self.outside), *self.within) if self.shape else ()


def region_name(index: int, region: Region) -> str:
    return region.name or f"region-{index + 1}"


def region_key(index: int, region: Region) -> str:
    """Return the key by which ``--set`` addresses a region, such as ``region.trap``."""
    return f"region.{region.name or index + 1}"


def is_only_a_probe(region: Region, source: Source) -> bool:
    """Return whether a region only marks a place, and so is no part of the medium."""
    acts = region.contents or region.boundary is not None or region.name == source.region
    return region.name is not None and not acts


def own_bounds(region: Region, box: Box) -> Array:
    """Return the bounds of a region as it was given. Only periodic walls do not cut them."""
    if region.outside:
        return box.bounds
    bounds = region.geometry().bounds
    clipped = np.clip(bounds, *box.bounds)
    repeats = np.isin(np.arange(box.dimension), box.repeating_axes)
    crosses = repeats & (np.abs(bounds - clipped) > _TOUCHING * box.length_scale)
    return np.where(crosses, bounds, clipped)


def needed_bounds(region: Region, box: Box) -> Array:
    """Return the bounds within which a region's functions are sampled, to tell them apart."""
    bounds = own_bounds(region, box)
    spans_the_box = (bounds[0] <= box.bounds[0]) & (bounds[1] >= box.bounds[1])
    return np.where(spans_the_box, box.bounds, bounds)


def parts_of(
    box: Box, medium: Medium, regions: Sequence[Region], cloak: Cloak, source: Source = _NO_REGION
) -> list[Part]:
    plain = {name: term.default_in(box) for name, term in TERMS.items() if not term.adds}
    background = Filling.of("medium", plain | fields_of(medium), box, box.bounds)
    parts = [Part("medium", "medium", None, (background,))]
    for index, (region, limits) in enumerate(zip(regions, limits_of(regions, box), strict=True)):
        if is_only_a_probe(region, source):
            continue
        (key, shape, outside), name = limits[0], region_name(index, region)
        own = Filling.of(key, fields_of(region), box, own_bounds(region, box))
        content = (background, own) if region.boundary is None else region.boundary
        parts.append(
            Part(name, key, shape, content, region.membrane, outside=outside, within=limits[1:])
        )
    return parts + _cloak_parts(box, cloak, background)


def limits_of(regions: Sequence[Region], box: Box) -> list[tuple[Limit, ...]]:
    """Return the limits of each region: its own shape, and then those that it lies within."""
    found: dict[str, tuple[Limit, ...]] = {}
    for index, region in enumerate(regions):
        key = region_key(index, region)
        check_in_box(key, region, box)
        own = Limit(key, region.geometry().scaled_to(box), region.outside)
        limits = (own, *found[region.within]) if region.within else (own,)
        has_no_volume = [isinstance(each.shape, BoundaryStrip | Sheet) for each in limits]
        if any(has_no_volume) and (own.outside or len(limits) > 1):
            raise InputError(
                f"{limits[has_no_volume.index(True)].key} is a part of the mesh's boundary, and "
                f"has no inside. Remove {key}.{'within' if len(limits) > 1 else 'outside'}."
            )
        found[region_name(index, region)] = limits
    return list(found.values())


def is_enclosed(parts: Sequence[Part], box: Box, axis: int) -> bool:
    """Return whether a hole outside a body keeps all the medium from both walls of an axis.

    No shape should then repeat along it. A window that pokes through a periodic wall would
    otherwise open a second one on the far side of the body.
    """
    for part in reversed(parts):
        is_hole = not isinstance(part.content, tuple)
        shapes = [limit.shape for limit in part.limits if not limit.outside]
        if is_hole and part.shape and part.outside and not part.within:
            if not _reaches_walls(part.shape, box, axis):
                return True
        elif not is_hole and all(_reaches_walls(shape, box, axis) for shape in shapes):
            break
    return False


def _reaches_walls(shape: Shape, box: Box, axis: int) -> bool:
    """Return whether a shape [L] crosses a wall of an axis, or lies flat against one."""
    half, bounds = box.half_sides[axis], shape.bounds
    beyond = np.abs(bounds[:, axis]).max() - half
    if abs(beyond) > _ROUNDED:
        return bool(beyond > 0)
    points = spread_points(bounds, 256)
    points[:, axis] = np.resize([-1, 1], len(points)) * (half - 2 * _ROUNDED)
    return bool(shape.contains(points).mean() > 0.01)  # a round shape that touches holds fewer


def check_in_box(key: str, region: Region, box: Box) -> None:
    if isinstance(region, MeshGroup):
        return
    shape = region.geometry()
    bounds = shape.bounds
    if (box.dimension == 1) != (region.shape == "interval"):
        raise InputError(
            f'{key} has shape = "{region.shape}", and box.dimension is {box.dimension}. Regions '
            'have shape = "interval" in 1D, and only there.'
        )
    if bounds.shape[1] != box.dimension and region.shape != "disc":
        fitting = {
            2: '"disc", "ellipse", "rectangle" or "polygon"',
            3: '"ball", "ellipsoid", "cuboid", "cylinder" or "surface"',
        }
        raise InputError(
            f'{key} has shape = "{region.shape}", and box.dimension is {box.dimension}. Change '
            f"that, or give {fitting[box.dimension]}."
        )
    if bounds.shape[1] != box.dimension:
        raise InputError(f"{key}.centre must be a list of {box.dimension} numbers.")
    if (bounds[0] >= box.bounds[1]).any() or (bounds[1] <= box.bounds[0]).any():
        raise InputError(
            f"{key} lies outside the box, which {box.extent_text}. Move it, or raise box.size."
        )
    extents = np.ptp(bounds, axis=0) / box.length_scale
    thinnest = 2 * shape.thickness / box.length_scale if box.dimension == 3 else extents.min()
    smallest = SMALLEST_IN_1D if box.dimension == 1 else SMALLEST
    if (
        thinnest < smallest * (1 - 1e-6)
        or (extents * box.length_scale > LARGEST * np.array(box.sides)).any()
    ):
        raise InputError(
            f"{key} must measure from {smallest:g} to {LARGEST} times the box. Check its units "
            "against box.size."
        )


def _cloak_parts(box: Box, cloak: Cloak, background: Filling) -> list[Part]:
    if isinstance(cloak, PlanarCloak):
        return [
            Part(
                "cloak",
                "cloak",
                block.shape.scaled_to(box),
                (background, Filling("cloak", box.bounds, {"diffusivity": block.tensor})),
                in_cloak=True,
                in_core=block.core,
            )
            for block in cloak.blocks(box)
        ]
    if cloak.outer_radius == 0:
        return []
    disc = Round.ball(cloak.centre or box.middle, cloak.outer_radius).scaled_to(box)
    if not cloak.shells(box):
        return [Part("obstacle", "cloak", disc, "reflecting", in_cloak=True)]
    return [Part("cloak", "cloak", disc, (background,), in_cloak=True, radial=True)]
