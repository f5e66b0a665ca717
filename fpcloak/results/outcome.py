"""The answer to a case, from one method or both."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fpcloak.arrays import Array
from fpcloak.comparison.quality import Quality
from fpcloak.comparison.verdict import Agreement
from fpcloak.model.answers.solutions import (
    FemSolution,
    FreeSolution,
    MassFractions,
    ParticleSolution,
)
from fpcloak.model.answers.supplied import ALL_SINKS
from fpcloak.model.case import Case
from fpcloak.results.portable import can_be_pickled


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The answer to a case, by finite elements, by particles or by both, in the case's units.

    For a case with a mass, ``free`` and ``fem`` are the limit m → 0, and there is no verdict.

    Attributes
    ----------
    case
        The case that was answered, with a matched gain as a number.
    free
        The solution without the cloak, or in the plain box if the case has no cloak.
    fem, particles
        The solution by each method, or None if that was not run.
    obstacle
        The solution for the cloak's bare core by finite elements, or None. ``compare`` adds it.
    agreement
        The test of the two methods against each other, or None if there is nothing to test.
    cloaking
        How far each of ``"fem"``, ``"particles"`` and ``"obstacle"`` is from ``free``.
    provenance
        The versions, ranks, threads, seed, processor and date of the run.
    """

    case: Case
    free: FreeSolution
    fem: FemSolution | None
    particles: ParticleSolution | None
    obstacle: FemSolution | None
    agreement: Agreement | None
    cloaking: dict[str, Quality]
    provenance: dict[str, Any]

    @property
    def verdict(self) -> str | None:
        """The verdict is "agree", "disagree" or "undecided", or None with nothing to test."""
        return self.agreement.verdict if self.agreement else None

    @property
    def times(self) -> tuple[float, ...]:
        """These are the output times, in the case's unit of time."""
        return tuple(self.case.times)

    @property
    def bin_edges(self) -> Array:
        """Arrivals on the bottom wall are given in bins with these edges in x."""
        return self.case.bin_edges

    @property
    def bin_centres(self) -> Array:
        """The bins on the bottom wall have their middles at these x."""
        return (self.bin_edges[:-1] + self.bin_edges[1:]) / 2

    @property
    def solutions(self) -> dict[str, MassFractions]:
        """The computed solutions stand here under "free", "fem" and "particles"."""
        every = {"free": self.free, "fem": self.fem, "particles": self.particles}
        return {name: solution for name, solution in every.items() if solution is not None}

    @property
    def methods(self) -> dict[str, FemSolution | ParticleSolution]:
        """Those of "fem" and "particles" that were computed stand here by name."""
        both = {"fem": self.fem, "particles": self.particles}
        return {name: solution for name, solution in both.items() if solution is not None}

    @property
    def probes(self) -> tuple[str, ...]:
        """These probes have a signal. A result that was stored before there were any has none."""
        measured = {name for solution in self.methods.values() for name in solution.signals}
        return tuple(name for name in self.case.probe_names if name in measured)

    @property
    def states(self) -> tuple[str, ...]:
        """These are the names of the case's states. A case without any has none."""
        return self.case.state_names

    @property
    def warnings(self) -> tuple[str, ...]:
        """These sentences say what limits the result, each of them once."""
        parts = (part for part in (self.fem, self.particles, self.free) if part is not None)
        return tuple(dict.fromkeys(warning for part in parts for warning in part.warnings))

    def __getstate__(self) -> dict[str, Any]:
        """Return what is pickled. A function that cannot be leaves only its fingerprint."""
        case = self.case if can_be_pickled(self.case) else Case.from_dict(self.case.to_dict())
        return vars(self) | {"case": case}

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return replace(self, **deepcopy(vars(self), memo))

    def with_warnings(self, warnings: list[str]) -> Self:
        """Return a copy in which each method's solution has these ``warnings`` too."""
        solutions: dict[str, Any] = {
            name: replace(solution, warnings=(*solution.warnings, *warnings))
            for name in ("fem", "particles")
            if (solution := getattr(self, name))
        }
        return replace(self, **solutions)

    def without_arrays(self) -> Self:
        """Return a light copy, with no density field, tracks or evaluator."""
        fem = self.fem and replace(self.fem, field=None, evaluator=None)
        light = self.particles and replace(self.particles, tracks=None, visits=None, supplied=None)
        return replace(self, fem=fem, particles=light)


def absorbed_stderr(result: Outcome, sink: str | None = None) -> Array:
    """Return the particles' standard error of what a sink, or all, took by each output time."""
    particles = result.particles
    assert particles
    if not result.case.is_fed:
        taken = particles.absorbed if sink is None else particles.absorbed_by_wall[sink]
        return particles.stderr(taken)
    if sink is not None:
        return particles.absorbed_stderr[sink]
    assert particles.curves
    return np.interp(result.times, particles.curves.times, particles.curve_stderr[ALL_SINKS])


def in_state_stderr(result: Outcome, state: str) -> Array:
    """Return the particles' standard error of the amount in a state at each output time."""
    particles = result.particles
    assert particles
    if result.case.is_fed:
        return particles.in_state_stderr[state]
    return particles.stderr(particles.in_state[state])
