"""The fields of the finite elements on a mesh, sampled for drawing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts


@dataclass(frozen=True, eq=False)
class DensityField:
    """The density P [1/length^d] for drawing, on straight segments, triangles or tetrahedra.

    Points on an interface appear once for each side, which keeps the jump. Between moving
    bounds, ``points`` are those at t = 0.
    """

    points: Array  # [point][axis]
    cells: Counts  # [cell][corner]
    density: NDArray[np.float32]  # [time][point]
    exit_time: NDArray[np.float32] | None = None  # [point]: the mean, or NaN if it never leaves
    times: Sequence[float] = ()
    steady: NDArray[np.float32] | None = None  # [point], as ``steady_at`` gives it
    current: NDArray[np.float32] | None = None  # [point][axis]: J in the steady state, or
    current_time: float | None = None  # at this time, where nothing enters or leaves
    state_density: NDArray[np.float32] | None = None  # [state][time][point]
    points_by_time: Array | None = None  # [time][point][axis], between moving bounds

    @property
    def timeless(self) -> dict[str, NDArray[np.float32]]:
        """The fields ``exit_time`` and ``steady`` by name, as far as they are there."""
        fields = {"exit_time": self.exit_time, "steady": self.steady}
        return {name: values for name, values in fields.items() if values is not None}

    def at_moment(self, moment: int) -> "DensityField":
        """Return the field with its points where they are at the output time of this index."""
        if self.points_by_time is None:
            return self
        return replace(self, points=self.points_by_time[moment])
