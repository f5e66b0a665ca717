"""A stack may be a folder with one picture for each plane."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs.maps.pictures import Picture
from fpcloak.inputs.maps.samples import Request, Samples, VoxelSize, check_size
from fpcloak.inputs.maps.selection import CROPPED, crop_slices
from fpcloak.inputs.maps.slice_names import Slices, slices_in
from fpcloak.inputs.maps.units import in_one_unit


def read_slices(
    folder: Path, request: Request, read: Callable[[Path, Request], Picture]
) -> Samples:
    """Read the planes that a crop takes, each with ``read``."""
    slices = slices_in(folder)
    paths = slices.paths
    first = read(paths[0], replace(request, crop=1))
    shape = (len(paths), *first.uncropped)
    if len(shape) != 3:
        raise InputError(
            f"{paths[0]} is a stack itself. Give that file, not its folder, or choose its channel."
        )
    check_size(folder, shape, request)
    notes, of_a_plane = [f"planes from {paths[0].name} to {paths[-1].name}"], request
    if request.crop is not None:
        (planes, *others), note = crop_slices(str(folder), shape, request.crop)
        paths, notes = paths[planes], [*notes, note]
        of_a_plane = replace(request, crop=[[span.start, span.stop] for span in others])
    stack = []
    for path in paths:
        picture = read(path, of_a_plane)
        if picture.uncropped != first.uncropped:
            size, usual = (" × ".join(map(str, x.uncropped)) for x in (picture, first))
            raise InputError(
                f"{path} has {size} pixels, and the first slice has {usual}. Keep only the "
                "slices in their folder."
            )
        own_notes = tuple(note for note in picture.notes if not note.startswith(CROPPED))
        stack.append(replace(picture, notes=own_notes))
    samples = _stacked(folder, paths, stack, replace(request, crop=None))
    samples = replace(samples, voxel=_voxel(first.voxel, slices))
    return samples.noting(*notes).warning(*slices.warnings)


def _voxel(pixel: VoxelSize | None, slices: Slices) -> VoxelSize | None:
    """Join the pixel of the first slice to the spacing in the names, if their units allow it."""
    if pixel is None:
        return VoxelSize((slices.spacing, 0.0, 0.0), slices.unit) if slices.spacing else None
    spacing = slices.spacing if pixel.unit else 0.0
    (*sides, depth), _ = in_one_unit([*pixel.sides, spacing], [pixel.unit] * 2 + [slices.unit])
    return VoxelSize((depth, *sides), pixel.unit)


def _stacked(folder: Path, paths: list[Path], stack: list[Picture], request: Request) -> Samples:
    """Return the values of a stack of pictures, and refuse those whose numbers do not compare."""
    if request.by_colour or request.palette == "greys":
        # What a screen shows does not depend on how each slice is stored.
        asked = (replace(request, palette=None if p.palette is None else "greys") for p in stack)
        planes = [p.samples(str(at), how) for p, at, how in zip(stack, paths, asked, strict=True)]
        return replace(planes[0], values=np.stack([plane.values for plane in planes]))
    first = stack[0]
    for path, picture in zip(paths, stack, strict=True):
        same_palette = np.array_equal(picture.palette, first.palette)  # type: ignore[arg-type]
        if not same_palette or (picture.white, picture.channels) != (first.white, first.channels):
            raise InputError(
                f"{path} has another depth or palette than {paths[0].name}, so the same number "
                'may mean another grey. Save the slices alike, or set palette = "greys".'
            )
    transparent = [np.broadcast_to(each.transparent, each.pixels.shape[:-1]) for each in stack]
    whole = replace(first, pixels=np.stack([each.pixels for each in stack]))
    return replace(whole, transparent=np.stack(transparent)).samples(str(folder), request)
