"""The answer to a case, from one method or both."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

from fpcloak.arrays import Array
from fpcloak.comparison.quality import Quality
from fpcloak.comparison.verdict import Agreement
from fpcloak.model.answers.solutions import Arrivals, FemSolution, FreeSolution, ParticleSolution
from fpcloak.model.case import Case
from fpcloak.results.portable import can_be_pickled


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """``fem`` and ``particles`` are None for a method that was not run.

    For an underdamped case, ``free`` and ``fem`` are the limit m → 0 and there is no verdict.
    ``obstacle`` is the bare core by finite elements, and ``cloaking`` rates each against ``free``.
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
        """``"agree"``, ``"disagree"``, ``"undecided"``, or None if there is nothing to test."""
        return self.agreement.verdict if self.agreement else None

    @property
    def times(self) -> tuple[float, ...]:
        return tuple(self.case.times)

    @property
    def bin_edges(self) -> Array:
        return self.case.bin_edges

    @property
    def bin_centres(self) -> Array:
        return (self.bin_edges[:-1] + self.bin_edges[1:]) / 2

    @property
    def solutions(self) -> dict[str, Arrivals]:
        """Those of ``free``, ``fem`` and ``particles`` that were computed."""
        every = {"free": self.free, "fem": self.fem, "particles": self.particles}
        return {name: solution for name, solution in every.items() if solution is not None}

    @property
    def warnings(self) -> tuple[str, ...]:
        parts = (part for part in (self.fem, self.particles, self.free) if part is not None)
        return tuple(dict.fromkeys(warning for part in parts for warning in part.warnings))

    def __getstate__(self) -> dict[str, Any]:
        """Functions that cannot be pickled leave their fingerprint, as in a stored result."""
        case = self.case if can_be_pickled(self.case) else Case.from_dict(self.case.to_dict())
        return vars(self) | {"case": case}

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return replace(self, **deepcopy(vars(self), memo))

    def with_warnings(self, warnings: list[str]) -> Self:
        """A copy in which each method's solution has these warnings too."""
        solutions: dict[str, Any] = {
            name: replace(solution, warnings=(*solution.warnings, *warnings))
            for name in ("fem", "particles")
            if (solution := getattr(self, name))
        }
        return replace(self, **solutions)

    def without_arrays(self) -> Self:
        """A light copy, with no density field, tracks or evaluator."""
        fem = self.fem and replace(self.fem, field=None, evaluator=None)
        return replace(
            self,
            fem=fem,
            particles=self.particles and replace(self.particles, tracks=None, visits=None),
        )
