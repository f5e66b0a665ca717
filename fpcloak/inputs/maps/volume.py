"""A ``Volume`` is an array in a file, with what the file declares, of which a map takes a part.

Every format's reader gives a ``Volume``. Channels, frames, the order and the direction of the axes,
and the crop are dealt with here, before any value is loaded.
"""

import importlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.maps.samples import Request, Samples, VoxelSize, check_real, check_size
from fpcloak.inputs.maps.selection import crop_slices

# Beside x, y and z, an axis holds channels, frames, the colours of a pixel, or what is not known.
CHANNELS, FRAMES, COLOURS, UNKNOWN = "c", "t", "s", "?"
_KEYS = {CHANNELS: "channel", FRAMES: "frame"}
_MOST_TILT = 1.0  # in degrees


@dataclass(frozen=True, eq=False)
class Volume:
    """An array in a file that is not yet loaded, with what the file declares about its axes.

    ``array`` has a shape and a dtype, and loads the part that a slice for each axis takes.

    ``axes`` has a letter for each of its axes, and ``sides`` the side of a voxel along each, or 0.
    ``backwards`` lists those that are stored in reverse.
    """

    array: Any
    axes: str
    sides: Sequence[float] = ()
    unit: str = ""
    backwards: frozenset[int] = frozenset()
    channel_names: Sequence[str] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    picked: Mapping[int, int] = field(default_factory=dict)  # axis → the one index that is taken

    @classmethod
    def unnamed(cls, array: Any) -> "Volume":
        return cls(array, UNKNOWN * len(array.shape))

    def noting(self, *notes: str) -> "Volume":
        return replace(self, notes=(*self.notes, *notes))

    def warning(self, *warnings: str) -> "Volume":
        return replace(self, warnings=(*self.warnings, *warnings))

    def turned(self, directions: Any, from_ras: bool = False) -> "Volume":
        """Name x, y and z by the ``directions`` [axis][x, y, z] of the spatial axes, x first.

        ``from_ras`` says that they are given towards the right, the front and the head. ITK's frame
        differs from that by half a turn about z, which therefore turns nothing.
        """
        spatial = [self.axes.index(letter) for letter in "xyz" if letter in self.axes]
        vectors = np.asarray(directions, dtype=float)[: len(spatial)]
        lengths = np.linalg.norm(vectors, axis=1)
        nearest = np.abs(vectors).argmax(axis=1)
        if not (lengths > 0).all() or sorted(nearest) != list(range(len(spatial))):
            return self.warning("the directions that it declares for its axes are not applied")
        cosines = vectors[np.arange(len(spatial)), nearest] / lengths
        letters = dict(zip(spatial, ("xyz"[k] for k in nearest), strict=True))
        against = {letters[axis] for axis, cos in zip(spatial, cosines, strict=True) if cos < 0}
        against -= {"x", "y"} if from_ras and against >= {"x", "y"} else set()
        volume = replace(
            self,
            axes="".join(letters.get(axis, letter) for axis, letter in enumerate(self.axes)),
            backwards=frozenset(axis for axis in spatial if letters[axis] in against),
        )
        if against:
            volume = volume.noting(f"reversed along {' and '.join(sorted(against))}, as declared")
        if (tilt := math.degrees(math.acos(min(np.abs(cosines).min(), 1)))) > _MOST_TILT:
            return volume.warning(f"the tilt of {tilt:.0f}° that its axes declare is not applied")
        return volume

    def selected(self, name: str, request: Request) -> "Volume":
        """Take the channel and the frame, and find which of the other axes are z, y and x."""
        check_real(name, self.array.dtype)
        volume = self._with_stated_axes(name, request.axes)
        if request.channel is not None and volume._count(CHANNELS) == 1 < volume._count(COLOURS):
            volume = volume._renamed(CHANNELS, UNKNOWN)._renamed(COLOURS, CHANNELS)
        volume = volume._picking(name, CHANNELS, request.channel)
        volume = volume._picking(name, FRAMES, request.frame)
        volume = volume._with_spatial_axes(name, request.picks_axes)
        for letter in _KEYS:
            volume = volume._as_planes(name, letter)
        is_plane_crop = isinstance(request.crop, list) and len(request.crop) == 2
        if is_plane_crop and volume._count("z") == 1:
            return volume._renamed("z", UNKNOWN)
        return volume

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the numbers of planes, rows and columns, for those axes that the volume has."""
        return tuple(self.array.shape[axis] for axis in self._order("zyx"))

    def load(self, name: str, request: Request) -> Samples:
        """Load the crop of a selected volume, as [z][row][column] and then any colours."""
        check_size(name, self.shape, request)
        spans, notes = tuple(slice(0, size) for size in self.shape), list(self.notes)
        if request.crop is not None:
            spans, note = crop_slices(name, self.shape, request.crop)
            cropped_shape = tuple(span.stop - span.start for span in spans)
            check_size(name, cropped_shape, Request(segmented=True))
            notes.append(note)
        kept = self._order("zyx")
        if kept != sorted(kept):
            notes.append("stored as " + "".join(f"[{self.axes[axis]}]" for axis in sorted(kept)))
        elif request.crop is None and not request.picks_axes and "zyx" in self.axes:
            # Axes of length 1 around the stack stay, since a stored case is known by its shape.
            kept = sorted([*kept, *(k for k, x in enumerate(self.axes) if x == UNKNOWN)])
        order = kept + self._order(COLOURS)
        values = np.flip(self.array[self._window(spans)], tuple(self.backwards))
        values = np.moveaxis(values, order, range(len(order)))
        values = values.reshape(values.shape[: len(order)])
        return Samples(values, None, tuple(notes), self.warnings, self._voxel(kept))

    def _window(self, spans: tuple[slice, ...]) -> tuple[slice, ...]:
        """Return the slices of the stored array that hold these planes, rows and columns."""
        window = [slice(0, size) for size in self.array.shape]
        for axis, index in self.picked.items():
            window[axis] = slice(index, index + 1)
        for axis, span, size in zip(self._order("zyx"), spans, self.shape, strict=True):
            mirrored = slice(size - span.stop, size - span.start)
            window[axis] = mirrored if axis in self.backwards else span
        return tuple(window)

    def _voxel(self, axes: list[int]) -> VoxelSize | None:
        declared = (abs(float(self.sides[axis])) for axis in axes if self.sides)
        sides = tuple(side if math.isfinite(side) else 0.0 for side in declared)
        # Formats that must hold a spacing hold 1 when nobody gave one.
        is_placeholder = not self.unit and set(sides) <= {0, 1}
        return VoxelSize(sides, self.unit) if any(sides) and not is_placeholder else None

    def _order(self, letters: str) -> list[int]:
        return [self.axes.index(letter) for letter in letters if letter in self.axes]

    def _count(self, letter: str) -> int:
        """Return the length of the axis with this letter, or 1 if there is none."""
        return self.array.shape[self.axes.index(letter)] if letter in self.axes else 1

    def _renamed(self, old: str, new: str) -> "Volume":
        return replace(self, axes=self.axes.replace(old, new))

    def _is_open(self, axis: int) -> bool:
        """Return whether an axis has several values, of which none has been picked."""
        return self.array.shape[axis] > 1 and axis not in self.picked

    def _with_stated_axes(self, name: str, stated: str | None) -> "Volume":
        """Return the volume with the letters that the map's ``axes`` key states.

        ``stated`` may leave out the axes of length 1, and leaves out a pixel's colours.
        """
        if stated is None:
            return self
        every = [axis for axis, letter in enumerate(self.axes) if letter != COLOURS]
        longer = [axis for axis in every if self._is_open(axis)]
        named = every if len(every) == len(stated) else longer
        if len(named) == len(stated):
            letters = dict.fromkeys(every, UNKNOWN) | dict(zip(named, stated, strict=True))
            axes = "".join(letters.get(axis, COLOURS) for axis in range(len(self.axes)))
            return replace(self, axes=axes)
        size = " × ".join(str(self.array.shape[axis]) for axis in every)
        raise InputError(
            f'{name} has {size} values, and its axes = "{stated}" names {len(stated)} axes. Give '
            "a letter for each."
        )

    def _picking(self, name: str, letter: str, wanted: int | str | None) -> "Volume":
        """Return the volume with one channel or frame taken, by its name or its number."""
        if wanted is None:
            return self
        key, count = _KEYS[letter], self._count(letter)
        if letter not in self.axes and wanted != 1:
            raise InputError(
                f"{name} declares no {key}s. Remove the map's {key}, or say which axis holds them, "
                f'as in axes = "{letter}yx" or "{letter}zyx".'
            )
        names = list(self.channel_names[:count]) if letter == CHANNELS else []
        number = names.index(wanted) + 1 if wanted in names else wanted
        if isinstance(number, str) or number > count:
            known = f", named {', '.join(names)}" if names else ""
            raise InputError(
                f"{name} has no {key} {wanted!r}. Its {key}s count from 1 to {count}{known}."
            )
        picked = {**self.picked, **dict.fromkeys(self._order(letter), number - 1)}
        taken = replace(self, picked=picked)._renamed(letter, UNKNOWN)
        return taken.noting(f"{key} {number} of {count}")

    def _with_spatial_axes(self, name: str, are_stated: bool) -> "Volume":
        """Return the volume with its spatial axes named.

        Unless the file names them all, they are z, y and x in the order of the array.
        """
        axes = [k for k, x in enumerate(self.axes) if x in "zyx?" and k not in self.picked]
        unknown = [axis for axis in axes if self.axes[axis] == UNKNOWN]
        lacks_z = "z" not in self.axes and bool(unknown) and not are_stated
        if "x" in self.axes and not lacks_z and not any(map(self._is_open, unknown)):
            return self
        while len(axes) > 3 and (singles := [k for k in axes if not self._is_open(k)]):
            axes.remove(singles[-1] if singles[-1] == axes[-1] else singles[0])
        if not 1 <= len(axes) <= 3:
            raise InputError(
                f"{name} has {' × '.join(map(str, self.array.shape)) or 'no row of'} values, and "
                'does not say what its axes are. Name them, as in axes = "tzyx" or "zyxc", and '
                "take one frame or channel."
            )
        letters = dict(zip(reversed(axes), "xyz", strict=False))
        others = (UNKNOWN if letter in "zyx" else letter for letter in self.axes)
        return replace(self, axes="".join(letters.get(k, x) for k, x in enumerate(others)))

    def _as_planes(self, name: str, letter: str) -> "Volume":
        """Return the volume with its frames or channels as planes, or refuse if that is a guess.

        Many programs save planes as frames or channels.
        """
        key, count = _KEYS[letter], self._count(letter)
        if count == 1:
            return self
        if self._count("z") > 1 or self._count(CHANNELS) > 1 < self._count(FRAMES):
            keys = " and ".join(_KEYS[each] for each in _KEYS if self._count(each) > 1)
            raise InputError(
                f"{name} has {count} {key}s, and a map is one of them. Choose it with the map's "
                f"{keys}, as in {key} = 1."
            )
        planes = self._renamed("z", UNKNOWN)._renamed(letter, "z")
        stated = "".join(each for each in planes.axes if each in "zyx")
        return planes.warning(
            f"the {count} {key}s that the file declares are taken as planes along z. Choose one "
            f'with {key} = 1, or if they are planes, set axes = "{stated}"'
        )


def library(module: str, name: str) -> Any:
    """Import the library that reads the file ``name``, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"Reading {name} needs {module}. Install it with pip install 'fpcloak[volumes]'."
        ) from error
    except (ImportError, ValueError) as error:
        advice = "Import h5py before DOLFINx." if module == "h5py" else "Install it again."
        raise InputError(
            f"Reading {name} needs {module}, which fails: {error}. {advice}"
        ) from error


def chosen_array(name: str, shapes: Mapping[str, tuple[int, ...]], wanted: str | None) -> str:
    """Return the name of the ``wanted`` array of a file, or else that of its only image."""
    images = [key for key, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    # Beside a larger image, a small matrix only says how that lies.
    images = [key for key in images if math.prod(shapes[key]) > 16] or images or list(shapes)
    chosen = wanted.strip("/") if wanted else images[0] if len(images) == 1 else None
    if chosen is None or chosen not in shapes:
        raise InputError(
            f"{name} holds the arrays {', '.join(shapes) or '(none)'}. Name one with the map's "
            f"array. {checks.suggestion(chosen, shapes) if chosen else ''}".strip()
        )
    return chosen
