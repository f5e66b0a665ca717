"""A map: measured values of a field, and how to lay them on the box."""

import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.map_file import (
    MAX_VALUES,
    Samples,
    decoded,
    encoded,
    from_named_axes,
    matrix_or_columns,
    read_map,
)
from fpcloak.model.box import Boundary, Box, checked_boundary, checked_name
from fpcloak.model.media.fields import Field
from fpcloak.model.media.gridding import Grid, grid_of
from fpcloak.model.media.map_fields import PixelField, SmoothField

MAP_KEYS = (
    "file",
    "values",
    "points",
    "interpolation",
    "extent",
    "origin",
    "scale",
    "column",
    "labels",
)
_ORIGINS = {"upper": "upper", "top": "upper", "lower": "lower", "bottom": "lower"}


@dataclass(frozen=True)
class Label:
    """What the pixels of one value stand for: a value of the field, or a hole."""

    value: float | None = None
    boundary: Boundary | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Map:
    """It holds its values, so ``file`` and ``column`` only say where they came from."""

    samples: Samples
    file: str | None
    column: str | None
    interpolation: str
    extent: tuple[float, ...] | None
    origin: str
    scale: float
    labels: dict[float, Label]

    @classmethod
    def from_table(cls, key: str, table: Mapping[str, Any]) -> "Map":
        for name in table.keys() - MAP_KEYS:
            raise InputError(f"Unknown key {key}.{name}. {checks.suggestion(str(name), MAP_KEYS)}")
        file, column = table.get("file"), table.get("column")
        if file is not None and not isinstance(file, str | os.PathLike):
            raise checks.refuse(f"{key}.file", file, "a path")
        if column is not None and not isinstance(column, str):
            raise checks.refuse(f"{key}.column", column, "the name of a column")
        labels = _checked_labels(f"{key}.labels", table.get("labels", {}))
        interpolation = table.get("interpolation", "pixels" if labels else "smooth")
        interpolation = checks.choice(f"{key}.interpolation", interpolation, ("smooth", "pixels"))
        if labels and interpolation == "smooth":
            raise InputError(f'{key}.labels needs interpolation = "pixels".')
        extent = table.get("extent")
        return cls(
            _samples(key, table),
            None if file is None else os.fspath(file),
            column,
            interpolation,
            None if extent is None else checks.vector(f"{key}.extent", extent),
            _ORIGINS[checks.choice(f"{key}.origin", table.get("origin", "upper"), _ORIGINS)],
            checks.number(f"{key}.scale", table.get("scale", 1.0)),
            labels,
        )

    @classmethod
    def from_array(cls, key: str, array: Any) -> "Map":
        """A matrix, or columns of coordinates and values."""
        samples = from_named_axes(key, array) or matrix_or_columns(key, _array(key, array))
        return cls.from_table(key, vars(samples))

    def to_table(self) -> dict[str, Any]:
        labels = {
            f"{label:.17g}": {
                key: value for key, value in vars(meaning).items() if value is not None
            }
            for label, meaning in sorted(self.labels.items())
        }
        table = {
            "file": self.file,
            "column": self.column,
            "interpolation": self.interpolation,
            "extent": self.extent and list(self.extent),
            "origin": self.origin,
            "scale": self.scale,
            "labels": labels or None,
            **self._encoded,
        }
        return {key: value for key, value in table.items() if value is not None}

    @cached_property
    def _encoded(self) -> dict[str, str]:
        arrays = vars(self.samples).items()
        return {name: encoded(array) for name, array in arrays if array is not None}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Map) and self.to_table() == other.to_table()

    def __hash__(self) -> int:
        return hash(self._encoded["values"])

    def __repr__(self) -> str:
        size = " × ".join(map(str, self.samples.values.shape))
        return f"{self.interpolation} map of {size} values" + f" from {self.file}" * bool(self.file)

    @property
    def holes(self) -> dict[float, tuple[str, Boundary]]:
        """The name and the boundary of each label that has one."""
        return {
            label: (meaning.name or f"label-{label:g}", meaning.boundary)
            for label, meaning in sorted(self.labels.items())
            if meaning.boundary is not None
        }

    def field(self, key: str, box: Box, bounds: Array, positive: bool) -> Field:
        """The map within ``bounds``. A ``positive`` field stays so between its values."""
        name = f"{key} ({self.file})" if self.file else key
        grid = grid_of(name, self.samples, self.extent, self.origin, box, bounds)
        if self.interpolation == "pixels" and grid.resampled:
            raise InputError(
                f'{name} has scattered points, which are no pixels. Use interpolation = "smooth".'
            )
        if self.labels:
            return self._labelled(name, grid, positive)
        grid = grid.scaled(self.scale)
        if positive:
            grid.require_positive(name, _NOT_POSITIVE)
        if self.interpolation == "smooth":
            return SmoothField(grid, box, positive)
        levels, classes = np.unique(grid.values, return_inverse=True)
        return PixelField(grid, classes, levels, {})

    def _labelled(self, name: str, grid: Grid, positive: bool) -> PixelField:
        known = ", ".join(f"{label:g}" for label in self.labels)
        remedy = f"That is none of its labels ({known}). Add it to them."
        grid.require(name, np.isin(grid.values, list(self.labels)), remedy)
        found, classes = np.unique(grid.values, return_inverse=True)
        meanings = [self.labels[label] for label in found.tolist()]
        levels = self.scale * np.array([np.nan if m.value is None else m.value for m in meanings])
        if positive and (levels <= 0).any():
            raise InputError(f"{name} has a label whose value is not above 0. {_AS_A_HOLE}")
        holes = {n: self.holes[label] for n, label in enumerate(found) if label in self.holes}
        return PixelField(grid, classes, levels, holes)


_AS_A_HOLE = (
    'For an obstacle, give its pixels a boundary, as in labels = {0 = "reflecting", 1 = 1.0}.'
)
_NOT_POSITIVE = f"A diffusivity must be above 0: raise such values to a floor. {_AS_A_HOLE}"


def _samples(key: str, table: Mapping[str, Any]) -> Samples:
    if table.get("values") is not None:
        arrays = {name: _array(f"{key}.{name}", table.get(name)) for name in ("values", "points")}
        samples = Samples(**arrays)
    elif table.get("file") is not None:
        samples = read_map(Path(table["file"]), table.get("column"), bool(table.get("labels")))
    else:
        raise InputError(f'{key} is a map, and needs a file, as in {{file = "d.csv"}}.')
    values, points = samples.values, samples.points
    if values.size > MAX_VALUES:
        raise InputError(f"{key} is over the limit of {MAX_VALUES:,} values. Coarsen it.")
    if not (values.size and values.ndim) or (
        points is not None and points.shape[:-1] != values.shape
    ):
        raise InputError(f"{key} needs a matrix of values, or one value for each of its points.")
    return samples if points is None else Samples(values.ravel(), points.reshape(values.size, -1))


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


def _checked_labels(key: str, labels: Any) -> dict[float, Label]:
    if not isinstance(labels, Mapping):
        raise checks.refuse(key, labels, 'a table such as {0 = "reflecting", 255 = 1.0}')
    checked = {}
    for label, meaning in labels.items():
        try:
            checked[float(label)] = _checked_label(f"{key}.{label}", meaning)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise checks.refuse(f"Each key of {key}", label, "the value of a pixel") from error
    return checked


def _checked_label(key: str, meaning: Any) -> Label:
    if not isinstance(meaning, Mapping):
        meaning = {"boundary" if isinstance(meaning, str) else "value": meaning}
    given = {"value" if name == "diffusivity" else name: item for name, item in meaning.items()}
    if given.keys() == {"value"}:
        return Label(value=checks.number(key, given["value"]))
    if given.keys() - {"name"} != {"boundary"}:
        raise checks.refuse(key, meaning, 'a value, a boundary, or {boundary = 2.0, name = "cell"}')
    name = checked_name(f"{key}.name", given["name"]) if "name" in given else None
    return Label(boundary=checked_boundary(key, given["boundary"]), name=name)
