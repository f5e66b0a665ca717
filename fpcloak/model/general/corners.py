"""Corners: the vertices at which edges meet, as fans of sectors."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.model.fields.scalars import place
from fpcloak.model.general.edges import Edges
from fpcloak.model.general.zones import Hole, Material, Zone
from fpcloak.model.geometry.arrangement import NO_VERTEX
from fpcloak.model.geometry.curves import FULL_TURN, angle_of

# A sector narrower than this [radians] lies between curves that touch.
CUSP = 5e-3


@dataclass(frozen=True, eq=False)
class Corner:
    """The sectors about a vertex that a particle can pass between, anticlockwise.

    Sector k lies between spokes k and k + 1. Either they go all round, and the last spoke is the
    first again, or they end at two holes. Holes that touch make a corner for each gap.
    """

    edges: Counts  # [spoke]
    ends: Counts  # [spoke]: 0 if the edge starts here, and 1 if it ends here
    angles: Array  # [spoke], ascending
    zones: Counts  # [sector]
    materials: tuple[Material, ...]  # [sector]
    points: Array  # [sector][axis]: the vertex, on each sector's side of any seam
    holes: tuple[Hole, ...]  # before the first sector and after the last, or none

    @cached_property
    def likeness(self) -> tuple:
        """Equal for corners that look the same from close by."""
        uniform = all(material.uniform for material in self.materials)
        where = () if uniform else self.points[0].tolist()
        return (*self.angles.round(9).tolist(), *self.materials, *self.holes, *where)

    @property
    def absorbs(self) -> bool:
        return any(hole.absorbs for hole in self.holes)

    @property
    def has_cusp(self) -> bool:
        return bool(np.diff(self.angles).min() < CUSP)


def corners_of(edges: Edges, zones: list[Zone]) -> list[Corner]:
    edge, end = np.nonzero((edges.vertices != NO_VERTEX) & edges.acts[:, None])
    curves = edges.curves[edge]
    angles = angle_of(curves.velocity(end.astype(float)) * (1 - 2 * end)[:, None])
    # Of two curves that leave in one direction, the one that bends more to the left comes later.
    bends = (1 - 2 * end) * curves.curvature(end.astype(float))
    order = (angles + np.clip(2e-3 * bends, -2e-2, 2e-2) * CUSP + 1e-9) % FULL_TURN
    # An edge that starts here has its left side anticlockwise of it.
    ahead, behind = edges.sides[edge, end], edges.sides[edge, 1 - end]
    points = edges.on_side(edge, end, np.where(end[:, None], curves.end, curves.start))
    spokes_at = defaultdict(list)
    for spoke in np.argsort(order).tolist():
        spokes_at[edges.vertices[edge[spoke], end[spoke]]].append(spoke)
    corners = []
    for spokes in spokes_at.values():
        spokes = _consistent(spokes, angles, ahead, behind, zones, points)
        for fan in _fans(spokes, [isinstance(zones[ahead[spoke]], Hole) for spoke in spokes]):
            turns = (np.diff(angles[fan]) + CUSP) % FULL_TURN - CUSP
            if len(spokes) == 2:  # at the tip of a horn, one of its two sectors goes all round
                turns += FULL_TURN * (turns < CUSP) * (np.diff(order[fan]) % FULL_TURN > np.pi)
            outside = (zones[behind[fan[0]]], zones[ahead[fan[-1]]])
            inside = [zones[zone] for zone in ahead[fan[:-1]]]
            corners.append(
                Corner(
                    edge[fan],
                    end[fan],
                    angles[fan[0]] + np.r_[0, np.cumsum(np.maximum(turns, 0))],
                    ahead[fan[:-1]],
                    tuple(zone for zone in inside if isinstance(zone, Material)),
                    points[fan[:-1]],
                    tuple(zone for zone in outside if isinstance(zone, Hole)),
                )
            )
    return corners


def _consistent(
    spokes: list[int],
    angles: Array,
    ahead: Counts,
    behind: Counts,
    zones: list[Zone],
    points: Array,
) -> list[int]:
    """The spokes in an order in which neighbours agree on the zone between them.

    Angles decide it, but for curves that touch, whose angles differ only by rounding.
    """

    def fits(first: int, second: int) -> bool:
        between = (zones[ahead[first]], zones[behind[second]])
        return between[0] is between[1] or all(isinstance(zone, Hole) for zone in between)

    def misfits(order: list[int]) -> int:
        return sum(not fits(order[k - 1], order[k]) for k in range(len(order)))

    for k in range(len(spokes)):
        apart = abs((angles[spokes[k]] - angles[spokes[k - 1]] + np.pi) % FULL_TURN - np.pi)
        swapped = list(spokes)
        swapped[k], swapped[k - 1] = spokes[k - 1], spokes[k]
        if apart < CUSP and misfits(swapped) < misfits(spokes):
            spokes = swapped
    if len(spokes) < 2 or misfits(spokes):
        box = next(zone.box for zone in zones if isinstance(zone, Material))
        raise InputError(
            f"Outlines all but coincide near {place(points[spokes[0]] * box.length_scale)}. Make "
            "them meet exactly, or leave a gap of at least 1e-5 of the box."
        )
    return spokes


def _fans(spokes: list[int], hole_ahead: list[bool]) -> list[list[int]]:
    if not any(hole_ahead):
        return [[*spokes, spokes[0]]]
    fans: list[list[int]] = [[]]
    first = hole_ahead.index(True) + 1
    for k in range(first, first + len(spokes)):
        fans[-1].append(spokes[k % len(spokes)])
        if hole_ahead[k % len(spokes)]:
            fans.append([])
    return [fan for fan in fans if len(fan) > 1]
