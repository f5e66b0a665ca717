"""A stack that is a folder with one picture for each plane."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs.maps.picture_file import PICTURES
from fpcloak.inputs.maps.pictures import Picture
from fpcloak.inputs.maps.samples import Request, Samples, check_size
from fpcloak.inputs.maps.selection import crop_slices


def read_slices(folder: Path, request: Request, read: Callable[[Path], Picture]) -> Samples:
    """Only the planes within a crop are read."""
    paths = _in_order(folder)
    first, notes = read(paths[0]), [f"planes from {paths[0].name} to {paths[-1].name}"]
    shape = (len(paths), *first.pixels.shape[:-1])
    if len(shape) != 3:
        raise InputError(f"{paths[0]} is a stack itself. Give that file, not its folder.")
    check_size(folder, shape, request)
    within = replace(request, crop=None)
    if request.crop is not None:
        (planes, *others), note = crop_slices(str(folder), shape, request.crop)
        paths, notes = paths[planes], [*notes, note]
    stack = []
    for path in paths:
        picture = read(path)
        if picture.pixels.shape[:-1] != shape[1:]:
            size, usual = (" × ".join(map(str, x.pixels.shape[:-1])) for x in (picture, first))
            raise InputError(
                f"{path} has {size} pixels, and the first slice has {usual}. Keep only the "
                "slices in their folder."
            )
        stack.append(picture if request.crop is None else picture.part(tuple(others)))
    return _stacked(folder, paths, stack, within).noting(*notes)


def _in_order(folder: Path) -> list[Path]:
    """By the one number in which their names differ, which must rise in equal steps."""
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    paths = sorted(path for path in visible if path.suffix.lower() in PICTURES)
    if len(paths) < 2:
        raise InputError(
            f"The folder {folder} has {len(paths)} of {', '.join(PICTURES)}. A stack needs one "
            "picture for each plane."
        )
    pieces = [re.split(r"(\d+)", path.name.lower()) for path in paths]
    for path, own in zip(paths, pieces, strict=True):
        if own[::2] != pieces[0][::2]:
            raise InputError(
                f"{paths[0].name} and {path.name} in {folder} are not named alike. Keep only the "
                "slices there, with names such as slice_001.png."
            )
    numbers = [[int(digits) for digits in own[1::2]] for own in pieces]
    varying = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or len(set(varying[0])) < len(paths):
        raise InputError(
            f"The names in {folder} do not give one order of the slices. Let them differ in one "
            "number, as in slice_001.png."
        )
    numbered = sorted(zip(varying[0], paths, strict=True))
    step = min(after[0] - before[0] for before, after in pairwise(numbered))
    for (number, before), (following, after) in pairwise(numbered):
        if following - number != step:
            raise InputError(
                f"In {folder}, a slice is missing between {before.name} and {after.name}. Add it, "
                "or number the slices anew."
            )
    return [path for _, path in numbered]


def _stacked(folder: Path, paths: list[Path], stack: list[Picture], request: Request) -> Samples:
    if request.by_colour or request.palette == "greys":
        # What a screen shows does not depend on how each slice is stored.
        asked = (replace(request, palette=None if p.palette is None else "greys") for p in stack)
        planes = [p.samples(str(at), how) for p, at, how in zip(stack, paths, asked, strict=True)]
        return Samples(np.stack([plane.values for plane in planes]), notes=planes[0].notes)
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
