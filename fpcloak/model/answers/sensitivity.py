"""Where a medium matters for an answer."""

from dataclasses import dataclass

from fpcloak.arrays import Array, Counts


@dataclass(frozen=True, eq=False)
class SensitivityField:
    """The answer changes by ∫ (``diffusivity``·δ ln D + ``potential``·δU) over the box.

    Both are given at the ``points`` [point][axis] of straight ``cells`` [cell][corner].
    """

    points: Array
    cells: Counts
    diffusivity: Array
    potential: Array
