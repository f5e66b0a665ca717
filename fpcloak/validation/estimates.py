"""Each method's estimate of a quantity is set against its exact value, within an allowance."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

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


def of_amount(runner: Runner, changes: Changes, sink: str, exact: float) -> list[Estimate]:
    """Return both methods' amount that a sink has taken by the last output time."""
    solved, simulated = runner.run("solve", changes), runner.run("simulate", changes)
    fem, particles = solved.fem, simulated.particles
    assert fem and particles
    found = particles.absorbed_by_wall[sink]
    stderr = particles.absorbed_stderr[sink] if solved.case.is_fed else particles.stderr(found)
    return by_both(
        exact,
        measured(fem.absorbed_by_wall[sink][-1], fem.error_estimate),
        solved.case.fem.tolerance or 0,
        measured(found[-1], stderr[-1]),
        3 * (simulated.case.particles.tolerance or 0),
    )


def of_transport(
    runner: Runner, changes: Changes, across: str | None, exact: float, key: str = "diffusivity"
) -> list[Estimate]:
    """Return both methods' conductance ``across`` an axis, or else their ``key`` along x."""
    result = runner.transport(changes, across)
    assert result.particles
    key = "conductance" if across else key
    fem, particles, stderr = (
        np.ravel(entries)[0]
        for entries in (
            getattr(result.fem, key),
            getattr(result.particles, key),
            getattr(result.particles, f"{key}_stderr"),
        )
    )
    return by_both(
        exact,
        measured(fem, fem * result.fem.error_estimate),
        result.case.fem.tolerance or 0,
        measured(particles, stderr),
        10 * (result.case.particles.tolerance or 0),  # as in the verdict on a transport
    )


def round_chamber(radius: float, diffusivity: float, *inside: Changes) -> Changes:
    """Return a case whose particles start at the centre of a disc, and end on its ``rim``."""
    disc = {"shape": "disc", "centre": [0, 0]}
    regions = [
        {"shape": "rectangle", "centre": [0, 0], "size": 3 * radius}
        | {"boundary": "absorbing", "name": "rim"},
        disc | {"radius": radius, "diffusivity": diffusivity},
        *(disc | region for region in inside),
    ]
    return CLOSED_BOX | {
        "box.size": 2.5 * radius,
        "box.diffusivity": diffusivity,
        "region": regions,
        "source.kind": "point",
        "source.position": [0, 0],
        "dynamics.form": "fick",
        "output.times": [50 * radius**2 / diffusivity],
    }
