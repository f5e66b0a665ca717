"""Where the particles start."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import WALLS, Box
from fpcloak.model.changes.states_and_stages import RESET, checked_rate
from fpcloak.model.defaults import DefaultFloat, DefaultText, is_given
from fpcloak.model.fields.coefficients import checked_scalar

_UNIT_AMOUNT = DefaultFloat(1.0)
# The key that each kind needs, and an example of it.
_NEEDS = {
    "point": ("position", "[0.0, 0.4]"),
    "region": ("region", "the name of a [[region]]"),
    "density": ("density", '"exp(-50*(x^2 + y^2))"'),
}


@dataclass(frozen=True)
class Source:
    """Where the particles start, and the amount that they stand for.

    Parameters
    ----------
    kind
        ``"line"`` for evenly on a wall, ``"point"``, ``"uniform"`` for evenly over the medium
        outside the cloak, ``"region"``, ``"density"``, or ``"none"`` for an empty medium. Left out,
        it follows from ``region`` or ``density``, and is otherwise ``"line"``, or ``"none"`` if the
        case has a reservoir.
    position
        The coordinates [length] of a point source.
    region
        The name of the region over which they start evenly.
    density
        A formula, a function or a map, in proportion to which they start. Its scale plays no part.
    wall
        The wall, the hole or the curve of the mesh on which a line source lies. The default is
        ``"top"``, or in 1D ``"left"``.
    amount
        The mass at the start, in any unit. Results are amounts in that unit, and so by default are
        fractions.
    state
        The name of the ``State`` in which they start. The default is the first.
    reset
        The rate [1/time] at which a particle returns to the source, and to that state. It is a
        number, a formula, a function or a map.

    Examples
    --------
    >>> import fpcloak as fp
    >>> fp.Source("point", [0, 0.4]).position
    (0.0, 0.4)
    >>> fp.Source(density="exp(-50*x^2)").kind
    'density'
    """

    kind: str = None  # type: ignore[assignment]  # filled in from the other keys
    position: tuple[float, ...] | None = None
    _: KW_ONLY
    region: str | None = None
    density: Any = None
    wall: str | None = None
    amount: float = _UNIT_AMOUNT
    state: str | None = None
    reset: Any = None

    def __post_init__(self) -> None:
        implied = [kind for kind in ("region", "density") if getattr(self, kind) is not None]
        if is_given(self.kind):
            kind = checks.choice("source.kind", self.kind, ("line", "uniform", *_NEEDS, "none"))
        elif implied or self.wall is not None:
            kind = [*implied, "line"][0]
        else:
            kind = self.kind or DefaultText("line")
        checks.settle(self, kind=kind)
        if is_given(self.amount) or self.amount is None:
            checks.settle(self, amount=checks.positive("source.amount", self.amount))
        if self.reset is not None:
            checks.settle(self, reset=checked_rate(RESET, self.reset))
        if self.state is not None and not isinstance(self.state, str):
            raise checks.refuse("source.state", self.state, "the name of a [[state]]")
        for owner, (key, example) in _NEEDS.items():
            if getattr(self, key) is None and kind == owner:
                raise InputError(f"A {kind} source needs source.{key}, such as {example}.")
            if getattr(self, key) is not None and kind != owner:
                raise InputError(
                    f'source.{key} means nothing for a {kind} source. Set source.kind = "{owner}", '
                    "or remove it."
                )
        if self.wall is not None:
            self._settle_wall()
        if kind == "point":
            checks.settle(self, position=checks.vector("source.position", self.position))
        elif kind == "density":
            checks.settle(self, density=checked_scalar("source.density", self.density))
        elif kind == "region" and not isinstance(self.region, str):
            raise checks.refuse("source.region", self.region, "the name of a [[region]]")

    def _settle_wall(self) -> None:
        if self.kind != "line":
            raise InputError(
                f'source.wall means nothing for a {self.kind} source. Set source.kind = "line", '
                "or remove it."
            )
        if not isinstance(self.wall, str):
            raise checks.refuse("source.wall", self.wall, "the name of a wall, a hole or a curve")

    def _with_default_kind(self, has_reservoir: bool) -> "Source":
        """Return the source with the kind that it has by default, unless its kind was given."""
        if is_given(self.kind):
            return self
        return replace(self, kind=DefaultText("none" if has_reservoir else "line"))

    def wall_in(self, box: Box) -> str | None:
        """Return the wall of the box on which the source lies, or None."""
        if self.kind != "line" or self.curve:
            return None
        return self.wall or ("left" if box.dimension == 1 else "top")

    @property
    def curve(self) -> str | None:
        """The name of the hole or the mesh's curve on which the source lies, or None."""
        return None if self.wall in WALLS else self.wall
