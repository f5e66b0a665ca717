"""Read the signals of the probes from a solution, at any times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.algebra.system import ProbeRows
from fpcloak.fem.readout.arrival_curves import allowed_in_curves, tabulated
from fpcloak.fem.readout.permeation import mass_scale
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.model.scaled import ScaledCase

# Signals that have not settled after so many doublings of the time are left open.
_MOST_DOUBLINGS = 64


@dataclass(frozen=True, eq=False)
class Signals:
    """The signals of one solve. Arrays are [time][probe], at times in L²/D0."""

    evolution: Evolution
    rows: ProbeRows
    scaled: ScaledCase

    def at(self, times: Array) -> Array:
        found = self.evolution.signals(times) * self.rows.units
        if np.any(self.rows.in_trap):
            found = found + self.evolution.outflow(times)[:, -1:] * self.rows.in_trap
        return found

    def rates(self, times: Array) -> Array:
        found = self.evolution.signals(times, derivative=1) * self.rows.units
        if np.any(self.rows.in_trap):
            found = found + self.evolution.outflow_rate(times)[:, -1:] * self.rows.in_trap
        return found

    def by_name(self, values: Array) -> dict[str, Array]:
        """Return the columns of an array […][probe], by the probes' names."""
        return dict(zip(self.scaled.case.probe_names, values.T, strict=True))

    @cached_property
    def scales(self) -> Array:
        """The value against which each probe's errors are measured: about its largest."""
        times = np.geomspace(self.evolution.earliest, self.scaled.times[-1], 40)
        least = self.rows.units * mass_scale(self.evolution, self.scaled)
        return np.maximum(np.abs(self.at(times)).max(axis=0), least)

    @cached_property
    def curves(self) -> tuple[ArrivalCurves, float]:
        """Each signal against time, and the relative error of interpolating it."""
        allowed, unit = allowed_in_curves(self.scaled), self.scaled.case.box.time_scale
        last, settled = self._end(allowed)
        times, values, rates, error = tabulated(
            self.at, self.rates, self.evolution.earliest, last, allowed, self._sizes
        )
        start = {name: float(value) for name, value in self.by_name(self.rows.starts).items()}
        by_name = self.by_name(values), self.by_name(rates / unit)
        return ArrivalCurves(times * unit, *by_name, settled, start=start), error + allowed / 10

    def _sizes(self, times: Array) -> Array:
        """Return the scales, or the signals where a reservoir has raised them above those."""
        return np.maximum(np.abs(self.at(times)), self.scales)

    def _end(self, allowed: float) -> tuple[float, bool]:
        """Return a time from which on the signals stay as they are, and whether there is one."""
        first = max(float(self.scaled.times[-1]), self.scaled.diffusion_time)
        times = first * 2.0 ** np.arange(_MOST_DOUBLINGS)
        left = np.abs(self.at(times) - self.evolution.final_signals * self.rows.units)
        is_settled = (left <= allowed / 10 * self._sizes(times)).all(axis=1)
        if np.any(self.rows.in_trap) or not is_settled[-1]:
            return first, False
        return float(times[np.flatnonzero(~is_settled).max(initial=-1) + 1]), True

    def changes(self, other: "Signals") -> Array:
        """Return each signal's largest relative difference from another solve's."""
        times = np.r_[self.curves[0].times / self.scaled.case.box.time_scale, self.scaled.times]
        changes = np.abs(self.at(times) - other.at(times)) / self._sizes(times)
        return changes.max(axis=0)
