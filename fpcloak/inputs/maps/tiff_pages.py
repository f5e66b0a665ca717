"""The pages of a TIFF file make one array, which is checked whole and decoded only where wanted."""

import json
import math
import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.inputs.maps.packed_array import PackedArray

_VALUES_IN_A_BLOCK = 2**22
_CALIBRATION_TAGS = {270, 282, 283}  # the description, and the resolution along x and y


def is_preview(page: Any) -> bool:
    return page.keyframe.is_reduced or page.keyframe.is_mask


def check_whole(tiff: Any) -> None:
    """Refuse a file that is cut short or lacks planes, which tifffile only logs and then fills."""
    file = tiff.filehandle
    if not len(tiff.pages):
        raise ValueError("it is cut short before its first page")
    if not tiff.is_scanimage:  # whose pages are counted, and not followed
        file.seek(tiff.pages.next_page_offset)
        link = file.read(tiff.tiff.offsetsize)
        if len(link) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, link)[0]:
            raise ValueError(f"it is damaged or cut short after {len(tiff.pages):,} pages")
    if (_listed_tags(tiff) & _CALIBRATION_TAGS) - {tag.code for tag in tiff.pages.first.tags}:
        raise ValueError("it is cut short within its description")
    for series in tiff.series:
        if series.kind == "ome" and (missing := sum(page is None for page in series)):
            raise ValueError(f"it lacks {missing:,} of the {len(series):,} planes that it declares")
    held = len(tiff.pages)
    if held == 1 and tiff.series[0].dataoffset is not None:  # ImageJ's large files list one page
        held = (file.size - tiff.series[0].dataoffset) // tiff.pages.first.nbytes
    if tiff.series[0].kind != "ome" and held < (declared := _declared_pages(tiff)):
        raise ValueError(
            f"it is cut short: it has {held:,} of the {declared:,} planes that it declares"
        )


def _listed_tags(tiff: Any) -> set[int]:
    """Return the codes of the first page's tags, with those that tifffile drops as unreadable."""
    file, layout = tiff.filehandle, tiff.tiff
    file.seek(tiff.pages.first.offset)
    (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    entries = (file.read(layout.tagsize) for _ in range(count))
    return {struct.unpack_from(f"{tiff.byteorder}H", entry)[0] for entry in entries}


def _declared_pages(tiff: Any) -> int:
    """Return how many pages the description asks for, or 0 if it is of other pages than these."""
    page = tiff.pages.first
    if imagej := tiff.imagej_metadata:
        planes = imagej.get("slices", 1) * imagej.get("frames", 1)
        channels = imagej.get("channels", 1) if page.samplesperpixel == 1 else 1
        return max(planes * channels, imagej.get("images", 1) // page.shaped[0])
    shape: Sequence[int] = ()
    if tiff.is_ome:
        sizes = (re.search(rf'\bSize{axis}="(\d+)"', page.description) for axis in "TCZYX")
        shape = [int(size[1]) for size in sizes if size]
    elif tiff.is_shaped and page.shaped_description.startswith("{"):
        shape = json.loads(page.shaped_description)["shape"]
    fits = {page.imagelength, page.imagewidth} <= {*shape, 1}
    return math.prod(shape) // page.size if fits else 0


class PageArray:
    """An array of ``shape`` that is made of ``pages``, each of which holds its last axes."""

    def __init__(self, pages: Any, shape: tuple[int, ...]) -> None:
        self._pages, self.shape = pages, shape
        self._page = pages[0].keyframe
        self.dtype = self._page.dtype
        if self.dtype is None:
            raise ValueError("its type of number is unknown")
        # A series knows where its values begin, if they all follow each other uncompressed.
        self._start = getattr(pages, "dataoffset", None)
        if self._start is None:
            self._pages = pages[: math.prod(shape) // self._page.size]
            if len(self._pages) * self._page.size != math.prod(shape):
                raise ValueError("it is cut short, or has other pages than it declares")
            for page in self._pages:
                _check_segments(page)

    def blocks(self) -> Iterator[Any]:
        """Yield all values, a few at a time, with the colours last."""
        planes, depth, rows, columns, colours = self._page.shaped
        run = max(_VALUES_IN_A_BLOCK // (planes * depth * columns * colours), 1)
        for page, first in product(self._pages, range(0, rows, run)):
            window = [slice(0, size) for size in self._page.shaped]
            window[2] = slice(first, min(first + run, rows))
            part = _part_of_page(page, tuple(window))
            yield np.moveaxis(part, 0, -1).reshape(-1, planes * colours)

    def __getitem__(self, window: tuple[slice, ...]) -> Any:
        if self._start is not None:
            return _packed(self._page, self._start, self.shape)[window]
        # The axes of length 1 differ between a series and its pages, so only the others are paired.
        spans = [(size, span) for size, span in zip(self.shape, window, strict=True) if size > 1]
        within = [slice(0, 1)] * 5
        for axis in (axis for axis in reversed(range(5)) if self._page.shaped[axis] > 1):
            size, within[axis] = spans.pop()
            if size != self._page.shaped[axis]:
                return np.stack([page.asarray() for page in self._pages]).reshape(self.shape)[
                    window
                ]
        numbers = np.arange(len(self._pages)).reshape([size for size, _ in spans])
        numbers = numbers[tuple(span for _, span in spans)].ravel()
        part = np.empty([span.stop - span.start for span in window], self.dtype)
        for target, number in zip(part.reshape(len(numbers), -1), numbers.tolist(), strict=True):
            target[...] = _part_of_page(self._pages[number], tuple(within)).ravel()
        return part


def _check_segments(page: Any) -> None:
    """Refuse a page whose strips or tiles are missing, or run past the end of the file."""
    starts, lengths = page.dataoffsets, page.databytecounts
    if min(len(starts), len(lengths)) < math.prod(page.keyframe.chunked) or 0 in (
        *starts,
        *lengths,
    ):
        raise ValueError("some of its strips or tiles were never written")
    if max(map(sum, zip(starts, lengths, strict=False))) > page.parent.filehandle.size:
        raise ValueError("it is cut short")


def _packed(page: Any, start: int, shape: tuple[int, ...]) -> PackedArray:
    dtype = page.keyframe.dtype.newbyteorder(page.parent.byteorder)
    return PackedArray(Path(page.parent.filehandle.path), shape, dtype, start, ends_the_file=False)


@contextmanager
def _file_of(page: Any) -> Iterator[Any]:
    """Keep a page's file open within this context.

    An OME stack may have its pages in other files, which tifffile keeps closed.
    """
    file = page.parent.filehandle
    was_closed = file.closed
    file.open()
    try:
        yield file
    finally:
        if was_closed:
            file.close()


def _part_of_page(page: Any, window: tuple[slice, ...]) -> Any:
    """Decode the strips or tiles that ``window`` [colour][z][row][column][colour] touches."""
    layout = page.keyframe
    if layout.is_final and len(page.dataoffsets) == 1:
        return _packed(page, page.dataoffsets[0], layout.shaped)[window]
    part = np.empty([span.stop - span.start for span in window], layout.dtype)
    first, end = np.array([(span.start, span.stop) for span in window]).T
    sides = (layout.tiledepth, layout.tilelength, layout.tilewidth)
    sides = sides if layout.is_tiled else (1, layout.rowsperstrip, layout.imagewidth)
    size = np.array([1, *sides, layout.shaped[4]])
    counts = -(-np.array(layout.shaped) // size)
    tables = {"jpegtables": page.jpegtables, "jpegheader": layout.jpegheader}
    with _file_of(page) as file:
        for place in product(*map(range, first // size, -(-end // size))):
            index = int(np.ravel_multi_index(place, counts))
            file.seek(page.dataoffsets[index])
            packed = file.read(page.databytecounts[index])  # before decode, which may seek
            segment = layout.decode(packed, index, **tables)[0]
            corner = size * place
            low, high = np.maximum(first, corner), np.minimum(end, corner + size)
            taken = segment[None][tuple(map(slice, low - corner, high - corner))]
            part[tuple(map(slice, low - first, high - first))] = taken
    return part
