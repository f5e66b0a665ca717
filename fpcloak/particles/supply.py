"""A reservoir acts as a steady supply of particles, in the same case at the concentration 0.

Let χ be the steady density in a thin *skin* along the reservoir, which obeys the reservoir's
condition on one side and is 0 on the other. Then P is χ plus the density of particles that start on
the skin's far side, at the rate at which χ flows out there. That is exact once the skin has filled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Counts


@dataclass(frozen=True, eq=False)
class Supply:
    """Where one reservoir's particles start, and what its skin holds.

    Lengths are in L, times in L²/D0, and amounts in ``case.amount_unit`` and of the whole body.
    """

    reservoir: str
    points: Array  # [start][axis]
    spans: Array  # [start][direction][axis]: it is spread evenly over ± half of each
    zones: Counts  # [start]
    rates: Array  # [start], as amounts in unit time
    skin_points: Array  # [point][axis]
    skin_amounts: Array  # [point]
    skin_loss: float  # the amount that decays there in unit time
    delay: float  # the mean time to cross the skin

    @cached_property
    def rate(self) -> float:
        return float(self.rates.sum())

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.rates[:-1] / self.rate)

    def starts(self, seed: int, first: int, count: int) -> tuple[Array, Counts]:
        """Return the points and zones of ``count`` particles, each by its own number alone."""
        numbers = 1 + self.spans.shape[1]
        random = np.random.Generator(np.random.PCG64(seed).advance(first * numbers))
        chances = random.random((count, numbers))
        start = np.searchsorted(self._cumulative, chances[:, 0])
        aside = np.einsum("pd,pda->pa", chances[:, 1:] - 0.5, self.spans[start])
        return self.points[start] + aside, self.zones[start]
