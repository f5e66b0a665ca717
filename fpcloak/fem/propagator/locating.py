"""Find the cell of each of many points by walking, and the nearest cell of one outside the mesh."""

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts
from fpcloak.fem.general.curved_cells import NONE, GeneralCells
from fpcloak.fem.meshes.simplices import barycentric, facing_pairs
from fpcloak.model.fields.tensors import adjugates, determinants

_INSIDE, _MOST_STEPS, _TRIES = -1e-7, 40, 6
# Newton's method stops after a step this small, whose square is then the error.
_LAST_STEP = 3e-4


def located(cells: GeneralCells, points: Array) -> tuple[Counts, Array, Array]:
    """Return each point's cell, its reference coordinates, and its distance outside the mesh.

    The points are from the cloak's centre. One outside is moved into a cell nearby.
    """
    if points.shape[1] == 1:
        return _on_a_line(cells, points[:, 0])
    walk, tree = _Walk(cells), KDTree(cells.positions(np.full((1, 2), 1 / 3))[:, 0])
    cell, reference = walk.from_cells(tree.query(points)[1], points)
    lost = np.flatnonzero(barycentric(reference).min(axis=1) < _INSIDE)
    outside = np.zeros(len(points))
    reference[lost], outside[lost] = _moved_in(cells[cell[lost]], reference[lost], points[lost])
    # A walk may have begun on the wrong side of a hole.
    for other in tree.query(points[lost], min(_TRIES, len(cells)))[1].T[1:] if len(lost) else ():
        again, there = walk.from_cells(other, points[lost])
        there, distances = _moved_in(cells[again], there, points[lost])
        nearer = distances < outside[lost]
        mended = lost[nearer]
        cell[mended], reference[mended] = again[nearer], there[nearer]
        outside[mended] = distances[nearer]
    return cell, reference, outside


def _on_a_line(cells: GeneralCells, x: Array) -> tuple[Counts, Array, Array]:
    left, right = cells.corners[..., 0].T
    order = np.argsort(left + right)
    ends = np.sort(cells.corners[order, :, 0], axis=1)
    cell = order[np.searchsorted((ends[:-1, 1] + ends[1:, 0]) / 2, x)]
    shares = (x - left[cell]) / (widths := (right - left)[cell])
    inside = np.clip(shares, 0, 1)
    return cell, inside[:, None], np.abs((shares - inside) * widths)


def _moved_in(cells: GeneralCells, reference: Array, points: Array) -> tuple[Array, Array]:
    """Return the reference coordinates of a point of each cell near these, and its distance."""
    if not len(points):
        return reference, np.empty(0)
    weights, rows = barycentric(reference), np.arange(len(points))
    first, second = ((weights.argmin(axis=1) + turn) % 3 for turn in (1, 2))
    start, chord = (
        cells.corners[rows, first],
        cells.offsets[rows, second] - cells.offsets[rows, first],
    )
    share = np.clip(((points - start) * chord).sum(axis=1) / (chord**2).sum(axis=1), 0, 1)
    on_facet = np.zeros_like(weights)
    on_facet[rows, first], on_facet[rows, second] = 1 - share, share
    is_inside = weights.min(axis=1) >= _INSIDE
    reference = np.where(is_inside[:, None], reference, on_facet[:, 1:])
    distances = np.linalg.norm(cells.positions(reference[:, None])[:, 0] - points, axis=1)
    return reference, distances * ~is_inside


class _Walk:
    def __init__(self, cells: GeneralCells) -> None:
        self._cells, self._is_bent = cells, cells.bends.any(axis=(1, 2, 3))
        spans = (cells.offsets[:, 1:] - cells.offsets[:, :1]).transpose(0, 2, 1)
        with np.errstate(all="ignore"):
            self._inverses = np.nan_to_num(adjugates(spans) / determinants(spans)[:, None, None])
        self._origins, middles = cells.corners[:, 0], cells.corners.mean(axis=1)
        pair, facet = facing_pairs(cells.uncut)
        sizes = np.ptp(cells.corners, axis=1).max(axis=1)[pair].sum(axis=1)
        adjoin = np.abs(middles[pair[:, 0]] - middles[pair[:, 1]]).max(axis=1) < sizes  # no seam
        self._neighbours = np.full(cells.uncut.shape, NONE)
        self._neighbours[pair[adjoin], facet[adjoin]] = pair[adjoin, ::-1]

    def from_cells(self, cell: Counts, points: Array) -> tuple[Counts, Array]:
        """Walk as if the cells were straight, and then again as they are."""
        cell, reference = cell.copy(), np.empty(points.shape)
        for is_curved in (False, True):
            moving = np.arange(len(cell))
            if is_curved:
                moving = np.flatnonzero((self._is_bent | self._cells.in_shells)[cell])
            for step in range(_MOST_STEPS if not is_curved else 5):
                here = cell[moving]
                reference[moving] = self._reference(here, points[moving], is_curved)
                beyond = self._neighbours[here]
                weights = np.where(beyond == NONE, 0, barycentric(reference[moving]))
                leaves = np.flatnonzero(weights.min(axis=1) < _INSIDE)
                if not len(leaves) or step == (4 if is_curved else _MOST_STEPS - 1):
                    break
                moving = moving[leaves]
                cell[moving] = beyond[leaves, weights[leaves].argmin(axis=1)]
        return cell, reference

    def _reference(self, cell: Counts, points: Array, is_curved: bool) -> Array:
        found = np.einsum("pij,pj->pi", self._inverses[cell], points - self._origins[cell])
        if not is_curved:
            return found
        active = np.flatnonzero(self._is_bent[cell] & (np.abs(found - 0.4).max(axis=1) < 1))
        for _ in range(8):
            if not len(active):
                break
            part = self._cells[cell[active]]
            with np.errstate(all="ignore"):
                offsets, jacobians = (each[:, 0] for each in part.mapped(found[active, None]))
                miss = points[active] - part.anchor - offsets
                step = np.einsum("pij,pj->pi", adjugates(jacobians), miss)
                step = np.nan_to_num(step / determinants(jacobians)[:, None]).clip(-0.3, 0.3)
            found[active] += step
            active = active[np.abs(step).max(axis=1) > _LAST_STEP]
        if (polar := np.flatnonzero(self._cells.in_shells[cell])).size:
            exact = self._cells.radial[cell[polar]].reference_of(points[polar])
            found[polar] = np.where(np.isfinite(exact), exact, found[polar])
        return found
