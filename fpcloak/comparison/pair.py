"""The two solutions that are compared, in a unit of mass that makes their amounts fractions."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.comparison.statistics import Counted, by_row
from fpcloak.model.answers.amounts import in_amounts
from fpcloak.model.answers.occupancy import shift_off_the_source
from fpcloak.model.answers.solutions import FemSolution, ParticleSolution
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case

# A bias b in A(t) moves an average over the arrivals by about e·b of their standard deviations.
BIASES_OF_AN_AVERAGE = 3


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

    def state_number(self, state: str) -> int:
        """Return the number by which the particles record a state."""
        return list(self.particles.in_state).index(state)

    def kept_places(self, moment: int, state: str | None = None) -> Array:
        """Return the ``places`` of the kept particles at an output time, in one state or in all."""
        tracks = self.particles.tracks
        assert tracks
        chosen = ~np.isnan(tracks.snapshots[moment, :, 0])
        if state is not None:
            assert tracks.states is not None
            chosen &= tracks.states[moment] == self.state_number(state)
        return self.places(moment, tracks.snapshots[moment][chosen].astype(float))

    def places(self, moment: int, positions: Array) -> Array:
        """Return positions at an output time in units of L, as the cells of the box have them.

        Cells move with the bounds, so a position is taken back with those to t = 0.
        """
        case, shift = self.case, 2 * shift_off_the_source(self.case)
        if not (len(positions) and case.changes_in_time and case.timetable.has_moving_bounds):
            return case.box.to_scaled(positions) - shift
        ((low, high),) = case.timetable.bounds_at(case.times[moment])
        return (positions - (low + high) / 2) / (high - low) - shift

    def counted(
        self, topic: str, names: list[str], times: Array, fem: Array, particles: Array
    ) -> Counted:
        """Return the comparison of values that are fractions of all the particles."""
        allowance = np.full(fem.shape, self.allowance)
        return Counted(topic, by_row(names), times, fem, particles, allowance, self.particles.count)


def sink_in_words(name: str) -> str:
    return f"the {name} wall" if name in WALLS else f"'{name}'"
