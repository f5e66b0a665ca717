"""Pair the two sides of each facet of a membrane, and find the rates at which P crosses it."""

from collections.abc import Callable

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.elements import facet_quadrature
from fpcloak.fem.discretisation.membrane_terms import MembraneTerms
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.general.curved_cells import GeneralCells
from fpcloak.fem.general.jump_scales import FacetPoints
from fpcloak.model.general.jump_law import log_share

# Cells and reference points → w [cell][point].
type Weight = Callable[[GeneralCells, Array], Array]


def membrane_terms(space: Space, weight: Weight, scales: Array | None) -> MembraneTerms | None:
    """Return the terms of all membranes, or None if none lets anything through. Collective."""
    domain, cells = space.domain, space.domain.cells
    cell, facet = np.nonzero(np.isfinite(cells.resistance))
    # Both sides list a facet's corners by their vertices, so that their points are the same.
    is_opposite = np.arange(cells.uncut.shape[1]) == facet[:, None]
    orders = np.argsort(np.where(is_opposite, -1, cells.uncut[cell]), axis=1)
    mine = [
        _one_side(space, cell[(orders == order).all(axis=1)], order, weight, scales)
        for order in np.unique(orders, axis=0)
    ]
    parts = [part for rank in domain.comm.allgather(mine) for part in rank]
    if not parts:
        return None
    vertices, *columns = (np.concatenate(column) for column in zip(*parts, strict=True))
    pairs = np.lexsort(vertices.T).reshape(-1, 2).T
    dofs, traces, own_scales, masses, log_shares, resistances = (each[pairs] for each in columns)
    shares = np.exp(log_shares - log_shares.max(axis=0))
    in_series = (resistances[..., None] * shares[::-1]).sum(axis=0)
    return MembraneTerms(dofs, traces, own_scales, masses * shares[::-1] / in_series)


def _one_side(
    space: Space, chosen: Counts, order: Counts, weight: Weight, scales: Array | None
) -> tuple[np.ndarray, ...]:
    """Return one side's data for the membrane facets of the ``chosen`` cells.

    ``order`` lists their corners, first the one opposite the membrane. The data are the vertices,
    unknowns, traces, scales, w ds, ln(share) and resistances.
    """
    scaled, facet, cells = space.domain.scaled, int(order[0]), space.domain.cells[chosen]
    reference, weights = facet_quadrature(order[1:], space.degree)
    at, functions = FacetPoints.of(cells, facet, reference, scaled), space.facet_dofs(order[0])
    log_shares = np.empty(at.areas.shape)
    for zone in np.unique(cells.zone).tolist():
        mine, material = cells.zone == zone, scaled.case.general.materials[zone]
        points, normals = (
            a[mine].reshape(-1, scaled.dimension) for a in (at.positions, at.normals)
        )
        log_shares[mine] = log_share(material, points, normals).reshape(-1, len(weights))
    dofs = space.global_numbers(space.cell_dofs[chosen][:, functions])
    return (
        cells.uncut[:, order[1:]],
        dofs,
        np.tile(space.basis(reference)[:, functions], (len(chosen), 1, 1)),
        np.ones(dofs.shape) if scales is None else scales[chosen][:, functions],
        weights * at.areas * weight(cells, reference),
        log_shares,
        cells.resistance[:, facet],
    )
