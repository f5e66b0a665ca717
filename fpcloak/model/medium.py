"""The background of the box: the ``[medium]`` table of a case."""

from dataclasses import dataclass
from typing import Any

from fpcloak.inputs import checks
from fpcloak.model.cloaks.shells import Shell
from fpcloak.model.fields.coefficients import checked_fields

__all__ = ["Medium", "Shell"]  # the manual imports Shell from here


@dataclass(frozen=True)
class Medium:
    """What fills the box. Each value is a number, a formula, a function of (x, y) or a map.

    ``diffusivity`` [length²/time] is one of those, or [xx, xy, yy]; left out, it is the box's.
    ``drift`` [length/time] has one for each axis, ``potential`` is in kT, and ``decay`` is the rate
    [1/time] at which particles vanish. These three act inside regions and cloaks too.
    """

    diffusivity: Any = None
    drift: Any = None
    potential: Any = None
    decay: Any = None

    def __post_init__(self) -> None:
        checks.settle(self, **checked_fields("medium", vars(self)))

    @property
    def plain(self) -> bool:
        return all(value is None for value in vars(self).values())
