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
# Each supply has so many streams of random numbers, of which the upper half is for further runs.
STREAMS = 2**50
FURTHER = STREAMS // 2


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
    skin_zones: Counts | None = None  # [point]
    states: Counts | None = None  # [start], in a case that is not static
    sign: int = 1  # −1 if its particles count negatively
    is_triangular: bool = False  # then its spans are two sides of a triangle about each point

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

    @property
    def state(self) -> int:
        """The state of what its skin holds, which is that of all its starts if it has a skin."""
        return 0 if self.states is None else int(self.states[0])

    @property
    def left_from(self) -> Array:
        """Where each start left the reservoir."""
        return self.points if self.origins is None else self.origins

    def sideways_bias(self, scaled: ScaledCase) -> float:
        """Return the most that the ``sideways_flux`` may move between bins of Π in unit time."""
        case, width = scaled.case, 2 * scaled.half_sides[0] if scaled.dimension == 3 else 1
        return (case.bins > 1) * self.sideways_flux * width * case.bins ** (2 - scaled.dimension)

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.rates[:-1] / self.rate)

    def draw(self, seed: int, first: int, count: int) -> tuple[Counts, Array]:
        """Return the start of each of ``count`` particles, and its offset within the ``spans``.

        Both depend on the seed and on the particle's own number alone.
        """
        return self.starts_at(chances_of(seed, first, count, 1 + self.spans.shape[1]))

    def starts_at(self, chances: Array) -> tuple[Counts, Array]:
        """Return the starts and the offsets that uniform numbers [particle][number] pick."""
        start = np.searchsorted(self._cumulative, chances[:, 0])
        along = shares_of_spans(chances[:, 1 : 1 + self.spans.shape[1]], self.is_triangular)
        return start, np.einsum("pd,pda->pa", along, self.spans[start])


def shares_of_spans(chances: Array, is_triangular: bool) -> Array:
    """Return the shares [point][direction] of its spans by which to move from a piece's centre."""
    if not is_triangular:
        return chances - 0.5
    return np.where(chances.sum(axis=1, keepdims=True) > 1, 1 - chances, chances) - 1 / 3


def chances_of(seed: int, first: int, count: int, each: int) -> Array:
    """Return ``each`` uniform numbers for ``count`` particles, from number ``first`` on."""
    return np.random.Generator(np.random.PCG64(seed).advance(first * each)).random((count, each))


def numbers_of(multiple: float, counted: range) -> range:
    """Return the numbers of a supply's particles that go with these counted ones."""
    return range(math.ceil(counted.start * multiple), math.ceil(counted.stop * multiple))


def resampled(amounts: Array, count: int) -> Counts:
    """Return ``count`` indices at even steps of the cumulative amounts, or none if all are 0."""
    if not amounts.any():
        return np.zeros(0, dtype=np.int64)
    return np.searchsorted(amounts[:-1].cumsum() / amounts.sum(), (np.arange(count) + 0.5) / count)


def bottom_cells(case: Case, points: np.ndarray) -> Counts:
    """Return the flat index of the bin of Π that holds each point [L] of the bottom wall."""
    box, cell = case.box, np.zeros(len(points), dtype=np.int64)
    for axis in range(0, box.dimension, 2):
        place = points[:, axis] * (box.length_scale / box.sides[axis]) + 0.5
        cell = cell * case.bins + np.clip((place * case.bins).astype(np.int64), 0, case.bins - 1)
    return cell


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
    earliest = min(scaled.times[0], 0.1 * scaled.diffusion_time, scaled.onset)
    return min(0.5 * math.sqrt(scaled.case.particles.tolerance), 0.05) * earliest
