"""A map's samples, from its file, from an array, or from a stored case."""

import math
import os
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.maps import selection
from fpcloak.inputs.maps.map_columns import matrix_or_columns
from fpcloak.inputs.maps.map_file import read_map
from fpcloak.inputs.maps.named_axes import NamedAxes, from_named_axes
from fpcloak.inputs.maps.pictures import Picture
from fpcloak.inputs.maps.raw_file import checked_dtype, checked_shape
from fpcloak.inputs.maps.samples import (
    MAX_VALUES,
    MAX_VOXELS,
    ColumnKey,
    Request,
    Samples,
    VoxelSize,
    decoded,
)
from fpcloak.inputs.maps.volume import Volume
from fpcloak.model.maps.labels import GAP, Labels, is_colour, value_of


def _checked_path(key: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise checks.refuse(key, value, "a path")
    return os.fspath(value)


def _checked_name(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise checks.refuse(key, value, "the name of an array in the file")
    return value


def _checked_column(key: str, column: Any, lowest: int = 1) -> ColumnKey:
    if isinstance(column, str):
        return column
    if isinstance(column, bool) or not isinstance(column, int | np.integer) or column == 0:
        raise checks.refuse(key, column, "the name of a column, or its number from 1")
    return checks.whole(key, column, lowest, MAX_VALUES)


def _checked_coordinates(key: str, given: Any) -> list[ColumnKey] | bool:
    if given is False:
        return given
    if checks.is_list(given):
        columns = [_checked_column(key, each, -MAX_VALUES) for each in given]
        distinct = {str(column).removeprefix("-") for column in columns}
        if len(distinct) == len(columns) in (1, 2, 3) and len(set(map(type, columns))) == 1:
            return columns
    raise checks.refuse(
        key, given, 'a column for each axis, as in ["col", "row"] or [1, 2], or false'
    )


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "file": _checked_path,
    "column": _checked_column,
    "coordinates": _checked_coordinates,
    "header": checks.flag,
    "index": checks.flag,
    "palette": lambda key, value: checks.choice(key, value, ("indices", "greys")),
    "array": _checked_name,
    "crop": selection.checked_crop,
    "threshold": selection.checked_threshold,
    "shape": checked_shape,
    "dtype": checked_dtype,
    "axes": selection.checked_axes,
    "channel": selection.checked_channel,
    "frame": selection.checked_position,
}
# They say how the values are read, and then have done their work.
READING_KEYS = tuple(_CHECKS)
_PASSED_ON = _CHECKS.keys() - {"file", "coordinates", "threshold"}


def reading_keys(key: str, table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the reading keys that a map's table gives, as plain data."""
    return {
        name: check(f"{key}.{name}", table[name])
        for name, check in _CHECKS.items()
        if table.get(name) is not None
    }


def record_of(samples: Samples) -> list[str] | dict[str, Any]:
    """Return how samples were read, for a stored case. It is a list if there are only notes."""
    if not samples.warnings and samples.voxel is None:
        return list(samples.notes)
    record: dict[str, Any] = {"notes": list(samples.notes), "warnings": list(samples.warnings)}
    if samples.voxel is not None:
        record |= {"voxel": list(samples.voxel.sides), "unit": samples.voxel.unit}
    return record


def _with_record(key: str, samples: Samples, given: Any) -> Samples:
    record = given if isinstance(given, Mapping) else {"notes": given}
    notes, warnings = record.get("notes", ()), record.get("warnings", ())
    if not isinstance(notes, list | tuple) or not isinstance(warnings, list | tuple):
        raise checks.refuse(key, given, "a list of notes")
    sides = checks.vector(f"{key}.voxel", record.get("voxel", ()))
    if len(sides) == samples.values.ndim:
        samples = replace(samples, voxel=VoxelSize(sides, str(record.get("unit", ""))))
    return samples.noting(*map(str, notes)).warning(*map(str, warnings))


def request_of(key: str, reading: Mapping[str, Any], labels: Labels) -> Request:
    coordinates, pixels = reading.get("coordinates"), labels.keys() - {GAP}
    is_sorted = "threshold" in reading
    if is_sorted and (not pixels or any(map(is_colour, pixels))):
        raise InputError(
            f"{key}.threshold sorts the greys into 0 and 1. Say what those are, as in "
            'labels = {0 = "reflecting", 1 = 1.0}.'
        )
    return Request(
        coordinates=None if coordinates is None else tuple(coordinates or ()),
        labelled=frozenset(() if is_sorted else map(value_of, pixels)),
        by_colour=any(map(is_colour, labels)),
        gaps_labelled=GAP in labels,
        segmented=bool(pixels),
        **{name: reading.get(name) for name in _PASSED_ON},
    )


def samples_of_array(key: str, array: Any) -> Samples:
    """Return the samples of a bare array: a matrix, or columns of coordinates and values."""
    named = from_named_axes(key, array, Request())
    if isinstance(named, NamedAxes) and not named.has_coordinates:
        return Samples(named.matrix("upper"), notes=named.notes)
    if isinstance(named, NamedAxes):
        return named.columns(key)
    return named or matrix_or_columns(key, _array(key, array), Request())


def _flat_samples(key: str, value: float, shape: list[int]) -> Samples:
    """Return a matrix of one value, as the first guess of a free map is."""
    checks.whole(f"The number of values in {key}.shape", math.prod(shape), 1, MAX_VALUES)
    return Samples(np.full(shape, checks.number(f"{key}.values", value)))


def samples_of(
    key: str,
    table: Mapping[str, Any],
    request: Request,
    extent: tuple[float, ...] | None,
    origin: str | None,
) -> tuple[Samples, Array | None]:
    """Return a map table's samples, and their matrix if they are an even grid with coordinates."""
    values, points = table.get("values"), table.get("points")
    if values is None and table.get("file") is None:
        again = " To change how an array is read, give its values again."
        raise InputError(
            f'{key} is a map, and needs a file, as in {{file = "d.csv"}}.'
            + again * bool(table.keys() & READING_KEYS)
        )
    if isinstance(values, str):
        stored = Samples(_array(f"{key}.values", values), _array(f"{key}.points", points))
        return _with_record(f"{key}.read", stored, table.get("read", ())), None
    if values is None:
        samples, matrix = read_map(Path(table["file"]), request), None
    elif request.shape and not request.dtype and isinstance(values, int | float):
        samples, matrix = _flat_samples(key, values, request.shape), None
    elif request.shape or request.dtype:
        raise InputError(f"{key} has values, and shape and dtype are for a raw file. Remove them.")
    elif request.picks_axes:
        samples, matrix = _picked_samples(key, values, points, request), None
    elif points is None and request.by_colour:
        samples, matrix = _coloured_samples(f"{key}.values", values, request), None
    else:
        samples, matrix = _from_python(key, values, points, request, extent, origin)
        samples = selection.cropped(key, samples, request.crop)
    if (threshold := table.get("threshold")) is None:
        return samples, matrix
    labels = replace(samples, values=selection.thresholded(samples.values, threshold))
    matrix = None if matrix is None else selection.thresholded(matrix, threshold).astype(float)
    return labels.noting(selection.threshold_note(threshold)), matrix


def _picked_samples(key: str, values: Any, points: Any, request: Request) -> Samples:
    if points is not None:
        raise InputError(f"{key} has points, and so no axes, channel or frame. Remove that key.")
    array = values if type(values) is np.ndarray else _array(f"{key}.values", values)
    return Volume.unnamed(array).selected(key, request).load(key, request)


def _from_python(
    key: str,
    values: Any,
    points: Any,
    request: Request,
    extent: tuple[float, ...] | None,
    origin: str | None,
) -> tuple[Samples, Array | None]:
    if points is not None:
        return Samples(_array(f"{key}.values", values), _array(f"{key}.points", points)), None
    named = from_named_axes(key, values, request)
    if isinstance(named, NamedAxes):
        return _laid_by_coordinates(key, named, request, extent, origin)
    if named:
        return named, None
    if type(values) is np.ndarray and values.ndim == 3 and values.dtype.kind in "biu":
        return Samples(values), None  # as floats, a stack would take eight times the memory
    array = _array(f"{key}.values", values)
    columns = request.coordinates and matrix_or_columns(f"{key}.values", array, request)
    return columns or Samples(array), None


def _laid_by_coordinates(
    key: str,
    named: NamedAxes,
    request: Request,
    extent: tuple[float, ...] | None,
    origin: str | None,
) -> tuple[Samples, Array | None]:
    if not named.has_coordinates or (named.counts_pixels and not request.coordinates):
        if origin is None and named.nodes[1] is not None:
            raise InputError(
                f"The coordinates of {key} only count its pixels, so its first row may be the top "
                'or the bottom. Set origin = "upper" or "lower".'
            )
        return Samples(named.values.T, notes=named.notes), None
    if origin and named.origin not in (origin, None):
        raise InputError(
            f'{key} has origin = "{origin}", and its own coordinates say otherwise. Remove origin.'
        )
    matrix = named.matrix(origin or "upper") if named.evenly_spaced else None
    if extent and matrix is not None and not named.ends_at(extent):
        return Samples(matrix, notes=named.notes), None
    return named.columns(key), matrix


def _coloured_samples(key: str, values: Any, request: Request) -> Samples:
    array = _array(key, values)
    if array.ndim in (3, 4) and array.shape[-1] in (3, 4):
        in_fractions = np.asarray(values).dtype.kind == "f" and array.max() <= 1
        return Picture.of_channels(array, 1 if in_fractions else 255).samples(key, request)
    samples = matrix_or_columns(key, array, request) if request.coordinates else Samples(array)
    return selection.cropped(key, samples, request.crop)


def checked_samples(key: str, samples: Samples, segmented: bool = False) -> Samples:
    """Return the samples, checked and with a copy of their values that nobody else can change."""
    values, points = samples.values, samples.points
    most, remedy = (MAX_VOXELS, "Crop it.") if segmented else (MAX_VALUES, "Coarsen it.")
    if values.size > most:
        raise InputError(f"{key} is over the limit of {most:,} values. {remedy}")
    if not (values.size and values.ndim) or (
        points is not None and points.shape[:-1] != values.shape
    ):
        raise InputError(f"{key} needs a matrix of values, or one value for each of its points.")
    is_large = values.size > MAX_VALUES or (values.ndim == 3 and min(values.shape) > 1)
    values = np.array(values, dtype=_compact_type(values) if segmented and is_large else float)
    if points is None:
        return replace(samples, values=values)
    return replace(samples, values=values.ravel(), points=points.reshape(values.size, -1))


def _compact_type(labels: Any) -> Any:
    """Return the smallest type that holds these labels, however they were stored."""
    if labels.dtype.kind == "f" and not (np.isfinite(labels) & (labels == np.rint(labels))).all():
        return float
    low, high = int(labels.min()), int(labels.max())
    return np.min_scalar_type(high) if 0 <= low <= high < 2**32 else float


def _array(key: str, value: Any) -> Any:
    if value is None:
        return None
    try:
        if isinstance(value, str):
            return decoded(value)
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        return np.ma.array(value, dtype=float, copy=True).filled(np.nan)
    except (EOFError, TypeError, ValueError, zlib.error) as error:
        raise InputError(f"{key} is not an array of real numbers: {error}.") from error
