"""Tie the periodic walls of a gmsh model together."""

from typing import Any

import numpy as np

from fpcloak.model.scaled import ScaledCase


def tie_periodic_walls(gmsh: Any, scaled: ScaledCase) -> None:
    """Have gmsh mesh opposite walls alike."""
    dimension, half = scaled.dimension, np.r_[scaled.half_sides, 0.0][:3]
    for axis in scaled.periodic_axes:
        sides = []
        for sign in (-1, 1):
            low, high = -half - 1e-6, half + 1e-6
            low[axis], high[axis] = sign * half[axis] + np.array([-1e-6, 1e-6])
            sides.append(gmsh.model.getEntitiesInBoundingBox(*low, *high, dimension - 1)[0][1])
        translation = np.eye(4)
        translation[axis, 3] = 2 * half[axis]
        gmsh.model.mesh.setPeriodic(dimension - 1, sides[1:], sides[:1], translation.ravel())
