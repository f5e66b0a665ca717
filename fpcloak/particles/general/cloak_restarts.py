"""A leg may start anywhere in a radial cloak, so it first hops to one of the two nearest spheres.

That hop has a law for each vertex of the radial grid. It takes a small share of the leg, so only
the means of its time and of its clock need to be right.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.particles.general.cloak_hops import CloakTable
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.random_streams import uniform
from fpcloak.particles.radial.exit_laws import RadialGrid, drift_responses, mean_laws
from fpcloak.particles.radial.law_table import LawTable
from fpcloak.particles.radial.nested_spheres import AT_TRAP, NestedSpheres, Rows


class CloakRestarts(NamedTuple):
    """The row of the law that applies at each vertex of a cloak's radial grid."""

    radii: Array
    rows: Counts
    first_row: int  # all before it are the cloak's own


def with_restarts(
    cloak: CloakTable, grid: RadialGrid, rows: Rows
) -> tuple[CloakTable, CloakRestarts]:
    """Return a cloak's tables with further rows for the vertices between its spheres."""
    spheres, restarts, gaps = restarting_spheres(cloak.spheres, grid, rows)
    own = np.pad(cloak.responses, ((0, restarts.first_row - len(cloak.responses)), (0, 0)))
    responses = np.concatenate([own, *(drift_responses(grid, *gap) for gap in gaps)])
    return cloak._replace(spheres=spheres, responses=responses), restarts


def restarting_spheres(
    spheres: NestedSpheres, grid: RadialGrid, rows: Rows
) -> tuple[NestedSpheres, CloakRestarts, list[tuple[int, int]]]:
    """Return the spheres with rows for the vertices between them, and the gaps that hold those."""
    vertices = [rows[0][0], *(start for _, start, _ in rows[: spheres.outermost + 1])]
    ends = [AT_TRAP, *range(spheres.outermost + 1)]
    laws, targets, gaps, total = [spheres.laws], [spheres.targets], [], len(spheres.laws)
    found = np.full(vertices[-1] + 1, AT_TRAP)
    found[vertices[1:]] = ends[1:]
    for (low, high), pair in zip(pairwise(vertices), pairwise(ends), strict=True):
        if count := high - low - 1:
            found[low + 1 : high], total = total + np.arange(count), total + count
            laws.append(mean_laws(grid, low, high))
            targets.append(np.tile(pair, (count, 1)))
            gaps.append((low, high))
    all_laws, all_targets = np.concatenate(laws), np.concatenate(targets)
    table = LawTable.of(all_laws, all_targets)
    restarts = CloakRestarts(grid.radius[: len(found)].copy(), found, len(spheres.laws))
    return spheres._replace(laws=all_laws, targets=all_targets, table=table), restarts, gaps


@inlined
def row_at(restarts: CloakRestarts, radius: float, word: np.uint32) -> int:
    """Draw the row of one of the two vertices beside a radius, so that their mean is that."""
    radii, low, high = restarts.radii, 0, len(restarts.radii) - 1
    while high - low > 1:
        half = (low + high) // 2
        low, high = (half, high) if radii[half] <= radius else (low, half)
    is_outer = uniform(word) * (radii[high] - radii[low]) <= radius - radii[low]
    return restarts.rows[high if is_outer else low]
