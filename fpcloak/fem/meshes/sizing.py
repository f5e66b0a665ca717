"""Choose how large the first cells should be: near the source, and round a cloak."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.meshes.variants import felt_losses, mobile_samples, scaled_variant
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.scaled import ScaledCase

# At refinement 1: the largest cell [L], and the angle that a cell spans on the cloak.
BULK_SIZE = 0.25
_ANGLE = {2: 0.4, 3: 0.5}
# Cells grow by this much for each unit of distance from a place that needs small ones.
GROWTH = 0.7
# The smallest first cells [L], by dimension. Round a point they are few, however small they are.
_ALONG_A_FRONT, _AT_A_POINT = {2: 0.002, 3: 0.06}, {2: 2e-5, 3: 0.002}
# The cloud from a point source ends at this many times √(Dt).
_CLOUD = 4.0

# A place that needs small cells: the coordinates that it fixes, and the size there.
type Focus = tuple[dict[int, float], float]


def earliest_time(scaled: ScaledCase) -> float:
    """Return the time [L²/D0] from which on the solution is resolved."""
    unit = scaled.diffusion_time
    return float(np.clip(min(scaled.times[0], scaled.onset), 1e-9 * unit, 0.01 * unit))


@dataclass(frozen=True)
class Sizing:
    """A sizing gives the cell sizes outside the cloak, which are all proportional to ``scale``.

    ``clearance`` below 1 shrinks the cells between the cloak and a wall that it nearly touches.
    ``focus`` below 1 shrinks those that the cloud from a point source fills at the output times.
    """

    scaled: ScaledCase
    scale: float
    clearance: float = 1.0
    focus: float = 1.0

    @property
    def angle(self) -> float:
        return _ANGLE[self.scaled.dimension]

    @cached_property
    def variants(self) -> list["Sizing"]:
        """The sizing of each distinct medium that the mesh must serve, which is often just this.

        A quick loss keeps a front as thin as it is at the time of that loss.
        """
        scaled, case = self.scaled, self.scaled.case
        if case.is_static:
            return [self]
        earliest, points = earliest_time(scaled), scaled.source_points
        if points is None:
            points = spread_points(np.outer([-1, 1], scaled.half_sides), 64)
        found: dict[int, ScaledCase] = {}
        for variant, key in mobile_samples(case):
            loss = float(np.median(felt_losses(case, key, points, 3 / earliest)[0]))
            own = found.get(id(variant.general)) or scaled_variant(scaled, variant)
            onset = min(own.onset, earliest, 1 / loss if loss else math.inf)
            found[id(variant.general)] = replace(own, onset=onset)
        return [replace(self, scaled=each) for each in found.values()]

    def front_size(
        self, diffusivity: float = 1.0, smallest: dict[int, float] = _ALONG_A_FRONT
    ) -> float:
        """Return the cell size that resolves a front that has spread until the earliest time."""
        spread = math.sqrt(diffusivity * earliest_time(self.scaled))
        return min(BULK_SIZE, max(2.5 * spread, smallest[self.scaled.dimension]))

    @cached_property
    def _foci(self) -> list[Focus]:
        """Return the places that need small cells: those of any supply, and a 3D cloak's shadow."""
        scaled = self.scaled
        if not scaled.case.is_static:
            foci = (focus for variant in self.variants for focus in variant._foci)
            return list({repr(focus): focus for focus in foci}.values())
        if scaled.dimension == 2 or not scaled.radial.outer_radius:
            walls = [wall for wall in scaled.case.reservoirs if wall in scaled.case.box.walls]
            fronts = [(dict([scaled.plane(w)]), self.front_size(scaled.diffusivity)) for w in walls]
            return self._source_foci() + fronts
        # In 3D a higher degree is dear, and finer cells where the shadow falls are cheap.
        below = dict(enumerate(scaled.radial.centre)) | dict([scaled.plane("bottom")])
        gap = scaled.centre[1] + scaled.half_sides[1] - scaled.radial.outer_radius
        return [*self._source_foci(), (below, max(gap / 2, 0.06))]

    def _source_foci(self) -> list[Focus]:
        """Return the places that need small cells for the source and its first arrivals."""
        scaled, box = self.scaled, self.scaled.case.box
        sinks = [scaled.plane(wall) for wall in box.absorbing_walls]
        if scaled.source_position is not None:
            source = dict(enumerate(scaled.source_position.tolist()))
            gaps = [abs(source[axis] - level) for axis, level in sinks]
            # The flux sees the source's singularity, so the wall's cells must be small beside it.
            feet = [(source | dict([sink]), gap / 3) for sink, gap in zip(sinks, gaps, strict=True)]
            front = self.front_size(scaled.source_diffusivity, _AT_A_POINT)
            return [(source, min([front / 2, *(gap / 5 for gap in gaps)])), *feet]
        if wall := scaled.case.source_wall:
            starts = [dict([scaled.plane(wall)])]
            sinks = [sink for sink in sinks if sink[0] not in starts[0]]
        elif scaled.case.source.curve or scaled.case.source.kind == "none":
            return []
        else:
            starts = [dict([sink]) for sink in sinks]
        # Where the source touches an absorbing wall, the flux is singular in the corner.
        corner_size = 0.004 if scaled.dimension == 2 else 0.1
        corners = [start | dict([sink]) for start in starts for sink in sinks]
        return [(start, self.front_size(scaled.source_diffusivity)) for start in starts] + [
            (corner, corner_size) for corner in corners if len(corner) == 2
        ]

    def size_near_source(self, point: list[float]) -> float:
        """Return the cell size that the source and its first arrivals need at one point."""
        if self.focus < 1:
            return float(self.sizes_near_source(np.array([point]))[0])
        size = BULK_SIZE
        for fixed, smallest in self._foci:
            distance = math.hypot(*(self._apart(axis, point[axis], x) for axis, x in fixed.items()))
            size = min(size, smallest + GROWTH * distance)
        return self.scale * size

    def sizes_near_source(self, points: Array) -> Array:
        """Return the cell size that the source and its first arrivals need at many points."""
        sizes = np.full(len(points), BULK_SIZE)
        for fixed, smallest in self._foci:
            sizes = np.minimum(sizes, smallest + GROWTH * self._distances(points, fixed))
        if self.focus < 1:
            sizes = np.minimum(sizes, self._sizes_in_cloud(points))
        return self.scale * sizes

    def _sizes_in_cloud(self, points: Array) -> Array:
        """Return cell sizes, shrunk by ``focus``, for the cloud round a point source."""
        scaled = self.scaled
        assert scaled.source_position is not None
        distances = self._distances(points, dict(enumerate(scaled.source_position.tolist())))
        reach = _CLOUD * math.sqrt(scaled.source_diffusivity * scaled.times[-1])
        front = self.front_size(scaled.source_diffusivity, _AT_A_POINT)
        beyond = np.maximum(distances - reach, 0)
        return self.focus * np.maximum(front, GROWTH * distances) + GROWTH * beyond

    def _distances(self, points: Array, fixed: dict[int, float]) -> Array:
        apart = np.abs(points[:, list(fixed)] - list(fixed.values()))
        halves, periodic = np.transpose([self._axes[axis] for axis in fixed])
        apart = np.where(periodic, np.minimum(apart, 2 * halves - apart), apart)
        return np.linalg.norm(apart, axis=1)

    def size_at(self, point: list[float]) -> float:
        """Return the cell size at a point, for the source, a cloak and its gap to a wall."""
        size, medium = self.size_near_source(point), self.scaled.radial
        radius = medium.outer_radius
        if radius == 0:
            return size
        offsets = [self._apart(axis, x, medium.centre[axis]) for axis, x in enumerate(point)]
        distance = abs(math.hypot(*offsets) - radius)
        size = min(size, self.scale * (self.angle * radius + GROWTH * distance))
        # A cell's curved side must not bulge through the gap to the nearest wall.
        to_wall = min(half - abs(x) for (half, _), x in zip(self._axes, point, strict=True))
        neck = self.clearance * math.sqrt(radius * max(distance + to_wall, 1e-12)) + distance
        return min(size, neck * min(1.0, 1.5 * self.scale))

    @cached_property
    def _axes(self) -> list[tuple[float, bool]]:
        """Return each axis's half side and periodicity, as plain numbers for gmsh's many calls."""
        halves = self.scaled.half_sides.tolist()
        return [(half, axis in self.scaled.periodic_axes) for axis, half in enumerate(halves)]

    def _apart(self, axis: int, a: float, b: float) -> float:
        half, periodic = self._axes[axis]
        return min(abs(a - b), 2 * half - abs(a - b)) if periodic else abs(a - b)
