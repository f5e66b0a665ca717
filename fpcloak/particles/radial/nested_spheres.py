"""This module places the spheres that ``adaptive`` hops between in a cloak, and finds the laws."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.model.cloaks.shells import RadialMedium, Shell
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.radial.angular_diffusion import turn_table
from fpcloak.particles.radial.exit_laws import (
    ALIGNMENT,
    CLOCK,
    COLUMNS,
    QUANTILES,
    TIME,
    RadialGrid,
    exit_statistics,
)
from fpcloak.particles.radial.law_table import LawTable

# Where a hop can end, beside a sphere's number.
IN_BAND, AT_TRAP, FREE = -1, -2, -3
BAND_ROWS = 16

_MOST_SPHERES = 4000
# A hop spans at most this times √(tolerance × the interval between frames), and so many cells.
_OF_A_FRAME, _CELLS_OF_A_HOP = 9.0, 4
_MOST_SPHERES_FOR_FRAMES = 40_000

# The vertices of the radial grid that are inside each row's start, at it, and outside it.
type Rows = list[tuple[int, int, int]]


class NestedSpheres(NamedTuple):
    """The concentric spheres of a radial cloak, with the laws of the hops between them.

    Each sphere has a row. So has a point source between two, which nothing hops back to.

    Within ``band`` of the cloak, a path at height h hops to the cloak or to 2h. Its laws are
    tabulated against h, with times and clocks divided by h², in the rows from ``band_row`` on.
    """

    laws: Array  # [row][inner, outer][column]
    targets: Counts  # [row][inner, outer]
    radius_quantiles: Array  # [row][inner, outer][quantile of the radius]
    anisotropy: Array  # [row][inner, outer][between quantiles]: A of an aligned clock
    inner_share: Array  # [row]
    in_core: NDArray[np.bool_]  # [row][inner, outer]
    table: LawTable  # the laws and targets, as a hop reads them
    turns: NDArray[np.float32]
    band_row: int
    band: float
    outermost: int
    core_sphere: int  # or FREE, if the core cannot be entered
    first: int  # the row at which particles start, or FREE


@dataclass(frozen=True)
class _Spacing:
    """The limits on the length of a hop.

    Distances are ∫dr/√(D_r/D0), so that equal ones take equal times.
    """

    length: float
    angle: float
    fineness: float  # of the grid under the laws
    source_radius: float  # of the nearest start
    shortest: float
    at_rim: float  # for the sake of small features outside
    in_a_leg: float = math.inf  # which limits the length alone, and refines nothing else
    in_a_frame: float = math.inf  # which also refines the grid, so that a frame can lie anywhere

    @classmethod
    def of(cls, scaled: ScaledCase, longest: float, at_rim: float) -> "_Spacing":
        tolerance, uniform = scaled.case.particles.tolerance, scaled.case.source.kind == "uniform"
        length = min(0.05 * (tolerance / 5e-4) ** (1 / 3), longest)
        radius = scaled.radial.outer_radius if uniform else scaled.source_radius
        # Next to the start, even the first output time should see several hops.
        shortest = 6 * length * math.sqrt(max(scaled.times[0], 1e-12))
        fineness = min(0.05, math.sqrt(tolerance) / 2)
        return cls(length, length / 0.35, fineness, radius, shortest, at_rim)

    def at(self, from_source: Array, from_rim: Array) -> Array:
        """Return the longest hop at these distances from the source and from the cloak's rim."""
        growth = 5 * self.length
        by_source = np.maximum(self.shortest, growth * from_source)
        longest = min(self.length, self.in_a_leg, self.in_a_frame)
        return np.minimum(longest, np.minimum(by_source, self.at_rim + growth * from_rim))


def nested_spheres(scaled: ScaledCase) -> NestedSpheres:
    """Return the spheres and the laws of hops for a radial cloak in a plain box."""
    if scaled.radial.outer_radius == 0:
        return _no_spheres(scaled.dimension)
    return _spheres(scaled, _Spacing.of(scaled, math.inf, math.inf), math.inf)[0]


def drifting_spheres(
    scaled: ScaledCase,
    clearance: float = math.inf,
    longest: float = math.inf,
    at_rim: float = math.inf,
    in_a_leg: float = math.inf,
    interval: float = math.inf,
) -> tuple[NestedSpheres, RadialGrid, Rows]:
    """Return the spheres of a cloak in a general medium, with the radial grid and their vertices.

    The cloak is ``clearance`` from any edge. No hop is longer than ``longest`` or ``in_a_leg``, and
    at the rim none is longer than ``at_rim``. All are short beside the ``interval`` between frames.
    """
    in_a_frame = min(_OF_A_FRAME * math.sqrt(scaled.case.particles.tolerance), 0.5) * interval**0.5
    spacing = replace(
        _Spacing.of(scaled, longest, at_rim), in_a_leg=in_a_leg, in_a_frame=in_a_frame
    )
    return _spheres(scaled, spacing, clearance)


def _spheres(
    scaled: ScaledCase, spacing: _Spacing, clearance: float
) -> tuple[NestedSpheres, RadialGrid, Rows]:
    """Return the spheres, the radial grid, and each row's inner, start and outer vertex."""
    medium, dimension, outer = scaled.radial, scaled.dimension, scaled.radial.outer_radius
    cloak = _cloak_cells(medium, spacing)
    distance = np.r_[0, np.cumsum(cloak[1] / np.sqrt(cloak[2]))]
    source = int(np.abs(np.r_[cloak[0], outer] - min(spacing.source_radius, outer)).argmin())
    from_source = np.abs(distance - distance[source]) + max(spacing.source_radius - outer, 0)
    longest = spacing.at(from_source, distance[-1] - distance)
    clearance = min(clearance, (scaled.half_sides - np.abs(scaled.centre)).min() - outer)
    band = float(min(longest[-1], spacing.angle * outer, clearance / 2.5))
    cells = np.hstack([cloak, _plain_cells(outer, band, dimension)])
    grid = RadialGrid.from_cells(cells, dimension, medium.aligned)
    core = int(np.count_nonzero(cloak[0] < medium.core_radius))
    most = _MOST_SPHERES + distance[-1] / spacing.in_a_frame
    in_hops = np.diff(distance) / longest[1:]
    spheres = _choose_spheres(cloak, in_hops, spacing.angle, core, source, most)
    # Each row is the vertex inside, the vertex of the start and the vertex outside.
    bounds = [0 if medium.core == "trap" else -1, *spheres, cells.shape[1]]
    ends = [AT_TRAP, *range(len(spheres)), IN_BAND]
    rows = [(bounds[k], bounds[k + 1], bounds[k + 2]) for k in range(len(spheres))]
    targets = [(ends[k], ends[k + 2]) for k in range(len(spheres))]
    first = FREE
    if scaled.source_radius <= outer:
        source = max(source, bounds[0] + 1)
        k = int(np.searchsorted(spheres, source))
        first = k if spheres[k] == source else len(rows)
        if first == len(rows):
            rows.append((bounds[k], source, bounds[k + 1]))
            targets.append((ends[k], ends[k + 1]))
    statistics = [exit_statistics(grid, *row) for row in rows]
    laws, radius_quantiles, inner_share = map(np.array, zip(*statistics, strict=True))
    laws = np.concatenate([laws, _band_laws(outer, band, dimension)])
    laws[..., CLOCK:ALIGNMENT] /= dimension - 1
    targets += [(len(spheres) - 1, IN_BAND)] * (len(laws) - len(rows))
    middles = (radius_quantiles[..., 1:] + radius_quantiles[..., :-1]) / 2
    is_open, starts = medium.core == "open", np.array(rows)[:, 1]
    nested = NestedSpheres(
        laws,
        np.array(targets, dtype=np.int64),
        radius_quantiles,
        np.interp(middles, grid.radius, grid.anisotropy),
        inner_share,
        np.column_stack([starts <= core, starts < core]) & is_open,
        LawTable.of(laws, np.array(targets)),
        turn_table(dimension),
        len(rows),
        band,
        len(spheres) - 1,
        spheres.index(core) if is_open else FREE,
        first,
    )
    return nested, grid, rows


def _no_spheres(dimension: int) -> NestedSpheres:
    """Return the spheres of a case without a cloak.

    They have one blank row, because lanes look up a law whether they hop or not.
    """
    pairs, radii = np.zeros((1, 2), dtype=np.int64), np.zeros((1, 2, QUANTILES + 1))
    tables = (np.zeros((1, 2, COLUMNS)), pairs, radii, radii, np.zeros(1), pairs > 0)
    return NestedSpheres(
        *tables, LawTable.of(*tables[:2]), turn_table(dimension), 0, 0.0, FREE, FREE, FREE
    )


def _grid_depths(shell: Shell, outer_radius: float, spacing: _Spacing) -> Array:
    """Return the depths in a shell of the radial grid's vertices, finer near a source."""
    if shell.uniform and shell.inner > 0:
        extent = max(math.log(shell.outer / shell.inner), 10 * shell.thickness / outer_radius)
        radii = np.geomspace(shell.inner, shell.outer, math.ceil(extent / spacing.fineness) + 4)
        depths = np.r_[0, radii[1:-1] - shell.inner, shell.thickness]
    else:
        shallowest = shell.thickness * (1e-26 if shell.inner else 1e-6)
        depths = shell.graded_depths(shallowest, spacing.fineness)
    if math.isinf(spacing.source_radius):
        return depths
    # The start itself, and ever finer cells towards it for the short hops there.
    offsets = np.exp(np.arange(math.log(spacing.shortest / 1000), math.log(0.1), 0.04))
    extra = min(spacing.source_radius, outer_radius) - shell.inner + np.r_[-offsets, 0, offsets]
    extra = extra[(extra > depths[0] + 1e-12) & (extra < depths[-1] - 1e-12)]
    return np.union1d(depths, extra)


def _cut_for_frames(shell: Shell, depths: Array, hop: float) -> Array:
    """Return the depths of a shell's vertices, with more wherever a cell is long beside a hop."""
    in_hops = np.diff(depths) / np.sqrt(shell.eigenvalues((depths[:-1] + depths[1:]) / 2)[0]) / hop
    if (excess := in_hops.sum() / _MOST_SPHERES_FOR_FRAMES) > 1:
        raise InputError(
            "interval is too short for the particles to resolve in this cloak. Make it at least "
            f'{1.1 * excess**2:.2g} times as long, or use particles.scheme = "paper".'
        )
    firsts = np.r_[0, np.ceil(_CELLS_OF_A_HOP * in_hops).cumsum()]
    return np.interp(np.arange(firsts[-1] + 1), firsts, depths)


def _cloak_cells(medium: RadialMedium, spacing: _Spacing) -> Array:
    """Return the cells of all shells, in the rows that ``RadialGrid.from_cells`` takes."""
    parts = [np.empty((6, 0))]
    for index, shell in enumerate(medium.shells):
        ends = _grid_depths(shell, medium.outer_radius, spacing)
        if spacing.in_a_frame < math.inf:
            ends = _cut_for_frames(shell, ends, spacing.in_a_frame)
        area = (medium.dimension - 1) * np.log(shell.inner + ends)
        level = area + medium.log_weight(index, ends) + np.log(shell.eigenvalues(ends)[0])
        middle = shell.eigenvalues((ends[:-1] + ends[1:]) / 2)
        parts.append(
            np.array([shell.inner + ends[:-1], np.diff(ends), *middle, level[:-1], level[1:]])
        )
    return np.hstack(parts)


def _plain_cells(start: float, width: float, dimension: int, count: int = 128) -> Array:
    """Return ``count`` equal cells of the plain medium, as ``RadialGrid.from_cells`` takes them."""
    ends = start + np.linspace(0, width, count + 1)
    level, one = (dimension - 1) * np.log(ends), np.ones(count)
    return np.array([ends[:-1], one * width / count, one, one, level[:-1], level[1:]])


def _choose_spheres(
    cells: Array, in_hops: Array, angle: float, core: int, source: int, most: float
) -> list[int]:
    """Return the vertices of the radial grid that become spheres.

    They are one hop apart in time, and also in angle, as far as that shows from outside.
    """
    start, width, radial, tangential, _, _ = cells
    turn = width * np.sqrt(tangential / radial) / (start + width / 2)
    visibility = np.exp(-np.cumsum(turn[::-1])[::-1])
    hops = np.r_[0, np.cumsum(np.maximum(in_hops, visibility * turn / angle))]
    hops *= min(1.0, most / max(hops[-1], 1))
    fixed = {0, core, len(width)}
    # A sphere very near another would cost many hops to and fro.
    if min(abs(hops[source] - hops[vertex]) for vertex in fixed) > 0.3:
        fixed.add(source)
    spheres = {len(width)}
    for low, high in pairwise(sorted(fixed)):
        levels = np.linspace(hops[low], hops[high], max(1, round(hops[high] - hops[low])) + 1)
        spheres |= {*np.searchsorted(hops, levels[1:-1]).tolist(), high}
    return sorted(spheres)


def _band_laws(outer: float, band: float, dimension: int) -> Array:
    """Return the laws of hops from each tabulated height h in the band, with times over h²."""
    rows = []
    for height in band * np.maximum(np.linspace(0, 1 + 1 / BAND_ROWS, BAND_ROWS + 2), 1e-3):
        grid = RadialGrid.from_cells(_plain_cells(outer, 2 * height, dimension), dimension)
        laws, _, _ = exit_statistics(grid, 0, 64, 128)
        laws[:, TIME:ALIGNMENT] /= height**2
        rows.append(laws)
    return np.array(rows)
