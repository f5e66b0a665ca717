"""Discretise an image by Raviart and Thomas's mixed elements, with vertex quadrature.

That leaves one unknown in each cell, and is the usual finite-volume scheme. Its flux is conserved
exactly and dissipates too much, so by Thomson's principle its conductance is a lower bound.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.fem.image.network import Exits, Links, Network
from fpcloak.fem.image.slab import Slab
from fpcloak.model.voxels.voxel_source import Deposit


class CellNetwork(Network):
    """This network has one node at the centre of each active cell."""

    def __init__(self, slab: Slab, sinks: Sequence[str]) -> None:
        super().__init__(slab, sinks, slab.active)
        self._numbers = np.where(slab.active, self._first_numbers, np.int32(-1))
        self._add_volumes(self._numbers[slab.active], slab.phases[slab.active], self._volumes())
        self._connect()

    def _volumes(self) -> Array | float:
        return self.slab.revolved(self.slab.volume, self.slab.active)

    def pieces(self, of_cells: Array, slopes: Array | None = None) -> Iterator[tuple[Any, Array]]:
        yield self._numbers[self.slab.active], of_cells[self.slab.active] * self._volumes()

    def at_nodes(self, of_cells: Any) -> Any:
        return of_cells[self.slab.active]

    def _faces(self, axis: int, step: int) -> tuple[Array, Any]:
        """Return the conductance from each cell's centre to the next, and that cell's phase.

        It lacks the volume factor.
        """
        slab, medium = self.slab, self.medium
        half_cell = np.zeros(medium.phase_count)
        half_cell[medium.filled] = slab.spacing[axis] / 2 / medium.conductivity[medium.filled]

        def conductance(here: Any, beyond: Any) -> Array:
            resistance = half_cell[here] + medium.face_resistance(here, beyond) + half_cell[beyond]
            return slab.volume / slab.spacing[axis] / resistance

        beyond = slab.shifted(slab.phases, axis, step)
        return medium.tabulated(conductance)(slab.phases, beyond) * slab.active, beyond

    def links(self) -> Iterator[Links]:
        for axis, step in product(range(self.slab.dimension), (-1, 1)):
            conductances, beyond = self._faces(axis, step)
            conductances *= self.slab.volume_factors(0.5 + step / 2 * (axis == 0))
            others = self.slab.shifted(self._numbers, axis, step)
            span, conducts = step * self.slab.spacing[axis], conductances > 0
            linked, drained = conducts & (others >= 0), conducts & (others < 0)
            yield Links(self._numbers[linked], others[linked], conductances[linked], axis, span)
            exits = self._to_holes(drained, beyond)
            yield Links(self._numbers[drained], None, conductances[drained], axis, span / 2, exits)

    def _to_holes(self, marked: Flags, beyond: Any) -> Exits:
        origin = (0,) * self.slab.dimension
        return self._exits(marked, origin, self.slab.phases[marked], beyond[marked])

    def load(self, deposit: Deposit) -> tuple[Array, Array]:
        """Return the mass that a deposit gives each node, and what each outlet takes of it at once.

        Mass between two centres is shared out by the resistance on the way to each.
        """
        slab, medium = self.slab, self.medium
        masses, offset = slab.deposited(deposit)
        shared_out, at_once = masses.copy(), np.zeros(self.outlets.shape[0])
        for axis in np.flatnonzero(offset * (not medium.is_immobile)).tolist():
            step = 1 if offset[axis] > 0 else -1
            conductances, beyond = self._faces(axis, step)
            resistivity = 1 / np.where(medium.filled, medium.conductivity, 1)
            from_centre = abs(offset[axis]) * slab.spacing[axis] ** 2 / slab.volume * resistivity
            passed = masses * conductances * from_centre[slab.phases]
            shared_out += slab.shifted(passed, axis, -step) - passed
            drained = (passed > 0) & ~medium.filled[beyond]
            at_once += self.by_outlet(self._to_holes(drained, beyond), passed[drained])
        return shared_out[slab.active], at_once

    def cell_means(self, u: Array) -> Array:
        return self._at(self._numbers, u)

    def integrals(self, means: Array, moments: Array) -> Array:
        return self.capacity * means

    def currents(self, u: Array, axis: int, concentrations: Array) -> tuple[Array, Flags]:
        """Return J along an axis on each cell's low and high face, and which of those conduct.

        Both are [end][x][y][z]. The ``concentrations`` of the holes are by phase.
        """
        slab, means = self.slab, self.cell_means(u)
        weights = np.where(self.medium.filled, self.medium.weight, 1)
        currents, conducts = np.empty((2, *means.shape)), np.empty((2, *means.shape), dtype=bool)
        for end, step in enumerate((-1, 1)):
            conductances, beyond = self._faces(axis, step)
            drops = means - slab.shifted(means, axis, step)
            if concentrations.any():
                drops -= concentrations[beyond] / weights[slab.phases]
            currents[end] = conductances * drops * (step * slab.spacing[axis] / slab.volume)
            conducts[end] = conductances > 0
        return currents, conducts

    def fluxes(self, u: Array, driven_axis: int) -> Iterator[Array]:
        """Yield each component of −J in the cells, for u plus a unit gradient along an axis."""
        slab, means = self.slab, self.cell_means(u)
        for axis, length in enumerate(slab.spacing):
            flux = np.zeros(means.shape)
            for step in (-1, 1):
                conductances, beyond = self._faces(axis, step)
                reach = np.where(self.medium.filled, length, length / 2)[beyond]
                rise = step * (slab.shifted(means, axis, step) - means)
                flux += conductances * (rise + reach * (axis == driven_axis))
            yield flux * length / slab.volume / 2
