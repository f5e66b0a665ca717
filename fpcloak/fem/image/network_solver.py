"""Solve with a network's matrix in PETSc: by multigrid if it is large, or else by its factors."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.fem.algebra.petsc_solver import MUMPS, Options, PetscSolver
from fpcloak.fem.algebra.solver_choice import given_options, is_direct
from fpcloak.fem.algebra.system import TOLERATED_ERROR, WANTED_ERROR, LinearSystem
from fpcloak.fem.image.aggregates import shared_aggregates
from fpcloak.fem.image.network import Network
from fpcloak.model.fem_settings import FemSettings

# Up to this many unknowns, by dimension, factors are faster.
_DIRECT_LIMIT = {2: 5_000_000, 3: 20_000}
_FACTORS = MUMPS | {"mat_mumps_icntl_7": 0}  # minimum degree, which orders a porous grid fastest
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
# Several states make a matrix that is not symmetric, with a block of switches at each node.
_OF_STATES: Options = {
    "ksp_type": "gmres",
    "mg_levels_1_pc_type": "pbjacobi",
    "mg_coarse_pc_gamg_graph_symmetrize": True,
    "mg_coarse_pc_gamg_use_sa_esteig": False,
    "mg_coarse_mg_levels_pc_type": "pbjacobi",
}
# A field that is constant on each aggregate has about twice the energy of a smooth one.
_COARSE_SCALE = 0.6


def factorises(settings: FemSettings, dimension: int, unknowns: float) -> bool:
    """Return whether a network of this size is factorised, rather than iterated on."""
    return is_direct(settings, dimension, unknowns, _DIRECT_LIMIT)


def distributed(
    rows: sparse.csr_array, own_columns: int, comm: MPI.Intracomm, states: int = 1
) -> PETSc.Mat:
    """Return PETSc's matrix of each rank's ``rows``, with so many for each node. Collective."""
    indices = (each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices))
    sizes = (rows.shape[0], None), (own_columns, None)
    return PETSc.Mat().createAIJ(sizes, states, csr=(*indices, rows.data), comm=comm)


def hold_at_zero(matrix: PETSc.Mat, numbers: Counts) -> None:
    """Cut the unknowns of these global numbers off from all others. Collective."""
    # The diagonal stays, since a 1 there would weigh too much on the coarse level.
    kept = matrix.getDiagonal()
    matrix.zeroRowsColumns(numbers.astype(PETSc.IntType))
    kept.array[kept.array == 0] = 1
    matrix.setDiagonal(kept)
    kept.destroy()


class NetworkSolver(PetscSolver):
    """This solver inverts a network's ``matrix``, of which this rank has these ``rows`` by state.

    Its ``allowed_error`` is the relative residual. Every method is collective.
    """

    _remedy = 'Try fem.solver = "direct" on a crop, or labels that differ less.'

    def __init__(
        self,
        matrix: PETSc.Mat,
        rows: Sequence[sparse.csr_array],
        system: LinearSystem,
        network: Network,
        settings: FemSettings,
        factorise: bool,
    ) -> None:
        super().__init__(matrix, system)
        slab, states = network.slab, len(rows)
        options = _FACTORS | ({"pc_type": "lu"} if states > 1 else {})
        self.is_direct = factorise or factorises(settings, slab.dimension, network.unknowns)
        if not self.is_direct and states > 1:
            options = _MULTIGRID | _OF_STATES
        elif not self.is_direct:
            options = _MULTIGRID | (_WEAK_LINKS if len(slab.medium.materials) > 1 else {})
        self._create_method(options, {} if factorise else given_options(settings))
        if self._options["pc_type"] == "mg":
            self._add_coarse_level(*shared_aggregates(network, rows), slab.comm, states)
        self._read_options()

    def _add_coarse_level(
        self, own: int, of_nodes: Counts, comm: MPI.Intracomm, states: int
    ) -> None:
        """Give the multigrid a coarse level with one unknown for each aggregate and state."""
        counts, size = comm.allgather(own), len(of_nodes)
        entries = np.ones(size), of_nodes + sum(counts[: comm.rank]), np.arange(size + 1)
        rows = sparse.csr_array(entries, (size, sum(counts)))
        if states > 1:
            rows = sparse.kron(rows, sparse.eye_array(states), "csr")
        spread = distributed(rows, own * states, comm, states)
        coarse = self._matrix.ptap(spread)
        coarse.scale(_COARSE_SCALE)
        coarse.setOption(PETSc.Mat.Option.SPD, states == 1)
        levels = self._ksp.getPC()
        levels.setType("mg")
        levels.setMGLevels(2)
        levels.setMGInterpolation(1, spread)
        below = levels.getMGCoarseSolve()
        below.setOperators(coarse)
        # In parallel PETSc would keep all that these refer to, until it next collects its garbage.
        for handle in (spread, coarse, below, levels):
            handle.destroy()

    def _apply_inverse(self, right: Array, transposed: bool, relative: float) -> Array:
        if "ksp_rtol" not in self._given:
            self._ksp.setTolerances(rtol=max(relative, WANTED_ERROR), atol=0.0)
        return self._run(right, transposed)

    def _error(self, residual: Array, solution: Array, right: Array, allowed: float) -> float:
        """Return half the relative residual, or the backward error if that is down to rounding.

        The half is for the iterations' own residual, which drifts from the true one.
        """
        left, whole = np.sqrt(self._total(np.array([residual @ residual, right @ right])))
        if left <= 2 * allowed * whole:
            return float(left / whole / 2) if left else 0.0
        backward = super()._error(residual, solution, right, allowed)
        return backward if backward <= TOLERATED_ERROR else max(backward, left / whole / 2)
