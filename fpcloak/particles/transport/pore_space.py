"""Seeded random points show how much of the medium is connected, and give the starts of paths."""

import math
from copy import copy
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.case import Case
from fpcloak.model.general.pockets import Pockets
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.lasting import Lasting
from fpcloak.model.transport_question import Question
from fpcloak.model.voxels.voxel_medium import VoxelMedium
from fpcloak.particles.image.voxel_starts import VoxelPockets
from fpcloak.particles.line.pockets import LinePockets
from fpcloak.particles.scheme_choice import walked

_POINTS = 2**19


@dataclass(frozen=True, eq=False)
class PoreSpace:
    """The points [L] in the connected part of the medium, of so many ``drawn`` in the whole box."""

    drawn: int
    in_medium: int
    points: Array
    zones: Counts
    parts: Counts
    log_weights: Array
    is_free: Flags  # [axis]: whether some part winds round it

    @classmethod
    def of(cls, question: Question) -> "PoreSpace":
        """Draw seeded points in the box, and keep those in the connected part of the medium."""
        case = walked(question.closed)
        medium = case.zoned if case.is_static else _most_open(case)
        random = np.random.default_rng([question.case.particles.seed, 1])
        points = random.uniform(-1, 1, (_POINTS, len(medium.half_sides))) * medium.half_sides
        zones = medium.zone_at(points)
        filled = np.isnan(medium.reactivities)[zones]
        points, zones = points[filled], zones[filled]
        pockets = _pockets_of(medium)
        part, winds, touches = pockets.parts()
        is_connected = winds.any(axis=1)
        if question.across:
            is_connected = touches[:, 2 * question.axis] & touches[:, 2 * question.axis + 1]
        parts = part[pockets.face_at(points, zones)]
        kept = is_connected[parts]
        points, zones, is_free = points[kept], zones[kept], winds.any(axis=0)
        log_weights = _log_weights(medium, points, zones)
        return cls(_POINTS, len(parts), points, zones, parts[kept], log_weights, is_free)

    def shares(self) -> dict[str, float]:
        """Return the porosity and the connected share of the medium, with their standard errors."""
        counts = {"porosity": (self.in_medium, self.drawn)}
        counts["connected"] = len(self.points), max(self.in_medium, 1)
        found = {}
        for name, (hits, trials) in counts.items():
            found[name] = share = hits / trials
            found[f"{name}_stderr"] = math.sqrt(share * (1 - share) / trials)
        return found

    def capacity(self) -> tuple[float, float]:
        """Return the box's mean of w where it is connected, and its relative standard error."""
        weights = np.exp(self.log_weights)
        mean, square = weights.sum() / self.drawn, (weights**2).sum() / self.drawn
        return float(mean), math.sqrt(max(square / mean**2 - 1, 0) / self.drawn)

    def chosen(self, count: int, seed: int, by_volume: bool = False) -> Counts:
        """Draw the indices of ``count`` points from the equilibrium distribution.

        With ``by_volume``, each connected part has its share by volume instead.
        """
        weights = np.exp(self.log_weights - self.log_weights.max()) + 1e-300
        if by_volume:
            sums, sizes = np.bincount(self.parts, weights), np.bincount(self.parts)
            weights *= sizes[self.parts] / sums[self.parts]
        return np.random.default_rng([seed, 2]).choice(
            len(weights), count, p=weights / weights.sum()
        )


def _most_open(case: Case) -> GeneralMedium | VoxelMedium:
    """Return the medium in which paths start, with each membrane open that ever is."""
    timetable = case.timetable
    medium = copy(timetable.at(0.0, timetable.start_state).zoned)
    lasts = Lasting(case).mobile_states
    variants = [timetable.at(*key) for key in timetable.sample_keys if key[1] in lasts]
    if isinstance(medium, GeneralMedium):
        medium.resistances = np.stack([each.general.resistances for each in variants]).min(axis=0)
        return medium
    medium.membrane_resistance = medium.membrane_resistance.copy()
    for image in filter(None, (each.voxels for each in variants)):
        is_open = np.isfinite(image.membrane_resistance)[image.grid]
        medium.membrane_resistance[medium.grid[is_open]] = 0.0
    return medium


def _pockets_of(medium: GeneralMedium | VoxelMedium) -> Pockets | VoxelPockets | LinePockets:
    if isinstance(medium, VoxelMedium):
        return VoxelPockets(medium)
    return LinePockets(medium) if medium.box.dimension == 1 else Pockets(medium)


def _log_weights(medium: GeneralMedium | VoxelMedium, points: Array, zones: Counts) -> Array:
    if isinstance(medium, VoxelMedium):
        return medium.log_weight[medium.grid[medium.voxel_at(points)]]
    log_weights = np.empty(len(points))
    for zone in np.unique(zones).tolist():
        log_weights[zones == zone] = medium.materials[zone].log_weight(points[zones == zone])
    return log_weights
