"""Evaluate the solution at any point and time, and sample it for drawing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.algebra.system import ProbeRows
from fpcloak.fem.discretisation.locate import locate
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.sinks import Sinks
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.meshes.simplices import subdivision
from fpcloak.fem.readout.arrival_curves import curves_of
from fpcloak.fem.readout.exit_times import ExitTimes
from fpcloak.fem.readout.point_masses import Density, point_masses
from fpcloak.fem.readout.queries import scaled_points, scaled_time, warn_the_caller
from fpcloak.fem.readout.signals import Signals
from fpcloak.fem.readout.time_integrals import time_integrals
from fpcloak.fem.readout.to_dolfinx import density_function
from fpcloak.model.answers.occupancy import Occupancy, compared_stages
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.model.answers.solutions import DensityField
from fpcloak.model.fields.tensors import determinants
from fpcloak.runtime.mpi import on_root

_DRAWN_VALUES = 2_000_000
# Drawn points move this far towards the middle of their cell, to stay on its side of a membrane.
_INWARDS = 1e-7


@dataclass(frozen=True, eq=False)
class MeshFields:
    """Mesh fields evaluate Π and P on a mesh, in the case's units. Every method is collective."""

    space: Space
    medium: MeshedMedium
    sinks: Sinks
    evolution: Evolution
    scales: Array | float  # from the unknowns to each cell's own u
    finer_exit_times: ExitTimes | None = None  # on a mesh of their own, if they needed one
    probes: ProbeRows | None = None

    @classmethod
    def of(cls, operators: Operators, evolution: Evolution) -> "MeshFields":
        space, medium, sinks = operators.space, operators.medium, operators.sinks
        return cls(space, medium, sinks, evolution, operators.scales, probes=operators.probes)

    @cached_property
    def signals(self) -> Signals | None:
        return Signals(self.evolution, self.probes, self.medium.scaled) if self.probes else None

    def curves(self) -> tuple[ArrivalCurves, float]:
        """Return the arrival curves, and the relative error of interpolating them."""
        return curves_of(self.evolution, self.medium.scaled, not self.medium.trap.is_temporary)

    @property
    def dimension(self) -> int:
        return self.space.domain.scaled.dimension

    def arrival(self, points: Array, time: float) -> Array:
        """Return Π at points of the bottom wall, at one time."""
        flux = self.evolution.outflow(self._scaled_time(time))[0, :-1]
        on_bottom = np.insert(points, 1, self.space.domain.scaled.case.box.bounds[0, 1], axis=1)
        return self.sinks.arrival_at(flux, np.delete(self._scaled_points(on_bottom), 1, axis=1))

    def density(self, points: Array, time: float) -> Array:
        """Return P at these points, at one time."""
        moment = self._scaled_time(time)
        return self._density_at(points, self._cell_values(moment), self._in_trap(moment))

    def steady(self, points: Array) -> Array:
        """Return ∫P dt at points that particles leave, and the final P at the others."""
        return self._density_at(points, self._steady_values(), 0.0)

    def current(self, points: Array, time: float | None) -> Array:
        """Return J at these points, at one time or else in the steady state."""
        u = self._steady_values() if time is None else self._cell_values(self._scaled_time(time))
        domain, values = self.space.domain, np.zeros(points.shape)
        point, cell, reference = locate(domain, self._scaled_points(points))
        if len(cell):
            table = self.space.element.tabulate(1, np.ascontiguousarray(reference))
            jets = np.einsum("jcf,cf->cj", table, u[cell])[:, None]
            values[point] = self._current(domain.cells[cell], reference[:, None], jets)[:, 0]
        return domain.total(values)

    def _current(self, cells: Any, reference: Array, jets: Array) -> Array:
        """Return J in the case's units, from u and its reference gradient as [cell][point][jet]."""
        box = self.space.domain.scaled.case.box
        with np.errstate(all="ignore"):  # it is singular at some corners
            current = self.medium.current(cells, reference, jets[..., 0], jets[..., 1:])
        return current * box.length_scale ** (1 - box.volume_dimension) / box.time_scale

    def _drawn_current(self, reference: Array) -> tuple[Array, float | None]:
        """Return J [axis][point] in the steady state, or with its time in a box that is closed."""
        scaled, inside = self.space.domain.scaled, _inwards(reference)
        is_open = self.sinks.drain and not self.medium.trap.is_temporary
        u = self._steady_values() if is_open else self._cell_values(scaled.times[:1])
        jets = (self.space.element.tabulate(1, inside) @ u.T).T
        current = self._current(self.space.domain.cells, inside, jets).reshape(-1, self.dimension)
        return current.T, None if is_open else scaled.case.times[0]

    def _density_at(self, points: Array, cell_values: Array, in_trap: float) -> Array:
        domain, values = self.space.domain, np.zeros(len(points))
        point, cell, reference = locate(domain, self._scaled_points(points))
        weights = self.medium.weights(domain.cells[cell], reference[:, None])[..., 0]
        u = (cell_values[cell] * self.space.basis(reference)).sum(axis=1)
        values[point] = self._density(weights, u, in_trap)
        return domain.total(values)

    @property
    def exit_times(self) -> ExitTimes:
        return ExitTimes(self.space, self.evolution.exit_times)

    def exit_time(self, points: Array) -> Array:
        """Return the mean exit time from each point, and warn of points in a frozen zone."""
        scaled, places = self.space.domain.scaled, self._scaled_points(points)
        times = (self.finer_exit_times or self.exit_times).at(places)
        is_frozen = np.linalg.norm(places - scaled.centre, axis=1) < self.medium.frozen_radius
        if np.isfinite(times[is_frozen]).any():
            radius = self.medium.frozen_radius * scaled.case.box.length_scale
            warn_the_caller(
                f"Within {radius:.6g} of the cloak's centre the elements freeze the medium, so "
                "exit_time_error does not cover those points. Take points further out, or lower "
                "fem.tolerance."
            )
        return times * scaled.case.box.time_scale

    def _steady_values(self) -> Array:
        """Return the steady u as [cell][function], or NaN with a temporary trap."""
        u = self.evolution.steady(self.space.domain.scaled.case.box.time_scale)
        return self.space.cell_values(u) * (
            np.nan if self.medium.trap.is_temporary else self.scales
        )

    def _drawn_exit_times(self, reference: Array) -> Array:
        """Return the best exit times [L²/D0] at these points of each cell, [cell][point]."""
        own, domain = self.exit_times.in_cells(reference), self.space.domain
        if self.finer_exit_times is None:
            return own
        mine = domain.cells.positions(_inwards(reference)).reshape(-1, self.dimension)
        mine = mine + domain.scaled.centre
        by_rank = [self.finer_exit_times.at(points) for points in domain.comm.allgather(mine)]
        finer = by_rank[domain.comm.rank].reshape(own.shape)
        # Coordinates cannot tell apart the smallest cells at a corner, so some points are lost.
        return np.where(np.isnan(finer), own, finer)

    def sampled(self) -> DensityField | None:
        """Return P at the output times on a subdivision of every cell, on rank 0 alone."""
        domain, scaled = self.space.domain, self.space.domain.scaled
        room = _DRAWN_VALUES / (domain.cell_count * max(len(scaled.times), 4))
        finest = (12, 6, 2)[scaled.dimension - 1]
        divisions = int(np.clip(room ** (1 / scaled.dimension), 1, finest))
        reference, pieces = subdivision(scaled.dimension, divisions)
        basis, weights = self.space.basis(reference), self.medium.weights(domain.cells, reference)
        states = [(self._cell_values(t), self._in_trap(t)) for t in scaled.times[:, None]]
        states.append((self._steady_values(), 0.0))
        rows = [self._density(weights, u @ basis.T, trapped) for u, trapped in states]
        rows.append(self._drawn_exit_times(reference) * scaled.case.box.time_scale)
        current, current_time = self._drawn_current(reference)
        with np.errstate(over="ignore"):
            values = np.array([row.ravel() for row in (*rows, *current)], dtype=np.float32)
        points = (domain.cells.positions(reference) + scaled.centre).reshape(-1, scaled.dimension)
        parts = domain.comm.gather((scaled.case.box.to_case(points), values))
        if parts is None:
            return None
        first_points = np.arange(domain.cell_count)[:, None, None] * len(reference)
        points = np.concatenate([part[0] for part in parts])
        cells = _upright(points, (first_points + pieces).reshape(-1, scaled.dimension + 1))
        values = np.concatenate([part[1] for part in parts], axis=1)
        count = len(scaled.times)
        density, (steady, exit_time), by_axis = np.split(values, [count, count + 2])
        times = scaled.case.times
        return DensityField(
            points, cells, density, exit_time, times, steady, by_axis.T, current_time
        )

    def occupancy(self) -> Occupancy:
        """Return where the particles are, at the compared times and integrated over time."""
        domain, case = self.space.domain, self.space.domain.scaled.case
        times = domain.scaled.times[compared_stages(case), None]
        states = [(self._cell_values(t), self._in_trap(t)) for t in times]
        totals = np.empty(0)
        if not self.medium.trap.is_temporary:
            integrals, totals = time_integrals(self.evolution, float(domain.scaled.times[-1]))
            for u in integrals / totals[:, None]:
                states.append((self.space.cell_values(u) * self.scales, 0.0))
        masses = point_masses(self.space, self._density_in_cells(states))
        return on_root(domain.comm, lambda: Occupancy.of(case, masses, totals))

    def to_dolfinx(self, time: float) -> Any:
        """Return P at one time as a DOLFINx ``Function`` with true coordinates."""
        moment = self._scaled_time(time)
        state = self._cell_values(moment), self._in_trap(moment)
        return density_function(self.space, self._density_in_cells([state]))

    def _density_in_cells(self, states: list[tuple[Array, float]]) -> Density:
        """Return a function that gives P, in units of L, for each state. Not collective.

        A state is u as [cell][function], with the mass in a temporary trap.
        """

        def density(cells: Counts, reference: Array) -> Array:
            basis = self.space.basis(reference).T
            weight, equilibrium = self.medium.weights(self.space.domain.cells[cells], reference)
            return np.array(
                [weight * (u[cells] @ basis) + equilibrium * trapped for u, trapped in states]
            )

        return density

    def _cell_values(self, time: Array) -> Array:
        return self.space.cell_values(self.evolution.u(time)) * self.scales

    def _in_trap(self, time: Array) -> float:
        return float(self.evolution.outflow(time)[0, -1])

    def _density(self, weights: Array, u: Array, in_trap: float) -> Array:
        box = self.space.domain.scaled.case.box
        return (weights[0] * u + weights[1] * in_trap) / box.length_scale**box.volume_dimension

    def _scaled_time(self, time: float) -> Array:
        return scaled_time(self.space.domain.scaled, time, self.evolution.earliest)

    def _scaled_points(self, points: Array) -> Array:
        return scaled_points(self.space.domain.scaled.case.box, points)


def _inwards(reference: Array) -> Array:
    return reference + _INWARDS * (reference.mean(axis=0) - reference)


def _upright(points: Array, cells: Counts) -> Counts:
    """Return the cells reordered to have positive volumes. VTK would subtract the others."""
    corners = points.take(cells, axis=0)
    inverted = determinants(corners[:, 1:] - corners[:, :1]) < 0
    swapped = cells[:, [1, 0, *range(2, cells.shape[1])]]
    return np.where(inverted[:, None], swapped, cells)
