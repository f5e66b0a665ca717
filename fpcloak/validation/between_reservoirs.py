"""Does the paper's cloak hide its core between walls that are held fixed, as a thermal one is?

The top wall is held at the concentration 1 from t = 0, and the bottom absorbs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.comparison.verdict import FALSE_ALARM_RATE, Agreement, judge
from fpcloak.model.cloaks.radial import PAPER_RADII
from fpcloak.user_result import Result
from fpcloak.validation.evidence import Finding, Measured, Statements, all_of, within
from fpcloak.validation.runner import Changes, Runner
from fpcloak.validation.solver_checks import Check, agreement_check

_HELD: Changes = {"box.top": {"concentration": 1.0}, "cloak.kind": "nonlinear"}
_ON_THE_WAY: Changes = {"output.times": [0.05, 0.1, 0.25, 0.5, 2.0]}
# By then the slowest core has filled. The flux along the wall is the growth of Π in between.
_STEADY: Changes = {"output.times": [500.0, 1000.0]}
_EPSILON, _EXACT, _FREE_LAG = 0.1, 1e-4, 1 / 6
_FORMS = {
    "Itô": "ito",
    "Stratonovich": "stratonovich",
    "anti-Itô": "anti-ito",
    "fick": "fick",
    "transformed": "transformed",
}
_REGULARISED = f", ε = {_EPSILON}"
CLOAKS: dict[str, Changes] = {
    name + suffix: {"dynamics.form": form, "cloak.epsilon": epsilon}
    for name, form in _FORMS.items()
    for suffix, epsilon in (("", 0.0), (_REGULARISED, _EPSILON))
} | {"Itô, aligned clock": {"cloak.clock": "aligned"}, "Bare obstacle": {"cloak.kind": "obstacle"}}


@dataclass(frozen=True)
class HeldCloak:
    """What the elements find of one cloak, against the plain box's flux of 1 and lag of 1/6."""

    flux: Measured
    shadow: Measured
    delay: Measured  # of the time lag
    mismatch: Measured
    in_core: Measured


@dataclass(frozen=True)
class HeldCloaks(Statements):
    """Each cloak between the two reservoirs, and what follows from that."""

    cloaks: dict[str, HeldCloak]

    @property
    def findings(self) -> list[tuple[str, str, Finding]]:
        steady = f"The steady shadow is under {_EXACT:g}."
        always = f"The steady shadow, the delay and the mismatch are under {_EXACT:g}."
        both = ("", _REGULARISED)
        exact = [form + suffix for form in ("Stratonovich", "transformed") for suffix in both]
        statements = [
            ("Itô hides the core in the steady state", steady, ["Itô" + each for each in both]),
            ("Itô hides it on the way there", always, ["Itô" + each for each in both]),
            ("With the aligned clock it does", always, ["Itô, aligned clock"]),
            ("Stratonovich and the transformed equation hide it at all times", always, exact),
            ("Singular anti-Itô hides it in the steady state", steady, ["anti-Itô"]),
            ("Regularised anti-Itô does", steady, ["anti-Itô" + _REGULARISED]),
            ("It does so on the way there too", always, ["anti-Itô" + _REGULARISED]),
            ("Fick's law hides it in the steady state", steady, ["fick" + each for each in both]),
        ]
        return [
            (said, rule, self._hides(names, rule == always)) for said, rule, names in statements
        ]

    def _hides(self, names: list[str], on_the_way: bool) -> Finding:
        shown = {}
        for key in ("shadow", "delay", "mismatch") if on_the_way else ("shadow",):
            each = (getattr(self.cloaks[name], key) for name in names)
            shown[key] = max(each, key=lambda found: abs(found.value) + found.error)
        return Finding(all_of(*(within(found, _EXACT) for found in shown.values())), shown)

    def table(self) -> list[list[str]]:
        headings = ["Steady flux", "Steady shadow", "Delay of the time lag", "Mismatch"]
        rows = [[name, *map(str, vars(found).values())] for name, found in self.cloaks.items()]
        return [["Cloak", *headings, "In the core"], *rows]


def examine(runner: Runner) -> HeldCloaks:
    """Measure each cloak between the reservoirs, by elements. Collective."""
    return HeldCloaks({name: _measured(runner, _HELD | cloak) for name, cloak in CLOAKS.items()})


def _steady_flux_by_bin(runner: Runner, changes: Changes) -> tuple[Array, float]:
    """Return the steady flux in each bin of the bottom wall, and its error."""
    fem, interval = runner.fem(changes | _STEADY), float(np.ptp(_STEADY["output.times"]))
    return (fem.arrival[1] - fem.arrival[0]) / interval, fem.error_estimate / interval


def _measured(runner: Runner, changes: Changes) -> HeldCloak:
    result, late = runner.run("solve", changes | _ON_THE_WAY), runner.fem(changes | _STEADY)
    assert result.fem
    fem, bottom = result.fem, result.fem.permeation["bottom"]
    assert bottom.steady_flux and bottom.time_lag
    by_bin, error = _steady_flux_by_bin(runner, changes)
    mismatch, plain_core = (
        np.abs(fem.arrival - result.free.arrival),
        math.pi * PAPER_RADII[0] ** 2 / 2,
    )
    of_mass = 0.0 if late.density_error is None else late.density_error[-1] * (late.in_core[-1] > 0)
    return HeldCloak(
        Measured(bottom.steady_flux, bottom.steady_flux_error or 0.0),
        Measured(float(np.abs(by_bin - 1).max()), error),
        Measured(bottom.time_lag - _FREE_LAG, bottom.time_lag_error or 0.0),
        Measured(float(mismatch.max()), fem.error_estimate + (result.free.error_estimate or 0.0)),
        Measured(float(late.in_core[-1]), float(of_mass)) * (1 / plain_core),
    )


def pictured(runner: Runner) -> dict[str, tuple[Result, Array]]:
    """Return the cloaks to draw, each with its result on the way and its steady flux by bin."""
    shown = ("Itô", "Stratonovich", "anti-Itô", "anti-Itô" + _REGULARISED, "fick")
    cases = {name: _HELD | CLOAKS[name] for name in shown}
    return {
        name: (runner.run("solve", case | _ON_THE_WAY), _steady_flux_by_bin(runner, case)[0])
        for name, case in cases.items()
    }


def checks(runner: Runner) -> Iterator[Check]:
    """Yield the checks that particles agree with the elements there, under each form."""
    count = runner.sizes.designs.fixed_step_count
    sizes = _HELD | _ON_THE_WAY | {"particles.count": count, "cloak.epsilon": _EPSILON}

    def agreement(form: str, misread: Changes) -> Agreement:
        changes = sizes | {"dynamics.form": form}
        run = runner.run("simulate", changes)
        assert run.particles
        return judge(run.case, runner.fem(changes | misread), run.particles)

    for name, form in list(_FORMS.items())[: runner.sizes.designs.held_forms]:
        yield agreement_check(f"The methods agree between reservoirs: {name}", agreement(form, {}))
    wrong = agreement("ito", {"box.top.concentration": 2.0}).p_value
    name = "Negative control: they disagree if the concentration is wrong"
    yield Check(name, "p", wrong, high=FALSE_ALARM_RATE)
