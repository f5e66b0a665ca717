"""Where the particles start."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.fields.coefficients import checked_scalar

_FROM_THE_KEYS: Any = None
# The key that each kind needs, and an example of it.
_NEEDS = {
    "point": ("position", "[0.0, 0.4]"),
    "region": ("region", "the name of a [[region]]"),
    "density": ("density", '"exp(-50*(x^2 + y^2))"'),
}


@dataclass(frozen=True)
class Source:
    """Where unit mass starts.

    ``line``: evenly on the top wall. ``point``: at ``position``. ``uniform``: evenly over the
    medium outside the cloak. ``region``: evenly over the region of that name. ``density``: in
    proportion to a formula, a function or a map. The last two follow from their keys.
    """

    kind: str = _FROM_THE_KEYS
    position: tuple[float, ...] | None = None
    _: KW_ONLY
    region: str | None = None
    density: Any = None

    def __post_init__(self) -> None:
        implied = [kind for kind in ("region", "density") if getattr(self, kind) is not None]
        given = [*implied, "line"][0] if self.kind is None else self.kind
        kind = checks.choice("source.kind", given, ("line", "uniform", *_NEEDS))
        checks.settle(self, kind=kind)
        for owner, (key, example) in _NEEDS.items():
            if getattr(self, key) is None and kind == owner:
                raise InputError(f"A {kind} source needs source.{key}, such as {example}.")
            if getattr(self, key) is not None and kind != owner:
                raise InputError(
                    f'source.{key} means nothing for a {kind} source. Set source.kind = "{owner}", '
                    "or remove it."
                )
        if kind == "point":
            checks.settle(self, position=checks.vector("source.position", self.position))
        elif kind == "density":
            checks.settle(self, density=checked_scalar("source.density", self.density))
        elif kind == "region" and not isinstance(self.region, str):
            raise checks.refuse("source.region", self.region, "the name of a [[region]]")
