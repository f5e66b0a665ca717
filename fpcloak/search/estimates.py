"""Give a fit's values, errors and intervals by key, in the keys' own units."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.search.curvature import Curvature
from fpcloak.search.fit_model import FitModel
from fpcloak.search.intervals import SIGMAS, Intervals
from fpcloak.search.joint_errors import JointErrors


@dataclass(frozen=True, eq=False)
class Estimates:
    """These are the fields of a fit that hold its keys.

    ``limits`` says whether a key sits on its "lower" or "upper" limit, and ``undetermined`` has the
    groups of keys that trade off freely.
    """

    values: dict[str, float]
    stderr: dict[str, float]
    sandwich_stderr: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    profiled: list[str]
    correlations: Array
    limits: dict[str, str]
    undetermined: list[tuple[str, ...]]
    independent_stderr: dict[str, float] = field(default_factory=dict)

    def as_fields(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("limits", "undetermined")}


def estimates_of(model: FitModel, point: Array, shape: Curvature, ends: Intervals) -> Estimates:
    """Return the estimates that the curvature of ln L gives, for the keys that were searched."""
    keys, slopes = model.keys, model.slopes(point)
    with np.errstate(invalid="ignore"):
        correlations = shape.covariance / np.outer(shape.stderr, shape.stderr)
    lows, highs = (model.values(each) for each in ends.ends.T)
    return Estimates(
        model.values(point),
        dict(zip(keys, (shape.stderr * slopes).tolist(), strict=True)),
        dict(zip(keys, (shape.sandwich * slopes).tolist(), strict=True)),
        {key: (float(lows[key]), float(highs[key])) for key in keys},
        [keys[number] for number in ends.profiled],
        correlations,
        {keys[n]: "upper" if point[n] == model.upper[n] else "lower" for n in shape.on_a_limit},
        [tuple(keys[number] for number in group) for group in shape.undetermined],
    )


def widened_estimates(
    plain: Estimates, model: FitModel, point: Array, joint: JointErrors
) -> Estimates:
    """Return the estimates with the measured noise, and with each free amplitude and offset."""
    keys = [*model.keys, *(key.key for key, _ in joint.linear)]
    values, intervals, limits = dict(plain.values), dict(plain.intervals), dict(plain.limits)
    for number, (key, value) in enumerate(joint.linear, len(point)):
        half_width = joint.half_widths[number]
        if number in joint.on_a_limit:
            limits[key.key] = "upper" if value == key.high else "lower"
            half_width = SIGMAS * joint.error_if_freed(number)
        values[key.key] = value
        intervals[key.key] = tuple(
            np.clip([value - half_width, value + half_width], key.low, key.high).tolist()
        )
    groups = [tuple(keys[number] for number in group) for group in joint.undetermined]
    in_groups = {key for group in groups for key in group}
    groups += [group for group in plain.undetermined if not in_groups & set(group)]
    for unknown in (each for each in model.unknowns.each if each.key in in_groups):
        intervals[unknown.key] = unknown.low, unknown.high

    def by_key(errors: Array) -> dict[str, float]:
        """Return errors in the keys' units, with the curvature that the search has measured."""
        found = dict(zip(keys, errors.tolist(), strict=True))
        for key, of_slopes in zip(model.keys, joint.plain.tolist(), strict=False):
            found[key] *= plain.stderr[key] / of_slopes if math.isfinite(of_slopes) else 1
        return {key: found[key] for key in ordered}

    ordered = model.in_order(keys)
    order = [keys.index(key) for key in ordered]
    return replace(
        plain,
        values={key: values[key] for key in ordered},
        stderr=by_key(joint.stderr),
        sandwich_stderr=by_key(joint.stderr) if model.measurements else plain.sandwich_stderr,
        independent_stderr=by_key(joint.independent) if model.measurements else {},
        intervals={key: intervals[key] for key in ordered},
        correlations=joint.correlations[np.ix_(order, order)],
        limits=limits,
        undetermined=groups,
    )
