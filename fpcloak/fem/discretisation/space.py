"""Define Lagrange elements on a mesh that is distributed over the ranks."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.common import IndexMap
from mpi4py import MPI
from petsc4py import PETSc

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.algebra.distributed import Distributed, summed_over
from fpcloak.fem.discretisation.dolfinx_internals import mesh_of
from fpcloak.fem.discretisation.elements import coordinate_element, lagrange_element
from fpcloak.model.scaled import ScaledCase


@dataclass(frozen=True, eq=False)
class MeshDomain:
    """A domain holds this rank's cells: their periodic topology in ``mesh``, and their geometry.

    Cells of any kind have ``corners``, ``positions`` and ``reference_of``, from the cloak's centre.
    """

    scaled: ScaledCase
    comm: MPI.Intracomm
    mesh: Any
    cells: Any
    cell_count: int
    misplaced: float = 0.0  # the part of the volume by which the cells miss the exact shapes

    @classmethod
    def distribute(cls, curved: Any, scaled: ScaledCase, comm: MPI.Intracomm) -> "MeshDomain":
        """Partition a mesh of curved cells over the ranks, and return this rank's part.

        Collective.
        """
        dimension, glued = scaled.dimension, curved.glued
        mine = glued if comm.rank == 0 else glued[:0]
        anywhere = np.zeros((glued.max() + 1 if comm.rank == 0 else 0, dimension))
        element = coordinate_element(dimension)
        connected = mesh.create_mesh(comm, mine, ufl.Mesh(element), anywhere)
        cells = curved.cells[connected.topology.original_cell_index]
        # DOLFINx sees every cell as the reference cell, since the coefficients carry the map.
        corners = np.vstack([np.zeros(dimension), np.eye(dimension)])
        numbers = np.arange(dimension + 1)
        geometry = mesh.create_geometry(
            IndexMap(comm, dimension + 1),
            np.tile(numbers.astype(np.int32), (len(cells), 1)),
            connected.geometry.cmaps[0],
            corners,
            numbers + comm.rank * len(numbers),
        )
        joined = mesh_of(comm, connected.topology, geometry, ufl.Mesh(element))
        return cls(scaled, comm, joined, cells, len(glued), getattr(curved, "misplaced", 0.0))

    @property
    def order(self) -> Counts:
        """Return the number that each cell had before the mesh was distributed."""
        return self.mesh.topology.original_cell_index

    @property
    def in_layers(self) -> Flags:
        """Return which of this rank's cells are thin layers at the edges or faces of solids."""
        return self.cells.corner >= 0 if self.scaled.has_solids else np.zeros(len(self.cells), bool)

    @cached_property
    def share_in_layers(self) -> float:
        """Return the part of all cells that are ``in_layers``. Collective."""
        if not self.scaled.has_solids:
            return 0.0
        return self.comm.allreduce(int(self.in_layers.sum())) / self.cell_count

    def total(self, local: Array) -> Array:
        """Return the sum of an array over all ranks. Collective."""
        return summed_over(self.comm, local)


class Space(Distributed):
    """A space holds the continuous piecewise polynomials of one degree on a domain.

    A *vector* in it is the array of this rank's own unknowns.
    """

    def __init__(self, domain: MeshDomain, degree: int) -> None:
        self.domain, self.degree, self.comm = domain, degree, domain.comm
        self.element = lagrange_element(domain.scaled.dimension, degree)
        self.functions = fem.functionspace(domain.mesh, self.element)
        self.index_map = self.functions.dofmap.index_map
        self.start, self.stop = self.index_map.local_range
        self.unknowns = self.index_map.size_global

    def of_degree(self, degree: int) -> "Space":
        """Return the space of another degree on the same cells. Collective."""
        return Space(self.domain, degree)

    def on(self, domain: MeshDomain) -> "Space":
        """Return this space on a domain whose cells connect in the same way."""
        space = copy(self)
        space.domain = domain
        return space

    @property
    def own_size(self) -> int:
        return self.stop - self.start

    @cached_property
    def cell_dofs(self) -> Counts:
        """Return each cell's unknowns as [cell][function], in local numbers, ghosts included."""
        return self.functions.dofmap.list

    @cached_property
    def global_cell_dofs(self) -> Counts:
        """Return ``cell_dofs`` in global numbers, of the type that PETSc takes."""
        return self.global_numbers(self.cell_dofs).astype(PETSc.IntType)

    def global_numbers(self, local: Counts) -> Counts:
        """Return the global numbers of unknowns that are given by their local ones."""
        flat = np.ascontiguousarray(local, dtype=np.int32).ravel()
        return self.index_map.local_to_global(flat).reshape(local.shape)

    def basis(self, reference: Array) -> Array:
        """Return the basis functions at points of the reference cell, as [point][function]."""
        if not len(reference):
            return np.empty((0, self.element.dim))
        return self.element.tabulate(0, np.ascontiguousarray(reference))[0]

    def with_ghosts(self, vector: Array) -> Array:
        """Return a vector followed by the other ranks' unknowns in this rank's cells.

        Collective.
        """
        if self.domain.comm.size == 1:
            return vector
        ghosted = la.vector(self.index_map)
        ghosted.array[: len(vector)] = vector
        ghosted.scatter_forward()
        return ghosted.array.copy()

    def cell_values(self, vector: Array) -> Array:
        """Return a vector's entries in each cell, as [cell][function]. Collective."""
        return self.with_ghosts(vector)[self.cell_dofs]

    def interpolated(self, other: "Space", vectors: Array) -> Array:
        """Interpolate [vector][unknown] from another degree on this mesh into this space.

        Collective.
        """
        table = other.basis(self.element.basix_element.points).T
        ghosted = np.empty((len(vectors), self.index_map.size_local + self.index_map.num_ghosts))
        for row, vector in zip(ghosted, vectors, strict=True):
            row[self.cell_dofs] = other.cell_values(vector) @ table
        return ghosted[:, : self.own_size]

    def accumulate(self, dofs: Counts, values: Array) -> Array:
        """Return the vector that sums ``values`` into the local unknowns ``dofs``. Collective."""
        ghosted = la.vector(self.index_map)
        ghosted.array[:] = np.bincount(dofs.ravel(), values.ravel(), len(ghosted.array))
        ghosted.scatter_reverse(la.InsertMode.add)
        return ghosted.array[: self.own_size].copy()

    def averaged(self, by_cell: Array | Counts) -> Array:
        """Return at each unknown the mean over its cells of values [cell][function or 1].

        Collective.
        """
        ones = np.ones(self.cell_dofs.shape)
        sums = self.accumulate(self.cell_dofs, by_cell * ones)
        return sums / self.accumulate(self.cell_dofs, ones)

    def facet_dofs(self, opposite_corner: Counts) -> Counts:
        """Return the basis functions that do not vanish on the facet opposite each corner."""
        dimension = self.domain.scaled.dimension
        facets = np.array(self.element.entity_closure_dofs[dimension - 1])
        return facets[1 - opposite_corner if dimension == 1 else opposite_corner]
