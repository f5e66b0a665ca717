"""Finish any general mesh, by cutting it along membranes and finding its pockets."""

from dataclasses import replace

import numpy as np

from fpcloak.arrays import Counts, Flags
from fpcloak.fem.discretisation.elements import quadrature
from fpcloak.fem.general.curved_cells import NONE, GeneralCells, GeneralMesh
from fpcloak.fem.meshes.simplices import facet_corners, facing_pairs
from fpcloak.model.geometry.arrangement import groups
from fpcloak.model.scaled import ScaledCase


def connected(
    cells: GeneralCells, vertices: Counts, scaled: ScaledCase, traps: bool = False
) -> GeneralMesh:
    """Return the mesh cut along its membranes, with a number for each part that nothing leaves."""
    uncut = vertices = np.unique(vertices, return_inverse=True)[1]
    links = np.empty((0, 2), dtype=np.int64)
    if (is_membrane := ~np.isnan(cells.resistance)).any():
        vertices = _cut(uncut, is_membrane)
        links = vertices[facing_pairs(uncut, np.isfinite(cells.resistance))[0], 0]
    within_cells = np.stack([vertices[:, 1:], vertices[:, :-1]], axis=-1).reshape(-1, 2)
    part = groups(int(vertices.max()) + 1, np.vstack([within_cells, links]))[vertices[:, 0]]
    draining = (np.r_[scaled.case.general.reactivities, 0][cells.beyond] > 0).any(axis=1)
    draining |= _decaying(cells, scaled) | (traps & cells.in_shells)
    closed = np.bincount(part, draining) == 0
    pocket = np.where(closed, np.cumsum(closed) - 1, NONE)[part]
    return GeneralMesh(replace(cells, pocket=pocket, uncut=uncut), vertices)


def fans(vertices: Counts, joining: Flags) -> Counts:
    """Number each [cell][corner] by its fan: the cells round a vertex that ``joining`` links."""
    count, (one, other) = vertices.shape[1], facing_pairs(vertices, joining)[0].T
    pair, here, there = np.nonzero(vertices[one][:, :, None] == vertices[other][:, None])
    same = np.column_stack([count * one[pair] + here, count * other[pair] + there])
    return groups(vertices.size, same).reshape(vertices.shape)


def _cut(vertices: Counts, is_membrane: Flags) -> Counts:
    """Renumber vertices, so that one on a membrane has a number for each side of it."""
    on_membrane = np.isin(vertices, vertices[:, facet_corners(vertices.shape[1])][is_membrane])
    parted = np.where(on_membrane, vertices.max() + 1 + fans(vertices, ~is_membrane), vertices)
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
