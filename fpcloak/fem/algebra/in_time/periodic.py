"""Give the solution in every period, from the small matrix Φ that takes one's start to the next.

The state at the start of period n is xₙ = Φⁿx₀. It, and the sums Σ kᵖ xₖ that outflows and
moments need, take about log₂ n products by repeated doubling.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.algebra.in_time.pieces import Piece, Reading, WeightedPart, delayed, gauss_rule
from fpcloak.fem.algebra.in_time.radau import Unstable
from fpcloak.fem.algebra.in_time.schedule import SpanOfTime
from fpcloak.fem.algebra.in_time.stepped import SteppedWindow

# A time that rounding has set just after the end of a window still belongs to it.
JUST_BEFORE = 1 - 1e-14
# What rounding moves a state by: in each period, and in each time of diffusion.
_ROUNDING_OF_A_PERIOD, _ROUNDING_OF_DIFFUSION = 1e-14, 1e-11
# Periods are doubled until rounding may have added up to this.
_MOST_ROUNDING = 1e-3
_BLOWN_UP, _TIMES_AT_ONCE = 1e8, 2000


class PeriodicPiece(Piece):
    """A periodic piece covers all time. Each of its windows has a column for each entry of x.

    The entries of x are 1, the share of the first load, and the last window's final coordinates.
    """

    def __init__(self, windows: list[SteppedWindow], slow_rate: float) -> None:
        self.windows, self.period, self.span = (
            windows,
            windows[-1].window.end,
            windows[0].window.span,
        )
        self.start, self.end, self.errors, self.earlier = 0.0, math.inf, {}, self
        self.directions = sum(len(each.basis) for each in windows)
        self._starts = np.array([each.window.start for each in windows])
        final = windows[-1].path.values[-1, -1]
        self.first = np.r_[1.0, 1.0, np.zeros(len(final))]
        self._double(np.vstack([final[0], np.zeros(len(self.first)), final]), slow_rate)

    def _double(self, power: Array, slow_rate: float) -> None:
        """Tabulate Φⁿ and Σ kᵖ Φᵏ for n = 1, 2, 4, …, and find when the state has settled."""
        sums, state = np.array([np.eye(len(power)), 0 * power, 0 * power]), power @ self.first
        of_one = _ROUNDING_OF_A_PERIOD + _ROUNDING_OF_DIFFUSION * self.period * slow_rate
        self._doubled, largest, settled = [], _BLOWN_UP * np.linalg.norm(state).clip(1), 0
        for level in range(max(int(math.log2(_MOST_ROUNDING / of_one)), 4)):
            self._doubled.append((power, sums))
            later = power @ state
            if not np.linalg.norm(later) < largest:
                raise Unstable(state[3:])
            rounding = (1e-12 + of_one * 2**level) * np.linalg.norm(state).clip(1)
            settled = level + 1 if np.linalg.norm(later - state) > rounding else settled
            sums, power, state = sums + delayed(power @ sums, 2.0**level), power @ power, later
        # Two more doublings take a transient from the size of rounding to nothing.
        self.settles = settled + 2 < len(self._doubled)
        self.settled_count = 2 ** min(settled + 2, len(self._doubled) - 1)
        self.final = self._doubled[self.settled_count.bit_length() - 1][0] @ self.first

    def _sums(self, counts: Array, first: Array) -> tuple[Array, Array]:
        """Return xₙ [entry][count] and Σ kᵖ xₖ over k < n [p][entry][count], from this first x."""
        within = np.minimum(counts, self.settled_count).astype(np.int64)
        states, done = np.tile(first[:, None], len(counts)), np.zeros(len(counts))
        found = np.zeros((3, *states.shape))
        for level, (power, sums) in enumerate(self._doubled):
            if (due := (within >> level) % 2 == 1).any():
                found[..., due] += delayed(sums @ states[:, due], done[due])
                states[:, due], done[due] = power @ states[:, due], done[due] + 2**level
        more = counts - done  # in which the state stays as it is
        powers = np.array([more, more * (more - 1) / 2, more * (more - 1) * (2 * more - 1) / 6])
        return states, found + delayed(powers, done)[:, None] * states

    def states(self, counts: Array) -> Array:
        """Return x at the start of these periods, as [entry][period]."""
        return self._sums(counts, self.first)[0]

    @property
    def telling_counts(self) -> Array:
        """The numbers of the periods 0, 1, 2, 4, … that show all states until it has settled."""
        return np.r_[0, 2.0 ** np.arange(self.settled_count.bit_length())]

    def _located(self, times: Array) -> tuple[Array, Counts, Array]:
        """Return each time's period, its window, and the time since that window's start."""
        counts = np.maximum(np.ceil(times * JUST_BEFORE / self.period) - 1, 0)
        early = times * JUST_BEFORE - counts * self.period
        window = np.maximum(np.searchsorted(self._starts, early) - 1, 0)
        return counts, window, times - counts * self.period - self._starts[window]

    def read(self, kind: Reading, times: Array, derivative: int = 0) -> Array:
        parts = np.array_split(times, len(times) // _TIMES_AT_ONCE + 1)
        return np.vstack([self._read(kind, part, derivative) for part in parts])

    def _read(self, kind: Reading, times: Array, derivative: int) -> Array:
        counts, window, elapsed = self._located(times)
        counts, period = np.unique(counts, return_inverse=True)
        windows, (states, (sums, _, _)) = self.windows, self._sums(counts, self.first)
        if kind == "outflow":  # it has many entries, so keep only the columns that are needed
            windows = [each.combined(np.hstack([states, sums])) for each in windows]
            states, sums = np.hsplit(np.eye(2 * len(counts)), 2)
        states, sums, found = states[:, period], sums[:, period], np.zeros(1)
        for number, each in enumerate(windows):
            here, wanted = window == number, np.r_[elapsed[window == number], each.window.length]
            values = each.read(kind, wanted, derivative)
            found = found + np.zeros((len(times), values.shape[1]))
            found[here] += np.einsum("tec,ct->te", values[:-1], states[:, here])
            if kind != "readings" and not derivative:
                found += (values[-1] @ (sums + states * (window > number))).T
        return found

    def u(self, time: Array) -> Array:
        counts, (window,), elapsed = self._located(time)
        return self.windows[window].u(elapsed, self.states(counts)[:, 0])

    def last_change(self, time: Array) -> Array:
        return self.u(time) - self.earlier.u(time)

    def moment_at(self, time: float) -> tuple[float, SpanOfTime]:
        _, (number,), (elapsed,) = self._located(np.array([time]))
        window = self.windows[number].window
        phase = window.start + float(np.clip(elapsed, 0, window.length))
        return phase, window.span_at(phase)

    @cached_property
    def phases(self) -> Array:
        """The ends of the steps of one period, from 0 to the period itself."""
        starts = [each.window.start + each.path.edges[:-1] for each in self.windows]
        return np.r_[np.concatenate(starts), self.period]

    def knots(self, end: float) -> Array:
        starts = self.period * np.arange(math.ceil(end / self.period))
        knots = np.add.outer(starts, self.phases[:-1]).ravel()
        return np.r_[knots[knots < end * JUST_BEFORE], end]

    @cached_property
    def _of_one_period(self) -> Array:
        """∫ τᵏ d(totals) over one period, with τ from its start, as [k][entry][entry of x]."""
        found = []
        for each in self.windows:
            times, weights = gauss_rule(each.path.edges)
            whole = each.read("totals", each.path.edges[-1:])[0]
            later = np.tensordot(
                [weights, 2 * weights * times], whole - each.read("totals", times), 1
            )
            found.append(delayed(np.array([whole, *later]), each.window.start))
        return np.sum(found, axis=0)

    @property
    def mean_rates(self) -> Array:
        """The mean rate of each of the totals over a late period."""
        return self._of_one_period[0] @ self.final / self.period

    def moments(self) -> Array:
        """Return the moments of the transient, which is the solution less its late periods."""
        whole, first, second = self._of_one_period
        sums = self._sums(np.array([float(self.settled_count)]), self.first - self.final)[1][..., 0]
        plain, by_start, by_square = sums * self.period ** np.arange(3)[:, None]
        squares = second @ plain + 2 * first @ by_start + whole @ by_square
        return np.array([whole @ plain, first @ plain + whole @ by_start, squares])

    @property
    def mean_lead(self) -> Array:
        """The mean by which the totals of a late period exceed the line through its ends."""
        whole, first, _ = self._of_one_period @ self.final
        return whole / 2 - first / self.period

    def integrals(self, end: float) -> list[WeightedPart]:
        return [part for one in self._passed(end) for part in one[0].integrals(*one[1:])]

    def integrated_masses(self, end: float) -> Array:
        found = np.zeros(2)
        for each, elapsed, columns, by_start in self._passed(end):
            times, weights = each.rule_until(elapsed)
            masses = each.read("readings", times)[:, 0]
            plain = masses @ columns
            found += np.array([plain, masses @ by_start + times * plain]) @ weights
        return found

    def _passed(self, end: float) -> Iterator[tuple[SteppedWindow, float, Array, Array]]:
        """Yield each window that has passed by ``end``, and for how long it ran.

        With those come the sums of x over its periods: plain, and times the time of its start.
        """
        counts, (last,), (elapsed,) = self._located(np.array([end]))
        states, (sums, by_count, _) = (each[..., 0] for each in self._sums(counts, self.first))
        for number, each in enumerate(self.windows):
            phase, length = each.window.start, each.window.length
            yield each, length, sums, self.period * by_count + phase * sums
            if number <= last:
                until = min(elapsed, length) if number == last else length
                yield each, until, states, (counts[0] * self.period + phase) * states
