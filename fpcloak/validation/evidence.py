"""Measurements with errors, and conclusions that may be true, false or undecided."""

import math
from dataclasses import asdict, dataclass
from typing import Any

# A difference within this many standard errors decides nothing.
SIGMAS = 3

type Truth = bool | None


@dataclass(frozen=True)
class Measured:
    value: float
    error: float = 0.0

    def __sub__(self, other: "Measured") -> "Measured":
        return Measured(self.value - other.value, math.hypot(self.error, other.error))

    def __mul__(self, factor: float) -> "Measured":
        return Measured(self.value * factor, self.error * abs(factor))

    def __str__(self) -> str:
        if self.error == 0 or not math.isfinite(self.value + self.error):
            return f"{self.value:.4g}"
        if abs(self.value) < self.error / 2:
            return f"0 ± {self.error:.0e}"
        decimals = max(0, -math.floor(math.log10(self.error)))
        return f"{round(self.value, decimals) + 0.0:.{decimals}f} ± {self.error:.{decimals}f}"


def exceeds(a: Measured, b: Measured | float) -> Truth:
    difference = a - (b if isinstance(b, Measured) else Measured(b))
    return None if abs(difference.value) < SIGMAS * difference.error else difference.value > 0


def negated(truth: Truth) -> Truth:
    return None if truth is None else not truth


def all_of(*truths: Truth) -> Truth:
    return False if False in truths else None if None in truths else True


def any_of(*truths: Truth) -> Truth:
    return negated(all_of(*map(negated, truths)))


@dataclass(frozen=True)
class Finding:
    """Whether a statement holds. ``basis`` says on what, if only a part of its rule decided it."""

    holds: Truth
    measurements: dict[str, Measured]
    basis: str | None = None

    @property
    def verdict(self) -> str:
        return {True: "holds", False: "does not hold", None: "undecided"}[self.holds]

    def __str__(self) -> str:
        return f"{self.verdict}, {self.basis}" if self.basis else self.verdict

    def as_json(self) -> dict[str, Any]:
        measurements = asdict(self)["measurements"]
        return {"verdict": self.verdict, "basis": self.basis, "measurements": measurements}
