"""Lay the states and stages of a case on one grid, with the same nodes at all times.

What is bound at a vertex must not mix between cells that release it at different rates, or that a
probe tells apart. So an immobile state has a node there for each *kind* of cell.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.image.cell_network import CellNetwork
from fpcloak.fem.image.cell_rates import CellRates
from fpcloak.fem.image.network import Network
from fpcloak.fem.image.slab import Slab
from fpcloak.fem.image.state_blocks import GridBlocks, StateOnAGrid
from fpcloak.fem.image.vertex_network import VertexNetwork
from fpcloak.model.case import Case
from fpcloak.model.changes.states_and_stages import RESET
from fpcloak.model.voxels.voxel_medium import VoxelMedium

# Cells of one kind differ by less than this in the logarithm of any rate, down to this part of the
# largest.
_SPREAD_OF_A_KIND, _LEAST_RATE = 0.25, 1e-9
# An odd number whose multiples mix the bits of a code.
_MIXER = np.uint32(0x9E3779B1)


class GridStates:
    """Grid states give the blocks of a case at any time, on a slab. Every method is collective."""

    def __init__(self, case: Case, slab: Slab) -> None:
        self.case, self.slab, self._timetable = case, slab, case.timetable
        self._rates = lru_cache(maxsize=2 * self._timetable.state_count)(self._sampled_rates)
        self._of_mobile = self._kinds_by_membrane()
        self._of_immobile = self._kinds_by_rate() if any(self._timetable.immobile) else None

    def blocks(self, on_vertices: bool, time: float = 0.0, stage: int | None = None) -> GridBlocks:
        """Return one scheme's blocks at a time, which is in the case's units."""
        states, built = [], dict[tuple[VoxelMedium, bool], Network]()
        for state, is_immobile in enumerate(self._timetable.immobile):
            variant = self._timetable.at(time, state, stage)
            if (key := (_voxels_of(variant), is_immobile)) not in built:
                built[key] = self._network(on_vertices, *key)
            states.append(StateOnAGrid(variant, built[key], *self._rates(time, state, stage)))
        return GridBlocks(states)

    def weighed(self, like: GridBlocks, time: float, stage: int) -> list[tuple[Network, Case]]:
        """Return each state's network and variant at a time, as far as reading u takes them."""
        variants = [self._timetable.at(time, n, stage) for n in range(len(like.networks))]
        return [
            (own.weighed_by(_medium_of(_voxels_of(variant), own.medium.is_immobile)), variant)
            for own, variant in zip(like.networks, variants, strict=True)
        ]

    def _network(self, on_vertices: bool, medium: VoxelMedium, is_immobile: bool) -> Network:
        slab = self.slab.of(_medium_of(medium, is_immobile))
        if not on_vertices:
            return CellNetwork(slab, self.case.sinks)
        kinds = self._of_immobile if is_immobile else self._of_mobile
        return VertexNetwork(slab, self.case.sinks, kinds)

    def _sampled_rates(
        self, time: float, state: int, stage: int | None
    ) -> tuple[dict[int, CellRates], CellRates | None]:
        """Return a state's rates to the others, and its rate of resetting."""
        case, names = self.case, self.case.state_names
        rates = {
            to: CellRates.of(f"state.{names[state]}.rates.{names[to]}", rate, case, self.slab)
            for to, rate in self._timetable.rates(time, state, stage).items()
        }
        reset = self._timetable.reset(time, state, stage)
        return rates, CellRates.of(RESET, reset, case, self.slab) if reset else None

    def _kinds_by_membrane(self) -> Any:
        """Return a code for each cell, which differs across every membrane of any variant."""
        kinds = np.ones(self.slab.active.shape, np.uint32)
        for medium in dict.fromkeys(map(_voxels_of, self._timetable.mobile_samples)):
            if medium.enclosure.any():
                kinds = _refined(kinds, medium.enclosure[self.slab.of(medium).phases])
        return kinds

    def _kinds_by_rate(self) -> Any:
        """Return a code for each cell, which also differs by label and by what binds and leaves."""
        kinds, immobile = self._of_mobile, self._timetable.immobile
        for time, state, stage in self._timetable.sample_keys:
            medium = _voxels_of(self._timetable.at(time, state, stage))
            phases, (rates, reset) = self.slab.of(medium).phases, self._rates(time, state, stage)
            kinds = _refined(kinds, medium.label[phases])
            if immobile[state]:
                given = [each.means for each in (*rates.values(), reset) if each]
                given.append(medium.decay[phases])
            else:
                given = [r.means * medium.weight[phases] for to, r in rates.items() if immobile[to]]
            for values in given:
                kinds = _refined(kinds, self._levels(values))
        return kinds

    def _levels(self, rates: Array) -> Any:
        """Return a whole number for each cell, which is the same for rates that are close."""
        largest = max(self.slab.comm.allgather(rates.max(initial=0, where=self.slab.active))) or 1
        levels = np.log(np.maximum(rates / largest / _LEAST_RATE, 1)) / _SPREAD_OF_A_KIND
        return (np.round(levels) + (rates > 0)).astype(np.uint32)


def has_even_rates(case: Case) -> bool:
    """Return whether every rate of switching and of resetting is the same everywhere."""
    timetable, keys = case.timetable, case.timetable.sample_keys
    rates = [
        rate for key in keys for rate in (*timetable.rates(*key).values(), timetable.reset(*key))
    ]
    return all(rate is None or rate.constant is not None for rate in rates)


def _voxels_of(variant: Case) -> VoxelMedium:
    assert variant.voxels
    return variant.voxels


def _medium_of(voxels: VoxelMedium, is_immobile: bool) -> VoxelMedium:
    return voxels.immobilised() if is_immobile else voxels.with_typical_weight()


def _refined(kinds: Any, numbers: Any) -> Any:
    """Return codes that are never 0, and differ where the kinds or the numbers do."""
    return (kinds + 2 * numbers.astype(np.uint32)) * _MIXER
