"""Solve with a network's matrix in PETSc: by multigrid if it is large, or else by its factors."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError
from fpcloak.fem.algebra.petsc_solver import Options
from fpcloak.fem.algebra.solver_choice import given_options, is_direct
from fpcloak.fem.image.aggregates import aggregates
from fpcloak.fem.image.index_limit import require_indices
from fpcloak.fem.image.network import Network
from fpcloak.model.fem_settings import FemSettings

# Up to this many unknowns, by dimension, factors are faster.
_DIRECT_LIMIT = {2: 5_000_000, 3: 20_000}
_FACTORS: Options = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 0,  # minimum degree, which orders a porous grid fastest
    "mat_mumps_icntl_14": 100,
    "mat_mumps_icntl_20": 0,
}
_MULTIGRID: Options = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",  # the residual is mass that is lost
    "ksp_max_it": 1000,
    # GAMG takes over below the aggregates. On the whole grid it is much slower to set up.
    "pc_type": "mg",
    "mg_levels_1_ksp_type": "chebyshev",
    "mg_levels_1_ksp_max_it": 2,
    "mg_levels_1_pc_type": "jacobi",
    "mg_levels_1_ksp_chebyshev_eigenvalues": "0.4,2",  # none is above 2, by Gershgorin's theorem
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
    "mg_coarse_pc_gamg_coarse_eq_limit": 1000,
    "mg_coarse_pc_gamg_graph_symmetrize": False,  # it is symmetric already
}
# Links that are this much weaker than their neighbours must not join an aggregate.
_WEAK_LINKS: Options = {"mg_coarse_pc_gamg_threshold": 0.01}
# A field that is constant on each aggregate has about twice the energy of a smooth one.
_COARSE_SCALE = 0.6
_serial_numbers = count()


def factorises(settings: FemSettings, dimension: int, unknowns: float) -> bool:
    """Return whether a network of this size is factorised, rather than iterated on."""
    return is_direct(settings, dimension, unknowns, _DIRECT_LIMIT)


def _distributed(rows: sparse.csr_array, own_columns: int, comm: MPI.Intracomm) -> PETSc.Mat:
    indices = (each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices))
    sizes = (rows.shape[0], None), (own_columns, None)
    return PETSc.Mat().createAIJ(sizes, csr=(*indices, rows.data), comm=comm)


class NetworkSolver:
    """This solves with a network's K plus a ``diagonal``. Every method is collective."""

    def __init__(self, network: Network, diagonal: Array | float, settings: FemSettings) -> None:
        slab, rows = network.slab, network.stiffness(diagonal)
        require_indices(network.unknowns, slab.comm.allreduce(rows.nnz, MPI.MAX), slab.comm.size)
        self._matrix = _distributed(rows, network.size, slab.comm)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solution, self._right = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(slab.comm)
        self._ksp.setOperators(self._matrix)
        self._given = given_options(settings)
        if factorises(settings, slab.dimension, network.unknowns):
            self._options = _FACTORS | self._given
        else:
            is_mixed = len(slab.medium.materials) > 1
            self._options = _MULTIGRID | (_WEAK_LINKS if is_mixed else {}) | self._given
        self._prefix = f"fpcloak_image{next(_serial_numbers)}_"
        for key, value in self._options.items():
            PETSc.Options(self._prefix)[key] = value
        self._ksp.setOptionsPrefix(self._prefix)
        self._matrix.setOptionsPrefix(self._prefix)
        if self._options["pc_type"] == "mg":
            self._add_coarse_level(*aggregates(network, rows), slab.comm)

    def _add_coarse_level(self, own: int, of_nodes: Counts, comm: MPI.Intracomm) -> None:
        """Give the multigrid a coarse level with one unknown for each aggregate."""
        counts, size = comm.allgather(own), len(of_nodes)
        entries = np.ones(size), of_nodes + sum(counts[: comm.rank]), np.arange(size + 1)
        spread = _distributed(sparse.csr_array(entries, (size, sum(counts))), own, comm)
        coarse = self._matrix.ptap(spread)
        coarse.scale(_COARSE_SCALE)
        coarse.setOption(PETSc.Mat.Option.SPD, True)
        levels = self._ksp.getPC()
        levels.setType("mg")
        levels.setMGLevels(2)
        levels.setMGInterpolation(1, spread)
        below = levels.getMGCoarseSolve()
        below.setOperators(coarse)
        # In parallel PETSc would keep all that these refer to, until it next collects its garbage.
        for handle in (spread, coarse, below, levels):
            handle.destroy()

    def unused_options(self) -> frozenset[str]:
        """Return the keys of ``fem.petsc_options`` that PETSc has not read. Ask after a solve."""
        return frozenset(key for key in self._given if not PETSc.Options().used(self._prefix + key))

    def multiply(self, u: Array) -> Array:
        self._solution.array[:] = u
        self._matrix.mult(self._solution, self._right)
        return self._right.array.copy()

    def solve(self, right: Array, residual: float) -> Array:
        """Solve for one right side.

        Iterations, if there are any, stop at this relative residual.
        """
        self._right.array[:] = right
        try:
            self._ksp.setTolerances(rtol=residual, atol=0.0)
            if not self._ksp.getType():
                self._ksp.setFromOptions()
            self._ksp.solve(self._right, self._solution)
        except PETSc.Error as error:
            raise self._failure(str(error).strip().splitlines()[-1]) from error
        if (code := self._ksp.getConvergedReason()) <= 0:
            raise self._failure(f"reason {code}")
        return self._solution.array.copy()

    def _failure(self, reason: str) -> ComputationError:
        remedy = 'Try fem.solver = "direct" on a crop, or labels that differ less.'
        if self._given:
            remedy = f"Correct or remove fem.petsc_options ({', '.join(self._given)})."
        return ComputationError(f"PETSc's linear solver failed on the image ({reason}). {remedy}")

    @contextmanager
    def closing(self) -> Iterator["NetworkSolver"]:
        """Give this solver, and free it when the context ends without an error."""
        try:
            yield self
        finally:
            for key in self._options:
                del PETSc.Options(self._prefix)[key]
        # Not on errors: this is collective, so a rank that failed alone would wait for ever.
        for handle in (self._ksp, self._matrix, self._solution, self._right):
            handle.destroy()
