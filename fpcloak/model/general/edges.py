"""The edges between zones in 2D, and the junctions and balls that take their place in 1D and 3D."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import shapely

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError, NotPeriodicError
from fpcloak.model.fields.scalars import place
from fpcloak.model.general.membranes import membrane_resistances
from fpcloak.model.general.zones import Material, Zone
from fpcloak.model.general.zoning import Zoning
from fpcloak.model.geometry.arrangement import SNAP, arranged
from fpcloak.model.geometry.contacts import Contacts
from fpcloak.model.geometry.curves import Curves
from fpcloak.model.geometry.shapes import Round

MAX_EDGES = 30_000
NO_SEAM = -1
# A relative difference across periodic walls that counts as a jump.
_JUMP = 1e-7
# In 1D, ends this close [L] are one. A wider gap is kept, since even a thin layer may resist.
_SNAP_IN_1D = 1e-11


@dataclass(frozen=True, eq=False)
class Edges:
    """Curves with one zone on their left and one on their right.

    A *seam* lies on the low one of two periodic walls, and has the high one on its other side.
    An edge ``acts`` unless it is a seam that the medium does not notice, or lies between holes.
    """

    curves: Curves
    sides: Counts  # [edge][left, right]
    vertices: Counts  # [edge][start, end]
    seam: Counts  # its periodic axis
    acts: Flags
    resistances: Array  # [edge][side]: see ``membranes``
    periods: Array  # 0 along an axis that is not periodic
    closed_gaps: Array  # [gap][axis]: channels between holes that were too narrow to be kept

    def __len__(self) -> int:
        return len(self.seam)

    @property
    def is_membrane(self) -> Flags:
        return self.resistances.any(axis=1)

    def on_side(self, edges: Counts, side: int | Counts, points: Array) -> Array:
        """Return points of these edges as the medium on one side has them, across any seam."""
        normals = self.curves[edges].normal(0.5) * (1 - 2 * np.reshape(side, (-1, 1)))
        beyond = (self.seam[edges, None] == np.arange(2)) & (normals < 0)
        return points + beyond * self.periods

    def images(self) -> tuple[Counts, Array]:
        """Return the index and shift of each acting edge, in the box and the copies round it."""
        steps = product(*([0, -1, 1] if period else [0] for period in self.periods))
        shifts, acting = np.array(list(steps)) * self.periods, np.flatnonzero(self.acts)
        return np.tile(acting, len(shifts)), np.repeat(shifts, len(acting), axis=0)


def edges_of(zoning: Zoning) -> Edges:
    for field in zoning.pixel_fields:  # before the work of cutting them
        _check_count(2 * field.crossings(zoning.box.bounds))
    outlines, half, periodic = zoning.outlines(), zoning.half_sides, zoning.box.periodic_axes
    _check_count(len(outlines))
    curves, vertices = arranged(outlines, half, periodic)
    _check_count(len(curves))
    # Off the middle, where a symmetric outline is most likely to come close to another.
    middles, contacts = curves.at(0.47), Contacts.of(zoning, outlines)
    periods = 2 * half * np.isin(np.arange(2), periodic)
    aside = _distances_aside(curves, middles, periods)[:, None] * curves.normal(0.47)
    beside = np.array([middles + aside, middles - aside])
    sides = zoning.zone_at(beside.reshape(-1, 2)).reshape(2, -1).T
    sides = contacts.with_films(curves, sides)
    seam = np.full(len(curves), NO_SEAM)
    for axis in periodic:
        seam[~curves.curved & (middles[:, axis] == -half[axis])] = axis
    on_wall = (np.abs(middles) == half).any(axis=1) & ~curves.curved
    filled = np.array([isinstance(zone, Material) for zone in zoning.zones])[sides].any(axis=1)
    acts = filled & (sides[:, 0] != sides[:, 1])
    kept = acts | on_wall
    closed = contacts.closed_gaps(curves[acts], sides[acts])
    resistances = membrane_resistances(zoning, beside, sides)
    edges = Edges(
        curves[kept],
        sides[kept],
        vertices[kept],
        seam[kept],
        acts[kept],
        resistances[kept],
        periods,
        closed,
    )
    for edge in np.flatnonzero(filled[kept] & (edges.seam != NO_SEAM)):
        along = np.full(65, edge)
        points = edges.curves[along].at(np.linspace(0, 1, 65))
        faces = (edges.on_side(along, side, points) for side in range(2))
        edges.acts[edge] |= jumps_across([zoning.zones[n] for n in edges.sides[edge]], *faces)
    return edges


def _distances_aside(curves: Curves, middles: Array, periods: Array) -> Array:
    """Return how far aside of each curve to look for a zone: past snapping, short of the next."""
    room, leeway = np.full(len(curves), 5 * SNAP), curves.polyline_error() + 10 * SNAP
    across = middles - np.sign(middles) * periods * (np.abs(middles) > periods / 2 - 10 * SNAP)
    points = np.vstack([middles, across])
    tree = shapely.STRtree(shapely.points(points))
    other, point = tree.query(curves.polylines(), "dwithin", leeway)
    parameter, distance = curves[other].foot(points[point])
    edge = point % len(curves)
    beside = (other != edge) & (distance > SNAP / 4) & (parameter > 0) & (parameter < 1)
    np.minimum.at(room, edge[beside], distance[beside] / 2)
    return room


def _check_count(count: int) -> None:
    if count > MAX_EDGES:
        raise InputError(
            f"The regions and pixel maps have {count:,} edges or more, over the limit of "
            f"{MAX_EDGES:,}. "
            'Simplify the outlines, coarsen the image, or use interpolation = "smooth".'
        )


def not_periodic(axis: int, message: str) -> NotPeriodicError:
    """Return the refusal of a medium that does not join up along an axis."""
    error = NotPeriodicError(message)
    error.axis = axis
    return error


def jumps_across(zones: list[Zone], one: Array, other: Array) -> bool:
    """Return whether D differs across periodic walls, and refuse a potential that does."""
    first, second = zones
    if not (isinstance(first, Material) and isinstance(second, Material)):
        return True
    rise = first.potential(one) - second.potential(other)
    if first is not second:  # the step of a region may lie there
        rise -= first.step_potential(one) - second.step_potential(other)
    if (rise := np.abs(rise)).max() > _JUMP:
        key = first.key_of("potential") if first is second else "medium.potential"
        raise not_periodic(
            int(np.abs(one - other)[0].argmax()),
            f"{key} differs by {rise.max():.3g} across the periodic walls, at "
            f"{place(first.box.to_case(one[rise.argmax()]))}. Make it periodic, give a "
            'steady force as medium.drift, or set those walls to "reflecting".',
        )
    here, there = first.diffusivity(one), second.diffusivity(other)
    return bool((np.abs(here - there).max(axis=(1, 2)) > _JUMP * here.max(axis=(1, 2))).any())


@dataclass(frozen=True, eq=False)
class Junctions:
    """The ends of the stretches that have one zone, from the left wall to the right one.

    If those walls are periodic, the first junction and the last are the same.
    """

    x: Array
    sides: Counts  # [junction][left, right]
    resistances: Array  # [junction][side]

    @property
    def zones(self) -> Counts:
        """The zone of each stretch between two junctions."""
        return self.sides[:-1, 1]


def junctions_of(zoning: Zoning) -> Junctions:
    half, steps = zoning.half_sides[0], zoning.steps()
    x = np.r_[-half, np.sort(steps[np.abs(steps) < half - _SNAP_IN_1D]), half]
    _check_count(len(x))
    x = x[np.r_[True, np.diff(x) > _SNAP_IN_1D]]
    middles = (x[1:] + x[:-1]) / 2
    beyond = middles[[-1, 0]] if zoning.box.periodic_axes else x[[0, -1]] * 2
    places = np.r_[beyond[0], middles, beyond[1]][:, None]
    zones, beside = zoning.zone_at(places), np.array([places[:-1], places[1:]])
    sides = np.column_stack([zones[:-1], zones[1:]])
    if zoning.box.periodic_axes:
        jumps_across([zoning.zones[zone] for zone in sides[0]], x[-1:, None], x[:1, None])
    kept = (sides[:, 0] != sides[:, 1]) | (np.abs(x) == half)
    resistances = membrane_resistances(zoning, beside, sides, np.diff(x[kept]).min())
    return Junctions(x[kept], sides[kept], resistances[kept])


@dataclass(frozen=True, eq=False)
class Ball:
    centre: Array
    radius: float
    sides: tuple[int, int]  # the zones inside and outside
    resistances: Array  # [inside, outside]


def balls_of(zoning: Zoning) -> list[Ball]:
    """Return the spheres at which the zone changes, if they meet no wall or other."""
    rounds = [
        (part.shape.centre, part.shape.axes[0, 0])
        for part in zoning.parts
        if isinstance(part.shape, Round)
    ]
    zoning.zone_at(np.zeros((1, 3)))
    shown, beside = [], []
    for centre, radius in rounds:
        points = centre + np.outer([0.9999, 1.0001], [radius, 0, 0])
        inside, outside = zoning.zone_at(points).tolist()
        filled = any(isinstance(zoning.zones[zone], Material) for zone in (inside, outside))
        if filled and inside != outside:
            shown.append((centre, float(radius), (inside, outside)))
            beside.append(points)
    sides = np.array([ball[2] for ball in shown], dtype=np.int64).reshape(-1, 2)
    resistances = membrane_resistances(zoning, np.reshape(beside, (-1, 2, 3)).swapaxes(0, 1), sides)
    return [Ball(*ball, own) for ball, own in zip(shown, resistances, strict=True)]
