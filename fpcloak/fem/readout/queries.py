"""Check the times and points at which a user evaluates a solution, and scale them."""

import warnings
from pathlib import Path

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import Box
from fpcloak.model.scaled import ScaledCase


def warn_the_caller(message: str) -> None:
    """Give a Python warning that points at the user's own line."""
    warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parents[2]),))


def scaled_time(scaled: ScaledCase, time: float, earliest: float) -> Array:
    """Return a time in L²/D0 as an array, and warn if it is before the ``earliest``."""
    moment = checks.positive("time", time) / scaled.case.box.time_scale
    if moment < 0.99 * earliest:
        warn_the_caller(
            f"t = {time:g} is before the first resolved time, so the error estimate does not "
            "cover it. Add it to output.times."
        )
    return np.array([moment])


def scaled_points(box: Box, points: Array) -> Array:
    """Return points in units of L from the box's middle, or refuse one outside the box."""
    scaled = box.to_scaled(points)
    outside = ~(np.abs(scaled) <= box.half_sides * (1 + 1e-9)).all(axis=1)
    if outside.any():
        raise InputError(
            f"The point {points[outside][0]} is not in the box, which {box.extent_text}."
        )
    return scaled
