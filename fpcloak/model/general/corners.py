"""Corners: the vertices at which edges meet, as fans of sectors."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property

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
_MEMBRANE = ""  # no hole can have that name


@dataclass(frozen=True, eq=False)
class Corner:
    """The sectors about a vertex that a particle can pass between, anticlockwise.

    Sector k lies between spokes k and k + 1. Either they go all round, and the last spoke is the
    first again, or they end at two holes. Holes that touch make a corner for each gap.
    From close by a membrane reflects, so it ends a fan as a reactive hole does.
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
        """A key that is equal for corners that look the same from close by."""
        uniform = all(material.uniform for material in self.materials)
        where = () if uniform else self.points[0].tolist()
        return (*self.angles.round(9).tolist(), *self.materials, *self.holes, *where)

    @cached_property
    def unit(self) -> float:
        """The D/D0 by which its wedge is divided, so that corners in a field can share one."""
        if all(material.uniform for material in self.materials):
            return 1.0
        return float(self.materials[0].diffusivity(self.points[:1])[0, 0, 0])

    @property
    def absorbs(self) -> bool:
        return any(hole.absorbs for hole in self.holes)

    @property
    def on_sink(self) -> bool:
        return any(hole.reactivity for hole in self.holes if hole.name != _MEMBRANE)

    @property
    def on_membrane(self) -> bool:
        return any(hole.name == _MEMBRANE for hole in self.holes)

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
    resistances, spokes_at = edges.resistances[edge].sum(axis=1), defaultdict(list)
    for spoke in np.argsort(order).tolist():
        spokes_at[edges.vertices[edge[spoke], end[spoke]]].append(spoke)
    corners = []
    for spokes in spokes_at.values():
        spokes = _consistent(spokes, angles, ahead, behind, zones, points)
        hole_ahead = [isinstance(zones[ahead[spoke]], Hole) for spoke in spokes]
        for fan in _fans(spokes, hole_ahead, (resistances[spokes] > 0).tolist()):
            turns = (np.diff(angles[fan]) + CUSP) % FULL_TURN - CUSP
            if len(spokes) == 2:  # at the tip of a horn, one of its two sectors goes all round
                turns += FULL_TURN * (turns < CUSP) * (np.diff(order[fan]) % FULL_TURN > np.pi)
            outside = [
                _membrane(float(resistances[spoke])) if resistances[spoke] else zones[zone]
                for spoke, zone in ((fan[0], behind[fan[0]]), (fan[-1], ahead[fan[-1]]))
            ]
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
    """Return the spokes in an order in which neighbours agree on the zone between them.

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
            f"Outlines all but coincide near {place(box.to_case(points[spokes[0]]))}. Make "
            "them meet exactly, or leave a gap of at least 1e-5 of the box."
        )
    return spokes


@cache
def _membrane(resistance: float) -> Hole:
    return Hole(_MEMBRANE, 1 / resistance)


def _fans(spokes: list[int], hole_ahead: list[bool], is_membrane: list[bool]) -> list[list[int]]:
    ends_fan = [hole or membrane for hole, membrane in zip(hole_ahead, is_membrane, strict=True)]
    if not any(ends_fan):
        return [[*spokes, spokes[0]]]
    fans: list[list[int]] = [[]]
    first = ends_fan.index(True)
    for k in (turn % len(spokes) for turn in range(first, first + len(spokes) + 1)):
        fans[-1].append(spokes[k])
        if ends_fan[k]:
            fans.append([] if hole_ahead[k] else [spokes[k]])
    return [fan for fan in fans if len(fan) > 1]
