"""Trajectories as a user holds them."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from fpcloak.inputs import checks
from fpcloak.model.case import Case


class Trajectories:
    """The positions of particles at evenly spaced times."""

    case: Case | None = None

    def __init__(self, data: Any, interval: float, *, noise: float = 0.0) -> None:
        self.positions = np.asarray(data, float)
        self.interval = checks.positive("interval", interval)
        self.noise = checks.number("noise", noise, low=0)
        self.warnings: list[str] = []

    @classmethod
    def _of_case(
        cls, case: Case, positions: Any, interval: float, noise: float, warnings: Sequence[str] = ()
    ) -> Self:
        """Return simulated positions [particle][frame][axis], which already have their noise."""
        made = cls(positions, interval, noise=noise)
        made.case = case
        made.warnings += warnings
        return made
