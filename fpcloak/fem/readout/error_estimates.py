"""Estimate the error of everything that a solve reports, and say how much the tolerance allows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.fem.discretisation.elements import Quadrature
from fpcloak.fem.discretisation.profiles import Profile, Weighted
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.readout.fractions import NO_SHARE_ACROSS_A_BARRIER, ROUNDING
from fpcloak.fem.readout.permeation import amount_scales, flux_scale, mass_scale, with_errors
from fpcloak.fem.readout.solution_fields import MeshFields
from fpcloak.model.answers.passage import ArrivalCurves, Passage
from fpcloak.model.answers.permeation import Permeation
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.scaled import ScaledCase

# A variance may be that of a small, slow share, which the corners' indicators hardly weigh. Its
# error there falls only as a power of the degree, and can exceed the last change.
_SLOW_AT_CORNERS = 2.0
# What is allowed, in tolerances. The moments of a share s may be 1/√s times further off.
_MAP, _MEAN, _VARIANCE = 10.0, 10.0, 50.0
# And in the density, in square roots of the tolerance, by dimension.
_DENSITY = {1: 0.3, 2: 0.3, 3: 1.0}
# In a radial medium a point source and a cloak's ring converge slowly, and only the whole mesh can
# be refined. So a smaller tolerance asks no more of the steady state and the exit time there.
_FINEST_IF_RADIAL = 1e-4
# The largest relative error of the exit time may be this many times that of a density.
_EXIT_TIME = 10 / 3
# The moments of a smaller share, in tolerances, have their estimates but refine nothing.
_LEAST_SHARE = 10.0
# Nor does the time lag of a flux below this part of the largest.
_LEAST_FLUX = 0.1


def allowed_in_density(tolerance: float, dimension: int) -> float:
    """Return the ∫|ΔP| that a tolerance allows in the density.

    The error of a field falls as the square root of the error of its integrals.
    """
    return max(10 * tolerance, _DENSITY[dimension] * math.sqrt(tolerance))


def allowed_in_steady(scaled: ScaledCase) -> float:
    """Return the ∫|ΔP|/∫P that the tolerance allows in the steady state."""
    is_radial = scaled.case.is_radial or scaled.radial.outer_radius > 0
    tolerance = max(scaled.case.fem.tolerance or 0.0, _FINEST_IF_RADIAL * is_radial)
    return allowed_in_density(tolerance, scaled.dimension)


def allowed_in_exit_time(scaled: ScaledCase) -> float:
    """Return the relative error that the tolerance allows in the exit time at any point."""
    return _EXIT_TIME * allowed_in_steady(scaled)


@dataclass(frozen=True, eq=False)
class Attempt:
    """An attempt is one solve. Its solution has neither curves nor the mesh's part of the error."""

    fields: MeshFields
    solution: FemSolution
    read_errors: dict[str, float]
    rule: Quadrature
    capacities: dict[Weighted, Array]  # w |det J| at the rule's points, of the media met so far

    @cached_property
    def curves(self) -> tuple[ArrivalCurves, float]:
        """Return this solve's arrival curves, and the error of interpolating them."""
        return self.fields.curves()

    def cause_of(self, kind: str) -> str:
        """Return the largest cause of this kind of error, of those that no mesh would remove."""
        causes = dict(self.own_errors)
        if kind == "signals":
            weights = "a probe's weight, which is too rough to integrate"
            causes[weights] = float(np.max(_unseen_in_signals(self.fields)))
        return max(causes, key=causes.__getitem__)

    @cached_property
    def mass(self) -> float:
        """Return the mass against which the errors of the density are measured."""
        return mass_scale(self.fields.evolution, self.fields.medium.scaled)

    @cached_property
    def flux(self) -> float:
        """Return the flux [1/time] against which the errors of steady fluxes are measured."""
        scaled = self.fields.medium.scaled
        return flux_scale(self.fields.evolution, scaled) / scaled.case.box.time_scale

    @property
    def own_errors(self) -> dict[str, float]:
        """Return the errors that no finer mesh would remove, by their cause."""
        return self.read_errors | {"the curves against time": self.curves[1]}

    @cached_property
    def krylov_density_error(self) -> Array:
        """Return the ∫|ΔP| that the last Krylov directions made at each output time. Collective.

        Two degrees may share this error, so their difference need not show it.
        """
        fields = self.fields
        changes = (fields.last_change(time) for time in fields.medium.scaled.times[:, None])
        masses = [self.absolute_masses((fields, change)).sum() for change in changes]
        return fields.space.domain.total(np.array(masses)) / self.mass

    def absolute_masses(self, *terms: tuple[MeshFields, Profile]) -> Array:
        """Return ∫|P| in each of this rank's cells, added over the states, for a sum of profiles.

        Each is given with the fields that it is of, which may have another degree.
        """
        by_state: dict[int, Array] = {}
        for fields, profile in terms:
            table = self._table(fields.space)
            for state, medium, u, _ in profile.parts:
                by_state[state] = by_state.get(state, 0.0) + self._capacity(medium) * (u @ table)
        known = (np.abs(np.where(np.isnan(m), 0, m)) for m in by_state.values())
        return sum(known) @ self.rule.weights

    @cached_property
    def _table(self) -> Callable[[Space], Array]:
        """The basis of any space at this solve's points, as [function][point]."""
        points = self.rule.points
        return cache(lambda space: space.basis(points).T)

    def _capacity(self, medium: Weighted) -> Array:
        if medium not in self.capacities:
            domain, points = self.fields.space.domain, self.rule.points
            places = domain.cells.positions(points) + domain.scaled.centre
            volumes = domain.cells.volume_factors(points) * domain.scaled.case.box.volume_factor(
                places
            )
            self.capacities[medium] = medium.weights(domain.cells, points)[0] * volumes
        return self.capacities[medium]


class Errors(NamedTuple):
    """These are each kind of result's errors: estimates, or changes between two degrees.

    With a reservoir they are relative to the amounts, which without one add up to 1.
    """

    values: Array  # the largest in Π, in the fractions and in the curves
    arrival_map: Array
    density: Array  # ∫|ΔP|, [time]
    steady: Array  # ∫|ΔP| over ∫P
    fractions: Array  # [sink][time]
    shares: Array  # [sink]
    means: Array  # relative, [sink]
    variances: Array  # relative, [sink]
    fluxes: Array  # of the steady state, relative to the largest, [sink]
    lags: Array  # relative to the longest of those whose flux counts, [sink]
    signals: Array  # relative, [probe]

    def excesses(self, attempt: Attempt, tolerance: float) -> dict[str, float]:
        """Return each error that a tolerance bounds, over what it allows.

        ``values`` comes first.
        """
        shares = np.array([entry.share or 0.0 for entry in attempt.solution.passage.values()])
        weights = np.sqrt(shares) * (shares > _LEAST_SHARE * tolerance) / tolerance
        dimension = attempt.fields.medium.scaled.dimension
        if attempt.fields.evolution.keeps_small_shares:
            weights = (shares > NO_SHARE_ACROSS_A_BARRIER) / tolerance
        return {
            "values": float(self.values) / tolerance,
            "arrival_map": float(self.arrival_map) / (_MAP * tolerance),
            "density": float(self.density.max()) / allowed_in_density(tolerance, dimension),
            "means": float((weights * self.means).max(initial=0)) / _MEAN,
            "variances": float((weights * self.variances).max(initial=0)) / _VARIANCE,
            "fluxes": float(self.fluxes.max(initial=0)) / tolerance,
            "lags": float(self.lags[_counts(attempt)].max(initial=0)) / (_MEAN * tolerance),
            "signals": float(self.signals.max(initial=0)) / tolerance,
        }


def changes_between(latest: Attempt, other: Attempt) -> tuple[Errors, Array, Array]:
    """Return the changes between two degrees on one mesh. Collective.

    They are followed by the parts of this rank's cells in the density's and the steady state's.
    """
    a, b, case = latest.solution, other.solution, latest.fields.medium.scaled.case
    curves, names = latest.curves[0], list(a.absorbed_by_wall)
    at_times, along_curves = (
        amount_scales(latest.fields.evolution, latest.fields.medium.scaled, times)
        for times in (latest.fields.medium.scaled.times, curves.times / case.box.time_scale)
    )
    fractions = np.reshape(
        [a.absorbed_by_wall[name] - b.absorbed_by_wall[name] for name in names],
        (-1, len(case.times)),
    )
    on_curves = np.reshape([curves.absorbed[name] for name in names], (-1, len(curves.times)))
    on_curves = on_curves - other.fields.evolution.absorbed(curves.times / case.box.time_scale).T
    fractions, on_curves = fractions / at_times, on_curves / along_curves
    parts = [(a.arrival - b.arrival).T, a.trapped - b.trapped, a.in_core - b.in_core]
    parts = [part / at_times for part in parts]
    parts += [fractions, fractions.sum(axis=0), on_curves, on_curves.sum(axis=0)]
    if case.states:
        times = np.r_[latest.fields.medium.scaled.times, curves.times / case.box.time_scale]
        ours, theirs = (each.fields.evolution.masses(times)[:, 2:].T for each in (latest, other))
        parts.append((ours - theirs) / np.r_[at_times, along_curves])
    # Among many sinks, most particles may have arrived before the curves begin.
    if a.mean_arrival_time and b.mean_arrival_time and not case.is_radial:
        parts.append(
            np.array((a.ever_absorbed or 0) * (1 - b.mean_arrival_time / a.mean_arrival_time))
        )
    if not case.is_fed:
        parts.append(np.array(max(_impossible_part(a), 0)))
    passages = [(entry, b.passage[name]) for name, entry in a.passage.items()]
    moments = np.reshape([_moment_changes(*pair) for pair in passages], (-1, 2))
    if latest.fields.evolution.keeps_small_shares:
        of_shares = [_share_change(*pair) for pair in passages]
        moments = np.maximum(moments, np.reshape(of_shares, (-1, 1)))
    density, by_cell = _density_changes(latest, other)
    steady_by_cell = _steady_changes(latest, other)
    fluxes, lags = _permeation_changes(latest, other)
    signals, below = latest.fields.signals, other.fields.signals
    changes = Errors(
        values=np.max([np.abs(part).max(initial=0) for part in parts]),
        arrival_map=np.abs((a.arrival_map - b.arrival_map).T / at_times).max(),
        density=density,
        steady=latest.fields.space.domain.total(steady_by_cell.sum(keepdims=True))[0],
        fractions=np.abs(fractions),
        shares=np.abs(on_curves).max(axis=1),  # the last alone might agree by chance
        means=moments[:, 0],
        variances=moments[:, 1],
        fluxes=fluxes,
        lags=lags,
        signals=signals.changes(below) if signals and below else np.empty(0),
    )
    return changes, by_cell, steady_by_cell


def _lines(attempt: Attempt) -> Array:
    """Return each sink's steady flux and time lag as [2][sink], with 0 for what does not exist."""
    entries = attempt.solution.permeation.values()
    return np.reshape([(e.steady_flux or 0.0, e.time_lag or 0.0) for e in entries], (-1, 2)).T


def _counts(attempt: Attempt) -> Flags:
    """Return which sinks have a steady flux that is large enough to refine their time lag."""
    fluxes = np.abs(_lines(attempt)[0])
    return fluxes > _LEAST_FLUX * attempt.flux if len(fluxes) else np.zeros(0, dtype=bool)


def _longest_lag(attempt: Attempt) -> float:
    """Return the time against which the errors of time lags are measured."""
    longest = np.abs(_lines(attempt)[1][_counts(attempt)]).max(initial=0)
    return float(longest) or attempt.fields.medium.scaled.case.box.time_scale


def _permeation_changes(latest: Attempt, other: Attempt) -> tuple[Array, Array]:
    """Return the relative changes of the steady fluxes and the time lags between two solves."""
    fluxes, lags = np.abs(_lines(latest) - _lines(other))
    return (fluxes / latest.flux, lags / _longest_lag(latest)) if len(fluxes) else (fluxes, lags)


def _share_change(a: Passage, b: Passage) -> float:
    return abs(1 - (b.share or 0.0) / a.share) if a.share and a.mean_time else 0.0


def _moment_changes(a: Passage, b: Passage) -> tuple[float, float]:
    """Return the relative changes of the mean time and the variance between two solves.

    Each guards the other against agreeing by chance.
    """
    if a.mean_time is None or a.variance is None:
        return 0.0, 0.0
    if b.mean_time is None or b.variance is None:
        return 1.0, 1.0
    square, other_square = a.variance + a.mean_time**2, b.variance + b.mean_time**2
    mean = max(abs(1 - b.mean_time / a.mean_time), abs(1 - other_square / square) / 2)
    return mean, max(abs(a.variance - b.variance) / max(a.variance, ROUNDING * square), 2 * mean)


def _density_changes(latest: Attempt, other: Attempt) -> tuple[Array, Array]:
    """Return ∫|ΔP| between two solves at each output time, and its largest in each cell."""
    ours, theirs = latest.fields, other.fields
    by_time, by_cell = [], np.zeros(len(ours.space.domain.cells))
    for time in ours.medium.scaled.times[:, None]:
        change = latest.absolute_masses(
            (ours, ours.profile(time)), (theirs, -1 * theirs.profile(time))
        )
        by_time.append(change.sum())
        by_cell = np.maximum(by_cell, change)
    return latest.fields.space.domain.total(np.array(by_time)) / latest.mass, by_cell / latest.mass


def _steady_changes(latest: Attempt, other: Attempt) -> Array:
    """Return each cell's ∫|ΔP| over the whole ∫P, in units of L²/D0 whatever the case's are."""
    domain, (ours, theirs) = latest.fields.space.domain, (latest.fields, other.fields)
    steady, below = ours.steady_profile(1.0), theirs.steady_profile(1.0)
    if not (steady and below):
        return np.zeros(len(domain.cells))
    whole = domain.total(latest.absolute_masses((ours, steady)).sum(keepdims=True))[0]
    return latest.absolute_masses((ours, steady), (theirs, -1 * below)) / (whole or math.inf)


def with_own_errors(mesh: Errors, attempt: Attempt, at_corners: float) -> Errors:
    """Return the mesh's errors plus those that a change of degree does not show."""
    fields, solution = attempt.fields, attempt.solution
    unseen = sum(attempt.own_errors.values()) + at_corners
    values = mesh.values + unseen
    # The density lacks what is on its way through the frozen zone of a trap.
    trapping = fields.evolution.outflow_rate(fields.medium.scaled.times)[:, -1]
    in_transit = fields.medium.trap.delay * np.abs(trapping) / attempt.mass
    shares = np.array([entry.share or 0.0 for entry in solution.passage.values()])
    in_shares, in_fractions = mesh.shares + unseen, mesh.shares.max(initial=0) + unseen
    in_moments = in_fractions + ROUNDING / np.maximum(shares, ROUNDING)
    if fields.evolution.keeps_small_shares and len(shares):
        in_moments = np.where(shares > NO_SHARE_ACROSS_A_BARRIER, values, in_moments)
        relative = np.minimum(in_shares, shares * (mesh.means + values))
        in_shares = np.where(shares > NO_SHARE_ACROSS_A_BARRIER, relative, in_shares)
    return Errors(
        values=values,
        arrival_map=np.maximum(mesh.arrival_map + unseen, values),
        density=mesh.density + attempt.krylov_density_error + in_fractions + in_transit,
        steady=mesh.steady + in_fractions,
        fractions=mesh.fractions + unseen,
        shares=in_shares,
        means=mesh.means + in_moments,
        variances=mesh.variances * (_SLOW_AT_CORNERS if at_corners else 1) + 2 * in_moments,
        fluxes=mesh.fluxes + unseen,
        lags=mesh.lags + unseen,
        signals=mesh.signals + unseen + _unseen_in_signals(fields),
    )


def _unseen_in_signals(fields: MeshFields) -> Array | float:
    """Return the relative errors of integrating the probes' weights and of their curves."""
    return fields.signals.rows.errors + fields.signals.curves[1] if fields.signals else 0.0


def _impossible_part(solution: FemSolution) -> float:
    """Return how far a value is below 0 or a fraction above 1. The error is at least that."""
    fractions = np.array([solution.absorbed, solution.trapped, solution.in_core])
    return float(max(-solution.arrival.min(), -fractions.min(), fractions.max() - 1))


def with_estimates(attempt: Attempt, errors: Errors) -> FemSolution:
    """Return an attempt's solution with its curves, and every error estimate filled in."""
    solution, signals = attempt.solution, attempt.fields.signals
    if signals:
        absolute = signals.by_name(errors.signals * signals.scales)
        of_signals = {name: float(error) for name, error in absolute.items()}
        solution = replace(solution, signal_curves=signals.curves[0], signal_error=of_signals)
    shares = errors.shares[: len(solution.passage)]
    each = zip(shares.tolist(), errors.means.tolist(), errors.variances.tolist(), strict=True)
    passage = {
        name: replace(
            entry,
            share_error=None if entry.share is None else share,
            mean_time_error=entry.mean_time and mean * entry.mean_time,
            variance_error=_variance_error(entry, variance),
        )
        for (name, entry), (share, mean, variance) in zip(
            solution.passage.items(), each, strict=True
        )
    }
    return replace(
        solution,
        passage=passage,
        permeation=_estimated_permeation(attempt, errors),
        curves=attempt.curves[0],
        state_curves=attempt.fields.state_curves(),
        error_estimate=float(errors.values) * solution.amount,
        arrival_map_error=float(errors.arrival_map) * solution.amount,
        density_error=errors.density * attempt.mass,
        steady_error=float(errors.steady),
    )


def _estimated_permeation(attempt: Attempt, errors: Errors) -> dict[str, Permeation]:
    each = zip(attempt.solution.permeation.items(), errors.fluxes, errors.lags, strict=True)
    return {
        name: with_errors(entry, float(flux) * attempt.flux, float(lag) * _longest_lag(attempt))
        for (name, entry), flux, lag in each
    }


def _variance_error(entry: Passage, relative: float) -> float | None:
    if entry.mean_time is None or entry.variance is None:
        return None
    return relative * max(entry.variance, ROUNDING * entry.mean_time**2)
