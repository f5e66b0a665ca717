"""A wall or a hole that is held at a concentration."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks

_KEYS = ("concentration", "transfer")


@dataclass(frozen=True)
class Reservoir:
    """A reservoir holds P = c on the medium's side, or has J·n = κ(P − c) with a ``transfer`` κ.

    Code that reads only a boundary's reactivity sees the same case with c = 0.
    """

    concentration: float
    transfer: float | None = None

    @classmethod
    def from_table(cls, key: str, table: Mapping[str, Any]) -> "Reservoir":
        """Return the reservoir of a table such as ``{concentration = 2.0}``, which is checked."""
        for unknown in table.keys() - set(_KEYS):
            advice = checks.suggestion(str(unknown), _KEYS)
            raise InputError(f"Unknown key {key}.{unknown}. {advice}")
        if table.get("concentration") is None:
            raise InputError(f"{key} needs a concentration, as in {{concentration = 1.0}}.")
        concentration = checks.number(f"{key}.concentration", table["concentration"], low=0)
        if concentration:
            checks.positive(f"{key}.concentration", concentration)
        if table.get("transfer") is None:
            return cls(concentration)
        return cls(concentration, checks.positive(f"{key}.transfer", table["transfer"]))

    def to_table(self) -> dict[str, float]:
        return {key: value for key, value in vars(self).items() if value is not None}

    def __repr__(self) -> str:
        return repr(self.to_table())
