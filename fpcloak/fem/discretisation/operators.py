"""Build the linear system of a medium on a mesh, in which u is held on what absorbs."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError
from fpcloak.fem.algebra.linear_solvers import Solver
from fpcloak.fem.algebra.solver_choice import MeshUnknowns
from fpcloak.fem.algebra.system import NO_POCKET, LinearSystem, TimeScales
from fpcloak.fem.discretisation.assembly import assembled, integration
from fpcloak.fem.discretisation.elements import Quadrature
from fpcloak.fem.discretisation.locate import locate
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.probe_rows import probe_rows
from fpcloak.fem.discretisation.profiles import CellReading, Profile, ProfilePart
from fpcloak.fem.discretisation.reservoir_terms import held_values, supplies
from fpcloak.fem.discretisation.sinks import Sinks
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.fem.discretisation.wall_traces import Wall
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.runtime.mpi import together

# In 1D a check of the Krylov space costs more than the directions that it might save.
_LEAST_DIRECTIONS_IN_1D = 12


class MeshSystem(MeshUnknowns, LinearSystem):
    """A mesh system is a linear system on a mesh, of one medium or of several states.

    Its outflow is a flux as its ``sinks`` hold it, and then the trap's total.
    """

    domain: MeshDomain
    sinks: Sinks
    forms: Quadrature

    @property
    @abstractmethod
    def mobile_parts(self) -> list[tuple["Operators", slice]]:
        """The operators of each state that moves, and where its unknowns lie in a vector."""

    @property
    @abstractmethod
    def reading(self) -> CellReading:
        """What turns its vectors into fields in the cells, which outlives its matrices."""

    @abstractmethod
    def influences(self, of_sinks: Array, of_bins: Array) -> tuple[Array, Array]:
        """Return the z and r for which a weighted sum of totals and bins is z·residual + r·u."""

    @abstractmethod
    def close(self) -> None:
        """Free the matrices."""

    def caveats(self) -> tuple[str, ...]:
        """Return warnings about results that this system lacks."""
        return ()

    def totals(self, outflow: Array) -> Array:
        return self.sinks.totals(outflow[..., :-1])

    def trapped(self, outflow: Array) -> Array:
        return outflow[..., -1]

    def largest_change(self, outflow: Array) -> float:
        changes = self.sinks.arrival(outflow[:, :-1]), self.totals(outflow), self.trapped(outflow)
        return max(float(np.abs(change).max(initial=0)) for change in changes)


class _ReadingOfOne(NamedTuple):
    space: Space
    medium: MeshedMedium
    scales: Array | float

    @property
    def source_positions(self) -> Array:
        return np.empty((0, self.space.domain.scaled.dimension))

    def profile(self, u: Array) -> Profile:
        return Profile((ProfilePart(0, self.medium, self.space.cell_values(u) * self.scales),))

    def in_cells(self, z: Array) -> Array:
        return self.space.cell_values(z)[None]


class Operators(MeshSystem):
    """The operators are the linear system of one medium on one space.

    Building them is collective, and so is every method.
    """

    def __init__(self, space: Space, medium: MeshedMedium, is_whole: bool = True) -> None:
        """Assemble a medium. Unless it ``is_whole``, it is a variant without load and probes."""
        self.space, self.medium, self.domain = space, medium, space.domain
        self.spaces = [space]
        self.comm, self.start, cells = self.domain.comm, space.start, self.domain.cells
        with together(self.domain.comm):
            self.forms = integration(medium.scaled.case, space.degree)
            self.values = medium.pulled_back(cells, self.forms.points)
            edges = medium.edge_terms(space)
        self.edges, self.membranes = edges, medium.membrane_terms(space, edges.scales)
        self.scales = 1.0 if edges.scales is None else edges.scales
        self.stiffness, self.mass = assembled(space, self.forms, self.values, edges)
        if self.membranes:
            self._add_coupling(self.membranes.matrix(space))
        self._in, self._out = self.mass.createVecs()
        self._handles = [self.stiffness, self.mass, self._in, self._out]
        decay = None if self.values.decay is None else self.by_cell(self.values.decay, self.scales)
        self.sinks, self.trap_dofs = Sinks(space, medium, edges, decay), medium.trap_dofs(space)
        self.fixed = np.concatenate([self.sinks.dofs, self.trap_dofs])
        self.free = 1 - space.spread(self.fixed, np.ones(len(self.fixed)))
        # Their products with u are the mass in the box and in the core.
        parts = self.values.capacity, self.values.capacity * medium.in_core(cells)[:, None]
        self.capacities = np.array([self._moments(part, self.scales) for part in parts])
        self.pockets, self.pocket_count = self._pockets()
        self.load = self._load() if is_whole else 0 * self.free
        self.outflow_size = self.sinks.size + 1
        if medium.scaled.case.is_fed:
            self.held = held_values(space, medium, self.values, self.scales)
            self.source = supplies(space, edges) - self.stiffness_times(self.held)
            self.supplied_outflow = self.outflow(np.zeros_like(self.held), self.held)
            self.supplied_outflow[:-1] -= self.sinks.supplied(edges)
        if is_whole:
            self.probes = probe_rows(space, medium, self.forms, self.values.capacity, self.scales)
        self._describe()

    def _describe(self) -> None:
        """Tell the evolution what it needs to know of the medium and the case."""
        medium, scaled = self.medium, self.domain.scaled
        self.time_scales = TimeScales(earliest_time(scaled), scaled.times[-1], scaled.slow_rate)
        self.is_symmetric, self.is_steep = medium.self_adjoint, medium.is_steep
        self.has_barrier, self.has_exit_times = medium.has_barrier, not medium.trap.is_temporary
        self.allow_rounding(scaled.case.fem.tolerance or 0.0)
        if scaled.case.is_radial:
            self.allowed_rounding = math.inf
        self.may_relax = scaled.dimension == 3
        self.least_directions = _LEAST_DIRECTIONS_IN_1D if scaled.dimension == 1 else 0
        # A radial medium marks no pockets, even if nothing leaves its box.
        if not (self.sinks.drain or len(self.trap_dofs) or self.pocket_count):
            self.is_sealed, self.pocket_count, self.pockets = True, 1, np.zeros_like(self.pockets)

    def _add_coupling(self, coupling: PETSc.Mat) -> None:
        """Add the membranes' coupling to K, and destroy it.

        M gets the same entries as zeros, so that it can be added to K in place.
        """
        self.stiffness.axpy(1, coupling, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        coupling.zeroEntries()
        self.mass.axpy(1, coupling, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        coupling.destroy()

    def by_cell(self, density: Array, scales: Array | float = 1.0) -> Array:
        """Return ∫ density·v as [cell][function], from the density at the quadrature points."""
        return (density * self.forms.weights) @ self.space.basis(self.forms.points) * scales

    def _moments(self, density: Array, scales: Array | float = 1.0) -> Array:
        return self.space.accumulate(self.space.cell_dofs, self.by_cell(density, scales))

    def _pockets(self) -> tuple[Counts, int]:
        """Return the pocket of each unknown, and the number of pockets."""
        by_cell = self.medium.pockets(self.domain.cells)
        count = 1 + max(self.domain.comm.allgather(int(by_cell.max(initial=NO_POCKET))))
        if not count:
            return np.full(len(self.free), NO_POCKET), 0
        return np.rint(self.space.averaged(by_cell[:, None])).astype(int), count

    def _load(self) -> Array:
        """Return the source tested with each basis function, scaled to its part of the mass."""
        space, scaled, cells = self.space, self.domain.scaled, self.domain.cells
        box, name, position = scaled.case.box, scaled.case.source_wall, scaled.source_position
        is_on_axis = box.has_axis and name == "left"  # which has no area
        if is_on_axis and scaled.dimension == 1:
            position = -scaled.half_sides
        if position is not None:
            _, cell, reference = locate(self.domain, position[None])
            load = space.accumulate(space.cell_dofs[cell], space.basis(reference))
        elif (
            name
            and scaled.dimension > 1
            and (is_on_axis or not (box.symmetry or scaled.has_solids))
        ):
            wall = Wall(space, name, self.medium.facets_on(cells, name))
            load = space.spread(wall.dofs, wall.integrals())
        elif name := name or scaled.case.source.curve:
            load = self.medium.curve_load(space, name)
        else:
            points, capacity = self.forms.points, self.values.capacity
            load = self._moments(self.medium.start_density(cells, points, capacity))
        total = self.domain.total(load.sum(keepdims=True))
        if not total[0] > 0:
            raise ComputationError("The mesh has no cell at the source. Move the source a little.")
        return load / total * scaled.start_mass

    def stiffness_times(self, u: Array, transposed: bool = False) -> Array:
        return self.apply(self.stiffness, u, transposed)

    def mass_times(self, u: Array, transposed: bool = False) -> Array:
        return self.apply(self.mass, u, transposed)

    def jump_rates(self) -> Array:
        return np.abs(self.stiffness.getDiagonal(self._out).array) * self.free

    def loss_rates(self) -> Array:
        return self.sinks.reaction_rates

    def norm_weights(self) -> Array:
        """Return M's diagonal, times w if that spans many decades. Then ∫ w u² is a norm of P."""
        masses, space = np.abs(self.mass.getDiagonal(self._out).array), self.space
        if not self.is_steep:
            return masses
        weights = self.medium.weights(self.domain.cells, space.element.basix_element.points)[0]
        return masses * space.averaged(weights)

    def interpolated(self, other: Space, vectors: Array) -> Array:
        return self.space.interpolated(other, vectors)

    def solver(
        self,
        shift: float,
        held: Array | None = None,
        diagonal: Array | None = None,
        factorise: bool = False,
        like: Solver | None = None,
    ) -> Solver:
        matrix = self.shifted(shift)
        if held is not None:
            matrix.zeroRowsColumns((np.flatnonzero(held) + self.start).astype(PETSc.IntType))
        if diagonal is not None:
            self._in.array[:] = diagonal
            matrix.setDiagonal(self._in, PETSc.InsertMode.ADD_VALUES)
        return Solver(matrix, self, factorise=factorise, like=like)

    def shifted(self, shift: float) -> PETSc.Mat:
        """Return K + shift·M, with the identity in the rows and columns of what absorbs."""
        matrix = self.stiffness.copy()
        matrix.axpy(shift, self.mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.zeroRowsColumns(self.own_fixed)
        return matrix

    def in_scipy(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return K and M as SciPy arrays. This works on one rank only."""
        stiffness, mass = (
            sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.size)
            for matrix in (self.stiffness, self.mass)
        )
        return stiffness, mass

    @property
    def own_fixed(self) -> Counts:
        """Return the global numbers of this rank's unknowns that are held at 0."""
        return (np.flatnonzero(self.free == 0) + self.space.start).astype(PETSc.IntType)

    def apply(self, matrix: PETSc.Mat, vector: Array, transposed: bool = False) -> Array:
        """Return the product of a matrix, or of its transpose, with a vector."""
        self._in.array[:] = vector
        (matrix.multTranspose if transposed else matrix.mult)(self._in, self._out)
        return self._out.array.copy()

    def outflow(self, residual: Array, u: Array) -> Array:
        """Return the outflow of a u that leaves this residual at the absorbing unknowns."""
        leaving, count = self.pick(self.fixed, residual), len(self.sinks.dofs)
        return np.concatenate([self.sinks.flux(leaving[:count], u), [leaving[count:].sum()]])

    def steady_outflow(self, load: Array, u: Array) -> Array:
        return self.outflow(load - self.apply(self._absorbing_rows, u), u)

    @cached_property
    def _absorbing_rows(self) -> PETSc.Mat:
        """Return K with only the rows of the absorbing unknowns, which are all an outflow reads."""
        chosen = PETSc.IS().createGeneral(self.own_fixed, comm=self.stiffness.comm)
        rows = self.stiffness.createSubMatrix(chosen)
        starts, columns, values = rows.getValuesCSR()
        entries = starts[np.r_[0, np.cumsum(self.free == 0)]], columns, values
        for handle in (chosen, rows):
            handle.destroy()
        self._handles.append(
            PETSc.Mat().createAIJ(self.stiffness.sizes, csr=entries, comm=self.comm)
        )
        return self._handles[-1]

    @property
    def mobile_parts(self) -> list[tuple["Operators", slice]]:
        return [(self, slice(None))]

    def influences(self, of_sinks: Array, of_bins: Array) -> tuple[Array, Array]:
        on_sinks, row = self.sinks.adjoint(self.sinks.combination(of_sinks, of_bins))
        return self.space.spread(self.sinks.dofs, on_sinks), row

    @property
    def reading(self) -> CellReading:
        return _ReadingOfOne(self.space, self.medium, self.scales)

    def close(self) -> None:
        """Free the matrices now: in parallel, PETSc cannot do so when Python collects them."""
        for handle in self._handles:
            handle.destroy()
