"""Turn the density into masses at points, for integrals over shapes that the mesh does not follow.

Each cell has a lattice of points, in proportion to its mass. The lattice is shifted at random
for each replicate, so that their scatter gives the error (Cranley and Patterson's method).
"""

from collections.abc import Callable

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.elements import quadrature
from fpcloak.fem.discretisation.profiles import Profile
from fpcloak.fem.discretisation.space import Space
from fpcloak.model.answers.occupancy import PointMasses
from fpcloak.model.fields.coefficients import spread_points

_REPLICATES = 8
_POINTS = {1: 4000, 2: 16_000, 3: 40_000}  # of one replicate
_POINTS_PER_BLOCK = 200_000

# The indices of some cells and reference points [point][axis] → P [time][cell][point].
type Density = Callable[[Counts, Array], Array]


def masses_on_source(profiles: list[Profile], points: Array) -> tuple[Array, Array]:
    """Return those of a source's points [L] where profiles hold mass, and that as [time][point]."""
    none = np.zeros(len(points))
    masses = np.array([sum((part.on_source for part in each.parts), none) for each in profiles])
    return points[masses.any(axis=0)], masses[:, masses.any(axis=0)]


def point_masses(
    space: Space, density: Density, at_rest: tuple[Array, Array] | None = None
) -> PointMasses:
    """Return points [L] with masses that stand for a density at each time. Collective.

    The points and masses of ``masses_on_source`` are ``at_rest`` beside it.
    Rank 0 gets those of all ranks, and the others their own.
    """
    domain, dimension = space.domain, space.domain.scaled.dimension
    rule, every_cell = quadrature(dimension, space.degree), np.arange(len(domain.cells))

    def integrand(cells: Counts, reference: Array) -> Array:
        volumes, box = domain.cells[cells].volume_factors(reference), domain.scaled.case.box
        if box.symmetry:
            places = domain.cells[cells].positions(reference) + domain.scaled.centre
            volumes = volumes * box.volume_factor(places)
        return density(cells, reference) * volumes

    exact = [
        integrand(block, rule.points) @ rule.weights for block in _blocks(every_cell, rule.points)
    ]
    cell_masses = np.concatenate(exact, axis=1)
    totals = domain.total(np.abs(cell_masses).sum(axis=1))[:, None]
    shares = (np.abs(cell_masses) / np.maximum(totals, 0.01)).max(axis=0)
    wanted = _POINTS[dimension] * shares / max(domain.total(shares.sum(keepdims=True))[0], 1e-9)
    counts = 2 ** np.ceil(np.log2(np.maximum(wanted, 1))).astype(np.int64)

    parts = [(np.empty((0, dimension)), np.empty((len(cell_masses), 0)), np.empty(0, np.int64))]
    if at_rest:
        parts += [(*at_rest, np.full(len(at_rest[0]), number)) for number in range(_REPLICATES)]
    for count in np.unique(counts).tolist():
        reference = _shifted_lattices(dimension, count)
        for cells in _blocks(every_cell[counts == count], reference):
            values = integrand(cells, reference).reshape(-1, len(cells), _REPLICATES, count)
            # Every replicate gives each cell its exact mass, so only the cut cells have an error.
            deviations = (values - values.mean(axis=3, keepdims=True)) * rule.weights.sum()
            masses = (cell_masses[:, cells, None, None] + deviations) / count
            points = domain.cells[cells].positions(reference) + domain.scaled.centre
            replicate = np.tile(np.repeat(np.arange(_REPLICATES), count), len(cells))
            parts.append(
                (points.reshape(-1, dimension), masses.reshape(len(masses), -1), replicate)
            )
    gathered = domain.comm.gather(parts) or [parts]
    columns = list(zip(*(part for rank in gathered for part in rank), strict=True))
    return PointMasses(np.vstack(columns[0]), np.hstack(columns[1]), np.concatenate(columns[2]))


def _blocks(cells: Counts, reference: Array) -> list[Counts]:
    parts = min(len(cells), len(cells) * len(reference) // _POINTS_PER_BLOCK + 1)
    return np.array_split(cells, max(parts, 1))


def _shifted_lattices(dimension: int, count: int) -> Array:
    """Return ``count`` evenly spread points of the reference simplex for each replicate.

    They are [replicate and point][axis]. Gaps between sorted coordinates fill the simplex evenly.
    """
    lattice = spread_points(np.outer([0, 1], np.ones(dimension)), count)
    shifts = np.random.default_rng(count).random((_REPLICATES, 1, dimension))
    in_cube = ((lattice + shifts) % 1).reshape(-1, dimension)
    return np.diff(np.sort(in_cube, axis=1), axis=1, prepend=0)
