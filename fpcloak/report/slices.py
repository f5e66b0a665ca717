"""The planes through the voxels of an image on which it is drawn."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.inputs.formula import AXES
from fpcloak.model.box import Box
from fpcloak.model.case import Case
from fpcloak.model.terms import TERMS
from fpcloak.report.outlines import (
    axis_name,
    by_kind,
    wall_lines,
)

if TYPE_CHECKING:
    from fpcloak.model.voxels.voxel_medium import VoxelMedium

SOURCE = "source"  # it is drawn as the fields of the terms are
# More faces than this would cover the picture.
_MOST_FACES = 40_000


@dataclass(frozen=True, eq=False)
class Slice:
    """The plane of two ``axes`` through a ``point`` in the case's units."""

    medium: "VoxelMedium"
    axes: tuple[int, int]
    point: Array

    @property
    def box(self) -> Box:
        return self.medium.box

    @property
    def bounds(self) -> Array:
        return self.box.bounds[:, self.axes]

    @property
    def axis_names(self) -> list[str]:
        return [axis_name(self.box, axis) for axis in self.axes]

    def places(self, points: Array) -> Array:
        """Return the places in the box of points on the slice."""
        places = np.tile(self.point, (len(points), 1)).astype(float)
        places[:, self.axes] = points
        return places

    @property
    def outlines(self) -> dict[str, Array]:
        return by_kind(wall_lines(self.box, self.axes))

    @property
    def where(self) -> str:
        """The plane's place in words is such as "z = 0.5", and is empty in 2D."""
        return "".join(f"{AXES[axis]} = {self.point[axis]:.4g}" for axis in self._normals)

    @property
    def _normals(self) -> list[int]:
        return [axis for axis in range(self.medium.dimension) if axis not in self.axes]

    def of(self, values: Any) -> Any:
        """Return the plane's values [across][up], from [x][y][z] on the voxels or a finer grid."""
        box = self.box
        for axis in self._normals:
            share, count = (self.point - box.bounds[0])[axis] / box.sides[axis], values.shape[axis]
            values = values.take(min(int(share * count), count - 1), axis)
        return values if self.axes[0] < self.axes[1] else values.swapaxes(0, 1)

    @property
    def zones(self) -> Any:
        return self.of(self.medium.image)

    def levels(self, name: str) -> Array:
        """Return a term's field, or the ``SOURCE``, in each phase of the image. A hole has NaN."""
        medium = self.medium
        values = (
            medium.densities
            if name == SOURCE
            else medium.values(name) / TERMS[name].scale(self.box)
        )
        return np.where(medium.filled, values, np.nan)

    def picture(self, name: str) -> Array:
        return self.levels(name)[self.zones]

    def faces(self, values: Any) -> Array:
        """Return the lines between voxels whose values [across][up] differ, parted by NaN."""
        lines = []
        for axis, along in enumerate(np.eye(2)[::-1]):
            starts = np.argwhere(np.diff(values.astype(int), axis=axis)) + along[::-1]
            lines.append(np.stack([starts, starts + along, starts * np.nan], axis=1))
        if len(every := np.vstack(lines)) > _MOST_FACES:
            return np.empty((0, 2))
        low, high = self.bounds
        return low + every.reshape(-1, 2) / values.shape * (high - low)


def slices_of(case: Case) -> list[Slice]:
    """Return the planes on which an image is drawn: x–y, and in 3D also z–y and x–z.

    They go through a point source, or else through the middle voxel.
    """
    medium = case.voxels
    assert medium
    middle = case.box.to_case(medium.corner_of(medium.padding + medium.counts // 2 + 0.5))
    point = np.array(case.source.position or middle)
    planes = [(0, 1), (2, 1), (0, 2)] if medium.dimension == 3 else [(0, 1)]
    return [Slice(medium, axes, point) for axes in planes]
