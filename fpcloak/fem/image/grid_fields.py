"""Evaluate the mean of the two schemes' fields, at any point and time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.image.cell_network import CellNetwork
from fpcloak.fem.image.combined import combined
from fpcloak.fem.image.evolved import EvolvedNetwork
from fpcloak.fem.image.grid_function import function_on_cells
from fpcloak.fem.image.slab import Slab
from fpcloak.fem.image.vertex_network import VertexNetwork, shape_function
from fpcloak.fem.readout.queries import scaled_points, scaled_time
from fpcloak.model.answers.grid_field import GridField
from fpcloak.model.answers.occupancy import Occupancy, PointMasses, compared_stages
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.voxels.reservoirs import by_hole
from fpcloak.runtime.mpi import on_root

_REPLICATES, _POINTS = 8, 30_000
# What the penalty and rounding may leave.
LEAST_ERROR = 1e-6

# Picks one u from a network's evolution.
type State = Callable[[EvolvedNetwork], Array]
# The same pores by mixed elements, and by trilinear ones.
type Pair = tuple[EvolvedNetwork, EvolvedNetwork]


@dataclass(frozen=True, eq=False)
class GridFields:
    """Grid fields evaluate Π and P on an image, in the case's units. Every method is collective.

    ``sealed`` is for the pores without a sink that the source reaches, if there are any.
    """

    scaled: ScaledCase
    draining: Pair
    sealed: Pair | None = None

    @property
    def pairs(self) -> list[Pair]:
        """Return the two schemes' networks for the pores that drain, and for any sealed ones."""
        return [self.draining, *filter(None, [self.sealed])]

    @property
    def slab(self) -> Slab:
        return self.draining[0].network.slab

    @property
    def dimension(self) -> int:
        return self.scaled.dimension

    @property
    def earliest(self) -> float:
        return max(scheme.evolution.earliest for scheme in self.draining)

    @cached_property
    def mean(self) -> Evolution:
        """Return the mean of the two schemes, over all pores."""
        evolutions = [scheme.evolution for pair in self.pairs for scheme in pair]
        return replace(combined(evolutions, [0.5] * len(evolutions)), earliest=self.earliest)

    @cached_property
    def gap(self) -> Evolution:
        """Return the trilinear elements less the mixed ones, over all pores."""
        evolutions = [scheme.evolution for pair in self.pairs for scheme in pair]
        return combined(evolutions, [-1.0, 1.0] * len(self.pairs))

    @property
    def rounding(self) -> float:
        """Return the relative error that the penalty and rounding may leave."""
        return LEAST_ERROR + self.mean.rounding

    def on_bottom(self, times: Array) -> Array:
        """Return Π on the cells' faces on the bottom wall, as [scheme][time][x][z]."""
        network = self.draining[0].network
        faces, shape = slice(len(network.sinks), None), network.wall_shape
        taken = np.array([scheme.evolution.outflow(times)[:, faces] for scheme in self.draining])
        return taken.reshape(2, len(times), *shape) * np.prod(shape)

    def arrival(self, points: Array, time: float) -> Array:
        """Return Π at points of the bottom wall, at one time."""
        box, moment = self.scaled.case.box, scaled_time(self.scaled, time, self.earliest)
        places = scaled_points(box, np.insert(points, 1, box.bounds[0, 1], axis=1))
        faces = np.delete(self._cells_at(places), 1, axis=1)
        return self.on_bottom(moment).mean(axis=0)[0][tuple(faces.T)]

    def density(self, points: Array, time: float) -> Array:
        """Return P at these points, at one time."""
        moment = scaled_time(self.scaled, time, self.earliest)[0]
        return self._at_points(points, lambda scheme: scheme.u(moment), self._density_units)

    def steady(self, points: Array) -> Array:
        """Return ∫P dt at points that particles leave, and the final P if fed or sealed in."""
        return self._at_points(points, self.steady_state, self._density_units)

    def current(self, points: Array, time: float | None) -> Array:
        """Return J [point][axis] at one time, or in the steady state.

        The mixed elements give its values on the faces, and both schemes its mean in a cell.
        """
        state: State = self.steady_state
        if time is not None:
            state = next(self._at(scaled_time(self.scaled, time, self.earliest)))
        mine, own, offsets = self._located(points)
        values = np.zeros(points.shape)
        for axis, (on_faces, conducts, of_vertices) in enumerate(self._currents(state)):
            ends, are_open = (np.array([end[own] for end in each]) for each in (on_faces, conducts))
            # A face that reflects keeps its 0.
            shares = are_open / np.maximum(are_open.sum(axis=0), 1)
            low, high = ends + shares * (of_vertices[own] - ends.mean(axis=0))
            values[mine, axis] = (low + high) / 2 + (high - low) * offsets[:, axis]
        return self.slab.total(values) * self._current_units

    def _currents(self, state: State) -> Iterator[tuple[Array, Flags, Array]]:
        """Yield for each axis the mixed elements' J on the faces, and which of those conduct.

        They are followed by the trilinear elements' mean J in each cell.
        """
        concentrations = by_hole(self.slab.medium, self.scaled.case.scaled_concentration)
        for axis in range(self.dimension):
            parts = []
            for by_cells, by_vertices in self.pairs:
                cells, vertices = by_cells.network, by_vertices.network
                assert isinstance(cells, CellNetwork) and isinstance(vertices, VertexNetwork)
                on_faces = cells.currents(state(by_cells), axis, concentrations)
                parts.append((*on_faces, vertices.mean_current(state(by_vertices), axis)))
            currents, conducts, means = (reduce(np.add, each) for each in zip(*parts, strict=True))
            yield currents, conducts, means

    def exit_time(self, points: Array) -> Array:
        """Return the mean exit time from each point, or NaN where no sink can be reached."""
        found = self._at_points(points, self._exit_times, self._time_units)
        draining = self._at_points(points, lambda m: 1.0 * np.isfinite(m.evolution.exit_times), 1.0)
        return np.where(draining > 0.5, found, np.nan)

    def steady_state(self, scheme: EvolvedNetwork) -> Array:
        """Return ∫u dt for a network that drains, and the final u for a sealed or a fed one."""
        return scheme.evolution.steady(self.scaled.case.box.time_scale)

    @staticmethod
    def _exit_times(scheme: EvolvedNetwork) -> Array:
        return np.nan_to_num(scheme.evolution.exit_times)

    @property
    def weights(self) -> Array:
        """Return the weight w = P/u of each cell, relative to the largest of any phase."""
        return self.slab.medium.weight[self.slab.phases]

    @property
    def _density_units(self) -> Array:
        box = self.scaled.case.box
        return self.weights / box.length_scale**box.volume_dimension

    @property
    def _current_units(self) -> float:
        box = self.scaled.case.box
        return box.length_scale ** (1 - box.volume_dimension) / box.time_scale

    @property
    def capacities(self) -> Array:
        """Return the mass in each cell where u is 1."""
        return self.weights * (self.slab.volume * self.slab.volume_factors())

    @property
    def _time_units(self) -> float:
        return self.scaled.case.box.time_scale

    def by_scheme(self, state: State) -> Array:
        """Return the mean of a state's u in each cell, as [scheme][x][y][z]."""
        means = np.zeros((2, *self.slab.phases.shape))
        for pair in self.pairs:
            for total, scheme in zip(means, pair, strict=True):
                total += scheme.network.cell_means(state(scheme))
        return means

    def _at_corners(self, state: State, cells: tuple[Counts, ...]) -> Array:
        """Return a state's u at the corners of some cells, as [corner][cell].

        The trilinear elements give its slopes, and both schemes its mean.
        """
        values = np.zeros((2**self.dimension, len(cells[0])))
        for by_cells, by_vertices in self.pairs:
            network, u = by_vertices.network, state(by_vertices)
            assert isinstance(network, VertexNetwork)
            own = np.array([network.at_corner(u, corner)[cells] for corner in self.slab.corners])
            centres = by_cells.network.cell_means(state(by_cells))[cells]
            values += own + (centres - own.mean(axis=0)) / 2
        return values

    def _within_cells(self, state: State, cells: tuple[Counts, ...], offsets: Array) -> Array:
        shapes = [shape_function(corner, offsets) for corner in self.slab.corners]
        return (self._at_corners(state, cells) * shapes).sum(axis=0)

    def _cells_at(self, points: Array) -> Counts:
        """Return the index [point][axis] of each point's cell, counted from the box's corner.

        A point on the edge of a hole counts as in the medium.
        """
        slab, chosen = self.slab, points.copy()
        for nudge in product((1e-9, -1e-9), repeat=self.dimension):
            nudged = np.clip(points + nudge, *np.outer([-1, 1], self.scaled.half_sides - 1e-9))
            is_filled = slab.medium.filled[slab.medium.zone_at(nudged)]
            chosen[is_filled] = nudged[is_filled]
        cells = np.floor((chosen + self.scaled.half_sides) / slab.spacing).astype(np.int64)
        return np.clip(cells, 0, slab.counts - 1)

    def _located(self, points: Array) -> tuple[Flags, tuple[Counts, ...], Array]:
        """Return which points of the case are in this rank's slab.

        They are followed by the cells of those, and their offsets [cells] from the centres.
        """
        slab, places = self.slab, scaled_points(self.scaled.case.box, points)
        cells = self._cells_at(places)
        offsets = (places + self.scaled.half_sides) / slab.spacing - cells - 0.5
        cells += slab.medium.padding - [layers[0] for layers in slab.layers]
        mine = ((cells >= 0) & (cells < slab.phases.shape)).all(axis=1)
        return mine, tuple(cells[mine].T), offsets[mine]

    def _at_points(self, points: Array, state: State, units: Array | float) -> Array:
        """Return a state's u at points of the case, times the ``units`` of their cells."""
        (mine, own, offsets), values = self._located(points), np.zeros(len(points))
        factors = np.broadcast_to(units, self.slab.phases.shape)[own]
        values[mine] = self._within_cells(state, own, offsets) * factors
        return self.slab.total(values)

    def sampled(self) -> GridField | None:
        """Return the cells' mean fields at the output times on rank 0, and None on the others."""
        slab, case = self.slab, self.scaled.case
        filled = slab.gathered(slab.medium.filled[slab.phases])

        def by_point(values: Array, units: Array | float) -> Any:
            with np.errstate(over="ignore"):
                gathered = slab.gathered((values * units).astype(np.float32))
            return None if gathered is None else gathered[filled]

        def means(state: State, units: Array | float) -> Any:
            return by_point(self.by_scheme(state).mean(axis=0), units)

        density = [means(state, self._density_units) for state in self._at(self.scaled.times)]
        steady = means(self.steady_state, self._density_units)
        exit_time = means(self._exit_times, np.where(slab.active, self._time_units, np.nan))
        is_closed = not (case.is_fed or self.draining[0].evolution.initial_mass)
        flowing = next(self._at(self.scaled.times)) if is_closed else self.steady_state
        current = [
            by_point((on_faces.mean(axis=0) + of_vertices) / 2, self._current_units)
            for on_faces, _, of_vertices in self._currents(flowing)
        ]
        if filled is None:
            return None
        fields = np.array(density), exit_time, case.times, steady, np.column_stack(current)
        return GridField(case.box.bounds, filled, *fields, case.times[0] if is_closed else None)

    @staticmethod
    def _at(times: Array) -> Iterator[State]:
        return (lambda scheme, time=time: scheme.u(time) for time in times)

    def occupancy(self) -> Occupancy:
        """Return where the particles are, from points drawn in proportion to the cells' masses."""
        slab, scaled = self.slab, self.scaled
        states = list(self._at(scaled.times[compared_stages(scaled.case)]))
        states += [lambda scheme: scheme.time_integrals[0], lambda scheme: scheme.time_integrals[1]]
        cell_volumes, shares, totals = self.capacities, np.zeros(slab.phases.shape), []
        for number, state in enumerate(states):
            masses = self.by_scheme(state).mean(axis=0) * cell_volumes
            totals.append(max(slab.total(masses.sum()), 1e-300))
            # A density that is nearly gone hardly counts, but one that a reservoir builds up does.
            least = 0.01 * (number < len(states) - 2 and not scaled.case.is_fed)
            shares = np.maximum(shares, np.abs(masses) / max(totals[-1], least))
        cells, offsets, stands_for, replicate = _drawn(slab, shares)
        rows = np.array([self._within_cells(state, cells, offsets) for state in states])
        indices = np.column_stack([layers[k] for layers, k in zip(slab.layers, cells, strict=True)])
        points = (indices - slab.medium.padding + 0.5 + offsets) * slab.spacing - scaled.half_sides
        rows *= (
            self.weights[cells] * slab.volume * scaled.case.box.volume_factor(points) * stands_for
        )
        rows[-2:] /= np.array(totals[-2:])[:, None]
        parts = slab.comm.gather((points, rows.T, replicate)) or [(points, rows.T, replicate)]
        points, rows, replicate = map(np.concatenate, zip(*parts, strict=True))
        density, integrals = PointMasses(points, rows.T, replicate), np.array(totals[-2:])
        return on_root(slab.comm, lambda: Occupancy.of(scaled.case, density, integrals))

    def to_dolfinx(self, time: float) -> Any:
        """Return P at one time as a DOLFINx ``Function`` on the grid's cells."""
        moment, slab = scaled_time(self.scaled, time, self.earliest)[0], self.slab
        filled = slab.medium.filled[slab.phases]
        u = self._at_corners(lambda scheme: scheme.u(moment), np.nonzero(filled))
        return function_on_cells(slab, slab.indices(filled), (u * self._density_units[filled]).T)


def _drawn(slab: Slab, shares: Array) -> tuple[tuple[Counts, ...], Array, Array, Counts]:
    """Draw points in proportion to the cells' ``shares``, by systematic sampling.

    Return their cells, their offsets in those, how many cells each stands for, and its replicate.
    """
    ends, random = np.cumsum(shares), np.random.default_rng(slab.comm.rank)
    count = int(np.ceil(_POINTS * ends[-1] / max(slab.total(ends[-1]), 1e-300)))
    evenly = (np.arange(count) + random.random((_REPLICATES, count))) / max(count, 1)
    chosen = np.searchsorted(ends, evenly.ravel() * ends[-1])
    offsets = random.random((len(chosen), slab.dimension)) - 0.5
    stands_for = ends[-1] / (shares.flat[chosen] * count)
    replicate = np.repeat(np.arange(_REPLICATES), count)
    return np.unravel_index(chosen, shares.shape), offsets, stands_for, replicate
