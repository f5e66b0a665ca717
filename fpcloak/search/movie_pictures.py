"""Choose the few frames of a fitted movie that are stored and drawn."""

from collections.abc import Sequence

import numpy as np

from fpcloak.arrays import Array

_FRAMES, _PIXELS = 3, 128


def pictures_of(
    observed: Array, residuals: Array, sigma: Array, times: Array, borders: Sequence[Array]
) -> dict[str, Array]:
    """Return some frames with their models and scaled residuals. Of a volume they are one plane."""
    count = _PIXELS if len(borders) == 1 else _FRAMES
    shown = np.unique(np.geomspace(1, len(times), count).round().astype(int)) - 1
    shown = np.arange(len(times)) if len(times) <= count else shown
    pictures = {"times": times[shown], "extent": np.ravel([x[[0, -1]] for x in borders[:2]])}
    each = {"observed": observed, "fitted": observed - residuals, "residuals": residuals / sigma}
    for name, frames in each.items():
        planes = frames[shown, :, :, frames.shape[3] // 2] if len(borders) == 3 else frames[shown]
        pictures[name] = _binned(planes, name == "residuals")
    return pictures


def _binned(frames: Array, are_scaled: bool) -> Array:
    """Return frames with few enough pixels to store. Scaled residuals keep a variance of 1."""
    both = np.array([np.nan_to_num(frames), np.isfinite(frames)])
    for axis in range(2, both.ndim):
        step = -(-both.shape[axis] // _PIXELS)
        both = np.add.reduceat(both, np.arange(0, both.shape[axis], step), axis)
    counts = np.where(both[1] > 0, both[1], np.nan)
    return both[0] / (np.sqrt(counts) if are_scaled else counts)
