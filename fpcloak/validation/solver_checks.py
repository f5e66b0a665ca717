"""These are the solvers' own checks. One passes if what it measures lies within its bounds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.comparison.verdict import FALSE_ALARM_RATE, Agreement, judge
from fpcloak.report.case_wording import title
from fpcloak.validation.claims import SPHERE
from fpcloak.validation.reference import references
from fpcloak.validation.runner import Changes, Runner
from fpcloak.validation.subjects import TIMES

MESH_SIZES = (0.16, 0.113, 0.08, 0.057, 0.04)
DEGREES = (1, 2)
POINT_SOURCE: Changes = {
    "cloak.kind": "none",
    "box.size": [3.0, 2.0],
    "box.diffusivity": 0.4,
    "source.kind": "point",
    "source.position": [0.6, 0.3],
    "output.times": [0.3, 1.0, 4.0],
} | {f"box.{wall}": "absorbing" for wall in ("left", "right", "top")}


@dataclass(frozen=True)
class Check:
    """A measured quantity, with the bounds within which it passes."""

    name: str
    quantity: str
    value: float
    low: float = -math.inf
    high: float = math.inf

    @property
    def passed(self) -> bool:
        return bool(self.low <= self.value <= self.high)

    @property
    def bounds(self) -> str:
        if math.isinf(self.low):
            return f"≤ {self.high:.3g}"
        return (
            f"≥ {self.low:.3g}" if math.isinf(self.high) else f"{self.low:.3g} to {self.high:.3g}"
        )


def _largest(difference: Array) -> float:
    return float(np.abs(difference).max())


def exact_cloaks(runner: Runner) -> Iterator[Check]:
    """Yield checks of the elements on cases whose arrivals or lag are known exactly."""
    for name, changes in (
        ("The empty box gives the free solution", {"cloak.kind": "none"}),
        ("A point source between four sinks gives the free solution", POINT_SOURCE),
        ("Stratonovich is the exact cloak", {"dynamics.form": 0.5, "cloak.centre": [0.1, -0.05]}),
        ("Stratonovich is the exact cloak in 3D", SPHERE | TIMES | {"dynamics.form": 0.5}),
    ):
        result = runner.run("solve", changes)
        error = _largest(result.solutions["fem"].arrival_map - result.free.arrival_map)
        yield Check(name, "largest error of Π", error, high=result.case.fem.tolerance or 0)
    for name, changes in (("2D", TIMES), ("3D", SPHERE | TIMES)):
        case = runner.case(changes)
        expected = (1 + case.radial.capacity - case.radial.volume) / 2
        error = abs((runner.fem(changes).mean_arrival_time or math.inf) - expected)
        quantity, limit = "error of the mean arrival time", (case.fem.tolerance or 0) / 10
        yield Check(f"The Itô lag is the spare capacity, {name}", quantity, error, high=limit)


def reference_values(runner: Runner) -> Iterator[Check]:
    """Yield checks of the elements, and of their error estimate, against the stored references."""
    tolerance, errors, ratios, imbalance = runner.sizes.reference_tolerance, [], [], []
    for reference in references().values():
        tables = reference.case.to_dict()
        changes = {f"{n}.{key}": v for n in ("cloak", "dynamics") for key, v in tables[n].items()}
        fem = runner.fem(changes | {"fem.tolerance": tolerance})
        errors.append(_largest(fem.arrival - reference.arrival))
        ratios.append(errors[-1] / fem.error_estimate)
        imbalance.append(_largest(fem.absorbed + fem.trapped + fem.remaining - 1))
    name = f"{len(errors)} cases match a mesh-free solution"
    yield Check(name, "largest error of Π", max(errors), high=tolerance)
    yield Check("The error estimate covers the error", "error / estimate", max(ratios), high=2)
    yield Check("Mass is conserved", "largest imbalance", max(imbalance), high=1e-9)


def symmetries(runner: Runner) -> Iterator[Check]:
    """Yield checks that shifting the cloak shifts Π, and that other units change nothing."""
    fick = {"dynamics.form": "fick"}
    plain = runner.fem(fick).arrival
    shifted = runner.fem(fick | {"cloak.centre": [0.1, 0.0]}).arrival
    change = _largest(shifted - np.roll(plain, 2, axis=1))
    yield Check("Shifting the cloak shifts Π", "largest difference", change, high=2e-4)
    in_si = runner.fem(fick | {"box.size": 1e-4, "box.diffusivity": 4e-13}).arrival
    yield Check("SI units change nothing", "largest difference", _largest(in_si - plain), high=2e-4)


def mesh_errors(runner: Runner, degree: int) -> list[float]:
    """Return the largest error of A(t) for the regularised Itô cloak, on each of ``MESH_SIZES``."""
    fixed = {"fem.degree": degree, "fem.tolerance": 1e-8}
    exact = references()["regularised-alpha-0.0"].absorbed
    cases = [fixed | {"cloak.epsilon": 0.2, "fem.mesh_size": size} for size in MESH_SIZES]
    return [_largest(runner.fem(changes).absorbed - exact) for changes in cases]


def rates(runner: Runner) -> Iterator[Check]:
    """Yield checks that A(t) converges at twice the degree of the elements."""
    for degree in DEGREES:
        order = float(np.polyfit(np.log(MESH_SIZES), np.log(mesh_errors(runner, degree)), 1)[0])
        name = f"With degree {degree}, A(t) converges at order {2 * degree}"
        yield Check(name, "fitted order", order, 1.6 * degree, 2.4 * degree)


def agreement_check(name: str, agreement: Agreement) -> Check:
    """Return the check that two methods agree. An undecided verdict fails it."""
    if agreement.verdict == "undecided":
        return Check(name, "allowance that leaves it undecided", agreement.allowance, high=0)
    return Check(name, "p", agreement.p_value, low=FALSE_ALARM_RATE)


def cross_checks(runner: Runner) -> Iterator[Check]:
    """Yield checks that particles agree with their own equation, and disagree with others."""
    forms: list[Changes] = [
        {"dynamics.form": form} for form in ("stratonovich", "anti-ito", "fick")
    ]
    others: list[Changes] = [{"cloak.epsilon": 0.2}, {"cloak.kind": "layered"}, SPHERE]
    for changes in [TIMES | each for each in ({}, *forms, *others)] + [POINT_SOURCE]:
        result = runner.run("simulate", changes)
        assert result.particles is not None
        agreement = judge(result.case, runner.fem(changes), result.particles)
        yield agreement_check(f"The methods agree: {title(result.case)}", agreement)
    ito = runner.run("simulate", TIMES)
    assert ito.particles is not None
    for form in ("fick", "stratonovich"):
        p_value = judge(
            ito.case, runner.fem(TIMES | {"dynamics.form": form}), ito.particles
        ).p_value
        name = f"Negative control: Itô particles disagree with the {form.title()} equation"
        yield Check(name, "p", p_value, high=FALSE_ALARM_RATE)


GROUPS: tuple[Callable[[Runner], Iterator[Check]], ...] = (
    exact_cloaks,
    reference_values,
    symmetries,
    rates,
    cross_checks,
)
