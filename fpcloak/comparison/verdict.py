"""Whether the two methods agree.

Each reported quantity is a count of independent particles, so it is binomial about the
finite-element value, give or take both methods' discretisation errors. Each gets an exact
two-sided test, which is right for empty cells too. Bonferroni's bound then holds the chance of any
false alarm below the stated rate, however strongly cumulative counts depend on one another.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.solutions import Arrivals, FemSolution, ParticleSolution

FALSE_ALARM_RATE = 1e-3
POWER = 0.9
# A finite-element error above this is too coarse to confirm anything, even if it was asked for.
_COARSE = 1e-2


@dataclass(frozen=True)
class Agreement:
    """The verdict, and what it is worth.

    ``allowance`` is the bias that is forgiven, in A(t) and in Π. The ``detectable`` differences,
    in A(t) and in one bin of Π, would have been found nine times in ten. ``cause`` says why
    a verdict is ``undecided``.
    """

    verdict: str
    p_value: float
    false_alarm_rate: float
    tests: int
    allowance: float
    detectable_absorbed: float
    detectable_arrival: float
    worst_quantity: str
    worst_time: float
    worst_fem: float
    worst_particles: float
    cause: str | None = None


def particle_allowance(case: Case) -> float:
    """The bias in A(t) that a scheme is expected to have where it converges."""
    if case.particles.scheme == "paper":
        return math.sqrt((case.particles.dt or 0) / case.box.time_scale)
    return case.particles.tolerance


def _quantities(solution: Arrivals) -> Iterator[tuple[str, float, Array]]:
    """A name, the share of the wall that it covers, and its values in time, as Π or a fraction."""
    walls = solution.absorbed_by_wall
    for wall, fraction in walls.items():
        sink = f"the {wall} wall" if wall in WALLS else f"'{wall}'"
        yield f"the fraction absorbed by {sink}", 1.0, fraction
    if len(walls) > 1:
        yield "the fraction absorbed", 1.0, solution.absorbed
    yield "the fraction trapped", 1.0, solution.trapped
    yield "the fraction in the core", 1.0, solution.in_core
    bins, by_cell = solution.arrival.shape[1], solution.arrival_map
    if "bottom" not in walls or bins == 1:
        return
    # Wide windows see a broad shadow that is too faint for any one bin.
    edges = np.unique(np.linspace(0, bins, 5).round().astype(int)).tolist()
    wide = [(a, b) for step in (1, 2) for a, b in zip(edges, edges[step:], strict=False)]
    profiles = {"x": solution.arrival} | ({"z": by_cell.mean(axis=1)} if by_cell.ndim == 3 else {})
    for axis, profile in profiles.items():
        for a, b in dict.fromkeys([(k, k + 1) for k in range(bins)] + wide):
            span = f"bin {b}" if b - a == 1 else f"bins {a + 1} to {b}"
            yield f"Π in {axis} {span}", (b - a) / bins, profile[:, a:b].mean(axis=1)
    for a, b in wide if by_cell.ndim == 3 else ():
        for c, d in wide:
            name = f"Π in x bins {a + 1} to {b} and z bins {c + 1} to {d}"
            yield name, (b - a) * (d - c) / bins**2, by_cell[:, a:b, c:d].mean(axis=(1, 2))


def _why_undecided(case: Case, error: float, resolution: float) -> str | None:
    """Passing means nothing if the elements' allowance hides what the particles would resolve."""
    tolerance = case.fem.tolerance or 0.0
    if 2 * error <= resolution or error <= min(tolerance, _COARSE):
        return None
    remedy = "Lower fem.tolerance."
    if not error <= tolerance:
        remedy = (
            f"They missed fem.tolerance = {tolerance:g}: lift the limit that their warning names."
        )
    return (
        f"The finite elements' estimated error, {error:.1e}, swamps the particles' noise, which "
        f"would show a difference of {resolution:.1e} in A(t). {remedy}"
    )


def judge(
    case: Case,
    fem: FemSolution,
    particles: ParticleSolution,
    false_alarm_rate: float = FALSE_ALARM_RATE,
) -> Agreement:
    """Test particles run for ``case`` against a finite-element solution, which may be another's."""
    if fem.arrival_map.shape != particles.arrival_map.shape or (
        fem.absorbed_by_wall.keys() != particles.absorbed_by_wall.keys()
    ):
        raise InputError("The two solutions need the same output.times, output.bins and walls.")
    names, shares, values = zip(*_quantities(fem), strict=True)
    expected, share = np.array(values), np.array(shares)[:, None]
    observed = np.array([value for _, _, value in _quantities(particles)])
    bias, count = particle_allowance(case), particles.count
    allowance = 2 * fem.error_estimate + bias * np.maximum(expected, 1)
    low, high = (np.clip(share * (expected + sign * allowance), 0, 1) for sign in (-1, 1))
    hits = np.rint(count * share * observed)
    too_many = np.where(hits > 0, special.betainc(np.maximum(hits, 1), count - hits + 1, high), 1)
    too_few = np.where(
        hits < count, special.betaincc(hits + 1, np.maximum(count - hits, 1), low), 1
    )
    chances = 2 * np.minimum(too_many, too_few)
    p_value = min(1.0, float(chances.min()) * chances.size)
    # Many chances may underflow to 0, so the largest difference breaks ties.
    order = np.lexsort([-(share * np.abs(observed - expected)).ravel(), chances.ravel()])
    worst = np.unravel_index(order[0], chances.shape)

    sigmas = special.ndtri(POWER) - special.ndtri(false_alarm_rate / (2 * chances.size))
    noise = sigmas * np.sqrt(high * (1 - low) / count) + sigmas**2 / (3 * count)
    detectable = (allowance + noise / share).max(axis=1)
    one_bin = share[:, 0] == 1 / case.bins
    fractions = observed[share[:, 0] == 1]
    variance = (fractions * (1 - fractions)).max(initial=0)
    scatter = sigmas * math.sqrt(variance / count) + sigmas**2 / (3 * count)
    disagree = p_value < false_alarm_rate
    cause = None if disagree else _why_undecided(case, fem.error_estimate, scatter + bias)
    return Agreement(
        verdict="disagree" if disagree else "undecided" if cause else "agree",
        cause=cause,
        p_value=p_value,
        false_alarm_rate=false_alarm_rate,
        tests=chances.size,
        allowance=2 * fem.error_estimate + bias,
        detectable_absorbed=float(detectable[share[:, 0] == 1].max()),
        detectable_arrival=float(detectable[one_bin].max(initial=0)),
        worst_quantity=names[worst[0]],
        worst_time=case.times[worst[1]],
        worst_fem=float(expected[worst]),
        worst_particles=float(observed[worst]),
    )
