"""The fields of an image that was solved on its own grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts, Flags


@dataclass(frozen=True, eq=False)
class GridField:
    """The density, exit time, steady state and current, as means over ``filled`` cells [x][y][z].

    The cells are the voxels, or the parts that those were cut into. They fill ``bounds``.
    """

    bounds: Array  # [lowest, highest][axis]
    filled: Flags
    density: NDArray[np.float32]  # [time][point]
    exit_time: NDArray[np.float32] | None  # [point]
    times: Sequence[float]
    steady: NDArray[np.float32] | None
    current: NDArray[np.float32] | None = None  # [point][axis]: J in the steady state, or
    current_time: float | None = None  # at this time, where nothing enters or leaves
    state_density: NDArray[np.float32] | None = None  # [state][time][point]

    @property
    def timeless(self) -> dict[str, NDArray[np.float32]]:
        """The fields ``exit_time`` and ``steady`` by name, as far as they are there."""
        fields = {"exit_time": self.exit_time, "steady": self.steady}
        return {name: values for name, values in fields.items() if values is not None}

    def at_moment(self, moment: int) -> "GridField":
        """Return the field itself, since a grid is the same at all output times."""
        return self

    @property
    def spacing(self) -> Array:
        return np.ptp(self.bounds, axis=0) / self.filled.shape

    @property
    def points(self) -> Array:
        """The centres of the filled cells, [point][axis]."""
        return self.bounds[0] + (np.argwhere(self.filled) + 0.5) * self.spacing

    @property
    def cells(self) -> Counts:
        """Triangles or tetrahedra between ``points``. They leave out the medium's outer rim."""
        numbers, simplices = self.on_grid(np.arange(self.filled.sum()), -1), []
        for order in permutations(np.eye(self.filled.ndim, dtype=int)):
            path = np.cumsum([0 * order[0], *order], axis=0)
            ends = (map(slice, step, step + self.filled.shape - 1) for step in path)
            simplices.append(np.column_stack([numbers[tuple(end)].ravel() for end in ends]))
        every = np.vstack(simplices)
        return every[(every >= 0).all(axis=1)]

    def on_grid(
        self, values: Any, elsewhere: float = np.nan, order: Literal["C", "F"] = "C"
    ) -> Any:
        """Return values by point, such as ``exit_time``, as an array [x][y][z].

        Holes get the value ``elsewhere``, and ``order`` is the layout in memory, as in NumPy.
        """
        grid = np.full(self.filled.shape, elsewhere, values.dtype, order)
        grid[self.filled] = values
        return grid
