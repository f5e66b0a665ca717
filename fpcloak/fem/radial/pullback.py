"""A radial medium at points of the curved cells."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.mesh.simplices import OUTSIDE
from fpcloak.fem.radial.coefficients import Coefficients
from fpcloak.fem.radial.geometry import Cells

_POINTS_PER_BLOCK = 100_000


def pulled_back(cells: Cells, coefficients: Coefficients, points: Array) -> tuple[Array, Array]:
    """J⁻¹ wD J⁻ᵀ |det J| and w |det J| at each quadrature point, with J the cell's map."""
    dimension = points.shape[1]
    conductivity = np.empty((len(cells), len(points), dimension, dimension))
    capacity = np.empty((len(cells), len(points)))
    step = _POINTS_PER_BLOCK // len(points)
    for start in range(0, len(cells), step):
        block = slice(start, start + step)
        frame, shells = cells[block].frame(points), cells.shell[block]
        radial, tangential, weight = np.ones((3, *frame.depth.shape))
        for shell in np.unique(shells[shells != OUTSIDE]):
            depth = coefficients.within(shell, frame.depth[shells == shell])
            radial[shells == shell], tangential[shells == shell] = coefficients.conductivity(
                shell, depth
            )
            weight[shells == shell] = coefficients.weight(shell, depth)
        adjugate, determinant = frame.adjugate()
        stretch = frame.radial_stretch * frame.tangential_stretch ** (dimension - 1)
        along = (adjugate * frame.direction).sum(axis=1)
        across = adjugate - along[:, None] * frame.direction
        tensor = along[:, None] * along * (radial / frame.radial_stretch**2)
        tensor += (across[:, None] * across).sum(axis=2) * (
            tangential / frame.tangential_stretch**2
        )
        conductivity[block] = (tensor * (stretch / np.abs(determinant))).transpose(2, 3, 0, 1)
        capacity[block] = weight * stretch * np.abs(determinant)
    return conductivity, capacity


def weights_at(cells: Cells, coefficients: Coefficients, reference: Array) -> Array:
    """w, and the density of unit mass at rest in a well."""
    depth = cells.frame(reference).depth
    weights = np.array([np.ones_like(depth), np.zeros_like(depth)])
    for shell in np.unique(cells.shell[cells.shell != OUTSIDE]):
        inside = coefficients.within(shell, depth[cells.shell == shell])
        weights[0, cells.shell == shell] = coefficients.weight(shell, inside)
        weights[1, cells.shell == shell] = coefficients.resting_density(shell, inside)
    return weights
