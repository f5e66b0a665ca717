"""Find the edges of a 3D mesh at which the solution is singular, and how strongly.

At the distance r from an edge it goes as r^λ f(θ). The exponent λ is ½ at the rim of a window and
⅔ along a cube that stands in the medium. It is the lowest mode of  (k f′)′ = −λ² k f  round the
edge, where k is the conductivity. The cells round the edge are the elements of that problem.
"""

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.general.curved_cells import NONE, GeneralCells
from fpcloak.fem.general.meshing.sub_tetrahedra import EDGES, numbered_edges
from fpcloak.model.fields.tensors import adjugates, determinants
from fpcloak.model.scaled import ScaledCase

_CORNERS = np.vstack([np.zeros(3), np.eye(3)])
# The gradient of each corner's weight in the reference cell, which is normal to the opposite facet.
_NORMALS = np.vstack([-np.ones(3), np.eye(3)])
# A greater contrast of conductivities, or a lower exponent, counts as this one.
_MOST_CONTRAST, _LEAST_EXPONENT = 1e4, 0.1
# Where a reservoir holds P across a jump of its weight, the flux converges as at a window's rim.
_ON_A_RESERVOIR = 0.5


def edge_exponents(cells: GeneralCells, variants: list[ScaledCase]) -> Array:
    """Return the exponent λ of each [cell][edge], as the lowest of all variants, and at most 1."""
    ends, numbers = numbered_edges(cells.uncut)
    exponents = np.ones(len(ends))
    on_a_face = np.zeros(len(ends), dtype=bool)
    on_a_face[numbers[(cells.beyond != NONE)[:, EDGES[::-1]].any(axis=2)]] = True
    if on_a_face.any():
        cell, edge = np.nonzero(on_a_face[numbers])
        sectors = _Sectors(cells, cell, edge, numbers)
        exponents[on_a_face] = np.min([sectors.exponents(each) for each in variants], axis=0)
    return np.clip(exponents, _LEAST_EXPONENT, 1.0)[numbers]


class _Sectors:
    """A sector is the part of a cell between the two facets that meet in one of its edges."""

    def __init__(self, cells: GeneralCells, cell: Counts, edge: Counts, numbers: Counts) -> None:
        self._line = np.unique(numbers[cell, edge], return_inverse=True)[1]
        self._zone, self._facets = cells.zone[cell], EDGES[::-1][edge]
        sides = cell[:, None], self._facets
        self._beyond, self._resistance = cells.beyond[sides], cells.resistance[sides]
        self._third = cells.uncut[cell[:, None], self._facets[:, ::-1]]  # tells a facet apart
        self._sizes = self._largest(np.ptp(cells.offsets[cell], axis=1).max(axis=1))
        middles = _CORNERS[EDGES].mean(axis=1)
        offsets, jacobians = cells.mapped(0.999 * middles + 0.001 / 4)
        self._places = cells.anchor[cell] + offsets[cell, edge]
        self._jacobians = jacobians[cell, edge]

    def exponents(self, scaled: ScaledCase) -> Array:
        """Return the exponent of each edge in a static medium.

        Close to an edge, a reactive face reflects and a membrane is shut. Seen from as far as a
        cell is wide, the one may absorb and the other be open. The lower exponent counts.
        """
        medium = scaled.case.general
        places = np.clip(self._places + scaled.centre, -scaled.half_sides, scaled.half_sides)
        tensors, log_weights = np.empty(self._jacobians.shape), np.empty(len(places))
        for zone, material in medium.materials.items():
            if (mine := self._zone == zone).any():
                tensors[mine] = material.diffusivity(places[mine])
                log_weights[mine] = material.log_weight(places[mine])
        diffusivities = determinants(tensors) ** (1 / 3)
        logs = log_weights + np.log(diffusivities)
        conductivities = np.maximum(np.exp(logs - self._largest(logs)), 1 / _MOST_CONTRAST)
        angles, reactivities = self._angles(tensors), np.r_[medium.reactivities, 0][self._beyond]
        absorbs, is_membrane = reactivities == np.inf, ~np.isnan(self._resistance)
        found = self._lowest_modes(angles, conductivities, absorbs, is_membrane)
        seems_to_absorb = reactivities * (self._sizes / diffusivities)[:, None] > 2
        if is_membrane.any() or (seems_to_absorb != absorbs).any():
            is_shut = np.zeros_like(is_membrane)
            from_afar = self._lowest_modes(angles, conductivities, seems_to_absorb, is_shut)
            found = np.minimum(found, from_afar)
        fed = [n for n, zone in enumerate(medium.zones) if zone.name in scaled.case.reservoirs]
        held = np.flatnonzero((absorbs & np.isin(self._beyond, fed)).any(axis=1))
        jumps = self._line[held[(self._largest(log_weights) - log_weights)[held] > 0.01]]
        found[jumps] = np.minimum(found[jumps], _ON_A_RESERVOIR)
        return found

    def _largest(self, values: Array) -> Array:
        """Return for each sector the largest value of the sectors round its edge."""
        largest = np.full(self._line.max() + 1, -np.inf)
        np.maximum.at(largest, self._line, values)
        return largest[self._line]

    def _angles(self, tensors: Array) -> Array:
        """Return each sector's angle, in coordinates in which its tensor is isotropic."""
        normals = _NORMALS[self._facets] @ adjugates(self._jacobians)
        products = normals @ tensors @ normals.transpose(0, 2, 1)
        cosines = -products[:, 0, 1] / np.sqrt(products[:, 0, 0] * products[:, 1, 1] + 1e-300)
        return np.maximum(np.arccos(np.clip(cosines, -1, 1)), 1e-3)

    def _lowest_modes(
        self, angles: Array, conductivities: Array, is_held: Flags, is_shut: Flags
    ) -> Array:
        """Return the lowest λ above 0 at each edge, by linear elements with a node on each facet.

        The mean of the lumped and the exact mass matrix makes them accurate to the fourth order.
        """
        count, own = self._third.max() + 1, np.arange(self._third.size).reshape(-1, 2)
        span = count + own.size
        keys = self._line[:, None] * span + np.where(is_shut, count + own, self._third)
        distinct, nodes = np.unique(keys, return_inverse=True)
        sizes = np.bincount(distinct // span)
        nodes -= (np.cumsum(sizes) - sizes)[self._line, None]
        free = ~(is_held[:, :, None] | is_held[:, None])
        stiffness = np.multiply.outer(conductivities / angles, [[1, -1], [-1, 1]]) * free
        mass = np.multiply.outer(conductivities * angles / 12, [[5, 1], [1, 5]])
        mass *= free | np.eye(2, dtype=bool)  # what is held becomes a mode of its own, with λ = 0
        lowest = np.empty(len(sizes))
        for size in np.unique(sizes).tolist():
            lines, mine = np.flatnonzero(sizes == size), sizes[self._line] == size
            rows = np.searchsorted(lines, self._line[mine])[:, None, None]
            matrices = np.zeros((2, len(lines), size, size))
            for matrix, blocks in zip(matrices, (stiffness, mass), strict=True):
                np.add.at(matrix, (rows, nodes[mine, :, None], nodes[mine, None]), blocks[mine])
            inverse = np.linalg.inv(np.linalg.cholesky(matrices[1]))
            squares = np.linalg.eigvalsh(inverse @ matrices[0] @ inverse.transpose(0, 2, 1))
            lowest[lines] = np.where(squares > 1e-7, squares, np.inf).min(axis=1)
        return np.sqrt(lowest)
