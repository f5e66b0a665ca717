"""The parts of a 1D medium that holes and closed membranes cut off from each other."""

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.percolation import winding_parts
from fpcloak.model.general.zoned_medium import GeneralMedium


class LinePockets:
    """The ``Pockets`` of a 1D medium, whose faces are the stretches between its junctions."""

    def __init__(self, medium: GeneralMedium) -> None:
        self._x, count = medium.junctions.x, len(medium.junctions.zones)
        is_filled = np.isnan(medium.reactivities)[medium.sides]
        self._filled = np.flatnonzero(is_filled[:-1, 1])
        passable = np.flatnonzero(is_filled.all(axis=1) & (medium.resistances < np.inf).all(axis=1))
        links = np.column_stack([passable - 1, passable]) % count
        links, laps = links[passable < count], np.where(passable[passable < count, None], 0, 1)
        self._part, self._winds = winding_parts(count, links, laps)
        self._reaches_walls = is_filled[[0, -1], [1, 0]] & ~is_filled[[0, -1], [0, 1]]

        is_sink = (medium.reactivities[medium.sides] > 0).any(axis=1)
        drained = [np.flatnonzero(is_sink[:-1] | is_sink[1:])]
        for zone, material in medium.materials.items():
            if material.decays:
                points = np.vstack([medium.probes(zone)[0], medium.feature_points(zone)])
                points = points[(material.decay_rate(points) > 0) & ~np.isin(points[:, 0], self._x)]
                drained.append(self.face_at(points))
        self.sealed: Flags = ~np.isin(self._part, self._part[np.concatenate(drained)])
        self.relaxation_times = np.full(count, np.inf)  # no wait is cut: hops lengthen instead

    def face_at(self, points: Array, zones: Counts | None = None) -> Counts:
        """Return the stretch of medium that holds each point, or is nearest to it."""
        borders = (self._x[self._filled[:-1] + 1] + self._x[self._filled[1:]]) / 2
        return self._filled[np.searchsorted(borders, points[:, 0])]

    def parts(self) -> tuple[Counts, Flags, Flags]:
        """Return each face's connected part, and each part's winding axes and touched walls."""
        touches = np.zeros((len(self._winds), 2), dtype=bool)
        touches[self._part[[0, -1]], [0, 1]] = self._reaches_walls
        return self._part, self._winds, touches
