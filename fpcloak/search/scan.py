"""Scan the objective along each free number, by probes at distances that grow tenfold.

They give a descent its scales, cross the plateaus on which a gradient is blind, and show which
keys do nothing. No threshold here depends on the limits, or on the objective's scale or offset.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.search.design_search import DescentTask, Problem
from fpcloak.search.ranks import parallel_map

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# The first probe, for the size of a value. Across a change of mesh it has to be further away.
FIRST_PROBE, _ACROSS_MESHES = 1e-4, 1e-2
# A first probe that changes the solution by more than this is brought closer, a few times.
_LARGEST_SHIFT, _CLOSER = 1e-3, 4
# A change stands clear of the noise if it is this many times as large.
_CLEAR = 300.0
# What is negligible: of a function, of a named objective, and of the strongest first probe.
_OF_A_FUNCTION, _OF_A_NAMED_GOAL, _OF_THE_STRONGEST = 1e-12, 1e-9, 1e-6
# Halvings of the gap before a case that is impossible, and of that at the end of a plateau.
_BEFORE_A_REFUSAL, _ON_A_PLATEAU = 8, 24
# A rise of up to this many times the negligible one is the gentle side of a minimum.
_GENTLE = 1e3
# Where all probes are level, this many more are spread evenly, for a valley between them.
_EVEN_PROBES = 3


@dataclass(frozen=True, eq=False)
class Trial:
    """A trial is a solve on a fixed mesh. ``outputs`` are its main results, free of units."""

    point: Array
    residuals: Array
    merit: float
    outputs: Array

    def change_from(self, other: "Trial") -> float:
        """Return the largest change of the objective's residuals."""
        return float(np.abs(self.residuals - other.residuals).max())

    def shift_from(self, other: "Trial") -> float:
        """Return the largest change of the solution."""
        return float(np.nan_to_num(np.abs(self.outputs - other.outputs)).max(initial=0))


@dataclass(frozen=True, eq=False)
class Ray:
    """A ray runs from ``centre`` along one ``coordinate``, as far as its value ``end``."""

    centre: Trial
    coordinate: int
    end: float
    solve: Callable[[Array], Trial | None]

    @property
    def length(self) -> float:
        return abs(self.end - self.centre.point[self.coordinate])

    def at(self, distance: float) -> Trial | None:
        """Return the trial at a distance along the ray, or at its end, or None if impossible."""
        point = self.centre.point.copy()
        point[self.coordinate] += np.copysign(distance, self.end - point[self.coordinate])
        if distance >= self.length:
            point[self.coordinate] = self.end
        return self.solve(point)

    def distance(self, trial: Trial) -> float:
        return abs(trial.point[self.coordinate] - self.centre.point[self.coordinate])

    def until(self, first: float, is_enough: Callable[[list[Trial]], bool]) -> "RayTrials":
        """Probe from the distance ``first`` to the end, to a refusal, or until that is enough."""
        trials: list[Trial] = []
        distance = first
        while self.length > 0:
            if (trial := self.at(distance)) is None:
                return RayTrials(trials, refused_at=min(distance, self.length))
            trials.append(trial)
            if distance >= self.length or is_enough(trials):
                break
            distance *= 10
        return RayTrials(trials)

    def explored(self, first: float, negligible: float, least_shift: float) -> "RayTrials":
        """Probe until the objective rises, and the solution has moved by ``least_shift``."""
        centre = self.centre

        def has_risen(trials: list[Trial]) -> bool:
            lowest = min(trial.merit for trial in [centre, *trials])
            return trials[-1].merit > lowest + negligible

        def is_enough(trials: list[Trial]) -> bool:
            return has_risen(trials) and not 0 < trials[-1].shift_from(centre) < least_shift

        found = self.until(first, is_enough)
        if not (trials := found.trials):
            return found
        if not has_risen(trials):
            if found.refused_at:
                return self._halved(trials, trials[-1], found.refused_at, negligible, False)
            if all(trial.change_from(centre) <= negligible for trial in trials):
                even = np.linspace(0, self.length, _EVEN_PROBES + 2)[1:-1]
                return RayTrials([*filter(None, map(self.at, even)), *trials])
            return found
        *before, last = [centre, *trials]
        was_level = len(before) > 1 and abs(before[-1].merit - before[-2].merit) <= negligible
        if was_level and last.merit - before[-1].merit > _GENTLE * negligible:
            return self._halved(trials, before[-1], self.distance(last), negligible, True)
        return RayTrials(trials)

    def _halved(
        self, trials: list[Trial], last: Trial, far: float, negligible: float, is_plateau: bool
    ) -> "RayTrials":
        """Close in on the edge between the ``last`` good trial and the distance ``far``."""
        near, level, is_refused = self.distance(last), last.merit, not is_plateau
        for _ in range(_ON_A_PLATEAU if is_plateau else _BEFORE_A_REFUSAL):
            middle = (near + far) / 2
            trial = self.at(middle)
            trials += [trial] if trial else []
            if trial and trial.merit <= last.merit + negligible:
                near, last = middle, trial
                continue
            far, is_refused = middle, trial is None
            has_gained = last.merit < level - negligible
            if trial and (has_gained or trial.merit - last.merit <= _GENTLE * negligible):
                break
        return RayTrials(trials, far if is_refused else None)


@dataclass(frozen=True, eq=False)
class RayTrials:
    """These are the trials along a ray.

    Unless the objective rose first, they may meet a refusal.
    """

    trials: list[Trial]
    refused_at: float | None = None


class Trials:
    """The trials are the solves on one fixed mesh. All ranks remember the same ones."""

    def __init__(self, solve: Callable[[Array], Trial | None], comm: "Intracomm") -> None:
        self._solve, self.comm = solve, comm
        self._known: dict[bytes, Trial | None] = {}

    def alone(self, point: Array) -> Trial | None:
        """Return the trial at a point, or None for an impossible case, on this rank alone."""
        key = point.tobytes()
        return self._known[key] if key in self._known else self._solve(point)

    def together(self, points: list[Array]) -> list[Trial | None]:
        """Return the trials at these points, which the ranks share out. Collective."""
        new = {point.tobytes(): point for point in points if point.tobytes() not in self._known}
        self._known |= zip(new, parallel_map(self.comm, self._solve, [*new.values()]), strict=True)
        return [self._known[point.tobytes()] for point in points]

    def remember(self, trials: list[Trial]) -> None:
        self._known |= {trial.point.tobytes(): trial for trial in trials}


class Scan:
    """A scan probes round ``centre`` along some ``coordinates``. Everything in it is collective.

    ``remeshes`` says which of them change the mesh. ``steps`` are those for differences, and
    ``large_steps`` change the objective by much.
    """

    def __init__(
        self,
        problem: Problem,
        task: DescentTask,
        trials: Trials,
        centre: Trial,
        coordinates: list[int],
        remeshes: Flags,
    ) -> None:
        self._problem, self._task, self._trials = problem, task, trials
        self.centre, self.coordinates, self.remeshes = centre, coordinates, remeshes
        ends = np.transpose(task.limits)[coordinates]
        self._rays = [
            [Ray(centre, coordinate, end, trials.alone) for end in own]
            for coordinate, own in zip(coordinates, ends.tolist(), strict=True)
        ]
        sizes = problem.sizes(centre.point)[coordinates]
        shares = np.where(remeshes, _ACROSS_MESHES, FIRST_PROBE)
        self._firsts = sizes * shares
        self._shorten_large_firsts()
        self.noise = self._noise()
        self._nearest = self._each_ray(lambda ray, first: ray.until(first, self._is_clear))
        self.steps = np.array([self._step(number) for number in range(len(coordinates))])
        self.large_steps = np.minimum(self.steps / shares, 1)

    def _each_ray(self, probe: Callable[[Ray, float], RayTrials]) -> list[list[RayTrials]]:
        """Return the probes of every ray, as [coordinate][downwards, upwards]."""
        pairs = zip(self._rays, self._firsts, strict=True)
        jobs = [(ray, first) for rays, first in pairs for ray in rays]
        found = parallel_map(self._trials.comm, lambda job: probe(*job), jobs)
        self._trials.remember([trial for probes in found for trial in probes.trials])
        return [found[start : start + 2] for start in range(0, len(found), 2)]

    def _shorten_large_firsts(self) -> None:
        """Shorten first probes that are large steps, as from 0 between very wide limits."""
        for _ in range(_CLOSER):
            found = self._each_ray(lambda ray, first: ray.until(first, lambda _: True))
            shifts = [
                min((t.shift_from(self.centre) for p in both for t in p.trials), default=np.inf)
                for both in found
            ]
            if not (is_far := (np.array(shifts) > _LARGEST_SHIFT) & ~self.remeshes).any():
                break
            self._firsts = np.where(is_far, self._firsts / 100, self._firsts)

    def _noise(self) -> float:
        """Return the objective's noise, from a third difference over very short steps."""
        point, move = self.centre.point, np.zeros(len(self.centre.point))
        lengths = self._firsts * np.where(self.remeshes, 1e-3, 1e-2)
        move[self.coordinates] = np.where(point[self.coordinates] < 0.5, lengths, -lengths)
        rounding = 2 * np.finfo(float).eps * np.abs(self.centre.residuals).max()
        for side in (move, -move):
            points = [np.clip(point + count * side, 0, 1) for count in (1, 2, 3)]
            found = [self.centre, *filter(None, self._trials.together(points))]
            if len(found) == 4:
                third = np.diff([trial.residuals for trial in found], 3, axis=0)
                return float(max(np.abs(third).max() / 4, rounding))
        return float(rounding)

    def _is_clear(self, trials: list[Trial]) -> bool:
        return trials[-1].change_from(self.centre) > _CLEAR * self.noise

    def _step(self, number: int) -> float:
        """Return about the shortest step that changes the objective clearly."""
        first, steps = self._firsts[number], []
        for ray, probes in zip(self._rays[number], self._nearest[number], strict=True):
            if probes.trials and self._is_clear(probes.trials):
                last = probes.trials[-1]
                excess = last.change_from(self.centre) / (_CLEAR * self.noise or np.inf)
                steps.append(ray.distance(last) / np.clip(np.sqrt(excess), 1, 10))
                if len(probes.trials) == 1:
                    return first
        return max(min(steps, default=first), first)

    @property
    def acts_nearby(self) -> Flags:
        """Return which coordinates have a probe that changes the objective clearly."""
        return np.array(
            [any(p.trials and self._is_clear(p.trials) for p in both) for both in self._nearest]
        )

    @property
    def _first_changes(self) -> Array:
        """Return how much the first probes change the objective, for each coordinate."""
        return np.array(
            [
                max((p.trials[0].change_from(self.centre) for p in both if p.trials), default=0.0)
                for both in self._nearest
            ]
        )

    @cached_property
    def negligible(self) -> float:
        """Return the largest change of the objective that rounding in the solves can explain."""
        part = _OF_A_FUNCTION if self._problem.goal.function else _OF_A_NAMED_GOAL
        strongest = _OF_THE_STRONGEST * self._first_changes.max()
        return max(10 * self.noise, part * np.abs(self.centre.residuals).max(), strongest)

    @property
    def _tolerance(self) -> float:
        return max(self._task.start.estimate, self._problem.unknowns.case.fem.tolerance or 0.0)

    @cached_property
    def _explored(self) -> list[list[RayTrials]]:
        negligible, tolerance = self.negligible, self._tolerance
        return self._each_ray(lambda ray, first: ray.explored(first, negligible, tolerance))

    @cached_property
    def is_idle(self) -> Flags:
        """Return which coordinates leave the objective as it is, as far as they can go."""
        start, idle = self._task.start, []
        for both in self._explored:
            trials = [trial for probes in both for trial in probes.trials]
            change = max((trial.change_from(self.centre) for trial in trials), default=np.inf)
            # A key that only moves the mesh changes the objective within its error.
            only_moves = all(trial.shift_from(self.centre) <= self._tolerance for trial in trials)
            error = min(2 * start.error, 1e-3 * abs(start.objective)) if only_moves else 0.0
            idle.append(change <= max(self.negligible, error))
        return np.array(idle)

    @property
    def is_blocked(self) -> Flags:
        """Return which coordinates act, and meet impossible cases before the objective rises."""
        refused = [any(probes.refused_at for probes in both) for both in self._explored]
        return np.array(refused) & ~self.is_idle

    @property
    def limits(self) -> tuple[Array, Array]:
        """Return the round's lower and upper limits, drawn in to exclude impossible cases."""
        ends = np.array([[ray.end for ray in rays] for rays in self._rays])
        for number, coordinate in enumerate(self.coordinates):
            for side, probes in enumerate(self._explored[number]):
                if probes.refused_at:
                    reached = [trial.point[coordinate] for trial in [self.centre, *probes.trials]]
                    ends[number, side] = max(reached) if side else min(reached)
        return ends[:, 0], ends[:, 1]

    def better_trials(self) -> list[Trial]:
        """Return the probes that gain, from the worst to the best."""
        better: list[Trial] = []
        for both, is_idle in zip(self._explored, self.is_idle, strict=True):
            if is_idle:
                continue
            for probes in both:
                gaining = [t for t in probes.trials if t.merit < self.centre.merit - self.noise]
                # Where a descent levels off, rounding must not choose among the level probes.
                if gaining and (last := gaining[-1]).merit < self.centre.merit - self.negligible:
                    apart = [t for t in gaining if abs(t.merit - last.merit) > self.negligible]
                    level = [t for t in gaining if t not in apart]
                    gaining = [*apart, level[:2][-1]]  # further ones only need a larger mesh
                better += gaining
        return sorted(better, key=lambda trial: -trial.merit)

    @property
    def least_gain(self) -> float:
        """Return the least change that counts as a gain: that of the weakest key's first probe."""
        acting = self._first_changes[~self.is_idle]
        return max(10 * self.noise, acting.min() if len(acting) else 0.0)

    @property
    def uncertainty(self) -> float:
        """Return how much the objective changes before the solution has moved by its tolerance."""
        changes = [10 * self.noise]
        for probes in (probes for both in self._explored for probes in both):
            for trial in probes.trials:
                shift, change = trial.shift_from(self.centre), trial.change_from(self.centre)
                if shift >= self._tolerance:
                    changes.append(change * self._tolerance / shift)
                    break
        return max(changes)


def differences(
    trials: Trials, centre: Trial, coordinates: list[int], steps: Array, both_sides: Flags
) -> tuple[Array, Array]:
    """Return the residuals' first and second derivatives, as [coordinate][residual]. Collective.

    Where only one side is solved or possible, the second derivative is 0.
    """

    def beside(coordinate: int, step: float) -> list[Array]:
        point = centre.point.copy()
        point[coordinate] += step
        return [point] if 0 <= point[coordinate] <= 1 else []

    sides = [beside(n, step) + beside(n, -step) for n, step in zip(coordinates, steps, strict=True)]
    wanted = [own if both else own[:1] for own, both in zip(sides, both_sides, strict=True)]
    trials.together([point for own in wanted for point in own])
    slopes, bends = np.zeros((2, len(coordinates), len(centre.residuals)))
    for number, coordinate in enumerate(coordinates):
        found = [*filter(None, trials.together(wanted[number]))]
        found = found or [*filter(None, trials.together(sides[number]))]
        moves = [trial.point[coordinate] - centre.point[coordinate] for trial in found]
        pairs = [(trial, move) for trial, move in zip(found, moves, strict=True) if move]
        quotients = [(trial.residuals - centre.residuals) / move for trial, move in pairs]
        if quotients:
            slopes[number] = np.mean(quotients, axis=0)
        if len(quotients) == 2:
            bends[number] = (quotients[0] - quotients[1]) / steps[number]
    return slopes, bends
