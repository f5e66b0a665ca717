"""This module reads a TIFF file's stack, its voxel size, and what its numbers stand for."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs.maps.pictures import Picture, grey_ramp, is_coloured, numbers_in, only_compacts
from fpcloak.inputs.maps.samples import NOT_CALIBRATED, Request
from fpcloak.inputs.maps.tiff_pages import PageArray, check_whole, is_preview
from fpcloak.inputs.maps.units import from_resolution, in_one_unit, unit_name
from fpcloak.inputs.maps.volume import COLOURS, UNKNOWN, Volume, chosen_array

RGB = ("red", "green", "blue")
_SIGNED_OFFSET = 2**15  # ImageJ adds it to signed 16-bit values
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}
# ImageJ leaves out a depth of 1. Beside pixels that differ from it by more, it was never set.
_MOST_DEFAULT_ASPECT = 20


def read_tiff(path: Path, request: Request) -> Picture:
    """Return the part of a TIFF picture or stack that the request takes, with its voxel size."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as tiff:
            check_whole(tiff)
            volume, series = _stack_of(path, tiff, request)
            page = series.keyframe
            volume = _with_colours_as_planes(volume, page, request)
            volume = _with_metadata(volume, tiff, series).selected(str(path), request)
            read = volume.load(str(path), request)
            channels = read.values if COLOURS in volume.axes else read.values[..., None]
            if series.transform is not None:
                channels = series.transform(channels)
            picture = _picture(path, channels, page, volume.array)
            if (orientation := int(page.tags.valueof("Orientation", 1))) != 1:
                read = read.warning(f"its orientation tag, {orientation}, is not applied")
            picture = picture.described_by(read, volume.shape)
            return _with_imagej_sign(picture, tiff.imagej_metadata or {})
    except tifffile.TiffFileError as error:  # older releases do not derive it from ValueError
        raise ValueError(error) from error


def _letters(axes: str) -> str:
    return "".join(letter if letter in "zyxcts" else UNKNOWN for letter in axes.lower())


def _stack_of(path: Path, tiff: Any, request: Request) -> tuple[Volume, Any]:
    """Return all planes, and a series that describes them."""
    found = [each for each in tiff.series if not is_preview(each)] or tiff.series[:1]
    by_name = {each.name or str(number): each for number, each in enumerate(found, 1)}
    if request.array is not None:
        shapes = {name: each.shape for name, each in by_name.items()}
        found = [by_name[chosen_array(str(path), shapes, request.array)]]
    series = found[0]
    if len(found) == 1:
        volume = Volume(PageArray(series, series.shape), _letters(series.axes))
        if request.array is not None:
            return volume.noting(f"its image '{request.array}'"), series
        later = (
            tiff.pages[number]
            for number in range(series.size // series.keyframe.size, len(tiff.pages))
        )
        if spare := sum(not is_preview(page.aspage()) for page in later):
            volume = volume.warning(f"{spare:,} pages beyond those that it declares are left out")
        return volume, series
    # A series gathers the pages that were written alike, which need not be neighbours.
    pages = [each.aspage() for each in tiff.pages]
    pages = [each for each in pages if not is_preview(each)]
    remedy = f"Save the map alone, or set array to one of {', '.join(list(by_name)[:8])}."
    if len({(each.shape, each.photometric) for each in pages}) > 1:
        raise InputError(
            f"{path} has pages of different sizes or kinds, which make no stack. {remedy}"
        )
    if len(pages) * pages[0].size != sum(each.size for each in found):
        raise InputError(f"{path} holds several stacks. {remedy}")
    array = PageArray(pages, (len(pages), *pages[0].shape))
    array.dtype = np.result_type(*{each.dtype for each in pages})
    volume = Volume(array, UNKNOWN + _letters(pages[0].axes))
    if series.kind == "ome":
        volume = volume.warning(f"its {len(found)} images are stacked along z. {remedy[:-1]}")
    return volume, series


def _with_colours_as_planes(volume: Volume, page: Any, request: Request) -> Volume:
    """Return the volume with its colour channels as planes, if they seem to be a stack.

    tifffile has long saved a stack of three or four planes as the colours of one picture.
    """
    if _is_rgb(page):
        volume = replace(volume, channel_names=RGB)
    if volume.axes != "syx" or request.channel is not None:
        return volume
    may_be_a_stack = page.parent.is_shaped and not request.by_colour and _is_rgb(page)
    if (_is_grey(page) and not _has_opacity(page)) or (
        may_be_a_stack and any(is_coloured(each[:, :3]).any() for each in volume.array.blocks())
    ):
        return replace(volume, axes="zyx").noting("its channels are taken as planes")
    return volume


def _with_metadata(volume: Volume, tiff: Any, series: Any) -> Volume:
    """Take the voxel size from OME's description, or ImageJ's, or else the resolution."""
    tags = series.keyframe.tags
    resolution = [_ratio(tags.valueof(f"{axis}Resolution", 0)) for axis in "XY"]
    resolution_unit = _RESOLUTION_UNITS.get(int(tags.valueof("ResolutionUnit", 2)), "")
    if series.kind == "ome":
        pixels = _ome_pixels(tiff, series)
        sides = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "XYZ"]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"]
        sides, unit = in_one_unit(sides, units)
        if any(names := [each.get("Name", "") for each in pixels.findall("{*}Channel")]):
            volume = replace(volume, channel_names=names)
    else:
        sides, unit = _imagej_voxel(tiff, series, resolution, resolution_unit)
        if tiff.is_ome:
            volume = volume.warning(
                "its OME description does not describe its pages, and is not applied"
            )
    if not any(sides):
        widths, unit = from_resolution(resolution, resolution_unit)
        sides = [*widths, 0.0]
    # Any axis but x and y may come to be the planes.
    by_letter = {"x": sides[0], "y": sides[1]}
    return replace(volume, sides=[by_letter.get(x, sides[2]) for x in volume.axes], unit=unit)


def _ratio(value: Any) -> float:
    top, bottom = value if isinstance(value, tuple) else (value, 1)
    return top / bottom if bottom else 0.0


def _ome_pixels(tiff: Any, series: Any) -> Any:
    images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image")
    named = [image for image in images if image.get("Name") == series.name]
    return (named or images)[0].findall("{*}Pixels")[0]


def _imagej_voxel(
    tiff: Any, series: Any, resolution: list[float], resolution_unit: str
) -> tuple[list[float], str]:
    """Return the sides [x, y, z] by ImageJ's keys, which tifffile's description may have too."""
    described = tiff.shaped_metadata[0] if series.kind == "shaped" else tiff.imagej_metadata or {}
    widths = [1 / count if count else 1.0 for count in resolution]
    depth = described.get("spacing")
    if not isinstance(depth, int | float):
        if "unit" not in described:
            return [0.0] * 3, ""
        is_near_one = 1 / _MOST_DEFAULT_ASPECT <= widths[0] <= _MOST_DEFAULT_ASPECT
        depth = 1.0 if tiff.is_imagej and unit_name(described["unit"]) and is_near_one else 0.0
    unit = described.get("unit", resolution_unit)
    return in_one_unit([*widths, depth], [unit, described.get("yunit"), described.get("zunit")])


def _is_grey(page: Any) -> bool:
    return page.photometric.name in ("MINISBLACK", "MINISWHITE")


def _is_rgb(page: Any) -> bool:
    kind = page.photometric.name
    return kind == "RGB" or (kind == "YCBCR" and page.compression.name.endswith("JPEG"))


def _has_opacity(page: Any) -> bool:
    return tuple(page.extrasamples) in ((1,), (2,))


def _picture(path: Path, channels: Any, page: Any, whole: PageArray) -> Picture:
    """Return a TIFF's channels as a picture with its palette, if they are grey or RGB."""
    kind, count = page.photometric.name, channels.shape[-1]
    white = 1 if channels.dtype.kind == "f" else 2 ** int(np.max(page.bitspersample)) - 1
    channels = channels.astype(np.uint8) if channels.dtype == bool else channels
    if kind == "PALETTE" and count == 1 and page.colormap is not None:
        palette = page.colormap.T.astype(np.int64) // (256 if page.colormap.max() > 255 else 1)
        from_data = page.parent.is_imagej or page.parent.is_shaped  # they never compact a picture
        for_display = from_data or not only_compacts(
            palette, np.concatenate([numbers_in(each.astype(np.uint16)) for each in whole.blocks()])
        )
        return Picture(channels, white, palette=palette, for_display=for_display)
    if count == 1:
        is_one_grey = _is_grey(page) and page.samplesperpixel == 1
        if not (is_one_grey and channels.dtype.kind == "u" and white <= 255):
            return Picture(channels, white)
        palette = grey_ramp(white)[:: -1 if kind == "MINISWHITE" else 1]
        return Picture(channels, white, palette=palette, for_display=True)
    if (_is_rgb(page) and count in (3, 4)) or (
        _is_grey(page) and count == 2 and _has_opacity(page)
    ):
        return Picture.of_channels(channels, white)
    if _is_grey(page) and not is_coloured(channels).any():
        return Picture(channels[..., :1], white)
    raise InputError(
        f"{path} has {count} channels that are neither grey nor RGB. Choose the one that holds "
        "the field, as in channel = 1."
    )


def _with_imagej_sign(picture: Picture, description: dict[str, Any]) -> Picture:
    """Return the picture with the signed values that ImageJ stored as unsigned ones.

    ImageJ marks those by a calibration that shifts them back. Any other calibration is only noted.
    """
    calibration = tuple(description.get(key) for key in ("cf", "c0", "c1"))
    if calibration == (0, -_SIGNED_OFFSET, 1):
        if picture.pixels.dtype.kind != "u":
            return picture
        return replace(picture, pixels=np.subtract(picture.pixels, _SIGNED_OFFSET, dtype=np.int32))
    if calibration[1] is None or calibration == (0, 0, 1):
        return picture
    return replace(picture, notes=(*picture.notes, NOT_CALIBRATED))
