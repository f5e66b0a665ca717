"""Combine the two schemes into their means, with errors from the gaps between them."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.fem.image.bins import binned, binning_error
from fpcloak.fem.image.bracket import Bracket, above_geometric_mean
from fpcloak.fem.image.evolved import EvolvedNetwork
from fpcloak.fem.image.grid_fields import LEAST_ERROR, GridFields, Reading, at_time
from fpcloak.fem.image.grid_permeation import GridPermeation
from fpcloak.fem.image.grid_probes import GridProbes
from fpcloak.fem.image.grid_states import has_even_rates
from fpcloak.fem.image.network import GridBlock
from fpcloak.fem.readout.arrival_curves import curves_of
from fpcloak.fem.readout.fractions import passage_of
from fpcloak.fem.readout.permeation import amount_scales
from fpcloak.fem.readout.signals import Signals
from fpcloak.fem.readout.state_masses import state_curves
from fpcloak.fem.time.curves import TimedCurves, TimedSignals
from fpcloak.model.answers.passage import Passage
from fpcloak.model.answers.permeation import Permeation
from fpcloak.model.answers.solutions import FemSolution

# Errors that need u itself are found at every so many of the curves' times, but no more often.
_TIMES_APART, _MOST_LOOKS = 8, 500
# A smaller share, in tolerances, is within the iterations' error and has no mean time.
_LEAST_SHARE = 1e-4
# An arrival by time t has crossed at most about this many lengths √(Dt).
_MOST_LENGTHS = 5.0
# By dimension. One bin of Π rests on a few pores, and in 3D a finer grid is seldom within reach.
_TOLERANCES_IN_A_BIN = {2: 1, 3: 3}
# The error of the exit time at a point, in gaps between the schemes' means over its cell.
_OF_A_POINT = 1.0


class GridSolution:
    """A grid solution holds the two schemes' joint ``solution``, which lacks only its fields.

    Making one is collective.
    """

    def __init__(self, fields: GridFields, bracket: Bracket, probes: GridProbes | None) -> None:
        self.fields, self.scaled, self.case = fields, fields.scaled, fields.scaled.case
        self.draining, self._mean = fields.draining, fields.mean
        self._amount = float(amount_scales(self._mean, self.scaled, self.scaled.times).max())
        self._gap = self._gap_in_exit_times()
        self._of_whole, self._of_sink, self._of_bin = bracket.shares(self._gap, fields.slab.cuts)
        # The largest error of some results relative to their size, by what a warning calls them.
        self._relative: dict[str, float] = {}
        mean: Any = self._mean
        self.tables = TimedCurves(mean, self.scaled) if fields.is_timed else None
        kind = TimedSignals if fields.is_timed else Signals
        self.signals = kind(mean, probes.rows, self.scaled) if probes else None
        self.solution = self._solution()
        if np.isnan(mean.sink_moments).any():  # a caveat of the tables says why
            self.solution = self._without_an_outcome()
        else:
            self.solution = self._with_permeation() if self.case.is_fed else self._with_passages()
        if probes:
            self.solution = self._with_signals(probes)
        if not math.isfinite(self.solution.error_estimate):
            raise ComputationError("The solution on the image is not finite. Try milder labels.")

    @property
    def excess(self) -> float:
        """Return the largest ratio of an error to what the tolerance allows it."""
        of_bins = self.solution.error_estimate / _TOLERANCES_IN_A_BIN[self.scaled.dimension]
        of_amounts = max(of_bins, self.solution.fraction_error or 0.0) / self._amount
        return max([of_amounts, *self._relative.values()]) / (self.case.fem.tolerance or 0.0)

    @property
    def shortfall(self) -> str:
        """Return the errors in words, for a warning that the tolerance was missed."""
        others = (f"the relative one of {name} is {e:.1e}" for name, e in self._relative.items())
        share = " of the amount" * (self.case.amount_unit != 1 or self.case.is_fed)
        error = self.solution.error_estimate / self._amount
        return ", and ".join([f"the estimated error is {error:.1e}{share}", *others])

    def _solution(self) -> FemSolution:
        """Return the means of the two schemes' amounts, with their error estimates."""
        times, unit, mean = self.scaled.times, self.case.box.time_scale, self._mean
        tables = self.tables
        curves, of_interpolation = tables.arrivals() if tables else curves_of(mean, self.scaled)
        curve_error = self._error_of_curves(curves.times / unit) + of_interpolation * self._amount
        faces = self.fields.on_bottom(times)
        along_x = faces if faces.ndim == 3 else faces.mean(axis=3)
        everyone = [scheme for pair in self.fields.pairs for scheme in pair]
        return FemSolution(
            amount=self._amount,
            arrival_map=self._possible("bottom", binned(faces.mean(axis=0), self.case.bins)),
            absorbed_by_wall={
                sink: self._possible(sink, taken)
                for sink, taken in zip(self.case.sinks, mean.absorbed(times).T, strict=True)
            },
            rate_by_wall=dict(
                zip(self.case.sinks, mean.absorption_rate(times).T / unit, strict=True)
            ),
            state_curves=tables.states() if tables else state_curves(mean, self.scaled),
            curves=replace(
                curves, absorbed={n: self._possible(n, each) for n, each in curves.absorbed.items()}
            ),
            trapped=np.zeros(len(times)),
            in_core=np.zeros(len(times)),
            remaining=mean.masses(times)[:, 0],
            in_state=dict(zip(self.case.state_names, mean.masses(times).T[1:], strict=True)),
            ever_absorbed=float(mean.sink_moments[0].sum()),
            mean_arrival_time=None,
            error_estimate=max(curve_error, self._error_of_bins(along_x)),
            fraction_error=curve_error,
            arrival_map_error=self._error_of_bins(faces),
            density_error=np.array([self._density_error(time) for time in times]),
            unknowns=sum(scheme.unknowns for scheme in everyone),
            degree=1,
            krylov_size=max(scheme.directions for scheme in everyone),
            factorisations=sum(scheme.evolution.poles for scheme in everyone),
            seconds=0.0,
            cuts=tuple(self.fields.slab.cuts.tolist()),
        )

    def _possible(self, sink: str, amounts: Array) -> Array:
        """Return a sink's amounts with 0 for any below that, unless it is a reservoir."""
        return amounts if sink in self.case.reservoirs else np.maximum(amounts, 0)

    def _without_an_outcome(self) -> FemSolution:
        """Return the solution of a medium whose changes leave unknown what happens in the end."""
        sinks, solution = self.case.sinks, replace(self.solution, ever_absorbed=None)
        if self.case.is_fed:
            return replace(solution, permeation=dict.fromkeys(sinks, Permeation(None, None, None)))
        return replace(solution, passage=dict.fromkeys(sinks, Passage(None, None, None)))

    def _with_passages(self) -> FemSolution:
        """Return the solution with the shares and times of a single pulse."""
        moments = np.array([scheme.evolution.sink_moments for scheme in self.draining])
        passage = {sink: self._passage(moments[..., n]) for n, sink in enumerate(self.case.sinks)}
        # Each counts by the root of its share.
        errors = [
            (each.mean_time_error or 0) / each.mean_time * (each.share or 0) ** 0.5
            for each in passage.values()
            if each.mean_time
        ]
        self._relative["a mean time"] = max(errors, default=0.0)
        overall = self._passage(moments.sum(axis=2))
        time = overall.mean_time / self.case.box.time_scale if overall.mean_time else np.inf
        return replace(
            self.solution,
            passage=passage,
            ever_absorbed=overall.share or 0.0,
            mean_arrival_time=overall.mean_time,
            steady_error=self._steady_error(self._dispersion(time)),
        )

    def _with_permeation(self) -> FemSolution:
        """Return the solution with the steady fluxes and time lags that reservoirs set up."""
        found = GridPermeation(self.fields, (self._of_whole, self._of_sink), self._gap)
        self._relative["a steady flux or a time lag"] = found.worst
        steady_error = self._steady_error(found.dispersion)
        return replace(self.solution, permeation=found.by_sink, steady_error=steady_error)

    def _with_signals(self, probes: GridProbes) -> FemSolution:
        """Return the solution with the signals of its probes."""
        signals = self.signals
        assert signals
        of_grid, of_sampling = probes.errors(signals, self.fields)
        relative = of_grid / signals.scales + self._solver_error / self._amount + signals.curves[1]
        self._relative["a probe's signal"] = float(relative.max())
        errors = relative * signals.scales + of_sampling
        return replace(
            self.solution,
            signals=signals.by_name(signals.at(self.scaled.times)),
            signal_curves=signals.curves[0],
            signal_error=dict(zip(self.case.probe_names, errors.tolist(), strict=True)),
        )

    @cached_property
    def _solver_error(self) -> float:
        """Return the Krylov spaces' error, plus the most mass that is missing at an output time."""
        missing = self._mean.imbalance(self.scaled.times)
        return float(self._mean.error + missing + self.fields.rounding * self._amount)

    def _from_gaps(self, share: float, means: Array, gaps: Array) -> Array:
        """Return the errors of some amounts, whose gaps only a reservoir can make very wide."""
        return share * np.abs(gaps) + self.case.is_fed * above_geometric_mean(means, gaps)

    def _error_of_curves(self, times: Array) -> float:
        """Return the largest error of the sinks' amounts, from the curves' times.

        Reservoirs let the amounts grow without end, so there it ends at the last output time.
        """
        if self.case.is_fed:
            times = np.r_[times[times < self.scaled.times[-1]], self.scaled.times[-1]]
        gaps = self.fields.gap.absorbed(times)
        of_gaps = self._from_gaps(self._of_sink, self._mean.absorbed(times), gaps)
        of_grid = np.maximum(
            of_gaps.max(axis=1, initial=0), self._of_sink * np.abs(gaps.sum(axis=1))
        )
        some = np.r_[times[: -1 : max(_TIMES_APART, len(times) // _MOST_LOOKS)], times[-1]]
        shared = np.interp(times, some, [self._outflow_dispersion(t) for t in some])
        return max(float((of_grid + shared).max()), self._error_of_states()) + self._solver_error

    def _error_of_states(self) -> float:
        """Return the largest error of the amount in a state, at an output time."""
        if not self.case.states:
            return 0.0
        times, is_even = self.scaled.times, has_even_rates(self.case)
        gaps = np.abs(self.fields.gap.masses(times)[:, 1:]).max(axis=1)
        # Unless the rates vary, a state's amount depends on the grid only through the sinks.
        dispersion = self._outflow_dispersion if is_even else self._dispersion
        return float((self._of_bin * gaps + [dispersion(time) for time in times]).max())

    def _error_of_bins(self, faces: Array) -> float:
        """Return the largest error of Π in a bin, given Π on the faces as [scheme][time][x][z]."""
        bins, count = self.case.bins, len(self.scaled.times)
        values = np.array([binned(each, bins).reshape(count, -1) for each in faces])
        within_faces = binning_error(faces.mean(axis=0), bins).reshape(count, -1)
        peaks = np.abs(values.mean(axis=0)).max(axis=1)
        of_gaps = self._from_gaps(self._of_bin, values.mean(axis=0), values[1] - values[0])
        of_grid = (of_gaps + within_faces).max(axis=1)
        masses = amount_scales(self._mean, self.scaled, self.scaled.times)
        dispersion = np.array([self._dispersion(t) for t in self.scaled.times]) / masses
        of_grid += peaks * dispersion * np.where(peaks < masses / _MOST_LENGTHS, _MOST_LENGTHS, 1)
        return float(of_grid.max() + self._solver_error * max(peaks.max() / self._amount, 1))

    def _passage(self, moments: Array) -> Passage:
        """Return a share, mean time and variance with their errors, from moments [scheme][k].

        Times take the geometric mean of the two schemes, as conductances do.
        """
        least, unit = _LEAST_SHARE * (self.case.fem.tolerance or 0), self.case.box.time_scale
        one, other = (passage_of(each, least, unit) for each in moments)
        shares = np.maximum(moments[:, 0], 0)
        share, times = float(shares.mean()), (one.mean_time, other.mean_time)
        mean = math.sqrt((times[0] or 0) * (times[1] or 0))
        variance = math.sqrt((one.variance or 0) * (other.variance or 0))
        missing = self._mean.imbalance(np.empty(0)) + self.fields.rounding
        missing += self.fields.is_timed * self._solver_error  # the spans carry theirs onwards
        share_error = self._of_sink * np.ptp(shares) + missing + self._outflow_dispersion(np.inf)
        if not variance:
            return Passage(share, None, None, share_error=float(share_error))
        # One sink's gap may vanish by chance, which that of the exit times cannot.
        is_alone = share > 0.999 * self._mean.sink_moments[0].sum()
        factor, rest = self._of_whole if is_alone else self._of_sink, missing / share
        rest += self._dispersion(mean / unit)
        ends = np.array([[each.mean_time, each.variance] for each in (one, other)], dtype=float)
        gaps, powers = np.abs(np.log(ends[0] / ends[1])), np.array([1, 2])
        errors = np.expm1(factor * np.maximum(gaps, self._gap * powers)) + rest * powers
        return Passage(
            share,
            mean,
            variance,
            share_error=float(share_error),
            mean_time_error=float(errors[0] * mean),
            variance_error=float(errors[1] * variance),
        )

    def _gap_in_exit_times(self) -> float:
        """Return |ln| of the ratio between the two schemes' ∫w τ, where τ is the exit time.

        That integral is an energy, so its true value lies between theirs. A medium that changes in
        time has none, so there the largest gap in an amount stands for it.
        """
        if self.fields.is_timed:
            times = self.draining[1].evolution.knots(self.scaled.times[-1])[1:]  # type: ignore[attr-defined]
            gaps, means = (np.abs(each.absorbed(times)) for each in (self.fields.gap, self._mean))
            return float(gaps.max(initial=0) / max(means.max(initial=0), _LEAST_SHARE))
        blocks = (self.fields.exit_times(None, np.nan_to_num)(each)[0] for each in self.draining)
        one, other = (self.fields.slab.total(b.network.capacity @ b.u) for b in blocks)
        return abs(math.log(one / other)) if one > 0 < other else 0.0

    def _dispersion(self, time: float) -> float:
        """Estimate the mass in pores that drain which both schemes may misplace by this time."""
        return self.fields.gauges[0].dispersion(time)[0]

    def _outflow_dispersion(self, time: float) -> float:
        """Estimate the error in the outflow that both schemes share by about this time.

        It is small while little has reached a boundary.
        """
        scheme, boundaries = self.fields.gauges[0], len(self.case.sinks) - self.case.decays
        if self.case.is_fed:  # all has come through a boundary
            return self._dispersion(time)
        arrived = scheme.arrived(time)[:boundaries].sum()
        return self._dispersion(time) * min(_MOST_LENGTHS * abs(float(arrived)), 1.0)

    def exit_time_error(self) -> tuple[float | None, float]:
        """Return the largest error of the exit time at any point, and the longest exit time.

        Both are in the case's units, and the error is None if nothing leaves. Collective.
        """
        slab, unit = self.fields.slab, self.case.box.time_scale
        if self.fields.is_timed:
            return None, 0.0
        by_cells, by_vertices = self.draining
        own, bends = np.zeros(3), by_cells.split(by_cells.exit_time_bends())
        for *blocks, bend in zip(
            by_cells.exit_times(), by_vertices.exit_times(), bends, strict=True
        ):
            active = bend.network.slab.active
            one, other = (block.network.cell_means(block.u)[active] for block in blocks)
            errors, leaves = _OF_A_POINT * np.abs(other - one) + bend.u, np.isfinite(one + other)
            found = (each.max(initial=0, where=leaves) for each in (errors, (one + other) / 2))
            own = np.maximum(own, [*found, leaves.any()])
        error, longest, any_leaves = np.max(slab.comm.allgather(own), axis=0) * unit
        return float(error + LEAST_ERROR * longest) if any_leaves else None, float(longest)

    def _gap_in_mass(self, reading: Reading) -> tuple[float, float]:
        """Return ∫|ΔP| between the two schemes for a reading, and their mean ∫|P|."""
        slab, masses = self.fields.slab, self.fields.by_scheme(reading) * self.fields.volumes
        sums = [np.abs(masses[1] - masses[0]).sum(), np.abs(masses).sum() / 2]
        gap, whole = slab.total(np.array(sums))
        return gap, whole

    def _density_error(self, time: float) -> float:
        states = range(len(self.case.states) or 1)
        error = 0.5 * sum(self._gap_in_mass(at_time(time, state))[0] for state in states)
        error += self.draining[0].unseen_in_cells(time)
        for scheme in self.fields.gauges:
            changes = (np.abs(u) @ network.capacity for network, u, *_ in scheme.last_change(time))
            error += self.fields.slab.total(sum(changes)) + 2 * scheme.dispersion(time)[0]
        return error

    def _steady_error(self, shared: float) -> float | None:
        """Return the steady state's relative error, from the gap and what the schemes share."""
        if self.fields.why_not_steady:
            return None

        def finite(scheme: EvolvedNetwork) -> list[GridBlock]:  # it is NaN where it grows for ever
            return [block._replace(u=np.nan_to_num(block.u)) for block in scheme.steady()]

        gap, whole = self._gap_in_mass(finite)
        return 0.5 * gap / max(whole, 1e-300) + LEAST_ERROR + shared
