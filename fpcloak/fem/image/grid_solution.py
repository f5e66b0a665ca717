"""Combine the two schemes into their means, with errors from the gaps between them."""

import math
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.fem.image.bins import binned, binning_error
from fpcloak.fem.image.bracket import Bracket
from fpcloak.fem.image.evolved import EvolvedNetwork
from fpcloak.fem.image.grid_fields import GridFields, State
from fpcloak.fem.readout.arrival_curves import end_of_curves
from fpcloak.fem.readout.fractions import passage_of
from fpcloak.model.answers.passage import ArrivalCurves, Passage
from fpcloak.model.answers.solutions import FemSolution

_TIMES_PER_DECADE = 32
# A smaller share, in tolerances, is within the iterations' error and has no mean time.
_LEAST_SHARE = 1e-4
# An arrival by time t has crossed at most about this many lengths √(Dt).
_MOST_LENGTHS = 5.0
# What the penalty and interpolation between the curves' times may leave.
_LEAST_ERROR = 1e-6
# By dimension. One bin of Π rests on a few pores, and in 3D a finer grid is seldom within reach.
_TOLERANCES_IN_A_BIN = {2: 1, 3: 3}
# The error of the exit time at a point, in gaps between the schemes' means over its cell.
_OF_A_POINT = 1.0
# A chord misses a parabola by h²/8, and a cell's mean is not its middle.
_BEND = 4.0


class GridSolution:
    """A grid solution holds the two schemes' joint ``solution``, which lacks only its fields.

    Making one is collective.
    """

    def __init__(self, fields: GridFields, bracket: Bracket) -> None:
        self.fields, self.scaled, self.case = fields, fields.scaled, fields.scaled.case
        self.draining, self._evolutions = fields.draining, [e.evolution for e in fields.draining]
        self._moments = np.array([evolution.sink_moments for evolution in self._evolutions])
        self._gap = self._gap_in_exit_times()
        self._of_whole, self._of_sink, self._of_bin = bracket.shares(self._gap, fields.slab.cuts)
        self.solution = self._solution()
        if not math.isfinite(self.solution.error_estimate):
            raise ComputationError("The solution on the image is not finite. Try milder labels.")

    @property
    def _mean_time_error(self) -> float:
        """Return the largest relative error of a sink's mean time, times the root of its share."""
        passages = [each for each in self.solution.passage.values() if each.mean_time]
        errors = [
            (p.mean_time_error or 0) / (p.mean_time or 1) * (p.share or 0) ** 0.5 for p in passages
        ]
        return max(errors, default=0.0)

    @property
    def excess(self) -> float:
        """Return the largest ratio of an error to what the tolerance allows it."""
        of_bins = self.solution.error_estimate / _TOLERANCES_IN_A_BIN[self.scaled.dimension]
        worst = max(of_bins, self.solution.fraction_error or 0.0, self._mean_time_error)
        return worst / (self.case.fem.tolerance or 0.0)

    @property
    def shortfall(self) -> str:
        """Return the errors in words, for a warning that the tolerance was missed."""
        return (
            f"the estimated error is {self.solution.error_estimate:.1e}, and the relative one of a "
            f"mean time is {self._mean_time_error:.1e}"
        )

    def _solution(self) -> FemSolution:
        """Return the means of the two schemes' results, with their error estimates."""
        times, unit, sinks = self.scaled.times, self.case.box.time_scale, self.case.sinks
        curves, curve_error = self._curves()
        absorbed = np.maximum(self._absorbed(times).mean(axis=0), 0)
        faces = self.fields.on_bottom(times)
        along_x = faces if faces.ndim == 3 else faces.mean(axis=3)
        overall = self._passage(self._moments.sum(axis=2))
        everyone = [scheme for pair in self.fields.pairs for scheme in pair]
        return FemSolution(
            arrival_map=np.maximum(binned(faces.mean(axis=0), self.case.bins), 0),
            absorbed_by_wall=dict(zip(sinks, absorbed.T, strict=True)),
            rate_by_wall=dict(zip(sinks, self._rates(times).T / unit, strict=True)),
            passage={sink: self._passage(self._moments[..., n]) for n, sink in enumerate(sinks)},
            curves=curves,
            trapped=np.zeros(len(times)),
            in_core=np.zeros(len(times)),
            remaining=self._remaining,
            ever_absorbed=overall.share or 0.0,
            mean_arrival_time=overall.mean_time,
            error_estimate=max(curve_error, self._error_of_bins(along_x)),
            fraction_error=curve_error,
            arrival_map_error=self._error_of_bins(faces),
            density_error=np.array([self._density_error(time) for time in times]),
            steady_error=self._steady_error(overall.mean_time),
            unknowns=sum(scheme.network.unknowns for scheme in everyone),
            degree=1,
            krylov_size=max(len(scheme.evolution.basis) for scheme in everyone),
            factorisations=sum(scheme.evolution.poles for scheme in everyone),
            seconds=0.0,
            cuts=tuple(self.fields.slab.cuts.tolist()),
        )

    def _absorbed(self, times: Array) -> Array:
        """Return the fraction that each sink has taken by these times, as [scheme][time][sink]."""
        return np.array([evolution.absorbed(times) for evolution in self._evolutions])

    def _rates(self, times: Array) -> Array:
        return np.mean([evolution.absorption_rate(times) for evolution in self._evolutions], axis=0)

    @cached_property
    def _remaining(self) -> Array:
        evolutions = [each.evolution for pair in self.fields.pairs for each in pair]
        return np.sum([each.masses(self.scaled.times)[:, 0] for each in evolutions], axis=0) / 2

    @property
    def _rounding(self) -> float:
        return _LEAST_ERROR + max(evolution.rounding for evolution in self._evolutions)

    @cached_property
    def _solver_error(self) -> float:
        """Return the Krylov spaces' error, plus the most mass that is missing at an output time."""
        taken = self._absorbed(self.scaled.times).mean(axis=0).sum(axis=1)
        missing = np.abs(taken + self._remaining - 1).max()
        return float(max(each.error for each in self._evolutions) + missing + self._rounding)

    def _curves(self) -> tuple[ArrivalCurves, float]:
        """Return the arrival curves, and their largest error, which covers the output times too."""
        first, unit = self.fields.earliest, self.case.box.time_scale
        last = max(end_of_curves(each, self.scaled)[0] for each in self._evolutions)
        times = np.geomspace(first, last, math.ceil(_TIMES_PER_DECADE * math.log10(last / first)))
        absorbed = self._absorbed(times)
        gaps = np.diff(absorbed, axis=0)[0]
        gaps = np.maximum(np.abs(gaps).max(axis=1, initial=0), np.abs(gaps.sum(axis=1)))
        some = times[:: _TIMES_PER_DECADE // 4]
        of_grid = self._of_sink * gaps + np.interp(
            times, some, [self._outflow_dispersion(t) for t in some]
        )
        mean, rates = np.maximum(absorbed.mean(axis=0), 0), self._rates(times) / unit
        by_sink = (dict(zip(self.case.sinks, each.T, strict=True)) for each in (mean, rates))
        curves = ArrivalCurves(times * unit, next(by_sink), next(by_sink), settled=True)
        return curves, float(of_grid.max()) + self._solver_error

    def _error_of_bins(self, faces: Array) -> float:
        """Return the largest error of Π in a bin, given Π on the faces as [scheme][time][x][z]."""
        bins, count = self.case.bins, len(self.scaled.times)
        values = np.array([binned(each, bins).reshape(count, -1) for each in faces])
        within_faces = binning_error(faces.mean(axis=0), bins).reshape(count, -1)
        peaks = np.abs(values.mean(axis=0)).max(axis=1)
        of_grid = (self._of_bin * np.abs(values[1] - values[0]) + within_faces).max(axis=1)
        dispersion = np.array([self._dispersion(self.draining[1], t) for t in self.scaled.times])
        of_grid += peaks * dispersion * np.where(peaks < 1 / _MOST_LENGTHS, _MOST_LENGTHS, 1)
        return float(of_grid.max() + self._solver_error * max(peaks.max(), 1))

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
        missing = abs(self._moments[:, 0].sum() / 2 + self._sealed_mass - 1) + self._rounding
        share_error = self._of_sink * np.ptp(shares) + missing + self._outflow_dispersion(np.inf)
        if not variance:
            return Passage(share, None, None, share_error=float(share_error))
        # One sink's gap may vanish by chance, which that of the exit times cannot.
        is_alone = share > 0.999 * self._moments[:, 0].sum() / 2
        factor, rest = self._of_whole if is_alone else self._of_sink, missing / share
        rest += self._dispersion(self.draining[1], mean / unit)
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

    @cached_property
    def _sealed_mass(self) -> float:
        return self.fields.sealed[0].evolution.initial_mass if self.fields.sealed else 0.0

    def _gap_in_exit_times(self) -> float:
        """Return |ln| of the ratio between the two schemes' ∫w τ, where τ is the exit time.

        That integral is an energy, so its true value lies between theirs.
        """
        total = self.fields.slab.total
        one, other = (total(e.network.capacity @ e.evolution.exit_times) for e in self.draining)
        return abs(math.log(one / other)) if one > 0 < other else 0.0

    def _dispersion(self, scheme: EvolvedNetwork, time: float) -> float:
        """Estimate the share of the mass that both schemes may misplace alike by about this time.

        Under Laplace's transform at s = 1/t, a grid changes s + k by the factor (s + k)h²/12D.
        Twice that is taken, for a source that lies between the nodes.
        """
        network, s = scheme.network, 1 / time
        masses = np.abs(scheme.evolution.transform(time)) * network.capacity
        rates = s + network.decay / network.capacity
        errors = np.minimum(rates * network.slab.spacing.max() ** 2 * network.slowness / 6, 1)
        return float(network.slab.total((rates * masses) @ errors))

    def _outflow_dispersion(self, time: float) -> float:
        """Estimate the error in the outflow that both schemes share by about this time.

        It is small while little has reached a boundary.
        """
        scheme, boundaries = self.draining[1], len(self.case.sinks) - self.case.decays
        arrived = scheme.evolution.transformed_absorption(time)[:boundaries].sum()
        return self._dispersion(scheme, time) * min(_MOST_LENGTHS * abs(float(arrived)), 1.0)

    def exit_time_error(self) -> tuple[float | None, float]:
        """Return the largest error of the exit time at any point, and the longest exit time.

        Both are in the case's units, and the error is None if nothing leaves. Collective.
        """
        slab, unit = self.fields.slab, self.case.box.time_scale
        network = self.draining[0].network
        if not network.unknowns:
            return None, 0.0
        medium, active = slab.medium, network.slab.active
        one, other = (e.network.cell_means(e.evolution.exit_times)[active] for e in self.draining)
        # Within a cell τ bends by 1/D, which neither scheme follows. Decay keeps it below 1/k.
        phases = slab.phases[active]
        bend = slab.spacing.max() ** 2 / (_BEND * medium.diffusivity[phases])
        errors = _OF_A_POINT * np.abs(other - one) + bend / np.hypot(1, bend * medium.decay[phases])
        own = [errors.max(initial=0), (one + other).max(initial=0) / 2]
        error, longest = np.max(slab.comm.allgather(own), axis=0) * unit
        return float(error + _LEAST_ERROR * longest), float(longest)

    def _gap_in_mass(self, state: State) -> tuple[float, float]:
        """Return ∫|ΔP| between the two schemes for a state, and their mean ∫|P|."""
        slab, masses = self.fields.slab, self.fields.by_scheme(state) * self.fields.weights
        sums = [np.abs(masses[1] - masses[0]).sum(), np.abs(masses).sum() / 2]
        gap, whole = slab.total(np.array(sums)) * slab.volume
        return gap, whole

    def _density_error(self, time: float) -> float:
        gap, _ = self._gap_in_mass(lambda scheme: scheme.u(time))
        error = 0.5 * gap
        for _, scheme in self.fields.pairs:
            last_change = np.abs(scheme.evolution.last_change(np.array([time])))
            error += self.fields.slab.total(last_change @ scheme.network.capacity)
            error += 2 * self._dispersion(scheme, time)
        return error

    def _steady_error(self, mean_time: float | None) -> float:
        gap, whole = self._gap_in_mass(self.fields.steady_state)
        time = mean_time / self.case.box.time_scale if mean_time else np.inf
        return (
            0.5 * gap / max(whole, 1e-300) + self._dispersion(self.draining[1], time) + _LEAST_ERROR
        )
