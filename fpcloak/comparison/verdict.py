"""Whether the two methods agree.

Each reported quantity is a count or an average of independent particles, which scatters about the
finite-element value, give or take both methods' discretisation errors. Each gets a two-sided test.
Bonferroni's bound then holds the chance of any false alarm below the stated rate, however strongly
the quantities depend on one another.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fpcloak.arrays import Array
from fpcloak.comparison.densities import DENSITY
from fpcloak.comparison.experiments import AMOUNTS
from fpcloak.comparison.pair import Pair
from fpcloak.comparison.quantities import ARRIVAL, FRACTIONS, comparisons
from fpcloak.comparison.statistics import Comparison, Counted, Summed
from fpcloak.errors import InputError
from fpcloak.model.answers.solutions import FemSolution, ParticleSolution
from fpcloak.model.case import Case
from fpcloak.model.defaults import FEM_DEFAULTS_FOR_IMAGES

FALSE_ALARM_RATE = 1e-3
POWER = 0.9
# A finite-element error above this is too coarse to confirm anything, even if it was asked for.
# An image's default tolerance is the limit instead, where that is higher.
_COARSE = 1e-2


@dataclass(frozen=True)
class Agreement:
    """The verdict on whether the two methods agree, and what it is worth.

    Attributes
    ----------
    verdict
        ``"agree"``, ``"disagree"``, or ``"undecided"`` if passing would mean nothing.
    p_value
        The least p-value of the tests, times their number and at most 1.
    false_alarm_rate
        The p-value below which the verdict is ``"disagree"``.
    tests
        The number of values that were tested.
    allowance
        The bias that is forgiven, in the absorbed amount A(t) and in Π.
    detectable_absorbed
        The difference in A(t) that would have been found nine times in ten.
    detectable_arrival
        The difference in one bin of Π that would have been found as often.
    detectable_mass
        The difference in the mass of one cell that would have been found as often.
    worst_quantity
        The name of the value that fits least.
    worst_time
        The time [time] of that value.
    worst_fem
        That value by finite elements.
    worst_particles
        That value by particles.
    cause
        Why the verdict is ``"undecided"``, and otherwise None.
    compared
        The kinds of quantity that were tested. It is None in a result that version 0.1.0 stored
        without it, which tested Π and the fractions.

    Examples
    --------
    >>> import fpcloak as fp
    >>> few = fp.ParticleSettings(count=2000)
    >>> empty = fp.Case(cloak=fp.NoCloak(), times=[0.1, 0.5], particles=few)
    >>> agreement = fp.compare(empty).agreement
    >>> agreement.verdict, agreement.false_alarm_rate
    ('agree', 0.001)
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
    compared: Sequence[str] | None = None
    detectable_mass: float = 0.0

    def __post_init__(self) -> None:
        if self.compared is not None:
            object.__setattr__(self, "compared", tuple(self.compared))


def judge(
    case: Case,
    fem: FemSolution,
    particles: ParticleSolution,
    false_alarm_rate: float = FALSE_ALARM_RATE,
) -> Agreement:
    """Test particles against any finite-element solution, and return the ``Agreement``.

    The solution of another case makes a negative control. Densities are compared where the
    snapshots are, which under MPI is on rank 0.

    Parameters
    ----------
    case
        The case that the particles were run for.
    fem
        A finite-element solution with the same output times, bins and sinks.
    particles
        The particles' solution.
    false_alarm_rate
        The largest chance of ``"disagree"`` if both solutions are right.

    Examples
    --------
    >>> import fpcloak as fp
    >>> few = fp.ParticleSettings(count=2000)
    >>> empty = fp.Case(cloak=fp.NoCloak(), times=[0.1, 0.5], particles=few)
    >>> particles = fp.simulate(empty).particles
    >>> faster = fp.solve(empty.updated({"box.diffusivity": 2})).fem
    >>> fp.judge(empty, faster, particles).verdict
    'disagree'
    """
    if fem.arrival_map.shape != particles.arrival_map.shape or (
        fem.absorbed_by_wall.keys() != particles.absorbed_by_wall.keys()
    ):
        raise InputError("The two solutions need the same output.times, output.bins and walls.")
    if case.is_fed != bool(particles.absorbed_stderr):
        raise InputError(
            "These particles are of another case: only one of the two has a reservoir."
        )
    pair = Pair.of(case, fem, particles)
    made = comparisons(pair)
    p_values = [comparison.p_values() for comparison in made]
    tests = sum(values.size for values in p_values)
    p_value = min(1.0, tests * min(float(values.min()) for values in p_values))
    worst, row, column = _least_likely(made, p_values)

    level = false_alarm_rate / tests
    sigmas = special.ndtri(POWER) - special.ndtri(level / 2)
    disagree = p_value < false_alarm_rate
    cause = None if disagree else _too_coarse(pair, made[0], sigmas) or _too_weak(pair, made, level)
    unit, of_worst = pair.unit, pair.unit if worst.is_amount else 1.0
    return Agreement(
        verdict="disagree" if disagree else "undecided" if cause else "agree",
        cause=cause,
        compared=list(dict.fromkeys(each.topic for each in made if not each.is_blank)),
        p_value=p_value,
        false_alarm_rate=false_alarm_rate,
        tests=tests,
        allowance=unit * pair.allowance,
        detectable_absorbed=unit * _detectable(made, AMOUNTS if case.is_fed else FRACTIONS, sigmas),
        detectable_arrival=unit * _detectable(made, ARRIVAL, sigmas),
        detectable_mass=unit * _detectable(made, DENSITY, sigmas),
        worst_quantity=worst.name(row, column),
        worst_time=float(worst.times[column]),
        worst_fem=of_worst * float(worst.fem[row, column]),
        worst_particles=of_worst * float(worst.particles[row, column]),
    )


def _least_likely(made: list[Comparison], p_values: list[Array]) -> tuple[Comparison, int, int]:
    """Return the comparison, the row and the column of the value that fits least.

    Many p-values may underflow to 0, so the largest difference breaks ties.
    """
    candidates = []
    for index, (comparison, values) in enumerate(zip(made, p_values, strict=True)):
        gaps = comparison.gaps().ravel()
        entry = int(np.lexsort([-gaps, values.ravel()])[0])
        candidates.append((values.flat[entry], -gaps[entry], index, entry))
    _, _, index, entry = min(candidates)
    row, column = divmod(entry, p_values[index].shape[1])
    return made[index], row, column


def _detectable(made: list[Comparison], topic: str, sigmas: float) -> float:
    """Return the largest detectable difference in a topic's first and plainest comparison."""
    first = next((comparison for comparison in made if comparison.topic == topic), None)
    if not isinstance(first, Counted | Summed):
        return 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = first.detectable(sigmas)
    return float(sizes[np.isfinite(sizes)].max(initial=0))


def _too_coarse(pair: Pair, amounts: Comparison, sigmas: float) -> str | None:
    """Return why the elements' error hides what the particles would resolve, if it does."""
    particles, error = pair.particles, pair.fraction_error
    if isinstance(amounts, Summed):
        scatter = sigmas * amounts.stderr.max()
    else:
        scatter = sigmas * particles.stderr(amounts.particles).max()
    resolution = scatter + sigmas**2 / (3 * particles.count) + pair.bias
    tolerance = pair.case.fem.tolerance or 0.0
    coarse = _COARSE
    if pair.fem.cuts:
        coarse = max(coarse, FEM_DEFAULTS_FOR_IMAGES[pair.case.box.dimension]["tolerance"])
    if 2 * error <= resolution or error <= min(tolerance, coarse):
        return None
    remedy = "Lower fem.tolerance."
    if not error <= tolerance:
        remedy = (
            f"They missed fem.tolerance = {tolerance:g}: lift the limit that their warning names."
        )
    return (
        f"The finite elements' estimated error, {pair.unit * error:.1e}, swamps the particles' "
        f"noise, which would show a difference of {pair.unit * resolution:.1e} in A(t). {remedy}"
    )


def _too_weak(pair: Pair, made: list[Comparison], level: float) -> str | None:
    """Return why no test could have failed, or None if one could.

    None can if every value is all but 0 or 1, or has too few particles behind it.
    """
    if any(comparison.could_differ(level) for comparison in made):
        return None
    remedies = ["Raise particles.count", "choose output.times while particles are arriving"]
    if pair.case.particles.keep < pair.particles.count:
        remedies.append("raise particles.keep, so that densities are compared")
    elif all(comparison.topic != DENSITY for comparison in made):
        remedies.append("run compare, so that densities are compared")
    return (
        "Nothing that was compared could have differed: each value is all but 0 or 1, or rests "
        f"on too few particles. {', or '.join(remedies)}."
    )
