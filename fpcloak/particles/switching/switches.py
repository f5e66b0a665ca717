"""The rates at which a particle leaves its state, and a bound on their sum."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.model.box import Box
from fpcloak.model.case import Case
from fpcloak.model.changes.states_and_stages import RESET
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.fields.scalars import Field, FormulaField, place
from fpcloak.model.maps.interpolation import PixelField, SmoothField

# What may happen to a particle, beside a switch to the state of some number.
NOTHING, TO_SOURCE, TO_DECAY = -1, -2, -3
# The bound on a rate that varies is so many times the largest value that was found.
_MARGIN = 1.25
_SAMPLES_OF_AN_IMAGE, _MOST_BOXES, _MOST_HALVINGS = 2**16, 512, 44


@dataclass(frozen=True, eq=False)
class Switches:
    """The ways out of one state at one time, in which the medium is the static ``variant``.

    Each has a target, a key and a field. ``samples`` are points [L] that fill the medium.
    """

    variant: Case
    targets: Counts
    keys: list[str]
    fields: list[Field]
    samples: Array

    @classmethod
    def of(cls, case: Case, time: float, state: int, stage: int, samples: Array) -> "Switches":
        timetable, names = case.timetable, case.state_names
        found = {
            (target, f"state.{names[state]}.rates.{names[target]}"): rate
            for target, rate in timetable.rates(time, state, stage).items()
        }
        if (reset := timetable.reset(time, state, stage)) is not None:
            found[TO_SOURCE, RESET] = reset
        targets, keys = np.array([t for t, _ in found], np.int64), [key for _, key in found]
        return cls(timetable.at(time, state, stage), targets, keys, list(found.values()), samples)

    def rates(self, points: Array, box: Box) -> Array:
        """Return the rates [way][point] at points, both in the units of this box."""
        places = box.to_case(points[:, : box.dimension])
        found = np.reshape([field(places) for field in self.fields], (-1, len(points)))
        return np.fmax(found, 0) * box.time_scale  # a spline may dip below 0

    @cached_property
    def peaks(self) -> list[tuple[float, Array]]:
        """The largest value [1/time] of each rate, and the point [L] at which it was found."""
        return [_peak(field, self.variant, self.samples) for field in self.fields]

    @cached_property
    def bounds(self) -> Array:
        """A bound [1/time] on each rate."""
        is_exact = [f.constant is not None or isinstance(f, PixelField) for f in self.fields]
        return np.where(is_exact, 1, _MARGIN) * [value for value, _ in self.peaks]

    @property
    def fastest(self) -> str | None:
        """The key of the highest rate, if there is any."""
        return self.keys[self.bounds.argmax()] if self.keys else None

    def drawn(self, points: Array, box: Box, chances: Array) -> Counts:
        """Return what happens to particles at points [L], at an event of the bound's rate."""
        rates, bound = self.rates(points, box), self.bounds.sum() * box.time_scale
        if (rates.sum(axis=0) > bound * (1 + 1e-9)).any():
            excess = rates / box.time_scale - self.bounds[:, None]
            way, point = np.unravel_index(excess.argmax(), excess.shape)
            raise InputError(
                f"{self.keys[way]} is {rates[way, point] / box.time_scale:.4g} at "
                f"{place(box.to_case(points[point, : box.dimension]))}, in a peak that its samples "
                "did not show. Give it as a formula or a map, or make the peak wider."
            )
        return np.r_[self.targets, NOTHING][(rates.cumsum(axis=0) < chances * bound).sum(axis=0)]


def filling_points(variant: Case) -> Array:
    """Return points [L] that fill a medium and line its edges."""
    if variant.voxels:
        points = spread_points(np.outer([-1, 1], variant.box.half_sides), _SAMPLES_OF_AN_IMAGE)
        return points[_is_in_medium(variant, points)]
    return np.vstack([variant.general.probes(zone)[0] for zone in variant.general.materials])


def _is_in_medium(variant: Case, points: Array) -> Flags:
    return np.isin(variant.zoned.zone_at(points), list(variant.zoned.materials))


def _peak(field: Field, variant: Case, samples: Array) -> tuple[float, Array]:
    """Return a field's largest value in the medium, and a point [L] at which it is about that."""
    if field.constant is not None:
        return field.constant, samples[0]
    values = np.fmax(field(variant.box.to_case(samples)), 0)
    largest, point = float(values.max()), samples[values.argmax()]
    if isinstance(field, PixelField | SmoothField):
        levels = field.levels if isinstance(field, PixelField) else field.grid.values
        return float(np.fmax.reduce(levels, axis=None, initial=largest)), point
    if isinstance(field, FormulaField):
        return _narrow_peak(field, variant, largest, point)
    return largest, point


def _narrow_peak(
    field: FormulaField, variant: Case, largest: float, point: Array
) -> tuple[float, Array]:
    """Halve the boxes in which a formula may exceed its ``largest`` value, and return the peak."""
    box = variant.box
    centres, half_sides = np.zeros((1, box.dimension)), box.half_sides
    corners = np.array(list(product((-1, 1), repeat=box.dimension)))
    for _ in range(_MOST_HALVINGS):
        half_sides = half_sides / 2
        centres = (centres[:, None] + corners * half_sides).reshape(-1, box.dimension)
        places = box.to_case(centres)
        with np.errstate(all="ignore"):
            values = np.nan_to_num(field(places), posinf=0)
            sides = np.broadcast_to(half_sides * box.length_scale, places.shape)
            highest = np.nan_to_num(field.enclosure(places, sides).range.high, nan=np.inf)
        is_outside = values > largest
        if is_outside.any():
            is_outside[is_outside] = ~_is_in_medium(variant, centres[is_outside])
            best = np.where(is_outside, 0, values).argmax()
            if values[best] > largest and not is_outside[best]:
                largest, point = float(values[best]), centres[best]
        open_boxes = np.flatnonzero(highest > (1 + _MARGIN) / 2 * largest)
        if not len(open_boxes):
            break
        order = np.lexsort([-values[open_boxes], -highest[open_boxes], is_outside[open_boxes]])
        centres = centres[open_boxes[order[:_MOST_BOXES]]]
    return largest, point
