"""The solution at any point and time, and sampled for drawing."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.discretisation.locate import locate
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.sinks import Sinks
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.fem.readout.point_masses import Density, point_masses
from fpcloak.fem.readout.to_dolfinx import density_function
from fpcloak.inputs import checks
from fpcloak.model.answers.occupancy import Occupancy, compared_stages
from fpcloak.model.answers.solutions import DensityField
from fpcloak.model.fields.tensors import determinants
from fpcloak.runtime.mpi import on_root

_DRAWN_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class Fields:
    """Π and P in the case's units. Every method is collective."""

    space: Space
    medium: MeshedMedium
    sinks: Sinks
    evolution: Evolution
    scales: Array | float  # from the unknowns to each cell's own u

    def arrival(self, points: Array, time: float) -> Array:
        half_sides = np.delete(self.space.domain.scaled.half_sides, 1)
        flux = self.evolution.outflow(self._scaled_time(time))[0, :-1]
        return self.sinks.arrival_at(flux, self._scaled_points(points, half_sides))

    def density(self, points: Array, time: float) -> Array:
        domain = self.space.domain
        moment = self._scaled_time(time)
        places = self._scaled_points(points, domain.scaled.half_sides)
        point, cell, reference = locate(domain, places)
        values = np.zeros(len(points))
        weights = self.medium.weights(domain.cells[cell], reference[:, None])[..., 0]
        u = (self._cell_values(moment)[cell] * self.space.basis(reference)).sum(axis=1)
        values[point] = self._density(weights, u, moment)
        return domain.total(values)

    def exit_time(self, points: Array) -> Array:
        domain = self.space.domain
        places = self._scaled_points(points, domain.scaled.half_sides)
        point, cell, reference = locate(domain, places)
        values, found = np.zeros((2, len(points)))
        values[point] = (self._exit_times()[cell] * self.space.basis(reference)).sum(axis=1)
        found[point] = 1
        return np.where(domain.total(found) > 0, domain.total(values), np.nan)

    def _exit_times(self) -> Array:
        time_scale = self.space.domain.scaled.case.box.time_scale
        return self.space.cell_values(self.evolution.exit_times) * time_scale

    def sampled(self) -> DensityField | None:
        """P at the output times on a subdivision of every cell, gathered on rank 0."""
        domain, scaled = self.space.domain, self.space.domain.scaled
        room = _DRAWN_VALUES / (domain.cell_count * max(len(scaled.times), 4))
        finest = 6 if scaled.dimension == 2 else 2
        divisions = int(np.clip(room ** (1 / scaled.dimension), 1, finest))
        reference, pieces = _subdivision(scaled.dimension, divisions)
        basis, weights = self.space.basis(reference), self.medium.weights(domain.cells, reference)
        density = [
            self._density(weights, self._cell_values(time) @ basis.T, time)
            .ravel()
            .astype(np.float32)
            for time in scaled.times[:, None]
        ]
        points = (domain.cells.positions(reference) + scaled.centre).reshape(-1, scaled.dimension)
        exit_time = (self._exit_times() @ basis.T).ravel().astype(np.float32)
        parts = domain.comm.gather(
            (points * scaled.case.box.length_scale, np.array([*density, exit_time]))
        )
        if parts is None:
            return None
        first_points = np.arange(domain.cell_count)[:, None, None] * len(reference)
        points = np.concatenate([part[0] for part in parts])
        cells = _upright(points, (first_points + pieces).reshape(-1, scaled.dimension + 1))
        values = np.concatenate([part[1] for part in parts], axis=1)
        return DensityField(points, cells, values[:-1], values[-1], scaled.case.times)

    def occupancy(self) -> Occupancy:
        domain, case = self.space.domain, self.space.domain.scaled.case
        times = domain.scaled.times[compared_stages(case), None]
        masses = point_masses(self.space, self._density_in_cells(times))
        return on_root(domain.comm, lambda: Occupancy.of(case, masses))

    def to_dolfinx(self, time: float) -> Any:
        return density_function(self.space, self._density_in_cells([self._scaled_time(time)]))

    def _density_in_cells(self, times: Iterable[Array]) -> Density:
        """In units of L. The function that it returns is not collective."""
        states = [(self._cell_values(t), self.evolution.outflow(t)[0, -1]) for t in times]

        def density(cells: Counts, reference: Array) -> Array:
            basis = self.space.basis(reference).T
            weight, resting = self.medium.weights(self.space.domain.cells[cells], reference)
            return np.array([weight * (u[cells] @ basis) + resting * well for u, well in states])

        return density

    def _cell_values(self, time: Array) -> Array:
        return self.space.cell_values(self.evolution.u(time)) * self.scales

    def _density(self, weights: Array, u: Array, time: Array) -> Array:
        box = self.space.domain.scaled.case.box
        in_well = self.evolution.outflow(time)[0, -1]
        return (weights[0] * u + weights[1] * in_well) / box.length_scale**box.dimension

    def _scaled_time(self, time: float) -> Array:
        scaled = self.space.domain.scaled
        moment = checks.positive("time", time) / scaled.case.box.time_scale
        if moment < 0.99 * earliest_time(scaled):
            warnings.warn(
                f"t = {time:g} is before the first resolved time, so the error estimate does not "
                "cover it. Add it to output.times.",
                stacklevel=5,
            )
        return np.array([moment])

    def _scaled_points(self, points: Array, half_sides: Array) -> Array:
        scaled = points / self.space.domain.scaled.case.box.length_scale
        outside = ~(np.abs(scaled) <= half_sides * (1 + 1e-9)).all(axis=1)
        if outside.any():
            raise InputError(
                f"The point {points[outside][0]} is not in the box, which is centred on the origin."
            )
        return scaled


def _upright(points: Array, cells: Counts) -> Counts:
    """The cells with positive volumes. VTK would subtract the others from an integral."""
    corners = points.take(cells, axis=0)
    inverted = determinants(corners[:, 1:] - corners[:, :1]) < 0
    swapped = cells[:, [1, 0, *range(2, cells.shape[1])]]
    return np.where(inverted[:, None], swapped, cells)


@cache
def _subdivision(dimension: int, divisions: int) -> tuple[Array, Counts]:
    """Lattice points of the reference simplex, and the small simplices between them."""
    # The simplex is the part of a cube with descending coordinates, which Kuhn's simplices tile.
    lattice = [
        point
        for point in product(range(divisions + 1), repeat=dimension)
        if list(point) == sorted(point, reverse=True)
    ]
    number = {point: index for index, point in enumerate(lattice)}
    pieces = []
    for start, order in product(lattice, permutations(np.eye(dimension, dtype=int).tolist())):
        path = [tuple(point) for point in np.cumsum([start, *order], axis=0).tolist()]
        if all(point in number for point in path):
            pieces.append([number[point] for point in path])
    return -np.diff(lattice, append=0) / divisions, np.array(pieces)
