"""The tests behind the verdict: for counts, for averages, and for sums of unequal shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from fpcloak.arrays import Array


@dataclass(frozen=True, eq=False)
class Comparison:
    """Values by both methods, [quantity][time]. ``topic`` says what they are, for the report.

    ``allowance`` is the bias that is forgiven, and ``name`` describes one entry. Values that are
    amounts, or their rates, are in the unit of a ``Pair``.
    """

    topic: str
    name: Callable[[int, int], str]
    times: Array
    fem: Array
    particles: Array
    allowance: Array
    is_amount: bool = field(default=True, kw_only=True)

    @property
    def is_blank(self) -> bool:
        """Whether neither method has anything here."""
        return not (self.particles.any() or (np.abs(self.fem) > self.allowance).any())

    def p_values(self) -> Array:
        """Return the two-sided p-value of each entry, as [quantity][time]."""
        raise NotImplementedError

    def gaps(self) -> Array:
        """Return the differences, in a unit in which those of all comparisons can be ranked."""
        return np.zeros(self.fem.shape)

    def could_differ(self, level: float) -> bool:
        """Return whether too few particles, and too many, would each fail one of these tests."""
        return False


@dataclass(frozen=True, eq=False)
class Counted(Comparison):
    """A comparison of counts of particles, by the binomial law.

    A value times ``chance_of_one`` is the chance that one of ``trials`` particles is counted.
    """

    trials: Array | int
    chance_of_one: Array | float = 1.0

    def chance_limits(self) -> tuple[Array, Array]:
        low, high = (self.chance_of_one * (self.fem + s * self.allowance) for s in (-1, 1))
        return np.clip(low, 0, 1), np.clip(high, 0, 1)

    def p_values(self) -> Array:
        (low, high), trials = self.chance_limits(), self.trials
        hits = np.clip(np.rint(trials * self.chance_of_one * self.particles), 0, trials)
        misses = trials - hits
        too_many = np.where(hits > 0, special.betainc(np.maximum(hits, 1), misses + 1, high), 1)
        too_few = np.where(misses > 0, special.betaincc(hits + 1, np.maximum(misses, 1), low), 1)
        return 2 * np.minimum(too_many, too_few)

    def gaps(self) -> Array:
        return self.chance_of_one * np.abs(self.particles - self.fem)

    def could_differ(self, level: float) -> bool:
        low, high = self.chance_limits()
        return bool((2 * np.maximum(1 - low, high) ** self.trials < level).any())

    def detectable(self, sigmas: float) -> Array:
        """Return the difference that the allowance and ``sigmas`` standard errors add up to."""
        low, high = self.chance_limits()
        noise = sigmas * np.sqrt(high * (1 - low) / self.trials) + sigmas**2 / (3 * self.trials)
        return self.allowance + noise / self.chance_of_one


@dataclass(frozen=True, eq=False)
class Averaged(Comparison):
    """A comparison of means over ``samples`` particles, by Student's test."""

    stderr: Array
    samples: Array

    def p_values(self) -> Array:
        excess = np.maximum(np.abs(self.particles - self.fem) - self.allowance, 0)
        return 2 * special.stdtr(self.samples - 1, -excess / np.maximum(self.stderr, 1e-300))


@dataclass(frozen=True, eq=False)
class Summed(Comparison):
    """A comparison of sums to which no particle adds more than the ``grain``.

    Few particles may carry a sum, and a sample that lacks them is low in its variance too. So the
    variance is raised by that of as many grains as would close the gap. ``scale`` is the size of
    a large value.
    """

    stderr: Array
    grain: Array
    scale: Array | float = 1.0

    def p_values(self) -> Array:
        excess = np.maximum(np.abs(self.particles - self.fem) - self.allowance, 0)
        spread = np.sqrt(self.stderr**2 + self.grain * excess)
        return 2 * special.ndtr(-excess / np.maximum(spread, 1e-300))

    def gaps(self) -> Array:
        return np.abs(self.particles - self.fem) / self.scale

    def could_differ(self, level: float) -> bool:
        is_sharp = self.detectable(-special.ndtri(level / 2)) < self.scale / 2
        return bool(self.is_amount and (is_sharp & (self.stderr > 1e-6 * self.scale)).any())

    def detectable(self, sigmas: float) -> Array:
        """Return the difference that the allowance and ``sigmas`` standard errors add up to."""
        half = sigmas**2 * self.grain / 2
        return self.allowance + half + np.hypot(half, sigmas * self.stderr)


def by_row(names: Sequence[str]) -> Callable[[int, int], str]:
    return lambda row, _: names[row]
