"""A count of particles that is not stated is lowered if its run would take many minutes.

The work is predicted from counted steps, so no clock, rank or thread can change the count.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given

# The processor time [s] of a run whose count is not stated: a minute on two cores.
BUDGET, _CORES = 120.0, 2
FEWEST_PARTICLES = 200
_KEY = "lowered_count"


def budget_of(case: Case) -> float:
    """Return the processor time [s] that a case's particles may take. A stated count has no end."""
    return math.inf if is_given(case.particles.count) else BUDGET


@dataclass(frozen=True)
class LoweredCount:
    """The ``count`` that replaced the ``default``, whose run would take ``default_seconds``.

    That is the predicted processor time. A checkpoint and a result's provenance record all three.
    """

    default: int
    count: int
    default_seconds: float

    @classmethod
    def within(
        cls, budget: float, default: int, seconds_each: float, fewest: int = FEWEST_PARTICLES
    ) -> "LoweredCount | None":
        """Return the count that fits the budget, to one digit, or None if the default does."""
        if default * seconds_each <= budget:
            return None
        count = max(round(float(f"{budget / seconds_each:.1g}")), fewest)
        return cls(int(default), count, default * seconds_each) if count < default else None

    @classmethod
    def recorded_in(cls, record: Mapping[str, Any]) -> "LoweredCount | None":
        """Return what a checkpoint's header or a provenance says of a lowered count, if any."""
        return cls(**record[_KEY]) if _KEY in record else None

    @property
    def record(self) -> dict[str, Any]:
        """The entry that ``recorded_in`` reads."""
        return {_KEY: asdict(self)}

    def applied_to(self, case: Case) -> Case:
        """Return the case with this count stated, so that running it again gives the same run."""
        return replace(case, particles=replace(case.particles, count=self.count))

    def warning(self, detectable: float | None, quantity: str = "an absorbed fraction") -> str:
        """Return what a result says of its count.

        ``detectable`` is the difference in the ``quantity`` that its verdict would have seen.
        """
        noise = f"The noise is {math.sqrt(self.default / self.count):.2g} times as large"
        if detectable and detectable < 1:
            noise += f", and the verdict sees a difference of {detectable:.2g} in {quantity}"
        return (
            f"particles.count is not stated, so it was lowered from {self.default:,} to "
            f"{self.count:,} to save time. {noise}. State particles.count = {self.default} for the "
            f"full run, which would take about {_in_words(self.default_seconds / _CORES)} on two "
            "cores."
        )


def _in_words(seconds: float) -> str:
    """Return a duration to two digits, in the largest unit of which it has two or more."""
    units = {"days": 86_400, "hours": 3600, "minutes": 60}
    unit = next((unit for unit, length in units.items() if seconds >= 2 * length), "seconds")
    return f"{float(f'{seconds / units.get(unit, 1):.2g}'):,g} {unit}"
