"""Solve a case that changes in time on one space, and read its fields."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.algebra.in_time.outcome import KEEPS_CHANGING
from fpcloak.fem.algebra.in_time.pieces import EmptyPiece
from fpcloak.fem.algebra.in_time.piecewise import PiecewiseEvolution, evolve_in_time
from fpcloak.fem.discretisation.profiles import Profile
from fpcloak.fem.readout.exit_times import ExitTimes
from fpcloak.fem.readout.signals import Signals
from fpcloak.fem.readout.solution_fields import MeshFields
from fpcloak.fem.time.curves import TimedCurves, TimedSignals
from fpcloak.fem.time.mesh_systems import MeshSystems
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.model.answers.solutions import DensityField


@dataclass(frozen=True, eq=False)
class TimedFields(MeshFields):
    """These are the fields of a case that changes in time. Every method is collective."""

    evolution: PiecewiseEvolution  # type: ignore[assignment]
    systems: MeshSystems = field(kw_only=True)

    @classmethod
    def solved(
        cls, systems: MeshSystems, tolerance: float, before: MeshFields | None = None
    ) -> "TimedFields":
        """Solve up to the last output time. Fields from ``before`` save most of the assembly."""
        medium, case = systems.medium, systems.case
        if medium.trap.exists:
            raise InputError(
                "Stages and formulas of t cannot be computed beside a ring that traps particles. "
                'Give it a cloak.epsilon above 0, or use dynamics.form = "fick".'
            )
        schedule = systems.schedule()
        like = before.evolution if isinstance(before, TimedFields) else None
        evolution = evolve_in_time(schedule, tolerance, like, krylov_size=case.fem.krylov_size)
        probes, first = evolution.marching.first.probes, systems.first
        parts = systems.space, medium, first.sinks, evolution, first.reading, first.size
        caveats = tuple(TimedCurves(evolution, medium.scaled).caveats())
        return cls(*parts, probes=probes, caveats=caveats, systems=systems)

    def _of(self, time: float, span: Any, u: Array) -> Profile:
        """Return the density of a u of the system at this time [L²/D0] of a scaled span."""
        return self.systems.profile(span.in_case(time, self._time_unit), span.own, u)

    @property
    def _time_unit(self) -> float:
        return self.medium.scaled.case.box.time_scale

    def profile(self, time: Array) -> Profile:
        return self._of(*self.evolution.moment_at(time.item()), self.evolution.u(time))

    def last_change(self, time: Array) -> Profile:
        return self._of(*self.evolution.moment_at(time.item()), self.evolution.last_change(time))

    def _integrals(self, end: float) -> list[Profile]:
        """Return ∫P dt and ∫t P dt up to a time."""
        parts = self.evolution.integrals(end)
        each = [[self._of(time, span, u[order]) for time, span, u in parts] for order in (0, 1)]
        return [
            Profile(tuple(part for one in some for part in one.parts)) + Profile(())
            for some in each
        ]

    def integral_profiles(self) -> tuple[list[Profile], Array]:
        integrals = self._integrals(self.evolution.latest)
        totals = np.maximum(np.abs(self.evolution.integrated_masses(self.evolution.latest)), 1e-300)
        return [
            profile * (1 / total) for profile, total in zip(integrals, totals, strict=True)
        ], totals

    def steady_profile(self, time_scale: float) -> Profile | None:
        if self._why_not_steady:
            return None
        evolution, passed = self.evolution, self._time_spent
        if not (last := evolution.last_constant):
            return time_scale * passed
        final = self._of(last.start, last.span, last.evolution.steady(time_scale))
        if evolution.is_fed:
            return final
        # Where particles stay in the end, the steady state is their final density alone.
        stays = self._of(last.start, last.span, last.evolution.exit_times).parts
        parts = (p._replace(u=np.where(np.isnan(stays[p.state].u), 0, p.u)) for p in passed.parts)
        return final + time_scale * Profile(tuple(parts))

    @cached_property
    def _time_spent(self) -> Profile:
        """∫P dt until all has arrived, or until the medium rests."""
        evolution, last = self.evolution, self.evolution.pieces[-1]
        end = last.start if evolution.last_constant or isinstance(last, EmptyPiece) else None
        end = evolution.outcome.end if end is None else end
        return Profile(()) if evolution.is_fed or not end else self._integrals(end)[0]

    @cached_property
    def _why_not_steady(self) -> str | None:
        evolution, outcome = self.evolution, self.evolution.outcome
        if outcome.unknown or not evolution.schedule.period:
            return outcome.unknown
        left = evolution.masses(np.array([outcome.end]))[0, 0]
        return KEEPS_CHANGING if evolution.is_fed or left > evolution.marching.tolerance else None

    def _required_steady(self) -> Profile:
        if reason := self._why_not_steady:
            raise InputError(f"There is no steady state, since {reason}. Ask for a time instead.")
        return super()._required_steady()

    @cached_property
    def exit_times(self) -> ExitTimes:
        shape = self.medium.scaled.case.timetable.state_count, *self.space.cell_dofs.shape
        return ExitTimes(self.space, np.full(shape, np.nan))

    def exit_time(self, points: Array, state: int | None = None) -> Array:
        raise InputError(
            "A medium that changes in time has no field of exit times, since those depend on when "
            "a particle starts. Put a point source there, and read mean_arrival_time."
        )

    def sampled(self) -> DensityField | None:
        drawn = super().sampled()
        return drawn and replace(drawn, exit_time=None)

    @cached_property
    def tables(self) -> TimedCurves:
        return TimedCurves(self.evolution, self.medium.scaled)

    @cached_property
    def signals(self) -> Signals | None:
        return (
            TimedSignals(self.evolution, self.probes, self.medium.scaled) if self.probes else None
        )

    def curves(self) -> tuple[ArrivalCurves, float]:
        return self.tables.arrivals()

    def state_curves(self) -> ArrivalCurves | None:
        return self.tables.states()
