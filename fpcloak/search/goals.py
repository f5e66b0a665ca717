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
# These three are taken at the last output time, and the next three in the steady state.
ABSORBED, SIGNAL, IN_STATE = "absorbed", "signal", "in_state"
OF_PERMEATION = "steady_flux", "time_lag", "permeability"


@dataclass(frozen=True)
class Goal:
    """A goal is the quantity that a design minimises, or maximises if ``sign`` is −1.

    ``sink`` is the name of a sink, a probe or a state. A ``function`` takes a case and its two
    solutions.
    """

    kind: str
    sink: str = ""
    sign: float = 1.0
    function: Callable[[Case, FemSolution, FreeSolution], Any] | None = None

    @classmethod
    def named(cls, objective: Any, case: Case, maximise: bool = False) -> "Goal":
        """Return the goal that a name such as "share.bottom" stands for, or refuse the name."""
        kinds = *(OF_PERMEATION if case.is_fed else (SHARE, MEAN_TIME)), ABSORBED
        names = [f"{kind}.{sink}" for kind in kinds for sink in case.sinks]
        names += [f"{SIGNAL}.{probe}" for probe in case.probe_names]
        names += [f"{IN_STATE}.{state}" for state in case.state_names]
        if "bottom" in case.sinks:
            names.append(CLOAKING)
        if not isinstance(objective, str) or objective not in names:
            advice = checks.suggestion(str(objective), names) if names else "Add a sink or a probe."
            if case.is_fed and str(objective).startswith((SHARE, MEAN_TIME)):
                advice = f"A reservoir supplies without end, so it has no shares. {advice}"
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

    def require_adjoint(self, case: Case, remedy: str) -> None:
        """Refuse a goal or a case whose gradient at every point is not known."""
        reasons = {
            "a case with a reservoir": case.is_fed,
            "a case with a [[state]]": case.states,
            "a case with source.reset": case.switches,
            "a case with a [[stage]]": case.stages,
            "a case that depends on the time t": case.changes_in_time,
            self.name: self.kind not in (CLOAKING, SHARE, MEAN_TIME),
        }
        if subject := next((words for words, holds in reasons.items() if holds), None):
            raise InputError(
                f"There is no gradient in D and U at each point for {subject}. {remedy}"
            )

    def residuals(self, case: Case, fem: FemSolution, free: Any) -> Array:
        """Return Π less the free Π for cloaking, and otherwise the objective as the one entry."""
        if self.function:
            value = self.function(case, fem, free)
            return np.array([checks.number("The objective's value", value, -np.inf, np.inf)])
        if self.kind == CLOAKING:
            return (fem.arrival - free.arrival).ravel()
        in_time = {ABSORBED: fem.absorbed_by_wall, SIGNAL: fem.signals, IN_STATE: fem.in_state}
        if self.kind in in_time:
            return in_time[self.kind][self.sink][-1:]
        if (value := getattr(self._record(fem), self.kind)) is not None:
            return np.array([value])
        if self.kind == "permeability":
            raise InputError(
                f"'{self.sink}' has no permeability, which needs walls or holes of exactly two "
                f"concentrations. Take steady_flux.{self.sink}."
            )
        if case.changes_in_time:
            raise ComputationError(
                f"{self.name} cannot be found for this case, whose medium changes in time. Take "
                f"{ABSORBED}.{self.sink}. {' '.join(fem.warnings)}".strip()
            )
        raise ComputationError(f"Too little reaches '{self.sink}' for it to have a {self.kind}.")

    def _record(self, fem: FemSolution) -> Any:
        return (fem.permeation if self.kind in OF_PERMEATION else fem.passage)[self.sink]

    def value(self, residuals: Array) -> float:
        """Return the objective: the largest mismatch for cloaking, or else the one residual."""
        return float(np.abs(residuals).max() if self.kind == CLOAKING else residuals[0])

    def error(self, fem: FemSolution) -> float:
        """Return about the error of the objective. That of a function is only a guess, so 0."""
        if self.function:
            return 0.0
        if self.kind in (CLOAKING, ABSORBED, IN_STATE):
            return fem.error_estimate
        if self.kind == SIGNAL:
            return fem.signal_error[self.sink]
        return getattr(self._record(fem), f"{self.kind}_error") or 0.0

    def smooth_value(self, residuals: Array, norm: int) -> tuple[float, Array]:
        """Return what a search over maps lowers, and its derivatives in the residuals.

        The largest mismatch has kinks, so a ``norm`` of the mismatches stands for it.
        """
        if self.kind != CLOAKING:
            return self.sign * residuals[0], np.array([self.sign])
        size = np.mean(residuals**norm) ** (1 / norm) + 1e-300
        return size, (residuals / size) ** (norm - 1) / len(residuals)
