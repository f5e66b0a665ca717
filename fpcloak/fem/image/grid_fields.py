"""Evaluate the mean of the two schemes' fields, at any point and time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.image.cell_network import CellNetwork
from fpcloak.fem.image.combined import combined
from fpcloak.fem.image.evolved import EvolvedNetwork
from fpcloak.fem.image.grid_function import function_on_cells
from fpcloak.fem.image.network import GridBlock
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

# Picks from a network's evolution some blocks, whose fields add up.
type Reading = Callable[[EvolvedNetwork], list[GridBlock]]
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
    def is_timed(self) -> bool:
        return self.scaled.case.changes_in_time

    @property
    def gauges(self) -> list[EvolvedNetwork]:
        """Return of each pair the scheme from which the errors that both share are estimated."""
        return [pair[0 if self.is_timed else 1] for pair in self.pairs]

    @property
    def earliest(self) -> float:
        return max(scheme.evolution.earliest for scheme in self.draining)

    @cached_property
    def mean(self) -> Evolution:
        """Return the mean of the two schemes, over all pores."""
        evolutions = [scheme.evolution for pair in self.pairs for scheme in pair]
        mean = combined(evolutions, [0.5] * len(evolutions))
        return mean if self.is_timed else replace(mean, earliest=self.earliest)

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

    def density(self, points: Array, time: float, state: int | None = None) -> Array:
        """Return P at these points at one time, of one state or of all."""
        moment = scaled_time(self.scaled, time, self.earliest)[0]
        return self._at_points(points, at_time(moment, state)) * self._density_unit

    def steady(self, points: Array, state: int | None = None) -> Array:
        """Return ∫P dt at points that particles leave, and the final P if fed or sealed in."""
        return self._at_points(points, self._steady(state)) * self._density_unit

    def _steady(self, state: int | None = None) -> Reading:
        if reason := self.why_not_steady:
            raise InputError(f"There is no steady state, since {reason}. Ask for a time instead.")
        return lambda scheme: _of_state(scheme.steady(), state)

    @property
    def why_not_steady(self) -> str | None:
        reasons = [scheme.why_not_steady for scheme in self.draining]
        return next(filter(None, reasons), None)

    @property
    def has_steady_current(self) -> bool:
        """Return whether the steady state is that of one medium, and not a sum over stages."""
        return not self.is_timed or (self.scaled.case.is_fed and not self.why_not_steady)

    def current(self, points: Array, time: float | None, state: int | None = None) -> Array:
        """Return J [point][axis] at one time, or in the steady state.

        The mixed elements give its values on the faces, and both schemes its mean in a cell.
        """
        if time is None:
            reading = self._steady(state)
            if not self.has_steady_current:
                raise InputError(
                    "On an image's grid, the current of a medium that changes in time is not "
                    "summed over all time. Give a time."
                )
        else:
            reading = at_time(scaled_time(self.scaled, time, self.earliest)[0], state)
        mine, own, offsets = self._located(points)
        values = np.zeros(points.shape)
        for axis, on_faces, conducts, of_vertices in self._currents(reading):
            ends, are_open = (np.array([end[own] for end in each]) for each in (on_faces, conducts))
            # A face that reflects keeps its 0.
            shares = are_open / np.maximum(are_open.sum(axis=0), 1)
            low, high = ends + shares * (of_vertices[own] - ends.mean(axis=0))
            values[mine, axis] += (low + high) / 2 + (high - low) * offsets[:, axis]
        return self.slab.total(values) * self._current_units

    def _currents(
        self, reading: Reading, axes: Sequence[int] = ()
    ) -> Iterator[tuple[int, Array, Flags, Array]]:
        """Yield for each block that moves, and each axis, the mixed elements' J on the faces.

        That is followed by which of those conduct, and by the trilinear elements' mean J in cells.
        """
        for (cells, u, variant, *_), (vertices, other, *_) in self._by_both(reading):
            assert isinstance(cells, CellNetwork) and isinstance(vertices, VertexNetwork)
            concentrations = by_hole(cells.medium, variant.scaled_concentration)
            for axis in () if cells.medium.is_immobile else axes or range(self.dimension):
                on_faces = cells.currents(u, axis, concentrations)
                yield axis, *on_faces, vertices.mean_current(other, axis)

    def exit_time(self, points: Array, state: int | None = None) -> Array:
        """Return the mean exit time from each point, or NaN where a particle may never leave."""
        if self.is_timed:
            raise InputError(
                "A medium that changes in time has no field of exit times, since those depend on "
                "when a particle starts. Put a point source there, and read mean_arrival_time."
            )
        found = self._at_points(points, self.exit_times(state, np.nan_to_num))
        leaves = self._at_points(points, self.exit_times(state, np.isfinite))
        return np.where(leaves > 0.5, found * self.scaled.case.box.time_scale, np.nan)

    def exit_times(self, state: int | None, changed: Callable[[Array], Any]) -> Reading:
        """Return the reading of the exit times from a state, or from the source's, ``changed``."""
        case = self.scaled.case
        state = (case.timetable.start_state if case.states else 0) if state is None else state

        def reading(scheme: EvolvedNetwork) -> list[GridBlock]:
            block = scheme.exit_times()[state]
            return [block._replace(u=changed(block.u).astype(float))]

        return reading

    @property
    def _density_unit(self) -> float:
        box = self.scaled.case.box
        return box.length_scale**-box.volume_dimension

    @property
    def _current_units(self) -> float:
        box = self.scaled.case.box
        return box.length_scale ** (1 - box.volume_dimension) / box.time_scale

    @property
    def volumes(self) -> Array | float:
        """Return the true volume of each cell."""
        return self.slab.volume * self.slab.volume_factors()

    def _by_both(self, reading: Reading) -> Iterator[tuple[GridBlock, GridBlock]]:
        """Yield each block of a reading by the mixed elements, with that by the trilinear ones."""
        for by_cells, by_vertices in self.pairs:
            yield from zip(reading(by_cells), reading(by_vertices), strict=True)

    def by_scheme(self, reading: Reading) -> Array:
        """Return the mean of a reading in each cell, as [scheme][x][y][z]."""
        means = np.zeros((2, *self.slab.phases.shape))
        for pair in self.pairs:
            for total, scheme in zip(means, pair, strict=True):
                for block in reading(scheme):
                    network = block.network
                    total += network.cell_means(block.u) * block.factors[network.slab.phases]
        return means

    def _at_corners(self, reading: Reading, cells: tuple[Counts, ...]) -> Array:
        """Return a reading at the corners of some cells, as [corner][cell].

        The trilinear elements give its slopes, and both schemes its mean.
        """
        values = np.zeros((2**self.dimension, len(cells[0])))
        for block in (block for pair in self.pairs for each in pair for block in reading(each)):
            network, factors = block.network, block.factors[block.network.slab.phases[cells]]
            if isinstance(network, VertexNetwork):
                own = np.array([network.at_corner(block.u, c)[cells] for c in self.slab.corners])
                values += (own - own.mean(axis=0) / 2) * factors
            else:
                values += network.cell_means(block.u)[cells] / 2 * factors
        return values

    def _within_cells(self, reading: Reading, cells: tuple[Counts, ...], offsets: Array) -> Array:
        shapes = [shape_function(corner, offsets) for corner in self.slab.corners]
        return (self._at_corners(reading, cells) * shapes).sum(axis=0)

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

    def _at_points(self, points: Array, reading: Reading) -> Array:
        """Return a reading at points of the case, in the solvers' units."""
        (mine, own, offsets), values = self._located(points), np.zeros(len(points))
        values[mine] = self._within_cells(reading, own, offsets)
        return self.slab.total(values)

    def sampled(self) -> GridField | None:
        """Return the cells' mean fields at the output times on rank 0, and None on the others."""
        slab, case, times = self.slab, self.scaled.case, self.scaled.times
        filled = slab.gathered(slab.medium.filled[slab.phases])

        def by_point(values: Array, units: Array | float) -> Any:
            with np.errstate(over="ignore"):
                gathered = slab.gathered((values * units).astype(np.float32))
            return None if gathered is None else gathered[filled]

        def means(reading: Reading, units: Array | float = self._density_unit) -> Any:
            return by_point(self.by_scheme(reading).mean(axis=0), units)

        def mean_current(reading: Reading, axis: int) -> Any:
            parts = self._currents(reading, [axis])
            total = sum((on_faces.mean(axis=0) + other) / 2 for _, on_faces, _, other in parts)
            return by_point(total + np.zeros(slab.phases.shape), self._current_units)

        states = range(len(case.states))
        by_time = [[means(at_time(t, state)) for state in (None, *states)] for t in times]
        steady, exit_time = None if self.why_not_steady else means(self._steady()), None
        if not self.is_timed:
            leaves = self.exit_times(None, np.isfinite)
            units = np.where(self.by_scheme(leaves)[0] > 0.5, case.box.time_scale, np.nan)
            exit_time = means(self.exit_times(None, np.nan_to_num), units)
        # Where nothing enters or leaves, the steady state has no current but that of switches.
        is_closed = not (case.is_fed or (case.sinks and self.draining[0].evolution.initial_mass))
        is_early = is_closed or not self.has_steady_current
        flowing = at_time(times[0]) if is_early else self._steady()
        current = [mean_current(flowing, axis) for axis in range(self.dimension)]
        if filled is None:
            return None
        density = np.array(by_time).swapaxes(0, 1)
        return GridField(
            case.box.bounds,
            filled,
            density[0],
            exit_time,
            case.times,
            steady,
            np.column_stack(current),
            case.times[0] if is_early else None,
            density[1:] if states else None,
        )

    def occupancy(self) -> Occupancy:
        """Return where the particles are, from points drawn in proportion to the cells' masses."""
        slab, scaled = self.slab, self.scaled
        times, states = scaled.times[compared_stages(scaled.case)], range(len(scaled.case.states))
        readings = [at_time(time, state) for state in (None, *states) for time in times]
        count = len(readings)
        if not self.is_timed:  # or else the particles do not count their time
            readings += [lambda scheme, k=k: scheme.time_integrals[k] for k in range(2)]
        shares, totals = np.zeros(slab.phases.shape), []
        for number, reading in enumerate(readings):
            masses = self.by_scheme(reading).mean(axis=0) * self.volumes
            totals.append(max(slab.total(masses.sum()), 1e-300))
            # A density that is nearly gone hardly counts, but one that a reservoir builds up does.
            least = 0.01 * (number < count and not scaled.case.is_fed)
            shares = np.maximum(shares, np.abs(masses) / max(totals[-1], least))
        cells, offsets, stands_for, replicate = _drawn(slab, shares)
        rows = np.array([self._within_cells(reading, cells, offsets) for reading in readings])
        indices = np.column_stack([layers[k] for layers, k in zip(slab.layers, cells, strict=True)])
        points = (indices - slab.medium.padding + 0.5 + offsets) * slab.spacing - scaled.half_sides
        rows *= slab.volume * scaled.case.box.volume_factor(points) * stands_for
        integrals = np.array(totals[count:])
        rows[count:] /= integrals[:, None]
        parts = slab.comm.gather((points, rows.T, replicate)) or [(points, rows.T, replicate)]
        points, rows, replicate = map(np.concatenate, zip(*parts, strict=True))
        density = PointMasses(points, rows.T, replicate)
        return on_root(slab.comm, lambda: Occupancy.of(scaled.case, density, integrals))

    def to_dolfinx(self, time: float) -> Any:
        """Return P at one time as a DOLFINx ``Function`` on the grid's cells."""
        moment, slab = scaled_time(self.scaled, time, self.earliest)[0], self.slab
        filled = slab.medium.filled[slab.phases]
        density = self._at_corners(at_time(moment), np.nonzero(filled)) * self._density_unit
        return function_on_cells(slab, slab.indices(filled), density.T)


def at_time(time: float, state: int | None = None) -> Reading:
    """Return the reading of P at a time [L²/D0], of one state or of all."""
    return lambda scheme: _of_state(scheme.at(time), state)


def _of_state(blocks: list[GridBlock], state: int | None) -> list[GridBlock]:
    return [block for block in blocks if state in (None, block.state)]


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
