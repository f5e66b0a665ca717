"""What particles tell of reservoirs and probes, before it is joined to the source's counts."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.model.answers.permeation import Permeation

# In a table by sink, this stands for all sinks together.
ALL_SINKS = ""
# The number of a point that stands for no particle, but for a part of a reservoir's skin.
IN_SKIN = -1


@dataclass(frozen=True, eq=False)
class Supplied:
    """What the reservoirs have put into the box, as amounts at points.

    A point is part of the density from the output time of its ``stage`` on, until its
    ``last_stage`` if it has one. With states or time, a few amounts are negative.
    """

    particle: Counts  # [point]. The points of one particle are not independent
    position: Array  # [point][axis]
    amount: Array  # [point]
    stage: Counts  # [point]
    state: NDArray[np.int16] | None = None  # [point], in a case with states
    last_stage: Counts | None = None  # [point], in a case that changes in time

    def present(self, stage: int) -> Flags:
        """Return which points make up the density at the output time of this index."""
        has_come = self.stage <= stage
        return has_come if self.last_stage is None else has_come & (stage <= self.last_stage)


@dataclass(frozen=True, eq=False)
class NetAmounts:
    """The net amounts that reservoirs have caused, as means over their particles.

    Curves are at ``times``, and all else at the output times. A *grain* is the most that one
    particle adds to a mean.
    """

    times: Array
    absorbed: dict[str, Array]
    variances: dict[str, Array]  # of those means, and of their sum
    rate_variances: dict[str, Array]  # over the interval up to each time
    arrival_map: Array
    arrival_variance: Array
    trapped: Array
    entered_core: Array
    permeation: dict[str, Permeation]
    settled: bool
    grain: Array
    source_share: float  # the amount at the start


@dataclass(frozen=True, eq=False)
class Sightings:
    """What further particles show of where the mass is. Their grain is at the output times."""

    curves: ArrivalCurves | None  # of the probes
    stderr: dict[str, Array]  # of those curves
    largest_weights: dict[str, float]
    grain: Array
    supplied: Supplied | None
    in_core: Array  # of what was supplied
    in_state: dict[str, Array] = field(default_factory=dict)  # of that too
    in_state_variances: dict[str, Array] = field(default_factory=dict)
