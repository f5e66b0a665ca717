"""The background of the box: the ``[medium]`` table of a case."""

from dataclasses import dataclass
from typing import Any

from fpcloak.inputs import checks
from fpcloak.model.cloaks.shells import Shell
from fpcloak.model.fields.coefficients import checked_fields
from fpcloak.model.terms import GivenFields

__all__ = ["Medium", "Shell"]  # the manual imports Shell from here


@dataclass(frozen=True)
class Medium(GivenFields):
    """The fields that fill the box.

    Each value is a number, a formula such as ``"1 + x^2"``, a function of the coordinates, or a
    map. A map is an array whose first row is the top, a ``Path``, or a dictionary such as
    ``{"file": "d.tif"}``. The drift, the potential and the decay act inside regions and cloaks too.

    Parameters
    ----------
    {fields}

    Examples
    --------
    >>> import fpcloak as fp
    >>> medium = fp.Medium(diffusivity=lambda x, y: 1 + x**2, drift=[0, -1], decay=0.5)
    >>> fp.Case(medium=medium, form="fick").sinks
    ('bottom', 'decay')
    """

    # These may also be given by position.
    diffusivity: Any = None
    drift: Any = None
    potential: Any = None
    decay: Any = None

    def __post_init__(self) -> None:
        checks.settle(self, **checked_fields("medium", vars(self)))

    @property
    def plain(self) -> bool:
        return all(value is None for value in vars(self).values())
