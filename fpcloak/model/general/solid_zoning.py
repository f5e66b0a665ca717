"""The zones of a medium in 3D, as a rule about which solids hold a point."""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Counts, Flags
from fpcloak.model.general.membranes import Holders
from fpcloak.model.general.parts import Limit
from fpcloak.model.general.zoning import Zoning
from fpcloak.model.geometry.shapes import Round, Shape
from fpcloak.model.geometry.solids import Sheet


class Solid(NamedTuple):
    """A bare shape [L] of the region ``key``, or one of its periodic images."""

    shape: Shape
    key: str


class Clause(NamedTuple):
    """A point that is ``inside`` all of these solids and ``outside`` all of those is in a zone."""

    zone: int
    inside: tuple[int, ...]
    outside: tuple[int, ...]


class SolidZoning(Zoning):
    @cached_property
    def solids(self) -> list[Solid]:
        return [Solid(limit.shape.shifted(shift), limit.key) for limit, shift in self.placed]

    @cached_property
    def sheets(self) -> Flags:
        return np.array([isinstance(solid.shape, Sheet) for solid in self.solids], dtype=bool)

    @cached_property
    def first_solid_key(self) -> str | None:
        """The key of the first part that is no lone ball. Those may nest, but meet nothing."""
        parts, centres, radii = self.parts[1:], [], []
        for part in parts:
            ball = part.shape
            if part.outside or part.within or not isinstance(ball, Round):
                return part.key
            if (ball.axes != ball.axes[0, 0] * np.eye(3)).any():
                return part.key
            centres.append(ball.centre)
            radii.append([ball.axes[0, 0]])
        places, radius = np.reshape(centres, (-1, 3)), np.reshape(radii, (-1, 1))
        apart = np.linalg.norm(places[:, None] - places, axis=2)
        leeway = 1e-3 * np.minimum(radius, radius.T)
        meet = (np.abs(radius - radius.T) - leeway < apart) & (apart < radius + radius.T + leeway)
        at_wall = self.half_sides - np.abs(places) < 1.001 * radius
        meets = at_wall.any(axis=1) | np.tril(meet, -1).any(axis=1)
        return parts[meets.argmax()].key if meets.any() else None

    @cached_property
    def _solids_of(self) -> dict[Shape, list[int]]:
        """The numbers of the solids that are images of each shape."""
        found: dict[Shape, list[int]] = {}
        for number, (limit, _) in enumerate(self.placed):
            found.setdefault(limit.shape, []).append(number)
        return found

    @cached_property
    def _by_piece(self) -> list[Clause]:
        """The clauses from the bottom up, with pieces in place of zones. Sheets come last."""
        clauses = [Clause(0, (), ())]
        for piece, shape, shift in self.images:
            own, *within = self.pieces[piece].limits
            image = [n for n in self._solids_of[shape] if (self.placed[n][1] == shift).all()]
            choices = [self._solids_of[each.shape] for each in within if not each.outside]
            shapes = (each.shape for each in (own, *within) if each.outside)
            outside = tuple(solid for each in shapes for solid in self._solids_of[each])
            insides = product(*([] if own.outside else [image]), *choices)
            clauses += [Clause(piece, inside, outside) for inside in insides]
        return sorted(clauses, key=self._is_of_a_sheet)

    def _is_of_a_sheet(self, clause: Clause) -> bool:
        return bool(self.sheets[list(clause.inside)].any())

    def clauses(self, zone_count: int) -> list[Clause]:
        """Return the rule for points in the box: the last clause that holds wins.

        A piece that has none of the first ``zone_count`` zones shows nowhere, and gets zone 0.
        """
        zones = {piece: n for (piece, *_), n in self._numbers.items() if n < zone_count}
        kept = (clause for clause in self._by_piece if not self._is_of_a_sheet(clause))
        return [clause._replace(zone=zones.get(clause.zone, 0)) for clause in kept]

    def _pieces_at(self, inside: Flags) -> Counts:
        pieces = np.zeros(len(inside), dtype=np.int64)
        for piece, holding, clear in self._by_piece:
            pieces[inside[:, holding].all(axis=1) & ~inside[:, clear].any(axis=1)] = piece
        return pieces

    def zone_of(self, inside: Flags) -> Counts:
        """Return the zone of each point in the box, from which solids hold it [point][solid]."""
        pieces, same = np.unique(self._pieces_at(inside), return_inverse=True)
        return np.array([self.number(piece, ()) for piece in pieces.tolist()], np.int64)[same]

    def holders(self, inside: Flags) -> Holders:
        """Return the parts on both sides of faces, from the solids there [side][face][solid]."""

        def keeps(limit: Limit) -> Flags:
            return inside[..., self._solids_of[limit.shape]].any(axis=2) != limit.outside

        return Holders(
            lambda: [np.take(self._part_of_piece, self._pieces_at(side)) for side in inside],
            lambda part: np.all([keeps(limit) for limit in part.limits], axis=0).T,
        )
