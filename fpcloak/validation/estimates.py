"""Each method's estimate of a quantity is set against its exact value, within an allowance."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from fpcloak.validation.evidence import Measured
from fpcloak.validation.runner import Changes, Runner
from fpcloak.validation.solver_checks import Check

ELEMENTS, PARTICLES = "elements", "particles"
# Noise alone exceeds this in one of the particles' checks in fewer than 0.1% of validations.
STANDARD_ERRORS = 4
# A fit refines its elements until its values move by less than this many standard errors.
FIT_ACCURACY = 0.2
CLOSED_BOX = {f"box.{wall}": "reflecting" for wall in ("left", "right", "bottom", "top")}


@dataclass(frozen=True)
class Estimate:
    """One method's value of a quantity, and how far from the exact one it is allowed to be."""

    method: str
    found: Measured
    allowed: float


@dataclass(frozen=True)
class ClosedForm:
    """A quantity whose exact value is known from ``formula``, with each method's estimate."""

    quantity: str
    formula: str
    exact: float
    estimates: list[Estimate]

    @property
    def checks(self) -> list[Check]:
        """Return one check for each estimate, in their order."""
        return [
            Check(
                f"{self.quantity}, by {estimate.method}",
                "error",
                abs(estimate.found.value - self.exact),
                high=estimate.allowed,
            )
            for estimate in self.estimates
        ]

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


def measured(value: Any, error: Any) -> Measured:
    """Return a value with its error. What a method left out is NaN, which fails any check."""
    return Measured(*(math.nan if x is None else float(x) for x in (value, error)))


def by_both(
    exact: float, fem: Measured, fem_tolerance: float, particles: Measured, bias: float
) -> list[Estimate]:
    """Return both methods' estimates. The tolerance and the bias are relative to ``exact``."""
    return [
        Estimate(ELEMENTS, fem, fem_tolerance * exact),
        Estimate(PARTICLES, particles, STANDARD_ERRORS * particles.error + bias * exact),
    ]


def of_passage(
    runner: Runner, changes: Changes, sink: str, key: str, exact: float
) -> list[Estimate]:
    """Return both methods' estimates of a sink's ``share`` or ``mean_time``."""
    solved, simulated = runner.run("solve", changes), runner.run("simulate", changes)
    assert solved.fem and simulated.particles
    fem, particles = solved.fem.passage[sink], simulated.particles.passage[sink]
    return by_both(
        exact,
        measured(getattr(fem, key), getattr(fem, f"{key}_error")),
        solved.case.fem.tolerance or 0,
        measured(getattr(particles, key), getattr(particles, f"{key}_stderr")),
        3 * (simulated.case.particles.tolerance or 0),
    )
