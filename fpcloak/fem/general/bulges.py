"""Hold the polynomials by which curved tetrahedra differ from straight ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, Self

import basix
import numpy as np

from fpcloak.arrays import Array, Counts, Flags, Rows

# A cell that spans 0.6 radians of a sphere then follows it to about 1e-7 of the radius.
DEGREE = 6
_POWERS = np.array([p for p in product(range(DEGREE + 1), repeat=3) if sum(p) <= DEGREE])
_NUMBER = {tuple(powers): number for number, powers in enumerate(_POWERS.tolist())}
# [axis][monomial]: the monomial that is left by the derivative along the axis.
_LOWERED = np.array(
    [[_NUMBER.get(tuple(p - step), 0) for p in _POWERS] for step in np.eye(3, dtype=int)]
)
_POINTS_AT_ONCE = 4096


@cache
def lattice(cell: str = "tetrahedron") -> Array:
    """Return the reference points [node][axis] that fix a polynomial of this degree on a cell."""
    kind, method = basix.LatticeType.gll, basix.LatticeSimplexMethod.warp
    return basix.create_lattice(basix.CellType[cell], DEGREE, kind, True, method)


@cache
def _from_nodes() -> Array:
    return np.linalg.inv(_monomials(lattice()))


def _monomials(reference: Array) -> Array:
    """Return the monomials at points […][axis], as […][monomial]."""
    values = np.ones((len(_POWERS), *reference.shape[:-1]))
    coordinates = np.ascontiguousarray(np.moveaxis(reference, -1, 0))
    for number, axis in enumerate(_POWERS.argmax(axis=1).tolist()[1:], 1):
        np.multiply(values[_LOWERED[axis, number]], coordinates[axis], out=values[number])
    return np.moveaxis(values, 0, -1)


@dataclass(frozen=True, eq=False)
class Bulges(Rows):
    """A bulge is the shift of each point of a cell from the straight cell with the same corners.

    Only curved cells have one, so ``row`` runs over all cells and the other fields over those.
    """

    row: Counts  # [cell], or −1 for a straight one
    coefficients: Array  # [row][monomial][axis]
    reach: Array  # [row]: a bound on the shift

    @classmethod
    def of(cls, curved: Flags, shifts: Array | None = None) -> Self:
        """Return the bulges of the ``curved`` cells, from their shifts at the ``lattice``."""
        row = np.where(curved, np.cumsum(curved) - 1, -1)
        if shifts is None:
            return cls(row, np.empty((0, len(_POWERS), 3)), np.empty(0))
        reach = 1.5 * np.linalg.norm(shifts, axis=2).max(axis=1)
        return cls(row, _from_nodes() @ shifts, reach)

    def __getitem__(self, which: Any) -> Self:
        row = self.row[which]
        if not len(self.reach):
            return type(self)(row, self.coefficients, self.reach)
        kept = np.unique(row[row >= 0])
        row = np.where(row < 0, -1, np.searchsorted(kept, row))
        return type(self)(row, self.coefficients[kept], self.reach[kept])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(len(part.reach) for part in parts)])
        rows = [np.where(p.row < 0, -1, p.row + s) for p, s in zip(parts, starts, strict=False)]
        coefficients, reach = [p.coefficients for p in parts], [p.reach for p in parts]
        return cls(np.concatenate(rows), np.concatenate(coefficients), np.concatenate(reach))

    @property
    def curved(self) -> Flags:
        return self.row >= 0

    def at(self, reference: Array, slopes: bool) -> Array:
        """Return the curved cells' shifts, and perhaps their derivatives along each axis.

        The points are [point][axis], or [cell][point][axis] for all cells. The result is
        [curved cell][point][axis][the shift, then its derivatives].
        """
        rows, count, parts = self.row[self.curved], reference.shape[-2], 4 if slopes else 1
        if reference.ndim == 2:
            table = _monomials(reference)
            lowered = [table[:, _LOWERED[axis]] * _POWERS[:, axis] for axis in range(parts - 1)]
            values = np.vstack([table, *lowered]) @ self.coefficients[rows]
            return values.reshape(len(rows), parts, count, 3).transpose(0, 2, 3, 1)
        found, reference = np.empty((len(rows), count, 3, parts)), reference[self.curved]
        step = max(_POINTS_AT_ONCE // max(count, 1), 1)
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            table, coefficients = _monomials(reference[block]), self.coefficients[rows[block]]
            table = np.ascontiguousarray(table)
            found[block, ..., 0] = table @ coefficients
            for axis in range(parts - 1):
                lowered = table[..., _LOWERED[axis]] * _POWERS[:, axis]
                found[block, ..., axis + 1] = lowered @ coefficients
        return found
