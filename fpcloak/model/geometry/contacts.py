"""Outlines that all but touch. They are made to touch, unless that would change the answer.

The current through a gap at a tip falls only as one over the logarithm of its width, and a film of
a hole absorbs or reflects however thin it is. So no width is small enough to be ignored blindly.
"""

from dataclasses import dataclass

import numpy as np
import shapely

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.model.fields.scalars import place
from fpcloak.model.general.zones import Hole, Zone
from fpcloak.model.general.zoning import Zoning
from fpcloak.model.geometry.arrangement import REACH, ROUNDING, near_misses
from fpcloak.model.geometry.curves import FULL_TURN, Curves, heading

# A gap at a tip matters between zones that conduct this many times better, or worse, than it.
_CONTRAST = 30.0
# A layer matters if its width [L] times its contrast is above this.
_RESISTANCE = 1e-4
# Between round holes a gap of this width [L] carries about as much.
_CUSP = 1e-8
_COMPASS = heading((np.arange(512) + 0.37) * FULL_TURN / 512)


@dataclass(frozen=True, eq=False)
class Contacts:
    """The middle and the width [L] of each gap or overlap that is too narrow to be kept."""

    zoning: Zoning
    middles: Array
    widths: Array

    @classmethod
    def of(cls, zoning: Zoning, outlines: Curves) -> "Contacts":
        one, other = near_misses(outlines, zoning.half_sides)
        return cls(zoning, (one + other) / 2, np.linalg.norm(one - other, axis=1))

    def with_films(self, curves: Curves, sides: Counts) -> Counts:
        """Return the edges' sides, with any film of a hole in place of what it covers."""
        sides, is_hole = sides.copy(), np.array([isinstance(z, Hole) for z in self.zoning.zones])
        for edge in np.unique(self._edges_near(curves)[1]).tolist():
            if is_hole[sides[edge]].sum() == 1:
                side = int(is_hole[sides[edge]].argmax())
                sides[edge, side] = self._first_hole(curves[[edge]], side, sides[edge, side])
        return sides

    def _first_hole(self, curve: Curves, side: int, behind: int) -> int:
        """Return the first hole on the way across an edge to one side, and refuse if it varies."""
        depths = np.geomspace(REACH, ROUNDING, 24)
        steps, found = (1 - 2 * side) * np.r_[-depths, depths[::-1]][:, None], []
        for along in (0.47, 0.02, 0.98):
            path = curve.at(along) + steps * curve.normal(along)
            holes = [
                n
                for n, zone in enumerate(self.zoning.zones_without_adding(path))
                if isinstance(zone, Hole)
            ]
            found.append(int(self.zoning.zone_at(path[holes[:1]])[0]) if holes else behind)
        if len({self.zoning.zones[zone] for zone in found}) > 1:
            raise too_close(self.zoning, curve.at(0.5)[0])
        return found[0]

    def _edges_near(self, curves: Curves) -> Counts:
        """Return the indices of each pair of a contact and an edge that ends at it."""
        if not len(self.widths):
            return np.empty((2, 0), dtype=np.int64)
        ends = shapely.STRtree(shapely.multipoints(np.stack([curves.start, curves.end], axis=1)))
        return ends.query(shapely.points(self.middles), "dwithin", 3 * REACH)

    def closed_gaps(self, curves: Curves, sides: Counts) -> Array:
        """Return where narrow channels between holes were closed. Refuse contacts that matter."""
        contact, edge = self._edges_near(curves)
        closed = np.zeros(len(self.widths), dtype=bool)
        for number, (middle, width) in enumerate(zip(self.middles, self.widths, strict=True)):
            bordering = [self.zoning.zones[n] for n in sides[edge[contact == number]].ravel()]
            far, near = (3 * REACH + 100 * width) * _COMPASS, width / 4 * _COMPASS[::64]
            zones = self.zoning.zones_without_adding(middle + np.vstack([far, near]))
            for inside in set(zones[len(far) :]):
                around = _without_sliver(zones[: len(far)], inside)
                if isinstance(inside, Hole):
                    matters = inside not in around + bordering and _hole_matters(inside, around)
                else:
                    matters, closes = self._gap_matters(inside, around, middle, width)
                    closed[number] |= closes
                if matters:
                    raise too_close(self.zoning, middle)
        return self.middles[closed]

    def _gap_matters(
        self, gap: Zone, around: list[Zone], middle: Array, width: float
    ) -> tuple[bool, bool]:
        """Return whether a gap changes the answer, and whether it is a channel between holes."""
        others = {zone for zone in around if zone != gap}
        if not others:
            return False, False
        contrasts = np.array([_conductance(zone, middle) for zone in others])
        contrasts /= _conductance(gap, middle)
        of_media = contrasts[(contrasts > 0) & (contrasts < np.inf)]
        blocked = bool((contrasts < 1 / _CONTRAST).all())
        bridged = bool((contrasts > _CONTRAST).all() and len(of_media))
        in_gap = np.array([zone == gap for zone in around])
        mouths = np.count_nonzero(in_gap & ~np.roll(in_gap, 1))
        if mouths > 1:  # at a tip
            return blocked or bridged, False
        resists = width * np.maximum(of_media, 1 / of_media).max(initial=0) > _RESISTANCE
        is_channel = blocked or (mouths == 1 and not len(of_media))
        return bool(resists or (blocked and not mouths and width > _CUSP)), is_channel


def _without_sliver(ring: list[Zone], zone: Zone) -> list[Zone]:
    """Return a ring of zones without the entries of ``zone`` that have no like neighbour."""
    pairs = zip(ring[-1:] + ring[:-1], ring, ring[1:] + ring[:1], strict=True)
    return [here for before, here, after in pairs if here != zone or zone in (before, after)]


def _hole_matters(hole: Hole, around: list[Zone]) -> bool:
    """Return whether a speck of a hole acts. Only one that reflects, on another hole, does not."""
    on_hole = [isinstance(zone, Hole) for zone in around]
    return not all(on_hole) and (hole.reactivity > 0 or not any(on_hole))


def _conductance(zone: Zone, point: Array) -> float:
    if isinstance(zone, Hole):
        return np.inf if zone.absorbs else 0.0
    half = zone.box.half_sides
    return float(np.trace(zone.diffusivity(np.clip(point, -half, half)[None])[0]))


def too_close(zoning: Zoning, point: Array) -> InputError:
    return InputError(
        f"Outlines all but touch near {place(zoning.box.to_case(point))}, and the result "
        "depends on whether they do. Move that [[region]] so that they meet exactly, or overlap "
        "or part by at least 1e-5 of the box."
    )
