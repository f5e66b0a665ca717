"""Where a medium matters for an answer."""

from dataclasses import dataclass

from fpcloak.arrays import Array, Counts


@dataclass(frozen=True, eq=False)
class SensitivityField:
    """The answer changes by ∫ (``diffusivity``·δ ln D + ``potential``·δU) over the box.

    Both are given at the ``points`` [point][axis] of straight ``cells`` [cell][corner], and
    are linear within those. A reactive edge adds a term on itself, which its points hold.
    """

    points: Array
    cells: Counts
    diffusivity: Array
    potential: Array
