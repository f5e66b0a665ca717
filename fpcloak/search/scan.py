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
from fpcloak.search.design_search import Problem, Round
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
class Candidate:
    """A candidate is a solve on a fixed mesh. ``outputs`` are its main results, free of units."""

    point: Array
    residuals: Array
    merit: float
    outputs: Array

    def change_from(self, other: "Candidate") -> float:
        """Return the largest change of the objective's residuals."""
        return float(np.abs(self.residuals - other.residuals).max())

    def shift_from(self, other: "Candidate") -> float:
        """Return the largest change of the solution."""
        return float(np.nan_to_num(np.abs(self.outputs - other.outputs)).max(initial=0))


@dataclass(frozen=True, eq=False)
class Ray:
    """A ray runs from ``centre`` along one ``coordinate``, as far as its value ``end``."""

    centre: Candidate
    coordinate: int
    end: float
    solve: Callable[[Array], Candidate | None]

    @property
    def length(self) -> float:
        return abs(self.end - self.centre.point[self.coordinate])

    def at(self, distance: float) -> Candidate | None:
        """Return the candidate at a distance along the ray, or at its end, or None if impossible."""
        point = self.centre.point.copy()
        point[self.coordinate] += np.copysign(distance, self.end - point[self.coordinate])
        if distance >= self.length:
            point[self.coordinate] = self.end
        return self.solve(point)

    def distance(self, candidate: Candidate) -> float:
        return abs(candidate.point[self.coordinate] - self.centre.point[self.coordinate])

    def until(self, first: float, is_enough: Callable[[list[Candidate]], bool]) -> "Probes":
        """Probe from the distance ``first`` to the end, to a refusal, or until that is enough."""
        candidates: list[Candidate] = []
        distance = first
        while self.length > 0:
            if (candidate := self.at(distance)) is None:
                return Probes(candidates, refused_at=min(distance, self.length))
            candidates.append(candidate)
            if distance >= self.length or is_enough(candidates):
                break
            distance *= 10
        return Probes(candidates)

    def explored(self, first: float, negligible: float, least_shift: float) -> "Probes":
        """Probe until the objective rises, and the solution has moved by ``least_shift``."""
        centre = self.centre

        def has_risen(candidates: list[Candidate]) -> bool:
            lowest = min(candidate.merit for candidate in [centre, *candidates])
            return candidates[-1].merit > lowest + negligible

        def is_enough(candidates: list[Candidate]) -> bool:
            return has_risen(candidates) and not 0 < candidates[-1].shift_from(centre) < least_shift

        found = self.until(first, is_enough)
        if not (candidates := found.candidates):
            return found
        if not has_risen(candidates):
            if found.refused_at:
                return self._halved(candidates, candidates[-1], found.refused_at, negligible, False)
            if all(candidate.change_from(centre) <= negligible for candidate in candidates):
                even = np.linspace(0, self.length, _EVEN_PROBES + 2)[1:-1]
                return Probes([*filter(None, map(self.at, even)), *candidates])
            return found
        *before, last = [centre, *candidates]
        was_level = len(before) > 1 and abs(before[-1].merit - before[-2].merit) <= negligible
        if was_level and last.merit - before[-1].merit > _GENTLE * negligible:
            return self._halved(candidates, before[-1], self.distance(last), negligible, True)
        return Probes(candidates)

    def _halved(
        self,
        candidates: list[Candidate],
        last: Candidate,
        far: float,
        negligible: float,
        is_plateau: bool,
    ) -> "Probes":
        """Close in on the edge between the ``last`` good candidate and the distance ``far``."""
        near, level, is_refused = self.distance(last), last.merit, not is_plateau
        for _ in range(_ON_A_PLATEAU if is_plateau else _BEFORE_A_REFUSAL):
            middle = (near + far) / 2
            candidate = self.at(middle)
            candidates += [candidate] if candidate else []
            if candidate and candidate.merit <= last.merit + negligible:
                near, last = middle, candidate
                continue
            far, is_refused = middle, candidate is None
            has_gained = last.merit < level - negligible
            if candidate and (has_gained or candidate.merit - last.merit <= _GENTLE * negligible):
                break
        return Probes(candidates, far if is_refused else None)


@dataclass(frozen=True, eq=False)
class Probes:
    """Probes are the candidates along a ray.

    Unless the objective rose first, they may meet a refusal.
    """

    candidates: list[Candidate]
    refused_at: float | None = None


class Candidates:
    """The candidates are the solves on one fixed mesh. All ranks remember the same ones."""

    def __init__(self, solve: Callable[[Array], Candidate | None], comm: "Intracomm") -> None:
        self._solve, self.comm = solve, comm
        self._known: dict[bytes, Candidate | None] = {}

    def alone(self, point: Array) -> Candidate | None:
        """Return the candidate at a point, or None for an impossible case, on this rank alone."""
        key = point.tobytes()
        return self._known[key] if key in self._known else self._solve(point)

    def together(self, points: list[Array]) -> list[Candidate | None]:
        """Return the candidates at these points, which the ranks share out. Collective."""
        new = {point.tobytes(): point for point in points if point.tobytes() not in self._known}
        self._known |= zip(new, parallel_map(self.comm, self._solve, [*new.values()]), strict=True)
        return [self._known[point.tobytes()] for point in points]

    def remember(self, candidates: list[Candidate]) -> None:
        self._known |= {candidate.point.tobytes(): candidate for candidate in candidates}


class Scan:
    """A scan probes round ``centre`` along some ``coordinates``. Everything in it is collective.

    ``remeshes`` says which of them change the mesh. ``steps`` are those for differences, and
    ``large_steps`` change the objective by much.
    """

    def __init__(
        self,
        problem: Problem,
        task: Round,
        candidates: Candidates,
        centre: Candidate,
        coordinates: list[int],
        remeshes: Flags,
    ) -> None:
        self._problem, self._task, self._candidates = problem, task, candidates
        self.centre, self.coordinates, self.remeshes = centre, coordinates, remeshes
        ends = np.transpose(task.limits)[coordinates]
        self._rays = [
            [Ray(centre, coordinate, end, candidates.alone) for end in own]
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

    def _each_ray(self, probe: Callable[[Ray, float], Probes]) -> list[list[Probes]]:
        """Return the probes of every ray, as [coordinate][downwards, upwards]."""
        pairs = zip(self._rays, self._firsts, strict=True)
        jobs = [(ray, first) for rays, first in pairs for ray in rays]
        found = parallel_map(self._candidates.comm, lambda job: probe(*job), jobs)
        self._candidates.remember(
            [candidate for probes in found for candidate in probes.candidates]
        )
        return [found[start : start + 2] for start in range(0, len(found), 2)]

    def _shorten_large_firsts(self) -> None:
        """Shorten first probes that are large steps, as from 0 between very wide limits."""
        for _ in range(_CLOSER):
            found = self._each_ray(lambda ray, first: ray.until(first, lambda _: True))
            shifts = [
                min((t.shift_from(self.centre) for p in both for t in p.candidates), default=np.inf)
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
            found = [self.centre, *filter(None, self._candidates.together(points))]
            if len(found) == 4:
                third = np.diff([candidate.residuals for candidate in found], 3, axis=0)
                return float(max(np.abs(third).max() / 4, rounding))
        return float(rounding)

    def _is_clear(self, candidates: list[Candidate]) -> bool:
        return candidates[-1].change_from(self.centre) > _CLEAR * self.noise

    def _step(self, number: int) -> float:
        """Return about the shortest step that changes the objective clearly."""
        first, steps = self._firsts[number], []
        for ray, probes in zip(self._rays[number], self._nearest[number], strict=True):
            if probes.candidates and self._is_clear(probes.candidates):
                last = probes.candidates[-1]
                excess = last.change_from(self.centre) / (_CLEAR * self.noise or np.inf)
                steps.append(ray.distance(last) / np.clip(np.sqrt(excess), 1, 10))
                if len(probes.candidates) == 1:
                    return first
        return max(min(steps, default=first), first)

    @property
    def acts_nearby(self) -> Flags:
        """Return which coordinates have a probe that changes the objective clearly."""
        return np.array(
            [
                any(p.candidates and self._is_clear(p.candidates) for p in both)
                for both in self._nearest
            ]
        )

    @property
    def _first_changes(self) -> Array:
        """Return how much the first probes change the objective, for each coordinate."""
        return np.array(
            [
                max(
                    (p.candidates[0].change_from(self.centre) for p in both if p.candidates),
                    default=0.0,
                )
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
    def _explored(self) -> list[list[Probes]]:
        negligible, tolerance = self.negligible, self._tolerance
        return self._each_ray(lambda ray, first: ray.explored(first, negligible, tolerance))

    @cached_property
    def is_idle(self) -> Flags:
        """Return which coordinates leave the objective as it is, as far as they can go."""
        start, idle = self._task.start, []
        for both in self._explored:
            candidates = [candidate for probes in both for candidate in probes.candidates]
            change = max(
                (candidate.change_from(self.centre) for candidate in candidates), default=np.inf
            )
            # A key that only moves the mesh changes the objective within its error.
            only_moves = all(
                candidate.shift_from(self.centre) <= self._tolerance for candidate in candidates
            )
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
                    reached = [
                        candidate.point[coordinate]
                        for candidate in [self.centre, *probes.candidates]
                    ]
                    ends[number, side] = max(reached) if side else min(reached)
        return ends[:, 0], ends[:, 1]

    def better_candidates(self) -> list[Candidate]:
        """Return the probes that gain, from the worst to the best."""
        better: list[Candidate] = []
        for both, is_idle in zip(self._explored, self.is_idle, strict=True):
            if is_idle:
                continue
            for probes in both:
                gaining = [t for t in probes.candidates if t.merit < self.centre.merit - self.noise]
                # Where a descent levels off, rounding must not choose among the level probes.
                if gaining and (last := gaining[-1]).merit < self.centre.merit - self.negligible:
                    apart = [t for t in gaining if abs(t.merit - last.merit) > self.negligible]
                    level = [t for t in gaining if t not in apart]
                    gaining = [*apart, level[:2][-1]]  # further ones only need a larger mesh
                better += gaining
        return sorted(better, key=lambda candidate: -candidate.merit)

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
            for candidate in probes.candidates:
                shift, change = (
                    candidate.shift_from(self.centre),
                    candidate.change_from(self.centre),
                )
                if shift >= self._tolerance:
                    changes.append(change * self._tolerance / shift)
                    break
        return max(changes)


def differences(
    candidates: Candidates,
    centre: Candidate,
    coordinates: list[int],
    steps: Array,
    both_sides: Flags,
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
    candidates.together([point for own in wanted for point in own])
    slopes, bends = np.zeros((2, len(coordinates), len(centre.residuals)))
    for number, coordinate in enumerate(coordinates):
        found = [*filter(None, candidates.together(wanted[number]))]
        found = found or [*filter(None, candidates.together(sides[number]))]
        moves = [candidate.point[coordinate] - centre.point[coordinate] for candidate in found]
        pairs = [(candidate, move) for candidate, move in zip(found, moves, strict=True) if move]
        quotients = [(candidate.residuals - centre.residuals) / move for candidate, move in pairs]
        if quotients:
            slopes[number] = np.mean(quotients, axis=0)
        if len(quotients) == 2:
            bends[number] = (quotients[0] - quotients[1]) / steps[number]
    return slopes, bends
