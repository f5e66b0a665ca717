"""Put a medium on its image's own grid, and count the edges that a mesh would follow instead."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from fpcloak.errors import InputError, NotOnAGridError
from fpcloak.model.box import Box
from fpcloak.model.cloaks.radial import NoCloak
from fpcloak.model.fields.coefficients import scalar_field
from fpcloak.model.fields.scalars import Field
from fpcloak.model.forms import Form
from fpcloak.model.general.boundaries import reservoirs_of
from fpcloak.model.general.edges import MAX_EDGES
from fpcloak.model.general.given_maps import check_gaps, given_maps
from fpcloak.model.general.parts import parts_of
from fpcloak.model.general.validity import MAX_CONTRAST, check_values
from fpcloak.model.general.zoning import MAX_ZONES, Zoning
from fpcloak.model.maps.interpolation import PixelField
from fpcloak.model.maps.labels import Label
from fpcloak.model.maps.map import Map
from fpcloak.model.maps.masked_field import MaskedField
from fpcloak.model.medium import Medium
from fpcloak.model.source import Source
from fpcloak.model.terms import LOSSES, Support
from fpcloak.model.voxels.phases import combinations_of, phases_of
from fpcloak.model.voxels.reservoirs import check_held_edges
from fpcloak.model.voxels.voxel_medium import VoxelMedium
from fpcloak.model.voxels.voxel_source import check_source

_MANY_VALUES = 1000
# A wall may miss the border of a voxel by this part of one, as when its size was rounded.
_LEEWAY = 0.02
_ON_A_GRID = Support(
    {"diffusivity", "potential", "membrane", *LOSSES}, "it cannot follow {key}. Remove that"
)


def edge_count(box: Box, medium: Medium, source: Source) -> float:
    """Return how many straight edges a mesh would follow, or infinity if it cannot hold the maps.

    Those of the diffusivity stand for all, unless the pixels have so many values that the lines
    between them cross nearly everywhere.
    """
    pixels = _pixel_fields(box, medium, source)
    runs = {key: field.edge_count() for key, field in pixels.items()}
    pieces = max((2 * field.crossings(box.bounds) for field in pixels.values()), default=0)
    edges, values = max(pieces, *runs.values(), 0), _value_count(list(pixels.values()))
    if edges > MAX_EDGES or values + len(box.walls) > MAX_ZONES:
        return math.inf
    return edges if values > _MANY_VALUES else runs.get("medium.diffusivity", 0)


def _pixel_fields(box: Box, medium: Medium, source: Source) -> dict[str, PixelField]:
    fields = {
        each.key: scalar_field(
            each.key, each.map, box, box.bounds, each.key.endswith("diffusivity")
        )
        for each in given_maps(box, medium, (), source)
        if each.map.interpolation == "pixels"
    }
    return {key: field for key, field in fields.items() if isinstance(field, PixelField)}


def _value_count(fields: Sequence[PixelField]) -> int:
    """Return how many combinations of values the maps have, or the most of one if they differ."""
    sizes = [len(field.levels) for field in fields]
    if len({field.by_pixel.shape for field in fields}) != 1:
        return max(sizes, default=0)
    return len(combinations_of([field.by_pixel for field in fields], sizes)[1])


@lru_cache(maxsize=4)
def voxel_medium(box: Box, form: Form, medium: Medium, source: Source) -> VoxelMedium:
    given = 1.0 if source.density is None else source.density
    density = scalar_field("source.density", given, box, box.bounds)
    if density.constant is None and not isinstance(density, PixelField):
        raise NotOnAGridError(
            'source.density must be a map of the same voxels. Give it interpolation = "pixels"'
        )
    zoning = Zoning(box, form, parts_of(box, medium, (), NoCloak()), density)
    images = [_within(box, field) for field in zoning.pixels[0]]
    if any(image.shape != images[0].shape for image in images):
        raise NotOnAGridError("all maps of pixels must have the same voxels. Resample them")
    voxels = VoxelMedium(zoning, *phases_of(zoning, images), density, source)
    _check_materials(voxels)
    for each in given_maps(box, medium, (), source):
        check_gaps(voxels, each)
    check_source(voxels)
    check_held_edges(voxels, reservoirs_of(box, medium, ()))
    return voxels


def outline_of(box: Box, medium: Medium, source: Source) -> VoxelMedium | None:
    """Return an image's holes in a plain medium, for one that is meshed. None if it has no grid."""
    image = medium.diffusivity
    if not isinstance(image, Map) or image.interpolation != "pixels" or not image.holes:
        return None
    labels = {
        pixel: label if pixel in image.holes else Label(box.diffusivity / image.scale)
        for pixel, label in image.labels.items()
    }
    start = source if source.position else Source("uniform")
    try:
        return voxel_medium(box, "fick", Medium(replace(image, labels=labels)), start)
    except InputError:
        return None


def follows_the_voxels(field: Field, medium: VoxelMedium) -> bool:
    """Return whether a field is one number in each voxel of a medium."""
    if not isinstance(field, PixelField):
        return field.constant is not None
    try:
        return not (medium.counts % _within(medium.box, field).shape).any()
    except NotOnAGridError:
        return False


def _within(box: Box, field: PixelField) -> Any:
    """Return the classes of the pixels in the box, whose walls must lie between equal pixels."""
    if isinstance(field, MaskedField):
        raise NotOnAGridError('every map must have interpolation = "pixels". Set that')
    window = []
    for borders, ends, pixel in zip(
        field.grid.borders, box.bounds.T, field.grid.pixel, strict=True
    ):
        first, last = np.abs(borders[:, None] - ends).argmin(axis=0)
        even = np.linspace(ends[0], ends[1], max(last - first, 1) + 1)
        if first == last or np.abs(borders[first : last + 1] - even).max() > _LEEWAY * pixel:
            raise NotOnAGridError(
                "its voxels must be equal, and the walls must lie between them. Change the map's "
                "extent, or box.size"
            )
        window.append(slice(first, last))
    return field.by_pixel[tuple(window)]


def _check_materials(voxels: VoxelMedium) -> None:
    if not voxels.materials:
        raise InputError("The holes leave no medium in the box. Give one label a diffusivity.")
    for zone, material in voxels.materials.items():
        _ON_A_GRID.require(material.terms, NotOnAGridError)
        for name, key in material.terms.items():
            if material.varies(name) or (name == "diffusivity" and not material.tensor.isotropic):
                raise NotOnAGridError(
                    f"{key} must be one number in each voxel. Give a number, or a map of the same "
                    'voxels with interpolation = "pixels"'
                )
        first = np.unravel_index((voxels.grid == zone).argmax(), voxels.grid.shape)
        check_values(material, voxels.corner_of(np.array([first])) + voxels.spacing / 2)
    for values in (voxels.weight[voxels.filled], voxels.conductivity[voxels.filled]):
        if values.max() > 1.001 * MAX_CONTRAST * values.min():
            raise NotOnAGridError(
                f"its voxels may differ by no more than {MAX_CONTRAST:.0e} in their equilibrium "
                "density, or in that times D. Make the poorest of them a reflecting hole"
            )
