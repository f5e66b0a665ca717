"""Solve for all times at once, by projecting the problem on a rational Krylov space.

Its poles are 0, which gives the late times and the exact totals, and one shift for the earliest.
Where particles are held for long, each window of time has a space of its own.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.fem.algebra.inexact_solves import InexactSolves
from fpcloak.fem.algebra.krylov import (
    ArnoldiSpace,
    KrylovSpace,
    LeanSpace,
    ProjectedSolution,
    SymmetricSpace,
    WindowedSolution,
)
from fpcloak.fem.algebra.resolvents import Resolvents
from fpcloak.fem.algebra.system import LinearSystem

_LARGEST_SPACE, _LARGEST_LEAN_SPACE = 240, 80
# The share of the space's tolerance that one iterative solve may use up.
_SHARE_OF_A_SOLVE = 1e-3
# A steady flux below this part of what a reservoir exchanges is rounding.
_ROUNDED_FLUX = 1e-12


@dataclass(frozen=True, eq=False)
class Evolution:
    """An evolution holds the solution u(t) of a linear system, and what is linear in it.

    Its outflows are cumulative. The moments are those of the transient, without a source's flux.
    """

    projected: ProjectedSolution
    earlier: ProjectedSolution  # before the last few directions
    basis: Array  # [direction][unknown of this rank]
    stationary_part: Array  # the u that stays for ever, in pockets or from a source
    time_integral: Array  # ∫ (u − stationary_part) dt, unless the system is sealed
    capacities: Array  # [direction and then the stationary part][part and then probe]
    flows: "Flows"  # by each entry of the outflow
    totals: "Flows"  # by each sink, and then what is trapped
    initial_mass: float
    exit_times: Array  # the mean from each unknown, or NaN where it never leaves
    earliest: float  # the first time that is resolved
    error: float = 0.0
    unused_options: frozenset[str] = frozenset()  # of fem.petsc_options
    rounding: float = 0.0  # the mass that may have been lost in basins
    poles: int = 1
    has_factorised: bool = True
    keeps_small_shares: bool = False  # then what crosses a barrier has a relative accuracy
    is_fed: bool = False  # whether the system has a source
    probe_count: int = 0
    grows: bool = False  # whether a source fills pockets for ever, along the last direction
    holds_too_long: bool = False  # whether its pockets do empty, but later than can be computed

    def u(self, time: Array) -> Array:
        """Return the solution at this rank's unknowns, at the one time that the array holds."""
        return self.projected.at(time)[0] @ self.basis + self.stationary_part

    def last_change(self, time: Array) -> Array:
        """Return what the last few directions added to ``u``."""
        return (self.projected.at(time) - self.earlier.at(time))[0] @ self.basis

    def transform(self, time: float) -> Array:
        """Return the Laplace transform of the part of u that decays, at s = 1/time."""
        return self.projected.transform(np.array([time]))[0] @ self.basis

    def transformed_absorption(self, time: float) -> Array:
        """Return the Laplace transform of each sink's rate of absorption, at s = 1/time."""
        pending = self.projected.transform(np.array([time]))[0] @ self.totals.pending / time
        return self.sink_moments[0] - pending[:-1]

    def steady(self, time_scale: float) -> Array:
        """Return ∫u dt times ``time_scale`` where a pulse leaves, and elsewhere the final u."""
        if self.grows:
            return np.where(self.basis[-1] == 0, self.stationary_part, np.nan)
        if self.is_fed:
            return self.stationary_part
        return np.where(
            np.isnan(self.exit_times), self.stationary_part, self.time_integral * time_scale
        )

    def masses(self, times: Array) -> Array:
        """Return the mass in each part of the system, as [time][part]."""
        parts = self.capacities[:, : self.capacities.shape[1] - self.probe_count]
        return self.projected.at(times) @ parts[:-1] + parts[-1]

    def signals(self, times: Array, derivative: int = 0) -> Array:
        """Return the products of u with the probes' rows, or their derivative, as [time][probe]."""
        transient = self.projected.at(times, derivative) @ self.capacities[:-1, -self.probe_count :]
        return transient if derivative else transient + self.final_signals

    @property
    def final_signals(self) -> Array:
        return self.capacities[-1, -self.probe_count :]

    @property
    def steady_fluxes(self) -> Array:
        """Return the rate at which each sink takes mass in the end, if there is a source."""
        return self.totals.steady[:-1]

    @property
    def moments(self) -> Array:
        """Return ∫ tᵏ d(outflow) for k = 0, 1 and 2, as [k][entry]."""
        return self.flows.moments

    def outflow(self, times: Array) -> Array:
        """Return the outflow up to each time, as [time][entry]."""
        return self.flows.until(self.projected, times)

    def outflow_rate(self, times: Array) -> Array:
        """Return the time derivative of the outflow, as [time][entry]."""
        return self.flows.rate(self.projected, times)

    @property
    def sink_moments(self) -> Array:
        """Return ∫ tᵏ dA for k = 0, 1 and 2, as [k][sink], where A is the absorbed mass."""
        return self.totals.moments[:, :-1]

    def absorbed(self, times: Array) -> Array:
        """Return the mass that each sink has taken by these times, as [time][sink]."""
        return self.totals.until(self.projected, times)[:, :-1]

    def absorption_rate(self, times: Array) -> Array:
        """Return the rate at which each sink takes mass, as [time][sink]."""
        return self.totals.rate(self.projected, times)[:, :-1]

    def imbalance(self, times: Array) -> float:
        """Return the most mass that is missing or too much, at these times or in the end."""
        in_the_end = self.totals.moments[0].sum() + self.capacities[-1, 0] - self.initial_mass
        unaccounted = self.capacities[:-1, 0] - self.totals.pending.sum(axis=1)
        at_times = in_the_end + self.projected.at(times) @ unaccounted
        at_times += self.totals.steady.sum() * times
        return float(np.abs(at_times).max(initial=abs(in_the_end)))


class Flows(NamedTuple):
    """Flows give some outflows at any time, from the coordinates of u."""

    moments: Array  # [0, 1, 2][entry]
    pending: Array  # [direction][entry]: what it has yet to deliver
    steady: Array  # [entry]: the rate that a source keeps up

    def by_sink(self, system: LinearSystem) -> "Flows":
        """Return the flows of each sink's total, and then of what is trapped."""
        parts = (np.append(system.totals(of), system.trapped(of)[..., None], -1) for of in self)
        return Flows(*parts)

    def until(self, projected: ProjectedSolution, times: Array) -> Array:
        transient = self.moments[0] - projected.at(times) @ self.pending
        return transient + np.outer(times, self.steady) if self.steady.any() else transient

    def rate(self, projected: ProjectedSolution, times: Array) -> Array:
        return self.steady - projected.at(times, derivative=1) @ self.pending


def evolve(
    resolvents: Resolvents,
    tolerance: float,
    size: int | None = None,
    load: Array | None = None,
    step: Callable[[], None] = lambda: None,
) -> Evolution:
    """Solve for all times, on one Krylov space for each window of time.

    Each space grows to ``size`` directions or, if that is None, until its results change by less
    than ``tolerance``. Another ``load`` than the system's own reuses the solvers. ``step`` is
    called for each direction. Collective.
    """
    system, spans = resolvents.system, []
    load = system.load if load is None else load
    initial_mass = system.total(load.sum()) + system.totals(_at_once(resolvents)).sum()
    steady_outflow, supplied, growth = _steady_state(resolvents)
    if system.source is not None:
        load = load - system.mass_times(supplied)
    for window in resolvents.windows():
        space, error, looseness = _grown(window, load, tolerance, size, size is None, step)
        if looseness > tolerance / 3:  # the directions cancel each other, so each must be exact
            space, error, looseness = _grown(window, load, tolerance, size, False, step)
        resolvents.allowed_error = min(looseness, _SHARE_OF_A_SOLVE * tolerance)
        spans.append(_Span.of(space, error + looseness))
    moments, time_integral = space.moments()
    moments[0] += system.taken_at_once
    stationary_part = resolvents.stationary_part(load) + supplied
    sizes, ends = [len(span.basis) for span in spans], np.array([s.start for s in spans[1:]])
    rows = [(span.basis, span.pending, span.capacities) for span in spans]
    if grows := growth is not None:
        rows.append((growth[None], 0 * steady_outflow[None], system.readings(growth)[None]))
    projected, (basis, pending, capacities) = spans[0].projected, rows[0]
    if len(rows) > 1:
        projected = WindowedSolution([span.projected for span in spans], sizes, ends, grows)
        basis, pending, capacities = map(np.vstack, zip(*rows, strict=True))
    flows = Flows(moments, pending.copy(), steady_outflow)
    return Evolution(
        projected=projected,
        earlier=WindowedSolution([span.earlier for span in spans], sizes, ends, grows),
        basis=basis,
        stationary_part=stationary_part,
        time_integral=time_integral,
        capacities=np.vstack([capacities, system.readings(stationary_part)]),
        flows=flows,
        totals=_balanced(flows.by_sink(system), system),
        initial_mass=float(initial_mass),
        exit_times=resolvents.exit_times,
        earliest=system.time_scales.earliest,
        error=max(span.error for span in spans),
        unused_options=resolvents.unused_options,
        rounding=resolvents.rounding,
        poles=len(spans) + len(resolvents.shifts),
        has_factorised=resolvents.has_factorised,
        keeps_small_shares=resolvents.keeps_small_shares,
        is_fed=system.source is not None,
        probe_count=system.reading_count - len(system.capacities),
        grows=grows,
        holds_too_long=system.holds_too_long,
    )


def _at_once(resolvents: Resolvents) -> Array:
    return np.broadcast_to(resolvents.system.taken_at_once, resolvents.system.outflow_size)


def _steady_state(resolvents: Resolvents) -> tuple[Array, Array, Array | None]:
    """Return the rate of outflow and the u that the source f keeps up in the end.

    If it feeds a pocket, as by irreversible binding, the rate at which u grows there comes last.
    """
    system = resolvents.system
    if system.source is None:
        return np.zeros(system.outflow_size), np.zeros(1), None
    growth = resolvents.stationary_part(system.source)
    if (grows := system.total(np.count_nonzero(growth))) and not system.feeds_pockets:
        raise ComputationError("A source feeds a part that nothing leaves. Give that part a sink.")
    outflow, u = resolvents.eventual_outflow(system.source)
    return outflow + system.supplied_outflow, u + system.held, growth if grows else None


def _balanced(totals: Flows, system: LinearSystem) -> Flows:
    """Return the flows with steady rates that add up to 0, unless more than rounding is amiss.

    A reservoir's net flux is a difference of large ones, and its rounding would grow with the
    time. So that of the largest is taken from the others, which also keeps a tiny flux's digits.
    """
    if system.source is None:
        return totals
    at_rest = system.steady_outflow(system.source, np.zeros_like(system.source))
    exchanged = np.r_[np.abs(system.totals(at_rest + system.supplied_outflow)), 0]
    steady = np.where(np.abs(totals.steady) > _ROUNDED_FLUX * exchanged, totals.steady, 0.0)
    largest = exchanged.argmax()
    if abs(steady.sum()) < 1000 * _ROUNDED_FLUX * exchanged[largest]:
        steady[largest] = 0.0 - np.delete(steady, largest).sum()
    return totals._replace(steady=steady)


class _Span(NamedTuple):
    """A span holds what is kept of the Krylov space for one window of time."""

    start: float
    projected: ProjectedSolution
    earlier: ProjectedSolution
    basis: Array
    pending: Array
    capacities: Array
    error: float

    @classmethod
    def of(cls, space: KrylovSpace, error: float) -> "_Span":
        start, n, projected = 3 / space.resolvents.shift, space.size, space.projected()
        parts = space.basis[:n], space.pending(), space.capacities[:n]
        return cls(start, projected, space.earlier or projected, *parts, error)


def _grown(
    resolvents: Resolvents,
    load: Array,
    tolerance: float,
    size: int | None,
    may_relax: bool,
    step: Callable[[], None],
) -> tuple[KrylovSpace, float, float]:
    """Build a Krylov space, and return it with its last change and its inexact solves' error."""
    system, room, share = resolvents.system, size or _LARGEST_SPACE, 0.0
    has_pins = resolvents.longest_stay or (system.pocket_count and not system.is_sealed)
    space: KrylovSpace
    if has_pins or system.is_steep or not system.is_symmetric:
        space = ArnoldiSpace(resolvents, load, room)
    elif system.is_lean:
        space = LeanSpace(resolvents, load, size or _LARGEST_LEAN_SPACE, tolerance)
    else:
        space = SymmetricSpace(resolvents, load, room)
        if may_relax and system.may_relax and resolvents.can_relax:
            share = _SHARE_OF_A_SOLVE * tolerance
    resolvents.allowed_error = share
    _, latest, slow_rate = system.time_scales
    last = max(latest, 3 / slow_rate, 3 * resolvents.longest_stay)
    last = 6 / resolvents.floor if resolvents.floor else last
    times = np.geomspace(3 / resolvents.shift, last, 40)
    solves = InexactSolves(space, times, share)
    try:
        error = _grow(space, tolerance if size is None else 0.0, times, solves, step)
    except np.linalg.LinAlgError as reason:  # every rank holds the same projection
        raise ComputationError(
            "The mesh is too coarse for this medium's forces. Raise fem.max_unknowns, or weaken "
            "medium.potential or medium.drift."
        ) from reason
    return space, error, solves.error()


class _Check(NamedTuple):
    """A check holds the projected solution at one size of its space, and at the checked times."""

    projected: ProjectedSolution
    coordinates: Array
    pending: Array


def _grow(
    space: KrylovSpace,
    tolerance: float,
    times: Array,
    solves: InexactSolves,
    step: Callable[[], None],
) -> float:
    """Add directions until the space converges or is full, and return its results' last change."""
    room, error, unchecked = len(space.basis), 1.0, 0
    least = min(space.system.least_directions, room - space.check_every)
    checks: deque[_Check] = deque(maxlen=space.checks_back)
    while space.size < room:
        step()
        if not space.grow():  # the space holds the whole solution
            space.earlier = None
            return 0.0
        solves.loosen()
        unchecked += 1
        # A space that has had to grow large converges slowly, so compare over a longer stretch.
        is_due = (unchecked >= space.size // 8 or space.size == room) and space.size >= least
        if is_due and (room - space.size) % space.check_every == 0:
            check, unchecked = (
                _Check(space.projected(), space.projected().at(times), space.pending()),
                0,
            )
            if len(checks) == checks.maxlen:
                space.earlier, error = checks[0].projected, _change(space, check, checks[0])
                if error < tolerance:
                    break
            checks.append(check)
    return error


def _change(space: KrylovSpace, latest: _Check, before: _Check) -> float:
    """Return how far the last few directions moved the flux, the masses and (less strictly) u."""
    n, step = space.size, latest.coordinates.copy()
    step[:, : len(before.pending)] -= before.coordinates
    outflow = latest.coordinates @ latest.pending - before.coordinates @ before.pending
    norms = [((v @ space.mass[:n, :n]) * v).sum(axis=1) for v in (step, latest.coordinates)]
    readings, probes = step @ space.capacities[:n], slice(len(space.system.capacities), None)
    # A narrow probe beside the source has a signal far above its unit.
    signals = latest.coordinates @ space.capacities[:n, probes]
    readings[:, probes] /= np.abs(signals).max(axis=0, initial=1)
    changes = [readings, 0.03 * np.sqrt(np.abs(norms[0]) / (1 + norms[1]))]
    return max(space.system.largest_change(outflow), *(float(np.abs(c).max()) for c in changes))
