"""The discrete problem  M du/dt + K u = 0,  M u(0) = load,  with u = 0 on the sinks."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fpcloak.arrays import Array, Counts
from fpcloak.fem.forms import forms
from fpcloak.fem.locate import locate
from fpcloak.fem.mesh.simplices import OUTSIDE
from fpcloak.fem.radial.coefficients import Coefficients
from fpcloak.fem.radial.pullback import pulled_back
from fpcloak.fem.space import Space
from fpcloak.fem.walls import AbsorbingWalls, Wall
from fpcloak.runtime.mpi import together


class Operators:
    """Building it, and every method, is collective."""

    def __init__(self, space: Space, coefficients: Coefficients) -> None:
        self.space, self.coefficients, self.domain = space, coefficients, space.domain
        cells, medium = self.domain.cells, coefficients.medium
        with together(self.domain.comm):
            self._forms = forms(medium.dimension, space.degree)
            conductivity, capacity = pulled_back(cells, coefficients, self._forms.points)
        self.stiffness = self._assemble(
            self._forms.stiffness, self._forms.conductivity, conductivity
        )
        self.mass = self._assemble(self._forms.mass, self._forms.capacity, capacity)
        self._in, self._out = self.mass.createVecs()
        self.walls = AbsorbingWalls(space)
        self.ring = self._ring_dofs()
        self.sinks = np.concatenate([self.walls.dofs, self.ring])
        self.free = 1 - space.spread(self.sinks, np.ones(len(self.sinks)))
        in_core = (cells.shell != OUTSIDE) & (cells.inner < medium.core_radius)
        # Their products with u are the mass in the box and in the core.
        self.capacities = np.array([self._moments(capacity * c) for c in (1, in_core[:, None])])
        self.load = self._load(capacity)

    def _assemble(self, form: Any, symbol: Any, values: Array) -> PETSc.Mat:
        function = fem.Function(fem.functionspace(self.domain.mesh, symbol.ufl_element()))
        dofs = function.function_space.dofmap.list
        width = function.function_space.dofmap.index_map_bs
        function.x.array.reshape(-1, width)[dofs] = values.reshape(*dofs.shape, width)
        spaces = [self.space.functions] * 2
        matrix = assemble_matrix(
            fem.create_form(form, spaces, self.domain.mesh, {}, {symbol: function}, {})
        )
        matrix.assemble()
        return matrix

    def _moments(self, density: Array) -> Array:
        """∫ density·v, from the density at the quadrature points."""
        by_cell = (density * self._forms.weights) @ self.space.basis(self._forms.points)
        return self.space.accumulate(self.space.cell_dofs, by_cell)

    def _ring_dofs(self) -> Counts:
        if not self.coefficients.traps:
            return np.empty(0, dtype=np.int64)
        cells, space, cut = self.domain.cells, self.space, self.coefficients.cut_shell
        touching = (cells.depths == 0) & (cells.shell == cut)[:, None]
        chosen = touching.sum(axis=1) == self.coefficients.medium.dimension
        functions = space.facet_dofs(touching[chosen].argmin(axis=1))
        on_ring = np.take_along_axis(space.cell_dofs[chosen], functions, axis=1)
        behind = space.cell_dofs[(cells.shell != OUTSIDE) & (cells.shell < cut)]
        mine = space.global_numbers(np.union1d(on_ring, behind))
        return np.unique(np.concatenate(self.domain.comm.allgather(mine)))

    def _load(self, capacity: Array) -> Array:
        space, scaled = self.space, self.domain.scaled
        if scaled.source_position is not None:
            _, cell, reference = locate(self.domain, scaled.source_position[None])
            load = space.accumulate(space.cell_dofs[cell], space.basis(reference))
        elif scaled.case.source.kind == "line":
            top = Wall(space, "top")
            load = space.spread(top.dofs, top.integrals())
        else:
            load = self._moments(capacity * (self.domain.cells.shell == OUTSIDE)[:, None])
        return load / self.domain.total(load.sum(keepdims=True))

    def shifted(self, shift: float) -> PETSc.Mat:
        """K + shift·M, with the identity in the rows and columns of the sinks."""
        matrix = self.stiffness.copy()
        matrix.axpy(shift, self.mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.zeroRowsColumns(self.own_sinks)
        return matrix

    @property
    def own_sinks(self) -> Counts:
        return (np.flatnonzero(self.free == 0) + self.space.start).astype(PETSc.IntType)

    def apply(self, matrix: PETSc.Mat, vector: Array) -> Array:
        self._in.array[:] = vector
        matrix.mult(self._in, self._out)
        return self._out.array.copy()

    def outflow(self, residual: Array) -> Array:
        """The flux density at the walls' unknowns, followed by the total into the ring."""
        at_walls, at_ring = np.split(self.space.pick(self.sinks, residual), [len(self.walls.dofs)])
        return np.append(self.walls.flux(at_walls), at_ring.sum())

    def close(self) -> None:
        """Free the matrices now: in parallel, PETSc cannot do so when Python collects them."""
        for handle in (self.stiffness, self.mass, self._in, self._out):
            handle.destroy()
