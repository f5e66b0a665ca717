"""Where a medium matters for an answer."""

from dataclasses import dataclass, field

from fpcloak.arrays import Array, Counts, Flags


@dataclass(frozen=True, eq=False)
class SensitivityField:
    """The derivatives of an answer with respect to ln D and to the potential U at each point.

    The answer changes by ∫ (``diffusivity``·δ ln D + ``potential``·δU) over the box. Both are given
    at the ``points`` [point][axis] of straight ``cells`` [cell][corner], and are linear within
    those. A reactive edge adds a term that has no volume. It stands as a narrow peak at the points
    that are ``on_reactive_edge``.
    """

    points: Array
    cells: Counts
    diffusivity: Array
    potential: Array
    on_reactive_edge: Flags | None = field(default=None, kw_only=True)
