"""The two solutions that are compared, in a unit of mass that makes their amounts fractions."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.comparison.statistics import Counted, by_row
from fpcloak.model.answers.amounts import in_amounts
from fpcloak.model.answers.solutions import FemSolution, ParticleSolution
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case


@dataclass(frozen=True)
class Pair:
    """Particles that were run for ``case``, and the solution that they are tested against."""

    case: Case
    fem: FemSolution
    particles: ParticleSolution
    unit: float = 1.0  # the amount that is 1 in both

    @classmethod
    def of(cls, case: Case, fem: FemSolution, particles: ParticleSolution) -> "Pair":
        """Return two solutions in the user's units as shares of the particles' amount."""
        unit = particles.amount
        shares = in_amounts(replace(fem, field=None), 1 / unit), in_amounts(particles, 1 / unit)
        return cls(case, *shares, unit)

    @property
    def start(self) -> float:
        """The amount in the box at t = 0."""
        return self.case.start_amount / self.unit

    @property
    def bias(self) -> float:
        """The bias in A(t) that the particle scheme is expected to have where it converges."""
        if self.case.particles.scheme == "paper":
            return math.sqrt((self.case.particles.dt or 0) / self.case.box.time_scale)
        return self.case.particles.tolerance

    @property
    def fraction_error(self) -> float:
        """The finite elements' estimated error in an absorbed fraction."""
        return self.fem.fraction_error or self.fem.error_estimate

    @property
    def allowance(self) -> float:
        """The difference in a fraction that is forgiven, for the errors of both methods."""
        return 2 * self.fraction_error + self.bias

    def counted(
        self, topic: str, names: list[str], times: Array, fem: Array, particles: Array
    ) -> Counted:
        """Return the comparison of values that are fractions of all the particles."""
        allowance = np.full(fem.shape, self.allowance)
        return Counted(topic, by_row(names), times, fem, particles, allowance, self.particles.count)


def sink_in_words(name: str) -> str:
    return f"the {name} wall" if name in WALLS else f"'{name}'"
