"""Find what depends on the time in a case: formulas of t, and functions that take it."""

from collections.abc import Mapping
from typing import Any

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
