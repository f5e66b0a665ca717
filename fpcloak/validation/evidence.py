"""Measurements have errors, so a conclusion from them may be true, false or undecided."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

from fpcloak.report.terminal import aligned

# A difference within this many standard errors decides nothing.
SIGMAS = 3

type Truth = bool | None


@dataclass(frozen=True)
class Measured:
    """A measured value with its error."""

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
    """Return whether a is above b, or None if they differ by less than ``SIGMAS`` errors."""
    difference = a - (b if isinstance(b, Measured) else Measured(b))
    return None if abs(difference.value) < SIGMAS * difference.error else difference.value > 0


def within(measured: Measured, limit: float) -> Truth:
    """Return whether a value by the elements is within ±``limit``, or None if it cannot be told.

    The elements' error is an estimated bound, and no standard error.
    """
    if abs(abs(measured.value) - limit) < measured.error:
        return None
    return abs(measured.value) < limit


def negated(truth: Truth) -> Truth:
    """Return the opposite of a truth. An undecided one stays undecided."""
    return None if truth is None else not truth


def all_of(*truths: Truth) -> Truth:
    """Return False if any truth is false, or else None if any is undecided, or else True."""
    return False if False in truths else None if None in truths else True


def any_of(*truths: Truth) -> Truth:
    """Return True if any truth is true, or else None if any is undecided, or else False."""
    return negated(all_of(*map(negated, truths)))


@dataclass(frozen=True)
class Finding:
    """The verdict on one statement, with the measurements behind it.

    ``basis`` says on what it holds, if only a part of its rule decided it.
    """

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


@dataclass(frozen=True)
class Statements(ABC):
    """These are statements about some measurements, which a subclass holds as its fields."""

    @property
    @abstractmethod
    def findings(self) -> list[tuple[str, str, Finding]]:
        """Return each statement, with the rule that decides it and the finding."""

    def as_json(self) -> dict[str, Any]:
        findings = [
            {"statement": statement, "rule": rule} | finding.as_json()
            for statement, rule, finding in self.findings
        ]
        return {"findings": findings} | asdict(self)

    def __str__(self) -> str:
        return aligned([[statement, finding.verdict] for statement, _, finding in self.findings])
