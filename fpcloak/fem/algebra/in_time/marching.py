"""Solve the spans of a schedule one after another, and carry P from each into the next."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.algebra.evolution import evolve
from fpcloak.fem.algebra.in_time.driven import OnePeriod, OneWindow
from fpcloak.fem.algebra.in_time.interpolation import TimeSurvey, Window
from fpcloak.fem.algebra.in_time.pieces import ConstantPiece, EmptyPiece, Piece
from fpcloak.fem.algebra.in_time.reduced import ReducedWindow
from fpcloak.fem.algebra.in_time.schedule import Schedule, SpanOfTime
from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.algebra.system import LinearSystem, TimeScales

KRYLOV = "the Krylov space, which has not converged"
INTERPOLATION = "the interpolation of the medium in time"
# After a sudden change, the solution is resolved from this part of the earliest time on.
_AFTER_A_CHANGE = 0.01
# A window gets a share of the tolerance for its share of the time, but within these limits.
_LEAST_SHARE, _LARGEST_SHARE = 0.03, 0.3
_FINEST = 1e-11
# A relative error in a rate moves a fraction by at most 1/e of it, and less if its sign varies.
_EFFECT = 0.3
# A smaller mass than this is none.
_NOTHING = 1e-14
# A constant span is stepped too if some place holds particles for so many times its length.
_FAR_LONGER = 1e30
# A box that closes drains if its last window takes at least this part of what is left.
_DRAINING = 1e-4


@dataclass(eq=False)
class Marching:
    """A marching solves the pieces of a schedule in turn. Every method is collective."""

    schedule: Schedule
    survey: TimeSurvey
    tolerance: float
    load: Array | None = None  # in place of the first system's own
    step: Callable[[], None] = lambda: None  # is called for each direction or round
    krylov_size: int | None = None
    sudden: list[tuple[float, float]] = field(default_factory=list)  # the start and the length
    # The mass that may be left, or a scale of the amounts that reservoirs bring.
    amount: float = 1.0
    has_pockets: bool = True  # whether every system of a period has a part that nothing leaves
    unused_options: frozenset[str] | None = None
    has_factorised: bool = False
    # The first system tells these.
    first: LinearSystem = field(init=False)
    scales: TimeScales = field(init=False)
    # The load that the last piece gives the next system, and the last u of a driven one.
    _carried: Callable[[LinearSystem], Array] = field(init=False)
    _last_u: Array = field(init=False)

    def pieces(self) -> Iterator[Piece]:
        """Yield the pieces that cover all time."""
        if self.schedule.period:
            yield self._periodic(self._joined(list(self._windows())))
            return
        before: Window | None = None
        for window in self._windows():
            with ExitStack() as stack:
                systems = self._opened(window, stack)
                load = self._carried(systems[0]) if before else self._first_load(systems[0])
                earliest = self._earliest(window, before)
                is_constant = not window.span.is_driven
                exact = (
                    self._constant(window.span, systems[0], load, earliest) if is_constant else None
                )
                piece: Piece = exact or self._driven(
                    ReducedWindow(window, systems, earliest, stack), load, before
                )
            yield piece
            before = window
            if not self.schedule.is_fed and self.amount < _NOTHING and piece.end < math.inf:
                break
        if piece.end < math.inf:
            yield self._emptied(piece)

    def _emptied(self, last: Piece) -> EmptyPiece:
        """Return what follows the last piece. The sinks of a closed box take what is left."""
        end = np.array([last.end])
        left, rates = last.read("readings", end)[0, 0], last.read("totals", end, 1)[0]
        if self.amount < _NOTHING or (not rates.any() and abs(left) < _FINEST):
            return EmptyPiece(last, 0.0)
        if abs(left) < _FINEST or rates.sum() * (last.end - last.start) > _DRAINING * left:
            return EmptyPiece(last, left / rates.sum())
        raise InputError(
            "box.bounds close on particles that have no way out. Let a wall absorb or react, or "
            "keep the bounds apart."
        )

    def _joined(self, windows: list[Window]) -> list[Window]:
        """Join the driven windows of each stage of a period, so that they share one basis."""
        runs = groupby(
            windows, lambda each: (each.span.is_driven and (each.span.stage,)) or each.start
        )
        return [self.survey.joined(list(run), self._in_the_medium(math.inf, 1)) for _, run in runs]

    def _in_the_medium(self, length: float, end: float) -> float:
        """Return the relative error that is allowed in the medium over a stretch of time."""
        share = self._share(math.inf if self.schedule.period else length, end)
        return min(share / (_EFFECT * self._weight), 3e-3)

    def _windows(self) -> Iterator[Window]:
        for span in self.schedule.spans():
            start = span.start
            while start < span.end:
                allowed = self._in_the_medium(span.end - start, span.end)
                window = self.survey.window(span, start, allowed)
                yield window
                start = window.end

    @property
    def _weight(self) -> float:
        """The factor from a relative error of the medium to one of the results."""
        return 1.0 if self.schedule.is_fed else max(min(self.amount, 1.0), _NOTHING)

    def _share(self, length: float, end: float) -> float:
        """Return the error that a stretch of time may add."""
        latest = self.scales.latest if hasattr(self, "scales") else end
        share = np.clip(length / max(latest, end), _LEAST_SHARE, _LARGEST_SHARE)
        return max(self.tolerance * (1.0 if length == math.inf else float(share)), _FINEST)

    def _opened(self, window: Window, stack: ExitStack) -> list[LinearSystem]:
        system_at, times = self.schedule.system_at, window.times.tolist()
        return [stack.enter_context(system_at(time, window.span_at(time))) for time in times]

    def _first_load(self, system: LinearSystem) -> Array:
        """Return the load of the start, and note what all systems have in common."""
        load = system.load if self.load is None else self.load
        self.first = system
        self.scales, self.part_count = system.time_scales, len(system.capacities)
        self.probe_count = system.reading_count - self.part_count
        self.taken_at_once = system.taken_at_once + np.zeros(system.outflow_size)
        self.totals_at_once = np.r_[system.totals(self.taken_at_once), 0.0]
        self.initial_mass = float(system.total(load.sum()) + self.totals_at_once.sum())
        return load

    def _earliest(self, window: Window, before: Window | None) -> float:
        """Return how soon after its start a window is resolved, and note if that is sudden."""
        earliest = min(self.scales.earliest, window.length)
        if before is None:
            return earliest
        is_wrapped = before.start >= window.start
        if is_wrapped or before.span.stage != window.span.stage or before.length < earliest / 10:
            self.sudden.append((window.start, window.length))
            if before is window and not self.survey.jumps(window):
                return earliest
            return min(self.scales.earliest * _AFTER_A_CHANGE, window.length / 10)
        return (
            min(earliest, window.length / 30)
            if window.span.is_driven
            else earliest * _AFTER_A_CHANGE
        )

    def _constant(
        self, span: SpanOfTime, system: LinearSystem, load: Array, earliest: float
    ) -> ConstantPiece | None:
        """Return a constant span's evolution, or None if it ends long before its slowest mode.

        A Krylov space covers all time, which a rate such as the far tail of a pulse makes too long.
        """
        length = span.end - span.start
        latest = length if length < math.inf else max(self.scales.latest - span.start, earliest)
        scales = system.time_scales
        system.time_scales = scales._replace(earliest=earliest, latest=latest)
        system.taken_at_once = 0.0
        # The next span starts from the density, of which a Krylov space asks less.
        tolerance = self.tolerance if length == math.inf else max(self.tolerance / 100, _FINEST)
        with resolvents(system) as solvers:
            if length < math.inf and not solvers.longest_stay < _FAR_LONGER * length:
                system.time_scales = scales
                return None
            evolution = evolve(solvers, tolerance, self.krylov_size, load, self.step)
        self._note_solvers(evolution.unused_options, evolution.has_factorised)
        errors = {KRYLOV: evolution.error}
        if length < math.inf:
            u = evolution.u(np.array([length]))
            self._carried = lambda after: after.carried(system, u)
            missed = system.mass_times(evolution.last_change(np.array([length])))
            errors[KRYLOV] += float(system.total(np.abs(missed).sum()))
            self.amount = float(system.total(np.abs(system.mass_times(u)).sum()))
        return ConstantPiece(span, evolution, errors)

    def _driven(self, reduced: ReducedWindow, load: Array, before: Window | None) -> Piece:
        window, system = reduced.window, reduced.middle
        if before and before.span.stage == window.span.stage and before.span.is_driven:
            reduced.add(self._last_u[None] * system.free)  # so that the rates go on smoothly
        tolerance = min(self._share(window.length, window.end), 0.01 * self._weight)
        piece = OneWindow(reduced, load, max(tolerance, _NOTHING)).converged(self.step)
        self._note_solvers_of(reduced)
        z, end = piece.steps.path.values[-1, -1, :, 0], np.array([window.end])
        self._carried, self._last_u = lambda after: reduced.carried(after, z), z[1:] @ reduced.basis
        brought, self.amount = (
            self.amount,
            float(system.total(np.abs(reduced.carried(system, z)).sum())),
        )
        if self.schedule.is_fed:
            brought = max(self.amount, np.abs(piece.read("totals", end)).max())
        piece.errors[INTERPOLATION] = _EFFECT * window.error * brought
        return piece

    def _note_solvers_of(self, reduced: ReducedWindow) -> None:
        for solver in reduced.solvers:
            self._note_solvers(solver.unused_options(), solver.is_direct)

    def _note_solvers(self, unused: frozenset[str], is_direct: bool) -> None:
        self.unused_options = (
            unused if self.unused_options is None else unused & self.unused_options
        )
        self.has_factorised |= is_direct

    def _periodic(self, windows: list[Window]) -> Piece:
        with ExitStack() as stack:
            chain = []
            for number, window in enumerate(windows):
                systems = self._opened(window, stack)
                if not number:
                    load = self._first_load(systems[0])
                earliest = self._earliest(window, windows[number - 1])
                chain.append(ReducedWindow(window, systems, earliest, stack))
            self.has_pockets = all(
                each.middle.pocket_count and not each.middle.holds_too_long for each in chain
            )
            piece = OnePeriod(chain, load, max(2 * self.tolerance, _FINEST)).converged(self.step)
            self._note_solvers_of(chain[0])
        piece.errors[INTERPOLATION] = _EFFECT * max(window.error for window in windows)
        return piece
