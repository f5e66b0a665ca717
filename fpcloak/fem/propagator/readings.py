"""Read the basis functions at measured positions, averaged over where each may truly have been."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.propagator.gaussians import UNCUT, cut_rule
from fpcloak.fem.propagator.jumps import DEEPEST_IN_NOISES, periods_of, turns_of, wrapped
from fpcloak.fem.propagator.local_law import filled_zones
from fpcloak.fem.propagator.locating import located
from fpcloak.fem.propagator.matrices import Matrices, Numbering
from fpcloak.fem.propagator.nearest_edges import nearest_edges
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.curves import to_the_left


class NoiseRule:
    """A noise rule has *nodes* round each position, whose ``masses`` add up to its chance.

    A Gaussian is cut at the nearest edge, and each side has its own nodes. So the rule is exact
    where P jumps, and smooth as the edge moves. Without noise, a position is its only node.
    """

    def __init__(
        self, space: Space, numbering: Numbering, points: Array, noise: float, order: int
    ) -> None:
        scaled, self._asked = space.domain.scaled, (points, noise, space.domain.cells)
        medium, box = scaled.case.general, scaled.case.box
        self.owner, nodes, self.masses = np.arange(len(points)), points, np.ones(len(points))
        if noise:
            self.owner, nodes, self.masses, self.excess = _nodes(medium, points, noise, order)
        turns = turns_of(nodes, box)
        nodes = nodes - turns * periods_of(box)
        self.cell, self.reference, outside = located(space.domain.cells, nodes - scaled.centre)
        if not noise:
            self.excess = np.where(outside > 1e-9, outside, 0.0)
        self.nodes = np.clip(nodes, -scaled.half_sides, scaled.half_sides)
        self.unknowns = numbering.of_cells(self.cell, turns)
        self.basis = _tabulated(space, self.reference)
        self.firsts = np.searchsorted(self.owner, np.arange(len(points) + 1))

    def serves(self, space: Space, points: Array, noise: float) -> bool:
        before, old_noise, old = self._asked
        names = ("anchor", "offsets", "bends")
        pairs = [(getattr(old, name), getattr(space.domain.cells, name)) for name in names]
        return noise == old_noise and all(
            np.array_equal(*pair) for pair in [*pairs, (before, points)]
        )


def _tabulated(space: Space, reference: Array) -> Array:
    """Return the basis as [point][function], from monomials, which is faster than the element."""

    def monomials(points: Array) -> Array:
        found = np.ones((space.element.dim, len(points)))
        x, *y = (3 * points.T - 1) if points.shape[1] == 2 else (2 * points.T - 1)
        start, row = 0, 1
        for _ in range(space.degree):  # each degree's monomials, from those of the one below
            count = row - start
            np.multiply(found[start:row], x, out=found[row : row + count])
            if y:
                np.multiply(found[row - 1], y[0], out=found[row + count])
            start, row = row, row + count + len(y)
        return found.T

    return monomials(reference) @ np.linalg.inv(monomials(space.element.basix_element.points))


def _nodes(
    medium: GeneralMedium, points: Array, noise: float, order: int
) -> tuple[Counts, Array, Array, Array]:
    """Return each node's position's number, place and mass, and each position's excess depth."""
    (count, dimension), inside = points.shape, wrapped(points, medium.box)
    reaches = UNCUT * noise + np.linalg.norm(filled_zones(medium, inside)[1] - inside, axis=1)
    first, second = nearest_edges(medium, inside, inside, reaches)
    frames, widening = np.tile(np.eye(dimension), (count, 1, 1)), np.zeros(count)
    heights, is_wall = np.full((dimension, count), np.inf), np.ones(count, bool)
    frames[first.jump, 0], heights[0, first.jump] = first.normal, first.distances[:, 0] / noise
    is_wall[first.jump] = ~np.isnan(medium.reactivities[first.zones[:, 1]])
    if dimension == 2:
        frames[first.jump, 1] = to_the_left(first.normal)
        # A round edge bends away from its tangent.
        fading = np.exp(-((first.distances[:, 0] / noise / 4) ** 4))
        widening[first.jump] = np.tanh(first.widening * noise) * fading
        heights[0] += widening / 2
        across = (frames[second.jump, 1] * second.normal).sum(axis=1)
        square = second.jump[is_square := np.abs(across) > 0.8]
        frames[square, 1] *= np.sign(across[is_square, None])
        heights[1, square] = second.distances[is_square, 0] / noise
    depths = np.maximum(-DEEPEST_IN_NOISES - heights, 0)
    depths[0] *= is_wall
    heights = np.where(depths > 0, -DEEPEST_IN_NOISES, heights)
    points = points + noise * np.einsum("ap,pai->pi", depths, frames)
    has_side = np.c_[heights[0] > -UNCUT, ~is_wall & (heights[0] < UNCUT)]
    owner, side = np.nonzero(has_side)
    signs = 1.0 - 2 * side
    z, masses = cut_rule(signs * heights[0, owner], order)
    z, masses = signs[:, None] * z, masses * np.exp(log_ndtr(signs * heights[0, owner]))[:, None]
    offsets = z[..., None] * frames[owner, None, 0]
    if dimension == 2:
        t, shares = cut_rule(heights[1, owner], order)
        shares *= np.exp(log_ndtr(heights[1, owner]))[:, None]
        aside = t[..., None] * frames[owner, None, 1]
        aside += ((1 - t**2) * widening[owner, None] / 2)[..., None] * frames[owner, None, 0]
        offsets, masses = offsets[:, :, None] + aside[:, None], masses[..., None] * shares[:, None]
    nodes = points[owner, None] + noise * offsets.reshape(len(owner), -1, dimension)
    excess = noise * np.linalg.norm(depths, axis=0)
    return np.repeat(owner, order**dimension), nodes.reshape(-1, dimension), masses.ravel(), excess


class Readings:
    """The rows of ``of_test`` and ``of_trial`` give the mean v and u of each position.

    Its true place is weighted by w, and ``log_weights`` is ln of the mean w round it.
    """

    def __init__(self, rule: NoiseRule, matrices: Matrices) -> None:
        self.rule, scaled = rule, matrices.space.domain.scaled
        cells, medium = matrices.space.domain.cells, matrices.medium
        self.zones, weights = cells.zone[rule.cell], np.empty(len(rule.cell))
        for zone in np.unique(cells.zone).tolist():
            material, mine = medium.medium.materials[zone], np.flatnonzero(self.zones == zone)
            if material.radial:
                own = medium.weights(cells[rule.cell[mine]], rule.reference[mine, None])[0, :, 0]
            else:
                logs = material.log_weight(rule.nodes[mine[:1] if material.uniform else mine])
                own = np.exp(logs) / medium.weight_unit
            weights[mine] = own
        weights *= rule.masses * np.maximum(scaled.case.box.volume_factor(rule.nodes), 1e-12)
        weights = np.maximum(np.nan_to_num(weights, posinf=0.0), 1e-300)
        totals = np.bincount(rule.owner, weights)
        self.shares, self.log_weights = weights / totals[rule.owner], np.log(totals)
        self._size = len(matrices.numbering.free)
        self.test_values = self.trial_values = rule.basis
        self.of_test = self.of_trial = self._rows(rule.basis)
        if matrices.scales is not None:
            self.trial_values = rule.basis * matrices.scales[rule.cell]
            self.of_trial = self._rows(self.trial_values)

    def _rows(self, values: Array) -> Any:
        rule, (count, functions) = self.rule, values.shape
        is_free, columns = rule.unknowns < self._size, np.minimum(rule.unknowns, self._size - 1)
        entries = (values * is_free).ravel(), columns.ravel(), functions * np.arange(count + 1)
        at_nodes = sparse.csr_array(entries, (count, self._size))
        if count == len(self.log_weights):
            return at_nodes
        return sparse.csr_array((self.shares, np.arange(count), rule.firsts)) @ at_nodes
