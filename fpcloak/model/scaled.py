"""A case in units of L and L²/D0, which is how both solvers work."""

import math
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.radial.shells import RadialMedium


@dataclass(frozen=True, eq=False)
class ScaledCase:
    case: Case
    radial: RadialMedium
    half_sides: Array
    centre: Array
    times: Array
    source_position: Array | None

    @classmethod
    def of(cls, case: Case) -> "ScaledCase":
        length, position = case.box.length_scale, case.source.position
        return cls(
            case,
            case.radial.in_units_of(length),
            np.array(case.box.sides) / (2 * length),
            np.array(case.centre) / length,
            np.array(case.times) / case.box.time_scale,
            None if position is None else np.array(position) / length,
        )

    @property
    def dimension(self) -> int:
        return self.case.box.dimension

    @property
    def source_radius(self) -> float:
        """The distance of a point source from the cloak's centre. Infinite for other sources."""
        source = self.source_position
        return math.inf if source is None else math.dist(source, self.centre)

    @property
    def periodic_axes(self) -> list[int]:
        return self.case.box.periodic_axes

    def plane(self, wall: str) -> tuple[int, float]:
        """The axis across a wall, and the wall's coordinate on it."""
        axis, end = divmod(WALLS.index(wall), 2)
        return axis, float(self.half_sides[axis]) * (2 * end - 1)
