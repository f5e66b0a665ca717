"""Find what depends on the time in a case: formulas of t, and functions that take it."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.inputs.formula import TIME, Formula, parameters_in, with_formulas, with_values
from fpcloak.model.box import Box
from fpcloak.model.changes.pulses import Drive
from fpcloak.model.fields.coefficients import spread_points, timed_entries
from fpcloak.model.fields.functions import takes_time
from fpcloak.model.parameters import (
    formulas_in,
    key_of,
    parameter_values,
    timed_parameters,
)

# A field is watched at so many points, by dimension.
_POINTS = {1: 48, 2: 96, 3: 96}
# The search for a peak keeps so many boxes, halves them so often, and ends at this precision.
_MOST_BOXES, _MOST_HALVINGS, _PRECISION = 64, 36, 0.05


def drives_in(tables: Mapping[str, Any], box: Box, has_time: bool) -> list[Drive]:
    """Return the drives of a variant's tables, in whose formulas t is the time if ``has_time``."""
    points = spread_points(box.bounds, _POINTS[box.dimension])
    parameters = {
        n: v for n, v in tables.get("parameters", {}).items() if n != TIME or not has_time
    }
    timed = timed_parameters(parameters) if has_time else set()
    values = {n: v for n, v in parameter_values(parameters).items() if n not in timed}
    drives = []
    for path, value in formulas_in(tables):
        key = key_of(path)
        if isinstance(value, str) and timed.intersection(parameters_in(value)):
            text = with_values(key, with_formulas(value, parameters, timed), values, free=TIME)
            formula = Formula(key, text, box.dimension, is_timed=True)
            drives.append(Drive(key, formula, points if formula.has_a_place else points[:1], text))
        elif callable(value) and takes_time(value, box.dimension):
            drives += [Drive(key, entry, points, value) for entry in timed_entries(key, value, box)]
    return drives


def with_peaks(drive: Drive, bounds: Array, start: float, end: float) -> Drive:
    """Return a drive that is also watched where its formula is highest and lowest in these times.

    A pulse that is narrow in space too would otherwise pass between the points.
    """
    if not isinstance(formula := drive.function, Formula) or not formula.has_a_place:
        return drive
    space_time = np.column_stack([bounds, [start, end]])
    peaks = [_place_of_peak(formula, space_time, sign)[:-1] for sign in (1, -1)]
    return replace(drive, points=np.vstack([drive.points, peaks]))


def _place_of_peak(formula: Formula, bounds: Array, sign: int) -> Array:
    """Return where ``sign`` times a formula is about largest, by branch and bound."""
    corners = np.array(list(product((-1, 1), repeat=bounds.shape[1])))
    centres, half_sides = bounds.mean(axis=0, keepdims=True), np.ptp(bounds, axis=0) / 2
    best, highest, lowest = centres[0], -np.inf, np.inf
    for _ in range(_MOST_HALVINGS):
        half_sides = half_sides / 2
        centres = (centres[:, None] + corners * half_sides).reshape(-1, len(half_sides))
        found = formula.enclosure(centres, np.broadcast_to(half_sides, centres.shape))
        values = np.where(np.isfinite(found.centre), sign * found.centre, np.nan)
        if np.isnan(values).all():
            break
        if np.nanmax(values) > highest:
            best, highest = centres[np.nanargmax(values)], np.nanmax(values)
        lowest = min(lowest, np.nanmin(values))
        ceilings = np.where(
            np.isnan(values), -np.inf, found.range.high if sign > 0 else -found.range.low
        )
        promising = np.argsort(-ceilings)[:_MOST_BOXES]
        centres = centres[
            promising[ceilings[promising] > highest + _PRECISION * (highest - lowest)]
        ]
        if not len(centres):
            break
    return best
