"""Give the law of jumps that are short beside the medium's features, without any mesh."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.fem.propagator.edge_law import EdgeLaw
from fpcloak.fem.propagator.jumps import PointScores, ScaledJumps, wrapped
from fpcloak.fem.propagator.local_fields import STEP, LocalFields, dot, orders, stencil
from fpcloak.fem.propagator.nearest_edges import Beside, centred, nearest_edges
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.curves import to_the_left

# An edge that is so many spreads from a jump changes its ln p by less than 1e-10.
_REACH = 3.5
_NUDGE = 1e-5


class LocalLaw:
    """The local law joins the expansion of smooth fields with the law beside the nearest edge.

    A second wall, as in a corner of the box, gives a second factor.
    """

    def __init__(self, medium: GeneralMedium, jumps: ScaledJumps, noise: float) -> None:
        self._medium, self._jumps, self._noise = medium, jumps, noise
        starts, ends = centred(medium, jumps.starts, jumps.ends)
        middles, self._is_flat = (starts + ends) / 2, starts.shape[1] == 2
        zones, places = filled_zones(medium, middles)
        widest = np.zeros(len(zones))
        for zone in np.unique(zones).tolist():
            tensors = medium.materials[zone].diffusivity(places[zones == zone])
            widest[zones == zone] = np.einsum("pii->p", tensors)
        reaches = _REACH * np.sqrt(2 * widest * jumps.durations + 4 * noise**2)
        # A jump whose middle is deep in a hole still needs that hole's edge.
        reaches += np.linalg.norm(places - middles, axis=1)
        self._first, self._second = nearest_edges(medium, starts, ends, reaches)
        beside, middle = self._first, self._first.distances.mean(axis=1, keepdims=True)
        self._is_interface = np.isnan(medium.reactivities[beside.zones[:, 1]])
        zones[beside.jump] = beside.zones[:, 0]
        places[beside.jump] = middles[beside.jump] + np.maximum(STEP - middle, 0) * beside.normal
        beyond = middles[beside.jump] - np.maximum(STEP + middle, 0) * beside.normal
        # Those of side 0 for each jump, and those of side 1 for each that is beside an interface.
        self._fields = (
            LocalFields.at(medium, places, zones),
            LocalFields.at(medium, beyond[self._is_interface], beside.zones[self._is_interface, 1]),
        )
        self._crossers = beside.jump[self._is_interface]
        self._start_is_beyond = beside.distances[self._is_interface, 0] < 0

    def _edge_law(self, beside: Beside, near: LocalFields, far: LocalFields) -> EdgeLaw:
        jumps = self._jumps[beside.jump]
        return EdgeLaw.of(
            self._medium, beside, [near, far], jumps.steps, jumps.durations, self._noise
        )

    def _edge_laws(self, near: LocalFields, far: LocalFields) -> tuple[EdgeLaw, EdgeLaw]:
        own = near[self._first.jump]
        rows = np.arange(len(own))
        rows[self._is_interface] = len(own) + np.arange(len(far))
        first = self._edge_law(self._first, own, LocalFields.joined([own, far])[rows])
        at_wall = self._at_starts(near, far, self._second.jump)
        return first, self._edge_law(self._second, at_wall, at_wall)

    def _at_starts(self, near: LocalFields, far: LocalFields, jumps: Counts | slice) -> LocalFields:
        """Return the fields of the side on which each of these jumps starts."""
        if not self._start_is_beyond.any():
            return near[jumps]
        rows, beyond = np.arange(len(near)), np.flatnonzero(self._start_is_beyond)
        rows[self._crossers[beyond]] = len(near) + beyond
        return LocalFields.joined([near, far])[rows[jumps]]

    @cached_property
    def _laws(self) -> tuple[EdgeLaw, EdgeLaw]:
        return self._edge_laws(*self._fields)

    @cached_property
    def _own(self) -> LocalFields:
        return self._at_starts(*self._fields, slice(None))

    def _smooth(self, fields: LocalFields, jumps: ScaledJumps) -> Array:
        blurred = fields.blurred(self._noise, jumps.durations)
        return blurred.log_density(jumps.steps, jumps.durations)

    def _log_density(self, near: LocalFields, far: LocalFields, laws: tuple[EdgeLaw, ...]) -> Array:
        found, (first, second) = self._smooth(near, self._jumps), laws
        smooth = np.tile(found[self._first.jump], (2, 1))
        smooth[1, self._is_interface] = self._smooth(far, self._jumps[self._crossers])
        found[self._first.jump] = first.log_density(smooth, self._is_flat)
        found[self._second.jump] += second.log_density(np.zeros((2, len(second))), self._is_flat)
        return found

    def _log_survival(self, near: LocalFields, laws: tuple[EdgeLaw, ...]) -> Array:
        rates = near.decay[:, 0] - dot(near.slope(near.decay), self._jumps.steps) / 2
        found = -self._jumps.durations * np.maximum(rates, 0)
        for beside, law in zip((self._first, self._second), laws, strict=True):
            found[beside.jump] += law.log_survival()
        return found

    @cached_property
    def log_density(self) -> Array:
        return self._log_density(*self._fields, self._laws)

    @cached_property
    def log_survival(self) -> Array:
        return self._log_survival(self._fields[0], self._laws)

    @property
    def misplaced(self) -> Flags:
        found = np.zeros(len(self._jumps), bool)
        for beside, law in zip((self._first, self._second), self._laws, strict=True):
            found[beside.jump] |= law.excess > 0
        return found

    def errors(self) -> Array:
        """Estimate the error of each jump's ln p that does not cancel over many like it."""
        durations, beside = self._jumps.durations, self._first
        found = self._own.blurred(self._noise, durations).errors(durations)
        found[beside.jump] += self._laws[0].errors(beside.clearance, self._is_flat)
        # Where a tensor is turned against a corner, its two walls are not square in its metric.
        wall, nearness = self._laws[1], np.zeros(len(found))
        nearness[beside.jump] = np.exp(
            -((self._laws[0].start / self._laws[0].near.spread) ** 2) / 2
        )
        nearness = nearness[self._second.jump] * np.exp(-((wall.start / wall.near.spread) ** 2) / 2)
        found[self._second.jump] += nearness * np.abs(wall.near.shear)
        return np.minimum(found, 1.0)

    def residuals(self) -> Array:
        """Return standard normal residuals. Beside an edge, they are found across and along it."""
        jumps = self._jumps
        found = self._own.blurred(self._noise, jumps.durations).residuals(
            jumps.steps, jumps.durations
        )
        for beside, law in zip((self._first, self._second), self._laws, strict=True):
            spread = np.where(law.start < 0, law.far.spread, law.near.spread)
            near = np.abs(law.start) < _REACH * np.hypot(spread, 1.5 * law.noise)
            # A frame that turned with the end would bias them.
            normal, jump = beside.first_normal[near], beside.jump[near]
            across, along = law[near].residuals()
            if self._is_flat and beside is self._first:
                found[jump] = along[:, None] * to_the_left(normal)
            found[jump] += (across - dot(found[jump], normal))[:, None] * normal
        return found

    def scores(self) -> Iterator[PointScores]:
        """Yield the derivatives of each jump's ln(p/S), by differences in each term of a series."""
        dimension = self._jumps.starts.shape[1]
        offsets, to_series = stencil(dimension)
        for side, jump in enumerate((np.arange(len(self._jumps)), self._crossers)):
            if not len(fields := self._fields[side]):
                continue
            variances = 2 * self._jumps.durations[jump] * fields.tensor[:, 0, 0] + self._noise**2
            nudges = _NUDGE * variances[:, None] ** (-orders(dimension) / 2)
            slopes = np.zeros((2, *nudges.shape))
            for field, name in enumerate(("log_scale", "log_weight")):
                for term, nudge in enumerate(nudges.T):
                    up, down = (self._nudged(side, name, term, s * nudge)[jump] for s in (1, -1))
                    slopes[field, :, term] = (up - down) / (2 * nudge)
            points = (fields.points[:, None] + offsets).reshape(-1, dimension)
            jumps, zones = (np.repeat(each, len(offsets)) for each in (jump, fields.zone))
            yield PointScores(jumps, points, zones, *(slopes @ to_series).reshape(2, -1))

    def _nudged(self, side: int, name: str, term: int, nudge: Array) -> Array:
        """Return ln(p/S) with one term of one side's series changed."""
        fields, series = list(self._fields), getattr(self._fields[side], name).copy()
        series[:, term] += nudge
        fields[side] = replace(fields[side], **{name: series})
        near, far = fields
        laws = self._edge_laws(near, far)
        return self._log_density(near, far, laws) - self._log_survival(near, laws)


def filled_zones(medium: GeneralMedium, points: Array) -> tuple[Counts, Array]:
    """Return a zone with a medium for each point, and the point or else a near one in that zone."""
    points = wrapped(points, medium.box)
    places = np.clip(points, 1e-9 - medium.half_sides, medium.half_sides - 1e-9)
    zones = medium.zone_at(places)
    if (is_lost := ~np.isnan(medium.reactivities[zones])).any():
        if not medium.materials:
            raise InputError("The case has no medium in which to jump. Remove a hole.")
        rims = [medium.outline_points(zone, 0.01) for zone in medium.materials]
        nearest = KDTree(np.vstack(rims)).query(points[is_lost])[1]
        zones[is_lost] = np.repeat(list(medium.materials), list(map(len, rims)))[nearest]
        places[is_lost] = np.vstack(rims)[nearest]
    return zones, places
