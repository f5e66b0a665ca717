"""A picture's pixels stand for values: their stored numbers, their greys, or their colours."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.inputs.maps.samples import Request, Samples, VoxelSize
from fpcloak.inputs.maps.selection import crop_slices

_MOST_COLOURS_NAMED = 6


def colour_name(colour: float) -> str:
    return f"#{int(colour):06x}"


@dataclass(frozen=True, eq=False)
class Picture:
    """A picture's ``pixels`` [row][column][channel] as they are stored, with one channel or three.

    ``palette`` [entry][red, green, blue] is what a screen shows for each stored number, from 0 to
    255. If it is ``for_display``, those numbers are the data. Otherwise it may only serve to make
    the file smaller, and their order means nothing.
    """

    pixels: Any
    white: float
    transparent: Flags | bool = False
    palette: Counts | None = None
    for_display: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    voxel: VoxelSize | None = None
    uncropped: tuple[int, ...] = ()  # the shape of the picture in its file

    @classmethod
    def of_channels(cls, channels: Any, white: float) -> "Picture":
        """Return the picture with these channels, of which a second or a fourth is the opacity."""
        if channels.shape[-1] in (1, 3):
            return cls(channels, white)
        opacity = channels[..., -1]
        varies = len(np.unique(opacity[opacity != 0])) > 1
        notes = ("partial transparency is ignored",) if varies else ()
        return cls(channels[..., :-1], white, opacity == 0, notes=notes)

    @property
    def channels(self) -> int:
        return self.pixels.shape[-1]

    def described_by(self, read: Samples, uncropped: tuple[int, ...]) -> "Picture":
        """Return the picture with what was found out while its pixels were ``read``."""
        notes, warnings = (*self.notes, *read.notes), (*self.warnings, *read.warnings)
        return replace(self, notes=notes, warnings=warnings, voxel=read.voxel, uncropped=uncropped)

    def part(self, slices: tuple[slice, ...]) -> "Picture":
        transparent = self.transparent
        transparent = transparent if isinstance(transparent, bool) else transparent[slices]
        return replace(self, pixels=np.array(self.pixels[slices]), transparent=transparent)

    def samples(self, name: str, request: Request) -> Samples:
        """Return the values that the pixels stand for, with NaN where they are transparent."""
        if request.crop is not None:
            slices, note = crop_slices(name, self.pixels.shape[:-1], request.crop)
            return self.part(slices).samples(name, replace(request, crop=None)).noting(note)
        if request.palette and self.palette is None:
            raise InputError(f"{name} has no palette. Remove the map's palette.")
        transparent, notes = self.transparent, self.notes
        if request.by_colour:
            values = self._colours(name)
        elif self.palette is None:
            values = self._greys(name, self.pixels)
        else:
            values, note = self._through_palette(name, self.palette, request)
            notes = (*notes, note) if note else notes
            if np.any(transparent):
                transparent = transparent & ~np.isin(values, list(request.labelled))
        values = np.where(transparent, np.nan, values) if np.any(transparent) else values
        return Samples(values, None, notes, self.warnings, self.voxel)

    def _colours(self, name: str) -> Array:
        """Return the colour of each pixel as the number 0xRRGGBB."""
        if self.palette is not None:
            return _packed(self.palette)[self.pixels[..., 0]]
        if not ((self.pixels >= 0) & (self.pixels <= self.white)).all():
            raise InputError(f"{name} holds numbers that are no colours. Label them by number.")
        colours = _packed(np.rint(self.pixels * (255 / self.white)) * np.ones(3))
        if self.white > 255:
            distinct = np.unique(_packed(self.pixels * np.ones(3), self.white + 1))
            if len(np.unique(colours)) < len(distinct):
                raise InputError(
                    f"{name} has colours that #rrggbb cannot tell apart. Save it with 8 bits for "
                    "each channel, or in grey and label it by number."
                )
        return colours

    def _greys(self, name: str, shown: Any) -> Array:
        """Return the greys of the pixels ``shown``, and refuse a picture with visible colours."""
        if (coloured := is_coloured(shown) & ~np.asarray(self.transparent)).any():
            row, column = np.argwhere(coloured)[0][-2:] + 1
            remedies = ["Save it with one grey channel, whose values are those of the field."]
            if self.palette is not None:
                remedies.append('If its palette\'s indices are those, set palette = "indices".')
            white = self.white if self.palette is None else 255
            colours = np.unique(_packed(np.rint(np.nan_to_num(shown) * (255 / white))))
            if len(colours) <= _MOST_COLOURS_NAMED:
                remedies.append(f"It has the colours {', '.join(map(colour_name, colours))}.")
            remedies.append('Label a mask by colour, as in labels = {"#ff0000" = "reflecting"}.')
            raise InputError(
                f"{name} is a colour image, from row {row}, column {column} on. "
                + " ".join(remedies)
            )
        return shown[..., 0]

    def _through_palette(self, name: str, palette: Counts, request: Request) -> tuple[Array, str]:
        """Return a paletted picture's indices or greys, and a note that says which."""
        indices = self.pixels[..., 0]
        used = numbers_in(indices)
        if (palette[used] == used[:, None]).all():
            return indices, ""
        if (request.palette or self._reading(name, palette, used, request.labelled)) == "indices":
            return indices, "the stored numbers, not the shades that a screen shows"
        return self._greys(name, palette[indices]), "the greys that a screen shows"

    def _reading(self, name: str, palette: Counts, used: Counts, labelled: frozenset[float]) -> str:
        """Return "indices" or "greys", for whichever of them is the data of a paletted picture."""
        if is_coloured(palette[used]).any():
            return "indices" if labelled or self.for_display else "greys"
        indices_fit, greys_fit = (labelled >= set(x.tolist()) for x in (used, palette[used, 0]))
        if indices_fit != greys_fit:
            return "indices" if indices_fit else "greys"
        if len(used) >= 255 and not self.for_display:
            raise InputError(
                f"{name} has a palette of all greys in another order, so its values could be "
                'either. Set palette = "indices" or "greys".'
            )
        return "indices" if self.for_display else "greys"


def numbers_in(indices: Any) -> Counts:
    """Return the indices that occur, in ascending order. Sorting a stack would take seconds."""
    occurs = np.zeros(int(indices.max()) + 1, dtype=bool)
    for plane in indices if indices.ndim > 2 else [indices]:
        occurs[plane] = True
    return np.flatnonzero(occurs)


def is_coloured(shown: Any) -> Flags:
    return (shown[..., 1:] != shown[..., :1]).any(axis=-1)


def only_compacts(palette: Counts, used: Counts) -> bool:
    """Tell whether a palette lists just the greys that are ``used``, and black to fill it up."""
    return not is_coloured(palette).any() and not np.delete(palette, used, axis=0).any()


def grey_ramp(white: int) -> Counts:
    """Return what a screen shows for the numbers 0 to ``white``."""
    return np.rint(np.linspace([0] * 3, [255] * 3, white + 1)).astype(np.int64)


def is_ramp(palette: Counts) -> bool:
    """Return whether a palette runs through all 256 entries in order, as a look-up table does."""
    steps = np.diff(palette, axis=0)
    in_order = (steps >= 0).all() or (steps <= 0).all()
    return len(palette) == 256 and bool(in_order or np.abs(steps).max() <= 32)


def _packed(channels: Any, base: float = 256) -> Array:
    return channels @ np.array([base**2, base, 1], dtype=float)
