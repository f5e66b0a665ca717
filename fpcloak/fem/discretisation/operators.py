"""Build the discrete problem  M du/dt + K u = 0,  M u(0) = load,  with u = 0 on what absorbs."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError
from fpcloak.fem.discretisation.assembly import assembled, integration
from fpcloak.fem.discretisation.locate import locate
from fpcloak.fem.discretisation.meshed_medium import NO_POCKET, MeshedMedium
from fpcloak.fem.discretisation.sinks import Sinks
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.discretisation.wall_traces import Wall
from fpcloak.runtime.mpi import together


class Operators:
    """The operators hold K, M, the load and the sinks of one medium on one space.

    Building them is collective, and so is every method.
    """

    def __init__(self, space: Space, medium: MeshedMedium) -> None:
        self.space, self.medium, self.domain = space, medium, space.domain
        cells = self.domain.cells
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
        decay = None if self.values.decay is None else self.by_cell(self.values.decay, self.scales)
        self.sinks, self.trap_dofs = Sinks(space, medium, edges, decay), medium.trap_dofs(space)
        self.fixed = np.concatenate([self.sinks.dofs, self.trap_dofs])
        self.free = 1 - space.spread(self.fixed, np.ones(len(self.fixed)))
        # Their products with u are the mass in the box and in the core.
        parts = self.values.capacity, self.values.capacity * medium.in_core(cells)[:, None]
        self.capacities = np.array([self._moments(part, self.scales) for part in parts])
        self.pockets, self.pocket_count = self._pockets()
        self.load = self._load()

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
        """Return the source tested with each basis function, scaled to unit mass."""
        space, scaled, cells = self.space, self.domain.scaled, self.domain.cells
        if scaled.source_position is not None:
            _, cell, reference = locate(self.domain, scaled.source_position[None])
            load = space.accumulate(space.cell_dofs[cell], space.basis(reference))
        elif (name := scaled.case.source_wall) and scaled.dimension > 1:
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
        return load / total

    def norm_weights(self) -> Array | float:
        """Return w at each unknown if it spans many decades, else 1. Then ∫ w u² is a norm of P."""
        if not self.medium.is_steep:
            return 1.0
        space = self.space
        weights = self.medium.weights(self.domain.cells, space.element.basix_element.points)[0]
        return space.averaged(weights)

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
        """Return the flux into the sinks, as ``Sinks`` holds it, and then the trap's total."""
        leaving, count = self.space.pick(self.fixed, residual), len(self.sinks.dofs)
        return np.concatenate([self.sinks.flux(leaving[:count], u), [leaving[count:].sum()]])

    def close(self) -> None:
        """Free the matrices now: in parallel, PETSc cannot do so when Python collects them."""
        for handle in (self.stiffness, self.mass, self._in, self._out):
            handle.destroy()
