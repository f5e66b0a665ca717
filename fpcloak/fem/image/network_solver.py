"""Solving with a network's matrix in PETSc: by multigrid in 3D, and by Cholesky's factors in 2D."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from petsc4py import PETSc

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.fem.algebra.solver_choice import Options, given_options, is_direct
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
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 1000,
}
# Links that are this much weaker than their neighbours must not join an aggregate.
_WEAK_LINKS: Options = {"pc_gamg_threshold": 0.01}
_serial_numbers = count()


def factorises(settings: FemSettings, dimension: int, unknowns: float) -> bool:
    return is_direct(settings, dimension, unknowns, _DIRECT_LIMIT)


class NetworkSolver:
    """For K with something added to its ``diagonal``. Every method is collective."""

    def __init__(self, network: Network, diagonal: Array | float, settings: FemSettings) -> None:
        slab, rows = network.slab, network.stiffness(diagonal)
        arrays = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        sizes = (network.size, network.unknowns)
        self._matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=arrays, comm=slab.comm)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solution, self._right = self._matrix.createVecs()
        self._given = given_options(settings)
        options = _MULTIGRID | (_WEAK_LINKS if len(slab.medium.materials) > 1 else {})
        if factorises(settings, slab.dimension, network.unknowns):
            options = _FACTORS
        self._prefix, self._options = (
            f"fpcloak_image{next(_serial_numbers)}_",
            options | self._given,
        )
        for key, value in self._options.items():
            PETSc.Options(self._prefix)[key] = value
        self._ksp = PETSc.KSP().create(slab.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setOptionsPrefix(self._prefix)
        self._matrix.setOptionsPrefix(self._prefix)

    def multiply(self, u: Array) -> Array:
        self._solution.array[:] = u
        self._matrix.mult(self._solution, self._right)
        return self._right.array.copy()

    def solve(self, right: Array, residual: float) -> Array:
        """Iterations stop at this relative ``residual``."""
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
        try:
            yield self
        finally:
            for key in self._options:
                del PETSc.Options(self._prefix)[key]
        # Not on errors: this is collective, so a rank that failed alone would wait for ever.
        for handle in (self._ksp, self._matrix, self._solution, self._right):
            handle.destroy()
