"""A network of resistors joins the corners of square cells, each of which has one conductance."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Flags


def cells_around(cells: NDArray) -> tuple[NDArray, ...]:
    """Return the cells to the upper right, upper left, lower left and lower right of each node."""
    left = np.roll(cells, 1, axis=0)
    return cells, left, np.roll(left, 1, axis=1), np.roll(cells, 1, axis=1)


def _same(first: Array, second: Array) -> Flags:
    return np.isclose(first, second, rtol=1e-9, atol=0)


def at_hard_corners(conductances: Array) -> Flags:
    """Return which pixels touch a vertex that the network of resistors cannot stand for.

    It can stand for one inside a medium, on a straight edge, or at a right angle of two media.
    """
    around = cells_around(conductances)
    alike = sum(_same(around[k], around[k - 1]).astype(int) for k in range(4))
    hard = (alike < 2) | np.isnan(sum(around))
    hard = hard | np.roll(hard, -1, axis=0)
    return hard | np.roll(hard, -1, axis=1)


def corrected_links(cells: Array, cuts: int) -> tuple[Array, ...]:
    """Return the conductances from each node to the right, the left, up and down.

    They are lowered at each right angle, through whose singularity a plain network carries too
    much.
    """
    low, major, also_major, high = np.sort(
        [each[::cuts, ::cuts] for each in cells_around(cells)], axis=0
    )
    is_angle = _same(major, also_major) & (major > 0)
    contrast = np.where(is_angle, (high - low) / (high + low + 1e-300), 0.0)
    samples = np.linspace(0, 1, 11)
    losses = [_loss(float(each), min(cuts, 6)) for each in samples]
    return _links(cells, cuts, major, np.interp(contrast**2, samples**2, losses))


def plain_links(cells: Array) -> tuple[Array, ...]:
    """Return the conductances from each node to the right, the left, up and down, uncorrected."""
    return _links(cells, 1, 0.0, 0.0)


def _links(cells: Array, cuts: int, major: Array | float, loss: Array | float) -> tuple[Array, ...]:
    """Return the conductances from each node to the right, the left, up and down, for a given loss.

    At each corner of a pixel, the cells of the conductance ``major`` lose the share ``loss``.
    """
    around = cells_around(cells)
    lost = [np.zeros_like(cells) for _ in around]
    for part, cell in zip(lost, around, strict=True):
        at_corner = cell[::cuts, ::cuts]
        part[::cuts, ::cuts] = loss * at_corner * _same(at_corner, np.asarray(major))
    right = around[0] + around[3] - lost[0] - lost[3] - np.roll(lost[1] + lost[2], -1, axis=0)
    up = around[0] + around[1] - lost[0] - lost[1] - np.roll(lost[2] + lost[3], -1, axis=1)
    return right / 2, np.roll(right, 1, axis=0) / 2, up / 2, np.roll(up, 1, axis=1) / 2


@cache
def _loss(contrast: float, cuts: int) -> float:
    """Return the loss that gives an array of squares, one pixel in four, its exact conductivity."""
    if contrast == 0:
        return 0.0
    ratio = (1 - contrast) / (1 + contrast)
    exact = math.sqrt((1 + 3 * ratio) / (3 + ratio))
    cells = np.ones((2 * cuts, 2 * cuts))
    cells[:cuts, :cuts] = ratio
    nodes = np.arange(cells.size).reshape(cells.shape)
    neighbours = [np.roll(nodes, step, axis) for axis in (0, 1) for step in (-1, 1)]

    def excess(loss: float) -> float:
        links = _links(cells, cuts, 1.0, loss)
        network = np.diag(np.sum(links, axis=0).ravel() + 1e-12)
        for link, neighbour in zip(links, neighbours, strict=True):
            network[nodes, neighbour] -= link
        current = (links[0] - links[1]).ravel()
        power = links[0].sum() - current @ np.linalg.solve(network, current)
        return float(power / cells.size - exact)

    from scipy.optimize import brentq  # slow to load, and only a lattice needs it

    return float(brentq(excess, 0, 0.9, xtol=1e-6))
