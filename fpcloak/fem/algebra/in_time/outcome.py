"""Find what happens over all time: the sinks' shares and moments, or their final rates.

A last constant span gives them exactly, and a period by summing its map. Otherwise the pieces go
on until all has arrived, or until that is seen to take too long.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.algebra.in_time.marching import Marching
from fpcloak.fem.algebra.in_time.periodic import PeriodicPiece
from fpcloak.fem.algebra.in_time.pieces import ConstantPiece, Piece, delayed

_LEFT = "what has not arrived by the last time that was solved"
# What is left is extrapolated, which misses about this part of what it adds to a variance.
_OF_A_VARIANCE = 0.1
# So many pieces are solved after the latest time at most, and so many before that is foretold.
_MOST_PIECES, _TRIAL_PIECES = 60, 6
_LONGEST = 1e6  # in units of the latest time, or of the slowest diffusion

KEEPS_CHANGING = "the medium never stops changing"
NOT_ASKED = "only the times up to the last output time were asked for"


@dataclass(frozen=True, eq=False)
class FinalOutcome:
    """An outcome has the moments ∫ tᵏ d(totals) as [k][entry], which are NaN if it is ``unknown``.

    With a source, the totals tend to rates·t + moments[0], or swing about that line.
    """

    moments: Array
    rates: Array
    end: float  # up to which the solution was needed
    unknown: str | None = None  # the reason
    errors: dict[str, float] = field(default_factory=dict)


def outcome_of(
    marching: Marching, pieces: list[Piece], advance: Callable[[], None]
) -> FinalOutcome:
    """Return the outcome of the ``pieces``, to which ``advance`` adds the next. Collective."""
    if isinstance(pieces[0], PeriodicPiece):
        return _of_a_period(marching, pieces[0])
    known = len(pieces)
    moments = np.sum([piece.moments() for piece in pieces], axis=0)
    moments[0] += marching.totals_at_once
    amounts = [marching.amount]
    while pieces[-1].end < math.inf:
        if (error := _of_what_is_left(marching, moments, pieces[-1].end)) < marching.tolerance:
            moments += _of_the_rest(pieces[-1])
            return FinalOutcome(moments, 0 * moments[0], pieces[-1].end, errors={_LEFT: error})
        if reason := _reason_to_stop(marching, pieces[known - 1 :], amounts):
            return _unknown(marching, reason)
        try:
            advance()
        except (InputError, ComputationError) as failure:
            reason = f"the medium cannot be followed after the last output time ({failure})"
            return _unknown(marching, reason)
        moments += pieces[-1].moments()
        amounts.append(marching.amount)
    last = pieces[-1]
    rates = last.evolution.totals.steady if isinstance(last, ConstantPiece) else 0 * moments[0]
    moments[0] -= rates * last.start
    return FinalOutcome(moments, rates, math.inf)


def _unknown(marching: Marching, reason: str) -> FinalOutcome:
    unknown = np.full((3, len(marching.totals_at_once)), np.nan)
    return FinalOutcome(unknown, unknown[0], marching.scales.latest, reason)


def _of_what_is_left(marching: Marching, moments: Array, time: float) -> float:
    """Return the error of stopping at a time: in a share, or relative in a variance if more."""
    (share, first, second), left = moments.sum(axis=1), marching.amount
    if marching.schedule.is_fed or not share * second > first**2:
        return math.inf
    return float(left * max(1, _OF_A_VARIANCE * time**2 / (second - first**2 / share)))


def _of_the_rest(last: Piece) -> Array:
    """Return the moments of what is left, if it goes on leaving as it did in the last piece."""
    before, left = last.read("readings", np.array([last.start, last.end]))[:, 0]
    if not before > left > 0:
        return np.zeros(1)
    stay, taken = (last.end - last.start) / math.log(before / left), last.moments()[0]
    return delayed(np.outer([1, stay, 2 * stay**2], left * taken / taken.sum()), last.end)


def _reason_to_stop(marching: Marching, pieces: list[Piece], amounts: list[float]) -> str | None:
    """Return why no more pieces should follow those since the latest time, if there is a reason."""
    schedule, scales, count = marching.schedule, marching.scales, len(pieces) - 1
    if not schedule.goes_on:
        return NOT_ASKED
    if schedule.settles:
        return None if count < 4 * _MOST_PIECES else "the medium changes too often before it rests"
    if schedule.is_fed or len(marching.totals_at_once) == 1:
        return KEEPS_CHANGING
    too_long = f"{KEEPS_CHANGING}, and it would take too long to follow until all has arrived"
    if count >= _MOST_PIECES or pieces[-1].end > _LONGEST * max(
        scales.latest, 1 / scales.slow_rate
    ):
        return too_long
    # Pieces that double in length will get far, but those of an oscillation do not grow.
    lately = pieces[-1].end - pieces[-_TRIAL_PIECES].start if count >= _TRIAL_PIECES else math.inf
    if lately < 0.7 * pieces[-1].end:
        gained = math.log(amounts[-_TRIAL_PIECES - 1] / amounts[-1]) / _TRIAL_PIECES
        needed = math.log(amounts[-1] / (_OF_A_VARIANCE * marching.tolerance))
        return too_long if needed > 2 * gained * (_MOST_PIECES - count) else None
    return None


def _of_a_period(marching: Marching, piece: PeriodicPiece) -> FinalOutcome:
    end, is_fed = piece.settled_count * piece.period, marching.schedule.is_fed
    left = 0.0 if is_fed else abs(piece.read("readings", np.array([end]))[0, 0])
    if not piece.settles or (left > marching.tolerance and not marching.has_pockets):
        return _unknown(marching, "some place holds particles for more periods than can be summed")
    moments = piece.moments()
    moments[0] += marching.totals_at_once + is_fed * piece.mean_lead
    return FinalOutcome(moments, is_fed * piece.mean_rates, end)
