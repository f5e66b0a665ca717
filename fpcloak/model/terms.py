"""List the terms of the equation, and check which of them a route or a short cut supports.

A term's record in ``GivenFields`` gives the medium, regions, labels and case files their key, and
serves its checks, scaling, figures and report. Its integrand is in ``fem.weak_form``, and what it
does to a particle is in ``particles.hooks``.
"""

# ruff: noqa: RUF009, since _term gives a dataclass field

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from fpcloak.errors import InputError
from fpcloak.model.box import Box

# The powers of length and of time in each unit.
_POWERS = {"kT": (0, 0), "1/time": (0, -1), "length/time": (1, -1), "length²/time": (2, -1)}


@dataclass(frozen=True, kw_only=True)
class Term:
    """A term is a field of the equation. Its default and limits are in units of L and L²/D0."""

    label: str
    symbol: str
    unit: str
    meaning: str  # what ``help`` says of it, after its label and unit
    rank: int = 0  # 0 for a scalar, 1 for a vector and 2 for a symmetric tensor
    default: float = 0.0
    limits: tuple[float, float]  # of a scalar or a vector, from 0 or the same either side of it
    advice: str  # for a value beyond the limits
    adds: bool = False  # whether a region's adds to the medium's, rather than replacing it
    is_loss: bool = False  # whether it is a rate at which particles go to the sink DECAY

    def scale(self, box: Box) -> float:
        """Return the factor that takes a value from the case's units to those of L and L²/D0."""
        of_length, of_time = _POWERS[self.unit]
        return box.length_scale ** (-of_length - 2 * of_time) / box.diffusivity**-of_time

    def default_in(self, box: Box) -> float | tuple[float, ...]:
        """Return the value, in the case's units, that the term has where nothing gives it."""
        value = box.diffusivity * self.default if self.rank == 2 else self.default / self.scale(box)
        return (value,) * box.dimension if self.rank == 1 else value

    def range_in(self, box: Box) -> str:
        """Return the sentences that tell a user the term's limits, in the case's units."""
        high, unit = self.limits[1] / self.scale(box), " kT" if self.unit == "kT" else ""
        wanted = "be finite, and within ±" if self.limits[0] else "lie from 0 to "
        return f"It must {wanted}{high:g}{unit}. {self.advice}"

    @property
    def title(self) -> str:
        """The title of the term's figure."""
        return f"{self.label} in kT" if self.unit == "kT" else self.label


def _term(**record: Any) -> Any:
    return field(default=None, metadata={"term": Term(**record)})


@dataclass(frozen=True, kw_only=True)
class GivenFields:
    """These are the fields that a medium or a region is given. One that is left out is None."""

    diffusivity: Any = _term(
        label="diffusivity",
        symbol="D",
        unit="length²/time",
        meaning="It is one value, or a tensor as [xx, xy, yy], or in 3D as [xx, xy, xz, yy, yz, "
        "zz]. Where nothing gives it, it is the box's.",
        rank=2,
        default=1.0,
        limits=(1e-8, 1e8),  # of its eigenvalues
        advice="Check the units.",
    )
    drift: Any = _term(
        label="drift",
        symbol="v",
        unit="length/time",
        meaning="It is a velocity, with one value for each axis. In 1D it needs no list.",
        rank=1,
        limits=(-1e4, 1e4),
        advice="That is a Péclet number vL/D0 of 1e+04. Check the units.",
    )
    potential: Any = _term(
        label="potential",
        symbol="U",
        unit="kT",
        meaning="It adds the velocity −D∇U.",
        limits=(-300, 300),
        advice="For a hard wall, use a region.",
        adds=True,
    )
    decay: Any = _term(
        label="rate of decay",
        symbol="k",
        unit="1/time",
        meaning='Particles vanish at this rate, and what it takes is the sink ``"decay"``.',
        limits=(0, 1e10),
        advice="That is 1e+10 D0/L². Check the units.",
        is_loss=True,
    )


TERMS: dict[str, Term] = {each.name: each.metadata["term"] for each in fields(GivenFields)}
LOSSES = tuple(name for name, term in TERMS.items() if term.is_loss)
DECAY = "decay"  # the name of the sink that takes all of them
# A membrane is a term too, but of an outline, so the medium has none and it is no field.
CONTENTS = (*TERMS, "membrane")


@dataclass(frozen=True)
class Support:
    """A route or a short cut declares by this which terms it follows.

    Its methods take the ``terms`` of a case or of a material, which hold for each term the key that
    gives it. That goes in the ``refusal`` in place of ``{key}``.
    """

    terms: Collection[str]
    refusal: str = ""

    def covers(self, terms: Mapping[str, str]) -> bool:
        """Return whether all of these terms are supported."""
        return all(name in self.terms for name in terms)

    def require(self, terms: Mapping[str, str], error: type[InputError] = InputError) -> None:
        """Refuse, by its key, the first of these terms that is not supported."""
        for name, key in terms.items():
            if name not in self.terms:
                raise error(self.refusal.format(key=key))
