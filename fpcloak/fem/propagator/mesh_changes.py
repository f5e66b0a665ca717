"""Find how each jump's ln(p/S) on a mesh changes with ln D and ln w from place to place.

Every term of K and M is proportional to w, and only that of diffusion to D as well.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.fem import weak_form
from fpcloak.fem.discretisation.integrands import Integrands
from fpcloak.fem.propagator.jumps import PointScores
from fpcloak.fem.propagator.mesh_law import MeshLaw
from fpcloak.fem.propagator.modes import Pair


class MeshChanges:
    """These changes are ℓᵀ δexp(−Aτ) c for each jump, and a few terms at its two positions.

    Here c is its start's state, and ℓ is its end's row over p, less the total's row over S.
    """

    def __init__(self, law: MeshLaw, floor: float, has_sinks: bool) -> None:
        self._law, self._modes, self._matrices = law, law.modes, law.matrices
        self._over_kernel = 1 / np.maximum(law.kernel, floor * law.largest_kernel)
        self._over_left = has_sinks / law.left
        domain = law.matrices.space.domain
        self._cells, self._centre = domain.cells, domain.scaled.centre
        self._points = self._cells.positions(law.matrices.rule.points) + self._centre

    def _batches(self) -> Iterator[tuple[float, slice, Array, Array]]:
        """Yield durations and their jumps, with each one's ℓ and c."""
        law = self._law
        for duration, jumps in law.batches():
            rows = law.read(jumps) * self._over_kernel[jumps, None]
            yield (
                duration,
                jumps,
                rows - np.outer(self._over_left[jumps], law.total),
                law.started(jumps),
            )

    def at_positions(self) -> Iterator[PointScores]:
        """Yield what w adds at each end, and with noise as the weight of each true start."""
        law, modes, readings = self._law, self._modes, self._law.readings
        if not law.noise:
            points, zones = readings.rule.nodes[law.ends], readings.zones[law.ends]
            ones = np.ones(len(zones))
            yield PointScores(np.arange(len(zones)), points, zones, np.zeros_like(ones), ones)
            return
        for duration, jumps, rows, states in self._batches():
            forward = modes.evolved(states, duration) * self._over_kernel[jumps, None]
            yield self._at_nodes(jumps, law.ends, forward @ modes.trial.T, readings.trial_values, 0)
            back, level = (
                modes.evolved(rows, duration, backwards=True),
                float(not self._over_left.any()),
            )
            yield self._at_nodes(
                jumps, law.starts, back @ modes.test.T, readings.test_values, level
            )

    def _at_nodes(
        self, jumps: slice, positions: Counts, fields: Array, basis: Array, level: float
    ) -> PointScores:
        """Return each node's share of its position, times its jump's field there less a level."""
        readings, rule = self._law.readings, self._law.readings.rule
        firsts, counts = rule.firsts[positions[jumps]], np.diff(rule.firsts)[positions[jumps]]
        row = np.repeat(np.arange(len(counts)), counts)
        node = np.arange(len(row)) + (firsts - counts.cumsum() + counts)[row]
        fields = np.pad(fields, ((0, 0), (0, 1)))
        values = np.einsum("nf,nf->n", fields[row[:, None], rule.unknowns[node]], basis[node])
        of_weight = readings.shares[node] * (values - level)
        return PointScores(
            row + jumps.start, rule.nodes[node], readings.zones[node], 0 * values, of_weight
        )

    @cached_property
    def _unknowns(self) -> tuple[Array, Counts]:
        """The place of each unknown, and the zone whose w the terms on edges have there."""
        space, cells = self._matrices.space, self._cells
        places, zones = np.empty((space.unknowns, len(self._centre))), np.empty(space.unknowns, int)
        places[space.cell_dofs] = cells.positions(space.element.basix_element.points) + self._centre
        zones[space.cell_dofs] = cells.zone[:, None]
        cell, facet = np.nonzero(cells.resistance == 0)  # a membrane goes by its other side
        inner = np.take_along_axis(space.cell_dofs[cell], space.facet_dofs(facet), axis=1)
        zones[inner] = cells.beyond[cell, facet, None]
        own = self._matrices.numbering.own_dofs
        return places[own], zones[own]

    def gradient(self, weights: Array) -> list[PointScores]:
        """Return the gradient of Σ weights·ln(p/S), without what ``at_positions`` gives.

        It includes the change of the basis. Its rows belong to no one jump.
        """
        law, modes, readings = self._law, self._modes, self._law.readings
        size, count = modes.trial.shape
        of_generator, of_start = np.zeros((2, count, count))
        of_total, of_trial = np.zeros(count), np.zeros((size, count))
        of_test = np.zeros((size, count))
        products: dict[float, Array] = {}
        for duration, jumps, rows, states in self._batches():
            rows = rows * weights[jumps, None]
            products[duration] = products.get(duration, 0) + rows.T @ states
            later = modes.evolved(states, duration) * weights[jumps, None]
            of_total -= self._over_left[jumps] @ later
            of_trial += readings.of_trial[law.ends[jumps]].T @ (
                later * self._over_kernel[jumps, None]
            )
            of_test += readings.of_test[law.starts[jumps]].T @ modes.evolved(rows, duration, True)
        for duration, product in products.items():
            of_generator += modes.change(product, duration, backwards=True)
            of_start += modes.evolved(product.T, duration, backwards=True).T
        # The projected K and M change by testᵀ δK trial and testᵀ δM trial.
        of_mass = -of_generator @ modes.generator.T - of_start
        by_stiffness, by_mass = modes.test @ of_generator, modes.test @ of_mass
        of_trial += np.outer(law.capacity, of_total) + modes.stiffness.T @ by_stiffness
        of_trial += modes.mass.T @ by_mass
        of_test += (
            modes.stiffness @ modes.trial @ of_generator.T + modes.mass @ modes.trial @ of_mass.T
        )
        stiffnesses, masses = modes.through_the_bases(of_trial, of_test)
        stiffnesses, masses = (
            [(by_stiffness, modes.trial), *stiffnesses],
            [(by_mass, modes.trial), *masses],
        )
        return self._on_terms(stiffnesses, masses, modes.trial @ of_total)

    def _on_terms(
        self, of_stiffness: list[Pair], of_mass: list[Pair], of_total: Array
    ) -> list[PointScores]:
        """Return the gradient at points, from those by K and by M, and that of ∫ w·of_total."""
        matrices, values = self._matrices, self._matrices.values
        table, dimension = matrices.table, len(self._centre)
        scales = np.ones((1, 1)) if matrices.scales is None else matrices.scales

        def in_cells(vectors: Array) -> Array:
            return np.pad(vectors, ((0, 1), (0, 0)))[matrices.numbering.by_copy]

        def products(test: Array, trial: Array) -> Array:
            """Return Σ v u for each pair of jets, as [cell][point][test][trial]."""
            blocks = (in_cells(test) @ in_cells(trial).swapaxes(-1, -2)).sum(axis=0) * scales[
                :, None
            ]
            return np.einsum("ipf,cfg,jpg->cpij", table, blocks, table, optimize=True)

        def tested(term: tuple, jets: Array) -> Array:
            own = Integrands(dimension, [term])
            return (own.matrix * jets[:, :, own.test, own.trial]).sum(axis=(2, 3))

        jets = np.sum([products(*pair) for pair in of_stiffness], axis=0)
        of_diffusivity, *others = (tested(term, jets) for term in values.terms)
        masses = np.sum([products(*pair) for pair in of_mass], axis=0)
        masses[..., 0, 0] += in_cells(of_total[:, None]).sum(axis=0)[..., 0] * scales @ table[0].T
        of_weight = (
            of_diffusivity + sum(others) + tested((weak_form.capacity, values.capacity), masses)
        )
        zones = np.repeat(self._cells.zone, table.shape[1])
        slopes = (np.ravel(each * matrices.rule.weights) for each in (of_diffusivity, of_weight))
        found = [
            PointScores(np.ones_like(zones), self._points.reshape(-1, dimension), zones, *slopes)
        ]
        if (edges := matrices.on_edges) is not None:
            halves = [(v * (edges @ u) + u * (edges.T @ v)) / 2 for v, u in of_stiffness]
            (places, zones), of_weight = self._unknowns, np.sum(halves, axis=(0, 2))
            found.append(PointScores(np.ones_like(zones), places, zones, 0 * of_weight, of_weight))
        return found

    def scores(
        self, functions: Callable[[Array], Array], of_diffusivity: Array, of_weight: Array
    ) -> Array:
        """Return [jump][function] without what ``at_positions`` gives, in the basis as it is.

        Each function changes ln D and ln w in each zone by these multiples of itself.
        """
        matrices, modes, values = self._matrices, self._modes, self._matrices.values
        shapes = functions(self._points.reshape(-1, len(self._centre)))
        zone, on_edges = self._cells.zone[:, None], matrices.on_edges
        if on_edges is not None:
            at_unknowns = functions(self._unknowns[0]) * of_weight[self._unknowns[1], None]
        batches = list(self._balanced())
        found = np.empty((shapes.shape[1], len(self._law.durations)))
        for number, shape in enumerate(shapes.T):
            weight = shape.reshape(values.capacity.shape) * of_weight[zone]
            factors = [weight + shape.reshape(weight.shape) * of_diffusivity[zone]]
            factors += [weight] * (len(values.terms) - 1)
            terms = [
                (f, (each.T * by.T).T) for (f, each), by in zip(values.terms, factors, strict=True)
            ]
            stiffness = matrices.assembled(terms)
            if on_edges is not None:
                half = sparse.diags_array(at_unknowns[:, number] / 2)
                stiffness = stiffness + half @ on_edges + on_edges @ half
            generator, mass, total = modes.test.T @ (stiffness @ modes.trial), None, None
            if of_weight.any():
                capacity = values.capacity * weight
                mass = matrices.assembled([(weak_form.capacity, capacity)]) @ modes.trial
                mass, total = modes.test.T @ mass, matrices.moments(capacity) @ modes.trial
                generator -= mass @ modes.generator
            last = None
            for duration, jumps, rows, states, lost in batches:
                if duration != last:
                    change, last = modes.change(generator, duration), duration
                    if mass is not None:
                        change -= modes.evolved(mass.T, duration).T
                    change = change.astype(np.float32)
                found[number, jumps] = np.einsum("jm,jm->j", rows @ change, states)
                if total is not None and self._over_left.any():
                    found[number, jumps] -= lost * (states @ modes.evolved(total, duration, True))
        return found.T

    def _balanced(self) -> Iterator[tuple[float, slice, Any, Any, Array]]:
        """Yield batches with states of unit size, whatever w is, and each one's factor over S.

        Single precision halves the time, and scores serve only to weigh errors.
        """
        for duration, jumps, rows, states in self._batches():
            sizes = np.maximum(np.abs(states).max(axis=1, keepdims=True), 1e-300)
            pair = (rows * sizes).astype(np.float32), (states / sizes).astype(np.float32)
            yield duration, jumps, *pair, self._over_left[jumps] * sizes[:, 0]
