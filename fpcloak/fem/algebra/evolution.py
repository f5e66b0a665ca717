"""Solve for all times at once, by projecting the problem on a rational Krylov space.

Its poles are 0, which gives the late times and the exact totals, and one shift for the earliest.
Where particles are held for long, each window of time has a space of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.fem.algebra.inexact_solves import InexactSolves
from fpcloak.fem.algebra.krylov import (
    ArnoldiSpace,
    KrylovSpace,
    ProjectedSolution,
    SymmetricSpace,
    WindowedSolution,
)
from fpcloak.fem.algebra.resolvents import Resolvents, is_sealed_radial_box, slow_rate
from fpcloak.fem.discretisation.meshed_medium import NO_POCKET

_LARGEST_SPACE = 240
# In 1D a check costs more than the directions that it might save.
_CHECK_EVERY, _FIRST_CHECK = 4, {1: 12, 2: 0, 3: 0}
# The share of the space's tolerance that one iterative solve may use up.
_SHARE_OF_A_SOLVE = 1e-3


@dataclass(frozen=True, eq=False)
class Evolution:
    """An evolution holds the solution u(t), and the quantities that are linear in it.

    An *outflow* is the cumulative flux into the sinks, followed by the trapped mass.
    """

    projected: ProjectedSolution
    earlier: ProjectedSolution  # before the last few directions
    basis: Array  # [direction][unknown of this rank]
    stationary_part: Array  # the u that stays for ever, in pockets
    time_integral: Array  # ∫ (u − stationary_part) dt
    long_time_limit: Array  # the u that stays for ever, in a sealed radial box too
    pending_outflow: Array  # [direction][entry]: what it has yet to deliver
    capacities: Array  # [direction and then the stationary part][in the box, in the core]
    moments: Array  # [0, 1, 2][entry]: ∫ tᵏ d(outflow)
    exit_times: Array  # the mean from each unknown, or NaN where it never leaves
    error: float
    unused_options: frozenset[str]  # of fem.petsc_options
    rounding: float  # the mass that may have been lost in basins
    poles: int
    has_factorised: bool
    keeps_small_shares: bool  # then what crosses a barrier has a relative accuracy

    def u(self, time: Array) -> Array:
        """Return the solution at this rank's unknowns, at the one time that the array holds."""
        return self.projected.at(time)[0] @ self.basis + self.stationary_part

    def steady(self, time_scale: float) -> Array:
        """Return ∫u dt times ``time_scale`` where particles leave, and elsewhere the final u."""
        return np.where(
            np.isnan(self.exit_times), self.long_time_limit, self.time_integral * time_scale
        )

    def masses(self, times: Array) -> Array:
        """Return the mass in the box and in the core, as [time][2]."""
        return self.projected.at(times) @ self.capacities[:-1] + self.capacities[-1]

    def outflow(self, times: Array) -> Array:
        """Return the outflow up to each time, as [time][entry]."""
        return self.moments[0] - self.projected.at(times) @ self.pending_outflow

    def outflow_rate(self, times: Array) -> Array:
        """Return the time derivative of the outflow, as [time][entry]."""
        return -self.projected.at(times, derivative=1) @ self.pending_outflow


def evolve(resolvents: Resolvents, tolerance: float, size: int | None) -> Evolution:
    """Solve for all times, on one Krylov space for each window of time.

    Each space grows to ``size`` directions or, if that is None, until its results change by less
    than ``tolerance``. Collective.
    """
    operators, spans = resolvents.operators, []
    for window in resolvents.windows():
        space, error, looseness = _grown(window, tolerance, size, may_relax=size is None)
        if looseness > tolerance / 3:  # the directions cancel each other, so each must be exact
            space, error, looseness = _grown(window, tolerance, size, may_relax=False)
        resolvents.allowed_error = min(looseness, _SHARE_OF_A_SOLVE * tolerance)
        spans.append(_Span.of(space, error + looseness))
    stationary_part = resolvents.stationary_part(operators.load)
    sizes, ends = [len(span.basis) for span in spans], np.array([s.start for s in spans[1:]])
    capacities = operators.domain.total(operators.capacities @ stationary_part)
    (moments, time_integral), is_sealed = _moments(resolvents), is_sealed_radial_box(operators)
    projected, long_time_limit = spans[0].projected, stationary_part
    if len(spans) > 1:
        projected = WindowedSolution([span.projected for span in spans], sizes, ends)
    if is_sealed:
        total_capacity = operators.domain.total(operators.capacities.sum(axis=1))[0]
        long_time_limit = operators.free / total_capacity
    return Evolution(
        projected=projected,
        earlier=WindowedSolution([span.earlier for span in spans], sizes, ends),
        basis=np.vstack([span.basis for span in spans]),
        stationary_part=stationary_part,
        time_integral=time_integral * (not is_sealed),
        long_time_limit=long_time_limit,
        pending_outflow=np.vstack([span.pending for span in spans]),
        capacities=np.vstack([*(span.capacities for span in spans), capacities]),
        moments=moments,
        exit_times=exit_times_of(resolvents),
        error=max(span.error for span in spans),
        unused_options=resolvents.unused_options,
        rounding=resolvents.rounding,
        poles=len(spans) + len(resolvents.between) + 1,
        has_factorised=resolvents.has_factorised,
        keeps_small_shares=resolvents.keeps_small_shares,
    )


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
        parts = space.basis[:n], space.pending[:n], space.capacities[:n]
        return cls(start, projected, space.earlier or projected, *parts, error)


def _grown(
    resolvents: Resolvents, tolerance: float, size: int | None, may_relax: bool
) -> tuple[KrylovSpace, float, float]:
    """Build a Krylov space, and return it with its last change and its inexact solves' error."""
    operators, room = resolvents.operators, size or _LARGEST_SPACE
    scaled, symmetric = operators.domain.scaled, operators.medium.self_adjoint
    symmetric = symmetric and not (operators.pocket_count or operators.medium.is_steep)
    symmetric = symmetric and not resolvents.longest_stay
    relaxes = may_relax and symmetric and resolvents.can_relax and scaled.dimension == 3
    resolvents.allowed_error = share = _SHARE_OF_A_SOLVE * tolerance * relaxes
    first = resolvents.early(operators.load)
    space: KrylovSpace
    if symmetric:
        space = SymmetricSpace(resolvents, room + 1)
    else:
        space = ArnoldiSpace(resolvents, room + 1, first)
    last = max(scaled.times[-1], 3 / slow_rate(operators), 3 * resolvents.longest_stay)
    last = 6 / resolvents.floor if resolvents.floor else last
    times = np.geomspace(3 / resolvents.shift, last, 40)
    allowed_error = InexactSolves(space, times, share)
    try:
        error = _grow(space, first, room, tolerance if size is None else 0.0, times, allowed_error)
    except np.linalg.LinAlgError as reason:  # every rank holds the same projection
        raise ComputationError(
            "The mesh is too coarse for this medium's forces. Raise fem.max_unknowns, or weaken "
            "medium.potential or medium.drift."
        ) from reason
    return space, error, allowed_error.error()


def _grow(
    space: KrylovSpace,
    first: Array,
    room: int,
    tolerance: float,
    checked_times: Array,
    allowed_error: InexactSolves,
) -> float:
    """Add directions from the poles in turn until the space converges or fills its ``room``.

    Return the last change of its results.
    """
    resolvents = space.resolvents
    latest, previous, error, unchecked = allowed_error.extend(first), None, 1.0, 0
    projected = None
    while latest is not None and space.size < room:
        weighted, time_integral = latest
        latest = allowed_error.extend(time_integral) if space.size % 2 else None
        latest = latest or allowed_error.extend(resolvents.shifted(weighted, turn=space.size // 2))
        unchecked += 1
        # A space that has had to grow large converges slowly, so compare over a longer stretch.
        due = unchecked >= space.size // 8 or space.size == room
        due &= space.size >= min(
            _FIRST_CHECK[space.operators.domain.scaled.dimension], room - _CHECK_EVERY
        )
        if (room - space.size) % _CHECK_EVERY == 0 and due:
            space.earlier, projected = projected, space.projected()
            history, unchecked = projected.at(checked_times), 0
            if previous is not None and (error := _change(space, history, previous)) < tolerance:
                break
            previous = history
    if latest is None:  # the space holds the whole solution
        space.earlier, error = None, 0.0
    return error


def _change(space: KrylovSpace, history: Array, previous: Array) -> float:
    """Return how far the last few directions moved the flux, the masses and (less strictly) u."""
    n, sinks = space.size, space.operators.sinks
    step = history.copy()
    step[:, : previous.shape[1]] -= previous
    outflow = step @ space.pending[:n]
    changes = [sinks.arrival(outflow[:, :-1]), sinks.totals(outflow[:, :-1]), outflow[:, -1]]
    norms = [((v @ space.mass[:n, :n]) * v).sum(axis=1) for v in (step, history)]
    changes += [step @ space.capacities[:n], 0.03 * np.sqrt(np.abs(norms[0]) / (1 + norms[1]))]
    return max(float(np.abs(change).max(initial=0)) for change in changes)


def _moments(resolvents: Resolvents) -> tuple[Array, Array]:
    """Return ∫ tᵏ d(outflow) for k = 0, 1 and 2, and the ∫u dt of the source."""
    operators, found = resolvents.operators, []
    # The last solve gives the cube of a time, which could overflow in any smaller unit.
    load, unit = operators.load, max(resolvents.longest_stay, 1.0)
    for order in range(3):
        found.append(resolvents.eventual_outflow(load))
        load = (order + 1) / unit * operators.apply(operators.mass, found[-1][1])
    return np.array([outflow * unit**k for k, (outflow, _) in enumerate(found)]), found[0][1]


def exit_times_of(resolvents: Resolvents) -> Array:
    """Return the mean exit time from each unknown, by the backward equation  Kᵀτ = Mᵀ1."""
    operators = resolvents.operators
    endless = operators.medium.trap.is_well or is_sealed_radial_box(operators)
    leaves = (operators.pockets == NO_POCKET) & (not endless)
    return np.where(leaves, resolvents.backward(operators.capacities[0] * leaves), np.nan)
