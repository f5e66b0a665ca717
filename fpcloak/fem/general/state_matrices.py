"""Assemble the matrices of all states on a mesh, with the same unknowns at every time.

A mobile state has the unknowns of the space that is cut along every membrane of any variant. Where
its own variant has none, a strong link joins the two sides. An immobile state has one at each site.
"""

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.dispersion.time_steps import Instant
from fpcloak.fem.dispersion.unknowns import PlacedUnknowns
from fpcloak.fem.states.system import StateSystem
from fpcloak.fem.states.systems import CaseSystems

# A link across a cut is K's diagonal there, times the first over the tolerance. Its resistance then
# uses less than the second part of the tolerance. A stronger one would add to the rounding.
_STRONG_LINK, _SHARE_OF_LINKS = 10.0, 0.01

# Values, and their global rows and columns. The three broadcast against each other.
type Entries = tuple[Array, Counts, Counts]


class StateMatrices:
    """This gives K and M of a case's ``systems`` as sparse rows. Every method is collective.

    ``error`` is the relative one that the strong links so far may cause.
    """

    def __init__(self, systems: CaseSystems) -> None:
        self._space, self._sites, case = systems.space, systems.sites, systems.case
        self._tolerance, self.error = case.fem.tolerance or 0.0, 0.0
        space, immobile = systems.space, case.timetable.immobile
        self._volumes = self._sites.split(self._sites.volumes)[0]
        sizes = [self._volumes.size if stays else space.own_size for stays in immobile]
        ends = np.cumsum([0, *sizes]).tolist()
        self._slices = [slice(*ends[state : state + 2]) for state in range(len(sizes))]
        of_nodes = self._node_positions()
        positions = [self._sites.positions if stays else of_nodes for stays in immobile]
        volumes, shares = np.zeros(ends[-1]), np.ones(space.cell_dofs.shape) / space.element.dim
        volumes[self._slices[case.timetable.start_state]] = space.accumulate(
            space.cell_dofs, self._volumes.sum(axis=1, keepdims=True) * shares
        )
        self.unknowns = PlacedUnknowns(case.box, np.vstack(positions), volumes, space.comm)
        # For each state the global numbers as [cell][function], or as [cell][site].
        self._numbers = []
        for own, stays in zip(self._slices, immobile, strict=True):
            numbers = np.arange(own.start, own.stop) + self.unknowns.start
            in_cells = numbers.reshape(self._volumes.shape) if stays else space.cell_values(numbers)
            self._numbers.append(in_cells.astype(np.int64))

    def _node_positions(self) -> Array:
        """Return the position [L] of each of this rank's nodes, on any side of a periodic wall."""
        space, scaled = self._space, self._space.domain.scaled
        nodes = space.domain.cells.positions(space.element.basix_element.points) + scaled.centre
        widths = np.ptp(nodes, axis=1).max(axis=0, initial=0) / (2 * scaled.half_sides)
        if space.total(int((widths[list(scaled.case.box.periodic_axes)] >= 0.5).any())):
            raise InputError(
                "A cell of the mesh spans half of the periodic box, which transport with states or "
                "a period cannot follow. Lower fem.mesh_size, or refine fem.mesh."
            )
        positions = np.zeros((space.cell_dofs.max(initial=-1) + 1, scaled.dimension))
        positions[space.cell_dofs] = nodes
        return positions[: space.own_size]

    def in_cells(self, vector: Array, state: int) -> Array:
        """Return a mobile state's part of a vector, as [cell][function]."""
        return self._space.cell_values(vector[self._slices[state]])

    def instant(self, system: StateSystem) -> Instant:
        """Return the matrices of one of the systems."""
        operators = [block.operators for block in system.blocks]
        stiffness = [self._moves(each, n) for n, each in enumerate(operators) if each]
        for (start, end), rate in system.switching.rates.items():
            rates = self._sites.split(rate)[0]
            stiffness.append(self._transfer(operators, start, start, rates))
            stiffness.append(self._transfer(operators, start, end, -rates))
        ones = np.ones(self._volumes.shape)
        mass = [self._transfer(operators, state, state, ones) for state in range(len(operators))]
        return Instant(self._own_rows(stiffness), self._own_rows(mass))

    def _transfer(
        self, operators: list[Operators | None], start: int, end: int, rates: Array
    ) -> Entries:
        """Return the entries that move mass between two states, at rates [cell][site]."""
        rows, columns, basis = self._numbers[end], self._numbers[start], self._sites.basis
        if (moving := operators[start]) is None:
            fluxes = rates * self._volumes
            if operators[end] is None:
                return fluxes, rows, columns
            return basis.T * fluxes[:, None], rows[..., None], columns[:, None]
        scales = np.broadcast_to(moving.scales, columns.shape)[:, None]
        fluxes = (rates * moving.values.capacity * self._sites.rule.weights)[..., None] * basis
        tested = fluxes if operators[end] is None else basis.T @ fluxes
        return tested * scales, rows[..., None], columns[:, None]

    def _moves(self, operators: Operators, state: int) -> Entries:
        """Return a mobile state's own K, and the links that stand in for what its space joins."""
        own_space, comm = operators.space, self._space.comm
        mine = own_space.global_numbers(own_space.cell_dofs).ravel(), self._numbers[state].ravel()
        theirs, ours = map(np.concatenate, zip(*comm.allgather(mine), strict=True))
        chosen = np.zeros(own_space.unknowns, np.int64)  # one of our numbers for each of its own
        chosen[theirs] = ours
        starts, columns, values = operators.stiffness.getValuesCSR()
        rows = np.arange(own_space.start, own_space.stop).repeat(np.diff(starts))
        is_left = (ours != chosen[theirs]) & (theirs >= own_space.start) & (theirs < own_space.stop)
        one, first = np.unique(ours[is_left], return_index=True)
        joined = theirs[is_left][first]
        other, diagonal = chosen[joined], operators.jump_rates()[joined - own_space.start]
        link = _STRONG_LINK / self._tolerance * diagonal
        if own_space.unknowns < self._space.unknowns:
            self.error = _SHARE_OF_LINKS * self._tolerance
        return (
            np.r_[values, link, link, -link, -link],
            np.r_[chosen[rows], one, other, one, other],
            np.r_[chosen[columns], one, other, other, one],
        )

    def _own_rows(self, parts: list[Entries]) -> sparse.csr_array:
        """Return this rank's rows of the sum of all ranks' entries."""
        unknowns, comm = self.unknowns, self._space.comm
        whole = sparse.csr_array((unknowns.count,) * 2)
        for part in parts:
            values, *places = (each.ravel() for each in np.broadcast_arrays(*part))
            whole += sparse.csr_array((values, [n.astype(np.int32) for n in places]), whole.shape)
        if comm.size == 1:
            return whole
        first, *others = comm.alltoall([whole[own] for own in comm.allgather(unknowns.own)])
        return sum(others, first)
