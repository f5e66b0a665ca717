"""This module reads the numbers that PNG, PGM and BMP files store, not what a screen shows."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs.maps.pictures import Picture, grey_ramp, is_ramp, only_compacts
from fpcloak.inputs.maps.samples import Request, check_size
from fpcloak.inputs.maps.tiff_file import RGB, read_tiff
from fpcloak.inputs.maps.units import from_resolution
from fpcloak.inputs.maps.volume import COLOURS, Volume

TIFFS = (".tif", ".tiff", ".btf", ".tf8", ".tf2")
PICTURES = (*TIFFS, ".png", ".bmp", ".pgm")
_COMMENT = rb"#[^\r\n]*"
_PGM_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|%s)++(\d+)" % _COMMENT * 3 + rb"\s")
_PIXELS_AT_ONCE = 2**22


def read_picture(path: Path, request: Request) -> Picture:
    """Return the part of a picture that the crop takes. Its first bytes say what it is."""
    with path.open("rb") as file:
        start = file.read(26)
    if start[:2] in (b"II", b"MM"):
        return read_tiff(path, request)
    if re.match(rb"P[2356]", start):
        return _read_pgm(path, request)
    with _opened(path, start) as image:
        # It is decoded whole, whatever the crop.
        check_size(path, image.size, replace(request, crop=None, segmented=request.may_be_large))
        if getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{path} has several frames. Save one, or a TIFF stack.")
        if start.startswith(b"\x89PNG"):
            return _read_png(path, image, request, bits=start[24], plain_grey=start[25] == 0)
        return _read_bitmap(path, image, request)


@contextmanager
def _opened(path: Path, start: bytes) -> Iterator[Any]:
    """Open a picture under our own limit on its size, and never fill in one that is cut short."""
    from PIL import BmpImagePlugin, Image, ImageFile, PngImagePlugin

    # Unlike Image.open, these do not take a large picture for an attack.
    openers = {b"\x89P": PngImagePlugin.PngImageFile, b"BM": BmpImagePlugin.BmpImageFile}
    was_lenient, ImageFile.LOAD_TRUNCATED_IMAGES = ImageFile.LOAD_TRUNCATED_IMAGES, False
    try:
        with openers.get(start[:2], Image.open)(path) as image:
            yield image
    except Image.DecompressionBombError as error:
        raise ValueError(error) from error
    finally:
        ImageFile.LOAD_TRUNCATED_IMAGES = was_lenient


class _Converted:
    """A picture of Pillow's as an array [row][column][channel] in another ``mode``."""

    def __init__(self, image: Any, mode: str) -> None:
        self._image, self._mode = image, mode
        pixel = self._part(0, 0, 1, 1)
        self.shape, self.dtype = (image.height, image.width, pixel.shape[2]), pixel.dtype

    def _part(self, *box: int) -> Any:
        return np.atleast_3d(np.array(self._image.crop(box).convert(self._mode)))

    def __getitem__(self, window: tuple[slice, ...]) -> Any:
        rows, columns, channels = window
        run = max(_PIXELS_AT_ONCE // self._image.width, 1)
        strips = [
            self._part(columns.start, top, columns.stop, min(top + run, rows.stop))[..., channels]
            for top in range(rows.start, rows.stop, run)
        ]
        return np.concatenate(strips)


def _picture_of(path: Path, array: Any, white: int, request: Request, info: Any = None) -> Picture:
    """Return the crop of ``array`` [row][column][channel]. ``info`` may have its resolution."""
    info = info or {}
    resolution = info.get("dpi", info.get("aspect", (0, 0)))
    (width, height), unit = from_resolution(resolution, "inch" if "dpi" in info else "")
    names = RGB if array.shape[2] > 2 else ()
    volume = Volume(array, "yx" + COLOURS, [height, width, 0], unit, channel_names=names)
    volume = volume.selected(str(path), request)
    read = volume.load(str(path), request)
    channels = read.values if COLOURS in volume.axes else read.values[..., None]
    return Picture.of_channels(channels, white).described_by(read, volume.shape)


def _read_bitmap(path: Path, image: Any, request: Request) -> Picture:
    """Read a picture with up to 8 bits for each channel, as Pillow has opened it.

    Pillow is exact for those, and it gives a palette's indices.
    """

    def in_mode(mode: str) -> Picture:
        return _picture_of(path, _Converted(image, mode), 255, request, image.info)

    if len(image.getbands()) > 1 or (image.mode == "P" and request.channel is not None):
        return in_mode("RGBA")
    if image.mode == "P":
        palette = np.reshape(image.getpalette(), (-1, 3))
        used = np.flatnonzero(image.histogram())
        for_display = is_ramp(palette) and not only_compacts(palette, used)
        transparent = in_mode("RGBA").transparent if image.has_transparency_data else False
        return replace(
            in_mode("P"), transparent=transparent, palette=palette, for_display=for_display
        )
    return _unstretched(in_mode("L"), 1) if image.mode == "1" else in_mode(image.mode)


def _unstretched(picture: Picture, white: int) -> Picture:
    """Return the stored numbers of a picture with few bits, which Pillow stretches to 255."""
    stored = picture.pixels // (255 // white)
    return replace(picture, pixels=stored, white=white, palette=grey_ramp(white), for_display=True)


def _read_png(path: Path, image: Any, request: Request, bits: int, plain_grey: bool) -> Picture:
    white = 2**bits - 1
    if bits == 16:
        from imagecodecs import png_decode

        channels = np.atleast_3d(png_decode(path.read_bytes()))
        channels = channels[..., :1] if plain_grey else channels
        picture = _picture_of(path, channels, white, request, image.info)
        return replace(picture, pixels=picture.pixels.copy())  # a view would keep the whole
    picture = _read_bitmap(path, image, request)
    return _unstretched(picture, white) if plain_grey and bits in (2, 4) else picture


def _read_pgm(path: Path, request: Request) -> Picture:
    """Read a PGM or PPM file directly, since libraries stretch its values to their own white."""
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
    palette = grey_ramp(white) if white < 255 and shape[2] == 1 else None
    picture = _picture_of(path, values.reshape(shape), white, request)
    return replace(
        picture, pixels=picture.pixels.astype(np.int64), palette=palette, for_display=True
    )
