"""Give the variants that one mesh has to serve, and the rates at which particles leave each."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.case import Case
from fpcloak.model.fields.scalars import Field
from fpcloak.model.scaled import ScaledCase


def scaled_variant(scaled: ScaledCase, variant: Case) -> ScaledCase:
    """Return a variant in the units of the whole case, whose source and times it keeps."""
    radial = variant.radial.in_units_of(variant.box.length_scale)
    position = None if variant.source.position is None else scaled.source_position
    return replace(scaled, case=variant, radial=radial, source_position=position)


def mobile_samples(case: Case) -> Iterator[tuple[Case, tuple[float, int, int]]]:
    """Yield each sampled variant of a state that moves, with its time, its state and its stage."""
    timetable = case.timetable
    for variant, key in zip(timetable.samples, timetable.sample_keys, strict=True):
        if not timetable.immobile[key[1]]:
            yield variant, key


def rate_at(rate: Field, case: Case, points: Array) -> Array:
    """Return a rate [D0/L²] at points [L]. It is cut off where a spline dips below 0."""
    return np.maximum(rate(case.box.to_case(points)), 0) * case.box.time_scale


def felt_losses(case: Case, key: tuple[float, int, int], points: Array, shift: float) -> Array:
    """Return the rates [D0/L²] at which a mobile state loses particles, over the time 1/shift.

    They are [for good, to other mobile states][point]. A particle that binds for a far shorter
    time is back before it is missed, and only slows the diffusion.
    """
    timetable, (time, state, stage) = case.timetable, key
    losses = np.zeros((2, len(points)))
    if reset := timetable.reset(*key):
        losses[0] = rate_at(reset, case, points)
    for other, rate in timetable.rates(*key).items():
        leaving, is_immobile = rate_at(rate, case, points), timetable.immobile[other]
        if is_immobile and (back := timetable.rates(time, other, stage).get(state)):
            leaving = leaving * shift / (shift + rate_at(back, case, points))
        losses[0 if is_immobile else 1] += leaving
    return np.nan_to_num(losses, posinf=0)
