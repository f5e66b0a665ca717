"""A reservoir acts as a steady supply of particles, in the same case at the concentration 0.

Let χ be the steady density in a thin *skin* along the reservoir, which obeys the reservoir's
condition on one side and is 0 on the other. Then P is χ plus the density of particles that start on
the skin's far side, at the rate at which χ flows out there. That is exact once the skin has filled.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase

# A skin counts as full after this many times the mean time to cross it.
_DELAYS_TO_FILL = 10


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
    delays: Array  # [start]: the mean time to cross the skin
    origins: Array | None = None  # [start][axis]: where it left the reservoir, if not at its point
    # The flux along the skin, over a unit width, that a change of its depth may carry unseen.
    sideways_flux: float = 0.0
    level: float | None = None  # that of ``equilibrium_level``

    @cached_property
    def rate(self) -> float:
        return float(self.rates.sum())

    @cached_property
    def delay(self) -> float:
        """The mean of the particles' ``delays``."""
        return float(self.rates @ self.delays) / self.rate

    @property
    def time_to_fill(self) -> float:
        return _DELAYS_TO_FILL * float(self.delays.max())

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.rates[:-1] / self.rate)

    def draw(self, seed: int, first: int, count: int) -> tuple[Counts, Array]:
        """Return the start of each of ``count`` particles, and its offset within the ``spans``.

        Both depend on the seed and on the particle's own number alone.
        """
        numbers = 1 + self.spans.shape[1]
        random = np.random.Generator(np.random.PCG64(seed).advance(first * numbers))
        chances = random.random((count, numbers))
        start = np.searchsorted(self._cumulative, chances[:, 0])
        return start, np.einsum("pd,pda->pa", chances[:, 1:] - 0.5, self.spans[start])


def equilibrium_level(case: Case, name: str, points: Array, zones: Counts) -> float | None:
    """Return ln(c/w) on a reservoir's face, if that is one number and all paths are reversible.

    Two reservoirs of one level send each other the same amount by any time.
    """
    materials = case.general.materials
    has_no_current = case.form == "fick" or all(m.tensor.isotropic for m in materials.values())
    if not has_no_current or not all(m.balanced and not m.radial for m in materials.values()):
        return None
    weights = np.concatenate(
        [materials[n].log_weight(points[zones == n]) for n in np.unique(zones)]
    )
    if np.ptp(weights) > 1e-10:
        return None
    return round(math.log(case.scaled_concentration(name)) - weights[0], 9)


def longest_delay(scaled: ScaledCase) -> float:
    """Return the longest mean time to cross a skin. Its square sets the bias in the amounts."""
    earliest = min(scaled.times[0], 0.1 * scaled.diffusion_time)
    return min(0.5 * math.sqrt(scaled.case.particles.tolerance), 0.05) * earliest
