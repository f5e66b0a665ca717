"""Evaluate the solution at any point and time, and sample it for drawing."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.algebra.system import ProbeRows
from fpcloak.fem.discretisation.locate import locate
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.operators import MeshSystem
from fpcloak.fem.discretisation.profiles import CellReading, Densities, Profile, ProfilePart
from fpcloak.fem.discretisation.sinks import Sinks
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.meshes.simplices import subdivision
from fpcloak.fem.readout.arrival_curves import curves_of
from fpcloak.fem.readout.exit_times import ExitTimes
from fpcloak.fem.readout.point_masses import Density, masses_on_source, point_masses
from fpcloak.fem.readout.queries import scaled_points, scaled_time, warn_the_caller
from fpcloak.fem.readout.signals import Signals
from fpcloak.fem.readout.state_masses import state_curves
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
    """Mesh fields evaluate Π and P on a mesh, in the case's units. Every method is collective.

    A ``state`` is the number of one, and None stands for all together.
    """

    space: Space
    medium: MeshedMedium
    sinks: Sinks
    evolution: Evolution
    reading: CellReading
    unknowns: int  # of the states that move
    finer_exit_times: ExitTimes | None = None  # on a mesh of their own, if they needed one
    probes: ProbeRows | None = None
    caveats: tuple[str, ...] = ()

    @classmethod
    def of(cls, system: MeshSystem, evolution: Evolution) -> "MeshFields":
        parts = system.space, system.medium, system.sinks, evolution, system.reading
        return cls(*parts, system.size, probes=system.probes, caveats=system.caveats())

    def profile(self, time: Array) -> Profile:
        """Return the density at the one time [L²/D0] that the array holds."""
        profile = self.reading.profile(self.evolution.u(time))
        if not self.medium.trap.is_temporary:
            return profile
        return replace(profile, in_trap=float(self.evolution.outflow(time)[0, -1]))

    def last_change(self, time: Array) -> Profile:
        """Return what the last few Krylov directions added to ``profile``."""
        return self.reading.profile(self.evolution.last_change(time))

    def steady_profile(self, time_scale: float) -> Profile | None:
        """Return ∫P dt times ``time_scale`` where particles leave, and elsewhere the final P.

        A medium that changes for ever has none.
        """
        return self.reading.profile(self.evolution.steady(time_scale))

    def integral_profiles(self) -> tuple[list[Profile], Array]:
        """Return ∫P dt and ∫t P dt up to the last output time, over their masses, and those.

        Both lists are empty if those are not known.
        """
        if self.medium.trap.is_temporary:
            return [], np.empty(0)
        integrals, totals = time_integrals(self.evolution, float(self.medium.scaled.times[-1]))
        return [self.reading.profile(u) for u in integrals / totals[:, None]], totals

    @cached_property
    def exit_times(self) -> ExitTimes:
        return ExitTimes(self.space, self.reading.in_cells(self.evolution.exit_times))

    @cached_property
    def signals(self) -> Signals | None:
        return Signals(self.evolution, self.probes, self.medium.scaled) if self.probes else None

    def curves(self) -> tuple[ArrivalCurves, float]:
        """Return the arrival curves, and the relative error of interpolating them."""
        return curves_of(self.evolution, self.medium.scaled, not self.holds_too_long)

    @property
    def holds_too_long(self) -> bool:
        """Whether a core or resets hold particles for longer than can be computed."""
        return self.medium.trap.is_temporary or getattr(self.evolution, "holds_too_long", False)

    def state_curves(self) -> ArrivalCurves | None:
        """Return the mass in each state against time, or None if there are no states."""
        return state_curves(self.evolution, self.medium.scaled)

    @property
    def dimension(self) -> int:
        return self.space.domain.scaled.dimension

    def arrival(self, points: Array, time: float) -> Array:
        """Return Π at points of the bottom wall, at one time."""
        flux = self.evolution.outflow(self._scaled_time(time))[0, :-1]
        on_bottom = np.insert(points, 1, self.space.domain.scaled.case.box.bounds[0, 1], axis=1)
        return self.sinks.arrival_at(flux, np.delete(self._scaled_points(on_bottom), 1, axis=1))

    def density(self, points: Array, time: float, state: int | None = None) -> Array:
        """Return P at these points, at one time."""
        return self._density_at(points, self.profile(self._scaled_time(time)).of_state(state))

    def steady(self, points: Array, state: int | None = None) -> Array:
        """Return ∫P dt at points that particles leave, and the final P at the others."""
        return self._density_at(points, self._required_steady().of_state(state))

    def current(self, points: Array, time: float | None, state: int | None = None) -> Array:
        """Return J at these points, at one time or else in the steady state."""
        profile = self._required_steady() if time is None else self.profile(self._scaled_time(time))
        domain, values = self.space.domain, np.zeros(points.shape)
        point, cell, reference = locate(domain, self._scaled_points(points))
        if len(cell):
            table = self.space.element.tabulate(1, np.ascontiguousarray(reference))
            for part in profile.of_state(state).parts:
                jets = np.einsum("jcf,cf->cj", table, part.u[cell])[:, None]
                values[point] += self._current(part, cell, reference[:, None], jets)[:, 0]
        return domain.total(values)

    def _current(
        self, part: ProfilePart, chosen: Counts | slice, reference: Array, jets: Array
    ) -> Array:
        """Return J in the case's units, from u and its reference gradient as [cell][point][jet]."""
        box, cells = self.space.domain.scaled.case.box, self.space.domain.cells[chosen]
        with np.errstate(all="ignore"):  # it is singular at some corners
            current = part.medium.current(cells, reference, jets[..., 0], jets[..., 1:])
        return current * box.length_scale ** (1 - box.volume_dimension) / box.time_scale

    def _drawn_current(
        self, reference: Array, steady: Profile | None
    ) -> tuple[Array, float | None]:
        """Return J [axis][point] in the steady state, or with its time in a box that is closed."""
        scaled, inside = self.space.domain.scaled, _inwards(reference)
        drawn = steady if self.sinks.drain and not self.medium.trap.is_temporary else None
        table, parts = self.space.element.tabulate(1, inside), (drawn or self._first()).parts
        currents = [
            self._current(part, slice(None), inside, (table @ part.u.T).T) for part in parts
        ]
        current = np.sum(currents, axis=0).reshape(-1, self.dimension)
        return current.T, None if drawn else scaled.case.times[0]

    def _first(self) -> Profile:
        return self.profile(self.medium.scaled.times[:1])

    def _density_at(self, points: Array, profile: Profile) -> Array:
        domain, values = self.space.domain, np.zeros(len(points))
        point, cell, reference = locate(domain, self._scaled_points(points))
        densities = Densities(domain.cells, cell, reference[:, None])
        values[point] = densities.of(profile, self.space.basis(reference))[:, 0]
        return domain.total(values) / self._volume_unit

    def exit_time(self, points: Array, state: int | None = None) -> Array:
        """Return the mean exit time from each point, and warn of points in a frozen zone."""
        scaled, places = self.space.domain.scaled, self._scaled_points(points)
        times = (self.finer_exit_times or self.exit_times).at(places, state)
        is_frozen = np.linalg.norm(places - scaled.centre, axis=1) < self.medium.frozen_radius
        if np.isfinite(times[is_frozen]).any():
            radius = self.medium.frozen_radius * scaled.case.box.length_scale
            warn_the_caller(
                f"Within {radius:.6g} of the cloak's centre the elements freeze the medium, so "
                "exit_time_error does not cover those points. Take points further out, or lower "
                "fem.tolerance."
            )
        return times * scaled.case.box.time_scale

    def _steady(self) -> Profile | None:
        """Return the steady density in the case's unit of time, or NaN with a temporary trap."""
        steady = self.steady_profile(self.space.domain.scaled.case.box.time_scale)
        return np.nan * steady if steady and self.medium.trap.is_temporary else steady

    def _required_steady(self) -> Profile:
        if steady := self._steady():
            return steady
        raise InputError("This case has no steady state. Ask for a time instead.")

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
        count, states = len(scaled.times), len(scaled.case.states)
        room = _DRAWN_VALUES / (domain.cell_count * max(count * (1 + states), 4))
        finest = (12, 6, 2)[scaled.dimension - 1]
        divisions = int(np.clip(room ** (1 / scaled.dimension), 1, finest))
        reference, pieces = subdivision(scaled.dimension, divisions)
        basis, steady = self.space.basis(reference), self._steady()
        densities = Densities(domain.cells, slice(None), reference)
        profiles = [*self._with_each_state(scaled.times), steady or Profile(())]
        rows = [densities.of(profile, basis) / self._volume_unit for profile in profiles]
        rows.append(self._drawn_exit_times(reference) * scaled.case.box.time_scale)
        current, current_time = self._drawn_current(reference, steady)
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
        ends = np.cumsum([count, states * count, 2])
        density, by_state, (in_the_end, exit_time), by_axis = np.split(values, ends)
        return DensityField(
            *(points, cells, density, exit_time, scaled.case.times),
            steady=in_the_end if steady else None,
            current=by_axis.T,
            current_time=current_time,
            state_density=by_state.reshape(states, count, -1) if states else None,
        )

    def _with_each_state(self, times: Array) -> list[Profile]:
        """Return the density of all states at each time, and then that of each at each time."""
        profiles = [self.profile(time) for time in times[:, None]]
        states = [None, *range(len(self.medium.scaled.case.states))]
        return [profile.of_state(state) for state in states for profile in profiles]

    def occupancy(self) -> Occupancy:
        """Return where the particles are, at the compared times and integrated over time."""
        domain, case = self.space.domain, self.space.domain.scaled.case
        integrals, totals = self.integral_profiles()
        profiles = self._with_each_state(domain.scaled.times[compared_stages(case)]) + integrals
        at_rest = masses_on_source(profiles, self.reading.source_positions)
        masses = point_masses(self.space, self._density_in_cells(profiles), at_rest)
        return on_root(domain.comm, lambda: Occupancy.of(case, masses, totals))

    def to_dolfinx(self, time: float) -> Any:
        """Return P at one time as a DOLFINx ``Function`` with true coordinates."""
        profile = self.profile(self._scaled_time(time))
        return density_function(self.space, self._density_in_cells([profile]))

    def _density_in_cells(self, profiles: list[Profile]) -> Density:
        """Return a function that gives P, in units of L, for each profile. Not collective."""

        def density(cells: Counts, reference: Array) -> Array:
            densities = Densities(self.space.domain.cells, cells, reference)
            basis = self.space.basis(reference)
            return np.array([densities.of(profile, basis) for profile in profiles])

        return density

    @property
    def _volume_unit(self) -> float:
        box = self.space.domain.scaled.case.box
        return box.length_scale**box.volume_dimension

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
