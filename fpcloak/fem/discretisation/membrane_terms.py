"""Assemble the flux through membranes, which couples two cells that share no unknown.

The two may be on different ranks. Membranes are small enough for every rank to hold all of them.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.fem.discretisation.space import Space


@dataclass(frozen=True, eq=False)
class MembraneTerms:
    """These terms give the flux through membranes at each quadrature point of their facets.

    From side 0 to side 1 it is  J·n ds = rates[0]·u₀ − rates[1]·u₁.
    """

    dofs: Counts  # [side][facet][function], in global numbers
    traces: Array  # [side][facet][point][function]
    scales: Array  # [side][facet][function]: from the unknowns to u
    rates: Array  # [side][facet][point]

    def matrix(self, space: Space) -> PETSc.Mat:
        """Assemble the matrix of ∫ J·n (v₀ − v₁) ds, which is added to K. Collective."""
        fluxes = self.rates[..., None] * self.traces * self.scales[:, :, None]
        tested = np.concatenate([self.traces[0], -self.traces[1]], axis=-1)
        blocks = tested.transpose(0, 2, 1) @ np.concatenate([fluxes[0], -fluxes[1]], axis=-1)
        dofs, owned = np.hstack(list(self.dofs)), space.stop - space.start
        blocks, rows, columns = np.broadcast_arrays(blocks, dofs[:, :, None], dofs[:, None])
        mine = (rows >= space.start) & (rows < space.stop)
        places = rows[mine] - space.start, columns[mine]
        part = sparse.csr_array((blocks[mine], places), (owned, space.unknowns))
        entries = part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.data
        return PETSc.Mat().createAIJ(((owned, None),) * 2, csr=entries, comm=space.domain.comm)

    def at_points(self, space: Space, vector: Array, is_trial: bool = False) -> Array:
        """Return a vector's values on both sides of the membranes, as [side][facet][point].

        With ``is_trial``, the unknowns are first scaled to each side's u. Collective.
        """
        values = space.pick(self.dofs.ravel(), vector).reshape(self.dofs.shape)
        return np.einsum("sfpn,sfn->sfp", self.traces, values * (self.scales if is_trial else 1))
