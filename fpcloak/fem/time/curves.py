"""Tabulate the arrivals, the signals and the states of a case that changes in time."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.in_time.outcome import KEEPS_CHANGING, NOT_ASKED
from fpcloak.fem.algebra.in_time.periodic import PeriodicPiece
from fpcloak.fem.algebra.in_time.pieces import EmptyPiece
from fpcloak.fem.algebra.in_time.piecewise import PiecewiseEvolution
from fpcloak.fem.readout.arrival_curves import (
    KINK,
    OfTime,
    allowed_in_curves,
    end_of_curves,
    refined,
)
from fpcloak.fem.readout.permeation import amount_scales, mass_scale
from fpcloak.fem.readout.signals import Signals
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.model.scaled import ScaledCase

# So many times are spent on following each period: up to the last output time, and after it.
_MOST_UP_TO_THE_LATEST, _MOST_AFTERWARDS = 60_000, 6_000
_PERIODS_PER_DECADE, _MOST_DOUBLINGS = 100, 64
# Where a curve starts as a square root, it gets so many times, from this part of the gap on.
_IN_AN_ONSET, _FIRST_IN_AN_ONSET = 42, 1e-6


@dataclass(frozen=True, eq=False)
class TimedCurves:
    """This tabulates whatever is read from an evolution, with a kink at each sudden change."""

    evolution: PiecewiseEvolution
    scaled: ScaledCase

    def arrivals(self) -> tuple[ArrivalCurves, float]:
        """Return each sink's arrival curve, and the relative error of interpolating it."""
        evolution, (last, settled) = self.evolution, self._end
        times, values, rates, error = self.tabulated(
            evolution.absorbed, evolution.absorption_rate, self._amounts, last
        )
        if evolution.is_fed and settled:
            rates[-1] = evolution.steady_fluxes  # at which the curves go on
        by_name = self._by_name(self.scaled.case.sinks, times, values, rates)
        return ArrivalCurves(*by_name, settled, fed=evolution.is_fed), error

    def states(self) -> ArrivalCurves | None:
        """Return the mass in each state against time, or None if there are no states."""
        case, evolution = self.scaled.case, self.evolution
        if not (names := case.state_names):
            return None

        def masses(times: Array, derivative: int = 0) -> Array:
            return evolution.masses(times, derivative)[:, -len(names) :]

        start = dict.fromkeys(names, 0.0) | {
            names[case.timetable.start_state]: self.scaled.start_mass
        }
        return self.of_readings(names, masses, partial(masses, derivative=1), self._amounts, start)[
            0
        ]

    def of_readings(
        self,
        names: tuple[str, ...] | list[str],
        values_at: OfTime,
        rates_at: OfTime,
        sizes: OfTime,
        start: dict[str, float],
    ) -> tuple[ArrivalCurves, float]:
        """Return the curves of some readings of u until they settle, and their relative error."""
        (last, settled), allowed = self._end, allowed_in_curves(self.scaled)
        if constant := self.evolution.last_constant:
            later = constant.start + (last - constant.start) * 2.0 ** np.arange(_MOST_DOUBLINGS)
            values = values_at(later)
            moves = (np.abs(values - values[-1]) > allowed / 10 * sizes(later)).any(axis=1)
            settled = not moves[-2]
            last = float(later[np.flatnonzero(moves).max(initial=-1) + 1]) if settled else last
        elif self.evolution.is_fed or self._left_at(last) > allowed:
            settled = False
        *table, error = self.tabulated(values_at, rates_at, sizes, last)
        return ArrivalCurves(
            *self._by_name(names, *table), settled, start=start
        ), error + allowed / 10

    def tabulated(
        self, values_at: OfTime, rates_at: OfTime, sizes: OfTime, last: float
    ) -> tuple[Array, Array, Array, float]:
        """Return times up to the ``last``, the values and the rates at them, and their error."""
        followed = min(last, self._followed)
        times, values, rates, error = refined(
            values_at, rates_at, self._first_times(followed), allowed_in_curves(self.scaled), sizes
        )
        if followed == last or not (period := self.evolution.schedule.period):
            return times, values, rates, error
        count = math.ceil(_PERIODS_PER_DECADE * math.log10(last / followed)) + 1
        later = np.geomspace(followed * (1 + KINK), last, count)
        later[1:-1] = period * np.rint(later[1:-1] / period)
        later = np.unique(later[later > followed])
        mean_rates = (values_at(later + period) - values_at(later - period)) / (2 * period)
        return np.r_[times, later], np.r_[values, values_at(later)], np.r_[rates, mean_rates], error

    def _first_times(self, last: float) -> Array:
        """Return the times from which a table is refined: twice each kink, and many after some."""
        evolution, period = self.evolution, self.evolution.schedule.period
        if last <= evolution.earliest:
            return np.array([last])
        turns = period * np.arange(math.ceil(last / period)) if period else np.zeros(1)
        kinks = np.add.outer(turns, [start for start, _ in evolution.marching.sudden]).ravel()
        kinks = np.r_[kinks, [p.start for p in evolution.pieces if isinstance(p, EmptyPiece)]]
        times = [evolution.knots(last), kinks * (1 + KINK), [evolution.earliest]]
        for onset in evolution.onsets:
            elapsed = onset.gap * np.geomspace(_FIRST_IN_AN_ONSET, 1, _IN_AN_ONSET)
            times.append(np.add.outer(turns + onset.start % (period or math.inf), elapsed).ravel())
        found = np.unique(np.concatenate(times))
        found = found[(found >= evolution.earliest) & (found <= last)]
        return found[np.r_[True, np.diff(found) > KINK / 2 * found[1:]]]

    @cached_property
    def _followed(self) -> float:
        """The time up to which a table can follow every period."""
        piece = self.evolution.pieces[0]
        if not isinstance(piece, PeriodicPiece):
            return math.inf
        followed = piece.period * max(_MOST_UP_TO_THE_LATEST // self._times_in_a_period, 2)
        return max(followed, self.evolution.earliest)

    @cached_property
    def _times_in_a_period(self) -> int:
        evolution = self.evolution
        knots = evolution.knots(evolution.schedule.period or math.inf)
        return len(knots) + len(evolution.marching.sudden) + len(evolution.onsets) * _IN_AN_ONSET

    @cached_property
    def _end(self) -> tuple[float, bool]:
        """The last time of the arrival curves, and whether they have settled by then."""
        evolution, outcome = self.evolution, self.evolution.outcome
        latest, last = max(evolution.latest, 2 * evolution.earliest), evolution.pieces[-1]
        if outcome.unknown:
            return latest, False
        if constant := evolution.last_constant:
            allowed = min(allowed_in_curves(self.scaled), 1e-9) * mass_scale(evolution, self.scaled)
            elapsed, settled = end_of_curves(constant.evolution, self.scaled, allowed)
            return constant.start + elapsed, settled
        if isinstance(last, EmptyPiece):
            return max(last.start * (1 + 2 * KINK), latest), True
        if not isinstance(last, PeriodicPiece):
            return max(outcome.end, latest), True
        reach = latest + last.period * max(_MOST_AFTERWARDS // self._times_in_a_period, 1)
        times = np.linspace(latest, max(min(reach, self._followed), latest), 33)
        if evolution.is_fed:  # they swing for ever, so show one late period if that is near
            return float(min(times[-1], max(outcome.end / 4, latest) + last.period)), False
        to_come = np.abs(evolution.absorbed(times) - evolution.sink_moments[0]).sum(axis=1)
        has_ended = to_come < min(allowed_in_curves(self.scaled), 1e-9) + 1e-11
        return float(times[has_ended.argmax() if has_ended[-1] else -1]), bool(has_ended[-1])

    def _left_at(self, time: float) -> float:
        return abs(self.evolution.masses(np.array([time]))[0, 0])

    def _amounts(self, times: Array) -> Array:
        return amount_scales(self.evolution, self.scaled, times)[:, None]

    def _by_name(
        self, names: tuple[str, ...] | list[str], times: Array, values: Array, rates: Array
    ) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        unit = self.scaled.case.box.time_scale
        by_name = [dict(zip(names, each.T, strict=True)) for each in (values, rates / unit)]
        return times * unit, by_name[0], by_name[1]

    def caveats(self) -> list[str]:
        """Return warnings about what is absent, or is not followed through every period."""
        case, unknown, found = self.scaled.case, self.evolution.outcome.unknown, []
        if unknown and unknown != NOT_ASKED and case.sinks:
            absent = "steady fluxes and time lags" if case.is_fed else "final shares and mean times"
            remedy = ""
            if unknown.startswith(KEEPS_CHANGING):
                remedy = " If it repeats, give dynamics.period. If it ends, add a last [[stage]]."
            found.append(f"There are no {absent}, since {unknown}.{remedy}")
        if self._followed < self._end[0]:
            found.append(
                f"After t = {self._followed * case.box.time_scale:.3g}, absorbed_at, rate_at and "
                "signal_at leave out the ripple within each period, which error_estimate does not "
                "cover. The values at output.times have it."
            )
        return found


@dataclass(frozen=True, eq=False)
class TimedSignals(Signals):
    """These are the signals of a case that changes in time."""

    evolution: PiecewiseEvolution  # type: ignore[assignment]

    @cached_property
    def curves(self) -> tuple[ArrivalCurves, float]:
        start = {name: float(value) for name, value in self.by_name(self.rows.starts).items()}
        tables, names = TimedCurves(self.evolution, self.scaled), self.scaled.case.probe_names
        return tables.of_readings(names, self.at, self.rates, self._sizes, start)
