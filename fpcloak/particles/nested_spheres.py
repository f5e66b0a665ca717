"""The concentric spheres that ``adaptive`` hops between inside the cloak, and their laws."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpcloak.model.arrays import Array, Counts
from fpcloak.model.medium import Medium
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.sojourns import (
    CLOCK,
    TIME,
    RadialGrid,
    sojourn,
)

# Where a hop can end, beside a sphere's number.
IN_BAND, AT_TRAP, FREE = -1, -2, -3
BAND_ROWS = 16

_MOST_SPHERES = 4000


class NestedSpheres(NamedTuple):
    """Each sphere has a row. So has a point source in the cloak, which nothing hops back to.

    Within ``band`` of the cloak, a path at height h hops to the cloak or to 2h. Its laws are
    tabulated against h, with times and clocks divided by h².
    """

    laws: Array  # [row][inner, outer][column]
    targets: Counts  # [row][inner, outer]
    whereabouts: Array  # [row][inner, outer][quantile of the radius]
    inner_share: Array  # [row]
    in_core: NDArray[np.bool_]  # [row][inner, outer]
    band_laws: Array  # [height][inner, outer][column]
    band: float
    outermost: int
    core_sphere: int  # or FREE, if the core cannot be entered
    first: int  # the row at which particles start, or FREE


def hop_length(scaled: ScaledCase) -> float:
    """The distance [L] between spheres, measured where D = D0."""
    length = 0.05 * (scaled.case.particles.tolerance / 5e-4) ** (1 / 3)
    source, reach = scaled.source_position, scaled.medium.outer_radius + 2 * length
    near = source is not None and math.dist(source, scaled.centre) < reach
    if near or scaled.case.source.kind == "uniform":
        # The first output time should see several hops.
        return float(np.clip(6 * length * math.sqrt(scaled.times[0]), length / 20, length))
    return length


def nested_spheres(scaled: ScaledCase) -> NestedSpheres:
    medium, dimension, length = scaled.medium, scaled.dimension, hop_length(scaled)
    outer = medium.outer_radius
    if outer == 0:
        laws, pairs = np.zeros((0, 2, 6)), np.zeros((0, 2))
        return NestedSpheres(
            laws, pairs.astype(np.int64), laws, np.zeros(0), pairs > 0, laws, 0.0, FREE, FREE, FREE
        )
    fineness = min(0.05, math.sqrt(scaled.case.particles.tolerance) / 2)
    angle = length / 0.35
    clearance = (scaled.half_sides - np.abs(scaled.centre)).min() - outer
    band = min(length, angle * outer, clearance / 2.5)
    source = scaled.source_position
    source_radius = math.inf if source is None else math.dist(source, scaled.centre)
    cloak = _cloak_cells(medium, fineness, source_radius)
    cells = np.hstack([cloak, _plain_cells(outer, band, dimension)])
    grid = RadialGrid.from_cells(cells, dimension)
    core_vertex = int(np.count_nonzero(cloak[0] < medium.core_radius))
    spheres = _choose_spheres(cloak, core_vertex, medium, length, angle)
    # Each row is the vertex inside, the vertex of the start and the vertex outside.
    bounds = [0 if medium.core == "trap" else -1, *spheres, cells.shape[1]]
    ends = [AT_TRAP, *range(len(spheres)), IN_BAND]
    rows = [(bounds[k], bounds[k + 1], bounds[k + 2]) for k in range(len(spheres))]
    targets = [(ends[k], ends[k + 2]) for k in range(len(spheres))]
    first = FREE
    if source_radius <= outer:
        vertex = max(int(np.abs(grid.radius - source_radius).argmin()), bounds[0] + 1)
        k = int(np.searchsorted(spheres, vertex))
        first = k if spheres[k] == vertex else len(rows)
        if first == len(rows):
            rows.append((bounds[k], vertex, bounds[k + 1]))
            targets.append((ends[k], ends[k + 1]))
    laws, whereabouts, inner_share = map(
        np.array, zip(*(sojourn(grid, *r) for r in rows), strict=True)
    )
    laws[..., CLOCK:] /= dimension - 1
    is_open, starts = medium.core == "open", np.array(rows)[:, 1]
    return NestedSpheres(
        laws,
        np.array(targets, dtype=np.int64),
        whereabouts,
        inner_share,
        np.column_stack([starts <= core_vertex, starts < core_vertex]) & is_open,
        _band_laws(outer, band, dimension),
        band,
        len(spheres) - 1,
        spheres.index(core_vertex) if is_open else FREE,
        first,
    )


def _cloak_cells(medium: Medium, fineness: float, source_radius: float) -> Array:
    """The columns that ``RadialGrid.from_cells`` takes, for all shells."""
    parts = [np.empty((6, 0))]
    for index, shell in enumerate(medium.shells):
        if shell.uniform and shell.inner > 0:
            count = max(
                math.log(shell.outer / shell.inner), 10 * shell.thickness / medium.outer_radius
            )
            ends = np.geomspace(shell.inner, shell.outer, math.ceil(count / fineness) + 4)[1:]
            ends = np.r_[0, ends[:-1] - shell.inner, shell.thickness]
        else:
            ends = shell.graded_depths(shell.thickness * (1e-26 if shell.inner else 1e-6), fineness)
        depth = source_radius - shell.inner
        if ends[0] < depth < ends[-1] and np.abs(ends - depth).min() > 1e-9 * depth:
            ends = np.union1d(ends, [depth])
        radial, _ = shell.eigenvalues(ends)
        area = (medium.dimension - 1) * np.log(shell.inner + ends)
        level = area + medium.log_weight(index, ends) + np.log(radial)
        middle = shell.eigenvalues((ends[:-1] + ends[1:]) / 2)
        parts.append(
            np.array([shell.inner + ends[:-1], np.diff(ends), *middle, level[:-1], level[1:]])
        )
    return np.hstack(parts)


def _plain_cells(start: float, width: float, dimension: int, count: int = 128) -> Array:
    ends = start + np.linspace(0, width, count + 1)
    level, one = (dimension - 1) * np.log(ends), np.ones(count)
    return np.array([ends[:-1], one * width / count, one, one, level[:-1], level[1:]])


def _choose_spheres(
    cells: Array, core_vertex: int, medium: Medium, length: float, angle: float
) -> list[int]:
    """Vertices a hop apart in time, and in angle as far as the outside can tell. R1 and R2 too."""
    start, width, radial, tangential, _, _ = cells
    turn = width * np.sqrt(tangential / radial) / (start + width / 2)
    visibility = np.exp(-np.cumsum(turn[::-1])[::-1])
    hops = np.r_[
        0, np.cumsum(np.maximum(width / np.sqrt(radial) / length, visibility * turn / angle))
    ]
    hops *= min(1.0, _MOST_SPHERES / max(hops[-1], 1))
    spheres, low = {len(width)}, 0
    for high in (core_vertex, len(width)):
        if high > low:
            levels = np.linspace(hops[low], hops[high], max(1, round(hops[high] - hops[low])) + 1)
            spheres |= {*np.searchsorted(hops, levels[1:-1]).tolist(), high}
        low = high
    return sorted(spheres)


def _band_laws(outer: float, band: float, dimension: int) -> Array:
    rows = []
    for height in band * np.maximum(np.linspace(0, 1 + 1 / BAND_ROWS, BAND_ROWS + 2), 1e-3):
        grid = RadialGrid.from_cells(_plain_cells(outer, 2 * height, dimension), dimension)
        laws, _, _ = sojourn(grid, 0, 64, 128)
        laws[:, TIME:] /= height**2
        laws[:, CLOCK:] /= dimension - 1
        rows.append(laws)
    return np.array(rows)
