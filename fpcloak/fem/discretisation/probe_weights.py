"""Integrate a probe's weight over cells that do not follow it.

Each cell is cut into pieces until two rules agree on them. The weight is then replaced by the
polynomial that has its moments in the cell, which the cell's ordinary rule integrates.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np

from fpcloak.arrays import Array, Counts, Flags, Rows
from fpcloak.fem.discretisation.elements import CELLS, Quadrature, lagrange_element
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.meshes.simplices import barycentric, subdivision
from fpcloak.model.probes import Probe
from fpcloak.model.scaled import ScaledCase

_SHARE_OF_TOLERANCE = 0.1
_MOST_PIECES = {1: 20_000, 2: 20_000, 3: 8000}
_MOST_HALVINGS = 45
# About so many of the rules' points lie across a piece.
_POINTS_ACROSS = 4


class ProbeWeights(NamedTuple):
    """A probe's weight at the quadrature points of the ``cells`` in which it is not 0."""

    cells: Counts
    values: Array  # [cell][point]
    error: float  # of ∫ weight on this rank


@dataclass(frozen=True, eq=False)
class _Pieces(Rows):
    """Pieces are simplices within cells, each with what the rules have found on it."""

    cell: Counts
    corners: Array  # [piece][corner][axis], in the reference cell
    samples: Array  # [piece][point]: the weight at the points of the better rule
    volume: Array  # about the true one
    gaps: Array  # [piece][moment]: how far the two rules differ
    may_miss: Flags  # whether the points are too far apart to see all of the weight


def probe_weights(probe: Probe, space: Space, rule: Quadrature) -> ProbeWeights:
    """Return the values with which a rule integrates a probe's weight times the basis."""
    cells, scaled = space.domain.cells, space.domain.scaled
    pieces, error = _resolved(probe, cells, scaled, space.degree)
    pieces = pieces[pieces.samples.any(axis=1)]
    used, owner = np.unique(pieces.cell, return_inverse=True)
    gauss = _rules(scaled.dimension, space.degree)[0]
    points = barycentric(gauss.points) @ pieces.corners
    shares = np.abs(np.linalg.det(pieces.corners[:, 1:] - pieces.corners[:, :1]))
    at_rule = _orthonormal(rule.points, space.degree + 1)
    moments = np.zeros((len(used), len(at_rule)))
    for block in np.array_split(np.arange(len(owner)), len(owner) // 1000 + 1):
        table = _orthonormal(points[block], space.degree + 1)
        weighted = pieces.samples[block] * gauss.weights * shares[block, None]
        np.add.at(moments, owner[block], np.einsum("fcp,cp->cf", table, weighted))
    return ProbeWeights(used, moments @ at_rule, error)


def _orthonormal(points: Array, degree: int) -> Array:
    """Return the reference cell's orthonormal polynomials at points […][axis], as [function]…."""
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
    cell = basix.CellType[CELLS[points.shape[-1]]]
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, flat)
    return table.reshape(len(table), *points.shape[:-1])


@cache
def _rules(dimension: int, degree: int) -> tuple[Quadrature, Quadrature]:
    """Return Gauss's rule, and a rule that has points on the rim, to see a step that clips it."""
    cell = basix.CellType[CELLS[dimension]]
    gauss = Quadrature(*basix.make_quadrature(cell, degree + (10, 6, 4)[dimension - 1]))
    element = lagrange_element(dimension, (8, 7, 5)[dimension - 1])
    nodes = element.basix_element.points
    nodes = nodes + 1e-9 * (nodes.mean(axis=0) - nodes)  # a formula may be singular on a wall
    return gauss, Quadrature(nodes, gauss.weights @ element.tabulate(0, gauss.points)[0])


def _resolved(probe: Probe, cells: Any, scaled: ScaledCase, degree: int) -> tuple[_Pieces, float]:
    """Return pieces that cover the cells, and the error that they leave in ∫ weight."""
    dimension, allowed = scaled.dimension, _SHARE_OF_TOLERANCE * (scaled.case.fem.tolerance or 0)
    whole = np.vstack([np.zeros(dimension), np.eye(dimension)])
    lattice, numbers = subdivision(dimension, 2)
    halves, gauss = barycentric(lattice)[numbers], _rules(dimension, degree)[0]
    every_cell = np.arange(len(cells))
    pieces = _sampled(probe, cells, scaled, degree, every_cell, np.tile(whole, (len(cells), 1, 1)))
    for _ in range(_MOST_HALVINGS):
        # The errors along a step mostly cancel, unless it runs along the pieces.
        gaps = np.linalg.norm(pieces.gaps, axis=1)
        error = abs(pieces.gaps[:, 0].sum()) + np.linalg.norm(gaps)
        is_enough = error <= allowed * (np.abs(pieces.samples) @ gauss.weights @ pieces.volume)
        split = pieces.may_miss | (not is_enough) & (gaps > gaps.max(initial=0) / 8)
        room = _MOST_PIECES[dimension] + len(cells) - len(gaps)
        if not split.any() or len(halves) * split.sum() > room:
            break
        cell = np.repeat(pieces.cell[split], len(halves))
        corners = (halves @ pieces.corners[split, None]).reshape(len(cell), *whole.shape)
        new = _sampled(probe, cells, scaled, degree, cell, corners)
        pieces = _Pieces.joined([pieces[~split], new])
    return pieces, float(error)


def _sampled(
    probe: Probe, cells: Any, scaled: ScaledCase, degree: int, cell: Counts, corners: Array
) -> _Pieces:
    """Return the pieces with these corners, with the weight sampled by both rules."""
    dimension, half = scaled.dimension, scaled.half_sides
    gauss, closed = _rules(dimension, degree)
    points = barycentric(np.vstack([gauss.points, closed.points]))
    places = np.clip(cells[cell].positions(points @ corners) + scaled.centre, -half, half)
    values = probe.weight(places.reshape(-1, dimension)).reshape(len(cell), len(points))
    vertices = places[:, len(gauss.points) :][:, : dimension + 1]
    volume = np.abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1]))
    volume *= scaled.case.box.volume_factor(vertices.mean(axis=1))
    # A step through the middle of a piece shows only in the first moments.
    moments = np.column_stack([np.ones(len(points)), points[:, 1:] - 1 / (dimension + 1)])
    gaps = (values * np.r_[gauss.weights, -closed.weights]) @ moments * volume[:, None]
    may_miss = _may_miss(probe, vertices.mean(axis=1), np.ptp(places, axis=1).max(axis=1))
    return _Pieces(cell, corners, values[:, : len(gauss.points)], volume, gaps, may_miss)


def _may_miss(probe: Probe, middles: Array, sizes: Array) -> Flags:
    too_wide = sizes > _POINTS_ACROSS * probe.spacing
    if len(probe.landmarks):
        from scipy.spatial import KDTree

        distances, nearest = KDTree(probe.landmarks).query(middles)
        too_wide |= (distances < sizes) & (sizes > _POINTS_ACROSS * probe.widths[nearest])
    return too_wide
