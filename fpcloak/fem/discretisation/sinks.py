"""Read the flux into each sink from a solution.

The residual of the weak form at an absorbing unknown is ∫ flux·v ds, and at a reactive edge that
is ∫ κP v ds. Solving for the flux with the wall's mass matrix conserves mass exactly, and
converges much faster than ∇u does.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.meshed_medium import EdgeTerms, MeshedMedium
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.discretisation.wall_traces import Wall
from fpcloak.model.terms import DECAY


class Sinks:
    """The sinks turn residuals into a *flux*, and a flux into totals and the arrival density Π.

    A flux has ``size`` entries: its density at each wall's unknowns, or else a sink's total. In 2D
    each wall has its own, so that a large one cannot spill into a tiny one; a corner's residual is
    all but 0 and is split evenly. In 3D that would be too rough along an edge, so one continuous
    flux covers all absorbing walls. It can, because it vanishes on both sides.
    """

    def __init__(
        self, space: Space, medium: MeshedMedium, edges: EdgeTerms, decay: Array | None
    ) -> None:
        """Find the unknowns of each sink, and number the flux's entries. Collective.

        ``decay`` is ∫ kP for each basis function, as [cell][function].
        """
        self.space, self.case = space, space.domain.scaled.case
        self.names, self.walls = self.case.sinks, {}
        cells, has_decay = space.domain.cells, self.case.decays
        boundaries = self.names[: len(self.names) - has_decay]
        touched: dict[str, Counts] = {}
        for name in boundaries:
            facets = medium.facets_on(cells, name)
            is_extended = name in self.case.box.walls and self.case.box.dimension > 1
            if is_extended and len((wall := Wall(space, name, facets)).dofs):
                self.walls[name], touched[name] = wall, wall.dofs
            else:
                touched[name] = self._dofs_on(*facets)
        if has_decay:  # it needs one entry, as a hole does
            touched[DECAY] = np.zeros(1, dtype=np.int64)
        absorbing = {n: self._dofs_on(*medium.absorbing_facets_on(cells, n)) for n in boundaries}
        listed = _joined(absorbing.values())
        self.dofs, position, sharers = np.unique(listed, return_inverse=True, return_counts=True)
        self._touched, (self._slots, self.size) = touched, self._numbered(touched, absorbing)
        slots = _joined(
            self._slots[name][np.searchsorted(touched[name], dofs)]
            for name, dofs in absorbing.items()
        )
        shape = (self.size, len(self.dofs))
        self._share = sparse.csr_array((1 / sharers[position], (slots, position)), shape)
        reacting = any(space.domain.comm.allgather(any(term.sink for term in edges.facets)))
        reacting |= decay is not None
        self._reaction = self._reaction_matrix(edges, decay) if reacting else None
        self._weigh()

    @property
    def drain(self) -> bool:
        """Return whether anything absorbs, reacts or decays."""
        return bool(len(self.dofs)) or self._reaction is not None

    def _dofs_on(self, cells: Counts, opposite: Counts) -> Counts:
        space = self.space
        mine = np.take_along_axis(space.cell_dofs[cells], space.facet_dofs(opposite), axis=1)
        return np.unique(np.concatenate(space.domain.comm.allgather(space.global_numbers(mine))))

    def _numbered(
        self, touched: dict[str, Counts], absorbing: dict[str, Counts]
    ) -> tuple[dict[str, Counts], int]:
        """Return the flux entry that each unknown of each sink feeds, and the number of entries."""
        solid = self.case.box.dimension == 3
        joined = [name for name in self.walls if solid and len(absorbing[name])]
        shared = np.unique(_joined(touched[name] for name in joined))
        slots, size = {name: np.searchsorted(shared, touched[name]) for name in joined}, len(shared)
        for name in (name for name in self.names if name not in joined):
            count, is_wall = len(touched[name]), name in self.walls
            slots[name] = size + np.arange(count) * is_wall
            size += count if is_wall else min(count, 1)
        return slots, size

    def _slots_of(self, name: str, cells: Counts | slice) -> Counts:
        """Return the entry of a sink's flux that each basis function feeds, as [cell][function].

        A function that is not on the sink gets an arbitrary entry.
        """
        dofs, numbers = self._touched[name], self.space.global_numbers(self.space.cell_dofs[cells])
        return self._slots[name][np.searchsorted(dofs, numbers).clip(max=len(dofs) - 1)]

    def worth(self, goal: Array, name: str, cells: Counts | slice) -> Array:
        """Return what unit mass taken by a sink adds to goal·flux, as a field [cell][function]."""
        return (self._mass.solve(goal) if self._mass else goal)[self._slots_of(name, cells)]

    def _reaction_matrix(self, edges: EdgeTerms, decay: Array | None) -> sparse.csr_array:
        """Return the matrix from the local unknowns and ghosts to ∫ κP v ds and ∫ kP here."""
        space, parts = self.space, [np.empty((3, 0))]
        if decay is not None:
            in_one_row = np.broadcast_arrays(decay, self._slots[DECAY][0], space.cell_dofs)
            parts.append(np.reshape(in_one_row, (3, -1)))
        for term in edges.facets:
            if term.sink is None:
                continue
            local, rows = space.cell_dofs[term.cells], self._slots_of(term.sink, term.cells)
            entries = term.blocks * (1 if edges.scales is None else edges.scales[term.cells, None])
            parts.append(
                np.reshape(np.broadcast_arrays(entries, rows[..., None], local[:, None]), (3, -1))
            )
        entries, *indices = np.hstack(parts)
        shape = (self.size, space.index_map.size_local + space.index_map.num_ghosts)
        return sparse.csr_array((entries, np.array(indices, dtype=np.int64)), shape)

    def _weigh(self) -> None:
        """Tabulate each sink's integral of a flux, and factorise the walls' mass matrix."""
        self._integrals, entries = np.zeros((len(self.names), self.size)), []
        for row, name in enumerate(self.names):
            slots = self._slots[name]
            if name in self.walls:
                self._integrals[row, slots] = self.walls[name].integrals()
                values, rows, columns = self.walls[name].mass_entries()
                entries.append((values, slots[rows], slots[columns]))
            else:  # a hole has one entry, which is its total
                self._integrals[row, slots] = 1
                entries.append((np.ones(len(slots[:1])), slots[:1], slots[:1]))
        self._mass = None
        if self.walls:  # otherwise it is the identity
            values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
            self._mass = splu(sparse.csc_array((values, (rows, columns)), (self.size, self.size)))

    def flux(self, residual: Array, u: Array) -> Array:
        """Return the flux into the sinks, from a solution u and its residual at ``dofs``.

        Collective.
        """
        tested = self._share @ residual
        if self._reaction is not None:
            tested += self.space.domain.total(self._reaction @ self.space.with_ghosts(u))
        return self._mass.solve(tested) if self._mass else tested

    def supplied(self, edges: EdgeTerms) -> Array:
        """Return the flux κc that reservoirs with a transfer coefficient supply. Collective."""
        tested = np.zeros(self.size)
        for term in edges.facets:
            if term.sink is not None and term.supply is not None:
                np.add.at(tested, self._slots_of(term.sink, term.cells), term.supply)
        tested = self.space.domain.total(tested)
        return self._mass.solve(tested) if self._mass else tested

    def adjoint(self, goal: Array) -> tuple[Array, Array]:
        """Return the z at ``dofs`` and the r for which  goal·flux = z·residual + r·u.

        Collective.
        """
        tested = self._mass.solve(goal) if self._mass else goal
        ghosted = np.zeros(0) if self._reaction is None else tested @ self._reaction
        return tested @ self._share, self.space.accumulate(np.arange(len(ghosted)), ghosted)

    @cached_property
    def reaction_rates(self) -> Array:
        """Return the vector r for which r·u is the rate of loss to decay and reactions.

        Collective.
        """
        ghosted = np.zeros(0) if self._reaction is None else self._reaction.sum(axis=0)
        return self.space.accumulate(np.arange(len(ghosted)), ghosted)

    def totals(self, flux: Array) -> Array:
        """Return the integral of a flux […][entry] over each sink, as […][sink]."""
        return flux @ self._integrals.T

    @cached_property
    def _bin_means(self) -> sparse.csr_array:
        bottom, bins = self.walls["bottom"], self.case.bins
        values, rows, columns = bottom.bin_entries(bins)
        shape = (bins ** len(bottom.along), self.size)
        return sparse.csr_array(
            (bottom.area * values, (rows, self._slots["bottom"][columns])), shape
        )

    def arrival(self, flux: Array) -> Array:
        """Return the bin means of Π for a flux, as [time][bin].

        In 3D bins run over x and then z.
        """
        if "bottom" not in self.walls:
            return np.zeros((len(flux), math.prod(self.case.arrival_shape)))
        means = (self._bin_means @ flux.T).T
        if self.case.box.dimension == 2:
            return means
        # In 3D the bins' quadrature ignores the facets, so give them the wall's exact total.
        total = self.totals(flux)[:, self.names.index("bottom")]
        return means + (total - means.mean(axis=1))[:, None]

    def combination(self, of_sinks: Array, of_bins: Array) -> Array:
        """Return the goal for which goal·flux is this weighted sum of totals and Π's bins."""
        has_bins = "bottom" in self.walls and of_bins.any()
        return of_sinks @ self._integrals + (of_bins @ self._bin_means if has_bins else 0)

    def arrival_along_x(self, flux: Array, x: Array) -> Array:
        """Return Π [time][x] at these x, as its mean over z in 3D."""
        if "bottom" not in self.walls:
            return np.zeros((len(flux), len(x)))
        bottom = self.walls["bottom"]
        values, rows, columns = bottom.entries_along_x(x)
        entries = bottom.area * values, (rows, self._slots["bottom"][columns])
        return (sparse.csr_array(entries, (len(x), self.size)) @ flux.T).T

    def arrival_at(self, flux: Array, points: Array) -> Array:
        """Return Π for one flux, at points [point][axis along the bottom wall]."""
        if "bottom" not in self.walls or not len(points):
            return np.zeros(len(points))
        bottom = self.walls["bottom"]
        values, columns = bottom.basis_at(points)
        return bottom.area * (values * flux[self._slots["bottom"][columns]]).sum(axis=1)


class CommonSinks(Sinks):
    """These are the sinks of all variants of a case, which only read a flux.

    That flux has each sink's total, and then its density at the bottom wall's unknowns.
    """

    def __init__(self, space: Space, medium: MeshedMedium) -> None:
        self.space, self.case = space, medium.scaled.case
        self.names, self.walls, self._slots = self.case.sinks, {}, {}
        self.size = len(self.names)
        if "bottom" in self.names and "bottom" in self.case.box.walls:
            wall = Wall(space, "bottom", medium.facets_on(space.domain.cells, "bottom"))
            if len(wall.dofs):
                self.walls["bottom"] = wall
                self._slots["bottom"] = self.size + np.arange(len(wall.dofs))
                self.size += len(wall.dofs)
        self._integrals = np.eye(len(self.names), self.size)

    @property
    def drain(self) -> bool:
        return bool(self.names)

    def outflow_of(self, own: Sinks, outflow: Array) -> Array:
        """Return an outflow into a variant's ``own`` sinks in this layout, with the trap last."""
        common = np.r_[np.zeros(self.size), outflow[-1]]
        common[[self.names.index(name) for name in own.names]] = own.totals(outflow[:-1])
        if "bottom" in own.walls:
            ours, theirs = (s._slots["bottom"][s.walls["bottom"].columns] for s in (self, own))
            common[ours] = outflow[theirs]
        return common


def _joined(parts: Iterable[Counts]) -> Counts:
    return np.concatenate([np.empty(0, np.int64), *parts])
