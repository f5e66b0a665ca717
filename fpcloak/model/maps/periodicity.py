"""Whether a map's values join up across periodic walls, and how.

Nodes are measured from the middle of the box, and values are [node][…].
"""

import numpy as np

from fpcloak.arrays import Array


def closed(nodes: Array, values: Array, side: float) -> tuple[Array, Array]:
    """Return the nodes and values of one period, with the first again a period later."""
    nodes, values, on_both_walls = _one_period(nodes, values, side)
    if on_both_walls:
        values[0] = (values[0] + values[-1]) / 2
        nodes, values = nodes[:-1], values[:-1]
    return np.r_[nodes, nodes[0] + side], np.concatenate([values, values[:1]])


def _one_period(nodes: Array, values: Array, side: float) -> tuple[Array, Array, bool]:
    step = np.diff(nodes).min()
    within = np.abs(nodes) < side / 2 + 0.02 * step
    if not within.any():
        within = np.abs(nodes) == np.abs(nodes).min()
    nodes = nodes[within]
    return nodes, values[within], len(nodes) > 1 and nodes[0] + side - nodes[-1] < 0.3 * step


def is_periodic(nodes: Array, values: Array, side: float) -> bool:
    """Return whether the step across the walls is one that the map might also take within them."""
    nodes, values, on_both_walls = _one_period(nodes, values, side)
    if len(nodes) < 4 and not on_both_walls:  # three points of a ramp are also those of a sine
        return True
    rows = values.reshape(len(nodes), -1)
    gap = 0.0 if on_both_walls else nodes[0] + side - nodes[-1]
    # The mean of the rows shows a ramp that noise hides in each.
    profiles = (rows, rows.mean(axis=1, keepdims=True))
    rounding = 1e-6 * np.abs(rows).max()
    return not any(_breaks(nodes, profile, gap, rounding) for profile in profiles)


def _breaks(nodes: Array, rows: Array, gap: float, rounding: float) -> bool:
    widths, steps, jump = np.diff(nodes)[:, None], np.diff(rows, axis=0), rows[0] - rows[-1]
    if gap and len(nodes) < 8 and _size(jump) < 2.5 * _size(steps).max():
        return False
    slopes = steps / widths
    # Across the gap the map may follow the slope on either side, and have a kink between them.
    sides = [slopes[0], slopes[-1]]
    if len(slopes) > 1:
        sides += [2 * slopes[0] - slopes[1], 2 * slopes[-1] - slopes[-2]]
    mismatch = _size(jump - np.clip(jump, gap * np.min(sides, axis=0), gap * np.max(sides, axis=0)))
    order = min(2, len(slopes) - 1)
    changes = np.diff(slopes, order, axis=0)
    roughness = _size(changes * widths[order // 2 :][: len(changes)]) * (order > 0) + rounding
    roughness *= max(gap / widths.max(), 1)
    # Few nodes say little about the noise.
    if mismatch > (2 + 100 / len(nodes) ** 2) * roughness.max():
        return True
    # Sharp features far from the walls do not excuse a jump that undoes a steady slope.
    near_walls = max(roughness[:3].max(), roughness[-3:].max())
    rise = np.median(slopes, axis=0) * (nodes[-1] - nodes[0])
    return bool(len(nodes) >= 8 and mismatch > 5 * near_walls and _size(jump + rise) < mismatch / 2)


def _size(values: Array) -> Array:
    """Return the root mean square of values along their last axis."""
    return np.sqrt((values**2).mean(axis=-1))
