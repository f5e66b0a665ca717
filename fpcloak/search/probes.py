"""Probe the objective along one free number, at distances that grow tenfold.

They give a descent its scales, cross the plateaus on which a gradient is blind, and show which
keys do nothing. No threshold here depends on the limits, or on the objective's scale or offset.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array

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

    def until(self, first: float, is_enough: Callable[[list[Trial]], bool]) -> "Probes":
        """Probe from the distance ``first`` to the end, to a refusal, or until that is enough."""
        trials: list[Trial] = []
        distance = first
        while self.length > 0:
            if (trial := self.at(distance)) is None:
                return Probes(trials, refused_at=min(distance, self.length))
            trials.append(trial)
            if distance >= self.length or is_enough(trials):
                break
            distance *= 10
        return Probes(trials)

    def explored(self, first: float, negligible: float, least_shift: float) -> "Probes":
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
                return Probes([*filter(None, map(self.at, even)), *trials])
            return found
        *before, last = [centre, *trials]
        was_level = len(before) > 1 and abs(before[-1].merit - before[-2].merit) <= negligible
        if was_level and last.merit - before[-1].merit > _GENTLE * negligible:
            return self._halved(trials, before[-1], self.distance(last), negligible, True)
        return Probes(trials)

    def _halved(
        self, trials: list[Trial], last: Trial, far: float, negligible: float, is_plateau: bool
    ) -> "Probes":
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
        return Probes(trials, far if is_refused else None)


@dataclass(frozen=True, eq=False)
class Probes:
    """Probes are the trials along a ray.

    Unless the objective rose first, they may meet a refusal.
    """

    trials: list[Trial]
    refused_at: float | None = None
