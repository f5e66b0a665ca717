"""The background of the box: the ``[medium]`` table of a case."""

from dataclasses import dataclass
from typing import Any

from fpcloak.inputs import checks
from fpcloak.model.cloaks.shells import Shell
from fpcloak.model.fields.coefficients import checked_scalar, checked_tensor, checked_vector

__all__ = ["Medium", "Shell"]  # the manual imports Shell from here


@dataclass(frozen=True)
class Medium:
    """What fills the box. Each value is a number, a formula, a function of (x, y) or a map.

    ``diffusivity`` [length²/time] is one of those, or [xx, xy, yy]; left out, it is the box's.
    ``drift`` [length/time] has one for each axis, and ``potential`` is in kT. Both act inside
    regions and cloaks too.
    """

    diffusivity: Any = None
    drift: Any = None
    potential: Any = None

    def __post_init__(self) -> None:
        kinds = {
            "diffusivity": checked_tensor,
            "drift": checked_vector,
            "potential": checked_scalar,
        }
        for name, check in kinds.items():
            if getattr(self, name) is not None:
                checks.settle(self, **{name: check(f"medium.{name}", getattr(self, name))})

    @property
    def plain(self) -> bool:
        return all(value is None for value in vars(self).values())
