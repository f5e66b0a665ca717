"""Define what a design aims at, as a vector of residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.inputs import checks
from fpcloak.model.answers.solutions import FemSolution, FreeSolution
from fpcloak.model.case import Case

CLOAKING, SHARE, MEAN_TIME, FUNCTION = "cloaking", "share", "mean_time", "function"


@dataclass(frozen=True)
class Goal:
    """A goal is the quantity that a design minimises, or maximises if ``sign`` is −1.

    A ``function`` takes a case and its two solutions.
    """

    kind: str
    sink: str = ""
    sign: float = 1.0
    function: Callable[[Case, FemSolution, FreeSolution], Any] | None = None

    @classmethod
    def named(cls, objective: Any, case: Case, maximise: bool = False) -> "Goal":
        """Return the goal that a name such as "share.bottom" stands for, or refuse the name."""
        names = [f"{kind}.{sink}" for kind in (SHARE, MEAN_TIME) for sink in case.sinks]
        if "bottom" in case.sinks:
            names.append(CLOAKING)
        if not isinstance(objective, str) or objective not in names:
            advice = checks.suggestion(str(objective), names) if names else "Add a sink."
            raise InputError(f"This case has no objective {objective!r}. {advice}")
        if objective == CLOAKING and maximise:
            raise InputError('"cloaking" is a mismatch, which cannot be maximised. Remove that.')
        kind, _, sink = objective.partition(".")
        return cls(kind, sink, -1.0 if maximise else 1.0)

    @property
    def name(self) -> str:
        return f"{self.kind}.{self.sink}" if self.sink else self.kind

    @property
    def needs_free(self) -> bool:
        """Return whether the goal needs the free solution too."""
        return self.kind in (CLOAKING, FUNCTION)

    def residuals(self, case: Case, fem: FemSolution, free: Any) -> Array:
        """Return Π less the free Π for cloaking, and otherwise the objective as the one entry."""
        if self.function:
            value = self.function(case, fem, free)
            return np.array([checks.number("The objective's value", value, -np.inf, np.inf)])
        if self.kind == CLOAKING:
            return (fem.arrival - free.arrival).ravel()
        if (value := getattr(fem.passage[self.sink], self.kind)) is None:
            raise ComputationError(
                f"Too little reaches '{self.sink}' for it to have a {self.kind}."
            )
        return np.array([value])

    def value(self, residuals: Array) -> float:
        """Return the objective: the largest mismatch for cloaking, or else the one residual."""
        return float(np.abs(residuals).max() if self.kind == CLOAKING else residuals[0])

    def error(self, fem: FemSolution) -> float:
        """Return about the error of the objective. That of a function is only a guess, so 0."""
        if self.function:
            return 0.0
        if self.kind == CLOAKING:
            return fem.error_estimate
        return getattr(fem.passage[self.sink], f"{self.kind}_error") or 0.0

    def smooth_value(self, residuals: Array, norm: int) -> tuple[float, Array]:
        """Return what a search over maps lowers, and its derivatives in the residuals.

        The largest mismatch has kinks, so a ``norm`` of the mismatches stands for it.
        """
        if self.kind != CLOAKING:
            return self.sign * residuals[0], np.array([self.sign])
        size = np.mean(residuals**norm) ** (1 / norm) + 1e-300
        return size, (residuals / size) ** (norm - 1) / len(residuals)
