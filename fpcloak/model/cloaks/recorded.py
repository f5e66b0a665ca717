"""The record that a stored result keeps of a cloak written in Python."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.box import Box
from fpcloak.model.cloaks.radial import Cloak
from fpcloak.model.cloaks.shells import Shell

# Where a shell is sampled, as fractions of its thickness.
_COARSE = np.linspace(0, 1, 258)[1:]
_FINE = np.r_[np.geomspace(1e-6, 1e-2, 64), np.linspace(0, 1, 8192)[1:]]


@dataclass(frozen=True)
class RecordedCloak(Cloak):
    """A stored cloak from Python: its radii and a ``digest`` of its medium, but never its code.

    Version 0.1.0 at first stored only ``fingerprint``, which is coarser and omits the shells'
    radii.
    """

    kind = "python"
    name: str
    hole: bool
    fingerprint: str
    digest: str | None = None

    @classmethod
    def of(cls, cloak: Cloak, box: Box) -> "RecordedCloak":
        if isinstance(cloak, cls):
            return cloak
        shells = cloak.shells(box)
        coarse = np.array([_sampled(shell, _COARSE) for shell in shells], dtype=np.float32)
        edges = np.array([(shell.inner, shell.outer) for shell in shells], dtype=float)
        fine = [_rounded(_sampled(shell, _FINE)) for shell in shells]
        return cls(
            cloak.inner_radius,
            cloak.outer_radius,
            name=type(cloak).__name__,
            hole=cloak.has_hole(box),
            fingerprint=_digest(coarse),
            digest=_digest(edges, *fine),
            centre=cloak.centre,
            gain=cloak.gain,
            clock=cloak.clock,
        )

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


def jumps_beyond_fingerprint(cloak: Cloak, box: Box) -> list[float]:
    """Return the radii of jumps between constant shells, which ``fingerprint`` does not see."""
    if isinstance(cloak, RecordedCloak):
        return []
    return [
        inner.outer
        for inner, outer in pairwise(cloak.shells(box))
        if inner.outer != cloak.inner_radius
        and not any(np.ptp(_sampled(shell, _COARSE), axis=1).any() for shell in (inner, outer))
    ]


def _sampled(shell: Shell, fractions: Array) -> Array:
    return np.array(shell.eigenvalues(shell.thickness * fractions), dtype=float)


def _rounded(values: Array) -> np.ndarray:
    """Return the values rounded to 24 bits, since the last bits differ between processors."""
    return (values.view(np.uint64) + 2**27) >> 28


def _digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]
