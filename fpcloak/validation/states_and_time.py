"""States, resetting, stages, formulas of t and moving bounds are checked against closed forms.

No length or diffusivity is 1.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from fpcloak.validation.estimates import (
    CLOSED_BOX,
    ClosedForm,
    of_amount,
    of_passage,
    of_transport,
    round_chamber,
)
from fpcloak.validation.experiments import released
from fpcloak.validation.runner import Changes, Runner

_LENGTH, _DIFFUSIVITY = 2.0, 0.7
_TIME_SCALE = _LENGTH**2 / _DIFFUSIVITY
_LINE: Changes = {"box.bounds": [[0, _LENGTH]], "box.diffusivity": _DIFFUSIVITY}
_RING: Changes = _LINE | {"box.left": "periodic", "box.right": "periodic"}
_MOST_PARTICLES = 50_000  # each switch or slice of time costs them steps


def binding(on: float | str, off: float) -> Changes:
    """Return the states of particles that bind at the rate ``on``, and let go at ``off``."""
    free = {"name": "free", "rates": {"bound": on}}
    return {"state": [free, {"name": "bound", "immobile": True, "rates": {"free": off}}]}


def _few(runner: Runner) -> Changes:
    return {"particles.count": min(runner.sizes.adaptive_count // 4, _MOST_PARTICLES)}


def states(runner: Runner) -> Iterator[ClosedForm]:
    """Yield mean times with binding and with a gate, and the dispersion of swapping velocities."""
    on, off, plain = 1.5, 0.6, _TIME_SCALE / 4
    changes = round_chamber(_LENGTH, _DIFFUSIVITY) | binding(on, off) | _few(runner)
    exact = plain * (1 + on / off)
    yield ClosedForm(
        "The mean time from the centre of a disc to its rim, with binding",
        "(b²/4D) (1 + k_on/k_off)",
        exact,
        of_passage(runner, changes, "rim", "mean_time", exact),
    )

    channel = np.tile([[0], [1], [1], [0]], 8).tolist()
    image = {"values": channel, "labels": {"0": "reflecting", "1": _DIFFUSIVITY}}
    changes = CLOSED_BOX | _LINE | binding(on, off) | _few(runner)
    changes |= {"box.bounds": [[0, _LENGTH], [0, 1.5]], "box.right": "absorbing"}
    changes |= {"medium.diffusivity": image, "fem.image_grid": True, "source.wall": "left"}
    changes |= {"output.times": [50 * _TIME_SCALE]}
    found = of_passage(runner, changes, "right", "mean_time", 2 * exact)
    yield ClosedForm("That along a channel in an image", "twice as long", 2 * exact, found)

    shuts, opens = 0.9, 0.4
    shut = {"name": "shut", "changes": {"box.right": "reflecting"}, "rates": {"open": opens}}
    changes = _LINE | _few(runner) | {"state": [{"name": "open", "rates": {"shut": shuts}}, shut]}
    changes |= {"output.times": [50 * _TIME_SCALE]}
    wavenumber = math.sqrt((shuts + opens) / _DIFFUSIVITY)
    wait = shuts / opens * _LENGTH / (wavenumber * _DIFFUSIVITY)
    exact = _TIME_SCALE / 2 + wait * math.tanh(wavenumber * _LENGTH / 2)
    yield ClosedForm(
        "The mean time to a gate that shuts at the rate a and opens at b, and is open at first",
        "L²/2D + (a/b) (L/qD) tanh(qL/2), with q² = (a + b)/D",
        exact,
        of_passage(runner, changes, "right", "mean_time", exact),
    )

    speed, rate = 1.3, 0.8
    pair = [("plus", speed, "minus"), ("minus", -speed, "plus")]
    both = [{"name": n, "changes": {"medium.drift": v}, "rates": {to: rate}} for n, v, to in pair]
    exact = _DIFFUSIVITY + speed**2 / (2 * rate)
    found = of_transport(runner, _RING | _few(runner) | {"state": both}, None, exact)
    yield ClosedForm("The dispersion of velocities ±v that swap", "D + v²/2λ", exact, found)


def resetting(runner: Runner) -> Iterator[ClosedForm]:
    """Yield the mean time to leave a disc, for particles that are sent back to its centre."""
    rate = 0.9
    changes = round_chamber(_LENGTH, _DIFFUSIVITY) | _few(runner) | {"source.reset": rate}
    exact = float(special.i0(_LENGTH * math.sqrt(rate / _DIFFUSIVITY)) - 1) / rate
    yield ClosedForm(
        "The mean time from the centre of a disc to its rim, with resetting",
        "(I₀(b √(r/D)) − 1)/r",
        exact,
        of_passage(runner, changes, "rim", "mean_time", exact),
    )


def time(runner: Runner) -> Iterator[ClosedForm]:
    """Yield releases under a D that changes, a wall that moves, and a medium that slides."""
    end, faster, frequency = 0.5, 3.0, 9.0
    bead = _LINE | _few(runner) | {"box.symmetry": "sphere", "source.kind": "uniform"}
    stage = {"start": 0.6 * end, "changes": {"medium.diffusivity": faster * _DIFFUSIVITY}}
    wave = f"{_DIFFUSIVITY}*(1 + 0.8*sin({frequency}*t))"
    swing = 0.8 * (1 - math.cos(frequency * end)) / frequency
    for name, protocol, elapsed in (
        ("a stage triples D", {"stage": [stage]}, (0.6 + 0.4 * faster) * end),
        ("D swings", {"medium.diffusivity": wave}, end + swing),
    ):
        exact = float(released("sphere", np.array([elapsed / _TIME_SCALE]))[0])
        found = of_amount(runner, bead | protocol | {"output.times": [end]}, "right", exact)
        yield ClosedForm(
            f"The release from a sphere while {name}", "Crank's series, at ∫D dt", exact, found
        )

    speed, end = 0.9, 1.2
    changes = _LINE | _few(runner) | {"box.bounds": [[-10, f"{_LENGTH} - {speed}*t"]]}
    changes |= {"source.kind": "point", "source.position": [0], "output.times": [end]}
    spread = math.sqrt(2 * _DIFFUSIVITY * end)
    direct, mirrored = special.ndtr((np.array([1, -1]) * speed * end - _LENGTH) / spread)
    exact = float(direct + math.exp(speed * _LENGTH / _DIFFUSIVITY) * mirrored)
    found = of_amount(runner, changes, "right", exact)
    yield ClosedForm("What an approaching wall has taken", "the inverse Gaussian", exact, found)

    height, speed = 1.2, 1.1
    potential = f"{height}*cos(2*pi*(x - {speed}*t)/{_LENGTH})"
    changes = _RING | _few(runner) | {"medium.potential": potential}
    changes["dynamics.period"] = _LENGTH / speed
    exact = speed - _down_a_washboard(height, speed)
    yield ClosedForm(
        "The velocity in a potential that slides at the speed v",
        "v, less Stratonovich's velocity in that potential under the drift v",
        exact,
        of_transport(runner, changes, None, exact, "velocity"),
    )


def _down_a_washboard(height: float, drift: float) -> float:
    """Return the mean velocity in the potential ``height``·cos(2πx/L) under a uniform drift."""
    orders, peclet = np.arange(-30, 31), drift * _LENGTH / (2 * math.pi * _DIFFUSIVITY)
    terms = (-1.0) ** orders * special.iv(orders, height) ** 2 / (1 + (orders / peclet) ** 2)
    return drift / float(terms.sum())
