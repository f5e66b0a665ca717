"""This module takes a part of an image, and sorts its greys into labels."""

from dataclasses import replace
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.maps.samples import MAX_VOXELS, Crop, Samples

CROPPED = "cropped from"
_AXES = ("planes", "rows", "columns")
_MOST_THRESHOLDS = 254


def checked_crop(key: str, given: Any) -> int | list[list[int]]:
    if not checks.is_list(given):
        return checks.whole(key, given, 1, MAX_VOXELS)
    if not 1 <= len(given) <= 3 or not all(checks.is_list(x) and len(x) == 2 for x in given):
        wanted = "one number, or [first, end] for each axis, as in [[0, 64], [0, 64], [32, 96]]"
        raise checks.refuse(key, given, wanted)
    spans = [[checks.whole(key, index, 0, MAX_VOXELS) for index in span] for span in given]
    if any(first >= end for first, end in spans):
        raise checks.refuse(key, spans, "[first, end] with first below end, as in a Python slice")
    return spans


def checked_threshold(key: str, given: Any) -> float | list[float]:
    if not checks.is_list(given):
        return checks.number(key, given)
    levels = list(checks.vector(key, given))
    if not 1 <= len(levels) <= _MOST_THRESHOLDS or (np.diff(levels) <= 0).any():
        raise checks.refuse(key, given, "a number, or a list of them in ascending order")
    return levels


def checked_axes(key: str, given: Any) -> str:
    letters = given.lower() if isinstance(given, str) else ""
    spatial = "".join(sorted(set(letters) - set("ct")))
    if len(set(letters)) < len(letters) or spatial not in ("x", "xy", "xyz"):
        wanted = 'a letter for each axis of the array, from x, y, z, c and t, as in "zyx" or "tyx"'
        raise checks.refuse(key, given, wanted)
    return letters


def checked_position(key: str, given: Any) -> int:
    """Return the number of a channel or a frame, which counts from 1."""
    if checks.whole(key, given, 0, MAX_VOXELS) == 0:
        raise checks.refuse(key, given, "counted from 1")
    return int(given)


def checked_channel(key: str, given: Any) -> int | str:
    return given if isinstance(given, str) else checked_position(key, given)


def crop_slices(name: str, shape: tuple[int, ...], crop: Crop) -> tuple[tuple[slice, ...], str]:
    """Return the slices of an array that a crop takes, and a note that says so."""
    spans = [(0, min(crop, size)) for size in shape] if isinstance(crop, int) else crop
    size = " × ".join(map(str, shape))
    if len(spans) != len(shape) or len(shape) > len(_AXES):
        raise InputError(
            f"{name} has {size} values, and its crop has {len(spans)} axes. Give [first, end] for "
            "each of its planes, rows and columns."
        )
    axes = _AXES[-len(shape) :] if len(shape) > 1 else ("values",)
    for axis, (_, end), count in zip(axes, spans, shape, strict=True):
        if end > count:
            raise InputError(
                f"{name} has {count} {axis}, and its crop ends at {end}. Its axes are "
                f"{', '.join(axes)}: {size}."
            )
    taken = (f"{axis} {first}:{end}" for axis, (first, end) in zip(axes, spans, strict=True))
    return tuple(slice(*span) for span in spans), f"{CROPPED} {size} to {', '.join(taken)}"


def cropped(name: str, samples: Samples, crop: Crop | None) -> Samples:
    """Return the part of a matrix that a crop takes. Samples with coordinates refuse a crop."""
    if crop is None:
        return samples
    if samples.points is not None:
        raise InputError(
            f"{name} has coordinates, so it has no rows to crop. Remove the map's crop: only the "
            "part within the box is used."
        )
    slices, note = crop_slices(name, samples.values.shape, crop)
    return replace(samples, values=samples.values[slices]).noting(note)


def thresholded(values: Any, threshold: float | list[float]) -> Any:
    """Return how many of the thresholds each value reaches. A NaN stays NaN."""
    labels = np.zeros(values.shape, dtype=np.uint8)
    for level in np.atleast_1d(threshold):
        labels += values >= level
    gaps = np.isnan(values) if values.dtype.kind == "f" else False
    return np.where(gaps, np.nan, labels) if np.any(gaps) else labels


def threshold_note(threshold: float | list[float]) -> str:
    levels = np.atleast_1d(threshold)
    steps = [f"{label} from {level:g}" for label, level in enumerate(levels, 1)]
    return f"taken as 0 below {levels[0]:g}, and as {', '.join(steps)}"
