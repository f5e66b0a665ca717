"""Probes, whose signal is ∫ weight·P: those of ``[probes]``, and each named region and label."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.model.fields.coefficients import scalar_field, spread_points, with_parameters
from fpcloak.model.fields.scalars import Field, FormulaField, place
from fpcloak.model.general.parts import Limit, is_only_a_probe, limits_of, region_key
from fpcloak.model.maps.labels import GAP
from fpcloak.model.maps.map import Map

if TYPE_CHECKING:
    from fpcloak.model.general.zoning import Zoning

_SAMPLES = 4096
# The spacing [L] at which a weight is looked at everywhere, by dimension.
_SPACING = {1: 2.0**-8, 2: 2.0**-5, 3: 2.0**-2}


@dataclass(frozen=True, eq=False)
class Probe:
    """A probe has a ``weight`` at points [point][axis] in the solvers' coordinates.

    To see all of it, samples must be ``spacing`` [L] apart everywhere, and ``widths`` apart round
    its ``landmarks``. An infinite spacing says that it is constant in each zone of the medium.
    """

    weight: Callable[[Array], Array]
    largest: float = 1.0  # of |weight|, or 1 if that is 0
    spacing: float = math.inf
    landmarks: Array = field(default_factory=lambda: np.empty((0, 1)))
    widths: Array = field(default_factory=lambda: np.empty(0))


def probes_of(case: Case) -> dict[str, Probe]:
    """Return a case's probes, in the order of ``case.probe_names``."""
    probes = {name: _weighted(case, name) for name in case.probes}
    if names := case.probe_names[len(probes) :]:
        uppermost = _UppermostParts(case.zoned.zoning)
        limits = limits_of(case.regions, case.box)
        probes |= {name: _union([*_parts_named(case, name, uppermost, limits)]) for name in names}
    return probes


def _weighted(case: Case, name: str) -> Probe:
    key, box = f"probes.{name}", case.box
    given = with_parameters(key, case.probes[name], case.parameter_values)
    values, spacing = scalar_field(key, given, box, box.bounds), _SPACING[box.dimension]
    if isinstance(given, Map):
        grid = given.grid(key, box, box.bounds)
        if GAP not in given.labels:
            grid.refuse_gaps(given.name(key))
        spacing = float(np.min(grid.pixel)) / box.length_scale
    return probe_with_weight(case, key, values, spacing)


def probe_with_weight(case: Case, key: str, values: Field, spacing: float) -> Probe:
    """Return the probe whose weight is the field at this key, with that field's narrow spots."""
    box = case.box

    def weight(points: Array) -> Array:
        found = values(box.to_case(points))
        if not (is_finite := np.isfinite(found)).all():
            raise InputError(
                f"{key} is {found[is_finite.argmin()]} at "
                f"{place(box.to_case(points[is_finite.argmin()]))}. It must be finite."
            )
        return found

    if values.constant is not None:
        return Probe(weight, abs(float(weight(np.zeros((1, box.dimension)))[0])) or 1.0)
    samples = _in_medium(case, spread_points(np.outer([-1, 1], box.half_sides), _SAMPLES))
    sizes = np.abs(weight(samples))
    landmarks, widths = _narrow_spots(case, values, sizes.mean() if len(sizes) else 0.0)
    largest = max(sizes.max(initial=0), np.abs(weight(landmarks)).max(initial=0))
    return Probe(weight, float(largest) or 1.0, spacing, landmarks, widths)


def _is_in_medium(case: Case, points: Array) -> Flags:
    is_in_box = (np.abs(points) <= case.box.half_sides).all(axis=1)
    if case.is_radial or case.voxels:
        return is_in_box
    return is_in_box & np.isin(case.general.zone_at(points), list(case.general.materials))


def _in_medium(case: Case, points: Array) -> Array:
    return points[_is_in_medium(case, points)]


def _narrow_spots(case: Case, values: Field, typical: float) -> tuple[Array, Array]:
    """Return the points and the widths of a formula's features that samples may miss."""
    from fpcloak.model.general.narrow_features.search import FormulaDomain, searched
    from fpcloak.model.general.narrow_features.sensitivity import Amount

    half = case.box.half_sides
    if not isinstance(values, FormulaField):
        return np.empty((0, len(half))), np.empty(0)
    domain = FormulaDomain(
        np.outer([-1, 1], half),
        lambda points: _is_in_medium(case, points),
        lambda points, _: np.ones(len(points), dtype=bool),
    )
    spots = searched(Amount(values, case.box, typical, float(np.prod(2 * half))), domain)[0]
    return spots.points, spots.widths


class _UppermostParts:
    """This finds the part that shows at each point, once for all the regions that are probes."""

    def __init__(self, zoning: "Zoning") -> None:
        self._zoning, self._numbers = zoning, {part.key: n for n, part in enumerate(zoning.parts)}
        self._latest = np.empty(0), np.empty(0, np.int64)

    def shows(self, key: str, points: Array) -> Array:
        """Return 1 where the part at this key is uppermost, and 0 elsewhere."""
        known, parts = self._latest
        if not np.array_equal(known, points):
            parts = self._zoning.uppermost_parts(_inside(self._zoning, points))
            self._latest = points.copy(), parts
        return (parts == self._numbers[key]).astype(float)


def _parts_named(
    case: Case, name: str, uppermost: _UppermostParts, limits: list[tuple[Limit, ...]]
) -> Iterator[Probe]:
    """Yield the probe of each region, and of the labels of each map, that has this name."""
    zoning = case.zoned.zoning
    for index, region in enumerate(case.regions):
        if region.name != name or region.boundary is not None:
            continue
        if is_only_a_probe(region, case.source):
            yield _of_limits(zoning, limits[index])
        else:
            yield Probe(partial(uppermost.shows, f"region.{name}"))
    for index, holder in enumerate((case.medium, *case.regions), -1):
        labels = holder.diffusivity.labels if isinstance(holder.diffusivity, Map) else {}
        if any(label.name == name and not label.boundary for label in labels.values()):
            key = "medium" if index < 0 else region_key(index, case.regions[index])
            yield _of_labels(zoning, key, name)


def _of_labels(zoning: "Zoning", key: str, name: str) -> Probe:
    def weight(points: Array) -> Array:
        return zoning.has_label(key, name, _inside(zoning, points)).astype(float)

    return Probe(weight)


def _inside(zoning: "Zoning", points: Array) -> Array:
    """Return the points, with those that are on a wall or behind it just inside."""
    reach = zoning.half_sides * (1 - 1e-12)
    return np.clip(zoning.wrapped(points), -reach, reach)


def _of_limits(zoning: "Zoning", limits: tuple[Limit, ...]) -> Probe:
    """Return the probe of a region that is no part of the medium, so that no mesh follows it."""
    from fpcloak.model.general.extents import landmarks_of  # it loads much of SciPy

    def weight(points: Array) -> Array:
        return zoning.keeps(limits, _inside(zoning, points)).astype(float)

    return Probe(weight, 1.0, _SPACING[zoning.box.dimension], *landmarks_of(zoning, limits))


def _union(parts: list[Probe]) -> Probe:
    if len(parts) == 1:
        return parts[0]
    finest = min(parts, key=lambda part: part.spacing)  # only one region can have the name

    def weight(points: Array) -> Array:
        return np.maximum.reduce([part.weight(points) for part in parts])

    return Probe(weight, 1.0, finest.spacing, finest.landmarks, finest.widths)
