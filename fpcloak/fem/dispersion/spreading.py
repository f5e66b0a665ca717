"""Hold the long-time coefficients of one solve, compare them, and give them in the case's units."""

from dataclasses import dataclass, replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.answers.transport import FemTransport
from fpcloak.model.box import Box


@dataclass(frozen=True, eq=False)
class Spreading:
    """This holds the long-time diffusivity, as ``spreading``, and velocity in the solvers' units.

    Between reservoirs, ``spreading`` is the flux as a 1 × 1 matrix.
    """

    spreading: Array
    velocities: Array  # [part that travels][axis]
    velocity: Array
    volume: float
    connected_volume: float

    @property
    def _velocity_scale(self) -> float:
        return max(np.abs(self.velocity).max(), self.spreading.max(), 1e-300)

    def change_from(self, other: "Spreading") -> float:
        """Return the largest relative difference of any coefficient from another solve's."""
        sizes = np.sqrt(np.maximum(np.diag(self.spreading), 1e-300))
        of_spreading = np.abs(self.spreading - other.spreading) / sizes / sizes[:, None]
        of_velocity = np.abs(self.velocity - other.velocity).max() / self._velocity_scale
        return float(max(of_spreading.max(), of_velocity, abs(1 - other.volume / self.volume)))

    def require_one_velocity(self, error: float) -> None:
        """Refuse parts whose velocities differ by more than this relative error explains."""
        apart = np.abs(self.velocities - self.velocity).max(initial=0)
        if apart > max(10 * error, 1e-6) * self._velocity_scale:
            raise InputError(
                "This medium has separate channels with different velocities, so particles spread "
                "as t² and have no diffusivity. Join the channels, or give one at a time."
            )

    def as_volumes(self, box: Box, error: float, unknowns: int, degree: int) -> FemTransport:
        """Return an answer that has only the porosity and the connected share."""
        return FemTransport(
            porosity=min(self.volume / float(np.prod(2 * box.half_sides)), 1.0),
            connected=min(self.connected_volume / self.volume, 1.0),
            error_estimate=error,
            unknowns=unknowns,
            degree=degree,
        )

    def as_periodic(self, box: Box, error: float, unknowns: int, degree: int) -> FemTransport:
        """Return the answer for a periodic medium, in the case's units."""
        return replace(
            self.as_volumes(box, error, unknowns, degree),
            velocity=self.velocity * box.diffusivity / box.length_scale + 0.0,
            diffusivity=self.spreading * box.diffusivity + 0.0,
        )
