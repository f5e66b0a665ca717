"""Turn a network into the linear system that the evolution and the steady solves take."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fpcloak.arrays import Array, Flags
from fpcloak.fem.algebra.system import NO_POCKET, LinearSystem
from fpcloak.fem.image.index_limit import require_indices
from fpcloak.fem.image.network import Network
from fpcloak.fem.image.network_solver import NetworkSolver, distributed, factorises, hold_at_zero
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.voxels.pores import pores_of

# Up to this many unknowns, a network with basins is factorised even if iterations are faster.
_FACTORS_FIT = 300_000


class NetworkSystem(LinearSystem):
    """A network system is the linear system of one scheme on an image's grid.

    Its outflow is the flux through each of the network's outlets. ``closed`` marks the pores that
    nothing leaves, if the network is made of those. Every method is collective.
    """

    is_lean = True

    def __init__(self, network: Network, settings: FemSettings, closed: Flags | None) -> None:
        slab = network.slab
        self.network, self.settings = network, settings
        self.comm, self.start = slab.comm, network.start
        self.capacities, self.outflow_size = network.capacity[None], network.outlets.shape[0]
        self.free = np.broadcast_to(1.0, network.size)
        self.pockets = np.broadcast_to(NO_POCKET, network.size)
        if closed is not None:
            part = network.at_nodes(slab.of_voxels(pores_of(network.medium).part))
            self.pockets, self.pocket_count = (np.cumsum(closed) - 1)[part], int(closed.sum())
        self.allow_rounding(settings.tolerance or 0.0)
        if self._most_rounding() < self.allowed_rounding:  # which saves the solve that measures it
            self.allowed_rounding = math.inf

    def _most_rounding(self) -> float:
        """Return the mass that rounding would lose if a path of the weakest links were the exit."""
        network = self.network
        weakest = self.comm.allreduce(network.weakest, MPI.MIN)
        strongest = network.medium.conductivity.max() * network.slab.volume
        strongest *= network.medium.box.volume_factor(network.medium.half_sides[None])[0]
        contrast = strongest / network.slab.spacing.min() ** 2 / weakest
        return float(np.finfo(float).eps * network.unknowns * network.slab.counts.sum() * contrast)

    @cached_property
    def _stiffness(self) -> PETSc.Mat:
        return self._matrix(self.network.stiffness())

    def _matrix(self, rows: sparse.csr_array) -> PETSc.Mat:
        most = self.comm.allreduce(rows.nnz, MPI.MAX)
        require_indices(self.network.unknowns, most, self.comm.size)
        return distributed(rows, self.network.size, self.comm)

    def stiffness_times(self, u: Array, transposed: bool = False) -> Array:
        product = np.empty(len(u))
        vectors = [
            PETSc.Vec().createWithArray(np.ascontiguousarray(each), comm=self.comm)
            for each in (u, product)
        ]
        self._stiffness.mult(*vectors)
        for vector in vectors:
            vector.destroy()
        return product

    def mass_times(self, u: Array, transposed: bool = False) -> Array:
        return self.network.capacity * u

    def jump_rates(self) -> Array:
        return self.network.jump_rates()

    def loss_rates(self) -> Array:
        return self.network.loss_rates()

    def norm_weights(self) -> Array:
        return self.network.capacity

    def steady_outflow(self, load: Array, u: Array) -> Array:
        return self.total(self.network.outlets @ u)

    def totals(self, outflow: Array) -> Array:
        return outflow[..., : len(self.network.sinks)]

    def largest_change(self, outflow: Array) -> float:
        return float(np.abs(outflow).sum(axis=1).max())

    def may_factorise(self) -> bool:
        unknowns = self.network.unknowns
        is_direct = factorises(self.settings, self.network.slab.dimension, unknowns)
        return is_direct or unknowns <= _FACTORS_FIT

    def solver(
        self,
        shift: float,
        held: Array | None = None,
        diagonal: Array | None = None,
        factorise: bool = False,
        like: Any = None,
    ) -> NetworkSolver:
        added = shift * self.network.capacity + (0.0 if diagonal is None else diagonal)
        rows = self.network.stiffness(added)
        matrix = self._matrix(rows)
        if held is not None:
            hold_at_zero(matrix, np.flatnonzero(held) + self.start)
        elif not shift and diagonal is None and "_stiffness" not in vars(self):
            self._stiffness = copy(matrix)  # a second reference, and no more memory
        return NetworkSolver(matrix, [rows], self, self.network, self.settings, factorise)

    @contextmanager
    def closing(self) -> Iterator[Self]:
        """Give this system, and free its matrix when the context ends without an error."""
        yield self
        if "_stiffness" in vars(self):
            vars(self).pop("_stiffness").destroy()
