"""Evaluate a radial medium at points of the curved cells."""

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.meshes.simplices import OUTSIDE
from fpcloak.fem.radial.polar_cells import Cells, PolarFrame
from fpcloak.fem.radial.shell_coefficients import ShellCoefficients

_POINTS_PER_BLOCK = 100_000


def pulled_back(
    cells: Cells, coefficients: ShellCoefficients, points: Array
) -> tuple[Array, Array]:
    """Return J⁻¹ wD J⁻ᵀ |det J| and w |det J| at each quadrature point, with J the cell's map."""
    dimension = points.shape[1]
    conductivity = np.empty((len(cells), len(points), dimension, dimension))
    capacity = np.empty((len(cells), len(points)))
    step = _POINTS_PER_BLOCK // len(points)
    for start in range(0, len(cells), step):
        block = slice(start, start + step)
        frame = cells[block].frame(points)
        radial, tangential, weight = _values(frame, cells.shell[block], coefficients)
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


def _values(frame: PolarFrame, shells: Counts, coefficients: ShellCoefficients) -> Array:
    """Return the radial and the tangential wD, and w, as [3][cell][point]."""
    values = np.ones((3, *frame.depth.shape))
    for shell in np.unique(shells[shells != OUTSIDE]):
        mine = shells == shell
        depth, cosine = coefficients.within(shell, frame.depth[mine]), frame.direction[1, mine]
        values[0, mine], values[1, mine] = coefficients.conductivity(shell, depth, cosine)
        values[2, mine] = coefficients.weight(shell, depth, cosine)
    return values


def current_at(
    cells: Cells, coefficients: ShellCoefficients, reference: Array, slopes: Array
) -> Array:
    """Return −wD∇u [cell][point][axis], from the gradient of u in the reference coordinates."""
    frame = cells.frame(reference)
    radial, tangential, _ = _values(frame, cells.shell, coefficients)
    adjugate, determinant = frame.adjugate()
    unstretched = np.einsum("kacp,cpk->acp", adjugate, slopes) / determinant
    along = frame.direction * (unstretched * frame.direction).sum(axis=0)
    flux = along * (radial / frame.radial_stretch)
    flux += (unstretched - along) * (tangential / frame.tangential_stretch)
    return -np.moveaxis(flux, 0, -1)


def weights_at(cells: Cells, coefficients: ShellCoefficients, reference: Array) -> Array:
    """Return w, and the equilibrium density of unit mass in a temporary trap: [2][cell][point]."""
    frame = cells.frame(reference)
    weights = np.array([np.ones_like(frame.depth), np.zeros_like(frame.depth)])
    for shell in np.unique(cells.shell[cells.shell != OUTSIDE]):
        mine = cells.shell == shell
        depth, cosine = coefficients.within(shell, frame.depth[mine]), frame.direction[1, mine]
        weights[0, mine] = coefficients.weight(shell, depth, cosine)
        weights[1, mine] = coefficients.equilibrium_density(shell, depth, cosine)
    return weights
