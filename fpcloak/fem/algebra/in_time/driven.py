"""Solve one driven window, or the windows of a period, to a tolerance.

Each round steps the projected systems, and then adds the directions that the residual calls for.
The error of the basis is the last round's change, and that of the steps is the change from a
method with one stage less.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.fem.algebra.in_time.periodic import PeriodicPiece
from fpcloak.fem.algebra.in_time.radau import STAGES, StepPolynomials, Unstable
from fpcloak.fem.algebra.in_time.reduced import ReducedWindow
from fpcloak.fem.algebra.in_time.stepped import DrivenPiece, SteppedWindow

BASIS, STEPS = "the reduced basis, which has not converged", "the steps in time"
_FIRST_DIRECTIONS, _MOST_DIRECTIONS, _MOST_ROUNDS = 12, 260, 40
# The last term of a step's polynomial may be this many times a power of the tolerance.
_LAST_TERM, _POWER = 2.0, 0.8
_MOST_TIGHTENINGS = 4
_LEAST_LEFT = 0.3
# A correction below this part of the tolerance is not worth a direction.
_LEAST_CORRECTION = 1e-3
# An error in the density counts this much, as in a Krylov space.
_OF_THE_DENSITY = 0.03
_COMPARED_FIELDS = 6


class _Stepping[Solution: DrivenPiece | PeriodicPiece](ABC):
    """A stepping solves a chain of reduced windows, from a ``load``. Its methods are collective."""

    def __init__(self, chain: list[ReducedWindow], load: Array, tolerance: float) -> None:
        self.chain, self.load, self.tolerance = chain, load, tolerance
        self._starts = np.zeros(1)  # of the periods that are watched
        self.allowed = _LAST_TERM * min(tolerance, 1e-3) ** _POWER

    @abstractmethod
    def solved(self, like: Solution | None = None) -> Solution:
        """Step through the chain, or take the steps of a solution ``like`` it with a stage less."""

    @abstractmethod
    def residuals(self, solution: Solution) -> Iterator[tuple[StepPolynomials, Array]]:
        """Yield each window's paths that are to be corrected, with the loads at their start."""

    @abstractmethod
    def compared_times(self, solution: Solution) -> Array:
        """Return the times at which two solutions must agree."""

    def converged(self, step: Callable[[], None]) -> Solution:
        """Return the solution once neither more directions nor shorter steps would change it."""
        latest, earlier, change = self._with_enough_directions(step)
        for _ in range(_MOST_TIGHTENINGS):
            of_steps = self._change(latest, self.solved(like=latest))
            if of_steps < self.tolerance:
                break
            self.allowed *= np.clip(0.3 * self.tolerance / of_steps, 0.01, 1)
            latest = self.solved()
        latest.earlier = earlier
        latest.errors = {BASIS: change, STEPS: of_steps}
        latest.poles = sum(len(reduced.poles) for reduced in self.chain)
        return latest

    def _with_enough_directions(self, step: Callable[[], None]) -> tuple[Solution, Solution, float]:
        """Return the last two solutions as the basis grows, and the change between them."""
        latest, earlier, change, moved = None, None, 1.0, 1.0
        for _ in range(_MOST_ROUNDS):
            step()
            try:
                earlier, latest = latest, self.solved()
            except Unstable as growing:
                self._steady_the_projection(*growing.args)
                continue
            moved, before = self._change(latest, earlier) if earlier else 1.0, moved
            # The change is the error of the round before, of which this one has removed most.
            change = moved * float(np.clip(3 * moved / (before or 1.0), _LEAST_LEFT, 2))
            if change < self.tolerance or self._is_full:
                break
            if not self._corrected(latest):
                return latest, latest, _LEAST_CORRECTION * self.tolerance
        if latest is None:
            raise ComputationError(
                "The finite elements found no stable solution for a drift that changes in time. "
                "Raise fem.max_unknowns, or weaken medium.potential or medium.drift."
            )
        return latest, earlier or latest, change

    def _ages(self, reduced: ReducedWindow) -> Array:
        """Return the time at which each watched solution enters a window."""
        return reduced.window.start + self._starts

    @property
    def _is_full(self) -> bool:
        return max(len(reduced.basis) for reduced in self.chain) >= _MOST_DIRECTIONS

    def _corrected(self, solution: Solution) -> int:
        """Add to every basis the directions that its residual calls for, and count them."""
        least, added = _LEAST_CORRECTION * self.tolerance, 0
        for reduced, (path, loads) in zip(self.chain, [*self.residuals(solution)], strict=True):
            added += reduced.correct(
                path, loads, self._ages(reduced), 2 + len(reduced.basis) // 40, least
            )
        return added

    def _steady_the_projection(self, growing: Array, reduced: ReducedWindow | None = None) -> None:
        """Add the directions in which a mode that grows only in the projection truly decays."""
        reduced = reduced or self.chain[-1]
        if not self._is_full:
            mode = growing / np.linalg.norm(growing) @ reduced.basis
            for system in reduced.systems[:3]:
                reduced.follow(system.stiffness_times(mode), _FIRST_DIRECTIONS // 2)

    def _through(
        self,
        reduced: ReducedWindow,
        start: tuple[Array, Array],
        watched: Array,
        like: SteppedWindow | None,
    ) -> StepPolynomials:
        """Return the path through one window, from the tested load and the first entry of z."""
        if like:
            return reduced.small.on_steps(like.path.edges, *start, STAGES - 1)
        try:
            return reduced.small.stepped(
                *start,
                watched,
                lambda time: self.allowed / reduced.importance(np.array(time), self._ages(reduced)),
                reduced.earliest,
            )
        except Unstable as growing:
            raise Unstable(*growing.args, reduced) from None

    def _change(self, ours: Solution, theirs: Solution) -> float:
        """Return the largest difference in the outflow, the readings and (less strictly) u."""
        times, system = self.compared_times(ours), self.chain[0].middle
        some = times[np.linspace(0, len(times) - 1, _COMPARED_FIELDS).astype(int)]
        changes = []
        for kind in ("totals", "readings"):
            values = ours.read(kind, times)
            sizes = np.abs(values).max(axis=int(kind == "totals"), keepdims=True, initial=1)
            changes.append(np.abs((values - theirs.read(kind, times)) / sizes).max())
        sizes = np.abs(ours.read("totals", some)).max(axis=1, keepdims=True, initial=1)
        outflows = (ours.read("outflow", some) - theirs.read("outflow", some)) / sizes
        changes.append(system.largest_change(outflows))
        for time in some[:, None]:
            reduced, u = self._window_at(ours, time), ours.u(time)
            changes.append(
                _OF_THE_DENSITY * reduced.norm(u - theirs.u(time)) / (1 + reduced.norm(u))
            )
        return float(max(changes))

    def _window_at(self, solution: Solution, time: Array) -> ReducedWindow:
        phase, span = solution.moment_at(time.item())
        of_stage = [reduced for reduced in self.chain if reduced.window.span.stage == span.stage]
        return next((each for each in of_stage if phase <= each.window.end), of_stage[-1])


def _resolved_times(reduced: ReducedWindow, steps: SteppedWindow) -> Array:
    """Return the ends and the middles of a window's steps, from its earliest time on."""
    edges = steps.path.edges
    times = np.sort(np.r_[edges[1:], edges[1:] - 0.4 * np.diff(edges)])
    return steps.window.start + times[times >= min(reduced.earliest, edges[-1])]


class OneWindow(_Stepping[DrivenPiece]):
    """This stepping solves a single window."""

    def __init__(self, reduced: ReducedWindow, load: Array, tolerance: float) -> None:
        super().__init__([reduced], load, tolerance)
        reduced.follow(load, _FIRST_DIRECTIONS)
        reduced.follow_sources(_FIRST_DIRECTIONS // 2)
        self._of_load = reduced.taken_at_once(load[None])

    def solved(self, like: DrivenPiece | None = None) -> DrivenPiece:
        (reduced,), one = self.chain, np.ones((1, 1))
        start = reduced.tested(self.load[None]), one[0]
        path = self._through(reduced, start, one, like.steps if like else None)
        return DrivenPiece(SteppedWindow.of(reduced, path, self._of_load))

    def residuals(self, solution: DrivenPiece) -> Iterator[tuple[StepPolynomials, Array]]:
        yield solution.steps.path, self.load[None]

    def compared_times(self, solution: DrivenPiece) -> Array:
        return _resolved_times(self.chain[0], solution.steps)


class OnePeriod(_Stepping[PeriodicPiece]):
    """This stepping solves the windows of a period, for every state in which one may begin."""

    def __init__(self, chain: list[ReducedWindow], load: Array, tolerance: float) -> None:
        super().__init__(chain, load, tolerance)
        self._scales = chain[0].middle.time_scales
        # For each window: the loads that the coordinates before it bring, and what leaves at once.
        self._loads = [[load], *([] for _ in chain[1:])]
        self._at_once = [[*chain[0].taken_at_once(load[None])], *([] for _ in chain[1:])]
        self._watched = np.ones((2, 1))
        for reduced, after in zip(chain, [*chain[1:], chain[0]], strict=True):
            reduced.follow(load, _FIRST_DIRECTIONS)
            reduced.follow_sources(_FIRST_DIRECTIONS // 2)
            load = reduced.carried(after.middle, reduced.roughly_evolved(load))

    def _bring_loads(self) -> None:
        """Carry each window's new directions into the next."""
        for number, reduced in enumerate(self.chain):
            before, loads = self.chain[number - 1], self._loads[number]
            for z in np.eye(1 + len(before.basis))[len(loads) - (number == 0) :]:
                loads.append(before.carried(reduced.middle, z))
                self._at_once[number].append(reduced.taken_at_once(loads[-1][None])[0])

    def solved(self, like: PeriodicPiece | None = None) -> PeriodicPiece:
        self._bring_loads()
        given, *incoming = np.eye(len(self._loads[0]) + 1)
        watched = np.pad(self._watched, ((0, len(given) - len(self._watched)), (0, 0)))
        windows, before = [], np.array(incoming)
        for number, reduced in enumerate(self.chain):
            start = reduced.tested(np.array(self._loads[number])) @ before, given
            path = self._through(reduced, start, watched, like.windows[number] if like else None)
            windows.append(
                SteppedWindow.of(reduced, path, before.T @ np.array(self._at_once[number]))
            )
            before = path.values[-1, -1]
        found = PeriodicPiece(windows, self._scales.slow_rate)
        if not like:
            counts = found.telling_counts
            self._watched, self._starts = found.states(counts), counts * found.period
        return found

    def residuals(self, solution: PeriodicPiece) -> Iterator[tuple[StepPolynomials, Array]]:
        before = self._watched[1:]
        for steps, loads in zip(solution.windows, self._loads, strict=True):
            path = StepPolynomials(steps.path.edges, steps.path.values @ self._watched)
            yield path, before.T @ np.array(loads)
            before = path.values[-1, -1]

    def compared_times(self, solution: PeriodicPiece) -> Array:
        phases = np.concatenate([*map(_resolved_times, self.chain, solution.windows)])
        times = np.add.outer(solution.telling_counts * solution.period, phases).ravel()
        return times[times >= min(self._scales.earliest, times[-1])]
