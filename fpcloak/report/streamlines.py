"""Evenly spaced streamlines of a vector field on a grid, with each vector as a complex number.

Matplotlib's ``streamplot`` traces one line after another, which would add a quarter of a second to
every report. Here all are traced together, and then thinned out.
"""

from typing import Any

import numpy as np

# Along the longer side there is room for this many lines, and a line takes this many steps.
_LINES, _STEPS, _FEWEST_STEPS = 22, 88, 6


def streamlines(vectors: Any) -> list[Any]:
    """Return lines, each as points i + 1j·j, that follow ``vectors`` [i][j] and end at NaN."""
    spacing = max(vectors.shape) / _LINES
    across, up = (np.arange(spacing / 2, count - 1, spacing) for count in vectors.shape)
    seeds = np.add.outer(across, 1j * up).ravel()
    step = max(vectors.shape) / _STEPS
    paths = _traced(vectors, np.tile(seeds, 2), np.repeat([-step, step], len(seeds)))
    whole = np.hstack([paths[: len(seeds), :0:-1], paths[len(seeds) :]])
    return _thinned(whole, spacing)


def _traced(vectors: Any, starts: Any, steps: Any) -> Any:
    """Return the path [start][step] from each start, by the midpoint rule. NaN follows its end."""
    padded = np.pad(vectors, 1, constant_values=np.nan)

    def direction(points: Any) -> Any:
        x = np.nan_to_num(points.real + 1).clip(0, len(padded) - 1.5)
        y = np.nan_to_num(points.imag + 1).clip(0, padded.shape[1] - 1.5)
        i, j = x.astype(int), y.astype(int)
        left, right = (
            padded[k, j] + (y - j) * (padded[k, j + 1] - padded[k, j]) for k in (i, i + 1)
        )
        found = left + (x - i) * (right - left)
        return found / np.abs(found)

    path = [starts]
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(_STEPS):
            first = direction(path[-1])
            middle = direction(path[-1] + steps * first / 2)
            turns_back = (first * middle.conj()).real < 0  # at a source or a point of rest
            path.append(np.where(turns_back, np.nan, path[-1] + steps * middle))
    return np.array(path).T


def _thinned(paths: Any, spacing: float) -> list[Any]:
    """Return the part round each path's seed that enters no square which a longer line has."""
    is_known = np.isfinite(paths)
    places = np.where(is_known, paths, 0) / spacing
    squares = places.real.astype(int) * (_LINES + 2) + places.imag.astype(int)
    is_taken, lines = np.zeros((_LINES + 2) ** 2, dtype=bool), []
    for path in np.argsort(-is_known.sum(axis=1), kind="stable"):
        stops = np.r_[-1, np.flatnonzero(is_taken[squares[path]] | ~is_known[path]), paths.shape[1]]
        after = np.searchsorted(stops, _STEPS)  # the seed is in the middle
        kept = slice(stops[after - 1] + 1, stops[after])
        if stops[after] > _STEPS and kept.stop - kept.start > _FEWEST_STEPS:
            is_taken[squares[path, kept]] = True
            lines.append(paths[path, kept])
    return lines
