"""Integrate a probe's weight over cells that do not follow it.

Each cell is cut into pieces until two rules agree on them. The rules run along rays from a corner,
and are split where a ray crosses a step of the weight. The weight is then replaced by the
polynomial that has its moments in the cell, which the cell's ordinary rule integrates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import basix
import numpy as np

from fpcloak.arrays import Array, Counts, Flags, Rows
from fpcloak.fem.discretisation.elements import CELLS, Quadrature, lagrange_element
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.fem.meshes.simplices import barycentric, subdivision
from fpcloak.model.probes import Probe

_SHARE_OF_TOLERANCE = {1: 1e-3, 2: 0.02, 3: 0.3}
_MOST_PIECES = {1: 20_000, 2: 20_000, 3: 80_000}
_MOST_HALVINGS, _BISECTIONS = 45, {1: 30, 2: 30, 3: 20}
# In 3D, more added pieces than this are kept for the next degree on the same cells.
_WORTH_KEEPING = 8000
_PIECES_AT_ONCE = 2000
# About so many of the rules' points lie across a piece.
_POINTS_ACROSS = 4
# Points keep this far from the rim of a piece, where a formula may be singular or have its step.
_INWARDS = 1e-9

# Some cells and their reference points [cell][point][axis] → the weight [cell][point].
type Sampler = Callable[[Any, Array], Array]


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
    points: Array  # [piece][point][axis]: those of the better rule, in the reference cell
    parts: Array  # [piece][point]: their parts of the mean weight of the piece
    volume: Array  # about the true one
    gaps: Array  # how far the two rules differ in ∫ weight and its first moments
    may_miss: Flags  # whether the points are too far apart to see all of the weight

    @property
    def error(self) -> float:
        """The error of ∫ weight. Those of the pieces along a curved step have either sign."""
        return float(min(self.gaps.sum(), 3 * np.linalg.norm(self.gaps)))


class _Moments(NamedTuple):
    """These are a weight's products with the orthonormal polynomials up to one degree."""

    degree: int
    cells: Counts
    values: Array  # [cell][polynomial]
    error: float


_KEPT: WeakKeyDictionary[MeshDomain, dict[Probe, _Moments]] = WeakKeyDictionary()


def probe_weights(probe: Probe, space: Space, rule: Quadrature) -> ProbeWeights:
    """Return the values with which a rule integrates a probe's weight times the basis."""
    found = _KEPT.get(space.domain, {}).get(probe)
    if found is None or found.degree <= space.degree:
        pieces, count = _resolved(probe, space)
        is_kept = rule.points.shape[1] == 3 and count > _WORTH_KEEPING + len(space.domain.cells)
        found = _moments(pieces, space.degree + 1 + is_kept, rule.weights.sum())
        if is_kept:
            _KEPT.setdefault(space.domain, {})[probe] = found
    at_rule = _orthonormal(rule.points, space.degree + 1)
    return ProbeWeights(found.cells, found.values[:, : len(at_rule)] @ at_rule, found.error)


def _moments(pieces: _Pieces, degree: int, reference_volume: float) -> _Moments:
    error, pieces = pieces.error, pieces[pieces.parts.any(axis=1)]
    used, owner = np.unique(pieces.cell, return_inverse=True)
    weighted = pieces.parts * _sizes(pieces.corners)[:, None] * reference_volume
    moments = np.zeros((len(used), math.comb(degree + pieces.points.shape[2], degree)))
    for block in np.array_split(np.arange(len(owner)), len(owner) // 200 + 1):
        table = _orthonormal(pieces.points[block], degree)
        np.add.at(moments, owner[block], np.einsum("fcp,cp->cf", table, weighted[block]))
    return _Moments(degree, used, moments, error)


def _sizes(corners: Array) -> Array:
    """Return the volume of each simplex, over that of the reference cell."""
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def _orthonormal(points: Array, degree: int) -> Array:
    """Return the reference cell's orthonormal polynomials at points […][axis], as [function]…."""
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
    cell = basix.CellType[CELLS[points.shape[-1]]]
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, flat)
    return table.reshape(len(table), *points.shape[:-1])


def _resolved(probe: Probe, space: Space) -> tuple[_Pieces, int]:
    """Return pieces that resolve a probe's weight in this rank's cells, and how many were cut."""
    scaled, count = space.domain.scaled, len(space.domain.cells)
    dimension = scaled.dimension
    allowed = _SHARE_OF_TOLERANCE[dimension] * (scaled.case.fem.tolerance or 0)
    whole = np.vstack([np.zeros(dimension), np.eye(dimension)])
    lattice, numbers = subdivision(dimension, 2)
    halves = barycentric(lattice)[numbers]
    pieces = _of_use(probe, space, np.arange(count), np.tile(whole, (count, 1, 1)))
    most = _MOST_PIECES[dimension] + count
    for _ in range(_MOST_HALVINGS):
        is_enough = pieces.error <= allowed * np.abs(pieces.parts).sum(axis=1) @ pieces.volume
        split = pieces.may_miss | (not is_enough) & (pieces.gaps > pieces.gaps.max(initial=0) / 16)
        if not split.any() or count + len(halves) * split.sum() > most:
            break
        count += (len(halves) - 1) * int(split.sum())
        cell = np.repeat(pieces.cell[split], len(halves))
        corners = (halves @ pieces.corners[split, None]).reshape(len(cell), *whole.shape)
        pieces = _Pieces.joined([pieces[~split], _of_use(probe, space, cell, corners)])
    return pieces, count


def _of_use(probe: Probe, space: Space, cell: Counts, corners: Array) -> _Pieces:
    """Return the sampled pieces, without those in which the weight is surely 0."""
    blocks = np.array_split(np.arange(len(cell)), len(cell) // _PIECES_AT_ONCE + 1)
    parts = (_sampled(probe, space, cell[block], corners[block]) for block in blocks)
    return _Pieces.joined([p[p.parts.any(axis=1) | (p.gaps > 0) | p.may_miss] for p in parts])


def _sampled(probe: Probe, space: Space, cell: Counts, corners: Array) -> _Pieces:
    """Return the pieces with these corners, with the weight integrated by both rules."""
    cells, scaled = space.domain.cells[cell], space.domain.scaled
    dimension, half = scaled.dimension, scaled.half_sides

    def places(which: Any, reference: Array) -> Array:
        return np.clip(which.positions(reference) + scaled.centre, -half, half)

    def sample(which: Any, reference: Array) -> Array:
        found = probe.weight(places(which, reference).reshape(-1, dimension))
        return found.reshape(reference.shape[:2])

    middles = corners.mean(axis=1, keepdims=True)
    inner = corners + _INWARDS * (middles - corners)
    # The rays start from the corner that is alone on its side of any step.
    values = sample(cells, inner)
    apartness = np.abs(values[:, :, None] - values[:, None]).sum(axis=2)
    inner = np.take_along_axis(inner, np.argsort(-apartness, axis=1)[..., None], axis=1)
    gauss, closed = (_along_rays(sample, cells, inner, *r) for r in _rules(dimension, space.degree))
    spans = np.ptp(corners, axis=1).max(axis=1)[:, None]
    first_moments = [np.einsum("cp,cpa->ca", parts, at - middles) for at, parts in (gauss, closed)]
    gaps = np.abs(gauss[1].sum(axis=1) - closed[1].sum(axis=1))
    gaps += np.abs((first_moments[0] - first_moments[1]) / spans).sum(axis=1)
    vertices = places(cells, corners)
    centres = vertices.mean(axis=1)
    volume = _sizes(vertices) * scaled.case.box.volume_factor(centres) / (1, 2, 6)[dimension - 1]
    may_miss = _may_miss(probe, centres, np.ptp(vertices, axis=1).max(axis=1))
    return _Pieces(cell, corners, *gauss, volume, gaps * volume, may_miss)


def _may_miss(probe: Probe, centres: Array, sizes: Array) -> Flags:
    too_wide = sizes > _POINTS_ACROSS * probe.spacing
    if len(probe.landmarks):
        from scipy.spatial import KDTree

        distances, nearest = KDTree(probe.landmarks).query(centres)
        too_wide |= (distances < sizes) & (sizes > _POINTS_ACROSS * probe.widths[nearest])
    return too_wide


@cache
def _rules(dimension: int, degree: int) -> list[tuple[Quadrature, Quadrature]]:
    """Return Gauss's rules for a facet and for a ray, and then two with points on their rims.

    The second pair sees a step that only clips a piece. The weights of each rule add up to 1.
    """

    def pair(dimension: int, exactness: int, nodes: int) -> tuple[Quadrature, Quadrature]:
        if not dimension:
            return (Quadrature(np.empty((1, 0)), np.ones(1)),) * 2
        points, weights = basix.make_quadrature(basix.CellType[CELLS[dimension]], exactness)
        element, weights = lagrange_element(dimension, nodes - 1), weights / weights.sum()
        of_nodes = weights @ element.tabulate(0, points)[0]
        return Quadrature(points, weights), Quadrature(element.basix_element.points, of_nodes)

    exactness, nodes = ((degree + 8, 7), (degree + 6, 6), (degree + 3, 4))[dimension - 1]
    return list(zip(pair(dimension - 1, exactness, nodes), pair(1, exactness, nodes), strict=True))


def _along_rays(
    sample: Sampler, cells: Any, corners: Array, facet: Quadrature, ray: Quadrature
) -> tuple[Array, Array]:
    """Return a rule's points in each piece, and their parts of its mean weight.

    Rays run from the first corner to the points of the opposite ``facet``.
    """
    dimension, apex = corners.shape[2], corners[:, None, :1]
    rays = (barycentric(facet.points) @ corners[:, 1:])[:, :, None] - apex  # [piece][ray][1][axis]
    before, after = _steps_on_rays(sample, cells, apex[:, 0], rays[:, :, 0])[..., None]
    nodes = ray.points[:, 0]
    along = np.concatenate([before * nodes, after + (1 - after) * nodes], axis=2)
    lengths = np.concatenate([before * ray.weights, (1 - before) * ray.weights], axis=2)
    shares = dimension * along ** (dimension - 1) * lengths * facet.weights[:, None]
    count = shares.shape[1] * shares.shape[2]
    points = (apex + along[..., None] * rays).reshape(len(cells), count, dimension)
    return points, sample(cells, points) * shares.reshape(len(cells), count)


def _steps_on_rays(sample: Sampler, cells: Any, starts: Array, rays: Array) -> Array:
    """Return the parts of each ray just before and after its step, as [2][piece][ray].

    Bisection follows the larger change, for as long as nearly all of it is in one half. On a
    smooth ray both are ½.
    """
    shape = rays.shape[:2]
    ends = sample(cells, np.concatenate([starts, starts + rays], axis=1))
    values = np.array([np.broadcast_to(ends[:, :1], shape), ends[:, 1:]])
    brackets: Any = np.array([np.zeros(shape), np.ones(shape)])
    has_step = values[0] != values[1]
    chosen = np.arange(len(cells))
    for _ in range(_BISECTIONS[rays.shape[2]]):
        if not (is_open := has_step[chosen].any(axis=1)).all():
            chosen, cells = chosen[is_open], cells[is_open]
        if not len(chosen):
            break
        middles = brackets[:, chosen].mean(axis=0)
        found = sample(cells, starts[chosen] + middles[..., None] * rays[chosen])
        changes = np.abs(values[:, chosen] - found)
        is_calm = np.array([changes[0] <= changes[1], changes[0] > changes[1]])
        values[:, chosen] = np.where(is_calm, found, values[:, chosen])
        brackets[:, chosen] = np.where(is_calm, middles, brackets[:, chosen])
        has_step[chosen] &= changes.max(axis=0) > 2 * changes.min(axis=0)
    return np.where(has_step, brackets, 0.5)
