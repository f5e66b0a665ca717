"""How long does a cloak take to hide once it is switched on, and does it hide from all particles?

The first question is asked between two reservoirs, where the flux through the plain box is 1. The
second is asked of the paper's pulse, with particles that bind or are reset.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.comparison.verdict import FALSE_ALARM_RATE, Agreement, judge
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.cloaks.radial import PAPER_RADII
from fpcloak.validation.evidence import Finding, Measured, Statements, all_of, exceeds, within
from fpcloak.validation.runner import Changes, Runner
from fpcloak.validation.solver_checks import Check, agreement_check
from fpcloak.validation.states_and_time import binding

_EPSILON, _EXACT, _VISIBLE = 0.1, 1e-3, 0.01
# By the first time the plain box has filled, and by the second the slowest cloak is steady.
_ON, _OFF = 2.0, 62.0
_SOONEST = 0.002  # hardly anything gets from the cloak to the wall before that
DELAYS = np.geomspace(_SOONEST, _OFF - _ON, 800)[:-1]  # after a switch
_FORMS = {"Itô": "ito", "Stratonovich": "stratonovich", "anti-Itô": "anti-ito"}
_PULSE: Changes = {"cloak.kind": "nonlinear", "output.times": [0.05, 0.1, 0.25, 0.5, 1.0, 2.0]}
_CLOAKS: dict[str, Changes] = {
    "Itô": {},
    "Itô, aligned clock": {"cloak.clock": "aligned"},
    "Stratonovich": {"dynamics.form": "stratonovich"},
}
_ALIGNED, _STRATONOVICH = list(_CLOAKS)[1:]
_PARTICLES: dict[str, Changes] = {
    "plain": {},
    "binding": binding(10, 5),
    "resetting": {"source.reset": 5},
    "binding that varies with y": binding("10*(1 + cos(2*pi*y))", 5),
    "resetting that varies with y": {"source.reset": "5*(1 + cos(2*pi*y))"},
    "binding that varies with x": binding("10*(1 + cos(2*pi*x))", 5),
}


def _switched(form: str, on: float, off: float) -> Changes:
    """Return a cloak that is the plain medium but from ``on`` to ``off``."""
    stages = [{"start": on, "changes": {"cloak.epsilon": _EPSILON}}, {"start": off}]
    cloak = {"cloak.kind": "nonlinear", "cloak.epsilon": PAPER_RADII[0], "dynamics.form": form}
    return cloak | {"stage": stages}


def _held(form: str) -> Changes:
    times = [_ON, _ON + _SOONEST, _OFF, _OFF + _SOONEST, 2 * _OFF]
    held = {"box.top": {"concentration": 1.0}, "output.times": times}
    return _switched(form, _ON, _OFF) | held


@dataclass(frozen=True)
class Flash:
    """What an observer at the bottom wall sees of one switch, against the plain flux of 1."""

    peak: Measured  # the largest difference, with its sign
    peak_time: Measured
    hiding_time: Measured  # until the difference stays under ``_VISIBLE``
    amount: Measured  # that arrives beyond the plain flux


@dataclass(frozen=True)
class Disguise:
    """How a cloak differs from the plain box, for one kind of particle."""

    mismatch: Measured
    lag: Measured  # of the mean arrival time, as a part of the plain box's
    in_core: Measured


@dataclass(frozen=True)
class ChangingCloaks(Statements):
    """The switches of each form, each cloak with each kind of particle, and what follows."""

    flashes: dict[str, Flash]
    disguises: dict[str, dict[str, Disguise]]  # by cloak, and then by kind of particle

    @property
    def findings(self) -> list[tuple[str, str, Finding]]:
        unseen = f"The flux changes by under {_VISIBLE:.0%}."
        exact = f"The mismatch is under {_EXACT:g}."
        found = []
        for form in _FORMS:
            flash = self.flashes[f"{form}, on"]
            shown = {"peak": flash.peak, "hiding time": flash.hiding_time}
            finding = Finding(within(flash.peak, _VISIBLE), shown)
            found.append((f"A cloak is switched on unseen: {form}", unseen, finding))
        cores = [each.in_core for own in self.disguises.values() for each in own.values()]
        fullest = max(cores, key=lambda each: each.value)
        empty = Finding(within(fullest, _EXACT), {"in the core": fullest})
        found.append(
            ("Particles that bind or are reset stay out", f"Under {_EXACT:g} enter.", empty)
        )
        both, (_, *kinds) = [_ALIGNED, _STRATONOVICH], _PARTICLES
        even, with_y, with_x = kinds[:2], kinds[2:4], kinds[4:]
        for said, cloaks, own in (
            ("An exact cloak stays exact under even rates", both, even),
            ("The aligned Itô cloak does if they vary with y", [_ALIGNED], with_y),
            ("It does if they vary with x", [_ALIGNED], with_x),
            ("The Stratonovich cloak does if they vary with y", [_STRATONOVICH], with_y),
        ):
            found.append((said, exact, self._is_exact(cloaks, own)))
        lags = {kind: self.disguises["Itô"][kind].lag for kind in ("plain", "resetting")}
        longer = Finding(exceeds(lags["resetting"], lags["plain"]), lags)
        return [*found, ("Resetting shows the Itô cloak more", "Its lag is longer.", longer)]

    def _is_exact(self, cloaks: list[str], kinds: list[str]) -> Finding:
        worst = {}
        for kind in kinds:
            each = (self.disguises[cloak][kind].mismatch for cloak in cloaks)
            worst[kind] = max(each, key=lambda found: found.value)
        return Finding(all_of(*(within(found, _EXACT) for found in worst.values())), worst)

    def tables(self) -> list[list[list[str]]]:
        """Return the table of the switches, and that of the kinds of particle."""
        switches = [["Switch", "Peak", "At", "Hidden after", "Extra amount"]]
        switches += [[name, *map(str, vars(each).values())] for name, each in self.flashes.items()]
        kinds = [["Cloak and particles", "Mismatch", "Lag", "In the core"]]
        for cloak, own in self.disguises.items():
            kinds += [[f"{cloak}: {kind}", *map(str, vars(own[kind]).values())] for kind in own]
        return [switches, kinds]


def examine(runner: Runner) -> ChangingCloaks:
    """Measure each switch, and each cloak with each kind of particle, by elements. Collective."""
    flashes = {
        f"{name}, {way}": _flash(runner.fem(_held(form)), start)
        for name, form in _FORMS.items()
        for way, start in (("on", _ON), ("off", _OFF))
    }
    disguises = {
        name: {kind: _disguise(runner, cloak, own) for kind, own in _PARTICLES.items()}
        for name, cloak in _CLOAKS.items()
    }
    return ChangingCloaks(flashes, disguises)


def _excess_flux(fem: FemSolution, start: float) -> Array:
    return fem.rate_at(start + DELAYS, "bottom") - 1


def _flash(fem: FemSolution, start: float) -> Flash:
    """Return what follows a switch. The flux before the first one shows the error of a flux."""
    excess, error = _excess_flux(fem, start), abs(float(fem.rate_at(0.99 * _ON, "bottom")) - 1)
    peak, spacing = np.abs(excess).argmax(), DELAYS[1] / DELAYS[0] - 1
    last_seen = DELAYS[np.abs(excess) > _VISIBLE].max(initial=0)
    before, after = fem.absorbed_at([start, start + DELAYS[-1]], "bottom")
    return Flash(
        Measured(float(excess[peak]), max(error, _EXACT)),
        Measured(float(DELAYS[peak]), float(spacing * DELAYS[peak])),
        Measured(float(last_seen), float(spacing * last_seen)),
        Measured(float(after - before - DELAYS[-1]), 2 * fem.error_estimate),
    )


def _disguise(runner: Runner, cloak: Changes, particles: Changes) -> Disguise:
    fem = runner.fem(_PULSE | particles | cloak)
    plain = runner.fem(_PULSE | particles | {"cloak.kind": "none"})
    ours, theirs = fem.passage["bottom"], plain.passage["bottom"]
    assert ours.mean_time and theirs.mean_time
    delay = Measured(ours.mean_time, ours.mean_time_error or 0.0)
    delay -= Measured(theirs.mean_time, theirs.mean_time_error or 0.0)
    mismatch = float(np.abs(fem.arrival - plain.arrival).max())
    return Disguise(
        Measured(mismatch, fem.error_estimate + plain.error_estimate),
        delay * (1 / theirs.mean_time),
        Measured(float(fem.in_core.max()), fem.error_estimate),
    )


def pictured(runner: Runner) -> dict[str, tuple[Array, Array]]:
    """Return for each form the flux beyond the plain one, at ``DELAYS`` after either switch."""
    solutions = {name: runner.fem(_held(form)) for name, form in _FORMS.items()}
    return {n: (_excess_flux(fem, _ON), _excess_flux(fem, _OFF)) for n, fem in solutions.items()}


def checks(runner: Runner) -> Iterator[Check]:
    """Yield the checks that particles agree with the elements on such cloaks."""
    sizes = _PULSE | {"particles.count": runner.sizes.designs.fixed_step_count}

    def agreement(changes: Changes, misread: Changes) -> Agreement:
        run = runner.run("simulate", sizes | changes)
        assert run.particles
        return judge(run.case, runner.fem(sizes | changes | misread), run.particles)

    cases = {f"a cloak, with {kind}": _PARTICLES[kind] for kind in ("binding", "resetting")}
    for name, form in list(_FORMS.items())[: runner.sizes.designs.held_forms]:
        cases[f"a cloak that is switched on and off: {name}"] = _switched(form, 0.2, 0.6)
    for name, changes in cases.items():
        yield agreement_check(f"The methods agree on {name}", agreement(changes, {}))
    wrong = agreement(_PARTICLES["binding"], {"state.free.rates.bound": 20}).p_value
    name = "Negative control: they disagree if a rate is wrong"
    yield Check(name, "p", wrong, high=FALSE_ALARM_RATE)
