"""Join a case's linear systems to the pixels of a movie, on a mesh or on an image's grid.

A *compartment* is a part of the medium that membranes enclose, so u is continuous within each.
Pixels are numbered as in ``pixel_integrals``.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.fem.algebra.in_time.schedule import Schedule
from fpcloak.fem.algebra.system import LinearSystem
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.image.network_system import NetworkSystem
from fpcloak.fem.repeated.discretisation import Discretisation, FixedGrid
from fpcloak.fem.repeated.first_states import moving_share, state_shares
from fpcloak.fem.repeated.pixel_blocks import (
    Factor,
    GridPixelBlock,
    MeshBlock,
    PixelBlock,
    RestingMeshBlock,
)
from fpcloak.fem.repeated.pixel_integrals import Borders, basis_integrals, overlaps, padded_shape
from fpcloak.model.case import Case

# Where nearly all is bound, the level of u is that of this share that moves.
_LEAST_MOVING = 1e-6


class PixelSystem(ABC):
    """A pixel system reads the masses in pixels from the u of a ``system``, and loads it by pixel.

    ``integrals`` [pixel][coefficient] turns the coefficients of its ``blocks`` into masses. The
    answer is the sum over all of a case's systems, times their ``share``. If the case changes in
    time, the system is that of one moment in its ``schedule``.
    """

    share = 1.0
    is_first_scheme = True
    schedule: Schedule | None = None

    def __init__(
        self, system: LinearSystem, case: Case, integrals: sparse.csr_array, borders: Borders
    ) -> None:
        self.system, self.case, self.integrals, self.borders = system, case, integrals, borders
        self._immobile = (False,) if case.is_static else case.timetable.immobile
        self.blocks = self._blocks()
        self._moving = self.blocks[self._immobile.index(False)][0]

    @abstractmethod
    def _blocks(self) -> list[tuple[PixelBlock, slice]]:
        """Return the block of each state, with the place of its unknowns."""

    @abstractmethod
    def _points(self) -> Array:
        """Return the positions of the blocks' points, in the case's units."""

    def moment_at(self, time: float) -> Any:
        """Return a time [L²/D0] and a span with the system of this time, or None for this one."""
        if not self.schedule:
            return None
        time %= self.schedule.period or np.inf
        span = next(span for span in self.schedule.spans() if span.end > time)
        return time if span.is_driven else span.start, span

    @contextmanager
    def at(self, moment: Any) -> Iterator[Self]:
        """Give the pixel system of a time and a span of the schedule, if there is one."""
        if not self.schedule:
            yield self
            return
        with self.schedule.system_at(*moment) as system:
            yield type(self)(system, self.case, self.integrals, self.borders)

    def masses(self, u: Array) -> Array:
        """Return the mass of all states in each pixel."""
        return self.integrals @ self._coefficients(u, self._unscaled)

    def reading(self, weights: Array) -> Array:
        """Return the vector whose product with u sums its ``masses``, with weights by pixel."""
        return self._tested(weights @ self.integrals, self._unscaled)

    def load(self, levels: Array | dict[int, Array]) -> Array:
        """Return the load of a u that has one level in each pixel, or there by compartment.

        That is the u of the first state that moves. The others are as ``state_shares`` says.
        """
        if not isinstance(levels, dict):
            return self._tested(levels @ self.integrals, self._factors)
        weights = np.zeros(len(self._compartments))
        for number in self.capacities:
            weights += levels[number] @ self.integrals * (self._compartments == number)
        return self._tested(weights, self._factors)

    def loaded(self, z: Array) -> Array:
        """Return the product of z with the ``load`` of a unit level in each pixel."""
        return self.integrals @ self._coefficients(z, self._factors)

    @cached_property
    def capacities(self) -> dict[int, Array]:
        """The mass in each pixel at the level 1, by compartment."""
        unit = self._coefficients(np.ones(len(self.system.free)), self._factors)
        numbers = np.unique(self._compartments).tolist()
        return {n: self.integrals @ (unit * (self._compartments == n)) for n in numbers}

    def unresolved(self, load: Array, masses: Array, times: Array) -> Iterator[Array]:
        """Yield for each time what is left in each pixel of the ``masses`` that a load misses.

        Diffusion soon removes detail that is too fine for the cells, but an immobile state keeps
        it until its particles leave. Without such a state nothing is yielded.
        """
        if not any(self._immobile):
            return
        resting = np.concatenate([np.arange(own.start, own.stop) for own in self._resting])
        left = np.zeros(len(self.system.free))
        left[resting] = 1
        held, whole = self.loaded(left), self.loaded(np.ones(len(left)))
        resolved = self.masses(load * _ratio(left, self.system.capacities[0]))
        missed = _ratio(np.nan_to_num(_ratio(held, whole) * masses - resolved), held)
        for exposure in self._exposures(times):
            left[resting] = np.exp(-exposure)
            yield missed * self.loaded(left)

    @property
    def _resting(self) -> list[slice]:
        pairs = zip(self.blocks, self._immobile, strict=True)
        return [own for (_, own), is_immobile in pairs if is_immobile]

    def _exposures(self, times: Array) -> Iterator[Array]:
        """Yield for each time the integral of the rate at which each immobile unknown empties."""
        unit, rates = self.case.box.time_scale, dict[Any, Array]()
        starts = [span.start / unit for span in self.case.timetable.spans(times[-1] * unit)]
        exposure = np.zeros(1)
        for start, end in pairwise(np.union1d(starts, times)):
            if (moment := self.moment_at((start + end) / 2)) not in rates:
                with self.at(moment) as then:
                    rates[moment] = then._leaving_rates()
            exposure = exposure + (end - start) * rates[moment]
            yield from [exposure] * int(np.count_nonzero(times == end))

    def _leaving_rates(self) -> Array:
        """Return the rate at which each immobile unknown empties. Its K and M are diagonal."""
        rates = []
        for own in self._resting:
            in_state = np.zeros(len(self.system.free))
            in_state[own] = 1
            flux = self.system.stiffness_times(in_state)
            rates.append(_ratio(flux[own], self.system.capacities[0][own]))
        return np.concatenate(rates)

    @cached_property
    def _compartments(self) -> Counts:
        return self._moving.compartments()

    @property
    def _unscaled(self) -> list[Factor]:
        return [1.0] * len(self.blocks)

    @cached_property
    def _factors(self) -> list[Factor]:
        """The u of each state at the points, for the level 1."""
        if len(self.blocks) == 1:
            return self._unscaled
        shares = state_shares(self.case, self._points())
        shares /= np.maximum(moving_share(self.case, shares), _LEAST_MOVING)
        weights = self._moving.weights
        return [
            _ratio(share.reshape(weights.shape) * weights, block.weights)
            for share, (block, _) in zip(shares, self.blocks, strict=True)
        ]

    def _coefficients(self, u: Array, factors: list[Factor]) -> Array:
        pairs = zip(self.blocks, factors, strict=True)
        return np.sum([block.coefficients(u[own], f) for (block, own), f in pairs], axis=0)

    def _tested(self, weights: Array, factors: list[Factor]) -> Array:
        load = np.empty(len(self.system.free))
        for (block, own), factor in zip(self.blocks, factors, strict=True):
            load[own] = block.tested(weights, factor)
        return load


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(above.shape), where=below > 0)


class _OnAMesh(PixelSystem):
    system: Any

    def _blocks(self) -> list[tuple[PixelBlock, slice]]:
        if isinstance(self.system, Operators):
            return [(MeshBlock(self.system), slice(None))]
        return [
            (MeshBlock(each.operators) if each.operators else RestingMeshBlock(each.sites), own)
            for each, own in zip(self.system.blocks, self.system.slices, strict=True)
        ]

    def _points(self) -> Array:
        return self.case.box.to_case(
            self.system.layout.sites.positions[: self._moving.weights.size]
        )

    def masses(self, u: Array) -> Array:
        """Return the masses in the pixels, with what is immobile at a point or a line source."""
        masses, first = super().masses(u), self._moving.weights.size
        if any(self._immobile) and len(places := self.system.layout.sites.positions[first:]):
            by_state = zip(self.system.masses(u), self._immobile, strict=True)
            at_rest = sum(own[first:] for own, is_immobile in by_state if is_immobile)
            indices = tuple(map(np.searchsorted, self.borders, places.T))
            np.add.at(masses, np.ravel_multi_index(indices, padded_shape(self.borders)), at_rest)
        return masses


class _OnAGrid(PixelSystem):
    """The two schemes count equally."""

    system: Any
    share = 0.5

    def _blocks(self) -> list[tuple[PixelBlock, slice]]:
        self.is_first_scheme = not self.system.network.has_nodes_on_faces
        if isinstance(self.system, NetworkSystem):
            return [(GridPixelBlock(self.system.network), slice(None))]
        blocks = self.system.blocks
        return list(zip(map(GridPixelBlock, blocks.networks), blocks.slices, strict=True))

    def _points(self) -> Array:
        slab, box = self.system.network.slab, self.case.box
        return box.bounds[0] + box.sides * (slab.indices(slab.active) + 0.5) / slab.counts


class Pixelation:
    """A pixelation gives the pixel systems of cases on a ``fixed`` mesh or grid.

    The ``borders`` of the pixels are in the case's units. It keeps their integrals for as long as
    the cells stay where they are.
    """

    def __init__(self, fixed: Discretisation, borders: Borders) -> None:
        self.fixed, self.borders = fixed, borders
        self._kept: tuple[Array, Any] = np.empty(0), None

    @contextmanager
    def systems(self, case: Case) -> Iterator[list[PixelSystem]]:
        """Give a case's pixel systems: one on a mesh, and on a grid one or two for each scheme."""
        pairs = zip(self.borders, case.box.middle, strict=True)
        borders = [(along - middle) / case.box.length_scale for along, middle in pairs]
        with self.fixed.systems(case) as found:
            parts: list[PixelSystem] = []
            for system, schedule in found:
                if isinstance(self.fixed, FixedGrid):
                    shares = _shares_of_cells(case, self.borders, system.network.slab)
                    parts.append(_OnAGrid(system, case, shares, borders))
                else:
                    parts.append(_OnAMesh(system, case, self._integrals(system, borders), borders))
                parts[-1].schedule = schedule
            yield parts

    def _integrals(self, system: Any, borders: Borders) -> sparse.csr_array:
        places = np.concatenate([system.domain.cells.corners.ravel(), *borders])
        if not np.array_equal(places, self._kept[0]):
            self._kept = places, basis_integrals(system.space, borders)
        return self._kept[1]


def _shares_of_cells(case: Case, borders: Borders, slab: Any) -> sparse.csr_array:
    """Return the share of each active cell that lies in each pixel, as [pixel][cell]."""
    each = zip(*case.box.bounds, slab.counts, strict=True)
    of_cells = [np.linspace(low, high, count + 1) for low, high, count in each]
    active = np.ravel_multi_index(tuple(slab.indices(slab.active).T), tuple(slab.counts))
    return overlaps(borders, of_cells, case.box.radial_power)[:, active]
