"""Reservoirs, round bodies, probes and fits to curves are checked against closed forms.

The series are those of Crank, *The Mathematics of Diffusion*. No length or diffusivity is 1.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import optimize, special

from fpcloak.arrays import Array
from fpcloak.inputs.curve_data import Curve
from fpcloak.validation.estimates import (
    CLOSED_BOX,
    ELEMENTS,
    FIT_ACCURACY,
    ClosedForm,
    Estimate,
    by_both,
    measured,
    of_amount,
    of_passage,
)
from fpcloak.validation.runner import Changes, Runner

_LENGTH, _DIFFUSIVITY, _CONCENTRATION = 2.0, 0.7, 3.0
_TIME_SCALE = _LENGTH**2 / _DIFFUSIVITY
_FILM: Changes = {
    "box.bounds": [[0, _LENGTH]],
    "box.diffusivity": _DIFFUSIVITY,
    "box.left": {"concentration": _CONCENTRATION},
}
_MOST_PARTICLES = 50_000  # in an image, or in a body that takes long to leave
_TERMS = np.arange(1, 400)[:, None]


def through_a_slab(times: Array) -> Array:
    """Return the amount that has passed a slab, in units of cL, at times in L²/D."""
    modes = (-1.0) ** _TERMS / _TERMS**2 * np.exp(-((_TERMS * np.pi) ** 2) * times)
    return times - 1 / 6 - 2 / np.pi**2 * modes.sum(axis=0)


def released(symmetry: str, times: Array) -> Array:
    """Return the fraction that has left a sphere or a cylinder, at times in a²/D."""
    if symmetry == "sphere":
        factor, roots = 6, np.pi * _TERMS[:, 0]
    else:
        factor, roots = 4, special.jn_zeros(0, len(_TERMS))
    return 1 - factor * np.exp(-np.outer(times, roots**2)) @ roots**-2.0


def escape_through_a_cap(angle: float) -> float:
    """Return the mean time [a²/D] to leave a ball through a cap, from an even start.

    The time is a series in Legendre's polynomials. The flux through the cap is the sum of
    Mehler's cosines that has the least energy.
    """
    orders, waves = np.arange(50_000) + 0.5, np.arange(32)
    turns = orders * angle / np.pi
    moments = angle / 2 * (np.sinc(turns - waves[:, None]) + np.sinc(turns + waves[:, None]))
    total, others = moments[:, 0], moments[:, 1:]
    energy = np.pi * angle / 4 * np.diag(1.0 + (waves == 0)) - np.outer(total, total)
    energy += others / (2 * orders[1:] - 1) @ others.T
    return float(1 / 15 + 2 / 3 / (total @ np.linalg.solve(energy, total)))


def ball_with_a_cap(radius: float, angle: float) -> Changes:
    """Return the section through a reflecting ball, whose ``cap`` of this half-angle absorbs."""
    rim, reach = 2 * radius * math.tan(angle), 1.1 * radius
    cone = [[0, 0], [rim, 2 * radius], [-rim, 2 * radius]]
    return CLOSED_BOX | {
        "box.bounds": [[0, reach], [-reach, reach]],
        "box.symmetry": "cylinder",
        "source.kind": "uniform",
        "region": [
            {"shape": "rectangle", "centre": [0, 0], "size": 4 * radius, "boundary": "reflecting"},
            {"shape": "polygon", "vertices": cone, "boundary": "absorbing", "name": "cap"},
            {"shape": "disc", "centre": [0, 0], "radius": radius, "potential": 0},
        ],
    }


def _by_elements(value: float | None, error: float | None, exact: float) -> list[Estimate]:
    return [Estimate(ELEMENTS, measured(value, error), 1e-4 * exact)]


def reservoirs(runner: Runner) -> Iterator[ClosedForm]:
    """Yield what passes a slab, as a line and as an image, and a wall of several resistances."""
    film = _FILM | {"output.times": [_TIME_SCALE]}
    exact = _CONCENTRATION * _LENGTH * float(through_a_slab(np.ones(1))[0])
    series = "cL (Dt/L² − 1/6 − (2/π²) Σ (−1)ⁿ exp(−n²π²Dt/L²)/n²)"
    yield ClosedForm(
        "The amount through a slab", series, exact, of_amount(runner, film, "right", exact)
    )
    far, lag = runner.fem(film).permeation["right"], _TIME_SCALE / 6
    found = _by_elements(far.time_lag, far.time_lag_error, lag)
    yield ClosedForm("Its time lag", "L²/6D", lag, found)

    holes = np.tile([[0], [1], [1], [0]], 8).tolist()
    image = {"values": holes, "labels": {"0": "reflecting", "1": runner.case(film).box.diffusivity}}
    channel = CLOSED_BOX | film | {"box.right": "absorbing", "box.bounds": [[0, _LENGTH], [0, 1.5]]}
    channel |= {"medium.diffusivity": image, "fem.image_grid": True}
    channel["particles.count"] = min(runner.sizes.adaptive_count, _MOST_PARTICLES)
    found = of_amount(runner, channel, "right", 0.75 * exact)
    yield ClosedForm("The amount through a channel in an image", "the same", 0.75 * exact, found)

    transfer, membrane, partition = 4.0, 0.9, 2.5
    layer = {"shape": "interval", "bounds": [0.5, 1.0], "membrane": membrane}
    wall = film | {
        "box.left.transfer": transfer,
        "region": [layer | {"potential": -math.log(partition)}],
    }
    exact = 1 / (1 / transfer + 2 / membrane + (1.5 + 0.5 / partition) / _DIFFUSIVITY)
    far = runner.fem(wall).permeation["right"]
    yield ClosedForm(
        "The permeability of a film, a membrane and a partition in series",
        "1/(1/κ₀ + 2/κ + (L − h)/D + h/KD)",
        exact,
        _by_elements(far.permeability, far.permeability_error, exact),
    )


def round_bodies(runner: Runner) -> Iterator[ClosedForm]:
    """Yield the release from a sphere and a cylinder, and the escape through a cap of a ball."""
    amount, time = 12.0, 0.08
    body = {"box.bounds": [[0, _LENGTH]], "box.diffusivity": _DIFFUSIVITY}
    body |= {"source.kind": "uniform", "source.amount": amount}
    formulas = {"sphere": "6 exp(−n²π²Dt/a²)/n²π²", "cylinder": "4 exp(−jₙ²Dt/a²)/jₙ²"}
    for symmetry, terms in formulas.items():
        changes = body | {"box.symmetry": symmetry, "output.times": [time * _TIME_SCALE]}
        exact = amount * float(released(symmetry, np.array([time]))[0])
        found = of_amount(runner, changes, "right", exact)
        yield ClosedForm(f"The release from a {symmetry}", f"M (1 − Σ {terms})", exact, found)

    ball = ball_with_a_cap(_LENGTH, 0.2) | {
        "box.diffusivity": _DIFFUSIVITY,
        "output.times": [100 * _TIME_SCALE],
        "particles.count": min(runner.sizes.adaptive_count // 10, _MOST_PARTICLES),
        "particles.keep": 0,
    }
    exact = escape_through_a_cap(0.2) * _TIME_SCALE
    yield ClosedForm(
        "The mean time to leave a ball through a cap of half-angle 0.2",
        "Legendre's series",
        exact,
        of_passage(runner, ball, "cap", "mean_time", exact),
    )


def probes(runner: Runner) -> Iterator[ClosedForm]:
    """Yield what is still bleached in a disc, and the current from a cylinder."""
    time = 0.3
    spot = {"shape": "interval", "bounds": [0, _LENGTH], "name": "spot"}
    changes = {"box.bounds": [[0, 8 * _LENGTH]], "box.diffusivity": _DIFFUSIVITY}
    changes |= {"box.symmetry": "cylinder", "box.right": "reflecting", "region": [spot]}
    changes |= {"source.region": "spot", "output.times": [time * _TIME_SCALE]}
    exact = float(1 - special.i0e(0.5 / time) - special.i1e(0.5 / time))
    solved, simulated = runner.run("solve", changes), runner.run("simulate", changes)
    fem, particles = solved.fem, simulated.particles
    assert fem and particles
    found = by_both(
        exact,
        measured(fem.signals["spot"][0], fem.signal_error["spot"]),
        solved.case.fem.tolerance or 0,
        measured(particles.signals["spot"][0], particles.signal_stderr["spot"][0]),
        3 * (simulated.case.particles.tolerance or 0),
    )
    formula = "1 − exp(−s) (I₀(s) + I₁(s)), with s = a²/2Dt"
    yield ClosedForm("The part of a bleached disc that has not recovered", formula, exact, found)

    inner, radius = 0.4, 1.1
    pipe = _FILM | {"box.bounds": [[inner, _LENGTH]], "box.symmetry": "cylinder"}
    exact = _DIFFUSIVITY * _CONCENTRATION / radius / math.log(_LENGTH / inner)
    found = _by_elements(float(runner.fem(pipe).current_at(radius)), 0, exact)
    yield ClosedForm("The steady current in the wall of a pipe", "Dc/(r ln(b/a))", exact, found)


def curves(runner: Runner) -> Iterator[ClosedForm]:
    """Yield the diffusivity that is fitted to a noisy curve of the amount through a slab."""
    times, noise = np.linspace(0.05, 1, 60) * _TIME_SCALE, 0.2

    def series(times: Array, diffusivity: float, amplitude: float) -> Array:
        passed = through_a_slab(times * diffusivity / _LENGTH**2)
        return amplitude * _CONCENTRATION * _LENGTH * passed

    values = series(times, _DIFFUSIVITY, 5) + np.random.default_rng(0).normal(0, noise, len(times))
    best, covariance = optimize.curve_fit(series, times, values, [_DIFFUSIVITY, 5])
    curve = Curve({"time": times, "value": values}, of="absorbed.right")
    free = {"box.diffusivity": (0.1, 3.0), "amplitude": None}
    fit = runner.fitted(_FILM | {"box.diffusivity": 1.1}, curve, free)
    allowed = FIT_ACCURACY * math.sqrt(covariance[0, 0])
    yield ClosedForm(
        "The diffusivity fitted to a noisy curve of the amount through a slab",
        "least squares on the series",
        float(best[0]),
        [Estimate(ELEMENTS, measured(fit.values["box.diffusivity"], 0), allowed)],
    )
