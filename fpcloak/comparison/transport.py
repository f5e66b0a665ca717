"""Whether the two methods agree on long-time transport. The tests are those of ``verdict``."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from fpcloak.comparison.statistics import Averaged, by_row
from fpcloak.comparison.verdict import FALSE_ALARM_RATE, POWER
from fpcloak.inputs.formula import AXES
from fpcloak.model.answers.transport import QUANTITIES, FemTransport, ParticleTransport
from fpcloak.model.case import Case

# The relative bias of a coefficient, in units of particles.tolerance.
_BIASES = 10
# A sampled volume is allowed this much for a sliver that holds no point, or that chords cut off.
_OF_A_VOLUME = 5e-5
# A test that would miss a relative difference of this size confirms nothing.
_TOO_WEAK = 0.5


@dataclass(frozen=True)
class TransportAgreement:
    """The verdict on whether the two methods agree on long-time transport.

    Attributes
    ----------
    verdict
        ``"agree"``, ``"disagree"``, or ``"undecided"`` if ``detectable`` is 0.5 or more.
    p_value
        The least p-value of the tests, times their number and at most 1.
    false_alarm_rate
        The p-value below which the verdict is ``"disagree"``.
    tests
        The number of values that were tested.
    allowance
        The relative bias that is forgiven.
    detectable
        The relative difference that would have been found nine times in ten.
    worst_quantity
        The name of the value that fits least.
    worst_fem
        That value by finite elements.
    worst_particles
        That value by particles.

    Examples
    --------
    >>> import fpcloak as fp
    >>> few = fp.ParticleSettings(count=2000)
    >>> slab = fp.Case(medium=fp.Medium(diffusivity=2), particles=few)
    >>> fp.transport(slab, across="y", method="compare").agreement.verdict
    'agree'
    """

    verdict: str
    p_value: float
    false_alarm_rate: float
    tests: int
    allowance: float
    detectable: float
    worst_quantity: str
    worst_fem: float
    worst_particles: float


def judge_transport(
    case: Case, fem: FemTransport, particles: ParticleTransport
) -> TransportAgreement:
    allowance = 2 * fem.error_estimate + _BIASES * case.particles.tolerance
    names, rows = zip(*_entries(case, fem, particles), strict=True)
    solved, found, stderr, scale = np.transpose(rows)[..., None]
    is_volume = np.isin(names, ("porosity", "connected"))[:, None]
    allowed = np.where(is_volume, fem.error_estimate + _OF_A_VOLUME, allowance) * scale
    samples = np.where(is_volume, 10**6, max(particles.count, 2))
    made = Averaged(
        "transport", by_row(names), np.zeros(1), solved, found, allowed, stderr, samples
    )
    p_values, tests = made.p_values()[:, 0], len(names)
    sigmas = special.ndtri(POWER) - special.ndtri(FALSE_ALARM_RATE / tests / 2)
    is_main = np.char.startswith(names, "diffusivity") | np.char.startswith(names, "conductance")
    noise = (stderr / np.maximum(scale, 1e-300))[is_main].max(initial=0)
    detectable, p_value = float(allowance + sigmas * noise), min(1.0, tests * float(p_values.min()))
    worst, verdict = int(p_values.argmin()), "agree" if detectable < _TOO_WEAK else "undecided"
    return TransportAgreement(
        "disagree" if p_value < FALSE_ALARM_RATE else verdict,
        p_value,
        FALSE_ALARM_RATE,
        tests,
        allowance,
        detectable,
        names[worst],
        float(solved[worst, 0]),
        float(found[worst, 0]),
    )


def _entries(
    case: Case, fem: FemTransport, particles: ParticleTransport
) -> Iterator[tuple[str, list[float]]]:
    """Yield each coefficient's name, both values, the standard error and the errors' scale."""
    for name in (name for name in QUANTITIES if getattr(fem, name) is not None):
        solved, found = np.array(getattr(fem, name)), np.array(getattr(particles, name))
        stderr, scale = np.array(getattr(particles, f"{name}_stderr")), np.abs(solved)
        if name in ("porosity", "connected"):
            scale = np.ones(())
        elif name == "diffusivity":
            scale = np.sqrt(np.outer(np.diag(solved), np.diag(solved)))
        elif name == "velocity" and fem.diffusivity is not None:
            scale = scale.max() + np.diag(fem.diffusivity) / case.box.length_scale
        for index in np.ndindex(solved.shape):
            # An infinite tortuosity is tested as a conductance of 0.
            if list(index) == sorted(index) and np.isfinite([solved[index], found[index]]).all():
                label = f"{name} {''.join(AXES[axis] for axis in index)}".strip()
                yield label, [float(each[index]) for each in (solved, found, stderr, scale)]
