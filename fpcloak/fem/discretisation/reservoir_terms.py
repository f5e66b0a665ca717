"""Find what reservoirs add to the linear system: held values of u, and a supply."""

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.meshed_medium import EdgeTerms, MeshedMedium, PulledBack
from fpcloak.fem.discretisation.space import Space
from fpcloak.model.fields.tensors import determinants


def supplies(space: Space, edges: EdgeTerms) -> Array:
    """Return the vector ∫ κc v ds of the reservoirs with a transfer coefficient. Collective."""
    by_cell = np.zeros(space.cell_dofs.shape)
    for term in edges.facets:
        if term.supply is not None:
            by_cell[term.cells] += term.supply
    return space.accumulate(space.cell_dofs, by_cell)


def held_values(
    space: Space, medium: MeshedMedium, values: PulledBack, scales: Array | float
) -> Array:
    """Return the u for which P is the concentration on each held reservoir, and 0 elsewhere.

    Where w jumps along one, the unknown there takes the mean of both sides that keeps ∫ wD u ds.
    Collective.
    """
    cells, case = space.domain.cells, medium.scaled.case
    sums, shares = np.zeros((2, *space.cell_dofs.shape))
    for name in case.reservoirs:
        cell, opposite = medium.absorbing_facets_on(cells, name)
        weights = medium.weights(cells[cell], space.element.basix_element.points)[0]
        weights = weights * np.broadcast_to(scales, sums.shape)[cell]
        functions = space.facet_dofs(opposite)
        held = case.scaled_concentration(name) / np.take_along_axis(weights, functions, axis=1)
        share = _conductances(cells.corners[cell], opposite, values.conductivity[cell])[:, None]
        np.add.at(sums, (cell[:, None], functions), share * held)
        np.add.at(shares, (cell[:, None], functions), share)
    sums, shares = (space.accumulate(space.cell_dofs, each) for each in (sums, shares))
    return sums / np.where(shares > 0, shares, 1)


def _conductances(corners: Array, opposite: Counts, conductivity: Array) -> Array:
    """Return about ∫ wD ds over one facet of each cell in 2D. Only there can w jump along one."""
    if corners.shape[2] != 2:
        return np.ones(len(corners))
    first, second = (corners[np.arange(len(corners)), opposite - back] for back in (1, 2))
    lengths = np.maximum(np.linalg.norm(first - second, axis=1), np.finfo(float).eps)
    # The map of a cell leaves this determinant as it is.
    return lengths * np.sqrt(np.abs(determinants(conductivity))).mean(axis=1)
