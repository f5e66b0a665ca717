"""The numbers that TIFF, PNG, PGM and BMP files store, which are not what a screen shows."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Counts
from fpcloak.errors import InputError
from fpcloak.inputs.maps.pictures import Picture, is_coloured, is_ramp, only_compacts
from fpcloak.inputs.maps.samples import MAX_BYTES, NOT_CALIBRATED, Request, check_size

PICTURES = (".tif", ".tiff", ".png", ".bmp", ".pgm")
_COMMENT = rb"#[^\r\n]*"
_PGM_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|%s)++(\d+)" % _COMMENT * 3 + rb"\s")
_SIGNED_OFFSET = 2**15  # ImageJ adds it to signed 16-bit values


def read_picture(path: Path, request: Request) -> Picture:
    """The first bytes say which format it has, whatever its suffix."""
    with path.open("rb") as file:
        start = file.read(26)
    if start[:2] in (b"II", b"MM"):
        return _read_tiff(path, request)
    if re.match(rb"P[2356]", start):
        return _read_pgm(path, request)
    if start.startswith(b"\x89PNG"):
        return _read_png(path, request, bits=start[24], plain_grey=start[25] == 0)
    return _read_bitmap(path, request)


def _grey_ramp(white: int) -> Counts:
    """What a screen shows for the numbers 0 to ``white``."""
    return np.rint(np.linspace([0] * 3, [255] * 3, white + 1)).astype(np.int64)


@contextmanager
def _opened(path: Path, request: Request) -> Iterator[Any]:
    from PIL import Image

    try:
        image = Image.open(path)
    except Image.DecompressionBombError as error:
        raise ValueError(error) from error
    with image:
        check_size(path, image.size, request)
        if getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{path} has several frames. Save one, or a TIFF stack.")
        yield image


def _read_bitmap(path: Path, request: Request) -> Picture:
    """Pillow is exact up to 8 bits for each channel, and it gives a palette's indices."""
    with _opened(path, request) as image:
        if image.mode == "P":
            indices, palette = np.array(image), np.reshape(image.getpalette(), (-1, 3))
            transparent = np.array(image.convert("RGBA"))[..., 3] == 0
            for_display = is_ramp(palette) and not only_compacts(palette, indices)
            return Picture(indices[..., None], 255, transparent, palette, for_display)
        if image.mode == "1":
            bits = np.array(image.convert("L"))[..., None] // 255
            return Picture(bits, 1, palette=_grey_ramp(1), for_display=True)
        if len(image.getbands()) == 1:
            return Picture(np.array(image)[..., None], 255)
        return Picture.of_channels(np.array(image.convert("RGBA")), 255)


def _read_png(path: Path, request: Request, bits: int, plain_grey: bool) -> Picture:
    white = 2**bits - 1
    if bits == 16:
        from imagecodecs import png_decode

        with _opened(path, request):
            channels = np.atleast_3d(png_decode(path.read_bytes()))
        return Picture.of_channels(channels[..., :1] if plain_grey else channels, white)
    picture = _read_bitmap(path, request)
    if plain_grey and bits in (2, 4):  # Pillow stretches them to 255
        stored = picture.pixels // (255 // white)
        return Picture(stored, white, palette=_grey_ramp(white), for_display=True)
    return picture


def _read_pgm(path: Path, request: Request) -> Picture:
    """Image libraries stretch the values to their own white, so this reads them itself."""
    data = path.read_bytes()
    if not (header := _PGM_HEADER.match(data)):
        raise ValueError("its header is damaged")
    kind, width, height, white = map(int, header.groups())
    check_size(path, (height, width), request)
    shape, body = (height, width, 3 if kind in (3, 6) else 1), data[header.end() :]
    count = height * width * shape[2]
    if kind in (2, 3):
        values = np.array(re.sub(_COMMENT, b"", body).split(), dtype=float)
    else:
        values = np.frombuffer(body, "u1" if white < 256 else ">u2", count)
        if body[values.nbytes :].strip():
            raise ValueError("it holds more than its header says, such as a second picture")
    if len(values) != count or not 0 <= values.min() <= values.max() <= white:
        raise ValueError(f"it does not hold the {count} values up to {white} that its header says")
    palette = _grey_ramp(white) if white < 255 and shape[2] == 1 else None
    return Picture(values.reshape(shape).astype(np.int64), white, palette=palette, for_display=True)


@contextmanager
def _refusing_lost_pages() -> Iterator[None]:
    """Of a stack that was cut short, tifffile gives what is left and only logs the loss."""
    from tifffile import TiffFileError

    def refuse(record: logging.LogRecord) -> bool:
        if re.search("page offset|corrupted|failed to reshape", record.getMessage()):
            raise ValueError("it is damaged or cut short")
        return True

    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        yield
    except TiffFileError as error:  # older releases do not derive it from ValueError
        raise ValueError(error) from error
    finally:
        logger.removeFilter(refuse)


def _read_tiff(path: Path, request: Request) -> Picture:
    import tifffile

    with _refusing_lost_pages(), tifffile.TiffFile(path) as tiff:
        channels, page = _tiff_channels(path, tiff, request)
        if channels.dtype.kind == "c":
            raise InputError(f"{path} holds complex values. Save real numbers.")
        picture = _tiff_picture(path, channels, page, tiff.is_shaped and not request.by_colour)
        if (orientation := int(page.tags.valueof("Orientation", 1))) != 1:
            note = f"its orientation tag, {orientation}, is not applied"
            picture = replace(picture, notes=(*picture.notes, note))
        return _with_imagej_sign(picture, tiff.imagej_metadata or {})


def _tiff_channels(path: Path, tiff: Any, request: Request) -> tuple[Any, Any]:
    """All planes, with the channels last, and a page that describes them."""
    series = [each for each in tiff.series if not _is_preview(each.keyframe)] or tiff.series[:1]
    page = series[0].keyframe
    check_size(path, (sum(each.size for each in series) // page.samplesperpixel,), request)
    if len(series) == 1:
        # Of a tomogram that is larger than the memory, only the crop is loaded.
        stays_on_disk = request.crop is not None and series[0].nbytes > MAX_BYTES
        values, axes = series[0].asarray(out="memmap" if stays_on_disk else None), series[0].axes
    else:
        # A series gathers the pages that were written alike, which need not be neighbours.
        pages = [each.aspage() for each in tiff.pages]
        pages = [each for each in pages if not _is_preview(each)]
        if len({(each.shape, each.photometric) for each in pages}) > 1:
            raise InputError(
                f"{path} has pages of different sizes or kinds, which make no stack. Save the map "
                "alone."
            )
        values, axes = np.stack([each.asarray() for each in pages]), f"Z{page.axes}"
        if values.size != sum(each.size for each in series):
            raise InputError(f"{path} holds several stacks. Save the map alone.")
    return np.moveaxis(values, axes.index("S"), -1) if "S" in axes else values[..., None], page


def _is_preview(page: Any) -> bool:
    return page.is_reduced or page.is_mask


def _tiff_picture(path: Path, channels: Any, page: Any, may_be_a_stack: bool) -> Picture:
    kind, count = page.photometric.name, channels.shape[-1]
    white = 1 if channels.dtype.kind == "f" else 2 ** int(np.max(page.bitspersample)) - 1
    channels = channels.astype(np.uint8) if channels.dtype == bool else channels
    if kind == "PALETTE" and count == 1 and page.colormap is not None:
        palette = page.colormap.T.astype(np.int64) // (256 if page.colormap.max() > 255 else 1)
        from_data = page.parent.is_imagej or page.parent.is_shaped  # they never compact a picture
        for_display = from_data or not only_compacts(palette, channels)
        return Picture(channels, white, palette=palette, for_display=for_display)
    is_grey = kind in ("MINISBLACK", "MINISWHITE")
    if count == 1:
        if not (is_grey and channels.dtype.kind == "u" and white <= 255):
            return Picture(channels, white)
        palette = _grey_ramp(white)[:: -1 if kind == "MINISWHITE" else 1]
        return Picture(channels, white, palette=palette, for_display=True)
    has_opacity = tuple(page.extrasamples) in ((1,), (2,))
    is_rgb = kind == "RGB" or (kind == "YCBCR" and page.compression.name.endswith("JPEG"))
    if page.axes.startswith("S") and channels.ndim == 3:
        # tifffile has long saved a stack of three or four planes as the colours of one picture.
        mistaken_for_rgb = may_be_a_stack and is_rgb and is_coloured(channels[..., :3]).any()
        if mistaken_for_rgb or (is_grey and not has_opacity):
            planes = np.moveaxis(channels, -1, 0)[..., None]
            return Picture(planes, white, notes=("its channels are taken as planes",))
    if (is_rgb and count in (3, 4)) or (is_grey and count == 2 and has_opacity):
        return Picture.of_channels(channels, white)
    if is_grey and not is_coloured(channels).any():
        return Picture(channels[..., :1], white)
    raise InputError(
        f"{path} has {count} channels that are neither grey nor RGB. Save the one that holds "
        "the field."
    )


def _with_imagej_sign(picture: Picture, description: dict[str, Any]) -> Picture:
    """ImageJ stores signed values as unsigned ones, with a straight line that shifts them back."""
    calibration = tuple(description.get(key) for key in ("cf", "c0", "c1"))
    if calibration == (0, -_SIGNED_OFFSET, 1):
        if picture.pixels.dtype.kind != "u":
            return picture
        return replace(picture, pixels=picture.pixels.astype(np.int64) - _SIGNED_OFFSET)
    if calibration[1] is None or calibration == (0, 0, 1):
        return picture
    return replace(picture, notes=(*picture.notes, NOT_CALIBRATED))
