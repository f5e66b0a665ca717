"""Integrate over the parts into which a movie's pixels cut the cells of a mesh or of a grid.

The pixels are given by their ``borders`` along each axis. What lies beyond the first
or the last border counts as one more pixel, so n + 1 borders make n + 2 of them.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import basix
import numpy as np
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.readout.solution_fields import subdivision
from fpcloak.model.fields.tensors import determinants

type Borders = Sequence[Array]

# A border that passes this near a corner, in pixels, does not cut.
_GRAZING = 1e-9
_PIECES_AT_ONCE = 20_000
_SIMPLICES = basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron


def padded_shape(borders: Borders) -> tuple[int, ...]:
    return tuple(len(along) + 1 for along in borders)


def overlaps(borders: Borders, of_cells: Borders, radial_power: int) -> sparse.csr_array:
    """Return the share of each cell of a grid that lies in each pixel, as [pixel][cell].

    The shares are by volume, which grows as the ``radial_power`` of x.
    """
    by_axis = []
    for axis, (own, cells) in enumerate(zip(borders, of_cells, strict=True)):
        ends = np.union1d(own.clip(cells[0], cells[-1]), cells)
        middles, lengths = (ends[1:] + ends[:-1]) / 2, np.diff(ends)
        if axis == 0 and radial_power:
            lengths = np.diff(ends ** (radial_power + 1))
        pixel, cell = np.searchsorted(own, middles), np.searchsorted(cells[1:-1], middles)
        shares = lengths / np.bincount(cell, lengths)[cell]
        cuts, shape = shares > _GRAZING, (len(own) + 1, len(cells) - 1)
        by_axis.append(sparse.csr_array((shares[cuts], (pixel[cuts], cell[cuts])), shape))
    return sparse.csr_array(reduce(sparse.kron, by_axis))


def basis_integrals(space: Space, borders: Borders) -> sparse.csr_array:
    """Return the integral of each function of each cell over each pixel, [pixel][cell × function].

    It is taken on the reference cell, with the volume factor of any symmetry. Since cells are cut
    along the borders, the integrals change smoothly as the mesh moves.
    """
    scaled, count = space.domain.scaled, space.element.dim
    dimension, shape = scaled.dimension, padded_shape(borders)
    degree = space.degree + 2 if dimension == 1 else 2
    points, weights = basix.make_quadrature(_SIMPLICES[dimension - 1], degree)
    within = np.column_stack([1 - points.sum(axis=1), points])
    total = sparse.csr_array((np.prod(shape), len(space.domain.cells) * count))
    for cells, corners in _straight_pieces(space, borders):
        for axis, along in enumerate(borders):
            cells, corners = _cut(cells, corners, axis, along)
        places, reference = np.split(within @ corners, 2, axis=2)
        sizes = np.abs(determinants(corners[:, 1:, dimension:] - corners[:, :1, dimension:]))
        factors = scaled.case.box.volume_factor(places.reshape(-1, dimension))
        factors = factors.reshape(len(cells), -1) * weights * sizes[:, None]
        basis = space.basis(reference.reshape(-1, dimension)).reshape(*factors.shape, count)
        indices = tuple(map(np.searchsorted, borders, places.mean(axis=1).T))
        pixels = np.ravel_multi_index(indices, shape).repeat(count)
        columns = (cells[:, None] * count + np.arange(count)).ravel()
        values = np.einsum("pq,pqf->pf", factors, basis).ravel()
        total += sparse.csr_array((values, (pixels, columns)), total.shape)
    return total


def _straight_pieces(space: Space, borders: Borders) -> Iterator[tuple[Counts, Array]]:
    """Yield the cells of some simplices that are no larger than a pixel, and their corners.

    Those are [piece][corner][coordinate], with the place first and then the reference coordinates.
    """
    domain, dimension = space.domain, space.domain.scaled.dimension
    corners = domain.cells.corners + domain.scaled.centre
    low, high = np.transpose([along[[0, -1]] for along in borders])
    pixel = (high - low) / [len(along) - 1 for along in borders]
    is_seen = ((corners.max(axis=1) > low - pixel) & (corners.min(axis=1) < high + pixel)).all(1)
    spans = np.ceil((np.ptp(corners, axis=1) / pixel).max(axis=1)).astype(np.int64)
    divisions = np.maximum(spans * is_seen, 3 if dimension == 2 else 2)
    for count in np.unique(divisions).tolist():
        lattice, pieces = subdivision(dimension, count)
        alike = np.flatnonzero(divisions == count)
        batches = min(len(alike), 1 + len(alike) * len(pieces) // _PIECES_AT_ONCE)
        for cells in np.array_split(alike, batches):
            places = domain.cells[cells].positions(lattice) + domain.scaled.centre
            both = np.concatenate([places, np.broadcast_to(lattice, places.shape)], axis=2)
            yield cells.repeat(len(pieces)), both[:, pieces].reshape(-1, *both[0, pieces[0]].shape)


def _cut(cells: Counts, corners: Array, axis: int, borders: Array) -> tuple[Counts, Array]:
    """Split simplices until none crosses a border along this axis, and return them with cells.

    Each split puts a corner where a border crosses the edge that is longest along the axis.
    """
    done, slack = [], _GRAZING * (borders[1] - borders[0])
    while len(cells):
        along = corners[..., axis]
        first = np.searchsorted(borders, along.min(axis=1) + slack, "right")
        end = np.searchsorted(borders, along.max(axis=1) - slack, "left")
        crosses = first < end
        done.append((cells[~crosses], corners[~crosses]))
        cells, corners, along = cells[crosses], corners[crosses], along[crosses]
        border = borders[(first + end)[crosses] // 2]
        low, high = ((np.arange(len(cells)), end) for end in (along.argmin(1), along.argmax(1)))
        share = (border - along[low]) / (along[high] - along[low])
        halves = corners.copy(), corners.copy()
        halves[0][high] = halves[1][low] = corners[low] + share[:, None] * (
            corners[high] - corners[low]
        )
        cells, corners = np.tile(cells, 2), np.concatenate(halves)
    all_cells, all_corners = zip(*done, strict=True)
    return np.concatenate(all_cells), np.concatenate(all_corners)
