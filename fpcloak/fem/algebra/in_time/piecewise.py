"""Join the pieces of a problem that changes in time into one evolution."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.algebra.in_time.interpolation import TimeSurvey
from fpcloak.fem.algebra.in_time.marching import Marching
from fpcloak.fem.algebra.in_time.onsets import Onset
from fpcloak.fem.algebra.in_time.outcome import FinalOutcome, outcome_of
from fpcloak.fem.algebra.in_time.periodic import JUST_BEFORE, PeriodicPiece
from fpcloak.fem.algebra.in_time.pieces import ConstantPiece, Piece, Reading, WeightedPart
from fpcloak.fem.algebra.in_time.schedule import Schedule, SpanOfTime

_ONSETS = "the first moments after a sudden change"
# The series of an onset may be off by this many tolerances, since onsets do not add up.
_OF_AN_ONSET = 3.0


class PiecewiseEvolution:
    """A piecewise evolution has the methods of an ``Evolution``, for a system that changes.

    It solves more pieces whenever a later time is asked for, so every method is collective. At the
    very time of a sudden change, it gives the values before that change.
    """

    keeps_small_shares = False

    def __init__(self, marching: Marching) -> None:
        """Solve up to the latest time that the first system wants."""
        self.marching, self.schedule, self.survey = marching, marching.schedule, marching.survey
        self.pieces: list[Piece] = []
        self.onsets: list[Onset] = []
        self._coming, self._failure = marching.pieces(), None
        self._before: dict[Reading, list[Array]] = {}
        self.advance()
        self.earliest, self.latest = marching.scales.earliest, marching.scales.latest
        self.initial_mass, self.probe_count = marching.initial_mass, marching.probe_count
        self.is_fed = self.schedule.is_fed
        self.reach(self.latest)

    def advance(self) -> None:
        """Solve the next piece."""
        if self._failure:
            raise self._failure
        marching, known = self.marching, len(self.marching.sudden)
        try:
            piece = next(self._coming)
        except (InputError, ComputationError) as failure:
            self._failure = failure  # type: ignore[assignment]
            raise
        if not self.pieces:
            self._before = {
                "outflow": [marching.taken_at_once],
                "totals": [marching.totals_at_once],
            }
        else:
            for kind, before in self._before.items():
                before.append(before[-1] + self.pieces[-1].read(kind, np.array([piece.start]))[0])
        self.pieces.append(piece)
        for start, length in marching.sudden[known:]:
            self._look_for_an_onset(start, length)

    def _look_for_an_onset(self, start: float, length: float) -> None:
        starts, piece = np.array([start]), self.pieces[-1]
        if isinstance(piece, PeriodicPiece):
            starts = (start + piece.period * piece.telling_counts)[0 if start else 1 :][:12]
        longest = min(9 * self.marching.scales.earliest, length)
        totals, allowed = partial(self._unfilled, "totals"), _OF_AN_ONSET * self.marching.tolerance
        if onset := Onset.after(starts, totals, longest, allowed, self.schedule.period):
            self.onsets.append(onset)

    def reach(self, time: float) -> None:
        """Solve as many pieces as it takes to cover this time."""
        while self.pieces[-1].end < time * JUST_BEFORE:
            self.advance()

    def piece_at(self, time: float) -> Piece:
        """Return the piece that covers a time."""
        self.reach(time)
        return next(piece for piece in self.pieces if piece.end >= time * JUST_BEFORE)

    def moment_at(self, time: float) -> tuple[float, SpanOfTime]:
        """Return the time and the span for which the schedule gives the system of this time."""
        return self.piece_at(time).moment_at(time)

    def read(self, kind: Reading, times: Array, derivative: int = 0) -> Array:
        """Return one kind of reading since the time 0, or its derivative, as [time][entry]."""
        values = self._unfilled(kind, times, derivative)
        for onset in self.onsets:
            values = onset.filled(partial(self._unfilled, kind), times, derivative, values)
        return values

    def _unfilled(self, kind: Reading, times: Array, derivative: int) -> Array:
        self.reach(times.max(initial=0))
        numbers = np.searchsorted([piece.end for piece in self.pieces], times * JUST_BEFORE)
        found = None
        for number in np.unique(numbers).tolist() or [0]:
            values = self.pieces[number].read(kind, times[numbers == number], derivative)
            if kind in self._before and not derivative:
                values = values + self._before[kind][number]
            found = np.empty((len(times), values.shape[1])) if found is None else found
            found[numbers == number] = values
        return np.asarray(found)

    def u(self, time: Array) -> Array:
        """Return the solution at the one time that the array holds, in that time's system."""
        return self.piece_at(time.item()).u(time)

    def last_change(self, time: Array) -> Array:
        """Return what the last few directions added to ``u``."""
        return self.piece_at(time.item()).last_change(time)

    def masses(self, times: Array, derivative: int = 0) -> Array:
        """Return the mass in each part of the system, or its derivative, as [time][part]."""
        return self.read("readings", times, derivative)[:, : self.marching.part_count]

    def signals(self, times: Array, derivative: int = 0) -> Array:
        """Return the products of u with the probes' rows, or their derivative, as [time][probe]."""
        return self.read("readings", times, derivative)[:, self.marching.part_count :]

    def outflow(self, times: Array) -> Array:
        """Return the outflow up to each time, as [time][entry]."""
        return self.read("outflow", times)

    def outflow_rate(self, times: Array) -> Array:
        """Return the time derivative of the outflow, as [time][entry]."""
        return self.read("outflow", times, 1)

    def absorbed(self, times: Array) -> Array:
        """Return the mass that each sink has taken by these times, as [time][sink]."""
        return self.read("totals", times)[:, :-1]

    def absorption_rate(self, times: Array) -> Array:
        """Return the rate at which each sink takes mass, as [time][sink]."""
        return self.read("totals", times, 1)[:, :-1]

    def imbalance(self, times: Array) -> float:
        """Return the most mass that is missing or too much at these times."""
        found = self.masses(times)[:, 0] + self.read("totals", times).sum(axis=1)
        return float(np.abs(found - self.initial_mass).max(initial=0))

    def knots(self, end: float) -> Array:
        """Return times up to ``end`` between which the solution is close to a polynomial."""
        return np.unique(np.concatenate([p.knots(min(p.end, end)) for p in self._until(end)]))

    def integrals(self, end: float) -> list[WeightedPart]:
        """Return the parts of ∫P dt and ∫t P dt up to ``end``, each with u as [2][unknown]."""
        return [part for p in self._until(end) for part in p.integrals(min(p.end, end))]

    def integrated_masses(self, end: float) -> Array:
        """Return the masses of ∫P dt and ∫t P dt up to ``end``."""
        return np.sum([p.integrated_masses(min(p.end, end)) for p in self._until(end)], axis=0)

    def _until(self, end: float) -> list[Piece]:
        self.reach(end)
        return [piece for piece in self.pieces if piece.start < end * JUST_BEFORE]

    @cached_property
    def outcome(self) -> FinalOutcome:
        """What happens in the end, for which more pieces may have to be solved."""
        return outcome_of(self.marching, self.pieces, self.advance)

    @property
    def sink_moments(self) -> Array:
        """Return ∫ tᵏ dA for k = 0, 1 and 2 as [k][sink], or NaN if the outcome is unknown."""
        return self.outcome.moments[:, :-1]

    @property
    def steady_fluxes(self) -> Array:
        """Return the final rate of each sink, as its mean over a period if there is one."""
        return self.outcome.rates[:-1]

    @property
    def errors(self) -> dict[str, float]:
        """Return the errors of the pieces so far that count, by their cause."""
        outcome = vars(self).get("outcome")
        end = outcome.end if outcome and not outcome.unknown else self.latest
        found = {
            _ONSETS: max((each.error for each in self.onsets if each.start < end), default=0.0)
        }
        for piece in self.pieces:
            for cause, error in piece.errors.items() if piece.start < end else ():
                found[cause] = found.get(cause, 0.0) + error
        return found | (outcome.errors if outcome else {})

    @property
    def rounding(self) -> float:
        """Return the mass that may have been lost in basins."""
        return sum(p.evolution.rounding for p in self.pieces if isinstance(p, ConstantPiece))

    @property
    def error(self) -> float:
        return sum(self.errors.values())

    @property
    def directions(self) -> int:
        """Return the size of the largest basis."""
        return max(piece.directions for piece in self.pieces)

    @property
    def steady_mass(self) -> float:
        """Return the most mass in the steady state of any constant span."""
        constant = (piece.evolution for piece in self.pieces if isinstance(piece, ConstantPiece))
        return max((abs(each.capacities[-1, 0]) for each in constant), default=0.0)

    @property
    def poles(self) -> int:
        return sum(piece.poles for piece in self.pieces)

    @property
    def unused_options(self) -> frozenset[str]:
        return self.marching.unused_options or frozenset()

    @property
    def has_factorised(self) -> bool:
        return self.marching.has_factorised

    @property
    def holds_too_long(self) -> bool:
        """Return whether the last constant span empties later than can be computed."""
        last = None if self.outcome.unknown else self.last_constant
        return bool(last and last.evolution.holds_too_long)

    @property
    def last_constant(self) -> ConstantPiece | None:
        """Return the piece from whose start on nothing changes, if it has been solved."""
        last = self.pieces[-1]
        return last if isinstance(last, ConstantPiece) and last.end == math.inf else None


def evolve_in_time(
    schedule: Schedule,
    tolerance: float,
    like: PiecewiseEvolution | TimeSurvey | None = None,
    load: Array | None = None,
    step: Callable[[], None] = lambda: None,
    krylov_size: int | None = None,
) -> PiecewiseEvolution:
    """Solve a schedule up to the latest time of its first system, and later on demand. Collective.

    An evolution ``like`` it, of the same medium on another mesh, saves most of the assembly.
    Another ``load`` takes the place of the first system's. ``step`` is called now and then.
    """
    survey = like.survey if isinstance(like, PiecewiseEvolution) else like or TimeSurvey(schedule)
    return PiecewiseEvolution(Marching(schedule, survey, tolerance, load, step, krylov_size))
