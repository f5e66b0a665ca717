"""The laws of steps are laid out so that one random word and one row of a table decide a step."""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.particles.numerics.ball_exits import LAST_ROOT, UnitBall
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import cast, four_at, larger, one_at, viewed, where
from fpcloak.particles.radial.exit_laws import CHANCE, THRESHOLD

_ENTRIES = 8
# The ball's lines are found from the leading bits of a single: 64 lines to each factor of 2.
_DROPPED_BITS, _LEAST_WAIT = 17, f32(2**-24)
_FIRST_BITS, _LAST_BITS = (int(f32(wait).view(i32)) >> _DROPPED_BITS for wait in (_LEAST_WAIT, 23))


class LawTable(NamedTuple):
    """The laws of hops, as one limit for each law and one line for each of its sides.

    A word below a law's limit leaves by the inner side, and any other by the outer. Counted from
    its own end of the range, the word is still uniform, so it gives the time too: its −ln is an
    exponential variate plus −ln of the side's chance, which the thresholds include.
    """

    limits: NDArray[np.uint32]  # [law]
    lines: NDArray[np.float32]  # [2·law + side][the columns from THRESHOLD on, the target, 0]

    @classmethod
    def of(cls, laws: Array, targets: Counts) -> "LawTable":
        limits = np.minimum(np.rint(laws[:, 0, CHANCE] * 2**32), 2**32 - 1)
        chances = np.column_stack([np.maximum(limits, 1), 2**32 - limits]) / 2**32
        lines = np.dstack([laws[..., THRESHOLD:], targets, np.zeros_like(chances)])
        lines[..., 0] -= np.log(chances)
        return cls(limits.astype(np.uint32), lines.reshape(-1, _ENTRIES).astype(f32))

    def with_ball(self, ball: UnitBall) -> "LawTable":
        """Return the table with further lines, for the exit time from the unit ball.

        That time is piecewise linear in an exponential variate.
        """
        bits = np.arange(_FIRST_BITS, _LAST_BITS + 1, dtype=i32) << _DROPPED_BITS
        waits = bits.view(f32).astype(float)
        roots = np.linspace(0, LAST_ROOT, len(ball.exit_times))
        times = np.interp(waits**0.25, roots, ball.exit_times)
        lines = np.zeros((len(waits) - 1, _ENTRIES), dtype=f32)
        lines[:, :3] = np.transpose([waits[:-1], times[:-1], np.diff(times) / np.diff(waits)])
        return LawTable(self.limits, np.vstack([self.lines, lines]))


@inlined
def choose_side(table: LawTable, law: i32, word: np.uint32, hopping: bool) -> tuple[i32, np.uint32]:
    """Return the line for the side that a word picks, and the word counted from that side."""
    outward = hopping & (word >= one_at(table.limits, law))
    return 2 * law + cast(outward, i32), where(outward, ~word, word)


@inlined
def ball_line(table: LawTable, wait: f32) -> i32:
    """Return the line of ``with_ball`` that covers the exponential variate ``wait``."""
    bits = viewed(larger(wait, _LEAST_WAIT), i32) >> _DROPPED_BITS
    return bits + (2 * len(table.limits) - _FIRST_BITS)


@inlined
def read_line(table: LawTable, line: i32, wait: f32) -> tuple[f32, f32, f32, Any]:
    """Return a step's time, clock, alignment and target, from its line and the variate ``wait``."""
    threshold, time, time_slope, clock = four_at(table.lines, _ENTRIES * line, 0)
    clock_slope, alignment, target, _ = four_at(table.lines, _ENTRIES * line, 4)
    extra = larger(wait - threshold, f32(0))
    return time + time_slope * extra, clock + clock_slope * extra, alignment, cast(target, i32)
