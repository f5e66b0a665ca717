"""Describe the medium on one side of an edge, as a short jump beside that edge sees it."""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array, Rows
from fpcloak.fem.propagator.local_fields import LocalFields, dot, form, times
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.geometry.curves import to_the_left


@dataclass(frozen=True, eq=False)
class EdgeSide(Rows):
    """This is what lies on one side of each jump's edge. Slopes are away from that edge."""

    spread: Array  # across the edge, on it
    stretching: Array  # the slope of ln D
    weighting: Array  # the slope of ln w
    tilt: Array  # that slope plus c/D
    log_share: Array
    variance_along: Array
    mean_along: Array
    shear: Array  # the mean move along the edge for each unit across it
    decay: Array  # times the duration

    @classmethod
    def of(
        cls, fields: LocalFields, normal: Array, distance: Array, durations: Array, power: float
    ) -> "EdgeSide":
        """Return a side from the fields at this ``distance`` from the edge.

        P jumps with the ``power`` of D across the edge, where w has that of its geometric mean.
        """
        tensor, dimension = fields.diffusivity, normal.shape[1]
        across, determinant = form(tensor, normal, normal), determinants(tensor)
        stretching = dot(fields.slope(fields.log_scale), normal)
        weighting = dot(fields.slope(fields.log_weight), normal)
        tangent = to_the_left(normal) if dimension == 2 else 0 * normal
        shear, drift = dot(tangent, times(tensor, normal)) / across, fields.drift
        log_share = fields.log_weight[:, 0] - weighting * distance
        return cls(
            np.sqrt(2 * durations * across * np.exp(-np.tanh(stretching * distance))),
            stretching,
            weighting,
            weighting + dot(fields.velocity, normal) / across,
            log_share + power * (np.log(across) - np.log(determinant) / dimension),
            2 * durations * determinant / across,
            durations * (dot(drift, tangent) - shear * dot(drift, normal)),
            shear,
            durations * fields.decay[:, 0],
        )

    def reduced(self, distance: Array) -> Array:
        """Return a distance from the edge in spreads, which grow with D along the way."""
        return distance / self.spread * np.exp(-np.tanh(self.stretching * distance / 4))
