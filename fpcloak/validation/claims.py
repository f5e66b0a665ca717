"""Each of the paper's claims stands here with the rule that decides it.

The paper gives figures and no numbers, so the thresholds here are ours. They are in the report.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fpcloak.validation.evidence import Finding, Measured, all_of, any_of, exceeds, negated
from fpcloak.validation.runner import Changes
from fpcloak.validation.subjects import Published

SEALED = 1e-3
INERTIA = {"dynamics.mass": 1e-3}
REGULARISED = {"cloak.epsilon": 0.2}
SPHERE: Changes = {"box.dimension": 3}


@dataclass(frozen=True)
class Claim:
    """One of the paper's statements, the rule that decides it, and the function that does so."""

    statement: str
    rule: str
    examine: Callable[[Published], Finding]


def _seals(subject: Published) -> Finding:
    """Decide whether the core stays sealed: no leak exceeds ``SEALED``."""
    leaks = subject.sealing()
    return Finding(all_of(*(negated(exceeds(leak, SEALED)) for leak in leaks.values())), leaks)


def _near_perfect(setting: Changes, subject: Published) -> Finding:
    """Decide whether the cloak's mismatch is under half that of a bare obstacle."""
    cloaked, bare = (
        subject.mismatch(setting),
        subject.mismatch(setting | {"cloak.kind": "obstacle"}),
    )
    return Finding(exceeds(bare * 0.5, cloaked), {"mismatch": cloaked, "bare obstacle": bare})


def _small_lag(subject: Published) -> Finding:
    """Decide whether the absorbed fraction falls short of the free one, by under a tenth."""
    shortfall, free = subject.shortfall({}), subject.result({}).free.absorbed[-1]
    holds = all_of(exceeds(shortfall, 0), negated(exceeds(shortfall, 0.1 * free)))
    return Finding(holds, {"A free − A": shortfall, "A free": Measured(float(free))})


def _halo(subject: Published) -> Finding:
    """Decide whether the cloak is over 1.2 times as dense as the ring around it."""
    ratio = subject.halo()
    return Finding(exceeds(ratio, 1.2), {"density ratio": ratio})


def _worse(form: str, subject: Published) -> Finding:
    """Decide whether this form has a larger mismatch or leak than Itô's."""
    other = {"dynamics.form": form}
    mismatch, ito_mismatch = subject.mismatch(other), subject.mismatch({})
    (label, leak), (_, ito_leak) = subject.cloak_leak(other), subject.cloak_leak({})
    shows_more, leaks_more = exceeds(mismatch, ito_mismatch), exceeds(leak - ito_leak, SEALED)
    return Finding(
        any_of(shows_more, leaks_more),
        {
            "mismatch": mismatch,
            "Itô's mismatch": ito_mismatch,
            label: leak,
            f"Itô's {label}": ito_leak,
        },
        f"only by its {label}" if leaks_more and not shows_more else None,
    )


def _improves(setting: Changes, subject: Published) -> Finding:
    """Decide whether a setting lowers the mismatch."""
    before, after = subject.mismatch({}), subject.mismatch(setting)
    return Finding(exceeds(before, after), {"mismatch with it": after, "without": before})


def _lets_in(setting: Changes, subject: Published) -> Finding:
    """Decide whether the leak exceeds ``SEALED`` in a setting."""
    leak = subject.leak(setting)
    return Finding(exceeds(leak, SEALED), {"leak": leak})


def _variable_friction(subject: Published) -> Finding:
    """Decide whether variable friction has a larger mismatch than constant friction."""
    variable = subject.mismatch(INERTIA | {"dynamics.form": "anti-ito"})
    constant = subject.mismatch(INERTIA)
    return Finding(
        exceeds(variable, constant), {"mismatch": variable, "constant friction": constant}
    )


def _uneven_determinant(subject: Published) -> Finding:
    """Decide whether det J of the paper's map varies by over 1% across a 3D cloak."""
    spreads = {}
    for kind, name in (("nonlinear", "the paper's map"), ("volume", "the cube-root map")):
        changes = SPHERE | {"cloak.kind": kind, "dynamics.form": "transformed"}
        medium = subject.runner.case(changes).radial
        determinant = np.exp(
            medium.at(np.linspace(medium.core_radius, medium.outer_radius, 101)[1:])[2]
        )
        spreads[name] = Measured(round(float(determinant.max() / determinant.min()), 9))
    return Finding(exceeds(spreads["the paper's map"], 1.01), spreads)


_NEAR_PERFECT = "The mismatch is under half that of a bare obstacle."
_WORSE = (
    "Its mismatch exceeds Itô's, or its leak does by 0.1%. For the equation both leaks are taken "
    "at ε = 0.05, since the solvers leave a singular core out."
)
_IMPROVES = "The mismatch falls."
_LETS_IN = "The leak exceeds 0.1%."

CLAIMS = (
    Claim("Under Itô no particle enters the core", "Under 0.1% do.", _seals),
    Claim("Itô cloaks near-perfectly", _NEAR_PERFECT, partial(_near_perfect, {})),
    Claim("Itô arrivals lag a little", "A(0.5) falls short of free, by under a tenth.", _small_lag),
    Claim(
        "A halo of high density forms in the cloak",
        "At t = 0.5 the cloak is over 1.2 times as dense as a ring 0.1 wide around it.",
        _halo,
    ),
    Claim("Stratonovich cloaks worse than Itô", _WORSE, partial(_worse, "stratonovich")),
    Claim("Anti-Itô cloaks worse than Itô", _WORSE, partial(_worse, "anti-ito")),
    Claim("Inertia (m = 0.001) improves the match", _IMPROVES, partial(_improves, INERTIA)),
    Claim("Inertia lets particles into the core", _LETS_IN, partial(_lets_in, INERTIA)),
    Claim("Regularising (ε = 0.2) improves the match", _IMPROVES, partial(_improves, REGULARISED)),
    Claim("Regularising lets particles into the core", _LETS_IN, partial(_lets_in, REGULARISED)),
    Claim(
        "Variable friction cloaks poorly",
        "At m = 0.001 its mismatch exceeds that of constant friction.",
        _variable_friction,
    ),
    Claim(
        "In 3D the paper's map has no constant det J",
        "Across the cloak, its largest value is over 1.01 times its smallest. No scheme enters.",
        _uneven_determinant,
    ),
    Claim(
        "In 3D the Itô tensor might cloak all the same (left open by the paper)",
        _NEAR_PERFECT,
        partial(_near_perfect, SPHERE),
    ),
)
