"""Read the fields between moving bounds, each in the box of its own time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.discretisation.profiles import Profile, Weighted
from fpcloak.fem.readout.point_masses import point_masses
from fpcloak.fem.time.moving_bounds import MovingSystems
from fpcloak.fem.time.timed_fields import TimedFields
from fpcloak.model.answers.occupancy import Occupancy, PointMasses, compared_stages
from fpcloak.model.answers.solutions import DensityField

_BOUNDS_MOVE = "box.bounds move"


@dataclass(frozen=True, eq=False)
class MovingFields(TimedFields):
    """These are the fields between moving bounds. Their profiles are carried back to t = 0."""

    systems: MovingSystems = field(kw_only=True)

    _why_not_steady = _BOUNDS_MOVE

    def _snapshot(self, time: Array, u: Array | None = None) -> "_Snapshot":
        """Return the fields at the one time that the array holds, on the mesh of that time."""
        moment, span = self.evolution.moment_at(time.item())
        shown = self._of(moment, span, self.evolution.u(time) if u is None else u)
        frame = self.systems.frames[span.in_case(moment, self._time_unit), span.own]  # type: ignore[attr-defined]
        parts = frame.space, frame.medium, self.sinks, self.evolution, frame, self.unknowns
        return _Snapshot(*parts, systems=self.systems, shown=shown)

    def profile(self, time: Array) -> Profile:
        return self._snapshot(time).carried_back()

    def last_change(self, time: Array) -> Profile:
        return self._snapshot(time, self.evolution.last_change(time)).carried_back()

    def integral_profiles(self) -> tuple[list[Profile], Array]:
        return [], np.empty(0)

    def density(self, points: Array, time: float, state: int | None = None) -> Array:
        snapshot, values = self._snapshot(self._scaled_time(time)), np.zeros(len(points))
        if (inside := snapshot.holds(points)).any():
            values[inside] = snapshot.density(points[inside], time, state)
        return values

    def current(self, points: Array, time: float | None, state: int | None = None) -> Array:
        if time is None:
            return super().current(points, time, state)
        snapshot, values = self._snapshot(self._scaled_time(time)), np.zeros(points.shape)
        if (inside := snapshot.holds(points)).any():
            values[inside] = snapshot.current(points[inside], time, state)
        return values

    def to_dolfinx(self, time: float) -> Any:
        return self._snapshot(self._scaled_time(time)).to_dolfinx(time)

    def sampled(self) -> DensityField | None:
        times = self.medium.scaled.times
        first, *drawn = (self._snapshot(time).sampled() for time in np.r_[0, times][:, None])
        frames: list[Any] = drawn
        states = [each.state_density for each in frames if each.state_density is not None]
        return first and DensityField(
            first.points,
            first.cells,
            np.vstack([each.density for each in frames]),
            times=self.medium.scaled.case.times,
            state_density=np.concatenate(states, axis=1) if states else None,
            points_by_time=np.array([each.points for each in frames]),
        )

    def occupancy(self) -> Occupancy:
        """Return where the particles are, as parts of the way from one bound to the other."""
        case, found = self.medium.scaled.case, []
        times = self.medium.scaled.times[compared_stages(case)]
        for time, is_now in zip(times[:, None], np.eye(len(times)), strict=True):
            own = self._snapshot(time).masses()
            masses = own.masses[:, None] * is_now[:, None]
            found.append((own.points, masses.reshape(-1, len(own.points)), own.replicate))
        points, masses_by_time, replicates = zip(*found, strict=True)
        joined = PointMasses(
            np.vstack(points), np.hstack(masses_by_time), np.concatenate(replicates)
        )
        return Occupancy.of(case, joined, np.empty(0))


@dataclass(frozen=True, eq=False)
class _Snapshot(TimedFields):
    """A snapshot has the one density that is ``shown``, whichever time is asked for."""

    shown: Profile = field(kw_only=True)

    _why_not_steady = _BOUNDS_MOVE

    def profile(self, time: Array) -> Profile:
        return self.shown

    def _scaled_time(self, time: float) -> Array:
        return np.array([time])

    def holds(self, points: Array) -> Any:
        return np.abs(self.medium.scaled.case.box.to_scaled(points)[:, 0]) <= 0.5 + 1e-10

    def masses(self) -> PointMasses:
        profiles = self._with_each_state(np.zeros(1))
        return point_masses(self.space, self._density_in_cells(profiles))

    def carried_back(self) -> Profile:
        first = self.systems.medium.scaled
        parts = (
            p._replace(medium=_CarriedBack(p.medium, self.medium, first)) for p in self.shown.parts
        )
        return Profile(tuple(parts))


@dataclass(frozen=True, eq=False)
class _CarriedBack:
    """This gives a weight on the cells of t = 0, with which each keeps the mass that it has now."""

    medium: Weighted
    frame: Any
    first: Any

    def weights(self, cells: Any, reference: Array) -> Array:
        moved = self.frame.moved(cells)
        now, then = (
            own.volume_factors(reference)
            * scaled.case.box.volume_factor(own.positions(reference) + scaled.centre)
            for own, scaled in ((moved, self.frame.scaled), (cells, self.first))
        )
        return self.medium.weights(moved, reference) * now / then

    def current(self, cells: Any, reference: Array, u: Array, slopes: Array) -> Array:
        return self.medium.current(self.frame.moved(cells), reference, u, slopes)
