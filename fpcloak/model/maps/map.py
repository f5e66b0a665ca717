"""A map: measured values of a field, and how to lay them on the box."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.maps.pictures import colour_name, numbers_in
from fpcloak.inputs.maps.samples import Samples, encoded
from fpcloak.model.box import Boundary, Box
from fpcloak.model.fields.scalars import Field
from fpcloak.model.maps import sources
from fpcloak.model.maps.gridding import Grid, grid_of
from fpcloak.model.maps.interpolation import PixelField, SmoothField
from fpcloak.model.maps.labels import (
    GAP,
    FieldCheck,
    Label,
    Labels,
    checked_labels,
    is_colour,
    short_name,
    value_of,
)
from fpcloak.model.maps.masked_field import MaskedField
from fpcloak.model.reservoir import Reservoir

MAP_KEYS = (
    *sources.READING_KEYS,
    *("values", "points", "interpolation", "limited", "extent", "origin", "scale", "labels"),
)
# A stored map says under this key how its values were read.
NOTES = "read"
_ORIGINS = {"upper": "upper", "top": "upper", "lower": "lower", "bottom": "lower"}
_AS_A_HOLE = (
    'For an obstacle, give its pixels a boundary, as in labels = {0 = "reflecting", 1 = 1.0}.'
)
_NOT_POSITIVE = f"A diffusivity must be above 0: raise such values to a floor. {_AS_A_HOLE}"


@dataclass(frozen=True, eq=False)
class Map:
    """Measured values of a field, with how they are laid on the box.

    It holds its values, so the keys in ``reading`` only say where they came from. ``matrix`` is the
    same samples without their coordinates, if an array had both.
    """

    samples: Samples
    reading: dict[str, Any]
    interpolation: str
    extent: tuple[float, ...] | None
    origin: str
    scale: float
    labels: Labels
    matrix: Array | None = None
    limited: bool = True

    @classmethod
    def from_table(cls, key: str, table: Mapping[str, Any], check_fields: FieldCheck) -> "Map":
        if unknown := table.keys() - {*MAP_KEYS, NOTES}:
            name = min(unknown, key=str)
            raise InputError(f"Unknown key {key}.{name}. {checks.suggestion(str(name), MAP_KEYS)}")
        reading = sources.reading_keys(key, table)
        labels = checked_labels(f"{key}.labels", table.get("labels", {}), check_fields)
        segmented = bool(labels.keys() - {GAP})
        interpolation = table.get("interpolation", "pixels" if segmented else "smooth")
        interpolation = checks.choice(f"{key}.interpolation", interpolation, ("smooth", "pixels"))
        if segmented and interpolation == "smooth":
            raise InputError(f'{key}.labels needs interpolation = "pixels".')
        limited = checks.flag(f"{key}.limited", table.get("limited", True))
        if not limited and interpolation != "smooth":
            raise InputError(f'{key}.limited is for interpolation = "smooth". Remove it.')
        extent, origin = table.get("extent"), table.get("origin")
        if extent is not None:
            extent = checks.vector(f"{key}.extent", extent)
        if origin is not None:
            origin = _ORIGINS[checks.choice(f"{key}.origin", origin, _ORIGINS)]
        scale = checks.number(f"{key}.scale", table.get("scale", 1.0))
        for pixel, label in labels.items():
            _check_own_fields(f"{key}.labels.{short_name(pixel)}", label, segmented, scale)
        request = sources.request_of(key, reading, labels)
        samples, matrix = sources.samples_of(key, table, request, extent, origin)
        samples = sources.checked_samples(key, samples, segmented)
        laid = interpolation, extent, origin or "upper"
        return cls(samples, reading, *laid, scale, labels, matrix, limited)

    @classmethod
    def from_array(cls, key: str, array: Any) -> "Map":
        samples = sources.checked_samples(key, sources.samples_of_array(key, array))
        return cls(samples, {}, "smooth", None, "upper", 1.0, {})

    def to_table(self) -> dict[str, Any]:
        labels = {pixel: _table_of(label) for pixel, label in self.labels.items()}
        table = {
            **self.reading,
            "interpolation": self.interpolation,
            "limited": None if self.limited else False,
            "extent": self.extent and list(self.extent),
            "origin": self.origin,
            "scale": self.scale,
            "labels": labels or None,
            NOTES: sources.record_of(self.samples) or None,
            **self._encoded,
        }
        return {key: value for key, value in table.items() if value is not None}

    def with_label_fields(self, changed: Callable[[Any], Any]) -> "Map":
        """Return the map with a function applied to each field that a label has of its own."""
        if not any(label.fields for label in self.labels.values()):
            return self
        labels = {
            pixel: replace(label, fields={n: changed(own) for n, own in label.fields.items()})
            for pixel, label in self.labels.items()
        }
        return replace(self, labels=labels)

    def simplest_in(self, box: Box) -> "Map":
        """Return the map without coordinates that are only the centres of the box's pixels."""
        points, matrix = self.samples.points, self.matrix
        if points is None or matrix is None or self.extent or matrix.ndim != box.dimension:
            return self
        half_pixels = np.array(box.sides) / matrix.shape[::-1] / 2
        ends = np.array([points.min(axis=0) - half_pixels, points.max(axis=0) + half_pixels])
        if (np.abs(ends - box.bounds) > 1e-4 * half_pixels).any():
            return self
        return replace(self, samples=Samples(matrix, notes=self.samples.notes), matrix=None)

    @cached_property
    def _encoded(self) -> dict[str, str]:
        arrays = {"values": self.samples.values, "points": self.samples.points}
        return {name: encoded(array) for name, array in arrays.items() if array is not None}

    def __eq__(self, other: object) -> bool:
        unnoted = {NOTES: None}
        return isinstance(other, Map) and self.to_table() | unnoted == other.to_table() | unnoted

    def __hash__(self) -> int:
        return hash(self._encoded["values"])

    def __repr__(self) -> str:
        size = " × ".join(map(str, self.samples.values.shape))
        return f"{self.interpolation} map of {size} values" + f" from {self.file}" * bool(self.file)

    @property
    def file(self) -> str | None:
        return self.reading.get("file")

    @property
    def segmented(self) -> bool:
        """Whether the map's values only say which label each pixel has."""
        return bool(self.labels.keys() - {GAP})

    @property
    def holes(self) -> dict[str, tuple[str, Boundary]]:
        """The name and the boundary of each label that has one."""
        return {
            pixel: (meaning.name or f"label-{short_name(pixel).lstrip('#')}", meaning.boundary)
            for pixel, meaning in self.labels.items()
            if meaning.boundary is not None
        }

    def name(self, key: str) -> str:
        return f"{key} ({self.file})" if self.file else key

    def grid(self, key: str, box: Box, bounds: Array | None) -> Grid:
        """Return the values as they were read, laid on the box so as to cover any ``bounds``."""
        needed = None if bounds is None else tuple(map(tuple, bounds.tolist()))
        return _laid(self, self.name(key), box, needed)

    def field(
        self, key: str, box: Box, bounds: Array, positive: bool, bridge_gaps: bool = False
    ) -> Field:
        """Return the map as a field within ``bounds``. A ``positive`` one stays so everywhere.

        Whoever asks to ``bridge_gaps`` has to check that none lies in the medium.
        """
        name, grid = self.name(key), self.grid(key, box, bounds)
        if grid.resampled and (self.interpolation == "pixels" or self.labels):
            raise InputError(
                f'{name} has scattered points, which are no pixels. Use interpolation = "smooth", '
                "and no labels."
            )
        if GAP not in self.labels and not bridge_gaps:
            grid.refuse_gaps(name)
        if self.segmented:
            return self._labelled(name, grid, positive)
        gaps, filling = np.isnan(grid.values), self.labels.get(GAP, Label()).value
        if filling is not None:
            grid = replace(grid, values=np.where(gaps, filling, grid.values))
        grid = grid.scaled(self.scale)
        if positive:
            grid.require_positive(name, _NOT_POSITIVE)
        is_hole = GAP in self.holes and gaps.any()
        if self.interpolation == "smooth":
            smooth = SmoothField(grid.bridged(name, smoothly=True), box, positive, self.limited)
            return MaskedField(grid, smooth, self.holes[GAP]) if is_hole else smooth
        grid = grid if is_hole else grid.bridged(name, smoothly=False)
        levels, classes = np.unique(grid.values, return_inverse=True)  # NaN comes last
        holes = {len(levels) - 1: self.holes[GAP]} if is_hole else {}
        return PixelField(grid, classes, levels, holes)

    def _labelled(self, name: str, grid: Grid, positive: bool) -> PixelField:
        pixels = {value_of(pixel): pixel for pixel in self.labels if pixel != GAP}
        known = ", ".join(map(short_name, self.labels))
        if not set(_distinct(grid.values).tolist()) <= pixels.keys():
            grid.require(
                name,
                np.isin(grid.values, list(pixels)) | np.isnan(grid.values),
                f"That is none of its labels ({known}). Add it to them.",
                colour_name if any(map(is_colour, self.labels)) else None,
            )
        # A gap that took the label of a hole would cover itself.
        if GAP not in self.labels and grid.has_gaps:
            in_holes = np.isin(grid.values, list(map(value_of, self.holes)))
            grid = grid.bridged(name, smoothly=False, avoiding=in_holes)
        found = _distinct(grid.values)
        classes = _positions(grid.values, found)
        keys = [pixels.get(value, GAP) for value in found.tolist()]
        levels = self.scale * np.array([self.labels[key].value for key in keys], dtype=float)
        if positive and (levels <= 0).any():
            raise InputError(f"{name} has a label whose value is not above 0. {_AS_A_HOLE}")
        holes = {n: self.holes[key] for n, key in enumerate(keys) if key in self.holes}
        labels = {n: (key, self.labels[key]) for n, key in enumerate(keys)}
        regions = {n: entry for n, entry in labels.items() if entry[1].is_region}
        names = {n: label.name for n, (_, label) in labels.items() if label.name and n not in holes}
        return PixelField(grid, classes, levels, holes, regions, names)


def _is_compact(values: Array) -> bool:
    return values.dtype.itemsize <= 2


def _distinct(values: Array) -> Any:
    """Return the distinct values in ascending order, with NaN last."""
    return numbers_in(values) if _is_compact(values) else np.unique(values)


def _positions(values: Any, distinct: Array) -> Counts:
    kind = np.min_scalar_type(len(distinct))
    if _is_compact(values):
        return np.searchsorted(distinct, np.arange(distinct[-1] + 1)).astype(kind)[values]
    return np.searchsorted(distinct, values).astype(kind)


def _check_own_fields(key: str, label: Label, segmented: bool, scale: float) -> None:
    if label.is_region and not segmented:
        raise InputError(
            f"{key} can only be a number or a boundary, unless all pixels have labels."
        )
    if "diffusivity" in label.fields and scale != 1:
        raise InputError(f"The map's scale would not apply to {key}. Put it in each label instead.")
    for name, value in label.fields.items():
        for entry in value if isinstance(value, tuple) else (value,):
            is_smooth_map = isinstance(entry, Map) and entry.interpolation == "smooth"
            if not isinstance(entry, float | str) and not (is_smooth_map and not entry.labels):
                raise InputError(
                    f"{key}.{name} must be a number, a formula, or a smooth map without labels."
                )


def _table_of(label: Label) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return [plain(entry) for entry in value]
        return value.to_table() if isinstance(value, Map | Reservoir) else value

    table = {key: value for key, value in vars(label).items() if key != "fields"} | {**label.fields}
    return {key: plain(value) for key, value in table.items() if value is not None}


@lru_cache(maxsize=8)  # the field, its checks and its description all ask for it
def _laid(given: Map, name: str, box: Box, bounds: tuple[tuple[float, ...], ...] | None) -> Grid:
    needed = None if bounds is None else np.array(bounds)
    return grid_of(name, given.samples, given.extent, given.origin, box, needed)
