"""Finish any general mesh, by cutting it along membranes and finding its pockets."""

from dataclasses import replace

import numpy as np

from fpcloak.arrays import Counts, Flags
from fpcloak.fem.discretisation.elements import quadrature
from fpcloak.fem.general.curved_cells import NONE, GeneralCells, GeneralMesh
from fpcloak.model.geometry.arrangement import groups
from fpcloak.model.scaled import ScaledCase


def connected(
    cells: GeneralCells, vertices: Counts, scaled: ScaledCase, traps: bool = False
) -> GeneralMesh:
    """Return the mesh cut along its membranes, with a number for each part that nothing leaves."""
    uncut = vertices = np.unique(vertices, return_inverse=True)[1]
    links = np.empty((0, 2), dtype=np.int64)
    if (is_membrane := ~np.isnan(cells.resistance)).any():
        cell, facet = facing_pairs(uncut)
        joined = ~is_membrane[cell[:, 0], facet[:, 0]]
        vertices = _cut(uncut, is_membrane, cell[joined])
        links = vertices[cell[np.isfinite(cells.resistance[cell[:, 0], facet[:, 0]])], 0]
    within_cells = np.stack([vertices[:, 1:], vertices[:, :-1]], axis=-1).reshape(-1, 2)
    part = groups(int(vertices.max()) + 1, np.vstack([within_cells, links]))[vertices[:, 0]]
    draining = (np.r_[scaled.case.general.reactivities, 0][cells.beyond] > 0).any(axis=1)
    draining |= _decaying(cells, scaled) | (traps & cells.in_shells)
    closed = np.bincount(part, draining) == 0
    pocket = np.where(closed, np.cumsum(closed) - 1, NONE)[part]
    return GeneralMesh(replace(cells, pocket=pocket, uncut=uncut), vertices)


def facet_corners(count: int) -> Counts:
    """Return the corners of each facet of a simplex with so many. Facet k is opposite corner k."""
    return np.array([np.delete(np.arange(count), facet) for facet in range(count)])


def facing_pairs(vertices: Counts) -> tuple[Counts, Counts]:
    """Return the two cells [pair][side] that share each inner facet, and its number in each."""
    count = vertices.shape[1]
    facets = np.sort(vertices[:, facet_corners(count)], axis=2).reshape(-1, count - 1)
    order = np.lexsort(facets.T)
    twin = np.flatnonzero((facets[order][1:] == facets[order][:-1]).all(axis=1))
    return np.divmod(order[np.column_stack([twin, twin + 1])], count)


def _cut(vertices: Counts, is_membrane: Flags, neighbours: Counts) -> Counts:
    """Renumber vertices, so that one on a membrane has a number for each side of it.

    A side is a group of the cells around the vertex that ``neighbours`` joins.
    """
    count = vertices.shape[1]
    one, other = neighbours.T
    pair, here, there = np.nonzero(vertices[one][:, :, None] == vertices[other][:, None])
    same = np.column_stack([count * one[pair] + here, count * other[pair] + there])
    fans = groups(vertices.size, same).reshape(vertices.shape)
    on_membrane = np.isin(vertices, vertices[:, facet_corners(count)][is_membrane])
    parted = np.where(on_membrane, vertices.max() + 1 + fans, vertices)
    return np.unique(parted, return_inverse=True)[1]


def _decaying(cells: GeneralCells, scaled: ScaledCase) -> Flags:
    """Return which cells have some decay.

    That is judged at the points of the lowest degree, so that K is regular at every degree.
    """
    decaying, half = np.zeros(len(cells), dtype=bool), scaled.half_sides
    for zone, material in scaled.case.general.materials.items():
        if material.decays and (mine := cells.zone == zone).any():
            positions = (
                cells[mine].positions(quadrature(scaled.dimension, 2).points) + scaled.centre
            )
            rates = material.decay_rate(np.clip(positions, -half, half).reshape(-1, len(half)))
            decaying[mine] = (rates.reshape(positions.shape[:2]) > 0).any(axis=1)
    return decaying
