"""The record that a stored result keeps of a cloak written in Python."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.model.box import Box
from fpcloak.model.cloaks import Cloak
from fpcloak.model.radial.shells import Shell


@dataclass(frozen=True)
class RecordedCloak(Cloak):
    """Its radii and a fingerprint of its medium. Code is never stored or loaded."""

    kind = "python"
    name: str
    hole: bool
    fingerprint: str

    @classmethod
    def of(cls, cloak: Cloak, box: Box) -> "RecordedCloak":
        if isinstance(cloak, cls):
            return cloak
        fractions = np.linspace(0, 1, 258)[1:]
        samples = [np.array(s.eigenvalues(s.thickness * fractions)) for s in cloak.shells(box)]
        digest = hashlib.sha256(np.array(samples, dtype=np.float32).tobytes()).hexdigest()[:16]
        radii, name = (cloak.inner_radius, cloak.outer_radius), type(cloak).__name__
        shared: dict[str, Any] = {key: getattr(cloak, key) for key in ("centre", "gain", "clock")}
        return cls(*radii, name, cloak.has_hole(box), digest, **shared)

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "RecordedCloak":
        try:
            return cls(**{key: value for key, value in table.items() if key != "kind"})
        except TypeError as error:
            raise InputError(
                'cloak.kind = "python" appears only in stored results. Use "table" in a case file.'
            ) from error

    def has_hole(self, box: Box) -> bool:
        return self.hole

    def shells(self, box: Box) -> tuple[Shell, ...]:
        raise InputError(
            f"This {self.name} was written in Python, and results store no code. "
            "Run the script that defined it."
        )
